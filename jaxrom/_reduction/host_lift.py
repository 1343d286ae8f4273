"""Lifting in NumPy, for a search that would compile again for each new shape of array."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxrom._core.compiled import brisk, hasty
from jaxrom._reduction.decoder import Decoder, Span

Lift: TypeAlias = Callable[[Float[np.ndarray, "saves dim"]], Float[np.ndarray, "saves state"]]

# Features are computed for this many states at a time, so that one shape serves all.
_BATCH = 64


def host_lift(decoder: Decoder) -> Lift:
    """The decoder as one dense matrix, which it holds. It must have a `span`."""
    center, matrix, features = _span(decoder)
    center = 0 if center is None else np.asarray(center)
    rows = np.asarray(matrix).T

    def lift(z: Float[np.ndarray, "saves dim"]) -> Float[np.ndarray, "saves state"]:
        if features is not None:
            batches = np.resize(z, (-(-len(z) // _BATCH), _BATCH, z.shape[1]))
            z = np.concatenate([_features(features, batch) for batch in batches])[: len(z)]
        with np.errstate(over="ignore", invalid="ignore"):  # a run may have all but blown up
            return center + z @ rows

    return lift


@brisk
def _span(decoder: Decoder) -> Span:
    span = decoder.span()
    assert span is not None
    return span


@hasty
def _features(features: Callable[..., Array], z: Float[np.ndarray, "batch dim"]) -> Array:
    return jax.vmap(features)(z)
