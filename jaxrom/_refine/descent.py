"""Minimise a loss that is dear, and may be NaN, from Python."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

_TRIALS = 12
_MEMORY = 30
# The step of a finite difference. A unit of a coordinate changes the runs by about their error.
_DIFFERENCE = 1e-2
# The dampings that a Gauss–Newton step tries, as multiples of the squared loss.
_DAMPINGS = 10.0 ** np.arange(3, -4, -1)
# A Jacobian is used for as long as a step with it gains the first share of the loss. Another is
# taken only if all of those steps together have gained the second.
_STEP_GAIN = 0.002
_JACOBIAN_GAIN = 0.02


class Point(NamedTuple):
    """Coordinates, with the loss there, and its gradient or else a sketch of its residuals."""

    x: Array
    value: Array
    slope: Array

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.slope).all())


Evaluate = Callable[[Array], Point]


def gauss_newton(evaluate: Evaluate, point: Point) -> Iterator[Point]:
    """Each step of Levenberg and Marquardt's method, until little is gained.

    The value of a point is the logarithm of its residuals' norm. The Jacobian is taken by finite
    differences, so no derivative is compiled, and each step takes the best of several dampings.
    """

    def moved(step: np.ndarray) -> Point:
        return evaluate(jax.device_put((np.asarray(point.x) + step).astype(point.x.dtype)))

    def jacobian() -> Float[np.ndarray, "coordinates residuals"]:
        # All are started before any is read, so that Python and XLA work side by side.
        ends = [moved(_DIFFERENCE * unit) for unit in np.eye(point.x.size)]
        # A coordinate that makes a run fail is left where it is.
        rows = np.array([x.slope if np.isfinite(x.value) else point.slope for x in ends], float)
        rows -= np.asarray(point.slope)
        rows /= _DIFFERENCE
        return rows

    gain = np.inf
    while gain > _JACOBIAN_GAIN:
        first = float(point.value)
        columns = jacobian()
        squares, directions = np.linalg.eigh(columns @ columns.T)
        last = np.inf
        while last - float(point.value) > _STEP_GAIN:
            last = float(point.value)
            gradient = directions.T @ (columns @ np.asarray(point.slope, float))
            steps = (-directions @ (gradient / (squares + x * np.exp(2 * last))) for x in _DAMPINGS)
            trials = list(map(moved, steps))
            trials = [x for x in trials if x.is_finite and float(x.value) < last]
            if trials:
                point = min(trials, key=lambda x: float(x.value))
                yield point
        gain = first - float(point.value)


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
        direction, state = update(point.slope, state, point.x)
        step = -jnp.asarray(direction)
        if is_fresh:  # nothing is known of the curvature yet
            step *= 0.1 / jnp.linalg.norm(step)
        slope = jnp.sum(step * point.slope)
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
