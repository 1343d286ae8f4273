"""The cheapest run of the full model that meets the tolerance, and the times of both."""

import bisect
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxrom._core.cpu import is_accelerator
from jaxrom._core.timing import timed, warm_time
from jaxrom._integrators.composed import Composed
from jaxrom._integrators.explicit import Heun
from jaxrom._integrators.method import Method
from jaxrom._integrators.midpoint import Midpoint
from jaxrom._integrators.splitting import Splitting
from jaxrom._noise.wiener import independent
from jaxrom._reduction.model import ReducedModel
from jaxrom._simulation.rollout import cpu_width
from jaxrom._simulation.solve import sweep
from jaxrom._training.pacing import explicit_methods, loosened
from jaxrom._training.runner import Grid, Runner
from jaxrom._training.runs import FullModel, Study
from jaxrom._training.validation import Validation, validation_cases

_TIMED_CASES = 16


class Rival(NamedTuple):
    """A method, its step as a multiple of the noise's, and the seconds of one run."""

    method: Method
    step: int
    seconds: float


def in_words(method: Method, step: int) -> str:
    name = type(method).__name__
    if isinstance(method, Composed):
        name = f"Composed({type(method.method).__name__}, order={method.order})"
    elif isinstance(method, Midpoint) and method.rtol >= 0:
        name += f"(rtol={float(method.rtol):g})"
    return f"{name} at " + ("every step" if step == 1 else f"{step} times the step")


def find_rival(study: Study, checks: Validation, full: FullModel, tolerance: float) -> Rival:
    """Each method is tried from its longest step down, for as long as it could be the fastest."""
    seconds = _seconds(full.runner, checks, 1)
    best = Rival(study.method, 1, seconds if np.isfinite(seconds) else min(full.seconds))
    methods: list[Method] = [study.method, *explicit_methods(study.system, study.like)]
    methods += [Splitting()] * hasattr(study.system, "flows")
    # On a Hamiltonian system, Heun costs twice what an explicit symplectic method does.
    methods += [Heun()] * (len(methods) == 1 and study.equation.period is None) + [Midpoint()]
    methods = list({type(method): method for method in reversed(methods)}.values())[::-1]
    for method in methods:

        @functools.cache
        def runner(step: int, method: Method = method) -> Runner:
            is_implicit = isinstance(method, Midpoint)
            return full.runner_for(loosened(study, tolerance, step) if is_implicit else method)

        try:
            first = bisect.bisect(checks.steps, False, key=lambda x: _starts(runner(x), checks, x))
        except ValueError:  # the system refuses the method
            continue
        for step in checks.steps[first:]:
            if step == 1 and method is study.method and not isinstance(method, Midpoint):
                break
            if best.seconds <= (seconds := _seconds(runner(step), checks, step)) < np.inf:
                break
            grid = Grid(checks.stride, step)
            if (
                seconds < np.inf
                and checks.errors(runner(step), grid, tolerance).judged <= tolerance
            ):
                best = Rival(runner(step).method, step, seconds)
                break
        # Five stages pay only if a step over five times as long fits between the saves.
        if isinstance(method, Splitting) and best.method is method:
            methods += [Composed(method)] * (checks.steps[0] > 5 * best.step)
    return best


def _starts(runner: Runner, checks: Validation, step: int) -> bool:
    """Whether the first steps succeed."""
    grid = Grid(checks.stride, step, min(runner.job.noise.steps, 100 * step))
    grid = grid._replace(length=step) if isinstance(runner.method, Midpoint) else grid
    return bool(np.isfinite(runner.prepared(checks.members[:1], grid)()).all())


def _seconds(runner: Runner, checks: Validation, step: int) -> float:
    """Of one run, from as many of its steps as it takes to tell; infinite if those fail."""
    steps, members = runner.job.noise.steps, checks.members[: runner.batch]
    first = length = min(steps, 2 * step)
    least = None
    while True:
        call = runner.prepared(members, Grid(checks.stride, step, length))
        ys, seconds = timed(call)
        if not np.isfinite(ys).all():
            return np.inf
        if least is None:
            least = seconds = warm_time(call, 0.02)
        if length == steps or seconds > max(0.1, 4 * least):
            seconds = min(seconds, *(timed(call)[1] for _ in range(1 if seconds > 0.02 else 4)))
            rest = (seconds - least) * (steps - length) / max(length - first, 1)
            return (seconds + rest) / len(members)
        length = min(steps, 4 * length)


def case_times(study: Study, stride: int, rom: ReducedModel, rival: Rival) -> tuple[float, float]:
    """The seconds that a case takes in a warm sweep: by the rival, and by the model."""
    drawn = validation_cases(study.cases, _TIMED_CASES)[-_TIMED_CASES:]
    cases = {name: jnp.stack([case[name] for case in drawn]) for name in study.cases}
    paths = study.noise.paths
    some = None if paths is None else min(paths, 16)
    noise, share = independent(study.noise, None, some), (paths or 1) / (some or 1) / _TIMED_CASES

    def seconds(model: Any, y0: Any, *rest: Any, observe: Callable | None = None) -> float:
        call = functools.partial(sweep, model, y0, *rest, observe, throw=False)
        return share * warm_time(call, 0.3)

    reduced = seconds(rom, rom.project(study.like), noise, cases, None, stride)
    # A CPU takes the cases of a large system in turn, so a run has timed one already.
    in_turn = not is_accelerator() and cpu_width(study.like.size, False) == 1
    if rival.seconds > 0.1 or (in_turn and not isinstance(study.system, ReducedModel)):
        return rival.seconds * (paths or 1), reduced
    longer, every = noise.coarsen(rival.step), stride // rival.step
    return seconds(study.system, study.like, longer, cases, rival.method, every), reduced
