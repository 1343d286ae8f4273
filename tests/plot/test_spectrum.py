import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxrom
from jaxrom import plot

F = np.linspace(0, 500, 51)
TABLE = [(20, 0.01), (100, 0.04), (400, 0.04)]


def result(spectrum, **cases):
    return jaxrom.Stationary(0, 1, 0, 0, F, spectrum, None, cases)


@pytest.mark.parametrize("is_noise", [False, True])
def test_a_response_lies_over_its_input_and_beside_the_linear_one(is_noise):
    excitation = TABLE
    if is_noise:
        excitation = jaxrom.Wiener.from_spectrum(0, TABLE, 1e-4, 100).window(0, 50).coarsen(2)
    stats, ax = result(np.column_stack([F, F**2])), Figure().subplots()
    assert plot.spectrum(stats, excitation, lambda f: 1 / f, 1, ax, "$a") is ax
    ax.figure.draw_without_rendering()
    assert ax.get_xscale() == ax.get_yscale() == "log"
    np.testing.assert_allclose([x.get_ydata() for x in ax.lines], [F[1:] ** 2, 1 / F[1:]])
    assert len(ax.get_legend().get_texts()) == 3
    outline = ax.figure.axes[1].collections[0].get_paths()[0].vertices
    assert outline[outline[:, 0] == 200, 1].max() == pytest.approx(0.04, rel=0.01)


def test_a_sweep_has_a_line_for_each_case():
    stats = result(np.stack([F, 2 * F]), level=np.ones(2))
    ax = plot.spectrum(stats, linear=result(3 * F), ax=Figure().subplots())
    assert [line.get_ydata()[0] for line in ax.lines] == [10, 20, 30]
    with pytest.raises(ValueError, match="component=1"):
        plot.spectrum(stats, component=1)
    with pytest.raises(ValueError, match="segment="):
        plot.spectrum(result(None))
