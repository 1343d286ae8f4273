"""Walk and rewrite traced programs."""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import Literal, jaxprs_in_params


def equations(jaxpr: Any) -> Iterator[Any]:
    """Those of a program, and of all programs within it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def live(jaxpr: Any) -> Any:
    """The program without the equations that its results do not need."""
    needed = {x for x in jaxpr.outvars if not isinstance(x, Literal)}
    kept = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(equation.outvars):
            kept.append(equation)
            needed.update(x for x in equation.invars if not isinstance(x, Literal))
    return jaxpr if len(kept) == len(jaxpr.eqns) else jaxpr.replace(eqns=kept[::-1])


def rewritten(
    value: Any, rule: Callable[[Any], Any], then: Callable[[Any], Any] = lambda jaxpr: jaxpr
) -> Any:
    """A program in which ``rule`` has replaced each equation, and ``then`` each whole program.

    The innermost come first.
    ``value`` is a jaxpr, open or closed, or any other parameter of an equation. What does not
    change stays the same object, so that JAX's caches still know it.
    """
    if isinstance(value, tuple):
        parts = [rewritten(part, rule, then) for part in value]
        if _are_same(parts, value):
            return value
        return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
    if not hasattr(value, "eqns"):
        return value
    if (inner := getattr(value, "jaxpr", value)) is not value:
        new = rewritten(inner, rule, then)
        return value if new is inner else value.replace(jaxpr=new)

    def visited(equation: Any) -> Any:
        params = {name: rewritten(x, rule, then) for name, x in equation.params.items()}
        is_same = _are_same(params.values(), equation.params.values())
        return rule(equation if is_same else equation.replace(params=params))

    new = [visited(equation) for equation in value.eqns]
    return then(value if _are_same(new, value.eqns) else value.replace(eqns=new))


def as_call(equation: Any, function: Callable[..., Any], inputs: Sequence[Any] = ()) -> Any:
    """The equation as a call of a function that computes the same, from its own or other inputs.

    One that mixes precisions, or whose arrays are placed on a mesh, is left as it is.
    """
    inputs = list(inputs or equation.invars)
    avals = [x.aval for x in (*inputs, *equation.outvars)]
    if not all(x.sharding.mesh.empty and x.dtype == avals[0].dtype for x in avals):
        return equation
    shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in inputs]
    [call] = jax.make_jaxpr(jax.jit(function))(*shapes).eqns
    return equation.replace(primitive=call.primitive, invars=inputs, params=call.params)


def _are_same(new: Iterable[Any], old: Iterable[Any]) -> bool:
    return all(map(operator.is_, new, old))


# --- Which transformations a user's code has rules for.


def has_jvp(function: Callable[[Any], Any], x: Any) -> bool:
    """Whether forward mode works, which a `custom_vjp` or a callback prevents."""
    try:
        traced = jax.make_jaxpr(lambda x, v: jax.jvp(function, (x,), (v,)))(x, x)
    except (TypeError, ValueError, NotImplementedError):
        return False
    # The tangent of a `custom_vjp` can be traced and transposed, but not evaluated.
    return all(equation.primitive.name != "custom_lin" for equation in equations(traced.jaxpr))


def has_vmap(jaxpr: Any) -> bool:
    """Whether a program can be batched, which a callback must say how to do."""
    return not any(
        equation.primitive.name == "pure_callback" and equation.params.get("vmap_method") is None
        for equation in equations(jaxpr)
    )
