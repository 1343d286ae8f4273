"""Peakons of the Camassa–Holm equation, with transport noise."""

import jax.numpy as jnp
from jax import Array

from jaxrom._core.arrays import Numbers, as_real, halves
from jaxrom._systems.hamiltonian import HamiltonianSystem


class Peakons(HamiltonianSystem):
    """The waves u(x) = Σ pᵢ exp(−|x − qᵢ|/α), as many as the state holds.

    H = ½ Σᵢⱼ pᵢpⱼ exp(−|qᵢ − qⱼ|/α) and h = σ Σ pᵢ. The solution is the
    deterministic one, shifted by σW.

    Attributes:
        sigma: the strength of the noise.
        alpha: the width of a peak.
    """

    sigma: Array | float = 0.0
    alpha: Array | float = 1.0

    def hamiltonian(self, q: Array, p: Array) -> Array:
        return p @ jnp.exp(-jnp.abs(q[:, None] - q) / self.alpha) @ p / 2

    def noise_hamiltonians(self, q: Array, p: Array) -> Array:
        return self.sigma * jnp.sum(p)

    def velocity(self, y: Numbers, x: Numbers) -> Array:
        """u at the points ``x``, on a last axis, for states with any leading axes."""
        q, p = halves(as_real(y, "y"))
        peaks = jnp.exp(-jnp.abs(as_real(x, "x") - q[..., None]) / self.alpha)
        return jnp.sum(p[..., None] * peaks, axis=-2)
