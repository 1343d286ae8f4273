"""How the cells of a mesh meet: their faces, the boundary, and the pieces of the body."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Int

from jaxrom._meshes.elements import ELEMENTS

Cells: TypeAlias = Mapping[str, Int[np.ndarray, "cells nodes"]]
"""The nodes of the cells of each kind. Cells are numbered through the kinds, in their order."""

FaceKeys: TypeAlias = Int[np.ndarray, "faces 4"]
"""The distinct corners of each face in rising order, after as many −1 as fill the row."""

_MOST_CORNERS = 4


@dataclass(frozen=True)
class Surface:
    """A choice of nodes that remembers its faces, since the same nodes may span others too."""

    nodes: Int[Any, " chosen"]
    faces: FaceKeys

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.nodes, dtype)


class Faces(NamedTuple):
    """Faces of one kind, whose normals point out of the cells that own them."""

    nodes: Int[np.ndarray, "faces nodes"]
    owners: Int[np.ndarray, " faces"]


def numbered(cells: Mapping[str, Any]) -> Iterator[tuple[str, Any, slice]]:
    """Each kind, its cells, and their numbers among all cells."""
    first = 0
    for kind, own in cells.items():
        yield kind, own, slice(first, first + len(own))
        first += len(own)


def used_nodes(cells: Cells) -> Int[np.ndarray, " used"]:
    return np.unique(np.concatenate([np.ravel(own) for own in cells.values()]))


def boundary(cells: Cells) -> dict[str, Faces]:
    """The faces that belong to one cell only. The cells must be right-handed."""
    faces = _faces(cells)
    labels = list(_labels(faces).values())
    counts = np.bincount(np.concatenate(labels))
    return _kept(faces, [counts[own] == 1 for own in labels])


def face_keys(kind: str, nodes: Int[np.ndarray, "faces nodes"]) -> FaceKeys:
    corners = _distinct(nodes[:, : ELEMENTS[kind].first_order.size], -1)
    return np.pad(corners, ((0, 0), (_MOST_CORNERS - corners.shape[1], 0)), constant_values=-1)


def spanned(faces: Mapping[str, Faces], nodes: Int[np.ndarray, " chosen"]) -> dict[str, Faces]:
    """The faces whose nodes are all among some nodes."""
    return _kept(faces, [np.isin(own.nodes, nodes).all(axis=1) for own in faces.values()])


def listed(faces: Mapping[str, Faces], keys: FaceKeys) -> dict[str, Faces]:
    """The faces that have these keys; or none, if some key is of none of them."""
    known = [face_keys(kind, own.nodes) for kind, own in faces.items()]
    dimension = ELEMENTS[next(iter(faces))].dimension
    keys = keys[(keys >= 0).sum(axis=1) > dimension]  # a collapsed face has no area
    ends = np.cumsum([len(own) for own in known])
    *labels, wanted = np.split(row_labels(np.concatenate([*known, keys])), ends)
    if not np.isin(wanted, np.concatenate(labels)).all():
        return {}
    return _kept(faces, [np.isin(own, wanted) for own in labels])


def _kept(faces: Mapping[str, Faces], masks: list[Any]) -> dict[str, Faces]:
    pairs = zip(faces.items(), masks, strict=True)
    return {kind: Faces(x.nodes[mask], x.owners[mask]) for (kind, x), mask in pairs if mask.any()}


def require_conforming(cells: Cells) -> None:
    """Two right-handed cells that share a face lie on either side of it, and share its nodes."""
    faces = _faces(cells)
    labels = np.concatenate(list(_labels(faces).values()))
    owners = np.concatenate([own.owners for own in faces.values()])
    sides = np.concatenate([_sides(_corners(kind, own)) for kind, own in faces.items()])
    sums = np.concatenate([_distinct(own.nodes + 1, 0).sum(axis=1) for own in faces.values()])
    order = np.lexsort([sides, labels])
    first, second = order[:-1], order[1:]
    is_shared = labels[first] == labels[second]

    def pair(is_faulty: np.ndarray) -> str:
        at = is_faulty.argmax()
        return "Cells {} and {}".format(*sorted(owners[[first[at], second[at]]]))

    if (overlap := is_shared & (sides[first] == sides[second])).any():
        raise ValueError(
            f"{pair(overlap)} overlap: one of them is inverted, or is listed twice. "
            "Mend the mesh, or mesh the body again."
        )
    if (gap := is_shared & (sums[first] != sums[second])).any():
        raise ValueError(
            f"{pair(gap)} share the corners of a face but not its other nodes, so the body would "
            "open there. Mesh all of it at one order, and merge the nodes that coincide."
        )


def pieces(cells: Cells, count: int) -> Int[np.ndarray, " points"]:
    """For each point, the number of the connected piece that it is in; −1 if it is in no cell."""
    import scipy.sparse
    import scipy.sparse.csgraph

    hubs = np.concatenate([np.repeat(own[:, 0], own.shape[1]) for own in cells.values()])
    nodes = np.concatenate([own.ravel() for own in cells.values()])
    links = scipy.sparse.coo_array((np.ones(len(nodes), bool), (hubs, nodes)), (count, count))
    components = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
    labels = np.full(count, -1)
    used = used_nodes(cells)
    labels[used] = np.unique(components[used], return_inverse=True)[1]
    return labels


def row_labels(rows: Int[np.ndarray, "rows columns"]) -> Int[np.ndarray, " rows"]:
    """A number for each row that only equal rows share. `np.unique` is far slower at this."""
    order = np.lexsort(rows.T)
    is_new = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    labels = np.zeros(len(rows), int)
    labels[order[1:]] = np.cumsum(is_new)
    return labels


def _faces(cells: Cells) -> dict[str, Faces]:
    """All faces of all cells, but those that have collapsed to a line or a point."""
    found: dict[str, list[Faces]] = {}
    for kind, own, numbers in numbered(cells):
        for face, nodes in ELEMENTS[kind].faces:
            faces = Faces(own[:, nodes], np.arange(numbers.start, numbers.stop))
            is_whole = (_distinct(_corners(face.name, faces), -1) >= 0).sum(axis=1) > face.dimension
            found.setdefault(face.name, []).append(Faces(*(x[is_whole] for x in faces)))
    return {
        kind: Faces(*map(np.concatenate, zip(*own, strict=True))) for kind, own in found.items()
    }


def _labels(faces: Mapping[str, Faces]) -> dict[str, np.ndarray]:
    """A number for each face, which those on the same corners share."""
    keys = [face_keys(kind, own.nodes) for kind, own in faces.items()]
    labels = np.split(
        row_labels(np.concatenate(keys)), np.cumsum([len(x) for x in keys[:-1]], dtype=int)
    )
    return dict(zip(faces, labels, strict=True))


def _corners(kind: str, faces: Faces) -> np.ndarray:
    return faces.nodes[:, : ELEMENTS[kind].first_order.size]


def _distinct(rows: np.ndarray, filler: int) -> np.ndarray:
    """Each row in order, with a filler in place of its repeats."""
    rows = np.sort(rows, axis=1)
    rows[:, 1:][rows[:, 1:] == rows[:, :-1]] = filler
    return np.sort(rows, axis=1)


def _sides(corners: np.ndarray) -> Bool[np.ndarray, " faces"]:
    """Which way each face is run through: its lowest corner's neighbours tell."""
    if corners.shape[1] == 2:
        return corners[:, 0] < corners[:, 1]
    is_lowest = corners == corners.min(axis=1, keepdims=True)
    after, before = ((np.roll(corners, s, axis=1) * is_lowest).max(axis=1) for s in (-1, 1))
    return after < before
