"""A fitted model says which of its runs to believe, and `validate` measures the rest."""

import functools
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom import ExtrapolationWarning, Wiener
from jaxrom._backend.compiled import freeing_unused, short_lived

N, VERLET, NOISE = 40, jaxrom.StormerVerlet(), Wiener(1, 0.25, 800)
REST = np.zeros(2 * N)


class Chain(jaxrom.MechanicalSystem):
    """It is the same from both ends, so its basis holds no mode that is odd."""

    k: jax.Array
    shape: jax.Array
    weight: jax.Array = 0.0
    mass, damping = 1.0, 0.05

    def potential(self, q):
        stretch = jnp.diff(jnp.pad(q, 1))
        return self.k * jnp.sum(stretch**2 / 2 + stretch**4 / 40) - self.weight * q.sum()

    def noise_forces(self, q, p):
        return self.shape


def positions(y):
    return y[:N]


@functools.cache
def fitted():
    system = Chain(1.0, np.full(N, 0.01))
    return jaxrom.fit(system, REST, NOISE, {"k": [0.9, 1.1]}, 5e-2, VERLET, 8, observe=positions)


def run(rom, y0=REST, noise=NOISE):
    return jaxrom.solve(rom, rom.project(y0), noise, save_every=8)


def true_error(rom, y0=REST, noise=NOISE):
    full = jaxrom.solve(rom.system, y0, noise, VERLET, 8).ys[..., :N]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = rom.lift(run(rom, y0, noise))[..., :N]
    moved = full - full.mean(axis=-2, keepdims=True)
    return np.linalg.norm(found - full, axis=(-2, -1)) / np.linalg.norm(moved, axis=(-2, -1))


def record(gain=1.0, lowest=0):
    spectrum = np.fft.rfft(Wiener(5, 0.25, 800).increments()[:, 0])
    spectrum[:lowest] = 0
    return Wiener.from_increments(gain * np.fft.irfft(spectrum), 0.25)


ODD = np.pad(np.sin(np.linspace(0, 2 * np.pi, N + 2)[1:-1]), (0, N))


def test_runs_like_the_training_are_trusted_and_right():
    rom, report = fitted()
    assert report.met and report.validation_runs == 32 and report.step > 1
    assert run(rom.replace(k=1.05), noise=Wiener(9, 0.25, 800)).trusted
    assert run(rom, noise=record()).trusted and true_error(rom, noise=record()) < 5e-2
    assert jaxrom.solve(rom.system, REST, NOISE, VERLET, 8).trusted
    plain = jaxrom.reduce(rom.system, rom.basis)  # which nothing has validated
    assert not jax.eval_shape(lambda: run(plain)).trusted.shape and not run(plain).trusted


@pytest.mark.parametrize(
    ("changes", "y0", "noise", "cause"),
    [
        ({"k": 1.5}, REST, NOISE, r"k = 1.5 is outside the trained range \[0.9, 1.1\]"),
        ({"shape": np.eye(N)[7] / 10}, REST, NOISE, "the field `shape`"),
        ({}, ODD, NOISE, "the basis misses it"),  # which projects on the trained start
        ({}, REST, record(2.0), "the noise differs"),
        ({}, REST, record(lowest=100), "the noise differs"),
        ({}, REST, Wiener(1, 0.25, 800, t0=50.0), "the end time = 250"),
    ],
)
def test_a_change_is_named_once(changes, y0, noise, cause):
    rom = fitted()[0].replace(**changes)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        z0 = rom.project(y0)
    with pytest.warns(ExtrapolationWarning, match=f"{cause}.*jaxrom.validate") as caught:
        assert not jaxrom.solve(rom, z0, noise, save_every=8).trusted
    assert len(caught) == 1 and caught[0].filename == __file__


def test_transformations_and_other_cases_change_nothing():
    rom = fitted()[0]
    stiffnesses, starts = jnp.array([1.0, 60.0, 1.0]), jnp.stack([REST, REST, ODD])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        alone = [run(rom.replace(k=k), y0) for k, y0 in zip(stiffnesses, starts, strict=True)]
    assert np.isfinite(alone[1].ys).all()  # where the long step would be unstable
    both = jax.jit(jax.vmap(lambda k, y0: run(rom.replace(k=k), y0)))(stiffnesses, starts)
    assert both.trusted.tolist() == [bool(x.trusted) for x in alone] == [True, False, False]
    np.testing.assert_allclose(both.ys, [x.ys for x in alone], atol=1e-11)


