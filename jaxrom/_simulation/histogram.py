"""Counts in bins, with the derivative that their expectation has."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


@jax.custom_jvp
def count_in_bins(
    x: Float[Array, "block signals"], counted: Bool[Array, " block"], edges: Float[Array, " edges"]
) -> Float[Array, "bins signals"]:
    """How many of the counted samples lie in each bin. The last holds its upper edge."""
    bins, inside = _locate(x, counted, edges)
    return _add_up(inside.astype(x.dtype), bins, len(edges) - 1)


@count_in_bins.defjvp
def _flux(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """A count is a step function of its samples, with no slope. Its expectation has one.

    That is the flux of samples through the bin's edges: the density there, times the mean
    velocity. Each sample adds to the flux at the two edges around it, by its nearness to them.
    """
    x, counted, edges = primals
    velocity, _, edge_velocity = tangents
    bins, inside = _locate(x, counted, edges)
    widths = jnp.diff(edges)
    upper = jnp.where(inside, (x - edges[bins]) / widths[bins], 0)
    lower = jnp.where(inside, 1 - upper, 0)
    flux = _add_up(lower * (velocity - edge_velocity[bins]), bins, len(edges))
    flux += _add_up(upper * (velocity - edge_velocity[bins + 1]), bins + 1, len(edges))
    reach = (jnp.pad(widths, (1, 0)) + jnp.pad(widths, (0, 1))) / 2
    return count_in_bins(x, counted, edges), -jnp.diff(flux / reach[:, None], axis=0)


def _locate(x: Array, counted: Array, edges: Array) -> tuple[Array, Array]:
    """The bin of each sample, and whether it is to be counted there."""
    bins = jnp.searchsorted(edges, x, side="right", method="scan_unrolled") - 1
    inside = counted[:, None] & (x >= edges[0]) & (x <= edges[-1])
    return jnp.clip(bins, 0, len(edges) - 2), inside


def _add_up(weights: Array, rows: Array, length: int) -> Array:
    signals = weights.shape[1]
    return (
        jnp.zeros((length, signals), weights.dtype).at[rows, jnp.arange(signals)[None]].add(weights)
    )
