"""Decide where CPU kernels begin and end.

XLA's CPU runtime dispatches each operation of a loop on its own, which dominates
the cost of small systems. An experimental attribute turns that off for one call.
It fails to compile around anything that XLA hands to a library (FFTs, LAPACK,
callbacks, matrix-matrix products, long reductions), so it is applied only to
programs made wholly of operations known to be safe.

Set the environment variable ``JAXROM_ONE_KERNEL=0`` to switch it off.
"""

import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import eval_jaxpr
from jax.extend.core import Primitive, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters import ad, batching, mlir

from jaxrom._backend.cpu_rewrites import LIBRARY_REDUCTION, for_cpu

# From JAX 0.12 on, XLA merges small loops by itself, to the same effect.
_NEEDED = jax.__version_info__ < (0, 12)

_REDUCTIONS = {"reduce_sum", "reduce_max", "reduce_min"}
_SAFE = {
    *("jit", "pjit", "closed_call", "custom_jvp_call", "custom_linear_solve"),
    *("scan", "while", "cond", "stop_gradient", "copy", "iota", "select_n"),
    *("checkpoint", "remat2", "reduce_precision"),
    *("optimization_barrier", "platform_index", "empty2", "jaxrom_go_on", "jaxrom_apart"),
    *("add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min"),
    *("integer_pow", "pow", "square", "sqrt", "rsqrt", "floor", "rem", "is_finite"),
    *("exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "logistic"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not"),
    *("reduce_and", "reduce_or", "convert_element_type", "broadcast_in_dim"),
    *("reshape", "squeeze", "transpose", "rev", "slice", "split", "pad"),
    *("concatenate", "stack", "unstack", "dynamic_slice", "dynamic_update_slice"),
}


def one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function of arrays so that it is one CPU kernel, where that is safe."""

    def wrapped(*args: Any) -> Any:
        traced, shape = jax.make_jaxpr(function, return_shape=True)(*args)
        traced = for_cpu(traced)
        if not _NEEDED or os.environ.get("JAXROM_ONE_KERNEL") == "0":
            results = jaxpr_as_fun(traced)(*args)
        elif is_fusible(traced.jaxpr):
            results = _tagged_call(jaxpr_as_fun(traced), args)
        else:  # the steps may be safe, where what comes before and after them is not
            tagged = traced.jaxpr.replace(eqns=list(map(_with_tag, traced.jaxpr.eqns)))
            results = eval_jaxpr(tagged, traced.consts, *args)
        return jax.tree.unflatten(jax.tree.structure(shape), results)

    return wrapped


def _with_tag(equation: Any) -> Any:
    """A loop as one kernel, if that is safe. Any other equation stays as it is."""
    if equation.primitive.name != "scan" or not all(map(is_fusible, _subprograms(equation))):
        return equation

    def loop(*args: Array) -> list[Array]:
        return _tagged_call(functools.partial(equation.primitive.bind, **equation.params), args)

    [call] = jax.make_jaxpr(jax.jit(loop))(*(x.aval for x in equation.invars)).eqns
    return equation.replace(primitive=call.primitive, params=call.params)


def is_accelerator() -> bool:
    """Whether to work as suits a GPU. ``JAXROM_AS_GPU=1`` lets a CPU test that."""
    return os.environ.get("JAXROM_AS_GPU") == "1" or jax.default_backend() != "cpu"


def stays_on_one_device(lowering: Any) -> bool:
    """Whether XLA will not partition the code being lowered: a kernel cannot communicate."""
    context = lowering.module_context.axis_context
    if hasattr(context, "manual_axes"):  # inside `shard_map`
        return set(context.manual_axes) >= set(context.mesh.axis_names)
    return getattr(context, "num_devices", None) == 1


def unfused(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function, and on a CPU keep XLA from merging it with its neighbours.

    XLA copies a long chain of cheap operations into each of its readers, where it
    runs several times and often without vector units. It fuses across a barrier,
    but not across a branch, so the call is put in one that is always taken.
    """

    traced = jax.jit(function, inline=True)  # once, for all three of its uses

    def never(*args: Any) -> Any:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), traced.eval_shape(*args))

    def in_a_branch(*args: Any) -> Any:
        return lax.cond(lax.optimization_barrier(True), traced, never, *args)

    return lax.platform_dependent(*args, cpu=in_a_branch, default=traced)


def unfused_value(x: Array) -> Array:
    """The identity. A CPU computes it once for all readers, and its derivatives too."""
    return _apart.bind(x)


@jax.custom_jvp
def unfused_derivative(x: Array) -> Array:
    """The identity. A CPU computes its tangent or cotangent once, for all readers."""
    return x


@unfused_derivative.defjvp
def _unfused_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return unfused_derivative(*primals), _apart.bind(*tangents)


# The identity. It becomes a branch only when it is lowered, since branches are slow to transform.
_apart = Primitive("jaxrom_apart")
_apart.def_impl(lambda x: x)
_apart.def_abstract_eval(lambda x: x)
ad.deflinear2(_apart, lambda cotangent, _: [_apart.bind(cotangent)])
batching.defvectorized(_apart)
mlir.register_lowering(_apart, lambda _, x: [x])
mlir.register_lowering(
    _apart, mlir.lower_fun(lambda x: unfused(lambda x: x, x), False), platform="cpu"
)


def _tagged_call(run: Callable[..., Any], args: Sequence[Array]) -> list[Array]:
    # A later JAX may drop this module. It needs no tag, and so never comes here.
    from jax.experimental.xla_metadata import set_xla_metadata

    filled = [i for i, arg in enumerate(args) if arg.size]

    def call(*given: Array) -> tuple[list[Array], list[Array]]:
        known = dict(zip(filled, given, strict=True))
        whole = [known[i] if a.size else jnp.zeros(a.shape, a.dtype) for i, a in enumerate(args)]
        # XLA aborts on such a call if nothing in it reads one of its arguments.
        return run(*whole), [arg.reshape(-1)[:1] for arg in given]

    # It also aborts if it can see that an argument is a constant above 10,000 bytes.
    hidden = lax.optimization_barrier([args[i] for i in filled])
    tagged: Any = set_xla_metadata(
        jax.jit(call)(*hidden), xla_cpu_small_call="true", inlineable="false"
    )
    return tagged[0]


def is_fusible(jaxpr: Any) -> bool:
    """Whether XLA emits code for every operation of a program itself."""
    return all(
        _is_safe(equation) and all(map(is_fusible, _subprograms(equation)))
        for equation in jaxpr.eqns
    )


def _subprograms(equation: Any) -> list[Any]:
    if equation.primitive.name == "custom_linear_solve":
        return [equation.params["jaxprs"].solve.jaxpr]
    return list(jaxprs_in_params(equation.params))


def _is_safe(equation: Any) -> bool:
    name = equation.primitive.name
    if name in _REDUCTIONS:
        size = equation.invars[0].aval.size
        return size < LIBRARY_REDUCTION or size == equation.outvars[0].aval.size
    if name == "dot_general":
        (contracted, _), (batched, _) = equation.params["dimension_numbers"]
        left, right = (atom.aval for atom in equation.invars)
        length = math.prod(left.shape[axis] for axis in contracted)
        is_vector = min(left.size, right.size) == length
        plain = max(left.ndim, right.ndim) <= 2 and len(contracted) <= 1
        small = max(left.size, right.size) < LIBRARY_REDUCTION
        both_vectors = left.size == right.size
        return plain and not batched and is_vector and (small or not both_vectors)
    return name in _SAFE
