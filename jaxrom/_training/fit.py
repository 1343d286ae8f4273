"""From a system and a tolerance to a validated reduced model."""

import dataclasses
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrom._core.arrays import Numbers
from jaxrom._core.checks import count, require_concrete
from jaxrom._core.progress import progress_bar
from jaxrom._core.timing import warm_time
from jaxrom._integrators.method import Method
from jaxrom._integrators.splitting import for_reduced
from jaxrom._noise.wiener import Wiener, independent, require_noise
from jaxrom._reduction.hyper import undeclared_terms
from jaxrom._reduction.model import ReducedModel
from jaxrom._reduction.projection import Projection
from jaxrom._reduction.validity import TrainedRange
from jaxrom._simulation.cases import as_cases, count_cases
from jaxrom._simulation.job import make_job
from jaxrom._simulation.rollout import cpu_width
from jaxrom._simulation.solve import sweep
from jaxrom._systems.parameters import parameter_names, require_parameters
from jaxrom._systems.sde import SDE
from jaxrom._training.candidates import Family, families
from jaxrom._training.report import FitReport
from jaxrom._training.runs import Reference, Study, reference_runs, training_runs, validation_cases

# The validation runs are only a sample, so the search aims below the tolerance.
_MARGIN = 0.9
_TIMED_CASES = 16

_Attempt = tuple[ReducedModel, float]


def fit(
    system: SDE,
    y0: Numbers,
    noise: Wiener,
    cases: Mapping[str, Numbers],
    tolerance: float = 1e-2,
    method: Method | None = None,
    save_every: int | None = None,
    max_dim: int = 256,
    progress: bool = False,
) -> tuple[ReducedModel, FitReport]:
    """Train the smallest reduced model that meets a tolerance, and measure it.

    It runs the full model on ``cases``, and picks a frame, a basis, a size and
    sample points. Each size is validated at the corners of the cases' range and at
    random cases inside it, each on a fresh noise path. Runs are made one at a time
    and sampled, so their snapshots need not fit in memory.

    Args:
        system: the full system.
        y0: the initial state, or one for each path.
        noise: the training paths, and the time grid.
        cases: the training values of the parameters, as for `sweep`.
        tolerance: the largest relative error e₂ to accept in any run.
        method: the integrator. With `Splitting`, the reduced model takes `Midpoint`.
        save_every: the number of steps between snapshots. The default gives about
            400 a run. A wave must move less than half the domain between two.
        max_dim: the largest reduced state to try.
        progress: whether to show a progress bar.

    Returns:
        The model, or the most accurate one tried if none met the tolerance, and a
        `FitReport`. Solving the model outside the trained range warns.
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
    job = make_job(system, y0, noise, as_cases(cases), method, save_every, None)
    require_parameters(system, job.cases)
    reduced_method = for_reduced(job.method)
    study = Study(system, job.y0, noise, job.cases, job.method, reduced_method, job.save_every)

    checked = validation_cases(study.cases)
    total = count_cases(study.cases) * (noise.paths or 1) + len(checked)
    with progress_bar(total, "fit: full model", "run", progress) as bar:
        runs = [(run, bar.update())[0] for run in training_runs(study)]
        references = [(run, bar.update())[0] for run in reference_runs(study, checked)]

    with progress_bar(None, "fit: reduced models", "model", progress) as bar:

        def attempt(family: Family, dim: int) -> _Attempt:
            rom = family.model(dim, tolerance)
            error = max(run.error(rom, reduced_method) for run in references)
            bar.set_postfix_str(f"dim {dim}, error {error:.1e}", refresh=False)
            bar.update()
            return rom, error

        options = families(study, runs, tolerance, max_dim)
        attempts = list(_search(options, tolerance * _MARGIN, attempt))

    passed = [pair for pair in attempts if pair[1] <= tolerance * _MARGIN]
    rom, error = (
        min(passed, key=lambda pair: pair[0].dim) if passed else min(attempts, key=lambda p: p[1])
    )
    full_time, reduced_time = _times(study, rom, references)
    report = FitReport(
        tolerance=float(tolerance),
        error=error,
        validation_runs=len(references),
        dim=rom.dim,
        description=", ".join(rom._details()),
        full_time=full_time,
        reduced_time=reduced_time,
        training_time=time.perf_counter() - started,
        attempts=tuple((model.dim, error) for model, error in attempts),
        advice=_advice(rom, error > tolerance, max_dim),
    )
    return dataclasses.replace(rom, _trained=_trained_range(study, error)), report


def _search(
    options: Iterator[Family], goal: float, attempt: Callable[[Family, int], _Attempt]
) -> Iterator[_Attempt]:
    """Climb each family's sizes until one meets the goal, or they stop gaining."""
    for number, family in enumerate(options):
        if number and family.projection_error(family.dims[-1]) > goal:
            continue
        start, errors = family.dims.index(family.least_dim(goal / 4)), []
        for dim in family.dims[start:]:
            rom, error = attempt(family, dim)
            yield rom, error
            errors.append(error)
            if error <= goal:
                smaller = family.dims[start - 1] if start and len(errors) == 1 else None
                if smaller and error * family.shrinkage(smaller, dim) <= 1.5 * goal:
                    yield attempt(family, smaller)
                return
            if len(errors) > 4 and min(errors[-4:]) > 0.8 * min(errors[:-4]):
                break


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


def _trained_range(study: Study, error: float) -> TrainedRange:
    bounds = []
    for name in parameter_names(study.system):
        value = getattr(study.system, name)
        if eqx.is_inexact_array(value) and (name in study.cases or not np.ndim(value)):
            values = np.asarray(study.cases.get(name, value))
            bounds.append((name, float(values.min()), float(values.max())))
    return TrainedRange(tuple(bounds), float(study.noise.dt) * study.noise.steps, error)


def _advice(rom: ReducedModel, missed: bool, max_dim: int) -> tuple[str, ...]:
    advice = []
    if missed:
        larger = "raise max_dim, " if rom.dim >= max_dim - 1 else ""
        advice.append(
            f"This is the most accurate model tried. To do better, {larger}train on more "
            "cases or paths, narrow the range, shorten the run, or use `refine`. If the "
            "error stays large, no small subspace holds these runs: use the full model."
        )
    if undeclared := undeclared_terms(Projection(rom.system, rom.basis, rom.frame)):
        advice.append(
            f"Each step still evaluates {' and '.join(undeclared)} in full. Declare "
            "the system's terms as Quadratic, Linear and Local to sample them instead."
        )
    return tuple(advice)
