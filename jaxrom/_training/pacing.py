"""The cheapest integrator and step with which a reduced model meets a tolerance.

Costs are counted and not timed, so that `fit` gives the same model every time.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrom._integrators import exponential
from jaxrom._integrators.baoab import BAOAB
from jaxrom._integrators.composed import Composed
from jaxrom._integrators.explicit import R2, Heun
from jaxrom._integrators.halves import Halves
from jaxrom._integrators.method import Method
from jaxrom._integrators.midpoint import Midpoint
from jaxrom._integrators.stormer_verlet import StormerVerlet
from jaxrom._reduction.model import ReducedModel
from jaxrom._training.accuracy import Errors
from jaxrom._training.runner import Grid, Runner
from jaxrom._training.runs import Study
from jaxrom._training.validation import Validation

# What a step costs, in evaluations of the equation. An implicit one takes about five.
_EVALUATIONS = {StormerVerlet: 1.0, BAOAB: 1.0, exponential.Exponential: 1.1, Heun: 2.0, R2: 2.0}
_IMPLICIT = 5.0
# The loop around a step costs as much as this many multiplications.
_OVERHEAD = 500


class Paced(NamedTuple):
    """A model with its integrator and step, their errors, and their cost for a unit of time."""

    model: ReducedModel
    method: Method
    step: int
    errors: Errors
    cost: float


def work(rom: ReducedModel) -> float:
    """About the multiplications in one evaluation."""
    sampled = rom._cache.operators.sampled
    return _OVERHEAD + rom.dim**2 + sum(x.gather.size + 16 * x.base.size for x in sampled)


def as_given(study: Study, rom: ReducedModel, errors: Errors) -> Paced:
    """The model at every step of the noise, as its size was validated."""
    method = study.reduced_method
    is_explicit = not isinstance(method, StormerVerlet) or bool(explicit_methods(rom, study.like))
    cost = _evaluations(method) if is_explicit else _IMPLICIT
    return Paced(rom, method, 1, errors, cost * work(rom))


def quicken(study: Study, checks: Validation, rom: ReducedModel, best: Paced, goal: float) -> Paced:
    """The cheapest way to run a model within ``goal``, or ``best`` if that costs less."""
    for method, evaluations in _methods(study, rom, goal):
        for step in checks.steps:
            if (cost := evaluations * work(rom) / step) >= best.cost:
                break
            if isinstance(method, Midpoint):
                method = loosened(study, goal, step)
            runner = Runner(rom, method, checks.members[0], checks.stride, is_reduced=True)
            grid = Grid(checks.stride, step)
            errors = checks.errors(runner, grid, goal)
            if errors.judged <= goal and (step == 1 or checks.is_stable(runner, grid)):
                best = Paced(rom, method, step, errors, cost)
                break
    return best


def loosened(study: Study, goal: float, step: int) -> Midpoint:
    """What each iteration leaves adds up over the steps, to a hundredth of the goal."""
    floor = 1e-12 if jnp.finfo(study.like.dtype).bits == 64 else 1e-6
    return Midpoint(max(float(f"{goal * step / (100 * study.noise.steps):.0e}"), floor))


def explicit_methods(model: object, like: Array) -> list[Method]:
    """Those that a Hamiltonian model can take without iterating."""
    found, is_reduced = [], isinstance(model, ReducedModel)

    def look(state: Array) -> None:
        halves = Halves(StormerVerlet(), model._field(state), state, jnp.ones((), state.dtype))  # type: ignore[attr-defined]
        if 0 not in halves.u_reads and halves.direct_kick() is not None:
            found.append(StormerVerlet())
        if is_reduced and exponential.suits(halves):
            found.append(exponential.Exponential())

    if getattr(model, "_parts", 1) == 2:
        size = model.dim if isinstance(model, ReducedModel) else like.size
        jax.eval_shape(look, jax.ShapeDtypeStruct((size,), like.dtype))
    return found


def _methods(study: Study, rom: ReducedModel, goal: float) -> Iterator[tuple[Method, float]]:
    explicit = explicit_methods(rom, study.like) if rom.basis.kind == "cotangent" else []
    own = study.reduced_method
    is_covered = isinstance(own, Midpoint) or (isinstance(own, StormerVerlet) and explicit)
    yield from ((method, _evaluations(method)) for method in explicit)
    if not is_covered:
        yield own, _IMPLICIT if isinstance(own, StormerVerlet) else _evaluations(own)
    if not explicit:  # a looser iteration saves about a quarter
        yield Midpoint(), 0.75 * _IMPLICIT


def _evaluations(method: Method) -> float:
    if isinstance(method, Composed):
        return (method.order + 1) * max(2, _evaluations(method.method))
    return _EVALUATIONS.get(type(method), _IMPLICIT)
