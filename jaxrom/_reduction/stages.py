"""Evaluate many small terms as one matrix product in, and one out."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrom._core.arrays import Parts, matmul


class Stage(NamedTuple):
    """One term of a reduced increment.

    Attributes:
        reads: pairs (part, G). The term is given each ``G @ state[part]``.
        respond: maps ``(those, state, dt, dw)`` to one vector for each write.
        writes: pairs (part, S). A vector w adds ``w @ S`` to that part of the
            increment, or w itself if S is None.
    """

    reads: Sequence[tuple[int, Array]]
    respond: Callable[[list[Array], Parts, Array, Array], Sequence[Array]]
    writes: Sequence[tuple[int, Array | None]]


def fuse(stages: Sequence[Stage], parts: int) -> Callable[[Parts, Array, Array], Parts]:
    """The sum of the stages, with their matrices stacked once, ahead of the loop."""
    reads = [read for stage in stages for read in stage.reads]
    writes = [write for stage in stages for write in stage.writes]
    gathers = [[g for at, g in reads if at == part] for part in range(parts)]
    spreads = [[s for at, s in writes if at == part and s is not None] for part in range(parts)]
    gather = [jnp.concatenate(g).T if g else None for g in gathers]
    spread = [jnp.concatenate(s) if s else None for s in spreads]

    def increment(state: Parts, dt: Array, dw: Array) -> Parts:
        inputs = [
            iter(()) if matrix is None else iter(_cut(matmul(z, matrix), pieces))
            for z, matrix, pieces in zip(state, gather, gathers, strict=True)
        ]
        totals = [jnp.zeros_like(z) for z in state]
        pending: list[list[Array]] = [[] for _ in state]
        for stage in stages:
            given = [next(inputs[part]) for part, _ in stage.reads]
            outputs = stage.respond(given, state, dt, dw)
            for (part, matrix), output in zip(stage.writes, outputs, strict=True):
                if matrix is None:
                    totals[part] += output
                else:
                    pending[part].append(output)
        return tuple(
            total if matrix is None else total + matmul(jnp.concatenate(vectors), matrix)
            for total, vectors, matrix in zip(totals, pending, spread, strict=True)
        )

    return increment


def _cut(vector: Array, matrices: Sequence[Array]) -> list[Array]:
    ends = np.cumsum([len(matrix) for matrix in matrices])
    return [vector[end - len(m) : end] for end, m in zip(ends, matrices, strict=True)]
