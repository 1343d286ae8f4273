"""How the outputs of a function depend on its inputs, read from its trace.

The answer errs towards dependence, and holds for every value of the inputs. That
makes it safe to specialise code on, which a numerical probe would not be.
"""

from collections.abc import Callable
from typing import Any

import jax

from jaxrom._tracing.graph import Graph
from jaxrom._tracing.nodes import Node, cone
from jaxrom._tracing.primitives import ELEMENTWISE


def dependence(function: Callable[..., Any], *args: Any) -> list[frozenset[int]]:
    """For each leaf of the result, the positions of the leaves of ``args`` it reads."""
    inputs, outputs = _read(function, args)
    return [frozenset(i for i, x in enumerate(inputs) if x in y.sources) for y in outputs]


def inputs_read(function: Callable[..., Any], *args: Any) -> frozenset[int]:
    """The positions of the leaves of ``args`` that any part of the result reads."""
    return frozenset[int]().union(*dependence(function, *args))


def is_affine(function: Callable[[Any], Any], x: Any) -> bool:
    """Whether a function's code shows that it is a polynomial of degree ≤ 1."""
    return all(output.degree <= 1 for output in _read(function, (x,))[1])


def is_elementwise(function: Callable[[Any], Any], x: Any) -> bool:
    """Whether a function's code shows that each entry of its result reads that entry alone."""
    moving = [node for node in cone(_read(function, (x,))[1]) if node.degree and node.inputs]
    return all(node.name in ELEMENTWISE and node.shape == x.shape for node in moving)


def _read(function: Callable[..., Any], args: Any) -> tuple[list[Node], list[Node]]:
    traced, graph = jax.make_jaxpr(function)(*args), Graph({}, values_only=True)
    inputs = [graph.argument(aval, "state") for aval in traced.in_avals]
    return inputs, graph.absorb(traced, inputs, None)
