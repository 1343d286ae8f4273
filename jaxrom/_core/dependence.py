"""How the outputs of a function depend on its inputs, read from its trace.

The answer errs towards dependence, and holds for every value of the inputs. That
makes it safe to specialise code on, which a numerical probe would not be.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "checkpoint", "remat2"}
# Linear in their floating-point operands. A predicate or an index that depends on
# the input already has infinite degree.
_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "fft", "copy"),
    *("reshape", "squeeze", "transpose", "rev", "broadcast_in_dim", "select_n"),
    *("slice", "split", "pad", "concatenate", "stack", "unstack", "gather"),
    *("scatter-add", "dynamic_slice", "convert_element_type", "real", "imag"),
}
_NOTHING = frozenset[int]()

T = TypeVar("T")


def dependence(function: Callable[..., Any], *args: Any) -> list[frozenset[int]]:
    """For each leaf of the result, the positions of the leaves of ``args`` it reads."""
    jaxpr = jax.make_jaxpr(function)(*args).jaxpr
    inputs = [frozenset([i]) for i in range(len(jaxpr.invars))]
    return _propagate(jaxpr, inputs, _NOTHING, _sources)


def inputs_read(function: Callable[..., Any], *args: Any) -> frozenset[int]:
    """The positions of the leaves of ``args`` that any part of the result reads."""
    return _NOTHING.union(*dependence(function, *args))


def is_affine(function: Callable[[Any], Any], x: Any) -> bool:
    """Whether a function's code shows that it is a polynomial of degree ≤ 1."""
    jaxpr = jax.make_jaxpr(function)(x).jaxpr
    return max(_propagate(jaxpr, [1.0] * len(jaxpr.invars), 0.0, _degree)) <= 1


def _sources(equation: Any, operands: list[frozenset[int]]) -> frozenset[int]:
    if equation.primitive.name == "integer_pow" and equation.params["y"] == 0:
        return _NOTHING
    return _NOTHING.union(*operands)


def _degree(equation: Any, operands: list[float]) -> float:
    name, highest = equation.primitive.name, max(operands, default=0)
    is_float = all(jnp.issubdtype(x.aval.dtype, jnp.inexact) for x in equation.outvars)
    if highest == 0 or (name in _LINEAR and is_float):
        return highest
    if name in ("mul", "dot_general"):
        return sum(operands)
    if name == "div" and operands[1] == 0:
        return operands[0]
    if name == "integer_pow" and equation.params["y"] in (0, 1):
        return highest if equation.params["y"] else 0
    return math.inf


def _propagate(
    jaxpr: Any, inputs: list[T], constant: T, rule: Callable[[Any, list[T]], T]
) -> list[T]:
    """Carry a property of values through a program, by a rule for each operation."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> T:
        return constant if isinstance(atom, Literal) else known.get(atom, constant)

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        inner = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
        if equation.primitive.name in _CALLS and inner is not None:
            results = _propagate(getattr(inner, "jaxpr", inner), operands, constant, rule)
        else:
            results = [rule(equation, operands)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]
