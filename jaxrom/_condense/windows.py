"""Short runs of the full model, from the most violent states of a reduced one."""

import copy
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxrom._integrators import traits
from jaxrom._integrators.midpoint import Midpoint
from jaxrom._noise.wiener import Wiener
from jaxrom._reduction.decoder import Lift
from jaxrom._selection.manifolds import ModalSource
from jaxrom._sparse.factors import SMALL
from jaxrom._validation import policy
from jaxrom._validation.criterion import States
from jaxrom._validation.draws import Draw, listed, listed_cases
from jaxrom._validation.problem import Problem, divisors
from jaxrom._validation.runner import FullModel, Grid


class Window(NamedTuple):
    """A run of the full model, on the noise of its draw."""

    draw: Draw
    states: States


class WindowPlan(NamedTuple):
    """How many windows to run, and on which steps of the noise.

    Attributes:
        grid: their step, the steps between their saves, and their length.
        is_whole: whether they are whole runs, as a cheap full model allows.
    """

    grid: Grid
    runs: int
    is_whole: bool

    @classmethod
    def of(cls, problem: Problem, source: ModalSource, step: int) -> "WindowPlan":
        """For full steps of ``step`` times the noise's."""
        steps = problem.noise.steps
        frequency = source.response.frequency
        affordable = policy.WINDOW_EFFORT / problem.effort * steps * step
        period = 2 * np.pi / (frequency * float(problem.noise.dt)) if frequency else steps
        length = max(affordable / policy.WINDOWS, policy.WINDOW_PERIODS * period)
        # A window starts from a state of the model, so it lacks what all the other modes hold.
        if length > steps / 2 or not source.is_complete:
            count = int(np.clip(affordable // steps, policy.WINDOWS, policy.MOST_WINDOWS))
            stride = step * -(-steps // (step * policy.WINDOW_SAVES))
            return cls(Grid(stride, step, steps), count, True)
        # Many short windows see more kinds of motion than two long ones.
        count = int(
            np.clip(
                affordable // (policy.LONG_WINDOW * period), policy.WINDOWS, policy.MOST_WINDOWS
            )
        )
        length = length * policy.WINDOWS / count
        stride = step * math.ceil(length / (step * policy.WINDOW_SAVES))
        return cls(Grid(stride, step, stride * math.ceil(length / stride)), count, False)

    @property
    def length(self) -> int:
        assert self.grid.length is not None
        return self.grid.length


class WindowRunner:
    """Runs the full model on windows.

    Attributes:
        method: its integrator.
        takes_long_steps: whether that solves with factors, so that only accuracy limits its step.
        model: the full model on the steps of a window, which counts and times its runs.
    """

    def __init__(self, problem: Problem, source: ModalSource, may_loosen: bool, bar: Any) -> None:
        self.method = problem.method
        if may_loosen and traits.can_be_loosened(self.method):
            self.method = Midpoint(float(f"{policy.WINDOW_RTOL * source.tolerance:.0e}"))
        self.takes_long_steps = traits.factorises(self.method) and problem.is_sparse
        step = 1
        if self.takes_long_steps:
            step = resolving_step(problem, source.response.frequency, source.stride)
        self._problem = problem
        self._source = source
        self._bar = bar
        self._take(WindowPlan.of(problem, source, step))

    @functools.cached_property
    def whole(self) -> "WindowRunner":
        """The same for whole runs, which are saved as a reduced model's are."""
        grid = Grid(self._source.stride, self.plan.grid.step, self._problem.noise.steps)
        other = copy.copy(self)
        other.plan = WindowPlan(grid, 1, True)
        if not self.plan.is_whole:
            other._take(other.plan)
        return other

    def whole_states(self, draws: Sequence[Draw]) -> Iterator[States]:
        """Those of whole runs. A costly model is seldom asked, and is not compiled until it is."""
        return self.whole.states(draws)

    def _take(self, plan: WindowPlan) -> None:
        problem = self._problem
        source = self._source
        self.plan = plan
        like = listed(problem, listed_cases(problem.cases)[:1])[0]
        noise = self._coarse(part_of(like, 0, self.plan.length, like.y0).noise)
        short = problem._replace(noise=noise, method=self.method, y0=like.y0)
        strides = [plan.grid.stride, source.stride] if plan.is_whole else [plan.grid.stride]
        strides = [stride // plan.grid.step for stride in strides]
        self.model = FullModel(short, strides, self._bar, batch=plan.runs)
        # Factors from a state that is bent one way are of no use once it has bent the other way.
        rest = np.append(source.structure.center, 0 * source.structure.center)
        runner = self.model.runner
        runner.anchor_at(rest.astype(like.y0.dtype))
        # Small factors are cheap to renew, so that way is compiled at once and not on a second try.
        if runner.job.pattern is not None and runner.job.pattern.size <= SMALL:
            runner.persist()

    def run(self, draws: Sequence[Draw]) -> list[Window]:
        runs = self.states(draws)
        return [Window(draw, ys.copy()) for draw, ys in zip(draws, runs, strict=True)]

    def states(self, draws: Sequence[Draw]) -> Iterator[States]:
        """None is run before the first is asked for."""
        coarse = [draw._replace(noise=self._coarse(draw.noise)) for draw in draws]
        return self.model.run(coarse, self.plan.grid.stride // self.plan.grid.step)

    def _coarse(self, noise: Wiener) -> Wiener:
        return noise.coarsen(self.plan.grid.step) if self.plan.grid.step > 1 else noise


def part_of(draw: Draw, first: int, length: int, y0: np.ndarray) -> Draw:
    """A window of a draw. Its increments are stored, so that all windows compile as one."""
    noise = draw.noise
    increments = np.asarray(noise.increments())[first : first + length]
    t0 = np.asarray(float(noise.t0) + first * float(noise.dt), noise.dt.dtype)
    if not noise.channels:
        return Draw(draw.values, y0, Wiener(0, noise.dt, length, 0, t0=t0))
    return Draw(draw.values, y0, Wiener.from_increments(increments, noise.dt, t0))


def violent_parts(
    lift: Lift,
    center: Float[Array, " state"] | None,
    draws: Sequence[Draw],
    runs: Float[np.ndarray, "runs saves dim"],
    stride: int,
    plan: WindowPlan,
    tolerance: float,
) -> list[Draw]:
    """The windows in which a model moves the furthest, each of another run.

    Every second one is where its lesser motions are largest. Those may drive resonances of their
    own, which the peaks of the main motion would not show.
    A start that is not the equilibrium may hold what the model lacks, so one window is from it.
    """
    steps = draws[0].noise.steps
    span = max(1, round(plan.length / stride))
    starts = (steps - plan.length) // stride + 1
    amplitudes = runs[..., : runs.shape[2] // 2].astype(float)
    measures = [np.sum(amplitudes**2, axis=2), _lesser_motion(amplitudes, tolerance)]
    sums = [
        np.array([np.convolve(x, np.ones(span), "valid")[:starts] for x in measure])
        for measure in measures[: 2 if measures[1].any() else 1]
    ]
    found = []
    is_taken = np.zeros(len(runs), bool)
    for own in itertools.islice(itertools.cycle(sums), min(plan.runs, len(runs))):
        number = int(np.where(is_taken, -1, own.max(axis=1)).argmax())
        is_taken[number] = True
        save = int(own[number].argmax())
        y0 = lift(runs[number, save : save + 1])[0] if save else draws[number].y0
        found.append(part_of(draws[number], save * stride, plan.length, y0))
    rest = 0 if center is None else np.asarray(center)
    moved = [draw for draw in draws if (draw.y0 != rest).any()]
    if moved and all(draw.noise.t0 > draws[0].noise.t0 for draw in found):
        found.append(part_of(moved[0], 0, plan.length, moved[0].y0))
    return found


def part_around(
    lift: Lift,
    draw: Draw,
    run: Float[np.ndarray, "saves dim"],
    save: int,
    stride: int,
    plan: WindowPlan,
) -> Draw:
    """The window of a model's run that has one of its saves in the middle, as far as it can."""
    last = (draw.noise.steps - plan.length) // stride
    first = int(np.clip(save - plan.length // (2 * stride), 0, last))
    y0 = lift(run[first : first + 1])[0] if first else draw.y0
    return part_of(draw, first * stride, plan.length, y0)


def _lesser_motion(
    amplitudes: Float[np.ndarray, "runs saves modes"], tolerance: float
) -> Float[np.ndarray, "runs saves"]:
    """The squared size of the principal components after the first, of those that matter."""
    moves = amplitudes - amplitudes.mean(axis=1, keepdims=True)
    _, sizes, directions = np.linalg.svd(moves.reshape(-1, moves.shape[2]), full_matrices=False)
    lesser = directions[1:][sizes[1:] > tolerance * sizes[0]]
    return np.sum((moves @ lesser.T) ** 2, axis=2)


def resolving_step(problem: Problem, frequency: float, stride: int) -> int:
    """The longest multiple of the noise's step that resolves a motion, and lands on the saves."""
    turn = frequency * float(problem.noise.dt)
    steps = divisors(math.gcd(stride, problem.noise.steps))
    return next((step for step in steps if step * turn <= policy.RESOLVED), 1)
