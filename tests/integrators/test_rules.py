"""Code that lacks a derivative, and what a failure says about it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxrom
from jaxrom import Wiener
from tests.helpers import further


@jax.custom_vjp
def reverse_only(y):
    return y**3


reverse_only.defvjp(lambda y: (reverse_only(y), y), lambda y, g: (3 * y**2 * g,))


def on_the_host(y):
    return jax.pure_callback(
        np.errstate(over="ignore")(lambda x: np.asarray(x) ** 3),
        jax.ShapeDtypeStruct(y.shape, y.dtype),
        y,
    )


def damped(cube):
    class Damped(jaxrom.HamiltonianSystem):
        def hamiltonian(self, q, p):
            return p @ p / 2

        def force(self, q, p):
            return -cube(p)

    return Damped()


@pytest.mark.parametrize("cube", [reverse_only, on_the_host])
@pytest.mark.parametrize(
    "method", [jaxrom.Midpoint(), *further(jaxrom.StormerVerlet())], ids=["MP", "SV"]
)
def test_stiff_steps_need_no_forward_derivative(cube, method):
    for dt in (0.01, 20.0):
        p = 1.0
        for _ in range(3):  # both methods are the midpoint rule here
            p = 2 * brentq(lambda x, p=p, dt=dt: x - p + dt / 2 * x**3, -2, 2, xtol=1e-15) - p
        ys = jaxrom.solve(damped(cube), [[0, 1], [0, -1]], Wiener(0, dt, 3, 0, 2), method).ys
        np.testing.assert_allclose(ys[:, -1, 1], [p, -p], atol=1e-10)


def test_a_custom_vjp_gives_the_gradient_of_an_implicit_step():
    def end(p):
        return jaxrom.solve(damped(reverse_only), jnp.array([0, p]), Wiener(0, 20.0, 1, 0)).ys[1, 1]

    middle = brentq(lambda x: x - 1 + 10 * x**3, 0, 1, xtol=1e-15)
    np.testing.assert_allclose(jax.jit(jax.grad(end))(1.0), 2 / (1 + 30 * middle**2) - 1)


def ito(diffusion):
    class Reverting(jaxrom.ItoSDE):
        def drift(self, y):
            return 0.04 - y

        def diffusion(self, y):
            return diffusion(y)

    return Reverting()


def test_euler_maruyama_solves_a_clipped_root_and_is_pointed_to():
    model, noise = ito(lambda y: 0.25 * jnp.sqrt(jnp.maximum(y, 0))), Wiener(0, 0.02, 50, paths=300)
    y = np.full(300, 0.01)
    for dw in np.asarray(noise.increments())[..., 0].T:
        y = y + (0.04 - y) * 0.02 + 0.25 * np.sqrt(np.maximum(y, 0)) * dw
    found = jaxrom.solve(model, [0.01], noise, jaxrom.EulerMaruyama()).ys[:, -1, 0]
    np.testing.assert_allclose(found, y, atol=1e-12)
    with pytest.raises(jaxrom.SolveError, match="Heun.*Itô correction.*EulerMaruyama"):
        jaxrom.moments(model, [0.01], noise, jaxrom.Heun())


def test_the_ito_correction_of_code_without_a_forward_derivative():
    y, noise = jnp.array([0.5, 0.7]), Wiener(0, 0.1, 1)
    np.testing.assert_allclose(ito(reverse_only).stratonovich_drift(y), 0.04 - y - 1.5 * y**5)
    with pytest.raises(ValueError, match="derivative of its diffusion.*EulerMaruyama"):
        jaxrom.solve(ito(on_the_host), y, noise)
    found = jaxrom.solve(ito(on_the_host), y, noise, jaxrom.EulerMaruyama()).ys[1]
    np.testing.assert_allclose(found, y + 0.1 * (0.04 - y) + y**3 * noise.increments()[0])


def test_euler_maruyama_refuses_stratonovich_noise():
    with pytest.raises(ValueError, match="Stratonovich form.*Heun"):
        jaxrom.solve(jaxrom.problems.Kubo(0.3), [0, 1], Wiener(0, 0.1, 2), jaxrom.EulerMaruyama())


def test_a_failure_names_the_code_that_is_not_finite():
    class Kinked(jaxrom.HamiltonianSystem):
        def hamiltonian(self, q, p):
            return (jnp.linalg.norm(p) ** 2 + q @ q) / 2

    class Falling(jaxrom.SDE):
        def drift(self, y):
            return -1 + 0 * jnp.log(y)

    noise = Wiener(0, 0.001, 700, 0)
    with pytest.raises(jaxrom.SolveError, match="R2.*gradient of Kinked.hamiltonian") as caught:
        jaxrom.solve(Kinked(), [1, 0], noise, jaxrom.R2())
    assert "smaller dt" not in str(caught.value) and caught.type.__module__ == "jaxrom"
    with pytest.raises(Exception, match=r"step 301\).*Falling.drift is NaN.*within one step"):
        np.asarray(jax.jit(lambda: jaxrom.solve(Falling(), [0.3005], noise, jaxrom.Heun()).ys)())
