"""Loops that end on a test of their data, and their variants of fixed length.

An accelerator's host must wait for the device to learn whether such a loop goes on. A
loop whose length is known is launched without waiting.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxrom._core.jaxprs import equations, rewritten

VARIANTS = 2
"""The fixed lengths that are tried before the loop itself: a short one, and a longer."""

_go_on = Primitive("jaxrom_go_on")
_go_on.def_impl(lambda wanted, *_: wanted)
_go_on.def_abstract_eval(lambda wanted, *_: wanted)
batching.primitive_batchers[_go_on] = lambda operands, axes: (operands[0], axes[0])
mlir.register_lowering(_go_on, lambda _, wanted, *__: [wanted])


def go_on(wanted: Array, instead: Sequence[Array | bool]) -> Array:
    """The condition ``wanted`` of a loop. Variant number i takes ``instead[i]``."""
    return _go_on.bind(wanted, *map(jnp.asarray, instead))


def with_variants(closed: Any) -> list[Any]:
    """A program's variants, if it has such loops, and then the program."""
    if all(equation.primitive is not _go_on for equation in equations(closed.jaxpr)):
        return [closed]
    return [*(_variant(closed, number) for number in range(VARIANTS)), closed]


def _variant(closed: Any, number: int) -> Any:
    """A program with other conditions in all its loops."""

    def rule(equation: Any) -> Any:
        if equation.primitive is not _go_on:
            return equation
        return equation.replace(primitive=lax.copy_p, invars=[equation.invars[1 + number]])

    return rewritten(closed, rule)
