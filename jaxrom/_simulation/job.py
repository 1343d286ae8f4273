"""A validated request to simulate, and its batched evaluation."""

import functools
import math
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxrom._backend.cpu import is_accelerator
from jaxrom._backend.digest import current, holds_tracers
from jaxrom._backend.interpreter import in_numpy
from jaxrom._core.arrays import Parts, cast_floats, is_traced, map_rows, nan_unless, strongly_typed
from jaxrom._core.checks import Check, count
from jaxrom._core.modules import remembered
from jaxrom._integrators import traits
from jaxrom._integrators.composed import in_pieces
from jaxrom._integrators.method import Method, Plan, require_method
from jaxrom._integrators.midpoint import Midpoint
from jaxrom._noise.sources import Coarsened
from jaxrom._noise.wiener import Wiener, colour_of, require_noise
from jaxrom._simulation.cases import count_cases
from jaxrom._simulation.hooks import Fold, Guard
from jaxrom._simulation.rollout import Course, Observe, Rescue, Run, rollout
from jaxrom._simulation.schedule import Room, Schedule
from jaxrom._simulation.starts import Start, start_of, starts_of
from jaxrom._simulation.watch import check_clock, may_lose_time
from jaxrom._sparse.store import store
from jaxrom._systems import contract
from jaxrom._systems.assembled import AssembledField
from jaxrom._systems.field import Tangent
from jaxrom._systems.ito import ItoSDE, Uncorrected
from jaxrom._systems.patterns import Pattern
from jaxrom._systems.sde import SDE, require_system

# The bytes that a CPU, and an accelerator, holds at once for a batch of paths.
_CHUNK_BYTES = 2**24, 2**28
# While it is solved, a path holds about this many states, or these bytes if its noise is filtered.
WORKING_STATES = 64
_FILTER_BYTES = 2**15
# A coloured noise lengthens the blocks up to this many steps.
_LONGEST_FILTERED_BLOCK = 8192
# A small job has at most so many unknowns in all its runs, and they read so many increments.
_SMALL_ENTRIES = 1024
_SMALL_INCREMENTS = 2**17


class Survey(NamedTuple):
    """What is known of a job before any step is taken."""

    checks: list[Check]
    valid: Bool[Array, " cases"]  # for each case, whether it passed the checks
    is_implicit: bool


