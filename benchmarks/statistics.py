"""Full ensembles: beside Diffrax, and `moments` as the paths grow."""

from collections.abc import Iterator

import jax.numpy as jnp

import jaxrom
from benchmarks.peers import diffrax_kubo
from benchmarks.tools import Settings, isolated, race, table
from jaxrom.problems import Kubo

_MOMENTS = """
from jaxrom._core.timing import timed
kubo, noise = jaxrom.problems.Kubo(0.3), jaxrom.Wiener(0, 0.002, 299, paths={paths})
run = lambda: jaxrom.moments(kubo, [0, 1], noise, jaxrom.StormerVerlet())
stats = run()
scores = abs(stats.mean - kubo.mean([0, 1], stats.ts))[1:] / stats.stderr[1:]
print(min(timed(run)[1] for _ in range(2)), scores.max())
"""


def run(settings: Settings) -> Iterator[str]:
    y0, noise = (
        jnp.array([0.0, 1.0]),
        jaxrom.Wiener(0, 0.05, settings.size(5000, 100), paths=settings.size(10_000, 100)),
    )
    found = race(
        {
            "jaxrom": lambda: jaxrom.solve(Kubo(1e-3), y0, noise, jaxrom.Heun(), noise.steps).ys[
                :, -1
            ],
            "Diffrax under `vmap`": diffrax_kubo(1e-3, y0, noise),
        }
    )
    ours, theirs = found.values()
    yield "## Full ensembles"
    yield (
        f"{noise.paths:,} Kubo paths of {noise.steps:,} Heun steps. Our time includes making "
        "the noise; "
        "Diffrax is given it. The results differ by "
        f"{jaxrom.relative_error(ours.result, theirs.result):.0e}."
    )
    yield table(
        ("Solver", "Seconds", "Against the first row", "Compile"),
        ((name, t.seconds, t.seconds / ours.seconds, t.compile) for name, t in found.items()),
    )
    rows = []
    for paths in (1000,) if settings.quick else (100_000, 1_000_000):
        (seconds, score), peak = isolated(_MOMENTS.format(paths=paths))
        rows.append((paths, seconds, peak, score))
    yield "`moments` of the Kubo state at 300 saves, each in a process of its own:"
    yield table(
        (
            "Paths",
            "Seconds",
            "Peak memory, GB",
            "Largest miss of the exact mean, in standard errors",
        ),
        rows,
    )
