"""Reduced models. Each is just another system."""

import dataclasses
from collections.abc import Callable, Collection
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrom._backend.compiled import hasty, short_lived
from jaxrom._bases.basis import Basis, require_length
from jaxrom._core.arrays import (
    Numbers,
    as_real,
    as_states,
    cast_floats,
    halves,
    is_traced,
    matmul,
)
from jaxrom._core.checks import Check, require_memory
from jaxrom._frames.frame import Layout, MovingFrame, Polynomial
from jaxrom._reduction import bath
from jaxrom._reduction.assembly import Assembly, Ingredients
from jaxrom._reduction.cache import Cache, Recipe
from jaxrom._reduction.carried import Probes
from jaxrom._reduction.decoder import Decoder, InFrame, OnBasis
from jaxrom._reduction.field import ReducedField
from jaxrom._reduction.output import Output, is_same_function, output, require_reduced
from jaxrom._reduction.pace import Pace
from jaxrom._reduction.projection import Operators, Sample
from jaxrom._reduction.reweighting import on_basis
from jaxrom._reduction.trust import Misses, Trust
from jaxrom._simulation.hooks import Guard, Unvalidated
from jaxrom._simulation.solution import Solution
from jaxrom._simulation.starts import Start, mapped_start
from jaxrom._systems import contract
from jaxrom._systems.analysis import Analysis, stale_indices
from jaxrom._systems.field import Field
from jaxrom._systems.hamiltonian import HamiltonianSystem
from jaxrom._systems.poisson import PoissonSystem
from jaxrom._systems.sde import SDE
from jaxrom._trust.coverage import Coverage, Integrator, longest_step
from jaxrom._trust.guard import Validated, marked, warn_of_extrapolation
from jaxrom._trust.outputs import true_state

