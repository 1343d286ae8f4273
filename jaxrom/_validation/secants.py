"""The derivatives in swept scalars whose range hardly moves the runs.

Runs that are right over a range hold the derivative along it, unless the range moves them by little
more than the tolerance. The basis may then lack all that the parameter does. So the difference
between the runs at the two ends of such a range is compared with the full model's. If it is wrong,
it joins the snapshots of another basis.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxrom._noise.wiener import select_paths
from jaxrom._reduction import internals
from jaxrom._reduction.model import ReducedModel
from jaxrom._systems import contract
from jaxrom._validation import policy
from jaxrom._validation.criterion import PathError, States, norm
from jaxrom._validation.draws import Draw, placed, varied_names
from jaxrom._validation.problem import Problem
from jaxrom._validation.runner import Grid, Runner
from jaxrom._validation.stepping import Stepping


class Secant(NamedTuple):
    """The full model's runs at the two ends of one scalar's range, on one path of the noise.

    Attributes:
        stride: the steps between their saves.
        judged: picks out the arrays that the tolerance holds for.
    """

    ends: Sequence[Draw]
    runs: Sequence[States]
    stride: int
    judged: PathError

    def error(self, model: ReducedModel, stepping: Stepping) -> float:
        """That of a model's difference between the ends; or 0, if it is right to a tenth."""
        model = stepping.stepped(model)
        runner = Runner(model, stepping.method, self.ends[0], [self.stride], is_reduced=True)
        runs = runner.run(self.ends, Grid(self.stride, stepping.step))
        return self._error_of([saves.full for saves in runs])

    def _error_of(self, runs: Sequence[States]) -> float:
        views = (list(map(np.array, self.judged.view(run))) for run in (*runs, *self.runs))
        errors = []
        for own_low, own_high, low, high in zip(*views, strict=True):
            # A difference that is not far above round-off is no truth to judge by.
            floor = np.finfo(runs[0].dtype).eps ** 0.5 * norm(low) + np.finfo(float).tiny
            errors.append(norm(own_high - own_low - (high - low)) / max(norm(high - low), floor))
        error = float(np.nan_to_num(np.max(errors), nan=np.inf, posinf=np.inf))
        return error if policy.FELT * error > 1 else 0.0

    @classmethod
    def missed_by(
        cls,
        model: ReducedModel,
        runner: Runner,
        grid: Grid,
        problem: Problem,
        truth: Callable[[Sequence[Draw]], Iterable[States]],
    ) -> list["Secant"]:
        """Those that a fitted model gets wrong. The ``runner`` takes its steps."""
        trust = internals.trust(model)
        assert trust and trust.origin and trust.derivatives
        least = min(policy.FELT * trust.origin.tolerance, policy.PLAINLY_FELT)
        state = PathError(contract.parts(problem.system))
        varied = varied_names(problem.cases) if problem.match == "paths" else []
        found = []
        for axis, name in enumerate(varied):
            if problem.cases[name].ndim > 1 or name in problem.gradients:
                continue
            shares = np.full((2, len(varied)), 0.5)
            shares[:, axis] = 0, 1
            ends = placed(problem, shares, [select_paths(problem.noise, 0)])
            low, high = (saves.full for saves in runner.run(ends, grid))
            if state.score([(low, high)]).error >= least or trust.derivatives.only_rescales(name):
                continue
            runs = [np.array(states) for states in truth(ends)]
            secant = cls(ends, runs, grid.stride, PathError(state.parts, problem.observe))
            if secant._error_of([low, high]):
                found.append(secant)
        return found
