"""Cancel the padding that the derivative of a stencil adds and then cuts off again.

The gradient of an energy of ``diff(pad(q, 1))`` pads each neighbour's share to the full width, adds
those up, and crops the sum. A CPU computes each padded array in a loop of its own, without vector
units. If each share is cropped before the sum, XLA sees that no padding is left.
"""

from collections.abc import Iterator
from typing import Any

from jax import lax
from jax.extend.core import Var


def with_early_crops(jaxpr: Any) -> Any:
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
