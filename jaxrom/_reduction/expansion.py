"""A structure's terms on a manifold, as polynomials in the modes' amplitudes u.

An energy is kept to the fourth order, and to the second in the modes that do not lead.
Each term keeps its own coefficients, so whatever multiplies a term in the user's code stays a
parameter.
"""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxrom._bases.basis import Basis
from jaxrom._core.arrays import halves, matmul, weighted_sum
from jaxrom._reduction.differences import Derivatives, Gradients
from jaxrom._reduction.manifold import Manifold, Pairs, pairs_of
from jaxrom._systems.form import Equation, Term, linearised
from jaxrom._tracing.dependence import inputs_read
from jaxrom._tracing.staging import staged

Role: TypeAlias = Literal["potential", "kinetic", "both", "force"]

# Noise with more channels than this is on every site. Its work along the curvature is left out,
# since it would take a matrix for each channel.
_MANY_COLUMNS = 32
# So many columns are written out one by one, which XLA runs twice as fast as a batch.
_FEW_COLUMNS = 3


class Potential(eqx.Module):
    """value + linear·u + ½ u·quadratic·u + x·cubic·u + x·quartic·x, with xᵢⱼ = uᵢuⱼ.

    Each array may have a first axis of columns. The last two are None if they vanish.
    """

    value: Float[Array, " *columns"]
    linear: Float[Array, "*columns modes"]
    quadratic: Float[Array, "*columns modes modes"]
    cubic: Float[Array, "*columns pairs modes"] | None = None
    quartic: Float[Array, "*columns pairs pairs"] | None = None

    def __call__(self, u: Float[Array, " modes"]) -> Float[Array, " *columns"]:
        inner = self.linear + matmul(self.quadratic, u) / 2
        if self.cubic is None or self.quartic is None:
            return self.value + matmul(inner, u)
        x = pairs_of(len(u), self.quartic.shape[-1]).products(u, u)
        higher = matmul(self.cubic, u) + matmul(self.quartic, x)
        return self.value + matmul(inner, u) + matmul(higher, x)

    def gradient(self, weights: Float[Array, " columns"]) -> Callable[[Array], Array]:
        """u ↦ the gradient of the weighted sum of the columns.

        Autodiff would multiply by the large matrix twice. A few columns are weighted only after
        that product, so that the cases of a sweep share one matrix, and do not each read their own.
        """
        linear = weighted_sum(weights, self.linear)
        if self.cubic is None or self.quartic is None:
            quadratic = weighted_sum(weights, self.quadratic)
            return lambda u: linear + matmul(quadratic, u)
        count, modes = self.cubic.shape[1:]
        pairs = pairs_of(modes, count)
        # The slopes in x and in u, taken as independent, are this matrix times (x, u).
        matrices = jnp.block([[2 * self.quartic, self.cubic], [self.cubic.mT, self.quadratic]])
        if len(weights) > _FEW_COLUMNS:
            matrices = weighted_sum(weights, matrices)[None]
            weights = jnp.ones_like(weights[:1])
        stacked = jnp.concatenate(matrices, axis=1)

        def gradient(u: Float[Array, " modes"]) -> Float[Array, " modes"]:
            images = matmul(jnp.concatenate([pairs.products(u, u), u]), stacked)
            slopes = weighted_sum(weights, images.reshape(len(weights), -1))
            return linear + slopes[count:] + pairs.pulled(u, slopes[:count])

        return gradient


class Force(eqx.Module):
    """The force offset + by_position·u + by_momentum·b on the amplitudes u, for each column."""

    offset: Float[Array, "columns modes"]
    by_position: Float[Array, "columns modes modes"] | None
    by_momentum: Float[Array, "columns modes modes"] | None


class Expansion(NamedTuple):
    """All that a condensed model computes ahead of a solve, by the number of each term."""

    potentials: dict[int, Potential]
    inverse_masses: dict[int, Float[Array, "columns modes modes"]]
    forces: dict[int, Force]


def role_of(term: Term, equation: Equation) -> Role | None:
    """What a term is to a structure, or None if no polynomial can stand for it."""
    weights = jnp.ones(term.columns, equation.dtype)
    q, p = equation.split(equation.like)

    def value(q: Array, p: Array, now: tuple) -> Array:
        return term.value((q, p), type(equation.never)(*now), weights)

    reads = inputs_read(value, q, p, tuple(equation.never))
    if reads - {0, 1}:  # its shape changes with the time, or with a sum over the state
        return None
    if not term.is_energy:
        is_small = term.columns <= _MANY_COLUMNS or not reads
        return "force" if (term.is_affine or not reads) and is_small else None
    if 1 not in reads:
        return "potential" if term.columns <= _MANY_COLUMNS or _is_linear(term, equation) else None
    if not (term.is_affine and term.is_drift) or term.is_valued:
        return None
    # The analysis joins the kinetic energy with a stiffness that has the same factor.
    return "both" if 0 in reads else "kinetic"


