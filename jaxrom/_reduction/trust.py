"""What a reduced model remembers of its fit and its validations."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom._noise.wiener import Wiener
from jaxrom._reduction.derivatives import Derivatives
from jaxrom._reduction.pace import Pace
from jaxrom._simulation.starts import Start
from jaxrom._trust.coverage import Coverage

Match = Literal["paths", "moments", "statistics"]

# `project` warns where the basis misses this many times the validated error, and this share.
_FAR = 5
_LEAST_FAR = 0.05


def positions(y: Float[Array, " state"]) -> Float[Array, " unknowns"]:
    """q, which `condense` judges unless it is given an output. A file can name this function."""
    return y[: y.shape[0] // 2]


class Origin(NamedTuple):
    """The job that a model was fitted for. Saving loses its functions, which are then None.

    Attributes:
        method: the full model's integrator, by name.
        is_observed: whether the tolerance is of an output, though ``observe`` may be lost.
        match: what the tolerance holds for.
        gradients: the fields whose derivatives it holds for too.
        unheld: the swept scalars whose derivatives the model was found to get wrong.
    """

    y0: Start | None
    noise: Wiener
    cases: dict[str, Array]
    tolerance: float
    method: Pace
    save_every: int | None
    observe: Callable[[Array], Any] | None
    is_observed: bool
    match: Match = "paths"
    gradients: tuple[str, ...] = ()
    unheld: tuple[str, ...] = ()


class Misses(NamedTuple):
    """How much of a full start the basis may miss, in each part of the state.

    Attributes:
        error: the worst relative error of any part, in validation.
        scales: how far each part moved in a run.
        allowed: the norm that a trusted start may lose; None if that was not recorded.
    """

    error: float
    scales: tuple[float, ...]
    allowed: tuple[float, ...] | None = None

    @property
    def far(self) -> float:
        """The share that is worth a warning."""
        return max(_FAR * self.error, _LEAST_FAR)

    def joined(self, other: "Misses") -> "Misses":
        """What either allows."""
        if len(self.scales) != len(other.scales) or other.allowed is None:
            return self
        allowed = self.allowed or tuple(self.far * scale for scale in self.scales)
        return self._replace(allowed=tuple(map(max, allowed, other.allowed)))

    def judge(
        self, y: Float[Array, "*batch state"], kept: Float[Array, "*batch state"], center: Any
    ) -> tuple[Array, Array]:
        """The largest share of a part that is lost, and whether that is too much to trust."""
        scales = np.array(self.scales or (0.0,))
        offset = y if center is None else y - jnp.broadcast_to(center.astype(y.dtype), y.shape)
        missed, sizes = (_norms(x, len(scales)) for x in (y - kept, offset))
        sizes = jnp.maximum(sizes, jnp.broadcast_to(scales.astype(y.dtype), sizes.shape))
        share = (missed / jnp.maximum(sizes, jnp.finfo(y.dtype).tiny)).max(axis=-1)
        if self.allowed is None:
            return share, share > self.far
        allowed = jnp.broadcast_to(np.array(self.allowed, y.dtype), missed.shape)
        return share, (missed > allowed).any(axis=-1)


def _without_function(job: Coverage) -> Coverage:
    outputs = job.outputs and job.outputs.without_function()
    return dataclasses.replace(job, outputs=outputs)


def _norms(states: Array, parts: int) -> Array:
    """Of each part, without squaring a number that may be far from 1."""
    split = states.reshape(*states.shape[:-1], parts, -1)
    peaks = jnp.maximum(jnp.abs(split).max(axis=-1, keepdims=True), jnp.finfo(split.dtype).tiny)
    return peaks[..., 0] * jnp.sqrt(((split / peaks) ** 2).sum(axis=-1))


@dataclasses.dataclass(frozen=True, eq=False)
class Trust:
    """The jobs that a model was validated on. To JAX it is a constant, and no parameter.

    Attributes:
        jobs: what each covered. The first is that of the fit.
        misses: for the starts.
        origin: the job of the fit, if that is known.
        derivatives: what judges the fields that are differentiated. It follows from the rest.
    """

    jobs: tuple[Coverage, ...]
    misses: Misses | None = None
    origin: Origin | None = None
    derivatives: Derivatives | None = None

    def of_model(self, model: Any) -> "Trust":
        """As the trust of a reduced model, which is given without any."""
        held = {name for job in self.jobs for name, ends in job.ranges.items() if np.ptp(ends)}
        if self.origin is not None:
            held = held.difference(self.origin.unheld).union(self.origin.gradients)
        return dataclasses.replace(
            self, derivatives=Derivatives(model, self.jobs[0], frozenset(held))
        )

    def spoilt(self, flaw: str) -> "Trust":
        """For a model that has changed since. Its coordinates may be others now."""
        lost = dict.fromkeys(("starts", "reach", "amplitude", "outputs"))
        first = dataclasses.replace(self.jobs[0], flaw=flaw, **lost)
        return dataclasses.replace(self, jobs=(first,))

    def without_functions(self) -> "Trust":
        own = dataclasses.replace(self, jobs=tuple(map(_without_function, self.jobs)))
        if self.origin is None:
            return own
        y0 = None if callable(self.origin.y0) else self.origin.y0
        observe = positions if self.origin.observe is positions else None
        return dataclasses.replace(own, origin=self.origin._replace(y0=y0, observe=observe))

    def __reduce__(self) -> Any:
        own = self.without_functions()  # a lambda cannot be pickled
        derivatives = own.derivatives and dataclasses.replace(own.derivatives, job=own.jobs[0])
        return Trust, (own.jobs, own.misses, own.origin, derivatives)

    def __deepcopy__(self, _: Any) -> "Trust":
        return self
