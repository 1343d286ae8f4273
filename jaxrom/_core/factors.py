"""Sparse linear systems, solved by SciPy's SuperLU from inside compiled code."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Solve = Callable[[np.ndarray, str], np.ndarray]

# The factors of the matrices last used. One that has dropped out is factorised again.
_KEPT = 6
_factors: OrderedDict[bytes, Solve] = OrderedDict()
_lock = threading.Lock()


def factorise(matrix: Any, is_symmetric: bool) -> Any:
    """SuperLU's factors of a SciPy matrix. A symmetric one is pivoted on its diagonal."""
    import scipy.sparse.linalg

    options: dict[str, Any] = {"diag_pivot_thresh": 0.0 if is_symmetric else 1e-3}
    return scipy.sparse.linalg.splu(
        matrix.tocsc(), "MMD_AT_PLUS_A", options={"SymmetricMode": True}, **options
    )


def sparse_solver(data: Array, indices: Array, size: int, split: bool) -> Callable[[Array], Array]:
    """x ↦ A⁻¹x, for the matrix with these entries. It is NaN if A is singular.

    With ``split``, the first half of the unknowns is eliminated if its block is diagonal.
    """
    rows, columns = indices[:, 0], indices[:, 1]
    fixed = lax.stop_gradient(data)
    mark = _fingerprint(fixed, indices)

    def product(x: Array) -> Array:
        return jax.ops.segment_sum(data * x.at[columns].get(mode="fill", fill_value=0), rows, size)

    def solve(how: str, _: Any, b: Array) -> Array:
        host = functools.partial(_solve, size, split, how)
        like = jax.ShapeDtypeStruct(b.shape, b.dtype)
        return jax.pure_callback(host, like, mark, fixed, indices, b, vmap_method="sequential")

    ways = functools.partial(solve, "N"), functools.partial(solve, "T")
    return lambda b: lax.custom_linear_solve(product, b, *ways)


def _fingerprint(data: Array, indices: Array) -> Array:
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


def _solve(size: int, split: bool, how: str, mark: Any, data: Any, indices: Any, b: Any) -> Any:
    key, b = np.asarray(mark).tobytes() + str((size, split)).encode(), np.asarray(b)
    with _lock:
        if key not in _factors:
            _factors[key] = _prepare(np.asarray(data, float), np.asarray(indices), size, split)
            if len(_factors) > _KEPT:
                _factors.popitem(last=False)
        _factors.move_to_end(key)
        return _factors[key](b.astype(float), how).astype(b.dtype)


def _prepare(data: np.ndarray, indices: np.ndarray, size: int, split: bool) -> Solve:
    import scipy.sparse

    real = (indices < size).all(axis=1) & (data != 0)
    matrix = scipy.sparse.csr_array((data[real], tuple(indices[real].T)), shape=(size, size))
    n = size // 2
    diagonal = matrix.diagonal()[:n]
    try:
        if not np.isfinite(data).all():
            raise RuntimeError
        if not (split and diagonal.all() and matrix[:n, :n].nnz == n):
            return factorise(matrix, is_symmetric=False).solve
        upper, lower = matrix[:n, n:], matrix[n:, :n]
        schur = factorise(matrix[n:, n:] - lower @ (upper / diagonal[:, None]), is_symmetric=False)
    except RuntimeError:  # singular
        return lambda b, _: np.full_like(b, np.nan)

    def solve(b: np.ndarray, how: str) -> np.ndarray:
        above, below = (upper, lower) if how == "N" else (lower.T, upper.T)
        second = schur.solve(b[n:] - below @ (b[:n] / diagonal), how)
        return np.concatenate([(b[:n] - above @ second) / diagonal, second])

    return solve
