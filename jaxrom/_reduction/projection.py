"""The linear algebra that ties a system to a basis: all that grows with the state."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrom._bases.basis import Basis
from jaxrom._core.arrays import Parts, apply_j, matmul
from jaxrom._core.dependence import is_affine
from jaxrom._reduction.frame import MovingFrame, momentum_pieces
from jaxrom._reduction.samples import Interpolation, Sample, Stencil, take_rows
from jaxrom._reduction.skew import consistent_operator
from jaxrom._systems import circulant
from jaxrom._systems.hamiltonian import HamiltonianSystem
from jaxrom._systems.pieces import Piece
from jaxrom._systems.poisson import PoissonSystem
from jaxrom._systems.sde import SDE


class Layout(NamedTuple):
    """Where things lie in a reduced state.

    A frame adds a canonical pair (s, π) for each axis: its shift, and the momentum
    P − P̄. A symplectic state is (η, s, χ, π), and any other (z, s, π).
    """

    size: int
    coordinates: np.ndarray
    shift: slice
    momentum: slice

    @classmethod
    def of(cls, basis: Basis, frame: MovingFrame | None) -> "Layout":
        axes = 0 if frame is None else frame.speed.shape[-1]
        size, start = basis.dim + 2 * axes, basis.dim // (1 + basis.is_symplectic)
        coordinates = np.arange(basis.dim)
        coordinates[start:] += axes
        return cls(size, coordinates, slice(start, start + axes), slice(size - axes, size))

    def embed(self, values: Array) -> Array:
        """Pad basis coordinates, on the last axis, with zeros for the frame."""
        if self.size == values.shape[-1]:
            return values
        padded = jnp.zeros((*values.shape[:-1], self.size), values.dtype)
        return padded.at[..., self.coordinates].set(values)


class Affine(NamedTuple):
    """A projected affine term, ``matrix @ z + offset``, for each of its columns.

    Where structure is kept, an energy's is its gradient, and ``value`` its value
    at z = 0.
    """

    matrix: Array
    offset: Array
    value: Array | None


class Sampled(NamedTuple):
    """A sampled term reads ``gather @ z + base``, and its outputs go through ``spread``."""

    gather: Array
    base: Array
    spread: Array


class Operators(NamedTuple):
    """Everything that is projected ahead of a solve. No coefficient enters it."""

    affine: dict[int, Affine]
    sampled: list[Sampled]
    momenta: list[Affine]
    structure: Array | None


class Projection:
    """A system seen through a basis, and perhaps a frame."""

    def __init__(self, system: SDE, basis: Basis, frame: MovingFrame | None) -> None:
        self.system, self.basis, self.frame = system, basis, frame
        self.like = jnp.zeros(basis.state_size, basis.matrix.dtype)
        self.layout = Layout.of(basis, frame)
        self.pieces = system._pieces(self.like)
        self.center = self.like if basis.center is None else basis.center
        self.is_constant = system._has_constant_structure(self.like)
        self.keeps_structure = keeps_structure(system, basis)

    @property
    def modes(self) -> Array:
        return self.layout.embed(self.basis.matrix)

    @property
    def duals(self) -> Array:
        return self.layout.embed(self.basis.dual)

    def split(self, y: Array) -> Parts:
        return self.system._split(y)

    def moves(self, piece: Piece) -> bool:
        """Whether a term changes as the frame moves."""
        return self.frame is not None and bool(piece.data)

    def is_projected(self, piece: Piece) -> bool:
        """Whether a term is affine, by declaration or by its code."""
        if not self.is_constant or self.moves(piece):
            return False
        weight, state = piece.unit_weights[0], self.split(self.like)
        return piece.is_affine or is_affine(lambda x: piece.source(x, weight), state)

    def test_matrix(self, piece: Piece) -> Array:
        """T, such that a term's gradient or vector v reduces to ``v @ T``."""
        if not piece.is_energy:
            return self.duals
        if self.keeps_structure:
            return self.modes
        return -self._velocities(self.duals)  # the structure is skew

    def structure(self) -> Array:
        """The skew matrix that turns a reduced gradient into a velocity."""
        identity = jnp.eye(self.layout.size, dtype=self.like.dtype)
        if self.basis.is_symplectic:
            return -apply_j(identity)
        if getattr(self.system, "translation_invariant", False):
            state, grid = (self.like,), self.system._grid(self.like)
            [[symbol]] = circulant.symbol(lambda v: self.system._structure(state, v), state, grid)
            inner = consistent_operator(symbol, self.basis.matrix)
            inner = jnp.pad(inner, (0, self.layout.size - self.basis.dim))
        else:
            inner = matmul(self.modes.T, self._velocities(self.modes))
        pair = matmul(identity[self.layout.shift].T, identity[self.layout.momentum])
        return inner / 2 + pair - (inner / 2 + pair).T

    def operators(self, samples: Sequence[Sample]) -> Operators:
        momenta = [] if self.frame is None else momentum_pieces(self.system, self.like)
        return Operators(
            {i: self._affine(p) for i, p in enumerate(self.pieces) if self.is_projected(p)},
            [self._sampled(sample) for sample in samples],
            [self._affine(piece) for piece in momenta],
            self.structure() if self.keeps_structure and self.is_constant else None,
        )

    def _velocities(self, gradients: Array) -> Array:
        def velocity(gradient: Array) -> Array:
            state = self.split(self.center)
            return jnp.concatenate(self.system._structure(state, self.split(gradient)))

        return jax.vmap(velocity, 1, 1)(gradients)

    def _affine(self, piece: Piece) -> Affine:
        test = self.test_matrix(piece)

        def column(weight: Array) -> Affine:
            def source(y: Array) -> Array:
                return jnp.concatenate(piece.source(self.split(y), weight))

            offset, slope = jax.linearize(source, self.center)
            matrix = matmul(jax.vmap(slope, 1)(self.modes), test).T
            if not (piece.is_energy and self.keeps_structure):
                return Affine(matrix, matmul(offset, test), None)
            value = piece.combine(piece.value(self.split(self.center)), weight)
            return Affine((matrix + matrix.T) / 2, matmul(offset, test), value)

        return jax.lax.map(column, piece.unit_weights)

    def _sampled(self, sample: Sample) -> Sampled:
        piece = sample.select(self.pieces)
        stencil, test = Stencil(piece, self.system._parts), self.test_matrix(piece)
        reads = jnp.asarray(stencil.reads())[:, sample.sites]
        writes = jnp.asarray(stencil.writes())[:, sample.sites]
        rule = sample.rule
        if isinstance(rule, Interpolation):
            effect = matmul(rule.inverse.T, matmul(rule.modes.T, test))
            spread = matmul((writes[..., None] == rule.entries).astype(test.dtype), effect)
        else:
            spread = rule[:, None] * take_rows(test, writes)
        return Sampled(take_rows(self.modes, reads), take_rows(self.center, reads), spread)


def keeps_structure(system: SDE, basis: Basis) -> bool:
    """Whether the reduced equation is again a skew matrix times a gradient."""
    if isinstance(system, HamiltonianSystem):
        return basis.is_symplectic
    plain = not basis.is_symplectic and basis.weights is None
    return isinstance(system, PoissonSystem) and plain
