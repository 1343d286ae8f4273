"""How runs are measured against their references."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxrom._core.compiled import short_lived
from jaxrom._training import policy

States = Float[np.ndarray, "saves state"]


class Score(NamedTuple):
    """The errors of some runs. They are infinite for one that failed.

    Attributes:
        error: the one that the tolerance applies to.
        parts: the worst of each part of the state.
        runs: that of each run that was made.
    """

    error: float
    parts: tuple[float, ...]
    runs: tuple[float, ...]


class Criterion(Protocol):
    """A measure of error, which the search steers by."""

    def score(self, pairs: Iterable[tuple[States, States]], limit: float = np.inf) -> Score:
        """Of runs, each with its reference. It may stop once it is sure to be past ``limit``."""
        ...


class PathError(NamedTuple):
    """The worst distance between a run and its reference, relative to how far that moves.

    Attributes:
        parts: the number of parts of the state.
        observe: the output that is judged, in place of those parts.
        is_still: for each of its arrays, whether it is an invariant. That has no motion to
            speak of, and is judged against its size.
    """

    parts: int
    observe: Callable[[Array], Any] | None = None
    is_still: tuple[bool, ...] = ()

    @classmethod
    def of(cls, parts: int, observe: Any, runs: Sequence[States], tolerance: float) -> "PathError":
        """With the invariants that some runs of the full model show."""
        plain = cls(parts, observe)
        if observe is None:
            return plain
        flags = np.all([plain._invariants(ys, tolerance) for ys in runs], axis=0)
        return plain._replace(is_still=tuple(flags.tolist()))

    def score(self, pairs: Iterable[tuple[States, States]], limit: float = np.inf) -> Score:
        errors, parts = [], []
        for ys, reference in pairs:
            parts.append(PathError(self.parts).errors(*(self._split(x) for x in (ys, reference))))
            is_observed = self.observe is not None and np.isfinite(ys).all()
            own = self.errors(self.view(ys), self.view(reference)) if is_observed else parts[-1]
            errors.append(max(own))
            if errors[-1] > limit:
                break
        return Score(max(errors), tuple(np.max(parts, axis=0).tolist()), tuple(errors))

    def view(self, ys: States) -> list[np.ndarray]:
        """The arrays that are judged, each with a first axis of saves."""
        if self.observe is None:
            return self._split(ys)
        with jax.debug_nans(False):
            return [np.asarray(x) for x in _observed(self.observe, np.asarray(ys))]

    def errors(self, seen: Sequence[np.ndarray], reference: Sequence[np.ndarray]) -> list[float]:
        """For each array of a `view`."""
        flags = self.is_still or [False] * len(reference)
        return [
            distance(a, b, norm(b) if is_still else motion(b))
            for a, b, is_still in zip(seen, reference, flags, strict=True)
        ]

    def names(self, like: Array) -> list[str]:
        """What a user would call each observed array."""
        paths = jax.tree.leaves_with_path(jax.eval_shape(lambda y: self.observe(y), like))  # type: ignore[misc]
        return [f"observe(y){jax.tree_util.keystr(path)}" for path, _ in paths]

    def reads_momenta(self, y: Float[np.ndarray, " state"]) -> bool:
        """Whether the output reads p, as shown by whether a NaN there reaches it."""
        if self.observe is None:
            return True
        n = y.size // 2
        found = self.view(np.stack([y, np.append(y[:n], np.full(n, np.nan, y.dtype))]))
        return any(not np.array_equal(x[0], x[1], equal_nan=True) for x in found)

    def _split(self, ys: States) -> list[np.ndarray]:
        return np.split(np.asarray(ys), self.parts, axis=1)

    def _invariants(self, ys: States, tolerance: float) -> list[bool]:
        """An offset makes a motion look small, so its size alone cannot tell.

        But an invariant is far from constant between two states, and a vibration is not.
        """
        order = np.random.default_rng(0).permutation(len(ys))
        flags = []
        for seen, mixed in zip(self.view(ys), self.view((ys + ys[order]) / 2), strict=True):
            mean = seen.mean(axis=0, dtype=np.result_type(seen, float))
            moved, stirred = norm(seen - mean), norm(np.nan_to_num(mixed - mean))
            flags.append(moved < min(policy.INVARIANT * stirred, tolerance * norm(seen)))
        return flags


@short_lived
def _observed(observe: Callable[[Array], Any], states: Any) -> list[Array]:
    return jax.tree.leaves(jax.vmap(observe)(states))


def spreads(states: States, parts: int) -> list[float]:
    """For each part, the root-mean-square distance of the states from their mean."""
    return [motion(x) / len(x) ** 0.5 for x in np.split(np.asarray(states), parts, axis=1)]


def motion(rows: np.ndarray) -> float:
    """The norm about the mean over the first axis, unless that is mere round-off."""
    size, moved = norm(rows), norm(rows - rows.mean(axis=0, dtype=np.result_type(rows, float)))
    eps = np.finfo(rows.dtype).eps if rows.dtype.kind in "fc" else 0
    return moved if moved > 100 * eps * size else size


def norm(x: np.ndarray) -> float:
    with np.errstate(over="ignore", invalid="ignore"):  # a run may have all but blown up
        return float(np.linalg.norm(np.asarray(x, np.result_type(x, float)).ravel()))


def distance(a: np.ndarray, b: np.ndarray, size: float) -> float:
    """‖a − b‖ / size, which is infinite if it is undefined."""
    with np.errstate(over="ignore", invalid="ignore"):
        missed = norm(np.subtract(a, b, dtype=np.result_type(a, float)))
    if missed == 0:
        return 0.0
    return missed / size if size and np.isfinite(missed) else np.inf
