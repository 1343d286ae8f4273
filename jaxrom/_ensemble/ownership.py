"""An ensemble's basis belongs to the paths that it was trained on."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrom._core.arrays import is_traced
from jaxrom._core.checks import Check
from jaxrom._noise.sources import Generated
from jaxrom._noise.wiener import Wiener, read_steps

_REASON = (
    "An ensemble model belongs to its training paths: its basis says how those very "
    "paths move together, and nothing of others, or of later times. Pass the training "
    "noise, a shorter run of it, or its `coarsen` or `refine`. For fresh noise, reduce "
    "in space (`reduce` or `fit`), and use `moments` or `multifidelity`."
)
_COMPARED = 2**25


def compare(noise: Wiener, trained: Wiener) -> tuple[bool, Check]:
    """Whether a noise can use the stored projection, and a check that it is allowed."""
    if (noise.paths, noise.channels) != (trained.paths, trained.channels):
        raise ValueError(f"{noise} is not the training noise, {trained}. {_REASON}")
    message = f"This noise is not the training noise. {_REASON}"
    a, b = ((x.source, x.dt) for x in (noise, trained))
    if jax.tree.structure(a) == jax.tree.structure(b) and noise.steps <= trained.steps:
        equal = eqx.tree_equal(a, b)
        # Traced increments may carry a derivative, which the stored projection lacks.
        if isinstance(noise.source, Generated) and is_traced(equal):
            return True, Check(jnp.asarray(equal), message)
        if not is_traced((a, b, equal)) and equal:
            return True, Check(jnp.array(True), message)
    return False, Check(_same_paths(*lax.stop_gradient((noise, trained))), message)


@eqx.filter_jit
def _same_paths(noise: Wiener, trained: Wiener) -> Array:
    """Whether both reach the same W at the end of ``noise``, on many of the paths."""
    total, horizon = noise.paths or 1, noise.dt * noise.steps
    number = min(total, max(16, _COMPARED // max(noise.steps, trained.steps)))
    reached = jnp.round(horizon / trained.dt)
    counted = (jnp.arange(trained.steps) < reached)[:, None]

    def gap(path: Array) -> Array:
        old = read_steps(trained, path, 0, trained.steps) * counted
        return read_steps(noise, path, 0, noise.steps).sum(axis=0) - old.sum(axis=0)

    gaps = lax.map(gap, jnp.linspace(0, total - 1, number).round().astype(jnp.int32))
    allowed = 1e-6 * horizon + 25 * jnp.abs(horizon - reached * trained.dt)
    return (gaps**2 <= allowed).all() & (reached <= trained.steps)
