"""A body, its named groups and its model, from a file."""

import importlib.util
import numbers
import os
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrom._core.checks import suggestion
from jaxrom._meshes import abaqus, gmsh, nastran, other_formats, topology
from jaxrom._meshes.contents import Contents, Group, Selection, Unreadable, require_small
from jaxrom._meshes.elements import ELEMENTS, KINDS
from jaxrom._meshes.topology import Surface, row_labels

# The most groups that a message lists.
_LISTED = 40


class MeshFile(NamedTuple):
    """The cells of the highest dimension, and the groups of a file.

    Attributes:
        numbers: for each of the file's blocks that is in the body, the body's number of each cell.
    """

    path: Path
    contents: Contents
    cells: dict[str, Int[np.ndarray, "cells nodes"]]
    numbers: dict[int, Int[np.ndarray, " cells"]]

    @property
    def points(self) -> Float[np.ndarray, "points dimension"]:
        return self.contents.points

    def nodes(self, given: Any, argument: str) -> Any:
        """The points of one or more named groups. Anything else is returned as it is."""
        is_number = isinstance(given, numbers.Integral)
        if is_number and (argument == "clamped" or str(given) in self.contents.groups):
            warnings.warn(
                f"{argument}={given} is the single node {given}. Write '{given}' for the group of "
                f"that number, or [{given}] for the node.",
                stacklevel=6,
            )
        names = [given] if isinstance(given, str) else given
        if not (isinstance(names, list | tuple | set) and any(isinstance(x, str) for x in names)):
            return given
        nodes = [self._points_of(str(name)) for name in names]
        faces = [self._faces_of(self._group(str(name))) for name in names]
        if all(own is None for own in faces):
            return np.concatenate(nodes)
        # Beside surfaces, a set of nodes stands for the faces that it spans.
        for number in [i for i, own in enumerate(faces) if own is None]:
            spanned = topology.spanned(topology.boundary(self.cells), nodes[number])
            faces[number] = _keys([(kind, own.nodes) for kind, own in spanned.items()])
        return Surface(np.concatenate(nodes), np.concatenate(faces))  # type: ignore[arg-type]

    def by_cell(self, given: Mapping[Any, Any], argument: str) -> Float[np.ndarray, " cells"]:
        """One value a cell, of a dict from groups to values. A deck fills in the other cells."""
        values = self.constant(argument)
        for name, value in given.items():
            values[self.in_body(self._group(str(name)).cells)] = value
        if missed := np.isnan(values).sum():
            raise ValueError(
                f"{argument} gives no value to {missed} of the {len(values)} cells. Name every "
                f"group of the body. {self.listed()}"
            )
        return values

    @property
    def dimension(self) -> int:
        return ELEMENTS[next(iter(self.cells))].dimension

    def in_body(self, cells: Selection) -> Int[np.ndarray, " chosen"]:
        """The body's numbers of those of some cells that are in it."""
        own = [self.numbers[block][rows] for block, rows in cells if block in self.numbers]
        return np.concatenate([np.zeros(0, int), *own])

    def constant(self, name: str) -> Float[np.ndarray, " cells"]:
        """A constant of each cell, or NaN where the file has none."""
        values = np.full(sum(map(len, self.cells.values())), np.nan)
        for cells, constants in self.contents.model.constants if self.contents.model else ():
            if name in constants:
                values[self.in_body(cells)] = constants[name]
        return values

    def _faces_of(self, group: Group) -> topology.FaceKeys | None:
        """Those that a surface lists, or that a group consists of."""
        blocks = [(self.contents.blocks[block], rows) for block, rows in group.cells]
        is_faces = all(x.kind in ELEMENTS and x.dimension == self.dimension - 1 for x, _ in blocks)
        if group.faces is not None or not blocks or not is_faces:
            return group.faces
        return _keys([(block.kind, block.nodes[rows]) for block, rows in blocks])

    def _points_of(self, name: str) -> Int[np.ndarray, " chosen"]:
        group = self._group(name)
        blocks = self.contents.blocks
        nodes = [blocks[block].nodes[cells].ravel() for block, cells in group.cells]
        nodes = np.concatenate([np.zeros(0, int), *nodes]) if group.nodes is None else group.nodes
        if group.fault or not len(nodes):
            fault = group.fault or "is empty. Choose another, or export the mesh again."
            raise ValueError(f"The group {name!r} of {self.path} {fault}")
        return nodes

    def _group(self, name: str) -> Group:
        groups = self.contents.groups
        if self.contents.ignores_case:
            name = next((own for own in groups if own.upper() == name.upper()), name)
        if name not in groups:
            raise ValueError(
                f"{self.path} has no group {name!r}.{suggestion(name, groups)} "
                f"{self.listed()} A function of the points selects nodes too."
            )
        return groups[name]

    def listed(self) -> str:
        names = list(map(repr, self.contents.groups))
        more = f", and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
        return f"Its groups are: {', '.join(names[:_LISTED]) or 'none'}{more}."


