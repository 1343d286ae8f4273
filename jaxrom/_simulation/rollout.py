"""The trajectory of one path of one case. Batching belongs to the caller."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrom._core.arrays import Parts, all_finite
from jaxrom._core.kernel import first_success
from jaxrom._core.marks import nan_unless
from jaxrom._core.progress import report_progress
from jaxrom._integrators.method import Plan, Step
from jaxrom._noise.wiener import Wiener, read_steps, time_at
from jaxrom._simulation.schedule import Schedule

Observe = Callable[[Array], Any]
_Carry = tuple[Parts, Array, Parts]


def rollout(
    plan: Plan,
    schedule: Schedule,
    noise: Wiener,
    observe: Observe | None,
    bar: Array | None,
    is_thorough: bool,
    y0: Array,
    path: Array,
) -> tuple[Any, Array, Array]:
    """The saves of one path, the number of its steps that succeeded, and where one failed.

    The last is the state that the failed step started from, if there is one.
    The saves are NaN from a failure on, and a failed path has no derivative.
    Unless it ``is_thorough``, it has no last resort, and tells only whether a path failed.
    """
    field = plan.field
    # Only the last strategy pays for finding the very step that fails.
    steps = plan.steps if plan.is_implicit else plan.steps * 2
    steps = steps if is_thorough else plan.usual_steps
    careful = [False] * (len(steps) - 1) + [is_thorough]
    width = cpu_width(y0.size, field.is_dense)

    def look(y: Array) -> Any:
        if observe is None:
            return y
        # A stand-in for spoilt states keeps 0 · NaN out of the gradient.
        seen = observe(jnp.where(jnp.isfinite(y), y, lax.stop_gradient(y0)))
        return jax.tree.map(lambda x: _as_float(x, y.dtype), seen)

    @functools.partial(jax.checkpoint, prevent_cse=False)  # regenerates the noise
    def block(carry: _Carry, round_: Array, index: Array) -> Any:
        state, good, last = carry
        start, end = schedule.start_of(round_, index), schedule.end_of(round_)
        dws = jnp.zeros((schedule.block_steps, 0), y0.dtype)
        if field.channels:
            dws = read_steps(noise, path, start, schedule.block_steps).astype(y0.dtype)
        limit = jnp.maximum(end - start, 0) if schedule.is_padded else None

        def clock(index: Array) -> Array:
            return time_at(noise, start + index).astype(y0.dtype)

        strategies = [
            functools.partial(
                _advance, step, plan.prime, locate, schedule.saves, state, dws, clock, limit
            )
            for step, locate in zip(steps, careful, strict=True)
        ]
        # A path that failed in an earlier block is past help.
        alive = good == jnp.minimum(start, end)
        if (
            jax.config.values["jax_disable_jit"] and not plan.is_implicit
        ):  # a debugger can then step inside
            saved, taken, reached = strategies[-1]()
        else:
            saved, taken, reached = first_success(strategies, plan.first, alive, width)
        last = _select(alive, lax.stop_gradient(reached), last)
        carry = (tuple(part[-1] for part in saved), good + taken, last)
        return carry, jax.vmap(look)(field.join(saved)) if schedule.blocks == 1 else None

    def one_round(carry: _Carry, round_: Array) -> Any:
        def one_block(carry: _Carry, index: Array) -> Any:
            done = schedule.start_of(round_, index) + schedule.block_steps
            carry, seen = block(carry, round_, index)
            report_progress(bar, jnp.minimum(done, schedule.end_of(round_)))
            return carry, seen

        if schedule.blocks == 1:
            return one_block(carry, jnp.int32(0))
        carry, _ = lax.scan(one_block, carry, jnp.arange(schedule.blocks, dtype=jnp.int32))
        return carry, jax.vmap(look)(field.join(carry[0])[None])

    rounds = jnp.arange(schedule.rounds, dtype=jnp.int32)
    start = (field.split(y0), jnp.int32(0), field.split(lax.stop_gradient(y0)))
    (_, good, last), seen = lax.scan(one_round, start, rounds)
    saved_steps = schedule.saved_steps()

    def finish(first: Array, later: Array) -> Array:
        later = lax.collapse(later, 0, 2)[: len(saved_steps) - 1]
        saves = jnp.concatenate([first[None], later])
        saves = jnp.where(good == schedule.steps, saves, lax.stop_gradient(saves))
        reached = (saved_steps <= good) & all_finite(y0)
        return nan_unless(jnp.expand_dims(reached, range(1, saves.ndim)), saves)

    return jax.tree.map(finish, look(y0), seen), good, field.join(last)


def _advance(
    step: Step,
    prime: Callable[[Parts, Array], Parts],
    locate: bool,
    saves: int,
    state: Parts,
    dws: Array,
    clock: Callable[[Array], Array],
    limit: Array | None,
) -> tuple[Parts, Array, Parts]:
    """The states at a block's saves, how many steps succeeded, and the last good state.

    Steps from number ``limit`` on are padding, and change nothing.
    """

    def one_step(carry: tuple, _: None) -> Any:
        old, index, taken, last = carry
        # Indexing leaves a batch of noise in place, where scanning would transpose it.
        new = step(old, lax.dynamic_index_in_dim(dws, index, keepdims=False), clock(index))
        if limit is not None:
            new = _select(index < limit, new, old)
        if locate:
            finite = all_finite(new[:parts])
            taken, last = taken + finite.astype(taken.dtype), _select(finite, new[:parts], last)
        return (new, index + 1, taken, lax.stop_gradient(last)), None

    def one_save(carry: tuple, _: None) -> Any:
        carry, _ = lax.scan(one_step, carry, length=len(dws) // saves)
        return carry, carry[0][:parts]

    first, parts = lax.stop_gradient(state), len(state)
    start = (prime(state, clock(jnp.int32(0))), jnp.int32(0), jnp.int32(0), first if locate else ())
    (state, total, taken, last), saved = lax.scan(one_save, start, length=saves)
    if not locate:  # a state that is not finite stays so
        taken = jnp.where(all_finite(state[:parts]), total, 0)
    return saved, taken if limit is None else jnp.minimum(taken, limit), last or first


def _select(condition: Array, a: Parts, b: Parts) -> Parts:
    return tuple(jnp.where(condition, x, y) for x, y in zip(a, b, strict=True))


def cpu_width(state_size: int, is_dense: bool) -> int:
    """How many paths or cases a CPU should advance together."""
    if is_dense:
        return 64
    return 1 if state_size >= 128 else 1024 // state_size


def _as_float(value: Any, dtype: Any) -> Array:
    """Observations are floating-point, since a failure is marked by NaN."""
    array = jnp.asarray(value)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(dtype)
