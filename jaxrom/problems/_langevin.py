"""Langevin particles in a given field."""

import jax.numpy as jnp
from jax import Array

from jaxrom._core.arrays import Numbers
from jaxrom._systems.hamiltonian import HamiltonianSystem


class Langevin(HamiltonianSystem):
    """dq = p dt and dp = (−V′(q) − νp) dt + σ dW, for one particle on each path.

    The density of the paths solves the Vlasov equation with Lenard–Bernstein
    collisions, fₜ + p f_q − V′f_p = (νpf + ½σ²f_p)_p. The field is the wave
    V = amplitude · (1 − cos q); a subclass overrides `potential` for another.

    Attributes:
        damping: the collision frequency ν.
        sigma: the strength of the noise.
        amplitude: the strength of the field.
    """

    damping: Array | float = 1.0
    sigma: Array | float = 1.0
    amplitude: Array | float = 1.0

    state_size = 2

    def potential(self, q: Array) -> Array:
        """V at each position."""
        return self.amplitude * (1 - jnp.cos(q))

    def hamiltonian(self, q: Array, p: Array) -> Array:
        return jnp.sum(p**2 / 2 + self.potential(q))

    def noise_hamiltonians(self, q: Array, p: Array) -> Array:
        return -self.sigma * q

    def force(self, q: Array, p: Array) -> Array:
        return -p * self.damping

    def stationary_density(self, y: Numbers) -> Array:
        """exp(−2νH/σ²) at states with any leading axes. It is not normalised."""
        return jnp.exp(-2 * self.energy(y) * self.damping / self.sigma**2)
