"""Gmsh's MSH files of versions 2 and 4, as text or binary.

meshio keeps only the first physical group of an entity, fails where some have none, and leaves
the nodes of some wedges in Gmsh's order.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxrom._core.text import decoded
from jaxrom._meshes import contents
from jaxrom._meshes.contents import CellBlock, Contents, Group, Unreadable
from jaxrom._meshes.elements import ELEMENTS, corner_lists

_WEDGE = "01 02 03 12 14 25 34 35 45"
_HEXAHEDRON = "01 03 04 12 15 23 26 37 45 47 56 67"
# Where Gmsh's order is not meshio's: the corners between which each further node lies.
_MIDDLES = {
    "tetra10": "01 12 02 03 23 13",
    "wedge15": _WEDGE,
    "wedge18": f"{_WEDGE} 0143 0253 1254",
    "hexahedron20": _HEXAHEDRON,
    "hexahedron27": f"{_HEXAHEDRON} 0321 0154 0473 1265 2376 4567 01234567",
}
_HEADER = re.compile(rb"\$MeshFormat\s+([\d.]+)\s+([01])\s+(\d+)[ \t]*\r?\n?")
_SECTION = re.compile(rb"\$(\w+)[ \t]*\r?\n")
_NAME = re.compile(r'^[ \t]*(\d+)[ \t]+(\d+)[ \t]+"?(.*?)"?[ \t]*$', re.MULTILINE)
_AGAIN = "Export it again from Gmsh."
# The line that gives the format lies within so many bytes of the start.
_HEADER_BYTES = 4096


class _Elements(NamedTuple):
    """Elements of one type, by the tags of their nodes; and which are in each physical group."""

    kind: str
    nodes: np.ndarray
    physical: dict[int, np.ndarray]


class _Numbers:
    """The numbers of one section, to be taken in turn. Their types matter only if it is binary."""

    def __init__(self, name: str, data: bytes, types: dict[str, str] | None) -> None:
        self.name = name
        self.data = data
        self.types = types
        self.at = 0
        try:
            self.values = np.fromstring(data, sep=" ") if types is None else np.zeros(0)
        except ValueError:
            raise Unreadable(f"its ${name} holds text that is no number. {_AGAIN}") from None

    def rows(self, count: int, *columns: tuple[str, int]) -> list[np.ndarray]:
        """A table, whose rows hold so many numbers of each type: int, size or double."""
        if self.types is None:
            edges = np.cumsum([width for _, width in columns])
            table = self.values[self._advance(count * edges[-1], len(self.values))]
            parts = np.split(table.reshape(count, edges[-1]), edges[:-1], axis=1)
        else:
            row = np.dtype([("", self.types[kind], (width,)) for kind, width in columns])
            span = self._advance(count * row.itemsize, len(self.data))
            table = np.frombuffer(self.data[span], row)
            parts = [table[name] for name in row.names or ()]
        kinds = [float if kind == "double" else np.int64 for kind, _ in columns]
        return [part.astype(kind) for part, kind in zip(parts, kinds, strict=True)]

    def take(self, kind: str, count: int = 1) -> list:
        return self.rows(count, (kind, 1))[0].ravel().tolist()

    def counted(self, kind: str) -> list:
        """A list that follows its own length."""
        return self.take(kind, *self.take("size"))

    def rest(self) -> np.ndarray:
        """All that is left, as integers."""
        if self.types is None:
            return self.values[self.at :].astype(np.int64)
        count = (len(self.data) - self.at) // np.dtype(self.types["int"]).itemsize
        return self.rows(count, ("int", 1))[0].ravel()

    def finish(self) -> None:
        if self.types is None and self.at != len(self.values):
            raise Unreadable(f"its ${self.name} holds more than its header says. {_AGAIN}")

    def _advance(self, length: int, end: int) -> slice:
        if not 0 <= length <= end - self.at:
            raise Unreadable(f"its ${self.name} holds less than its header says. {_AGAIN}")
        self.at += length
        return slice(self.at - length, self.at)


def is_gmsh(path: Path) -> bool:
    """Whether a file starts as Gmsh's do. Ansys uses the ending .msh too."""
    with path.open("rb") as file:
        # Without its zeros, text in any encoding has these words in ASCII.
        start = file.read(_HEADER_BYTES).replace(b"\0", b"")
    return start.lstrip().startswith(b"$") or b"$MeshFormat" in start


