"""Evaluate a traced program with NumPy, where compiling it would take longer than running it.

A program with a primitive that is not listed here is compiled like any other.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.core import Trace, eval_context
from jax.extend.core import Literal, jaxprs_in_params, set_current_trace

from jaxrom._backend.numpy_rules import FACTORISATIONS, RULES
from jaxrom._backend.placement import is_unplaced
from jaxrom._core.arrays import current_trace, is_untransformed

# An operation takes as long as this many entries, however small its arrays are.
_OVERHEAD = 2000
# A program of more entries than this takes tens of milliseconds, and may be called many times.
_MOST_ENTRIES = 3e7
# The passes that a loop of unknown length is taken to make.
_PASSES = 30


def is_worth_interpreting(jaxpr: Any) -> bool:
    """Whether NumPy has every operation of a program, and is quick at the whole."""
    return _entries(jaxpr) <= _MOST_ENTRIES


def _entries(jaxpr: Any) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        avals = [x.aval for x in (*equation.invars, *equation.outvars)]
        is_numeric = all(getattr(x.dtype, "kind", "V") in "biufc" for x in avals)
        is_empty = name in FACTORISATIONS and not all(x.size for x in avals)  # LAPACK refuses that
        if is_empty or not is_numeric or not (name in RULES or name in _CONTROL):
            return math.inf
        passes = _PASSES if name == "while" else equation.params.get("length", 1)
        total += passes * sum(map(_entries, jaxprs_in_params(equation.params)))
        total += _OVERHEAD + max((x.size for x in avals), default=0)
    return total


def interpret(jaxpr: Any, consts: Sequence[Any], args: Sequence[Any]) -> list[np.ndarray]:
    """The results of a program. As in compiled code, an overflow or a NaN is silent."""
    with np.errstate(all="ignore"):
        return _evaluate(jaxpr, consts, args)


def _evaluate(jaxpr: Any, consts: Sequence[Any], args: Sequence[Any]) -> list[np.ndarray]:
    known: dict[Any, np.ndarray] = {}

    def read(atom: Any) -> np.ndarray:
        dtype = atom.aval.dtype
        return np.asarray(atom.val, dtype) if isinstance(atom, Literal) else known[atom]

    def write(variables: Sequence[Any], values: Sequence[Any]) -> None:
        for variable, value in zip(variables, values, strict=True):
            known[variable] = np.asarray(value).astype(variable.aval.dtype, copy=False)

    write([*jaxpr.constvars, *jaxpr.invars], [*consts, *args])
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        rule = RULES.get(name) or _CONTROL[name]
        extra = {"carried": _count_carried(equation)} if name == "scan" else {}
        results = rule(*map(read, equation.invars), **equation.params, **extra)
        write(equation.outvars, results if equation.primitive.multiple_results else [results])
    return list(map(read, jaxpr.outvars))


def _run(program: Any, *args: Any) -> list[np.ndarray]:
    """A program within another, which may or may not hold constants."""
    return _evaluate(getattr(program, "jaxpr", program), getattr(program, "consts", ()), args)


def _call(*args: Any, jaxpr: Any = None, call_jaxpr: Any = None, **_: Any) -> list[np.ndarray]:
    return _run(call_jaxpr if jaxpr is None else jaxpr, *args)


def _cond(index: Any, *args: Any, branches: Sequence[Any], **_: Any) -> list[np.ndarray]:
    return _run(branches[int(index)], *args)


def _linear_solve(*args: Any, const_lengths: Any, jaxprs: Any) -> list[np.ndarray]:
    """The operands are the constants of each of four programs, and then the right-hand side."""
    first = const_lengths.matvec + const_lengths.vecmat
    constants = args[first : first + const_lengths.solve]
    return _run(jaxprs.solve, *constants, *args[sum(const_lengths) :])


def _platform_index(*, platforms: Sequence[Any]) -> int:
    """The branch for any platform. Those for a named one only steer its compiler."""
    return list(platforms).index(None)


def _while(
    *args: Any, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int
) -> Sequence[np.ndarray]:
    for_test = args[:cond_nconsts]
    for_body = args[cond_nconsts : cond_nconsts + body_nconsts]
    carry = args[cond_nconsts + body_nconsts :]
    # Under `vmap` there is a test for each member, and one that has ended keeps its values.
    while (goes_on := _run(cond_jaxpr, *for_test, *carry)[0]).any():
        pairs = zip(_run(body_jaxpr, *for_body, *carry), carry, strict=True)
        carry = [np.where(goes_on.T, new.T, old.T).T for new, old in pairs]
    return carry


def _scan(*args: Any, jaxpr: Any, length: int, reverse: bool, carried: int, **_: Any) -> list[Any]:
    """The operands are constants, then the carry, and then those with one more axis."""
    whole = sum(x.ndim == aval.ndim for x, aval in zip(args, jaxpr.in_avals, strict=True))
    constants, carry = args[: whole - carried], args[whole - carried : whole]
    stacks = [np.empty((length, *x.shape), x.dtype) for x in jaxpr.out_avals[carried:]]
    for i in range(length)[:: -1 if reverse else 1]:
        results = _run(jaxpr, *constants, *carry, *(x[i] for x in args[whole:]))
        carry = results[:carried]
        for stack, result in zip(stacks, results[carried:], strict=True):
            stack[i] = result
    return [*carry, *stacks]


def _count_carried(equation: Any) -> int:
    """JAX's versions say this in different ways, but only a stacked result gains an axis."""
    pairs = zip(equation.outvars, equation.params["jaxpr"].out_avals, strict=True)
    return sum(outer.aval.ndim == inner.ndim for outer, inner in pairs)


_CONTROL: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"), _call),
    "cond": _cond,
    "custom_linear_solve": _linear_solve,
    "platform_index": _platform_index,
    "scan": _scan,
    "while": _while,
}


# --- Let NumPy do the single operations of work that runs once.
#
# Outside `jit`, JAX compiles each operation for each new shape, in about 20 ms. The set-up of a fit
# has a hundred of those, some of them in the user's own code.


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
    is_plain = is_untransformed() and jax.sharding.get_abstract_mesh().empty
    with set_current_trace(_TRACE) if is_plain else contextlib.nullcontext():
        yield


def in_jax() -> contextlib.AbstractContextManager[Any]:
    """Undo `in_numpy`, for a compiled call."""
    return eval_context() if current_trace() is _TRACE else contextlib.nullcontext()
