"""How `fit` measures a run against its reference."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array


class Errors(NamedTuple):
    """The error that the tolerance applies to, and that of each part of the state."""

    judged: float
    parts: tuple[float, ...]

    @classmethod
    def worst(cls, found: Sequence["Errors"]) -> "Errors":
        parts = np.max([each.parts for each in found], axis=0)
        return cls(max(each.judged for each in found), tuple(parts.tolist()))


class Judge(NamedTuple):
    """The number of parts of the state, and the output that the user cares about."""

    parts: int
    observe: Callable[[Array], Any] | None

    def errors(self, ys: Any, reference: Any) -> Errors:
        """Of saves as rows. They are infinite for a failed run."""
        pairs = zip(
            *(np.split(np.asarray(x), self.parts, axis=1) for x in (ys, reference)), strict=True
        )
        parts = tuple(_ratio(a, b, _motion(b)) for a, b in pairs)
        if self.observe is None or not np.isfinite(ys).all():
            return Errors(max(parts), parts)
        seen = zip(
            *(map(np.asarray, _observed(self.observe, x)) for x in (ys, reference)), strict=True
        )
        return Errors(max(_ratio(a, b, _norm(b)) for a, b in seen), parts)

    def reads_momenta(self, like: Array) -> bool:
        """Whether the output reads p, as shown by whether a NaN there reaches it."""
        if self.observe is None:
            return True
        y, n = np.asarray(like), like.size // 2
        spoilt = np.stack([y, np.append(y[:n], np.full(n, np.nan, y.dtype))])
        with jax.debug_nans(False):
            found = map(np.asarray, _observed(self.observe, spoilt))
        return any(not np.array_equal(x[0], x[1], equal_nan=True) for x in found)


def spreads(states: Any, parts: int) -> list[float]:
    """For each part, the root-mean-square distance of the states from their mean."""
    return [_motion(x) / len(x) ** 0.5 for x in np.split(np.asarray(states), parts, axis=1)]


@eqx.filter_jit
def _observed(observe: Callable[[Array], Any], states: Any) -> list[Array]:
    return jax.tree.leaves(jax.vmap(observe)(states))


def _motion(rows: np.ndarray) -> float:
    """The norm about the mean, unless that is mere round-off."""
    size, moved = _norm(rows), _norm(rows - rows.mean(axis=0, dtype=float))
    return moved if moved > 100 * np.finfo(rows.dtype).eps * size else size


def _norm(x: np.ndarray) -> float:
    with np.errstate(over="ignore", invalid="ignore"):  # a run may have all but blown up
        return float(np.linalg.norm(np.asarray(x, np.result_type(x, float)).ravel()))


def _ratio(a: np.ndarray, b: np.ndarray, size: float) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        missed = _norm(np.subtract(a, b, dtype=np.result_type(a, float)))
    return 0.0 if missed == 0 else missed / size if size and np.isfinite(missed) else np.inf
