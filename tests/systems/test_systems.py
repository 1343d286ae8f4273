import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom.problems import NLS, Kubo
from tests.helpers import Chain, PlainChain, normal

NOISE = jaxrom.Wiener(0, 0.01, 3)


class Duffing(jaxrom.HamiltonianSystem):
    stiffness: jax.Array
    beta: jax.Array

    def hamiltonian_terms(self):
        return [
            jaxrom.Kinetic(lambda p: p @ p / 2),
            jaxrom.Potential(lambda q: jnp.sum(q**4) / 4, self.stiffness),
        ]

    def noise_hamiltonians(self, q, p):
        return self.beta * jnp.sum(q * p)

    def force(self, q, p):
        return -p

    def noise_forces(self, q, p):
        return jnp.sin(q)


def test_drift_and_diffusion_follow_the_sign_convention():
    model, y = Duffing(2, 0.5), [3.0, 5.0]
    np.testing.assert_allclose(model.drift(y), [5, -2 * 27 - 5])
    np.testing.assert_allclose(model.diffusion(y), [[1.5], [-2.5 + np.sin(3)]])
    np.testing.assert_allclose(model.energy([[y] * 3] * 2), np.full((2, 3), 12.5 + 40.5))


def test_declared_terms_equal_the_plain_formulas():
    y = normal(24)
    for name in ("drift", "diffusion", "energy"):
        declared, plain = (
            jax.jit(getattr(cls(nu=0.3), name).__call__)(y) for cls in (Chain, PlainChain)
        )
        np.testing.assert_allclose(declared, plain, atol=1e-11)


def test_replace_copies_and_lists_the_real_names():
    model = Kubo(0.1)
    assert model.replace(beta=2).beta == 2 and model.beta == 0.1
    with pytest.raises(ValueError, match="no parameter 'bta'.*'beta'.*beta, damping"):
        model.replace(bta=1)
    with pytest.raises(ValueError, match="no parameter 'eps'"):
        jaxrom.sweep(NLS(n=8), np.ones(16), NOISE, {"eps": [1.0]})


class NotQuadratic(jaxrom.HamiltonianSystem):
    def hamiltonian_terms(self):
        return [jaxrom.Quadratic(lambda q, p: jnp.sum(p**2 + 1e-3 * q**4))]


class NotInvariant(jaxrom.HamiltonianSystem):
    translation_invariant = True

    def hamiltonian(self, q, p):
        return jnp.sum(p**2) + jnp.sum(jnp.diff(q) ** 2)


class NotScalar(jaxrom.HamiltonianSystem):
    def hamiltonian(self, q, p):
        return q**2 + p**2


class NotSkew(jaxrom.PoissonSystem):
    def hamiltonian(self, y):
        return y @ y

    def poisson(self, y, v):
        return v


@pytest.mark.parametrize(
    ("model", "size", "message"),
    [
        (NotQuadratic(), 8, "declared Quadratic, but it is not"),
        (NotInvariant(), 8, "declared translation_invariant"),
        (NotScalar(), 8, "must give a scalar.*jnp.sum"),
        (NotSkew(), 8, "not skew"),
        (NotScalar(), 7, "length 7, which is odd"),
        (NLS(n=8), 14, "length 14, but this NLS needs 16"),
        (Chain(), 24, r"channels=2"),
    ],
)
def test_a_wrong_definition_is_caught(model, size, message):
    with pytest.raises(ValueError, match=message):
        jaxrom.solve(model, np.ones(size), NOISE, jaxrom.Heun())


def test_a_system_needs_an_equation_and_an_instance():
    with pytest.raises(TypeError, match="Define its method `hamiltonian`"):
        type("Empty", (jaxrom.HamiltonianSystem,), {})()
    with pytest.raises(TypeError, match="Pass an instance"):
        jaxrom.solve(Kubo, [0, 1], NOISE)


class Geometric(jaxrom.ItoSDE):
    mu: jax.Array
    sigma: jax.Array

    def drift(self, y):
        return self.mu * y

    def diffusion(self, y):
        return y[:, None] * self.sigma


def test_ito_geometric_brownian_motion_matches_its_exact_solution():
    model, noise = Geometric(0.3, jnp.array([0.8, 0.5])), jaxrom.Wiener(1, 2e-4, 5000, 2, paths=20)
    sol = jaxrom.solve(model, [1.0], noise, jaxrom.Heun(), save_every=5000)
    exact = np.exp(0.3 - (0.64 + 0.25) / 2 + noise.increments().sum(axis=1) @ model.sigma)
    np.testing.assert_allclose(sol.ys[:, -1, 0], exact, rtol=1e-3)
    np.testing.assert_allclose(model.stratonovich_drift([2.0]), [2 * (0.3 - 0.445)])


class Patchy(jaxrom.ItoSDE):
    translation_invariant = True

    def drift(self, y):
        return 0 * y

    def diffusion_terms(self):
        return [jaxrom.Local(lambda u, e: e * u, data=jnp.arange(4.0))]


def test_the_ito_correction_may_vary_in_space():
    sol = jaxrom.solve(
        Patchy(), np.ones(4), jaxrom.Wiener.from_increments(np.zeros(100), 1e-3), jaxrom.Heun()
    )
    np.testing.assert_allclose(sol.ys[-1], np.exp(-0.05 * np.arange(4) ** 2), rtol=1e-5)


def test_slips_that_would_silently_drop_a_term_are_caught():
    class Singular(jaxrom.HamiltonianSystem):
        hamiltonian = PlainChain.hamiltonian

        def noise_hamiltonian(self, q, p):
            return q.sum()

    class Rolled(jaxrom.HamiltonianSystem):
        def hamiltonian_terms(self):
            return [jaxrom.Local(lambda q, p: (q - jnp.roll(q, 1)) ** 4)]

    with pytest.raises(TypeError, match="Did you mean `noise_hamiltonians`"):
        Singular()
    with pytest.raises(ValueError, match="sees one site.*stencil"):
        jaxrom.solve(Rolled(), np.ones(8), NOISE, jaxrom.Heun())
