"""Compile functions of pytrees: for good, or for a while."""

import collections
import contextlib
import dataclasses
import functools
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import equinox as eqx
import jax

from jaxrom._core.arrays import is_staged, is_traced

F = TypeVar("F", bound=Callable[..., Any])

# A search compiles about this many versions of one function that the next may reuse.
_KEPT = 12
# XLA's older CPU emitters compile in little over half the time. Their code is as fast on small
# dense arrays, and up to twice as slow on a mesh.
_BRISK = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
# These compile several times faster, into code that runs a few times slower.
_HASTY = _BRISK | {"xla_backend_optimization_level": 0}


@dataclasses.dataclass
class _Version:
    """The code for one kind of argument, and when it was last used."""

    call: Callable[..., Any]
    used: int = 0


_SHORT_LIVED: list[dict[Any, _Version]] = []
_clock = itertools.count()
_lock = threading.RLock()


def compiled(function: F, kept: int | None = None, options: dict[str, Any] | None = None) -> F:
    """Like `equinox.filter_jit`, with matrix products at full precision, and quicker to call.

    Args:
        function: of pytrees, whose leaves that are no arrays are taken as constants.
        kept: for how many kinds of argument the code is kept, the latest first. None is all.
        options: for XLA, to make compiling quick.
    """
    versions: collections.OrderedDict[Any, _Version] = collections.OrderedDict()
    if kept:
        _SHORT_LIVED.append(versions)

    def version(tree: Any, fixed: tuple[Any, ...], options: Any) -> Any:
        @jax.default_matmul_precision("highest")
        def call(arrays: list[Any]) -> Any:
            results = function(*jax.tree.unflatten(tree, _merged(fixed, arrays)))
            arrays, *rest = _separated(results)
            return arrays, _Fixed(rest)

        call.__name__ = function.__name__
        return jax.jit(call, compiler_options=options)

    @functools.wraps(function)
    def wrapped(*args: Any) -> Any:
        arrays, tree, fixed = _separated(args)
        # Code that becomes part of a caller's is compiled as that is.
        hurries = bool(options) and not (is_traced(arrays) or is_staged())
        key = tree, fixed, hurries, kept and tuple((x.shape, x.dtype) for x in arrays)
        with _lock:
            if (own := versions.get(key)) is None:
                own = versions[key] = _Version(version(tree, fixed, options if hurries else None))
            own.used = next(_clock)
            if kept:
                versions.move_to_end(key)
                if len(versions) > kept:
                    versions.popitem(last=False)
        results, rest = own.call(arrays)
        return jax.tree.unflatten(rest.value[0], _merged(rest.value[1], results))

    return cast(F, wrapped)


def short_lived(function: F) -> F:
    """For a search, which tries models of ever new shapes.

    JAX would keep the code for thousands of those, at some megabytes each.
    """
    return compiled(function, _KEPT)


def brisk(function: F) -> F:
    """`short_lived`, for code that takes longer to compile than to run. No rival may get it."""
    return compiled(function, _KEPT, _BRISK)


def hasty(function: F) -> F:
    """`short_lived`, for code that runs too seldom to be worth optimising."""
    return compiled(function, _KEPT, _HASTY)


@contextlib.contextmanager
def freeing_unused() -> Iterator[None]:
    """Afterwards, free the short-lived code that was not used within.

    Each of a series of searches then keeps what the next is likely to need, and no more.
    """
    began = next(_clock)
    yield
    with _lock:
        for versions in _SHORT_LIVED:
            for key in [key for key, version in versions.items() if version.used < began]:
                del versions[key]


def _separated(tree: Any) -> tuple[list[Any], Any, tuple[Any, ...]]:
    """The arrays, the structure, and the other leaves with None in the place of each array."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = []
    fixed = []
    for leaf in leaves:
        if eqx.is_array(leaf):
            arrays.append(leaf)
            fixed.append(None)
        else:
            fixed.append((type(leaf), leaf))
    return arrays, structure, tuple(fixed)


def _merged(fixed: tuple[Any, ...], arrays: list[Any]) -> list[Any]:
    given = iter(arrays)
    return [next(given) if leaf is None else leaf[1] for leaf in fixed]


@jax.tree_util.register_static
class _Fixed:
    """The part of a result that is no array."""

    def __init__(self, value: Any) -> None:
        self.value = value
