"""The error of a model's gradients, against the full model's."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrom._reduction import internals
from jaxrom._reduction.hyper import thin
from jaxrom._reduction.model import ReducedModel
from jaxrom._systems import contract
from jaxrom._systems.analysis import analyse
from jaxrom._tracing.dependence import inputs_read
from jaxrom._validation import policy
from jaxrom._validation.adjoints import (
    Gradients,
    Objective,
    Reverse,
    adjoint_runs,
    has_few_outputs,
    is_array_field,
    objective_of,
)
from jaxrom._validation.criterion import PathError, States, norm
from jaxrom._validation.draws import Draw, fresh
from jaxrom._validation.problem import Problem
from jaxrom._validation.stepping import Stepping
from jaxrom._validation.trial import Reference, Verdict

# A derivative of a logarithm in a relative change, below so many round-offs, is zero.
_ROUND_OFFS = 1e2
# The runs that test gradients have seeds of their own, from this one on.
_SEEDS = 300


class _Reference(NamedTuple):
    """The full model's gradients in some fields, on one run."""

    draw: Draw
    objective: Objective
    gradients: Gradients


class GradientChecks:
    """Gradients of the full model on some runs, which a reduced model must match."""

    def __init__(
        self,
        problem: Problem,
        paths: PathError,
        stride: int,
        full: Reverse,
        runs: Sequence[tuple[Draw, States]],
    ) -> None:
        """It takes as many of the ``runs`` as the job can afford."""
        self.problem = problem
        self.paths = paths
        self.stride = stride
        self.full = full
        affordable = enumerate(runs[: adjoint_runs(problem)])
        self.references = [self._reference(number, *run) for number, run in affordable]

    def tested(self, verdict: Verdict, stepping: Stepping, full: Reference, seed: int) -> Verdict:
        """A verdict with the error on new runs, which join those that later models must match."""
        draws = fresh(self.problem, policy.CORNERS, policy.ADJOINT_RUNS, _SEEDS + seed)
        draws = [draws[i] for i in thin(np.arange(len(draws)), adjoint_runs(self.problem))]
        runs = list(zip(draws, full.run(draws, self.stride), strict=True))
        tests = GradientChecks(self.problem, self.paths, self.stride, self.full, runs)
        self.references += tests.references
        model = verdict.model
        error = tests.error(model, stepping)
        trust = internals.trust(model)
        assert trust and trust.origin
        if verdict.score.error <= trust.origin.tolerance < error:
            model = internals.with_trust(model, trust.spoilt("missed its tolerance in a gradient"))
        return verdict._replace(model=model, gradient_error=error)

    def advice(self, states: States) -> list[str]:
        """What the gradients do not hold for, where a run has these states."""
        arrays = [x for x in self.problem.gradients if is_array_field(self.problem, x)]
        if not arrays or has_few_outputs(self.paths, states):
            return []
        return [
            f"The gradient in {', '.join(arrays)} holds for the mean square of all that is "
            "observed, and not for that of a few entries. Pass your objective's own as observe=."
        ]

    def _reference(self, number: int, draw: Draw, states: States) -> _Reference:
        problem = self.problem
        objective = objective_of(problem, self.paths, states, number)
        gradients = self.full.gradients(draw, objective, self.stride)
        if not all(np.isfinite(x).all() for x in gradients.values()):
            raise ValueError(
                "The full model's gradient is not finite. Check that the equation and observe "
                "have derivatives all along the run; a norm has none at zero."
            )
        is_plain = all((x >= 0).all() and not np.ptp(x) for x in objective.weights)
        if not (is_plain or has_few_outputs(self.paths, states)):
            gradients = {x: g for x, g in gradients.items() if not is_array_field(problem, x)}
        return _Reference(draw, objective, gradients)

    def error(self, model: ReducedModel, stepping: Stepping) -> float:
        """The worst over the fields and the runs, relative to the norm of that gradient.

        A derivative may vanish by chance in one run, so no norm counts as less than their root
        mean square. Each is that of a logarithm, so loud runs and quiet ones count alike.
        """
        model = stepping.stepped(internals.with_trust(model, None))
        arguments = model, stepping.method, stepping.step, self.stride
        reverse = Reverse.of_model(self.problem, *arguments)
        found = [reverse.gradients(x.draw, x.objective, self.stride) for x in self.references]
        errors = []
        for name in self.problem.gradients:
            pairs = [
                (own[name], reference.gradients[name])
                for own, reference in zip(found, self.references, strict=True)
                if name in reference.gradients
            ]
            sizes = np.array([norm(right) for _, right in pairs])
            missed = np.array([norm(own - right) for own, right in pairs])
            least = max(norm(sizes) / len(sizes) ** 0.5, self._round_off(name))
            errors.append(np.max(missed / np.maximum(sizes, least)))
        return float(np.nan_to_num(np.max(errors), nan=np.inf, posinf=np.inf))

    def _round_off(self, name: str) -> float:
        precision = np.finfo(self.problem.like.dtype)
        value = getattr(contract.full(self.problem.system), name)
        size = max(float(np.abs(x).max()) for x in jax.tree.leaves(value))
        return _ROUND_OFFS * float(precision.eps) / size if size else float(precision.tiny)


def unsampled_terms(problem: Problem) -> frozenset[tuple[int, int]]:
    """The keys of the terms that read a named array. A site that is left out has no gradient."""
    system = problem.system
    like = problem.like
    arrays = {
        name: eqx.filter(getattr(contract.full(system), name), eqx.is_inexact_array)
        for name in problem.gradients
        if is_array_field(problem, name)
    }
    if not arrays:
        return frozenset()
    analysis = analyse(system, like.size, like.dtype)

    def reads_arrays(number: int) -> bool:
        def value(arrays: dict[str, Any]) -> Any:
            equation = analysis.equation(system.replace(**arrays), like.dtype)
            term = equation.terms[number]
            weights = jnp.ones(term.columns, like.dtype)
            return term.value(equation.split(like), equation.never, weights)

        return bool(inputs_read(value, arrays))

    terms = enumerate(analysis.equation(system, like.dtype).terms)
    return frozenset(x.key for number, x in terms if not x.is_affine and reads_arrays(number))
