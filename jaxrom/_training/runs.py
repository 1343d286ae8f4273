"""The runs of the full model that `fit` learns from, and checks against."""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrom._core.timing import timed
from jaxrom._frames.frame import MovingFrame
from jaxrom._frames.moving import is_followed
from jaxrom._frames.tracking import Track, clocks_at, follow, scalar_case, untranslate
from jaxrom._integrators.method import Method
from jaxrom._noise.wiener import Wiener, select_paths
from jaxrom._reduction.hyper import thin
from jaxrom._simulation.cases import count_cases
from jaxrom._simulation.failure import SolveError
from jaxrom._simulation.schedule import count_saves
from jaxrom._simulation.starts import Start, start_of
from jaxrom._systems.form import Equation
from jaxrom._systems.sde import SDE
from jaxrom._training.accuracy import Judge
from jaxrom._training.runner import Grid, Member, Runner

# The most bytes held by one run, by all training snapshots, or by all references.
BUDGET = 2**29
_TRAINING_SNAPSHOTS = 2400


class Study(NamedTuple):
    """The problem that `fit` was given."""

    system: SDE
    y0: Start
    like: Array
    noise: Wiener
    cases: dict[str, Array]
    method: Method
    reduced_method: Method
    save_every: int
    equation: Equation
    judge: Judge

    def start(self, values: Mapping[str, Any], path: int) -> Array:
        y0 = start_of(self.system, self.y0, values).astype(self.like.dtype)
        return y0 if y0.ndim == 1 else y0[path % len(y0)]

    def stride(self, most_saves: int) -> int:
        """The least multiple of ``save_every`` that gives about so many saves."""
        intervals = count_saves(self.noise.steps, self.save_every) - 1
        return self.save_every * -(-intervals // max(most_saves, 2))


class TrainingRun(NamedTuple):
    """A sample of one run's saves."""

    values: dict[str, Array]
    states: Array
    saves: np.ndarray
    ts: np.ndarray
    track: Track | None

    def seen_from(self, frame: MovingFrame | None, system: SDE) -> Array:
        if frame is None or self.track is None:
            return self.states
        shifts = jnp.asarray(self.track.shifts(frame, system)[self.saves], self.states.dtype)
        return untranslate(self.states, shifts, self.track.grid)


class FullModel:
    """The full model under the user's method, and the seconds that each run took."""

    def __init__(self, study: Study) -> None:
        self.study, self.seconds, self.needs_fallback = study, [], False
        self.stride = study.stride(BUDGET // study.like.nbytes)
        self.runner = self.runner_for(study.method)
        self.runner.check(study.cases)

    def runner_for(self, method: Method) -> Runner:
        study = self.study
        like = Member({name: x[0] for name, x in study.cases.items()}, study.like, study.noise)
        return Runner(study.system, method, like, self.stride)

    def run(self, members: Sequence[Member], stride: int) -> Iterator[np.ndarray]:
        runs = self.runner.run(members, Grid(stride))
        for member in members:
            ys, seconds = (np.nan, 0.0) if self.needs_fallback else timed(lambda: next(runs))
            if not np.isfinite(ys).all():
                self.needs_fallback = True
                ys, seconds = timed(functools.partial(self._solve, member, stride))
            self.seconds.append(seconds)
            yield np.asarray(ys)

    def _solve(self, member: Member, stride: int) -> np.ndarray:
        try:
            return self.runner.solve(member, Grid(stride), throw=True)
        except SolveError as error:
            where = {name: np.asarray(x).tolist() for name, x in member.values.items()}
            raise SolveError(f"The full model failed at {where}. {error}") from None


def training_runs(study: Study, full: FullModel) -> Iterator[TrainingRun]:
    """Run each case on each path, and keep a sample of the saves."""
    noise, members, followed = study.noise, [], is_followed(study.equation)
    pairs = list(itertools.product(range(count_cases(study.cases)), range(noise.paths or 1)))
    for case, path in pairs:
        values = {name: array[case] for name, array in study.cases.items()}
        own = select_paths(noise, path) if noise.paths else noise
        members.append(Member(values, study.start(values, path), own))
    kept = max(2, min(BUDGET // study.like.nbytes, _TRAINING_SNAPSHOTS) // len(members))
    steps = np.minimum(np.arange(count_saves(noise.steps, full.stride)) * full.stride, noise.steps)
    ts = (float(noise.t0) + float(noise.dt) * steps).astype(study.like.dtype)
    for number, ys in enumerate(full.run(members, full.stride)):
        member, track = members[number], None
        if followed:
            clocks = clocks_at(member.noise, jnp.asarray(ts))[0]
            case = scalar_case(study.cases, pairs[number][0])
            track = follow(study.system, jnp.asarray(ys), clocks, case)
        saves = np.array(thin(np.arange(len(ts)), kept, seed=number))
        saves[0] = 0
        vars(member).pop("increments", None)
        yield TrainingRun(member.values, jnp.asarray(ys[saves]), saves, ts[saves], track)
