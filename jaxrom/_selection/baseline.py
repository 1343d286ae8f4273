"""The cheapest run of the full model that meets the tolerance, and the times of both models."""

import bisect
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrom._backend.compiled import brisk, short_lived
from jaxrom._backend.cpu import is_accelerator
from jaxrom._core.checks import require_concrete
from jaxrom._core.progress import timed, warm_time
from jaxrom._integrators import traits
from jaxrom._integrators.composed import Composed
from jaxrom._integrators.explicit import Heun
from jaxrom._integrators.method import Method
from jaxrom._integrators.midpoint import Midpoint
from jaxrom._integrators.splitting import Splitting, can_split
from jaxrom._noise.wiener import independent
from jaxrom._reduction.model import ReducedModel
from jaxrom._simulation.job import Job, make_job
from jaxrom._simulation.rollout import cpu_width
from jaxrom._simulation.solve import run_job
from jaxrom._statistics.moments import in_law
from jaxrom._systems import contract
from jaxrom._systems.analysis import equation_of
from jaxrom._systems.mechanical import MechanicalSystem
from jaxrom._trust.guard import quietly
from jaxrom._validation.checks import ValidationSet
from jaxrom._validation.draws import spread_cases
from jaxrom._validation.problem import Problem
from jaxrom._validation.runner import FullModel, Grid, Runner
from jaxrom._validation.stepping import (
    Stepping,
    cheapest,
    each_once,
    explicit_methods,
    loosened,
    spaced,
)

# --- The times that a report compares, which are measured only if someone reads them.


class Timing(NamedTuple):
    """The seconds of a case in a warm sweep of each model, and the full model's run in words."""

    full_time: float
    reduced_time: float
    rival: str


class Stopwatch:
    """A `Timing`, or the call that measures it. That call and all it holds are dropped once made.

    To find the cheapest full run takes several compilations, and the model does not need it.
    """

    def __init__(self, timing: Timing | Callable[[], Timing]) -> None:
        self._timing = timing
        self._has_x64 = jax.enable_x64.value

    def read(self) -> Timing:
        if not isinstance(self._timing, Timing):
            require_concrete(jnp.zeros(()), "Timing a report", "Read its speed-up outside.")
            with jax.enable_x64(self._has_x64), quietly():
                self._timing = self._timing()
        return self._timing

    def __reduce__(self) -> Any:
        return Stopwatch, (self.read(),)

    # JAX compares and hashes the static fields of a report, which must not start a measurement.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Stopwatch) and self._timing == other._timing

    def __hash__(self) -> int:
        return hash(Stopwatch)


# --- The cheapest run of the full model that meets the tolerance, and the times of both models.

# The cases, and the most paths, of a sweep that is timed.
_TIMED = 16
# A run of this many seconds is timed well enough, and gains nothing from a batch.
_LONG = 0.1
# An explicit step that is unstable overflows within this many.
_OVERFLOW = 100
# A composition of order 4 takes this many steps as one.
_STAGES = 5
# The runs that a structure allows are shared so that about this many rivals can pass.
_RIVALS = 3


def race(
    problem: Problem, checks: ValidationSet, full: FullModel, tolerance: float, rom: ReducedModel
) -> Stopwatch:
    """Once it is read, it finds the cheapest full run, and times that and the model."""

    def measure() -> Timing:
        baseline = _find_baseline(problem, checks, full, tolerance)
        seconds = _baseline_time(problem, checks.stride, baseline)
        return Timing(seconds, reduced_time(problem, checks.stride, rom), str(baseline))

    return Stopwatch(measure)


