"""The derivatives in swept scalars whose range hardly moves the runs.

Runs that are right over a range hold the derivative along it, unless the range moves them by little
more than the tolerance. The basis may then lack all that the parameter does. So the difference
between the runs at the two ends of such a range is compared with the full model's. If it is wrong,
it joins the snapshots of another basis. If that does not help, the model refuses that derivative.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrom._noise.wiener import select_paths
from jaxrom._reduction import internals
from jaxrom._reduction.model import ReducedModel
from jaxrom._systems import contract
from jaxrom._validation import policy
from jaxrom._validation.criterion import PathError, States, distance, norm
from jaxrom._validation.draws import Draw, placed, varied_names
from jaxrom._validation.hunt import Truth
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

    @classmethod
    def of(cls, problem: Problem, name: str, stride: int, truth: Truth) -> "Secant":
        ends = _ends(problem, name)
        judged = PathError(contract.parts(problem.system), problem.observe)
        return cls(ends, [np.array(states) for states in truth(ends)], stride, judged)

    def error(self, model: ReducedModel, stepping: Stepping) -> float:
        """That of a model's difference between the ends; or 0, if it is right to a tenth."""
        model = stepping.stepped(model)
        runner = Runner(model, stepping.method, self.ends[0], [self.stride], is_reduced=True)
        runs = runner.run(self.ends, Grid(self.stride, stepping.step))
        return self.error_of([saves.full for saves in runs])

    def error_of(self, runs: Sequence[States]) -> float:
        """The same for two runs of a model."""
        views = (list(map(np.array, self.judged.view(run))) for run in (*runs, *self.runs))
        error = 0.0
        for own_low, own_high, low, high in zip(*views, strict=True):
            change = np.subtract(high, low, dtype=np.result_type(low, float))
            # A change that is not far above round-off is no truth to judge by.
            if norm(change) > np.finfo(runs[0].dtype).eps ** 0.5 * norm(low):
                own = np.subtract(own_high, own_low, dtype=change.dtype)
                error = max(error, distance(own, change, norm(change)))
        return error if policy.FELT * error > 1 else 0.0


def unheld_scalars(
    problem: Problem, model: ReducedModel, runner: Runner, grid: Grid, truth: Truth
) -> list[str]:
    """The swept scalars whose derivatives a fitted model gets wrong. The ``runner`` runs it."""
    trust = internals.trust(model)
    assert trust and trust.origin and trust.derivatives
    least = min(policy.FELT * trust.origin.tolerance, policy.PLAINLY_FELT)
    state = PathError(contract.parts(problem.system))
    found = []
    for name in varied_names(problem.cases):
        if problem.cases[name].ndim > 1 or name in problem.gradients or problem.match != "paths":
            continue
        low, high = (saves.full for saves in runner.run(_ends(problem, name), grid))
        if state.score([(low, high)]).error >= least or trust.derivatives.only_rescales(name):
            continue
        if Secant.of(problem, name, grid.stride, truth).error_of([low, high]):
            found.append(name)
    return found


def refusing(model: ReducedModel, unheld: Sequence[str]) -> ReducedModel:
    """A fitted model that raises an error if it is differentiated in some swept scalars."""
    trust = internals.trust(model)
    if not (unheld and trust and trust.origin):
        return model
    origin = trust.origin._replace(unheld=tuple(unheld))
    return internals.with_trust(model, dataclasses.replace(trust, origin=origin))


def _ends(problem: Problem, name: str) -> list[Draw]:
    """The two of one scalar's range, with the other parameters in the middle of theirs."""
    varied = varied_names(problem.cases)
    shares = np.full((2, len(varied)), 0.5)
    shares[:, varied.index(name)] = 0, 1
    return placed(problem, shares, [select_paths(problem.noise, 0)])
