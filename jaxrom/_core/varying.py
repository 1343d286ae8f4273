"""Hide from a function that its arguments differ between the devices of a `shard_map`.

JAX records that in their types, and then refuses any loop that starts from a
constant. Code that never communicates needs no such record.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

# The identity, but for the axes that the type of its result varies along.
_retype = Primitive("jaxrom_retype")


def on_each_device(function: Callable[[Any], Any], arrays: Any) -> Any:
    """``function(arrays)``, whose results vary along every axis that an argument does."""
    axes = frozenset().union(*map(_axes, jax.tree.leaves(arrays)))
    if not axes:
        return function(arrays)

    def hidden(x: Array) -> Array:
        # The gradient of what the devices share is their sum, which this cast gives.
        missing = tuple(sorted(axes - _axes(x)))
        x = lax.pcast(x, missing, to="varying") if missing else x
        return _retype.bind(x, old=axes, new=frozenset())

    results = function(jax.tree.map(hidden, arrays))
    return jax.tree.map(lambda x: _retype.bind(x, old=frozenset(), new=axes), results)


def _axes(x: Array) -> frozenset[Any]:
    return jax.typeof(x).manual_axis_type.varying


def _abstract(x: Any, *, old: frozenset[Any], new: frozenset[Any]) -> Any:
    return x.update(manual_axis_type=x.manual_axis_type.update(varying=new))


_retype.def_impl(lambda x, **_: x)
_retype.def_abstract_eval(_abstract)
ad.deflinear2(_retype, lambda cotangent, _, old, new: [_retype.bind(cotangent, old=new, new=old)])
batching.defvectorized(_retype)
mlir.register_lowering(_retype, lambda _, x, **__: [x])
