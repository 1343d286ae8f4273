"""Catch a function of the full state on its way to a reduced one."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxrom._core.arrays import is_traced
from jaxrom._reduction.output import Output
from jaxrom._systems import contract
from jaxrom._systems.sde import SDE

_REMEDY = "A reduced model gives it the reduced state. Pass rom.output(f) in place of f."


def require_reduced(function: Any, model: SDE, dim: int, size: int, is_fitted_for: bool) -> None:
    """Refuse a function that is plainly of the full state, whose length is ``size``.

    JAX clamps an index and shortens a slice in silence, so such a function may well run.
    """
    owner = getattr(function, "__self__", None)
    if isinstance(function, Output) or size <= dim or isinstance(owner, type(model)):
        return
    if is_fitted_for:
        reason = "it is the one that `fit` was given"
    elif isinstance(owner, type(contract.full(model))) and contract.full(model) is not model:
        reason = "it is a method of the full system"
    else:
        reason = _evidence(_Probed(function), dim, size)
    if reason:
        raise ValueError(f"The observed function is one of the full state: {reason}. {_REMEDY}")


def is_same_function(a: Any, b: Any) -> bool:
    """Whether two callables are one. Each look-up of a method makes a new object."""
    return a is b or (
        hasattr(a, "__func__")
        and a.__func__ is getattr(b, "__func__", None)
        and type(a.__self__) is type(b.__self__)
    )


class _Probed:
    """A function, known by its code and the shapes of its arrays."""

    def __init__(self, function: Callable[..., Any]) -> None:
        leaves, tree = jax.tree.flatten(function)
        self.function = function
        self.key = tree, tuple(x.shape if eqx.is_array(x) else id(x) for x in leaves)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Probed) and self.key == other.key


@functools.lru_cache(maxsize=32)
def _evidence(probed: _Probed, dim: int, size: int) -> str:
    """Which entries a function reads shows in whether a NaN there reaches its result."""
    reads = functools.partial(_reads, probed.function)
    full = reads(size, (0, size), (dim, size), (0, 0))
    if full is None:
        return ""
    reduced = reads(dim, (0, dim))
    if reduced is None:
        return f"it takes a state of length {size}, and fails on one of {dim}"
    reads_any, reads_later, is_undefined = full
    if is_undefined or not reads_later:
        return ""
    longer = reads(2 * size, (size, 2 * size))
    # One that reads all entries of any state, as a norm does, may be meant for this one.
    if (reads_any and not reduced[0]) or (longer is not None and not longer[0]):
        return f"it reads entries past the {dim} that the reduced state has"
    return ""


@jax.default_matmul_precision("highest")
def _reads(function: Callable[..., Any], size: int, *spans: tuple[int, int]) -> list[bool] | None:
    """For each span of a state of this size, whether it is read. None if the call fails."""
    states = np.tile(1.5 + np.cos(np.arange(size)), (len(spans), 1))
    for state, (start, stop) in zip(states, spans, strict=True):
        state[start:stop] = np.nan
    try:
        with jax.ensure_compile_time_eval(), jax.debug_nans(False):
            results = jax.tree.leaves(jax.jit(jax.vmap(lambda y: function(y)))(states))
    except Exception:  # the user's code may raise anything, and will again in the solve
        return None
    if is_traced(results):
        return [False] * len(spans)
    return [any(np.isnan(np.asarray(x)[i]).any() for x in results) for i in range(len(spans))]
