import diffrax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom import Wiener
from jaxrom.interop import diffrax_solver, diffrax_terms
from jaxrom.problems import Kubo
from tests.helpers import Blowup, Forced, methods_but, normal


def through_diffrax(terms, solver, y0, steps, dt, **options):
    grid = diffrax.StepTo(jnp.arange(steps + 1) * dt)
    return diffrax.diffeqsolve(
        terms, solver, 0, steps * dt, None, y0, stepsize_controller=grid, **options
    )


@pytest.mark.parametrize("method", methods_but("R2", "StormerVerlet"))
def test_the_same_increments_give_our_results(method):
    peers = {jaxrom.Heun: diffrax.Heun(), jaxrom.R2: diffrax.Ralston()}
    noise, y0 = Wiener(0, 0.05, 40, 2), jnp.asarray(normal(4)) / 2
    solver = peers.get(type(method)) or diffrax_solver(method)
    found = through_diffrax(diffrax_terms(Forced(), noise), solver, y0, 40, 0.05).ys[-1]
    np.testing.assert_allclose(found, jaxrom.solve(Forced(), y0, noise, method).ys[-1], atol=1e-8)


def test_a_scalar_brownian_tree():
    tree, kubo = (
        diffrax.VirtualBrownianTree(0, 1, 1e-4, (), jnp.array([0, 1], jnp.uint32)),
        Kubo(0.3),
    )
    found = through_diffrax(
        diffrax_terms(kubo, tree),
        diffrax_solver(jaxrom.Midpoint()),
        jnp.array([0.0, 1.0]),
        500,
        0.002,
    )
    np.testing.assert_allclose(found.ys[-1], kubo.exact([0, 1], 1, tree.evaluate(0, 1)), atol=1e-3)


def test_a_failed_step_is_reported():
    found = through_diffrax(
        diffrax_terms(Blowup()),
        diffrax_solver(jaxrom.Midpoint()),
        jnp.ones(1),
        20,
        0.1,
        throw=False,
    )
    assert found.result == diffrax.RESULTS.nonlinear_divergence


def test_a_noise_is_not_extended_past_its_end():
    terms = diffrax_terms(Kubo(0.3), Wiener(0, 0.1, 5))
    assert np.isnan(through_diffrax(terms, diffrax.Heun(), jnp.ones(2), 6, 0.1).ys).all()
