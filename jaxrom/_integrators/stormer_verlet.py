"""The Störmer–Verlet method."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrom._core.arrays import Parts
from jaxrom._integrators.fixed_point import Accelerator, fixed_point, newton, norm, picard
from jaxrom._integrators.implicit import ImplicitMethod
from jaxrom._integrators.method import Plan
from jaxrom._systems.field import Field
from jaxrom._tracing.dependence import dependence, is_affine


class StormerVerlet(ImplicitMethod):
    """The stochastic Störmer–Verlet method.

    With (u, v) the increments of (q, p) over one step, forces included:

    ```text
    Λ  = p + ½ v(q, Λ)
    q′ = q + ½ u(q, Λ) + ½ u(q′, Λ)
    p′ = Λ + ½ v(q′, Λ)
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
        field, stop = field.partitioned(), self._stopping(like.dtype)

        def half(q: Array, p: Array, dw: Array) -> Parts:
            return field.increment((q, p), dt / 2, dw / 2)

        (q0, p0), silent = field.split(like), jnp.zeros(field.channels, like.dtype)
        u_reads, v_reads = dependence(half, q0, p0, silent)
        implicit_q, implicit_p = 0 in u_reads, 1 in v_reads
        # One degree of freedom with linear damping needs only a division.
        divides = p0.size == 1 and is_affine(lambda p: half(q0, p, silent)[1], p0)

        def step(how: Accelerator, y: Parts, dw: Array) -> Parts:
            q, p = y

            def solve(update: Callable[[Array], Array], guess: Array) -> Array:
                return fixed_point(lambda x: (update(*x),), (guess,), norm(y), how, stop)[0]

            def kick(x: Array) -> Array:
                return half(q, x, dw)[1]

            if not implicit_p:
                kicked = p + kick(p)
            elif divides:
                value, slope = jax.jvp(kick, (p,), (jnp.ones_like(p),))
                kicked = p + value / (1 - slope)
            else:
                kicked = solve(lambda x: p + kick(x), p)
            u = half(q, kicked, dw)[0]
            moved = q + 2 * u
            if implicit_q:
                moved = solve(lambda x: q + u + half(x, kicked, dw)[0], moved)
            return moved, kicked + half(moved, kicked, dw)[1]

        iterates = implicit_q or (implicit_p and not divides)
        solvers = (picard, newton) if iterates else (picard,)
        steps = tuple(functools.partial(step, how) for how in solvers)
        return Plan(field, steps, is_implicit=iterates)
