"""The Störmer–Verlet method."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrom._core.arrays import Parts, matmul
from jaxrom._integrators.fixed_point import Solver, fixed_point, newton, picard
from jaxrom._integrators.implicit import ImplicitMethod
from jaxrom._integrators.method import Plan
from jaxrom._systems.field import Field
from jaxrom._tracing.dependence import dependence, inputs_read, is_affine, is_elementwise
from jaxrom._tracing.staging import staged

# A force of fewer operations is cheaper to compute again than to carry to the next step.
_WORTH_CARRYING = 12


class StormerVerlet(ImplicitMethod):
    """The stochastic Störmer–Verlet method.

    With (u, v) the increments of (q, p) over one step, forces included:

    ```text
    Λ  = p + ½ v(q, Λ, t)
    q′ = q + ½ u(q, Λ, t) + ½ u(q′, Λ, t′)
    p′ = Λ + ½ v(q′, Λ, t′)
    ```

    It is symplectic, and with forces a Lagrange–d'Alembert integrator. Its strong
    order is 1 for commuting noises, and ½ otherwise. A stage is explicit whenever
    the system's code shows that it can be, as for separable Hamiltonians. It is
    stable only while Δt times the highest frequency is below 2. For a system
    that is not Hamiltonian, q and p are the two halves of the state.

    Args:
        rtol: as for `Midpoint`.
        atol: as for `Midpoint`.
        max_iterations: as for `Midpoint`.
    """

    def __init__(
        self, rtol: ArrayLike | None = None, atol: ArrayLike = 0.0, max_iterations: int = 50
    ) -> None:
        super().__init__(rtol, atol, max_iterations)

    def _plan(self, field: Field, like: Array, dt: Array) -> Plan:
        if like.size % 2:
            raise ValueError(
                f"StormerVerlet splits the state into q and p, but its length "
                f"{like.size} is odd. Use Midpoint(), Heun() or R2()."
            )
        field = field.partitioned()
        stop = self._stopping(field, field.split(like)[0], 1)

        (q0, p0), silent = field.split(like), jnp.zeros(field.channels, like.dtype)

        def half(part: int, q: Array, t: Array, p: Array, dw: Array) -> Array:
            return field.increment((q, p), dt / 2, dw / 2, t)[part]

        u, v = functools.partial(half, 0), functools.partial(half, 1)
        u_reads, v_reads = dependence(lambda *x: (u(*x), v(*x)), q0, dt, p0, silent)
        # What v needs of q and t serves the last stage of one step, and the first of the next.
        forces, kick = staged(v, (q0, dt), (p0, silent))
        traced = jax.make_jaxpr(forces)(q0, dt)
        is_small = field.is_dense or sum(x.size for x in traced.out_avals) <= 2 * like.size
        carries = is_small and len(traced.eqns) >= _WORTH_CARRYING and q0.size > 1
        direct = _direct_kick(field, v, (q0, dt, p0, silent)) if 2 in v_reads else lambda f, p: f(p)

        def step(how: Solver, y: Parts, dw: Array, t: Array) -> Parts:
            q, p, *known = y
            known = known if carries else forces(q, t)

            def solve(update: Callable[[Array], Array], guess: Array) -> Array:
                return fixed_point(lambda x: (update(*x),), (guess,), how, stop)[0]

            if direct is None:
                kicked = solve(lambda x: p + kick(known, x, dw), p)
            else:
                kicked = p + direct(lambda x: kick(known, x, dw), p)
            first = u(q, t, kicked, dw)
            moved = q + (first + u(q, t + dt, kicked, dw) if 1 in u_reads else 2 * first)
            if 0 in u_reads:
                moved = solve(lambda x: q + first + u(x, t + dt, kicked, dw), moved)
            known = forces(moved, t + dt)
            return moved, kicked + kick(known, kicked, dw), *(known if carries else ())

        iterates = 0 in u_reads or direct is None
        solvers = (picard, newton) if iterates else (picard,)
        steps = tuple(functools.partial(step, how) for how in solvers)
        plan = Plan(field, steps, is_implicit=iterates)
        return plan._replace(prime=lambda y, t: (*y, *forces(y[0], t))) if carries else plan


def _direct_kick(
    field: Field, v: Callable[..., Array], point: Parts
) -> Callable[..., Array] | None:
    """Maps ``(kick, p)`` to the x with x = kick(p + x), if damping is linear and easy to invert."""

    def of_p(p: Array) -> Array:
        return v(*point[:2], p, point[3])

    def slope(q: Array, t: Array, p: Array, dw: Array) -> Array:
        return jax.jacfwd(lambda p: v(q, t, p, dw))(p)

    def divide(kick: Callable[[Array], Array], p: Array) -> Array:
        value, slope = jax.jvp(kick, (p,), (jnp.ones_like(p),))
        return value / (1 - slope)

    if not is_affine(of_p, point[2]):
        return None
    if point[2].size == 1 or is_elementwise(of_p, point[2]):
        return divide
    if not field.is_dense or inputs_read(slope, *point):
        return None
    inverse = jnp.linalg.inv(jnp.eye(point[2].size, dtype=point[2].dtype) - slope(*point))
    return lambda kick, p: matmul(kick(p), inverse.T)
