"""The runs of the full model that `fit` learns from, and checks against."""

import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrom._core.timing import timed
from jaxrom._frames.frame import MovingFrame
from jaxrom._frames.moving import is_followed
from jaxrom._frames.tracking import Track, clocks_at, follow, scalar_case, untranslate
from jaxrom._integrators.method import Method
from jaxrom._noise.wiener import Wiener, independent, select_paths
from jaxrom._reduction.hyper import thin
from jaxrom._reduction.model import ReducedModel
from jaxrom._simulation.cases import count_cases
from jaxrom._simulation.failure import SolveError
from jaxrom._simulation.schedule import count_saves
from jaxrom._simulation.solution import Solution
from jaxrom._simulation.solve import solve
from jaxrom._simulation.starts import Start, start_of
from jaxrom._systems.form import Equation
from jaxrom._systems.sde import SDE
from jaxrom._training.accuracy import Errors, Judge

# The most bytes held by one run, by all training snapshots, or by all references.
_BUDGET = 2**29
_TRAINING_SNAPSHOTS = 2400
_VALIDATION_SAVES = 400
_CORNERS, _INTERIOR = 8, 4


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

    def run(self, values: Mapping[str, Any], y0: Array, noise: Wiener, stride: int) -> Solution:
        try:
            return solve(self.system.replace(**values), y0, noise, self.method, stride)
        except SolveError as error:
            where = {name: np.round(np.asarray(v), 6).tolist() for name, v in values.items()}
            raise SolveError(f"The full model failed at {where}. {error}") from None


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


class Reference(NamedTuple):
    """A run that a reduced model must match."""

    values: dict[str, Array]
    y0: Array
    noise: Wiener
    stride: int
    ys: Array
    seconds: float

    def errors(self, rom: ReducedModel, method: Method, judge: Judge) -> Errors:
        model = rom.replace(**self.values)
        sol = solve(model, model.project(self.y0), self.noise, method, self.stride, throw=False)
        return judge.errors(rom.lift(sol), self.ys)


def training_runs(study: Study) -> Iterator[TrainingRun]:
    """Run each case on each path, one at a time, and keep a sample of the saves."""
    members = list(
        itertools.product(range(count_cases(study.cases)), range(study.noise.paths or 1))
    )
    room = _BUDGET // study.like.nbytes
    kept = max(2, min(room, _TRAINING_SNAPSHOTS) // len(members))
    for number, (case, path) in enumerate(members):
        values = {name: array[case] for name, array in study.cases.items()}
        noise = select_paths(study.noise, path) if study.noise.paths else study.noise
        sol = study.run(values, study.start(values, path), noise, study.stride(room))
        track = None
        if is_followed(study.equation):
            clocks = clocks_at(noise, sol.ts)[0]
            track = follow(study.system, sol.ys, clocks, scalar_case(study.cases, case))
        saves = np.array(thin(np.arange(len(sol.ts)), kept, seed=number))
        saves[0] = 0
        yield TrainingRun(values, sol.ys[saves], saves, np.asarray(sol.ts)[saves], track)


def validation_cases(cases: dict[str, Array], interior: int = _INTERIOR) -> list[dict[str, Array]]:
    """The corners of the range (at most eight), and then random cases inside it."""
    generator = np.random.default_rng(0)
    varied = [name for name, values in cases.items() if (values != values[0]).any()]
    corners = list(itertools.islice(itertools.product((0, 1), repeat=len(varied)), _CORNERS + 1))
    if len(corners) > _CORNERS:  # opposite pairs reach both ends of every parameter
        half = generator.integers(2, size=(_CORNERS // 2, len(varied)))
        corners = [*half, *(1 - half)]
    positions = [*corners, *generator.uniform(size=(interior, len(varied)))]

    def between(values: Array, share: float) -> Array:
        if values.ndim == 1:
            return values.min() + share * jnp.ptp(values)
        # Arrays have no order: go along the line of the training values.
        row, part = divmod(share * (len(values) - 1), 1)
        return (1 - part) * values[int(row)] + part * values[min(int(row) + 1, len(values) - 1)]

    def at(position: Any) -> dict[str, Array]:
        shares = dict(zip(varied, map(float, position), strict=True))
        return {name: between(values, shares.get(name, 0)) for name, values in cases.items()}

    return [at(position) for position in positions]


def reference_runs(study: Study, cases: list[dict[str, Array]]) -> Iterator[Reference]:
    """Run each validation case on a fresh path of its own."""
    room = _BUDGET // (study.like.nbytes * len(cases))
    stride = study.stride(min(room, _VALIDATION_SAVES))
    for number, values in enumerate(cases):
        y0, noise = study.start(values, number), independent(study.noise, number=number)
        sol, seconds = timed(functools.partial(study.run, values, y0, noise, stride))
        yield Reference(values, y0, noise, stride, sol.ys, seconds)
