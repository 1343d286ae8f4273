"""The fold of `stationary`: all that it keeps of one path, in memory that does not grow."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxrom._simulation.averages import Cosines, Sums
from jaxrom._simulation.folds import Fold
from jaxrom._simulation.histogram import count_in_bins
from jaxrom._simulation.welch import Power, Windows


class Save(NamedTuple):
    """What is observed of a state, as one vector, and the state itself."""

    signals: Float[Array, " signals"]
    state: Float[Array, " state"]


class Record(NamedTuple):
    """The running result of one path. What was not asked for is None."""

    sums: Sums
    ring: Float[Array, "latest signals"] | None
    power: Power | None
    counts: Float[Array, "bins signals"] | None
    states: Float[Array, "kept state"]


class Recorder(Fold):
    """Folds the saves from number ``first`` on. Their places count from that one.

    Attributes:
        first: the number of the first save that counts.
        cosines: for the mean, the variance and their errors.
        windows: for the spectrum.
        edges: for the histogram.
        kept: the places of the saves whose states are kept.
        report: is told the number of the latest save.
    """

    first: Int[Array, ""]
    cosines: Cosines
    windows: Windows | None
    edges: Float[Array, " edges"] | None
    kept: Int[Array, " kept"]
    report: Callable[[Array], None]

    def start(self, first: Save) -> Record:
        signals, state = first
        ring, power = self.windows.empty(signals) if self.windows else (None, None)
        counts = None
        if self.edges is not None:
            counts = jnp.zeros((len(self.edges) - 1, len(signals)), signals.dtype)
        states = jnp.zeros((len(self.kept), len(state)), state.dtype)
        empty = Record(self.cosines.empty(signals), ring, power, counts, states)
        return self._add(empty, jax.tree.map(lambda x: x[None], first), -self.first[None])

    def absorb(self, result: Record, saves: Any, numbers: Int[Array, " saves"]) -> Record:
        self.report(numbers[-1])
        return self._add(result, saves, numbers - self.first)

    def _add(self, record: Record, saves: Save, places: Int[Array, " saves"]) -> Record:
        sums, ring, power, counts, states = record
        sums = self.cosines.absorb(sums, saves.signals, places)
        if self.windows and ring is not None and power is not None:
            ring, power = self.windows.absorb(ring, power, saves.signals, places, sums.origin)
        if self.edges is not None and counts is not None:
            counted = (places >= 0) & (places < self.cosines.samples)
            counts += count_in_bins(saves.signals, counted, self.edges)
        # A state is overwritten until the block that holds it has passed.
        rows = self.kept - places[0]
        offered = lax.stop_gradient(saves.state)[jnp.clip(rows, 0, len(places) - 1)]
        states = jnp.where((rows >= 0)[:, None], offered, states)
        return Record(sums, ring, power, counts, states)
