"""How a `Solid` holds its mesh, and the tables that follow when that is replaced."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrom._core.checks import require_concrete
from jaxrom._core.modules import with_fields
from jaxrom._meshes import geometry, topology
from jaxrom._meshes.elements import ELEMENTS
from jaxrom.problems import _loads, _mass
from jaxrom.problems._layout import Layout, Origin, free_mask

S = TypeVar("S")
# The arguments that refer to nodes.
PLACED = ("cells", "clamped", "supports", "loads", "point_masses")


def plain_cells(cells: Mapping[str, Any]) -> Any:
    """Linear triangles or tetrahedra as one array, and anything else by kind, in its order."""
    [first, *others] = cells
    return OrderedDict(cells) if others or not ELEMENTS[first].is_linear_simplex else cells[first]


def stored_cells(cells: topology.Cells) -> Any:
    """The same, in arrays of JAX."""
    return plain_cells({kind: jnp.asarray(own) for kind, own in cells.items()})


def with_tables(original: S, origin: Origin | None, is_curved: bool | None, **changes: Any) -> S:
    """A copy with another mesh, supports or loads, or the same, and the tables that follow."""
    solid: Any = original
    cells, clamped, supports, loads, masses = (changes.get(x, getattr(solid, x)) for x in PLACED)
    require_concrete(
        (solid.points, cells, clamped, supports),
        "Replacing the mesh, the supports or the loads of a Solid",
        "Replace them outside, and change `level` for the size of a load.",
    )
    if "points" in changes:
        mesh = geometry.as_mesh(changes["points"], cells)
        origin = Origin.of(mesh)
    else:
        mesh = geometry.as_mesh(
            solid.points if origin is None else origin.exact(solid.points), cells
        )
    clamped = np.asarray(clamped)
    if clamped.dtype.kind not in "iu" or clamped.ndim != 1 or (np.diff(clamped) <= 0).any():
        raise ValueError("clamped is not a list of rising indices. Build a new Solid with it.")
    supports = _loads.as_supports(supports, mesh, clamped)
    loads = _loads.as_loads(loads, mesh.points)
    is_free = free_mask(mesh.points.shape, clamped, supports)
    fields = {
        "points": jnp.asarray(mesh.points) if "points" in changes else solid.points,
        "cells": stored_cells(mesh.cells),
        "clamped": jnp.asarray(clamped),
        "supports": supports,
        "loads": loads,
        "point_masses": _mass.as_point_masses(masses, mesh),
        "_layout": Layout.of(mesh, is_free, loads, origin, is_curved),
    }
    return with_fields(solid, **fields)


def exact_points(solid: Any) -> Float[np.ndarray, "points dimension"]:
    """The points, with the digits that float32 takes from a distant mesh."""
    origin = solid._layout.origin
    return np.asarray(solid.points) if origin is None else origin.exact(solid.points)
