"""Statistics over noise paths, none of which is stored."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxrom._core.memory import require_memory
from jaxrom._core.progress import open_compiled_bar, report_progress
from jaxrom._integrators.method import Method
from jaxrom._noise.wiener import Wiener
from jaxrom._simulation.devices import Devices, as_mesh, launch, spread
from jaxrom._simulation.diagnosis import Failure
from jaxrom._simulation.failure import Outcome, settle
from jaxrom._simulation.job import Job, make_job
from jaxrom._simulation.rollout import Observe
from jaxrom._simulation.schedule import count_saves
from jaxrom._simulation.starts import Start
from jaxrom._simulation.tally import Tally
from jaxrom._systems.sde import SDE


class Moments(eqx.Module):
    """Statistics over paths. Each has the shape of one path's saves.

    Attributes:
        ts: the times of the saves.
        mean: the sample mean.
        variance: the unbiased sample variance.
        stderr: the standard error of the mean.
        paths: the number of paths that were averaged.
        failed: the number of paths that failed.
    """

    ts: Array
    mean: Any
    variance: Any
    stderr: Any
    paths: Array
    failed: Array

    def __repr__(self) -> str:
        shapes = jax.tree.map(lambda x: "×".join(map(str, x.shape)), self.mean)
        return f"Moments(mean={shapes}, paths={self.paths}, failed={self.failed})"


def moments(
    model: SDE,
    y0: Start,
    noise: Wiener,
    method: Method | None = None,
    save_every: int = 1,
    observe: Observe | None = None,
    throw: bool = True,
    progress: bool = False,
    devices: Devices = None,
    drop_failed: bool = False,
) -> Moments:
    """The mean, variance and standard error over paths, in constant memory.

    Paths are solved a chunk at a time, and merged by the stable formulas of Chan,
    Golub and LeVeque (1983). The arguments are those of `solve`. For a reduced
    model, ``observe=rom.lift`` gives the statistics of the full state.

    A failed path raises. With ``throw=False`` it makes the statistics NaN from its
    failure on. With ``drop_failed=True`` it is left out, which biases them.
    """
    job = make_job(model, y0, noise, {}, method, save_every, observe)
    if (job.noise.paths or 1) < 2:
        remedy = "Use Wiener(..., paths=1000)."
        if (noise.paths or 1) > 1:
            remedy = "An ensemble model is one system: solve it, and use rom.mean(sol)."
        raise ValueError(f"moments needs at least two paths. {remedy}")
    bar = open_compiled_bar(noise.paths or 1, "moments", "path") if progress else None
    job, ts, statistics, used, outcome = launch(_compiled, job, bar, as_mesh(devices), drop_failed)
    mean, variance, stderr = settle(job, outcome, statistics, throw and not drop_failed)
    return Moments(ts, mean, variance, stderr, used, outcome.failure.count)


@eqx.filter_jit
@jax.default_matmul_precision("highest")
def _compiled(job: Job, bar: Array | None, mesh: Mesh | None, drop_failed: bool) -> Any:
    steps, total, survey = job.noise.steps, job.noise.paths or 1, job.survey()
    size = count_saves(steps, job.save_every) * job.save_bytes()
    require_memory(4 * size, "The statistics", "Raise save_every, or use `observe`.")
    firsts, width = job.chunks(size, mesh)

    @jax.checkpoint  # type: ignore[attr-defined]
    def one_chunk(first: Array) -> tuple[list[Tally], Failure]:
        def run(job: Job, valid: Array, first: Array, indices: Array) -> Any:
            return job.run({}, valid, jnp.minimum(first + indices, total - 1), None)

        ys, good, last = spread(run, (job, survey.valid, first), width, 1, mesh)
        real = first + jnp.arange(width) < total
        counted = real & (good[0] == steps) if drop_failed else real
        tallies = [Tally.of(leaf[0], counted) for leaf in jax.tree.leaves(ys)]
        failure = Failure.earliest(jnp.where(real[None], good, steps), last, steps)
        return tallies, failure._replace(path=first.astype(jnp.int32) + failure.path)

    def absorb(carry: tuple[list[Tally], Failure], first: Array) -> Any:
        (tallies, earliest), (new, failure) = carry, one_chunk(first)
        report_progress(bar, first + width)
        merged = [a.merge(b) for a, b in zip(tallies, new, strict=True)]
        choose = functools.partial(jnp.where, (first == 0) | (failure.good < earliest.good))
        count = earliest.count + failure.count
        return (merged, jax.tree.map(choose, failure, earliest)._replace(count=count)), None

    shapes = jax.eval_shape(one_chunk, firsts[0])
    empty = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    (tallies, failure), _ = lax.scan(absorb, empty, firsts)
    tree = jax.tree.structure(job.save_shape())
    columns = zip(*(tally.statistics() for tally in tallies), strict=True)
    statistics = [jax.tree.unflatten(tree, column) for column in columns]
    used = total - failure.count * int(drop_failed)
    return job.times(), statistics, used, Outcome(failure, survey.is_implicit, survey.checks)
