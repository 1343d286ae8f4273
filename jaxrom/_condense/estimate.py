"""The error of a structure's model over whole runs, estimated from short runs of the full one.

Three parts are taken to be independent, and so add up as squares:

- **What the model cannot hold.** That is the part of the short runs that lies off its manifold, or
  the part of the linear response that its modes leave out, whichever is more. The second sees
  resonances that a short run gives no time to build up.
- **What it gets wrong.** A short run shows how fast the amplitudes drift from the full model's.
  The model is detuned until it drifts from itself as fast. The two then run on many whole draws,
  which shows how damping holds such an error down, or chaos drives it up.
- **Its step**, by Richardson's rule. In the short runs both models take the same steps, so that
  their errors cancel there. The estimate is thus against a full run that has converged.

Where the range can resonate, the worst cases that a search finds join those draws. The full model
runs whole on those that are in doubt, and the estimate is never below the error there.
"""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrom._condense.reduced_runs import ReducedRuns, Runs, kind_of
from jaxrom._condense.windows import Window, WindowRunner, part_of, resolving_step, violent_parts
from jaxrom._integrators import traits
from jaxrom._integrators.composed import Detuned, for_reduced
from jaxrom._integrators.method import Method
from jaxrom._reduction import internals
from jaxrom._reduction.hyper import thin
from jaxrom._reduction.model import ReducedModel
from jaxrom._selection.manifolds import ModalSource
from jaxrom._simulation.failure import SolveError
from jaxrom._validation import policy
from jaxrom._validation.criterion import (
    Criterion,
    PathError,
    Score,
    States,
    StatisticsError,
    motion,
    norm,
)
from jaxrom._validation.draws import Draw, choosing_draws, fresh
from jaxrom._validation.hunt import Hunt, Larger
from jaxrom._validation.problem import Problem
from jaxrom._validation.runner import Grid, Runner, Saves
from jaxrom._validation.stepping import Stepping

_FAILED = Score(np.inf, (np.inf, np.inf), (np.inf,))


class Flaws(NamedTuple):
    """The errors of a model itself, whatever its step.

    Attributes:
        missed: of what it cannot hold.
        drift: of what it gets wrong.
        detuning: the share of its frequencies that would cause that drift.
        seen: the worst error in the whole runs of the full model.
    """

    missed: Score
    drift: Score
    detuning: float = 0.0
    seen: float = 0.0

    @property
    def score(self) -> Score:
        both = combined(self.missed, self.drift)
        return both._replace(error=max(both.error, self.seen))


def combined(one: Score, other: Score) -> Score:
    """Of two independent errors."""
    parts = tuple(map(math.hypot, one.parts, other.parts))
    return Score(math.hypot(one.error, other.error), parts, max(one.runs, other.runs, key=len))


