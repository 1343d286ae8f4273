"""Sparse linear systems, solved by SciPy's SuperLU from inside compiled code.

It pivots, and needs no pattern before the program runs. That suits statics, and a mass matrix.
"""

import atexit
import collections
import functools
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, UInt32

from jaxrom._core.host import on_host

Solve: TypeAlias = Callable[[np.ndarray, str], np.ndarray]

# The factors that are kept at first, and the memory that more of them may take.
_KEPT = 6
_MOST_BYTES = 2**31
# A float64 and its index.
_ENTRY_BYTES = 12
# The matrices whose fingerprints are remembered once their factors are dropped.
_REMEMBERED = 4096


def factorise(matrix: Any, is_symmetric: bool) -> Any:
    """SuperLU's factors of a SciPy matrix, or None if it is singular.

    A symmetric one is pivoted on its diagonal. Drop the factors in the thread that made them:
    SuperLU frees them nowhere else.
    """
    import scipy.sparse.linalg

    options: dict[str, Any] = {"diag_pivot_thresh": 0.0 if is_symmetric else 1e-3}
    try:
        return scipy.sparse.linalg.splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", options={"SymmetricMode": True}, **options
        )
    except RuntimeError:
        return None


def is_definite(factors: Any, least_pivot: float = 0.0) -> bool:
    """Whether the symmetric matrix with these factors is positive definite."""
    if factors is None or not np.array_equal(factors.perm_r, factors.perm_c):
        return False
    return bool(factors.U.diagonal().min() > least_pivot)


def sparse_solver(
    data: Float[Array, " entries"], indices: Int[Array, "entries 2"], size: int
) -> Callable[[Array], Array]:
    """x ↦ A⁻¹x, for the matrix with these entries. It is NaN if A is singular."""
    rows, columns = indices[:, 0], indices[:, 1]
    fixed = lax.stop_gradient(data)
    mark = _fingerprint(fixed, indices)

    def product(x: Array) -> Array:
        return jax.ops.segment_sum(data * x.at[columns].get(mode="fill", fill_value=0), rows, size)

    def solve(how: str, _: Any, b: Array) -> Array:
        def host(*arrays: np.ndarray) -> list[np.ndarray]:
            return [_store.solve(how, *arrays)]

        return on_host(host, [jax.ShapeDtypeStruct(b.shape, b.dtype)], mark, fixed, indices, b)[0]

    ways = functools.partial(solve, "N"), functools.partial(solve, "T")
    return lambda b: lax.custom_linear_solve(product, b, *ways)


def _fingerprint(data: Array, indices: Array) -> UInt32[Array, " 4"]:
    """128 bits that tell one matrix from another, so that the host need not read it."""
    bits = lax.bitcast_convert_type(data, jnp.uint32).ravel()
    words = jnp.concatenate([bits, indices.astype(jnp.uint32).ravel()])
    places, sums = jnp.arange(words.size, dtype=jnp.uint32), []
    for odd in map(np.uint32, (0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D, 0x27D4EB2F)):
        x = words ^ (places * odd)
        for shift in map(np.uint32, (16, 13, 15)):
            x = (x ^ (x >> shift)) * odd
        sums.append(x.sum(dtype=jnp.uint32))
    return jnp.stack(sums)


class _Factors(NamedTuple):
    solve: Solve
    nbytes: int


class _Store:
    """The factors last used, in one thread of their own, which makes and frees them all.

    XLA calls from any thread of its pool, and factors that are freed in another would leak.
    A sweep takes its cases in turn, so a store of fixed size would drop each matrix just before
    its next use. This one grows when it is asked for one that it has dropped, and shrinks again
    as new ones come.
    """

    def __init__(self) -> None:
        self._kept: collections.OrderedDict[bytes, _Factors] = collections.OrderedDict()
        self._dropped: collections.OrderedDict[bytes, None] = collections.OrderedDict()
        self._room = _KEPT
        self._requests: queue.SimpleQueue[tuple[Future, Callable[[], Any]]] = queue.SimpleQueue()
        self._thread: threading.Thread | None = None
        self._lock = threading.Lock()

    def solve(self, how: str, *arrays: np.ndarray) -> np.ndarray:
        return self._in_own_thread(functools.partial(self._solve, how, *arrays))

    def clear(self) -> None:
        if self._kept:
            self._in_own_thread(self._kept.clear)

    def _in_own_thread(self, task: Callable[[], Any]) -> Any:
        with self._lock:
            if self._thread is None or not self._thread.is_alive():
                # An executor would refuse the solves that are under way when Python exits.
                self._thread = threading.Thread(target=self._serve, name="jaxrom", daemon=True)
                self._thread.start()
        answer: Future[Any] = Future()
        self._requests.put((answer, task))
        return answer.result()

    def _serve(self) -> None:
        while True:
            answer, task = self._requests.get()
            try:
                answer.set_result(task())
            except Exception as error:  # such as MemoryError, which the caller should see
                answer.set_exception(error)

    def _solve(
        self, how: str, mark: np.ndarray, data: np.ndarray, indices: np.ndarray, b: np.ndarray
    ) -> np.ndarray:
        key = mark.tobytes() + str(len(b)).encode()
        if key not in self._kept:
            self._room = self._room + 1 if key in self._dropped else max(self._room - 1, _KEPT)
            self._dropped.pop(key, None)
            self._kept[key] = _prepare(data.astype(float), indices, len(b))
            self._make_room()
        self._kept.move_to_end(key)
        return self._kept[key].solve(b.astype(float), how)

    def _make_room(self) -> None:
        def is_too_large() -> bool:
            return sum(x.nbytes for x in self._kept.values()) > _MOST_BYTES

        # A step may need the mass and one more matrix, however large they are.
        while len(self._kept) > self._room or (len(self._kept) > 2 and is_too_large()):
            self._dropped[self._kept.popitem(last=False)[0]] = None
        while len(self._dropped) > _REMEMBERED:
            self._dropped.popitem(last=False)


def _prepare(data: np.ndarray, indices: np.ndarray, size: int) -> _Factors:
    import scipy.sparse

    real = (indices < size).all(axis=1) & (data != 0)  # the rest is padding
    matrix = scipy.sparse.csr_array((data[real], tuple(indices[real].T)), shape=(size, size))
    factors, scale = None, np.abs(matrix.diagonal()) ** 0.5
    # With a unit diagonal, the choice of pivots does not depend on the units of the unknowns.
    scale = 1 / np.where(scale > 0, scale, scale.max() or 1)
    if np.isfinite(data).all():
        factors = factorise(matrix * scale * scale[:, None], is_symmetric=False)
    if factors is None:
        return _Factors(lambda b, _: np.full_like(b, np.nan), 0)
    return _Factors(
        lambda b, how: scale * factors.solve(scale * b, how), _ENTRY_BYTES * factors.nnz
    )


_store = _Store()
# SuperLU prints an error at exit if a thread still holds factors.
atexit.register(_store.clear)
