"""Take a block again in shorter steps, on the same path of the noise."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxrom._core.arrays import all_finite
from jaxrom._integrators.method import Plan
from jaxrom._noise.wiener import Wiener, colour_of, read_steps
from jaxrom._simulation.block import Pass, Position, advance
from jaxrom._simulation.resolution import COARSEST
from jaxrom._simulation.schedule import Schedule
from jaxrom._simulation.watch import Stretch, Watch

PIECES = 16
"""The shorter steps in one of the noise. A motion that was just too fast is then right to 0.1%."""
# The ωΔt of the step that a failure recommends.
_ADVISED = 0.25


def in_shorter_steps(
    plan_for: Callable[[int], Plan],
    schedule: Schedule,
    watch: Watch,
    now: Position,
    coarse: Stretch,
    noise: Wiener,
    place: tuple[Int[Array, ""], Int[Array, ""]],
) -> tuple[Pass, Float[Array, ""]]:
    """The pass, and 0; or, if these steps are too long as well, a step that would do.

    ``plan_for`` takes the number of pieces. ``place`` is the path and the block's first step.
    """
    plan = plan_for(PIECES)
    dt = coarse.dt / PIECES
    t0 = coarse.clock(jnp.int32(0))
    increments = _finer(noise, *place, schedule.block_steps, coarse)
    stretch = Stretch(lambda i: t0 + i.astype(dt.dtype) * dt, increments, dt, coarse.steps * PIECES)
    found = advance(plan.usual_steps[-1], plan, schedule, watch, now, stretch, True, PIECES)
    assert found.motion is not None
    memory, turn = watch.turn(found.memory, found.motion, (now.state, found.end), stretch)
    has_failed = (turn > COARSEST) | found.is_broken | ~all_finite(found.end)
    advised = jnp.where(has_failed, dt * _ADVISED / jnp.maximum(turn, _ADVISED), 0)
    return found._replace(memory=memory, taken=coarse.steps), lax.stop_gradient(advised)


def _finer(
    noise: Wiener, path: Array, first: Array, length: int, coarse: Stretch
) -> Callable[[Array], Float[Array, " channels"]]:
    """The increment of each shorter step of a block."""
    dtype = coarse.dt.dtype
    # Nothing is known of a record within its steps.
    if not noise.source.is_endless or not coarse.noise(jnp.int32(0)).size:
        return lambda index: coarse.noise(index // PIECES) / PIECES
    # Only the source and the step are read, and so many steps might be past the limit.
    refined = Wiener(noise.source, noise.dt, 1, noise.channels).refine(PIECES)
    if colour_of(noise.source) is None:  # a whole block of many channels would take much memory
        return lambda index: read_steps(refined, path, first * PIECES + index, 1)[0].astype(dtype)
    increments = read_steps(refined, path, first * PIECES, length * PIECES).astype(dtype)
    return lambda index: lax.dynamic_index_in_dim(increments, index, keepdims=False)
