"""Measure a refined model beside the one that it came from, over all that this was fitted for."""

import dataclasses
import functools
import time
import warnings
from typing import Any

import numpy as np

from jaxrom._condensation.models import with_wall_beyond
from jaxrom._integrators.composed import for_reduced
from jaxrom._integrators.method import Method
from jaxrom._noise.wiener import independent
from jaxrom._reduction import internals
from jaxrom._reduction.model import ReducedModel
from jaxrom._selection.baseline import race
from jaxrom._selection.report import FitReport, reported
from jaxrom._selection.rounds import larger_than
from jaxrom._selection.runs import count_parts, training_stride
from jaxrom._trust.coverage import longest_step
from jaxrom._validation import policy
from jaxrom._validation.adjoints import Reverse
from jaxrom._validation.checks import ValidationSet
from jaxrom._validation.criterion import PathError, criterion_for
from jaxrom._validation.draws import choosing_draws
from jaxrom._validation.evidence import evidence_for
from jaxrom._validation.gradients import GradientChecks
from jaxrom._validation.problem import Problem
from jaxrom._validation.runner import FullModel
from jaxrom._validation.secants import refusing
from jaxrom._validation.stepping import Stepper, Stepping
from jaxrom._validation.trial import put_to_test

# The seeds of the runs that compare the two models, and of those that measure the better one.
_COMPARING = 50
_MEASURING = 51
# A model that has no tolerance is held to this many times the error that it came with.
_NO_WORSE = 1.5
# Its user chose the runs to refine on, so it is warned of only past this many times that error.
_CLEARLY_WORSE = 1.1


def fitted_problem(rom: ReducedModel, given: Problem) -> Problem:
    """The job that a model was fitted for. What it does not know is taken from ``given``."""
    trust = internals.trust(rom)
    if trust is None:
        return given
    if (origin := trust.origin) is not None:
        y0 = given.y0 if origin.y0 is None else origin.y0
        observe = (origin.observe or given.observe) if origin.is_observed else None
        job = origin.noise, origin.cases or None, origin.method.method, origin.save_every, observe
        return Problem.of(given.system, y0, *job)._replace(gradients=origin.gradients)
    # A file of format 1 knows its ranges and its times.
    coverage = trust.jobs[0]
    noise = given.noise
    cases = {name: ends for name, ends in coverage.ranges.items() if ends[0] < ends[1]}
    steps = round((float(coverage.times[1]) - float(noise.t0)) / float(noise.dt))
    if noise.source.is_endless and steps > noise.steps:
        noise = independent(noise, steps, noise.paths)
    job = noise, cases or given.cases or None, given.method, None, given.observe
    return Problem.of(given.system, given.y0, *job)


def review(
    rom: ReducedModel,
    refined: ReducedModel,
    given: Problem,
    may_undo: bool,
    started: float,
    bar: Any,
) -> tuple[ReducedModel, FitReport]:
    """The model to return, and its report.

    If the refined one is worse, that is ``rom`` where refining ``may_undo``. Elsewhere the user
    has asked for something other than the full model's answer, and is warned.
    """
    problem = fitted_problem(rom, given)
    origin = internals.origin(rom)
    pace = internals.pace(rom)
    match = origin.match if origin and origin.match != "paths" else given.match
    problem = problem._replace(match=match)
    draws = choosing_draws(problem, policy.FEWEST_TESTS, policy.INTERIOR // 2, _COMPARING)
    stride = problem.validation_stride(len(draws))
    full = FullModel(problem, [training_stride(problem), stride], bar)  # as `fit` compiled it
    checks = ValidationSet.of(problem, draws, stride, full, PathError(1))
    references = [reference for _, reference in checks.runs]
    parts = count_parts(problem, references)
    scale = origin.tolerance if origin else 1e-2
    criterion = criterion_for(match, PathError.of(parts, problem.observe, references, scale))
    checks.criterion = criterion

    own = (for_reduced(problem.method) or problem.method, 1)
    method, step = pace.on(problem.noise, stride)[:2] if pace else own
    lag = pace and pace.lag(problem.noise, step)
    gradients = None
    if problem.gradients:
        reverse = Reverse.of_full(problem, training_stride(problem))
        gradients = GradientChecks(problem, criterion.paths, stride, reverse, checks.runs)

    def error_of(model: ReducedModel) -> float:
        model = internals.with_lag(model, lag)
        error = checks.score(checks.runner(model, method), step, persist=True).error
        return max(error, gradients.error(model, Stepping(method, step, 0.0)) if gradients else 0)

    before, after = error_of(rom), error_of(refined)
    tolerance = origin.tolerance if origin else min(_NO_WORSE * before, 0.99)
    advice = [f"On other unseen runs, refining took the error from {before:.1e} to {after:.1e}."]
    if not origin:
        advice.append(f"The model had no tolerance, so it is held to {_NO_WORSE} times the first.")
    if after > before and may_undo:
        refined = rom
        advice.append("So this is the model as it was given. Refine on the whole of its job.")
    elif after > _CLEARLY_WORSE * before or after > tolerance >= before:
        warnings.warn(
            f"refine lowered its loss, but against the full model, on unseen runs, the error rose "
            f"from {before:.2g} to {after:.2g}. Unless the targets differ from the full model on "
            "purpose, keep the old model, or refine on longer runs and more cases.",
            stacklevel=3,
        )

    checks.criterion = criterion.for_choosing()
    stepping = Stepping(method, step, 0.0)
    if pace:
        stepping = Stepper(problem, tolerance, parts).with_shorter_steps(
            checks, refined, stepping, tolerance
        )
    tested = with_wall_beyond(refined, None)
    if _trusts(rom, own[0]) and checks.score(checks.runner(tested, own[0])).error <= tolerance:
        stepping = stepping._replace(others=(own[0],))
    evidence = evidence_for(criterion, tested)
    larger = functools.partial(larger_than, rom, problem, stride, criterion.paths, tolerance, bar)
    verdict = put_to_test(evidence, stepping, problem, full, checks, tolerance, _MEASURING, larger)
    if gradients is not None:
        verdict = gradients.tested(verdict, stepping, full, _MEASURING)
    model = refusing(verdict.model, origin.unheld if origin else ())
    stopwatch = race(problem, checks, full, tolerance, model)
    report = reported(verdict, stepping, stopwatch, time.perf_counter() - started, ())
    report = dataclasses.replace(report, advice=(*advice, *report.advice))
    is_as_given = refined is rom and np.isfinite(report.error) and report.met
    if internals.trust(rom) is None or (is_as_given and (not origin or origin.match == match)):
        return refined, report  # which trusts what it did
    own_pace = internals.pace(model)
    pace = pace and own_pace and own_pace._replace(refinement=pace.refinement)
    return internals.with_pace(model, pace), report


def _trusts(rom: ReducedModel, method: Method) -> bool:
    """Whether the fit validated an integrator beside the model's own."""
    trust = internals.trust(rom)
    known = trust and trust.jobs[0].integrators
    return bool(known and longest_step(known[1:], method))
