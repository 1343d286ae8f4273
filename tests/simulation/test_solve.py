import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom import Wiener
from jaxrom.problems import NLS, Kubo
from tests.helpers import Blowup, compilations


def test_grid_varies_the_last_name_fastest():
    cases = jaxrom.grid(a=[1, 2], b=[3, 4, 5])
    assert cases["a"].tolist() == [1, 1, 1, 2, 2, 2] and cases["b"].tolist() == [3, 4, 5] * 2


def test_axes_of_a_sweep_over_paths_with_their_own_starts():
    noise, y0 = Wiener(0, 1e-3, 1000, paths=3), np.array([[0, 1], [1, 0], [2, 2]])
    sol = jaxrom.sweep(
        Kubo(0.0),
        y0,
        noise,
        {"beta": [0.1, 0.5]},
        jaxrom.Heun(),
        300,
        lambda y: {"y": y, "q": y[0]},
    )
    assert sol.ys["y"].shape == (2, 3, 5, 2) and sol.ok.shape == (2, 3) and sol.ok.all()
    w = noise.increments().sum(axis=(1, 2))
    np.testing.assert_allclose(sol.ys["y"][1, :, -1], Kubo(0.5).exact(y0, 1, w), atol=1e-3)
    table = sol.to_xarray()
    assert table["q"].dims == ("case", "path", "time") and table["beta"].values.tolist() == [
        0.1,
        0.5,
    ]
    np.testing.assert_array_equal(table["q"].isel(case=1).sel(time=1.0), sol.ys["q"][1, :, -1])


def test_a_users_vmap_equals_a_sweep_and_new_values_do_not_recompile():
    nls, y0 = NLS(n=16, length=12.0), NLS(n=16, length=12.0).soliton()

    def run(beta, epsilon, seed=0, rtol=None):
        model = nls.replace(beta=beta, epsilon=epsilon)
        return jaxrom.solve(model, y0, Wiener(seed, 0.01, 30), jaxrom.Midpoint(rtol)).ys

    single = run(0.2, 1.1)
    with compilations() as names:
        other = run(1.0, 0.3, 5, 1e-9)
    assert np.abs(other - single).max() > 0.01 and not names
    cases = jaxrom.grid(beta=[0.1, 0.2], epsilon=[0.9, 1.1])
    swept = jaxrom.sweep(nls, nls.soliton(), Wiener(0, 0.01, 30), cases).ys
    np.testing.assert_allclose(jax.vmap(run)(cases["beta"], cases["epsilon"]), swept, atol=1e-11)
    np.testing.assert_allclose(single, swept[3], atol=1e-11)


def test_results_agree_without_the_one_kernel_switch(monkeypatch):
    nls, noise = NLS(n=32), Wiener(0, 0.01, 50)
    y0 = nls.soliton()

    def run(throw=True):  # a new `observe` forces a new trace
        return jaxrom.solve(nls, y0, noise, jaxrom.Heun(), observe=lambda y: y, throw=throw).ys

    def is_tagged():
        return "xla_cpu_small_call" in jax.jit(lambda: run(throw=False)).lower().as_text()

    fused = run()
    assert is_tagged() == (jax.default_backend() == "cpu" and jax.__version_info__ < (0, 12))
    monkeypatch.setenv("JAXROM_ONE_KERNEL", "0")
    assert not is_tagged()
    np.testing.assert_allclose(run(), fused, atol=1e-13)


@pytest.mark.parametrize(
    ("method", "cause"),
    [(jaxrom.Heun(), r"blew up.*t = 1\.0"), (jaxrom.Midpoint(), r"t = 0\.99.*did not converge")],
)
def test_a_failure_raises_with_its_time_or_spoils_only_its_case(method, cause):
    noise, cases = Wiener(0, 1e-3, 1500, channels=0), {"rate": [0.1, 1.0, -1.0]}
    with pytest.raises(jaxrom.SolveError, match=cause + ".*smaller dt"):
        jaxrom.sweep(Blowup(), [1.0], noise, cases, method, 100)
    sol = jaxrom.sweep(Blowup(), [1.0], noise, cases, method, 100, throw=False)
    assert sol.ok.tolist() == [True, False, True]
    assert np.isfinite(sol.ys[1, :10]).all() and np.isnan(sol.ys[1, 11:]).all()
    np.testing.assert_allclose(sol.ys[::2, -1, 0], [1 / 0.85, 1 / 2.5], rtol=1e-5)


def test_a_failure_under_jit_still_raises():
    with pytest.raises(Exception, match="blew up"):
        jax.jit(lambda y: jaxrom.solve(Blowup(), y, Wiener(0, 0.1, 50), jaxrom.Heun()).ys)(
            jnp.ones(1)
        ).block_until_ready()


def test_an_output_too_large_is_refused():
    with pytest.raises(ValueError, match="would take.*save_every"):
        jaxrom.solve(Kubo(0.1), [0, 1], Wiener(0, 0.1, 10**7, paths=10**6), jaxrom.Heun())


def test_progress_bars_reach_their_end(capsys):
    noise = Wiener(0, 0.1, 600, paths=5)
    jaxrom.solve(Kubo(0.1), [0, 1], noise, jaxrom.Heun(), 600, progress=True)
    jaxrom.moments(Kubo(0.1), [0, 1], noise, jaxrom.Heun(), 600, progress=True)
    jax.effects_barrier()
    shown = capsys.readouterr().err
    assert "600/600" in shown and "5/5" in shown


def test_sums_over_short_axes_of_large_arrays_are_right():
    table = np.random.default_rng(0).normal(size=(2, 1500, 2))

    class Mixed(jaxrom.SDE):
        def drift(self, y):
            return jnp.sum(table * y[:, None], axis=(0, 2))

    ys = jaxrom.solve(
        Mixed(), np.ones(1500), jaxrom.Wiener(0, 0.1, 3, channels=0), jaxrom.Heun()
    ).ys
    rate = 0.1 * table.sum(axis=(0, 2))
    np.testing.assert_allclose(ys[-1], (1 + rate + rate**2 / 2) ** 3, rtol=1e-13)
