"""What the driver knows of an integrator."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
from jax import Array

from jaxrom._core.arrays import Parts
from jaxrom._core.checks import Check
from jaxrom._systems.field import Field

Step: TypeAlias = Callable[[Parts, Array, Array], Parts]
"""Advances a state by one increment ΔW, from the time t. A failed step gives NaN."""


class Plan(NamedTuple):
    """How to take steps in one solve.

    Attributes:
        field: the field, in the layout that the steps use.
        steps: ways to take the same step, the cheapest first. The driver moves on
            to the next when one fails.
        first: the index of the first way that is worth trying.
        is_implicit: whether a step solves an equation.
        checks: probes of what the method needs to be true of the system.
        prime: given a state and its time, adds the parts that each step leaves for the next.
        memory: how many of those parts, from the first on, last for the whole run. The others
            are primed anew in each block of steps.
    """

    field: Field
    steps: tuple[Step, ...]
    first: Array | int = 0
    is_implicit: bool = False
    checks: Callable[[], list[Check]] = list
    prime: Callable[[Parts, Array], Parts] = lambda state, t: state
    memory: int = 0

    @property
    def usual_steps(self) -> tuple[Step, ...]:
        """The ways but Newton's, which few solves need and which is slow to compile."""
        return self.steps[:-1] if self.is_implicit else self.steps


class Method(eqx.Module):
    """The base class of the integrators."""

    # Whether its steps converge to the Itô solution of the increment that they are given.
    _is_ito: ClassVar[bool] = False
    # Whether a step backwards undoes a step.
    _is_symmetric: ClassVar[bool] = False
    # Whether it keeps a structure's energy at any step. It then reads the structure's potential,
    # so a reduced model cannot take it.
    _keeps_energy: ClassVar[bool] = False

    @property
    def _factorises(self) -> bool:
        """Whether it solves with a sparse Jacobian, whose pattern the driver should then find."""
        return False

    @abc.abstractmethod
    def _plan(self, field: Field, like: Array, dt: Array) -> Plan:
        """Prepare the steps of length ``dt`` for states shaped as ``like``."""


def require_method(method: object) -> None:
    """Refuse anything but an integrator where one is expected."""
    if not isinstance(method, Method):
        raise TypeError(
            f"method={method!r} is not an integrator. Pass an instance, such as "
            "jaxrom.Midpoint(), jaxrom.StormerVerlet() or jaxrom.Heun()."
        )
