"""One value of a traced program, and the evaluation of such values."""

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import equinox
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive

_OURS = Path(__file__).parent.parent
_LIBRARIES = tuple(f"{Path(str(m.__file__)).parent}{os.sep}" for m in (jax, equinox, np))


class Origin(NamedTuple):
    """The call stack of an operation, and the library function that it is a part of."""

    traceback: Any = None
    function: str | None = None

    @property
    def line(self) -> str:
        """``file:line`` of the innermost frame in the user's code; empty if there is none."""
        for frame in getattr(self.traceback, "frames", ()):
            path = Path(frame.file_name)
            if path.is_relative_to(_OURS) and path.parent.name != "problems":
                if path.name == "pieces.py":  # from here outwards, the stack is the caller's
                    break
            elif not is_library(frame.file_name) and path.name != "contextlib.py":
                return f"{frame.file_name}:{frame.line_num}"
        return ""


NOWHERE = Origin()


def is_library(text: str) -> bool:
    """Whether a text names a source file of JAX, Equinox or NumPy."""
    return any(folder in text for folder in _LIBRARIES)


@dataclass(eq=False, repr=False)
class Node:
    """An argument, a constant, or one result of an operation.

    Attributes:
        number: grows along the program, so sorting by it gives an order of evaluation.
        degree: as a polynomial in the state; infinite if it is none.
        sources: the arguments that it reads.
        varies: whether it reads a scalar parameter.
        is_steady: whether it reads neither the time nor a sum over the state's entries.
    """

    number: int
    name: str
    shape: tuple[int, ...]
    dtype: Any
    operation: Primitive | Callable[..., Any] | None = None
    params: Mapping[str, Any] = field(default_factory=dict)
    inputs: tuple["Node", ...] = ()
    output: int = 0
    value: Any = None
    degree: float = 0
    sources: frozenset["Node"] = frozenset()
    varies: bool = False
    is_steady: bool = True
    origin: Origin = NOWHERE

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_inexact(self) -> bool:
        return jnp.issubdtype(self.dtype, jnp.inexact)

    @property
    def is_complex(self) -> bool:
        return jnp.issubdtype(self.dtype, jnp.complexfloating)

    @property
    def is_affine(self) -> bool:
        """Whether it is a fixed affine function of the state."""
        return self.degree <= 1 and self.is_steady

    def apply(self, operands: Sequence[Any], **changes: Any) -> Any:
        """Its operation on other operands."""
        operation = self.operation
        assert operation is not None, "an argument was given no value"
        if not isinstance(operation, Primitive):
            return operation(*operands)
        return bind(operation, operands, {**self.params, **changes})[self.output]


@jax.default_matmul_precision("highest")
def bind(primitive: Primitive, operands: Sequence[Any], params: Any) -> Sequence[Any]:
    """The results of one equation of a jaxpr."""
    params = primitive.get_bind_params(params)
    functions, params = params if isinstance(params, tuple) else ((), params)
    results = primitive.bind(*functions, *operands, **params)
    return results if primitive.multiple_results else [results]


def cone(nodes: Iterable[Node], stop: Callable[[Node], bool] = lambda _: False) -> list[Node]:
    """All that some nodes are computed from, in order, down to those where ``stop`` holds."""
    pending = list(nodes)
    seen = set()
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            pending += () if stop(node) else node.inputs
    return sorted(seen, key=lambda node: node.number)


def evaluate(nodes: Sequence[Node], known: Mapping[Node, Any]) -> list[Any]:
    """The values of some nodes, given those of the arguments, or of any in between."""
    values = dict(known)
    for node in cone(nodes, known.__contains__):
        if node not in values:
            is_constant = node.name == "constant"
            values[node] = (
                node.value if is_constant else node.apply([values[x] for x in node.inputs])
            )
    return [values[node] for node in nodes]


def concrete(node: Node, known: Mapping[Node, Any]) -> np.ndarray:
    """The value of a node now, even while a program is being traced."""
    with jax.ensure_compile_time_eval():
        return np.asarray(evaluate([node], known)[0])


def fixed_inputs(nodes: Sequence[Node], moving: Callable[[Node], bool]) -> list[Node]:
    """The last values on the way to ``nodes`` of which ``moving`` does not hold."""
    return [node for node in cone(nodes, lambda node: not moving(node)) if not moving(node)]
