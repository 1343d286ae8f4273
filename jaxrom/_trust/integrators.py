"""The integrators under which a model was validated."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxrom._core.arrays import is_traced
from jaxrom._integrators import traits
from jaxrom._integrators.method import Method

# An iteration to this relative tolerance is as good as one to round-off.
_CONVERGED = 1e-8


class Integrator(NamedTuple):
    """A method, its tolerances, and the longest step in time at which it was accurate."""

    name: str
    rtol: Any
    atol: Any
    step: float

    @classmethod
    def of(cls, method: Method, step: float) -> "Integrator":
        method, pieces = traits.subdivision(method)
        stage, order = traits.composition(method)
        name = type(stage).__name__
        name += "" if order is None else f" of order {order}"
        name += "" if pieces == 1 else f" in {pieces} pieces"
        tolerances = (getattr(stage, x, 0.0) for x in ("rtol", "atol"))
        rtol, atol = (x if is_traced(x) else float(x) for x in tolerances)
        return cls(name, rtol, atol, step)


def longest_step(validated: Sequence[Integrator], method: Method) -> Any:
    """The longest step at which a method is known to be accurate, or 0.

    A tighter tolerance is as good as the validated one. A negative ``rtol`` is the tightest.
    """
    own = Integrator.of(method, 0.0)
    library = jnp if is_traced((own.rtol, own.atol)) else np
    longest = 0.0
    for known in validated:
        if known.name == own.name:
            is_tight = (own.rtol <= max(known.rtol, _CONVERGED)) & (own.atol <= known.atol)
            longest = library.maximum(longest, known.step * is_tight)
    return longest
