"""The order in which `fit` tries reduced models."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrom._integrators.implicit import ImplicitMethod
from jaxrom._reduction.model import ReducedModel
from jaxrom._training.accuracy import Errors
from jaxrom._training.candidates import Family
from jaxrom._training.pacing import Paced, as_given, quicken, work
from jaxrom._training.runner import Grid, Runner
from jaxrom._training.runs import Study
from jaxrom._training.validation import Validation

# The validation runs are only a sample, so the search aims below the tolerance.
# A longer step may spend only a part of what is left.
_MARGIN, _STEP_MARGIN = 0.9, 0.7
# From this many unknowns times steps on, the full runs dwarf the compilation of more models.
_COSTLY = 2e8


class Attempt(NamedTuple):
    """A model, how it was made, and its errors: past the goal, those of one bad run."""

    model: ReducedModel
    errors: Errors
    family: Family
    slack: float


class Search:
    """Finds the smallest model that meets a tolerance, and then its cheapest run.

    Attributes:
        attempts: the size and the error of each model tried.
    """

    def __init__(self, study: Study, checks: Validation, tolerance: float, bar: Any) -> None:
        self.study, self.checks, self.tolerance, self.bar = study, checks, tolerance, bar
        self.goal = tolerance * _MARGIN
        self.attempts: list[tuple[int, float]] = []

    def best(self, rounds: Iterable[Sequence[Family]]) -> tuple[Paced, list[str]]:
        """The model, and what it cannot say itself of how it was made."""
        tried = list(self._climb(rounds))
        if not (passed := [x for x in tried if x.errors.judged <= self.goal]):
            nearest = sorted(tried, key=lambda x: x.errors.judged)[:3]
            nearest = [x._replace(errors=self._errors(x.model, np.inf)) for x in nearest]
            passed = [min(nearest, key=lambda x: x.errors.judged)]
        first = min(passed, key=lambda x: work(x.model))
        best = self._quicken(first, as_given(self.study, first.model, first.errors))
        family, dim = first.family, first.model.dim
        is_costly = self.study.like.size * self.study.noise.steps >= _COSTLY
        if is_costly and first.errors.judged <= self.goal:
            # Fewer points make each step cheaper, and more modes may allow a longer one.
            others = [(dim, 4 * first.slack)] * bool(first.model.points)
            if best.step < self.checks.steps[0]:
                others += [(x, first.slack) for x in family.dims if x > dim][:1]
            for size, slack in others:
                if (other := self._attempt(family, size, slack)).errors.judged <= self.goal:
                    best = self._quicken(other, best)
        return best, family.note

    def _quicken(self, attempt: Attempt, best: Paced) -> Paced:
        error = attempt.errors.judged
        most = 1.05 * error if error > self.tolerance else max(self.goal, error)
        goal = min(max(_STEP_MARGIN * self.tolerance, 1.15 * error), most)
        return quicken(self.study, self.checks, attempt.model, best, goal) if goal < 1 else best

    def _errors(self, rom: ReducedModel, limit: float) -> Errors:
        method, stride = self.study.reduced_method, self.checks.stride
        runner = Runner(rom, method, self.checks.members[0], stride, is_reduced=True)
        return self.checks.errors(
            runner,
            Grid(stride),
            limit,
            persist=isinstance(getattr(method, "method", method), ImplicitMethod),
        )

    def _attempt(self, family: Family, dim: int, slack: float) -> Attempt:
        rom = family.model(dim, slack * min(self.tolerance, 0.1))
        errors = self._errors(rom, self.goal)
        self.attempts.append((rom.dim, errors.judged))
        self.bar.set_postfix_str(f"dim {dim}, error {errors.judged:.1e}", refresh=False)
        self.bar.update()
        return Attempt(rom, errors, family, slack)

    def _climb(self, rounds: Iterable[Sequence[Family]]) -> Iterator[Attempt]:
        """Try growing sizes until one meets the goal, or they stop gaining.

        The families of a round are rivals. Each is held back by as much as it trailed.
        """
        goal = self.goal
        for number, rivals in enumerate(rounds):
            hopeful = [x for x in rivals if not number or x.projection_error(x.dims[-1]) <= goal]
            sizes = {x: x.dims[x.dims.index(x.least_dim(goal / 3)) :] for x in hopeful}
            errors: dict[Family, list[float]] = {x: [] for x in hopeful}
            last: dict[Family, int] = {}
            least: dict[int, float] = {}
            while sizes:
                lags = {x: min(errors[x][-1], 1) / least[last[x]] for x in last}
                family = min(sizes, key=lambda x: sizes[x][0] * lags.get(x, 0))
                dim, own = sizes[family].pop(0), errors[family]
                yield (result := self._attempt(family, dim, family.slack(len(own))))
                own.append(result.errors.judged)
                last[family], least[dim] = dim, min(own[-1], least.get(dim, 1))
                if own[-1] <= goal:
                    smaller = [x for x in family.dims if x < dim and len(own) == 1][-1:]
                    if smaller and own[-1] * family.shrinkage(smaller[0], dim) <= goal:
                        yield self._attempt(family, smaller[0], result.slack)
                    return
                if not sizes[family] or (len(own) > 4 and min(own[-4:]) > 0.8 * min(own[:-4])):
                    del sizes[family]
