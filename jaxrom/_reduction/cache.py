"""Projected operators that can never be stale."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax

from jaxrom._bases.basis import Basis
from jaxrom._core.arrays import cast_floats, is_identical
from jaxrom._core.dependence import inputs_read
from jaxrom._reduction.frame import MovingFrame
from jaxrom._reduction.projection import Operators, Projection
from jaxrom._reduction.samples import Sample
from jaxrom._systems.sde import SDE


class Cache(eqx.Module):
    """Operators, with a record of what they were computed from.

    Attributes:
        operators: the projections.
        free: the system's fields that they provably do not depend on.
        sources: the very objects that they do depend on. Whatever rebuilds a model
            behind our back (``eqx.tree_at``, ``jax.grad``, an optimiser) breaks
            that identity, and the operators are computed again. None marks a
            cache that has just been verified, on its way into a compiled solve.
    """

    operators: Operators
    free: tuple[str, ...] = eqx.field(static=True)
    sources: Any

    @classmethod
    def of(
        cls, system: SDE, basis: Basis, frame: MovingFrame | None, samples: Sequence[Sample]
    ) -> "Cache":
        operators, free = _project(system, basis, frame, samples)
        return cls(operators, free, _sources(system, basis, samples, free))

    def is_current(self, system: SDE, basis: Basis, samples: Sequence[Sample]) -> bool:
        if self.sources is None:
            return True
        return is_identical(self.sources, _sources(system, basis, samples, self.free))

    def verified(self) -> "Cache":
        return Cache(self.operators, self.free, None)


def _sources(system: SDE, basis: Basis, samples: Sequence[Sample], free: Sequence[str]) -> Any:
    def keep(path: Any, leaf: Any) -> Any:
        return None if path[0].name in free else leaf

    return jax.tree.map_with_path(keep, system), basis, samples


@eqx.filter_jit
@jax.default_matmul_precision("highest")
def _project(
    system: SDE, basis: Basis, frame: MovingFrame | None, samples: Sequence[Sample]
) -> tuple[Operators, tuple[str, ...]]:
    system, frame, samples = cast_floats((system, frame, samples), basis.matrix.dtype)
    arrays, rest = eqx.partition(system, eqx.is_array)

    def project(arrays: SDE) -> Operators:
        return Projection(eqx.combine(arrays, rest), basis, frame).operators(samples)

    owners = [path[0].name for path, _ in jax.tree.leaves_with_path(arrays)]
    bound = {owners[i] for i in inputs_read(project, arrays)}
    bound |= {path[0].name for path, _ in jax.tree.leaves_with_path(rest)}
    return project(arrays), tuple(sorted(set(owners) - bound))
