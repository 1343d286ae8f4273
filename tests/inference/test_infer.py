import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxrom
from benchmarks.snapshots import Quartic, chain_runs, wave_runs
from jaxrom import Wiener
from jaxrom._cli.main import main
from tests.helpers import normal


class Small(jaxrom.HamiltonianSystem):
    stiffness: jax.Array = 1.0
    drag: jax.Array = 0.0

    def hamiltonian(self, q, p):
        coupling = 0.3 * q[0] ** 2 * q[1] + 0.1 * q[0] * p[1] + 0.25 * jnp.sum(q**4)
        return p @ p / 2 + (self.stiffness * q[0] ** 2 + 2 * q[1] ** 2) / 2 + coupling

    def noise_hamiltonians(self, q, p):
        return jnp.stack([0.2 * q[0] * q[1], 0.1 * p[0] + 0.05 * q[1] ** 2])

    def force(self, q, p):
        return -self.drag * p


def predict(model, y0, noise, every=1):
    return model.lift(jaxrom.solve(model, model.project(y0), noise, save_every=every))


@functools.cache
def small():
    noise, cases = Wiener(0, 0.05, 300, 2, paths=2), {"stiffness": [0.8, 1.3]}
    runs = jaxrom.sweep(Small(drag=0.05), normal(2, 4), noise, cases, jaxrom.Midpoint(1e-15))
    return runs, noise, jaxrom.infer(runs.ys, runs.ts, 4, 4, noise, cases)


def test_a_known_system_is_recovered_and_is_a_model_like_any_other(tmp_path):
    runs, noise, (model, report) = small()
    assert report.error < 1e-6 and "scalar damping" in str(report)
    jaxrom.save(tmp_path / "model", model)
    found, truth = jaxrom.load(tmp_path / "model").replace(stiffness=1.1), Small(1.1, 0.05)
    for y in normal(3, 4, seed=3):
        z, matrix = found.project(y), found.basis.matrix
        np.testing.assert_allclose(matrix @ found.drift(z), truth.drift(y), atol=1e-6)
        np.testing.assert_allclose(matrix @ found.diffusion(z), truth.diffusion(y), atol=1e-6)
    swept = jaxrom.sweep(model, model.project(runs.ys[0, :, 0]), noise, runs.cases)
    np.testing.assert_allclose(model.lift(swept), runs.ys, atol=1e-5)
    slope = jax.grad(lambda k: model.replace(stiffness=k).energy(z))(1.0)
    origin = jax.grad(lambda k: model.replace(stiffness=k).energy(model.project(0 * y)))(1.0)
    assert float(slope - origin) == pytest.approx(y[0] ** 2 / 2, abs=1e-6)
    with pytest.warns(jaxrom.ExtrapolationWarning):
        jaxrom.sweep(model, model.project(runs.ys[0, :, 0]), noise, {"stiffness": [1.0, 2.0]})
    with pytest.raises(ValueError, match="Did you mean 'stiffness'"):
        model.replace(stifness=1)


@pytest.mark.slow
def test_a_wave_is_predicted_far_past_its_data():
    wave, ts, ys, noise = wave_runs(200)
    model, report = jaxrom.infer(ys[:201], ts[:201], 16)
    rom = jaxrom.reduce(wave, model.basis)
    ours, intrusive = (jaxrom.relative_error(predict(x, ys[0], noise), ys) for x in (model, rom))
    assert ours < 1.1 * intrusive and "bounded" not in str(report)


@pytest.mark.slow
def test_a_noisy_chain_on_a_new_path():
    chain = Quartic(48)
    runs, noise = chain_runs(chain, 0, 3)
    model, report = jaxrom.infer(runs.ys, runs.ts, 10, 4, noise)
    new, fresh = chain_runs(chain, 1, None)
    error = jaxrom.relative_error(predict(model, new.ys[0], fresh), new.ys)
    assert error < min(3e-2, 2 * report.error)


