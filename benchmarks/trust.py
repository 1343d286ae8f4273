"""Whether `sol.trusted` can be believed: on ten kinds of system, and where errors are likely."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxrom
from benchmarks import hazards, meshes
from benchmarks.systems import KINDS, Drag, Field2D
from benchmarks.tools import Settings, race, split_table, table
from jaxrom import Wiener, problems

VERLET = jaxrom.StormerVerlet()
_PATHS = 10
_SAVES = 50
# From slight to gross: factors on a field or on the noise, and starts in units of the motion.
_FACTORS = (1.001, 1.05, 1.3, 2.0, 4.0)
_STARTS = (0.01, 0.05, 0.2, 1.0, 3.0)


class Chain(jaxrom.MechanicalSystem):
    """Uneven hardening springs, under a steady load and a noisy one."""

    k: Any
    springs: Any
    shape: Any
    weight: Any
    mass = 1.0
    damping = 0.02

    def potential(self, q: Array) -> Array:
        stretch = jnp.diff(jnp.pad(q, 1))
        return self.k * self.springs @ (stretch**2 / 2 + stretch**4 / 4) - self.weight * q.sum()

    def noise_forces(self, q: Array, p: Array) -> Array:
        return self.shape


class Condensate(jaxrom.HamiltonianSystem):
    """A cloud in a trap that is shaken at random."""

    g: Any
    x: Any

    def hamiltonian(self, q: Array, p: Array) -> Array:
        density = q**2 + p**2
        slope = (jnp.roll(q, 1) - q) ** 2 + (jnp.roll(p, 1) - p) ** 2
        return jnp.sum(slope / (16 / len(q)) ** 2 + self.x**2 * density + self.g * density**2) / 4

    def noise_hamiltonians(self, q: Array, p: Array) -> Array:
        return 0.05 * jnp.sum(self.x * (q**2 + p**2))


class Front(jaxrom.SDE):
    """Reaction and diffusion, with a noisy rate of growth."""

    rate: Any

    def drift(self, y: Array) -> Array:
        return 2 * jnp.diff(jnp.pad(y, 1, mode="edge"), 2) + self.rate * y * (1 - y**2)

    def diffusion(self, y: Array) -> Array:
        return 0.05 * y


class Study(NamedTuple):
    """A job for `fit`, over the range of one parameter."""

    system: Any
    y0: Any
    noise: Wiener
    name: str
    ends: tuple[float, float]
    tolerance: float
    method: Any = None
    observe: Any = None
    array: str = ""


def _positions(y: Array) -> Array:
    return y[: len(y) // 2]


def _at_rest(system: Any) -> Any:
    return jaxrom.equilibrium(system, jnp.zeros(2 * len(system.shape)))


def _studies() -> Iterator[tuple[str, Study]]:
    springs = 1 + np.random.default_rng(0).uniform(size=101)
    slow = Wiener(0, 0.25, 2000)
    near = "k", (0.9, 1.1), 5e-2, VERLET, _positions, "springs"
    yield "Chain", Study(Chain(1.0, springs, np.full(100, 5e-3), 0.0), np.zeros(200), slow, *near)
    hanging = Chain(1.0, springs, 0.02 * np.eye(100)[30], 0.01)
    yield "Hanging chain", Study(hanging, _at_rest, slow, *near)
    lattice, size = KINDS["disordered lattice"](144)
    bow = np.sin(np.linspace(0, np.pi, 14)[1:-1])
    y0 = np.pad(np.outer(bow, bow).ravel(), (0, size // 2))
    noise = Wiener(0, 0.1, 1000)
    rest = 5e-2, VERLET, _positions, "masses"
    yield "Lattice", Study(lattice, y0, noise, "strength", (0.8, 1.2), *rest)
    yield (
        "Field on a torus",
        Study(Field2D(1.0), y0, Wiener(0, 0.05, 500, 2), "strength", (0.9, 1.1), 2e-2, VERLET),
    )
    y0 = np.pad(np.cos(np.linspace(0, np.pi, 100)), (0, 100))
    yield (
        "Dashpots",
        Study(Drag(1.0), y0, Wiener(0, 0.2, 500, 2), "strength", (0.5, 1.0), 2e-2, jaxrom.Heun()),
    )
    y0 = 0.5 * np.exp(-(np.linspace(-4, 4, 100) ** 2))
    yield (
        "Reaction front",
        Study(Front(0.5), y0, Wiener(0, 0.02, 500), "rate", (0.4, 0.6), 1e-2, jaxrom.Heun()),
    )
    x = np.linspace(-8, 8, 96, endpoint=False)
    y0 = np.pad(np.exp(-(x**2) / 2), (0, 96))
    noise = Wiener(0, 0.005, 1000)
    yield "Condensate", Study(Condensate(1.0, x), y0, noise, "g", (0.5, 1.5), 2e-2)
    nls = problems.NLS(128, 30.0)
    noise = Wiener(0, 0.01, 1000)
    yield "`NLS`", Study(nls, nls.soliton(), noise, "epsilon", (0.97, 1.03), 2e-2)
    kdv = problems.KdV(64, sigma=0.04)
    noise = Wiener(0, 1e-3, 500)
    yield "`KdV`", Study(kdv, kdv.soliton(), noise, "dispersion", (0.0024, 0.0026), 2e-2)
    solid = meshes.cantilever(*meshes.plate(3), base_noise=[0, 1e-5])
    noise = Wiener(0, 0.5 * solid.stable_step(), 4000)
    yield (
        "`Solid`",
        Study(solid, solid.state(), noise, "young", (0.9, 1.1), 3e-2, VERLET, _positions),
    )


def _changed(study: Study, rom: Any) -> Iterator[tuple[Any, Any, Wiener]]:
    """Fifty runs each with another field, start, noise and length."""
    base = study.noise
    generator = np.random.default_rng(2)
    rom = rom.replace(**{study.name: np.mean(study.ends)})
    y0 = np.asarray(study.y0(rom.system) if callable(study.y0) else study.y0)

    def record(gains: Any = 1.0) -> Wiener:
        white = generator.normal(size=(_PATHS, base.steps, base.channels)) * float(base.dt) ** 0.5
        spectrum = np.fft.rfft(white, axis=1) * np.reshape(gains, (-1, 1))
        return Wiener.from_increments(np.fft.irfft(spectrum, base.steps, axis=1), base.dt)

    for number, factor in enumerate(_FACTORS):
        name = study.name
        value = factor * study.ends[1]
        if study.array and number % 2:
            name = study.array
            value = np.asarray(getattr(rom.system, study.array))
            value = value * factor ** generator.uniform(-1, 1, value.shape)
        yield rom.replace(**{name: value}), y0, record()
    states = np.asarray(
        rom.lift(jaxrom.solve(rom, rom.project(y0), record(), save_every=base.steps // _SAVES))
    )
    fields = states.reshape(-1, rom.system._parts, len(y0) // rom.system._parts)
    motion = fields[:, 0].var(axis=0).mean() ** 0.5
    for waves, size in enumerate(_STARTS, 2):
        wave = size * motion * np.sin(2 * np.pi * waves * np.linspace(0, 1, fields.shape[-1]))
        yield rom, y0 + np.pad(wave, (0, len(y0) - len(wave))), record()
    high = np.linspace(0, 1, base.steps // 2 + 1) > 0.1
    for gains in (1.1, 2.0, 5.0, ~high, high):
        yield rom, y0, record(gains)
    for steps in (base.steps // 5, 3 * base.steps):
        yield rom, y0, Wiener(3, base.dt, steps, base.channels, 25)


def _outcomes(study: Study, rom: Any, y0: Any, noise: Wiener, cases: Any = None) -> np.ndarray:
    """For each run, its error and whether it was trusted. If the full model fails, it is wrong."""
    solve = functools.partial(jaxrom.sweep, cases=cases) if cases else jaxrom.solve
    solve = functools.partial(solve, save_every=study.noise.steps // _SAVES, throw=False)
    sol = solve(rom, rom.project(y0), noise)
    full = solve(rom.system, y0, noise, method=study.method)
    parts = (np.split(np.asarray(x), rom.system._parts, -1) for x in (rom.lift(sol), full.ys))
    errors = list(map(hazards.errors, *parts))
    worst = errors[0] if study.observe is _positions else np.max(errors, axis=0)
    return np.stack([np.ravel(worst), np.ravel(sol.trusted)])


def _row(study: Study) -> tuple[list[Any], Any]:
    system, y0, noise, name, ends, tolerance, method, observe, _ = study
    every = noise.steps // _SAVES
    rom, report = jaxrom.fit(
        system, y0, noise, {name: ends}, tolerance, method, every, observe=observe
    )
    cases = {name: np.random.default_rng(1).uniform(*ends, 8)}
    paths = Wiener(7, noise.dt, noise.steps, noise.channels, 25)
    errors, trusted = _outcomes(study, rom, y0, paths, cases)
    other_errors, other_trusted = np.hstack([_outcomes(study, *x) for x in _changed(study, rom)])
    wrong = (np.append(errors, other_errors) > 3 * tolerance) & np.append(
        trusted, other_trusted
    ).astype(bool)
    counts = (
        errors > tolerance,
        trusted == 0,
        other_errors > 3 * tolerance,
        other_trusted == 1,
        wrong,
    )
    row = [tolerance, rom.dim, "yes" if report.met else "no", *(int(x.sum()) for x in counts)]
    print(row, flush=True)
    start: Any = y0(system) if callable(y0) else y0
    return row, (rom, rom.project(start), paths, cases, None, every)


def _hazards() -> Iterator[tuple[str, hazards.Job, bool, dict[str, Any]]]:
    """A name, a job, whether it is taken to be costly, and what its model is then put to."""
    for name, job in hazards.resonances().items():
        yield f"{name} resonance", job, False, {"500 frequencies": hazards.frequencies}
    pumped = hazards.resonances()["Parametric"]
    yield "Parametric, as if costly", pumped, True, {"500 frequencies": hazards.frequencies}
    uses = {"6 correlations": hazards.correlations, "5 outputs": hazards.outputs}
    yield "Two shakers in phase", hazards.in_phase(), False, uses
    yield "Plucked chain", hazards.plucked(), False, {"4 integrators": hazards.integrators}


def _hazard_rows(
    name: str, job: hazards.Job, is_costly: bool, uses: dict[str, Any], trainer: Any
) -> list[list[Any]]:
    with hazards.as_if_costly() if is_costly else contextlib.nullcontext():
        rom, report = job.train(trainer)
    rows = []
    for use, solved in uses.items():
        groups = solved(rom, job, trainer)
        errors = np.concatenate([runs.errors for runs in groups])
        trusted = np.concatenate([runs.trusted for runs in groups])
        inside = np.concatenate([runs.trusted for runs in groups if runs.is_inside])
        wrong = errors > 3 * job.tolerance
        counts = len(errors), len(inside), (~inside).sum(), wrong.sum(), (wrong & trusted).sum()
        model = f"`{trainer.__name__}`, dim {rom.dim}", "yes" if report.met else "no"
        rows.append([f"{name}, on {use}", *model, *map(int, counts)])
        print(rows[-1], flush=True)
    return rows


def _hazard_study(settings: Settings) -> Iterator[str]:
    yield (
        "The jobs of `benchmarks/hazards.py` are chains of 20 masses, trained on the two ends of a "
        'range, with the error measured in q. "As if costly" forbids what a large mesh could not '
        "afford: the search for the worst case then uses a larger reduced model in place of the "
        "full one, and `condense` takes short runs. A model from `condense` is compared with a "
        'full run at an eighth of the step. "Inside" counts the runs with the correlation, the '
        "output and the integrator that the model was made for. `condense` misses on the 3:1 "
        "resonance, where a few cases are chaotic: a change of one part in 10⁷ in the frequency "
        "moves a finely stepped run by 30%. No model can be met there, so none of its runs is "
        "trusted."
    )
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for hazard in list(_hazards())[-settings.size(6, 1) :]:
            for trainer in (jaxrom.fit, jaxrom.condense):
                rows += _hazard_rows(*hazard, trainer)
    totals = np.sum([row[3:] for row in rows], axis=0).tolist()
    header = "Runs", "Inside", "Inside: not trusted", "Wrong", "Trusted and wrong"
    yield table(
        ("Job", "Model", "Met", *header),
        [*rows, ["All", "", "", *totals]],
    )


def _overhead(rom: Any, *rest: Any) -> float:
    """The share that the flag adds to a sweep."""
    models = {"with": rom, "without": dataclasses.replace(rom, _trust=None)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = race(
            {k: functools.partial(jaxrom.sweep, x, *rest) for k, x in models.items()}, 10, 3
        )
    return found["with"].seconds / found["without"].seconds - 1


def run(settings: Settings) -> Iterator[str]:
    yield "## Trust"
    yield (
        "Each system is fitted over the range of one parameter, and then solved on 400 unseen "
        'runs. The 200 "inside" runs are 8 cases of that range on 25 paths. The 200 "changed" runs '
        "leave the training in four ways, 50 each: a parameter up to 4 times its range, an initial "
        "state up to 3 times the motion away, a noise of another size or band, and a length of a "
        'fifth or three times. A run has "missed" if its error is over the tolerance, and is '
        '"wrong" if it is over three times that. The systems are small, and those whose names are '
        "not set as code are plain formulas."
    )
    rows = []
    sweeps = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, study in list(_studies())[: settings.size(10, 1)]:
            row, sweeps[name] = _row(study)
            rows.append([name, *row])
    totals = np.sum([row[4:] for row in rows], axis=0).tolist()
    header = "Inside: missed", "Inside: not trusted", "Changed: wrong", "Changed: trusted"
    yield split_table(
        ("System", "Tolerance", "dim", "Met", *header, "Trusted and wrong"),
        [*rows, [f"All {len(rows) * 400:,} runs", "", "", "", *totals]],
        at=6,
    )
    extras = [_overhead(*arguments) for arguments in sweeps.values()]
    yield (
        f"To the sweeps of 200 runs the flag adds {np.median(extras):z.0%} in the median, and "
        f"{max(extras):.0%} at most."
    )
    yield from _hazard_study(settings)
