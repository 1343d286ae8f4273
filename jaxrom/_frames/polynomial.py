"""Rates that are polynomials in a system's scalar parameters."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom._core.arrays import weighted_sum
from jaxrom._core.compiled import hasty

Monomial = tuple[str, ...]
"""The names of its factors. None at all stand for 1."""
# The cases that fix a polynomial are too few for a quadratic in more parameters than this.
_MOST_QUADRATIC = 3


class Polynomial(eqx.Module):
    """Σ coefficients[i] · monomials[i], in the variables (value − middle) / half width.

    Attributes:
        monomials: the factors of each term.
        ranges: the middle and the half width of each parameter.
        coefficients: a row for each term.
    """

    monomials: tuple[Monomial, ...] = eqx.field(static=True)
    ranges: dict[str, Float[Array, "2"]]
    coefficients: Float[Array, "terms axes"]

    @classmethod
    def zero(cls, cases: Mapping[str, Any], like: Array) -> "Polynomial":
        """Over the range of some cases, with rows shaped ``like``.

        It is quadratic in a few scalars, and linear in more.
        """
        scalars = {name: np.asarray(x) for name, x in cases.items() if np.ndim(x) == 1}
        bounds = {name: (x.min(), x.max()) for name, x in scalars.items() if np.ptp(x)}
        highest = 2 if len(bounds) <= _MOST_QUADRATIC else 1
        monomials = tuple(
            monomial
            for degree in range(highest + 1)
            for monomial in itertools.combinations_with_replacement(bounds, degree)
        )
        ranges = {
            name: jnp.asarray([(low + high) / 2, (high - low) / 2], like.dtype)
            for name, (low, high) in bounds.items()
        }
        return cls(monomials, ranges, jnp.zeros((len(monomials), *like.shape), like.dtype))

    def __call__(self, system: Any) -> Float[Array, " axes"]:
        return weighted_sum(self.features(system), self.coefficients)

    def features(self, system: Any) -> Float[Array, " terms"]:
        """The monomials, at the parameters of a system."""
        return self._features({name: getattr(system, name) for name in self.ranges})

    @hasty
    def _features(self, values: dict[str, Any]) -> Float[Array, " terms"]:
        one = jnp.ones((), self.coefficients.dtype)
        variables = {
            name: (jnp.asarray(values[name], one.dtype) - scale[0]) / scale[1]
            for name, scale in self.ranges.items()
        }
        terms = [math.prod((variables[name] for name in x), start=one) for x in self.monomials]
        return jnp.stack(terms)
