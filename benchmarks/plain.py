"""Systems written as plain formulas, beside declared ones, on a real mesh, and as they grow."""

import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxrom
from benchmarks.systems import KINDS, Soliton, Steel
from benchmarks.tools import Settings, race, table
from jaxrom.problems import NLS

VERLET = jaxrom.StormerVerlet()


def run(settings: Settings) -> Iterator[str]:
    yield "## Plain formulas"
    yield "The systems are those of `benchmarks/systems.py`, and none declares anything."
    yield from _growth(settings)
    yield from _soliton(settings)
    if folder := os.environ.get("JAXROM_TEST_DATA"):
        yield from _beams(settings, Path(folder) / "beams.msh")


def _growth(settings: Settings) -> Iterator[str]:
    sizes = (400, 1600) if settings.quick else (1024, 16_384)
    rows = []
    for kind, build in KINDS.items():
        models = [_fixed_dim(*build(n)) for n in sizes]
        runs = {str(i): _steps(rom, z) for i, (rom, z) in enumerate(models)}
        small, large = (timing.seconds / 2000 * 1e6 for timing in race(runs, 20).values())
        rows.append([kind, *(rom.points for rom, _ in models), small, large, large / small])
    yield (
        f"A Heun step of a model of dim 8 on {sizes[0]:,} and on {sizes[1]:,} sites, with "
        "`EnergyQuadrature(rtol=1e-4)` on random smooth states:"
    )
    yield table(("System", "Points", "on more sites", "µs", "on more sites", "Ratio"), rows)


def _fixed_dim(system: Any, size: int) -> tuple[Any, Any]:
    generator = np.random.default_rng(0)
    waves = np.sin(np.outer([7, 13, 23, 31], np.linspace(0, np.pi, size)))
    states = generator.normal(size=(100, 4)) @ waves / 4
    if isinstance(system, jaxrom.HamiltonianSystem):
        basis = jaxrom.cotangent_lift(states, 8)
    else:
        basis = jaxrom.pod(states + states**2 / 10, 8)
    return jaxrom.reduce(system, basis, jaxrom.EnergyQuadrature(states)), basis.project(states[0])


def _steps(rom: Any, z: Any) -> Any:
    noise = jaxrom.Wiener(0, 1e-4, 2000, rom.diffusion(z).shape[1])
    return lambda: jaxrom.solve(rom, z, noise, jaxrom.Heun(), 2000).ys


def _soliton(settings: Settings) -> Iterator[str]:
    n = settings.size(1024, 256)
    nls = NLS(n)
    noise = jaxrom.Wiener(0, 0.01, settings.size(2000, 400))
    y0 = nls.soliton(center=30.0)
    cases = jaxrom.grid(beta=[0.12, 0.18], epsilon=[0.95, 1.05])
    systems = {"plain": Soliton(1.0, 0.15, 60 / n), "built in": nls}
    runs = {}
    reports = {}
    for name, system in systems.items():
        rom, reports[name] = jaxrom.fit(system, y0, noise, cases, 2e-2, save_every=10)
        for label, model, start in ((name, system, y0), (f"{name}, reduced", rom, rom.project(y0))):
            runs[label] = functools.partial(jaxrom.solve, model, start, noise, save_every=10)
    found = race(runs, 10)
    yield (
        f"The NLS of [the paper](paper.md) as it is printed, on {n:,} points for {noise.steps:,} "
        "midpoint steps:"
    )
    yield table(
        ("NLS", "Full, s", "Reduced, s", "dim", "Error", "Training, s"),
        (
            [
                name,
                found[name].seconds,
                found[f"{name}, reduced"].seconds,
                r.dim,
                r.error,
                r.training_time,
            ]
            for name, r in reports.items()
        ),
    )


def _beams(settings: Settings, path: Path) -> Iterator[str]:
    import meshio

    mesh = meshio.read(path)
    tags = mesh.cell_data_dict["gmsh:physical"]["triangle"]
    fixed = mesh.cells_dict["triangle"][tags == mesh.field_data["fixed"][0]]
    steel = Steel.on(
        mesh.points, mesh.cells_dict["tetra"], fixed, young=200e9, damping=5.0, shaking=10.0
    )
    n = steel.masses.size
    steps = settings.size(17_600, 1760)
    y0 = np.zeros(2 * n)
    (noise, fresh) = (jaxrom.Wiener(key, 0.1 / 17_600, steps) for key in (0, 99))

    def displacement(y: Any) -> Any:
        return y[:n]

    cases = {"young": [180e9, 220e9]}
    rom, report = jaxrom.fit(steel, y0, noise, cases, 5e-2, VERLET, observe=displacement)
    print(report, report.attempts, flush=True)
    errors = []
    seconds = []
    for young in (184e9, 203e9, 217e9):
        models = (
            (steel.replace(young=young), y0, displacement),
            (rom.replace(young=young), rom.project(y0), rom.output(displacement)),
        )
        runs = {
            str(i): functools.partial(jaxrom.solve, model, start, fresh, VERLET, 88, observe)
            for i, (model, start, observe) in enumerate(models)
        }
        full, reduced = race(runs, 1).values()
        errors.append(float(jaxrom.relative_error(reduced.result.ys, full.result.ys)))
        seconds.append((full.seconds, reduced.seconds))
    full, reduced = np.min(seconds, axis=0)
    yield (
        "St Venant–Kirchhoff steel on scikit-fem's `beams.msh` (851 tetrahedra), under white base "
        f"noise, for {steps:,} Störmer–Verlet steps near the stability limit. `fit` is asked for "
        "the displacement within 0.05 over ±10% in stiffness. The error is the worst of three "
        "other stiffnesses on new noise, and both models take the same step."
    )
    yield table(
        ("dim", "Elements", "Error", "Full, s", "Reduced, s", "Speed-up", "Training, s"),
        [[rom.dim, rom.points, max(errors), full, reduced, full / reduced, report.training_time]],
    )
