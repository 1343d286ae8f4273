"""Measure a model that has been chosen, on runs that chose nothing."""

import dataclasses
import functools
import math
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jaxrom._condensation.models import with_wall_beyond
from jaxrom._integrators import traits
from jaxrom._reduction import internals
from jaxrom._reduction.model import ReducedModel
from jaxrom._reduction.pace import Pace
from jaxrom._reduction.trust import Origin, Trust
from jaxrom._simulation.failure import SolveError
from jaxrom._simulation.starts import is_random_start
from jaxrom._validation import policy
from jaxrom._validation.checks import ValidationSet
from jaxrom._validation.criterion import Score, States
from jaxrom._validation.draws import (
    Draw,
    distinct_runs,
    fresh,
    grouped,
    listed,
    random_starts,
    repeated,
    runs_to_start,
)
from jaxrom._validation.evidence import Evidence, StatisticsEvidence
from jaxrom._validation.hunt import Hunt, Larger
from jaxrom._validation.problem import Problem
from jaxrom._validation.runner import Grid, Runner, Saves
from jaxrom._validation.stepping import Stepping


class Reference(Protocol):
    """The full model, or what stands in for it."""

    def run(self, draws: Sequence[Draw], stride: int) -> Iterator[States]: ...


class Verdict(NamedTuple):
    """The outcome of the tests.

    Attributes:
        model: with its steps, and with what it can be trusted on.
        score: of the tests alone.
        hardest: the worst of them that missed the tolerance.
        unresolved: each invariant whose fluctuation is wrong, and by how much.
        paths: if only the sampling error stands in the way, the runs that a case had and needs.
        can_resonate: whether the range was searched for narrow peaks of the error.
        too_loud: whether a rare path, louder than any that is trusted, missed the tolerance.
        gradient_error: the worst of the gradients that the job names, if it names any.
    """

    model: ReducedModel
    score: Score
    hardest: list[tuple[Draw, States]]
    unresolved: dict[str, float]
    paths: tuple[int, int] | None = None
    can_resonate: bool = False
    too_loud: bool = False
    gradient_error: float | None = None

    @property
    def error(self) -> float:
        return max(self.score.error, self.gradient_error or 0)


