"""The reduced model of a structure on a quadratic manifold."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrom._bases.basis import Basis
from jaxrom._core.arrays import cast_floats
from jaxrom._reduction.cache import Cache, Recipe
from jaxrom._reduction.decoder import Decoder
from jaxrom._reduction.expansion import Expansion
from jaxrom._reduction.manifold import Manifold, OnManifold
from jaxrom._reduction.model import ReducedHamiltonian
from jaxrom._reduction.polynomial_field import PolynomialField, Tuning


class CondensedModel(ReducedHamiltonian):
    """The modes of ``basis``, a manifold that bends their span, and a quartic energy on it."""

    _manifold: Manifold = eqx.field(kw_only=True)
    _tuning: Tuning = eqx.field(kw_only=True)

    @classmethod
    def of(cls, recipe: Recipe) -> Self:
        assert recipe.manifold is not None
        parts = recipe.system, recipe.basis, None, (), Cache.of(recipe)
        return cls(*parts, _manifold=recipe.manifold, _tuning=Tuning())

    def with_basis(self, basis: Basis) -> Any:
        """The model on other modes. No run of it is trusted until it has been through `validate`.

        Args:
            basis: a symplectic basis. The manifold belongs to the modes, so a basis of another
                size or kind gives a plain projection, as `reduce` does.

        Raises:
            ValueError: if it is of other states, or is not symplectic.
        """
        if (basis.dim, basis.kind) == (self.basis.dim, self.basis.kind):
            return super().with_basis(basis)
        flat = ReducedHamiltonian(self.system, self.basis, None, (), self._cache, self._trust)
        return flat.with_basis(basis)

    def _details(self) -> list[str]:
        modes = "1 mode" if self.dim == 2 else f"{self.dim // 2} modes"
        if self._manifold.curvature is None:
            return [f"{modes}, linear"]
        inertia = "" if self._manifold.inertia is None else " with its inertia"
        return [f"{modes} on a quadratic manifold{inertia}"]

    def _on_fewer_channels(self, like: Array, channels: int) -> None:
        return None  # a heat bath stirs the modes that are left out, so `fit` learns such a model

    def _tuned(self, tuning: Tuning) -> Self:
        return dataclasses.replace(self, _tuning=tuning)

    @property
    def _recipe(self) -> Recipe:
        return Recipe(self.system, self.basis, None, (), self._manifold)

    @property
    def _decoder(self) -> Decoder:
        return OnManifold(self.basis, self._manifold)

    @property
    def _work(self) -> float:
        if self._manifold.curvature is None:
            return self.dim**2
        pairs = len(self._manifold.curvature)
        # The added mass takes one product with its coefficients, and its gradient another.
        inertia = 0 if self._manifold.inertia is None else 2 * self._manifold.pairs.leading**4
        return pairs * (pairs + 3 * self.dim) + inertia

    def _field(self, like: Array) -> PolynomialField:
        self._split(like)
        model = cast_floats(self._current(), like.dtype)
        expansion = model._cache.operators
        assert isinstance(expansion, Expansion)
        equation = model._cache.analysis.equation(model.system, like.dtype)
        return PolynomialField(equation, expansion, model._manifold, model._tuning)

    def _hamiltonians(self, z: Float[Array, " dim"], t: Any) -> Float[Array, " 1+channels"]:
        field = self._field(z)
        clocks = jnp.ones(1 + field.channels, z.dtype)
        return jax.grad(lambda x: field.energy(z, x[0], x[1:], jnp.asarray(t, z.dtype)))(clocks)
