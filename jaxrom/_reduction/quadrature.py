"""Hyper-reduction by a sparse quadrature of the energy."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrom._bases.snapshots import as_rows
from jaxrom._core.arrays import Numbers
from jaxrom._core.checks import count
from jaxrom._reduction.hyper import HyperReduction, training_shifts
from jaxrom._reduction.nnls import sparse_nnls
from jaxrom._reduction.projection import Projection
from jaxrom._reduction.samples import Sample, Stencil, take_rows

_MAX_SNAPSHOTS = 400


class EnergyQuadrature(HyperReduction):
    """Replace each nonlinear `Local` sum Σⱼ gⱼ by Σ wⱼ gⱼ over a few sites.

    The weights are positive, and fit the projected gradients on the snapshots
    (energy-conserving sampling and weighting: Farhat et al., 2014). The reduced
    model has a Hamiltonian of its own, so its flow stays exactly symplectic.

    Args:
        snapshots: full states, with any leading axes. At most 400, evenly spread,
            are used.
        rtol: the relative error of the projected gradients at which to stop.
        max_points: the most sites for one term. Stopping short of ``rtol`` warns.
    """

    snapshots: Array
    rtol: float = eqx.field(static=True)
    max_points: int | None = eqx.field(static=True)

    def __init__(
        self, snapshots: Numbers, rtol: float = 1e-4, max_points: int | None = None
    ) -> None:
        self.snapshots, self.rtol = (thin(as_rows(snapshots), _MAX_SNAPSHOTS), float(rtol))
        self.max_points = None if max_points is None else count(max_points, "max_points")
        if not 0 < self.rtol < 1:
            raise ValueError(f"rtol={rtol} is not in (0, 1). Try 1e-4.")

    def _sample(self, projection: Projection, index: int) -> list[Sample]:
        piece, basis = projection.pieces[index], projection.basis
        stencil = Stencil(piece, projection.system._parts)
        reads, everywhere = stencil.reads(), jnp.arange(stencil.sites.count)

        def outputs(y: Array, shift: Array) -> Array:
            # The model only ever meets states in its own span.
            rows = list(take_rows(basis.lift(basis.project(y)), reads))
            data = stencil.data_at(everywhere, shift if projection.moves(piece) else None)
            weighted = jax.vmap(lambda w: jnp.stack(stencil.outputs(rows, data, w)))
            return weighted(piece.unit_weights)

        states = thin(self.snapshots, max(50, _MAX_SNAPSHOTS // len(piece.unit_weights)))
        shifts = training_shifts(projection, len(states))
        values = jax.jit(jax.vmap(outputs))(states.astype(projection.like.dtype), shifts)
        tests = take_rows(projection.test_matrix(piece), stencil.writes())
        values = np.asarray(jax.lax.collapse(values, 0, 2), float)
        limit = self.max_points or stencil.sites.count
        sites, weights = fit_sites(values, np.asarray(tests, float), self.rtol, limit, piece.label)
        return [Sample(index, None, jnp.asarray(sites), jnp.asarray(weights, tests.dtype))]


def fit_sites(
    a: np.ndarray, t: np.ndarray, rtol: float, limit: int, label: str
) -> tuple[np.ndarray, np.ndarray]:
    """Sites j and weights that fit Σ wⱼ Σₒ a[s, o, j] t[o, j] to the sum with all wⱼ = 1."""
    rows, outputs, sites = a.shape
    if not np.isfinite(a).all():
        raise ValueError(f"{label} is not finite on the projected snapshots. Use a larger basis.")
    flat = t.reshape(outputs * sites, -1)
    overlaps = np.einsum("ojd,pjd->opj", t, t)
    norms = np.sqrt(np.abs(np.einsum("soj,spj,opj->j", a, a, overlaps)))
    # Favouring small columns a little spreads the sites into the tails.
    norms = np.sqrt(np.maximum(norms, 1e-8 * norms.max()) + np.finfo(float).tiny)

    def correlate(residual: np.ndarray) -> np.ndarray:
        back = (residual.reshape(rows, -1) @ flat.T).reshape(a.shape)
        return np.einsum("soj,soj->j", a, back) / norms

    chosen, weights, reached = sparse_nnls(
        lambda j: (a[:, :, j] @ t[:, j]).ravel(),
        correlate,
        (a.reshape(rows, -1) @ flat).ravel(),
        rtol,
        limit,
    )
    if reached > rtol:
        warnings.warn(
            f"The quadrature of {label} stopped at a relative error of {reached:.1e}, "
            f"above rtol={rtol:g}. Raise max_points or rtol.",
            stacklevel=3,
        )
    if not len(chosen):  # the term vanishes on the snapshots, which say nothing of it
        chosen, weights = np.arange(sites), np.ones(sites)
    return chosen, weights


def thin(rows: Any, most: int, seed: int = 0) -> Any:
    """At most ``most`` rows, spread evenly but with no period to alias with."""
    if len(rows) <= most:
        return rows
    edges = np.linspace(0, len(rows), most + 1).astype(int)
    return rows[np.random.default_rng(seed).integers(edges[:-1], edges[1:])]
