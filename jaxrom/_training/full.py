"""The runs of the full model."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxrom._core.timing import timed
from jaxrom._simulation.failure import SolveError
from jaxrom._training.draws import Draw, listed, listed_cases
from jaxrom._training.problem import Problem
from jaxrom._training.runner import Grid, Runner


class FullModel:
    """The full model under the user's method, saved at any of some ``strides``.

    ``options`` are those of its `Runner`.

    Attributes:
        count: the number of runs so far.
    """

    def __init__(self, problem: Problem, strides: Sequence[int], bar: Any, **options: Any) -> None:
        like = listed(problem, listed_cases(problem.cases)[:1])[0]
        self.runner = Runner(problem.system, problem.method, like, strides, False, **options)
        if problem.method is problem.default:
            self.runner.resolve()
        self.runner.check(problem.cases)
        self.bar = bar
        self.count = 0
        self.needs_fallback = False
        self._times: list[float] = []  # of each call, for one of its runs
        self._latest: tuple[Sequence[Draw], int] = (), 0

    def run(self, draws: Sequence[Draw], stride: int) -> Iterator[Float[np.ndarray, "saves state"]]:
        width = self.runner.batch
        for first in range(0, len(draws), width):
            self._latest = draws[first : first + width], stride
            for ys in self._run_batch(*self._latest):
                self.count += 1
                self.bar.update()
                yield ys

    def seconds(self) -> float:
        """The least that one run has taken, as its share of a batch and without compiling."""
        if len(self._times) == 1:  # that call was compiled on the clock
            next(self._run_batch(*self._latest))
        return min(self._times)

    def _run_batch(self, draws: Sequence[Draw], stride: int) -> Iterator[np.ndarray]:
        runs = [np.array(np.nan)] * len(draws)
        if not self.needs_fallback:
            runs, seconds = timed(lambda: [x.full for x in self.runner.run(draws, Grid(stride))])
            self.needs_fallback = not all(np.isfinite(ys).all() for ys in runs)
            if not self.needs_fallback:
                # A batch is padded to its full width, with runs that cost as much as the others.
                self._times.append(seconds / self.runner.batch)
        for draw, ys in zip(draws, runs, strict=True):
            if not np.isfinite(ys).all():
                ys, seconds = timed(functools.partial(self._solve, draw, stride))
                self._times.append(seconds)
            yield ys

    def _solve(self, draw: Draw, stride: int) -> np.ndarray:
        try:
            return self.runner.solve(draw, Grid(stride), throw=True).full
        except SolveError as error:
            where = {name: x.tolist() for name, x in draw.values.items() if x.size <= 8}
            raise SolveError(f"The full model failed at {where}. {error}") from None