def read_mesh(path: str | os.PathLike[str], ignore: Any = ()) -> MeshFile:
    """``ignore`` names what may be lost of a deck."""
    names = [ignore] if isinstance(ignore, str) else ignore or []
    if not isinstance(names, Collection) or not all(isinstance(name, str) for name in names):
        raise TypeError("ignore must list keywords, cards or types of element, as in ['RBE3'].")
    path = Path(path).expanduser()
    contents = _read(path, names)
    blocks = {i: block for i, block in enumerate(contents.blocks) if len(block.nodes)}
    top = max((block.dimension for block in blocks.values()), default=0)
    body = {i: block for i, block in blocks.items() if block.dimension == top}
    kinds = list(dict.fromkeys(block.kind for block in body.values()))
    if top < 2:
        raise ValueError(
            f"{path} has no cells of a surface or a volume. Mesh the body; Gmsh saves only "
            "physical groups, so put it in one."
        )
    if foreign := [kind for kind in kinds if kind not in KINDS]:
        raise ValueError(
            f"The body in {path} has cells of type {', '.join(foreign)}, but a Solid takes "
            f"{', '.join(KINDS)}. Mesh it again at order 1 or 2, without pyramids."
        )
    cells = {}
    places = {}
    for kind in kinds:
        own = {i: block.nodes for i, block in body.items() if block.kind == kind}
        listed = np.concatenate(list(own.values()))
        # Gmsh 2 writes a cell once for each group that holds it.
        labels = row_labels(np.sort(listed, axis=1))
        firsts = np.unique(labels, return_index=True)[1]
        ranks = sum(map(len, cells.values())) + np.argsort(np.argsort(firsts))
        ends = np.cumsum([len(nodes) for nodes in own.values()])
        places |= zip(own, np.split(ranks[labels], ends[:-1]), strict=True)
        cells[kind] = listed[np.sort(firsts)]
    return MeshFile(path, contents, cells, places)


def _keys(faces: list[tuple[str, np.ndarray]]) -> topology.FaceKeys:
    return np.concatenate([np.zeros((0, 4), int), *(topology.face_keys(*own) for own in faces)])


def _read(path: Path, ignore: Collection[str]) -> Contents:
    if importlib.util.find_spec("meshio") is None:
        raise ImportError("Reading a mesh needs meshio: pip install 'jaxrom[mesh]'.")
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the name and the folder.")
    try:
        if not require_small(path):
            raise Unreadable("it is empty. Copy it again, or export it again.")
        if path.suffix.lower() == ".inp":
            return abaqus.read(path, ignore)
        if nastran.is_nastran(path):
            return nastran.read(path, ignore)
        is_gmsh = path.suffix.lower().startswith(".msh") and gmsh.is_gmsh(path)
        return gmsh.read(path) if is_gmsh else other_formats.read(path)
    except (PermissionError, MemoryError, Warning):
        raise
    except Unreadable as error:
        raise ValueError(f"jaxrom cannot read {path}: {error}") from None
    except Exception as error:  # meshio's readers fail in many ways
        cause = " ".join(str(error).split()) or "it is not in the format of its ending"
        cause = f"meshio does not know or find {cause}" if isinstance(error, KeyError) else cause
        raise ValueError(
            f"jaxrom cannot read {path}: {cause}. Check its ending, or export it again as a "
            "Gmsh .msh file."
        ) from error
