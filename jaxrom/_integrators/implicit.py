"""The options that implicit methods share."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrom._core.arrays import as_real, is_traced
from jaxrom._core.checks import count
from jaxrom._integrators.method import Method
from jaxrom._integrators.stopping import Stopping
from jaxrom._systems.field import Field

# Stands for the default, so that giving a tolerance does not recompile either.
_BY_PRECISION = -1.0


class ImplicitMethod(Method):
    """A method whose steps solve an equation by iteration."""

    rtol: Array | np.ndarray
    atol: Array | np.ndarray
    max_iterations: Array | np.ndarray

    _is_symmetric: ClassVar[bool] = True

    def __init__(self, rtol: ArrayLike | None, atol: ArrayLike, max_iterations: int) -> None:
        self.rtol = np.array(_BY_PRECISION) if rtol is None else _tolerance(rtol, "rtol")
        self.atol = _tolerance(atol, "atol")
        self.max_iterations = np.array(count(max_iterations, "max_iterations"), np.int32)

    def __repr__(self) -> str:
        rtol = None if not is_traced(self.rtol) and self.rtol < 0 else self.rtol
        return (
            f"{type(self).__name__}(rtol={rtol}, atol={self.atol}, "
            f"max_iterations={self.max_iterations})"
        )

    def _stopping(self, field: Field, unknowns: Array, groups: int) -> Stopping:
        """The bounds for unknowns that fall into ``groups``, such as q and p."""
        dtype = unknowns.dtype
        default = 1e-12 if jnp.finfo(dtype).bits == 64 else 1e-6
        rtol, atol = (lax.stop_gradient(jnp.asarray(x, dtype)) for x in (self.rtol, self.atol))
        rtol = jnp.where(rtol < 0, default, rtol)
        # An entry gets some slack, since one may always be passing through zero. The
        # many coordinates of a basis fall off by design, and those of q share a unit.
        modal = field.is_dense and unknowns.size > 4 * groups
        shared = field.is_uniform or unknowns.size == groups or (modal and field.is_paired)
        entry_rtol = None if shared else rtol ** (0.5 if modal else 0.875)
        return Stopping(rtol, atol, jnp.asarray(self.max_iterations, jnp.int32), groups, entry_rtol)


def _tolerance(value: ArrayLike, name: str) -> Array | np.ndarray:
    if is_traced(value):
        return as_real(value, name)
    number = np.asarray(value)
    if number.shape or number.dtype.kind not in "fiu" or not 0 <= number < np.inf:
        raise ValueError(f"{name}={value!r} is not a tolerance. Use a number ≥ 0.")
    return number.astype(float)
