"""Sets of parameter values."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrom._core.arrays import Numbers, as_real, is_traced, strongly_typed


def grid(**axes: Numbers) -> dict[str, Array]:
    """Every combination of some parameter values, as the cases of a `sweep`.

    Args:
        **axes: the values of each parameter.

    Returns:
        A dict of arrays of one length, in which the last name varies fastest.

    Raises:
        ValueError: if there is no parameter, or one has no values.

    Example:
        ```python
        import jaxrom

        cases = jaxrom.grid(beta=[1, 2], epsilon=[3, 4, 5])
        assert cases["beta"].tolist() == [1, 1, 1, 2, 2, 2]
        ```
    """
    if not axes:
        raise ValueError("grid() needs a parameter, as in grid(beta=[0.1, 0.2]).")
    values = {name: as_real(v, name) for name, v in axes.items()}
    # JAX would compile each of the operations below, so it takes only what is traced.
    xp: Any = jnp if is_traced(values) else np
    values = {name: xp.atleast_1d(array) for name, array in values.items()}
    for name, array in values.items():
        if not len(array):
            raise ValueError(f"{name} has no values. Give at least one.")
    indices = np.indices([len(array) for array in values.values()])
    pairs = zip(values.items(), indices, strict=True)
    return {name: jax.device_put(array[index.ravel()]) for (name, array), index in pairs}


def as_cases(cases: Mapping[str, Numbers]) -> dict[str, Array]:
    """Check that ``cases`` maps names to arrays of one length."""
    if not isinstance(cases, Mapping):
        raise TypeError(
            f"cases is a {type(cases).__name__}. Pass a dict of parameter names to "
            "arrays, or use jaxrom.grid(...)."
        )
    arrays = {name: as_real(value, f"cases[{name!r}]") for name, value in cases.items()}
    lengths = {name: array.shape[:1] for name, array in arrays.items()}
    if len(set(lengths.values())) != 1 or set(lengths.values()) & {(), (0,)}:
        shapes = {name: array.shape for name, array in arrays.items()}
        raise ValueError(
            f"cases must hold one or more arrays of one length, but its shapes are "
            f"{shapes}. For every combination of values, use jaxrom.grid(...)."
        )
    return {name: strongly_typed(array) for name, array in arrays.items()}


def count_cases(cases: Mapping[str, Array]) -> int:
    """The number of cases; 1 for a plain solve, which has none."""
    return len(next(iter(cases.values()))) if cases else 1