def test_moments_do_not_average_what_they_did_not_trust(tmp_path):
    rom, paths = fitted()[0], Wiener(2, 0.25, 800, paths=6)
    with pytest.warns(ExtrapolationWarning, match="k = 1.3"):
        stats = jaxrom.moments(rom, rom.project(REST), paths, save_every=8, cases={"k": [1, 1.3]})
    assert stats.untrusted.tolist() == [0, 6] and stats.paths.tolist() == [6, 0]
    assert np.isnan(stats.mean[1]).all() and np.isnan(stats.variance[1]).all()
    np.testing.assert_allclose(stats.mean[0], run(rom, noise=paths).ys.mean(axis=0), atol=1e-12)
    jaxrom.save(tmp_path / "stats", stats)
    loaded = jaxrom.load(tmp_path / "stats")
    jax.tree.map(np.testing.assert_array_equal, loaded, stats)


@pytest.mark.filterwarnings("ignore:The run has not settled")
def test_stationary_leaves_out_a_few_untrusted_paths_and_gives_nothing_for_many():
    rom = fitted()[0]
    z0, observe = rom.project(REST), rom.output(positions)
    # Forty paths, of which the first few are made ten times as loud.
    increments = np.tile(Wiener(2, 0.25, 800, paths=5).increments(), (8, 1, 1))

    def variance(louder, **options):
        gains = np.where(np.arange(40) < louder, 10, 1)[:, None, None]
        noise = Wiener.from_increments(gains * increments, 0.25)
        with pytest.warns(ExtrapolationWarning, match="no statistic averages them"):
            stats = jaxrom.stationary(rom, z0, noise, observe, None, 8, **options)
        assert stats.untrusted == louder
        return stats.variance

    others = Wiener.from_increments(increments[2:], 0.25)
    full = np.asarray(jaxrom.solve(rom.system, REST, others, VERLET, 8, positions).ys)
    assert jaxrom.relative_error(variance(2), full.var(axis=(0, 1))) < 5e-2
    assert np.isnan(variance(3)).all()
    assert variance(2, keep_untrusted=True)[N // 2] > 1.5 * full[..., N // 2].var()


def acceleration(y):
    return Chain(1.0, np.full(N, 0.01)).drift(y)[N:]


def test_an_output_that_was_not_fitted_is_judged(tmp_path):
    rom, report = fitted()
    assert any("holds only for what was observed" in line for line in report.advice)
    z0, full = rom.project(REST), jaxrom.solve(rom.system, REST, NOISE, VERLET, 8).ys
    jaxrom.save(tmp_path / "rom", rom)
    loaded = jaxrom.load(tmp_path / "rom", Chain)

    def middle(y):
        return 1e-30 * y[N // 2 - 2 : N // 2]

    sol = jaxrom.solve(loaded, z0, NOISE, None, 8, loaded.output(middle))
    assert sol.trusted and jaxrom.relative_error(sol.ys, jax.vmap(middle)(full)) < 5e-2
    with pytest.warns(ExtrapolationWarning, match="the output misses the tolerance"):
        sol = jaxrom.solve(rom, z0, NOISE, None, 8, rom.output(acceleration))
    assert not sol.trusted and jaxrom.relative_error(sol.ys, jax.vmap(acceleration)(full)) > 0.15

    @jax.jit
    def is_trusted(weight):  # of the acceleration, in a function that lifts for itself
        def observe(z):
            return positions(loaded.lift(z)) + weight * acceleration(loaded.lift(z))

        return jaxrom.solve(loaded, z0, NOISE, None, 8, observe).trusted

    assert is_trusted(0.0) and not is_trusted(100.0)


def test_only_an_integrator_that_was_validated_is_trusted():
    rom, heun = fitted()[0], jaxrom.Heun()
    z0 = rom.project(REST)
    assert jaxrom.solve(rom, z0, NOISE, VERLET, 8).trusted  # which `fit` was given
    with pytest.warns(ExtrapolationWarning, match="the integrator was not validated"):
        assert not jaxrom.solve(rom, z0, NOISE, heun, 8).trusted
    targets = jaxrom.solve(rom.system, REST, NOISE, VERLET, 8).ys
    check = jaxrom.validate(rom, REST, NOISE, method=heun, targets=targets)
    assert jaxrom.solve(check.model, z0, NOISE, heun, 8).trusted


def test_validate_measures_each_run_and_extends_the_trust():
    rom, paths = fitted()[0].replace(k=1.2), Wiener(2, 0.25, 800, paths=6)
    check = jaxrom.validate(rom, REST, paths)
    np.testing.assert_allclose(check.errors, true_error(rom, noise=paths), rtol=1e-6)
    full = jaxrom.solve(rom.system, REST, paths, VERLET, 8).ys[..., :N].std(axis=0)
    sol = run(check.model, noise=paths)
    found = rom.lift(sol)[..., :N].std(axis=0)
    assert check.spread_error == pytest.approx(jaxrom.relative_error(found, full))
    assert check.met and sol.trusted.all() and run(check.model.replace(k=1.0)).trusted

    missed = jaxrom.validate(rom, ODD, paths)
    assert not missed.met and missed.model is rom and missed.errors.min() > 0.15
    measured = 2 * jaxrom.solve(rom.system, REST, paths, VERLET, 8).ys[..., :N]
    assert jaxrom.validate(rom, REST, paths, targets=measured).errors.min() > 0.45


def test_a_saved_model_trusts_what_it_did(tmp_path):
    rom, report = fitted()
    jaxrom.save(tmp_path / "rom", rom.replace(shape=np.full(N, 0.02)))
    jaxrom.save(tmp_path / "report", report)
    assert str(jaxrom.load(tmp_path / "report")) == str(report)
    loaded = jaxrom.load(tmp_path / "rom", Chain)
    with pytest.warns(ExtrapolationWarning, match="`shape`"):
        assert not run(loaded).trusted
    loaded = loaded.replace(shape=np.full(N, 0.01))
    assert run(loaded).trusted and run(pickle.loads(pickle.dumps(rom))).trusted
    with pytest.raises(ValueError, match="Pass the same observe="):
        jaxrom.validate(loaded, REST, NOISE)


@pytest.mark.parametrize(
    "function",
    [
        positions,
        lambda y: y[jnp.array([1, 30])],
        lambda y: y[33],
        lambda y: jnp.sum(y[N:] ** 2),
        lambda y: y @ np.ones(2 * N),
    ],
)
def test_a_function_of_the_full_state_is_caught(function):
    rom = fitted()[0]
    with pytest.raises(ValueError, match="rom.output"):
        jaxrom.solve(rom, rom.project(REST), NOISE, observe=function)


def test_the_reduced_state_can_be_observed_on_purpose():
    rom = fitted()[0]
    seen = jaxrom.solve(
        rom, rom.project(REST), NOISE, None, 8, lambda z: (z[0], z[-1], z @ z, z[: len(z) // 2])
    )
    np.testing.assert_allclose(seen.ys[2], (run(rom).ys ** 2).sum(axis=1))
    with pytest.raises(ValueError, match="observe returns nothing"):
        jaxrom.fit(rom.system, REST, NOISE, {"k": [0.9, 1.1]}, observe=lambda y: y[2 * N :])


def test_refine_takes_measurements_and_says_when_they_lead_away():
    rom = fitted()[0]

    def sensors(y):
        return y[jnp.array([10, 20])]

    measured = 0.5 * jaxrom.solve(rom.system, REST, NOISE, VERLET, 8).ys[:, [10, 20]]
    with pytest.warns(UserWarning, match="the error rose"):
        result = jaxrom.refine(rom, REST, NOISE, None, measured, 6, save_every=8, observe=sensors)
    assert result.losses[0] == pytest.approx(1, rel=0.1) and result.losses[-1] < result.losses[0]
    assert not result.report.met and result.report.error > fitted()[1].error


@pytest.mark.examples
def test_neither_a_steady_load_nor_a_record_hides_an_error():
    system = Chain(1.0, 0.01 * np.eye(N)[7], 0.01)
    y0, noise = functools.partial(jaxrom.equilibrium, y0=REST), record(lowest=20)
    rom, report = jaxrom.fit(
        system, y0, noise, {"k": [0.9, 1.1]}, 2e-2, VERLET, 8, observe=positions
    )
    assert report.met and true_error(rom, y0, noise) < 2e-2 and run(rom, y0, noise).trusted


def test_a_search_frees_the_code_that_it_did_not_use():
    traces = []
    double = short_lived(lambda x: (traces.append(x.shape), 2 * x)[1])
    double(np.ones(1))
    with freeing_unused():
        double(np.ones(2))
    assert double(np.ones(2)).sum() == 4 and double(np.ones(1)).sum() == 2
    assert traces == [(1,), (2,), (1,)]


def test_a_printed_system_shows_its_scalars():
    assert repr(Chain(1.25, np.ones(3))) == "Chain(k=1.25, shape=f64[3], weight=0.0)"
