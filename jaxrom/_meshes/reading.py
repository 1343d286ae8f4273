"""A body and its named groups, from any file that meshio reads."""

import contextlib
import io
import os
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrom._core.checks import suggestion
from jaxrom._meshes.geometry import KINDS

_MAX_BYTES = 1e9
_TAGS = ("gmsh:physical", "medit:ref", "CellEntityIds", "nastran:ref", "su2:tag", "netgen:index")


class MeshFile(NamedTuple):
    """The cells of the highest dimension, and for each group its points and its cells."""

    path: Path
    points: np.ndarray
    cells: dict[str, np.ndarray]
    groups: dict[str, tuple[np.ndarray, np.ndarray]]

    def nodes(self, given: Any, name: str) -> Any:
        """The points of one or more named groups. Anything else is returned as it is."""
        names = [given] if isinstance(given, str) else given
        if isinstance(names, list | tuple | set) and any(isinstance(x, str) for x in names):
            return np.concatenate([self._group(str(name))[0] for name in names])
        return given

    def by_cell(self, given: Any, name: str) -> Any:
        """One value a cell, of a dict from groups to values."""
        if not isinstance(given, Mapping):
            return given
        values = np.full(sum(map(len, self.cells.values())), np.nan)
        for group, value in given.items():
            values[self._group(str(group))[1]] = value
        if missed := np.isnan(values).sum():
            raise ValueError(
                f"{name} gives no value to {missed} of the {len(values)} cells. Name every group "
                f"of the body. {self._listed()}"
            )
        return values

    def _group(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        if name not in self.groups:
            raise ValueError(
                f"{self.path} has no group {name!r}.{suggestion(name, self.groups)} "
                f"{self._listed()} A function of the points selects nodes too."
            )
        return self.groups[name]

    def _listed(self) -> str:
        return f"Its groups are: {', '.join(map(repr, self.groups)) or 'none'}."


def read_mesh(path: str | os.PathLike[str]) -> MeshFile:
    path = Path(path).expanduser()
    mesh = _read(path)
    top = max((block.dim for block in mesh.cells if len(block)), default=0)
    body = {i: block for i, block in enumerate(mesh.cells) if block.dim == top and len(block)}
    kinds = sorted({block.type for block in body.values()})
    if len(kinds) != 1 or kinds[0] not in KINDS:
        raise ValueError(
            f"The body in {path} has cells of type {', '.join(kinds) or 'none'}, but a Solid "
            f"takes one of {', '.join(KINDS)}. "
            "Gmsh saves only physical groups, so put the body in one."
        )
    cells = np.concatenate([block.data for block in body.values()])
    # Gmsh 2 writes a cell once for each group that holds it.
    _, first, twin = np.unique(np.sort(cells, axis=1), True, True, axis=0)
    numbers = np.argsort(np.argsort(first))[twin.ravel()]
    starts = dict(zip(body, np.cumsum([0, *map(len, body.values())]), strict=False))
    groups, none = {}, np.zeros(0, int)
    for name, members in _cell_groups(mesh).items():
        nodes = [mesh.cells[i].data[own].ravel() for i, own in members]
        inside = [numbers[starts[i] + own] for i, own in members if i in body]
        groups[name] = np.unique(np.concatenate(nodes)), np.concatenate([none, *inside])
    for name, nodes in mesh.point_sets.items():
        groups[name] = np.asarray(nodes, int), groups.get(name, (none, none))[1]
    return MeshFile(path, mesh.points, {kinds[0]: cells[np.sort(first)]}, groups)


def _cell_groups(mesh: Any) -> dict[str, list[tuple[int, np.ndarray]]]:
    """For each name, its cells in each block. A tag that has no name goes by its number."""
    groups = defaultdict(list)
    for name, blocks in mesh.cell_sets.items():
        for i, own in enumerate(blocks if not name.startswith("gmsh:") else ()):
            if own is not None and len(own):
                groups[name].append((i, np.asarray(own, int)))
    for i, block in enumerate(mesh.cells):
        names = defaultdict(list, getattr(mesh, "cell_tags", None) or {})
        for name, pair in mesh.field_data.items():  # Gmsh numbers each dimension on its own
            if np.shape(pair) == (2,) and pair[1] == block.dim:
                names[pair[0]] = [*names[pair[0]], name]
        for key in mesh.cell_data.keys() & {*_TAGS, "cell_tags"}:
            tags = np.ravel(mesh.cell_data[key][i])
            for tag in np.unique(tags[tags != 0]).tolist():
                for name in names[tag] or [f"{tag:g}"]:
                    groups[name].append((i, np.flatnonzero(tags == tag)))
    return groups


def _read(path: Path) -> Any:
    try:
        import meshio
    except ImportError as error:
        raise ImportError("Reading a mesh needs meshio: pip install 'jaxrom[mesh]'.") from error
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the name and the folder.")
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path} is past the limit of 1 GB for a mesh. Use a coarser one.")
    said = io.StringIO()
    try:  # meshio prints what it tried, and then exits
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            return meshio.read(path)
    except PermissionError:
        raise
    except (Exception, SystemExit) as error:
        cause = " ".join((said.getvalue() if isinstance(error, SystemExit) else str(error)).split())
        raise ValueError(
            f"meshio cannot read {path}: {cause or type(error).__name__}. Check its ending, or "
            "export it again as a Gmsh .msh file."
        ) from None
