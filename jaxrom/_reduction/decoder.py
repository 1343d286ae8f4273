"""From reduced states to full ones, and back."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom._backend.compiled import brisk, hasty
from jaxrom._backend.cpu import is_accelerator
from jaxrom._bases.basis import Basis
from jaxrom._core.arrays import map_states, matmul
from jaxrom._frames.frame import Layout, MovingFrame
from jaxrom._systems.analysis import Analysis
from jaxrom._systems.form import Equation

# So many numbers, and a few copies of them, fit the cache of a CPU core.
_CACHED = 2**14


class Span(NamedTuple):
    """Full states as center + matrix @ features(z). Without ``features``, those are z itself."""

    center: Float[Array, " state"] | None
    matrix: Float[Array, "state features"]
    features: Callable[[Float[Array, " dim"]], Float[Array, " features"]] | None = None


class Decoder(eqx.Module):
    """A map from reduced states to full ones, with a left inverse. It need not be affine."""

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The length of the reduced state."""

    @property
    @abc.abstractmethod
    def is_paired(self) -> bool:
        """Whether the reduced state is canonical: coordinates, and then their momenta."""

    @property
    def affine(self) -> Basis | None:
        """The basis, if decoding is no more than its `lift`."""
        return None

    def span(self) -> Span | None:
        """A space of few dimensions that holds all its states, if there is one."""
        return self.affine and Span(self.affine.center, self.affine.matrix)

    @abc.abstractmethod
    def decode(self, z: Float[Array, "*batch dim"]) -> Float[Array, "*batch state"]: ...

    @abc.abstractmethod
    def encode(self, y: Float[Array, "*batch state"]) -> Float[Array, "*batch dim"]: ...


class OnBasis(Decoder):
    """y = center + A z."""

    basis: Basis

    @property
    def dim(self) -> int:
        return self.basis.dim

    @property
    def is_paired(self) -> bool:
        return self.basis.is_symplectic

    @property
    def affine(self) -> Basis:
        return self.basis

    def decode(self, z: Array) -> Array:
        return self.basis.lift(z)

    def encode(self, y: Array) -> Array:
        return self.basis.project(y)


class InFrame(Decoder):
    """y = g(s) u, with u from another decoder. Encoding puts the frame at s = 0."""

    inner: Decoder
    frame: MovingFrame
    system: Any  # whose parameters the momenta may depend on
    analysis: Analysis = eqx.field(static=True)

    @property
    def dim(self) -> int:
        return self.layout.size

    @property
    def is_paired(self) -> bool:
        return self.inner.is_paired

    def decode(self, z: Array) -> Array:
        group = self.frame.group(self._equation(z))
        own, shift = self.layout.own, self.layout.shift
        rows = z.reshape(-1, self.dim)
        basis = self.inner.affine
        if basis is None or len(rows) <= self.dim:
            return group.act(self.inner.decode(z[..., own]), z[..., shift])

        # For many states, it is the modes that are transformed, and the centre as one more.
        center = basis.lift(jnp.zeros(basis.dim, z.dtype))
        spectra = group.spectrum(jnp.vstack([basis.matrix.T.astype(z.dtype), center]))
        table = jnp.stack([spectra.real, spectra.imag], axis=1).reshape(len(spectra), -1)
        modes, offset = table[:-1], table[-1]

        def decoded(row: Array) -> Array:
            parts = jnp.split(offset + matmul(row[own], modes), 2)
            return group.placed(jax.lax.complex(*parts).reshape(spectra.shape[1:]), row[shift])

        # Each state is passed over several times, which a CPU does sooner on a few in its cache.
        batch = len(rows) if is_accelerator() else max(1, _CACHED // center.size)
        return jax.lax.map(decoded, rows, batch_size=batch).reshape(*z.shape[:-1], -1)

    def encode(self, y: Array) -> Array:
        equation = self._equation(y)
        coordinates = self.inner.encode(y)
        group = self.frame.group(equation)
        reference = self.frame.momentum.astype(y.dtype)

        def excess(u: Array) -> Array:
            return group.momenta(equation, equation.split(u)) - reference

        momenta = map_states(excess, self.inner.decode(coordinates))
        return self.layout.embed(coordinates).at[..., self.layout.momentum].set(momenta)

    @property
    def layout(self) -> Layout:
        return Layout.of(self.inner.dim, self.inner.is_paired, self.frame)

    def _equation(self, like: Array) -> Equation:
        return self.analysis.equation(self.system, like.dtype, self.frame.travels)


# --- Lifting in NumPy, for a search that would compile again for each new shape of array.

Lift: TypeAlias = Callable[[Float[np.ndarray, "saves dim"]], Float[np.ndarray, "saves state"]]

# Features are computed for this many states at a time, so that one shape serves all.
_BATCH = 64


def host_lift(decoder: Decoder) -> Lift:
    """The decoder as one dense matrix, which it holds. It must have a `span`."""
    center, matrix, features = _span(decoder)
    center = 0 if center is None else np.asarray(center)
    rows = np.asarray(matrix).T

    def lift(z: Float[np.ndarray, "saves dim"]) -> Float[np.ndarray, "saves state"]:
        if features is not None:
            batches = np.resize(z, (-(-len(z) // _BATCH), _BATCH, z.shape[1]))
            z = np.concatenate([_features(features, batch) for batch in batches])[: len(z)]
        with np.errstate(over="ignore", invalid="ignore"):  # a run may have all but blown up
            return center + z @ rows

    return lift


@brisk
def _span(decoder: Decoder) -> Span:
    span = decoder.span()
    assert span is not None
    return span


@hasty
def _features(features: Callable[..., Array], z: Float[np.ndarray, "batch dim"]) -> Array:
    return jax.vmap(features)(z)
