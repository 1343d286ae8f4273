import math
import pickle
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom import Wiener
from jaxrom._selection.baseline import Stopwatch, Timing
from jaxrom._validation.draws import spread_cases
from jaxrom._validation.stepping import Stepping, cheapest
from jaxrom.problems import KdV, Kubo
from tests.helpers import PlainChain, normal, soliton_runs


def test_a_soliton_model_keeps_its_promise_and_warns_outside_its_range():
    nls, y0, noise, cases, _ = soliton_runs()
    rom, report = jaxrom.fit(nls, y0, noise, cases, tolerance=2e-2, save_every=10)
    assert report.met and report.dim == rom.dim <= 24 and rom.frame is not None and rom.points
    assert str(report).startswith("Tolerance 2.0e-02 met.") and f"dim {rom.dim}" in str(report)
    assert rom.frame.turns and report.step == 10
    # The soliton's frequency is 1 + c²/4, and the noise turns it by βW.
    np.testing.assert_allclose(2 * np.pi * rom.frame.rates(nls)[:, -1], [1.25, 0.15], rtol=1e-2)
    fresh, model = Wiener(7, 0.01, 1500), rom.replace(epsilon=1.015)
    reduced = rom.lift(jaxrom.solve(model, rom.project(y0), fresh, save_every=10))
    full = jaxrom.solve(model.system, y0, fresh, save_every=10).ys
    assert jaxrom.relative_error(reduced, full) <= report.error
    for change in ({"epsilon": 1.1}, {"beta": 0.3}):
        with pytest.warns(jaxrom.ExtrapolationWarning, match="outside the trained range") as caught:
            jaxrom.solve(rom.replace(**change), rom.project(y0), fresh, save_every=10)
        assert caught[0].filename == __file__
    with pytest.warns(jaxrom.ExtrapolationWarning, match="misses"):
        rom.project(nls.soliton(center=3.0))

    result = jaxrom.refine(
        rom, y0, Wiener(0, 0.01, 300), cases, steps=5, save_every=10, progress=False
    )
    assert result.losses[-1] < 0.8 * result.losses[0] and result.model.points == rom.points
    # That run was too short. Over the whole of the fit's job, what comes back is no worse.
    assert result.report.met and result.report.step == report.step
    assert result.report.error < 1.1 * report.error


def test_the_baseline_is_the_cheapest_that_passes():
    costs = {("a", 8): np.inf, ("a", 4): 3, ("a", 2): 6, ("b", 8): 1, ("b", 4): 2, ("b", 2): 4}
    ladders = [[(name, step) for step in (8, 4, 2)] for name in "ab"]
    for failing, best in (([("b", 8)], ("b", 4, 2)), ([("b", 8), ("b", 4)], ("a", 4, 3))):
        found = cheapest(
            ladders, lambda *x: costs[x], lambda *x, no=failing: x not in no, Stepping("a", 1, 12)
        )
        assert found[:3] == best


def test_a_bar_is_shown_on_a_terminal_and_never_in_a_log(capsys, monkeypatch):
    def printed(**options):
        jaxrom.moments(Kubo(0.1), [1, 0], Wiener(0, 0.1, 2, paths=2), jaxrom.Heun(), **options)
        jax.effects_barrier()
        return capsys.readouterr().err

    assert not printed()
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "moments" in printed() and not printed(progress=False)


@pytest.mark.slow
def test_a_poisson_system_with_transport_noise():
    kdv = KdV(128, sigma=0.05)
    rom, report = jaxrom.fit(
        kdv, kdv.soliton(), Wiener(0, 1e-3, 800), {"sigma": [0.03, 0.06]}, 2e-2
    )
    assert report.met and isinstance(rom, jaxrom.PoissonSystem) and rom.dim <= 24
    np.testing.assert_allclose(rom.frame.rates(kdv)[:, 0] * 2, [1, 0.05], rtol=2e-2)


class Sorted(PlainChain):
    def force(self, q, p):
        return jax.numpy.sort(q) / 100


def test_a_miss_is_said_plainly():
    noise = Wiener(0, 0.05, 100, 2, paths=2)
    with pytest.warns(UserWarning, match="did not meet the tolerance of 0.001"):
        _, report = jaxrom.fit(
            Sorted(), normal(24) / 4, noise, {"shape": [0.4, 0.6]}, 1e-3, jaxrom.Heun(), max_dim=4
        )
    assert not report.met and report.error == max(report.q_error, report.p_error) > 1e-3
    line = f"test_fit.py:{Sorted.force.__code__.co_firstlineno + 1}"
    assert all(words in str(report) for words in ("NOT met", "raise max_dim", "`sort`", line))


