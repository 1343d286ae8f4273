"""What the reader of any format finds in a file, and what those readers share."""

import codecs
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

MAX_BYTES = 10**9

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
        cells: pairs of a block's number and the numbers of cells in it.
        nodes: its points, if they are not just those of its cells.
        fault: why its points cannot be told, if they cannot.
    """

    cells: list[tuple[int, np.ndarray]] = field(default_factory=list)
    nodes: np.ndarray | None = None
    fault: str = ""


class Contents(NamedTuple):
    points: Float[np.ndarray, "points dimension"]
    blocks: list[CellBlock]
    groups: dict[str, Group]
    ignores_case: bool = False


def measures(kind: str) -> tuple[int, int]:
    """The dimension and the number of nodes of a kind of cell."""
    shape = kind.rstrip("0123456789")
    dimension, corners = _SHAPES[shape]
    return dimension, int(kind.removeprefix(shape) or corners)


def tagged_groups(
    members: dict[tuple[int, int], list[tuple[int, np.ndarray]]],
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


def is_wide(data: bytes) -> bool:
    """Whether text is in UTF-16, as Windows' editors and its shell may save it."""
    return data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or b"\0" in data[:2]


def decode(data: bytes) -> str:
    """Text in UTF-8, UTF-16 or Windows' Western encoding, with plain ends of lines."""
    if is_wide(data):
        unmarked = "utf-16-be" if data[0] == 0 else "utf-16-le"
        text = data.decode(unmarked if b"\0" in data[:2] else "utf-16", "replace")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = data.decode("cp1252", "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
