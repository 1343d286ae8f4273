"""The families of models that `fit` tries on a job, and what they learn from its misses."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxrom._integrators.method import Method
from jaxrom._noise.wiener import select_paths
from jaxrom._reduction import internals
from jaxrom._reduction.model import ReducedModel
from jaxrom._selection.candidates import Family, learned_families
from jaxrom._selection.manifolds import ModalSource, modal_source
from jaxrom._selection.runs import (
    TrainingSet,
    from_runs,
    training_stride,
    with_adjoints,
    with_difference,
    with_runs,
)
from jaxrom._validation import policy
from jaxrom._validation.adjoints import Reverse, adjoint_runs, directions_along
from jaxrom._validation.criterion import PathError, States, StatisticsError, norm
from jaxrom._validation.draws import Draw, fresh, spread_cases
from jaxrom._validation.problem import Problem
from jaxrom._validation.runner import FullModel
from jaxrom._validation.secants import Secant

# The runs whose adjoints rank the modes have a seed of their own.
_ADJOINT_SEED = 49


class Rounds:
    """The manifolds of a structure, if it has any, and then the bases that are learned from runs.

    Each is made only when it is asked for, so a structure may need no training runs at all.
    """

    def __init__(
        self,
        problem: Problem,
        full: FullModel,
        stride: int,
        tolerance: float,
        max_dim: int,
        source: ModalSource | None,
        secants: Sequence[Secant],
    ) -> None:
        self.secants = secants
        self.problem = problem
        self.full = full
        self.stride = stride
        self.tolerance = tolerance
        self.max_dim = max_dim
        self.source = source
        self._lessons: list[Draw] = []

    @functools.cached_property
    def data(self) -> TrainingSet:
        """The training runs that the job lists."""
        return from_runs(self.problem, self.full)

    @functools.cached_property
    def reverse(self) -> Reverse:
        """What differentiates the full model."""
        return Reverse.of_full(self.problem, training_stride(self.problem))

    @functools.cached_property
    def _guided(self) -> TrainingSet:
        """The training runs, with adjoints where their states cannot show what matters."""
        problem = self.problem
        data = self.data
        is_noise_felt = problem.is_rough and (problem.match == "moments" or data.group.axes)
        # A structure's statistics have a basis of their own: see `thermal.py`.
        is_thermal = problem.match == "statistics" and not data.group.unit
        if problem.gradients or (problem.observe is not None and is_noise_felt and not is_thermal):
            data = with_adjoints(data, problem, self.reverse)
        for secant in self.secants:
            data = with_difference(data, problem, self.full, secant.ends)
        return data

    def _adjoint_positions(self) -> Float[np.ndarray, "snapshots unknowns"] | None:
        """What a structure's modes must hold for the sake of derivatives. Each run counts alike."""
        problem = self.problem
        found: list[States | None] = [x.runs[1] - x.runs[0] for x in self.secants]
        if problem.gradients:
            draws = fresh(problem, 0, adjoint_runs(problem), _ADJOINT_SEED)
            runs = zip(draws, self.full.run(draws, self.stride), strict=True)
            found += directions_along(problem, self.reverse, PathError(2, problem.observe), runs)
        positions = [np.split(x.astype(float), 2, axis=1)[0] for x in found if x is not None]
        return np.vstack([x / norm(x) for x in positions]) if positions else None

    def families(self, criterion: PathError | StatisticsError) -> Iterator[list[Family]]:
        problem = self.problem
        if not self._lessons:  # or else the modes have been looked for already
            arguments = self.stride, self.tolerance, self.max_dim, criterion.paths, self.source
            self.source = modal_source(problem, *arguments, self._adjoint_positions)
        if self.source is not None:
            yield from self.source.rounds()
        data = self._guided
        if self._lessons:
            kept = min(len(data.runs[0].states), policy.SNAPSHOTS)
            data = with_runs(data, problem, self.full, self._lessons, kept)
        yield from learned_families(problem, data, criterion, self.tolerance, self.max_dim)

    def learn(self, runs: Sequence[tuple[Draw, States]]) -> None:
        """Let later families hold what some runs show, such as the shape of a resonance."""
        self._lessons += [draw for draw, _ in runs]
        if self.source is not None:
            self.source.learn([states for _, states in runs])


def larger_in(family: Family, dim: int, tolerance: float) -> tuple[ReducedModel, Method]:
    """A model of a family that holds many more modes than one of some size, and its integrator."""
    size = min(policy.WITNESS_GROWTH * dim + policy.WITNESS_EXTRA, family.most)
    rtol = family.slack(policy.PATIENCE) * min(tolerance, policy.LOOSEST)
    return family.model(size - size % 2, rtol), family.methods[0]


def larger_than(
    model: ReducedModel, problem: Problem, stride: int, paths: PathError, tolerance: float, bar: Any
) -> tuple[ReducedModel, Method]:
    """The same for a model whose family is not at hand. A few runs of the job teach it."""
    few = spread_cases(problem.cases)
    cases = jax.device_put({name: np.stack([x[name] for x in few]) for name in problem.cases})
    problem = problem._replace(cases=cases, noise=select_paths(problem.noise, 0))
    most = policy.WITNESS_GROWTH * model.dim + policy.WITNESS_EXTRA
    rivals = None
    if not internals.is_learned(model):
        source = modal_source(problem, stride, tolerance, most, paths, None)
        rivals = source and next(source.rounds(), None)
    if not rivals:
        data = from_runs(problem, FullModel(problem, [training_stride(problem)], bar))
        rivals = next(learned_families(problem, data, paths, tolerance, most))
    return larger_in(rivals[0], model.dim, tolerance)
