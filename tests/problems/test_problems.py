import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import jaxrom
from jaxrom import Wiener
from jaxrom.problems import FPUT, NLS, NLS2D, KdV, Kubo, Langevin, Peakons, RigidBody, SineGordon
from tests.helpers import field, normal

VERLET = jaxrom.StormerVerlet()


def end(model, y0, noise, method=None):
    return jaxrom.solve(model, y0, noise, method, noise.steps).ys[..., -1, :]


def test_kubo_closed_forms_against_the_matrix_exponential_and_quadrature():
    kubo, y0, t = Kubo(0.4, 0.3), np.array([2.0, -1.0]), 1.7
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    states = np.array(
        [
            scipy.linalg.expm(np.array([[0, 1], [-1, -0.3]]) * (t + 0.4 * w)) @ y0
            for w in nodes * t**0.5
        ]
    )
    np.testing.assert_allclose(kubo.exact(y0, t, nodes * t**0.5), states, atol=1e-11)
    np.testing.assert_allclose(kubo.mean(y0, t), weights @ states / weights.sum())
    np.testing.assert_allclose(
        kubo.mean_energy(y0, t), weights @ kubo.energy(states) / weights.sum()
    )


@pytest.mark.parametrize(
    "method", [jaxrom.Midpoint(), jaxrom.Splitting()], ids=["midpoint", "splitting"]
)
def test_the_nls_soliton_travels_and_the_noise_turns_its_phase(method):
    nls, noise = NLS(512, 40.0, beta=0.5), Wiener(0, 2e-3, 1000)
    q, p = np.split(nls.soliton(1.0, 22.0), 2)
    exact = (q + 1j * p) * np.exp(1j * (1.25 * 2 + 0.5 * noise.increments().sum()))
    assert jaxrom.relative_error(end(nls, nls.soliton(1.0, 20.0), noise, method), exact) < 1e-2


def test_two_dimensional_nls_has_the_ground_state_of_its_trap():
    linear, noise = NLS2D(64, 12.0, beta=0.0, epsilon=0.0), Wiener(0, 2e-3, 250)
    y0 = linear.gaussian()
    found = end(linear, y0, noise, jaxrom.Splitting())
    assert jaxrom.relative_error(found, y0[:4096] * np.exp(-1j)) < 1e-2


@pytest.mark.slow
def test_two_dimensional_nls_keeps_its_mass():
    nls, noise = NLS2D(64, 12.0, beta=0.1, epsilon=-2.0), Wiener(0, 2e-3, 250)
    y0 = nls.gaussian()
    split, midpoint = (end(nls, y0, noise, method) for method in (jaxrom.Splitting(), None))
    assert jaxrom.relative_error(split, midpoint) < 1e-3
    np.testing.assert_allclose([split @ split, midpoint @ midpoint], y0 @ y0, rtol=1e-10)


def test_the_sine_gordon_kink():
    model = SineGordon(1024, 40.0, beta=0.0)
    y0 = model.kink(0.6, 15.0)
    np.testing.assert_allclose(model.energy(y0) * 40 / 1024, 8 / 0.8, rtol=1e-3)
    assert (
        jaxrom.relative_error(end(model, y0, Wiener(0, 0.01, 1000), VERLET), model.kink(0.6, 21.0))
        < 1e-3
    )


def test_fput_has_its_linear_frequencies_and_its_recurrence():
    chain, noise = FPUT(32, alpha=0.0), Wiener(0, 0.1, 110_000)
    ys = jaxrom.solve(chain, chain.mode(), noise, VERLET, 50).ys
    frequency = 2 * np.sin(np.pi / 66)
    np.testing.assert_allclose(ys[20, :32], chain.mode()[:32] * np.cos(100 * frequency), atol=1e-4)
    ys = jaxrom.solve(chain.replace(alpha=0.25), chain.mode(), noise, VERLET, 50).ys
    shape = chain.mode()[:32]
    share = (frequency * ys[:, :32] @ shape) ** 2 + (ys[:, 32:] @ shape) ** 2
    assert share.min() < 0.1 * share[0] and share[1800:].max() > 0.97 * share[0]


