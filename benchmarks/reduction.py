"""Full against reduced models, and the growth of the reduced cost with the grid."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxrom
from benchmarks import coarse
from benchmarks.tools import Settings, race, table
from benchmarks.trial import HEADER, METHOD, Full, Problem, Trial
from jaxrom.problems import NLS

RANGES = {"beta": (0.12, 0.18), "epsilon": (0.95, 1.05)}


def nls_problem(nls: NLS, noise: jaxrom.Wiener) -> Problem:
    methods = [coarse.SPLITTING, jaxrom.Composed(coarse.SPLITTING), jaxrom.Midpoint(1e-7)]
    y0 = nls.soliton()
    full = Full("", nls, y0, methods[: 2 + (nls.n <= 256)])
    return Problem(full, noise, RANGES, coarse.schrodinger(nls, y0, (128, 160)))


def run(settings: Settings) -> Iterator[str]:
    noise, nls = jaxrom.Wiener(0, 0.01, settings.size(2000, 500)), NLS(256)
    yield "## The paper's soliton"
    yield (
        f"NLS on the paper's 256 points runs {noise.steps:,} steps, with β in [0.12, 0.18], ε in "
        "[0.95, 1.05] and a tolerance of 0.02. The second row has the noise profiles 1, cos kx and "
        f"sin kx, which push the soliton about, and four training paths. {METHOD}"
    )
    spatial = nls.replace(profiles=nls.harmonics(3)), jaxrom.Wiener(0, 0.01, noise.steps, 3, 4)
    rows = [
        [name, *Trial(nls_problem(*pair), 2e-2).row(max_dim=48)]
        for name, pair in (("Uniform", (nls, noise)), ("Varies in space", spatial))
    ]
    yield table(("Noise", *HEADER), rows)
    sizes = (256, 512) if settings.quick else (1024, 16_384)
    found = race({f"{n:,}": _fixed_dim(n, noise) for n in sizes}, rounds=5)
    yield "At a fixed dim of 32, a reduced sweep does not grow with the grid:"
    yield table(
        ("N", "Seconds per case", "Compile"),
        ((n, t.seconds / 16, t.compile) for n, t in found.items()),
    )


def _fixed_dim(n: int, noise: jaxrom.Wiener) -> Any:
    nls, training = NLS(n), jaxrom.Wiener(0, 0.01, 2000)
    runs = jaxrom.sweep(
        nls, nls.soliton(), training, {"epsilon": [0.95, 1.05]}, jaxrom.Splitting(), 40
    )
    frame, still = jaxrom.fit_frame(nls, runs, training)
    rom = jaxrom.reduce(
        nls, jaxrom.complex_svd(still, 30), jaxrom.EnergyQuadrature(still, 1e-5), frame
    )
    cases = {"epsilon": np.linspace(0.95, 1.05, 16)}
    return functools.partial(
        jaxrom.sweep, rom, rom.project(nls.soliton()), noise, cases, save_every=100
    )
