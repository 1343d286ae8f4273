"""Runs of one model that share one compiled program, whatever their step and length."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrom._core.arrays import Parts, all_finite
from jaxrom._core.checks import enforce
from jaxrom._core.cpu import is_accelerator
from jaxrom._core.kernel import first_success
from jaxrom._integrators.method import Method, Step
from jaxrom._noise.wiener import Wiener
from jaxrom._reduction.model import ReducedModel
from jaxrom._simulation.job import Job, make_job
from jaxrom._simulation.rollout import cpu_width
from jaxrom._simulation.schedule import count_saves
from jaxrom._simulation.solve import solve
from jaxrom._systems.sde import SDE

# The most increments to hold for one run, and the most bytes of saves for one batch.
_TABLE, _BATCH_BYTES = 2**24, 2**29


class Member:
    """One run of the full system: its parameters, its start and its path."""

    def __init__(self, values: dict[str, Array], y0: Array, noise: Wiener) -> None:
        self.values, self.y0, self.noise = values, y0, noise

    @functools.cached_property
    def increments(self) -> np.ndarray:
        return np.asarray(self.noise.increments())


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


class Runner:
    """Gives full states, at most ``stride`` steps apart, from a full or a reduced model.

    It has no fallback, so a step that would need one fails.
    """

    def __init__(
        self, model: SDE, method: Method, like: Member, stride: int, is_reduced: bool = False
    ) -> None:
        self.model, self.method, self.is_reduced = model, method, is_reduced
        y0 = jnp.zeros(model.dim, like.y0.dtype) if is_reduced else like.y0  # type: ignore[attr-defined]
        grid = Wiener(0, like.noise.dt, like.noise.steps, like.noise.channels, t0=like.noise.t0)
        cases = {name: value[None] for name, value in like.values.items()}
        self.job = make_job(model, y0, grid, cases, method, stride, None)
        self.has_table = grid.steps * grid.channels <= _TABLE
        size = count_saves(grid.steps, stride) * like.y0.nbytes
        self.batch = max(1, min(_BATCH_BYTES // size, 16)) if is_accelerator() else 1

    def check(self, cases: dict[str, Array]) -> None:
        """Refuse a wrong declaration, as a solve does."""
        enforce(_survey(eqx.tree_at(lambda job: job.cases, self.job, cases)))

    def run(self, members: Sequence[Member], grid: Grid) -> Iterator[np.ndarray]:
        """The saves of each member, which hold NaN if it fails. Each is run only when asked for."""
        if not self.has_table:
            yield from (self.solve(member, grid, throw=False) for member in members)
            return
        saves = count_saves(self.job.noise.steps, grid.stride)
        for first in range(0, len(members), self.batch):
            batch = members[first : first + self.batch]
            found = np.asarray(self.prepared(batch, grid)())
            yield from found[: len(batch), :saves]

    def prepared(self, members: Sequence[Member], grid: Grid) -> Any:
        """A call that runs one batch, and does no other work."""
        noise, members = self.job.noise, [*members, *[members[-1]] * (self.batch - len(members))]
        if not self.has_table:
            return functools.partial(self.solve, members[0], grid, throw=False)
        dws = np.zeros((len(members), noise.steps, noise.channels), self.job.y0.dtype)
        for table, member in zip(dws, members, strict=True):
            steps = noise.steps // grid.step
            table[:steps] = member.increments.reshape(steps, grid.step, noise.channels).sum(axis=1)
        inputs = jax.tree.map(lambda *x: np.stack(x), *((x.values, x.y0) for x in members))
        counts = np.array([grid.stride, grid.length or noise.steps], np.int32) // grid.step
        dt = np.asarray(float(noise.dt) * grid.step * grid.stretch, dws.dtype)
        arguments = jax.device_put((*inputs, dws * dws.dtype.type(grid.stretch**0.5), dt, counts))
        return functools.partial(_run, self.job, self.is_reduced, *arguments)

    def solve(self, member: Member, grid: Grid, throw: bool) -> np.ndarray:
        """The same run by `solve`, which has every fallback, and compiles for each grid."""
        model: Any = self.model.replace(**member.values)
        y0 = model.project(member.y0) if self.is_reduced else member.y0
        noise = member.noise.coarsen(grid.step) if grid.step > 1 else member.noise
        noise = noise.window(0, grid.length // grid.step) if grid.length else noise
        ys = solve(model, y0, noise, self.method, grid.stride // grid.step, throw=throw).ys
        return np.asarray(model.lift(ys) if self.is_reduced else ys)


@eqx.filter_jit
@jax.default_matmul_precision("highest")
def _survey(job: Job) -> Any:
    return job.survey().checks


@eqx.filter_jit
@jax.default_matmul_precision("highest")
def _run(
    job: Job, is_reduced: bool, values: Any, y0: Array, dws: Array, dt: Array, counts: Array
) -> Array:
    noise, saves = job.noise, count_saves(job.noise.steps, job.save_every)
    job = eqx.tree_at(lambda job: job.noise.dt, job, dt)

    def one(values: dict[str, Array], y0: Array, dws: Array) -> Array:
        model = job.case(values)
        rom = model if is_reduced and isinstance(model, ReducedModel) else None
        plan, start = job.plan(model), y0 if rom is None else rom.project(y0)
        field, t0 = plan.field, noise.t0.astype(dt.dtype)

        def interval(step: Step, y: Parts, first: Array, last: Array) -> Parts:
            def advance(i: Array, y: Parts) -> Parts:
                dw = lax.dynamic_index_in_dim(dws, i, keepdims=False)[: field.channels]
                return step(y, dw, t0 + i.astype(dt.dtype) * dt)

            primed = plan.prime(y, t0 + first.astype(dt.dtype) * dt)
            return lax.fori_loop(first, last, advance, primed)[: len(y)]

        def save(carry: tuple[Parts, Array], _: None) -> Any:
            y, first = carry
            last = jnp.minimum(first + counts[0], counts[1])
            # On a CPU a run that has failed takes no more steps. A batch takes them together.
            last = last if is_accelerator() else jnp.where(all_finite(y), last, first)
            ways = [functools.partial(interval, x, y, first, last) for x in plan.usual_steps]
            y = first_success(ways, plan.first, jnp.array(True), cpu_width(start.size, False))
            return (y, last), field.join(y)

        later = lax.scan(save, (field.split(start), jnp.int32(0)), length=saves - 1)[1]
        ys = jnp.concatenate([start[None], later])
        return ys if rom is None else rom.lift(ys)

    if len(y0) > 1:
        return jax.vmap(one)(values, y0, dws)
    return one(*jax.tree.map(lambda x: x[0], (values, y0, dws)))[None]
