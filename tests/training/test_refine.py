import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxrom
from jaxrom import Wiener
from jaxrom._refine.objective import Misfit
from jaxrom.problems import FPUT, NLS
from tests.helpers import symplectic_defect

HEUN = jaxrom.Heun()


@pytest.fixture(scope="module")
def setting():
    nls, noise = NLS(48, 24.0), Wiener(0, 0.02, 500)
    y0, cases = nls.soliton(), {"epsilon": [0.95, 1.05]}
    ys = jaxrom.sweep(nls, y0, noise, cases, HEUN, 10).ys
    return jaxrom.reduce(nls, jaxrom.complex_svd(ys, 20)), y0, noise, cases, ys


def refined(setting, **options):
    return jaxrom.refine(*setting, method=HEUN, save_every=10, progress=False, **options)


def error(rom, setting):
    _, y0, noise, cases, ys = setting
    return jaxrom.relative_error(
        rom.lift(jaxrom.sweep(rom, rom.project(y0), noise, cases, HEUN, 10)), ys
    )


@pytest.mark.slow
def test_the_default_gains_and_stays_symplectic(setting):
    result = refined(setting, steps=15)
    np.testing.assert_allclose(
        result.losses[jnp.array([0, -1])],
        [error(setting[0], setting), error(result.model, setting)],
    )
    assert (np.diff(result.losses) < 0).all() and result.losses[-1] < 0.9 * result.losses[0]
    assert symplectic_defect(result.model.basis.matrix) < 1e-10


def test_sketched_residuals_reach_the_loss_that_all_of_them_do():
    """Every save gives 96,064 residuals, and every third few enough to be kept."""
    chain, verlet, noise = FPUT(n=32), jaxrom.StormerVerlet(), Wiener(0, 0.025, 1500)
    y0 = chain.mode(1)
    ys = jaxrom.solve(chain, y0, noise, verlet).ys
    rom = jaxrom.reduce(chain, jaxrom.cotangent_lift(ys[:80], dim=4))
    sketched, whole = (
        jaxrom.refine(rom, y0, noise, targets=ys[::x], method=verlet, save_every=x) for x in (1, 3)
    )
    model = sketched.model
    found = model.lift(jaxrom.solve(model, model.project(y0), noise, verlet))
    np.testing.assert_allclose(sketched.losses[-1], jaxrom.relative_error(found, ys), rtol=1e-6)
    np.testing.assert_allclose(sketched.losses[-1], whole.losses[-1], rtol=0.03)
    assert sketched.losses[-1] < 0.8 * sketched.losses[0]


@pytest.mark.slow
def test_a_reckless_optimiser_does_no_harm(setting):
    result = refined(setting, steps=4, optimizer=optax.sgd(1e4))
    assert result.losses.max() > result.losses[0] >= error(result.model, setting) * (1 - 1e-9)


def test_a_users_loss_that_blows_up_on_long_steps(setting):
    def loss(ys, targets):
        miss = jaxrom.relative_error(ys, targets)
        return jnp.where(miss < 1.05 * limit, miss, jnp.nan)

    limit = error(setting[0], setting)
    result = refined(setting, steps=8, optimizer=optax.adam(1.0), loss=loss)
    assert np.isfinite(result.losses).all() and error(result.model, setting) < limit


@pytest.mark.parametrize("match", ["paths", "moments", "statistics"])
def test_each_misfit_is_its_metric(match):
    true = np.random.default_rng(0).normal(size=(2, 5, 4, 3)) * np.arange(1, 5)[:, None]
    found = 1.1 * true + 0.2
    misfit = Misfit.of(match, true, None, axes=3, cases=2, is_still=())

    def norms(x):
        return np.linalg.norm(x, axis=-1)

    if match == "paths":
        moved = true - true.mean(axis=2, keepdims=True)
        squares = (norms(found - true) ** 2).sum(axis=2) / (norms(moved) ** 2).sum(axis=2)
    else:
        over = {"axis": 1 if match == "moments" else (1, 2), "keepdims": True}
        gaps = (norms(f(found, **over) - f(true, **over)) ** 2 for f in (np.mean, np.std))
        squares = sum(gaps) / norms(true.std(**over)).max(axis=2, keepdims=True) ** 2
    np.testing.assert_allclose(misfit(found, true), squares.mean() ** 0.5)


def test_targets_of_another_sweep_are_refused(setting):
    with pytest.raises(ValueError, match="targets has shape"):
        refined((*setting[:-1], setting[-1][:, ::2]))


class Learned(jaxrom.HamiltonianSystem):
    potential: eqx.nn.MLP

    def hamiltonian(self, q, p):
        return p @ p / 2 + self.potential(q)


@pytest.mark.slow
def test_a_network_learns_the_pendulums_force():
    starts = np.column_stack([np.linspace(-2, 2, 16), np.zeros(16)])
    noise, verlet = Wiener(0, 0.1, 10, channels=0, paths=16), jaxrom.StormerVerlet()
    truth = jaxrom.solve(
        jaxrom.problems.Langevin(0, 0), starts, Wiener(0, 0.1, 10, paths=16), verlet
    ).ys
    model = Learned(eqx.nn.MLP(1, "scalar", 16, 1, jnp.tanh, key=jax.random.key(0)))
    adam = optax.adam(optax.cosine_decay_schedule(0.05, 600))

    @eqx.filter_jit
    def step(model, state):
        loss = lambda m: jaxrom.relative_error(jaxrom.solve(m, starts, noise, verlet).ys, truth)  # noqa: E731
        updates, state = adam.update(eqx.filter_grad(loss)(model), state)
        return eqx.apply_updates(model, updates), state

    state = adam.init(eqx.filter(model, eqx.is_array))
    for _ in range(600):
        model, state = step(model, state)
    np.testing.assert_allclose(
        jax.vmap(model.drift)(starts)[:, 1], -np.sin(starts[:, 0]), atol=0.03
    )
