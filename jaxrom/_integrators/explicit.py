"""Explicit Runge–Kutta methods."""

from typing import ClassVar

from jax import Array

from jaxrom._core.arrays import Parts
from jaxrom._integrators.method import Method, Plan
from jaxrom._systems.field import Field


class EulerMaruyama(Method):
    """The Euler–Maruyama method for an `ItoSDE`: y ↦ y + a(y) Δt + b(y) ΔW.

    It takes no derivative of the diffusion, so it suits one that has none, such as
    a clipped square root. Its strong order is ½, or 1 for additive noise, and its
    weak order is 1. It refuses a Stratonovich system that has noise.
    """

    _is_ito: ClassVar[bool] = True

    def _plan(self, field: Field, like: Array, dt: Array) -> Plan:
        if field.channels and not field.is_ito:
            raise ValueError(
                "EulerMaruyama converges to the Itô solution, but this equation is in "
                "Stratonovich form, as every model but a full ItoSDE is. Use Heun() or "
                "Midpoint() or, if you mean Itô, subclass jaxrom.ItoSDE."
            )

        def step(y: Parts, dw: Array, t: Array) -> Parts:
            return tuple(a + b for a, b in zip(y, field.increment(y, dt, dw, t), strict=True))

        return Plan(field, (step,))


class _TwoStage(Method):
    """The second-order family whose second stage is at the fraction ``_node``."""

    _node: ClassVar[float]

    def _plan(self, field: Field, like: Array, dt: Array) -> Plan:
        late = 1 / (2 * self._node)

        def step(y: Parts, dw: Array, t: Array) -> Parts:
            first = field.increment(y, dt, dw, t)
            stage = tuple(a + self._node * b for a, b in zip(y, first, strict=True))
            second = field.increment(stage, dt, dw, t + self._node * dt)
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
