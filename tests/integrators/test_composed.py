import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxrom
from jaxrom import BAOAB, Composed, Midpoint, Splitting, StormerVerlet, Wiener
from jaxrom.problems import Kubo, Langevin


class Driven(jaxrom.HamiltonianSystem):
    def hamiltonian(self, q, p, t):
        return jnp.sum(p**2 / 2 - jnp.cos(q) - q * jnp.sin(t) / 2)

    def noise_hamiltonians(self, q, p):
        return jnp.sum(jnp.sin(q)) / 2

    def flows(self, dt):
        return [
            lambda q, p, dw: (q + dt * p, p),
            lambda q, p, dw, t: (
                q,
                p + dt * (jnp.sin(t) / 2 - jnp.sin(q)) - dw[0] * jnp.cos(q) / 2,
            ),
        ]


def order_of(errors):
    return np.log2(errors[0] / errors[-1]) / (len(errors) - 1)


@pytest.mark.parametrize(
    ("method", "order"),
    [(Midpoint(1e-15), 4), (StormerVerlet(), 6), (Splitting(), 4), (Splitting(), 6), (BAOAB(), 4)],
)
def test_the_order_without_noise(method, order):
    def slope(t, y):
        return y[1], np.sin(t) / 2 - np.sin(y[0])

    exact = solve_ivp(slope, (0, 4), [1, 0], "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    noises = [Wiener.from_increments(np.zeros(n), 4 / n) for n in (20, 40)]
    ends = [
        jaxrom.solve(Driven(), [1, 0], w, Composed(method, order), w.steps).ys[-1] for w in noises
    ]
    assert order_of([np.linalg.norm(y - exact) for y in ends]) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("order", [pytest.param(4, marks=pytest.mark.examples), 6])
def test_commuting_noise_gives_half_the_order(order):
    fine, errors = Wiener(0, 1 / 256, 256, paths=2000), []
    angle = 1 + fine.increments().sum(axis=(1, 2))
    for noise in (fine.coarsen(4), fine):
        y = jaxrom.solve(Kubo(1.0), [0, 1], noise, Composed(Midpoint(1e-15), order), 256).ys[:, -1]
        errors.append(
            np.sqrt(np.mean((y[:, 0] - np.sin(angle)) ** 2 + (y[:, 1] - np.cos(angle)) ** 2))
        )
    assert order_of(errors) / 2 == pytest.approx(order / 2, abs=0.15)


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (Driven(), Composed(StormerVerlet())),
        pytest.param(Langevin(), BAOAB(), marks=pytest.mark.slow),
    ],
)
def test_other_noise_gives_order_one(model, method):
    fine = Wiener(0, 1 / 4096, 4096, paths=300)
    ends = [
        jaxrom.solve(model, [1, 0], fine.coarsen(k), how, 4096).ys[:, -1]
        for k, how in ((1, jaxrom.Heun()), (128, method), (32, method))
    ]
    errors = [np.linalg.norm(y - ends[0]) for y in ends[1:]]
    assert order_of(errors) / 2 == pytest.approx(1, abs=0.15)


# Composing is the same code for both, and `test_methods.py` shows each to be symplectic.
@pytest.mark.parametrize(
    "method", [pytest.param(Midpoint(1e-15), marks=pytest.mark.examples), StormerVerlet()]
)
def test_it_is_symplectic(method):
    def flow(y):
        return jaxrom.solve(Driven(), y, Wiener(0, 0.3, 5), Composed(method, 6), throw=False).ys[-1]

    jacobian, j = (
        jax.jit(jax.jacfwd(flow))(jnp.array([1, -0.4, 0.2, 0.7])),
        np.eye(4, k=2) - np.eye(4, k=-2),
    )
    np.testing.assert_allclose(jacobian.T @ j @ jacobian, j, atol=1e-13)


def test_bad_compositions():
    with pytest.raises(ValueError, match="Heun is not symmetric"):
        Composed(jaxrom.Heun())
    with pytest.raises(ValueError, match="Use 4 or 6"):
        Composed(Midpoint(), 3)
