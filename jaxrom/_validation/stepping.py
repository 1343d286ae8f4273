"""The cheapest integrator and step with which a model meets a tolerance."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom._backend.compiled import hasty
from jaxrom._frames.frame import Layout
from jaxrom._frames.tracking import locate
from jaxrom._integrators import exponential, traits
from jaxrom._integrators.composed import Subdivided
from jaxrom._integrators.exponential import Steady
from jaxrom._integrators.halves import Halves
from jaxrom._integrators.method import Method
from jaxrom._integrators.midpoint import Midpoint
from jaxrom._integrators.stormer_verlet import StormerVerlet
from jaxrom._reduction import internals
from jaxrom._reduction.model import ReducedModel
from jaxrom._reduction.pace import Pace
from jaxrom._systems import contract
from jaxrom._systems.analysis import equation_of
from jaxrom._trust.coverage import Integrator
from jaxrom._validation import policy
from jaxrom._validation.checks import Checks
from jaxrom._validation.criterion import PathError
from jaxrom._validation.draws import Draw, distinct_runs, fresh, label, repeated, spread_cases
from jaxrom._validation.problem import Problem
from jaxrom._validation.runner import Grid

# --- Mend the drift of a model's frame against the full runs.
#
# A small error in a wave's speed or frequency grows into a large one in its position or phase.
# It comes from the basis, from the samples, and from the steps of both models. A linear fit of the
# lag removes all of that.

# This keeps small a coefficient that the few cases hardly fix.
_RIDGE = 1e-2
# A lag is real if each coefficient explains this many times what chance would.
_SIGNIFICANT = 4


def lag_of(
    rom: ReducedModel, method: Method, step: int, checks: Checks
) -> Float[np.ndarray, "terms axes"] | None:
    """What to add to a frame's slip, to fit the runs. None if it has none, or a run fails."""
    frame = rom.frame
    if frame is None or frame.slip is None:
        return None
    draws = [draw for draw, _ in checks.runs]
    noise = draws[0].noise
    like = jnp.asarray(draws[0].y0)
    group = frame.group(equation_of(rom.system, like, frame.travels))
    place = Layout.reduced(rom.basis, frame).shift
    runs = checks.runner(rom, method).run(draws, Grid(checks.stride, step))
    features = []
    rates = []
    for (draw, reference), saves in zip(checks.runs, runs, strict=True):
        if not np.isfinite(saves.own).all():
            return None
        expected = saves.own[:, place].astype(float)
        lag = locate(reference, group, expected) - locate(saves.full, group, expected)
        ts = float(noise.dt) * np.minimum(np.arange(len(lag)) * checks.stride, noise.steps)
        rates.append(ts @ lag / (ts @ ts))
        features.append(frame.slip.features(rom.system.replace(**draw.values)))
    design = np.array(features, float)
    normal = design.T @ design + _RIDGE * np.diag([len(x) for x in frame.slip.monomials])
    lag = np.linalg.solve(normal, design.T @ np.array(rates))
    if not frame.bath and isinstance(checks.criterion, PathError):
        return lag
    # A bath or a random start makes each run lag at random. A fit to that would bias later runs.
    fitted = design @ lag
    scatter = np.mean((rates - fitted) ** 2, axis=0)
    return lag * (np.sum(fitted**2, axis=0) > _SIGNIFICANT * len(lag) * scatter)


# --- The cheapest integrator and step with which a model meets a tolerance.

# The draws that probe for resonance have a seed of their own.
_PROBE_SEED = 99


class Stepping(NamedTuple):
    """An integrator, its step as a multiple of the noise's, and what a run then costs.

    ``checked`` and ``lags`` are those of `Pace`. The model also meets its tolerance under the
    ``others``, at every step of the noise.
    """

    method: Method
    step: int
    cost: float
    checked: tuple[int, ...] = ()
    lags: tuple[Any, ...] = ()
    others: tuple[Method, ...] = ()

    def pace(self, dt: float) -> Pace:
        return Pace.of(self.method, self.step, dt)._replace(checked=self.checked, lags=self.lags)

    def integrators(self, dt: float) -> tuple[Integrator, ...]:
        """All that it vouches for, on a noise whose step is ``dt``."""
        own = Integrator.of(self.method, self.step * dt)
        return own, *(Integrator.of(method, dt) for method in self.others)

    def stepped(self, rom: ReducedModel) -> ReducedModel:
        """The model as it is solved at this step."""
        return internals.with_lag(
            rom, dict(zip(self.checked, self.lags, strict=True)).get(self.step)
        )

    def __str__(self) -> str:
        name = traits.label(self.method)
        return f"{name} at " + ("every step" if self.step == 1 else f"{self.step} times the step")


