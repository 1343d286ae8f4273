"""From a system and a tolerance to a validated reduced model."""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxrom._backend.compiled import freeing_unused
from jaxrom._backend.interpreter import in_numpy
from jaxrom._core.arrays import Numbers
from jaxrom._core.checks import count, require_concrete
from jaxrom._core.progress import progress_bar
from jaxrom._integrators.method import Method
from jaxrom._noise.wiener import Wiener
from jaxrom._reduction import internals
from jaxrom._reduction.model import ReducedModel
from jaxrom._reduction.trust import Match
from jaxrom._selection.baseline import race
from jaxrom._selection.box import on_box
from jaxrom._selection.manifolds import ModalSource
from jaxrom._selection.report import FitReport, reported, warn_unless_met
from jaxrom._selection.rounds import Rounds, larger_in
from jaxrom._selection.runs import training_stride
from jaxrom._selection.search import Candidate, Search
from jaxrom._simulation.block import PIECES
from jaxrom._simulation.cases import as_cases
from jaxrom._simulation.starts import Start
from jaxrom._systems import contract
from jaxrom._systems.mechanical import MechanicalSystem
from jaxrom._systems.sde import SDE
from jaxrom._validation import policy
from jaxrom._validation.checks import ValidationSet
from jaxrom._validation.criterion import PathError, StatisticsError, criterion_for
from jaxrom._validation.draws import choosing_draws
from jaxrom._validation.evidence import evidence_for
from jaxrom._validation.gradients import GradientChecks
from jaxrom._validation.problem import Problem, require_tolerance
from jaxrom._validation.runner import FullModel, Grid
from jaxrom._validation.secants import Secant, refusing, unheld_scalars
from jaxrom._validation.stepping import Stepper
from jaxrom._validation.trial import put_to_test

# --- Whether a model whose paths are wrong has the right statistics.

# Statistics this close are worth a mention, however tight the tolerance was.
_CLOSE = 0.05
# An error of the paths is always as large as that of their statistics. They have parted ways if it
# is this many times larger.
_PARTED = 3


def divergence_in_words(
    candidates: Iterable[Candidate], checks: ValidationSet, paths: PathError, tolerance: float
) -> tuple[str, ...]:
    """The advice to match statistics, unless those of some failed models all differ.

    The cases are pooled, since each has one run. That is enough for advice, and not for a verdict.
    """
    references = [reference for _, reference in checks.runs]
    for model, _, _, method, missed, _ in candidates:
        runs = checks.runner(model, method).run(checks.draws, Grid(checks.stride))
        pairs = zip((saves.full for saves in runs), references, strict=True)
        found = StatisticsError(paths).score(pairs).agreement
        close = max(tolerance, _CLOSE)
        if found is None or found.least > close:
            continue
        if missed.error > _PARTED * max(found.spread.error, found.least):
            # That chance could explain an error does not show it to be small.
            verdict = "and these runs are too few to tell whether their statistics differ"
            verdict = "but their statistics agree" if found.most <= close else verdict
            return (
                f"The paths diverge, {verdict}: at dim {model.dim}, the {found}. "
                'If those are what you need, pass match="statistics", which measures them, or '
                'match="moments" for those at each save.',
            )
    return ()


# --- From a system and a tolerance to a validated reduced model.