# A sample point costs as much as this many multiplications, for each value that it reads.
_SITE_COST = 16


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
    _trust: Trust | None = eqx.field(static=True, default=None)
    _pace: Pace | None = eqx.field(static=True, default=None)
    # What a heat bath adds: see `bath.py`.
    _mean_force: Polynomial | None = None
    _has_bath: bool = eqx.field(static=True, default=False)

    @property
    def dim(self) -> int:
        """The length of the reduced state. A frame adds two for each of its axes."""
        return Layout.reduced(self.basis, self.frame).size

    @property
    def state_size(self) -> int:
        return self.dim

    @property
    def points(self) -> int:
        """The number of sites that hyper-reduction evaluates, over all terms."""
        return sum(sample.sites.shape[-1] for sample in self._samples)

    def project(self, y: Start) -> Any:
        """The reduced states of full ones, with any leading axes. A frame starts at 0.

        Args:
            y: full states, ``(..., state)``, or a function ``y(system)`` or ``y(system, key)``.

        Returns:
            The reduced states, ``(..., dim)``, or a function that gives them.

        Warns:
            ExtrapolationWarning: if the basis of a fitted model misses much of the state.

        Raises:
            ValueError: if the last axis has another length.
        """
        if callable(y):
            return mapped_start(y, lambda system, state: self._for(system).project(state))
        y = as_states(y, "y")
        misses = self._trust and self._trust.misses
        if misses is None:
            return _encode(self._decoder, y)
        z, share = _encode_start(self._decoder, misses, self.basis.center, y)
        if y.ndim == 1 and not is_traced(share) and float(share) > misses.far:
            warn_of_extrapolation(
                f"The basis misses {float(share):.0%} of this state, so it is far from the starts "
                "of the training. Run `fit` again from it."
            )
        return z

    def lift(self, sol: Solution | Numbers) -> Array:
        """The full states of a solution, or of an array of reduced states.

        Args:
            sol: a solution of this model, or reduced states, ``(..., dim)``.

        Returns:
            The full states, ``(..., state)``.

        Raises:
            ValueError: if the last axis has another length, or the result would not fit in memory.
        """
        if (y := true_state(sol)) is not None:
            return y
        z = as_real(sol.ys if isinstance(sol, Solution) else sol, "The reduced states")
        require_length(z, self.dim, "reduced states")
        require_memory(
            z.size // self.dim * self.basis.state_size * z.dtype.itemsize,
            "The lifted states",
            "Lift a part of `sol.ys` at a time, or raise save_every.",
        )
        return _decode(self._decoder, z)

    def output(self, function: Callable[[Array], Any]) -> Output:
        """A function of one full state, as a function of reduced states, for ``observe=``.

        It equals ``function(rom.lift(z))``. Its cost does not grow with the full state if
        each value is a polynomial of low degree, or is computed from a few entries. Anything else
        is computed from the whole lifted state. A fitted model in a frame does the same for a value
        that the frame only carries along, such as a position, to a hundredth of its tolerance.

        If the model was not fitted for this function, a solve that observes it first measures its
        error on some validated states. Its runs are not trusted if that misses the tolerance.

        Args:
            function: maps one full state, ``(state,)``, to arrays.

        Returns:
            The same function of a reduced state.
        """
        like = jax.ShapeDtypeStruct((self.basis.state_size,), self.basis.matrix.dtype)
        kept = self._trust and self._trust.jobs[0].outputs
        probes = None if not kept or kept.reduced is None else Probes(kept.reduced, kept.tolerance)
        return output(function, self._decoder, like, probes)

    def energy(self, y: Numbers, t: Numbers = 0.0) -> Array:
        """The full system's H at the lifted states.

        Args:
            y: reduced states, ``(..., dim)``.
            t: their times, which broadcast against the leading axes.

        Raises:
            TypeError: if the system has no Hamiltonian.
        """
        if not isinstance(self.system, HamiltonianSystem | PoissonSystem):
            raise TypeError(
                f"{type(self.system).__name__} has no Hamiltonian. Apply your own "
                "function to `rom.lift(sol)`."
            )
        return self.system.energy(self.lift(y), t)

    def drift(self, y: Array, t: Any = 0.0) -> Array:
        """The reduced drift.

        Args:
            y: one reduced state, ``(dim,)``.
            t: the time.
        """
        return super().drift(y, t)

    def diffusion(self, y: Array, t: Any = 0.0) -> Array:
        """The reduced diffusion, of shape ``(dim, m)``.

        Args:
            y: one reduced state, ``(dim,)``.
            t: the time.
        """
        return super().diffusion(y, t)

    def replace(self, **changes: Any) -> Self:
        """A copy with some parameters of the full system changed.

        Args:
            **changes: the new value of each, by name.

        Raises:
            ValueError: if there is no such parameter.
        """
        system = self.system.replace(**changes)
        cache = self._cache
        shapes = jax.tree.map(jnp.shape, eqx.filter((system, self.system), eqx.is_array))
        if not (eqx.tree_equal(*shapes) and set(changes) <= set(cache.free)):
            cache = Cache.of(self._recipe._replace(system=system), cache)
        return dataclasses.replace(self, system=system, _cache=cache)

    def with_basis(self, basis: Basis) -> Self:
        """The model on another basis, with the same frame and sample points.

        The weights of a quadrature are fitted again for it, and are differentiable in it.
        No run of it is trusted until it has been through `validate`.

        Args:
            basis: one of the same states, which is symplectic if and only if the old one is.

        Raises:
            ValueError: if it is not such a basis.
        """
        old = self.basis
        if (basis.state_size, basis.is_symplectic) != (old.state_size, old.is_symplectic):
            raise ValueError(f"{basis} cannot take the place of {old}. Call `reduce`.")
        recipe = on_basis(self._recipe, basis, self._recipe.analysis(self._cache.analysis))
        pace = self._pace if basis.dim == old.dim else None
        trust = self._trust and self._trust.spoilt("has had its basis changed since it was fitted")
        force = self._mean_force if (basis.dim, basis.kind) == (old.dim, old.kind) else None
        return dataclasses.replace(
            self._with_recipe(recipe), _pace=pace, _trust=trust, _mean_force=force
        )

    def __repr__(self) -> str:
        details = [type(self.system).__name__, f"{self.basis.state_size} → {self.dim}"]
        return f"ReducedModel({', '.join(details + self._details())})"

    def _details(self) -> list[str]:
        details = [f"{self.basis.kind} basis"]
        if self._samples:
            details.append(f"{self.points} points")
        if self._mean_force is not None:
            details.append("the mean force of the other modes")
        if self.frame is not None:
            motions = {"moving": self.frame.travels, "turning": self.frame.turns}
            details.append(" and ".join(x for x, does in motions.items() if does) + " frame")
        return details

    @property
    def _recipe(self) -> Recipe:
        return Recipe(self.system, self.basis, self.frame, self._samples)

    def _with_recipe(self, recipe: Recipe) -> Self:
        return dataclasses.replace(
            self,
            basis=recipe.basis,
            frame=recipe.frame,
            _samples=tuple(recipe.samples),
            _cache=Cache.of(recipe, self._cache),
        )

    def _full(self) -> SDE:
        return contract.full(self.system)

    def _for(self, system: SDE) -> Self:
        """The model as far as `project` goes, in which only a frame's momentum has parameters."""
        is_direct = self.frame is not None and contract.full(self.system) is self.system
        return dataclasses.replace(self, system=system) if is_direct else self

    @property
    def _decoder(self) -> Decoder:
        if self.frame is None:
            return OnBasis(self.basis)
        analysis = self._cache.analysis
        analysis = analysis if isinstance(analysis, Analysis) else self._recipe.analysis(analysis)
        return InFrame(OnBasis(self.basis), self.frame, self.system, analysis)

    def _stamp(self, like: Any) -> str | None:
        return self._recipe.stamp()

    def _current(self) -> Self:
        cache = self._cache
        if not cache.is_current(self._recipe):
            cache = Cache.of(self._recipe, cache)
        return eqx.tree_at(lambda model: model._cache, self, cache.verified())

    def _refinement(self, noise: Any) -> int:
        return 1 if self._pace is None else self._pace.refinement_of(noise)

    def _default(self, noise: Any, save_every: int) -> Any:
        if self._pace is None:
            return None
        method, step, checks = self._pace.on(noise, save_every)
        return self._with_lag(self._pace.lag(noise, step)), method, step, checks

    def _with_lag(self, lag: Any) -> Self:
        """With something added to the frame's slip, which enters no projected operator."""
        if lag is None or self.frame is None or self.frame.slip is None:
            return self
        old = self.frame.slip
        cache = self._cache
        coefficients = old.coefficients + jnp.asarray(lag, old.coefficients.dtype)
        frame = self.frame.extended(slip=dataclasses.replace(old, coefficients=coefficients))
        if cache.sources is not None and cache.is_current(self._recipe):
            cache = dataclasses.replace(cache, sources=cache.sources._replace(frame=frame))
        return dataclasses.replace(self, frame=frame, _cache=cache)

    def _guard(self, noise: Any, step: int, cases: Collection[str]) -> Guard:
        if self._trust is None:
            return Unvalidated()
        jobs = [job.now(self._full()).against(self._full(), cases) for job in self._trust.jobs]
        return Validated.of(jobs, noise, step)

    def _guard_using(self, guard: Guard, method: Any, observe: Any) -> Guard:
        if self._trust is None or (method is None and observe is None):
            return guard
        assert isinstance(guard, Validated)
        jobs = self._trust.jobs
        longest = [self._longest_step(job, method) for job in jobs]
        return guard.using(longest, [_holds_output(job, observe) for job in jobs])

    def _longest_step(self, job: Coverage, method: Any) -> Any:
        """At which a job validated an integrator. An older file knows only the model's own."""
        known = job.integrators
        if known is None and (pace := self._pace) is not None:
            known = [Integrator.of(pace.method, pace.step * pace.dt)]
        return np.inf if method is None or known is None else longest_step(known, method)

    def _is_statistical(self) -> bool:
        origin = self._trust and self._trust.origin
        return origin is not None and origin.match != "paths"

    def _on_fewer_channels(self, like: Array, channels: int) -> tuple[Self, int] | None:
        known = None if self.frame is None else self.frame.bath
        if channels <= self.dim or not bath.is_additive(self._ingredients(like), channels, known):
            return None
        return dataclasses.replace(self, _has_bath=True), self.dim

    def _require_observable(self, function: Any) -> None:
        origin = self._trust and self._trust.origin
        is_fitted_for = origin is not None and is_same_function(function, origin.observe)
        require_reduced(function, self, self.dim, self.basis.state_size, is_fitted_for)

    def _require_differentiable(self, cases: Any) -> None:
        if self._trust is not None and self._trust.derivatives is not None:
            self._trust.derivatives.require_held(self._full(), cases)

    def _prepare(self, noise: Any, cases: Any) -> tuple[Self, Any, list[Check]]:
        checks = contract.time_checks(self._full(), noise.t0, noise.t0 + noise.dt * noise.steps)
        # Without its past, the model shares compiled code with any other of its shape.
        return dataclasses.replace(self, _trust=None, _pace=None), noise, checks

    def _ingredients(self, like: Array) -> Ingredients:
        self._split(like)
        model = cast_floats(self._current(), like.dtype)
        projection = model._recipe.projection(model._cache.analysis, like.dtype)
        assert isinstance(model._cache.operators, Operators)
        found = Ingredients(projection, model._cache.operators, model._samples)
        if model._mean_force is not None:
            found = bath.with_mean_force(found, model._mean_force(contract.full(model)))
        layout = Layout.reduced(self.basis, self.frame)
        return bath.with_bath(found, layout) if self._has_bath else found

    def _hamiltonians(self, z: Array, t: Any) -> Array:
        """H and then the hᵥ at one reduced state. The sum is linear in their clocks."""
        assembly = Assembly(self._ingredients(z), 1)
        clocks = jnp.ones(1 + assembly.equation.channels, z.dtype)
        return jax.grad(lambda x: assembly.energy(z, x[0], x[1:], jnp.asarray(t, z.dtype)))(clocks)

    @property
    def _work(self) -> float:
        """About the multiplications in one evaluation."""
        operators = self._cache.operators
        assert isinstance(operators, Operators)
        sites = (x.gather.size + _SITE_COST * x.base.size for x in operators.sampled)
        return self.dim**2 + sum(sites)

    def _sparsity(self, like: Array) -> None:
        return None  # its matrices are small and dense

    def _field(self, like: Array) -> Field:
        return ReducedField(self._ingredients(like))

    def _declared_field(self, like: Array) -> Field:
        return self._field(like)

    def _checks(self, like: Array) -> list[Check]:
        cache = self._current()._cache  # `reduce` has probed the full system
        return [stale_indices(cache.suits)] if cache.analysis.indices else []

    def _state_hint(self) -> str:
        return "Pass a reduced state, as rom.project(y0) makes."


