"""An integrator as a Diffrax solver."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxrom._core.arrays import Parts, all_finite
from jaxrom._core.kernel import first_success
from jaxrom._integrators.method import Method, require_method
from jaxrom._systems.field import Field


def diffrax_solver(method: Method) -> diffrax.AbstractSolver:
    """`Midpoint` or `StormerVerlet` as a Stratonovich solver for any Diffrax terms.

    Steps are of constant size. For `StormerVerlet`, the flattened state is q and
    then p. Terms that depend on time are evaluated at the middle of each step. A
    step that does not converge ends the solve with ``RESULTS.nonlinear_divergence``.
    """
    require_method(method)
    return _Solver(method)


class _TermField(Field):
    """Diffrax's terms as a field. Their whole control, Δt included, is its noise."""

    parts = 1

    def __init__(self, product: Callable[[Array, Array], Array], channels: int) -> None:
        self.product, self.channels = product, channels

    def increment(self, state: Parts, dt: Array, dw: Array, t: Array | None = None) -> Parts:
        return (self.product(state[0], dw),)


class _Solver(diffrax.AbstractStratonovichSolver):
    method: Method

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 2

    def strong_order(self, terms: Any) -> float:
        return 0.5

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> Any:
        (y, as_state), (control, as_control) = map(ravel_pytree, (y0, terms.contr(t0, t1)))

        def product(x: Array, dw: Array) -> Array:
            controls = as_control(dw.astype(control.dtype))
            change = terms.vf_prod((t0 + t1) / 2, as_state(x), args, controls)
            return ravel_pytree(change)[0].astype(y.dtype)

        dt = jnp.asarray(t1 - t0, y.dtype)
        plan = self.method._plan(_TermField(product, control.size), y, dt)
        steps = [functools.partial(step, plan.field.split(y), control) for step in plan.steps]
        y1 = as_state(plan.field.join(first_success(steps, plan.first, jnp.array(True), 1)))
        results: Any = diffrax.RESULTS
        result = results.where(all_finite(y1), results.successful, results.nonlinear_divergence)
        return y1, None, {"y0": y0, "y1": y1}, None, result