@in_numpy()
def fit(
    system: SDE,
    y0: Start,
    noise: Wiener,
    cases: Mapping[str, Numbers],
    tolerance: float = 1e-2,
    method: Method | None = None,
    save_every: int | None = None,
    max_dim: int = 256,
    progress: bool | None = None,
    observe: Callable[[Array], Any] | None = None,
    match: Match = "paths",
    gradients: Sequence[str] = (),
) -> tuple[ReducedModel, FitReport]:
    """Train the cheapest reduced model that meets a tolerance, and measure it.

    It runs the full model on ``cases``, and picks a frame, a basis, a size, sample points, an
    integrator and a step. Those are chosen on new runs, at the corners of the cases' range
    and inside it, each on new noise of the same kind. The report's error is from further
    runs, which chose nothing. They include the worst cases that a search of the range finds, such
    as a narrow resonance. Snapshots are sampled as they are made, and need not fit in memory.
    On a `MechanicalSystem` it first tries the models of `condense`, which need no training runs.

    Solved without a ``method``, the model takes that integrator, and the longest step up to
    that one which lands on every save. With a ``method``, it takes every step of the noise, and is
    trusted only if that method was validated too.

    Args:
        system: the full system.
        y0: the initial state ``(state,)``, or ``(paths, state)``, or a function from the system
            to either, which is called for each case. Of a random start ``y0(system, key)``, the
            model is validated on new draws, and trusts others.
        noise: the training paths, and the time grid.
        cases: the training values of the parameters, as for `sweep`. A random sample, such as a
            Latin hypercube, stands for the box that it was drawn from.
        tolerance: the largest relative error to accept in any run. It holds for q and p
            each, relative to how far they move, so units and offsets do not matter.
        method: the integrator of the full model, whose runs are taken as the truth.
        save_every: the number of steps between saves, which the model's step then divides.
            By default, it is free to choose.
        max_dim: the largest reduced state to try.
        progress: whether to show a bar. By default it does on a terminal or in a notebook.
        observe: a function of one full state. The tolerance then holds for each array
            that it returns, relative to how far that moves; for an invariant, to its size.
        match: with ``"moments"``, the tolerance holds only for the mean and the standard deviation
            over the paths of each case, at each save. Both errors are relative to the largest
            standard deviation of the run. With ``"statistics"``, they are taken over the saves
            too. Either takes more runs until their sampling error allows a verdict, or reports
            how many it needs. Use them where paths diverge, or the noise is on every site.
        gradients: the fields, scalars or arrays, that the model is to be differentiated in. They
            need not be swept. The tolerance then also holds for the derivative in each of the mean
            square of what is observed, relative to the norm of that derivative.

    Returns:
        The model and a `FitReport`. If none met the tolerance, it warns and returns the
        most accurate one tried. Each solution of the model says whether it is ``trusted``.

    Raises:
        ValueError: for a tolerance outside (0, 1), an unknown parameter or ``match``, or an empty
            output.
        SolveError: if the full model fails.

    Example:
        ```python
        import jaxrom

        chain, verlet = jaxrom.problems.FPUT(n=32), jaxrom.StormerVerlet()
        y0, noise = chain.mode(1), jaxrom.Wiener(0, dt=0.1, steps=100)
        rom, report = jaxrom.fit(chain, y0, noise, {"alpha": [0.2, 0.3]}, 0.1, verlet, 10)
        assert report.met and rom.dim < 10
        ```
    """
    started = time.perf_counter()
    require_concrete(
        (system, y0, noise, cases, tolerance, jnp.zeros(())),
        "fit",
        "Fit once, outside, and differentiate or jit the model that it returns.",
    )
    tolerance = require_tolerance(tolerance)
    max_dim = count(max_dim, "max_dim", minimum=2)
    problem = Problem.of(system, y0, noise, as_cases(cases), method, save_every, observe)
    problem = problem.matching(match, gradients)
    with freeing_unused(), progress_bar(None, "fit: training", " full runs", progress) as bar:
        model, report = on_box(problem, lambda job: fitted(job, tolerance, max_dim, started, bar))
    warn_unless_met(report, "fit")
    return model, report


