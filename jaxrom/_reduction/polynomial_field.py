"""The increment of a condensed model."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrom._core.arrays import Parts, halves, matmul, weighted_sum
from jaxrom._reduction.expansion import Expansion, Potential
from jaxrom._reduction.field import balanced_inverse
from jaxrom._reduction.manifold import Manifold
from jaxrom._systems.field import Field, LinearSolver, Map
from jaxrom._systems.form import Equation, Now, Term

# The coefficients of x, x² and x³ in (1 + x)^(−½).
_INVERSE_ROOT = (-1 / 2, 3 / 8, -5 / 16)


class Tuning(eqx.Module):
    """What is changed in the potential after it has been expanded.

    Attributes:
        gains: factors on each amplitude in the terms of degree 2, 3 and 4, which `refine` moves.
        wall: the w of a term w(|u|² − r²)³, which bounds a quartic that would fall without limit.
        clearance: the r², within which that term is zero. None is 0.
    """

    gains: Float[Array, "3 modes"] | None = None
    wall: Float[Array, ""] | None = None
    clearance: Float[Array, ""] | None = None


class PolynomialField(Field):
    """Hamilton's equations for the amplitudes a of the modes, and their momenta b."""

    is_dense = True
    is_paired = True
    parts = 1

    def __init__(
        self, equation: Equation, expansion: Expansion, manifold: Manifold, tuning: Tuning
    ) -> None:
        self.equation = equation
        self.channels = equation.channels
        self.manifold = manifold
        self.wall = tuning.wall
        self.clearance = 0 if tuning.clearance is None else tuning.clearance
        self.has_inertia = manifold.inertia is not None
        if self.has_inertia:
            self._added_mass = manifold.added_mass()
        terms = equation.terms
        self.forces = {terms[i]: force for i, force in expansion.forces.items()}

        # The terms whose weights never change are added up here, once for all steps.
        self.inverse_mass: Any = sum(
            weighted_sum(self._rates(terms[i]), matrix)
            for i, matrix in expansion.inverse_masses.items()
        )
        steady = []
        self.others = {}
        self._gradients = []
        for i, potential in expansion.potentials.items():
            if terms[i].is_drift and not (terms[i].is_valued or terms[i].is_constant):
                rates = self._rates(terms[i])
                potential = _with_gains(potential, tuning, manifold)
                potential = jax.tree.map(functools.partial(_for_each, rates), potential)
                steady.append(jax.tree.map(functools.partial(weighted_sum, rates), potential))
                self._gradients.append(potential.gradient(rates))
            else:
                self.others[terms[i]] = potential
        self.potential: Potential | None = functools.reduce(_added, steady) if steady else None

    def increment(self, state: Parts, dt: Array, dw: Array, t: Array) -> Parts:
        a, b = state if self.parts == 2 else halves(state[0])
        u = a / self.manifold.units
        slope, now = jax.grad(self._other_energy, has_aux=True)(u, dt, dw, t)
        impulse = -slope
        for gradient in self._gradients:
            impulse -= dt * gradient(u)
        if self.wall is not None:
            impulse -= dt * 6 * self.wall * self._depth(u) ** 2 * u
        for term, force in self.forces.items():
            columns = force.offset
            if force.by_position is not None:
                columns += matmul(force.by_position, u)
            if force.by_momentum is not None:
                columns += matmul(force.by_momentum, b)
            impulse += weighted_sum(term.weights(now, dt, dw), columns)
        impulse /= self.manifold.units

        change = dt * matmul(self.inverse_mass, b), impulse
        if self.has_inertia:
            change = tuple(map(jnp.add, change, self._coupling((a, b), dt)))
        return change if self.parts == 2 else (jnp.concatenate(change),)

    def energy(self, z: Float[Array, " dim"], dt: Array, dw: Array, t: Array) -> Float[Array, ""]:
        """H Δt + Σ hᵥ ΔWᵛ."""
        a, b = halves(z)
        u = a / self.manifold.units
        steady = matmul(b, matmul(self.inverse_mass, b)) / 2
        if self.has_inertia:
            count = self.manifold.pairs.leading
            steady += self._inertial_energy(a[:count], b[:count])
        if self.potential is not None:
            steady += self.potential(u)
        if self.wall is not None:
            steady += self.wall * self._depth(u) ** 3
        return dt * steady + self._other_energy(u, dt, dw, t)[0]

    def partitioned(self) -> Field:
        field = copy.copy(self)
        field.parts = 2
        return field

    def uncoupled(self) -> tuple[Field, Callable[[Parts, Array], Parts] | None]:
        field = copy.copy(self)
        field.has_inertia = False
        return field, self._coupling if self.has_inertia else None

    def linear_solver(self, dt: Array) -> LinearSolver:
        zero = jnp.zeros(2 * len(self.manifold.units), dt.dtype)
        silent = jnp.zeros(self.channels, dt.dtype)
        slope = jax.jacfwd(lambda z: self.increment((z,), dt / 2, silent, 0 * dt)[0])(zero)
        inverse = balanced_inverse(jnp.eye(len(zero), dtype=dt.dtype) - slope)

        def iteration(y: Parts, dw: Array, t: Array) -> Map:
            def sweep(x: Parts) -> Parts:
                missed = y[0] + self.increment(x, dt / 2, dw / 2, t)[0] - x[0]
                return (x[0] + matmul(inverse, missed),)

            return sweep

        return LinearSolver(iteration, None)

    def separated(self) -> tuple[Array, Array, Callable[..., Parts]]:
        """Nothing is set apart, since a method finds the linear part by autodiff as cheaply."""
        zero = jnp.zeros(2 * len(self.manifold.units), self.equation.dtype)
        return jnp.outer(zero, zero), zero, self.increment

    def _depth(self, u: Float[Array, " modes"]) -> Float[Array, ""]:
        """How far a state is into the wall."""
        return jnp.maximum(jnp.sum(u**2) - self.clearance, 0)

    def _rates(self, term: Term) -> Float[Array, " columns"]:
        """The weights of a steady term, for a unit of time."""
        never = self.equation.never
        return term.weights(never, never.t + 1, jnp.zeros(self.channels, never.t.dtype))

    def _inertial_energy(self, a: Float[Array, " leading"], b: Float[Array, " leading"]) -> Array:
        """What the curvature's inertia adds to the kinetic energy.

        ½ b (I + G)⁻¹ b is taken as ½ |c|², with c the series of (I + G)^(−½) b, so it cannot turn
        negative. One power of G would do for the fourth order. A cantilever needs more, since its
        inertia softens it nearly as much as its curvature stiffens it.
        """
        added = self._added_mass(a)
        power = b
        change = jnp.zeros_like(b)
        for coefficient in _INVERSE_ROOT:
            power = jnp.sum(added * power[None], axis=1)
            change += coefficient * power
        inverse_mass = self.inverse_mass[: len(a), : len(a)]
        return matmul(b + change / 2, matmul(inverse_mass, change))

    def _coupling(self, state: Parts, dt: Array) -> Parts:
        """The increments of a and b by that energy."""
        a, b = state
        count = self.manifold.pairs.leading
        pull, velocity = jax.grad(self._inertial_energy, (0, 1))(a[:count], b[:count])
        return tuple(jnp.pad(dt * x, (0, len(a) - count)) for x in (velocity, -pull))

    def _other_energy(self, u: Array, dt: Array, dw: Array, t: Array) -> tuple[Array, Now]:
        """That of noise, of terms that change with time, and of functions of a sum."""

        def evaluate(term: Term, _: Now, weights: Array) -> Array:
            return weighted_sum(weights, self.others[term](u))

        return self.equation.energy(list(self.others), evaluate, dt, dw, t)


def _for_each(weights: Float[Array, " columns"], array: Float[Array, "#columns ..."]) -> Array:
    return jnp.broadcast_to(array, (len(weights), *array.shape[1:]))


def _added(one: Potential, other: Potential) -> Potential:
    def add(a: Array | None, b: Array | None) -> Array | None:
        return a if b is None else b if a is None else a + b

    return jax.tree.map(add, one, other, is_leaf=lambda x: x is None)


def _with_gains(potential: Potential, tuning: Tuning, manifold: Manifold) -> Potential:
    """Scaling amplitudes, and not single coefficients, keeps a positive form positive."""
    if tuning.gains is None:
        return potential
    second, third, fourth = tuning.gains
    quadratic = potential.quadratic * jnp.outer(second, second)[None]
    if potential.cubic is None or potential.quartic is None:
        return Potential(potential.value, potential.linear, quadratic)
    third_pairs = manifold.pairs.products(third, third)
    fourth_pairs = manifold.pairs.products(fourth, fourth)
    cubic = potential.cubic * jnp.outer(third_pairs, third)[None]
    quartic = potential.quartic * jnp.outer(fourth_pairs, fourth_pairs)[None]
    return Potential(potential.value, potential.linear, quadratic, cubic, quartic)
