"""What `fit` found."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from jaxrom._reduction import internals
from jaxrom._reduction.bath import noise_terms
from jaxrom._reduction.explanation import evaluated_in_full
from jaxrom._reduction.model import ReducedModel
from jaxrom._selection.baseline import Stopwatch, Timing
from jaxrom._systems import contract
from jaxrom._systems.analysis import equation_of
from jaxrom._systems.form import Equation
from jaxrom._validation.comparison import Agreement
from jaxrom._validation.stepping import Stepping
from jaxrom._validation.trial import Verdict


class FitReport(eqx.Module):
    """The measured accuracy and cost of a reduced model. Print it.

    The speeds are measured when one of them is first read, or the report is printed or saved.
    Until then it holds the runs that chose the model.

    Attributes:
        tolerance: the error that was asked for.
        error: the worst relative error among the validation runs, which had no part in
            choosing the model: that of the observed output, or else the larger of ``q_error``
            and ``p_error``. Of statistics, it is the larger of ``mean_error`` and
            ``spread_error``, with what its sampling error may hide at 99% confidence.
        validation_runs: the number of those runs.
        dim: the length of the reduced state.
        description: the basis, the sample points, the frame and the integrator, in words.
        training_time: the seconds that `fit` took, compilation included.
        attempts: the pairs (dim, error) that were tried, in order. A model that fails is
            run only until one run is past the tolerance, and has that run's error.
        advice: what limited the accuracy or the speed, and what is not resolved.
        q_error: the worst error of q, relative to how far q moves about its mean over
            a run; or that of its statistics. None if the state is not (q, p).
        p_error: the same of p.
        step: the reduced model's step, as a multiple of the noise's.
        match: what the tolerance holds for: ``"paths"``, ``"moments"`` or ``"statistics"``.
        mean_error: the error of the mean, relative to the standard deviation, where that is least
            assured among the cases and arrays. Like the next three, it is None for paths.
        mean_stderr: its standard error.
        spread_error: the relative error of the standard deviation, likewise.
        spread_stderr: its standard error.
        paths_needed: if the runs were too few to tell, about how many each case needs.
        estimated: whether the errors are estimates, as from `condense`. ``validation_runs`` then
            counts the runs of the reduced model behind them.
        gradient_error: the worst relative error of a derivative, over the fields that ``gradients``
            named and some unseen runs. None if it named none.
    """

    tolerance: float
    error: float
    validation_runs: int
    dim: int
    description: str = eqx.field(static=True)
    _stopwatch: Stopwatch = eqx.field(static=True)
    training_time: float
    attempts: tuple[tuple[int, float], ...]
    advice: tuple[str, ...] = eqx.field(static=True)
    q_error: float | None = None
    p_error: float | None = None
    step: int = 1
    match: str = eqx.field(static=True, default="paths")
    mean_error: float | None = None
    mean_stderr: float | None = None
    spread_error: float | None = None
    spread_stderr: float | None = None
    paths_needed: int | None = None
    estimated: bool = False
    gradient_error: float | None = None

    @property
    def met(self) -> bool:
        """Whether every validation run, or statistic, and each gradient was within tolerance."""
        return bool(max(self.error, self.gradient_error or 0) <= self.tolerance)

    @property
    def rival(self) -> str:
        """The cheapest run of the full model that met the tolerance, in words.

        It is on the same grid: `fit` cannot try a coarser one.
        """
        return self._stopwatch.read().rival

    @property
    def full_time(self) -> float:
        """The seconds that a case takes in a warm sweep of the ``rival``."""
        return self._stopwatch.read().full_time

    @property
    def reduced_time(self) -> float:
        """The same for the reduced model.

        One for statistics is timed on the noise that `stationary` and `moments` draw for it.
        """
        return self._stopwatch.read().reduced_time

    @property
    def speedup(self) -> float:
        """How many times faster a case runs than by the rival. Below 1, it is slower."""
        return self.full_time / self.reduced_time

    @property
    def break_even(self) -> float:
        """The number of solves that repay the training; infinite if none do."""
        saving = self.full_time - self.reduced_time
        return math.ceil(self.training_time / saving) if saving > 0 else math.inf

    def __repr__(self) -> str:
        verdict = "met" if self.met else "NOT met"
        repaid = f"repaid after {self.break_even:,} solves"
        lines = [
            f"Tolerance {self.tolerance:.1e} {verdict}.",
            f"  model     dim {self.dim}: {self.description}",
            *self._errors_in_words(),
        ]
        if self.gradient_error is not None:
            lines.append(f"  gradient  error {self.gradient_error:.1e} at worst, on unseen runs")
        if self.q_error is not None:
            lines.append(f"  state     error of q {self.q_error:.1e}, and of p {self.p_error:.1e}")
        lines.append(
            f"  speed-up  {self.speedup:.1f}×: {self.reduced_time:.2g} s a case in a "
            f"sweep, against {self.full_time:.2g} s"
        )
        if self.rival:
            lines.append(f"  baseline  the full model by {self.rival}, on the same grid")
        lines.append(
            f"  training  {self.training_time:.0f} s, "
            + (repaid if self.speedup > 1 else "never repaid")
        )
        if self.speedup <= 1:
            lines.append("Reduction does not pay here: the full model is faster.")
        return "\n".join([*lines, *self.advice])

    def _errors_in_words(self) -> list[str]:
        runs = f"{self.validation_runs} unseen runs, across the range and at its edges"
        if self.mean_error is None:
            verb = "estimated for " if self.estimated else ""
            return [f"  error     {self.error:.1e}, {verb}the worst of {runs}"]
        return [
            f"  error     at most {self.error:.1e} in the {self.match} of {runs}",
            f"  mean      error {self.mean_error:.1e} ± {self.mean_stderr:.1e} standard deviations",
            f"  spread    error {self.spread_error:.1e} ± {self.spread_stderr:.1e}",
        ]


def reported(
    verdict: Verdict,
    stepping: Stepping,
    stopwatch: Stopwatch,
    seconds: float,
    attempts: tuple[tuple[int, float], ...],
    note: str = "",
    can_grow: bool = False,
    estimate: Sequence[str] = (),
) -> FitReport:
    """The report on a model that has been tested. An ``estimate`` explains itself."""
    model = verdict.model
    score = verdict.score
    origin = internals.origin(model)
    assert origin
    is_paired = contract.parts(model.system) == 2
    advice = list(estimate)
    if verdict.paths:
        advice.append(too_few_in_words(*verdict.paths))
    elif verdict.error > origin.tolerance and not estimate:
        larger = "raise max_dim, " if can_grow else ""
        advice.append(
            f"This is the most accurate model tried. To do better, {larger}train on more "
            "cases or paths, narrow the range, shorten the run, or use `refine`. If the "
            "error stays large, no small subspace holds these runs: use the full model."
        )
        if is_paired and not origin.is_observed and score.parts[0] < score.parts[1] / 2:
            advice.append(
                "p is the harder part. If you need only q, or some output, pass it as observe=."
            )
    if verdict.too_loud:
        advice.append(
            "A rare path, far louder than most, missed the tolerance. Runs as loud as that are not "
            "trusted. To cover them, fit to a lower tolerance."
        )
    if origin.is_observed:
        advice.append(
            "The tolerance holds only for what was observed. A stress or an acceleration that is "
            "computed from `rom.lift` may be far off. Pass it as observe=rom.output(f) instead, "
            "and the solve judges it."
        )
    advice += [unresolved_in_words(*each) for each in verdict.unresolved.items()]
    like = jnp.zeros(model.basis.state_size, model.basis.matrix.dtype)
    if internals.is_learned(model):  # a polynomial evaluates nothing in full
        advice += _costs_in_words(model, equation_of(model.system, like))
    return FitReport(
        tolerance=origin.tolerance,
        error=score.error,
        validation_runs=len(score.runs),
        dim=model.dim,
        description=", ".join(filter(None, [*internals.details(model), note, str(stepping)])),
        _stopwatch=stopwatch,
        training_time=seconds,
        attempts=attempts,
        advice=tuple(advice),
        q_error=score.parts[0] if is_paired else None,
        p_error=score.parts[1] if is_paired else None,
        step=stepping.step,
        match=origin.match,
        paths_needed=verdict.paths and verdict.paths[1],
        estimated=bool(estimate),
        gradient_error=verdict.gradient_error,
        **statistics_fields(score.agreement),
    )


def stored_fields(report: FitReport) -> dict[str, Any]:
    """What a file holds of a report: its public fields, and its times."""
    names = [field.name for field in dataclasses.fields(report) if not field.name.startswith("_")]
    return {name: getattr(report, name) for name in (*names, *Timing._fields)}


def from_stored_fields(full_time: float, reduced_time: float, rival: str, **rest: Any) -> FitReport:
    return FitReport(_stopwatch=Stopwatch(Timing(full_time, reduced_time, rival)), **rest)


def _costs_in_words(model: ReducedModel, equation: Equation) -> list[str]:
    """What still grows with the full state."""
    like = jnp.zeros(model.dim, equation.dtype)
    is_statistical = contract.is_statistical(model)
    if not (is_statistical and contract.on_fewer_channels(model, like, equation.channels)):
        return evaluated_in_full(equation)
    noisy = noise_terms(equation)
    rest = tuple(term for term in equation.terms if term not in noisy)
    return [
        *evaluated_in_full(dataclasses.replace(equation, terms=rest)),
        f"`stationary` and `moments` take {model.dim} channels of noise in place of "
        f"{equation.channels:,}. `solve` keeps each path, so it takes them all, and is slower.",
    ]


def warn_unless_met(report: FitReport, caller: str) -> None:
    """Call it from the public function itself, so that the warning points at the user's line."""
    if report.met:
        return
    reason = f"the best error is {report.error:.2g}, at dim {report.dim}"
    if report.error <= report.tolerance:
        reason = f"the best error of a gradient is {report.gradient_error:.2g}, at dim {report.dim}"
    if report.paths_needed:
        reason = f"the samples are too few to tell, and it needs {report.paths_needed:,} paths"
    warnings.warn(
        f"{caller} did not meet the tolerance of {report.tolerance:g}: {reason}. Print the report "
        "for advice.",
        stacklevel=3,
    )


def statistics_fields(agreement: Agreement | None) -> dict[str, Any]:
    """The errors of the statistics, as a report names them."""
    if agreement is None:
        return {}
    return {
        "mean_error": agreement.mean.error,
        "mean_stderr": agreement.mean.stderr,
        "spread_error": agreement.spread.error,
        "spread_stderr": agreement.spread.stderr,
    }


def too_few_in_words(had: int, needed: int) -> str:
    return (
        f"The samples are too few to tell. A case needs {needed:,} runs or more, and had {had:,}. "
        f"Make the run {math.ceil(needed / had):,} times as long or, if the system has noise, pass "
        f"one with paths={needed}. Twice the tolerance needs a quarter as many."
    )


def unresolved_in_words(name: str, error: float) -> str:
    return (
        f"{name} hardly moves, so only its value is within the tolerance. Its fluctuation, and so "
        f"its spread over paths, is not resolved: the error is {error:.2g} times as large."
    )
