"""Tune a reduced model for prediction."""

import dataclasses
import itertools
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrom._backend.compiled import brisk
from jaxrom._backend.digest import digest_of
from jaxrom._backend.interpreter import in_numpy
from jaxrom._core.arrays import Numbers, map_states
from jaxrom._core.checks import count, require_concrete
from jaxrom._core.progress import progress_bar
from jaxrom._fit.validate import require_model
from jaxrom._integrators.composed import for_reduced
from jaxrom._integrators.method import Method
from jaxrom._noise.wiener import Wiener, require_noise
from jaxrom._reduction import internals
from jaxrom._reduction.inferred import CoefficientChart, InferredModel
from jaxrom._reduction.model import ReducedModel
from jaxrom._reduction.trust import Match, Trust
from jaxrom._refine.batch import Batch
from jaxrom._refine.charts import GainChart, ModelChart
from jaxrom._refine.descent import Point, follow, gauss_newton, lbfgs
from jaxrom._refine.objective import Loss, Misfit, Objective
from jaxrom._refine.review import review
from jaxrom._selection.report import FitReport
from jaxrom._selection.runs import count_parts
from jaxrom._simulation.failure import SolveError
from jaxrom._simulation.schedule import count_saves
from jaxrom._simulation.starts import Start
from jaxrom._systems import contract
from jaxrom._validation.criterion import PathError, norm, require_match
from jaxrom._validation.problem import Problem
from jaxrom._validation.targets import Targets

# A search by gradients costs as much as a few Jacobians in so many coordinates. Compiling the
# gradient costs as much as a few Jacobians of the next number of multiplications.
_FEW_COORDINATES = 50
_JACOBIAN_WORK = 3e9
# The most numbers that a Jacobian may hold, and the most rows. More residuals are sketched.
_JACOBIAN_ENTRIES = 2**26
_JACOBIAN_ROWS = 2**16


class Refinement(eqx.Module):
    """What `refine` returns.

    Attributes:
        model: the model with the least loss. It is the given one if no step gained, or if a
            fitted model came out worse on unseen runs; the report says so.
        losses: the loss at the start, and after each step.
        report: that model's, on unseen runs. None if there is no full model to run.
    """

    model: Any
    losses: Float[Array, " steps"]
    report: FitReport | None = None

    def __repr__(self) -> str:
        steps = (
            f"loss {self.losses[0]:.3g} → {self.losses.min():.3g} in {len(self.losses) - 1} steps"
        )
        return f"Refinement({steps})" + ("" if self.report is None else f"\n{self.report}")


