"""`fit` knows the mass, and depends on neither units nor offsets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom import Wiener
from tests.helpers import normal

pytestmark = pytest.mark.examples
N = 120
X = np.linspace(0, 1, N + 2)[1:-1]
VERLET = jaxrom.StormerVerlet()


class Beads(jaxrom.HamiltonianSystem):
    """Uneven masses on hardening springs, at absolute positions, kicked at random."""

    k: jax.Array
    length: jax.Array
    kick: jax.Array
    masses: jax.Array
    rest: jax.Array

    def hamiltonian(self, q, p):
        r = jnp.diff(jnp.pad(q - self.rest, 1))
        springs = self.k * jnp.sum(r**2 / 2 + r**2 * (r / self.length) ** 2)
        return jnp.sum(p**2 / self.masses) / 2 + springs

    def noise_hamiltonians(self, q, p):
        return self.kick * (np.sin(np.pi * X) * self.masses) @ q


def beads(mass=1.0, length=1.0, time=1.0, offset=0.0):
    """The arguments of `fit`, in some units."""
    k, rest = mass / time**2, offset * length * X
    kick = 3e-4 * length / time**1.5
    system = Beads(k, length, kick, mass * (1 + 3 * X + np.abs(normal(N)) / 4), rest)
    y0 = np.append(rest + length * np.sin(np.pi * X) ** 3, 0 * X)
    return system, y0, Wiener(0, 0.5 * time, 800), {"k": [0.9 * k, 1.1 * k]}


@pytest.mark.parametrize("method", [VERLET, jaxrom.Midpoint()], ids=["Verlet", "Midpoint"])
def test_the_size_and_the_error_do_not_depend_on_units(method):
    units = [(1, 1, 1), (1e9, 1e-9, 1e-9), (1e-9, 1e9, 1e9)][: 3 if method is VERLET else 2]
    (rom, plain), *others = (jaxrom.fit(*beads(*each), 3e-2, method) for each in units)
    assert plain.met and rom.points < N / 2
    modes = rom.basis.matrix[:N, : rom.dim // 2]
    np.testing.assert_allclose(modes.T * rom.system.masses @ modes, np.eye(rom.dim // 2), atol=1e-9)
    for _, report in others:
        assert report.dim == plain.dim
        np.testing.assert_allclose(report.error, plain.error, rtol=1e-4)


def test_far_from_zero_both_q_and_p_are_right():
    system, y0, noise, cases = beads(offset=1e4)
    rom, report = jaxrom.fit(system, y0, noise, cases, 3e-2, VERLET)
    assert report.met and f"of p {report.p_error:.1e}" in str(report)
    fresh = Wiener(5, noise.dt, noise.steps)
    full = jaxrom.solve(system, y0, fresh, VERLET).ys
    found = rom.lift(jaxrom.solve(rom, rom.project(y0), fresh, VERLET))
    assert jaxrom.relative_error(found[:, :N] - system.rest, full[:, :N] - system.rest) < 3e-2
    assert jaxrom.relative_error(found[:, N:], full[:, N:]) < 3e-2


def test_the_tolerance_applies_to_the_observed_output():
    """A fit of the state stops only once p is within the tolerance. So p past it shows that the
    output was fitted instead. This output is nearly the lowest mode, which the modes left out are
    orthogonal to, while p weights each of those by its frequency."""
    system, y0, noise, cases = beads()

    def sway(y):
        return np.sin(np.pi * X) * system.masses @ y[:N]

    rom, report = jaxrom.fit(system, y0, noise, cases, 1e-2, VERLET, observe=sway)
    assert report.error <= 1e-2 < report.p_error
    fresh = Wiener(5, noise.dt, noise.steps)
    full = jaxrom.solve(system, y0, fresh, VERLET, observe=sway).ys
    found = jaxrom.solve(rom, rom.project(y0), fresh, VERLET, observe=rom.output(sway)).ys
    assert jaxrom.relative_error(found, full) < 1e-2


class Reaction(jaxrom.SDE):
    """Two fields, of which the second is counted in ``unit``."""

    rate: jax.Array
    unit: jax.Array

    def drift(self, y):
        u, v = y[:N], y[N:] / self.unit
        du = 2 * jnp.diff(jnp.pad(u, 1), 2) + self.rate * u - u**3 - v
        return jnp.concatenate([du, self.unit * (u - v / 2)])

    def diffusion(self, y):
        return jnp.append(0.02 * np.sin(2 * np.pi * X), 0 * X)


def test_each_field_of_a_general_equation_has_its_own_unit():
    def fitted(unit):
        y0 = np.append(np.sin(np.pi * X), unit * np.exp(-200 * (X - 0.3) ** 2))
        arguments = Reaction(1.0, unit), y0, Wiener(0, 0.02, 300), {"rate": [0.9, 1.1]}
        return *jaxrom.fit(*arguments, 1e-2, jaxrom.Heun()), y0

    (_, plain, _), (rom, report, y0) = fitted(1.0), fitted(1e-9)
    assert report.met and report.dim == plain.dim and rom.points < N
    np.testing.assert_allclose(report.error, plain.error, rtol=1e-3)
    fresh = Wiener(5, 0.02, 300)
    full = jaxrom.solve(rom.system, y0, fresh, jaxrom.Heun()).ys
    found = rom.lift(jaxrom.solve(rom, rom.project(y0), fresh))
    assert jaxrom.relative_error(found[:, N:], full[:, N:]) < 1e-2


class Taut(Beads):
    """Springs whose linear part hides inside a function."""

    def hamiltonian(self, q, p):
        r = jnp.diff(jnp.pad(q, 1))
        return jnp.sum(p**2 / self.masses) / 2 + self.k * jnp.sum(jnp.cosh(r) - 1)


def test_a_nearly_linear_structure_keeps_its_exact_stiffness(tmp_path):
    system, y0, noise, cases = beads()
    system = Taut(*jax.tree.leaves(system))
    rom, report = jaxrom.fit(system, y0, noise, cases, 3e-2, VERLET)
    assert report.met and rom.points < N / 4
    jaxrom.save(tmp_path / "taut.jaxrom", rom)
    rom = jaxrom.load(tmp_path / "taut.jaxrom", Taut).replace(k=1.05)
    whole, z = jaxrom.reduce(rom.system, rom.basis), rom.project(y0)
    np.testing.assert_allclose(*(jax.jacfwd(x.drift)(0 * z) for x in (rom, whole)), atol=1e-12)
    np.testing.assert_allclose(rom.energy(z), whole.energy(z), rtol=1e-4)
    slope = jax.grad(rom.energy)(z).reshape(2, -1)
    np.testing.assert_allclose(rom.drift(z), jnp.append(slope[1], -slope[0]), atol=1e-12)
