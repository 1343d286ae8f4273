"""The few sites at which a hyper-reduced model evaluates a local term."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrom._core.dependence import inputs_read
from jaxrom._systems.pieces import Piece


class Interpolation(eqx.Module):
    """DEIM's approximation of a vector a, as ``modes @ inverse @ a[entries]``."""

    modes: Array
    entries: Array
    inverse: Array


class Sample(eqx.Module):
    """How one local term, or one channel of it, is sampled.

    Attributes:
        piece: the position of the term among the system's.
        channel: the column of the term that is meant, or None for all of it.
        sites: the sites to evaluate.
        rule: a quadrature weight for each site, or an interpolation.
    """

    piece: int = eqx.field(static=True)
    channel: int | None = eqx.field(static=True)
    sites: Array
    rule: Array | Interpolation

    def select(self, pieces: Sequence[Piece]) -> Piece:
        piece = pieces[self.piece]
        return piece if self.channel is None else piece.channel(self.channel)


class Stencil:
    """Which entries of the state a local term reads and writes at each site.

    A row is one (part, offset) that the term's code really reads. An energy writes
    its partial derivatives to those same entries; a vector writes to its own site.
    """

    def __init__(self, piece: Piece, parts: int) -> None:
        assert piece.sites is not None
        self.piece, self.sites, self.parts = piece, piece.sites, parts
        self.width = len(self.sites.offsets)
        one = jnp.ones(1, piece.coefficient.dtype)
        data = tuple(array[..., :1] for array in piece.data)
        inputs = [[one] * self.width] * parts
        read = inputs_read(lambda inputs: piece.site_values(inputs, data), inputs)
        self.rows = [divmod(i, self.width) for i in sorted(read)]
        self.written_parts = [p for p, _ in self.rows] if piece.is_energy else [parts - 1]

    def reads(self) -> np.ndarray:
        """The entry that each row reads, ``(rows, sites)``; −1 is beyond the ends."""
        indices, n = self.sites.indices(), int(np.prod(self.sites.grid))
        entries = [np.where(indices[k] < 0, -1, indices[k] + part * n) for part, k in self.rows]
        return np.array(entries, int).reshape(len(self.rows), self.sites.count)

    def writes(self) -> np.ndarray:
        """The entry that each output goes to, ``(outputs, sites)``."""
        if self.piece.is_energy:
            return self.reads()
        return np.arange(self.sites.count)[None] + (self.parts - 1) * self.sites.count

    def data_at(self, sites: Array, shift: Array | None) -> tuple[Array, ...]:
        """The term's data at some sites of a frame that has moved by ``shift``."""
        if shift is None:
            return tuple(array[..., sites] for array in self.piece.data)
        return tuple(self.sites.interpolate(a, sites, shift) for a in self.piece.data)

    def values(self, rows: Sequence[Array], data: tuple[Array, ...]) -> Array:
        """The term at some sites, from what its rows read there."""
        known = dict(zip(self.rows, rows, strict=True))
        unread = jnp.zeros_like(rows[0])
        inputs = [
            [known.get((part, k), unread) for k in range(self.width)] for part in range(self.parts)
        ]
        return self.piece.site_values(inputs, data)

    def outputs(self, rows: Sequence[Array], data: tuple[Array, ...], weight: Array) -> list[Array]:
        """What the weighted term writes from each site."""

        def weighted(rows: list[Array]) -> Array:
            return self.piece.combine(self.values(rows, data), weight).astype(rows[0].dtype)

        if self.piece.is_energy:
            return jax.grad(lambda rows: weighted(rows).sum())(list(rows))
        return [weighted(list(rows))]


def take_rows(matrix: Array, entries: Array | np.ndarray) -> Array:
    """``matrix[entries]``, with zeros for the entries −1."""
    inside = jnp.expand_dims(entries >= 0, range(entries.ndim, entries.ndim + matrix.ndim - 1))
    return jnp.where(inside, matrix[entries], 0)
