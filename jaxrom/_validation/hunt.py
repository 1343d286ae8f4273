"""Search a job for the runs on which a model is most likely to be wrong.

A few random runs miss a narrow resonance, and a resonance is what people sweep for. Reduced runs
are cheap, so the search makes hundreds, and hands the full model only those that stand out: where
the model moves the furthest, and where it differs the most from a witness. The witness is a larger
model, or the full one where that is cheaper than to build another.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxrom._integrators import traits
from jaxrom._integrators.exponential import Exponential
from jaxrom._integrators.method import Method
from jaxrom._noise.wiener import Wiener
from jaxrom._reduction import internals
from jaxrom._reduction.hyper import thin
from jaxrom._reduction.model import ReducedModel
from jaxrom._simulation.schedule import count_saves
from jaxrom._systems import contract
from jaxrom._validation.criterion import PathError, States, StatisticsError, motion, norm
from jaxrom._validation.draws import Draw, fresh, is_random, latin_hypercube, placed, varied_names
from jaxrom._validation.evidence import Amplitudes
from jaxrom._validation.problem import Problem, divisors
from jaxrom._validation.runner import Grid, Runner
from jaxrom._validation.stepping import fastest_turn, work

# The cases that are scanned. A resonance that covers 0.2% of the range then holds one of them, and
# the flanks of a narrower one lead to it. They are fewer, down to the second number, where they
# would take more multiplications than the third, which is about ten seconds.
_CASES = 512
_FEWEST_CASES = 128
_SCAN_WORK = 4e10
# The full model is the witness where it is the cheaper. Its evaluation of an unknown takes as long
# as the first number of multiplications. A larger model takes about the second for each step, and
# the third to be built and compiled.
_UNKNOWN_WORK = 7
_LARGER_STEP_WORK = 1e4
BUILDING_WORK = 1.5e10
# A resonance grows from a seed that is random, and on one path may be slight. So the cases of a
# scan take turns on this many.
_SCAN_PATHS = 16
# So many of the highest peaks of each measure go to the full model. Two cases are on one peak if
# they are closer than this share of the range.
_PEAKS = 3
_PEAK_WIDTH = 0.01
# Each peak is scanned again on so many cases, between its neighbours in the first scan.
_CLOSER_CASES = 7
# The runs that a CPU advances together.
_WIDTH = 64
# A run is compared at so many saves that they hold about this many numbers, and at least the next.
_COMPARED_NUMBERS = 2**16
_FEWEST_SAVES = 32
# A witness turns its fastest mode by at most this many radians a step. Its resonances are then
# within 0.3% of their places, and those of its lower modes much closer.
_WITNESS_TURN = 0.25
# The impulse method puts them in their very places at any step, and need only sample the forces.
_IMPULSE_TURN = 1.5
# Random validation runs are about this share of the range apart. They can miss a resonance if the
# model's motion turns in phase by more than so many radians from one to the next.
_SPACING = 1 / 32
_RESOLVED_TURN = 0.75
# A parameter that changes a run by less than this share of the tolerance shows only round-off.
_UNFELT = 0.1
# The paths among which the loudest is sought, as far as so many multiplications allow.
_PATHS = 128
_FEWEST_PATHS = 32
_PATHS_WORK = 2e9
# If the loudest misses the tolerance, the next to be tried are outdone by these shares of all.
_LOUDER_SHARES = (0.0, 0.02, 0.05)
# The draws of a search have seeds of their own, from this one on.
_SEEDS = 200

Larger: TypeAlias = Callable[[], tuple[ReducedModel, Method]]
Truth: TypeAlias = Callable[[Sequence[Draw]], Iterable[States]]


class Suspect(NamedTuple):
    """A run for the full model, and how far the model differs from its witness there."""

    draw: Draw
    gap: float


class Hunt(NamedTuple):
    """The search of one job with one model, which ``runner`` runs on ``grid``.

    Each ``seed`` gives other cases and paths.
    """

    problem: Problem
    runner: Runner
    grid: Grid
    tolerance: float
    seed: int

    def can_resonate(self) -> bool:
        """Whether the range may hold a peak of the error that random cases would miss.

        A resonance is narrow where a phase is kept for long, and then the model's own runs change
        quickly from case to case. A load with a clock of its own keeps its phase for ever, and may
        drive a mode that the model knows nothing of.
        """
        cases = self.problem.cases
        ordered = [not is_random(np.asarray(cases[name])) for name in varied_names(cases)]
        if not any(ordered):
            return False
        like = self.problem.like
        if contract.field(self.problem.system, like).reads_time(like):
            return True
        if self.problem.match != "paths":  # whose paths may part for any cause
            return False
        return any(self._turns_quickly(axis) for axis in np.flatnonzero(ordered).tolist())

    def suspects(
        self, criterion: PathError | StatisticsError, truth: Truth, larger: Larger
    ) -> list[Suspect]:
        """The cases at the peaks of three measures.

        Those are the model's difference from a witness, the part of the witness's motion that the
        model cannot hold, and the model's amplitude. The second shows a missing mode even where
        the first is taken up by the error of the witness's integrator.

        ``truth`` runs the full model on the same saves, and ``larger`` builds a larger model.
        """
        problem = self.problem
        own = self.runner.widened(_WIDTH)
        saves = np.arange(count_saves(problem.noise.steps, self.grid.stride))
        saves = thin(saves, max(_COMPARED_NUMBERS // problem.like.size, _FEWEST_SAVES))
        witness, count = self._witness(saves, truth, larger)
        model = own.model
        paths = self._paths(_SCAN_PATHS)
        amplitudes = Amplitudes(model)

        def gap(zs: Any, states: States) -> float:
            if not np.isfinite(states).all():  # a witness that fails shows nothing of the model
                return 0.0
            return criterion.score([(np.asarray(model.lift(zs)), states)]).error

        def scan(shares: Float[np.ndarray, "cases varied"]) -> tuple[list[Draw], np.ndarray]:
            draws = placed(problem, shares, paths)
            scores = []
            for run, states in zip(own.run(draws, self.grid), witness(draws), strict=True):
                # A projection does not know the place of a frame.
                lost = gap(model.project(states), states) if model.frame is None else 0.0
                size = np.nan_to_num(amplitudes.sizes(run.own)).max()
                scores.append((gap(run.own[saves], states), lost, size))
            return draws, np.array(scores)

        generator = np.random.default_rng(self.seed)
        shares = latin_hypercube(count, len(varied_names(problem.cases)), generator)
        draws, scores = scan(shares)

        closer = shares[_peaks(shares, scores)].repeat(_CLOSER_CASES, axis=0)
        closer = (closer + generator.uniform(-1, 1, closer.shape) / count).clip(0, 1)
        more_draws, more_scores = scan(closer)
        draws += more_draws
        scores = np.vstack([scores, more_scores])
        peaks = _peaks(np.vstack([shares, closer]), scores)
        return [Suspect(draws[number], float(scores[number, :2].max())) for number in peaks]

    def loud_runs(
        self, amplitudes: Amplitudes
    ) -> Iterator[tuple[Draw, Float[np.ndarray, "saves dim"]]]:
        """The loudest of many random runs, and then quieter ones until one is within the limit.

        The caller gives each to the full model, and adds it to ``amplitudes``.
        """
        problem = self.problem
        count = _FEWEST_PATHS if varied_names(problem.cases) else 1
        if problem.is_stochastic:
            saves = count_saves(problem.noise.steps, self.grid.stride)
            lifting = self.runner.lifts * saves * problem.like.size * self.runner.model.dim
            affordable = _PATHS_WORK / (_work(self.runner, self.grid) + lifting)
            count = int(np.clip(affordable, _FEWEST_PATHS, _PATHS))
        draws = fresh(problem, 0, count, _SEEDS + self.seed, scatters=True)
        runs = [saves.own for saves in self.runner.run(draws, self.grid)]
        # A run that fails is not trusted in any case.
        sizes = np.nan_to_num([amplitudes.sizes(zs).max() for zs in runs], posinf=0)
        order = np.argsort(-sizes)
        for number in dict.fromkeys(order[int(share * count)] for share in _LOUDER_SHARES):
            if sizes[number] > amplitudes.limit:
                yield draws[number], runs[number]

    def _paths(self, count: int) -> list[Wiener]:
        return [draw.noise for draw in fresh(self.problem, 0, count, _SEEDS + self.seed)]

    def _turns_quickly(self, axis: int) -> bool:
        """From three neighbouring cases along one parameter.

        For a motion that turns by φ from each to the next, the second difference is tan(φ/2) of
        the difference between the outer two.
        """
        shares = np.full((3, len(varied_names(self.problem.cases))), 0.5)
        shares[:, axis] += _SPACING * np.arange(-1, 2)
        mask = Amplitudes(self.runner.model).mask
        runs = self.runner.run(placed(self.problem, shares, self._paths(1)), self.grid)
        below, middle, above = (saves.own * mask for saves in runs)
        if not np.isfinite([below, middle, above]).all():
            return True
        first = norm(above - below)
        second = norm(above - 2 * middle + below)
        is_felt = second > _UNFELT * self.tolerance * motion(middle)
        return is_felt and second > np.tan(_RESOLVED_TURN / 2) * first

    def _witness(self, saves: np.ndarray, truth: Truth, larger: Larger) -> tuple[Truth, int]:
        """What gives the witness's full states at some saves, and how many cases to scan."""
        problem = self.problem

        def affordable(witness_work: float) -> int:
            count = _SCAN_WORK / (witness_work + _work(self.runner, self.grid))
            return int(np.clip(count, _FEWEST_CASES, _CASES))

        full_work = _UNKNOWN_WORK * problem.effort
        larger_work = _LARGER_STEP_WORK * problem.noise.steps / self.grid.step
        if full_work <= larger_work + BUILDING_WORK / _CASES:
            return lambda draws: (states[saves] for states in truth(draws)), affordable(full_work)

        model, method = larger()
        most = _WITNESS_TURN
        # A learned basis has stiff modes that follow statically, which that method gets wrong.
        if isinstance(self.runner.method, Exponential) and not internals.is_learned(model):
            method, most = self.runner.method, _IMPULSE_TURN
        turn = fastest_turn(model, problem)
        step = next((x for x in divisors(self.grid.step) if x * turn <= most), 1)
        grid = self.grid._replace(step=step)
        like = fresh(problem, 0, 1, 0)[0]
        runner = Runner(model, method, like, [grid.stride], is_reduced=True).widened(_WIDTH)

        def lifted(draws: Sequence[Draw]) -> Iterator[States]:
            return (np.asarray(model.lift(run.own[saves])) for run in runner.run(draws, grid))

        return lifted, affordable(_work(runner, grid))


def _work(runner: Runner, grid: Grid) -> float:
    """About the multiplications in one run of a reduced model."""
    return traits.evaluations(runner.method) * work(runner.model) * runner.steps / grid.step


def _peaks(
    shares: Float[np.ndarray, "cases varied"], scores: Float[np.ndarray, "cases measures"]
) -> list[int]:
    """The cases at the highest peaks of each measure."""
    is_near = np.abs(shares[:, None] - shares[None]).max(axis=2) <= _PEAK_WIDTH
    found = []
    for heights in scores.T:
        order = np.argsort(-heights, kind="stable")
        # A peak has no neighbour that comes before it in that order.
        is_flank = np.tril(is_near[np.ix_(order, order)], -1).any(axis=1)
        found += order[~is_flank & (heights[order] > 0)][:_PEAKS].tolist()
    return list(dict.fromkeys(found))
