"""The discrete empirical interpolation method."""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from jaxrom._bases.snapshots import as_rows, noise_floor
from jaxrom._bases.svd import principal_modes
from jaxrom._core.arrays import Numbers
from jaxrom._core.checks import count
from jaxrom._reduction.field import shifted
from jaxrom._reduction.hyper import HyperReduction, training_shifts
from jaxrom._reduction.projection import Projection
from jaxrom._reduction.samples import Interpolation, Sample, Stencil
from jaxrom._systems.pieces import Piece


class DEIM(HyperReduction):
    """Interpolate each nonlinear `Local` term from a few of its entries.

    A term a(y) becomes Ψ (PᵀΨ)⁺ Pᵀ a(y), where Ψ is the POD of its snapshots and P
    picks entries (Chaturantabut and Sorensen, 2010). Each channel of the noise
    gets its own. With a symplectic basis this is SDEIM (Peng and Mohseni, 2016).
    The model is not Hamiltonian and can be unstable; `EnergyQuadrature` is safer.

    Args:
        snapshots: full states, with any leading axes.
        points: the number of entries picked for each term.
        modes: the number of columns of Ψ. The default is ``points``, or the rank
            if that is less. Fewer modes than points oversample, which is more stable.
        selection: ``"qr"`` picks by pivoted QR (Drmač and Gugercin, 2016), and
            ``"greedy"`` by the original algorithm.
    """

    snapshots: Array
    points: int = eqx.field(static=True)
    modes: int | None = eqx.field(static=True)
    selection: str = eqx.field(static=True)

    def __init__(
        self,
        snapshots: Numbers,
        points: int,
        modes: int | None = None,
        selection: Literal["qr", "greedy"] = "qr",
    ) -> None:
        self.snapshots, self.points = as_rows(snapshots), count(points, "points")
        self.modes = None if modes is None else count(modes, "modes")
        self.selection = selection
        if selection not in ("qr", "greedy"):
            raise ValueError(f"selection={selection!r} is unknown. Use 'qr' or 'greedy'.")
        if (self.modes or 0) > self.points:
            raise ValueError(f"{points} points cannot fix {modes} modes. Use modes ≤ points.")
        if self.points > self.snapshots.shape[1]:
            raise ValueError(
                f"points={points} is more than the {self.snapshots.shape[1]} entries of "
                "the state. Use fewer."
            )

    def _sample(self, projection: Projection, index: int) -> list[Sample]:
        piece = projection.pieces[index]
        channels = [None] if piece.columns is None else range(piece.columns)
        samples = []
        for channel in channels:
            part = piece if channel is None else piece.channel(channel)
            writes = Stencil(part, projection.system._parts).writes()
            rule = self._interpolation(projection, part, np.unique(writes[writes >= 0]))
            sites = np.flatnonzero(np.isin(writes, rule.entries).any(axis=0))
            samples.append(Sample(index, channel, jnp.asarray(sites), rule))
        return samples

    def _interpolation(
        self, projection: Projection, piece: Piece, active: np.ndarray
    ) -> Interpolation:
        """The rule for one term, which can be nonzero at the ``active`` entries."""
        if self.points >= len(active) and self.modes is None:
            modes, entries = np.eye(len(active)), np.arange(len(active))
        else:
            rows = term_snapshots(projection, piece, self.snapshots)[:, active]
            values, modes = (np.asarray(x, float) for x in principal_modes(rows))
            rank = int((values > noise_floor(rows.shape, rows.dtype) * values[0]).sum())
            modes = modes[:, : min(self.modes or self.points, max(rank, 1))]
            entries = _pivots(modes) if self.selection == "qr" else _greedy(modes)
            entries = _oversample(modes, entries, min(self.points, len(active)))
        dtype = projection.like.dtype
        whole = jnp.zeros((projection.like.size, modes.shape[1]), dtype)
        return Interpolation(
            whole.at[active].set(jnp.asarray(modes, dtype)),
            jnp.asarray(active[entries]),
            jnp.asarray(np.linalg.pinv(modes[entries]), dtype),
        )


def term_snapshots(projection: Projection, piece: Piece, states: Array) -> Array:
    """A term's gradient or vector, without its coefficient, at each state."""

    def source(y: Array, shift: Array) -> Array:
        moved = shifted(projection, piece, shift)
        return jnp.concatenate(moved.source(projection.split(y), piece.unit_weights[0]))

    states = states.astype(projection.like.dtype)
    return jax.jit(jax.vmap(source))(states, training_shifts(projection, len(states)))


def _pivots(modes: np.ndarray) -> list[int]:
    order = scipy.linalg.qr(modes.T, mode="r", pivoting=True)[-1]
    return np.asarray(order)[: modes.shape[1]].tolist()


def _greedy(modes: np.ndarray) -> list[int]:
    """The entry where each mode is worst interpolated by the earlier ones."""
    residuals, entries = modes.copy(), []
    for column in range(modes.shape[1]):
        score = np.abs(residuals[:, column])
        score[entries] = -1
        entries.append(int(score.argmax()))
        pivot = residuals[entries[-1]]
        residuals -= np.outer(residuals[:, column], pivot / pivot[column])
    return entries


def _oversample(modes: np.ndarray, entries: list[int], points: int) -> list[int]:
    """Add the entries that most enlarge det((PᵀΨ)ᵀPᵀΨ), one at a time."""
    whitened, entries = modes @ np.linalg.inv(modes[entries]), list(entries)
    while len(entries) < points:
        leverage = np.einsum("ij,ij->i", whitened, whitened)
        leverage[entries] = -1
        entries.append(int(leverage.argmax()))
        row, root = whitened[entries[-1]], np.sqrt(1 + leverage.max())
        whitened = whitened - np.outer(whitened @ row, row / (root * (1 + root)))
    return entries
