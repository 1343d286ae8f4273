"""Fit a reduced model, and judge it on random cases that it has not seen."""

import functools
from collections.abc import Mapping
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

    def fit(self, tolerance: float, rival: Any = None, **options: Any) -> tuple[list[Any], float]:
        """The row of `HEADER` for one tolerance, and the speed-up over a ``rival`` method."""
        system, y0, noise, ranges, method = self.problem
        rom, report = jaxrom.fit(
            system, y0, noise, jaxrom.grid(**ranges), tolerance, method, **options
        )
        print(report, report.attempts, flush=True)
        own = None if isinstance(method, jaxrom.Splitting) else method
        reduced = [functools.partial(self.sweep, rom, rom.project(y0), w, own) for w in self.noises]
        errors = [
            float(np.max(jax.vmap(jaxrom.relative_error)(rom.lift(run()), reference)))
            for run, reference in zip(reduced, self.references, strict=True)
        ]
        share = 10 if report.full_time > 0.3 else 1
        short = jaxrom.Wiener(0, noise.dt, noise.steps // share, noise.channels)
        fulls = {
            str(i): functools.partial(self.sweep, system, y0, short, m)
            for i, m in enumerate([method, *[rival] * bool(rival)])
        }
        ours, *theirs = (t.seconds / 16 for t in race({"reduced": reduced[0], **fulls}, 2).values())
        full = theirs[0] * share
        row = [rom.dim, errors[0] if len(errors) > 1 else "–", errors[-1], full, ours, full / ours]
        said = [report.error, report.speedup, report.training_time, report.break_even]
        return row + said, theirs[-1] * share / ours
