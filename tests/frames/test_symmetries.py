"""Frames that turn, the noise that they carry, and long steps in them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom import Wiener
from jaxrom._frames.frame import Symmetry
from jaxrom._frames.group import Group
from jaxrom._frames.symmetries import carried_terms, phase_unit
from jaxrom._frames.tracking import locate
from jaxrom._integrators.exponential import Steady
from jaxrom._systems.analysis import equation_of
from tests.helpers import normal, symplectic_defect

SIDE = 6
STATES = normal(20, 2 * SIDE**2)


class Field(jaxrom.HamiltonianSystem):
    """A spectral Schrödinger field in the plane, with q and p in units of their own."""

    unit: jax.Array = 1.0
    drive: jax.Array = 0.0
    tilt: jax.Array = 0.0
    variance: jax.Array = 0.09

    def field(self, q, p):
        return (q / self.unit + 1j * self.unit * p).reshape(SIDE, SIDE)

    def hamiltonian(self, q, p):
        psi, k = self.field(q, p), np.fft.fftfreq(SIDE, 1 / SIDE)
        kinetic = jnp.sum((k**2 + k[:, None] ** 2) * jnp.abs(jnp.fft.fft2(psi)) ** 2) / SIDE**2
        return kinetic / 2 - jnp.sum(jnp.abs(psi) ** 4) / 4 + self.drive * jnp.sum(psi.real**2)

    def noise_hamiltonians(self, q, p):
        density = (q / self.unit) ** 2 + (self.unit * p) ** 2
        return (
            -jnp.sqrt(self.variance) / 2 * jnp.sum((1 + self.tilt * np.arange(SIDE**2)) * density)
        )


@pytest.mark.parametrize("unit", [1.0, 1e-5])
def test_the_phase_is_found_in_any_units_unless_a_term_feels_it(unit):
    states, field = STATES * np.repeat([unit, 1 / unit], SIDE**2), Field(unit)
    assert phase_unit([field], states, [0, 1]) == pytest.approx(unit, rel=1e-9)
    assert phase_unit([field, field.replace(drive=1e-4)], states, [0, 1]) is None
    like, group = jnp.zeros(2 * SIDE**2), Group((), unit)
    assert carried_terms([field], like, group)
    assert not carried_terms([field, field.replace(tilt=1e-4)], like, group)


def test_a_spectral_term_shows_its_periodic_grid():
    assert equation_of(Field(), jnp.zeros(2 * SIDE**2), periodic=True).period == (SIDE, SIDE)


def test_a_wave_is_found_where_the_group_put_it():
    x, group = np.linspace(-4, 4, 48, endpoint=False), Group((48, 48), 3.0)
    psi = np.exp(-(x**2) - x[:, None] ** 2 + 1j * np.pi / 2 * x).ravel()
    places = np.outer(np.arange(6), [0.21, -0.13, 1.7])  # the phase turns more than once a save
    states = group.act(jnp.tile(np.append(3 * psi.real, psi.imag / 3), (6, 1)), jnp.asarray(places))
    found = locate(np.asarray(states), group, places * [0, 0, 0.9])
    np.testing.assert_allclose(found, places, atol=1e-4)


@pytest.mark.parametrize("unit", [None, 3.0])
def test_a_group_moves_no_states_to_none(unit):
    group = Group((4, 6), unit)
    assert group.act(jnp.zeros((0, 48)), jnp.zeros((0, group.axes))).shape == (0, 48)


@pytest.mark.slow
def test_long_steps_in_a_turning_frame():
    """A plane wave ψ = a exp(i(a²t + βW)) is steady in the frame, and has a ripple on it."""
    field, n = Field(), SIDE**2
    ripple = np.tile(np.cos(2 * np.pi * np.arange(SIDE) / SIDE), SIDE)
    modes = jaxrom.complex_svd(np.stack([np.ones(n), ripple]) + 0j, 4)
    y0 = np.pad(np.full(n, 0.5), (0, n))
    basis = jaxrom.Basis(modes.matrix, modes.kind, center=y0)
    [carried] = carried_terms([field], jnp.asarray(y0), Group((), 1.0))
    frame = jaxrom.MovingFrame(0.25 / (2 * np.pi)).extended(symmetry=Symmetry(2 * n, 1.0, carried))
    rom, noise = jaxrom.reduce(field, basis, frame=frame), Wiener(0, 0.5, 16)

    @jax.jit
    def end(z0, noise):
        return jaxrom.solve(rom, z0, noise, Steady(), noise.steps, throw=False).ys[-1]

    exact = 0.5 * np.exp(1j * (0.25 * 8 + 0.3 * noise.increments().sum()))
    found = rom.lift(end(rom.project(y0), noise))
    np.testing.assert_allclose(found[:n] + 1j * found[n:], exact, atol=1e-12)

    z0 = rom.project(y0 + np.pad(0.02 * ripple, (0, n)))
    converged = jaxrom.solve(rom, z0, noise.refine(200), save_every=3200).ys[-1]
    errors = [np.abs(end(z0, x) - converged).max() for x in (noise, noise.refine(2))]
    assert errors[0] < 1e-3 and errors[0] / errors[1] == pytest.approx(4, rel=0.15)
    assert symplectic_defect(jax.jacfwd(end)(z0, noise)) < 1e-5
    with pytest.raises(ValueError, match="depends on the phase"):
        jaxrom.reduce(field.replace(drive=0.1), basis, frame=frame)
