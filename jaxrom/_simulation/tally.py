"""Running statistics, in any units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrom._core.marks import nan_unless


class Tally(NamedTuple):
    """How many samples there were, their mean, and their squared deviations.

    The mean is held as its distance from one sample, so that an offset costs no
    digits. The squares are in a ``unit`` of their own, so that they stay in range.
    """

    number: Array
    origin: Array
    mean: Array
    unit: Array
    squares: Array

    @classmethod
    def empty(cls, like: Array) -> "Tally":
        """Of no real samples."""
        zeros = jnp.zeros_like(like)
        return cls(jnp.zeros((), like.dtype), zeros, zeros, zeros, zeros)

    @classmethod
    def of(cls, samples: Array, counted: Array) -> "Tally":
        number = counted.sum().astype(samples.real.dtype)
        origin = lax.stop_gradient(samples[counted.argmax()])
        origin = jnp.where(jnp.isfinite(origin), origin, 0)
        counted = jnp.expand_dims(counted, range(1, samples.ndim))
        samples = jnp.where(counted, samples - origin[None], 0)
        mean = samples.sum(axis=0) / jnp.maximum(number, 1).astype(samples.dtype)
        deviations = jnp.where(counted, samples - mean[None], 0)
        unit = lax.stop_gradient(jnp.abs(deviations).max(axis=0))
        return cls(number, origin, mean, unit, _square(deviations, unit[None]).sum(axis=0))

    def merge(self, other: "Tally") -> "Tally":
        number = self.number + other.number
        origin = jnp.where(self.number > 0, self.origin, other.origin)
        gap = other.origin - origin + other.mean - self.mean
        share = other.number / jnp.maximum(number, 1)
        apart = jnp.where(self.number * share > 0, gap, 0)
        unit = lax.stop_gradient(jnp.maximum(jnp.maximum(self.unit, other.unit), jnp.abs(apart)))
        squares = _square(apart, unit) * self.number * share
        for tally in (self, other):
            squares += tally.squares * _square(tally.unit, unit)
        return Tally(number, origin, self.mean + gap * share.astype(gap.dtype), unit, squares)

    def statistics(self) -> tuple[Array, Array, Array]:
        """The mean, the variance and the standard error."""
        scaled = nan_unless(self.number > 1, self.squares / jnp.maximum(self.number - 1, 1))
        # The root has no derivative where all paths agree, as they do at t = 0.
        root = jnp.sqrt(jnp.where(scaled == 0, 1, scaled) / self.number)
        mean = nan_unless(self.number > 0, self.origin + self.mean)
        return mean, scaled * self.unit * self.unit, jnp.where(scaled == 0, 0, root * self.unit)

    def average(self) -> Array:
        return self.origin + self.mean

    def deviation(self) -> Array:
        """The root mean square of the samples' distances from their mean."""
        return safe_root(self.squares / jnp.maximum(self.number, 1)) * self.unit


def safe_root(x: Array) -> Array:
    """√x, with a derivative of 0 at x = 0."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def _square(x: Array, unit: Array) -> Array:
    """|x / unit|², where a unit of zero goes with x = 0."""
    unit = jnp.where(unit > 0, unit, 1)
    return (x.real / unit) ** 2 + (x.imag / unit) ** 2 if jnp.iscomplexobj(x) else (x / unit) ** 2