def cheapest(
    ladders: Iterable[Iterable[tuple[Method, int]]],
    cost: Callable[[Method, int], float],
    passes: Callable[[Method, int], bool],
    best: Stepping,
) -> Stepping:
    """Go down each ladder of steps for as long as it could be cheaper than ``best``.

    A cost that is infinite marks a step that cannot be taken at all.
    """
    for ladder in ladders:
        for method, step in ladder:
            price = cost(method, step)
            if best.cost <= price < np.inf:
                break
            if price < np.inf and passes(method, step):
                best = Stepping(method, step, price)
                break
    return best


def each_once(methods: Iterable[Method]) -> list[Method]:
    """The first of each kind."""
    kinds: dict[type, Method] = {}
    for method in methods:
        kinds.setdefault(type(method), method)
    return list(kinds.values())


def spaced(steps: Sequence[int]) -> list[int]:
    """Those that differ enough to be worth a trial each."""
    kept = [steps[0]]
    for step in steps:
        if policy.STEP_SPACING * step <= kept[-1]:
            kept.append(step)
    return kept


def loosened(goal: float, steps: int, dtype: Any) -> Midpoint:
    """The midpoint rule, iterated no further than a run of so many steps needs."""
    floor = 1e-12 if np.finfo(dtype).bits == 64 else 1e-6
    return Midpoint(max(float(f"{policy.ITERATION_SHARE * goal / steps:.0e}"), floor))


def work(rom: ReducedModel) -> float:
    """About the multiplications in one evaluation."""
    return policy.LOOP_COST + internals.work(rom)


def explicit_methods(model: Any, like: Array) -> list[Method]:
    """Those that a Hamiltonian model can take without iterating."""
    found = []
    is_reduced = isinstance(model, ReducedModel)

    def look(state: Array) -> None:
        field = contract.field(model, state)
        dt = jax.numpy.ones_like(state[0])
        halves = Halves(StormerVerlet(), field, state, dt)
        if 0 not in halves.u_reads and halves.direct_kick() is not None:
            found.append(StormerVerlet())
        if is_reduced and exponential.suits(Halves(None, field.uncoupled()[0], state, dt)):
            found.append(exponential.Exponential())

    if contract.parts(model) == 2:
        size = model.dim if is_reduced else like.size
        jax.eval_shape(look, jax.ShapeDtypeStruct((size,), like.dtype))
    return found


def fastest_turn(rom: ReducedModel, problem: Problem) -> float:
    """The radians by which a model's fastest mode turns in a step of the noise, over the range."""
    zero = np.zeros(rom.dim, problem.like.dtype)
    corners = spread_cases(problem.cases, policy.CORNERS, 0)
    rom = contract.current(rom)  # or compiled code would project the whole mesh again
    slopes = np.array([_slope(rom, case, zero, problem.noise.t0) for case in corners], float)
    highest = np.abs(np.linalg.eigvals(np.nan_to_num(slopes)).imag).max()
    return float(highest) * float(problem.noise.dt)


def ever_finer(model: ReducedModel, own: Method, problem: Problem) -> Iterator[Method]:
    """Methods that take whole steps of the noise, and then those that cut them into pieces."""
    explicit = explicit_methods(model, problem.like)
    yield from each_once([*explicit[-1:], own])
    # An explicit piece must resolve the fastest mode. A learned basis has stiff modes that follow
    # statically, which Störmer–Verlet gets right at any step, and the impulse method does not.
    least = max(policy.FEWEST_PIECES, math.ceil(fastest_turn(model, problem)))
    if explicit and least <= policy.MOST_PIECES:
        method = explicit[0] if internals.is_learned(model) else explicit[-1]
        pieces = least
    else:
        method = own
        pieces = policy.FEWEST_PIECES
    yield Subdivided(method, pieces)
    yield Subdivided(method, policy.FEWEST_PIECES * pieces)


def _unaliased_step(rom: ReducedModel, problem: Problem) -> float:
    """The most steps of the noise that stay short of a period of any mode.

    Kicks that come once a period pump a mode up. That happens only in narrow bands of the
    parameters, which a few runs would miss.
    """
    turn = fastest_turn(rom, problem)
    return policy.ALIASING * 2 * np.pi / turn if turn else np.inf


@hasty
def _slope(rom: ReducedModel, case: dict[str, Any], z: Any, t: Array) -> Array:
    return jax.jacfwd(rom.replace(**case).drift)(z, t)