@in_numpy()
def refine(
    rom: ReducedModel | InferredModel,
    y0: Start,
    noise: Wiener,
    cases: Mapping[str, Numbers] | None = None,
    targets: Any = None,
    steps: int = 50,
    optimizer: Any = None,
    method: Method | None = None,
    save_every: int = 1,
    loss: Loss | None = None,
    progress: bool | None = None,
    observe: Callable[[Array], Any] | None = None,
    match: Match = "paths",
) -> Refinement:
    """Move a model's parts so that its runs match the full model's, at its own step.

    The basis moves along a `BasisChart`, and so keeps its kind exactly. The weights of a
    quadrature move with it and, in a model from `fit`, the frame's rates. Of one from `infer`, or
    one on a manifold from `condense`, only the coefficients do. The result is then measured on
    unseen runs, over all that the model was fitted for.

    Args:
        rom: what `reduce`, `fit` or `infer` returned.
        y0: the full initial state, or a function that gives or draws it, as for `solve`.
        noise: the paths and the time grid.
        cases: the parameter values, as for `sweep`; or none, as for `solve`. For a fitted model
            without ``targets``, more are drawn between them, each on a new path.
        targets: the ``ys`` that the sweep should give: full states, or what ``observe`` makes
            of them. By default the full model is run.
        steps: the most steps to take.
        optimizer: an Optax optimiser. The default is Levenberg–Marquardt for a small model and
            a loss of ours, and L-BFGS otherwise.
        method: the integrator of both models. Without it, a fitted model takes its own, and
            the full one that of the fit.
        save_every: as for `solve`. A fitted model's step divides it, so 1 is slow.
        loss: a scalar function of the lifted or observed states, and ``targets``. The default
            is `relative_error` or, for a fitted model or an output, the error of `fit`.
        progress: whether to show a bar. By default it does on a terminal or in a notebook.
        observe: a function of one full state, whose arrays are matched. Without ``targets``
            and ``loss``, the default is that of the fit.
        match: with ``"moments"``, the loss is the error of the mean and of the standard deviation
            over the paths, at each save. With ``"statistics"`` those are over the saves too. The
            result is judged likewise, as one that was fitted for them always is. A derivative
            follows the paths, so where they diverge, use many short ones.

    Returns:
        A `Refinement`.

    Raises:
        ValueError: if the targets have another shape, or the loss is not finite at the start;
            for an unknown ``match``, or any but ``"paths"`` together with a ``loss``.

    Example:
        ```python
        import jaxrom

        chain, verlet = jaxrom.problems.FPUT(n=32), jaxrom.StormerVerlet()
        y0, noise = chain.mode(1), jaxrom.Wiener(0, dt=0.1, steps=400)
        full = jaxrom.solve(chain, y0, noise, verlet)
        rom = jaxrom.reduce(chain, jaxrom.cotangent_lift(full.ys[:20], dim=4))

        better = jaxrom.refine(rom, y0, noise, targets=full.ys, steps=3, method=verlet)
        assert better.losses.min() < 0.9 * better.losses[0]
        ```
    """
    started = time.perf_counter()
    require_model(rom, targets)
    require_concrete((rom, y0, noise, jnp.zeros(())), "refine", "Use BasisChart in your own loop.")
    steps = count(steps, "steps", 0)
    save_every = count(save_every, "save_every")
    if require_match(match) != "paths" and loss is not None:
        raise ValueError(f"match={match!r} is a loss of its own. Leave out that, or `loss`.")
    require_noise(noise)
    if method is None:
        noise, save_every = contract.on_own_grid(rom, noise, save_every)
    origin = internals.origin(rom)
    is_fitted = isinstance(rom, ReducedModel) and (origin or internals.pace(rom)) is not None
    is_own_goal = targets is None and loss is None
    if origin and is_own_goal and observe is None:
        observe = origin.observe
    full_method = origin.method.method if origin and method is None else method
    given = Problem.for_model(rom, y0, noise, cases or None, full_method, observe)
    given = given._replace(match=match)

    with progress_bar(steps, "refine", "step", progress) as bar:
        batch = Batch.of(rom, given, for_reduced(method), save_every, is_fitted and is_own_goal)
        objective = _objective(rom, given, batch, targets, loss, is_fitted)
        signs = _sketch_for(objective, batch.work) if optimizer is None else None
        coordinates, losses = _descend(objective, signs, optimizer, steps, bar)
    model: Any = rom if coordinates is None else _moved(rom, objective.chart(coordinates))
    if isinstance(rom, InferredModel):
        return Refinement(model, losses)
    with progress_bar(None, "refine: testing", " full runs", progress) as bar:
        try:
            model, report = review(rom, model, given, is_fitted and is_own_goal, started, bar)
        except SolveError as error:
            warnings.warn(f"The refined model could not be validated. {error}", stacklevel=2)
            return Refinement(model, losses)
    return Refinement(model, losses, report)


def _objective(
    rom: Any, problem: Problem, batch: Batch, given: Any, loss: Loss | None, is_fitted: bool
) -> Objective:
    observe = problem.observe
    leading = (*batch.axes, count_saves(problem.noise.steps, batch.save_every))
    targets = (
        Targets(batch.full(problem))
        if given is None
        else Targets.of(given, observe, problem.like, leading)
    )
    wanted = targets.observed
    if targets.states is not None:
        wanted = targets.states if observe is None else map_states(observe, targets.states)
    misfit = _misfit(problem, batch, targets.states, wanted, rom)

    first, lifted = batch.reduced(rom)
    error = min(
        float(misfit(lifted if observe is None else map_states(observe, lifted), wanted)), 1
    )
    if isinstance(rom, InferredModel):
        chart = CoefficientChart(rom)
    elif not internals.is_learned(rom):
        chart = GainChart.of(internals.with_trust(rom, None), error)
    else:
        # Only the full model can tell what the basis misses.
        states = batch.full(problem) if targets.states is None else targets.states
        cases = problem.cases if is_fitted else None
        plain = internals.with_trust(rom, None)
        chart = ModelChart.of(plain, states, first, error, problem.duration, cases)

    if loss is None and not is_fitted and observe is None and problem.match == "paths":
        runs = len(batch.draws)
        size = jnp.full(runs, norm(np.asarray(wanted)) / runs**0.5, wanted.dtype)
        misfit = Misfit("paths", 1, len(leading), [size])  # which is `relative_error`
    calls = (observe, (problem.like,)), (loss, (wanted, wanted))
    code = tuple(digest_of(function, *like) for function, like in calls if function is not None)
    return Objective(chart, batch.runs(problem), wanted, observe, loss or misfit, code)


