"""Runs of one model that share one compiled program, whatever their step and length."""

import copy
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom._backend.compiled import brisk_by_size, hasty, lowered_text, short_lived
from jaxrom._backend.cpu import is_accelerator
from jaxrom._backend.threads import count_cores, is_self_contained, side_by_side
from jaxrom._core.checks import enforce
from jaxrom._core.modules import remembered
from jaxrom._core.progress import timed
from jaxrom._integrators.method import Method
from jaxrom._noise.sources import Stored
from jaxrom._noise.wiener import Wiener, table_of
from jaxrom._simulation.failure import SolveError
from jaxrom._simulation.hooks import Guard
from jaxrom._simulation.job import Job, make_job
from jaxrom._simulation.schedule import Schedule, count_saves
from jaxrom._simulation.solve import solve
from jaxrom._trust.guard import quietly
from jaxrom._validation import policy
from jaxrom._validation.draws import Draw, listed, listed_cases
from jaxrom._validation.problem import Problem

# The most increments to hold for one run, and the most runs in a batch on a GPU.
_TABLE = 2**24
_BATCH = 16
# A call of so many evaluations of an unknown takes ten milliseconds or more, and is worth a thread.
_THREAD_WORK = 1e7


class Grid(NamedTuple):
    """Which steps to take. All lengths are in steps of the noise.

    Attributes:
        stride: the length between saves.
        step: the length of one step, which divides the others.
        length: that of the run, if it is cut short. Later saves then repeat the last.
        stretch: a factor on the step, to probe stability. The times are then wrong.
    """

    stride: int
    step: int = 1
    length: int | None = None
    stretch: float = 1.0


class Saves(NamedTuple):
    """Those of one run, which are NaN from a failure on: its own states, and the full ones."""

    own: Float[np.ndarray, "saves dim"]
    full: Float[np.ndarray, "saves state"]