class Estimator:
    """The `Checks` of a search that has few full runs, or no whole one.

    Its runners do not lift, and its own ``criterion`` reads amplitudes. Only the worst runs are
    lifted and shown to the ``judge``.

    Attributes:
        reduced: the whole runs of the trial models.
        windows: the runs of the full model that the estimates rest on.
        trials: its whole runs on the worst cases that were found.
        pilot: the model that the windows started from, if any did.
    """

    runs: Sequence[tuple[Draw, States]] = ()

    def __init__(
        self,
        problem: Problem,
        stride: int,
        judge: PathError | StatisticsError,
        source: ModalSource,
        full: WindowRunner,
    ) -> None:
        self.problem = problem
        self.stride = stride
        self.steps: Sequence[int] = problem.long_steps(stride)
        self.criterion: Criterion = PathError(2)
        self.judge = judge
        self.paths = judge.paths
        self.response = source.response
        self.tolerance = source.tolerance
        self.full = full
        self.method = for_reduced(full.method) or full.method

        draws = choosing_draws(problem, policy.CORNERS, policy.ESTIMATE_RUNS, seed=1)
        draws = _distinct(draws)[: policy.ESTIMATE_RUNS if problem.match == "paths" else None]
        # A window may have more saves than a run, and the least stride makes room for them.
        roomy = max(1, problem.noise.steps // (policy.WINDOW_SAVES + 1))
        strides = [stride, max(roomy, full.plan.grid.stride), roomy]
        self.reduced = ReducedRuns(draws, strides, self.method)

        self.windows: list[Window] = []
        self.trials: list[Window] = []
        self.pilot: ReducedModel | None = None
        self._batches = 0
        self._passed: dict[tuple[int, Hashable], int] = {}
        # Each entry holds its model, which keeps that identity from being used again.
        self._flaws: dict[int, tuple[ReducedModel, Flaws]] = {}

    @property
    def draws(self) -> list[Draw]:
        """The runs of the job that the estimate stands for."""
        return self.reduced.draws

    def examine(self, model: ReducedModel, stepping: Stepping, larger: Larger, seed: int) -> None:
        """Let the estimate cover a model's worst cases, if the range can resonate."""
        grid = Grid(self.stride, stepping.step)
        hunt = Hunt(self.problem, self.runner(model, stepping.method), grid, self.tolerance, seed)
        if not hunt.can_resonate():
            return
        suspects = hunt.suspects(self.judge, self.full.whole_states, larger)
        self.reduced.put_first([suspect.draw for suspect in suspects])
        self._flaws.clear()
        self._passed.clear()
        if not self.full.plan.is_whole:
            self.renew()
            suspects = [x for x in suspects if x.gap > policy.IN_DOUBT * self.tolerance]
        if suspects:
            self.trials += self.full.whole.run([suspect.draw for suspect in suspects])

    def beside(self, model: ReducedModel, windows: Sequence[Window], grid: Grid) -> list[Saves]:
        """The model's runs on the draws of some runs of the full one."""
        runs = self._twin_runs(model, 0.0, [window.draw for window in windows], grid)
        return [Saves(run, self.reduced.lift(model)(run)) for run in runs]

    def holds_under_method(self, model: ReducedModel, stepping: Stepping) -> bool:
        """Whether the windows' integrator, at every step of the noise, is within the tolerance.

        Its error is at most that of the model's own steps, and their difference.
        """
        count = policy.RIVAL_RUNS if self.judge is self.paths else None
        given = self.reduced.at(self.runner(model, self.method), 1, count)
        own = self.reduced.at(self.runner(model, stepping.method), stepping.step, count)
        gap = self._judged(model, given, own).error
        return self.total(model, stepping).error + gap <= self.tolerance

    def runner(self, model: Any, method: Method) -> Runner:
        return self.reduced.runner(model, method)

    def score(
        self, runner: Runner, step: int = 1, limit: float = np.inf, persist: bool = False
    ) -> Score:
        """At every step of the windows' own method, the search measures a size and no step."""
        own = self.flaws(runner.model).score
        if own.error > limit or (step == 1 and isinstance(runner.method, Detuned)):
            return own
        room = min(math.sqrt(limit**2 - own.error**2), policy.STEP_SHARE * self.tolerance)
        stepping = self.step_error(runner, step, room)
        return combined(own, stepping) if stepping.error <= room or step == 1 else _FAILED

    def total(self, model: ReducedModel, stepping: Stepping) -> Score:
        """The whole estimate, for a model at its own step."""
        own = self.flaws(model).score
        if not math.isfinite(own.error):
            return own
        return combined(own, self.step_error(self.runner(model, stepping.method), stepping.step))

    def started_from(self, model: ReducedModel) -> bool:
        """Whether the windows are as good as this model's own."""
        return self.pilot is model or (self.full.plan.is_whole and not internals.is_learned(model))

    @property
    def best_model(self) -> ReducedModel | None:
        """Of those that have been measured on the present windows."""
        ran = [x for x in self._flaws.values() if math.isfinite(x[1].score.error)]
        return min(ran, key=lambda x: x[1].score.error)[0] if ran else None

    def lacks_directions(self) -> bool:
        """Whether the best model fails for what it cannot hold, which more snapshots would mend."""
        model = self.best_model
        if model is None:
            return False
        flaws = self.flaws(model)
        return flaws.missed.error > policy.LACKING * self.tolerance and flaws.score.error < 1

    def is_chaotic(self) -> bool:
        """Whether the runs are so sensitive that no model could follow them.

        The best model so far stands in for the structure, if it holds most of the motion.
        """
        model = self.best_model
        if model is None or self.judge is not self.paths:
            return False
        flaws = self.flaws(model)
        if flaws.missed.error > policy.LIKE_THE_TRUTH or flaws.drift.error < policy.LIKE_THE_TRUTH:
            return False
        runs, step = self.usual_runs(model)
        twins = self._twin_runs(model, policy.LEAST_DETUNING, self.draws, Grid(self.stride, step))
        return policy.NEAR * self.tolerance < self._judged(model, twins, runs).error < np.inf

    def resolves(self, runner: Runner, step: int) -> bool:
        """Statistics can agree at a step that is far too long for the motion."""
        turn = step * float(self.problem.noise.dt) * self.response.frequency
        return self.judge is self.paths or turn <= policy.RESOLUTION

    def has_headroom(self, runner: Runner, step: int, parts: int) -> bool:
        return self.reduced.has_headroom(runner, step)

    def flaws(self, model: ReducedModel) -> Flaws:
        if id(model) not in self._flaws:
            flaws = self._measure(model)
            if flaws.drift is _FAILED and self._may_persist(model):
                # Once a thin part has turned, only Newton's method converges.
                self.reduced.stiffen(model)
                flaws = self._measure(model)
            self._flaws[id(model)] = model, flaws
        return self._flaws[id(model)][1]

    def step_error(self, runner: Runner, step: int, limit: float = np.inf) -> Score:
        """Against the converged model, for a method of order 2."""
        if step == 1:
            runs = self.reduced.at(runner, 1), self.reduced.at_half_step(runner)
            return _extrapolated(self._judged(runner.model, *runs), 1, 0.5)
        shorter = max(x for x in self.steps if 4 * x <= step or x == 1)
        # One run is enough to refuse a step. A few are enough below a step that has passed.
        key = id(runner.model), kind_of(runner.method)
        is_easier = 2 * step <= self._passed.get(key, 0)
        counts = (1, policy.JUDGED_RUNS if is_easier else None)
        score = _FAILED
        for count in counts if self.judge is self.paths else (None,):
            score = self.richardson(runner, step, shorter, count)
            if score.error > limit:
                return score
        if limit < np.inf:
            self._passed[key] = max(step, self._passed.get(key, 0))
        return score

    def richardson(self, runner: Runner, step: int, other: int, count: int | None) -> Score:
        """The error of a step, from how the first ``count`` runs differ at another."""
        runs = (self.reduced.at(runner, x, count) for x in (step, other))
        return _extrapolated(self._judged(runner.model, *runs), step, other)

    def usual_runs(self, model: ReducedModel) -> tuple[Runs, int]:
        """The model's runs by the windows' method, and their step, which resolves the motion."""
        runner = self.runner(model, self.method)
        longest = resolving_step(self.problem, self.response.frequency, self.stride)
        step = self.reduced.stable_step(runner, longest)
        return self.reduced.at(runner, step), step

    def renew(self) -> list[Window]:
        """Give up the windows, so that the next model that is scored starts others."""
        old = self.windows or self.full.run(self._from_the_start())
        self.windows = []
        self.pilot = None
        self._flaws.clear()
        return old

    def _may_persist(self, model: ReducedModel) -> bool:
        """Newton's method is slow on a large model, so that needs a smaller one that came near."""
        if not traits.iterates(self.method) or self.reduced.is_stiff(model):
            return False
        best = self.best_model
        came_near = best is not None and self.flaws(best).score.error < policy.NEAR * self.tolerance
        return model.dim <= policy.SMALL_STIFF or came_near

    def _measure(self, model: ReducedModel) -> Flaws:
        runs, step = self.usual_runs(model)
        if not (np.isfinite(runs).all() and self._has_windows(model, runs)):
            return Flaws(_FAILED, _FAILED)

        # The full model, the reduced one and a slightly detuned one, on the same windows.
        plan = self.full.plan
        draws = [window.draw for window in self.windows]
        truths = np.array([model.project(window.states) for window in self.windows])
        probe = float(np.finfo(runs.dtype).eps) ** (1 / 3)
        own, detuned = (self._twin_runs(model, share, draws, plan.grid) for share in (0.0, probe))
        if not (np.isfinite(own).all() and np.isfinite(detuned).all()):
            return Flaws(_FAILED, _FAILED)

        # A mode that moves by less than the tolerance cannot break it alone, however it drifts.
        sizes = _amplitudes(truths).std(axis=(0, 1))
        weights = np.minimum(sizes / (self.tolerance * norm(sizes) or 1), 1)
        detuning = probe * _drift_ratio(
            weights * _amplitudes(truths - own), weights * _amplitudes(detuned - own)
        )
        # A variance goes as one over the square of a frequency, but a faster clock shows only half.
        detuning = min(detuning * (1 if self.judge is self.paths else 2), policy.MOST_DETUNING)
        twins = self._twin_runs(model, detuning, self.draws, Grid(self.stride, step))
        drift = self._judged(model, twins, runs)

        # What such modes get wrong in a window adds up over many, as a random walk does.
        memory = min(self.response.memory / float(self.problem.noise.dt), self.problem.noise.steps)
        growth = max(memory / plan.length, 1) ** 0.5 * np.tile(1 - weights, 2)
        held = (truths + growth * (own - truths)).astype(truths.dtype)
        saves, completed = self.with_left_out(model)
        scores = self._against_windows(model, held), self.paths.score([(completed, saves.full)])
        missed = max(scores, key=lambda score: score.error)

        is_seen = plan.is_whole and self.judge is self.paths
        seen = self._against_windows(model, own).error if is_seen else 0.0
        if self.trials:
            runs = self.beside(model, self.trials, self.full.whole.plan.grid)
            for saves, trial in zip(runs, self.trials, strict=True):
                seen = max(seen, self.judge.score([(saves.full, trial.states)]).error)
        return Flaws(missed, drift, detuning, seen)

    def _has_windows(self, model: ReducedModel, runs: Runs) -> bool:
        """Run the full model if that is yet to do, from where these runs are most violent."""
        plan = self.full.plan
        if self.windows:
            return True
        if plan.is_whole:
            self.windows = self.full.run(self._from_the_start())
            return True
        lift = self.reduced.lift(model)
        center = model.basis.center
        starts = violent_parts(lift, center, self.draws, runs, self.stride, plan, self.tolerance)
        try:
            self.windows = self.full.run(starts)
        except SolveError:  # the model has gone where the structure cannot
            return False
        self.pilot = model
        return True

    def _twin_runs(
        self, model: ReducedModel, share: float, draws: Sequence[Draw], grid: Grid
    ) -> Runs:
        return np.array([saves.own for saves in self.reduced.twin(model, share).run(draws, grid)])

    def _against_windows(self, model: ReducedModel, runs: Runs) -> Score:
        references = (window.states for window in self.windows)
        return self.paths.score(zip(map(self.reduced.lift(model), runs), references, strict=True))

    def with_left_out(self, model: ReducedModel) -> tuple[Saves, States]:
        """Some saves of a run, and the same plus what it leaves out of the linear response."""
        step = self.usual_runs(model)[1]
        linear = self.response.model
        saves = thin(np.arange(self.response.runs.shape[1]), policy.JUDGED_SAVES)
        responses = self.response.runs[:, saves]
        # Projecting on the model's basis is an affine map of the linear model's coordinates.
        corners = linear.basis.lift(np.eye(linear.dim + 1, linear.dim, -1, dtype=responses.dtype))
        images = np.asarray(linear.basis.project(model.basis.lift(model.basis.project(corners))))
        left = responses - responses @ (images[1:] - images[0]) - images[0]
        worst = int(np.argmax(list(map(_share, left, responses))))
        [run] = self._twin_runs(model, 0.0, [self.response.draws[worst]], Grid(self.stride, step))
        states = self.reduced.lift(model)(run[saves])
        missed = left[worst] @ np.asarray(linear.basis.matrix).T
        return Saves(run[saves], states), (states + missed).astype(states.dtype)

    def _judged(self, model: ReducedModel, runs: Runs, references: Runs) -> Score:
        """The judge's score of the runs whose amplitudes differ the most."""
        if not (np.isfinite(runs).all() and np.isfinite(references).all()):
            return _FAILED
        gaps = list(map(_share, runs - references, references))
        lift = self.reduced.lift(model)
        if self.judge is not self.paths:
            pairs = zip(map(lift, runs), map(lift, references), strict=True)
            return self.judge.score(pairs, cases=[draw.case for draw in self.draws])
        saves = thin(np.arange(runs.shape[1]), policy.JUDGED_SAVES)
        worst = np.argsort(gaps)[::-1][: policy.JUDGED_RUNS]
        score = self.judge.score((lift(runs[i, saves]), lift(references[i, saves])) for i in worst)
        return score._replace(runs=tuple(gaps))

    def _from_the_start(self) -> list[Draw]:
        """Windows of new draws, the corners of the range first."""
        plan = self.full.plan
        self._batches += 1
        draws = fresh(self.problem, policy.CORNERS, plan.runs, seed=1 + self._batches)
        return [part_of(x, 0, plan.length, x.y0) for x in _distinct(draws)[: plan.runs]]


def _distinct(draws: Sequence[Draw]) -> list[Draw]:
    """Without noise, draws of the same case and start are one."""
    if draws[0].noise.channels:
        return list(draws)
    return list({(draw.y0.tobytes(), draw.case): draw for draw in draws}.values())


def _amplitudes(z: Float[np.ndarray, "*batch dim"]) -> Float[np.ndarray, "*batch modes"]:
    """Their norm is that of the displacement, weighted by the mass."""
    return z[..., : z.shape[-1] // 2]


def _drift_ratio(
    drifts: Float[np.ndarray, "windows saves modes"],
    responses: Float[np.ndarray, "windows saves modes"],
) -> float:
    """The root mean square of their ratio in each window, so that a large one drowns no other."""
    pairs = zip(map(norm, drifts), map(norm, responses), strict=True)
    ratios = [drift / response for drift, response in pairs if response]
    return norm(np.array(ratios)) / math.sqrt(len(ratios) or 1)


def _share(part: Float[np.ndarray, "saves dim"], run: Float[np.ndarray, "saves dim"]) -> float:
    """The size of some amplitudes, against how far those of a run move."""
    return norm(_amplitudes(part)) / (motion(_amplitudes(run)) or np.inf)


def _extrapolated(gap: Score, step: float, other: float) -> Score:
    """The error of a step, given the gap to another. It goes as the square of the step."""
    factor = step**2 / abs(step**2 - other**2)
    return gap._replace(error=factor * gap.error, parts=tuple(factor * x for x in gap.parts))
