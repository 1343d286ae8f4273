"""The sparse linear part of a stiff system, as a preconditioner of its implicit steps."""

import collections
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrom._core.arrays import Parts, is_traced
from jaxrom._core.factors import sparse_solver
from jaxrom._core.matrices import is_sparse
from jaxrom._systems.analysis import analyse
from jaxrom._systems.field import Field, LinearSolver, Map
from jaxrom._systems.patterns import Pattern
from jaxrom._systems.reading import Outline, numbers_of
from jaxrom._tracing import rewrites
from jaxrom._tracing.graph import Graph
from jaxrom._tracing.sparsity import colour_columns, jacobian_pattern

# With fewer unknowns in a part, Newton–Krylov costs less than the calls to the host.
_LARGE = 256
_recent: collections.deque[tuple[Outline, list[Any], Any]] = collections.deque(maxlen=8)


def find_pattern(system: Any, like: Array) -> Pattern | None:
    """The pattern of a large system whose index arrays are concrete, if it is sparse.

    A periodic system has none, since the FFT serves it better.
    """
    small = like.shape[-1] < _LARGE * system._parts and not is_sparse(system._mass())
    if small or getattr(system, "translation_invariant", False):
        return None
    outline, numbers = Outline.of(system, like.shape[-1], like.dtype), numbers_of(system)
    indices = [
        x for x, blank in zip(numbers, outline.numbers, strict=True) if blank.dtype.kind in "iu"
    ]
    if is_traced(indices):
        return None
    for other, old, pattern in _recent:
        if other == outline and all(
            a is b or np.array_equal(a, b) for a, b in zip(indices, old, strict=True)
        ):
            return pattern
    _recent.appendleft((outline, indices, _pattern(system, outline, numbers)))
    return _recent[0][-1]


def _pattern(system: Any, outline: Outline, numbers: Sequence[Any]) -> Pattern | None:
    graph, analysis = (
        Graph(rewrites.SPARSE, values_only=True),
        analyse(system, outline.size, outline.dtype, False),
    )
    parameters = [graph.argument(blank, "parameter") for blank in outline.numbers]
    y, is_periodic = (
        graph.argument(jax.ShapeDtypeStruct((outline.size,), outline.dtype), "state"),
        [],
    )

    def step(y: Array, *numbers: Array) -> Array:
        own = outline.filled(numbers)
        field, one = own._field(y), jnp.ones((), y.dtype)
        terms = analysis.equation(own, y.dtype, periodic=True).terms
        is_periodic.append(any(term.is_circulant and term.is_drift for term in terms))
        return jnp.subtract(*map(field.join, field.sparse_form(field.split(y), one, one)))

    outputs = graph.trace(step, [y, *parameters])
    if is_periodic[0]:
        return None
    pairs = zip(parameters, numbers, strict=True)
    known = {x: np.ones(x.shape, x.dtype) if is_traced(v) else v for x, v in pairs}
    if (matrix := jacobian_pattern(outputs, [y], known)) is None:
        return None
    colours, indices = colour_columns(matrix), np.stack(matrix.tocoo().coords, axis=1)
    return Pattern._placed(indices, colours)


def tangent_solver(pattern: Pattern, y0: Array, t0: Array, field: Field, dt: Array) -> LinearSolver:
    """Corrects each iterate by (I − ½Δt L)⁻¹, with L the Jacobian of the drift at the start.

    The solution does not depend on L. For a linear system, the first iterate is exact.
    """
    indices, colours = jnp.asarray(pattern.indices), jnp.asarray(pattern.colours)
    rows, columns = indices[:, 0], indices[:, 1]

    def both(x: Array) -> Array:
        return jnp.stack([*map(field.join, field.sparse_form(field.split(x), dt / 2, t0))])

    slope = jax.linearize(both, field.sparse_start(y0))[1]
    images = lax.map(
        lambda c: slope((colours == c).astype(y0.dtype)),
        jnp.arange(pattern.count, dtype=colours.dtype),
    )
    entries = lax.stop_gradient(images[colours[columns], :, rows].T)
    mass, change = jnp.where(jnp.isfinite(entries), entries, 0)
    solve = sparse_solver(mass - change, indices, y0.size)

    def iteration(y: Parts, dw: Array, t: Array) -> Map:
        def update(x: Parts) -> Parts:
            moved = field.join(y) + field.join(field.increment(x, dt / 2, dw / 2, t))
            correction = field.sparse_state(field.split(solve(moved - field.join(x))))
            return tuple(map(jnp.add, x, correction))

        return update

    diagonal = jax.ops.segment_sum(jnp.where(rows == columns, mass, 0), rows, y0.size)
    return LinearSolver(
        iteration, _radius(jnp.abs(change) / diagonal[rows], rows, columns, y0.size)
    )


def _radius(sizes: Array, rows: Array, columns: Array, size: int) -> Array:
    """About the spectral radius of a matrix with no negative entry, from its even powers."""

    def twice(v: Array, _: None) -> tuple[Array, Array]:
        for _half in range(2):
            v = jax.ops.segment_sum(sizes * v[columns], rows, size)
        growth = v.max()
        return v / jnp.where(growth > 0, growth, 1), growth

    return jnp.sqrt(lax.scan(twice, jnp.ones(size, sizes.dtype), length=4)[1][-1])
