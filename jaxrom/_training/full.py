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

    Attributes:
        seconds: what each run took.
    """

    def __init__(self, problem: Problem, strides: Sequence[int], bar: Any) -> None:
        like = listed(problem, listed_cases(problem.cases)[:1])[0]
        self.runner = Runner(problem.system, problem.method, like, strides, is_reduced=False)
        self.runner.check(problem.cases)
        self.bar = bar
        self.seconds = []
        self.needs_fallback = False

    def run(self, draws: Sequence[Draw], stride: int) -> Iterator[Float[np.ndarray, "saves state"]]:
        runs = self.runner.run(draws, Grid(stride))
        for draw in draws:
            ys, seconds = (np.nan, 0.0) if self.needs_fallback else timed(lambda: next(runs).full)
            if not np.isfinite(ys).all():
                self.needs_fallback = True
                ys, seconds = timed(functools.partial(self._solve, draw, stride))
            self.seconds.append(seconds)
            self.bar.update()
            yield np.asarray(ys)

    def _solve(self, draw: Draw, stride: int) -> np.ndarray:
        try:
            return self.runner.solve(draw, Grid(stride), throw=True).full
        except SolveError as error:
            where = {name: x.tolist() for name, x in draw.values.items() if x.size <= 8}
            raise SolveError(f"The full model failed at {where}. {error}") from None