def unseen_draws(problem: Problem, seed: int) -> list[Draw]:
    """New runs: many where they are cheap, and the corners of the range first.

    For statistics these are only the first, and `put_to_test` takes more of their cases.
    """
    if problem.match != "paths":
        runs = runs_to_start(problem, policy.FIRST_RUNS)
        return grouped(problem, policy.CORNERS, runs, policy.FEWEST_PATHS, seed)
    affordable = policy.TEST_EFFORT // problem.effort
    count = int(np.clip(affordable, policy.FEWEST_TESTS, policy.MOST_TESTS))
    corners = int(np.clip(count // 2, policy.FEWEST_TESTS, policy.CORNERS))
    return fresh(problem, corners, count, seed)[:count]


class Contest:
    """Runs a model beside the full one."""

    def __init__(self, runner: Runner, grid: Grid, full: Reference) -> None:
        self.runner = runner
        self.grid = grid
        self.full = full
        self.iterates = traits.iterates(runner.method)

    def suspects(self, hunt: Hunt, evidence: Evidence, larger: Larger) -> list[Draw]:
        """The worst cases that a search of the range finds, if it may hold narrow peaks."""
        if not hunt.can_resonate():
            return []
        criterion = evidence.criterion
        if isinstance(evidence, StatisticsEvidence):
            criterion = evidence.statistics.for_choosing()
        truth = functools.partial(self.full.run, stride=self.grid.stride)
        return [suspect.draw for suspect in hunt.suspects(criterion, truth, larger)]

    def try_louder(self, hunt: Hunt, evidence: Evidence) -> None:
        """Raise the amplitude that is trusted to that of the loudest rare path that passes."""
        for draw, zs in hunt.loud_runs(evidence.amplitudes):
            [saves] = self.reduced([draw])
            try:
                [reference] = self.full.run([draw], self.grid.stride)
            except SolveError:
                evidence.amplitudes.add(zs, has_passed=False)
                continue
            if evidence.criterion.score([(saves.full, reference)]).error <= hunt.tolerance:
                evidence.add(draw.y0, saves, evidence.criterion.view(reference), reference)
            else:
                evidence.amplitudes.add(zs, has_passed=False)

    def reduced(self, draws: Sequence[Draw]) -> Iterator[Saves]:
        for draw, saves in zip(draws, self.runner.run(draws, self.grid), strict=True):
            if self.iterates and not np.isfinite(saves.own).all():
                saves = self.runner.solve(draw, self.grid, throw=False)
            yield saves

    def compare(
        self, evidence: Evidence, draws: Sequence[Draw], references: Iterable[States] | None = None
    ) -> Iterator[tuple[Draw, States]]:
        """Add each run to the evidence, and hand on its reference."""
        references = self.full.run(draws, self.grid.stride) if references is None else references
        for draw, saves, reference in zip(draws, self.reduced(draws), references, strict=True):
            evidence.add(draw.y0, saves, evidence.criterion.view(reference), reference, draw.case)
            yield draw, reference

    def add(
        self, evidence: Evidence, draws: Sequence[Draw], references: Iterable[States] | None = None
    ) -> None:
        """The same, for a caller that has no use for the references."""
        for _ in self.compare(evidence, draws, references):
            pass


class _Outcome(NamedTuple):
    """The fields of `Verdict` that depend on what is matched."""

    score: Score
    hardest: list[tuple[Draw, States]]
    paths: tuple[int, int] | None = None


def _test_paths(
    contest: Contest,
    evidence: Evidence,
    draws: Sequence[Draw],
    checks: ValidationSet,
    tolerance: float,
) -> _Outcome:
    hardest = []
    for draw, reference in contest.compare(evidence, draws):
        if evidence.errors[-1] > tolerance:
            hardest.append((evidence.errors[-1], draw, reference.copy()))
            hardest.sort(key=lambda run: -run[0])
            del hardest[policy.HARDEST :]
    score = evidence.score
    contest.add(evidence, checks.draws, [reference for _, reference in checks.runs])
    if score.error <= tolerance < evidence.score.error:  # a known miss is never hidden
        score = evidence.score._replace(runs=score.runs)
    return _Outcome(score, [run[1:] for run in hardest])


def _test_statistics(
    contest: Contest,
    evidence: StatisticsEvidence,
    draws: Sequence[Draw],
    problem: Problem,
    tolerance: float,
) -> _Outcome:
    """Take more runs of each case, until it passes, or fails, or would need too many."""
    cases = {draw.case: draw.values for draw in draws}
    # Each round of tests has paths of its own, so its first one names the seed of the rest.
    seed = zlib.crc32(np.asarray(draws[0].noise.window(0, 1).increments()).tobytes())
    taken = dict.fromkeys(cases, 0)
    kept: dict[bytes, list[tuple[Draw, States]]] = {case: [] for case in cases}
    while True:
        for draw, reference in contest.compare(evidence, draws):
            taken[draw.case] += 1
            if len(kept[draw.case]) * len(cases) < policy.CHOOSING_RUNS:
                kept[draw.case].append((draw, reference.copy()))
        most = _most_runs(problem, len(cases), evidence.judged.run_bytes)
        agreements = {case: evidence.judged.of_case(case) for case in cases}
        needed = {case: taken[case] * x.growth(tolerance) for case, x in agreements.items()}
        worst = max(cases, key=lambda case: needed[case] * (needed[case] > taken[case]))
        # More paths are no help where they only repeat each other.
        is_spent = taken[worst] >= most or evidence.judged.runs(worst) < taken[worst]
        if needed[worst] <= taken[worst] or needed[worst] > policy.HOPELESS * most or is_spent:
            break
        draws = []
        for case, values in cases.items():
            stop = math.ceil(min(needed[case], policy.MOST_GROWTH * taken[case], most))
            draws += repeated(problem, [values], range(taken[case], stop), seed)

    score = evidence.score
    if score.error <= tolerance:
        return _Outcome(score, [])
    is_poor = agreements[worst].least > policy.STATISTICS_MARGIN * tolerance
    hardest = [run for runs in kept.values() for run in runs] if is_poor else []
    if not math.isfinite(needed[worst] + score.error):
        return _Outcome(score, hardest)
    runs = evidence.judged.runs(worst)
    return _Outcome(score, hardest, (runs, math.ceil(needed[worst] * runs / taken[worst])))


def _most_runs(problem: Problem, cases: int, run_bytes: int) -> int:
    """How many runs each of some cases can have, in time and in memory."""
    held = policy.BUDGET / (policy.STATES_A_RUN * max(problem.like.nbytes, run_bytes))
    in_time = policy.STATISTICS_EFFORT / problem.effort
    affordable = min(in_time, held, policy.MOST_RUNS) // cases
    return int(min(max(affordable, problem.noise.paths or 1), distinct_runs(problem)))


def put_to_test(
    evidence: Evidence,
    stepping: Stepping,
    problem: Problem,
    full: Reference,
    checks: ValidationSet,
    tolerance: float,
    seed: int,
    larger: Larger | None,
    room: float | None = None,
) -> Verdict:
    """Run a model and the full one on random draws, and on the worst cases that a search finds.

    The runs that chose the model only widen what it trusts.

    Args:
        evidence: of the model, which takes in these runs.
        stepping: how the model steps.
        problem: the job.
        full: the full model.
        checks: the runs that chose the model.
        tolerance: the error to accept.
        seed: each gives other draws.
        larger: builds a larger model for that search. Without it there is none.
        room: what is left of the tolerance for statistics, if another error takes a part.
    """
    runner = checks.runner(stepping.stepped(evidence.model), stepping.method)
    contest = Contest(runner, Grid(checks.stride, stepping.step), full)
    hunt = Hunt(problem, runner, contest.grid, tolerance, seed)
    suspects = [] if larger is None else contest.suspects(hunt, evidence, larger)
    draws = unseen_draws(problem, seed)
    if isinstance(evidence, StatisticsEvidence):
        draws += on_several_paths(problem, suspects, policy.FEWEST_PATHS, seed)
        score, worst, paths = _test_statistics(contest, evidence, draws, problem, room or tolerance)
    else:
        score, worst, paths = _test_paths(contest, evidence, [*draws, *suspects], checks, tolerance)
        if score.error <= tolerance:
            contest.try_louder(hunt, evidence)
    is_met = score.error <= (room or tolerance)
    model = trusting(stepping, problem, evidence, tolerance, is_met, bool(paths))
    unresolved = evidence.unresolved(problem.like, tolerance)
    too_loud = evidence.amplitudes.missed < np.inf
    return Verdict(model, score, worst, unresolved, paths, bool(suspects), too_loud)


def on_several_paths(problem: Problem, draws: Sequence[Draw], paths: int, seed: int) -> list[Draw]:
    """The cases of some draws on so many new paths, as far as those differ."""
    count = int(min(paths, distinct_runs(problem))) if draws else 0
    return repeated(problem, [draw.values for draw in draws], range(count), seed) if count else []


def trusting(
    stepping: Stepping,
    problem: Problem,
    evidence: Evidence,
    tolerance: float,
    is_met: bool,
    lacks_runs: bool = False,
) -> ReducedModel:
    """The model of some evidence, with its steps and a record of the runs that are like those."""
    rom = evidence.model
    dt = float(problem.noise.dt)
    for y0 in _own_starts(problem):
        z0 = rom.project(y0)
        evidence.add_start(y0, np.asarray(z0), np.asarray(rom.lift(z0)))
    evidence.add_random_starts(random_starts(problem))

    coverage = evidence.coverage(problem.cases, problem.noise, tolerance, stepping.integrators(dt))
    if not is_met:
        flaw = "had too few runs to show that it met its tolerance"
        flaw = flaw if lacks_runs else "missed its tolerance when it was validated"
        coverage = dataclasses.replace(coverage, flaw=flaw)
    origin = Origin(
        problem.y0,
        problem.noise,
        problem.cases,
        tolerance,
        Pace.of(problem.method, 1, dt),
        problem.save_every,
        problem.observe,
        problem.observe is not None,
        problem.match,
        problem.gradients,
    )
    trust = Trust((coverage,), evidence.misses(tolerance), origin)
    rom = internals.with_pace(with_wall_beyond(rom, trust.jobs), stepping.pace(dt))
    return internals.with_trust(rom, trust)


def _own_starts(problem: Problem) -> list[np.ndarray]:
    """Those of the job's paths, of which the validation runs take only some."""
    if is_random_start(problem.y0):  # any draw is as good as these
        return []
    if problem.noise.paths is None or (not callable(problem.y0) and np.ndim(problem.y0) == 1):  # type: ignore[arg-type]
        return []
    return [draw.y0 for draw in listed(problem)]
