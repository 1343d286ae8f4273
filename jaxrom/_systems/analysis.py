"""From a system to its `Equation`: the one analysis of its terms, in three stages.

A `Reading` holds for every system of one shape. An `Analysis` adds what depends on the arrays of
indices, such as a mesh. An `Equation` adds the values of the parameters. The first two are cached,
so a sweep or a derivative repeats only the last.
"""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxrom._core.arrays import cast_floats, is_traced
from jaxrom._core.checks import Check
from jaxrom._systems.declared import declared_term
from jaxrom._systems.form import Equation
from jaxrom._systems.periodicity import periodicity
from jaxrom._systems.pieces import count_channels
from jaxrom._systems.reading import Reading, numbers_of, read
from jaxrom._systems.skew import consistent_operator
from jaxrom._systems.traced import Arguments, traced_term
from jaxrom._tracing.demand import Obstacle
from jaxrom._tracing.nodes import Node
from jaxrom._tracing.programs import Program

# The earlier analyses that one reading keeps, for systems that differ only in their indices.
_KEPT = 4


class Remnant:
    """What is left of an analysis that was pickled: enough to make it again."""

    def __init__(self, by_position: dict[int, np.ndarray]) -> None:
        self.by_position = by_position


class Analysis:
    """A reading, and the programs of its sums for the index arrays of one system.

    It holds no parameter, and so can be a static part of a model.
    """

    def __init__(self, reading: Reading, known: Mapping[Node, Any] | None) -> None:
        self.reading = reading
        self.is_sampled = known is not None
        self.programs: dict[tuple[int, int], Program | Obstacle] = {}
        self.indices: dict[Node, np.ndarray] = {}
        self.is_complete = True
        self._periodicity = functools.cache(functools.partial(periodicity, reading, self.programs))
        for key, _, finding in reading.found:
            if finding.kind == "sum" and known is not None:
                try:
                    program = self.programs[key] = finding.program(reading.graph, known)
                    self.indices |= {node: np.asarray(known[node]) for node in program.indices}
                except Obstacle as obstacle:
                    self.programs[key] = obstacle.with_traceback(None)
                    self.is_complete &= len(known) == len(reading.parameters)

    def __reduce__(self) -> Any:
        return Remnant, (self.by_position,)  # primitives cannot be pickled

    @property
    def by_position(self) -> dict[int, np.ndarray]:
        """The index arrays, by their place among the system's numbers."""
        return {
            i: self.indices[x] for i, x in enumerate(self.reading.parameters) if x in self.indices
        }

    def __deepcopy__(self, _: Any) -> "Analysis":
        return self

    def equation(self, system: Any, dtype: Any, periodic: bool = False) -> Equation:
        """The normal form at a system's parameters. ``periodic`` looks for symmetry too."""
        reading = self.reading
        system = cast_floats(system, dtype)
        like = jnp.zeros(reading.signature.size, dtype)
        pieces = system._pieces(like)
        is_constant = system._has_constant_structure(like)
        invariant = bool(getattr(system, "translation_invariant", False)) and is_constant
        grid = system._grid(like)
        period = grid if invariant else None
        shifts = {}
        if periodic and is_constant and reading.found:
            found, shifts = self._periodicity(grid if invariant or len(grid) > 1 else None)
            period = period or found
        terms = [
            declared_term(pieces[number], number, system._parts, is_affine, invariant)
            for number, is_affine in reading.declared.items()
        ]
        arguments = Arguments(self._values(system), reading.state, reading.time, reading.totals)
        for key, total, finding in reading.found:
            piece = pieces[key[0]]
            effect, is_circulant = shifts.get(key, (None, False))
            term = traced_term(
                finding,
                self.programs.get(key),
                arguments,
                piece.weight if total is None else lambda dt, dw: dw,
                dtype,
                key=key,
                label=piece.label,
                total=total,
                is_drift=total is None and not piece.slot.noisy,
                shifts="invariant" if invariant else effect,
                is_circulant=is_circulant,
            )
            terms.append(term)
        skew = None
        if invariant and system._kind == "poisson":
            skew = functools.partial(consistent_operator, system._structure, grid)
        return Equation(
            type(system).__name__,
            system._kind,
            like.size,
            like.dtype,
            count_channels(pieces),
            tuple(sorted(terms, key=lambda term: term.key)),
            tuple(total.size for total in reading.totals),
            system._structure,
            is_constant,
            period,
            skew,
        )

    def check(self, system: Any) -> Bool[Array, ""]:
        """Whether a system's index arrays are those that the programs were made for."""
        values = self._values(system)
        return jnp.array([(values[x] == old).all() for x, old in self.indices.items()], bool).all()

    def _values(self, system: Any) -> dict[Node, Any]:
        pairs = zip(self.reading.parameters, numbers_of(system), strict=True)
        return {x: jnp.asarray(v, x.dtype) if x.is_inexact else jnp.asarray(v) for x, v in pairs}


def analyse(
    system: Any,
    size: int,
    dtype: Any,
    sampled: bool = True,
    previous: Analysis | Remnant | None = None,
) -> Analysis:
    """The analysis of a system, with programs for its sums if they are to be ``sampled``.

    Index arrays that are traced are taken to be those of ``previous``; `check` tells.
    """
    if sampled:  # which a solve never asks for, having read the code already
        system._stamp(jax.ShapeDtypeStruct((size,), dtype))
    reading = read(system, size, dtype)
    earlier = [previous] if isinstance(previous, Analysis) else []
    if earlier and earlier[0].reading.signature == reading.signature:
        reading = earlier[0].reading
    known = {}
    assumed = previous.by_position if previous else {}
    for i, (node, value) in enumerate(zip(reading.parameters, numbers_of(system), strict=True)):
        value = assumed.get(i) if is_traced(value) else value
        if value is not None and np.shape(value) == node.shape:
            known[node] = value

    def suits(other: Analysis) -> bool:
        fits = other.reading is reading and other.is_sampled == sampled
        return (fits and (other.is_complete or other is previous)) and all(
            x in known and np.array_equal(np.asarray(known[x], old.dtype), old)
            for x, old in other.indices.items()
        )

    if found := next(filter(suits, (*earlier, *reading.analyses)), None):
        return found
    known = {x: np.asarray(v, x.dtype) if x.is_inexact else v for x, v in known.items()}
    reading.analyses[:] = [Analysis(reading, known if sampled else None), *reading.analyses[:_KEPT]]
    return reading.analyses[0]


def equation_of(system: Any, like: Float[Array, "... state"], periodic: bool = False) -> Equation:
    """The normal form of a system, for states shaped as ``like``."""
    return analyse(system, like.shape[-1], like.dtype).equation(system, like.dtype, periodic)


def stale_indices(passed: Array) -> Check:
    return Check(
        passed,
        "An array of indices has changed under jit, vmap or grad, so the model's sample "
        "points no longer read the right entries. Call rom.replace(...) outside, with "
        "concrete values, or reduce the new system.",
    )
