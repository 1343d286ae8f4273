"""The range in which a reduced model was validated."""

import inspect
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrom._core.arrays import is_traced


class ExtrapolationWarning(UserWarning):
    """A reduced model is solved outside the range that it was trained on."""


class TrainedRange(NamedTuple):
    """The lowest and highest value of each parameter, the end time, and the error found.

    ``scales`` says how far each part of the state moved in the training runs, which
    began at the time ``start``.
    """

    bounds: tuple[tuple[str, float, float], ...]
    horizon: float
    error: float = 1.0
    scales: tuple[float, ...] = ()
    start: float = 0.0

    def outside(self, system: Any, cases: Mapping[str, Any]) -> Iterator[str]:
        """A sentence for each parameter outside its range. Values under ``jit`` are unknown."""
        for name, low, high in self.bounds:
            yield from _outside(name, cases.get(name, getattr(system, name)), low, high)

    def warn_outside(self, system: Any, cases: Mapping[str, Any], start: Any, end: Any) -> None:
        found = list(self.outside(system, cases))
        for name, value in (("the end time", end), ("the first time", start)):
            found += _outside(name, value, self.start, self.horizon)
        for message in found:
            warnings.warn(message, ExtrapolationWarning, stacklevel=_caller_level())

    def warn_of_start(self, y: Any, kept: Any, center: Any) -> None:
        """Warn of an initial state of which the basis holds only ``kept``."""
        y, scales = np.asarray(y, float), self.scales or (0.0,)
        vectors = np.stack([y - np.asarray(kept), y if center is None else y - np.asarray(center)])
        missed, sizes = np.linalg.norm(vectors.reshape(2, len(scales), -1), axis=-1)
        share = (missed / np.maximum(np.maximum(sizes, scales), np.finfo(float).tiny)).max()
        if share > max(5 * self.error, 0.05):
            warnings.warn(
                f"The basis misses {share:.0%} of this "
                "state, so it is far from those of the training. Run `fit` again from it.",
                ExtrapolationWarning,
                stacklevel=_caller_level(),
            )


def _outside(name: str, value: Any, low: float, high: float) -> Iterator[str]:
    value = jax.lax.stop_gradient(value) if is_traced(value) else value
    if is_traced(value):
        return
    value, slack = np.asarray(value), 1e-6 * max(abs(low), abs(high))
    for first in value[(value < low - slack) | (value > high + slack)][:1]:
        yield (
            f"{name} = {first:g} is outside the trained range [{low:g}, {high:g}], where the "
            "error is unknown. Run `fit` again on a range that covers it."
        )


def _caller_level() -> int:
    """The ``stacklevel`` of the first caller outside jaxrom and Equinox."""
    frames = inspect.stack(0)[1:]
    inside = [bool({"jaxrom", "equinox"} & set(Path(f.filename).parts[-3:-1])) for f in frames]
    return inside.index(False) + 1 if False in inside else 1
