"""The integrator and the step that a fitted model takes by default."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrom._core.arrays import is_traced
from jaxrom._core.checks import Check
from jaxrom._integrators.baoab import BAOAB
from jaxrom._integrators.composed import Composed
from jaxrom._integrators.explicit import R2, Heun
from jaxrom._integrators.exponential import Exponential
from jaxrom._integrators.method import Method
from jaxrom._integrators.midpoint import Midpoint
from jaxrom._integrators.stormer_verlet import StormerVerlet
from jaxrom._noise.wiener import Wiener

# These names are in saved files.
_METHODS: dict[str, Any] = {
    x.__name__: x for x in (Midpoint, StormerVerlet, Exponential, BAOAB, Heun, R2)
}


class Pace(NamedTuple):
    """A method by name, its ``rtol``, and its step as a multiple of the training's ``dt``.

    ``order`` is that of a composition of the method, if it is one.
    """

    name: str
    rtol: float | None
    step: int
    dt: float
    order: int | None = None

    @classmethod
    def of(cls, method: Method, step: int, dt: float) -> "Pace":
        if isinstance(method, Composed):
            return cls.of(method.method, step, dt)._replace(order=method.order)
        rtol = float(getattr(method, "rtol", -1))
        return cls(type(method).__name__, rtol if rtol >= 0 else None, step, dt)

    @property
    def method(self) -> Method:
        method = _METHODS[self.name](**({} if self.rtol is None else {"rtol": self.rtol}))
        return method if self.order is None else Composed(method, self.order)

    def on(self, noise: Wiener, save_every: int) -> tuple[Method, int, list[Check]]:
        """The method, and the number of a noise's steps to take as one."""
        longest, dt = self.step * self.dt * (1 + 1e-6), noise.dt
        dt = jax.lax.stop_gradient(dt) if is_traced(dt) else dt
        most = self.step if is_traced(dt) else int(longest / float(dt))
        if not most:  # nothing is known of such a step, and this is the safest method
            return Midpoint(), 1, []
        whole = math.gcd(noise.steps, min(save_every, noise.steps))
        step = next(n for n in range(min(most, whole), 0, -1) if not whole % n)
        message = (
            f"This model was fitted on steps of {self.dt:g}. The noise's dt is longer, and is "
            "traced, so the model cannot choose its own step. Pass a method, or a concrete dt."
        )
        checks = [Check(jnp.asarray(step * dt <= longest), message)] if is_traced(dt) else []
        return self.method, step, checks
