"""Systems of different kinds, each written as its formula. Nothing is declared."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental import sparse

import jaxrom


class Lattice(jaxrom.HamiltonianSystem):
    """Random masses and springs on a square, held at its edge."""

    strength: Any
    masses: Any
    across: Any
    along: Any

    def hamiltonian(self, q: Array, p: Array) -> Array:
        u = jnp.pad(q.reshape(self.masses.shape), 1)
        energy = jnp.sum(p**2 / (2 * self.masses.ravel()))
        for k, r in ((self.across, jnp.diff(u[:, 1:-1], axis=0)), (self.along, jnp.diff(u[1:-1]))):
            energy += jnp.sum(k * (r**2 / 2 + self.strength * r**4 / 4))
        return energy

    def noise_hamiltonians(self, q: Array, p: Array) -> Array:
        return 0.01 * jnp.mean(q)


class Network(jaxrom.HamiltonianSystem):
    """Springs between points in the plane."""

    strength: Any
    points: Any
    edges: Any

    def hamiltonian(self, q: Array, p: Array) -> Array:
        def lengths(x: Array) -> Array:
            return jnp.linalg.norm(x[self.edges[:, 0]] - x[self.edges[:, 1]], axis=1)

        stretch = lengths(self.points + q.reshape(-1, 2)) - lengths(self.points)
        return p @ p / 2 + self.strength / 2 * stretch @ stretch


class Field2D(jaxrom.HamiltonianSystem):
    """Sine-Gordon on a torus, with two noises."""

    strength: Any

    def hamiltonian(self, q: Array, p: Array) -> Array:
        u = q.reshape(round(q.size**0.5), -1)
        slope = (jnp.roll(u, 1, 0) - u) ** 2 + (jnp.roll(u, 1, 1) - u) ** 2
        return jnp.sum(p**2) / 2 + jnp.sum(slope / 2 + self.strength * (1 - jnp.cos(u)))

    def noise_hamiltonians(self, q: Array, p: Array) -> Array:
        return 0.01 * jnp.stack([jnp.sum(q), jnp.sum(jnp.sin(q))])


class Spectral(jaxrom.HamiltonianSystem):
    """A cubic and quintic Schrödinger field, in complex numbers."""

    strength: Any
    k: Any

    def hamiltonian(self, q: Array, p: Array) -> Array:
        psi = q + 1j * p
        slope = jnp.fft.ifft(1j * self.k * jnp.fft.fft(psi))
        density = jnp.abs(psi) ** 2
        return jnp.sum(jnp.abs(slope) ** 2 / 2 - self.strength * density**2 / 4 + density**3 / 50)


class Drag(jaxrom.HamiltonianSystem):
    """A chain with nonlinear dashpots between its masses, and noise through them."""

    strength: Any

    def hamiltonian(self, q: Array, p: Array) -> Array:
        return (p @ p + jnp.sum(jnp.diff(q) ** 2)) / 2

    def force(self, q: Array, p: Array) -> Array:
        tension = self.strength * jnp.tanh(jnp.diff(p))
        return jnp.zeros_like(p).at[:-1].add(tension).at[1:].add(-tension)

    def noise_forces(self, q: Array, p: Array) -> Array:
        return 0.01 * jnp.stack([jnp.sin(q), jnp.ones_like(q)], axis=1)


class Embedded(jaxrom.HamiltonianSystem):
    """Atoms on a random graph, each with an energy that depends on its neighbours' density."""

    strength: Any
    edges: Any

    def hamiltonian(self, q: Array, p: Array) -> Array:
        i, j = self.edges.T
        density = jax.ops.segment_sum(jnp.exp(-((q[i] - q[j]) ** 2)), i, len(q))
        return jnp.sum(p**2 + q**2) / 2 - self.strength * jnp.sum(jnp.sqrt(1 + density))


class Kirchhoff(jaxrom.HamiltonianSystem):
    """A string whose tension is a function of its whole length."""

    strength: Any

    def hamiltonian(self, q: Array, p: Array) -> Array:
        length = jnp.mean(jnp.sqrt(1 + jnp.diff(jnp.pad(q, 1)) ** 2))
        return p @ p / 2 + len(q) * self.strength * (length - 0.5) ** 2


class Phases(jaxrom.SDE):
    """Kuramoto's oscillators on a sparse graph."""

    strength: Any
    graph: Any

    def drift(self, y: Array) -> Array:
        sin = jnp.sin(y)
        cos = jnp.cos(y)
        return self.strength * (cos * (self.graph @ sin) - sin * (self.graph @ cos)) - y / 10

    def diffusion(self, y: Array) -> Array:
        return 0.01 * jnp.cos(y)


