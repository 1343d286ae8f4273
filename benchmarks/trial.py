"""Fit a reduced model, and race it against the cheapest full runs of the same accuracy."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

import jaxrom
from benchmarks.tools import cell, race
from jaxrom._core.timing import timed
from jaxrom._training.accuracy import Judge
from jaxrom._training.rival import in_words
from jaxrom._training.runner import Grid, Member, Runner

HEADER = (
    "dim",
    "Step",
    "Worst error",
    "Reduced, s",
    "Same grid",
    "Coarser grid",
    "`fit` said",
    "Training, s",
)
METHOD = (
    "`fit` trains on the corners of the range. The error is the worst of 16 random cases in it, on "
    "a new noise path: the larger of q's and p's, as `fit` measures it. Each speed-up is over the "
    "cheapest full run found that meets the same tolerance on those cases, among the integrators "
    "and the steps that land on the 50 saves. Times are for each case in a sweep of the 16. "
    '"`fit` said" is its own speed-up, which is on the same grid.'
)


class Full(NamedTuple):
    """A full model, the methods worth trying on it, and the map of its states to the fine grid."""

    name: str
    system: Any
    y0: Any
    methods: Sequence[Any]
    refined: Callable[[Any], Any] = np.asarray


class Problem(NamedTuple):
    """The full model, whose first method makes the truth, and the same on coarser grids."""

    full: Full
    noise: jaxrom.Wiener
    ranges: Mapping[str, tuple[float, float]]
    coarser: Sequence[Full] = ()
    observe: Any = None


class Trial:
    """The full model's answers on 16 unseen cases, kept to judge cheaper models by."""

    def __init__(self, problem: Problem, tolerance: float, truth: Any = None) -> None:
        self.problem, self.tolerance, generator = problem, tolerance, np.random.default_rng(1)
        full, noise = problem.full, problem.noise
        self.cases = {name: generator.uniform(*ends, 16) for name, ends in problem.ranges.items()}
        self.values = [{name: x[i] for name, x in self.cases.items()} for i in range(16)]
        self.every, self.judge = noise.steps // 50, Judge(full.system._parts, problem.observe)
        self.noise = jaxrom.Wiener(99, noise.dt, noise.steps, noise.channels)
        self.truth = truth(self) if truth else np.asarray(self.sweep(full, full.methods[0], 1))

    def sweep(self, full: Full, method: Any, step: int) -> Any:
        noise = self.noise.coarsen(step) if step > 1 else self.noise
        return jaxrom.sweep(full.system, full.y0, noise, self.cases, method, self.every // step).ys

    def cheapest(self, models: Sequence[Full]) -> tuple[Full, Any, int] | None:
        """The model, the method and the step, by the time of one run."""
        best, least = None, np.inf
        for full in models:
            members = [Member(x, full.y0, self.noise) for x in self.values]
            for method in full.methods:
                runner = Runner(full.system, method, members[0], self.every)
                for step in (n for n in range(self.every, 0, -1) if not self.every % n):
                    grid = Grid(self.every, step)
                    call = runner.prepared(members[:1], grid)
                    if not np.isfinite(call()).all():
                        continue
                    if (seconds := timed(call)[1]) > least:
                        break
                    is_truth = full is self.problem.full and method is full.methods[0] and step == 1
                    pairs = zip(runner.run(members, grid), self.truth, strict=True)
                    errors = (self.judge.errors(full.refined(a), b).judged for a, b in pairs)
                    if is_truth or all(error <= self.tolerance for error in errors):
                        best, least = (full, method, step), seconds
                        break
        return best

    def fit(self, **options: Any) -> tuple[Any, jaxrom.FitReport, Callable[[], Any], float]:
        """The model, its report, a call that sweeps it, and its worst error."""
        (_, system, y0, methods, _), noise, ranges, _, observe = self.problem
        arguments = system, y0, noise, jaxrom.grid(**ranges), self.tolerance, methods[0]
        rom, report = jaxrom.fit(*arguments, observe=observe, **options)
        print(report, report.attempts, flush=True)
        arguments = rom, rom.project(y0), self.noise, self.cases, None, self.every
        sweep = functools.partial(jaxrom.sweep, *arguments, throw=False)
        pairs = zip(sweep().ys, self.truth, strict=True)
        return rom, report, sweep, max(self.judge.errors(rom.lift(z), y).judged for z, y in pairs)

    def row(self, **options: Any) -> list[Any]:
        """That of `HEADER`."""
        rom, report, sweep, error = self.fit(**options)
        rivals = [self.cheapest([self.problem.full]), self.cheapest(self.problem.coarser)]
        runs = {str(i): functools.partial(self.sweep, *x) for i, x in enumerate(rivals) if x}
        found = race({"reduced": sweep, **runs}, 2)
        ours, cells = found["reduced"].seconds, ["none", "none"]
        for i, rival in enumerate(rivals):
            if rival:
                how = ", ".join(filter(None, (rival[0].name, in_words(*rival[1:]))))
                cells[i] = f"**{cell(found[str(i)].seconds / ours)}×** ({how})"
        said = f"{cell(report.speedup)}×"
        return [rom.dim, report.step, error, ours / 16, *cells, said, report.training_time]
