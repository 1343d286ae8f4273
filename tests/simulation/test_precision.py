"""Warnings are errors here, so a solve outside `pytest.warns` tests that there is no alarm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom

VERLET = jaxrom.StormerVerlet()


@pytest.fixture(autouse=True)
def single_precision():
    with jax.enable_x64(False):
        yield


class Spring(jaxrom.MechanicalSystem):
    rest: jax.Array = 1000.0
    mass: jax.Array = 1.0
    stiffness: jax.Array = 1.0
    damping: jax.Array = 0.0
    weight: jax.Array = 0.0

    def potential(self, q):
        return jnp.sum(self.stiffness * (q - self.rest) ** 2 / 2 + self.weight * q)


class Driven(Spring):
    def force(self, q, p, t):
        return jnp.sin(t) * jnp.ones_like(q)


class Relaxing(jaxrom.SDE):
    """Heat that spreads, and relaxes to a background."""

    def drift(self, y):
        return 300 - y + jnp.diff(jnp.pad(y, 1, mode="edge"), 2) / 4


def run(system, y0, dt, t0=0.0):
    noise = jaxrom.Wiener(0, dt, 4096, channels=0, t0=t0)
    return jaxrom.solve(system, jnp.array(y0), noise, VERLET, 4096).ys[-1]


@pytest.mark.parametrize(
    ("length", "time", "mass"), [(1, 1, 1), (1e-9, 1e-6, 1e-3), (1e4, 1e5, 1e8)]
)
def test_lost_steps_warn_in_any_units(length, time, mass):
    spring = Spring(1000.0 * length, 1.0 * mass, mass / time**2)
    for y0 in ([1000.1 * length, 0.0], [1000.0 * length, 0.1 * mass * length / time]):
        with pytest.warns(UserWarning, match="float32 loses the motion of entry 0") as caught:
            run(spring, y0, 1e-4 * time)
        assert caught[0].filename == __file__
        run(spring, y0, 3e-2 * time)


def test_what_float32_does_well_is_silent():
    # It ends where it began, at a turning point.
    assert run(Spring(1.0), [1.1, 0], 2 * np.pi / 256)[0] == pytest.approx(1.1, abs=1e-4)
    # It comes to rest, where no step moves it any more.
    assert run(Spring(1.0, damping=1.0), [1.001, 0], 0.02)[0] == pytest.approx(1, abs=1e-5)
    # It starts at rest, up to round-off.
    assert run(Spring(weight=0.3), [999.7, 0], 0.01)[0] == pytest.approx(999.7, abs=1e-3)
    # It never reads its late clock.
    assert run(Spring(0.0), [1, 0], 0.01, t0=2.4e6)[0] == pytest.approx(np.cos(40.96), abs=1e-3)


def test_the_tails_of_a_pulse_are_harmless_but_a_whole_field_is_not():
    x = np.linspace(-30, 30, 64)
    noise = jaxrom.Wiener(0, 1e-3, 2000, channels=0)
    jaxrom.solve(Relaxing(), 300 + 20 / (1 + x**2), noise, jaxrom.Heun(), 2000)
    with pytest.warns(UserWarning, match="float32 loses"):
        jaxrom.solve(Relaxing(), 300 + 0.01 / (1 + x**2), noise, jaxrom.Heun(), 2000)


def test_a_ripple_that_moves_nothing_else_is_harmless():
    """A body spins near its third axis, along which its momentum varies by 5e-5 of itself."""
    body, noise = jaxrom.problems.RigidBody(beta=0.0), jaxrom.Wiener(0, 1e-3, 4000)
    ys = jaxrom.solve(body, jnp.array([0.01, 0, 1]), noise, jaxrom.Heun(), 4000).ys
    assert np.ptp(body.energy(ys)) < 1e-4 * body.energy(ys[0])


def test_one_case_of_a_sweep():
    noise, cases = jaxrom.Wiener(0, 1e-3, 1000, channels=0), jaxrom.grid(rest=[990.0, 1000.0, 0.0])
    with pytest.warns(UserWarning, match="in case 1"):
        jaxrom.sweep(Spring(), jnp.array([1000.02, 0]), noise, cases, VERLET, 1000)


def test_a_late_clock_warns_also_under_jit():
    system = Driven(0.0)
    run(system, [0, 0], 0.01, t0=1000.0)
    with pytest.warns(UserWarning, match="float32 cannot tell the times.*t0=0"):
        run(system, [0, 0], 0.01, t0=2.4e6)
    with pytest.warns(UserWarning, match="cannot tell the times"):
        jax.eval_shape(lambda y0: run(system, y0, 0.01, t0=-2.4e6), jnp.zeros(2))
