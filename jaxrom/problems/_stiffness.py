"""The matrix of linear elasticity, assembled in NumPy and in float64."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxrom.problems._continuum import Continuum
from jaxrom.problems._enhanced import Cells
from jaxrom.problems._integration import Block

_Nodes = Float[np.ndarray, "cells nodes dimension"]
_Constant = Float[np.ndarray, " cells"]
_Matrices = Float[np.ndarray, "cells nodes dimension nodes dimension"]


def stiffness(body: Continuum) -> Any:
    """K on all points, in SciPy's compressed rows."""
    import scipy.sparse

    points = np.asarray(body.points, float)
    d = points.shape[1]
    whole = scipy.sparse.csr_array((points.size, points.size))
    for block in body.blocks:
        cells = np.asarray(block.cells)
        lam, mu = (
            np.broadcast_to(block.own(np.asarray(x * body.thickness, float)), len(cells))
            for x in (body.lam, body.mu)
        )
        nodes = points[cells] - points[cells[:, :1]]
        matrices = (_enhanced if block.is_enhanced else _plain)(nodes, block, lam, mu)
        unknowns = d * cells[..., None] + np.arange(d, dtype=np.int32)
        rows, columns = np.broadcast_arrays(unknowns[..., None, None], unknowns[:, None, None])
        entries = matrices.ravel(), (rows.ravel(), columns.ravel())
        whole += scipy.sparse.csr_array(entries, shape=whole.shape)
    return whole


def _plain(nodes: _Nodes, block: Block, lam: _Constant, mu: _Constant) -> _Matrices:
    table = block.element.gradients(block.rule.points).swapaxes(0, 1)
    jacobians = table @ nodes[:, None]
    volumes = np.abs(np.linalg.det(jacobians)) * block.rule.weights
    return _hooke((np.linalg.inv(jacobians) @ table).mT, volumes, lam, mu)


def _enhanced(nodes: _Nodes, block: Block, lam: _Constant, mu: _Constant) -> _Matrices:
    """The matrix of the mean strain, and one of rank 1 for each strain that varies."""
    cells = Cells.of(nodes[:, 1:].T, block)
    mean, hourglass = (
        np.concatenate([-x.sum(axis=1, keepdims=True), x], axis=1)  # with the first node's weight
        for x in (cells.mean, cells.hourglass)
    )
    rows = []
    for strain in cells.strains:
        root = np.sqrt(strain.share * strain.modulus(lam, mu) * cells.volumes)
        rows.append(np.einsum("ptic,ptnc->cpni", root * strain.weights, hourglass[strain.modes]))
    matrices = _hooke(mean.T[:, None], cells.volumes[:, None], lam, mu)
    flat = np.concatenate(rows, axis=1).reshape(len(nodes), -1, nodes[0].size)
    return matrices + (flat.mT @ flat).reshape(matrices.shape)


def _hooke(
    gradients: Float[np.ndarray, "cells sites nodes dimension"],
    volumes: Float[np.ndarray, "cells sites"],
    lam: _Constant,
    mu: _Constant,
) -> _Matrices:
    """Between direction i of node m and direction j of node n, the stiffness is

    ```text
    ∫ λ ∂ᵢNₘ ∂ⱼNₙ + μ (∂ⱼNₘ ∂ᵢNₙ + δᵢⱼ ∇Nₘ·∇Nₙ)
    ```
    """
    flat = gradients.reshape(*volumes.shape, -1)
    # outer[c, m, i, n, j] is the integral of ∂ᵢNₘ ∂ⱼNₙ over the cell c.
    outer = ((volumes[..., None] * flat).mT @ flat).reshape(-1, *gradients.shape[2:] * 2)
    laplacian = np.einsum("cmknk,ij->cminj", outer, np.eye(gradients.shape[-1]))
    lam, mu = (x.reshape(-1, 1, 1, 1, 1) for x in (lam, mu))
    return lam * outer + mu * (outer.swapaxes(2, 4) + laplacian)
