"""Linear quadrilaterals and bricks that do not lock.

On the reference cell [−1, 1]ᵈ the displacement is a sum of the products 1, ξ, η, ζ, ξη, …, ξηζ.
It is split into a uniform deformation, with the mean gradient F = I + H of the cell, and the
hourglass modes that remain. The law acts on F alone, which is what the patch test asks for.

The hourglass modes add strains that vary as ξ, η, ζ, ξη, ηζ and ζξ. A plain cell locks because
it charges for all their components. Here a strain that varies along some axes causes no traction
across them, so it is a state of plane stress or of uniaxial stress, as in a plate or a beam.
On a parallelepiped at small strain, that is the exact condensation of the enhanced assumed strains
of Simo and Rifai (1990) with every mode that the patch test allows. It equals the hybrid
elements of Pian and Sumihara (1984) and of Pian and Tong (1986).

The hourglass modes are turned back by Fᵀ. So their strains are quadratic in the displacement
and blind to a rotation, and their energy is quartic and never negative.
"""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrom._core.arrays import matmul
from jaxrom._meshes.elements import Element
from jaxrom.problems import _elasticity as elasticity
from jaxrom.problems import _integration as integration
from jaxrom.problems._elasticity import Tensor, dot, product, transposed
from jaxrom.problems._integration import Block, Points

Axes: TypeAlias = tuple[int, ...]
"""The product of these reference coordinates: ``(0, 2)`` is ξζ."""


class Bend(NamedTuple):
    """The strain of each cell that varies as one product of reference coordinates.

    Attributes:
        axes: that product.
        tangents: in rows, orthonormal vectors that span the cell's other axes.
        rates: in rows, the derivative of the hourglass modes along each of those.
    """

    axes: Axes
    tangents: Tensor
    rates: Tensor

    @property
    def share(self) -> float:
        """The mean square of the product over the cell."""
        return 3.0 ** -len(self.axes)

    def relaxed(self, lam: Any, mu: Any) -> Any:
        """Lamé's λ of a material that is free to swell along the `axes`."""
        return lam / (1 + len(self.axes) * lam / (2 * mu))

    def gradient(self) -> Tensor:
        """The displacement gradient, in the basis of the `tangents`."""
        return product(self.tangents, transposed(self.rates))


class Deformation(NamedTuple):
    """The mean displacement gradient H of each cell, its volume, and the strains that vary."""

    mean: Tensor
    volumes: Float[Array, " cells"]
    bends: list[Bend]

    @classmethod
    def of(cls, points: Points, u: Float[Array, "dimension points"], block: Block) -> "Deformation":
        h, volumes = integration.gradient(points, u, block)
        weights = volumes.reshape(-1, len(block.cells))
        shares = weights / weights.sum(axis=0)
        mean = jax.tree.map(lambda x: (shares * x.reshape(shares.shape)).sum(axis=0), h)
        shape = _amplitudes(points.T, block)
        hourglass = {}
        for axes, amplitude in _amplitudes(u, block).items():
            if len(axes) > 1:
                left = [x - dot(row, shape[axes]) for x, row in zip(amplitude, mean, strict=True)]
                columns = zip(left, transposed(mean), strict=True)
                hourglass[axes] = [x + dot(column, left) for x, column in columns]
        return cls(mean, weights.sum(axis=0), list(bends(shape, hourglass)))

    def energy(self, lam: Array, mu: Array) -> Float[Array, " cells"]:
        """The mean energy density of the hourglass modes."""
        return elasticity.total(
            bend.share * elasticity.linear(bend.gradient(), bend.relaxed(lam, mu), mu)
            for bend in self.bends
        )

    def stress(self, block: Block, lam: Array, mu: Array, is_thin: bool) -> Tensor:
        """Cauchy's stress of the hourglass modes, 3 × 3, at the block's quadrature points."""
        f = elasticity.deformation_gradient(self.mean)
        volume = jnp.abs(elasticity.invert(f)[1])
        parts = []
        for bend in self.bends:
            relaxed = bend.relaxed(lam, mu)
            piola = elasticity.linear_stress(bend.gradient(), relaxed, mu)
            moved = product(f, transposed(bend.tangents))
            stress = product(product(moved, piola), transposed(moved))
            if len(f) == 2:
                zero = jnp.zeros_like(volume)
                across = zero if is_thin else relaxed * bend.gradient()[0][0]
                stress = [*([*row, zero] for row in stress), [zero, zero, across]]
            heights = _product(block.rule.points, bend.axes).astype(volume.dtype)
            parts.append([[jnp.outer(heights, x / volume).ravel() for x in row] for row in stress])
        return jax.tree.map(lambda *terms: elasticity.total(terms), *parts)


def bends(shape: Mapping[Axes, list[Any]], hourglass: Mapping[Axes, list[Any]]) -> Iterator[Bend]:
    """The strains that vary, from the amplitudes of the coordinates and of the hourglass modes.

    The arrays may be JAX's or NumPy's.
    """
    d = max(map(len, shape))
    for axes in (x for x in shape if len(x) < d):
        bend = Bend(axes, [], [])
        for other in (a for a in range(d) if a not in axes):
            # Gram and Schmidt's steps on the cell's axes apply to the derivatives along them too.
            tangent = shape[(other,)]
            rate = hourglass[tuple(sorted((*axes, other)))]
            for earlier, its_rate in zip(bend.tangents, bend.rates, strict=True):
                overlap = dot(tangent, earlier)
                tangent = [x - overlap * y for x, y in zip(tangent, earlier, strict=True)]
                rate = [x - overlap * y for x, y in zip(rate, its_rate, strict=True)]
            inverse_length = dot(tangent, tangent) ** -0.5
            bend.tangents.append([x * inverse_length for x in tangent])
            bend.rates.append([x * inverse_length for x in rate])
        yield bend


def amplitude_weights(element: Element) -> dict[Axes, Float[np.ndarray, " nodes"]]:
    """For each product but 1, the weights of the nodes that give its amplitude in a field."""
    d = element.dimension
    products = (x for size in range(1, d + 1) for x in itertools.combinations(range(d), size))
    return {axes: _product(element.nodes, axes) / element.size for axes in products}


def _amplitudes(values: Float[Array, "components points"], block: Block) -> dict[Axes, list[Array]]:
    """The amplitude of each product in each component of a field."""
    weights = amplitude_weights(block.element)
    table = np.array(list(weights.values()))[:, 1:].astype(values.dtype)
    found = [matmul(table, integration.changes(component, block)) for component in values]
    return {axes: [x[row] for x in found] for row, axes in enumerate(weights)}


def _product(at: Float[np.ndarray, "places dimension"], axes: Axes) -> Float[np.ndarray, " places"]:
    """Its values at places in an element's own reference cell, which is [0, 1]ᵈ."""
    return np.prod(2 * at[:, axes] - 1, axis=1)
