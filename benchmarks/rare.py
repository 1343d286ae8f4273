"""`probability` against known answers, from reduced models, and on the shaken panel."""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxrom
from benchmarks import posterior, tails
from benchmarks.condensing import shaken
from benchmarks.tools import Settings, table
from jaxrom._core.progress import timed

# The draws of importance sampling that give the oscillator's probability to half a percent.
DRAWS = 40_000
# The cell of the panel whose RMS stress is highest, and a stress that it very seldom reaches.
HOT_SPOT = 1798
STRESS = 1.45e9


def coverage_row(name: str, problem: tails.Problem, truth: float, repeats: int) -> list[Any]:
    found = [problem.risk(seed) for seed in range(repeats)]
    values = np.array([x.value for x in found]) / truth
    runs = np.mean([x.runs for x in found])
    held = sum(x.interval[0] <= truth <= x.interval[1] for x in found)
    # Plain sampling needs 1/(p ε²) runs for the error ε that the repeats have shown.
    error = np.sqrt(np.mean((values - 1) ** 2))
    return [
        *(name, f"{truth:.2e}", f"{held} of {repeats}", f"{values.mean():.2f}", f"{error:.0%}"),
        *(f"{np.mean([x.stderr for x in found]) / truth:.0%}", runs),
        f"{1 / (truth * error**2) / runs:,.0f}×",
    ]


def known() -> dict[str, tuple[tails.Problem, float]]:
    oscillator, well, both = tails.oscillator(), tails.double_well(), tails.two_ways()
    escape, other = tails.two_ways_chances(both)
    return {
        "Oscillator": (oscillator, tails.oscillator_chance(oscillator, DRAWS)),
        "Double well": (well, tails.well_chance(well)),
        "Two ways to fail": (both, escape + other - escape * other),
    }


def coverage(rows: list[list[Any]]) -> Iterator[str]:
    yield (
        "Each problem is repeated on new seeds with the default `rtol=0.2`. The oscillator is that "
        "of Au and Beck (2001), whose |x| must reach 2.4 in 1,500 steps of `BAOAB`. Its truth is a "
        "union of half spaces, summed by importance sampling. The double well is overdamped, and "
        "its truth follows from the transition law of its 250 steps. The third problem joins that "
        "well to a linear particle, whose score hides the well's until it has escaped. The escape "
        "is 37% of the probability. The saving is against plain sampling with the same RMS error."
    )
    header = "Problem", "Truth", "Interval holds it", "Mean over truth", "RMS error"
    yield table((*header, "Mean `stderr`", "Runs", "Saving"), rows)


def gradients(rtol: float) -> Iterator[str]:
    oscillator, well = tails.oscillator(), tails.double_well()

    def of_oscillator(name: str, factor: float) -> float:
        value = factor * getattr(oscillator.system, name)
        return tails.oscillator_chance(oscillator, DRAWS, **{name: value})

    def of_well(_: str, factor: float) -> float:
        return tails.well_chance(well, factor)

    rows = []
    jobs = ("Oscillator", oscillator, of_oscillator), ("Double well", well, of_well)
    for (label, problem, chance), names in zip(
        jobs, (["stiffness", "strength"], ["barrier"]), strict=True
    ):
        risk = problem.risk(0, rtol=rtol, gradients=names)
        for name in names:
            low, high = chance(name, 0.99), chance(name, 1.01)
            slope = np.log(high / low) / (0.02 * float(getattr(problem.system, name)))
            exact = slope * np.sqrt(low * high)
            found, error = float(risk.gradient[name]), float(risk.gradient_stderr[name])
            gaps = f"{abs(found / exact - 1):.1%}", f"{abs(found - exact) / error:.1f}"
            rows.append(
                [label, name, f"{exact:.3e}", f"{found:.3e} ± {error:.1e}", *gaps, risk.runs]
            )
    yield f"The gradients are taken with `rtol={rtol}`, against central differences of the truth."
    yield table(("Problem", "Field", "Exact", "Found", "Error", "In standard errors", "Runs"), rows)


