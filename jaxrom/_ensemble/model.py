"""A reduced model of many noise paths at once."""

import dataclasses
import functools
from collections.abc import Collection
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxrom._bases.basis import Basis, require_length
from jaxrom._core.arrays import (
    Numbers,
    as_real,
    as_states,
    cast_floats,
    is_identical,
    matmul,
)
from jaxrom._core.checks import Check, enforce, require_memory
from jaxrom._ensemble.field import EnsembleField, PathSample, lifted, projected
from jaxrom._ensemble.paths import compare
from jaxrom._ensemble.stacking import (
    Ahead,
    Profiles,
    Projected,
    Stacked,
    Terms,
    ahead,
    gram,
    on_demand,
    stack,
    unstack,
)
from jaxrom._noise.wiener import Wiener
from jaxrom._simulation.hooks import Guard, Unvalidated
from jaxrom._simulation.solution import Solution
from jaxrom._simulation.starts import Start, start_of
from jaxrom._systems import contract
from jaxrom._systems.field import Field
from jaxrom._systems.hamiltonian import HamiltonianSystem
from jaxrom._systems.poisson import PoissonSystem
from jaxrom._systems.sde import SDE
from jaxrom._tracing.dependence import is_affine

_MAX_PROJECTED_BYTES = 1.5e9
# About how many more operations a matrix product may take than a step's lifts, and still win.
_MATRIX_GAIN = 64


class _Stored(NamedTuple):
    """The projected training noise, and the very objects that it was computed from."""

    increments: Ahead
    sources: Any


