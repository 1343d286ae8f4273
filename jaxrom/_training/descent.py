"""Minimise a loss that is dear, and may be NaN, from Python."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_TRIALS = 12
_MEMORY = 30


class Point(NamedTuple):
    """Coordinates, with the loss and its gradient there."""

    x: Array
    value: Array
    gradient: Array

    @property
    def is_finite(self) -> bool:
        return bool(jnp.isfinite(self.value) & jnp.isfinite(self.gradient).all())


Evaluate = Callable[[Array], Point]


def lbfgs(evaluate: Evaluate, point: Point) -> Iterator[Point]:
    """Each step of L-BFGS, until none gains.

    Optax supplies the direction. Its line searches would compile the loss several
    times over, so this one backtracks in Python.
    """
    import optax

    preconditioner = optax.scale_by_lbfgs(_MEMORY)
    update = jax.jit(preconditioner.update)
    state = preconditioner.init(point.x)
    is_fresh = True
    while True:
        direction, state = update(point.gradient, state, point.x)
        step = -jnp.asarray(direction)
        if is_fresh:  # nothing is known of the curvature yet
            step *= 0.1 / jnp.linalg.norm(step)
        slope = jnp.sum(step * point.gradient)
        better = _backtrack(evaluate, point, step, slope) if slope < 0 else None
        if better is None and is_fresh:
            return
        if better is None:
            state = preconditioner.init(point.x)
            is_fresh = True
        else:
            point = better
            is_fresh = False
            yield point


def follow(
    optimizer: Any, loss: Callable[[Array], Array], evaluate: Evaluate, point: Point
) -> Iterator[Point]:
    """Each step of an Optax optimiser, shortened where it would blow up."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    @jax.jit
    def update(point: Point, state: Any) -> Any:
        x, value, gradient = point
        return optimizer.update(gradient, state, x, value=value, grad=gradient, value_fn=loss)

    state = optimizer.init(point.x)
    while True:
        step, state = update(point, state)
        moved = _backtrack(evaluate, point, step, None)
        if moved is None:
            return
        point = moved
        yield point


def _backtrack(evaluate: Evaluate, start: Point, step: Array, slope: Array | None) -> Point | None:
    """The longest share of a step that is finite and, given a slope, gains enough."""
    length = 1.0
    for _ in range(_TRIALS):
        trial = evaluate(start.x + length * step)
        if trial.is_finite and (slope is None or trial.value < start.value + 1e-4 * length * slope):
            return trial
        length *= 0.3
    return None
