"""Copy an Equinox module without running its constructor."""

from typing import Any, TypeVar

import equinox as eqx

M = TypeVar("M", bound=eqx.Module)


def with_fields(module: M, /, **values: Any) -> M:
    """A shallow copy with these fields set, which nothing converts or checks.

    Never use `copy.copy` on a module. Equinox takes such a copy to be still under construction,
    and so holds it, with all its arrays, until the process ends.
    """
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), **values)
    return copy
