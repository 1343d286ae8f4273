"""Reduced models. Each is just another system."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxrom._bases.basis import Basis, require_length
from jaxrom._core.arrays import (
    Numbers,
    as_real,
    as_states,
    cast_floats,
    halves,
    is_traced,
    map_states,
    matmul,
)
from jaxrom._core.checks import Check
from jaxrom._core.memory import require_memory
from jaxrom._reduction.cache import Cache
from jaxrom._reduction.energies import reduced_energies
from jaxrom._reduction.field import ReducedField
from jaxrom._reduction.frame import MovingFrame, momentum_pieces, translate
from jaxrom._reduction.projection import Layout, Projection
from jaxrom._reduction.samples import Sample
from jaxrom._reduction.validity import TrainedRange
from jaxrom._simulation.solution import Solution
from jaxrom._systems.field import Field
from jaxrom._systems.hamiltonian import HamiltonianSystem
from jaxrom._systems.poisson import PoissonSystem
from jaxrom._systems.sde import SDE


class ReducedModel(SDE):
    """A system on the coordinates of a basis, as `reduce` and `fit` return.

    It is also a `HamiltonianSystem` or a `PoissonSystem` when it has kept that
    structure. Its parameters are those of the full system.

    Attributes:
        system: the full system.
        basis: the basis.
        frame: the moving frame, or None.
    """

    system: SDE
    basis: Basis
    frame: MovingFrame | None
    _samples: tuple[Sample, ...]
    _cache: Cache
    _trained: TrainedRange | None = eqx.field(static=True, default=None)

    @property
    def dim(self) -> int:
        """The length of the reduced state. A frame adds two for each grid axis."""
        return Layout.of(self.basis, self.frame).size

    @property
    def state_size(self) -> int:
        return self.dim

    @property
    def points(self) -> int:
        """The number of sites that hyper-reduction evaluates, over all terms."""
        return sum(sample.sites.shape[-1] for sample in self._samples)

    def project(self, y: Numbers) -> Array:
        """The reduced states of full ones, with any leading axes. A frame starts at 0."""
        y = as_states(y, "y")
        z = _project(self.system, self.basis, self.frame, y)
        if self._trained is not None and y.ndim == 1 and not is_traced(z):
            self._trained.warn_of_start(y, self.lift(z))
        return z

    def lift(self, sol: Solution | Numbers) -> Array:
        """The full states of a solution, or of an array of reduced states."""
        z = as_real(sol.ys if isinstance(sol, Solution) else sol, "The reduced states")
        require_length(z, self.dim, "reduced states")
        require_memory(
            z.size // self.dim * self.basis.state_size * z.dtype.itemsize,
            "The lifted states",
            "Lift a part of `sol.ys` at a time, or raise save_every.",
        )
        grid = self.system._grid(self.basis.matrix[:, 0]) if self.frame else ()
        return _lift(self.basis, self.frame, grid, z)

    def energy(self, y: Numbers) -> Array:
        """The full system's H at the lifted states."""
        if not isinstance(self.system, HamiltonianSystem | PoissonSystem):
            raise TypeError(
                f"{type(self.system).__name__} has no Hamiltonian. Apply your own "
                "function to `rom.lift(sol)`."
            )
        return self.system.energy(self.lift(y))

    def drift(self, y: Array) -> Array:
        """The reduced drift."""
        return super().drift(y)

    def diffusion(self, y: Array) -> Array:
        """The reduced diffusion, of shape ``(dim, m)``."""
        return super().diffusion(y)

    def replace(self, **changes: Any) -> Self:
        """A copy with some parameters of the full system changed."""
        system, cache = self.system.replace(**changes), self._cache
        shapes = jax.tree.map(jnp.shape, eqx.filter((system, self.system), eqx.is_array))
        if not (eqx.tree_equal(*shapes) and set(changes) <= set(cache.free)):
            cache = Cache.of(system, self.basis, self.frame, self._samples)
        return dataclasses.replace(self, system=system, _cache=cache)

    def with_basis(self, basis: Basis) -> Self:
        """The model on another basis, with the same frame and sample points."""
        old = self.basis
        if (basis.state_size, basis.is_symplectic) != (old.state_size, old.is_symplectic):
            raise ValueError(f"{basis} cannot take the place of {old}. Call `reduce`.")
        cache = Cache.of(self.system, basis, self.frame, self._samples)
        return dataclasses.replace(self, basis=basis, _cache=cache)

    def __repr__(self) -> str:
        details = [type(self.system).__name__, f"{self.basis.state_size} → {self.dim}"]
        return f"ReducedModel({', '.join(details + self._details())})"

    def _details(self) -> list[str]:
        details = [f"{self.basis.kind} basis"]
        details += [f"{self.points} points"] * bool(self._samples)
        return details + ["moving frame"] * (self.frame is not None)

    def _current(self) -> Self:
        cache = self._cache
        if not cache.is_current(self.system, self.basis, self._samples):
            cache = Cache.of(self.system, self.basis, self.frame, self._samples)
        return eqx.tree_at(lambda model: model._cache, self, cache.verified())

    def _prepare(self, noise: Any, cases: Mapping[str, Array]) -> tuple[Self, Any, list[Check]]:
        if self._trained is not None:
            self._trained.warn_outside(self.system, cases, noise.dt * noise.steps)
        # Without its range, the model shares compiled code with any other of its shape.
        return dataclasses.replace(self, _trained=None), noise, []

    def _ingredients(self, like: Array) -> tuple[Projection, Any, tuple[Sample, ...]]:
        self._split(like)
        model = cast_floats(self._current(), like.dtype)
        projection = Projection(model.system, model.basis, model.frame)
        return projection, model._cache.operators, model._samples

    def _field(self, like: Array) -> Field:
        return ReducedField(*self._ingredients(like))

    def _declared_field(self, like: Array) -> Field:
        return self._field(like)

    def _checks(self, like: Array) -> list[Check]:
        return []  # `reduce` has probed the full system

    def _state_hint(self) -> str:
        return "Pass a reduced state, as rom.project(y0) makes."


