"""The state at rest under given forces, its stability, and its derivatives."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxrom._core.arrays import Numbers, halves
from jaxrom._core.compiled import compiled
from jaxrom._mechanics.inputs import reported, state_and_time
from jaxrom._mechanics.relaxation import relax
from jaxrom._mechanics.spectrum import lowest
from jaxrom._simulation.failure import SolveError
from jaxrom._systems.linearisation import at_rest, require_pattern
from jaxrom._systems.mechanical import MechanicalSystem, require_forces
from jaxrom._systems.patterns import Pattern


def equilibrium(system: MechanicalSystem, y0: Numbers, t: Numbers = 0.0) -> Float[Array, " state"]:
    """The state at rest under the forces at one time: ∇V(q, t) = F(q, 0, t), and p = 0.

    Newton's method starts from ``y0``. Where it fails or would climb in energy, the structure
    creeps downhill instead, so that it buckles or snaps through. Noise plays no part.

    The result is differentiable in the system's parameters and in ``t``.

    Args:
        system: a `MechanicalSystem`.
        y0: the state to start from, ``(2 * unknowns,)``. Its momenta are not read.
        t: the time at which the forces are taken.

    Returns:
        The state, shaped as ``y0`` and in its precision.

    Warns:
        RuntimeWarning: if the equilibrium is unstable, as is a straight column past its
            buckling load. `modes` then gives the shape in which it gives way.

    Raises:
        TypeError: if the system is not a `MechanicalSystem`.
        ValueError: if ``y0`` does not fit it.
        SolveError: if no equilibrium is found, as for a loaded body that is not held.

    Example:
        ```python
        import jaxrom


        class Spring(jaxrom.MechanicalSystem):
            mass = 1.0

            def potential(self, q):
                return (2 * q**2 - q).sum()


        rest = jaxrom.equilibrium(Spring(), [0.0, 0.0])
        assert abs(rest[0] - 0.25) < 1e-6
        ```
    """
    state, time = state_and_time(y0, t, "y0")
    pattern = require_pattern(system, state, "equilibrium")
    require_forces(system, time)
    q, findings = _equilibrium(system, pattern, halves(state)[0], time)
    rest = jnp.concatenate([q, jnp.zeros_like(q)])
    return reported(functools.partial(_report, type(system).__name__), findings, rest)


@compiled
def _equilibrium(system: MechanicalSystem, pattern: Pattern, start: Array, t: Array) -> Any:
    arrays, static = eqx.partition((system, pattern, start, t), eqx.is_array)
    frozen = at_rest(*eqx.combine(lax.stop_gradient(arrays), static))
    mass = frozen.entries(mass=1)
    is_defined = jnp.isfinite(frozen.field.net_force(frozen.q, frozen.velocity, frozen.t)).all()
    is_defined &= (pattern.diagonal(mass) > 0).all()
    q, stiffness, is_found = relax(frozen, mass)

    is_usable = is_defined & is_found
    softest = lowest(pattern, jnp.where(is_usable, stiffness, jnp.nan), mass, 1)
    field = at_rest(system, pattern, start, t).field

    def force(q: Array) -> Array:
        return field.net_force(q, jnp.zeros_like(q), t)

    def tangent_solve(slope: Callable[[Array], Array], b: Array) -> Array:
        solve = frozen.solver(-stiffness)
        transposed = jax.linear_transpose(solve, b)
        return lax.custom_linear_solve(
            slope, b, lambda _, x: solve(x), lambda _, x: transposed(x)[0]
        )

    # By the implicit function theorem, K dq = dF.
    q = lax.custom_root(force, q, lambda _, root: root, tangent_solve)
    return q, (is_defined, is_found, softest.values[0], softest.noise[0], softest.asymmetry)


def _report(
    name: str,
    is_defined: np.ndarray,
    is_found: np.ndarray,
    value: np.ndarray,
    noise: np.ndarray,
    asymmetry: np.ndarray,
) -> None:
    eps = np.finfo(value.dtype).eps
    if not is_defined:
        raise SolveError(
            f"The force on this {name} is NaN or infinite at y0, or its mass is not positive. "
            "Check its parameters, and start where its potential has a derivative."
        )
    if not is_found:
        precision = " A thin or slender body needs float64." if eps > 1e-10 else ""
        raise SolveError(
            f"No equilibrium of this {name} was found from y0. Either it is not held, so that its "
            "load moves it as a rigid body: add supports. Or the load is more than it can bear: "
            f"raise the load in steps, each from the last equilibrium.{precision}"
        )
    if value < -noise:
        # A force with no potential may steady what the symmetric part alone would not.
        verdict = "may be" if asymmetry > eps**0.5 else "is"
        warnings.warn(
            f"This equilibrium of the {name} {verdict} unstable: its lowest ω² is {value:.4g}. "
            "For a stable one, displace y0 along the first shape that `modes` gives.",
            RuntimeWarning,
            stacklevel=4,
        )
