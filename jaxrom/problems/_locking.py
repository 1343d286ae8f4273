"""Estimate how much too stiff a mesh of linear triangles or tetrahedra is, and say so."""

import warnings

import numpy as np
from jaxtyping import Bool, Float

from jaxrom._meshes import geometry
from jaxrom._meshes.elements import ELEMENTS
from jaxrom.problems._continuum import Continuum
from jaxrom.problems._integration import blocks_of
from jaxrom.problems._stiffness import assembled, stiffness
from jaxrom.problems._vibration import extreme_frequencies

# A frequency that is too high by more than this is worth a warning.
_TOLERATED = 0.05
# Up to this many unknowns, the same body is solved at both orders within about a second.
_SOLVED = 2000
# A body has at most six rigid motions. Against its stiffest entry, their ω² is below this.
_RIGID_MOTIONS = 6
_ROUND_OFF = 1e-13
# In bending, cells with edges h add about this times (h / thickness)² to a part's stiffness.
# It is fitted to strips and plates in both dimensions, which it matches within a factor of 2.
_PARASITIC = 1.3


def warn_of_locking(
    mesh: geometry.Mesh,
    is_free: Bool[np.ndarray, "points dimension"],
    body: Continuum,
    density: Float[np.ndarray, "*cells"],
) -> None:
    """The mesh must be of linear simplices alone."""
    if is_free.size <= _SOLVED:
        excess = _against_second_order(mesh, is_free, body, density) - 1
        what = "its lowest frequency is about"
    else:
        excess = _in_bending(mesh, body) - 1
        what = "by its thickness, a frequency of bending is roughly"
    if excess > _TOLERATED:
        amount = f"{excess:.0%}" if excess < 1 else f"{1 + excess:.1f} times"
        cells = "triangles" if "triangle" in mesh.cells else "tetrahedra"
        warnings.warn(
            f"Linear {cells} are too stiff for this part: {what} {amount} too high. Pass order=2, "
            "which adds a node in the middle of each edge, or order=1 to keep them.",
            stacklevel=5,
        )


def _against_second_order(
    mesh: geometry.Mesh, is_free: np.ndarray, body: Continuum, density: np.ndarray
) -> float:
    """The lowest frequency that is no rigid motion's, over that on the raised mesh."""
    richer, carried = geometry.raised(mesh)
    is_free_too = np.ones(richer.points.shape, bool)
    for axis, along in enumerate(is_free.T):
        is_free_too[carried(np.flatnonzero(~along), "supports"), axis] = False
    masses = _cells(mesh)[1] * density * np.asarray(body.thickness, float)
    (linear, floor), (quadratic, _) = (
        _lowest(*pair, body, masses) for pair in ((mesh, is_free), (richer, is_free_too))
    )
    elastic = np.flatnonzero(linear > floor)
    return linear[elastic[0]] / quadratic[elastic[0]] if len(elastic) else 1.0


def _lowest(
    mesh: geometry.Mesh, is_free: np.ndarray, body: Continuum, masses: Float[np.ndarray, " cells"]
) -> tuple[np.ndarray, float]:
    """Some frequencies, and the size of their round-off. The mass is consistent at both orders."""
    import scipy.sparse

    [block] = blocks_of(mesh.cells, lambda element: element.degree)
    at, weights = block.element.rule(2 * block.element.order)
    values = block.element.values(at)
    shares = values.T * weights @ values / weights.sum()
    nodal = assembled(np.multiply.outer(masses, shares), np.asarray(block.cells), len(mesh.points))
    free = np.flatnonzero(is_free)
    matrices = (
        stiffness(body._replace(points=mesh.points, blocks=[block])),
        scipy.sparse.kron(nodal, np.eye(is_free.shape[1]), "csr"),
    )
    k, m = (scipy.sparse.csr_array(x)[free][:, free] for x in matrices)
    floor = np.sqrt(_ROUND_OFF * (k.diagonal() / m.diagonal()).max())
    return extreme_frequencies(k, m, _RIGID_MOTIONS + 1, lowest=True, is_lumped=False), floor


def _in_bending(mesh: geometry.Mesh, body: Continuum) -> float:
    """The same ratio for a plate or a beam that is as thick as the body, without any solve."""
    points = mesh.points.astype(float)
    d = points.shape[1]
    squares, volumes = _cells(mesh)
    [faces] = geometry.surface(points, mesh.cells).values()
    edges = points[faces.nodes[:, 1:]] - points[faces.nodes[:, :1]]
    normals = np.cross(edges[:, 0], edges[:, 1]) / 2 if d == 3 else edges[:, 0, ::-1] * [1, -1]
    # The largest eigenvalue of ∫nnᵀ is the area of the two broad sides of a box.
    spread = normals.T / np.linalg.norm(normals, axis=1) @ normals
    thickness = 2 * volumes.sum() / np.linalg.eigvalsh(spread)[-1]
    # The parasitic strain changes the volume too, so it costs more as Poisson's ratio nears ½.
    lam, mu = (np.asarray(x, float) for x in (body.lam, body.mu))
    stiffening = (lam + 2 * mu) ** 2 / (4 * mu * (lam + mu))
    excess = np.average(stiffening * squares, weights=volumes) / thickness**2
    return float(np.sqrt(1 + _PARASITIC * excess))


def _cells(mesh: geometry.Mesh) -> tuple[Float[np.ndarray, " cells"], Float[np.ndarray, " cells"]]:
    """The mean square of the edges of each cell, and its volume."""
    [(kind, cells)] = mesh.cells.items()
    element = ELEMENTS[kind]
    nodes = mesh.points.astype(float)[cells]
    edges = np.diff(nodes[:, element.shape.edges], axis=2)
    volumes = np.abs(np.linalg.det(nodes[:, 1:] - nodes[:, :1])) * element.rule(1).weights.sum()
    return (edges**2).sum(axis=(2, 3)).mean(axis=1), volumes