class ReducedHamiltonian(ReducedModel, HamiltonianSystem):
    """A reduced model with the Hamiltonians H(Az) and hᵥ(Az), or their quadratures.

    Only a cotangent lift keeps forces in the equation for p alone. With another
    basis, `force` and `noise_forces` give that part, and `drift` gives the whole.
    """

    def hamiltonian(self, q: Array, p: Array, t: Any = 0.0) -> Array:
        return self._hamiltonians(jnp.concatenate([q, p]), t)[0]

    def noise_hamiltonians(self, q: Array, p: Array, t: Any = 0.0) -> Array:
        return self._hamiltonians(jnp.concatenate([q, p]), t)[1:]

    def force(self, q: Array, p: Array, t: Any = 0.0) -> Array:
        pull = jax.grad(self.hamiltonian)(q, p, t)
        return halves(self.drift(jnp.concatenate([q, p]), t))[1] + pull

    def noise_forces(self, q: Array, p: Array, t: Any = 0.0) -> Array:
        pull = jax.jacrev(self.noise_hamiltonians)(q, p, t).T
        return self.diffusion(jnp.concatenate([q, p]), t)[len(q) :] + pull

    def energy(self, y: Numbers, t: Numbers = 0.0) -> Array:
        """The reduced H, which under hyper-reduction is close to the full one."""
        return HamiltonianSystem.energy(self._current(), y, t)


