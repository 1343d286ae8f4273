"""The times that a report compares, which are measured only if someone reads them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrom._core.checks import require_concrete
from jaxrom._trust.guard import quietly


class Timing(NamedTuple):
    """The seconds of a case in a warm sweep of each model, and the full model's run in words."""

    full_time: float
    reduced_time: float
    rival: str


class Stopwatch:
    """A `Timing`, or the call that measures it. That call and all it holds are dropped once made.

    To find the cheapest full run takes several compilations, and the model does not need it.
    """

    def __init__(self, timing: Timing | Callable[[], Timing]) -> None:
        self._timing = timing
        self._has_x64 = jax.enable_x64.value

    def read(self) -> Timing:
        if not isinstance(self._timing, Timing):
            require_concrete(jnp.zeros(()), "Timing a report", "Read its speed-up outside.")
            with jax.enable_x64(self._has_x64), quietly():
                self._timing = self._timing()
        return self._timing

    def __reduce__(self) -> Any:
        return Stopwatch, (self.read(),)

    # JAX compares and hashes the static fields of a report, which must not start a measurement.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Stopwatch) and self._timing == other._timing

    def __hash__(self) -> int:
        return hash(Stopwatch)
