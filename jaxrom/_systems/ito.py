"""Equations in Itô form."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxrom._core.arrays import as_real
from jaxrom._systems.pieces import Piece, Slot, bind
from jaxrom._systems.sde import DIFFUSION, DRIFT, SDE


class ItoSDE(SDE):
    """An Itô equation dy = a(y) dt + Σ bᵥ(y) dWᵛ.

    Define it as you would an `SDE`. It is solved and reduced in Stratonovich form,
    with the drift a − ½ Σ (∂bᵥ/∂y) bᵥ found by automatic differentiation. Unless
    that correction is affine, hyper-reduction needs the Stratonovich form instead.
    """

    _slots: ClassVar[tuple[Slot, ...]] = (DRIFT, DIFFUSION)

    def stratonovich_drift(self, y: Array) -> Array:
        """The drift of the equivalent Stratonovich equation."""
        y = as_real(y, "y")
        return self.drift(y) + self._correction(y)

    def _correction(self, y: Array) -> Array:
        def columns(x: Array) -> Array:
            return jnp.reshape(self.diffusion(x), (len(x), -1)).astype(x.dtype)

        def along(column: Array, pick: Array) -> Array:
            return jax.jvp(lambda x: (columns(x) * pick).sum(axis=1), (y,), (column,))[1]

        b = columns(y)
        return -jax.vmap(along)(b.T, jnp.eye(b.shape[1], dtype=y.dtype)).sum(axis=0) / 2

    def _pieces(self, like: Array) -> list[Piece]:
        pieces = super()._pieces(like)
        if not any(piece.slot.noisy for piece in pieces):
            return pieces
        label = f"The Itô correction of {type(self).__name__}"
        correction = bind(self._correction, DRIFT, label, (like,), self._grid(like))
        return [*pieces, dataclasses.replace(correction, is_derived=True)]
