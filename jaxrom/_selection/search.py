"""The order in which `fit` tries reduced models."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrom._integrators import traits
from jaxrom._integrators.method import Method
from jaxrom._reduction import internals
from jaxrom._reduction.model import ReducedModel
from jaxrom._selection.candidates import Family
from jaxrom._validation import policy
from jaxrom._validation.checks import Checks
from jaxrom._validation.criterion import Score
from jaxrom._validation.gradients import GradientChecks
from jaxrom._validation.secants import Secant
from jaxrom._validation.stepping import Stepper, Stepping, lag_of, work


class Candidate(NamedTuple):
    """A model, how it was made, and its score at every step of the noise.

    Past the goal, that is the score of one bad run. Where gradients are asked for, it includes
    their error, which is that of the ``stepping`` that the model would have.
    """

    model: ReducedModel
    family: Family
    slack: float
    method: Method
    score: Score
    stepping: Stepping | None = None


class Search:
    """Finds the smallest model that meets a goal, and then its cheapest steps.

    It keeps the families and their models, so that a second search costs little.

    Attributes:
        attempts: the size and the error of each model tried.
    """

    def __init__(
        self,
        rounds: Iterable[Sequence[Family]],
        stepper: Stepper,
        is_costly: bool,
        bar: Any,
        derivatives: Sequence[GradientChecks | Secant] = (),
    ) -> None:
        self.derivatives = derivatives
        self.rounds = iter(rounds)
        self.stepper = stepper
        self.is_costly = is_costly
        self.bar = bar
        self.tolerance = stepper.tolerance
        self.attempts: list[tuple[int, float]] = []
        self._failed: dict[tuple[Family, int, float], Candidate] = {}

    def best(self, checks: Checks, goal: float) -> tuple[Candidate, Stepping]:
        tried = list(self._climb(checks, goal))
        if not (passed := [x for x in tried if x.score.error <= goal]):
            nearest = sorted(tried, key=lambda x: x.score.error)[:3]
            # One that has steps has been run on all the draws already.
            nearest = [x for x in nearest if x.stepping] or [
                self._measured(checks, *x[:3], np.inf) for x in nearest
            ]
            passed = [min(nearest, key=lambda x: x.score.error)]
        chosen = min(passed, key=lambda x: work(x.model))
        stepping = chosen.stepping or self._steps(checks, chosen, goal)
        if self.is_costly and chosen.score.error <= goal and not self.derivatives:
            for dim, slack in _variations(chosen, stepping.step < checks.steps[0]):
                other = self._attempt(checks, chosen.family, dim, slack, goal)
                if other.score.error > goal:
                    continue
                if (faster := self._steps(checks, other, goal, stepping)).cost < stepping.cost:
                    chosen = other
                    stepping = faster
        return chosen, self.stepper.with_shorter_steps(checks, chosen.model, stepping, goal)

    def restart(self, rounds: Iterable[Sequence[Family]]) -> None:
        """Give up the families for others."""
        self.rounds = iter(rounds)
        self._failed.clear()

    def reject(self, chosen: Candidate, score: Score) -> None:
        """Never choose a model again, which the choosing runs are too few to find fault with."""
        self._failed[chosen.family, chosen.model.dim, chosen.slack] = chosen._replace(score=score)

    @property
    def largest_miss(self) -> Candidate | None:
        """The largest of the models that ran, but missed their goal."""
        ran = (x for x in self._failed.values() if np.isfinite(x.score.error))
        return max(ran, key=lambda x: x.model.dim, default=None)

    def _steps(
        self, checks: Checks, chosen: Candidate, goal: float, known: Stepping | None = None
    ) -> Stepping:
        error = chosen.score.error
        most = policy.STEP_GROWTH_PAST * error if error > self.tolerance else max(goal, error)
        share = policy.GRADIENT_STEP_SHARE if self.derivatives else policy.STEP_MARGIN
        wanted = goal * share / policy.MARGIN
        limit = min(max(wanted, policy.STEP_GROWTH * error), most)
        return self.stepper.cheapest(checks, chosen.model, chosen.method, limit, known)

    def _measured(
        self, checks: Checks, model: ReducedModel, family: Family, slack: float, limit: float
    ) -> Candidate:
        found = []
        for method in family.methods:
            iterates = traits.iterates(method)
            score = checks.score(checks.runner(model, method), 1, limit, persist=iterates)
            found.append(Candidate(model, family, slack, method, score))
            if np.isfinite(score.error):
                break
        return found[-1]

    def _attempt(
        self, checks: Checks, family: Family, dim: int, slack: float, goal: float
    ) -> Candidate:
        if known := self._failed.get((family, dim, slack)):  # a later search asks only for more
            return known
        model = family.model(dim, slack * min(self.tolerance, policy.LOOSEST))
        candidate = self._measured(checks, model, family, slack, goal)
        is_near = goal < candidate.score.error < np.inf
        if is_near and (lag := lag_of(model, candidate.method, 1, checks)) is not None:
            candidate = self._measured(checks, internals.with_lag(model, lag), family, slack, goal)
            error = policy.OVERFITTING * candidate.score.error
            candidate = candidate._replace(score=candidate.score._replace(error=error))
        if self.derivatives and candidate.score.error <= goal:
            stepping = self._steps(checks, candidate, goal)
            errors = (check.error(candidate.model, stepping) for check in self.derivatives)
            error = max(candidate.score.error, *errors)
            score = candidate.score._replace(error=error)
            candidate = candidate._replace(score=score, stepping=stepping)
        if candidate.score.error > goal:
            self._failed[family, dim, slack] = candidate
        self.attempts.append((model.dim, candidate.score.error))
        self.bar.set_postfix_str(f"dim {dim}, error {candidate.score.error:.1e}")
        return candidate

    def _climb(self, checks: Checks, goal: float) -> Iterator[Candidate]:
        """Try growing sizes until one meets the goal, or they stop gaining.

        The families of a round are rivals. Each is held back by as much as it trailed.
        """
        self.rounds, rounds = itertools.tee(self.rounds)
        for number, rivals in enumerate(rounds):
            hopeful = [x for x in rivals if not number or x.floor(x.dims[-1]) <= goal]
            sizes = {x: _sizes(x, self.tolerance * policy.MARGIN) for x in hopeful}
            errors: dict[Family, list[float]] = {x: [] for x in hopeful}
            last: dict[Family, int] = {}
            least: dict[int, float] = {}
            while sizes:
                lags = {x: min(errors[x][-1], 1) / least[last[x]] for x in last}
                family = min(sizes, key=lambda x: sizes[x][0] * lags.get(x, 0))
                dim = sizes[family].pop(0)
                own = errors[family]
                result = self._attempt(checks, family, dim, family.slack(len(own)), goal)
                yield result
                own.append(result.score.error)
                last[family] = dim
                least[dim] = min(own[-1], least.get(dim, 1))
                if own[-1] <= goal:
                    if len(own) == 1 and (smaller := _smaller(family, dim, own[-1], goal)):
                        yield self._attempt(checks, family, smaller, result.slack, goal)
                    return
                if not sizes[family] or _stagnates(own):
                    del sizes[family]


def _sizes(family: Family, goal: float) -> list[int]:
    """From the first that projects well enough on; or else the largest."""
    hopeless = itertools.takewhile(
        lambda dim: family.floor(dim) > goal / family.loss, family.dims[:-1]
    )
    return family.dims[len(list(hopeless)) :]


def _smaller(family: Family, dim: int, error: float, goal: float) -> int | None:
    """The next size down, if its error should still be within the goal."""
    smaller = max((x for x in family.dims if x < dim), default=None)
    # A floor of nothing says that the error has another source, which may not grow.
    growth = smaller and family.floor(smaller) / max(family.floor(dim), 1e-3 / dim**2)
    return smaller if growth is not None and error * growth <= goal else None


def _stagnates(errors: Sequence[float]) -> bool:
    recent = errors[-policy.PATIENCE :]
    earlier = errors[: -policy.PATIENCE]
    return bool(earlier) and min(recent) > policy.STAGNATION * min(earlier)


def _variations(chosen: Candidate, could_step_further: bool) -> Iterator[tuple[int, float]]:
    """Fewer points make each step cheaper, and more modes may allow a longer one."""
    dim = chosen.model.dim
    if chosen.model.points:
        yield dim, policy.FEWER_POINTS * chosen.slack
    if could_step_further and (larger := [x for x in chosen.family.dims if x > dim]):
        yield larger[0], chosen.slack
