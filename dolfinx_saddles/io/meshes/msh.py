"""Gmsh's formats 2.2 and 4.1, ASCII and binary.

meshio keeps one group for each element, and fails on files in which only some have a group.
"""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...support.errors import warn
from ...support.parallel import Array
from .blocks import Block, Contents, Unreadable, damaged, reordered, tagged
from .files import group_name, load

# Gmsh's element types of first to third order, by shape and number of nodes.
_TYPES = {
    "point": {1: 15},
    "interval": {2: 1, 3: 8, 4: 26},
    "triangle": {3: 2, 6: 9, 10: 21},
    "quadrilateral": {4: 3, 8: 16, 9: 10, 16: 36},
    "tetrahedron": {4: 4, 10: 11, 20: 29},
    "hexahedron": {8: 5, 20: 17, 27: 12},
    "prism": {6: 6, 15: 18, 18: 13},
    "pyramid": {5: 7, 13: 19, 14: 14},
}
_ELEMENTS = {kind: (shape, n) for shape, kinds in _TYPES.items() for n, kind in kinds.items()}
_SECTION = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")
_NAME = re.compile(rb'(\d+)[ \t]+-?(\d+)[ \t]+"(.*)"')

_Groups = dict[tuple[int, int], list[int]]


def _parsed(text: bytes, kind: Any) -> Array:
    # Before version 2.3, NumPy only warns of other text, and returns the numbers up to there.
    with warnings.catch_warnings(action="error", category=DeprecationWarning):
        return np.fromstring(text, kind, sep=" ")