def can_expand(equation: Equation) -> bool:
    return all(role_of(term, equation) for term in equation.terms)


def expand(equation: Equation, basis: Basis, manifold: Manifold) -> Expansion:
    """The coefficients of each term, which `can_expand` has allowed."""
    chart = _Chart.of(equation, basis, manifold)
    expansion = Expansion({}, {}, {})
    for number, term in enumerate(equation.terms):
        role = role_of(term, equation)
        if role is None:
            raise ValueError(
                f"A term of {term.label} has changed so that this condensed model cannot hold it. "
                "Run `condense` on the new system."
            )
        if role in ("potential", "both"):
            expansion.potentials[number] = _potential(term, chart)
        if role in ("kinetic", "both"):
            expansion.inverse_masses[number] = _inverse_mass(term, chart)
        if role == "force":
            expansion.forces[number] = _force(term, chart)
    return expansion


class _Chart(NamedTuple):
    """The manifold in terms of u: q = center + u·shapes + x·curvature, and p = b·momenta."""

    equation: Equation
    center: Float[Array, " unknowns"]
    shapes: Float[Array, "modes unknowns"]
    momenta: Float[Array, "modes unknowns"]
    curvature: Float[Array, "pairs unknowns"] | None
    pairs: Pairs

    @classmethod
    def of(cls, equation: Equation, basis: Basis, manifold: Manifold) -> "_Chart":
        count = len(manifold.units)
        center = equation.like if basis.center is None else basis.center
        shapes = halves(basis.matrix.T[:count])[0] * manifold.units[:, None]
        momenta = halves(basis.matrix.T[count:])[1]
        return cls(equation, halves(center)[0], shapes, momenta, manifold.curvature, manifold.pairs)

    @property
    def rest(self) -> tuple[Array, Array]:
        return self.center, jnp.zeros_like(self.center)

    def work(
        self, function: Callable[[Array], Array], columns: int
    ) -> tuple[Float[Array, "columns modes"], Float[Array, "columns modes modes"] | None]:
        """The slope and the Hessian in u of the work of a fixed force, given by its weights."""
        weights = jnp.zeros(columns, self.center.dtype)
        if columns > _MANY_COLUMNS:
            pull = jax.vjp(function, weights)[1]
            return lax.map(lambda shape: pull(shape)[0], self.shapes).T, None
        forces = jax.vmap(function)(jnp.eye(columns, dtype=weights.dtype))
        if self.curvature is None:
            return matmul(forces, self.shapes.T), None
        return matmul(forces, self.shapes.T), self.pairs.hessian(matmul(forces, self.curvature.T))


def _is_linear(term: Term, equation: Equation) -> bool:
    """Whether an energy's gradient is a fixed vector."""
    weights = jnp.ones(term.columns, equation.dtype)
    state = equation.split(equation.like)
    return not inputs_read(lambda state: term.source(state, equation.never, weights), state)


def _for_each_column(function: Callable[[Array], object], term: Term, like: Array) -> object:
    return lax.map(function, jnp.eye(term.columns, dtype=like.dtype))


def _inverse_mass(term: Term, chart: _Chart) -> Float[Array, "columns modes modes"]:
    def column(weights: Array) -> Array:
        def velocity(p: Array) -> Array:
            return term.source((chart.center, p), chart.equation.never, weights)[1]

        slope = linearised(velocity, chart.rest[1])[1]
        matrix = matmul(lax.map(slope, chart.momenta), chart.momenta.T)
        return (matrix + matrix.T) / 2

    return jnp.asarray(_for_each_column(column, term, chart.center))


def _force(term: Term, chart: _Chart) -> Force:
    never = chart.equation.never
    ones = jnp.ones(term.columns, chart.center.dtype)
    reads = inputs_read(lambda state: term.value(state, never, ones), chart.rest)
    offset, by_position = chart.work(lambda w: term.value(chart.rest, never, w), term.columns)

    def slopes(part: int, directions: Array) -> Array:
        def column(weights: Array) -> Array:
            def force(x: Array) -> Array:
                state = (x, chart.rest[1]) if part == 0 else (chart.center, x)
                return term.value(state, never, weights)

            slope = linearised(force, chart.rest[part])[1]
            return matmul(chart.shapes, lax.map(slope, directions).T)

        return jnp.asarray(_for_each_column(column, term, chart.center))

    if 0 in reads:
        own = slopes(0, chart.shapes)
        by_position = own if by_position is None else by_position + own
    return Force(offset, by_position, slopes(1, chart.momenta) if 1 in reads else None)