@pytest.mark.slow
def test_sparse_uneven_saves_in_any_units_and_refinement():
    ts = np.cumsum(np.random.default_rng(0).uniform(0.2, 0.4, 120))
    even = ts[0] + 0.25 * np.arange(41)

    def duffing(times):
        found = solve_ivp(
            lambda t, y: (y[1], -y[0] - y[0] ** 3),
            ts[[0, -1]],
            [1, 0],
            "DOP853",
            times,
            rtol=1e-11,
            atol=1e-12,
        )
        return found.y.T

    errors = []
    for units, tick in (([1, 1], 1), ([1e-9, 1e6], 1e9)):
        model, report = jaxrom.infer(duffing(ts) * units, ts * tick, 2, 4)
        found = predict(model, np.array([units[0], 0.0]), Wiener(0, 0.05 * tick, 200, 0), 5)
        np.testing.assert_allclose(found / np.array(units), duffing(even), atol=1e-3)
        errors.append(report.error)
    assert errors[0] == pytest.approx(errors[1], rel=1e-2)

    linear, noise = jaxrom.infer(duffing(even), even, 2)[0], Wiener(0, 0.25, 40, 0)
    result = jaxrom.refine(
        linear, [1, 0], noise, None, duffing(even), 8, method=jaxrom.Heun(), progress=False
    )
    assert result.losses[-1] < 0.7 * result.losses[0]


@pytest.mark.filterwarnings("ignore:The inferred model is off")
def test_a_bad_model_is_not_passed_off():
    t = np.arange(200.0)[:, None]
    for ys, words in (
        (np.hstack([np.cos(2.5 * t), np.sin(2.5 * t)]), "too far apart"),
        (np.exp(-t * [0.01, 0.03]), "do not look Hamiltonian"),
        (normal(200, 2), "do not look Hamiltonian"),
        (np.hstack([np.cosh(t / 50 - 2), np.sinh(t / 50 - 2)]), "not bounded below"),
    ):
        assert words in str(jaxrom.infer(ys, t[:, 0], 2)[1])
    assert not jaxrom.infer(np.hstack([np.cos(t / 9), -np.sin(t / 9)]), t[:, 0], 2)[1].advice


def test_bad_requests_are_refused_at_once():
    ys, ts = normal(30, 80), np.arange(30.0)
    for arguments, message in (
        ((ys, ts, 40, 6), "past the limit of 6,000"),
        ((ys, ts, 20), "30 snapshots are too few"),
        ((ys, ts[::-1], 2), "rising order"),
        ((ys[:, :79], ts, 2), "needs its momentum"),
        ((ys, ts, 2, 2, Wiener(0, 0.3, 100)), "noise's grid"),
        ((ys, ts, 2, 2, None, {"a": [1, 2]}), "leading axes"),
    ):
        with pytest.raises(ValueError, match=message):
            jaxrom.infer(*arguments)


@pytest.mark.parametrize("flags", [[], ["--dt", "0.1", "--degree", "2", "--layout", "rows"]])
def test_the_command_on_a_complex_field(flags, tmp_path, capsys):
    t, x = np.linspace(0, 6, 61), np.linspace(0, 2 * np.pi, 16, endpoint=False)
    psi = np.exp(1j * (x - t[:, None])) + np.exp(2j * (x - 1.7 * t[:, None])) / 2
    np.savez(tmp_path / "run.npz", psi=psi, **({} if flags else {"t": t}))
    command = ["infer", str(tmp_path / "run.npz"), "--dim", "4", "--out", str(tmp_path)]
    assert main([*command, *flags]) == 0
    assert "Prediction error" in capsys.readouterr().out and (tmp_path / "run.jaxrom.png").exists()
    found = predict(jaxrom.load(tmp_path / "run.jaxrom"), psi[0], Wiener(0, 0.1, 60, 0))
    np.testing.assert_allclose(found, np.hstack([psi.real, psi.imag]), atol=1e-3)
