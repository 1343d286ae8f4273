"""Matching statistics, where paths diverge."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

import jaxrom
from benchmarks.random_vibration import BuckledBeam
from jaxrom import Wiener
from jaxrom._validation.criterion import PathError, criterion_for

VERLET = jaxrom.StormerVerlet()
POINTS = 7


def signals(generator, runs, saves, memory=0.9):
    """Independent autoregressions of variance 1, shaped as runs of a state of length 1."""
    white = generator.normal(size=(runs, saves + 100, 1))
    return scipy.signal.lfilter([(1 - memory**2) ** 0.5], [1, -memory], white, axis=1)[:, 100:]


def score(found, references, cases=None, observe=None, lenient=False):
    criterion = criterion_for("statistics", PathError.of(1, observe, references, 0.05))
    criterion = criterion.for_choosing() if lenient else criterion
    return criterion.score(zip(found, references, strict=True), cases=cases)


@pytest.mark.parametrize(
    ("runs", "saves"), [pytest.param(16, 400, marks=pytest.mark.slow), (4, 1600), (1, 6400)]
)
def test_a_model_just_past_the_tolerance_seldom_passes(runs, saves):
    generator = np.random.default_rng(0)
    scores = [
        score(1.1 * signals(generator, runs, saves), signals(generator, runs, saves))
        for _ in range(200)
    ]
    spreads = [x.agreement.spread for x in scores]
    assert np.mean([x.most <= 0.1 for x in spreads]) <= 0.03
    # The variance of an autoregression's mean is (1 + ρ) / (1 − ρ) over its length.
    exact = np.sqrt((1 + 1.1**2) * 19 / (runs * saves))
    stated = np.sqrt(np.mean([x.agreement.mean.stderr**2 for x in scores]))
    assert 0.9 < stated / exact < 1.3


def test_the_errors_are_those_of_numpy_in_any_units():
    generator = np.random.default_rng(1)
    references = generator.normal(size=(5, 50, 3))
    found = 1.2 * references + 0.1 * generator.normal(size=references.shape) + 0.3
    size = np.linalg.norm(references.std(axis=(0, 1)))
    mean = np.linalg.norm((found - references).mean(axis=(0, 1))) / size
    spread = np.linalg.norm(found.std(axis=(0, 1)) - references.std(axis=(0, 1))) / size
    plain = score(found, references)
    np.testing.assert_allclose(
        [plain.agreement.mean.error, plain.agreement.spread.error], [mean, spread]
    )
    assert score(1e-9 * (found + 1e4), 1e-9 * (references + 1e4)).error == pytest.approx(
        plain.error
    )


def test_errors_of_two_cases_do_not_cancel():
    references = signals(np.random.default_rng(2), 8, 400)
    found = references + 0.2 * np.array([1, -1] * 4)[:, None, None]
    assert score(found, references, cases=[0, 1] * 4, lenient=True).error > 0.15


def test_few_short_or_repeated_runs_pass_only_if_the_paths_agree():
    generator = np.random.default_rng(3)
    references = signals(generator, 1, 40)
    assert score(1.01 * references, references).error < 0.05
    assert score(references[:, ::-1], references).error > 0.05  # whose statistics are the same
    again = [np.repeat(x, 16, axis=0) for x in (references[:, ::-1], references)]
    assert score(*again).error > 0.05
    assert score(references[:, :1] + 1, references[:, :1]).error == np.inf


def test_chance_excuses_neither_a_wild_run_nor_a_failed_one():
    references = signals(np.random.default_rng(4), 8, 400)
    for factor in (30, 1e300, np.nan):
        found = references * np.append(np.ones(7), factor)[:, None, None]
        assert score(found, references, lenient=True).error > 1


def test_an_unknown_match_is_refused():
    beam = BuckledBeam()
    with pytest.raises(ValueError, match="Did you mean 'statistics'"):
        jaxrom.fit(beam, beam.rest(3), Wiener(0, 0.01, 10), {"level": [0.2]}, match="statistic")


def middle(y):
    return y[POINTS // 2]


def fit_beam(tolerance, match, steps=40_000):
    job = BuckledBeam.rest(POINTS), Wiener(0, 0.05, steps), {"level": [0.2]}
    return jaxrom.fit(BuckledBeam(), *job, tolerance, VERLET, 20, 4, observe=middle, match=match)


@pytest.fixture(scope="module")
def fitted():
    return fit_beam(0.05, "statistics")


def test_a_snapping_beam_has_the_right_statistics_and_the_wrong_paths(fitted):
    rom, report = fitted
    assert report.met and report.validation_runs > 16  # the first were too few
    assert rom.dim == 2  # where paths would need a second mode
    assert f"{report.spread_error:.1e} ± {report.spread_stderr:.1e}" in str(report)
    y0, noise = BuckledBeam.rest(POINTS), Wiener(5, 0.05, 40_000, paths=64)
    full = jaxrom.solve(BuckledBeam(0.2), y0, noise, VERLET, 20, middle).ys
    sol = jaxrom.solve(rom.replace(level=0.2), rom.project(y0), noise, None, 20, rom.output(middle))
    assert sol.trusted.all() and jaxrom.relative_error(sol.ys, full) > 0.5
    assert sol.ys.std() == pytest.approx(float(full.std()), rel=0.05)
    assert BuckledBeam.snaps(sol.ys) == pytest.approx(BuckledBeam.snaps(full), rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("match", "steps"), [("statistics", 100_000), ("paths", 400_000)])
def test_modes_are_ranked_on_a_stretch_only_for_statistics(monkeypatch, match, steps):
    def respond(model, draws, *_):
        raise InterruptedError(draws[0].noise.steps)

    monkeypatch.setattr("jaxrom._selection.manifolds._respond", respond)
    with pytest.raises(InterruptedError, match=f"^{steps}$"):
        fit_beam(0.05, match, steps=400_000)


@pytest.mark.slow
def test_validate_judges_a_saved_model_by_its_statistics(fitted, tmp_path):
    jaxrom.save(tmp_path / "rom", fitted[0])
    jaxrom.save(tmp_path / "report", fitted[1])
    assert str(jaxrom.load(tmp_path / "report")) == str(fitted[1])
    rom, y0 = jaxrom.load(tmp_path / "rom", system=BuckledBeam()), BuckledBeam.rest(POINTS)

    def check(paths):
        noise = Wiener(6, 0.05, 40_000, paths=paths)
        return jaxrom.validate(rom, y0, noise, {"level": [0.22]}, 0.1, observe=middle)

    few = check(4)
    assert not few.met and few.model is rom and few.errors.shape == (1, 4)
    assert few.paths_needed > 4 and f"paths={few.paths_needed}" in str(few)
    assert check(64).met


@pytest.mark.examples
def test_too_few_samples_are_never_met():
    with pytest.warns(UserWarning, match="too few"):
        rom, report = fit_beam(0.002, "statistics")
    assert not report.met and report.paths_needed > 1000
    with pytest.warns(jaxrom.ExtrapolationWarning, match="too few runs"):
        z0 = rom.project(BuckledBeam.rest(POINTS))
        assert not jaxrom.solve(
            rom.replace(level=0.2), z0, Wiener(0, 0.05, 40_000), None, 20
        ).trusted


@pytest.mark.examples
def test_an_ordinary_fit_names_the_option():
    with pytest.warns(UserWarning, match="did not meet"):
        report = fit_beam(0.05, "paths")[1]
    assert 'match="statistics"' in str(report) and report.mean_error is None
    # A few runs of a snapping beam leave the mean uncertain by tens of percent.
    assert "too few to tell" in str(report) and "statistics agree" not in str(report)


@pytest.mark.examples
def test_refining_mends_the_statistics_of_a_skewed_basis():
    beam, y0 = BuckledBeam(0.2, 0.5, -1.0), jnp.zeros(2 * POINTS)
    x = np.pi * np.arange(1, POINTS + 1) / (POINTS + 1)
    shape = np.sin(x) + 0.2 * np.sin(2 * x)
    rom = jaxrom.reduce(beam, jaxrom.cotangent_lift(np.append(shape, shape)[None], dim=2))
    noise = Wiener(0, 0.05, 1000, paths=8)
    better = jaxrom.refine(
        rom, y0, noise, steps=8, method=VERLET, save_every=10, match="statistics"
    )

    def spread(model, start, observe):
        ys = jaxrom.solve(model, start, Wiener(1, 0.05, 1000, paths=8), VERLET, 10).ys
        return jax.vmap(jax.vmap(observe))(ys).std()

    wanted = spread(beam, y0, middle)
    before, after = (spread(x, jnp.zeros(2), x.output(middle)) for x in (rom, better.model))
    assert abs(after / wanted - 1) < 0.05 < abs(before / wanted - 1)
    assert better.report.match == "statistics"
