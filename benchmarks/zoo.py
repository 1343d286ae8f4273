"""Twenty small structures, from nearly linear to far too violent for a few modes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxrom
from benchmarks.meshes import box
from jaxrom.problems import Acceleration, Force, Pressure, Solid


class Job(NamedTuple):
    """The arguments of `condense`. The parameter ``swept`` varies by a tenth about its value."""

    system: Any
    y0: Any
    noise: jaxrom.Wiener
    swept: str
    method: Any = None
    tolerance: float = 3e-2
    observe: Any = None

    @property
    def cases(self) -> dict[str, list[float]]:
        value = float(getattr(self.system, self.swept))
        return {self.swept: [0.9 * value, 1.1 * value]}


class Membrane(jaxrom.MechanicalSystem):
    """A square net of stretched springs, whose knots move in three directions."""

    stiffness: Any
    push: Any
    mass = 1.0
    damping = 0.004

    def potential(self, q: Array) -> Array:
        side = round((len(q) / 3) ** 0.5)
        moved = jnp.pad(q.reshape(3, side, side), ((0, 0), (1, 1), (1, 1)))
        energy = 0.0
        for axis in (0, 1):
            dx, dy, dz = jnp.diff(moved, axis=1 + axis)
            length = jnp.sqrt((dx + (axis == 0)) ** 2 + (dy + (axis == 1)) ** 2 + dz**2)
            energy += jnp.sum((length - 0.99) ** 2) / 2
        return self.stiffness * energy

    def noise_forces(self, q: Array, p: Array) -> Array:
        knots = len(q) // 3
        return self.push * np.append(np.zeros(2 * knots), np.linspace(0.5, 1.5, knots))


class Lattice(jaxrom.MechanicalSystem):
    """A square lattice of unequal, hardening springs, driven at one site."""

    stiffness: Any
    push: Any
    springs: Any
    mass = 1.0
    damping = 0.02

    def potential(self, q: Array) -> Array:
        side = self.springs.shape[-1]
        moved = jnp.pad(q.reshape(side, side), 1)
        stretch = jnp.stack([jnp.diff(moved, axis=0)[:, 1:-1], jnp.diff(moved, axis=1)[1:-1].T])
        return self.stiffness * jnp.sum(self.springs * (stretch**2 / 2 + stretch**4 / 4))

    def noise_forces(self, q: Array, p: Array) -> Array:
        side = self.springs.shape[-1]
        return self.push * (np.arange(len(q)) == side * (side // 3) + side // 4)


class Strut(jaxrom.MechanicalSystem):
    """A pinned von Kármán beam whose ends were pushed together, past buckling."""

    stiffness: Any
    push: Any
    shortening: Any
    mass: Any
    damping = 0.6

    def potential(self, q: Array) -> Array:
        intervals = len(q) + 1
        slope = jnp.diff(jnp.pad(q, 1)) * intervals
        strain = jnp.mean(slope**2) / 2 - self.shortening
        bending = jnp.sum((jnp.diff(slope) * intervals) ** 2) / 2
        return self.stiffness * (bending + intervals * strain**2 / 2)

    def noise_forces(self, q: Array, p: Array) -> Array:
        return self.push * np.linspace(0.5, 1.5, len(q))


class Pendulums(jaxrom.MechanicalSystem):
    """A chain of pendulums on a torsion bar, which soften as they swing."""

    gravity: Any
    push: Any
    mass = 1.0
    damping = 0.05

    def potential(self, q: Array) -> Array:
        twist = jnp.diff(jnp.pad(q, 1))
        return 400 * twist @ twist / 2 + self.gravity * jnp.sum(1 - jnp.cos(q))

    def noise_forces(self, q: Array, p: Array) -> Array:
        return self.push * np.linspace(0.5, 1.5, len(q))


def shaking(omega: float, band: float, periods: int, each: int) -> jaxrom.Wiener:
    """Noise of unit RMS, flat up to ``band`` times a frequency, with ``each`` steps a period."""
    frequency = omega / (2 * np.pi)
    level = 1 / ((band - 0.1) * frequency)
    table = ([0.1 * frequency, band * frequency], [level, level])
    return jaxrom.Wiener.from_spectrum(0, table, 1 / (frequency * each), periods * each)


def _shaken(solid: Solid, deflection: float, band: float, **job: Any) -> Job:
    """With 2% of damping, and loads that would deflect it so far statically, in RMS."""
    omega = float(solid.frequencies(1)[0])
    solid = solid.replace(mass_damping=0.04 * omega, level=deflection * omega**2)
    return Job(solid, solid.state(), shaking(omega, band, 12, 100), "young", **job)


def panel(thicknesses: float, **options: Any) -> Job:
    """An aluminium panel of 300 × 200 × 2 mm, clamped all round."""
    points, cells = box("hexahedron20", (6, 4, 1), [0.3, 0.2, 0.002])
    points[:, 0] += 0.1 * points[:, 1]  # so that no symmetry hides half of its modes
    local = points[:, :2] - np.outer(points[:, 1], [0.1, 0])
    is_edge = (np.isclose(local, 0) | np.isclose(local, [0.3, 0.2])).any(axis=1)
    loads = [Acceleration([0, 0, 1], history="noise")]
    solid = Solid(points, cells, 70e9, 0.33, 2700.0, is_edge, loads=loads, **options)
    return _shaken(solid, 0.002 * thicknesses, 4)


def cantilever(share: float, thickness: float = 0.02, **options: Any) -> Job:
    points, cells = box("quad9", (24, 1), [1, thickness])
    loads = [Acceleration([0, 1], history="noise")]
    solid = Solid(points, cells, 2e11, 0.3, 7800.0, points[:, 0] == 0, loads=loads, **options)
    return _shaken(solid, share, 8)


def arch(share: float, press: float = 0.0) -> Job:
    """A clamped arch that rises three thicknesses, with a sudden force off its crown."""
    points, cells = box("quad9", (30, 1), [1, 0.005])
    is_top = points[:, 1] == 0.005
    is_end = (points[:, 0] == 0) | (points[:, 0] == 1)
    is_pressed = is_top & (np.abs(points[:, 0] - 0.4) < 0.08)
    points[:, 1] += 0.015 * np.sin(np.pi * points[:, 0]) ** 2
    loads = [Pressure(is_top & (points[:, 0] < 0.75), 7800 * 0.005, history="noise")]
    solid = Solid(points, cells, 2e11, 0.3, 7800.0, is_end, loads=loads)
    job = _shaken(solid, 0.005 * share, 4)
    if not press:
        return job
    force = Force(is_pressed, [0, -press / float(job.system.level)])
    return job._replace(system=job.system.replace(loads=[*loads, force]))


def membrane(push: float) -> Job:
    side = 16
    omega = 0.1 * np.pi * 2**0.5 / 17
    noise = shaking(omega, 2.5, 12, 400)
    return Job(
        Membrane(1.0, push), np.zeros(6 * side**2), noise, "stiffness", jaxrom.StormerVerlet()
    )


def lattice(push: float) -> Job:
    side = 30
    springs = np.exp(0.3 * np.random.default_rng(0).normal(size=(2, side + 1, side)))
    noise = shaking(np.pi * 2**0.5 / (side + 1), 1.5, 20, 400)
    start = np.zeros(2 * side**2)
    return Job(Lattice(1.0, push, springs), start, noise, "stiffness", jaxrom.StormerVerlet(), 5e-2)


def strut(push: float) -> Job:
    system = Strut(
        1.0, push, 1.5 * np.pi**2, (4 * np.eye(40) + np.eye(40, k=1) + np.eye(40, k=-1)) / 6
    )
    bow = np.sin(np.linspace(0, np.pi, 42)[1:-1])
    start = jaxrom.equilibrium(system, np.append(bow, 0 * bow))
    return Job(system, start, shaking(10.0, 5, 12, 200), "stiffness")


def pendulums(push: float) -> Job:
    noise = shaking(1.2, 3, 20, 400)
    return Job(Pendulums(1.0, push), np.zeros(200), noise, "gravity", jaxrom.StormerVerlet())


JOBS: dict[str, Callable[[], Job]] = {
    "Panel, gently": functools.partial(panel, 0.02),
    "Panel": functools.partial(panel, 0.2),
    "Panel, neo-Hookean": functools.partial(panel, 0.12, law="neo-hookean"),
    "Panel, far too hard": functools.partial(panel, 10.0),
    "Cantilever, gently": functools.partial(cantilever, 0.002),
    "Cantilever": functools.partial(cantilever, 0.015),
    "Cantilever, hard": functools.partial(cantilever, 0.04),
    "Cantilever, thick rubber": functools.partial(cantilever, 0.012, 0.15, law="neo-hookean"),
    "Arch, gently": functools.partial(arch, 0.02),
    "Arch": functools.partial(arch, 0.08),
    "Arch, snapped by a force": functools.partial(arch, 0.02, 2e4),
    "Arch, snapping at random": functools.partial(arch, 1.0),
    "Membrane, gently": functools.partial(membrane, 1e-5),
    "Membrane": functools.partial(membrane, 1e-4),
    "Membrane, far too hard": functools.partial(membrane, 5e-3),
    "Lattice, gently": functools.partial(lattice, 0.02),
    "Lattice": functools.partial(lattice, 2.0),
    "Buckled strut": functools.partial(strut, 6.0),
    "Buckled strut, snapping": functools.partial(strut, 60.0),
    "Pendulums": functools.partial(pendulums, 0.15),
}
