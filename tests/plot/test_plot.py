import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxrom
from jaxrom import plot
from jaxrom.problems import Kubo

TS = np.arange(3.0)


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    assert axes.get_xlabel() and axes.get_ylabel()
    axes.figure.draw_without_rendering()


def test_singular_values_and_a_label_that_stays_text(ax):
    assert plot.singular_values(jaxrom.pod(np.diag([4, 2, 1]), 2), ax, label="_a $\\oops{$") is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [1, 0.5, 0.25])
    assert len(ax.get_legend().get_texts()) == 1


def test_space_time_shows_the_modulus(ax):
    plot.space_time(TS, np.full((3, 4), 3 + 4j), ax=ax)
    assert (ax.collections[0].get_array() == 5).all()


def test_energy_drift_of_each_case(ax):
    ys = np.array([[[1.0, 0], [0, 2], [3, 0]]] * 2)
    plot.energy_drift(
        Kubo(0.1), jaxrom.Solution(TS, ys, np.ones(2, bool), {"beta": np.ones(2)}), ax
    )
    np.testing.assert_allclose([line.get_ydata()[1:] for line in ax.lines], [[3, 8]] * 2)


def test_failures_are_marked(ax):
    plot.error_against_dim([2, 4], [0.1, np.nan], ax)
    plot.error_against_time(TS, [[1.5], [2], [np.nan]], np.ones((3, 1)), ax)
    assert [line.get_xdata().tolist() for line in ax.lines if line.get_marker() == "X"] == [
        [4],
        [2],
    ]
    np.testing.assert_allclose(ax.lines[2].get_ydata()[:2], [0.5, 1])


def test_the_band_of_a_mean(ax):
    plot.ensemble_mean(
        jaxrom.Moments(TS, np.ones(3), np.full(3, 4.0), np.ones(3), 4, 0), band="std", ax=ax
    )
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {-1, 3}


def test_named_observables_are_drawn_under_their_names(ax):
    truth = {"tip": np.ones(3), "energy": np.full(3, 2.0)}
    found = {"tip": np.array([1.25, 1.5, 2]), "energy": np.full(3, 2.5)}
    plot.error_against_time(TS, found, truth, ax)
    curves = {line.get_label(): line.get_ydata().tolist() for line in ax.lines}
    assert curves == {"energy": [0.25] * 3, "tip": [0.25, 0.5, 1]}
    plot.error_against_time(TS, found, truth, ax, name="tip")
    assert len(ax.lines) == 3
    with pytest.raises(ValueError, match="Use one of: energy, tip"):
        plot.error_against_time(TS, found, truth, ax, name="width")
