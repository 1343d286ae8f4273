"""The runs that a cheaper model must match."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrom._noise.wiener import independent
from jaxrom._training.accuracy import Errors
from jaxrom._training.runner import Grid, Member, Runner
from jaxrom._training.runs import BUDGET, FullModel, Study

_FEWEST_SAVES, _MOST_SAVES = 50, 400
_CORNERS, _INTERIOR = 8, 4
# A step is taken only if one this much longer is stable too, since other runs may be wilder.
_HEADROOM = 1.25


class Validation:
    """Cases across the range, each on a fresh path of its own.

    Attributes:
        stride: the number of steps between their saves.
        steps: the multiples of the noise's step that land on those saves, longest first.
    """

    def __init__(self, study: Study, is_stride_given: bool) -> None:
        self.judge, steps = study.judge, study.noise.steps
        self.members = [
            Member(values, study.start(values, number), independent(study.noise, number=number))
            for number, values in enumerate(validation_cases(study.cases))
        ]
        room = BUDGET // (study.like.nbytes * len(self.members))
        least = self.stride = study.stride(min(room, _MOST_SAVES))
        if not is_stride_given:
            strides = range(least, max(2 * least, steps // _FEWEST_SAVES + 1))
            self.stride = max(strides, key=lambda x: (len(_divisors(math.gcd(x, steps))), -x))
        self.steps = _spaced(math.gcd(study.save_every if is_stride_given else self.stride, steps))
        self.truth: dict[Member, np.ndarray] = {}

    def run(self, full: FullModel) -> Iterator[None]:
        for member, ys in zip(self.members, full.run(self.members, self.stride), strict=True):
            self.truth[member] = ys.copy()
            yield

    def errors(self, runner: Runner, grid: Grid, limit: float, persist: bool = False) -> Errors:
        """The worst errors, or those of the first run that is past ``limit``.

        That run goes first the next time. With ``persist``, a failed one gets every fallback.
        """
        found, members = [], list(self.members)
        for member, ys in zip(members, runner.run(members, grid), strict=True):
            if persist and not np.isfinite(ys).all():
                ys = runner.solve(member, grid, throw=False)
            found.append(self.judge.errors(ys, self.truth[member]))
            if found[-1].judged > limit:
                break
        worst = members[int(np.argmax([each.judged for each in found]))]
        self.members.sort(key=lambda member: member is not worst)
        return Errors.worst(found)

    def is_stable(self, runner: Runner, grid: Grid) -> bool:
        length = int(runner.job.noise.steps / _HEADROOM) // grid.step * grid.step
        runs = runner.run(self.members, grid._replace(length=length, stretch=_HEADROOM))
        most = 4 * np.max([self._reach(ys) for ys in self.truth.values()], axis=0)
        return all((self._reach(ys) <= most).all() for ys in runs)

    def _reach(self, ys: np.ndarray) -> np.ndarray:
        return np.abs(ys).reshape(len(ys), self.judge.parts, -1).max(axis=(0, 2))


def _divisors(number: int) -> list[int]:
    small = [n for n in range(1, math.isqrt(number) + 1) if not number % n]
    return sorted({*small, *(number // n for n in small)}, reverse=True)


def _spaced(number: int) -> list[int]:
    kept = [number]
    for divisor in _divisors(number):
        kept += [divisor] * (1.15 * divisor <= kept[-1])
    return kept


def validation_cases(cases: dict[str, Array], interior: int = _INTERIOR) -> list[dict[str, Array]]:
    """The corners of the range (at most eight), and then random cases inside it."""
    generator, cases = np.random.default_rng(0), jax.device_get(cases)
    varied = [name for name, values in cases.items() if (values != values[0]).any()]
    corners = list(itertools.islice(itertools.product((0, 1), repeat=len(varied)), _CORNERS + 1))
    if len(corners) > _CORNERS:  # opposite pairs reach both ends of every parameter
        half = generator.integers(2, size=(_CORNERS // 2, len(varied)))
        corners = [*half, *(1 - half)]
    positions = [*corners, *generator.uniform(size=(interior, len(varied)))]

    def between(values: Any, share: float) -> Any:
        if values.ndim == 1:
            return values.min() + share * np.ptp(values)
        # Arrays have no order: go along the line of the training values.
        row, part = divmod(share * (len(values) - 1), 1)
        return (1 - part) * values[int(row)] + part * values[min(int(row) + 1, len(values) - 1)]

    def at(position: Any) -> dict[str, Array]:
        shares = dict(zip(varied, map(float, position), strict=True))
        return {
            name: jnp.asarray(between(x, shares.get(name, 0)), x.dtype) for name, x in cases.items()
        }

    return [at(position) for position in positions]