def report_with(timing):
    return jaxrom.FitReport(0.1, 0.05, 8, 4, "", Stopwatch(timing), 9.5, (), ())


def test_a_report_is_timed_once_when_it_is_first_asked_and_in_its_own_precision(tmp_path):
    precisions = []

    def measure():
        precisions.append(jnp.zeros(()).dtype)
        return Timing(1.0, 0.25, "Heun at every step")

    with jax.enable_x64(False):
        report = report_with(measure)
    assert report.met and jax.jit(lambda x: x.error)(report) < 0.1 and not precisions
    jaxrom.save(tmp_path / "report", report)
    for copy in (jaxrom.load(tmp_path / "report"), pickle.loads(pickle.dumps(report))):
        assert eqx.tree_equal(copy, report) and "Heun at every step" in str(copy)
    assert report.speedup == 4 and precisions == [np.float32]


def test_the_report_derives_its_verdicts():
    slow, fast = (report_with(Timing(1.0, seconds, "")) for seconds in (2.0, 0.25))
    assert (fast.speedup, fast.break_even, slow.break_even) == (4, 13, math.inf)
    assert "does not pay" in str(slow) and "does not pay" not in str(fast)


@pytest.mark.parametrize("count", [2, 5])
def test_validation_reaches_both_edges_of_every_parameter(count):
    cases = jaxrom.grid(**{f"p{i}": [i, i + 1.0] for i in range(count)})
    chosen = spread_cases(cases)
    for i in range(count):
        values = [float(case[f"p{i}"]) for case in chosen]
        assert min(values) == i and max(values) == i + 1 and len(set(values)) == 6


def test_bad_requests():
    nls, y0, noise, cases, _ = soliton_runs()
    with pytest.raises(ValueError, match="tolerance=0"):
        jaxrom.fit(nls, y0, noise, cases, 0)
    with pytest.raises(TypeError, match="concrete"):
        jax.jit(lambda y: jaxrom.fit(nls, y, noise, cases))(y0)


class Transport(jaxrom.PoissonSystem):
    """A linear wave between two walls."""

    speed: jax.Array

    def hamiltonian(self, y):
        return self.speed * (y @ (y * np.linspace(1, 2, len(y)))) / 2

    def poisson(self, y, v):
        padded = jax.numpy.pad(v, 1)
        return padded[:-2] - padded[2:]


def test_a_poisson_system_that_is_not_periodic():
    y0, noise = np.exp(-(np.linspace(-4, 4, 100) ** 2)), Wiener(0, 0.05, 100, channels=0)
    rom, report = jaxrom.fit(Transport(1.0), y0, noise, {"speed": [0.9, 1.1]}, 1e-2, jaxrom.Heun())
    assert report.met and rom.dim <= 16
    full = jaxrom.solve(Transport(1.05), y0, noise, jaxrom.Heun(), 10).ys
    found = rom.lift(jaxrom.solve(rom.replace(speed=1.05), rom.project(y0), noise, save_every=10))
    assert jaxrom.relative_error(found, full) < 1e-2


class Ringing(jaxrom.MechanicalSystem):
    """Independent oscillators, of which the noise drives two."""

    stiffness: jax.Array
    mass, damping = 1.0, 0.1

    def potential(self, q):
        return self.stiffness * jnp.sum((jnp.arange(1.0, 7.0) * q) ** 2) / 2

    def noise_forces(self, q, p):
        return jnp.array([1.0, 0.5, 0, 0, 0, 0])


def test_a_model_follows_a_full_one_that_subdivides_its_steps(tmp_path):
    y0, noise, fresh = np.zeros(12), Wiener(0, 1.0, 40), Wiener(1, 1.0, 40)
    rom, report = jaxrom.fit(Ringing(1.0), y0, noise, {"stiffness": [0.9, 1.1]}, 5e-2)
    assert report.met and "cut it into 16" in report.advice[0]
    jaxrom.save(tmp_path / "rom", rom)
    rom, z0 = jaxrom.load(tmp_path / "rom", Ringing), rom.project(y0)

    full = jaxrom.solve(Ringing(1.0), y0, fresh, save_every=2)
    uncut = jaxrom.solve(Ringing(1.0), y0, fresh, jaxrom.Midpoint(), 2)
    sol = jax.jit(lambda z: jaxrom.solve(rom, z, fresh, save_every=2))(z0)
    np.testing.assert_allclose(sol.ts, full.ts)
    assert sol.trusted and jaxrom.relative_error(rom.lift(sol), full.ys) < 5e-2
    assert jaxrom.relative_error(uncut.ys, full.ys) > 0.3
    assert jaxrom.validate(rom, y0, fresh, {"stiffness": [0.95]}, save_every=2).met
