"""Models whose paths are wrong and whose statistics are right."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import lineax
import numpy as np
from jax import Array

import jaxrom
from benchmarks.tools import Settings, race, table


class BuckledBeam(jaxrom.MechanicalSystem):
    """A hinged beam between fixed ends, compressed past buckling, under a random pressure.

    ẅ + γẇ + w⁗/π⁴ + (P − ∫w′²/π²) w″/π² = load(x) Ẇ, by differences, on a span of 1. With P = 2
    it rests at w = ±√2 sin πx, about which it vibrates with the angular frequency √2.
    """

    level: Array | float = 0.2
    damping: Array | float = 0.1
    compression: Array | float = 2.0
    mass = 1.0

    def potential(self, q: Array) -> Array:
        per_length = (len(q) + 1) / jnp.pi
        slopes = jnp.diff(jnp.pad(q, 1)) * per_length
        curvatures = jnp.diff(slopes) * per_length
        shortening = jnp.sum(slopes**2)
        stretching = shortening**2 / (len(q) + 1) / 4
        return jnp.sum(curvatures**2) / 2 - self.compression * shortening / 2 + stretching

    def noise_forces(self, q: Array, p: Array) -> Array:
        x = np.linspace(0, 1, len(q) + 2)[1:-1]
        return self.level * jnp.asarray((1 + x) * np.sin(np.pi * x))

    @staticmethod
    def rest(points: int) -> Array:
        q = 2**0.5 * np.sin(np.pi * np.linspace(0, 1, points + 2)[1:-1])
        return jnp.asarray(np.append(q, 0 * q))

    @staticmethod
    def snaps(middles: Any) -> float:
        """How often some histories of the middle pass from near one rest to near the other."""
        histories = np.atleast_2d(middles)
        return float(np.mean([np.count_nonzero(np.diff(x[abs(x) > 1] > 0)) for x in histories]))


class Lattice(jaxrom.MechanicalSystem):
    """Unit masses on hardening springs between two walls, each in a bath.

    Each is also tied to its place by a hardening spring, which ``pinning`` multiplies.
    """

    temperature: Array | float = 0.3
    damping: Array | float = 0.2
    pinning: Array | float = 1.0
    mass = 1.0

    def potential(self, q: Array) -> Array:
        r = jnp.diff(jnp.pad(q, 1))
        return jnp.sum(r**2 / 2 + r**4 / 4) + self.pinning * jnp.sum(q**2 / 2 + q**4 / 4)

    def noise_forces(self, q: Array, p: Array) -> Any:
        strength = jnp.sqrt(2 * self.damping * self.temperature)
        return lineax.DiagonalLinearOperator(strength * jnp.ones_like(p))


def slowest_mode(y: Array) -> Array:
    """Its amplitude, for a shape of unit length."""
    n = len(y) // 2
    return y[:n] @ np.sin(np.pi * np.arange(1, n + 1) / (n + 1)) * (2 / (n + 1)) ** 0.5


def exact_variance(temperature: float) -> float:
    """That of the longest wave of an endless `Lattice`, by its transfer operator."""
    q = np.linspace(-3, 3, 601)
    r = np.subtract.outer(q, q)
    own = q**2 / 2 + q**4 / 4
    energies = r**2 / 2 + r**4 / 4 + np.add.outer(own, own) / 2
    values, vectors = np.linalg.eigh(np.exp(-energies / temperature))
    ratios = values[:-1] / values[-1]
    overlaps = (q * vectors[:, -1]) @ vectors[:, :-1]
    return float(np.sum(overlaps**2 * (1 + ratios) / (1 - ratios)))


def _timing_rows(report: jaxrom.FitReport, seconds: float) -> list[list[Any]]:
    return [
        ["Integrator", report.rival, f"dim {report.dim}: {report.description}"],
        ["Seconds a path", report.full_time, seconds],
        ["Speed-up", "", f"{report.full_time / seconds:,.0f}×"],
    ]


def _fit_in_words(report: jaxrom.FitReport) -> str:
    return (
        f"`fit` took {report.training_time:.0f} s, and {'met' if report.met else 'did not meet'} "
        f"its tolerance of {report.tolerance:g} on {report.validation_runs} unseen runs."
    )


def _beam(settings: Settings) -> Iterator[str]:
    points = settings.size(63, 7)
    periods = settings.size(1000, 50)
    each = settings.size(3840, 96)  # steps in a period, of which the full model needs nearly all
    beam = BuckledBeam()
    rest = BuckledBeam.rest(points)
    verlet = jaxrom.StormerVerlet()
    every = each // 16

    def noise(seed: int, paths: int | None) -> jaxrom.Wiener:
        return jaxrom.Wiener(seed, 2**0.5 * np.pi / each, each * periods, paths=paths)

    def middle(y: Array) -> Array:
        return y[points // 2]

    job = rest, noise(0, None), {"level": [beam.level]}, 0.05, verlet, every
    rom, report = jaxrom.fit(beam, *job, observe=middle, match="statistics")
    z0 = rom.project(rest)
    output = rom.output(middle)
    test = noise(1, settings.size(24, 4))
    full = np.asarray(jaxrom.solve(beam, rest, test, verlet, every, middle).ys)
    own = np.asarray(jaxrom.solve(rom, z0, test, None, every, output).ys)
    many = noise(2, settings.size(256, 16))
    settle = float(many.dt) * many.steps / 10
    [timing] = race(
        {"": lambda: jaxrom.stationary(rom, z0, many, output, None, every, settle)}
    ).values()

    def with_error(values: Any) -> str:
        return f"{np.mean(values):.4g} ± {np.std(values, ddof=1) / len(values) ** 0.5:.2g}"

    snaps = [[BuckledBeam.snaps(path) for path in ys] for ys in (full, own)]
    spreads = [np.sqrt(np.mean((ys - ys.mean()) ** 2, axis=1)) for ys in (full, own)]
    yield (
        f"A buckled beam on {points} points snaps through at random, for {periods:,} periods. Both "
        f"models run on the same {test.paths} new paths, on which the middle differs by "
        f"{np.linalg.norm(own - full) / np.linalg.norm(full):.0%}. {_fit_in_words(report)}"
    )
    rows = [
        ["Standard deviation of the middle", *map(with_error, spreads)],
        ["Snaps in a run", *map(with_error, snaps)],
        *_timing_rows(report, timing.seconds / (many.paths or 1)),
    ]
    yield table(("", "Full", "Reduced"), rows)


def _chain(settings: Settings) -> Iterator[str]:
    sites = settings.size(10_000, 100)
    steps = 1200
    dt = 0.25
    every = 8
    chain = Lattice()
    rest = jnp.zeros(2 * sites)
    baoab = jaxrom.BAOAB()
    noise = jaxrom.Wiener(0, dt, steps, sites)
    cases = {"temperature": [chain.temperature]}
    rom, report = jaxrom.fit(
        chain, rest, noise, cases, 0.025, baoab, every, observe=slowest_mode, match="statistics"
    )
    few = jaxrom.Wiener(1, dt, steps, sites, paths=settings.size(64, 17))
    many = jaxrom.Wiener(2, dt, steps, sites, paths=settings.size(4000, 100))
    full = jaxrom.stationary(chain, rest, few, slowest_mode, baoab, every, 40.0)
    job = rom.project(rest), many, rom.output(slowest_mode), None, every, 40.0
    [timing] = race({"": lambda: jaxrom.stationary(rom, *job)}).values()
    exact = exact_variance(float(chain.temperature))
    yield (
        f"A chain of {sites:,} masses on hardening springs, each also tied to its place and in a "
        f"bath, for {steps:,} steps of {dt}. The output is its slowest mode, whose exact variance "
        f"is {exact:.4f}; without the mean force of the other modes it would be "
        f"{chain.temperature}. {_fit_in_words(report)}"
    )
    found = full, timing.result
    rows = [
        ["Paths", few.paths, many.paths],
        ["Variance", *(f"{x.variance:.4f} ± {x.variance_stderr:.4f}" for x in found)],
        ["Against the exact one", *(f"{x.variance / exact - 1:+.1%}" for x in found)],
        *_timing_rows(report, timing.seconds / (many.paths or 1)),
    ]
    yield table(("", "Full", "Reduced"), rows)


def run(settings: Settings) -> Iterator[str]:
    yield "## Statistics where paths diverge"
    yield (
        'Models from `fit(match="statistics")`, timed in `stationary`. The full side is the '
        "cheapest integrator and step that `fit` found within the same tolerance, on the same "
        "grid; it is timed on its first steps and scaled to the whole run. Each ± is one standard "
        "error."
    )
    yield from _beam(settings)
    yield from _chain(settings)
