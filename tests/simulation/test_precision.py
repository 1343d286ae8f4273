"""Single precision keeps small steps, against closed forms."""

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


def run(system, y0, dt, t0=0.0, method=VERLET):
    noise = jaxrom.Wiener(0, dt, 4096, channels=0, t0=t0)
    return jaxrom.solve(system, jnp.array(y0), noise, method, 4096).ys[-1]


@pytest.mark.parametrize(
    ("length", "time", "mass"), [(1, 1, 1), (1e-9, 1e-6, 1e-3), (1e4, 1e5, 1e8)]
)
def test_small_steps_about_an_offset_are_kept_in_any_units(length, time, mass):
    spring = Spring(1000.0 * length, 1.0 * mass, mass / time**2)
    speed = 0.1 * mass * length / time
    angle = 4096 * 5e-4
    for q0, p0 in ((1, 0), (0, 1)):
        q, p = run(spring, [(1000 + 0.1 * q0) * length, p0 * speed], 5e-4 * time)
        found = complex((float(q) / length - 1000) / 0.1, p / speed)
        assert abs(found - complex(q0, p0) * np.exp(-1j * angle)) < 5e-3


def test_they_are_kept_under_jit_by_the_default_method_and_beside_an_ordinary_coordinate():
    spring = Spring(jnp.array([1000.0, 0.0]))
    solved = jax.jit(lambda y0: run(spring, y0, np.pi / 4096, method=None))
    end = np.asarray(solved(jnp.array([1000.01, 1, 0, 0])), float)
    np.testing.assert_allclose(end, [999.99, -1, 0, 0], rtol=0, atol=2e-4)


def test_what_float32_does_well_stays_right():
    # It ends where it began, at a turning point.
    assert run(Spring(1.0), [1.1, 0], 2 * np.pi / 256)[0] == pytest.approx(1.1, abs=1e-4)
    # It comes to rest, where no step moves it any more.
    assert run(Spring(1.0, damping=1.0), [1.001, 0], 0.02)[0] == pytest.approx(1, abs=1e-5)
    # It starts at rest, up to round-off.
    assert run(Spring(weight=0.3), [999.7, 0], 0.01)[0] == pytest.approx(999.7, abs=1e-3)
    # It never reads its late clock.
    assert run(Spring(0.0), [1, 0], 0.01, t0=2.4e6)[0] == pytest.approx(np.cos(40.96), abs=1e-3)


def test_a_faint_field_on_a_background_decays_as_it_should():
    wave = np.cos(np.pi * (np.arange(64) + 0.5) / 64)
    noise = jaxrom.Wiener(0, 1e-3, 2000, channels=0)
    end = jaxrom.solve(Relaxing(), 300 + 0.01 * wave, noise, jaxrom.Heun(), 2000).ys[-1]
    rate = 1 + np.sin(np.pi / 128) ** 2
    np.testing.assert_allclose(
        np.asarray(end, float) - 300, 0.01 * wave * np.exp(-2 * rate), atol=5e-5
    )


def test_a_late_clock_fails_also_under_jit():
    system = Driven(0.0)
    run(system, [0, 0], 0.01, t0=1000.0)
    with pytest.raises(ValueError, match="float32 cannot tell the times.*t0=0"):
        run(system, [0, 0], 0.01, t0=2.4e6)
    with pytest.raises(Exception, match="cannot tell the times"):
        jax.jit(lambda t0: run(system, [0, 0], 0.01, t0=t0))(-2.4e6).block_until_ready()