class Runner:
    """Runs a full or a reduced model from full starts, saving at any of some ``strides``.

    It leaves out the driver's last resort, so a step that would need that fails. A draw's noise
    may be a window of that of ``like``. Unless it ``lifts``, the full saves are the model's own. A
    start is then projected once for all cases, so the model must have no frame.

    A GPU takes the runs in batches of one size, at most ``batch``, and a CPU one on each of
    its `cores`.
    """

    def __init__(
        self,
        model: Any,
        method: Method,
        like: Draw,
        strides: Sequence[int],
        is_reduced: bool,
        lifts: bool = True,
        batch: int = _BATCH,
    ) -> None:
        self.model = model
        self.method = method
        self.is_reduced = is_reduced
        self.lifts = lifts and is_reduced
        noise = like.noise
        self.longest = min(max(strides), like.noise.steps)
        y0 = np.zeros(model.dim, like.y0.dtype) if is_reduced else like.y0
        grid = Wiener(0, noise.dt, noise.steps, noise.channels, t0=noise.t0)
        cases = jax.device_put({name: value[None] for name, value in like.values.items()})
        job = make_job(model, y0, grid, cases, method, min(strides), None)
        self.job = dataclasses.replace(job, is_thorough=False, guard=Guard())
        self.steps = noise.steps
        self.has_table = grid.steps * grid.channels <= _TABLE
        size = count_saves(grid.steps, min(strides)) * like.y0.nbytes
        is_batched = is_accelerator() and self.has_table
        self.batch = max(1, min(policy.BUDGET // size, batch)) if is_batched else 1
        self._run_bytes = size + grid.steps * grid.channels * like.y0.itemsize
        self._is_self_contained: bool | None = None

    def with_method(self, method: Method) -> "Runner":
        """With a method of the same kind, which shares the compiled code."""
        other = copy.copy(self)
        other.method = method
        other.job = dataclasses.replace(self.job, method=method)
        return other

    def widened(self, batch: int) -> "Runner":
        """For many reduced runs, which a CPU too takes in batches. None is lifted."""
        other = copy.copy(self)
        other.lifts = False
        job = self.job
        numbers = count_saves(self.steps, job.save_every) * job.y0.size
        numbers += self.steps * job.noise.channels
        other._run_bytes = numbers * job.y0.itemsize
        other._is_self_contained = None
        if self.has_table:
            other.batch = max(1, min(policy.BUDGET // other._run_bytes, batch))
        return other

    def anchor_at(self, y: Float[np.ndarray, " state"]) -> None:
        """Take the factors of stiff steps at this state, whatever the start."""
        self.job = dataclasses.replace(self.job, anchor=jnp.asarray(y))

    def resolve(self) -> None:
        """Take the method as the default, whose step must resolve the motion."""
        self.job = dataclasses.replace(self.job, resolves=True)

    def persist(self) -> None:
        """Take the driver's last resort too."""
        self.job = dataclasses.replace(self.job, is_thorough=True)
        self._is_self_contained = None

    def check(self, cases: dict[str, Array]) -> None:
        """Refuse a wrong declaration, as a solve does."""
        enforce(_survey(dataclasses.replace(self.job, cases=cases)))

    def run(self, draws: Sequence[Draw], grid: Grid) -> Iterator[Saves]:
        """Each is run only when it is asked for, or to fill a batch or the cores."""
        if not self.has_table:
            yield from (self.solve(draw, grid, throw=False) for draw in draws)
            return
        count = count_saves(draws[0].noise.steps, grid.stride) if draws else 0
        batches = [draws[first : first + self.batch] for first in range(0, len(draws), self.batch)]
        calls = (self.prepared(batch, grid) for batch in batches)
        results = side_by_side(calls, self.cores(draws, grid))
        for batch, result in zip(batches, results, strict=True):
            own, full = jax.device_get(result)
            own = full if own is None else own
            yield from (Saves(own[i, :count], full[i, :count]) for i in range(len(batch)))

    def cores(self, draws: Sequence[Draw], grid: Grid) -> int:
        """How many batches of some runs are made at once."""
        work = self.batch * self.job.step_work * (grid.length or self.steps) / grid.step
        are_few = len(draws) <= 2 * self.batch
        if are_few or work < _THREAD_WORK or is_accelerator() or not self.has_table:
            return 1
        if self._is_self_contained is None:
            call = self.prepared(draws[:1], grid)
            self._is_self_contained = is_self_contained(lowered_text(call.func, *call.args))
        room = policy.BUDGET // (self.batch * self._run_bytes)
        return max(1, min(count_cores(), room)) if self._is_self_contained else 1

    def prepared(self, draws: Sequence[Draw], grid: Grid) -> functools.partial[tuple[Any, Any]]:
        """A call that runs one batch, and does no other work."""
        if not self.has_table:
            return functools.partial(self.solve, draws[0], grid, throw=False)
        noise = self.job.noise
        draws = [*draws, *[draws[-1]] * (self.batch - len(draws))]
        dws = np.zeros((len(draws), noise.steps, noise.channels), self.job.y0.dtype)
        length = draws[0].noise.steps
        steps = length // grid.step
        for table, draw in zip(dws, draws, strict=True):
            increments = table_of(draw.noise)
            table[:steps] = increments.reshape(steps, grid.step, noise.channels).sum(axis=1)
        dws *= dws.dtype.type(grid.stretch**0.5)
        # A run that never lifts need not read the mesh at all.
        is_projected = self.is_reduced and not self.lifts
        starts = [_projected(self.model, x.y0) if is_projected else x.y0 for x in draws]
        each = ((x.values, y0, x.noise.t0) for x, y0 in zip(draws, starts, strict=True))
        inputs = jax.tree.map(lambda *x: np.stack(x), *each)
        counts = np.array([grid.length or length, min(grid.stride, length)], np.int32)
        dt = np.asarray(float(noise.dt) * grid.step * grid.stretch, noise.dt.dtype)
        arguments = jax.device_put((*inputs, dws, dt, counts // grid.step))
        run = _run_reduced(self.job.is_small) if self.is_reduced else _run_full
        return functools.partial(run, self.job, self.lifts, self.longest, *arguments)

    def solve(self, draw: Draw, grid: Grid, throw: bool) -> Saves:
        """The same run by `solve`, which has every fallback, and compiles for each grid."""
        model = self.model.replace(**draw.values)
        noise = draw.noise.coarsen(grid.step) if grid.step > 1 else draw.noise
        noise = noise.window(0, grid.length // grid.step) if grid.length else noise
        method = None if self.job.resolves else self.method
        with quietly():
            y0 = model.project(draw.y0) if self.is_reduced else draw.y0
            ys = solve(model, y0, noise, method, grid.stride // grid.step, throw=throw).ys
        return Saves(np.asarray(ys), np.asarray(model.lift(ys) if self.lifts else ys))


@remembered
def _projected(model: Any, y0: Float[np.ndarray, " state"]) -> Float[np.ndarray, " dim"]:
    with quietly():
        return np.asarray(model.project(y0))


@hasty
def _survey(job: Job) -> Any:
    return job.survey().checks


def _run(
    job: Job,
    lifts: bool,
    longest: int,
    values: dict[str, Array],
    y0: Float[Array, "batch state"],
    t0: Float[Array, " batch"],
    dws: Float[Array, "batch steps channels"],
    dt: Array,
    counts: Array,
) -> tuple[Array | None, Array]:
    rounds = count_saves(job.noise.steps, job.save_every) - 1
    schedule = Schedule(counts[0], counts[1], rounds, blocks=1, saves=1, length=longest)

    def one(
        values: dict[str, Array], y0: Array, t0: Array, dws: Array
    ) -> tuple[Array | None, Array]:
        model: Any = job.case(values)
        noise = Wiener(Stored(dws[None]), dt, *dws.shape, t0=t0)
        start = model.project(y0) if lifts else y0
        trial = dataclasses.replace(job, model=model, y0=start, noise=noise, cases={})
        run = trial.run({}, jnp.ones(1, bool), jnp.zeros(1, jnp.int32), None, schedule=schedule)
        ys = run.saves[0, 0]
        return (ys, model.lift(ys)) if lifts else (None, ys)

    if len(y0) > 1:
        return jax.vmap(one)(values, y0, t0, dws)
    return jax.tree.map(
        lambda x: x[None], one(*jax.tree.map(lambda x: x[0], (values, y0, t0, dws)))
    )


# The full model's runs are timed, so they get the code that `solve` would.
_run_full = short_lived(_run)
_run_reduced = brisk_by_size(_run)


# --- The runs of the full model.


class FullModel:
    """The full model under the user's method, saved at any of some ``strides``.

    ``options`` are those of its `Runner`.

    Attributes:
        count: the number of runs so far.
    """

    def __init__(self, problem: Problem, strides: Sequence[int], bar: Any, **options: Any) -> None:
        like = listed(problem, listed_cases(problem.cases)[:1])[0]
        self.runner = Runner(problem.system, problem.method, like, strides, False, **options)
        if problem.method is problem.default:
            self.runner.resolve()
        self.runner.check(problem.cases)
        self.bar = bar
        self.count = 0
        self.needs_fallback = False
        self._times: list[float] = []  # of each call, for one of its runs
        self._latest: tuple[Sequence[Draw], int] = (), 0

    def run(self, draws: Sequence[Draw], stride: int) -> Iterator[Float[np.ndarray, "saves state"]]:
        for draw, ys in zip(draws, self._timed_runs(draws, stride), strict=True):
            self._latest = [draw], stride
            self.count += 1
            self.bar.update()
            yield ys

    def seconds(self) -> float:
        """The least that one run has taken, as its share of a batch and without compiling."""
        if len(self._times) == 1:  # that call was compiled on the clock
            next(self._timed_runs(*self._latest))
        return min(self._times)

    def _timed_runs(self, draws: Sequence[Draw], stride: int) -> Iterator[np.ndarray]:
        """Once a run has needed a fallback, all later ones have them."""
        width = self.runner.batch
        runs = self.runner.run(draws, Grid(stride))
        for number, draw in enumerate(draws):
            if not self.needs_fallback:
                saves, seconds = timed(functools.partial(next, runs))
                self.needs_fallback = not np.isfinite(saves.full).all()
                if not self.needs_fallback:
                    # A batch is timed by its first run, unless it shares the cores with another.
                    is_alone = not number or self.runner.cores(draws, Grid(stride)) == 1
                    if is_alone and not number % width:
                        self._times.append(seconds / width)
                    yield saves.full
                    continue
            ys, seconds = timed(functools.partial(self._solve, draw, stride))
            self._times.append(seconds)
            yield ys

    def _solve(self, draw: Draw, stride: int) -> np.ndarray:
        try:
            return self.runner.solve(draw, Grid(stride), throw=True).full
        except SolveError as error:
            where = {name: x.tolist() for name, x in draw.values.items() if x.size <= 8}
            raise SolveError(f"The full model failed at {where}. {error}") from None
