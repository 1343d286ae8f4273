"""What the reader of any format finds in a file, and what those readers share."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

MAX_BYTES = 10**9

Selection: TypeAlias = list[tuple[int, np.ndarray]]
"""Some cells: pairs of a block's number and the numbers of cells in it."""

# The dimension of each shape, and its corners. meshio appends any other count of nodes to it.
_SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}
# Gmsh's words for each dimension.
_ENTITIES = ("point", "curve", "surface", "volume")


class Unreadable(ValueError):
    """A fault of a file. The message gives the cause and the remedy, but not the file's name."""


class CellBlock(NamedTuple):
    """Cells of one kind, with meshio's name and its order of nodes."""

    kind: str
    dimension: int
    nodes: Int[np.ndarray, "cells nodes"]


@dataclass
class Group:
    """A named part of a mesh.

    Attributes:
        nodes: its points, if they are not just those of its cells.
        faces: the keys of its faces, if it is a surface that lists the sides of cells.
        fault: why its points cannot be told, if they cannot.
    """

    cells: Selection = field(default_factory=list)
    nodes: np.ndarray | None = None
    faces: np.ndarray | None = None
    fault: str = ""


class Model(NamedTuple):
    """What a deck says beside its mesh.

    Attributes:
        constants: cells, and the arguments of `Solid` that hold in them. Later ones prevail.
        held: which displacements are fixed.
        masses: pairs of points and their total mass.
        doubts: for ``clamped`` and ``point_masses``, why the deck does not settle them.
    """

    constants: list[tuple[Selection, dict[str, Any]]]
    held: Bool[np.ndarray, "points 3"]
    masses: list[tuple[list[int], float]]
    doubts: dict[str, str]


class Contents(NamedTuple):
    points: Float[np.ndarray, "points dimension"]
    blocks: list[CellBlock]
    groups: dict[str, Group]
    model: Model | None = None
    ignores_case: bool = False


def measures(kind: str) -> tuple[int, int]:
    """The dimension and the number of nodes of a kind of cell."""
    shape = kind.rstrip("0123456789")
    dimension, corners = _SHAPES[shape]
    return dimension, int(kind.removeprefix(shape) or corners)


def tagged_groups(
    members: dict[tuple[int, int], Selection],
    names: dict[tuple[int, int], list[str]],
) -> dict[str, Group]:
    """Groups of the cells under each ``(dimension, tag)``. A tag with no name goes by its number.

    Each dimension is numbered on its own, so a number that is used in two names neither.
    """
    groups: dict[str, Group] = {}
    for key, cells in members.items():
        dimension, tag = key
        for name in names.get(key) or [str(tag)]:
            groups.setdefault(name, Group()).cells += cells
        twins = [d for d in range(4) if (d, tag) in members and not names.get((d, tag))]
        if dimension in twins and len(twins) > 1:
            groups[f"{_ENTITIES[dimension]} {tag}"] = Group(list(cells))
            choices = " or ".join(f"'{_ENTITIES[d]} {tag}'" for d in twins)
            groups[str(tag)].fault = f"stands for groups of different dimensions. Choose {choices}."
    return groups


def require_small(path: Path, before: int = 0) -> int:
    """The size of a file, and of those read before it, which must be within the limit."""
    if (total := before + path.stat().st_size) > MAX_BYTES:
        raise Unreadable("it is past the limit of 1 GB for a mesh. Use a coarser one.")
    return total