def read(path: Path) -> Contents:
    data = path.read_bytes()
    header = _HEADER.search(data)
    if header is None or header[2] == b"0":
        data = decoded(data).encode()
        header = _HEADER.search(data)
    if header is None or header[1][:1] not in b"24":
        raise Unreadable("it is not in version 2 or 4 of Gmsh's format. Export it in one of those.")
    types = None
    if header[2] == b"1":  # the number 1 follows, to show the order of bytes
        order = "<" if data[header.end()] == 1 else ">"
        types = {"int": f"{order}i4", "size": f"{order}u{int(header[3])}", "double": f"{order}f8"}
    sections = dict(_sections(data))
    if "ParametricNodes" in sections:
        raise Unreadable("its nodes are parametric. Export it with Mesh.SaveParametric = 0.")
    if missing := {"Nodes", "Elements"} - sections.keys():
        raise Unreadable(f"it has no ${min(missing)}. Mesh the model before you save it.")
    if (version := float(header[1])) < 3:
        tags, points, elements = _version_2(sections, types)
    else:
        tags, points, elements = _version_4(sections, types, is_first=version < 4.1)
    listed = _NAME.findall(decoded(sections.get("PhysicalNames", b"")))
    return _contents(tags, points, elements, {(int(d), int(t)): [x] for d, t, x in listed if x})


def _contents(
    tags: np.ndarray, points: np.ndarray, elements: list[_Elements], names: dict
) -> Contents:
    order = np.argsort(tags)
    ordered = tags[order]
    if not len(tags) or (np.diff(ordered) == 0).any():
        raise Unreadable(f"it lists a node twice, or none at all. {_AGAIN}")
    blocks = []
    members = defaultdict(list)
    for number, (kind, own, physical) in enumerate(elements):
        nodes = order[np.searchsorted(ordered, own).clip(max=len(tags) - 1)]
        if (is_lost := tags[nodes] != own).any():
            raise Unreadable(f"an element has the node {own[is_lost][0]}, which it lacks. {_AGAIN}")
        if kind in _MIDDLES:
            nodes = nodes[:, ELEMENTS[kind].order_from(corner_lists(_MIDDLES[kind]))]
        blocks.append(CellBlock(kind, contents.measures(kind)[0], nodes))
        for tag, cells in physical.items():
            members[blocks[-1].dimension, tag].append((number, cells))
    groups = contents.tagged_groups(members, names)
    for [name] in names.values():
        fault = 'has no elements. In version 2 of the format, "Save all elements" empties groups.'
        groups.setdefault(name, Group(fault=fault))
    return Contents(points, blocks, groups)


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    at = 0
    while start := _SECTION.search(data, at):
        name = start[1].decode()
        if (end := data.find(b"$End" + start[1], start.end())) < 0:
            raise Unreadable(f"it is cut short in ${name}. Copy it again, or export it again.")
        yield name, data[start.end() : end]
        at = end + len("$End")


def _kind(number: int) -> tuple[str, int]:
    """meshio's name for one of Gmsh's types, and its number of nodes."""
    from meshio.gmsh import gmsh_to_meshio_type

    if (kind := gmsh_to_meshio_type.get(number)) is None:
        raise Unreadable(f"it has elements of Gmsh's type {number}. Mesh it at order 1 or 2.")
    return kind, contents.measures(kind)[1]


