"""Training data from runs of the full model."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrom._frames.fitting import regress
from jaxrom._frames.frame import MovingFrame, Symmetry
from jaxrom._frames.group import Group
from jaxrom._frames.moving import is_followed
from jaxrom._frames.symmetries import (
    Keys,
    additive_terms,
    carried_terms,
    looks_the_same,
    phase_unit,
)
from jaxrom._frames.tracking import Track, clocks_at, follow, restricted, seen_from
from jaxrom._reduction.hyper import thin
from jaxrom._simulation.schedule import count_saves
from jaxrom._systems import contract
from jaxrom._systems.analysis import equation_of
from jaxrom._systems.sde import SDE
from jaxrom._tracing.dependence import stacked_fields
from jaxrom._validation import policy
from jaxrom._validation.adjoints import Reverse, adjoint_runs, directions_along
from jaxrom._validation.criterion import PathError, spreads
from jaxrom._validation.draws import Case, Draw, listed, listed_cases, spread_cases, training_draws
from jaxrom._validation.problem import Problem
from jaxrom._validation.runner import FullModel

# A drift that joins more arrays than this is a stencil, and no list of fields.
_MOST_FIELDS = 8


class TrainingRun(NamedTuple):
    """A sample of one run's saves: the states, their numbers among the saves, and their times.

    Its ``adjoints`` are at the same saves, as directions in which a state can move.
    """

    values: Case
    states: Float[np.ndarray, "kept state"]
    saves: np.ndarray
    ts: np.ndarray
    track: Track | None
    adjoints: Float[np.ndarray, "kept state"] | None = None


class View(NamedTuple):
    """The training runs as they are seen from one frame, or from none."""

    frame: MovingFrame | None
    runs: list[Float[np.ndarray, "kept state"]]
    adjoints: list[Float[np.ndarray, "kept state"]]


class TrainingSet(NamedTuple):
    """What a basis is learned from.

    Attributes:
        system: the full system, whose parameters each run changes.
        parts: the number of parts of the state that may differ in unit.
        group: all the symmetries that were found, which the tracks follow.
        carried: the sets of noise Hamiltonians that generate them.
        bath: the terms of a noise on every site, which looks the same from any such frame.
        draws: what each run was made from, if that is known.
        differences: each i for which run i + 1 less run i is weighted as an adjoint is.
    """

    system: SDE
    runs: list[TrainingRun]
    parts: int
    group: Group
    carried: tuple[Keys, ...]
    bath: Keys = ()
    draws: Sequence[Draw] = ()
    differences: tuple[int, ...] = ()

    @property
    def has_adjoints(self) -> bool:
        return any(run.adjoints is not None for run in self.runs)

    @property
    def scales(self) -> tuple[float, ...]:
        """How far each part of the state moves in a run."""
        return tuple(np.max([spreads(x.states, self.parts) for x in self.runs], axis=0).tolist())

    @property
    def is_pushed(self) -> bool:
        """Whether there is a wave that stands out of a noise, and that is free to move."""
        return bool(self.group.grid) and all(x.track and x.track.is_coherent for x in self.runs)

    @property
    def travels(self) -> bool:
        shifted = len(self.group.grid)
        return any(run.track.travels[:shifted].any() for run in self.runs if run.track)

    def frame(self, shifts: bool, turns: bool) -> tuple[MovingFrame, Group, list[Track]]:
        """The frame that follows some of the symmetries, with their group and tracks."""
        group = Group(self.group.grid if shifts else (), self.group.unit if turns else None)
        axes = [shifts] * len(self.group.grid) + [turns] * (self.group.unit is not None)
        tracks, kept = restricted([run.track for run in self.runs if run.track], np.array(axes))
        carried = sum(itertools.compress(self.carried, kept), ())
        symmetry = Symmetry(self.runs[0].states.shape[1], group.unit, carried, self.bath)
        return regress(tracks, symmetry), group, tracks

    def view(self, shifts: bool, turns: bool) -> View:
        frame, runs, adjoints = self._seen(shifts, turns)
        # Taken in the frame, a difference holds no shift, which a basis must leave to that frame.
        differences = (runs[i + 1] - runs[i] for i in self.differences)
        return View(frame, runs, [*adjoints, *filter(np.any, differences)])

    def _seen(self, shifts: bool, turns: bool) -> View:
        if not (shifts or turns):
            adjoints = [run.adjoints for run in self.runs if run.adjoints is not None]
            return View(None, [run.states for run in self.runs], adjoints)
        frame, group, tracks = self.frame(shifts, turns)
        view = View(frame, [], [])
        for run, track in zip(self.runs, tracks, strict=True):
            places = track.shifts(frame, self.system)[run.saves].astype(run.states.dtype)
            view.runs.append(np.asarray(seen_from(group, run.states, places)))
            if run.adjoints is not None:
                view.adjoints.append(np.asarray(seen_from(group, run.adjoints, places)))
        return view


def training_stride(problem: Problem) -> int:
    """Snapshots are taken often, however seldom the user saves."""
    stride = problem._replace(save_every=None).stride(policy.BUDGET // problem.like.nbytes)
    return min(stride, problem.stride(policy.BUDGET // problem.like.nbytes))


def from_runs(problem: Problem, full: FullModel) -> TrainingSet:
    """Run each case on each path, and keep a sample of the saves."""
    draws = training_draws(problem)
    most = min(policy.BUDGET // problem.like.nbytes, policy.TRAINING_SNAPSHOTS)
    kept = max(2, most // len(draws))
    data = with_runs(None, problem, full, draws, kept)
    if cases := _middle_cases(data, problem.cases):
        one_path = listed(problem, cases)[:: problem.noise.paths or 1]
        data = with_runs(data, problem, full, one_path, kept)
    return data._replace(parts=count_parts(problem, [run.states for run in data.runs]))


def with_adjoints(data: TrainingSet, problem: Problem, full: Reverse) -> TrainingSet:
    """With the adjoints of the output, along some runs that are spread over the range."""
    paths = PathError(data.parts, problem.observe)
    runs = list(data.runs)
    chosen = thin(np.arange(len(runs)), adjoint_runs(problem))
    pairs = [(data.draws[index], runs[index].states) for index in chosen]
    for index, found in zip(chosen, directions_along(problem, full, paths, pairs), strict=True):
        if found is not None:
            runs[index] = runs[index]._replace(adjoints=found[runs[index].saves])
    return data._replace(runs=runs)


def with_difference(
    data: TrainingSet, problem: Problem, full: FullModel, ends: Sequence[Draw]
) -> TrainingSet:
    """With two more runs, whose difference a basis is to hold however small it is."""
    kept = len(data.runs[0].states)
    # Each is added to the same set, so that both keep the same saves.
    pair = [with_runs(data, problem, full, [draw], kept).runs[-1] for draw in ends]
    differences = (*data.differences, len(data.runs))
    return data._replace(
        runs=[*data.runs, *pair], draws=[*data.draws, *ends], differences=differences
    )


def with_runs(
    data: TrainingSet | None, problem: Problem, full: FullModel, draws: Sequence[Draw], kept: int
) -> TrainingSet:
    """With some more runs, of which so many saves each are ``kept``."""
    noise = problem.noise
    stride = training_stride(problem)
    steps = np.minimum(np.arange(count_saves(noise.steps, stride)) * stride, noise.steps)
    ts = float(noise.t0) + float(noise.dt) * steps
    for draw, ys in zip(draws, full.run(draws, stride), strict=True):
        data = data or _empty_set(problem, ys, ts)
        track = None
        if data.group.axes:
            scalars = {name: float(x) for name, x in draw.values.items() if not x.ndim}
            system = problem.system.replace(**draw.values)
            clocks = clocks_at(draw.noise, ts)[0]
            track = follow(system, ys, clocks, scalars, data.group, data.carried, problem.is_rough)
        saves = np.array(thin(np.arange(len(ts)), kept, seed=len(data.runs)))
        saves[0] = 0
        run = TrainingRun(draw.values, ys[saves], saves, ts[saves].astype(ys.dtype), track)
        data = data._replace(runs=[*data.runs, run], draws=[*data.draws, draw])
    assert data is not None
    return data


def _empty_set(problem: Problem, ys: np.ndarray, ts: np.ndarray) -> TrainingSet:
    """With the symmetries that hold over the whole range, as probed near one run."""
    equation = equation_of(problem.system, problem.like, periodic=True)
    group = Group((), None)
    carried = bath = ()
    if equation.kind != "general" and contract.full(problem.system) is problem.system:
        systems = [problem.system.replace(**case) for case in spread_cases(problem.cases)]
        # Only adjoints show which part of a noise on every site matters, and they need an output.
        if problem.observe is not None and equation.channels >= policy.BATH:
            bath = additive_terms(equation)
        group = symmetries_of(systems, ys, (ts[0], ts[-1]), bath)
        if bath and not looks_the_same(systems, problem.like, group, bath):
            bath = ()
            group = symmetries_of(systems, ys, (ts[0], ts[-1]), bath)
        carried = carried_terms(systems, problem.like, group) if group.axes else ()
    return TrainingSet(problem.system, [], contract.parts(problem.system), group, carried, bath)


def symmetries_of(
    systems: Sequence[SDE], ys: np.ndarray, ts: Sequence[float], without: Keys
) -> Group:
    """The shifts and turns that a frame can follow, leaving some terms aside."""
    equation = equation_of(systems[0], jnp.asarray(ys[0]), periodic=True)
    grid = (equation.period or ()) if is_followed(equation.without(without)) else ()
    return Group(grid, phase_unit(systems, ys, ts, without))


def _middle_cases(data: TrainingSet, cases: dict) -> list[Case]:
    """Two values of a parameter cannot show how a frame's rates curve between them."""
    turns = data.group.unit is not None
    if not (data.travels or turns):
        return []
    first = listed_cases(cases)[0]
    found = []
    for name in data.frame(data.travels, turns)[0].slopes:
        values = np.unique(np.asarray(cases[name]))
        if len(values) == 2:
            found.append(first | {name: np.asarray(values.mean(), values.dtype)})
    return found


def count_parts(problem: Problem, runs: Sequence[np.ndarray]) -> int:
    """The parts of the state that may differ in unit: q and p, or the fields of the drift."""
    system = problem.system
    like = problem.like
    if contract.parts(system) == 2 or (equation := equation_of(system, like, periodic=True)).period:
        return contract.parts(system)
    field = contract.field(system, like)
    one = jnp.ones((), like.dtype)
    silent = jnp.zeros(equation.channels, like.dtype)
    fields = stacked_fields(lambda y: field.increment((y,), one, silent, one)[0], like)
    return fields if fields <= _MOST_FIELDS and all(all(spreads(x, fields)) for x in runs) else 1