def _misfit(problem: Problem, batch: Batch, states: Array | None, wanted: Any, rom: Any) -> Misfit:
    runs = (
        None if states is None else list(np.reshape(np.asarray(states), (-1, *states.shape[-2:])))
    )
    parts = None
    is_still = ()
    if problem.observe is None:
        parts = count_parts(problem, runs or [])
    elif runs and (origin := internals.origin(rom)):
        is_still = PathError.of(1, problem.observe, runs, origin.tolerance).is_still
    return Misfit.of(problem.match, wanted, parts, len(batch.axes) + 1, batch.cases, is_still)


def _moved(rom: Any, model: Any) -> Any:
    """The new model, which remembers what the old one was fitted for, but is not yet trusted."""
    trust = internals.trust(rom)
    if isinstance(rom, InferredModel):  # it was matched to data, as it had been
        return internals.with_trust(model, trust and Trust(trust.jobs[:1], trust.misses))
    return internals.with_trust(
        model, trust and trust.spoilt("has been refined, but not validated")
    )


def _sketch_for(objective: Objective, work: float) -> Int[Array, "folds rows"] | None:
    """Random signs that fold the residuals into few rows; or None, if gradients are the cheaper.

    Such a CountSketch keeps inner products in the mean (Clarkson and Woodruff, arXiv:1207.6365).
    One evaluation of the loss takes about so much ``work``.
    """
    if not isinstance(objective.loss, Misfit):
        return None
    columns = objective.chart.origin.size
    size = jax.eval_shape(objective.loss.residuals, objective.targets, objective.targets).size
    rows = min(size, _JACOBIAN_ROWS)
    is_cheap = columns <= _FEW_COORDINATES or columns * work <= _JACOBIAN_WORK
    if not is_cheap or rows * columns > _JACOBIAN_ENTRIES:
        return None
    bits = np.random.default_rng(0).integers(2, size=(-(-size // rows), rows), dtype=np.int8)
    return jax.device_put(2 * bits - 1)


@brisk
def _with_gradient(objective: Objective, x: Array) -> Point:
    return Point(x, *jax.value_and_grad(objective.__call__)(x))


@brisk
def _with_residuals(objective: Objective, x: Array, signs: Int[Array, "folds rows"]) -> Point:
    """The loss is that of all residuals, so no step is taken for the sketch's sake alone."""
    residuals = objective.residuals(x)
    folds = jnp.pad(residuals, (0, signs.size - residuals.size)).reshape(signs.shape)
    sketch = jnp.sum(signs.astype(folds.dtype) * folds, axis=0)
    return Point(x, jnp.log(jnp.sum(residuals**2)) / 2, sketch)


def _descend(
    objective: Objective, signs: Array | None, optimizer: Any, steps: int, bar: Any
) -> tuple[Any, Array]:
    """The best coordinates, or None if no step gained, and the loss after each step."""

    def evaluate(x: Array) -> Point:
        if signs is None:
            return _with_gradient(objective, x)
        return _with_residuals(objective, x, signs)

    def shown(point: Point) -> Array:
        return jnp.exp(point.value) if objective.is_logarithm else point.value

    start = evaluate(objective.chart.origin)
    if not start.is_finite:
        objective = dataclasses.replace(objective, is_thorough=True)
        start = evaluate(objective.chart.origin)

    best = start
    losses = [shown(start)]
    if not start.is_finite and losses[0] != 0:
        raise ValueError(
            "The loss or its gradient is not finite for the given model. Check `loss` "
            "and `targets`, or refine on a shorter run."
        )
    if not start.is_finite:  # the model is exact
        path = iter(())
    elif optimizer is not None:
        path = follow(optimizer, objective.__call__, evaluate, start)
    else:
        path = (lbfgs if signs is None else gauss_newton)(evaluate, start)
    for point in itertools.islice(path, steps):
        best = point if point.value < best.value else best
        losses.append(shown(point))
        bar.set_postfix_str(f"loss {losses[-1]:.3g}", refresh=False)
        bar.update()
    return None if best is start else best.x, jnp.asarray(np.stack(losses))
