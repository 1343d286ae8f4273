"""All that an integrator knows of a system."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxrom._core.arrays import Parts, halves

Map: TypeAlias = Callable[[Parts], Parts]


class LinearSolver(NamedTuple):
    """The midpoint equation x = y + ½ f(x), with the linear drift L solved for.

    Attributes:
        iteration: given ``(y, dw)``, the map x ↦ (I − ½Δt L)⁻¹(y + ½ rest(x)).
        stiffness: about ½Δt times the spectral radius of L. None means that the
            map costs no more than f itself, so that it is always worth using.
    """

    iteration: Callable[[Parts, Array], Map]
    stiffness: Array | None


class Field(abc.ABC):
    """A system's increment f(y) = a(y) Δt + b(y) ΔW, prepared for one solve.

    The state is held in ``parts`` equal pieces, since slicing and joining q and p
    inside a loop costs more than the arithmetic.
    """

    parts: int
    channels: int
    # Whether the work is in matrix products, which gain from wide batches.
    is_dense: bool = False
    # Given a time step, the exact flows of the system's parts, if it knows them.
    flows: Callable[[Array], Sequence[Callable[..., Any]]] | None = None

    @abc.abstractmethod
    def increment(self, state: Parts, dt: Array, dw: Array, t: Array | None = None) -> Parts:
        """f at one state."""

    def split(self, y: Array) -> Parts:
        return halves(y) if self.parts == 2 else (y,)

    def join(self, state: Parts) -> Array:
        return jnp.concatenate(state, axis=-1)

    def partitioned(self) -> "Field":
        """The same field, with the state held as two halves."""
        return self if self.parts == 2 else _Halved(self)

    def linear_solver(self, dt: Array) -> LinearSolver | None:
        """A cheap exact solver for the linear drift, if there is one."""
        return None


class _Halved(Field):
    def __init__(self, whole: Field) -> None:
        self.whole = whole
        self.parts, self.channels, self.is_dense = 2, whole.channels, whole.is_dense

    def increment(self, state: Parts, dt: Array, dw: Array, t: Array | None = None) -> Parts:
        return halves(self.whole.increment((self.join(state),), dt, dw, t)[0])
