import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom import Wiener
from jaxrom.problems import NLS, Kubo
from tests.helpers import Blowup, Forced, check_derivatives, methods_but, normal


# `throw=False` spares the compilation of the messages. A failure would still show, as NaN.
@pytest.mark.parametrize("method", methods_but("R2", "StormerVerlet"))
def test_parameters_states_and_increments(method):
    def loss(a, beta, nu, y0, dw):
        noise = Wiener.from_increments(dw, 0.05)
        sol = jaxrom.solve(Forced(a, beta, nu), y0, noise, method, 3, throw=False)
        return jnp.sin(sol.ys).sum()

    check_derivatives(loss, 0.3, 0.4, 0.2, normal(4) / 2, normal(10, 2) / 5)


@pytest.mark.slow
def test_through_a_sweep_and_moments():
    noise, heun = Wiener(0, 0.05, 300, 2, paths=5), jaxrom.Heun()

    def loss(a, betas, y0):
        swept = jaxrom.sweep(Forced(a), y0, noise, {"beta": betas}, heun, 300, throw=False).ys
        stats = jaxrom.moments(Forced(a), y0, noise, heun, 100)
        return jnp.sin(swept).sum() + (stats.mean + stats.variance + stats.stderr).sum()

    check_derivatives(loss, 0.1, [0.1, 0.2], normal(4) / 2, step=1e-6)


@pytest.mark.slow
def test_through_a_stiff_grid():
    nls, weights = NLS(n=1024), normal(2048, seed=3)

    def loss(epsilon, y0):
        model, noise = nls.replace(epsilon=epsilon), Wiener(0, 0.01, 20)
        return jaxrom.solve(model, y0, noise, save_every=20, throw=False).ys[-1] @ weights

    check_derivatives(loss, 1.0, nls.soliton())


@pytest.mark.slow
def test_a_hessian_vector_product_matches_the_closed_form():
    noise = Wiener(0, 2e-5, 25_000)
    w = noise.increments().sum()

    def ours(x):
        return jaxrom.solve(Kubo(*x), [1, 0], noise, save_every=25_000, throw=False).ys[-1, 0]

    def exact(x):
        return Kubo(*x).exact([1, 0], 0.5, w)[0]

    x, v = jnp.array([0.3, 0.2]), jnp.array([1.0, -2.0])
    found, expected = (
        jax.jit(lambda x, f=f: jax.jvp(jax.grad(f), (x,), (v,))[1])(x) for f in (ours, exact)
    )
    np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())


def test_a_failed_case_leaves_the_other_gradients_finite():
    def loss(rates, y0):
        sol = jaxrom.sweep(
            Blowup(), y0, Wiener(0, 1e-3, 1500), {"rate": rates}, save_every=1500, throw=False
        )
        return jnp.where(sol.ok, sol.ys[:, -1, 0], 0).sum()

    by_rate, by_start = jax.grad(loss, (0, 1))(jnp.array([0.1, 1.0]), jnp.ones(1))
    np.testing.assert_allclose(by_rate, [1.5 / 0.85**2, 0], rtol=1e-5)
    np.testing.assert_allclose(by_start, [1 / 0.85**2], rtol=1e-5)


def test_ten_times_the_steps_take_at_most_four_times_the_memory():
    def memory(steps):
        nls, noise = NLS(), Wiener(0, 0.01, steps)
        loss = lambda y: jaxrom.solve(nls, y, noise, jaxrom.Heun(), steps, throw=False).ys[-1, 0]  # noqa: E731
        return (
            jax.jit(jax.grad(loss))
            .lower(nls.soliton())
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    assert memory(200_000) <= 4 * memory(20_000) < 1e9


@pytest.mark.slow
def test_a_gradient_stores_only_a_few_states_for_each_implicit_step():
    nls, noise = NLS(), Wiener(0, 0.01, 256)

    def loss(epsilon):
        model = nls.replace(epsilon=epsilon)
        return jaxrom.solve(model, nls.soliton(), noise, save_every=256, throw=False).ys[-1, 0]

    memory = jax.jit(jax.grad(loss)).lower(1.0).compile().memory_analysis().temp_size_in_bytes
    assert memory <= 4 * noise.steps * nls.soliton().nbytes


def test_a_derivative_gets_the_fallback_that_its_run_did_not_need():
    class Stiff(jaxrom.SDE):
        def drift(self, y):
            return -100 * y

    def end(y0):  # at rest, plain iteration ends at once, though it is no contraction
        return jaxrom.solve(Stiff(), y0, jaxrom.Wiener(0, 0.1, 3, 0)).ys[-1, 0]

    assert jax.grad(end)(jnp.zeros(1))[0] == pytest.approx((-4 / 6) ** 3)
