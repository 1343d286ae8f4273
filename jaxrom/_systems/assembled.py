"""The field of a system that is given by its terms."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxrom._core.arrays import Parts
from jaxrom._systems import circulant
from jaxrom._systems.field import Field, LinearSolver, Map
from jaxrom._systems.pieces import Piece, count_channels


class AssembledField(Field):
    """The sum of a system's pieces.

    Args:
        pieces: the bound terms.
        structure: turns ``(state, gradient)`` into a velocity, as J does.
        like: a state of the right sizes and precision.
        periodic_grid: the grid's shape, if the linear drift commutes with shifts.
    """

    def __init__(
        self,
        pieces: Sequence[Piece],
        structure: Callable[[Parts, Parts], Parts],
        like: Parts,
        periodic_grid: tuple[int, ...] | None,
    ) -> None:
        self.pieces, self.structure = pieces, structure
        self.like, self.periodic_grid = like, periodic_grid
        self.parts, self.channels = len(like), count_channels(pieces)

    def increment(self, state: Parts, dt: Array, dw: Array) -> Parts:
        return self.sum(self.pieces, state, dt, dw)

    def sum(self, pieces: Sequence[Piece], state: Parts, dt: Array, dw: Array) -> Parts:
        """The increment that some of the pieces make."""

        def weighted(piece: Piece, state: Parts) -> Array:
            value = piece.combine(piece.value(state), piece.weight(dt, dw))
            return value.astype(state[0].dtype)

        total = tuple(map(jnp.zeros_like, state))
        if energies := [piece for piece in pieces if piece.is_energy]:
            # One reverse pass through H Δt + Σ hᵥ ΔWᵛ: no diffusion matrix is formed.
            gradient = jax.grad(lambda x: sum(weighted(e, x) for e in energies))(state)
            total = self.structure(state, gradient)
        for piece in pieces:
            if not piece.is_energy:
                total = (*total[:-1], total[-1] + weighted(piece, state))
        return total

    def linear_solver(self, dt: Array) -> LinearSolver | None:
        linear = [p for p in self.pieces if p.is_affine and not p.slot.noisy]
        if self.periodic_grid is None or not linear:
            return None
        rest = [piece for piece in self.pieces if piece not in linear]
        one, silent = jnp.ones_like(dt), jnp.zeros(self.channels, dt.dtype)
        origin = tuple(map(jnp.zeros_like, self.like))
        offset, operator = jax.linearize(lambda x: self.sum(linear, x, one, silent), origin)
        blocks = circulant.symbol(operator, self.like, self.periodic_grid)
        solve = circulant.resolvent(blocks, dt / 2)

        def iteration(y: Parts, dw: Array) -> Map:
            known = [a + dt / 2 * b for a, b in zip(y, offset, strict=True)]

            def update(x: Parts) -> Parts:
                change = self.sum(rest, x, dt / 2, dw / 2)
                return solve(tuple(map(jnp.add, known, change)))

            return update

        radius = circulant.spectral_radius(jax.lax.stop_gradient(blocks))
        return LinearSolver(iteration, dt / 2 * radius)