class _Numbers:
    """The numbers of one section, as a stream."""

    def __init__(self, body: bytes, binary: bool, size: int = 8, kind: Any = float) -> None:
        self.binary, self._size, self._at = binary, f"<u{size}", 0
        try:
            self._data = np.frombuffer(body, "u1") if binary else _parsed(body, kind)
        except (ValueError, DeprecationWarning):
            raise damaged("a section holds something other than numbers") from None

    def peek(self, kind: Any, count: int) -> Array:
        """Up to `count` of the next numbers; `kind` is their type in a binary file."""
        width = np.dtype(kind).itemsize if self.binary else 1
        count = min(count, (len(self._data) - self._at) // width)
        part = self._data[self._at : self._at + count * width]
        return part.view(kind) if self.binary else part

    def take(self, kind: Any, count: int) -> Array:
        part = self.peek(kind, count)
        if len(part) != count:
            raise damaged("a section is shorter than it says")
        self._at += part.nbytes if self.binary else count
        return part

    def ints(self, count: int) -> list[int]:
        return self.take("<i4", count).astype(int).tolist()

    def sizes(self, count: int) -> Array:
        return self.take(self._size, count).astype(np.int64)

    def size(self) -> int:
        return int(self.sizes(1)[0])

    def finish(self) -> None:
        rest = self._data[self._at :]
        if len(rest.tobytes().strip() if self.binary else rest):
            raise damaged("a section is longer than it says")


def is_gmsh(path: Path) -> bool:
    """Whether the file starts as Gmsh's do; Fluent uses the same extension."""
    starts = (b"$Mesh", b"$Comm", b"$NOD")
    return load(path, 4096).lstrip().startswith(starts)


def read(path: Path) -> Contents:
    """The nodes, elements and physical groups of a Gmsh file."""
    data = load(path)
    if data.startswith(b"$NOD"):
        raise Unreadable("it has Gmsh's format 1. Save it with 'gmsh -format msh41'.")
    sections = dict(_sections(data))
    del data
    if len(header := sections.get("MeshFormat", b"").split()) < 3:
        raise damaged("$MeshFormat does not give a version, a mode and a size")
    version, mode, size, *one = header
    if float(version) not in (2, 2.1, 2.2, 4.1) or "ParametricNodes" in sections:
        kind = f"Gmsh's format {version.decode()}"
        kind += " with parametric nodes" * ("ParametricNodes" in sections)
        raise Unreadable(f"it has {kind}. Save it with 'gmsh -format msh41'.")
    binary = mode == b"1"
    if binary and one != [b"\1\0\0\0"]:
        raise Unreadable("it is big-endian, or was copied as text. Save it from Gmsh as ASCII.")
    for name in ("Nodes", "Elements"):
        if name not in sections:
            raise damaged(f"there is no ${name} section; was the model meshed?")
    if float(version) == 4.1:
        groups: _Groups = {}
        for name in ("Entities", "PartitionedEntities"):
            if name in sections:
                groups |= _entities(_Numbers(sections[name], binary, int(size)), name != "Entities")
        labels, points = _nodes_41(_Numbers(sections.pop("Nodes"), binary, int(size)))
        blocks = _elements_41(_Numbers(sections.pop("Elements"), binary, int(size), int), groups)
        _warn_of_unsaved_cells(blocks, groups)
    else:
        labels, points = _nodes_22(sections.pop("Nodes"), binary)
        blocks = _elements_22(sections.pop("Elements"), binary)
    _renumber(blocks, labels)
    names = _NAME.findall(listed := sections.get("PhysicalNames", b"0"))
    if len(names) != int(listed.split()[0]):
        raise damaged('$PhysicalNames does not have as many lines dim tag "name" as it says')
    return Contents(points, blocks, {(int(dim), int(tag)): group_name(n) for dim, tag, n in names})


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    at, seen = 0, set()
    while start := _SECTION.match(data, at):
        name, closing = start[1].decode(), b"$End" + start[1]
        end = data.find(closing, start.end())
        if end < 0:
            raise damaged(f"${name} does not end")
        if name in seen and name in ("Nodes", "Elements"):
            raise Unreadable("it holds several meshes. Merge them in Gmsh and save the result.")
        seen.add(name)
        yield name, data[start.end() : end]
        at = end + len(closing)
    if data[at:].strip():
        raise damaged(f"there is no section at byte {at}")


def _element(kind: int) -> tuple[str, int]:
    if kind not in _ELEMENTS:
        raise Unreadable(
            f"it has elements of Gmsh's type {kind}, which is not supported. Set "
            "Mesh.ElementOrder to 1 or 2."
        )
    return _ELEMENTS[kind]


def _entities(numbers: _Numbers, partitioned: bool) -> _Groups:
    """The physical tags of each geometric entity, by its dimension and tag."""
    groups = {}
    if partitioned:
        numbers.ints(2 * int(numbers.sizes(2)[1]))
    for dim, count in enumerate(numbers.sizes(4)):
        for _ in range(count):
            tag, parent_dim = numbers.ints(1)[0], dim
            if partitioned:
                parent_dim = numbers.ints(2)[0]
                numbers.ints(numbers.size())
            numbers.take("<f8", 6 if dim else 3)
            # A sign gives the orientation. Cuts between partitions repeat their parent's tags.
            tags = {abs(group) for group in numbers.ints(numbers.size())}
            groups[dim, tag] = sorted(tags) if parent_dim == dim else []
            if dim:
                numbers.ints(numbers.size())
    numbers.finish()
    return groups


def _nodes_41(numbers: _Numbers) -> tuple[Array, Array]:
    labels, points = [np.empty(0, int)], [np.empty((0, 3))]
    for _ in range(numbers.sizes(4)[0]):
        dim, _, parametric = numbers.ints(3)
        count, width = numbers.size(), 3 + dim * parametric
        labels.append(numbers.sizes(count))
        points.append(numbers.take("<f8", count * width).reshape(count, width)[:, :3])
    numbers.finish()
    return np.concatenate(labels), np.concatenate(points)


def _elements_41(numbers: _Numbers, groups: _Groups) -> list[Block]:
    blocks = []
    for _ in range(numbers.sizes(4)[0]):
        dim, entity, kind = numbers.ints(3)
        count, (shape, width) = numbers.size(), _element(kind)
        rows = numbers.sizes(count * (1 + width)).reshape(count, 1 + width)
        nodes = reordered(shape, rows[:, 1:], "gmsh")
        for tag in groups.get((dim, entity)) or [0]:
            blocks.append(Block(shape, nodes, np.full(count, tag, np.int32) if tag else None))
    numbers.finish()
    return blocks


def _warn_of_unsaved_cells(blocks: list[Block], groups: _Groups) -> None:
    saved = max((block.dim for block in blocks), default=3)
    if any(groups.values()) and any(dim > saved for dim, _ in groups):
        warn(
            f"it has {saved}D cells only, though its geometry has more dimensions. Gmsh saves "
            "only physical groups: if cells are missing, put the domain in one too."
        )


def _nodes_22(body: bytes, binary: bool) -> tuple[Array, Array]:
    count, _, rest = body.lstrip().partition(b"\n")
    numbers = _Numbers(rest, binary)
    if binary:
        records = numbers.take([("label", "<i4"), ("x", "<f8", 3)], int(count))
        labels, points = records["label"], records["x"]
    else:
        rows = numbers.take(float, 4 * int(count)).reshape(-1, 4)
        labels, points = rows[:, 0], rows[:, 1:]
    numbers.finish()
    return labels.astype(np.int64), points


def _elements_22(body: bytes, binary: bool) -> list[Block]:
    count, _, rest = body.lstrip().partition(b"\n")
    numbers, left, blocks = _Numbers(rest, binary, kind=int), int(count), []
    while left > 0:
        head = numbers.peek("<i4", 3).tolist()
        if len(head) < 3 or min(head[1:]) < 0:
            raise damaged("elements are missing")
        shape, nodes = _element(head[0 if binary else 1])
        width = head[2] + nodes
        if binary and head[1] != 1:
            numbers.ints(3)
            rows = numbers.take("<i4", head[1] * (1 + width)).reshape(-1, 1 + width)
        else:
            # Each element has a header of its own: take those that repeat this one together.
            step, first = (4 + width, 0) if binary else (3 + width, 1)
            ahead = numbers.peek("<i4", min(left, 4096) * step)
            ahead = ahead[: len(ahead) // step * step].reshape(-1, step)
            same = np.logical_and.accumulate((ahead[:, first:3] == head[first:]).all(axis=1))
            rows = numbers.take("<i4", max(int(same.sum()), 1) * step).reshape(-1, step)
        tags = np.abs(rows[:, -width]) if head[2] else None
        blocks += tagged(shape, reordered(shape, rows[:, -nodes:], "gmsh"), tags, untagged=0)
        left -= len(rows)
    numbers.finish()
    return blocks


def _renumber(blocks: list[Block], labels: Array) -> None:
    """Replace the nodes' labels, which may have gaps and any order, by their positions."""
    order = np.argsort(labels)
    ascending = np.append(labels[order], -1)
    if (np.diff(ascending) == 0).any():
        raise damaged("two nodes have the same number")
    for block in blocks:
        places = np.searchsorted(ascending[:-1], block.nodes)
        if (ascending[places] != block.nodes).any():
            raise damaged("an element has a node that is not listed")
        block.nodes = order[places]
