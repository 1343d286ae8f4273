"""Checks and measures of a concrete mesh."""

import itertools
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrom._core.checks import suggestion
from jaxrom._meshes import topology
from jaxrom._meshes.elements import ELEMENTS, KINDS, Element
from jaxrom._meshes.topology import Cells, Surface

Points = Float[np.ndarray, "points dimension"]

# A cell is flat if its Jacobian is below this, in units of its own size.
_FLAT = 1e-10
# Files keep as few as six digits, so lengths count as equal to this share of the size at hand.
_DIGITS = 1e-6
# A Jacobian may vanish at a node, as at a quarter point, and rounding then gives it either sign.
_FOLDED = 1e-3
# Nodes that move by this share of a cell change its stiffness in the third digit.
_DISTORTED = 1e-3
# The round-off of a cell's coordinates, in machine epsilons of the largest.
_ROUND_OFF = 16


class Mesh(NamedTuple):
    """Points and cells that form a body.

    Attributes:
        axes: the letters, in the given points, of the coordinates that are kept.
    """

    points: Points
    cells: dict[str, np.ndarray]
    axes: str


def as_mesh(points: Any, cells: Any) -> Mesh:
    """Check a mesh. ``cells`` maps kinds to nodes, or is an array of linear simplices."""
    points = np.asarray(points)
    cells = by_kind(cells)
    d = ELEMENTS[next(iter(cells))].dimension
    if points.ndim != 2 or points.shape[1] not in (d, 3) or points.dtype.kind not in "fiu":
        raise ValueError(
            f"points has shape {points.shape}, but cells of type {', '.join(cells)} need "
            f"(nodes, {d}) real coordinates. Pass quadrilaterals as {{'quad': cells}}."
        )
    if not np.isfinite(points).all():
        raise ValueError("points holds NaN or infinite values. Mend the mesh.")
    cells = {kind: _indices(own, len(points), "cells") for kind, own in cells.items()}
    points = points if points.dtype.kind == "f" else points.astype(float)
    kept = spanned_axes(points, cells)
    points = points[:, kept]
    _require_sound(points, cells)
    return Mesh(points, cells, "".join("xyz"[axis] for axis in kept))


def by_kind(cells: Any) -> dict[str, np.ndarray]:
    """Cells under the names of their kinds, with the shapes checked."""
    if not isinstance(cells, Mapping):
        cells = np.asarray(cells)
        if cells.ndim != 2 or cells.shape[1] not in (3, 4) or not len(cells):
            raise ValueError(
                f"cells has shape {cells.shape}. Pass one row for each cell, with the 3 nodes of a "
                "triangle or the 4 of a tetrahedron, or name the kind, as in {'tetra10': cells}. "
                "scikit-fem's are transposed: mesh.t.T."
            )
        return {"triangle" if cells.shape[1] == 3 else "tetra": cells}
    cells = {kind: np.asarray(own) for kind, own in cells.items() if len(own)}
    for kind, own in cells.items():
        if kind not in KINDS:
            raise ValueError(
                f"A Solid has no cells of type {kind!r}.{suggestion(str(kind), KINDS)} "
                f"Use these: {', '.join(KINDS)}."
            )
        if own.shape[1:] != (ELEMENTS[kind].size,):
            raise ValueError(
                f"cells[{kind!r}] has shape {own.shape}. Pass one row for each cell, with its "
                f"{ELEMENTS[kind].size} nodes."
            )
    if len({ELEMENTS[kind].dimension for kind in cells}) != 1:
        raise ValueError(
            f"cells holds {', '.join(cells) or 'nothing'}. Pass the cells of the body alone, "
            "all of one dimension, without those on its surface."
        )
    return cells


def select(nodes: Any, points: Points, name: str) -> Int[np.ndarray, " chosen"]:
    """The sorted nodes that are given as indices, as a mask, or as a function of the points."""
    if nodes is None:
        return np.zeros(0, np.int32)
    chosen = np.asarray(nodes(points) if callable(nodes) else nodes)
    if chosen.dtype.kind in "US":
        raise TypeError(
            f"{name}={nodes!r} names a group, which only a file has. Use Solid.from_file, or "
            "pass the indices of nodes, a mask, or a function of the points."
        )
    if chosen.dtype == bool:
        if chosen.shape != points.shape[:1]:
            raise ValueError(
                f"The mask {name} has shape {chosen.shape}, but there are {len(points)} points. "
                "Give one value a point, as `lambda x: x[:, 0] == 0` does."
            )
        if not chosen.any():
            raise ValueError(f"{name} selects no point. Compare with np.isclose, or pass None.")
        chosen = np.flatnonzero(chosen)
    return np.unique(_indices(chosen, len(points), name))


