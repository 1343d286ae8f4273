"""From a system and a tolerance to a validated reduced model."""

import dataclasses
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrom._core.arrays import Numbers
from jaxrom._core.checks import count, require_concrete
from jaxrom._core.progress import progress_bar
from jaxrom._core.timing import warm_time
from jaxrom._integrators.method import Method
from jaxrom._integrators.splitting import for_reduced
from jaxrom._noise.wiener import Wiener, independent, require_noise
from jaxrom._reduction.explanation import evaluated_in_full
from jaxrom._reduction.model import ReducedModel
from jaxrom._reduction.validity import TrainedRange
from jaxrom._simulation.cases import as_cases, count_cases
from jaxrom._simulation.job import make_job
from jaxrom._simulation.rollout import cpu_width
from jaxrom._simulation.solve import sweep
from jaxrom._simulation.starts import Start
from jaxrom._systems.analysis import equation_of
from jaxrom._systems.parameters import parameter_names, require_parameters
from jaxrom._systems.sde import SDE
from jaxrom._training.accuracy import Errors, Judge, spreads
from jaxrom._training.candidates import Family, families
from jaxrom._training.report import FitReport
from jaxrom._training.runs import Reference, Study, reference_runs, training_runs, validation_cases
from jaxrom._training.search import Attempt, search

# The validation runs are only a sample, so the search aims below the tolerance.
_MARGIN = 0.9
_TIMED_CASES = 16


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
    """Train the smallest reduced model that meets a tolerance, and measure it.

    It runs the full model on ``cases``, and picks a frame, a basis, a size and
    sample points. Each size is validated at the corners of the cases' range and at
    random cases inside it, each on a fresh noise path. Runs are made one at a time
    and sampled, so their snapshots need not fit in memory.

    Args:
        system: the full system.
        y0: the initial state, or one for each path, or a function from the system to
            either, which is called for each case.
        noise: the training paths, and the time grid.
        cases: the training values of the parameters, as for `sweep`.
        tolerance: the largest relative error to accept in any run. It holds for q and p
            each, relative to how far they move, so units and offsets do not matter.
        method: the integrator. With `Splitting`, the reduced model takes `Midpoint`.
        save_every: the number of steps between snapshots. The default gives about
            400 a run. A wave must move less than half the domain between two.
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
    save_every = max(1, noise.steps // 400) if save_every is None else save_every
    job = make_job(system, y0, noise, as_cases(cases), method, save_every, observe)
    require_parameters(system, job.cases)
    reduced_method = for_reduced(job.method)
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

    checked = validation_cases(study.cases)
    total = count_cases(study.cases) * (noise.paths or 1) + len(checked)
    with progress_bar(total, "fit: full model", "run", progress) as bar:
        runs = [(run, bar.update())[0] for run in training_runs(study)]
        references = [(run, bar.update())[0] for run in reference_runs(study, checked)]

    with progress_bar(None, "fit: reduced models", "model", progress) as bar:

        def attempt(family: Family, dim: int) -> Attempt:
            rom = family.model(dim, tolerance)
            errors = Errors.worst([run.errors(rom, reduced_method, judge) for run in references])
            bar.set_postfix_str(f"dim {dim}, error {errors.judged:.1e}", refresh=False)
            bar.update()
            return Attempt(rom, errors, family.note)

        attempts = list(
            search(families(study, runs, tolerance, max_dim), tolerance * _MARGIN, attempt)
        )

    passed = [each for each in attempts if each.errors.judged <= tolerance * _MARGIN]
    rom, errors, note = min(
        passed or attempts, key=lambda x: x.model.dim if passed else x.errors.judged
    )
    full_time, reduced_time = _times(study, rom, references)
    report = FitReport(
        tolerance=float(tolerance),
        error=errors.judged,
        validation_runs=len(references),
        dim=rom.dim,
        description=", ".join(rom._details() + note),
        full_time=full_time,
        reduced_time=reduced_time,
        training_time=time.perf_counter() - started,
        attempts=tuple((each.model.dim, each.errors.judged) for each in attempts),
        advice=(*_advice(study, rom, errors, tolerance, max_dim), *evaluated_in_full(equation)),
        q_error=errors.parts[0] if system._parts == 2 else None,
        p_error=errors.parts[1] if system._parts == 2 else None,
    )
    if not report.met:
        warnings.warn(
            f"fit did not meet the tolerance of {tolerance:g}: the best error is "
            f"{errors.judged:.2g}, at dim {rom.dim}. Print the report for advice.",
            stacklevel=2,
        )
    scales = np.max([spreads(run.states, system._parts) for run in runs], axis=0)
    trained = _trained_range(study, max(errors.parts), tuple(scales.tolist()))
    return dataclasses.replace(rom, _trained=trained), report


def _times(study: Study, rom: ReducedModel, references: list[Reference]) -> tuple[float, float]:
    """The seconds that a case takes in a warm sweep: in full, and reduced."""
    drawn = validation_cases(study.cases, _TIMED_CASES)[-_TIMED_CASES:]
    cases = {name: jnp.stack([case[name] for case in drawn]) for name in study.cases}
    steps, paths = study.noise.steps, study.noise.paths
    some = None if paths is None else min(paths, 16)

    def per_case(model: SDE, y0: Any, method: Method, length: int) -> float:
        noise = independent(study.noise, length, some)
        stride = references[0].stride
        seconds = warm_time(lambda: sweep(model, y0, noise, cases, method, stride, throw=False))
        return seconds / _TIMED_CASES * (steps / length) * (paths or 1) / (some or 1)

    seconds = float(np.median([run.seconds for run in references]))
    # A CPU takes the cases of a large system in turn, so a run has timed one already.
    in_turn = jax.default_backend() == "cpu" and cpu_width(study.like.size, False) == 1
    if in_turn and seconds > 0.05 and not isinstance(study.system, ReducedModel):
        full = seconds * (paths or 1)
    else:  # the first steps are enough: two seconds' worth
        short = min(steps, max(50, int(steps * 2 / (seconds * _TIMED_CASES * (some or 1)))))
        full = per_case(study.system, study.like, study.method, short)
    return full, per_case(rom, rom.project(study.like), study.reduced_method, steps)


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
    if study.judge.observe is None and errors.parts[0] < errors.parts[-1] / 2:
        advice.append(
            "p is the harder part. If you need only q, or some output, pass it as observe=."
        )
    return advice
