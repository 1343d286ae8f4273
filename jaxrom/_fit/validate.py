"""Measure any reduced model against the full one, on any job."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom._backend.interpreter import in_numpy
from jaxrom._condensation.models import with_wall_beyond
from jaxrom._core.arrays import Numbers, matmul
from jaxrom._core.checks import count, require_concrete
from jaxrom._core.progress import progress_bar
from jaxrom._integrators.composed import for_reduced
from jaxrom._integrators.method import Method
from jaxrom._noise.wiener import Wiener, require_noise, select_paths
from jaxrom._reduction import internals
from jaxrom._reduction.inferred import InferredModel
from jaxrom._reduction.model import ReducedModel
from jaxrom._reduction.trust import Trust
from jaxrom._selection.report import statistics_fields, too_few_in_words, unresolved_in_words
from jaxrom._selection.rounds import larger_than
from jaxrom._selection.runs import count_parts
from jaxrom._simulation.cases import count_cases
from jaxrom._simulation.job import Job, make_job
from jaxrom._simulation.schedule import count_saves
from jaxrom._simulation.solve import simulate
from jaxrom._simulation.starts import Start
from jaxrom._systems import contract
from jaxrom._trust.coverage import Integrator, longest_step
from jaxrom._trust.guard import quietly
from jaxrom._validation import policy
from jaxrom._validation.criterion import (
    PathError,
    StatisticsError,
    criterion_for,
    distance,
    motion,
    norm,
)
from jaxrom._validation.draws import (
    Draw,
    latin_hypercube,
    listed,
    placed,
    random_starts,
    varied_names,
)
from jaxrom._validation.evidence import Evidence, StatisticsEvidence, evidence_for
from jaxrom._validation.hunt import Hunt
from jaxrom._validation.problem import Problem, require_tolerance
from jaxrom._validation.runner import FullModel, Grid, Runner, Saves
from jaxrom._validation.targets import Targets, stride_of
from jaxrom._validation.trial import Contest, on_several_paths

# That of `fit`, for a model that has none of its own.
_DEFAULT_TOLERANCE = 1e-2
# That of the search between the cases.
_SEED = 52
# The most values of one run whose errors are kept. Their covariance then takes 134 MB.
_MOST_VALUES = 4096


class Validation(eqx.Module):
    """What `validate` measured. Print it.

    Attributes:
        errors: each run's, as `fit` measures it, shaped as a solution's ``ok``. If the model was
            fitted for statistics, all runs of a case have the bound on the error of those, and
            the next two are as in its `FitReport`.
        tolerance: the error that was asked for.
        mean_error: the error of the mean over the paths, relative to how far that mean moves.
            It is the worst among the cases. Without paths, the mean is over the cases.
        spread_error: that of the standard deviation, relative to its size. NaN for a single run.
        model: if the tolerance is met, the model with this job among those that it trusts.
            If not, the model as it was given.
        advice: what is not resolved.
        mean_stderr: the standard error of ``mean_error``, if statistics are judged; else None.
        spread_stderr: the same of ``spread_error``.
        paths_needed: if the runs were too few to tell, about how many each case needs.
        error_between: the worst error that was found between the cases, or 0 if no run was
            made there.
        residuals: the model's values less the true ones, of all that is observed in each run.
            A row runs over the saves, and within each over its values. None if that is over
            4,096 values.
    """

    errors: Float[Array, "*runs"]
    tolerance: float
    mean_error: float
    spread_error: float
    model: Any
    advice: tuple[str, ...] = eqx.field(static=True, default=())
    mean_stderr: float | None = None
    spread_stderr: float | None = None
    paths_needed: int | None = None
    error_between: float = 0.0
    residuals: Float[Array, "runs values"] | None = None

    @property
    def covariance(self) -> Float[Array, "values values"]:
        """The covariance of the model's error in what is observed, over the runs of the job.

        Add it to that of the measurements in a likelihood. Its order is that of ``ys.ravel()`` for
        one run. It is taken about zero, so it also holds an error that all runs share.

        Raises:
            ValueError: if a run has over 4,096 observed values.
        """
        if self.residuals is None:
            raise ValueError(
                f"No covariance is kept for runs of over {_MOST_VALUES:,} observed values. Call "
                "`validate` with the observe= and the save_every= of your measurements."
            )
        return matmul(self.residuals.T, self.residuals.conj()) / len(self.residuals)

    @property
    def met(self) -> bool:
        """Whether every run was within the tolerance, those between the cases included."""
        return bool(np.max(self.errors) <= self.tolerance and self.error_between <= self.tolerance)

    def __repr__(self) -> str:
        errors = np.ravel(self.errors)
        lines = [f"Tolerance {self.tolerance:.1e} {'met' if self.met else 'NOT met'}."]
        if self.mean_stderr is not None:
            lines += [
                f"  error   at most {errors.max():.1e} in the statistics of {errors.size} runs",
                f"  mean    error {self.mean_error:.1e} ± {self.mean_stderr:.1e}",
                f"  spread  error {self.spread_error:.1e} ± {self.spread_stderr:.1e}",
            ]
        else:
            lines.append(
                f"  runs    {(errors <= self.tolerance).sum()} of {errors.size} within it; the "
                f"median error is {np.median(errors):.1e}, and the worst {errors.max():.1e}"
            )
            if errors.size > 1:
                lines.append(f"  mean    error {self.mean_error:.1e}")
                lines.append(f"  spread  error {self.spread_error:.1e}")
        if self.error_between:
            lines.append(f"  range   error {self.error_between:.1e} at worst between the cases")
        if not self.met and not self.paths_needed:
            lines.append("Run `fit` again on a job that covers this one, or use the full model.")
        return "\n".join([*lines, *self.advice])


@in_numpy()
def validate(
    rom: ReducedModel | InferredModel,
    y0: Start,
    noise: Wiener,
    cases: Mapping[str, Numbers] | None = None,
    tolerance: float | None = None,
    method: Method | None = None,
    save_every: int | None = None,
    observe: Callable[[Array], Any] | None = None,
    targets: Any = None,
    progress: bool | None = None,
) -> Validation:
    """Solve a job with a reduced model and with the full one, and compare each run.

    The reduced model steps as `solve` makes it. Full runs are compared as they are made, so
    they need not fit in memory together. Of a model that was fitted for moments or statistics,
    it compares those of each case, over the paths that ``noise`` has.

    A job that is met is trusted over the range of its cases. So, unless it is given ``targets``, it
    also searches that range for a narrow resonance, as `fit` does.

    Args:
        rom: what `fit`, `reduce`, `refine` or `infer` returned.
        y0: the full start ``(state,)``, or ``(paths, state)``, or a function as for `solve`.
        noise: the paths and the time grid.
        cases: the parameter values, as for `sweep`; or none, as for `solve`.
        tolerance: the error to accept. The default is that of the fit, or else 1e-2.
        method: the full model's integrator. The default is that of the fit. A model that has
            no integrator of its own takes it too. One that has is run under both, and is then
            trusted under this one if that meets the tolerance.
        save_every: the steps between saves. The default is that of the fit, or of ``targets``.
        observe: a function of one full state, whose arrays are judged. The default is that of
            the fit. A model that was saved has lost it, and asks for it.
        targets: the right answer, in place of the full model's: full states, or what
            ``observe`` makes of them, with the axes of a solution. An inferred model needs it.
        progress: whether to show a bar. By default it does on a terminal or in a notebook.

    Returns:
        A `Validation`.

    Raises:
        ValueError: if ``observe`` or ``targets`` is needed, or the targets have another shape.
        SolveError: if the full model fails. A reduced run that fails has an infinite error.

    Example:
        ```python
        import jaxrom

        chain, verlet = jaxrom.problems.FPUT(n=32), jaxrom.StormerVerlet()
        y0, noise = chain.mode(1), jaxrom.Wiener(0, dt=0.1, steps=100)
        full = jaxrom.solve(chain, y0, noise, verlet)
        rom = jaxrom.reduce(chain, jaxrom.cotangent_lift(full.ys, dim=4))

        check = jaxrom.validate(rom, y0, noise, method=verlet, targets=full.ys)
        assert check.met  # and check.model trusts this job
        ```
    """
    require_model(rom, targets)
    require_concrete((rom, y0, noise, cases, jnp.zeros(())), "validate", "Call it outside.")
    asked = for_reduced(method)
    if origin := internals.origin(rom):
        if origin.is_observed and observe is None and origin.observe is None:
            raise ValueError(
                "This model was fitted for an output, but a file cannot hold a function. Pass the "
                "same observe= again, or observe=lambda y: y for the whole state."
            )
        tolerance = origin.tolerance if tolerance is None else tolerance
        method = origin.method.method if method is None else method
        observe = origin.observe if observe is None else observe
    tolerance = require_tolerance(_DEFAULT_TOLERANCE if tolerance is None else tolerance)
    require_noise(noise)
    noise, factor = contract.on_own_grid(rom, noise, 1)
    save_every = None if save_every is None else factor * count(save_every, "save_every")
    problem = Problem.for_model(rom, y0, noise, cases, method, observe)
    problem = problem._replace(match=origin.match if origin else "paths")
    if save_every is None and targets is not None:
        save_every = stride_of(targets, len(problem.axes), noise.steps)
    elif save_every is None:
        save_every = problem._replace(save_every=origin and origin.save_every).validation_stride(1)
    stride = count(save_every, "save_every")

    model = with_wall_beyond(rom, None)
    job, reduced = _solved(
        model, problem, None if internals.pace(rom) else for_reduced(method), stride
    )
    dt = float(noise.dt)
    integrators = (Integrator.of(job.method, job.step * dt),)
    # The runs under the method that was asked for, unless that is as good as the model's own.
    others = None
    if asked is not None and not longest_step(integrators, asked):
        others = _solved(model, problem, asked, stride)[1]
    draws = listed(problem)
    with progress_bar(len(draws), "validate", "run", progress if targets is None else False) as bar:
        full = None
        if targets is None:
            full = FullModel(problem, [stride], bar)
            references = ((ys, None) for ys in full.run(draws, stride))
        else:
            leading = (*problem.axes, count_saves(noise.steps, stride))
            references = _each_run(Targets.of(targets, observe, problem.like, leading), leading)
        first = next(references)
        criterion = _criterion(problem, first[0], tolerance)
        evidence, of_others = (evidence_for(criterion, model) for _ in range(2))
        runs = zip(draws, itertools.chain([first], references), strict=True)
        groups = [_Moments() for _ in range(len(draws) // (noise.paths or len(draws)))]
        residuals = []
        for number, (draw, (states, seen)) in enumerate(runs):
            seen = evidence.criterion.view(states) if seen is None else seen
            saves = Saves(reduced[number], np.asarray(rom.lift(reduced[number])))
            found = evidence.add(draw.y0, saves, seen, states, draw.case)
            groups[number * len(groups) // len(draws)].add(found, seen)
            if sum(x.size for x in seen) <= _MOST_VALUES:
                residuals.append(_residual(found, seen))
            if others is not None:
                saves = Saves(others[number], np.asarray(rom.lift(others[number])))
                of_others.add(draw.y0, saves, seen, None, draw.case)
        between = 0.0
        if full is not None and evidence.score.error <= tolerance:
            between = _search(evidence, problem, job, stride, full, tolerance)

    advice = []
    if asked is not None and others is not None:
        if (error := of_others.score.error) <= tolerance:
            integrators += (Integrator.of(asked, dt),)
        else:
            advice.append(f"Under the given method the error is {error:.1e}, which is not trusted.")
    is_met = max(evidence.score.error, between) <= tolerance
    model = _extended(evidence, problem, tolerance, integrators) if is_met else rom
    mean_error, spread_error = np.max([x.errors(evidence.criterion) for x in groups], axis=0)
    unresolved = evidence.unresolved(problem.like, tolerance)
    check = Validation(
        jnp.asarray(np.reshape(evidence.errors[: len(draws)], problem.axes), problem.like.dtype),
        tolerance,
        float(mean_error),
        float(spread_error),
        model,
        (*advice, *(unresolved_in_words(*each) for each in unresolved.items())),
        error_between=between,
        residuals=jax.device_put(np.stack(residuals)) if residuals else None,
    )
    return (
        _of_statistics(check, evidence, draws)
        if isinstance(evidence, StatisticsEvidence)
        else check
    )


def _residual(
    found: Sequence[np.ndarray], seen: Sequence[np.ndarray]
) -> Float[np.ndarray, " values"]:
    """The errors of one run's arrays, save by save."""
    pairs = zip(found, seen, strict=True)
    # What is observed may be boolean, which NumPy does not subtract.
    gaps = [np.subtract(a, b, dtype=np.result_type(a, b, np.float32)) for a, b in pairs]
    return np.concatenate([gap.reshape(len(gap), -1) for gap in gaps], axis=1).ravel()


