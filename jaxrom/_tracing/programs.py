"""The work on each summand, as elementwise operations on vectors that run over the sites."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrom._tracing.nodes import Node


class Entries(NamedTuple):
    """For each site, one entry of a node. Without a node, ``index`` is itself the value."""

    node: Node | None
    index: np.ndarray  # type: ignore[assignment]


@dataclass(eq=False)
class Value:
    """One number for each site: an input, a known constant, or a function of other values."""

    function: Callable[..., Any] | None = None
    operands: tuple["Value", ...] = ()
    constant: Any = None


@dataclass(eq=False)
class Program:
    """Some outputs at each of ``count`` sites.

    Attributes:
        reads: the inputs that are affine in the state.
        data: the inputs that are fixed arrays.
        shared: the inputs that all sites share: entries of small nodes.
        steps: the values that are computed, in order.
        indices: the arguments whose values decide which entries are read.
    """

    count: int
    reads: dict[Value, Entries] = field(default_factory=dict)
    data: dict[Value, Entries] = field(default_factory=dict)
    shared: dict[Value, Entries] = field(default_factory=dict)
    steps: list[Value] = field(default_factory=list)
    outputs: list[Value] = field(default_factory=list)
    indices: set[Node] = field(default_factory=set)

    def run(self, rows: Sequence[Array], data: Sequence[Array], shared: Sequence[Array]) -> list:
        """The outputs. One that is the same at all sites may be a scalar."""
        values: dict[Value, Any] = {}
        for inputs, given in ((self.reads, rows), (self.data, data), (self.shared, shared)):
            for (value, (node, _)), array in zip(inputs.items(), given, strict=True):
                values[value] = array if node is None else jnp.asarray(array, node.dtype)
        for step in self.steps:
            assert step.function is not None
            values[step] = step.function(*(values.get(x, x.constant) for x in step.operands))
        return [values.get(output, output.constant) for output in self.outputs]


def take(wanted: Sequence[Entries], lookup: Callable[[list[Node]], list[Any]]) -> list[Array]:
    """The entries, from a function that evaluates nodes."""
    nodes = list(dict.fromkeys(node for node, _ in wanted if node is not None))
    values = dict(zip(nodes, lookup(nodes), strict=True))
    return [
        jnp.asarray(index) if node is None else _pick(jnp.ravel(values[node]), index)
        for node, index in wanted
    ]


def _pick(flat: Array, index: np.ndarray) -> Array:
    """``flat[index]``, as a slice where it is one: that keeps the index out of the program."""
    if not index.ndim:
        return flat[int(index)]
    stride = int(index[1] - index[0]) if len(index) > 1 else 1
    if stride > 0 and (np.diff(index) == stride).all():
        return flat[int(index[0]) : int(index[-1]) + 1 : stride]
    return flat[index]