class Job(eqx.Module):
    """Everything that defines a solve. Only its arrays vary without recompiling."""

    model: SDE
    y0: Float[Array, "*paths state"]
    noise: Wiener
    cases: dict[str, Array]
    method: Method
    observe: Observe | None
    save_every: int
    noise_checks: list[Check]
    # The y0 of each case, if that follows its parameters.
    starts: Float[Array, "cases *paths state"] | None = None
    pattern: Pattern | None = None
    is_thorough: bool = True
    # How many steps of the caller's noise make one of this job's, and that noise's own step.
    step: int = 1
    dt: Array | None = None
    guard: Guard = eqx.field(default_factory=Guard)
    # Whether the model was fitted for its statistics alone.
    is_statistical: bool = False
    # The state at which a stiff step takes its first factors, if the start is not typical.
    anchor: Float[Array, " state"] | None = None
    # Whether no method was given, so that the step must resolve the motion.
    resolves: bool = False
    # Whether the times of the steps may be too close for their precision.
    doubts_clock: bool = False
    # Whether the user's code closes over values that are being transformed.
    reads_tracers: bool = False
    # As in `Course`.
    listens_every: int = 0
    # If given, the counts of a `Schedule` replace the steps of the noise and ``save_every``.
    counts: Int[Array, " 6"] | None = None
    room: Room | None = None

    @property
    def steps(self) -> Any:
        """The number of steps, which is an array if the job has ``counts``."""
        return self.noise.steps if self.counts is None else self.counts[0]

    @property
    def like(self) -> Float[Array, " state"]:
        """A state of the right size and precision."""
        return jnp.zeros(self.y0.shape[-1], self.y0.dtype)

    @property
    def step_work(self) -> float:
        """About the evaluations of an unknown in one step of all runs."""
        runs = count_cases(self.cases) * (self.noise.paths or 1)
        return runs * traits.step_effort(self.method, self.y0.shape[-1], self.pattern is not None)

    @property
    def is_small(self) -> bool:
        """Whether a CPU will take far longer to compile it than to run it."""
        noise = self.noise
        runs = count_cases(self.cases) * (noise.paths or 1)
        is_narrow = runs * self.y0.shape[-1] <= _SMALL_ENTRIES and self.pattern is None
        is_brief = runs * noise.steps * max(noise.channels, 1) <= _SMALL_INCREMENTS
        return is_narrow and is_brief and not is_accelerator()

    def case(self, values: Mapping[str, Array]) -> SDE:
        """The model with one case's parameters, in the precision of the state."""
        model = cast_floats(self.model, self.y0.dtype)
        model = model.replace(**cast_floats(values, self.y0.dtype)) if values else model
        return (
            Uncorrected(model)
            if traits.is_ito(self.method) and isinstance(model, ItoSDE)
            else model
        )

    def start(self, case: Int[Array, ""], path: Array) -> Float[Array, "*paths state"]:
        """The initial states of one case, on some paths."""
        y0 = self.y0 if self.starts is None else self.starts[case]
        return y0[path] if y0.ndim == 2 else y0

    def time(self, steps: Array) -> Array:
        """The time after so many steps."""
        dt = self.noise.dt if self.dt is None else self.dt
        return (self.noise.t0 + (steps * self.step).astype(dt.dtype) * dt).astype(self.y0.dtype)

    def plan(self, model: SDE, pieces: int = 1) -> Plan:
        """For steps of the noise, or for so many ``pieces`` of one."""
        field = contract.field(model, self.like)
        zero = jnp.int32(0)
        if self.pattern is not None:
            state = self.start(zero, zero) if self.anchor is None else self.anchor
            point = jax.lax.stop_gradient((state, self.time(zero)))
            field.tangent = Tangent(self.pattern, *point)
        field.is_ito = isinstance(model, Uncorrected)
        field.is_paired |= contract.parts(model) == 2
        field.is_uniform |= bool(getattr(model, "translation_invariant", False))
        if field.channels not in (0, self.noise.channels):
            raise ValueError(
                f"The noise has {self.noise.channels} channel(s), but this "
                f"{type(self.model).__name__} is driven by {field.channels}. "
                f"Use Wiener(..., channels={field.channels}) or, if one noise is to drive all "
                "components of a Hamiltonian, add them up with jnp.sum."
            )
        return traits.plan(
            self.method, field, self.like, self.noise.dt.astype(self.y0.dtype) / pieces
        )

    def rescue(self, model: SDE) -> Rescue | None:
        """Where a model's own long step may be unstable, it takes those of the caller's noise."""
        if self.step == 1:
            return None

        def whole(y: Parts, dw: Array, t: Array) -> Parts:
            plan = self.plan(model, self.step)
            short = self.noise.dt.astype(t.dtype) / self.step
            parts = plan.field.parts
            end = in_pieces(plan.steps[0], self.step, short)(plan.prime(y[:parts], t), dw, t)
            return (*end[:parts], *y[parts:])

        return Rescue(whole, self.guard.is_outside(contract.full(model)))

    def course(self, model: SDE) -> Course:
        """A reduced model's steps are not judged, since its guard vouches for the whole run."""
        watched = None
        if contract.is_written(model):
            field = contract.field(jax.tree.map(_frozen, model), self.like)
            assert isinstance(field, AssembledField)
            watched = field.for_checks()
        plan_for = functools.partial(self.plan, model) if self.resolves else None
        return Course(self.plan(model), self.rescue(model), watched, plan_for, self.listens_every)

    def survey(self) -> Survey:
        """Probe the declarations of every case."""
        messages = []
        implicit = []

        def probe(values: Mapping[str, Array]) -> Array:
            model = self.case(values)
            plan = self.plan(model)
            implicit.append(plan.is_implicit)
            checks = [*self.noise_checks, *contract.checks(model, self.like), *plan.checks()]
            if self.doubts_clock and plan.field.reads_time(self.like):
                checks.append(check_clock(self.noise, self.y0.dtype))
            messages.extend(check.message for check in checks)
            return jnp.array([check.passed for check in checks], bool)

        with jax.debug_nans(False), jax.debug_infs(False):  # a probe may leave the domain
            flags = jax.vmap(probe, axis_size=count_cases(self.cases))(self.cases)
        checks = [Check(flags[:, i], message) for i, message in enumerate(messages)]
        return Survey(checks, flags.all(axis=1), implicit[0])

    def save_shape(self) -> Any:
        """The shapes of one save."""
        return _save_shape(self.observe, self.like)

    def save_bytes(self) -> int:
        return save_bytes(self.observe, self.like)

    def schedule(self, cases: int = 1, paths: int = 1, least: int = 0) -> Schedule:
        """The blocks of a batch, of ``least`` steps or more if the memory allows."""
        if self.counts is not None:
            return Schedule(*self.counts, room=self.room)  # type: ignore[misc]
        source = self.noise.source
        state_size = self.y0.shape[-1]
        drawn = source.factor if isinstance(source, Coarsened) else 1
        noise_size = paths * self.noise.channels * drawn
        # Each block of a coloured noise runs its whole filter, so blocks should be long.
        colour = colour_of(source)
        if colour:
            filter_steps = len(colour.taps) * colour.steps // colour.samples
            least = max(least, min(filter_steps, _LONGEST_FILTERED_BLOCK))
        sizes = noise_size, cases * paths * state_size, least
        return Schedule.of(self.noise.steps, self.save_every, *sizes)

    def chunks(self, saved: int, mesh: Any) -> tuple[Array, int]:
        """The first path of each batch, and their width, where a path saves so many bytes."""
        colour = colour_of(self.noise.source)
        total = self.noise.paths or 1
        held = max(saved, WORKING_STATES * self.like.nbytes, 0 if colour is None else _FILTER_BYTES)
        most = max(1, _CHUNK_BYTES[is_accelerator()] // held) * (mesh.size if mesh else 1)
        # The batches are equally wide, so that the last is not mostly padding.
        width = math.ceil(total / math.ceil(total / most))
        return width * jnp.arange(math.ceil(total / width)), width

    def trusted(self, run: Run) -> Bool[Array, "cases paths"]:
        """For each run, whether the guard has no doubt. That of a full model never has any."""
        has_failed = (run.good < self.steps) & bool(run.checked.shape[-1])
        return ~run.checked.any(axis=-1) & ~has_failed

    def times(self) -> Float[Array, " saves"]:
        """The times of the saves."""
        return self.time(self.schedule().saved_steps())

    def run(
        self,
        cases: dict[str, Array],
        valid: Bool[Array, " cases"],
        paths: Int[Array, " paths"],
        bar: Array | None,
        fold: Fold | None = None,
        schedule: Schedule | None = None,
    ) -> Run:
        """What `rollout` returns, with leading axes ``(cases, paths)``, and the guard's doubts."""
        schedule = schedule or self.schedule(len(valid), len(paths))

        def one_case(values: dict[str, Array], valid: Array, case: Array) -> Run:
            model = self.case(values)
            starts = self.start(case, paths)
            shared = self.course(model), schedule, self.noise, self.observe, bar, self.is_thorough

            def one_path(y0: Array, path: Array) -> Run:
                run = rollout(*shared, nan_unless(valid, y0), path, self.guard.reach, fold)
                return run._replace(
                    checked=self.guard.doubts(contract.full(model), y0, path, run.checked)
                )

            if starts.ndim == 2:
                return map_rows(one_path, starts, paths)
            return map_rows(functools.partial(one_path, starts), paths)

        def is_outside(values: dict[str, Array]) -> Array | bool:
            return self.guard.is_outside(contract.full(self.model).replace(**values))

        each = cases, valid, jnp.arange(len(valid))
        if self.step == 1 or not self.is_thorough or len(valid) == 1 or is_accelerator():
            return map_rows(one_case, *each)
        # A CPU advances neighbouring cases together, so it gathers those that need short steps.
        order = jnp.argsort(jax.vmap(is_outside)(cast_floats(cases, self.y0.dtype)))
        run = jax.vmap(one_case)(*jax.tree.map(lambda x: x[order], each))
        return jax.tree.map(operator.itemgetter(jnp.argsort(order)), run)


def _save_shape(observe: Observe | None, like: Any) -> Any:
    return jax.eval_shape(lambda y: (observe or jnp.asarray)(y), like)


def save_bytes(observe: Observe | None, like: Any) -> int:
    """The memory that one save of such a state takes."""
    leaves = jax.tree.leaves(_save_shape(observe, like))
    return sum(math.prod(x.shape) * max(x.dtype.itemsize, like.dtype.itemsize) for x in leaves)


def _frozen(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if eqx.is_inexact_array(leaf) else leaf


class _Ready(NamedTuple):
    """A model and a noise as the compiled code takes them, with what follows from the two."""

    model: SDE
    noise: Wiener
    method: Method | None
    step: int
    checks: list[Check]
    guard: Guard


@remembered
@in_numpy()
def _ready(
    model: SDE, noise: Wiener, swept: tuple[str, ...], save_every: int | None, *_: Any
) -> _Ready:
    """Given ``save_every``, the model may choose its own steps. The rest is what it depends on."""
    own = None if save_every is None else contract.default_stepping(model, noise, save_every)
    model, method, step, checks = own or (model, None, 1, [])
    guard = contract.guard(model, noise, step, swept) or Guard()
    noise = noise.coarsen(step) if step > 1 else noise
    if isinstance(contract.full(model), ItoSDE) and colour_of(noise.source):
        raise ValueError(
            "An Itô equation needs white noise, but this one has a spectrum. Subclass jaxrom.SDE: "
            "under a smooth signal, the equation holds as it is written."
        )
    model, noise, noise_checks = contract.prepare(contract.current(model), noise, swept)
    # A Python number would be a constant, and each new value would compile again.
    model = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, float) else x, model)
    return _Ready(model, noise, method, step, [*checks, *noise_checks], guard)


