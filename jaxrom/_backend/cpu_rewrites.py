"""Rewrite the steps of a run into the form that a CPU runs fastest."""

import collections
import functools
import itertools
import math
import operator
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Var

from jaxrom._backend.jaxprs import as_call, live, rewritten


def for_cpu(program: Any) -> Any:
    """A jaxpr of the same function."""
    # A gradient leaves the energy's own sum unread, and that would keep a loop from one kernel.
    return rewritten(program, _written_out, lambda jaxpr: live(_with_early_crops(jaxpr)))


# --- Write sums over short axes out as additions.
#
# XLA hands a large reduction to a library that is made for long axes. On the two or three
# components of a mesh's cells, in float32, that is a hundred times slower than additions.
# A matrix product over so short an axis, as a model of a few modes has, can then join a loop's one
# kernel too.

# From this many elements on, XLA gives a reduction to a library.
LIBRARY_REDUCTION = 4096
_MOST_TERMS = 4


def _written_out(equation: Any) -> Any:
    name = equation.primitive.name
    if name == "reduce_sum" and _is_short(equation.invars[0].aval, equation.params["axes"]):
        return as_call(equation, functools.partial(_sum, equation.params["axes"]))
    if name == "dot_general":
        numbers = (contracted, _), _ = equation.params["dimension_numbers"]
        shape = equation.invars[0].aval.shape
        if 0 < math.prod(shape[axis] for axis in contracted) <= _MOST_TERMS:
            return as_call(equation, functools.partial(_product, numbers))
    return equation


def _is_short(aval: Any, axes: Any) -> bool:
    terms = math.prod(aval.shape[axis] for axis in axes)
    return aval.size >= LIBRARY_REDUCTION and 1 < terms <= _MOST_TERMS


def _sum(axes: Any, x: Array) -> Array:
    choices = [range(n) if axis in axes else [slice(None)] for axis, n in enumerate(x.shape)]
    return functools.reduce(operator.add, (x[index] for index in itertools.product(*choices)))


def _product(numbers: Any, a: Array, b: Array) -> Array:
    """`lax.dot_general`, whose result has the batch axes, and then those left of a and of b."""
    contracted, batched = numbers
    shared = len(contracted[0]) + len(batched[0])
    left, right = (
        jnp.moveaxis(x, (*summed, *kept), range(shared))
        for x, summed, kept in zip((a, b), contracted, batched, strict=True)
    )
    left = lax.expand_dims(left, range(a.ndim, a.ndim + b.ndim - shared))
    right = lax.expand_dims(right, range(shared, a.ndim))
    return _sum(range(len(contracted[0])), left * right)


# --- Cancel the padding that the derivative of a stencil adds and then cuts off again.
#
# The gradient of an energy of `diff(pad(q, 1))` pads each neighbour's share to the full width, adds
# those up, and crops the sum. A CPU computes each padded array in a loop of its own, without vector
# units. If each share is cropped before the sum, XLA sees that no padding is left.


def _with_early_crops(jaxpr: Any) -> Any:
    """The same program. If it pads at all, each crop of a sum becomes a sum of crops."""
    if not any(_pads(equation) for equation in jaxpr.eqns):
        return jaxpr
    jaxpr = _inlined(jaxpr)
    inputs = (*jaxpr.outvars, *(x for equation in jaxpr.eqns for x in equation.invars))
    readers = collections.Counter(x for x in inputs if isinstance(x, Var))
    # The sums of a derivative that have one reader, and so need not be formed.
    sums = {
        x.outvars[0]: x
        for x in jaxpr.eqns
        if x.primitive.name == "add_any" and readers[x.outvars[0]] == 1
    }
    equations = []
    for equation in jaxpr.eqns:
        equations += _before_sums(equation, sums) if _is_crop(equation) else [equation]
    return jaxpr.replace(eqns=equations)


def _before_sums(crop: Any, sums: dict[Var, Any]) -> list[Any]:
    """The equations that crop each addend of the operand, and then add those up."""
    found = []
    waiting = [crop]
    while waiting:
        crop = waiting.pop()
        whole, *rest = crop.invars
        if not (isinstance(whole, Var) and whole in sums):
            found.append(crop)
            continue
        shares = [Var(crop.outvars[0].aval) for _ in sums[whole].invars]
        found.append(sums[whole].replace(invars=shares, outvars=crop.outvars))
        for addend, share in zip(sums[whole].invars, shares, strict=True):
            waiting.append(crop.replace(invars=[addend, *rest], outvars=[share]))
    return found[::-1]


def _is_crop(equation: Any) -> bool:
    """A slice; or a padding of negative width, which is how `pad` is transposed."""
    if equation.primitive is not lax.pad_p:
        return equation.primitive is lax.slice_p
    return all(width <= 0 for axis in equation.params["padding_config"] for width in axis)


def _pads(equation: Any) -> bool:
    """Whether it is a padding, or a call that makes one, as `jnp.pad` does."""
    if equation.primitive.name != "jit":
        return equation.primitive is lax.pad_p
    inner = equation.params["jaxpr"]
    return not inner.consts and any(x.primitive is lax.pad_p for x in inner.eqns)


def _inlined(jaxpr: Any) -> Any:
    """The program, with the equations of each call that pads in the place of that call."""
    results: dict[Var, Any] = {}
    equations = []
    for outer in jaxpr.eqns:
        arguments = _renamed(outer.invars, results)
        if outer.primitive.name != "jit" or not _pads(outer):
            equations.append(outer.replace(invars=arguments))
            continue
        inner = getattr(outer.params["jaxpr"], "jaxpr", outer.params["jaxpr"])
        names = dict(zip(inner.invars, arguments, strict=True))
        for equation in inner.eqns:
            # Two calls may share one program, so each gets variables of its own.
            inputs = _renamed(equation.invars, names)
            outputs = [Var(x.aval) for x in equation.outvars]
            names.update(zip(equation.outvars, outputs, strict=True))
            equations.append(equation.replace(invars=inputs, outvars=outputs))
        results.update(zip(outer.outvars, _renamed(inner.outvars, names), strict=True))
    return jaxpr.replace(eqns=equations, outvars=_renamed(jaxpr.outvars, results))


def _renamed(atoms: Any, names: dict[Var, Any]) -> list[Any]:
    return [names.get(x, x) if isinstance(x, Var) else x for x in atoms]
