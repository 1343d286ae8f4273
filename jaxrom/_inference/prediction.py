"""The path of a trial model, on the times of the data."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxrom._core.arrays import Parts
from jaxrom._inference.polynomials import evaluate
from jaxrom._integrators.method import Plan
from jaxrom._noise.wiener import Wiener
from jaxrom._simulation.rollout import Course, rollout
from jaxrom._simulation.schedule import Schedule
from jaxrom._systems.field import Field

Change: TypeAlias = Callable[[Array], Array]
"""The increment f over one step, as a function of the state."""

# A flow is followed by so many steps of Runge and Kutta's between two saves.
_SUBSTEPS = 3
# The coordinates are scaled to about 1, so an absolute tolerance serves the midpoint rule.
_TOLERANCE = 1e-13
_MOST_ITERATIONS = 200


class Trial(NamedTuple):
    """A model as the regression gives it: its change over a step is features @ weights.

    Attributes:
        drift: the factors of the monomials that Δt multiplies.
        noise: the same for each ΔW.
        weights: what each feature adds to each coordinate.
    """

    drift: Int[np.ndarray, "drift factors"]
    noise: Int[np.ndarray, "noise factors"]
    weights: Float[np.ndarray, "features dim"]


class _TrialField(Field):
    """The times may be uneven, so Δt comes with the noise, as its first channel."""

    parts = 1

    def __init__(self, trial: Trial, channels: int) -> None:
        self.trial = trial
        self.channels = channels

    def increment(self, state: Parts, dt: Array, dw: Array, t: Array) -> Parts:
        [x] = state
        drift = dw[0] * evaluate(self.trial.drift, x, jnp)
        noisy = jnp.outer(dw[1:], evaluate(self.trial.noise, x, jnp)).ravel()
        return (jnp.concatenate([drift, noisy]) @ self.trial.weights,)


@functools.partial(jax.jit, static_argnames="is_flow")
@jax.default_matmul_precision("highest")
def trajectory(
    trial: Trial,
    x0: Float[Array, " dim"],
    clocks: Float[Array, "steps clocks"],
    is_flow: bool,
) -> Float[Array, "steps+1 dim"]:
    """The states after each step, whose Δt and ΔW are a row of ``clocks``.

    A model that was fitted to a flow is integrated closely. One that was fitted to midpoint steps
    takes those. A search compiles this for every trial, so neither has `Midpoint`'s fallbacks.
    """
    steps, channels = clocks.shape
    field = _TrialField(trial, channels)
    advance = _flow_step if is_flow else _midpoint_step

    def step(y: Parts, dw: Array, t: Array) -> Parts:
        return (advance(lambda x: field.increment((x,), t, dw, t)[0], *y),)

    run = rollout(
        Course(Plan(field, (step,))),
        Schedule.of(steps, 1, channels, len(x0), least=steps),
        Wiener.from_increments(clocks, 1.0),
        observe=None,
        bar=None,
        is_thorough=False,
        y0=x0,
        path=jnp.int32(0),
        reach=lambda x: x[:0],
    )
    return run.saves


def _flow_step(change: Change, x: Float[Array, " dim"]) -> Float[Array, " dim"]:
    """The classical Runge–Kutta method of order 4."""

    def substep(_: int, x: Array) -> Array:
        k1 = change(x) / _SUBSTEPS
        k2 = change(x + k1 / 2) / _SUBSTEPS
        k3 = change(x + k2 / 2) / _SUBSTEPS
        k4 = change(x + k3) / _SUBSTEPS
        return x + (k1 + 2 * (k2 + k3) + k4) / 6

    return lax.fori_loop(0, _SUBSTEPS, substep, x)


def _midpoint_step(change: Change, x: Float[Array, " dim"]) -> Float[Array, " dim"]:
    """2m − x, with m = x + ½ f(m) found by plain iteration."""

    def is_unsettled(carry: tuple) -> Array:
        middle, before, iteration = carry
        return (jnp.abs(middle - before).max() > _TOLERANCE) & (iteration < _MOST_ITERATIONS)

    def iterate(carry: tuple) -> tuple:
        middle, _, iteration = carry
        return x + change(middle) / 2, middle, iteration + 1

    middle, *_ = lax.while_loop(is_unsettled, iterate, (x + change(x) / 2, x, 0))
    return 2 * middle - x
