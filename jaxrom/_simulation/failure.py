"""Turn a failed step or a failed check into an exception."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrom._core.arrays import is_traced
from jaxrom._core.checks import Check, enforce


class SolveError(RuntimeError):
    """A step did not converge, or left a state that is not finite.

    Under ``jax.jit``, ``jax.vmap`` and the like, JAX wraps it in its own runtime
    error, with the same message.
    """


class Outcome(NamedTuple):
    """How a batch of solves ended.

    Attributes:
        good: the number of steps that succeeded, for each case and path.
        axes: the names of the axes of ``good``.
        steps: the number of steps that were asked for.
        dt: their length.
        is_implicit: whether they solve an equation.
        checks: conditions on the input.
        first_path: where ``good`` is that of one path among many, its index.
    """

    good: Array
    axes: tuple[str, ...]
    steps: int
    dt: Array
    is_implicit: bool
    checks: Sequence[Check]
    first_path: Array | None = None


def settle(outcome: Outcome, results: Any, throw: bool) -> Any:
    """Return ``results``, or raise now or when the traced program runs."""
    enforce(outcome.checks)
    if not throw:
        return results
    flags = [check.passed.all() for check in outcome.checks]
    values = jax.lax.stop_gradient((outcome.good, outcome.dt, flags, outcome.first_path))
    # The callback outlives this trace, so it must not hold on to its tracers.
    report = functools.partial(
        _raise_on_failure,
        outcome.axes,
        outcome.steps,
        outcome.is_implicit,
        [check.message for check in outcome.checks],
    )
    if not is_traced(values):
        report(*values)
        return results
    passed = jax.pure_callback(
        report, jax.ShapeDtypeStruct((), bool), *values, vmap_method="sequential"
    )
    # Results depend on the callback, or it would be dropped as dead code.
    return jax.tree.map(lambda x: jnp.where(passed, x, jnp.nan), results)


def _raise_on_failure(
    axes: tuple[str, ...],
    steps: int,
    is_implicit: bool,
    messages: list[str],
    good: Any,
    dt: Any,
    flags: list[Any],
    first_path: Any,
) -> np.bool_:
    for flag, message in zip(flags, messages, strict=True):
        if not flag:
            raise ValueError(message)
    good = np.asarray(good)
    if good.min() == steps:
        return np.True_
    step = int(good.min()) + 1
    index = np.unravel_index(good.argmin(), good.shape)
    members = [f"{axis} {i}" for axis, i in zip(axes, index, strict=True)]
    members += [] if first_path is None else [f"path {int(first_path)}"]
    where = f"t = {step * float(dt):.6g} (" + ", ".join([f"step {step}", *members]) + ")"
    if (failures := int((good < steps).sum())) > 1:
        where += f", the earliest of {failures} failures"
    if is_implicit:
        cause = f"The implicit step to {where} did not converge to a finite state."
        remedy = "Use a smaller dt, or raise the method's max_iterations or rtol"
    else:
        cause = f"The state blew up: it is not finite at {where}."
        remedy = "Use a smaller dt or, for a stiff system, method=Midpoint()"
    raise SolveError(
        f"{cause} {remedy}; and check that the initial state and the parameters are "
        "finite. Pass throw=False to keep the other paths and cases."
    )
