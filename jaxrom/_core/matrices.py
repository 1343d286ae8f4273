"""Square matrices that are given as a number, a diagonal, or a dense or sparse matrix."""

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrom._core.arrays import as_real, is_traced, matmul
from jaxrom._core.factors import factorise, sparse_solver

Matrix: TypeAlias = Any
"""An array of up to two axes, or a ``BCOO``."""


def is_sparse(value: Any) -> bool:
    """Whether a value is a sparse matrix of SciPy or of JAX. Neither is imported to tell."""
    ours, theirs = (sys.modules.get(x) for x in ("jax.experimental.sparse", "scipy.sparse"))
    return bool((ours and isinstance(value, ours.JAXSparse)) or (theirs and theirs.issparse(value)))


def as_bcoo(value: Any) -> Any:
    """A sparse matrix as a ``BCOO`` of floating-point numbers."""
    from jax.experimental import sparse

    if isinstance(value, sparse.JAXSparse):
        return value.to_bcoo() if isinstance(value, sparse.BCSR) else value
    if value.ndim != 2:
        raise ValueError(
            f"A sparse array of shape {value.shape} is no matrix. Pass its .toarray()."
        )
    entries = value.tocsr(copy=True)
    entries.sum_duplicates()
    entries = entries.tocoo()
    data = entries.data if entries.dtype.kind in "fc" else entries.data.astype(float)
    with jax.ensure_compile_time_eval():
        parts = jnp.asarray(data), jnp.asarray(np.stack(entries.coords, axis=1), jnp.int32)
    return sparse.BCOO(parts, shape=entries.shape)


def as_matrix(value: Any, name: str) -> Matrix:
    return as_bcoo(value) if is_sparse(value) else as_real(value, name)


def as_scipy(matrix: Matrix, size: int) -> Any:
    """A concrete matrix of any form, as SciPy's compressed columns in float64."""
    import scipy.sparse

    if not is_sparse(matrix):
        array = np.asarray(matrix, float)
        if array.ndim == 2:
            return scipy.sparse.csc_array(array)
        return scipy.sparse.diags_array(np.broadcast_to(array, size), format="csc")
    data, indices = np.asarray(matrix.data, float), np.asarray(matrix.indices)
    real = (indices < matrix.shape).all(axis=1)  # the rest is padding
    return scipy.sparse.csc_array((data[real], tuple(indices[real].T)), shape=matrix.shape)


def times(matrix: Matrix, x: Array) -> Array:
    """The product with a vector, or with each column of a matrix."""
    if is_sparse(matrix):
        return matrix @ x
    if matrix.ndim == 2:
        return matmul(matrix, x)
    return jnp.expand_dims(matrix, range(matrix.ndim, x.ndim)) * x


def require_definite(matrix: Matrix, name: str, remedy: str) -> None:
    """Refuse a concrete matrix that is not symmetric and positive definite."""
    if not is_traced(matrix) and (fault := _fault(matrix)):
        raise ValueError(f"{name} is not symmetric positive definite: {fault}. {remedy}")


def _fault(matrix: Matrix) -> str | None:
    whole = as_scipy(matrix, matrix.shape[0]) if is_sparse(matrix) else np.asarray(matrix, float)
    diagonal = whole.diagonal() if matrix.ndim == 2 else np.atleast_1d(whole)
    if not np.isfinite(whole.data if is_sparse(whole) else whole).all():
        return "it holds NaN or infinite values"
    if not (diagonal > 0).all():
        return f"its diagonal is {diagonal.min():g} at index {diagonal.argmin()}"
    if matrix.ndim < 2:
        return None
    # With a unit diagonal, nothing below depends on the units of the unknowns.
    scaled = whole * diagonal[:, None] ** -0.5 * diagonal[None] ** -0.5
    if abs(scaled - scaled.T).max() > 1e-6:
        return "it differs from its transpose"
    try:
        if is_sparse(scaled):
            factors = factorise(scaled, is_symmetric=True)
            pivots = factors.U.diagonal() * np.array_equal(factors.perm_r, factors.perm_c)
        else:
            pivots = np.linalg.cholesky(scaled).diagonal() ** 2
    except (RuntimeError, np.linalg.LinAlgError):
        pivots = np.zeros(1)
    return None if pivots.min() > 1e-13 else "it has an eigenvalue that is zero or negative"


def divider(matrix: Matrix) -> Callable[[Array], Array]:
    """x ↦ M⁻¹x for a positive definite M, and a vector or the columns of a matrix."""
    if is_sparse(matrix):
        solve = sparse_solver(matrix.data, matrix.indices, matrix.shape[0], split=False)
        return lambda x: solve(x) if x.ndim == 1 else jax.vmap(solve, 1, 1)(x)
    if matrix.ndim == 2:
        return functools.partial(jax.scipy.linalg.cho_solve, jax.scipy.linalg.cho_factor(matrix))
    return functools.partial(times, 1 / matrix)


def expm1(matrix: Array) -> Array:
    """eᴬ − I, for a spectral radius of up to about 1,000.

    Scaling and squaring at a fixed depth uses products alone, so units do not matter.
    """
    small, identity = matrix / 2**16, jnp.eye(len(matrix), dtype=matrix.dtype)

    def horner(x: Array, n: Array) -> tuple[Array, None]:
        return matmul(small, identity + x) / n, None

    x = jax.lax.scan(horner, small / 7, jnp.arange(6, 0, -1, dtype=matrix.dtype))[0]
    return jax.lax.fori_loop(0, 16, lambda _, x: 2 * x + matmul(x, x), x)