def right_handed(points: Points, cells: Cells) -> dict[str, np.ndarray]:
    """The same cells, with the nodes of each in an order that makes its Jacobian positive."""
    turned = {}
    for kind, own in cells.items():
        element = ELEMENTS[kind]
        centre = element.nodes.mean(axis=0, keepdims=True)
        is_left = _determinants(element, _scaled(points, own)[0], centre) < 0
        turned[kind] = np.where(is_left, own[:, element.mirrored], own)
    return turned


def surface(points: Points, cells: Cells) -> dict[str, topology.Faces]:
    """The faces on the boundary, with normals that point outwards."""
    return topology.boundary(right_handed(points, cells))


def is_curved(points: Points, cells: Cells) -> bool:
    """Whether any node is not where the corners of its cell would put it."""
    for kind, own in cells.items():
        if (element := ELEMENTS[kind]).middles:
            nodes, sizes = _scaled(points, own)
            corners = element.first_order
            straight = corners.values(element.nodes) @ nodes[:, : corners.size]
            bulge = np.abs(nodes - straight).max(axis=(1, 2))
            if (bulge > np.maximum(_DIGITS, _rounding(points, own, sizes))).any():
                return True
    return False


def faces_of(points: Points, cells: Cells, place: Any) -> dict[str, topology.Faces]:
    """The faces on the boundary that a `Surface` lists, or else that some nodes span."""
    if isinstance(place, Surface):
        return topology.listed(surface(points, cells), np.asarray(place.faces))
    return topology.spanned(surface(points, cells), np.asarray(place))


def region(points: Points, cells: Cells, place: Any) -> dict[str, np.ndarray] | np.ndarray:
    """A surface's faces; else the cells that some nodes fill, or their faces; else the nodes."""
    nodes = np.intersect1d(place, topology.used_nodes(cells))
    filled = {kind: own[np.isin(own, nodes).all(axis=1)] for kind, own in cells.items()}
    faces = {kind: own.nodes for kind, own in faces_of(points, cells, place).items()}
    for found in (faces, filled) if isinstance(place, Surface) else (filled, faces):
        found = {kind: own for kind, own in found.items() if len(own)}
        if found and np.array_equal(nodes, topology.used_nodes(found)):
            return found
    return nodes


