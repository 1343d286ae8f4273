"""Let NumPy do the single operations of work that runs once.

Outside `jit`, JAX compiles each operation for each new shape, in about 20 ms. The set-up of a fit
has a hundred of those, some of them in the user's own code.
"""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.core import Trace, eval_context
from jax.extend.core import set_current_trace, take_current_trace

from jaxrom._core.interpreter import interpret, is_worth_interpreting
from jaxrom._core.placement import is_unplaced


class _InNumPy(Trace):
    """Evaluates what is light, and leaves the rest to JAX."""

    def stage_value(self, val: Any) -> Any:
        with eval_context():
            return jax.device_put(np.array(val) if type(val) is np.ndarray else val)

    def process_primitive(self, primitive: Any, args: Any, params: Any, /) -> Any:
        with eval_context():
            program = _program(primitive, args, params)
            if program is None:
                return primitive.bind(*args, **params)
            values = interpret(program.jaxpr, program.consts, args)
            pairs = zip(values, program.out_avals, strict=True)
            # Only a number of Python's has a weak type.
            results = [jax.device_put(x.item() if y.weak_type else np.array(x)) for x, y in pairs]
        return results if primitive.multiple_results else results[0]

    def process_call(self, primitive: Any, function: Any, args: Any, params: Any, /) -> Any:
        with set_current_trace(self):
            return function.call_wrapped(*args)

    def process_custom_jvp_call(self, primitive: Any, function: Any, *rest: Any, **_: Any) -> Any:
        return self.process_call(primitive, function, rest[-1], {})

    process_custom_vjp_call = process_custom_jvp_call  # type: ignore[assignment]


_TRACE = _InNumPy()


def _program(primitive: Any, args: Sequence[Any], params: dict[str, Any]) -> Any:
    """The operation as a program, or None if JAX is to run it."""
    if primitive.name == "device_put" or not is_unplaced(list(args)):
        return None
    try:
        return _light(primitive, tuple(map(jax.typeof, args)), tuple(params.items()))
    except TypeError:  # a parameter has no hash
        return None


@functools.lru_cache(maxsize=512)
def _light(primitive: Any, avals: tuple[Any, ...], params: tuple[Any, ...]) -> Any:
    program = jax.make_jaxpr(functools.partial(primitive.bind, **dict(params)))(*avals)

    def can_be_made(aval: Any) -> bool:
        is_default = aval.dtype in map(jax.dtypes.canonicalize_dtype, (int, float, complex))
        return not aval.weak_type or (not aval.shape and is_default)

    is_light = is_worth_interpreting(program.jaxpr) and all(map(can_be_made, program.out_avals))
    return program if is_light else None


@contextlib.contextmanager
def in_numpy() -> Iterator[None]:
    """Within, light operations are not compiled. Under a transformation, nothing changes."""
    with eval_context():
        plain = _current()
    is_plain = _current() is plain and jax.sharding.get_abstract_mesh().empty
    with set_current_trace(_TRACE) if is_plain else contextlib.nullcontext():
        yield


def in_jax() -> contextlib.AbstractContextManager[Any]:
    """Undo `in_numpy`, for a compiled call."""
    return eval_context() if _current() is _TRACE else contextlib.nullcontext()


def _current() -> Any:
    with take_current_trace() as trace:
        return trace
