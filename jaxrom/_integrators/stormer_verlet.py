"""The Störmer–Verlet method."""

import functools
from collections.abc import Callable

from jax import Array
from jax.typing import ArrayLike

from jaxrom._core.arrays import Parts
from jaxrom._integrators.fixed_point import Solver, fixed_point, newton, picard
from jaxrom._integrators.halves import Halves, Q, T, carrying
from jaxrom._integrators.implicit import ImplicitMethod
from jaxrom._integrators.method import Plan
from jaxrom._systems.field import Field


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
        halves = Halves(self, field, like, dt)
        field, u, u_reads = halves.field, halves.u, halves.u_reads
        stop = self._stopping(field, halves.point[Q], 1)
        (forces, kick, carries), direct = halves.forces(halves.v), halves.direct_kick()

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
            moved = q + (first + u(q, t + dt, kicked, dw) if T in u_reads else 2 * first)
            if Q in u_reads:
                moved = solve(lambda x: q + first + u(x, t + dt, kicked, dw), moved)
            known = forces(moved, t + dt)
            return moved, kicked + kick(known, kicked, dw), *(known if carries else ())

        iterates = Q in u_reads or direct is None
        solvers = (picard, newton) if iterates else (picard,)
        steps = tuple(functools.partial(step, how) for how in solvers)
        plan = Plan(field, steps, is_implicit=iterates)
        return plan._replace(prime=carrying(forces)) if carries else plan