class Stepper:
    """Chooses the steps of a reduced model, by their counted cost."""

    def __init__(self, problem: Problem, tolerance: float, parts: int) -> None:
        self.problem = problem
        self.tolerance = tolerance
        self.parts = parts
        self._lags: dict[tuple[int, int, int], tuple[Any, ...]] = {}

    def cheapest(
        self,
        checks: Checks,
        rom: ReducedModel,
        own: Method,
        limit: float,
        known: Stepping | None,
    ) -> Stepping:
        """The cheapest within ``limit``, given that ``own`` is at every step of the noise."""
        like = self.problem.like
        steps = self.problem.noise.steps
        explicit = explicit_methods(rom, like) if rom.basis.kind == "cotangent" else []
        is_separable = any(map(traits.is_partitioned, explicit))

        longest = np.inf if internals.is_learned(rom) else _unaliased_step(rom, self.problem)

        def cost(method: Method, step: int) -> float:
            if step > max(longest, 1) and not traits.iterates(method):
                return np.inf
            return traits.evaluations(method, is_separable) * work(rom) / step

        def passes(method: Method, step: int) -> bool:
            if traits.needs_checked_steps(method):
                lag, error = self._mended(checks, rom, step, limit)
                return error <= limit and self._is_clear(checks, rom, lag, step)
            runner = checks.runner(rom, method)
            if step > 1 and not checks.resolves(runner, step):
                return False
            if checks.score(runner, step, limit).error > limit:
                return False
            return step == 1 or checks.has_headroom(runner, step, self.parts)

        def ladder(method: Method) -> Iterable[tuple[Method, int]]:
            for step in spaced(checks.steps):
                is_loosened = traits.can_be_loosened(method)
                yield loosened(limit, steps // step, like.dtype) if is_loosened else method, step

        best = Stepping(own, 1, cost(own, 1))
        best = known if known and known.cost <= best.cost else best
        methods = [*explicit, own] if explicit else [own, Midpoint(), Steady()]
        if explicit and traits.can_be_loosened(own):  # which costs four explicit steps
            methods = explicit
        methods = each_once(methods)
        return cheapest(map(ladder, methods), cost, passes, best) if limit < 1 else best

    def with_shorter_steps(
        self, checks: Checks, rom: ReducedModel, stepping: Stepping, goal: float
    ) -> Stepping:
        """Other saves force a shorter step, which may resonate where a longer one does not."""
        if not traits.needs_checked_steps(stepping.method):
            return stepping
        limit = max(goal, self._mended(checks, rom, stepping.step, np.inf)[1])
        lags = {1: None}
        for step in reversed(checks.steps):
            if 1 < step <= stepping.step:
                lag, error = self._mended(checks, rom, step, limit)
                # Resonances thin out as the step shortens, and probing grows dear.
                is_long = stepping.step > step > stepping.step / 4
                if error <= limit and (not is_long or self._is_clear(checks, rom, lag, step)):
                    lags[step] = lag
        return stepping._replace(checked=tuple(lags), lags=tuple(lags.values()))

    def _mended(
        self, checks: Checks, rom: ReducedModel, step: int, limit: float
    ) -> tuple[Any, float]:
        """The lag that a `Steady` step should undo, if any, and the error then.

        Past ``limit``, that is the error of one bad run.
        """
        if (key := (id(checks), id(rom), step)) not in self._lags:
            lag = lag_of(rom, Steady(), step, checks) if step > 1 else None
            # Holding the two keeps their identities from being used again.
            self._lags[key] = checks, rom, lag if lag is None else tuple(map(tuple, lag.tolist()))
        lag = self._lags[key][-1]
        return lag, checks.score(
            checks.runner(internals.with_lag(rom, lag), Steady()), step, limit
        ).error

    @functools.cached_property
    def _probes(self) -> list[Draw]:
        """Each case is on one path, unless only its moments over many are to be right."""
        problem = self.problem
        if problem.match != "moments":
            return fresh(problem, 0, policy.RESONANCE_PROBES, _PROBE_SEED)
        drawn = spread_cases(problem.cases, 0, policy.RESONANCE_PROBES, _PROBE_SEED)
        cases = list({label(case): case for case in drawn}.values())
        paths = int(min(policy.PROBE_PATHS, distinct_runs(problem)))
        return repeated(problem, cases, range(paths), _PROBE_SEED)

    def _is_clear(self, checks: Checks, rom: ReducedModel, lag: Any, step: int) -> bool:
        """A resonance may be narrow. Cases with no full run are compared at a far shorter step."""
        short = max(x for x in checks.steps if 4 * x <= step or x == 1)
        if short == step:
            return True
        short_lag, error = self._mended(checks, rom, short, np.inf)
        room = policy.RESONANCE_SHARE * max(self.tolerance**2 - error**2, error**2 / 10) ** 0.5
        lags = {step: lag, short: short_lag}
        runs = (
            checks.runner(internals.with_lag(rom, own), Steady()).run(
                self._probes, Grid(checks.stride, x)
            )
            for x, own in lags.items()
        )
        pairs = ((a.full, b.full) for a, b in zip(*runs, strict=True))
        return checks.criterion.score(pairs, room, [x.case for x in self._probes]).error <= room
