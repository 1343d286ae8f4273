"""The matrix of linear elasticity, assembled in NumPy and in float64."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrom.problems import _enhanced as enhanced
from jaxrom.problems._continuum import Continuum
from jaxrom.problems._integration import Block


class _Strain(NamedTuple):
    """A part of the strain of each cell, whose energy adds to that of the others.

    Attributes:
        gradients: those of the shape functions, at some sites.
        volumes: those that the sites stand for.
        lam: Lamé's λ for this part.
        plane: the projection on the directions in which it is stressed.
    """

    gradients: Float[np.ndarray, "cells sites nodes dimension"]
    volumes: Float[np.ndarray, "cells sites"]
    lam: Float[np.ndarray, " cells"]
    plane: Float[np.ndarray, "*cells dimension dimension"]


def stiffness(body: Continuum) -> Any:
    """K on all points, in SciPy's compressed rows.

    Between direction i of node m and direction j of node n, and with P the `_Strain.plane`, it is

    ```text
    ∫ λ ∂ᵢNₘ ∂ⱼNₙ + μ (∂ⱼNₘ ∂ᵢNₙ + Pᵢⱼ ∇Nₘ·∇Nₙ)
    ```
    """
    points = np.asarray(body.points, float)
    d = points.shape[1]
    matrices = []
    for block in body.blocks:
        cells = np.asarray(block.cells)
        thickness, lam, mu = (
            np.broadcast_to(block.own(np.asarray(x, float)), len(cells))
            for x in (body.thickness, body.lam, body.mu)
        )
        entries = 0
        for strain in _strains(points[cells] - points[cells[:, :1]], block, lam, mu):
            gradients = strain.gradients.reshape(*strain.volumes.shape, -1)
            weighted = (thickness[:, None] * strain.volumes)[..., None] * gradients
            # outer[c, m, i, n, j] is the integral of ∂ᵢNₘ ∂ⱼNₙ over the cell c.
            outer = (weighted.mT @ gradients).reshape(-1, *(block.element.size, d) * 2)
            laplacian = np.einsum("...mknk,...ij->...minj", outer, strain.plane)
            own_lam, own_mu = (x.reshape(-1, 1, 1, 1, 1) for x in (strain.lam, mu))
            entries += own_lam * outer + own_mu * (outer.swapaxes(2, 4) + laplacian)
        unknowns = d * cells[..., None] + np.arange(d, dtype=np.int32)
        matrices.append(assembled(entries, unknowns.reshape(len(cells), -1), points.size))
    return sum(matrices[1:], matrices[0])


def assembled(entries: Any, unknowns: Int[np.ndarray, "cells own"], size: int) -> Any:
    """The sum of the cells' square matrices, each on its own unknowns."""
    import scipy.sparse

    rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None])
    return scipy.sparse.csr_array(
        (np.ravel(entries), (rows.ravel(), columns.ravel())), (size, size)
    )


def _strains(
    nodes: Float[np.ndarray, "cells nodes dimension"], block: Block, lam: np.ndarray, mu: np.ndarray
) -> Iterator[_Strain]:
    """A plain cell has one part. An enhanced one has its mean, and each of its bends."""
    identity = np.eye(nodes.shape[2])
    table = block.element.gradients(block.rule.points).swapaxes(0, 1)
    jacobians = table @ nodes[:, None]
    gradients = (np.linalg.inv(jacobians) @ table).mT
    volumes = np.abs(np.linalg.det(jacobians)) * block.rule.weights
    if not block.is_enhanced:
        yield _Strain(gradients, volumes, lam, identity)
        return
    volume = volumes.sum(axis=1, keepdims=True)
    mean = np.einsum("cq,cqni->cni", volumes / volume, gradients)
    yield _Strain(mean[:, None], volume, lam, identity)

    weights = enhanced.amplitude_weights(block.element)
    shape = {axes: list((own @ nodes).T) for axes, own in weights.items()}
    # In place of the components of one displacement, these list the weight of each node.
    hourglass = {
        axes: list(own[:, None] - np.einsum("cni,ic->nc", mean, shape[axes]))
        for axes, own in weights.items()
    }
    for bend in enhanced.bends(shape, hourglass):
        gradients = np.einsum("tnc,tic->cni", bend.rates, bend.tangents)
        plane = np.einsum("tic,tjc->cij", bend.tangents, bend.tangents)
        yield _Strain(gradients[:, None], bend.share * volume, bend.relaxed(lam, mu), plane)