def _version_2(
    sections: dict[str, bytes], types: dict[str, str] | None
) -> tuple[np.ndarray, np.ndarray, list[_Elements]]:
    count, _, body = sections["Nodes"].lstrip().partition(b"\n")
    numbers = _Numbers("Nodes", body, types)
    tags, points = numbers.rows(int(count), ("int", 1), ("double", 3))
    numbers.finish()
    count, _, body = sections["Elements"].lstrip().partition(b"\n")
    rest = _Numbers("Elements", body, types).rest()
    elements = []
    while len(rest) >= 3:
        # As text, a row is: number, type, count of tags, tags, nodes. In binary, a header of
        # type, count of rows and count of tags comes before rows of: number, tags, nodes.
        type_, repeats, labels = (rest[1], 1, rest[2]) if types is None else rest[:3]
        kind, size = _kind(int(type_))
        if types is None:
            run = _run(rest, 3 + labels + size, slice(1, 3))
            rows = run[:, 3:]
        else:
            run = _run(rest, 3 + repeats * (1 + labels + size), slice(0, 3))
            rows = run[:, 3:].reshape(-1, 1 + labels + size)[:, 1:]
        physical = np.abs(rows[:, 0]) if labels else np.zeros(len(rows), int)
        found = {
            tag: np.flatnonzero(physical == tag) for tag in np.unique(physical).tolist() if tag
        }
        elements.append(_Elements(kind, rows[:, labels:], found))
        rest = rest[run.size :]
    if len(rest) or sum(len(x.nodes) for x in elements) != int(count):
        raise Unreadable(f"its $Elements does not hold the {int(count)} that it says. {_AGAIN}")
    return tags.ravel(), points, elements


def _run(numbers: np.ndarray, width: int, header: slice) -> np.ndarray:
    """The leading rows of this width that have the same header."""
    if not 3 < width <= len(numbers):
        raise Unreadable(f"its $Elements ends within an element. {_AGAIN}")
    rows = numbers[: len(numbers) // width * width].reshape(-1, width)
    ahead = 64  # looking further each time keeps a file of many short runs from taking long
    while not (differs := (rows[:ahead, header] != rows[0, header]).any(axis=1)).any():
        if ahead >= len(rows):
            return rows
        ahead *= 4
    return rows[: differs.argmax()]


def _version_4(
    sections: dict[str, bytes], types: dict[str, str] | None, is_first: bool
) -> tuple[np.ndarray, np.ndarray, list[_Elements]]:
    """``is_first`` marks version 4.0, which has shorter headers and tags."""
    physical = {}
    for name in sections.keys() & {"Entities", "PartitionedEntities"}:
        physical |= _entities(_Numbers(name, sections[name], types), is_first)

    def blocks(numbers: _Numbers) -> Iterator[tuple[int, int, int, int]]:
        for _ in range(numbers.take("size", 2 if is_first else 4)[0]):
            first, second, third = numbers.take("int", 3)
            dimension, entity = (second, first) if is_first else (first, second)
            yield dimension, entity, third, numbers.take("size")[0]
        numbers.finish()

    numbers = _Numbers("Nodes", sections["Nodes"], types)
    tags = [np.zeros((0, 1), int)]
    points = [np.zeros((0, 3))]
    for dimension, _, is_parametric, count in blocks(numbers):
        coordinates = "double", 3 + dimension * is_parametric
        if is_first:
            own, places = numbers.rows(count, ("int", 1), coordinates)
        else:
            [own] = numbers.rows(count, ("size", 1))
            [places] = numbers.rows(count, coordinates)
        tags.append(own)
        points.append(places[:, :3])
    numbers = _Numbers("Elements", sections["Elements"], types)
    elements = []
    for dimension, entity, type_, count in blocks(numbers):
        kind, size = _kind(type_)
        [rows] = numbers.rows(count, ("int" if is_first else "size", 1 + size))
        groups = dict.fromkeys(physical.get((dimension, entity), ()), np.arange(count))
        elements.append(_Elements(kind, rows[:, 1:], groups))
    return np.concatenate(tags).ravel(), np.concatenate(points), elements


def _entities(numbers: _Numbers, is_first: bool) -> dict[tuple[int, int], list[int]]:
    """The physical tags of each ``(dimension, entity)``."""
    is_partitioned = numbers.name == "PartitionedEntities"
    physical = {}
    if is_partitioned:
        ghosts = numbers.take("size", 2)[1]
        numbers.take("int", 2 * ghosts)
    for dimension, count in enumerate(numbers.take("size", 4)):
        for _ in range(count):
            [entity] = numbers.take("int")
            parent = dimension
            if is_partitioned:
                parent = numbers.take("int", 2)[0]
                numbers.counted("int")  # its partitions
            numbers.take("double", 6 if dimension or is_first else 3)  # its box
            tags = [abs(tag) for tag in numbers.counted("int")]  # a sign gives an orientation
            if dimension:
                numbers.counted("int")  # its boundary
            # A cut between partitions has the tags of what it cuts.
            physical[dimension, entity] = tags if parent == dimension else []
    return physical
