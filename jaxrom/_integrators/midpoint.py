"""The implicit midpoint rule."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrom._core.arrays import Parts
from jaxrom._core.cpu import unfused_derivative
from jaxrom._integrators.fixed_point import Solver, fixed_point, newton, picard
from jaxrom._integrators.implicit import ImplicitMethod
from jaxrom._integrators.long_steps import long_steps, midpoint_impulse
from jaxrom._integrators.method import Plan, Step
from jaxrom._systems.field import Field, Map, Tangent
from jaxrom._systems.mechanical import MechanicalField
from jaxrom._systems.tangent import tangent_solver

# Past this ½Δt‖L‖, solving for the linear part beats plain iteration.
_STIFF = 0.6


class Midpoint(ImplicitMethod):
    """The stochastic implicit midpoint rule: y′ = y + f((y + y′)/2, t + ½Δt).

    Here f = a Δt + b ΔW. It is symplectic, and keeps every quadratic invariant.
    Its strong order is 1 for commuting noises, and ½ otherwise.

    The equation is solved by fixed-point iteration, with the linear part solved
    exactly when it is stiff. Where that fails, Newton–Krylov takes over. A sparse
    `MechanicalSystem` is factorised once, and again only where that stops converging.
    Through large rotations at long steps it may gain energy: use `EnergyMomentum`.

    Args:
        rtol: an iteration ends once ‖update‖₁ ≤ atol + rtol ‖y‖₁ for q and for p,
            and nearly so for each entry, or at round-off. The default is 1e-12 in
            float64, and 1e-6 in float32.
        atol: the absolute part of that bound, in the units of the state.
        max_iterations: the most iterations that each solver may take in one step.
    """

    def __init__(
        self, rtol: ArrayLike | None = None, atol: ArrayLike = 0.0, max_iterations: int = 50
    ) -> None:
        super().__init__(rtol, atol, max_iterations)

    @property
    def _factorises(self) -> bool:
        return True

    def _plan(self, field: Field, like: Array, dt: Array) -> Plan:
        plain, tangent = functools.partial(_in_turn, field, dt), field.tangent
        linear = field.linear_solver(dt) if tangent is None else None
        field.is_uniform |= linear is not None and linear.is_uniform
        stop = self._stopping(field, like, 2 if field.is_paired else field.parts)

        def solved_by(iteration: Callable[[Parts, Array, Array], Map], how: Solver) -> Step:
            def step(y: Parts, dw: Array, t: Array) -> Parts:
                middle = fixed_point(iteration(y, dw, t + dt / 2), y, how, stop)
                return tuple(2 * a - b for a, b in zip(middle, y, strict=True))

            return step

        # A structure's pattern is that of its velocities alone.
        if isinstance(field, MechanicalField) and tangent and tangent.pattern.size < like.size:
            # Plain iteration solves with the mass, which is no cheaper unless that is diagonal.
            unfactored = solved_by(plain, picard) if field.mass.ndim < 2 else None
            impulse = functools.partial(midpoint_impulse, field, dt)
            return long_steps(field, tangent, dt, stop, impulse, unfactored)

        usual = last_resort = plain if linear is None else linear.iteration
        if tangent is not None:
            linear = tangent_solver(tangent, field, dt)
            usual, last_resort = linear.iteration, functools.partial(_renewed, tangent, field, dt)
        steps = (solved_by(usual, picard), solved_by(last_resort, newton))
        if linear is None or linear.stiffness is None:
            return Plan(field, steps, is_implicit=True)
        first = jnp.where(linear.stiffness > _STIFF, 1, 0)
        return Plan(field, (solved_by(plain, picard), *steps), first, is_implicit=True)


def _renewed(tangent: Tangent, field: Field, dt: Array, y: Parts, dw: Array, t: Array) -> Map:
    """The preconditioned map, with factors of the Jacobian at this very step."""
    state = lax.stop_gradient(field.join(y))
    here = tangent._replace(y0=state, t0=lax.stop_gradient(t))
    return tangent_solver(here, field, dt).iteration(y, dw, t)


def _in_turn(field: Field, dt: Array, y: Parts, dw: Array, t: Array) -> Map:
    """The map x ↦ y + ½ f(x), with p updated from the new q.

    For waves that squares the rate of convergence at no cost, and leaves Newton's
    method a positive definite system.
    """

    def sweep(x: Parts) -> Parts:
        for i in range(len(x)):
            new = y[i] + field.increment(x, dt / 2, dw / 2, t)[i]
            x = (*x[:i], unfused_derivative(new) if i + 1 < len(x) else new, *x[i + 1 :])
        return x

    return sweep
