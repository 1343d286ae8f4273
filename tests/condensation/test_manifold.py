"""The polynomial model against the full energy on its manifold."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom._condensation.models import bounded, manifold_of, modal_basis, with_wall_beyond
from jaxrom._condensation.structure import Structure
from jaxrom._integrators.exponential import Exponential
from jaxrom._reduction.cache import Recipe
from jaxrom._reduction.reduce import assemble
from jaxrom._trust.coverage import Coverage, Times
from tests.helpers import normal

N, MODES = 12, 4


class Uneven(jaxrom.MechanicalSystem):
    """Springs with terms of every degree, a function of a sum, and a steady load."""

    mass: jax.Array
    quartic: jax.Array = 1.0
    bowing: jax.Array = 0.3

    def potential(self, q):
        stretch = jnp.diff(jnp.pad(q, 1))
        springs = 1 + jnp.cos(jnp.arange(N + 1)) / 3
        local = springs @ (stretch**2 / 2 + springs * stretch**3 / 3)
        local += self.quartic * jnp.sum(stretch**4) / 4
        return local + self.bowing * jnp.sum(stretch**2) ** 2 - 0.01 * jnp.sum(q)


def model(leading, has_inertia=True, **fields):
    system = Uneven(1 + np.arange(N) / N, **fields)
    structure = Structure(system, np.zeros(N), (0, 1), [], MODES)
    modes = structure.modes(MODES, np.zeros((0, N)))
    manifold = manifold_of(structure, modes, np.ones((2, MODES)), leading, float)
    if not has_inertia:
        manifold = dataclasses.replace(manifold, inertia=None)
    return assemble(Recipe(system, modal_basis(structure, modes, float), None, (), manifold))


@pytest.fixture(scope="module")
def whole():
    return model(MODES)


def gap(rom, z):
    return rom.energy(z) - rom.system.energy(rom.lift(z))


def test_the_energy_is_right_to_the_fourth_order(whole):
    z = normal(2 * MODES) * np.repeat([1, 0.3], MODES)
    coarse, fine = np.abs(gap(whole, np.outer([0.04, 0.02], z)))
    assert coarse / fine > 2**4.7


@pytest.mark.slow
def test_lesser_modes_keep_their_stiffening_by_the_leading_ones():
    rom, z = model(2), normal(2 * MODES) * np.repeat([1, 0], MODES)
    is_leading = np.arange(2 * MODES) < 2

    def mixed(energy):
        """∂⁴/∂a²∂b², of which four differences are exact in the quartic terms."""
        steps = np.array([-1e-2, 0, 1e-2])
        states = np.where(is_leading, steps[:, None, None] * z, steps[:, None] * z)
        return np.array([1, -2, 1]) @ energy(states) @ np.array([1, -2, 1]) / 1e-8

    truth = mixed(lambda states: rom.system.energy(rom.lift(states)))
    np.testing.assert_allclose(mixed(rom.energy), truth, rtol=1e-3)


def test_it_is_hamiltonian_and_project_undoes_lift(whole):
    z = 0.3 * normal(2 * MODES)
    slope = jax.grad(whole.energy)(z).reshape(2, -1)
    np.testing.assert_allclose(whole.drift(z), jnp.append(slope[1], -slope[0]), atol=1e-12)
    np.testing.assert_allclose(whole.project(whole.lift(z)), z, atol=1e-12)


def test_an_output_of_few_entries_does_not_lift(whole):
    def probe(y):
        return y[3] * y[N + 2], y[:N].sum()

    output, z = whole.output(probe), 0.3 * normal(2 * MODES)
    np.testing.assert_allclose(output(z), probe(whole.lift(z)), rtol=1e-10)
    shapes = [leaf.shape for leaf in jax.tree.leaves(output) if hasattr(leaf, "shape")]
    assert not any({N, 2 * N} & set(shape) for shape in shapes if 0 not in shape)


@pytest.mark.slow
def test_its_explicit_step_is_of_order_two_with_the_inertia(whole):
    z0 = normal(2 * MODES) * np.repeat([1, 0.3], MODES)

    def end(method, steps):
        return jaxrom.solve(whole, z0, jaxrom.Wiener(0, 8 / steps, steps, 0), method, steps).ys[-1]

    truth = end(jaxrom.Midpoint(), 4000)
    coarse, fine = (np.linalg.norm(end(Exponential(), steps) - truth) for steps in (40, 80))
    assert 3.7 < coarse / fine < 4.3


def test_the_kinetic_energy_inverts_the_mass_of_the_manifold(whole):
    """To the third power of the added mass, which is quadratic: so the error is of order 8."""

    def error(size):
        a, b = size * normal(MODES), np.ones(MODES)
        tangents = jax.jacfwd(lambda x: whole.lift(jnp.append(x, 0 * x))[:N])(a)
        mass = tangents.T @ (whole.system.mass[:, None] * tangents)
        kinetic = whole.energy(np.append(a, b)) - whole.energy(np.append(a, 0 * b))
        return abs(kinetic - b @ np.linalg.solve(mass, b) / 2)

    assert 2**7.5 < error(1.0) / error(0.5) < 2**8.5


def test_a_sweep_of_a_coefficient_keeps_the_energy_of_each_case(whole):
    z0, noise = 0.3 * normal(2 * MODES), jaxrom.Wiener(0, 0.005, 400, 0)
    values = [0.5, 2.0]
    swept = jaxrom.sweep(whole, z0, noise, {"quartic": values}, jaxrom.Heun(), 400).ys[:, -1]
    for value, (own, other) in zip(values, (swept, swept[::-1]), strict=True):
        energy = whole.replace(quartic=value).energy
        assert abs(energy(own) - energy(z0)) < abs(energy(other) - energy(z0)) / 100


@pytest.mark.slow
def test_a_model_in_float32_may_follow_one_in_float64(whole):
    z = 0.3 * np.asarray(normal(2 * MODES))
    truth = whole.drift(z)
    with jax.enable_x64(False):
        single = model(MODES)
        # Round-off decides the sign of each mode.
        overlaps = np.sum(np.asarray(single.basis.matrix) * np.asarray(whole.basis.matrix), axis=0)
        signs = np.sign(overlaps)
        found = single.drift((signs * z).astype(np.float32))
    assert found.dtype == np.float32
    error = jaxrom.relative_error(signs * np.asarray(found, float), truth)
    assert error < np.finfo(np.float32).eps ** 0.5


def test_a_quartic_that_falls_without_limit_is_walled_in_beyond_what_is_trusted():
    rom = model(MODES, has_inertia=False, quartic=-1.0, bowing=0.0)
    far = 1e3 * np.eye(2 * MODES)[:MODES]
    reach = np.stack([np.zeros(2 * MODES), np.full(2 * MODES, 1 / 50)])
    job = Coverage.of(None, {}, {}, Times(0.0, 1.0), reach=reach)
    walled = with_wall_beyond(bounded(rom), [job])
    assert rom.energy(far).min() < 0 < walled.energy(far).min()
    # At a corner of what is trusted, the quartic has long begun to fall.
    corner = np.full(2 * MODES, 50.0) * (np.arange(2 * MODES) < MODES)
    assert rom.energy(corner) < 0
    np.testing.assert_allclose(walled.drift(corner), rom.drift(corner), rtol=1e-12)