class ReducedPoisson(ReducedModel, PoissonSystem):
    """A reduced model with the Hamiltonians H(Az) and hᵥ(Az), and a skew operator."""

    def hamiltonian(self, y: Array, t: Any = 0.0) -> Array:
        return self._hamiltonians(y, t)[0]

    def noise_hamiltonians(self, y: Array, t: Any = 0.0) -> Array:
        return self._hamiltonians(y, t)[1:]

    def poisson(self, y: Array, v: Array, t: Any = 0.0) -> Array:
        projection, operators, *_ = self._ingredients(y)
        if operators.structure is not None:
            return matmul(operators.structure, v)
        modes = projection.basis.matrix
        equation = projection.equation
        state = self.basis.lift(y)
        gradient = matmul(modes, v)
        return matmul(equation.structure((state,), (gradient,), jnp.asarray(t, y.dtype))[0], modes)

    def energy(self, y: Numbers, t: Numbers = 0.0) -> Array:
        """The reduced H, which under hyper-reduction is close to the full one."""
        return PoissonSystem.energy(self._current(), y, t)


def _holds_output(job: Coverage, observe: Any) -> Any:
    """Whether a job bears out a function of the reduced state. An older file cannot tell."""
    if observe is None or job.outputs is None:
        return True
    if isinstance(observe, Output):
        fitted, digest = job.outputs.observe, job.outputs.digest
        is_known = digest if fitted is None else is_same_function(observe.of_full, fitted)
        if is_known and digest in (None, observe.current().digest):
            return True
    return job.outputs.hold(observe)


@hasty
def _encode(decoder: Decoder, y: Array) -> Array:
    return decoder.encode(y)


@hasty
def _encode_start(decoder: Decoder, misses: Misses, center: Any, y: Array) -> tuple[Array, Array]:
    """The reduced states, marked where too much is lost, and the share that is."""
    z = decoder.encode(y)
    y, kept, center = jax.lax.stop_gradient((y, decoder.decode(z), center))
    share, is_lost = misses.judge(y, kept, center)
    return marked(z, is_lost), share


@short_lived
def _decode(decoder: Decoder, z: Array) -> Array:
    return decoder.decode(z)
