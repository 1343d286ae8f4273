import numpy as np
import pytest
import scipy.integrate
import scipy.signal

import jaxrom
from jaxrom import Wiener
from jaxrom._noise.wiener import independent

TABLE = [(0.05, 0.01), (0.1, 0.16), (0.6, 0.16), (1.2, 0.04)]


def tabulated(f):
    return np.exp(np.interp(np.log(f), *np.log(TABLE).T)) * (f >= 0.05) * (f <= 1.2)


def lorentzian(f):
    return 1 / (1 + (f / 0.1) ** 2)


class Oscillator(jaxrom.MechanicalSystem):
    mass = 1.0
    damping = 0.4

    def potential(self, q):
        return q @ q / 2

    def noise_forces(self, q, p):
        return 1 + 0 * q


# `test_stationary.py` drives an oscillator with a table too.
@pytest.mark.parametrize(
    ("given", "density"),
    [(TABLE, tabulated), (lorentzian, lorentzian)],
)
@pytest.mark.slow
def test_an_oscillators_variance_is_the_integral(given, density):
    noise = Wiener.from_spectrum(0, given, 0.05, 20_000, paths=400)
    stats = jaxrom.moments(Oscillator(), [0, 0], noise, jaxrom.StormerVerlet(), 100)
    f = np.linspace(1e-6, 3, 300_001)
    power = density(f) / ((1 - (2 * np.pi * f) ** 2) ** 2 + (0.8 * np.pi * f) ** 2)
    assert stats.variance[10:, 0].mean() == pytest.approx(
        scipy.integrate.trapezoid(power, f), rel=0.02
    )


def test_the_signal_has_the_density_in_any_units():
    noise = Wiener.from_spectrum(1, np.transpose(TABLE), 0.1, 2**15, 2, 16)
    signal = np.asarray(noise.increments()) / 0.1
    f, found = scipy.signal.welch(signal, 10, nperseg=1024, axis=1)
    inside = (f > 0.12) & (f < 1.1)
    expected = tabulated(f[inside]) * np.sinc(f[inside] * 0.1) ** 2
    np.testing.assert_allclose(found.mean(axis=(0, 2))[inside], expected, rtol=0.1)
    assert (
        found[:, f > 1.3].mean() < 1e-6 and abs(np.corrcoef(signal.reshape(-1, 2).T)[0, 1]) < 0.02
    )
    fast = Wiener.from_spectrum(1, np.array(TABLE) * [1e9, 1e-9], 1e-10, 2**15, 2, 16)
    np.testing.assert_allclose(fast.increments() / 1e-10, signal, atol=1e-6)


@pytest.mark.parametrize("density", [TABLE, lorentzian])
def test_all_grids_and_windows_see_one_signal(density, tmp_path):
    noise = Wiener.from_spectrum(2, density, 0.05, 600)
    dw = np.asarray(noise.increments())
    jaxrom.save(tmp_path / "noise", noise.window(120, 600).coarsen(3))
    for found, expected in (
        (noise.refine(4).increments().reshape(-1, 4, 1).sum(axis=1), dw),
        (noise.coarsen(30).increments(), dw.reshape(-1, 30, 1).sum(axis=1)),
        (noise.window(7, 100).increments(), dw[7:100]),
        (jaxrom.load(tmp_path / "noise").increments(), dw[120:].reshape(-1, 3, 1).sum(axis=1)),
    ):
        np.testing.assert_allclose(found, expected, atol=1e-12)
    other = np.asarray(independent(noise).increments())
    assert 0.4 < other.std() / dw.std() < 2.5 and not np.allclose(other, dw)


def test_bad_spectra():
    with pytest.warns(UserWarning, match="50% of the power lies above 5"):
        Wiener.from_spectrum(0, ([1, 9], [1, 1]), 0.1, 10)
    for density, message in (
        (lambda f: 1 - f, "negative"),
        (lambda f: 0.0, "zero at every"),
        ([[3, 2, 1], [1, 1, 1]], "rising"),
        (np.array([[0.1, 1], [2, 1]]), "row or in a column"),
    ):
        with pytest.raises(ValueError, match=message):
            Wiener.from_spectrum(0, density, 0.1, 10)


def test_a_frequency_listed_twice_is_a_step():
    table = [(20, 0.0), (20, 0.01), (100, 0.01), (100, 0.04), (500, 0.04)]
    noise = Wiener.from_spectrum(0, table, 1e-4, 2**17, paths=8)
    f, found = scipy.signal.welch(np.asarray(noise.increments())[..., 0] / 1e-4, 1e4, nperseg=4096)
    for low, high, level in ((30, 90, 0.01), (110, 490, 0.04)):
        assert found[:, (f > low) & (f < high)].mean() == pytest.approx(level, rel=0.05)
    for same in (noise, noise.window(5, 15), noise.coarsen(2)):
        assert same.rms == pytest.approx((80 * 0.01 + 400 * 0.04) ** 0.5, rel=1e-4)
    assert Wiener(0, 0.1, 10).rms is None
