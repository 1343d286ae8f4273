"""The factors that compiled code has last asked the host for."""

import atexit
import collections
import functools
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import numpy as np

from jaxrom._core.direct import Solver, factorise

# The factors that are kept at first, and the memory that more of them may take.
_KEPT = 6
_MOST_BYTES = 2**31
# A step may need the mass and one more matrix, however large they are.
_NEEDED = 2
# The matrices whose fingerprints are remembered once their factors are dropped.
_REMEMBERED = 4096


class _Store:
    """Factors by the fingerprints of their matrices.

    A sweep takes its cases in turn, so a store of fixed size would drop each matrix just before
    its next use. This one grows when it is asked for one that it has dropped, and shrinks again
    as new ones come.

    XLA calls from any thread of its pool, and SuperLU's factors leak unless the thread that made
    them frees them. So one thread of the store's own does both.
    """

    def __init__(self) -> None:
        self._kept: collections.OrderedDict[Any, Solver] = collections.OrderedDict()
        self._dropped: collections.OrderedDict[Any, None] = collections.OrderedDict()
        self._room = _KEPT
        self._tasks: queue.SimpleQueue[tuple[Future, Callable[[], None]]] = queue.SimpleQueue()
        self._thread: threading.Thread | None = None
        self._lock = threading.Lock()

    def solve(
        self,
        mark: np.ndarray,
        data: np.ndarray,
        indices: np.ndarray,
        b: np.ndarray,
        transposed: bool,
        rough: bool,
    ) -> np.ndarray:
        """A⁻¹b or A⁻ᵀb in float64, which is NaN if A is singular or b is not finite."""
        if not np.isfinite(b).all():  # a failed path needs no factors
            return np.full(b.shape, np.nan)
        key = mark.tobytes(), len(b), rough
        with self._lock, np.errstate(all="ignore"):
            if key not in self._kept:
                self._in_own_thread(functools.partial(self._add, key, data, indices, len(b), rough))
            self._kept.move_to_end(key)
            return self._kept[key].solve(b.astype(float), transposed)

    def clear(self) -> None:
        """Free all factors."""
        with self._lock:
            if self._kept:
                self._in_own_thread(self._kept.clear)

    def _add(self, key: Any, data: np.ndarray, indices: np.ndarray, size: int, rough: bool) -> None:
        self._room = self._room + 1 if key in self._dropped else max(self._room - 1, _KEPT)
        self._dropped.pop(key, None)
        self._kept[key] = _solver(data, indices, size, rough)

        def is_too_large() -> bool:
            return sum(x.nbytes for x in self._kept.values()) > _MOST_BYTES

        while len(self._kept) > self._room or (len(self._kept) > _NEEDED and is_too_large()):
            self._dropped[self._kept.popitem(last=False)[0]] = None
        while len(self._dropped) > _REMEMBERED:
            self._dropped.popitem(last=False)

    def _in_own_thread(self, task: Callable[[], None]) -> None:
        if self._thread is None or not self._thread.is_alive():
            # An executor would refuse the solves that are under way when Python exits.
            self._thread = threading.Thread(target=self._serve, name="jaxrom", daemon=True)
            self._thread.start()
        done: Future[None] = Future()
        self._tasks.put((done, task))
        done.result()

    def _serve(self) -> None:
        while True:
            done, task = self._tasks.get()
            try:
                with np.errstate(all="ignore"):
                    done.set_result(task())
            except Exception as error:  # such as MemoryError, which the caller should see
                done.set_exception(error)
            del task  # it reads XLA's buffers, which are about to be reused


def _solver(data: np.ndarray, indices: np.ndarray, size: int, rough: bool) -> Solver:
    import scipy.sparse

    real = (indices < size).all(axis=1)  # the rest is padding
    entries = data[real].astype(float), tuple(indices[real].T)
    matrix = scipy.sparse.csr_array(entries, shape=(size, size))
    # A few zeros are kept, so that the matrices of one mesh share a pattern, and its plan.
    if 2 * matrix.count_nonzero() < matrix.nnz:
        matrix.eliminate_zeros()
    found = None
    if np.isfinite(data).all():
        found = factorise(matrix, float(np.finfo(data.dtype).eps), rough)
    return found or Solver(lambda b, _: np.full_like(b, np.nan), 0)


store = _Store()
# SuperLU prints an error at exit if a thread still holds factors.
atexit.register(store.clear)
