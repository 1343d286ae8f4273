"""The result of `probability`, from a search and the full runs that correct it."""

import warnings

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxrom._noise.wiener import Wiener
from jaxrom._rare.correction import Corrected
from jaxrom._rare.ladder import drawn
from jaxrom._rare.search import Scale, Search

# The failing paths that are handed back.
_SHOWN = 8


class Risk(eqx.Module):
    """The probability that a score reaches a threshold at some step of a run. Print it.

    Attributes:
        value: the estimate. It is 0 if the search could not reach the threshold.
        stderr: its standard error. If the value is 0, it is half of the upper limit.
        interval: ``(low, high)``, of 95%. ``low`` is 0 if no run that reaches the threshold was
            found.
        thresholds: rising levels of the score. The last is the threshold.
        curve: the same probability for each of them.
        gradient: the derivative of the probability in each field that was named.
        gradient_stderr: its standard error, entry by entry. It is infinite if nothing is known.
        runs: how many runs were made in all.
        full_runs: how many of those were of the full model.
        noise: some paths that reach the threshold, for `solve` with the same start and method; or
            None if none was found. If full runs corrected the result, they reach it in full.
        advice: what limits the result.
    """

    value: float
    stderr: float
    interval: tuple[float, float]
    thresholds: Float[np.ndarray, " levels"]
    curve: Float[np.ndarray, " levels"]
    gradient: dict[str, np.ndarray]
    gradient_stderr: dict[str, np.ndarray]
    runs: int
    full_runs: int
    noise: Wiener | None
    advice: tuple[str, ...] = eqx.field(static=True, default=())

    def __repr__(self) -> str:
        low, high = self.interval
        chance = f"{self.value:.2e} ± {self.stderr:.1e}" if self.value else f"below {high:.1e}"
        lines = [
            f"The probability of reaching {self.thresholds[-1]:g} is {chance}.",
            f"  interval  {low:.2e} to {high:.2e}, of 95%",
            f"  runs      {self.runs:,}, of which {self.full_runs:,} of the full model",
        ]
        for name, value in self.gradient.items():
            error = np.linalg.norm(self.gradient_stderr[name])
            size = f"a norm of {np.linalg.norm(value):.2e}" if np.ndim(value) else f"{value:.2e}"
            lines.append(f"  gradient  {size} ± {error:.1e} in {name}")
        return "\n".join([*lines, *self.advice])


def _thresholds(scale: Scale, threshold: float) -> np.ndarray:
    return np.append(scale.levels[scale.levels < threshold], threshold)


def own_risk(search: Search, rtol: float, is_reduced: bool) -> Risk:
    """The result of a search that nothing corrects."""
    chance, interval, sample = search.chance, search.interval, search.sample
    scale = Scale(sample)
    thresholds = _thresholds(scale, search.goal)
    curve = np.minimum(scale.chance(thresholds), 1)
    advice = []
    if is_reduced:
        advice.append(
            "This is the reduced model's own probability. No full run has corrected it, and the "
            "interval does not hold the model's error."
        )
    shown = None
    if not chance.value:
        advice.append(
            f"No run reached the threshold. The highest score was {sample['score'].max():g}."
        )
    else:
        failing = search.failing
        paths = search.peaks.paths
        chosen = drawn(failing["weight"], min(_SHOWN, search.peaks.width), paths.generator)
        shown = paths.as_noise(failing["number"][chosen])
        if chance.error > rtol:
            advice.append(f"The search ended at its limit of runs, short of rtol={rtol:g}.")
    stderr = chance.value * chance.error if chance.value else interval[1] / 2
    return Risk(chance.value, stderr, interval, thresholds, curve, {}, {}, 0, 0, shown, (*advice,))


def corrected_risk(found: Corrected, rtol: float) -> Risk:
    """The result of a search that full runs have corrected."""
    search, reruns, correction, *_ = found
    value, stderr, interval = found.estimate()
    threshold = reruns.full.threshold
    thresholds = _thresholds(correction.scale, threshold)
    curve = np.append(
        np.clip(correction.curve(thresholds[:-1]) + found.missed.value, value, 1), value
    )

    # Those that fail in the reduced model too come first, so that either model can show them.
    failing = reruns.failing
    both = failing[failing["reduced"] >= threshold]
    numbers = (both if len(both) else failing)["number"][-min(_SHOWN, search.peaks.width) :]
    shown = search.peaks.paths.as_noise(numbers) if len(numbers) else None

    advice = []
    if found.is_poor and value:
        advice.append(
            f"The reduced model is too poor to guide the search: of {len(reruns.table)} of its "
            f"paths, {len(failing)} reach the threshold in full, and the interval is wide. Use a "
            "model that was fitted for this score at a higher load, or more full_runs."
        )
        warnings.warn(advice[-1], stacklevel=3)
    elif not value:
        highest = reruns.table["full"].max()
        advice.append(f"No run reached the threshold. The highest full score was {highest:g}.")
    elif stderr > rtol * value:
        advice.append(f"The reduced model's error leaves rtol={rtol:g} unmet. Raise full_runs.")
    return Risk(value, stderr, interval, thresholds, curve, {}, {}, 0, 0, shown, (*advice,))
