"""A step that is too long gives the right answer or a failure, and a good one is left alone."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom


class Modes(jaxrom.MechanicalSystem):
    omega: jax.Array
    pulse: jax.Array = 0.0
    mass: jax.Array = 1.0

    def potential(self, q):
        return jnp.sum(self.mass * self.omega**2 * q**2) / 2

    def force(self, q, p, t):
        return self.pulse * jnp.exp(-((t - 50) ** 2)) * jnp.ones_like(q)


class Mount(jaxrom.MechanicalSystem):
    omega: jax.Array
    mass, damping = 1.0, 200.0

    def potential(self, q):
        return self.omega**2 * q @ q / 2

    def noise_forces(self, q, p):
        return jnp.ones_like(q)


class StiffPendulum(jaxrom.MechanicalSystem):
    mass = 1.0

    def potential(self, q):
        return 1e6 * (q @ q - 1) ** 2 / 8 + q[1]


def grid(dt, steps=100):
    return jaxrom.Wiener(0, dt, steps, channels=0)


def midpoint_cosine(turn, steps):
    return np.cos(steps * 2 * np.arctan(turn / 2))


@pytest.mark.parametrize(("length", "time", "mass"), [(1, 1, 1), (1e-9, 1e-6, 1e4)])
def test_only_a_motion_that_carries_the_energy_gets_shorter_steps(length, time, mass):
    def end(turns, amplitudes):
        system = Modes(np.array(turns) / time, 0.0, 1.0 * mass)
        y0 = length * np.array([*amplitudes, 0, 0])
        return jaxrom.solve(system, y0, grid(1.0 * time)).ys[-1, 0] / length

    assert end([1.4, 0.1], [1, 1]) == pytest.approx(midpoint_cosine(1.4 / 16, 1600), abs=1e-8)
    assert end([0.6, 0.1], [1, 1]) == pytest.approx(midpoint_cosine(0.6, 100), abs=1e-8)
    # The stiff mode holds a hundredth of the energy.
    assert end([0.1, 30], [1, 3e-4]) == pytest.approx(midpoint_cosine(0.1, 100), abs=1e-8)
    with pytest.raises(jaxrom.SolveError, match="too long for the motion") as caught:
        end([30, 0.1], [1, 1])
    advised = float(re.search(r"dt = (\S+) or less", str(caught.value))[1])
    assert 30 * advised / time < 2


def test_the_shorter_steps_are_the_same_under_jit_and_have_their_own_derivative():
    def end(omega):
        return jaxrom.solve(Modes(omega), [1.0, 0.0], grid(1.0, 10), save_every=10).ys[-1, 0]

    value, slope = jax.jit(jax.value_and_grad(end))(1.4)
    exact = jax.value_and_grad(lambda x: jnp.cos(160 * 2 * jnp.arctan(x / 32)))(1.4)
    np.testing.assert_allclose([value, slope], exact, rtol=1e-8)


@pytest.mark.parametrize("is_coloured", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_shorter_steps_follow_the_same_path(is_coloured):
    noise = jaxrom.Wiener(0, 2e-4, 600, paths=3)
    if is_coloured:
        table = [(20, 0.04), (1000, 0.04), (1250, 0.002), (2000, 0.002)]
        noise = jaxrom.Wiener.from_spectrum(0, table, 2e-4, 600, paths=3)
    mount = Mount(2 * np.pi * 1100)
    found = jaxrom.solve(mount, [0, 0], noise).ys
    fine = jaxrom.solve(mount, [0, 0], noise.refine(16), jaxrom.Midpoint(), 16).ys
    assert jaxrom.relative_error(found[..., :1], fine[..., :1]) < 1e-6


def test_a_spun_pendulum_fails_by_any_long_step_and_the_advised_one_keeps_its_energy():
    pendulum, y0 = StiffPendulum(), [1, 0, 0, 3]
    with pytest.raises(jaxrom.SolveError, match="energy explodes"):
        jaxrom.solve(pendulum, y0, grid(0.05, 2000), jaxrom.Midpoint())
    for dt in (0.03, 0.04, 0.05):
        with pytest.raises(jaxrom.SolveError, match="too long") as caught:
            jaxrom.solve(pendulum, y0, grid(dt, 2000))
    advised = float(re.search(r"dt = (\S+) or less", str(caught.value))[1])
    energy = pendulum.energy(jaxrom.solve(pendulum, y0, grid(advised, 2000)).ys)
    np.testing.assert_allclose(energy, 4.5, rtol=1e-3)


def test_an_explicit_method_fails_where_its_steps_create_energy_and_not_where_a_pulse_does():
    verlet = jaxrom.StormerVerlet()
    cases = {"omega": [1.0, 4.02, 1.0], "pulse": [0.0, 0.0, 1e4]}
    sol = jaxrom.sweep(Modes(1.0), [1.0, 0.0], grid(0.5, 600), cases, verlet, throw=False)
    assert sol.ok.tolist() == [True, False, True]
    # A Gaussian pulse leaves the amplitude √π exp(−ω²/4) of its height.
    assert jnp.abs(sol.ys[2, 200:, 0]).max() == pytest.approx(1e4 * 1.38, rel=0.05)