def raised(mesh: Mesh) -> tuple[Mesh, Callable[[Any, str], Any]]:
    """The mesh with a node in the middle of each edge, and what carries a choice of nodes to it.

    The new nodes follow the old ones. One is chosen if both ends of its edge are.
    """
    points, cells, axes = mesh
    edges = [np.sort(own[:, ELEMENTS[kind].shape.edges]) for kind, own in cells.items()]
    listed = np.concatenate([own.reshape(-1, 2) for own in edges])
    labels = topology.row_labels(listed)
    ends = listed[np.unique(labels, return_index=True)[1]]
    middles = np.split(
        len(points) + labels, np.cumsum([own.size // 2 for own in edges[:-1]], dtype=int)
    )
    richer = {
        ELEMENTS[kind].second_order.name: np.hstack(
            [own, new.reshape(len(own), -1)], dtype=np.int32
        )
        for (kind, own), new in zip(cells.items(), middles, strict=True)
    }

    def carried(given: Any, name: str) -> Any:
        nodes = select(given, points, name)
        is_chosen = np.isin(ends, nodes).all(axis=1)
        if isinstance(given, Surface):  # an edge may join two of its faces, and lie in neither
            faces = np.asarray(given.faces)
            pairs = faces[:, list(itertools.combinations(range(faces.shape[1]), 2))].reshape(-1, 2)
            both = topology.row_labels(np.vstack([ends, pairs]))
            in_a_face = np.isin(both[: len(ends)], both[len(ends) :])
            is_chosen &= in_a_face | ~np.isin(ends, faces).all(axis=1)
        nodes = np.append(nodes, len(points) + np.flatnonzero(is_chosen))
        return Surface(nodes, given.faces) if isinstance(given, Surface) else nodes

    return Mesh(np.vstack([points, points[ends].mean(axis=1)]), richer, axes), carried


def warn_of_rounding(points: Points, cells: Cells, dtype: Any) -> None:
    """Warn if cells are so small against their coordinates that a precision distorts them."""
    errors = np.abs(points - points.astype(dtype)).max(axis=1)
    worst = max((errors[own].max(axis=1) / _scaled(points, own)[1]).max() for own in cells.values())
    if worst > _DISTORTED:
        warnings.warn(
            f"In {np.dtype(dtype)}, rounding moves nodes by up to {worst:.1%} of a cell's size. "
            'Call jax.config.update("jax_enable_x64", True) first.',
            stacklevel=5,
        )


def warn_of_pieces(points: Points, cells: Cells, held: np.ndarray) -> None:
    """Warn of a body in pieces that touch, or of which only some are held."""
    import scipy.spatial

    labels = topology.pieces(cells, len(points))
    if (count := labels.max() + 1) == 1:
        return
    used = np.flatnonzero(labels >= 0)
    unit = points[used].astype(float) / np.ptp(points[used], axis=0).max()
    twins = used[scipy.spatial.KDTree(unit).query_pairs(_DIGITS, output_type="ndarray")]
    touching = twins[labels[twins[:, 0]] != labels[twins[:, 1]]]
    loose = np.setdiff1d(np.arange(count), labels[held])
    faults = []
    if 0 < len(loose) < count:
        point = np.flatnonzero(labels == loose[0])[0]
        faults.append(f"{len(loose)} of them not held, such as that of point {point}")
    if len(touching):
        faults.append("which touch but share no nodes, as at points {} and {}".format(*touching[0]))
    if faults:
        warnings.warn(
            f"The body is in {count} pieces, {', and '.join(faults)}. If they are one part, merge "
            "their nodes: in Gmsh, by BooleanFragments or Coherence.",
            stacklevel=5,
        )


def _indices(array: np.ndarray, count: int, name: str) -> np.ndarray:
    if array.size and (array.dtype.kind not in "fiu" or (array != np.round(array)).any()):
        raise TypeError(f"{name} must hold the numbers of points. Pass integers.")
    if array.size and not 0 <= array.min() <= array.max() < count:
        raise ValueError(
            f"{name} names the points {array.min()} to {array.max()}, but there are {count}. "
            "They count from 0: subtract 1 from those of MATLAB or Fortran."
        )
    return array.astype(np.int32)


def spanned_axes(points: Points, cells: Cells) -> list[int]:
    """The coordinates that vary. Of 2-D cells in space, one does not."""
    if points.shape[1] == ELEMENTS[next(iter(cells))].dimension:
        return list(range(points.shape[1]))
    extent = np.ptp(points[topology.used_nodes(cells)], axis=0)
    if extent.min() > _DIGITS * extent.max():
        raise ValueError(
            f"The cells of type {', '.join(cells)} do not lie in a plane of constant x, y or z, "
            "and shells are not supported. Mesh the volume (gmsh -3, with a Physical Volume)."
        )
    constant = 2 - extent[::-1].argmin()  # z, if there is a choice
    return [axis for axis in range(3) if axis != constant]


def _scaled(points: Points, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of each cell from its first, in units of its size; and that size."""
    nodes = points[cells].astype(float)
    nodes -= nodes[:, :1].copy()
    sizes = np.maximum(np.abs(nodes).max(axis=(1, 2)), np.finfo(float).tiny)
    return nodes / sizes[:, None, None], sizes


def _rounding(points: Points, cells: np.ndarray, sizes: np.ndarray) -> Float[np.ndarray, " cells"]:
    """What some roundings of its coordinates come to, in units of each cell's size."""
    rounding = _ROUND_OFF * np.finfo(points.dtype).eps * np.abs(points[cells]).max(axis=(1, 2))
    return np.minimum(rounding, sizes) / sizes


def _determinants(
    element: Element, nodes: Float[np.ndarray, "cells nodes dimension"], at: np.ndarray
) -> Float[np.ndarray, "cells points"]:
    gradients = element.gradients(at).swapaxes(0, 1)
    return np.stack([np.linalg.det(gradient @ nodes) for gradient in gradients], axis=1)


def _require_sound(points: Points, cells: Cells) -> None:
    """No cell is flat or folded, and no two overlap. A cell may be of either hand."""
    for kind, own, numbers in topology.numbered(cells):
        element = ELEMENTS[kind]
        nodes, sizes = _scaled(points, own)
        rule = element.rule(element.energy_degree(is_curved=True))
        inside = _determinants(element, nodes, rule.points)
        least = np.maximum(_rounding(points, own, sizes), _FLAT)
        largest = np.abs(inside).max(axis=1)
        faults = {"flat": largest <= least}
        if not element.is_linear_simplex:
            sign = np.sign(inside.sum(axis=1, keepdims=True))
            at_nodes = sign * _determinants(element, nodes, element.nodes)
            is_folded = at_nodes.min(axis=1) < -_FOLDED * largest
            faults["inverted in part"] = is_folded | ((sign * inside).min(axis=1) <= least)
        for fault, is_faulty in faults.items():
            if is_faulty.any():
                first = is_faulty.argmax()
                raise ValueError(
                    f"{is_faulty.sum()} cell(s) are {fault}, such as cell {numbers.start + first}, "
                    f"on the points {own[first].tolist()}. {_remedy(element)}"
                )
    topology.require_conforming(right_handed(points, cells))


def _remedy(element: Element) -> str:
    if element.is_linear_simplex:
        return "Remove them, or mesh the body again."
    order = f"Check that the nodes of each {element.name} are in meshio's order"
    if element.middles:
        return f"{order}, or mesh the body again: in Gmsh, with Mesh.HighOrderOptimize = 1."
    return f"{order}, or mesh the body again."
