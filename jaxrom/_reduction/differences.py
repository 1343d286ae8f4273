"""The second and third derivatives of a gradient along some shapes, by finite differences.

Those are exact for a quartic energy, such as St Venant–Kirchhoff's. They take one plain force for
each combination of shapes, where nested autodiff takes six and is slow to compile.
"""

import itertools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxrom._core.arrays import matmul

Gradients: TypeAlias = Callable[[Float[Array, " unknowns"]], Float[Array, "columns unknowns"]]

# Forces are projected this many at a time, which turns products with vectors into one of matrices.
_BATCH = 16


class Derivatives:
    """Those of g at ``center``. Third ones are taken only with two of the ``leading`` shapes."""

    def __init__(
        self,
        gradients: Gradients,
        center: Float[Array, " unknowns"],
        shapes: Float[Array, "modes unknowns"],
        leading: int,
    ) -> None:
        self.gradients = gradients
        self.center = center
        self.shapes = shapes
        self.leading = leading
        # A third difference loses ε/h³ to round-off, and an energy of higher order costs a share h.
        self.step = 3 * float(jnp.finfo(center.dtype).eps) ** (1 / 8)

    def both(
        self, directions: Float[Array, "directions unknowns"]
    ) -> tuple[
        Float[Array, "columns modes modes directions"],
        Float[Array, "columns leading leading modes modes"],
    ]:
        """g″[ψᵢ, ψⱼ] along each direction, and g‴[ψᵢ, ψⱼ, ψₖ]·ψₗ.

        The first directions must be the shapes.
        """
        none = count = len(self.shapes)
        # In a triple of shapes, rising, the number of the shapes stands for none.
        pairs = [(*x, none) for x in itertools.combinations_with_replacement(range(count + 1), 2)]
        triples = itertools.combinations_with_replacement(range(count), 3)
        triples = pairs + [x for x in triples if x[1] < self.leading]
        place = np.zeros((count + 1,) * 3, int)
        for order in itertools.permutations(range(3)):
            place[tuple(np.array(triples)[:, order].T)] = np.arange(len(triples))
        signs = np.repeat([1, -1], [len(triples), len(pairs)])
        table = self._table(np.array(triples + pairs), signs, directions)

        def difference(table: Array, *shapes: np.ndarray) -> Array:
            total = jnp.zeros((), table.dtype)
            for is_taken in itertools.product((True, False), repeat=len(shapes)):
                taken = [x if keep else none for x, keep in zip(shapes, is_taken, strict=True)]
                rows = place[(*taken, none)[:3]]
                total = total + (-1) ** is_taken.count(False) * table[rows]
            return total / self.step ** len(shapes)

        # The even part has no third derivative in it.
        even = (table[: len(pairs)] + table[len(triples) :]) / 2
        second = difference(even, *np.ogrid[:count, :count])
        third = difference(table[..., :count], *np.ogrid[: self.leading, : self.leading, :count])
        return jnp.moveaxis(second, -2, 0), jnp.moveaxis(third, -2, 0)

    def _table(
        self,
        triples: Int[np.ndarray, "moves 3"],
        signs: Int[np.ndarray, " moves"],
        directions: Float[Array, "directions unknowns"],
    ) -> Float[Array, "moves columns directions"]:
        """g along each direction, after a step along the sum of each triple of shapes."""
        moves = jnp.pad(self.step * self.shapes, ((0, 1), (0, 0)))

        def at(move: Array) -> Array:
            first, second, third, sign = move
            total = moves[first] + moves[second] + moves[third]
            return self.gradients(self.center + sign.astype(total.dtype) * total)

        def projected(batch: Array) -> Array:
            forces = lax.map(at, batch)
            return matmul(forces.reshape(-1, len(self.center)), directions.T)

        rows = np.column_stack([triples, signs])
        batches = np.resize(rows, (-(-len(rows) // _BATCH), _BATCH, 4))
        table = lax.map(jax.checkpoint(projected), batches)
        return table.reshape(batches[..., 0].size, -1, len(directions))[: len(rows)]