class ReducedHamiltonian(ReducedModel, HamiltonianSystem):
    """A reduced model with the Hamiltonians H(Az) and hᵥ(Az), or their quadratures.

    Only a cotangent lift keeps forces in the equation for p alone. With another
    basis, `force` and `noise_forces` give that part, and `drift` gives the whole.
    """

    def hamiltonian(self, q: Array, p: Array) -> Array:
        return _energies(self, jnp.concatenate([q, p]))[0]

    def noise_hamiltonians(self, q: Array, p: Array) -> Array:
        return _energies(self, jnp.concatenate([q, p]))[1:]

    def force(self, q: Array, p: Array) -> Array:
        pull = jax.grad(self.hamiltonian)(q, p)
        return halves(self.drift(jnp.concatenate([q, p])))[1] + pull

    def noise_forces(self, q: Array, p: Array) -> Array:
        pull = jax.jacrev(self.noise_hamiltonians)(q, p).T
        return self.diffusion(jnp.concatenate([q, p]))[len(q) :] + pull

    def energy(self, y: Numbers) -> Array:
        """The reduced H, which under hyper-reduction is close to the full one."""
        return HamiltonianSystem.energy(self._current(), y)


class ReducedPoisson(ReducedModel, PoissonSystem):
    """A reduced model with the Hamiltonians H(Az) and hᵥ(Az), and a skew operator."""

    def hamiltonian(self, y: Array) -> Array:
        return _energies(self, y)[0]

    def noise_hamiltonians(self, y: Array) -> Array:
        return _energies(self, y)[1:]

    def poisson(self, y: Array, v: Array) -> Array:
        projection, operators, _ = self._ingredients(y)
        if operators.structure is not None:
            return matmul(operators.structure, v)
        state, gradient = self.basis.lift(y), matmul(projection.modes, v)
        return matmul(projection.system._structure((state,), (gradient,))[0], projection.modes)

    def energy(self, y: Numbers) -> Array:
        """The reduced H, which under hyper-reduction is close to the full one."""
        return PoissonSystem.energy(self._current(), y)


def _energies(model: ReducedModel, z: Array) -> Array:
    return reduced_energies(*model._ingredients(z), z)


@eqx.filter_jit
def _project(system: SDE, basis: Basis, frame: MovingFrame | None, y: Array) -> Array:
    layout, coordinates = Layout.of(basis, frame), basis.project(y)
    z = layout.embed(coordinates)
    if frame is None:
        return z
    pieces = momentum_pieces(system, jnp.zeros(basis.state_size, y.dtype))

    def momenta(state: Array) -> Array:
        return jnp.stack([piece.value(system._split(state)) for piece in pieces])

    carried = map_states(momenta, basis.lift(coordinates)) - frame.momentum
    return z.at[..., layout.momentum].set(carried.astype(z.dtype))


@eqx.filter_jit
def _lift(basis: Basis, frame: MovingFrame | None, grid: tuple[int, ...], z: Array) -> Array:
    layout = Layout.of(basis, frame)
    y = basis.lift(z[..., layout.coordinates])
    return y if frame is None else translate(y, z[..., layout.shift], grid)
