"""A reduced system in a heat bath samples the right distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from benchmarks.random_vibration import Lattice, slowest_mode
from jaxrom import Wiener
from jaxrom._frames.frame import Polynomial
from jaxrom._noise.wiener import redrawn, select_paths
from jaxrom._reduction import internals
from jaxrom._simulation.job import make_job
from jaxrom._statistics.moments import in_law

N = 40
BAOAB = jaxrom.BAOAB()
SHAPES = np.sin(np.pi * np.outer([1, 2], np.arange(1, N + 1)) / (N + 1)) * (2 / (N + 1)) ** 0.5
HEAT = np.linspace(0.2, 2, N)


class Uneven(jaxrom.HamiltonianSystem):
    """Free particles in unit wells, whose baths are hotter at one end."""

    level: jax.Array

    def hamiltonian(self, q, p):
        return jnp.sum(q**2 + p**2) / 2

    def force(self, q, p):
        return -p

    def noise_hamiltonians(self, q, p):
        return self.level * np.sqrt(2 * HEAT) * q


class Multiplied(Uneven):
    def noise_hamiltonians(self, q, p):
        return self.level * q**2


def reduced(system):
    return jaxrom.reduce(system, jaxrom.cotangent_lift(np.hstack([SHAPES, 0 * SHAPES]), dim=4))


def test_projected_noise_has_the_covariance_of_all_sites_and_a_derivative():
    rom, noise = reduced(Uneven(1.0)), Wiener(0, 0.25, 4000, N, paths=32)

    def total(y):  # whose variance holds the correlation of the two modes
        return SHAPES.sum(axis=0) @ y[:N]

    def variance(level):
        model = rom.replace(level=level)
        stats = jaxrom.stationary(model, jnp.zeros(4), noise, rom.output(total), BAOAB, 4, 10.0)
        return stats.variance, stats.variance_stderr

    (found, stderr), (slope, _) = jax.jvp(variance, (1.0,), (1.0,))
    assert abs(found - SHAPES.sum(axis=0) ** 2 @ HEAT) < 3 * stderr < 0.05 * found
    assert float(slope) == pytest.approx(2 * float(found), rel=1e-3)


def test_a_mean_force_stiffens_a_model_in_a_bath():
    # It adds ½ · 3 |a|² to the unit wells, which leaves a quarter of their variance.
    stiffening = np.append(3 * np.eye(2), np.zeros(2))
    force = Polynomial(((),), {}, jnp.asarray(stiffening)[None])
    rom = internals.with_mean_force(reduced(Uneven(1.0)), force)
    noise = Wiener(0, 0.25, 4000, N, paths=32)
    stats = jaxrom.stationary(rom, jnp.zeros(4), noise, lambda z: z[0], BAOAB, 4, 10.0)
    exact = (np.asarray(rom.basis.matrix)[:N, 0] ** 2 @ HEAT) / 4
    assert abs(stats.variance - exact) < 3 * stats.variance_stderr < 0.05 * exact


def test_long_steps_of_selected_paths_are_drawn_directly():
    white = select_paths(Wiener(0, 0.25, 8, paths=4), 2)
    direct = select_paths(Wiener(0, 1.0, 2, paths=4), 2)
    np.testing.assert_array_equal(redrawn(white.coarsen(4), 1).increments(), direct.increments())


def test_only_additive_noise_that_is_no_record_is_projected():
    def channels(system, noise):
        job = make_job(reduced(system), jnp.zeros(4), noise, {}, None, 1, None)
        return in_law(job).noise.increments().shape[-1]

    white = Wiener(0, 0.25, 8, N)
    assert channels(Lattice(), white.window(2, 8).coarsen(2)) == 4
    assert channels(Uneven(1.0), Wiener.from_spectrum(0, [(0.1, 1), (1, 1)], 0.25, 8, N)) == 4
    assert channels(Multiplied(1.0), white) == N
    assert channels(Uneven(1.0), Wiener.from_increments(white.increments(), 0.25)) == N


def test_moments_keep_the_paths_of_solve():
    job = reduced(Uneven(1.0)), jnp.zeros(4), Wiener(0, 0.25, 8, N, paths=3), BAOAB
    np.testing.assert_allclose(jaxrom.moments(*job).mean, jaxrom.solve(*job).ys.mean(axis=0))


@pytest.mark.examples
def test_a_fitted_chain_feels_the_modes_that_were_left_out(tmp_path):
    chain, rest = Lattice(pinning=0.0), jnp.zeros(2 * N)
    noise, cases = Wiener(0, 0.2, 8000, N), {"temperature": [0.2, 0.4]}
    rom, report = jaxrom.fit(
        chain, rest, noise, cases, 0.04, BAOAB, 20, observe=slowest_mode, match="statistics"
    )
    assert report.met and rom.dim == 2
    jaxrom.save(tmp_path / "rom", rom)
    rom, temperatures = jaxrom.load(tmp_path / "rom", system=chain), np.array([0.2, 0.3, 0.4])
    stats = jaxrom.stationary(
        rom,
        jnp.zeros(2),
        Wiener(1, 0.2, 8000, N, paths=1000),
        rom.output(slowest_mode),
        save_every=20,
        settle=200.0,
        cases={"temperature": temperatures},
    )
    # The stretches are independent, but for their sum. The mode has ⟨r²⟩ over its eigenvalue.
    r = np.linspace(-4, 4, 2001)
    weights = np.exp(-np.outer(1 / temperatures, r**2 / 2 + r**4 / 4))
    exact = weights @ r**2 / weights.sum(axis=1) / (2 - 2 * np.cos(np.pi / (N + 1)))
    np.testing.assert_allclose(stats.variance, exact, rtol=0.05)
    assert (temperatures / (2 - 2 * np.cos(np.pi / (N + 1))) > 1.3 * exact).all()  # the bare mode's
