"""Implicit steps against closed forms, in units and with offsets that hide parts of a state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxrom
from jaxrom import Wiener

STEPS = 20


class Affine(jaxrom.SDE):
    matrix: jax.Array
    centre: jax.Array

    def drift(self, y):
        return self.matrix @ (y - self.centre)


class Springs(jaxrom.HamiltonianSystem):
    mass: jax.Array
    stiffness: jax.Array
    rest: jax.Array
    damping: jax.Array = 0.0

    def hamiltonian(self, q, p):
        return (p @ (p / self.mass) + (q - self.rest) @ self.stiffness @ (q - self.rest)) / 2

    def force(self, q, p):
        return -self.damping * p


def laplacian(n):
    return 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)


def wave(stiffness):
    one = np.eye(len(stiffness))
    return np.block([[0 * one, one], [-stiffness, 0 * one]])


def cayley(matrix, dt):
    one = np.eye(len(matrix))
    step = np.linalg.solve(one - dt / 2 * matrix, one + dt / 2 * matrix)
    return np.linalg.matrix_power(step, STEPS)


def end(model, y0, dt, method=None):
    method = method or jaxrom.Midpoint()  # which takes the long steps as they are
    return jaxrom.solve(model, y0, Wiener(0, dt, STEPS, 0), method, STEPS).ys[-1]


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 3e-4)])
def test_an_atom_in_si_units(dtype, tolerance):
    class Atom(jaxrom.HamiltonianSystem):
        def hamiltonian(self, q, p):
            return jnp.sum(p**2 / (2 * mass) + q**2 / 2)

    mass, length = 6.6e-26, 1e-10
    model, units = Atom(), length * np.array([1, mass**0.5])
    for phase in (0.1, 1.0, 10.0):
        for start in ([1, 0], [0, 1]):
            found = end(model, (units * start).astype(dtype), phase * mass**0.5) / units
            np.testing.assert_allclose(
                found, cayley(wave(np.eye(1)), phase) @ start, atol=tolerance
            )


def mixed_units(n):
    """Pairs of a matrix in plain units and the unit of each entry."""
    generator, half = np.random.default_rng(0), n // 2
    chain, scattered = wave(laplacian(half)), 10 ** generator.uniform(-12, 12, n)
    yield chain, np.repeat([1e-10, 1e-23], half)
    yield chain, scattered
    yield wave(np.diag(generator.uniform(0.01, 4, half))), scattered
    for rate in (0.0, 0.01):  # one small, fast entry beside large, slow ones
        yield -np.diag([rate] * (n - 1) + [3.0]), np.append(np.full(n - 1, 1e6), 1e-15)


@pytest.mark.parametrize("n", [4, 60])
def test_entries_in_different_units(n):
    start = np.cos(np.arange(n) ** 2)
    for number, (matrix, units) in enumerate(mixed_units(n)):
        model = Affine(units[:, None] * matrix / units, np.zeros(n))
        for dt in (0.05, 0.4, 2 / 3, 5.0):
            found, expected = end(model, units * start, dt) / units, cayley(matrix, dt) @ start
            np.testing.assert_allclose(found, expected, atol=2e-9, err_msg=f"{number} {dt}")


@pytest.mark.slow
def test_derivatives_in_mixed_units():
    matrix, units = wave(laplacian(2)), np.array([1e-10, 1e3, 1e-23, 1e9])
    model = Affine(units[:, None] * matrix / units, np.zeros(4))
    for transform in (jax.jacfwd, jax.jacrev):
        slope = jax.jit(transform(lambda y, dt: end(model, units * y, dt) / units))
        for dt in (0.3, 5.0):
            np.testing.assert_allclose(slope(np.ones(4), dt), cayley(matrix, dt), atol=1e-9)


def test_offsets_cost_only_their_round_off():
    matrix, start = wave(laplacian(2)), np.array([1.0, -0.5, 0.0, 0.2])
    for dt in (1e-3, 0.4, 5.0):
        expected, shift = cayley(matrix, dt) @ start, np.array([1e9, 1e9, 0, 0])
        found = end(Affine(matrix, np.full(4, 1e9)), start + 1e9, dt) - 1e9
        np.testing.assert_allclose(found, expected, atol=2e-5)
        found = end(Springs(1.0, laplacian(2), 1e9), start + shift, dt) - shift
        np.testing.assert_allclose(found, expected, atol=2e-5)


@pytest.mark.parametrize("n", [2, 12])
def test_a_reduced_model_in_si_units(n):
    mass, units = 6.6e-26, 1e-10 * np.repeat([1, 6.6e-26**0.5], n)
    snapshots = np.random.default_rng(0).normal(size=(50, 2 * n)) * units
    model = Springs(mass, laplacian(n), 0.0)
    rom, start = jaxrom.reduce(model, jaxrom.cotangent_lift(snapshots, 2 * n)), np.eye(2 * n)[0]
    for phase in (0.3, 5.0):
        found = rom.lift(end(rom, rom.project(units * start), phase * mass**0.5)) / units
        np.testing.assert_allclose(found, cayley(wave(laplacian(n)), phase) @ start, atol=1e-9)


def test_stormer_verlet_stages_in_si_units():
    mass, start = 6.6e-26, np.array([1.0, 0.3, 0.0, -0.2])
    units = 1e-10 * np.repeat([1, mass**0.5], 2)
    for rate in (1.0, 30.0):
        q, p = np.split(start, 2)
        for _ in range(STEPS):
            p = (p - 0.25 * laplacian(2) @ q) / (1 + 0.25 * rate)
            q = q + 0.5 * p
            p = p - 0.25 * (laplacian(2) @ q + rate * p)
        model = Springs(mass, laplacian(2), 0.0, rate / mass**0.5)
        found = end(model, units * start, 0.5 * mass**0.5, jaxrom.StormerVerlet()) / units
        np.testing.assert_allclose(found, np.append(q, p), atol=1e-9)


def test_fronts_nodes_and_rest_are_no_obstacle():
    n = 101
    sites, model = np.arange(1, n + 1), Springs(1.0, laplacian(n), 0.0)
    for q in (1.0 * (sites == 3), np.sin(2 * np.pi * sites / (n + 1)), np.zeros(n)):
        for dt in (0.1, 8.0):
            start = np.append(q, np.zeros(n))
            expected = cayley(wave(laplacian(n)), dt) @ start
            np.testing.assert_allclose(end(model, start, dt), expected, atol=1e-10)


def test_round_off_in_small_entries_is_no_obstacle():
    class Spectral(jaxrom.SDE):  # every entry has the round-off of the largest
        def drift(self, y):
            return jnp.fft.irfft(-1j * jnp.arange(33).astype(complex) * jnp.fft.rfft(y))

    class Cancelling(jaxrom.SDE):
        def drift(self, y):
            return 1 - jnp.exp(y)

    bump = np.exp(-8 * np.linspace(-np.pi, np.pi, 64, endpoint=False) ** 2)
    for dt in (0.005, 0.5):
        turn = np.exp(-2j * STEPS * np.arctan(dt / 2 * np.arange(33)))
        turn[-1] = 1
        expected = np.fft.irfft(turn * np.fft.rfft(bump))
        np.testing.assert_allclose(end(Spectral(), bump, dt), expected, atol=1e-10)

    expected = list(start := np.geomspace(1, 1e-15, 40))
    for _ in range(STEPS):
        middles = [
            brentq(lambda x, y=y: x - y + 0.1 * np.expm1(x), -1, 2, xtol=1e-16) for y in expected
        ]
        expected = 2 * np.array(middles) - expected
    np.testing.assert_allclose(end(Cancelling(), start, 0.2), expected, atol=1e-11)