class EnsembleModel(SDE):
    """All the paths of one noise as one small system, as `reduce_ensemble` returns.

    Solve it like any other model, with the training noise. Its solution has no
    paths axis. Its parameters are those of the full system.

    Attributes:
        system: the full system.
        basis: a basis of stacked states, which list each component for all paths.
        noise: the training noise.
    """

    system: SDE
    basis: Basis
    noise: Wiener
    _sample: PathSample | None = None
    _stored: _Stored | None = None
    # Whether the field is driven by projected increments, or by those of all paths.
    _projects: bool = eqx.field(static=True, default=False)

    @property
    def dim(self) -> int:
        """The length of the reduced state."""
        return self.basis.dim

    @property
    def state_size(self) -> int:
        return self.dim

    @property
    def paths(self) -> int:
        """The number of paths."""
        return self.noise.paths or 1

    def project(self, y: Start) -> Any:
        """The reduced state of one state shared by all paths, or of ``(paths, state)``.

        Args:
            y: ``(state,)``, ``(paths, state)``, or a function from the full system to either.
                A random start ``y(system, key)`` is drawn for each path of the model's noise.

        Returns:
            The reduced state, ``(dim,)``, or a function that gives it.

        Raises:
            ValueError: if ``y`` has another shape.
        """
        if callable(y):
            return lambda system: self.project(start_of(system, y, self.noise))
        y = require_length(as_states(y, "y"), self._like.size, "full states")
        if y.shape[:-1] not in ((), (self.paths,)):
            raise ValueError(
                f"y has shape {y.shape}. Pass one state, or one for each of the {self.paths} paths."
            )
        return self.basis.project(stack(jnp.broadcast_to(y, (self.paths, y.shape[-1]))))

    def lift(self, sol: Solution | Numbers) -> Float[Array, "*cases paths saves state"]:
        """Every path, ``(paths, saves, state)``, after the cases of a sweep.

        Args:
            sol: a solution of this model, or reduced states, ``(..., dim)``.

        Raises:
            ValueError: if the paths would not fit in memory.
        """
        z = self._states(sol)
        require_memory(
            z.size // self.dim * self.basis.state_size * z.dtype.itemsize,
            "The lifted paths",
            "Use rom.mean(sol), or lift a part of `sol.ys` at a time.",
        )
        ys = unstack(self.basis.lift(z), self.paths)
        return ys if z.ndim == 1 else ys.swapaxes(-3, -2)

    def mean(self, sol: Solution | Numbers) -> Float[Array, "*batch state"]:
        """The mean over paths, ``(saves, state)``. No path is lifted.

        Args:
            sol: a solution of this model, or reduced states, ``(..., dim)``.
        """
        z = self._states(sol)
        return matmul(self._augmented(z), self._columns(z).mean(axis=0).T)

    def mean_energy(self, sol: Solution | Numbers) -> Float[Array, " *batch"]:
        """The mean of H over paths, at each case's parameters.

        No path is lifted if H is quadratic.

        Args:
            sol: a solution of this model, or reduced states, ``(..., dim)``.

        Returns:
            One number for each reduced state.

        Raises:
            TypeError: if the system has no Hamiltonian.
        """
        if isinstance(sol, Solution) and sol.cases:
            return jax.vmap(lambda case, z: self.replace(**case).energy(z))(sol.cases, sol.ys)
        return self.energy(self._states(sol))

    def energy(self, y: Numbers) -> Float[Array, " *batch"]:
        """The mean of H over paths, at reduced states with any leading axes.

        Args:
            y: reduced states, ``(..., dim)``.

        Raises:
            TypeError: if the system has no Hamiltonian.
        """
        system = self.system
        z = self._states(y)
        if not isinstance(system, HamiltonianSystem | PoissonSystem):
            raise TypeError(
                f"{type(system).__name__} has no Hamiltonian. Apply your own function "
                "to `rom.lift(sol)`."
            )
        origin = self._like
        columns = self._columns(z)
        z = self._augmented(z)
        if not is_affine(jax.grad(system.energy), origin):
            states = z.reshape(-1, z.shape[-1])
            means = lax.map(lambda x: system.energy(matmul(columns, x)).mean(), states)
            return means.reshape(z.shape[:-1])
        # A quadratic H is its own Taylor series, whose mean over the paths is a small form in z.
        slope, curve = jax.linearize(jax.grad(system.energy), origin)
        curved = jax.vmap(jax.vmap(curve, 1, 1))(columns.astype(origin.dtype))
        form = matmul(lax.collapse(columns, 0, 2).T, lax.collapse(curved, 0, 2))
        linear = matmul(slope, columns.mean(axis=0)) + matmul(z, form) / (2 * self.paths)
        return system.energy(origin) + (linear * z).sum(axis=-1)

    def drift(self, y: Float[Array, " dim"], t: Any = 0.0) -> Float[Array, " dim"]:
        """The reduced drift.

        Args:
            y: one reduced state, ``(dim,)``.
            t: the time, which an ensemble does not read.
        """
        return super().drift(y)

    def diffusion(self, y: Float[Array, " dim"], t: Any = 0.0) -> Float[Array, "dim channels"]:
        """The reduced diffusion, with one column for each channel of each path.

        Args:
            y: one reduced state, ``(dim,)``.
            t: the time, which an ensemble does not read.
        """
        return SDE.diffusion(dataclasses.replace(self, _projects=False), y)

    def replace(self, **changes: Any) -> Self:
        """A copy with some parameters of the full system changed.

        Args:
            **changes: the new value of each, by name.

        Raises:
            ValueError: if the system has no such parameter.
        """
        return dataclasses.replace(self, system=self.system.replace(**changes))

    def with_basis(self, basis: Basis) -> Self:
        """The model on another basis of the same paths.

        Args:
            basis: one of stacked states, of any size. The noise is projected on it anew.

        Raises:
            ValueError: if its states have another length.
        """
        if basis.state_size != self.basis.state_size:
            raise ValueError(f"{basis} cannot take the place of {self.basis}.")
        model = dataclasses.replace(self, basis=basis, _stored=None)
        projection = model._projection(self.noise, stores=True)
        if not isinstance(projection, Ahead):
            return model
        return dataclasses.replace(model, _stored=_Stored(projection, (basis.matrix, self.noise)))

    def __repr__(self) -> str:
        details = [type(self.system).__name__, f"{self.paths:,} paths → {self.dim}"]
        details.append(f"{self.basis.kind} basis")
        if self._stored is not None:
            details.append("projected noise")
        if self._sample:
            details.append(f"{len(self._sample.paths)} sampled paths")
        return f"EnsembleModel({', '.join(details)})"

    @property
    def _like(self) -> Array:
        return jnp.zeros(self.basis.state_size // self.paths, self.basis.matrix.dtype)

    def _states(self, sol: Solution | Numbers) -> Array:
        z = as_real(sol.ys if isinstance(sol, Solution) else sol, "The reduced states")
        return require_length(z, self.dim, "reduced states")

    def _columns(self, z: Array) -> Float[Array, "paths state columns"]:
        """For each path, the matrix that takes ``_augmented(z)`` to its state."""
        matrix = self.basis.matrix
        center = self.basis.center
        matrix = matrix if center is None else jnp.column_stack([matrix, center])
        return matrix.reshape(-1, self.paths, matrix.shape[1]).swapaxes(0, 1).astype(z.dtype)

    def _augmented(self, z: Array) -> Array:
        """With a last entry of 1, which the centre multiplies."""
        return z if self.basis.center is None else jnp.insert(z, self.dim, 1, axis=-1)

    def _is_cheap(self, terms: Terms, profiles: Profiles) -> bool:
        """Whether terms are affine, and their sum over paths smaller than the basis."""
        paths, n, k = profiles.modes.shape
        small = terms.channels * n * k <= 2 * max(paths, 100) or terms.is_additive()
        return self.basis.center is None and small and terms.is_affine()

    def _projection(self, noise: Wiener, stores: bool) -> Projected | None:
        """The noise projected: ahead if that is wanted and fits, or else on demand."""
        terms = Terms.of(self.system, self._like, noisy=True)
        profiles = Profiles.of(self.system, self.basis, self.paths)
        if not terms.pieces or not self._is_cheap(terms, profiles):
            return None
        width = profiles.modes[0].size
        is_additive = terms.is_additive()
        entries = width if is_additive else width * (width + 1) // (1 + profiles.is_symmetric)
        room = _MAX_PROJECTED_BYTES / (entries * self._like.dtype.itemsize)
        fits = self.paths + noise.steps * noise.channels <= room
        if not fits and (self.paths > room or entries > _MATRIX_GAIN * width):
            return None
        lazy = on_demand(profiles, noise.source, is_additive)
        return ahead(lazy, noise) if stores and fits else lazy

    def _stamp(self, like: Any) -> str | None:
        return contract.stamp(self.system, self._like)

    def _guard(self, noise: Wiener, step: int, cases: Collection[str]) -> Guard:
        return Unvalidated()

    def _prepare(self, noise: Wiener, cases: Any) -> tuple[Self, Wiener, list[Check]]:
        is_same, check = compare(noise, self.noise)
        enforce([check])
        stored = self._stored
        sources = (self.basis.matrix, self.noise)
        if stored and is_same and is_identical(stored.sources, sources):
            source = stored.increments
        else:
            source = self._projection(noise, stores=False)
        model = dataclasses.replace(self, _stored=None, _projects=source is not None)
        channels = noise.channels * (self.paths if source is None else source.position.size)
        source = Stacked(noise.source, self.paths) if source is None else source
        return model, Wiener(source, noise.dt, noise.steps, channels, t0=noise.t0), [check]

    def _field(self, like: Array) -> Field:
        self._split(like)
        system, basis, sample = cast_floats((self.system, self.basis, self._sample), like.dtype)
        profiles = Profiles.of(system, basis, self.paths)
        one = self._like.astype(like.dtype)
        terms, noisy = (Terms.of(system, one, noisy) for noisy in (False, True))
        paths, n, k = profiles.modes.shape
        parts = profiles.parts
        drift = lifted(terms, profiles, basis.center, sample)
        if self._is_cheap(terms, profiles):
            drift = functools.partial(
                _over_time, projected(terms, parts, k, n == 1), gram(profiles)
            )
        if not noisy.pieces:
            return EnsembleField(parts, drift, None, 0)
        if not self._projects:
            noise = lifted(noisy, profiles, basis.center)
            return EnsembleField(parts, drift, noise, noisy.channels * paths)
        size = n * k * (1 if noisy.is_additive() else n * k + 1)
        return EnsembleField(parts, drift, projected(noisy, parts, k), noisy.channels * size)

    def _sparsity(self, like: Array) -> None:
        return None  # its matrices are small and dense

    def _full(self) -> SDE:
        return contract.full(self.system)

    def _declared_field(self, like: Array) -> Field:
        return self._field(like)

    def _checks(self, like: Array) -> list[Check]:
        return contract.checks(cast_floats(self.system, like.dtype), self._like.astype(like.dtype))

    def _state_hint(self) -> str:
        return "Pass a reduced state, as rom.project(y0) makes."


def _over_time(contribution: Any, sums: Array, state: Any, dt: Array) -> Any:
    return tuple(dt * part for part in contribution(state, sums))


def path_sample(model: EnsembleModel) -> PathSample | None:
    """The paths that hyper-reduction evaluates and their weights, or None if it takes all."""
    return model._sample
