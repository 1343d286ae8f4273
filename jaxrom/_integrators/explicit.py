"""Explicit two-stage Runge–Kutta methods."""

from typing import ClassVar

from jax import Array

from jaxrom._core.arrays import Parts
from jaxrom._integrators.method import Method, Plan
from jaxrom._systems.field import Field


class _TwoStage(Method):
    """The second-order family whose second stage is at the fraction ``_node``."""

    _node: ClassVar[float]

    def _plan(self, field: Field, like: Array, dt: Array) -> Plan:
        late = 1 / (2 * self._node)

        def step(y: Parts, dw: Array) -> Parts:
            first = field.increment(y, dt, dw)
            stage = tuple(a + self._node * b for a, b in zip(y, first, strict=True))
            second = field.increment(stage, dt, dw)
            return tuple(
                a + (1 - late) * b + late * c for a, b, c in zip(y, first, second, strict=True)
            )

        return Plan(field, (step,))


class Heun(_TwoStage):
    """The stochastic Heun method: y ↦ y + ½ f(y) + ½ f(y + f(y)).

    Here f = a Δt + b ΔW. It is explicit and not symplectic. Its strong order is 1
    for commuting noises, and ½ otherwise.
    """

    _node: ClassVar[float] = 1.0


class R2(_TwoStage):
    """The R2 (Ralston) method: y ↦ y + ¼ f(y) + ¾ f(y + ⅔ f(y)).

    Here f = a Δt + b ΔW. It is explicit and not symplectic. Its strong order is 1
    for commuting noises, and ½ otherwise.
    """

    _node: ClassVar[float] = 2 / 3
