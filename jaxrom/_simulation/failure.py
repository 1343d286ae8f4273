"""Turn a failed step or a failed check into an exception."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import lax

from jaxrom._core.arrays import is_traced
from jaxrom._core.checks import Check, enforce
from jaxrom._core.compiled import short_lived
from jaxrom._core.marks import nan_unless
from jaxrom._core.placement import anywhere
from jaxrom._simulation.diagnosis import Failure, advice, diagnose
from jaxrom._simulation.job import Job
from jaxrom._simulation.shorter import PIECES
from jaxrom._systems import contract


class SolveError(RuntimeError):
    """A step did not converge, left a state that is not finite, or was far too long.

    Under ``jax.jit``, ``jax.vmap`` and the like, JAX wraps it in its own runtime
    error, with the same message.
    """

    __module__ = "jaxrom"


class Outcome(NamedTuple):
    """How a batch of solves ended.

    Attributes:
        failure: its earliest failure, if it had one.
        is_implicit: whether its steps solve an equation.
        checks: conditions on the input.
        doubts: for each case, those of the guard that some path raised.
    """

    failure: Failure
    is_implicit: bool
    checks: Sequence[Check]
    doubts: Any = None


class _Wording(NamedTuple):
    """What a message needs beside arrays. It outlives a trace, so it holds no tracer."""

    steps: int
    axes: tuple[bool, bool]
    method: str
    is_implicit: bool
    resolves: bool
    advice: str
    checks: list[str]
    causes: list[str]


def settle(job: Job, outcome: Outcome, results: Any, throw: bool) -> Any:
    """Return ``results``, or raise now or when the traced program runs."""
    enforce(outcome.checks)
    if outcome.doubts is not None and outcome.doubts.size and not is_traced(outcome.doubts):
        doubts = np.asarray(outcome.doubts)
        if doubts.any():
            job.guard.warn(doubts, contract.full(job.model), job.cases)
    is_known = not is_traced((outcome.failure, [check.passed for check in outcome.checks]))
    if not throw or (is_known and int(outcome.failure.good) == job.noise.steps):
        return results
    arrays, rest = eqx.partition((job, outcome.failure), eqx.is_array)
    job, failure = eqx.combine(lax.stop_gradient(arrays), rest)
    flags = [check.passed.all() for check in outcome.checks]
    if not is_traced((failure, flags)) and int(failure.good) == job.noise.steps:
        return results
    with jax.debug_nans(False), jax.debug_infs(False):
        causes = anywhere(diagnose, job, failure)
    wording = _Wording(
        job.noise.steps,
        (bool(job.cases), job.noise.paths is not None),
        type(job.method).__name__,
        outcome.is_implicit,
        job.resolves,
        advice(job, outcome.is_implicit),
        [check.message for check in outcome.checks],
        [cause.message for cause in causes],
    )
    values = (
        failure._replace(state=None),
        job.time(failure.good + 1),
        flags,
        [c.passed for c in causes],
    )  # type: ignore[arg-type]
    if not is_traced(values):
        _raise_on_failure(wording, *values)
    return _checked(wording, values, results)


# Outside compiled code, the answer for a sharded batch would lie where nothing can read it.
@short_lived
def _checked(wording: _Wording, values: Any, results: Any) -> Any:
    report = functools.partial(_raise_on_any_failure, wording)
    answer = jax.ShapeDtypeStruct((), bool)
    passed = jax.pure_callback(report, answer, *values, vmap_method="broadcast_all")
    # Results depend on the callback, or it would be dropped as dead code.
    return jax.tree.map(functools.partial(nan_unless, passed), results)


def _raise_on_any_failure(wording: _Wording, *values: Any) -> np.ndarray:
    """For all the members of a user's `vmap` at once. A call for each would outlast the solves."""
    values = jax.tree.map(np.asarray, values)
    failure, _, flags, _ = values
    passed = np.all([failure.good >= wording.steps, *flags], axis=0)
    for member in np.argwhere(~passed)[:1]:
        _raise_on_failure(wording, *jax.tree.map(operator.itemgetter(tuple(member)), values))
    return np.asarray(passed)


def _raise_on_failure(
    wording: _Wording, failure: Failure, t: Any, flags: list[Any], cleared: list[Any]
) -> None:
    for flag, message in zip(flags, wording.checks, strict=True):
        if not flag:
            raise ValueError(message)
    step = int(failure.good) + 1
    if step > wording.steps:
        return
    members = (f"case {int(failure.case)}", f"path {int(failure.path)}")
    members = [member for member, asked in zip(members, wording.axes, strict=True) if asked]
    where = f"t = {float(t):.6g} (" + ", ".join([f"step {step}", *members]) + ")"
    if int(failure.count) > 1:
        where += f", the earliest of {int(failure.count)} failures"
    causes = [cause for cause, clear in zip(wording.causes, cleared, strict=True) if not clear]
    if failure.advised > 0 and wording.resolves:
        message = (
            f"The steps from {where} on are too long for the motion, even when each is cut into "
            f"{PIECES}. Use dt = {float(failure.advised):.2g} or less; noise.refine keeps the "
            "paths. To step over a fast vibration on purpose, pass a method, such as "
            "jaxrom.EnergyMomentum() for a structure"
        )
    elif failure.advised > 0:
        message = (
            f"The energy explodes from {where} on: the {wording.method} steps create it, and no "
            f"force supplies it. {wording.advice}"
        )
    elif causes:
        message = f"The {wording.method} step to {where} failed. {causes[0]}"
    elif wording.is_implicit:
        message = (
            f"The implicit step to {where} did not converge to a finite state. {wording.advice}"
        )
    else:
        message = f"The state blew up: it is not finite at {where}. {wording.advice}"
    raise SolveError(f"{message}. Pass throw=False to `solve` or `sweep` to keep the other runs.")
