"""Meshes of any fineness, as points and cells. Each is a cantilever to be held at x = 0."""

import itertools
from typing import Any

import numpy as np
import scipy.spatial

from jaxrom.problems import Solid


def plate(across: int = 16) -> tuple[np.ndarray, np.ndarray]:
    """An 8 × 1 plate with five holes, in about 14 · across² triangles."""
    h, radius = 1 / across, 0.25
    centres = np.stack([np.linspace(1, 7, 5), np.full(5, 0.5)], axis=1)
    grid = np.mgrid[: 8 * across + 1, : across + 1].reshape(2, -1).T * h

    def clearance(x: np.ndarray) -> np.ndarray:
        return np.linalg.norm(x[:, None] - centres, axis=2).min(axis=1) - radius

    angles = np.linspace(0, 2 * np.pi, max(6, round(2 * np.pi * radius / h)), endpoint=False)
    rims = centres[:, None] + radius * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    points = np.concatenate([grid[clearance(grid) > h / 2], *rims])
    points = points[np.lexsort(points.T[::-1])]
    cells = scipy.spatial.Delaunay(points).simplices
    cells = cells[(clearance(points)[cells] > h / 4).any(axis=1)]  # the others fill the holes
    return points, cells[np.argsort(cells.min(axis=1), kind="stable")]


def bar(across: int = 4, along: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """An 8 × 1 × 1 bar of along × across × across boxes, each cut into six tetrahedra."""
    boxes = np.array([along or 8 * across, across, across])
    points = np.indices(boxes + 1).reshape(3, -1).T / boxes * [8, 1, 1]
    strides = np.array([(across + 1) ** 2, across + 1, 1])
    corners = np.indices(boxes).reshape(3, -1).T @ strides
    walks = [np.cumsum([0, *order]) for order in itertools.permutations(strides)]
    return points, (corners[:, None, None] + np.array(walks)).reshape(-1, 4)


def cantilever(points: np.ndarray, cells: np.ndarray, **changes: Any) -> Solid:
    """A body of unit modulus and density, whose base is shaken across it."""
    up = np.eye(points.shape[1])[-1]
    loads = {"base": 2e-5 * up, "base_noise": 5e-5 * up, "omega": 0.014, "phase": np.pi / 2}
    loads |= {"mass_damping": 2e-3, **changes}
    return Solid(points, cells, 1.0, 0.3, 1.0, lambda x: x[:, 0] == 0, **loads)
