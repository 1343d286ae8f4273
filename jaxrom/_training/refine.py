"""Tune a basis for prediction, by gradient."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxrom._bases.chart import BasisChart
from jaxrom._core.arrays import Numbers, as_states
from jaxrom._core.checks import count, require_concrete
from jaxrom._core.progress import progress_bar
from jaxrom._diagnostics.errors import relative_error
from jaxrom._frames.coordinates import Layout
from jaxrom._frames.tracking import untranslate
from jaxrom._integrators.composed import for_reduced
from jaxrom._integrators.method import Method
from jaxrom._noise.wiener import Wiener
from jaxrom._reduction.hyper import thin
from jaxrom._reduction.inferred import CoefficientChart, InferredModel
from jaxrom._reduction.model import ReducedModel
from jaxrom._simulation.cases import as_cases
from jaxrom._simulation.solve import solve, sweep
from jaxrom._simulation.starts import Start
from jaxrom._systems.analysis import equation_of
from jaxrom._training.descent import Point, follow, lbfgs

Loss = Callable[[Array, Array], Array]


class Refinement(eqx.Module):
    """What `refine` returns.

    Attributes:
        model: the model with the least loss, which is the given one if no step gained.
        losses: the loss at the start, and after each step.
    """

    model: Any
    losses: Array

    def __repr__(self) -> str:
        return (
            f"Refinement(loss {self.losses[0]:.3g} → {self.losses.min():.3g} "
            f"in {len(self.losses) - 1} steps)"
        )


class _Objective(eqx.Module):
    chart: Callable[[Array], Any]
    y0: Start
    noise: Wiener
    cases: Mapping[str, Any]
    targets: Array
    method: Method | None
    save_every: int
    loss: Loss | None

    def __call__(self, coordinates: Array) -> Array:
        model = self.chart(coordinates)
        z0 = model.project(self.y0)
        sol = _run(model, z0, self.noise, self.cases, self.method, self.save_every, False)
        if self.loss is not None:
            return self.loss(model.lift(sol), self.targets)
        # The logarithm makes the steps independent of the size of the error.
        return jnp.log(relative_error(model.lift(sol), self.targets))


def _run(
    model: Any, y0: Start, noise: Wiener, cases: Any, method: Any, every: int, throw: bool = True
) -> Any:
    if cases:
        return sweep(model, y0, noise, cases, method, every, throw=throw)
    return solve(model, y0, noise, method, every, throw=throw)


class _OnBasis(eqx.Module):
    rom: ReducedModel
    chart: BasisChart

    def __call__(self, coordinates: Array) -> ReducedModel:
        return self.rom.with_basis(self.chart(coordinates))


def _basis_chart(rom: ReducedModel, targets: Array, reduced: Array) -> BasisChart:
    if rom.frame is not None:
        shifts = reduced[..., Layout.reduced(rom.basis, rom.frame).shift]
        grid = equation_of(rom.system, targets, periodic=True).period or ()
        targets = untranslate(targets, shifts, grid)
    return BasisChart(rom.basis, thin(targets.reshape(-1, targets.shape[-1]), 1000))


@eqx.filter_jit
def _evaluate(objective: _Objective, x: Array) -> Point:
    return Point(x, *jax.value_and_grad(objective.__call__)(x))


def refine(
    rom: ReducedModel | InferredModel,
    y0: Start,
    noise: Wiener,
    cases: Mapping[str, Numbers] | None = None,
    targets: Numbers | None = None,
    steps: int = 50,
    optimizer: Any = None,
    method: Method | None = None,
    save_every: int = 1,
    loss: Loss | None = None,
    progress: bool = True,
) -> Refinement:
    """Move a model's basis so that its trajectories match the full model's.

    The basis moves along a `BasisChart`, and so keeps its kind exactly. The frame
    and the sample points stay. Over a long run the loss is rough: refine on a short
    one first. Of a model from `infer`, the coefficients move, and the basis stays.

    Args:
        rom: what `reduce`, `fit` or `infer` returned.
        y0: the full initial state, or a function from the system to it.
        noise: the paths and the time grid.
        cases: the parameter values, as for `sweep`; or none, as for `solve`.
        targets: the full model's ``ys`` for that sweep. By default it is run.
        steps: the most steps to take.
        optimizer: an Optax optimiser. The default is L-BFGS with a line search.
        method: the integrator, as for `fit`.
        save_every: as for the sweep that made ``targets``.
        loss: a scalar function of the lifted states and ``targets``. The default is
            `relative_error`.
        progress: whether to show a progress bar.
    """
    if not isinstance(rom, ReducedModel | InferredModel):
        raise TypeError(
            f"rom is a {type(rom).__name__}. Pass the model that `reduce` or `fit` "
            "returned; for an ensemble, write a loop with BasisChart and with_basis."
        )
    require_concrete((rom, y0, noise, jnp.zeros(())), "refine", "Use BasisChart in your own loop.")
    steps, y0, cases = (
        count(steps, "steps", 0),
        y0 if callable(y0) else as_states(y0, "y0"),
        as_cases(cases) if cases else {},
    )
    if targets is None and isinstance(rom, InferredModel):
        raise ValueError(
            "An inferred model has no full one to run. Pass the snapshots as targets=."
        )
    full = _run(rom.system, y0, noise, cases, method, save_every).ys if targets is None else targets
    targets, method = as_states(full, "targets"), for_reduced(method)
    first = _run(rom, rom.project(y0), noise, cases, method, save_every)
    expected = (*first.ys.shape[:-1], rom.basis.state_size)
    if targets.shape != expected:
        raise ValueError(
            f"targets has shape {targets.shape}, but this sweep gives {expected}. Pass "
            "the noise, cases and save_every that made them."
        )
    if isinstance(rom, InferredModel):
        moved = traced = CoefficientChart(rom)
        origin = moved.origin
    else:
        chart = _basis_chart(rom, targets, first.ys)
        moved, origin = _OnBasis(rom, chart), chart.origin
        traced = _OnBasis(dataclasses.replace(rom, _trained=None), chart)
    objective = _Objective(traced, y0, noise, cases, targets, method, save_every, loss)

    def evaluate(x: Array) -> Point:
        return _evaluate(objective, x)

    def shown(point: Point) -> Array:
        return jnp.exp(point.value) if loss is None else point.value

    best = start = evaluate(origin)
    losses = [shown(start)]
    if not start.is_finite and losses[0] != 0:
        raise ValueError(
            "The loss or its gradient is not finite for the given model. Check `loss` "
            "and `targets`, or refine on a shorter run."
        )
    path = (
        lbfgs(evaluate, start)
        if optimizer is None
        else follow(optimizer, objective.__call__, evaluate, start)
    )
    with progress_bar(steps, "refine", "step", progress) as bar:
        for point in itertools.islice(path, steps):
            best = point if point.value < best.value else best
            losses.append(shown(point))
            bar.set_postfix_str(f"loss {losses[-1]:.3g}", refresh=False)
            bar.update()
    model = rom if best is start else moved(best.x)
    return Refinement(model, jnp.stack(losses))
