"""What the driver knows of an integrator."""

import abc
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
from jax import Array

from jaxrom._core.arrays import Parts
from jaxrom._core.checks import Check
from jaxrom._systems.field import Field

Step: TypeAlias = Callable[[Parts, Array], Parts]
"""Advances a state by one increment ΔW. A failed step gives NaN."""


class Plan(NamedTuple):
    """How to take steps in one solve.

    Attributes:
        field: the field, in the layout that the steps use.
        steps: ways to take the same step, the cheapest first. The driver moves on
            to the next when one fails.
        first: the index of the first way that is worth trying.
        is_implicit: whether a step solves an equation.
        checks: what the method needs to be true of the system.
    """

    field: Field
    steps: tuple[Step, ...]
    first: Array | int = 0
    is_implicit: bool = False
    checks: tuple[Check, ...] = ()


class Method(eqx.Module):
    """The base class of the integrators."""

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
