"""States and bases with a frame's own coordinates added. Without a frame, nothing changes.

A frame adds a canonical pair (s, π) for each axis: its shift or phase, and the momentum
P − P̄. A canonical state becomes (q, s, p, π), and any other (y, s, π).
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxrom._bases.basis import Basis
from jaxrom._core.compiled import hasty
from jaxrom._frames.frame import MovingFrame


class Layout(NamedTuple):
    """Where things lie in a full or a reduced state.

    Attributes:
        size: the length of the state, with the frame's coordinates.
        own: the places of the entries that it has without a frame.
        shift: those of s.
        momentum: those of π.
    """

    size: int
    own: Int[np.ndarray, " own"]
    shift: slice
    momentum: slice

    @classmethod
    def of(cls, size: int, is_canonical: bool, frame: MovingFrame | None) -> "Layout":
        axes = 0 if frame is None else frame.speed.shape[-1]
        start = size // 2 if is_canonical else size
        own = np.arange(size)
        own[start:] += axes
        total = size + 2 * axes
        return cls(total, own, slice(start, start + axes), slice(total - axes, total))

    @classmethod
    def reduced(cls, basis: Basis, frame: MovingFrame | None) -> "Layout":
        return cls.of(basis.dim, basis.is_symplectic, frame)

    def embed(self, values: Float[Array, "*batch own"]) -> Float[Array, "*batch size"]:
        """Pad the last axis with zeros for the frame."""
        if self.size == values.shape[-1]:
            return values
        before = values[..., : self.shift.start]
        after = values[..., self.shift.start :]
        gap = jnp.zeros((*values.shape[:-1], self.shift.stop - self.shift.start), values.dtype)
        return jnp.concatenate([before, gap, after, gap], axis=-1)


def extended(basis: Basis, frame: MovingFrame | None) -> Basis:
    """The basis with a mode for each of the frame's coordinates."""
    if frame is None:
        return basis
    return _extended(basis, frame)


@hasty
def _extended(basis: Basis, frame: MovingFrame) -> Basis:
    full = Layout.of(basis.state_size, basis.is_symplectic, frame)
    small = Layout.reduced(basis, frame)
    matrix = small.embed(full.embed(basis.matrix.T).T)
    unit = jnp.eye(len(frame.speed), dtype=matrix.dtype)
    matrix = matrix.at[full.shift, small.shift].set(unit)
    matrix = matrix.at[full.momentum, small.momentum].set(unit)
    center = None if basis.center is None else full.embed(basis.center)
    return eqx.tree_at(
        lambda b: (b.matrix, b.center), basis, (matrix, center), is_leaf=lambda x: x is None
    )


def scattered(
    states: Float[Array, "snapshots state"], basis: Basis, frame: MovingFrame | None
) -> Float[Array, "snapshots size"]:
    """Snapshots with the frame at places all over the domain, to train moving terms at."""
    if frame is None:
        return states
    layout = Layout.of(basis.state_size, basis.is_symplectic, frame)
    shifts = np.random.default_rng(0).uniform(size=(len(states), len(frame.speed)))
    rows = np.zeros((len(states), layout.size), states.dtype)
    rows[:, layout.own] = states
    rows[:, layout.shift] = shifts
    return jnp.asarray(rows)
