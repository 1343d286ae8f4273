"""Errors of trajectories against a reference."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrom._core.arrays import Numbers, as_states, is_traced


def relative_error(ys: Numbers, reference: Numbers) -> Array:
    """‖ys − reference‖ / ‖reference‖ over all axes: the paper's e₂, a scalar.

    It is NaN if either holds a NaN, as the saves of a failed solve do.
    """
    return _ratio(*_pair(ys, reference), axis=None)


def instant_error(ys: Numbers, reference: Numbers) -> Array:
    """The relative error of each state: the paper's e₁(t). It drops the last axis."""
    return _ratio(*_pair(ys, reference), axis=-1)


def _pair(ys: Numbers, reference: Numbers) -> tuple[Array, Array]:
    a, b = as_states(ys, "ys"), as_states(reference, "reference")
    if a.shape != b.shape:
        raise ValueError(
            f"ys has shape {a.shape}, but reference has {b.shape}. Lift a reduced "
            "solution first, and use the same save_every for both."
        )
    nonzero = jnp.any(b)
    if not is_traced(nonzero) and not nonzero:
        raise ValueError(
            "reference is all zero, so a relative error means nothing. Use the norm "
            "of the difference."
        )
    return a, b


def _ratio(a: Array, b: Array, axis: int | tuple[int, ...] | None) -> Array:
    # Scaling keeps the squares in range.
    scale = lax.stop_gradient(jnp.abs(b).max(axis, keepdims=True))
    squares = (((a - b) / scale) ** 2).sum(axis) / ((b / scale) ** 2).sum(axis)
    # The root has no derivative at zero; zero is the natural choice there.
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))
