"""When each path first meets a condition."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Float

from jaxrom._core.arrays import Parts
from jaxrom._core.compiled import compiled
from jaxrom._core.marks import nan_unless
from jaxrom._integrators.method import Method, Plan, Step
from jaxrom._noise.wiener import Wiener
from jaxrom._simulation.devices import Devices, as_mesh, launch, spread
from jaxrom._simulation.diagnosis import Failure
from jaxrom._simulation.failure import Outcome, settle
from jaxrom._simulation.job import Job, make_job
from jaxrom._simulation.rollout import Course, Run, rollout
from jaxrom._simulation.starts import Start
from jaxrom._systems import contract
from jaxrom._systems.field import Field
from jaxrom._systems.sde import SDE


def first_passage(
    model: SDE,
    y0: Start,
    noise: Wiener,
    crossed: Callable[[Array], Any],
    method: Method | None = None,
    throw: bool = True,
    devices: Devices = None,
) -> Float[Array, " *paths"]:
    """The time at which ``crossed(y)`` first holds on each path, or inf if it never does.

    No path is stored, and each stops where it has crossed. The condition is tested at the
    start and after every step, so an excursion within a step is missed. Where white noise
    moves the tested value directly, that acts as a threshold further off by 0.58 σ√Δt.

    Args:
        model: the system.
        y0: the initial state, as for `solve`.
        noise: the paths and the time grid.
        crossed: a function from one state to one boolean. For a reduced model, pass
            ``rom.output(crossed)``.
        method: the integrator. Without one, a fitted model takes its own, longer steps.
        throw: whether a path that fails before it crosses raises. If not, its time is NaN.
        devices: as for `solve`.

    Returns:
        An array of shape ``(paths,)``, or a scalar for a noise without paths.

    Raises:
        TypeError: if ``crossed`` is no function.
        ValueError: if it does not return one boolean, and as for `solve`.
        SolveError: if a path fails before it crosses, unless ``throw`` is false.

    Example:
        ```python
        import jaxrom

        kubo, noise = jaxrom.problems.Kubo(0.1), jaxrom.Wiener(0, 0.01, 300, paths=100)
        times = jaxrom.first_passage(kubo, [0, 1], noise, lambda y: y[1] < 0, jaxrom.Heun())
        assert abs(times.mean() - 1.57) < 0.1  # a quarter of a period
        ```
    """
    if not callable(crossed):
        raise TypeError(f"crossed={crossed!r} is not a function. Pass one like lambda y: y[0] > 1.")
    job = make_job(model, y0, noise, {}, method, getattr(noise, "steps", 1), crossed)
    found = job.save_shape()
    if getattr(found, "size", 0) != 1 or found.dtype != bool:
        raise ValueError(
            f"crossed returns {found}, but must return one boolean. Compare with a threshold, "
            "and join several conditions with jnp.any."
        )
    job, times, outcome = launch(_compiled, job, None, as_mesh(devices))
    return settle(job, outcome, times if noise.paths else times[0], throw)


class _Marked(Field):
    """A state with one more part: whether it has crossed, and when."""

    def __init__(self, inner: Field) -> None:
        self.inner = inner
        self.parts = inner.parts + 1
        self.channels = inner.channels
        self.is_dense = inner.is_dense

    def split(self, y: Array) -> Parts:
        return (*self.inner.split(y[:-2]), y[-2:])

    def increment(self, state: Parts, dt: Array, dw: Array, t: Array) -> Parts:
        return (*self.inner.increment(state[:-1], dt, dw, t), jnp.zeros_like(state[-1]))


def _mark(job: Job, y: Float[Array, " state"], t: Float[Array, ""]) -> Float[Array, "2"]:
    """Whether a state has crossed, as 0 or 1, and its time."""
    assert job.observe is not None
    return jnp.stack([jnp.reshape(job.observe(y), ()).astype(y.dtype), t])


def _watching(job: Job, course: Course) -> Course:
    """The same steps on a marked state, which stays as it is once it has crossed."""
    k = course.plan.field.parts
    dt = job.noise.dt.astype(job.y0.dtype)

    def watched(pieces: int, step: Step, state: Parts, dw: Array, t: Array) -> Parts:
        new = step((*state[:k], *state[k + 1 :]), dw, t)
        new = (*new[:k], _mark(job, course.plan.field.join(new[:k]), t + dt / pieces), *new[k:])
        return tuple(jnp.where(state[k][0] > 0, a, b) for a, b in zip(state, new, strict=True))

    def marked(plan: Plan, pieces: int = 1) -> Plan:
        return plan._replace(
            field=_Marked(plan.field),
            steps=tuple(functools.partial(watched, pieces, step) for step in plan.steps),
            prime=lambda state, t: (*state, *plan.prime(state[:k], t)[k:]),
        )

    plan, rescue, _, plan_for, _ = course
    return course._replace(
        plan=marked(plan),
        rescue=rescue and rescue._replace(step=functools.partial(watched, 1, rescue.step)),
        plan_for=plan_for and (lambda pieces: marked(plan_for(pieces), pieces)),
    )


@compiled
def _compiled(job: Job, _: None, mesh: Mesh | None) -> tuple[Array, Outcome]:
    steps = job.noise.steps
    total = job.noise.paths or 1
    survey = job.survey()
    zero = jnp.int32(0)
    firsts, width = job.chunks(0, mesh)

    def run(job: Job, valid: Array, first: Array, indices: Array) -> Any:
        model = job.case({})
        course = _watching(job, job.course(model))
        observe = functools.partial(lax.slice_in_dim, start_index=-2, limit_index=None)
        shared = course, job.schedule(1, len(indices)), job.noise, observe, None, job.is_thorough

        def one(path: Array) -> Run:
            start = job.start(zero, path)
            y0 = nan_unless(valid[0], start)
            marked = jnp.append(y0, _mark(job, y0, job.time(zero)))
            run = rollout(*shared, marked, path, lambda y: job.guard.reach(y[:-2]))
            return run._replace(
                checked=job.guard.doubts(contract.full(model), start, path, run.checked)
            )

        return jax.vmap(one)(jnp.minimum(first + indices, total - 1))

    def one_chunk(first: Array) -> tuple[Array, Failure, Array]:
        runs = spread(run, (job, survey.valid, first), width, 0, mesh)
        one_case = jax.tree.map(lambda x: x[None], runs._replace(last=runs.last[:, :-2]))
        failure = Failure.earliest(one_case, steps, (first + jnp.arange(width) < total)[None])
        times = jnp.where(runs.saves[:, -1, 0] == 0, jnp.inf, runs.saves[:, -1, 1])
        failure = failure._replace(path=first.astype(jnp.int32) + failure.path)
        return times, failure, runs.checked.any(axis=0)

    times, failures, doubts = lax.map(one_chunk, firsts)
    failure = jax.tree.map(lambda x: x[failures.good.argmin()], failures)
    failure = failure._replace(count=failures.count.sum())
    outcome = Outcome(failure, survey.is_implicit, survey.checks, doubts.any(axis=0)[None])
    return times.ravel()[:total], outcome
