"""Fields from the moments of reduced states, against lifting every save."""

import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest

import jaxrom
from benchmarks.meshes import box, cantilever
from jaxrom import rms_fields
from jaxrom._reduction.averaging import averages

SAVES = 6000


@pytest.fixture(scope="module")
def bent():
    """A model of three modes, and states far from Gaussian in which it turns by up to 30°."""
    solid = cantilever(*box("triangle", (8, 2), [8, 1]))
    x = np.asarray(solid.points[:, 0]) / 8
    shapes = [np.outer(x**2, [0, 1]), np.outer(x**3 - x**2, [0, 1]), np.outer(x**3, [-0.1, 0])]
    rom = jaxrom.reduce(solid, jaxrom.cotangent_lift(np.stack([*map(solid.state, shapes)]), dim=6))
    zs = np.random.default_rng(0).normal(size=(SAVES, 6))
    zs[:, 0] = 1.5 * np.sign(zs[:, 0]) + 0.7 * zs[:, 0] + 0.5
    zs[:, 1:3] *= 0.1 * zs[:, :1]
    return solid, rom, zs


def rms(values):
    return np.sqrt(np.mean(np.square(values), axis=0))


def test_the_fields_are_those_of_all_saves_within_the_stated_error(bent):
    solid, rom, zs = bent
    ys, fields = rom.lift(zs), rms_fields(rom, zs.reshape(4, -1, 6))
    assert fields.lifted < SAVES / 10 and 0 < fields.error < 1e-2
    np.testing.assert_allclose(fields.displacement, rms(solid.displacement(ys)), atol=1e-12)
    stress = np.asarray(solid.stress(ys, "nodes"))
    pairs = (
        (fields.stress, rms(stress)),
        (fields.von_mises, rms(solid.von_mises(ys, "nodes"))),
        (fields.mean_stress, stress.mean(axis=0)),
    )
    for found, exact in pairs:
        assert np.abs(found - exact).max() < fields.error * fields.von_mises.max()
    whole = rms_fields(rom, zs, about_mean=True, tolerance=0)
    assert (whole.lifted, whole.error) == (SAVES, 0)
    np.testing.assert_allclose(whole.stress, stress.std(axis=0), atol=1e-12)
    few = rms_fields(solid, ys[:9])
    np.testing.assert_allclose(few.stress, rms(stress[:9]), atol=1e-12)


@pytest.mark.slow
def test_a_stress_that_the_validated_states_show_to_be_wrong_is_warned_of(bent):
    """A ripple from node to node is little to q, and much to the stress."""
    solid, rom, _ = bent
    y0, noise, heun = rom.lift(1e-3 * np.eye(6)[0]), jaxrom.Wiener(0, 0.5, 60), jaxrom.Heun()
    sol = jaxrom.solve(rom, rom.project(y0), noise, heun)
    ys = np.asarray(rom.lift(sol))
    size = ys[:, : ys.shape[1] // 2].var(axis=0).mean() ** 0.5
    ripple = 0.045 * size * np.random.default_rng(0).normal(size=ys.shape)
    exact, rippled = (
        jaxrom.validate(rom, y0, noise, None, 5e-2, heun, observe=solid.displacement, targets=x)
        for x in (ys, ys + ripple)
    )
    stresses = (solid.von_mises(x).mean(axis=0) for x in (ys, ys + ripple))
    assert jaxrom.relative_error(*stresses) > 0.15
    assert exact.met and rippled.met and rms_fields(exact.model, sol).error < 1e-2
    with pytest.warns(jaxrom.ExtrapolationWarning, match="von Mises stress misses"):
        rms_fields(rippled.model, sol)


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_a_quadratic_map_is_exact_and_any_other_is_unbiased(unit):
    def function(z):
        a, b = z[:, 0] / unit, z[:, 1]
        return np.stack([1e6 + a * b - b**2, np.abs(a) ** 3], axis=1)

    deviations = []
    for seed in range(40):
        states = np.random.default_rng(seed).uniform(-1, 2, (4000, 2)) * [unit, 1]
        found, exact = averages(function, states, slice(None), lambda _: True), function(states)
        assert found.variance[0] == pytest.approx(exact[:, 0].var(), rel=1e-8)
        deviations.append((found.variance[1] - exact[:, 1].var()) / found.variance_stderr[1])
    assert abs(np.mean(deviations)) < 0.6 and 0.6 < np.std(deviations) < 1.5


def test_they_are_written_and_drawn(bent, tmp_path):
    _, rom, zs = bent
    fields = rms_fields(rom, zs)
    jaxrom.interop.write_rms(tmp_path / "rms.xdmf", rom, fields)
    with meshio.xdmf.TimeSeriesReader(tmp_path / "rms.xdmf") as reader:
        reader.read_points_cells()
        nodal = reader.read_data(0)[1]
    np.testing.assert_array_equal(nodal["rms_von_mises"], fields.von_mises)
    np.testing.assert_array_equal(nodal["rms_displacement"][:, :2], fields.displacement)
    drawn = jaxrom.plot.mesh(rom, fields).collections[0]
    assert drawn.get_clim()[1] == fields.von_mises.max()
    plt.close("all")
    with pytest.raises(ValueError, match="another mesh"):
        jaxrom.interop.write_rms(tmp_path / "no.xdmf", cantilever(*box("triangle", (2, 1))), fields)


def test_the_history_of_one_stress_comes_from_reduced_states(bent):
    solid, rom, zs = bent
    output = rom.output(lambda y: solid.stress(y)[3, 0, 0])
    np.testing.assert_allclose(output(zs[:9]), solid.stress(rom.lift(zs[:9]))[:, 3, 0, 0])
    assert len(repr(output)) < 10_000


def test_bad_input_is_refused(bent):
    _, rom, zs = bent
    for states, message in ((zs[:0], "empty"), (zs * np.nan, "NaN"), (zs[:, :5], "shape")):
        with pytest.raises(ValueError, match=message):
            rms_fields(rom, states)
    with pytest.raises(ValueError, match="tolerance"):
        rms_fields(rom, zs, tolerance=-1)
    with pytest.raises(TypeError, match="no mesh"):
        rms_fields(jaxrom.problems.FPUT(3), zs)