def test_the_noise_of_sine_gordon_and_the_quartic_and_noise_of_fput():
    q, p = normal(2, 4)
    y = np.append(q, p)
    found = field(SineGordon(4, beta=0.3), y)[:, 1]
    np.testing.assert_allclose(found, np.append(0 * q, -0.3 * np.sin(q)), atol=1e-14)
    r = np.diff(np.pad(q, 1))
    drift, diffusion = field(FPUT(4, alpha=0.2, beta=0.7, sigma=0.4), y).T
    np.testing.assert_allclose(drift, np.append(p, np.diff(r + 0.2 * r**2 + 0.7 * r**3)))
    np.testing.assert_allclose(diffusion, np.append(0.4 * p, 0 * q), atol=1e-14)


def test_the_kdv_soliton_is_shifted_by_the_noise():
    kdv, noise = KdV(256, sigma=0.1), Wiener(0, 1e-4, 3000)
    exact = kdv.soliton(1.0, 1.3 + 0.1 * noise.increments().sum())
    assert jaxrom.relative_error(end(kdv, kdv.soliton(1.0, 1.0), noise), exact) < 1e-3


def test_peakons_exchange_their_speeds_and_are_shifted_by_the_noise():
    y0, noise = [-20.0, 0.0, 2.0, 1.0], Wiener(0, 0.01, 5000)
    quiet, noisy = (end(Peakons(sigma), y0, noise) for sigma in (0.0, 0.3))
    np.testing.assert_allclose(quiet[2:], [1, 2], atol=1e-4)
    np.testing.assert_allclose(
        noisy - quiet, np.array([0.3, 0.3, 0, 0]) * noise.increments().sum(), atol=1e-7
    )
    np.testing.assert_allclose(Peakons().velocity(y0, [-20, 1]), [2, np.exp(-1)], atol=1e-6)


def test_langevin_reaches_its_stationary_density():
    model = Langevin(damping=1.0, sigma=1.2, amplitude=1.5)
    q, p = np.asarray(end(model, [0, 2], Wiener(0, 0.02, 1000, paths=20_000), VERLET)).T
    concentration = 2 * 1.5 / 1.44
    assert scipy.stats.kstest(p / (1.44 / 2) ** 0.5, "norm").pvalue > 0.01
    assert (
        scipy.stats.kstest(
            (q + np.pi) % (2 * np.pi) - np.pi, scipy.stats.vonmises(concentration).cdf
        ).pvalue
        > 0.01
    )
    np.testing.assert_allclose(model.stationary_density([np.pi / 2, 0]), np.exp(-concentration))


def test_the_rigid_body_keeps_its_energy_and_casimir():
    body = RigidBody(beta=0.5)
    ys = jaxrom.solve(body, [0.5, 0.1, 0.9], Wiener(0, 0.05, 5000)).ys
    assert (
        np.ptp(body.energy(ys)) < 1e-9
        and np.ptp(body.casimir(ys)) < 1e-9
        and np.ptp(ys[:, 0]) > 0.5
    )


def assert_both_follow(snapshots, rom, noise):
    full = jaxrom.solve(rom.system, snapshots[0], noise, save_every=10)
    assert jaxrom.relative_error(full.ys, snapshots) < 1e-2
    reduced = jaxrom.solve(rom, rom.project(snapshots[0]), noise, save_every=10)
    assert jaxrom.relative_error(rom.lift(reduced), snapshots) < 1e-2


@pytest.mark.slow
def test_the_public_nls_breather_in_full_and_reduced(data):
    snapshots = jaxrom.read_snapshots(data / "nls_breather.mat")
    rom = jaxrom.reduce(NLS(256, 10.0, 0.0, 2.0), jaxrom.complex_svd(snapshots, 20))
    assert_both_follow(snapshots, rom, Wiener(0, np.pi / 4 / 2000, 2000))


@pytest.mark.slow
def test_the_public_kdv_solution_in_full_and_reduced(data):
    snapshots = jaxrom.read_snapshots(data / "kdv.mat")
    rom = jaxrom.reduce(KdV(), jaxrom.pod(snapshots, 40), jaxrom.EnergyQuadrature(snapshots, 1e-5))
    assert_both_follow(snapshots, rom, Wiener(0, 5e-4, 2000))
