"""Checks and measures of a concrete mesh of simplices."""

from typing import Any

import numpy as np


def as_mesh(points: Any, cells: Any) -> tuple[np.ndarray, np.ndarray]:
    """Points ``(nodes, d)`` and cells ``(cells, d + 1)`` that form a body."""
    points, cells = np.asarray(points), np.asarray(cells)
    if cells.ndim != 2 or cells.shape[1] not in (3, 4) or not len(cells):
        raise ValueError(
            f"cells has shape {cells.shape}. Pass one row for each cell, with the 3 nodes of a "
            "triangle or the 4 of a tetrahedron. scikit-fem's are transposed: mesh.t.T."
        )
    d = cells.shape[1] - 1
    if points.ndim != 2 or points.shape[1] not in (d, 3) or points.dtype.kind not in "fiu":
        raise ValueError(
            f"points has shape {points.shape}, but cells of {d + 1} nodes need (nodes, {d}) "
            "real coordinates. Quadrilaterals must be cut into triangles."
        )
    if not np.isfinite(points).all():
        raise ValueError("points holds NaN or infinite values. Mend the mesh.")
    cells = _indices(cells, len(points), "cells")
    eps = np.finfo(points.dtype if points.dtype.kind == "f" else float).eps
    points = _planar(points, cells) if points.shape[1] > d else points
    _require_sound(points.astype(float), cells, eps)
    return points.astype(points.dtype if points.dtype.kind == "f" else float), cells


def select(nodes: Any, points: np.ndarray, name: str) -> np.ndarray:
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


def boundary(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The faces that belong to one cell only, and those cells."""
    faces = _faces(cells)
    _, first, counts = np.unique(faces, axis=0, return_index=True, return_counts=True)
    return faces[first[counts == 1]], first[counts == 1] % len(cells)


def shares(points: np.ndarray, cells: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Each point's share of a force that is spread evenly over the region of some nodes.

    The region is their cells, or else their faces on the boundary, or else the nodes alone.
    """
    chosen = np.isin(np.arange(len(points)), nodes)
    for pieces in (cells, boundary(cells)[0]):
        if len(own := pieces[chosen[pieces].all(axis=1)]) and np.isin(nodes, own).all():
            edges = points[own[:, 1:]] - points[own[:, :1]]
            edges = edges / np.abs(edges).max()
            sizes = np.sqrt(np.linalg.det(edges @ edges.mT))
            weights = np.bincount(own.ravel(), np.repeat(sizes, own.shape[1]), len(points))
            return weights / weights.sum()
    return chosen / chosen.sum()


def _indices(array: np.ndarray, count: int, name: str) -> np.ndarray:
    if array.size and (array.dtype.kind not in "fiu" or (array != np.round(array)).any()):
        raise TypeError(f"{name} must hold the numbers of points. Pass integers.")
    if array.size and not 0 <= array.min() <= array.max() < count:
        raise ValueError(
            f"{name} names the points {array.min()} to {array.max()}, but there are {count}. "
            "They count from 0: subtract 1 from those of MATLAB or Fortran."
        )
    return array.astype(np.int32)


def _planar(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Triangles in space, without the coordinate that is constant."""
    extent = np.ptp(points[np.unique(cells)], axis=0)[::-1]
    if extent.min() > 1e-6 * extent.max():
        raise ValueError(
            "The triangles do not lie in a plane of constant x, y or z, and shells are not "
            "supported. Mesh the volume with tetrahedra (gmsh -3, with a Physical Volume)."
        )
    return np.delete(points, 2 - extent.argmin(), axis=1)


def _faces(cells: np.ndarray) -> np.ndarray:
    """The face opposite each corner, with sorted nodes: first corners first."""
    ordered = np.sort(cells, axis=1)
    return np.concatenate([np.delete(ordered, i, axis=1) for i in range(cells.shape[1])])


def _require_sound(points: np.ndarray, cells: np.ndarray, eps: float) -> None:
    """No cell is flat, and no two lie on one side of a face. The order of nodes is free."""
    corners = points[np.sort(cells, axis=1)]
    edges = corners[:, 1:] - corners[:, :1]
    size = np.maximum(np.abs(edges).max(axis=(1, 2), keepdims=True), np.finfo(float).tiny)
    volumes = np.linalg.det(edges / size)
    rounding = 16 * eps * np.abs(corners).max(axis=(1, 2)) / size.ravel()
    if len(flat := np.flatnonzero(np.abs(volumes) <= np.maximum(rounding, 1e-10))):
        raise ValueError(
            f"{len(flat)} cell(s) are flat, such as cell {flat[0]}, on the points "
            f"{cells[flat[0]].tolist()}. Remove them, or mesh the body again."
        )
    sides = np.concatenate([(volumes > 0) ^ bool(i % 2) for i in range(cells.shape[1])])
    keys = np.column_stack([_faces(cells), sides])
    order = np.lexsort(keys.T)
    if len(twins := np.flatnonzero((keys[order[1:]] == keys[order[:-1]]).all(axis=1))):
        a, b = sorted(order[twins[0] : twins[0] + 2] % len(cells))
        raise ValueError(
            f"Cells {a} and {b} overlap: one of them is inverted, or is listed twice. "
            "Mend the mesh, or mesh the body again."
        )
