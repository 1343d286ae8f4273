"""Fit a reduced model, and judge it on random cases that it has not seen."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxrom
from benchmarks.tools import race

HEADER = (
    "dim",
    "Worst e₂",
    "On new noise",
    "Full, s",
    "Reduced, s",
    "Speed-up",
    "`fit` said: e₂",
    "speed-up",
    "Training, s",
    "Break-even",
)
METHOD = (
    "`fit` trains on the corners of the range. The errors are the worst over 16 random cases in "
    "it, on a training path and on a new one. Times are per case in a sweep of those 16; a slow "
    "full model is timed on the first tenth of its steps. Training includes validation and "
    "compilation, and break-even is the number of solves that repay it."
)


class Problem(NamedTuple):
    """A system, its start, its noise, the range of each parameter, and the integrator."""

    system: Any
    y0: Any
    noise: jaxrom.Wiener
    ranges: Mapping[str, tuple[float, float]]
    method: Any = None


class Trial:
    """The full model's answers on 16 unseen cases, kept to judge reduced models by."""

    def __init__(self, problem: Problem, both_noises: bool = True) -> None:
        self.problem, noise, generator = problem, problem.noise, np.random.default_rng(1)
        self.cases = {name: generator.uniform(*ends, 16) for name, ends in problem.ranges.items()}
        self.every = noise.steps // 50
        self.noises = [
            jaxrom.Wiener(key, noise.dt, noise.steps, noise.channels)
            for key in (0, 99)[not both_noises :]
        ]
        self.references = [
            self.sweep(problem.system, problem.y0, w, problem.method) for w in self.noises
        ]

    def sweep(self, model: Any, y0: Any, noise: jaxrom.Wiener, method: Any) -> Any:
        return jaxrom.sweep(model, y0, noise, self.cases, method, self.every, throw=False).ys

    def error(self, rom: Any, method: Any, which: int) -> float:
        """The worst e₂ of a reduced model on one of the noises."""
        ys = rom.lift(self.sweep(rom, rom.project(self.problem.y0), self.noises[which], method))
        return float(np.max(jax.vmap(jaxrom.relative_error)(ys, self.references[which])))

    def times(self, rom: Any, own: Sequence[Any], full: Any, share: int) -> list[float]:
        """Seconds per case: of the full model, and then of the reduced one by each method."""
        system, y0, noise, *_ = self.problem
        short = jaxrom.Wiener(0, noise.dt, noise.steps // share, noise.channels)
        runs = [(system, y0, short, full), *((rom, rom.project(y0), noise, m) for m in own)]
        found = race({str(i): functools.partial(self.sweep, *r) for i, r in enumerate(runs)}, 4)
        first, *rest = (timing.seconds / 16 for timing in found.values())
        return [first * share, *rest]

    def fit(self, tolerance: float, **options: Any) -> tuple[list[Any], Any]:
        """The row of `HEADER` for one tolerance, and the model."""
        system, y0, noise, ranges, method = self.problem
        rom, report = jaxrom.fit(
            system, y0, noise, jaxrom.grid(**ranges), tolerance, method, **options
        )
        print(report, report.attempts, flush=True)
        own = None if isinstance(method, jaxrom.Splitting) else method
        errors = [self.error(rom, own, which) for which in range(len(self.noises))]
        full, ours = self.times(rom, [own], method, 10 if report.full_time > 0.3 else 1)
        row = [rom.dim, errors[0] if len(errors) > 1 else "–", errors[-1], full, ours, full / ours]
        said = [report.error, report.speedup, report.training_time, report.break_even]
        return row + said, rom
