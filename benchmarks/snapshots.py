"""The runs that models are inferred from."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxrom


class Wave(jaxrom.HamiltonianSystem):
    """A linear wave on the unit circle, of speed 1."""

    def hamiltonian(self, q: Array, p: Array) -> Array:
        return (p @ p + jnp.sum((len(q) * (jnp.roll(q, 1) - q)) ** 2)) / 2


class Quartic(jaxrom.HamiltonianSystem):
    """A chain of hardening springs between two walls, whose stiffness fluctuates."""

    n: int = eqx.field(static=True)

    def hamiltonian(self, q: Array, p: Array) -> Array:
        r = self._strain(q)
        return p @ p / 2 + jnp.sum(r**2 / 2 + r**4 / 4)

    def noise_hamiltonians(self, q: Array, p: Array) -> Array:
        return 0.02 * jnp.sum(self._strain(q) ** 2) / 2

    def _strain(self, q: Array) -> Array:
        return (self.n + 1) * jnp.diff(jnp.pad(q, 1))


def wave_runs(n: int) -> tuple[Wave, Array, Array, jaxrom.Wiener]:
    """A bump at rest, for 2,000 midpoint steps. The first 200 are one lap."""
    x = np.arange(n) / n
    noise = jaxrom.Wiener(0, 0.005, 2000, channels=0)
    sol = jaxrom.solve(Wave(), np.append(np.exp(-(((x - 0.5) / 0.12) ** 2)), 0 * x), noise)
    return Wave(), sol.ts, sol.ys, noise


def chain_runs(chain: Quartic, key: int, paths: int | None) -> tuple[Any, jaxrom.Wiener]:
    """From its lowest mode, for three periods."""
    x = np.linspace(0, 1, chain.n + 2)[1:-1]
    noise = jaxrom.Wiener(key, 0.005, 1200, paths=paths)
    return jaxrom.solve(chain, np.append(0.1 * np.sin(np.pi * x), 0 * x), noise), noise
