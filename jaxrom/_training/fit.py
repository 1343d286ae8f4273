"""From a system and a tolerance to a validated reduced model."""

import dataclasses
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrom._core.arrays import Numbers
from jaxrom._core.checks import count, require_concrete
from jaxrom._core.placement import unplaced
from jaxrom._core.progress import progress_bar
from jaxrom._integrators.composed import for_reduced
from jaxrom._integrators.method import Method
from jaxrom._integrators.midpoint import Midpoint
from jaxrom._noise.wiener import Wiener, require_noise
from jaxrom._reduction.explanation import evaluated_in_full
from jaxrom._reduction.model import ReducedModel
from jaxrom._reduction.pace import Pace
from jaxrom._reduction.validity import TrainedRange
from jaxrom._simulation.cases import as_cases, count_cases
from jaxrom._simulation.job import make_job
from jaxrom._simulation.starts import Start
from jaxrom._systems.analysis import equation_of
from jaxrom._systems.parameters import parameter_names, require_parameters
from jaxrom._systems.sde import SDE
from jaxrom._tracing.dependence import stacked_fields
from jaxrom._training.accuracy import Errors, Judge, spreads
from jaxrom._training.candidates import families
from jaxrom._training.report import FitReport
from jaxrom._training.rival import case_times, find_rival, in_words
from jaxrom._training.runs import FullModel, Study, TrainingRun, training_runs
from jaxrom._training.search import Search
from jaxrom._training.validation import Validation, validation_cases


