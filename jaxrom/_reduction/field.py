"""The increment of a reduced model."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrom._core.arrays import Parts, matmul, weighted_sum
from jaxrom._reduction.assembly import Assembly, Ingredients
from jaxrom._reduction.samples import Interpolation
from jaxrom._systems.field import Field, LinearSolver, Map


class ReducedField(Field):
    """Projected affine terms, sampled sums, and the rest by plain projection."""

    is_dense = True

    def __init__(self, ingredients: Ingredients, parts: int = 1) -> None:
        self.ingredients, self.parts = ingredients, parts
        self.channels = ingredients.projection.equation.channels
        self.is_paired = (
            ingredients.projection.equation.parts == 2
            and ingredients.projection.basis.is_symplectic
        )
        self._plain = Assembly(ingredients, parts)

    def increment(self, state: Parts, dt: Array, dw: Array, t: Array) -> Parts:
        return self._plain.increment(state, dt, dw, t)

    def partitioned(self) -> Field:
        # A cotangent lift reduces q and p apart, which keeps stages explicit.
        projection, _, samples = self.ingredients
        apart = projection.basis.kind == "cotangent" and projection.equation.parts == 2
        if apart and not any(isinstance(sample.rule, Interpolation) for sample in samples):
            return ReducedField(self.ingredients, parts=2)
        return super().partitioned()

    def linear_solver(self, dt: Array) -> LinearSolver | None:
        ingredients, equation = self.ingredients, self.ingredients.projection.equation
        drifts = {term: x for term, x in ingredients.affine.items() if term.is_drift}
        if not drifts:
            return None
        size, silent = ingredients.projection.basis.dim, jnp.zeros(self.channels, dt.dtype)
        matrix, offset = jnp.eye(size, dtype=dt.dtype), jnp.zeros(size, dt.dtype)
        for term, affine in drifts.items():
            form, w = (
                ingredients.velocity(term, affine.source),
                term.weights(equation.never, dt / 2, silent),
            )
            matrix, offset = (
                matrix - weighted_sum(w, form.matrix),
                offset + weighted_sum(w, form.offset),
            )
        inverse = _balanced_inverse(matrix)
        rest = Assembly(ingredients, 1, inverse, without=drifts)

        def iteration(y: Parts, dw: Array, t: Array) -> Map:
            known = matmul(y[0] + offset, inverse.T)
            return lambda x: (known + rest.increment(x, dt / 2, dw / 2, t)[0],)

        return LinearSolver(iteration, None)


def _balanced_inverse(matrix: Array) -> Array:
    """The inverse, by way of a similar matrix that is free of the coordinates' units."""
    sizes = jnp.abs(jax.lax.stop_gradient(matrix))

    def sweep(_: int, scale: Array) -> Array:
        scaled = sizes * (scale[None] / scale[:, None])
        return scale * (scaled.sum(axis=1) / scaled.sum(axis=0)) ** 0.25

    scale = jax.lax.fori_loop(0, 16, sweep, jnp.ones_like(sizes[0]))
    ratios = scale[None] / scale[:, None]
    return jnp.linalg.inv(matrix * ratios) / ratios
