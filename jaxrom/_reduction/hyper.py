"""What every kind of hyper-reduction shares."""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrom._reduction.projection import Projection
from jaxrom._reduction.samples import Sample


class HyperReduction(eqx.Module):
    """The base class of the ways to sample a system's local terms."""

    snapshots: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def _sample(self, projection: Projection, index: int) -> list[Sample]:
        """Choose the sites for the term at position ``index``."""


def undeclared_terms(projection: Projection) -> list[str]:
    """The terms that can be neither projected ahead nor sampled."""
    if not projection.is_constant:
        return [f"{type(projection.system).__name__}.poisson, which depends on the state,"]
    pieces = projection.pieces
    return [p.label for p in pieces if p.sites is None and not projection.is_projected(p)]


def training_shifts(projection: Projection, count: int) -> Array:
    """Positions of the frame, spread over the domain, to train moving terms at."""
    axes = len(projection.system._grid(projection.like))
    shifts = np.random.default_rng(0).uniform(size=(count, axes))
    return jnp.asarray(shifts, projection.like.dtype)
