"""What an estimate lets `condense` say of a model: its error, its rival, and what it trusts."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from jaxrom._reduction.hyper import thin
from jaxrom._reduction.model import ReducedModel
from jaxrom._training import policy
from jaxrom._training.criterion import PathError, States, StatisticsError
from jaxrom._training.draws import Draw
from jaxrom._training.estimate import Estimator, combined
from jaxrom._training.evidence import Evidence
from jaxrom._training.runner import Grid
from jaxrom._training.stepping import Stepping
from jaxrom._training.trial import Verdict, put_to_test, trusting, unseen_draws
from jaxrom._training.validation import ValidationSet


def vouch(
    model: ReducedModel,
    stepping: Stepping,
    checks: Estimator,
    judge: PathError | StatisticsError,
    tolerance: float,
) -> Verdict:
    """The estimate at the model's own step. It trusts the amplitudes of the runs behind that."""
    problem = checks.problem
    flaws = checks.flaws(model)
    if isinstance(judge, StatisticsError) and math.isfinite(flaws.score.error):
        return _vouch_for_statistics(model, stepping, checks, judge, tolerance)
    evidence = Evidence(judge.paths)
    runs = checks.reduced.at(checks.runner(model, stepping.method), stepping.step)
    saves = np.union1d([0], thin(np.arange(runs.shape[1]), policy.JUDGED_SAVES // 4))
    for draw, run in zip(checks.draws, runs, strict=True):
        if np.isfinite(run).all():
            evidence.add_states(draw.y0, run, checks.reduced.lift(model)(run[saves]))
    score = checks.total(model, stepping)._replace(runs=tuple(np.zeros(len(runs))))
    model = trusting(model, stepping, problem, evidence, tolerance, score.error <= tolerance)
    return Verdict(model, score, [], {})


class _StandIn:
    """A detuned model, in the place of the full one."""

    def __init__(self, model: ReducedModel, checks: Estimator) -> None:
        self.lift = checks.reduced.lift(model)
        self.twin = checks.reduced.twin(model, checks.flaws(model).detuning)

    def run(self, draws: Sequence[Draw], stride: int) -> Iterator[States]:
        for saves in self.twin.run(draws, Grid(stride)):
            yield self.lift(saves.own)


def _vouch_for_statistics(
    model: ReducedModel,
    stepping: Stepping,
    checks: Estimator,
    judge: StatisticsError,
    tolerance: float,
) -> Verdict:
    """As `fit` tests statistics, on as many runs as their sampling error needs."""
    missed = checks.flaws(model).missed
    problem = checks.problem
    room = math.sqrt(max(tolerance**2 - missed.error**2, (policy.LEAST_ROOM * tolerance) ** 2))
    draws = unseen_draws(problem, 1)
    stand_in = _StandIn(model, checks)
    first = checks.draws[:1]
    runs = list(zip(first, stand_in.run(first, checks.stride), strict=True))
    lifting = ValidationSet(runs, checks.stride, checks.steps, judge)
    verdict = put_to_test(
        model, stepping, problem, draws, stand_in, lifting, judge, tolerance, room
    )
    score = combined(verdict.score, missed)._replace(agreement=verdict.score.agreement)
    return verdict._replace(score=score)


def full_time(model: ReducedModel, checks: Estimator, tolerance: float) -> tuple[float, str]:
    """The seconds of the cheapest full run by the windows' integrator, and that run in words.

    The model shows how long a step that integrator can take, since both have the same motion.
    """
    full = checks.full
    problem = checks.problem
    if not full.model.count:
        checks.renew()
    step = full.plan.grid.step
    shortening = 1.0
    if full.takes_long_steps and math.isfinite(checks.flaws(model).score.error):
        error = _error_of_step(model, checks, step)
        # The error goes as the square of the step.
        longest = step * math.sqrt(tolerance / error) if 0 < error < math.inf else step
        longest = min(longest, policy.MOST_RIVAL_STEP * step)
        step = max((x for x in checks.steps if x <= longest), default=1)
        shortening = min(longest, 1.0)
    each = full.model.seconds() * full.plan.grid.step / full.plan.length
    seconds = each * problem.noise.steps / (step * shortening) * (problem.noise.paths or 1)
    words = str(Stepping(full.method, step, 0.0))
    if shortening < 1:
        words = words.replace("every step", f"{shortening:.2g} of the step")
    if not full.plan.is_whole:
        words += ", as scaled from short runs"
    return seconds, words


def _error_of_step(model: ReducedModel, checks: Estimator, step: int) -> float:
    """Roughly, from a few runs at the nearest other step, which needs no new compilation."""
    runner = checks.runner(model, checks.method)
    others = [x for x in checks.steps if x != step]
    if not others:
        return checks.step_error(runner, step).error
    other = max((x for x in others if 2 * x <= step), default=others[-1])
    return checks.richardson(runner, step, other, policy.RIVAL_RUNS).error


def estimate_in_words(
    model: ReducedModel, checks: Estimator, verdict: Verdict, tolerance: float
) -> list[str]:
    """How the estimate was made, and what to do if it is too large."""
    flaws = checks.flaws(model)
    plan = checks.full.plan
    if not math.isfinite(flaws.score.error):
        return [
            "No estimate could be made, since the runs of every model blew up. The motion is too "
            "violent for a few modes: use `fit`, or the full model."
        ]
    share = plan.length / checks.problem.noise.steps
    extent = "whole runs" if plan.is_whole else f"runs, each {share:.0%} of the length,"
    lines = [
        f"The error is an estimate, against a full run that has converged. {len(checks.windows)} "
        f"{extent} of the full model show that the model cannot hold {flaws.missed.error:.1e} of "
        f"the motion, and drifts as if its frequencies were off by {flaws.detuning:.1e}. Over "
        f"whole runs of the model that drift gives {flaws.drift.error:.1e}. The rest is due to the "
        "step. `validate` measures the error on whole runs of the full model."
    ]
    if verdict.score.error <= tolerance or verdict.paths:
        return lines
    if flaws.score.error <= tolerance:
        remedy = "The noise's step is too long for this motion: pass `noise.refine(2)`."
    elif flaws.drift.error > policy.CHAOTIC * max(flaws.missed.error, flaws.detuning):
        remedy = (
            "A small error grows large over the run. Shorten the run or, if only means and "
            'spreads are needed, pass match="statistics".'
        )
    else:
        remedy = "Raise the tolerance or max_dim, lower the loads, or use `fit`."
    return [*lines, f"No model that was tried is good enough. {remedy}"]