def fit(
    system: SDE,
    y0: Start,
    noise: Wiener,
    cases: Mapping[str, Numbers],
    tolerance: float = 1e-2,
    method: Method | None = None,
    save_every: int | None = None,
    max_dim: int = 256,
    progress: bool = False,
    observe: Callable[[Array], Any] | None = None,
) -> tuple[ReducedModel, FitReport]:
    """Train the cheapest reduced model that meets a tolerance, and measure it.

    It runs the full model on ``cases``, and picks a frame, a basis, a size, sample
    points, an integrator and a step. Each choice is validated at the corners of the cases'
    range and at random cases inside it, each on a fresh noise path. Runs are sampled as they
    are made, so their snapshots need not fit in memory.

    Solved without a ``method``, the model takes that integrator, and the longest step up to
    that one which lands on every save. With a ``method``, it takes every step of the noise.

    Args:
        system: the full system.
        y0: the initial state, or one for each path, or a function from the system to
            either, which is called for each case.
        noise: the training paths, and the time grid.
        cases: the training values of the parameters, as for `sweep`.
        tolerance: the largest relative error to accept in any run. It holds for q and p
            each, relative to how far they move, so units and offsets do not matter.
        method: the integrator of the full model. The reduced one is validated with it too,
            or with `Midpoint` in place of `Splitting`.
        save_every: the number of steps between snapshots. The default gives about
            400 a run. A wave must move less than half the domain between two.
            If it is given, the model's step divides it.
        max_dim: the largest reduced state to try.
        progress: whether to show a progress bar.
        observe: a function of one full state. The tolerance then holds for each array
            that it returns, relative to the size of that array over a run.

    Returns:
        The model and a `FitReport`. If none met the tolerance, it warns and returns the
        most accurate one tried. Solving the model outside the trained range warns.
    """
    started = time.perf_counter()
    require_concrete(
        (system, y0, noise, cases, tolerance, jnp.zeros(())),
        "fit",
        "Fit once, outside, and differentiate or jit the model that it returns.",
    )
    if not 0 < tolerance < 1:
        raise ValueError(f"tolerance={tolerance} is not a relative error in (0, 1). Try 1e-2.")
    max_dim = count(max_dim, "max_dim", minimum=2)
    require_noise(noise)
    system, y0, noise, cases = unplaced((system, y0, noise, cases))
    is_stride_given = save_every is not None
    save_every = max(1, noise.steps // 400) if save_every is None else save_every
    job = make_job(
        system,
        y0,
        noise,
        as_cases(cases),
        Midpoint() if method is None else method,
        save_every,
        observe,
    )
    require_parameters(system, job.cases)
    reduced_method = for_reduced(job.method) or job.method
    equation, judge = equation_of(system, job.like, periodic=True), Judge(system._parts, observe)
    study = Study(
        system,
        y0,
        job.start(jnp.int32(0), jnp.int32(0)),
        noise,
        job.cases,
        job.method,
        reduced_method,
        job.save_every,
        equation,
        judge,
    )

    full = FullModel(study)
    total = count_cases(study.cases) * (noise.paths or 1) + len(validation_cases(study.cases))
    with progress_bar(total, "fit: full model", "run", progress) as bar:
        runs = [(run, bar.update())[0] for run in training_runs(study, full)]
        study = study._replace(judge=Judge(_count_parts(study, runs), observe))
        checks = Validation(study, is_stride_given)
        for _ in checks.run(full):
            bar.update()

    with progress_bar(None, "fit: reduced models", "model", progress) as bar:
        search = Search(study, checks, tolerance, bar)
        (rom, own, step, errors, _), note = search.best(families(study, runs, tolerance, max_dim))
    rom = dataclasses.replace(rom, _pace=Pace.of(own, step, float(noise.dt)))
    rival = find_rival(study, checks, full, tolerance)
    full_time, reduced_time = case_times(study, checks.stride, rom, rival)
    report = FitReport(
        tolerance=float(tolerance),
        error=errors.judged,
        validation_runs=len(checks.members),
        dim=rom.dim,
        description=", ".join([*rom._details(), *note, in_words(own, step)]),
        full_time=full_time,
        reduced_time=reduced_time,
        training_time=time.perf_counter() - started,
        attempts=tuple(search.attempts),
        advice=(*_advice(study, rom, errors, tolerance, max_dim), *evaluated_in_full(equation)),
        q_error=errors.parts[0] if system._parts == 2 else None,
        p_error=errors.parts[1] if system._parts == 2 else None,
        step=step,
        rival=in_words(rival.method, rival.step),
    )
    if not report.met:
        warnings.warn(
            f"fit did not meet the tolerance of {tolerance:g}: the best error is "
            f"{errors.judged:.2g}, at dim {rom.dim}. Print the report for advice.",
            stacklevel=2,
        )
    scales = np.max([spreads(run.states, study.judge.parts) for run in runs], axis=0)
    trained = _trained_range(study, max(errors.parts), tuple(scales.tolist()))
    return dataclasses.replace(rom, _trained=trained), report


def _count_parts(study: Study, runs: list[TrainingRun]) -> int:
    """The parts of the state that may differ in unit: q and p, or the fields of the drift."""
    system, like = study.system, study.like
    if system._parts == 2 or study.equation.period:
        return system._parts
    field, silent = system._field(like), jnp.zeros(study.equation.channels, like.dtype)

    def drift(y: Array) -> Array:
        return field.increment((y,), jnp.ones((), y.dtype), silent, runs[0].ts[0])[0]

    fields = stacked_fields(drift, like)
    return fields if fields <= 8 and all(all(spreads(x.states, fields)) for x in runs) else 1


def _trained_range(study: Study, error: float, scales: tuple[float, ...]) -> TrainedRange:
    bounds = []
    for name in parameter_names(study.system):
        value = getattr(study.system, name)
        if eqx.is_inexact_array(value) and (name in study.cases or not np.ndim(value)):
            values = np.asarray(study.cases.get(name, value))
            bounds.append((name, float(values.min()), float(values.max())))
    start, length = float(study.noise.t0), float(study.noise.dt) * study.noise.steps
    return TrainedRange(tuple(bounds), start + length, error, scales, start)


def _advice(
    study: Study, rom: ReducedModel, errors: Errors, tolerance: float, max_dim: int
) -> list[str]:
    if errors.judged <= tolerance:
        return []
    larger = "raise max_dim, " if rom.dim >= max_dim - 1 else ""
    advice = [
        f"This is the most accurate model tried. To do better, {larger}train on more "
        "cases or paths, narrow the range, shorten the run, or use `refine`. If the "
        "error stays large, no small subspace holds these runs: use the full model."
    ]
    is_paired = study.judge.observe is None and study.system._parts == 2
    if is_paired and errors.parts[0] < errors.parts[1] / 2:
        advice.append(
            "p is the harder part. If you need only q, or some output, pass it as observe=."
        )
    return advice