def corrections(repeats: int, rtol: float) -> Iterator[str]:
    chain = tails.chain()
    reference = chain.risk(1000, rtol=rtol)
    training = jaxrom.Wiener(1001, chain.dt, chain.steps, paths=20)
    snapshots = jaxrom.solve(chain.system, chain.y0, training, chain.method).ys
    rows = []
    for dim in (12, 6, 4):
        rom = jaxrom.reduce(chain.system, jaxrom.cotangent_lift(snapshots, dim))
        own = chain.risk(0, rom, full_runs=0)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The reduced model is too poor")
            found = [chain.risk(seed, rom) for seed in range(repeats)]
        held = sum(x.interval[0] <= reference.value <= x.interval[1] for x in found)
        low, high = np.median([x.interval for x in found], axis=0)
        rows.append(
            [
                *(dim, f"{own.value:.1e}", f"{np.median([x.value for x in found]):.1e}"),
                *(f"{low:.1e} to {high:.1e}", f"{held} of {repeats}"),
                sum("too poor" in str(x) for x in found),
                int(np.median([x.full_runs for x in found])),
            ]
        )
    yield (
        f"In a chain of eight masses on hardening springs, one spring must stretch by "
        f"{chain.threshold}. The full model's own estimate is {reference.value:.2e} ± "
        f"{reference.stderr:.1e}. Reduced models of three sizes estimate it with the defaults. "
        "The figures are medians over the repeats."
    )
    header = "dim", "With `full_runs=0`", "Corrected", "Interval", "It holds the full model's"
    yield table((*header, "Called too poor", "Full runs"), rows)


def panel(path: Path, settings: Settings) -> Iterator[str]:
    job = shaken(path, steps=settings.size(2000, 40), clamped="frame")

    def stress(y: Any) -> Any:
        return job.system.von_mises(y)[HOT_SPOT]

    (rom, _), condensing = timed(
        lambda: jaxrom.condense(job.system, job.y0, job.noise, None, 0.1, None, 20, observe=stress)
    )
    arguments = rom, job.y0, job.noise, stress, settings.size(int(STRESS), 10**7)
    risk, seconds = timed(
        lambda: jaxrom.probability(*arguments, jaxrom.Midpoint(1e-3), rtol=0.5, full_runs=40)
    )
    yield (
        f"The [panel](#a-shaken-panel) is shaken by random noise for {job.noise.steps:,} steps of "
        f"1e-05 s. The von Mises stress of its most stressed cell must reach {STRESS / 1e6:,.0f} "
        "MPa. The model is condensed for that stress within 0.1, `full_runs` is 40, and "
        "`rtol` is 0.5. The times include compilation. An interval that spans more than a factor "
        "of ten or so comes with a warning that the reduced model is too poor."
    )
    low, high = risk.interval
    row = rom.dim, f"{risk.value:.1e} ± {risk.stderr:.1e}", f"{low:.1e} to {high:.1e}"
    header = "dim", "Probability", "Interval", "Runs", "Full runs", "`condense`, s", "Search, s"
    yield table(header, [[*row, risk.runs, risk.full_runs, condensing, seconds]])


def posteriors(draws: int) -> Iterator[str]:
    rows = []
    for tolerance in (1e-2,):
        dim, found = posterior.shifts(tolerance, draws)
        rows += [[dim, used, f"{x:.2f}σ", f"{ratio:.2f}"] for used, (x, ratio) in found.items()]
    yield (
        f"NumPyro calibrates the stiffness, the hardening and the damping of a chain of "
        f"{posterior.MASSES} masses from one noisy sensor, with {draws:,} draws. The figures are "
        "the worst of the three parameters, against the full model's posterior."
    )
    yield table(("dim", "`check.covariance` added", "Shift of the mean", "Ratio of widths"), rows)


def run(settings: Settings) -> Iterator[str]:
    yield "## Rare events"
    repeats = settings.size(100, 2)
    yield from coverage([coverage_row(name, *job, repeats) for name, job in known().items()])
    yield from gradients(0.5 if settings.quick else 0.05)
    yield from corrections(settings.size(10, 1), 0.5 if settings.quick else 0.05)
    yield from posteriors(settings.size(2000, 64))
    path = Path(os.environ.get("JAXROM_TEST_DATA", ""), "panel.msh")
    if path.exists():
        yield from panel(path, settings)
    else:
        yield "The panel was not measured: `JAXROM_TEST_DATA` names no folder with `panel.msh`."
