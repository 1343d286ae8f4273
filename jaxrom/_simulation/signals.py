"""What a job observes, as one vector of real signals."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxrom._simulation.job import Job


class Signals:
    """Flattens the arrays that a job's ``observe`` returns, and gives them their shapes back."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.leaves, self.tree = jax.tree.flatten(job.save_shape())
        self.size = sum(math.prod(leaf.shape) for leaf in self.leaves)
        if not self.size:
            raise ValueError("observe returns no numbers. Return an array, as lambda y: y[0] does.")
        if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in self.leaves):
            raise TypeError(
                "observe returns complex values, which have no one-sided spectrum and no "
                "histogram. Return the real and the imaginary part, or the modulus."
            )

    @property
    def like(self) -> Float[Array, " signals"]:
        return jnp.zeros(self.size, self.job.y0.dtype)

    def __call__(self, y: Float[Array, " state"]) -> Float[Array, " signals"]:
        seen = y if self.job.observe is None else self.job.observe(y)
        return jnp.concatenate([jnp.ravel(x).astype(y.dtype) for x in jax.tree.leaves(seen)])

    def unflatten(self, values: Float[Array, "... signals"] | None) -> Any:
        if values is None:
            return None
        parts = []
        start = 0
        for leaf in self.leaves:
            stop = start + math.prod(leaf.shape)
            parts.append(values[..., start:stop].reshape(values.shape[:-1] + leaf.shape))
            start = stop
        return jax.tree.unflatten(self.tree, parts)

    def rates(
        self, states: Float[Array, "cases paths kept state"], times: Float[Array, " kept"]
    ) -> Float[Array, "cases paths kept signals"]:
        """How fast the drift changes the signals at some states. It has no derivative."""
        arrays, rest = eqx.partition(self.job, eqx.is_array)
        job = eqx.combine(lax.stop_gradient(arrays), rest)
        dt = job.noise.dt.astype(states.dtype)

        def one_case(values: dict[str, Array], states: Array) -> Array:
            field = job.plan(job.case(values)).field
            calm = jnp.zeros(field.channels, dt.dtype)

            def rate(y: Array, t: Array) -> Array:
                step = field.join(field.increment(field.split(y), dt, calm, t))
                before, here, after = jax.vmap(self)(jnp.stack([y - step, y, y + step]))
                # The smaller of two differences passes over a jump, such as an indicator has.
                ahead = after - here
                behind = here - before
                return jnp.where(jnp.abs(ahead) < jnp.abs(behind), ahead, behind) / dt

            return jax.vmap(lambda path: jax.vmap(rate)(path, times))(states)

        return lax.stop_gradient(jax.vmap(one_case)(job.cases, states))
