"""Which transformations a user's code has rules for."""

from collections.abc import Callable
from typing import Any

import jax

from jaxrom._core.jaxprs import equations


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
