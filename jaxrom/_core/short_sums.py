"""Write sums over short axes out as additions, before a CPU compiles them.

XLA hands a large reduction to a library that is made for long axes. On the two or three
components of a mesh's cells, in float32, that is a hundred times slower than additions.
An outer product sums over no axis, and as a plain product it can join a loop's one kernel.
"""

import functools
import itertools
import math
import operator
from typing import Any

import jax
from jax import Array, lax

from jaxrom._core.jaxprs import as_call, rewritten

# From this many elements on, XLA gives a reduction to a library.
LIBRARY_REDUCTION = 4096
_MOST_TERMS = 4


def write_out(program: Any) -> Any:
    """A jaxpr of the same function. It is ``program`` if nothing changes."""
    return rewritten(program, _written_out)


def _written_out(equation: Any) -> Any:
    name = equation.primitive.name
    if name == "reduce_sum" and _is_short(equation.invars[0].aval, equation.params["axes"]):
        return as_call(equation, functools.partial(_sum, equation.params["axes"]))
    if name == "dot_general" and not jax.tree.leaves(equation.params["dimension_numbers"]):
        return as_call(equation, _outer)
    return equation


def _is_short(aval: Any, axes: Any) -> bool:
    terms = math.prod(aval.shape[axis] for axis in axes)
    return aval.size >= LIBRARY_REDUCTION and 1 < terms <= _MOST_TERMS


def _sum(axes: Any, x: Array) -> Array:
    choices = [range(n) if axis in axes else [slice(None)] for axis, n in enumerate(x.shape)]
    return functools.reduce(operator.add, (x[index] for index in itertools.product(*choices)))


def _outer(a: Array, b: Array) -> Array:
    shape = a.shape + b.shape
    left = lax.broadcast_in_dim(a, shape, range(a.ndim))
    return left * lax.broadcast_in_dim(b, shape, range(a.ndim, len(shape)))
