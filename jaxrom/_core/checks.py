"""Validation of user input."""

import difflib
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxrom._core.arrays import is_traced


class Check(NamedTuple):
    """A condition on array values, which may be known only once a program runs."""

    passed: Array
    message: str


def enforce(checks: Iterable[Check]) -> None:
    """Raise for the first failed check among those whose value is known."""
    for passed, message in checks:
        if not is_traced(passed) and not np.asarray(passed).all():
            raise ValueError(message)


def require_concrete(value: Any, what: str, remedy: str) -> None:
    """Refuse a tracer where a size or an index is chosen from values."""
    if is_traced(value):
        raise TypeError(
            f"{what} needs concrete values, but was given a JAX tracer (it was "
            f"called under jit, vmap or grad). {remedy}"
        )


def count(value: Any, name: str, minimum: int = 1) -> int:
    """Return ``value`` as a Python integer of at least ``minimum``."""
    require_concrete(value, f"`{name}`", "It sets a shape: pass a Python integer.")
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name}={value!r} is not an integer. Pass a Python int.") from None
    if number < minimum:
        raise ValueError(f"{name}={number} is too small. Use at least {minimum}.")
    return number


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name closest to a misspelt one, if any."""
    close = difflib.get_close_matches(name, list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""
