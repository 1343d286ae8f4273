"""An ensemble's basis belongs to the paths that it was trained on."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrom._core.arrays import (
    is_traced,
)
from jaxrom._core.checks import Check
from jaxrom._noise.sources import Generated
from jaxrom._noise.wiener import Wiener, read_steps

_REASON = (
    "An ensemble model belongs to its training paths: its basis says how those very "
    "paths move together, and nothing of others, or of later times. Pass the training "
    "noise, a shorter run of it, or its `coarsen` or `refine`. For fresh noise, reduce "
    "in space (`reduce` or `fit`), and use `moments` or `multifidelity`."
)
# About the most increments that are generated to compare two noises.
_COMPARED = 2**25


def compare(noise: Wiener, trained: Wiener) -> tuple[bool, Check]:
    """Whether a noise can use the stored projection, and a check that it is allowed."""
    if (noise.paths, noise.channels) != (trained.paths, trained.channels):
        raise ValueError(f"{noise} is not the training noise, {trained}. {_REASON}")
    message = f"This noise is not the training noise. {_REASON}"
    a, b = ((x.source, x.dt) for x in (noise, trained))
    if jax.tree.structure(a) == jax.tree.structure(b) and noise.steps <= trained.steps:
        equal = eqx.tree_equal(a, b)
        # Traced increments or steps may carry a derivative, which the stored projection lacks.
        if isinstance(noise.source, Generated) and is_traced(equal) and not is_traced(noise.dt):
            return True, Check(jnp.asarray(equal), message)
        if not is_traced((a, b, equal)) and equal:
            return True, Check(jnp.array(True), message)
    return False, Check(_same_paths(*lax.stop_gradient((noise, trained))), message)


@eqx.filter_jit
def _same_paths(noise: Wiener, trained: Wiener) -> Array:
    """Whether both reach the same W at four times along ``noise``, on many of the paths."""
    total = noise.paths or 1
    number = min(total, max(16, _COMPARED // max(noise.steps, trained.steps)))
    steps = jnp.array([-(-noise.steps * quarter // 4) for quarter in (1, 2, 3, 4)])
    times = noise.dt * steps
    reached = jnp.round(times / trained.dt)

    def values(source: Wiener, path: Array, ends: Array) -> Array:
        counted = jnp.arange(source.steps)[:, None] < ends[:, None, None]
        return (counted * read_steps(source, path, 0, source.steps)).sum(axis=1)

    def gap(path: Array) -> Array:
        return jnp.abs(values(noise, path, steps) - values(trained, path, reached)).max(axis=1)

    gaps = lax.map(gap, jnp.linspace(0, total - 1, number).round().astype(jnp.int32))
    # Between two training times, a path is free to wander that far.
    allowed = 1e-6 * times[-1] + 50 * jnp.abs(times - reached * trained.dt)
    return (gaps**2 <= allowed).all() & (reached[-1] <= trained.steps)