def _solved(
    model: Any, problem: Problem, method: Method | None, stride: int
) -> tuple[Job, Float[np.ndarray, "runs saves dim"]]:
    """The job as `sweep` makes it, and its runs."""
    with quietly():
        z0 = model.project(problem.y0)
        job = make_job(model, z0, problem.noise, problem.cases, method, stride, None)
        runs = np.asarray(simulate(job, throw=False).ys)
    return job, runs.reshape(-1, *runs.shape[-2:])


def _search(
    evidence: Evidence, problem: Problem, job: Job, stride: int, full: FullModel, tolerance: float
) -> float:
    """Try the worst cases between those listed, and a loud path. It gives their worst error."""
    if not (problem.is_stochastic or varied_names(problem.cases)):
        return 0.0
    model = evidence.model
    pace = internals.pace(model)
    stepped = internals.with_lag(model, pace and pace.lag(problem.noise, job.step))
    runner = Runner(stepped, job.method, listed(problem)[0], [stride], is_reduced=True)
    contest = Contest(runner, Grid(stride, job.step), full)
    hunt = Hunt(problem, runner, contest.grid, tolerance, _SEED)
    arguments = model, problem, stride, evidence.criterion, tolerance, full.bar
    suspects = contest.suspects(hunt, evidence, functools.partial(larger_than, *arguments))
    if isinstance(evidence, StatisticsEvidence):
        draws = on_several_paths(problem, suspects, problem.noise.paths or 1, _SEED)
        contest.add(evidence, draws)
        return max((evidence.judged.of_case(draw.case).most for draw in suspects), default=0.0)
    count = len(evidence.errors)
    contest.add(evidence, suspects or _between_cases(problem))
    between = max(evidence.errors[count:], default=0.0)
    if between <= tolerance:
        contest.try_louder(hunt, evidence)
    return between