def fitted(
    problem: Problem,
    tolerance: float,
    max_dim: int,
    started: float,
    bar: Any,
    source: ModalSource | None = None,
    scalars: Sequence[str] = (),
) -> tuple[ReducedModel, FitReport]:
    """The stages of `fit`, in order.

    A structure's modes may be known already, and so may the swept ``scalars`` whose derivatives an
    earlier model got wrong.
    """
    match = problem.match
    draws = choosing_draws(problem, policy.CORNERS, policy.INTERIOR, seed=0)
    stride = problem.validation_stride(len(draws))
    full = FullModel(problem, [training_stride(problem), stride], bar)
    checks = ValidationSet.of(problem, draws, stride, full, PathError(1))
    if _needs_finer_noise(problem, full, checks, tolerance):
        return _on_finer_noise(problem, tolerance, max_dim, started, bar)
    truth = functools.partial(full.run, stride=stride)
    secants = [Secant.of(problem, name, stride, truth) for name in scalars]

    rounds = Rounds(problem, full, stride, tolerance, max_dim, source, secants)
    if isinstance(problem.system, MechanicalSystem):  # which may need no training runs at all
        parts, runs = 2, [ys for _, ys in checks.runs]
    else:
        parts, runs = rounds.data.parts, [run.states for run in rounds.data.runs]
    criterion = criterion_for(match, PathError.of(parts, problem.observe, runs, tolerance))
    checks.criterion = steering = criterion.for_choosing()

    is_costly = problem.like.size * problem.noise.steps >= policy.COSTLY
    gradients = None
    if problem.gradients:
        gradients = GradientChecks(problem, criterion.paths, stride, rounds.reverse, checks.runs)
    stepper = Stepper(problem, tolerance, parts)
    derivatives = [*secants, gradients] if gradients else secants
    search = Search(rounds.families(steering), stepper, is_costly, bar, derivatives)
    goal = criterion.margin * tolerance
    seed = 1
    unlearned = []
    while True:
        bar.set_description_str("fit: choosing")
        chosen, stepping = search.best(checks, goal)
        if unlearned and chosen.score.error > tolerance:  # no size holds the runs that were missed
            rounds.learn(unlearned)
            search.restart(rounds.families(steering))
            goal = criterion.margin * tolerance
            chosen, stepping = search.best(checks, goal)
        unlearned = []
        bar.set_description_str("fit: testing")
        larger = None
        if chosen.score.error <= tolerance:  # or else there is no worse case to look for
            larger = functools.partial(larger_in, chosen.family, chosen.model.dim, tolerance)
            stepping = stepping._replace(others=(chosen.method,))
        evidence = evidence_for(criterion, chosen.model)
        verdict = put_to_test(evidence, stepping, problem, full, checks, tolerance, seed, larger)
        if gradients is not None:
            verdict = gradients.tested(verdict, stepping, full, seed)
        lacks_gradients = verdict.error > max(tolerance, verdict.score.error)
        has_missed = verdict.hardest or lacks_gradients
        if not has_missed or chosen.score.error > goal or seed == policy.ROUNDS:
            break
        checks = checks.with_runs(verdict.hardest)
        seed = seed + 1
        # A resonance may need a shape that the families lack. Other misses are a matter of degree.
        if verdict.can_resonate and verdict.score.error > policy.RESONANT_MISS * tolerance:
            rounds.learn(verdict.hardest)
            search.restart(rounds.families(steering))
            continue
        if match != "paths" or lacks_gradients:
            search.reject(chosen, verdict.score._replace(error=verdict.error))
        goal = policy.TIGHTENING * goal
        unlearned = verdict.hardest if verdict.can_resonate else []

    if verdict.error <= tolerance:
        runner = checks.runner(stepping.stepped(chosen.model), stepping.method)
        unheld = unheld_scalars(problem, verdict.model, runner, Grid(stride, stepping.step), truth)
        if better := holding(unheld, scalars, problem, tolerance, max_dim, started, bar):
            return better
        verdict = verdict._replace(model=refusing(verdict.model, unheld))

    hints = gradients.advice(runs[0]) if gradients else []
    if match == "paths" and verdict.score.error > tolerance:
        missed = filter(None, [chosen._replace(score=verdict.score), search.largest_miss])
        hints += divergence_in_words(missed, checks, criterion.paths, tolerance)

    model = verdict.model
    report = reported(
        verdict,
        stepping,
        race(problem, checks, full, tolerance, model),
        time.perf_counter() - started,
        tuple(search.attempts),
        chosen.family.note,
        can_grow=model.dim >= max_dim - 1,
    )
    return model, dataclasses.replace(report, advice=(*hints, *report.advice))


def _needs_finer_noise(
    problem: Problem, full: FullModel, checks: ValidationSet, tolerance: float
) -> bool:
    """Whether the full model has cut its steps, and so read detail that a model needs too."""
    if not (full.needs_fallback and full.runner.job.resolves and problem.noise.source.is_endless):
        return False
    uncut = checks.runner(problem.system, problem.method, is_reduced=False)
    judge = PathError(contract.parts(problem.system), problem.observe)
    limit = policy.STEP_MARGIN * tolerance
    references = ValidationSet(checks.runs, checks.stride, checks.steps, judge)
    return references.score(uncut, 1, limit, persist=True).error > limit


def _on_finer_noise(
    problem: Problem, tolerance: float, max_dim: int, started: float, bar: Any
) -> tuple[ReducedModel, FitReport]:
    """A model that is fitted on the noise of the shorter steps, and that refines a noise itself."""
    every = problem.save_every and PIECES * problem.save_every
    finer = problem._replace(noise=problem.noise.refine(PIECES), save_every=every, default=None)
    model, report = fitted(finer, tolerance, max_dim, started, bar)
    pace = internals.pace(model)
    assert pace is not None
    note = (
        f"The noise's step is too long for the motion, so both models cut it into {PIECES}. The "
        "steps above are multiples of that shorter one."
    )
    model = internals.with_pace(model, pace._replace(refinement=PIECES))
    return model, dataclasses.replace(report, advice=(note, *report.advice))


def holding(
    unheld: Sequence[str],
    tried: Sequence[str],
    problem: Problem,
    tolerance: float,
    max_dim: int,
    started: float,
    bar: Any,
) -> tuple[ReducedModel, FitReport] | None:
    """A model that is met and holds the derivatives which another got wrong, if one is found."""
    if set(unheld) <= set(tried):
        return None
    scalars = sorted({*unheld, *tried})
    model, report = fitted(problem, tolerance, max_dim, started, bar, None, scalars)
    origin = internals.origin(model)
    return (model, report) if report.met and origin and not origin.unheld else None