def make_job(
    model: SDE,
    y0: Start,
    noise: Wiener,
    cases: dict[str, Array],
    method: Method | None,
    save_every: int,
    observe: Observe | None,
) -> Job:
    """Check the arguments of a solve."""
    require_system(model)
    require_noise(noise)
    save_every = count(save_every, "save_every")
    if method is None:
        noise, save_every = contract.on_own_grid(model, noise, save_every)
    else:
        require_method(method)
    if observe is not None and not callable(observe):
        raise TypeError(f"observe={observe!r} is not a function. Pass one of the state.")
    if observe is not None:
        contract.require_observable(model, observe)
    contract.require_differentiable(model, cases)
    is_statistical = contract.is_statistical(model)
    starts = starts_of(model, y0, noise, cases) if callable(y0) and cases else None
    y0 = start_of(model, y0, noise) if starts is None else starts[0]
    dt = noise.dt
    every = save_every if method is None else None
    like = jax.ShapeDtypeStruct(y0.shape[-1:], y0.dtype)
    code = contract.stamp(model, like)
    given = model
    model, noise, own, step, checks, guard = _ready(
        model, noise, tuple(cases), every, jax.enable_x64.value, code
    )
    resolves = method is None and contract.is_written(model)
    method = method or own or Midpoint()
    steps_code = traits.stamp(method, like, noise.channels)
    guard = contract.guard_using(given, guard, None if method is own else method, observe)
    if y0.ndim != 1 and y0.shape[:-1] != (noise.paths,):
        raise ValueError(
            f"y0 has shape {y0.shape}, but the noise has paths={noise.paths}. Pass one "
            "state, such as concatenate([q, p]), or one for each path: (paths, state)."
        )
    # One bad start among many paths is that path's failure, not an error here.
    if y0.ndim == 1 and not is_traced(y0) and not np.isfinite(y0).all():
        raise ValueError("y0 holds NaN or infinite values. Pass a finite state.")

    def ready(node: Any) -> Any:  # `observe` may be a model's method, such as its energy
        return contract.current(node) if isinstance(node, SDE) else node

    observe = jax.tree.map(ready, observe, is_leaf=lambda x: isinstance(x, SDE))
    observe = current(observe, like)
    store.expect(count_cases(cases))
    return Job(
        model,
        strongly_typed(y0),
        noise,
        cases,
        method,
        observe,
        -(-save_every // step),
        checks,
        starts if starts is None else starts.astype(starts.dtype),
        contract.sparsity(model, y0) if traits.factorises(method) else None,
        step=step,
        dt=dt if step > 1 else None,
        guard=guard,
        is_statistical=is_statistical,
        resolves=resolves,
        reads_tracers=holds_tracers(code, steps_code, observe),
        doubts_clock=may_lose_time(noise, y0.dtype),
    )
