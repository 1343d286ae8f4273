"""Noise on every site."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest

import jaxrom
from jaxrom import Wiener
from tests.helpers import normal

N = 40
Y, SIZES = 1 + normal(N) / 4, np.linspace(0.1, 0.4, N)
DIFFUSIONS = {
    "diag": lambda y: 0.5 * jnp.diag(SIZES * y),
    "eye": lambda y: jnp.eye(len(y)) * jnp.sin(y)[:, None] / 3,
    "constant": lambda y: np.diag(SIZES) * y,
    "neighbours": lambda y: jnp.diag(y * jnp.roll(y, 1) / 4),
    "mean field": lambda y: lineax.DiagonalLinearOperator(y * jnp.fft.fft(y).real / 100),
    "tridiagonal": lambda y: lineax.TridiagonalLinearOperator(y / 4, y[1:] / 9, y[1:] ** 2 / 9),
    "not diagonal": lambda y: jnp.diag(y) / 4 + 0.01,
    "banded": lambda y: jnp.diag(y[1:], 1) / 4,
}


def decay(base, diffusion):
    methods = {"drift": lambda self, y: -y, "diffusion": lambda self, y: diffusion(y)}
    return type("Decay", (base,), methods)()


@pytest.mark.parametrize("name", DIFFUSIONS)
def test_a_step_equals_that_of_the_dense_matrix(name):
    def matrix(y):
        value = DIFFUSIONS[name](y)
        return value.as_matrix() if hasattr(value, "mv") else value

    @jax.jit
    def change(y):
        correction = jnp.einsum("ijk,kj->i", jax.jacfwd(matrix)(y), matrix(y)) / 2
        return (-y - correction) * 0.01 + matrix(y) @ noise.increments()[0]

    noise, model = Wiener(0, 0.01, 1, N), decay(jaxrom.ItoSDE, DIFFUSIONS[name])
    expected = Y + (change(Y) + change(Y + change(Y))) / 2
    np.testing.assert_allclose(
        jaxrom.solve(model, Y, noise, jaxrom.Heun()).ys[1], expected, atol=1e-13
    )
    is_operator = model._pieces(jnp.asarray(Y))[1].operator is not None
    assert is_operator == (name not in ("not diagonal", "banded"))


@pytest.mark.slow
def test_no_matrix_is_formed_and_the_correction_is_sampled():
    n, model = 200_000, decay(jaxrom.ItoSDE, lambda y: jnp.diag(0.3 * jnp.sin(y)))
    noise = Wiener(0, 0.01, 2, n)  # its matrix would take 320 GB
    dw = np.asarray(noise.increments()[0])

    def change(y):
        return (-y - 0.045 * np.sin(y) * np.cos(y)) * 0.01 + 0.3 * np.sin(y) * dw

    expected = 1 + (change(1.0) + change(1 + change(1.0))) / 2
    found = jaxrom.solve(model, np.ones(n), noise, jaxrom.Heun()).ys[1]
    np.testing.assert_allclose(found, expected, atol=1e-13)
    assert "can be sampled: a sum over 200,000" in jaxrom.explain(model, np.ones(n))


class Thermal(jaxrom.MechanicalSystem):
    mass: jax.Array
    damping = 0.5

    def potential(self, q):
        r = jnp.diff(jnp.pad(q, 1))
        return jnp.sum(r**2 / 2 + r**4 / 4 + jnp.pad(q, (0, 1)) ** 2)

    def noise_forces(self, q, p):  # at the temperature 0.3
        return lineax.DiagonalLinearOperator(jnp.full_like(p, 0.3**0.5))


@pytest.mark.slow
def test_a_chain_reaches_its_temperature_and_reduces():
    chain = Thermal(1 + np.arange(2000) % 3.0)
    ys = jaxrom.solve(chain, np.zeros(4000), Wiener(0, 0.05, 2000, 2000), jaxrom.BAOAB(), 50).ys
    assert np.mean(ys[20:, 2000:] ** 2 / chain.mass) == pytest.approx(0.3, rel=0.02)

    chain, noise = Thermal(1 + np.arange(6) % 3.0), Wiener(0, 0.05, 50, 6)
    basis = jaxrom.cotangent_lift(normal(20, 12), 12, weights=chain.mass)
    full, reduced = (
        jaxrom.solve(model, np.zeros(12), noise, jaxrom.BAOAB()).ys
        for model in (chain, jaxrom.reduce(chain, basis))
    )
    np.testing.assert_allclose(basis.lift(reduced), full, atol=1e-11)