class Soliton(jaxrom.HamiltonianSystem):
    """The paper's NLS, as it is printed there."""

    epsilon: Any
    beta: Any
    dx: Any

    def hamiltonian(self, q: Array, p: Array) -> Array:
        slope = ((jnp.roll(q, -1) - q) / self.dx) ** 2 + ((jnp.roll(p, -1) - p) / self.dx) ** 2
        return jnp.sum(slope / 2 - self.epsilon / 4 * (q**2 + p**2) ** 2)

    def noise_hamiltonians(self, q: Array, p: Array) -> Array:
        return -self.beta / 2 * jnp.sum(q**2 + p**2)


class Steel(jaxrom.HamiltonianSystem):
    """St Venant–Kirchhoff tetrahedra with lumped masses, shaken at their clamped nodes."""

    young: Any
    damping: Any
    shaking: Any
    masses: Any
    cells: Any
    gradients: Any
    volumes: Any

    @classmethod
    def on(cls, points: Any, cells: Any, fixed: Any, density: float = 8050.0, **values: Any) -> Any:
        edges = points[cells[:, 1:]] - points[cells[:, :1]]
        volumes = np.abs(np.linalg.det(edges)) / 6
        free = np.setdiff1d(cells, fixed)
        masses = np.bincount(cells.ravel(), np.repeat(density * volumes / 4, 4))[free]
        number = np.full(len(points), len(free))  # the last row of the displacements is zero
        number[free] = np.arange(len(free))
        mesh = {"cells": number[cells], "gradients": np.linalg.inv(edges), "volumes": volumes}
        return cls(masses=np.repeat(masses, 3), **mesh, **values)

    def hamiltonian(self, q: Array, p: Array) -> Array:
        u = jnp.pad(q.reshape(-1, 3), ((0, 1), (0, 0)))[self.cells]
        h = jnp.einsum("eai,eja->eij", u[:, 1:] - u[:, :1], self.gradients)
        strain = (h + h.mT + h.mT @ h) / 2
        mu, lam = self.young / 2.6, self.young * 0.3 / (1.3 * 0.4)
        density = mu * jnp.sum(strain**2, (1, 2)) + lam / 2 * jnp.trace(strain, 0, 1, 2) ** 2
        return jnp.sum(p**2 / self.masses) / 2 + self.volumes @ density

    def force(self, q: Array, p: Array) -> Array:
        return -self.damping * p

    def noise_forces(self, q: Array, p: Array) -> Array:
        return -self.shaking * self.masses * (jnp.arange(len(q)) % 3 == 2)


def _random_edges(n: int) -> np.ndarray:
    """A ring, with a random short cut from each node."""
    first = np.tile(np.arange(n), 2)
    steps = np.append(np.ones(n, int), np.random.default_rng(0).integers(2, 6, n))
    return np.stack([first, (first + steps) % n], axis=1)


def _lattice(n: int) -> tuple[Any, int]:
    side = round(n**0.5)
    draw = np.random.default_rng(0).lognormal
    shapes = (side, side), (side + 1, side), (side, side + 1)
    return Lattice(1.0, *(draw(0, 0.3, shape) for shape in shapes)), 2 * n


def _phases(n: int) -> tuple[Any, int]:
    graph = scipy.sparse.coo_array((np.ones(2 * n), tuple(_random_edges(n).T)), shape=(n, n))
    return Phases(1.0, sparse.BCOO.from_scipy_sparse(graph + graph.T)), n


# For a square number of sites, each gives a system and the length of its state.
KINDS: dict[str, Callable[[int], tuple[Any, int]]] = {
    "disordered lattice": _lattice,
    "spring network": lambda n: (
        Network(1.0, 5 * np.random.default_rng(0).normal(size=(n, 2)), _random_edges(n)),
        4 * n,
    ),
    "2-D field": lambda n: (Field2D(1.0), 2 * n),
    "spectral complex field": lambda n: (Spectral(1.0, np.fft.fftfreq(n, 1 / n) / 4), 2 * n),
    "nonlinear force": lambda n: (Drag(1.0), 2 * n),
    "embedded atoms": lambda n: (Embedded(1.0, _random_edges(n)), 2 * n),
    "function of a sum": lambda n: (Kirchhoff(1.0), 2 * n),
    "SDE on a sparse graph": _phases,
}
