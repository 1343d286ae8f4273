"""Bases made of singular vectors. All three are differentiable."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag, solve_triangular

from jaxrom._bases.basis import Basis, from_complex
from jaxrom._bases.snapshots import as_rows, check_request, count_modes, noise_floor
from jaxrom._bases.svd import principal_modes
from jaxrom._core.arrays import Numbers, as_real, halves, is_traced, matmul


def pod(
    snapshots: Numbers,
    dim: int | None = None,
    *,
    energy: float | None = None,
    center: bool = False,
    weights: Numbers | None = None,
) -> Basis:
    """Proper orthogonal decomposition: the best orthonormal basis. Not symplectic.

    Args:
        snapshots: states as rows, with any leading axes. Complex ones, q + ip,
            stand for ``concatenate([q, p])``.
        dim: the length of the reduced state.
        energy: instead of ``dim``, the share of Σσ² to keep.
        center: whether to subtract the mean snapshot first.
        weights: a symmetric positive definite mass matrix, or its diagonal. The
            basis is then orthonormal, and best, in that inner product.
    """
    check_request(dim, energy, symplectic=False)
    rows = as_rows(snapshots)
    mean = rows.mean(axis=0) if center else None
    rows = rows if mean is None else rows - mean
    if weights is None:
        values, modes = _leading(rows, dim, energy, 1)
        return Basis(modes, "orthonormal", values, mean)
    mass, root = _mass_and_root(weights, rows)
    if root.ndim == 1:
        values, modes = _leading(rows * root, dim, energy, 1)
        modes = modes / root[:, None]
    else:
        values, modes = _leading(matmul(rows, root), dim, energy, 1)
        modes = solve_triangular(root.T, modes)
    return Basis(modes, "orthonormal", values, mean, mass)


def cotangent_lift(
    snapshots: Numbers, dim: int | None = None, *, energy: float | None = None
) -> Basis:
    """The symplectic basis diag(Φ, Φ), with Φ the POD of all the q and p together.

    It keeps separable systems separable, and forces in Lagrange–d'Alembert form
    (Peng and Mohseni, 2016). The arguments are those of `pod`; ``dim`` is even.
    """
    check_request(dim, energy, symplectic=True)
    rows = as_rows(snapshots, paired=True)
    values, modes = _leading(rows.reshape(-1, rows.shape[1] // 2), dim, energy, 2)
    return Basis(block_diag(modes, modes), "cotangent", values)


def complex_svd(
    snapshots: Numbers, dim: int | None = None, *, energy: float | None = None
) -> Basis:
    """The best basis that is both orthonormal and symplectic: the POD of q + ip.

    See Peng and Mohseni (2016). The arguments are those of `pod`; ``dim`` is even.
    """
    check_request(dim, energy, symplectic=True)
    rows = lax.complex(*halves(as_rows(snapshots, paired=True)))
    values, modes = _leading(rows, dim, energy, 2)
    return Basis(from_complex(modes), "orthosymplectic", values)


def _leading(
    rows: Array, dim: int | None, energy: float | None, per_mode: int
) -> tuple[Array, Array]:
    values, modes = principal_modes(rows)
    floor = noise_floor(rows.shape, values.dtype)
    return values, modes[:, : count_modes(values, floor, dim, energy, per_mode)]


def _mass_and_root(weights: Any, rows: Array) -> tuple[Array, Array]:
    """The mass matrix M, and L with M = LLᵀ; both as diagonals if M is given so."""
    dense = weights.toarray() if hasattr(weights, "toarray") else weights
    mass, n = as_real(dense, "weights").astype(rows.dtype), rows.shape[1]
    if mass.shape not in ((n,), (n, n)):
        raise ValueError(f"weights has shape {mass.shape}. Pass ({n},) or ({n}, {n}).")
    root = jnp.sqrt(mass) if mass.ndim == 1 else jnp.linalg.cholesky(mass)
    skew = jnp.abs(mass - mass.T).max() / jnp.abs(mass).max()
    valid = ((root if root.ndim == 1 else jnp.diag(root)) > 0).all() & (skew < 1e-6)
    if not is_traced(valid) and not valid:
        raise ValueError(
            "weights is not symmetric positive definite, so it is no inner product. "
            "Pass a mass matrix, or positive weights."
        )
    return mass, root
