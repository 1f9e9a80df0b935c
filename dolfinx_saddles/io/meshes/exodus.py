"""Exodus II, whose arrays SciPy and h5py read: element blocks and side sets become groups.

meshio drops both, and VTK's reader fills a truncated file up with zeros.
"""

import contextlib
import io
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import netcdf_file

from ...support.errors import warn
from ...support.parallel import Array
from .blocks import Block, Contents, Unreadable, damaged, reordered, tagged
from .cleaning import sides_of
from .files import group_name, load
from .sides import EXODUS_SIDES, FACET_SHAPES, group

# Programs agree only on the first three letters of an element type.
_SHAPES = {
    "point": ("SPH", "CIR"),
    "interval": ("BAR", "BEA", "TRU", "EDG", "ROD", "LIN"),
    "triangle": ("TRI",),
    "quadrilateral": ("QUA", "SHE"),
    "tetrahedron": ("TET",),
    "hexahedron": ("HEX",),
    "prism": ("WED",),
    "pyramid": ("PYR",),
}
# Where VTK's nodes of a quadratic hexahedron stand in Exodus.
_HEXAHEDRON = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15, 23, 24, 25, 26, 21, 22, 20]

_Variables = Mapping[str, Any]


def read(path: Path) -> Contents:
    """The nodes, element blocks and side sets of an Exodus file."""
    with _opened(path) as file:
        if "coord" in file:
            points = file["coord"][:].T
        elif "coordx" in file:
            points = np.column_stack([file[f"coord{x}"][:] for x in "xyz" if f"coord{x}" in file])
        else:
            raise Unreadable("it has no coordinates, so it is no Exodus mesh. Save it as .msh.")
        contents = Contents(points.astype(float), [])
        blocks = [(*_block(file[key]), tag, name) for key, tag, name in _entries(file, "eb")]
        side_sets = [
            (file[key][:].astype(int) - 1, file[key.replace("elem", "side")][:], tag, name)
            for key, tag, name in _entries(file, "ss")
        ]
        if node_sets := [name or tag for _, tag, name in _entries(file, "ns")]:
            warn(f"the node sets {node_sets} were left out. Make side sets of those you need.")
    highest = max((sides.max() for _, sides, _, _ in side_sets), default=0)
    shells = [_is_shell(kind, contents.points, highest) for _, kind, _, _ in blocks]
    for elements, sides, tag, name in side_sets:
        for block in _sides([entry[0] for entry in blocks], shells, elements, sides, tag):
            contents.blocks.append(block)
            contents.names |= {(block.dim, tag): name} if name else {}
    taken = {(b.dim, int(b.tags[0])) for b in contents.blocks if b.tags is not None}
    fresh = max((entry[2] for entry in blocks + side_sets), default=0)
    whole = []
    for block, _, tag, name in blocks:
        if (block.dim, tag) in taken:
            fresh += 1
            warn(f"block {tag} got the tag {fresh}: a side set has its own.")
            tag = fresh
        whole += tagged(block.shape, block.nodes, np.full(len(block.nodes), tag))
        contents.names |= {(block.dim, tag): name} if name else {}
    contents.blocks = whole + contents.blocks
    return contents


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[_Variables]:
    start = load(path, 4)
    if start == b"CDF\5":
        raise Unreadable("it is in netCDF's format CDF-5. Convert it with 'nccopy -k nc4'.")
    source = io.BytesIO(load(path)) if path.suffix.lower() == ".gz" else path
    if start.startswith(b"CDF"):
        with netcdf_file(source, mmap=False) as file:
            yield file.variables
    else:
        with h5py.File(source, "r") as file:
            yield file


def _entries(file: _Variables, kind: str) -> Iterator[tuple[str, int, str]]:
    """The variable, the number and the name of each block or set that is not empty."""
    prefix = {"eb": "connect", "ss": "elem_ss", "ns": "node_ns"}[kind]
    present = [key.removeprefix(prefix) for key in file if key.startswith(prefix)]
    for position in sorted(int(key) for key in present if key.isdigit()):
        tag = int(file[f"{kind}_prop1"][position - 1]) if f"{kind}_prop1" in file else position
        name = file[f"{kind}_names"][position - 1].tobytes() if f"{kind}_names" in file else b""
        yield f"{prefix}{position}", tag, group_name(name.partition(b"\0")[0].strip())


def _block(variable: Any) -> tuple[Block, str]:
    kind = variable.attrs["elem_type"] if hasattr(variable, "attrs") else variable.elem_type
    kind = (kind if isinstance(kind, str) else kind.decode()).strip("\0 ").upper()
    shape = next((shape for shape, starts in _SHAPES.items() if kind.startswith(starts)), None)
    if shape is None:
        raise Unreadable(f"it has elements of type {kind}. Mesh it with tetrahedra or hexahedra.")
    nodes = variable[:].astype(np.int64) - 1
    count = nodes.shape[1]
    if kind.startswith("SHE"):
        shape = {2: "interval", 3: "triangle", 6: "triangle"}.get(count, shape)
    if shape == "hexahedron" and count in (20, 27):
        nodes = nodes[:, _HEXAHEDRON[:count]]
    # Cubic elements are not in VTK's order.
    if (shape, count) in (("triangle", 10), ("quadrilateral", 16), ("tetrahedron", 20)):
        raise Unreadable(f"it has cubic elements ({kind}). Save it at first or second order.")
    return Block(shape, reordered(shape, nodes, "vtk")), kind


def _is_shell(kind: str, points: Array, highest_side: int) -> bool:
    """Whether sides 1 and 2 are the element's two faces, and its edges count from 3."""
    if "SHELL" in kind or not kind.startswith("TRI") or points.shape[1] < 3:
        return "SHELL" in kind
    # Exodus takes a triangle with three coordinates for a shell, but libMesh and others do not.
    if 0 < highest_side <= 3 and not np.ptp(points[:, 2]):
        warn(
            "its plane triangles have three coordinates, and their sides 1 to 3 were taken for "
            "edges. If they are shells, save them with the type TRISHELL."
        )
        return False
    return True


def _sides(
    blocks: list[Block], shells: list[bool], elements: Array, sides: Array, tag: int
) -> Iterator[Block]:
    """A side set, whose elements are counted through all blocks."""
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    if elements.min() < 0 or elements.max() >= starts[-1] or sides.min() < 1:
        raise damaged(f"side set {tag} has an element that is not listed")
    for block, shell, start in zip(blocks, shells, starts, strict=False):
        inside = (start <= elements) & (elements < start + len(block.nodes))
        nodes, side = block.nodes[elements[inside] - start], sides[inside] - (3 if shell else 1)
        if (side < 0).any():
            yield group(block.shape, nodes[side < 0], tag)
        # Other shapes are refused later.
        if (side >= 0).any() and block.shape in EXODUS_SIDES:
            numbers = np.array(EXODUS_SIDES[block.shape])
            if side.max() >= len(numbers):
                raise damaged(f"side set {tag} has a side that a {block.shape} lacks")
            facets = sides_of(Block(block.shape, nodes[side >= 0]))
            facets = facets[np.arange(len(facets)), numbers[side[side >= 0]]]
            yield group(FACET_SHAPES[block.shape], facets, tag)