def _between_cases(problem: Problem) -> list[Draw]:
    """Where the error is smooth, cases that bring a few listed ones up to the runs of `fit`.

    They are on the job's own path, so that only the parameters differ from what was listed.
    """
    varied = varied_names(problem.cases)
    wanted = np.clip(policy.TEST_EFFORT // problem.effort, policy.FEWEST_TESTS, policy.MOST_TESTS)
    count = int(wanted) - count_cases(problem.cases)
    if not varied or count <= 0:
        return []
    shares = latin_hypercube(count, len(varied), np.random.default_rng(_SEED))
    return placed(problem, shares, [select_paths(problem.noise, 0)])


def _extended(
    evidence: Evidence, problem: Problem, tolerance: float, integrators: tuple[Integrator, ...]
) -> Any:
    """The model of some evidence, with that job among those that it trusts."""
    model = evidence.model
    is_inferred = isinstance(model, InferredModel)
    earlier = internals.trusted(model) if is_inferred else internals.trust(model) or Trust(())
    evidence.add_random_starts(random_starts(problem))
    jobs = (*earlier.jobs, evidence.coverage(problem.cases, problem.noise, tolerance, integrators))
    trust = Trust(jobs, evidence.misses(tolerance, earlier.misses), earlier.origin)
    return internals.with_trust(with_wall_beyond(model, jobs), trust)


def _of_statistics(
    check: Validation, evidence: StatisticsEvidence, draws: Sequence[Draw]
) -> Validation:
    """With the errors of each case's statistics in place of those of its runs."""
    judged = evidence.judged
    cases = {case: judged.of_case(case) for case in dict.fromkeys(draw.case for draw in draws)}
    errors = np.reshape([cases[draw.case].most for draw in draws], check.errors.shape)
    errors = jnp.where(jnp.isfinite(check.errors), errors, jnp.inf).astype(check.errors.dtype)
    check = dataclasses.replace(check, errors=errors, **statistics_fields(judged.of_all()))
    worst = max(cases, key=lambda case: cases[case].growth(check.tolerance))
    needed = judged.runs(worst) * cases[worst].growth(check.tolerance)
    if errors.max() <= check.tolerance or not np.isfinite(needed + errors.max()):
        return check
    advice = (too_few_in_words(judged.runs(worst), math.ceil(needed)), *check.advice)
    return dataclasses.replace(check, advice=advice, paths_needed=math.ceil(needed))


def require_model(rom: object, targets: Any) -> None:
    if not isinstance(rom, ReducedModel | InferredModel):
        raise TypeError(
            f"rom is a {type(rom).__name__}. Pass the model that `reduce`, `fit` or `infer` "
            "returned; for an ensemble, write a loop with BasisChart and with_basis."
        )
    if targets is None and isinstance(rom, InferredModel):
        raise ValueError(
            "An inferred model has no full one to run. Pass the snapshots as targets=."
        )


def _each_run(targets: Targets, leading: tuple[int, ...]) -> Iterator[tuple[Any, Any]]:
    """The full states of each run, or else its observed arrays."""
    given = jax.device_get(targets)
    for index in np.ndindex(leading[:-1]):
        if given.states is not None:
            yield given.states[index], None
        else:
            yield None, [x[index] for x in jax.tree.leaves(given.observed)]


def _criterion(
    problem: Problem, states: np.ndarray | None, tolerance: float
) -> PathError | StatisticsError:
    if states is None:
        paths = PathError(contract.parts(problem.system), problem.observe)
    else:
        paths = PathError.of(count_parts(problem, [states]), problem.observe, [states], tolerance)
    return criterion_for(problem.match, paths)


class _Moments:
    """The running means and squared deviations of two models' arrays, by Welford's method."""

    def __init__(self) -> None:
        self.count = 0
        self.means = []
        self.squares = []

    def add(self, found: Sequence[np.ndarray], seen: Sequence[np.ndarray]) -> None:
        pairs = [
            np.stack(x).astype(np.result_type(*x, float)) for x in zip(found, seen, strict=True)
        ]
        self.count += 1
        if self.count == 1:
            self.means = pairs
            self.squares = [np.zeros(x.shape) for x in pairs]
            return
        with np.errstate(over="ignore", invalid="ignore"):  # a reduced run may have failed
            for pair, mean, squares in zip(pairs, self.means, self.squares, strict=True):
                gap = pair - mean
                mean += gap / self.count
                squares += np.abs(gap) ** 2 * (1 - 1 / self.count)

    def errors(self, criterion: PathError) -> tuple[float, float]:
        mean = max(criterion.errors(*zip(*self.means, strict=True)))
        if self.count == 1:
            return mean, np.nan
        spreads = []
        for (own, true), (_, middle) in zip(map(np.sqrt, self.squares), self.means, strict=True):
            # Where the runs do not differ, an invented spread is measured against their motion.
            spreads.append(distance(own, true, norm(true) or self.count**0.5 * motion(middle)))
        return mean, max(spreads)
