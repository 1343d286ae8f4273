"""The integrator and the step that a fitted model takes by default."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrom._core.arrays import is_traced
from jaxrom._core.checks import Check
from jaxrom._integrators import traits
from jaxrom._integrators.composed import Composed, Subdivided
from jaxrom._integrators.method import Method
from jaxrom._integrators.midpoint import Midpoint
from jaxrom._noise.wiener import Wiener

# Two steps that differ by less than this share are one, in float32 too.
_SAME = 1e-5


def _named(name: str, base: Any = Method) -> Any:
    """The integrator of this name, which may be a user's own. Saved files hold these names."""
    found = (x if x.__name__ == name else _named(name, x) for x in base.__subclasses__())
    return next(filter(None, found), None)


class Pace(NamedTuple):
    """A method by name, its ``rtol``, and its step as a multiple of the training's ``dt``.

    ``order`` is that of a composition of the method, if it is one. ``checked`` lists the
    steps that were validated of a method that can resonate. It takes no other above the least.
    For each, ``lags`` holds what to add to the slip of the model's frame, or None. That undoes the
    step's own error in the speed of a wave. Each step is taken in so many ``pieces``.
    The noise that `fit` was given had a step of ``refinement`` times ``dt``.
    """

    name: str
    rtol: float | None
    step: int
    dt: float
    order: int | None = None
    checked: tuple[int, ...] = ()
    lags: tuple[Any, ...] = ()
    pieces: int = 1
    refinement: int = 1

    @classmethod
    def of(cls, method: Method, step: int, dt: float) -> "Pace":
        method, pieces = traits.subdivision(method)
        stage, order = traits.composition(method)
        rtol = float(getattr(stage, "rtol", -1))
        name = type(stage).__name__
        return cls(name, rtol if rtol >= 0 else None, step, dt, order, pieces=pieces)

    @property
    def method(self) -> Method:
        if (kind := _named(self.name)) is None:
            raise ValueError(f"The integrator {self.name} is unknown. Define it, or pass a method.")
        method = kind(**({} if self.rtol is None else {"rtol": self.rtol}))
        method = method if self.order is None else Composed(method, self.order)
        return method if self.pieces == 1 else Subdivided(method, self.pieces)

    def on(self, noise: Wiener, save_every: int) -> tuple[Method, int, list[Check]]:
        """The method, and the number of a noise's steps to take as one."""
        longest = self.step * self.dt * (1 + 1e-6)
        dt = noise.dt
        dt = jax.lax.stop_gradient(dt) if is_traced(dt) else dt
        most = self.step if is_traced(dt) else int(longest / float(dt))
        if not most:  # nothing is known of such a step, and this is the safest method
            return Midpoint(), 1, []
        whole = math.gcd(noise.steps, min(save_every, noise.steps))
        scale = self._scale(dt)
        steps = (n for n in range(min(most, whole), 1, -1) if not whole % n)
        step = next((n for n in steps if self._is_clear(n * scale)), 1)
        message = (
            f"This model was fitted on steps of {self.dt:g}. The noise's dt is longer, and is "
            "traced, so the model cannot choose its own step. Pass a method, or a concrete dt."
        )
        checks = [Check(jnp.asarray(step * dt <= longest), message)] if is_traced(dt) else []
        return self.method, step, checks

    def refinement_of(self, noise: Wiener) -> int:
        """The factor by which to refine a noise like that of the fit. It is 1 for any other."""
        if self.refinement == 1 or not noise.source.is_endless:
            return 1
        is_alike = math.isclose(self._scale(noise.dt), self.refinement, rel_tol=_SAME)
        return self.refinement if is_alike else 1

    def lag(self, noise: Wiener, step: int) -> Any:
        """That for so many steps of a noise. A traced ``dt`` is taken to be the training's."""
        multiple = step * self._scale(noise.dt)
        known = zip(self.checked, self.lags, strict=False)
        return next((lag for x, lag in known if math.isclose(x, multiple, rel_tol=_SAME)), None)

    def _scale(self, dt: Any) -> float:
        dt = jax.lax.stop_gradient(dt) if is_traced(dt) else dt
        return 1.0 if is_traced(dt) else float(dt) / self.dt

    def _is_clear(self, step: float) -> bool:
        """Whether a step, as a multiple of the training's, is known not to resonate."""
        if not self.checked or step <= min(self.checked):
            return True
        return any(math.isclose(step, checked, rel_tol=_SAME) for checked in self.checked)
