"""The stochastic nonlinear Schrödinger equation."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrom._core.checks import count
from jaxrom._systems.hamiltonian import HamiltonianSystem
from jaxrom._systems.terms import Local, Quadratic, Term


class NLS(HamiltonianSystem):
    """i dψ + (ψₓₓ + ε|ψ|²ψ) dt + βψ ∘ dW = 0, periodic, by central differences.

    With ψ = q + ip, H = Σⱼ ½|ψⱼ₊₁ − ψⱼ|²/Δx² − ¼ε|ψⱼ|⁴ and h = −½β Σⱼ |ψⱼ|². The
    noise only turns the phase: ψ is exp(iβW) times the deterministic solution.

    Attributes:
        n: the number of grid points. The state has length 2n.
        length: the period of the domain.
        beta: the strength of the noise.
        epsilon: the strength of the nonlinearity.
    """

    n: int = eqx.field(static=True, default=256)
    length: ArrayLike = 60.0
    beta: ArrayLike = 0.15
    epsilon: ArrayLike = 1.0

    translation_invariant = True

    def __check_init__(self) -> None:
        count(self.n, "n", minimum=3)

    @property
    def state_size(self) -> int:
        return 2 * self.n

    @property
    def x(self) -> Array:
        """The grid points, from 0 up to ``length``."""
        return jnp.arange(self.n) * (self.length / self.n)

    def hamiltonian_terms(self) -> Sequence[Term]:
        def stretch(q: Array, p: Array) -> Array:
            return jnp.sum((jnp.roll(q, -1) - q) ** 2 + (jnp.roll(p, -1) - p) ** 2)

        return [
            Quadratic(stretch, (self.n / self.length) ** 2 / 2),
            Local(lambda q, p: (q**2 + p**2) ** 2, -self.epsilon / 4),
        ]

    def noise_terms(self) -> Sequence[Term]:
        return [Quadratic(lambda q, p: jnp.sum(q**2 + p**2), -self.beta / 2)]

    def soliton(self, speed: ArrayLike = 1.0, center: ArrayLike | None = None) -> Array:
        """The state ψ = √2 sech(ξ) exp(i·speed·ξ/2), a soliton for ε = 1.

        Here ξ is the periodic distance from ``center``, by default the middle.
        """
        half = self.length / 2
        xi = (self.x - (half if center is None else center) + half) % self.length - half
        psi = jnp.sqrt(2.0) / jnp.cosh(xi) * jnp.exp(0.5j * speed * xi)
        return jnp.concatenate([psi.real, psi.imag])
