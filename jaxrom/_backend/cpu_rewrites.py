"""Rewrite the steps of a run into the form that a CPU runs fastest."""

import functools
import itertools
import math
import operator
from collections.abc import Iterator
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
    """The same program, in which a crop of a sum of padded arrays is a sum of their crops."""
    if not any(_pads(equation) for equation in jaxpr.eqns):
        return jaxpr
    makers: dict[Var, Any] = {}
    equations = []

    def crop(equation: Any) -> None:
        whole, *rest = equation.invars
        total = makers.get(whole) if isinstance(whole, Var) else None
        if total is None or total.primitive.name != "add_any":
            equations.append(equation)
            return
        shares = [Var(equation.outvars[0].aval) for _ in total.invars]
        for addend, share in zip(total.invars, shares, strict=True):
            crop(equation.replace(invars=[addend, *rest], outvars=[share]))
        equations.append(total.replace(invars=shares, outvars=equation.outvars))

    for equation in _inlined(jaxpr):
        if _is_crop(equation):
            crop(equation)
        else:
            equations.append(equation)
        makers.update(dict.fromkeys(equation.outvars, equations[-1]))
    return jaxpr.replace(eqns=equations)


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


def _inlined(jaxpr: Any) -> Iterator[Any]:
    """Its equations, with those of each call that pads in the place of that call."""
    for call in jaxpr.eqns:
        if call.primitive.name != "jit" or not _pads(call):
            yield call
            continue
        inner = getattr(call.params["jaxpr"], "jaxpr", call.params["jaxpr"])
        # Two calls may share one program, so each gets variables of its own.
        names = dict(zip(inner.invars, call.invars, strict=True))
        made = {x for equation in inner.eqns for x in equation.outvars}
        results = list(zip(inner.outvars, call.outvars, strict=True))
        names |= {x: Var(x.aval) for x in made}
        names |= {x: outer for x, outer in results if isinstance(x, Var) and x in made}

        def renamed(atoms: Any, names: dict[Var, Any] = names) -> list[Any]:
            return [names[x] if isinstance(x, Var) else x for x in atoms]

        for equation in inner.eqns:
            yield equation.replace(
                invars=renamed(equation.invars), outvars=renamed(equation.outvars)
            )
        for own, outer in zip(renamed(inner.outvars), call.outvars, strict=True):
            if own is not outer:  # an argument, a constant, or a result that is returned twice
                yield call.replace(primitive=lax.copy_p, invars=[own], outvars=[outer], params={})
