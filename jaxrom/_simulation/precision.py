"""Keep the steps that single precision would round away.

A coordinate that is far from zero and moves slowly loses most of each step, or all of it. A block
in which that happens is taken again with compensated sums (Kahan, 1965).
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from jaxrom._core.arrays import Parts, is_traced
from jaxrom._core.checks import Check
from jaxrom._noise.wiener import Wiener

# Changes are measured in units of ε·|y|, which is one or two of the gaps between floats. A step of
# fewer than the first number loses over a percent. One of more than the second loses nothing.
_STALLED = 32
_SLOW = 3000
# What an integrator loses in the few sums of one step is within this many units.
_LOST = 4


def has_stalled(
    start: Array, end: Array, change: Array, steps: Array, total: Any
) -> Bool[Array, ""]:
    """For q or p, after some ``steps`` of a ``total``, given the ``change`` in one more."""
    unit = jnp.where(end == 0, jnp.inf, jnp.finfo(end.dtype).eps * jnp.abs(end))
    speed = jnp.abs(change) / unit
    # A coordinate that is slow at the end alone is only turning round.
    pace = jnp.maximum(speed, jnp.abs(end - start) / unit / steps.astype(end.dtype))
    is_stalled = (pace < _STALLED) & (speed * jnp.asarray(total, end.dtype) > _STALLED)
    # The tails of a pulse on a background always stall, and are nothing beside the pulse.
    is_large = 2 * jnp.abs(end) > jnp.abs(end).max()
    is_tail = is_large & (jnp.where(is_large, speed, 0).max() > _SLOW)
    return (is_stalled & ~is_tail).any()


def compensated(old: Parts, new: Parts, change: Parts, lost: Parts) -> tuple[Parts, Parts]:
    """The state after a step, with what earlier steps have ``lost``; and what is lost now.

    ``change`` is the increment in the middle of the step. It stands for the integrator's own in
    each slow coordinate, where the two differ by round-off alone.
    """
    states = []
    remainders = []
    for before, after, exact, earlier in zip(old, new, change, lost, strict=True):
        fixed = lax.stop_gradient(after)
        unit = jnp.finfo(after.dtype).eps * jnp.abs(fixed)
        missing = exact - (fixed - before)
        is_slow = (jnp.abs(exact) < _SLOW * unit) & (jnp.abs(missing) < _LOST * unit)
        owed = earlier + jnp.where(is_slow, missing, 0)
        # XLA would simplify the difference to zero, as if the sum had been exact.
        state = lax.optimization_barrier(fixed + owed)
        remainders.append(jnp.nan_to_num(owed - (state - fixed)))
        states.append(after + (state - fixed))
    return tuple(states), tuple(remainders)


def may_lose_time(noise: Wiener, dtype: Any) -> bool:
    """Whether the times of a noise's steps may be too close for their precision."""
    precision = _precision(noise, dtype)
    if is_traced((noise.t0, noise.dt)):
        return precision != np.float64
    t0, dt = float(noise.t0), float(noise.dt)
    return float(jnp.finfo(precision).eps) * max(abs(t0), abs(t0 + noise.steps * dt)) > dt


def check_clock(noise: Wiener, dtype: Any) -> Check:
    """The condition for a system that reads the time."""
    precision = _precision(noise, dtype)
    latest = jnp.maximum(jnp.abs(noise.t0), jnp.abs(noise.t0 + noise.steps * noise.dt))
    remedy = "Count the time from t0=0, solve in parts that each start there, or take longer steps"
    if precision != np.float64:
        remedy += ', or use float64, by jax.config.update("jax_enable_x64", True)'
    return Check(
        float(jnp.finfo(precision).eps) * latest <= noise.dt,
        f"{precision} cannot tell the times of these steps apart, and the system depends on the "
        f"time. {remedy}.",
    )


def _precision(noise: Wiener, dtype: Any) -> np.dtype:
    return min(noise.dt.dtype, np.dtype(dtype), key=lambda x: x.itemsize)
