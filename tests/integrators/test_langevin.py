import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import jaxrom
from jaxrom import BAOAB, Wiener
from jaxrom.problems import KdV, Kubo, Langevin


class Springs(jaxrom.MechanicalSystem):
    stiffness: jax.Array
    damping: jax.Array
    kicks: jax.Array
    mass = 2.0

    def potential(self, q):
        return q @ (self.stiffness * q) / 2

    def noise_forces(self, q, p):
        return self.kicks


@pytest.mark.parametrize("damping", [[[0.7]], [[3.0, 1.0], [1.0, 0.5]]])
def test_a_harmonic_wells_variance_is_exact_at_a_long_step(damping):
    n = len(damping)
    stiffness, kicks = np.array([2.0, 1.0][:n]), np.linalg.cholesky(2 * 0.3 * np.array(damping))
    model, units = Springs(stiffness, np.array(damping), kicks), np.eye(3 * n)
    noise = Wiener.from_increments(units[:, None, 2 * n :], 1.6)
    images = jaxrom.solve(model, units[:, : 2 * n], noise, BAOAB()).ys[:, 1].T
    step, push = images[:, : 2 * n], images[:, 2 * n :]
    covariance = scipy.linalg.solve_discrete_lyapunov(step, 1.6 * push @ push.T)
    np.testing.assert_allclose(covariance[:n, :n], np.diag(0.3 / stiffness), atol=1e-12)


def test_a_large_matrix_of_damping():
    n = 300
    damping = scipy.sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    model, y0 = Springs(np.ones(n), damping, np.ones(n)), np.cos(np.arange(2.0 * n))
    zero, one = np.zeros((n, n)), np.eye(n)
    exact = scipy.linalg.expm(np.block([[zero, one / 2], [-one, -damping.toarray() / 2]])) @ y0
    found = jaxrom.solve(model, y0, Wiener.from_increments(np.zeros(200), 0.005), BAOAB(), 200)
    np.testing.assert_allclose(found.ys[-1], exact, atol=1e-5)


class DoubleWell(Langevin):
    def potential(self, q):
        return self.amplitude * (q**2 - 1) ** 2


def test_the_density_in_a_double_well():
    noise = Wiener(0, 0.1, 600, paths=40_000)
    starts = np.outer(np.resize([1, -1], 40_000), [1.0, 0.0])
    q = jaxrom.solve(DoubleWell(), starts, noise, BAOAB(), 600).ys[:, -1, 0]
    x = (np.arange(3200) + 0.5) / 1000 - 1.6
    chances = np.exp(-2 * (x**2 - 1) ** 2).reshape(16, -1).sum(axis=1)
    counts = np.histogram(q, 16, (-1.6, 1.6))[0]
    expected = counts.sum() * chances / chances.sum()
    assert ((counts - expected) ** 2 / expected).sum() < 37.7  # χ² with 15 degrees, at 99.9%


@pytest.mark.slow
def test_kramers_rate():
    model = DoubleWell(damping=2.0, sigma=(2 * 2.0 / 5) ** 0.5)  # the barrier is 5 kT
    noise = Wiener(0, 0.1, 20_000, paths=1000)
    times = np.asarray(jaxrom.first_passage(model, [-1, 0], noise, lambda y: y[0] > 1, BAOAB()))
    rate = np.isfinite(times).sum() / np.minimum(times, 2000).sum()
    kramers = (5**0.5 - 1) / 2 * 8**0.5 / (2 * np.pi) * np.exp(-5)
    assert rate == pytest.approx(kramers, rel=0.2)  # the formula is right to about kT/barrier


class Quadratic(Langevin):
    def force(self, q, p):
        return -p * jnp.abs(p)


class Parametric(Langevin):
    def noise_forces(self, q, p):
        return p


@pytest.mark.parametrize(
    ("model", "size", "reason"),
    [
        (Kubo(0.1), 2, "noise moves q"),
        (Quadratic(), 2, "not linear in p"),
        (Parametric(), 2, "noise depends on p"),
        (KdV(16), 16, "not a HamiltonianSystem"),
    ],
)
def test_other_forms_are_refused(model, size, reason):
    with pytest.raises(ValueError, match=reason):
        jaxrom.solve(model, np.ones(size), Wiener(0, 0.1, 2), BAOAB())
