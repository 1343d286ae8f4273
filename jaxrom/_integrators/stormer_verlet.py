"""The Störmer–Verlet method."""

import functools
from collections.abc import Callable

from jax import Array
from jaxtyping import Float

from jaxrom._backend.cpu import unfused_value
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

    Raises:
        ValueError: for options that `Midpoint` refuses; in a solve, for a state of odd length.

    Example:
        ```python
        import jax
        import jaxrom

        chain = jaxrom.problems.FPUT(n=8, sigma=0.1)
        noise = jaxrom.Wiener(jax.random.key(0), dt=0.05, steps=100)
        sol = jaxrom.solve(chain, chain.mode(1), noise, jaxrom.StormerVerlet())
        assert sol.ys.shape == (101, 16)
        ```
    """

    @property
    def _is_partitioned(self) -> bool:
        return True

    @property
    def _evaluations(self) -> float:
        return 1.0

    def _plan(self, field: Field, like: Float[Array, " state"], dt: Float[Array, ""]) -> Plan:
        halves = Halves(self, field, like, dt)
        field = halves.field
        u = halves.u
        u_reads = halves.u_reads
        stop = self._stopping(field, halves.point[Q], 1)
        forces, kick, carries = halves.forces(halves.v)
        direct = halves.direct_kick()

        def step(how: Solver, y: Parts, dw: Array, t: Array) -> Parts:
            q, p, *known = y
            known = known if carries else forces(q, t)

            def solve(update: Callable[[Array], Array], guess: Array) -> Array:
                return fixed_point(lambda x: (update(*x),), (guess,), how, stop)[0]

            # Λ = p + ½ v(q, Λ, t)
            if direct is None:
                kicked = solve(lambda x: p + kick(known, x, dw), p)
            else:
                kicked = p + direct(lambda x: kick(known, x, dw), p)
            # q′ = q + ½ u(q, Λ, t) + ½ u(q′, Λ, t′)
            first = u(q, t, kicked, dw)
            moved = q + (first + u(q, t + dt, kicked, dw) if T in u_reads else 2 * first)
            if Q in u_reads:
                moved = solve(lambda x: q + first + u(x, t + dt, kicked, dw), moved)
            # p′ = Λ + ½ v(q′, Λ, t′)
            known = forces(moved, t + dt)
            if carries and not field.is_dense:  # both this kick and the next step read them
                known = list(map(unfused_value, known))
            return moved, kicked + kick(known, kicked, dw), *(known if carries else ())

        iterates = Q in u_reads or direct is None
        solvers = (picard, newton) if iterates else (picard,)
        steps = tuple(functools.partial(step, how) for how in solvers)
        plan = Plan(field, steps, is_implicit=iterates)
        return plan._replace(prime=carrying(forces)) if carries else plan