def _find_baseline(
    problem: Problem, checks: ValidationSet, full: FullModel, tolerance: float
) -> Stepping:
    """Its cost is in seconds, as measured.

    A structure may have needed full runs only to be validated, and its rival takes no more.
    """
    system = problem.system
    steps = spaced(checks.steps)
    allowed = math.inf
    if isinstance(system, MechanicalSystem):
        allowed = full.count
        if problem.match == "paths":
            checks = checks.hardest(max(2, allowed // _RIVALS))

    def runner(method: Method) -> Runner:
        if jax.tree.structure(method) == jax.tree.structure(problem.method):
            return full.runner.with_method(method)  # which is compiled already
        return checks.runner(system, method, is_reduced=False)

    def at(method: Method, step: int) -> Method:
        if traits.can_be_loosened(method):
            return loosened(tolerance, problem.noise.steps // step, problem.like.dtype)
        return method

    def ladder(method: Method) -> Iterator[tuple[Method, int]]:
        try:
            first = bisect.bisect(
                steps, False, key=lambda x: _starts(runner(at(method, x)), checks, x)
            )
        except ValueError:  # the system refuses the method
            return
        for step in steps[first:]:
            if step > 1 or at(method, step) is not problem.method:
                yield at(method, step), step

    def seconds(method: Method, step: int) -> float:
        return _seconds(runner(method), checks, step)

    def passes(method: Method, step: int) -> bool:
        nonlocal allowed
        if allowed < len(checks.runs):
            return False
        score = checks.score(runner(method), step, tolerance)
        allowed -= len(score.runs)
        return score.error <= tolerance

    methods = [problem.method, *explicit_methods(system, problem.like)]
    is_split = isinstance(problem.method, Splitting)
    if not is_split and can_split(contract.field(system, problem.like)):
        methods.append(Splitting())
    # On a Hamiltonian system, Heun costs twice what an explicit symplectic method does.
    is_alone = len(methods) == 1 and not is_split
    if is_alone and equation_of(system, problem.like, periodic=True).period is None:
        methods.append(Heun())
    given = _seconds(full.runner, checks, 1)
    best = Stepping(problem.method, 1, given if np.isfinite(given) else full.seconds())
    best = cheapest(map(ladder, each_once([*methods, Midpoint()])), seconds, passes, best)
    if traits.is_worth_composing(best.method) and steps[0] > _STAGES * best.step:
        best = cheapest([ladder(Composed(best.method))], seconds, passes, best)
    return best


def _starts(runner: Runner, checks: ValidationSet, step: int) -> bool:
    """Whether the first steps succeed."""
    length = step if traits.fails_at_once(runner.method) else min(runner.steps, _OVERFLOW * step)
    saves = runner.prepared(checks.draws[:1], Grid(checks.stride, step, length))()
    return bool(np.isfinite(saves[1]).all())


def _seconds(runner: Runner, checks: ValidationSet, step: int) -> float:
    """Of one run, from as many of its steps as it takes to tell; infinite if those fail."""
    draws = checks.draws[: runner.batch]
    first = length = min(runner.steps, 2 * step)
    overhead = None
    while True:
        call = runner.prepared(draws, Grid(checks.stride, step, length))
        (_, ys), seconds = timed(call)
        if not np.isfinite(ys).all():
            return np.inf
        if overhead is None:
            overhead = seconds = warm_time(call, _LONG / 5)
        if length == runner.steps or seconds > max(_LONG, 4 * overhead):
            repeats = 1 if seconds > _LONG / 5 else 4
            seconds = min(seconds, *(timed(call)[1] for _ in range(repeats)))
            rest = (seconds - overhead) * (runner.steps - length) / max(length - first, 1)
            return (seconds + rest) / runner.batch
        length = min(runner.steps, 4 * length)


def reduced_time(problem: Problem, stride: int, rom: ReducedModel) -> float:
    """The seconds that a case of the model takes in a warm sweep."""
    return _case_time(_run_reduced, problem, rom, rom.project(problem.like), None, 1, stride)


def _baseline_time(problem: Problem, stride: int, baseline: Stepping) -> float:
    """The same for the baseline."""
    # A CPU takes the cases of a large system in turn, so a run has timed one already.
    in_turn = not is_accelerator() and cpu_width(problem.like.size, False) == 1
    if baseline.cost > _LONG or (in_turn and not isinstance(problem.system, ReducedModel)):
        return baseline.cost * (problem.noise.paths or 1)
    rival = problem.system, problem.like, baseline.method, baseline.step
    return _case_time(_run_rival, problem, *rival, stride)


def _case_time(
    run: Callable[[Job], Any],
    problem: Problem,
    model: Any,
    y0: Any,
    method: Method | None,
    step: int,
    stride: int,
) -> float:
    drawn = spread_cases(problem.cases, 0, _TIMED)
    cases = jax.device_put({name: np.stack([x[name] for x in drawn]) for name in problem.cases})
    paths = problem.noise.paths
    some = None if paths is None else min(paths, _TIMED)
    noise = independent(problem.noise, None, some)
    noise = noise.coarsen(step) if step > 1 else noise
    sweep = functools.partial(_sweep, run, model, y0, noise, cases, method, stride // step, None)
    return (paths or 1) / (some or 1) / (_TIMED if cases else 1) * warm_time(sweep, 3 * _LONG)


def _run_job(job: Job) -> Any:
    """A model for statistics takes its noise as `stationary` and `moments` give it."""
    return run_job(in_law(job) if job.is_statistical else job, None, None)


# A rival gets the very code that `sweep` would. A reduced model's is no faster for being brisk.
_run_rival = short_lived(_run_job)
_run_reduced = brisk(_run_job)


def _sweep(run: Callable[[Job], Any], *arguments: Any) -> Any:
    """The work of `sweep`, in code that is freed again."""
    return run(dataclasses.replace(make_job(*arguments), is_thorough=False))
