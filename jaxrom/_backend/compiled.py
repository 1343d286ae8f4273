"""Compile functions of pytrees: for good, for a while, or not at all."""

import collections
import contextlib
import dataclasses
import functools
import gc
import itertools
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax.core import eval_context

from jaxrom._backend.digest import stamps
from jaxrom._backend.interpreter import in_jax, interpret, is_worth_interpreting
from jaxrom._backend.jaxprs import live
from jaxrom._backend.placement import is_unplaced
from jaxrom._backend.reach import is_ours
from jaxrom._backend.threads import count_cores
from jaxrom._core.arrays import is_staged, is_traced

F = TypeVar("F", bound=Callable[..., Any])

# A search compiles about this many versions of one function that the next may reuse.
_KEPT = 12
# XLA's older CPU emitters compile in little over half the time. Their code is as fast on small
# dense arrays, and up to twice as slow on a mesh.
BRISK = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
# These compile several times faster, into code that runs a few times slower.
_HASTY: dict[str, Any] = BRISK | {"xla_backend_optimization_level": 0}
# These take about half the time of the default. Their code is as fast on a few hundred numbers,
# and up to a fifth slower on many thousands.
_QUICK: dict[str, Any] = BRISK | {"xla_backend_optimization_level": 1}
# XLA would cut each sum of over 32 terms into three kernels, which pays only for long sums.
_QUICK["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
if count_cores() == 1:
    _QUICK["xla_cpu_parallel_codegen_split_count"] = 1
# An option that the user has set is left as it is.
_QUICK = {name: x for name, x in _QUICK.items() if name not in os.environ.get("XLA_FLAGS", "")}


class _Version:
    """The code for one kind of argument.

    Attributes:
        latest: all but the arrays of the last call. If JAX traces again, it reads that code.
        used: when that call was made.
    """

    def __init__(self, function: Callable[..., Any], options: dict[str, Any] | None) -> None:
        @jax.default_matmul_precision("highest")
        def call(arrays: list[Any]) -> Any:
            tree, fixed = self.latest
            results = function(*jax.tree.unflatten(tree, _merged(fixed, arrays)))
            arrays, *rest = _separated(results)
            return arrays, _Fixed(rest)

        call.__name__ = function.__name__
        self.latest: tuple[Any, tuple[Any, ...]] = None, ()
        self.used = 0
        self.is_new = True
        self.call = jax.jit(call, compiler_options=options)
        self._program: tuple[Any, Any, Any] | None = None

    def interpreted(self, arrays: list[Any]) -> Any:
        """The same results by NumPy, unless it is quicker to compile."""
        if self._program is None:
            traced = self.call.trace(arrays)
            jaxpr = live(traced.jaxpr.jaxpr)
            is_light = is_worth_interpreting(jaxpr) and not is_traced(traced.jaxpr.consts)
            self._program = jaxpr if is_light else None, traced.jaxpr.consts, traced.out_info[1]
        jaxpr, consts, rest = self._program
        if jaxpr is None or len(jaxpr.invars) != len(arrays):
            return self.call(arrays)
        return jax.device_put([np.array(x) for x in interpret(jaxpr, consts, arrays)]), rest


_SHORT_LIVED: list[dict[Any, _Version]] = []
_VERSIONS: dict[Callable[..., Any], Callable[[Any], tuple[_Version, list[Any], bool]]] = {}
_clock = itertools.count()
_lock = threading.RLock()


def compiled(function: F, kept: int | None = None, options: dict[str, Any] | None = None) -> F:
    """Like `equinox.filter_jit`, with matrix products at full precision, and quicker to call.

    A user's class is known by its last `stamp`. So an edit of its code compiles anew, and a class
    that is defined again with the same code does not.

    Args:
        function: of pytrees, whose leaves that are no arrays are taken as constants.
        kept: for how many kinds of argument the code is kept, the latest first. None is all.
        options: for XLA, to make compiling quick.
    """
    versions: collections.OrderedDict[Any, _Version] = collections.OrderedDict()
    if kept:
        _SHORT_LIVED.append(versions)

    @functools.wraps(function)
    def wrapped(*args: Any) -> Any:
        with in_jax():
            return called(*args)

    def version_for(args: Any) -> tuple[_Version, list[Any], bool]:
        """The code, its arrays, and whether it is compiled with the options."""
        arrays, tree, fixed = _separated(args)
        # Code that becomes part of a caller's is compiled as that is.
        hurries = options is not None and not (is_traced(arrays) or is_staged())
        outline, classes = _outline(tree)
        code = tuple(stamps.get(cls, cls) for cls in classes)
        shapes = kept and (jax.enable_x64.value, *((x.shape, x.dtype) for x in arrays))
        key = outline, code, fixed, hurries, shapes
        with _lock:
            if key not in versions:
                versions[key] = _Version(function, options if hurries and options else None)
            own = versions[key]
            own.used = next(_clock)
            own.latest = tree, fixed
            if kept:
                versions.move_to_end(key)
                if len(versions) > kept:
                    versions.popitem(last=False)
        return own, arrays, hurries

    def called(*args: Any) -> Any:
        own, arrays, hurries = version_for(args)
        is_light = hurries and options is _HASTY and is_unplaced(arrays)
        is_new, own.is_new = own.is_new, False
        with _without_collection() if is_new else contextlib.nullcontext():
            results, rest = own.interpreted(arrays) if is_light else own.call(arrays)
        return jax.tree.unflatten(rest.value[0], _merged(rest.value[1], results))

    _VERSIONS[wrapped] = version_for
    return cast(F, wrapped)


def lowered_text(function: Callable[..., Any], *args: Any) -> str:
    """The StableHLO of a call of a `compiled` function. The call itself need not trace again."""
    with in_jax(), _without_collection():
        own, arrays, _ = _VERSIONS[function](args)
        return own.call.lower(arrays).as_text()


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """A trace keeps most objects that it makes, and Python would search them for cycles often."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def by_size(
    function: F, kept: int | None = None, options: dict[str, Any] | None = None
) -> Callable[[bool], F]:
    """Given whether a call is small, the function compiled quickly or else as by `compiled`."""
    quick, other = compiled(function, kept, _QUICK), compiled(function, kept, options)
    return lambda is_small: quick if is_small else other


def short_lived(function: F) -> F:
    """For a search, which tries models of ever new shapes.

    JAX would keep the code for thousands of those, at some megabytes each.
    """
    return compiled(function, _KEPT)


def brisk(function: F) -> F:
    """`short_lived`, for code that takes longer to compile than to run. No rival may get it."""
    return compiled(function, _KEPT, BRISK)


def brisk_by_size(function: F) -> Callable[[bool], F]:
    """Given whether a call is small, the function compiled quickly or else as `brisk` does."""
    return by_size(function, _KEPT, BRISK)


def hasty(function: F) -> F:
    """For code that runs seldom. NumPy evaluates it if it is light; else it is not optimised."""
    return compiled(function, _KEPT, _HASTY)


def once(function: Callable[..., Any], *args: Any, is_hasty: bool = False) -> Any:
    """``function(*args)`` in NumPy arrays, at once even inside a trace. No code is kept."""
    with eval_context(), jax.default_matmul_precision("highest"):
        traced = jax.jit(function).trace(*args)
        jaxpr = live(traced.jaxpr.jaxpr)
        if not is_worth_interpreting(jaxpr):
            return jax.device_get(traced.lower().compile(_HASTY if is_hasty else None)(*args))
    results = interpret(jaxpr, traced.jaxpr.consts, jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(traced.out_info), results)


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


@dataclasses.dataclass(frozen=True)
class _Outline:
    """The structure of a pytree, with a blank for each class of a user's."""

    nodes: tuple[Any, ...]

    @functools.cached_property
    def _hash(self) -> int:
        return hash(tuple(node[:2] for node in self.nodes))

    def __hash__(self) -> int:
        return self._hash


@functools.lru_cache(maxsize=128)
def _outline(tree: Any) -> tuple[_Outline, tuple[type, ...]]:
    """The outline of a structure, and the classes that fill its blanks."""
    nodes = []
    classes = []
    waiting = [tree]
    while waiting:
        node = waiting.pop()
        cls, static = node.node_data() or (None, None)
        # One of ours has a stamp too, if it holds a user's function.
        if cls is not None and issubclass(cls, eqx.Module):
            classes.append(cls)
            cls = cls if is_ours(cls) else None
        nodes.append((cls, len(node.children()), static))
        waiting += node.children()
    return _Outline(tuple(nodes)), tuple(classes)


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