def _potential(term: Term, chart: _Chart) -> Potential:
    never = chart.equation.never
    momentum = chart.rest[1]
    zeros = jnp.zeros(term.columns, momentum.dtype)
    value = jax.grad(lambda weights: term.value(chart.rest, never, weights))(zeros)

    def gradient(weights: Array, q: Array) -> Array:
        return term.source((q, momentum), never, weights)[0]

    if _is_linear(term, chart.equation):
        linear, hessian = chart.work(lambda w: gradient(w, chart.center), term.columns)
        if hessian is None:
            hessian = jnp.zeros((1, *chart.pairs.number.shape), linear.dtype)
        return Potential(value, linear, hessian)

    def gradients(q: Array) -> Float[Array, "columns unknowns"]:
        units = np.eye(term.columns, dtype=q.dtype)
        if term.columns > _FEW_COLUMNS:
            return jax.vmap(gradient, (0, None))(jnp.asarray(units), q)
        return jnp.stack([gradient(jnp.asarray(weights), q) for weights in units])

    # Staging takes the work on the geometry out of the loops.
    at = functools.partial(staged(gradients, (), (chart.center,))[1], [])
    return Potential(value, *_taylor(at, term.is_affine, chart))


def _taylor(gradients: Gradients, is_affine: bool, chart: _Chart) -> tuple[Array, ...]:
    """The coefficients of an energy, from its gradient g. With the shapes ψ and K = g′:

    quadratic   ψKψ + the Hessian of g·θx
    cubic       θKψ + g″[ψ, ψ]·ψ / 6
    quartic     ½ θKθ + ½ g″[ψ, ψ]·θ + g‴[ψ, ψ, ψ]·ψ / 24
    """
    shapes = chart.shapes
    curvature = chart.curvature
    pairs = chart.pairs
    count = len(shapes)
    level, slope = (linearised if is_affine else jax.linearize)(gradients, chart.center)
    directions = shapes if curvature is None else jnp.concatenate([shapes, curvature])
    stiffness = _symmetric(matmul(lax.map(slope, directions), directions.T).swapaxes(0, 1))
    work = matmul(level, directions.T)
    if curvature is None:
        return work, stiffness

    quadratic = stiffness[:, :count, :count] + pairs.hessian(work[:, count:])
    cubic = stiffness[:, count:, :count]
    quartic = stiffness[:, count:, count:] / 2
    if not is_affine:
        derivatives = Derivatives(gradients, chart.center, shapes, pairs.leading)
        more_cubic, more_quartic = _higher_terms(derivatives, directions, pairs)
        cubic += more_cubic
        quartic += more_quartic
    return work[:, :count], quadratic, cubic, _symmetric(quartic)


def _higher_terms(
    derivatives: Derivatives, directions: Float[Array, "directions unknowns"], pairs: Pairs
) -> tuple[Float[Array, "columns pairs modes"], Float[Array, "columns pairs pairs"]]:
    """The terms in g″ and g‴.

    A product of two lesser modes is no pair. So a monomial that holds one is carried by its other
    groupings into pairs, which are two of the three, and these count one and a half times.
    """
    count = len(pairs.number)
    i = pairs.first
    j = pairs.second
    dtype = directions.dtype
    copies = pairs.copies.astype(dtype)
    is_lesser = np.arange(count) >= pairs.leading
    second, third = derivatives.both(directions)

    regrouped = np.where(is_lesser[j, None] & is_lesser, 1.5, 1).astype(dtype)
    cubic = regrouped * copies[:, None] * second[:, i, j, :count] / 6
    quartic = copies[:, None] * second[:, i, j, count:] / 2
    weights = regrouped[:, j] * np.outer(copies, copies)
    quartic += weights * third[:, i[:, None], i, j[:, None], j] / 24
    # The curvature of two leading modes stiffens two lesser ones.
    between = pairs.number[i[:, None], i]
    stiffening = second[:, j[:, None], j, count + between] / (2 * copies[between])
    return jnp.asarray(cubic), jnp.asarray(quartic) + jnp.where(
        is_lesser[j, None] & is_lesser[j], stiffening, 0
    )


def _symmetric(matrices: Float[Array, "columns size size"]) -> Float[Array, "columns size size"]:
    return (matrices + matrices.mT) / 2
