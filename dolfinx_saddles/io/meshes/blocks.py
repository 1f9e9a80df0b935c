"""What every reader returns: nodes, and blocks of elements in DOLFINx's node order."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import basix
import numpy as np
from dolfinx import cpp
from dolfinx.mesh import to_type

from ...support.errors import warn
from ...support.parallel import Array

# Above this degree, evenly spaced nodes lose most digits of the geometry to rounding.
MAX_DEGREE = 20

# The degree of the geometry, by shape and number of nodes.
_ALL = range(1, MAX_DEGREE + 1)
DEGREES = {
    "interval": {p + 1: p for p in _ALL},
    "triangle": {math.comb(p + 2, 2): p for p in _ALL},
    "quadrilateral": {(p + 1) ** 2: p for p in _ALL} | {8: 2},
    "tetrahedron": {math.comb(p + 3, 3): p for p in _ALL},
    "hexahedron": {(p + 1) ** 3: p for p in _ALL} | {20: 2},
}

# The cell data that programs keep their tags in, the most specific first.
_TAG_NAMES = ("gmsh:physical", "name_to_read", "cell_tags", "CellEntityIds", "medit:ref")
_NOT_TAGS = ("gmsh:geometrical", "vtkGhostType", "vtkOriginalCellIds", "GlobalCellIds", "cell_ids")


@dataclass
class Block:
    """Elements of one kind, with a row of nodes each. An element in two groups appears twice."""

    shape: str
    nodes: Array
    tags: Array | None = None

    @property
    def dim(self) -> int:
        """The topological dimension."""
        return len(basix.topology(basix.CellType[self.shape])) - 1

    @property
    def is_tagged(self) -> bool:
        """Whether there are elements, and they have tags."""
        return self.tags is not None and len(self.nodes) > 0

    @property
    def vertices(self) -> Array:
        """The nodes at the corners."""
        return self.nodes[:, : len(basix.topology(basix.CellType[self.shape])[0])]


@dataclass
class Contents:
    """A file's nodes and elements, and the name of each named group by dimension and tag."""

    points: Array
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        """The highest dimension of any element."""
        return max((block.dim for block in self.blocks if len(block.nodes)), default=0)

    def cells(self) -> list[Block]:
        """The non-empty blocks of the highest dimension."""
        dim = self.dim
        return [block for block in self.blocks if len(block.nodes) and block.dim == dim]


class Unreadable(Exception):
    """A file is refused; the message gives the cause and remedy, after the file's name."""


def vertices_of(blocks: list[Block]) -> Array:
    """The vertices of the elements of several blocks of one shape, with a row per element."""
    return np.concatenate([block.vertices for block in blocks])


def damaged(detail: str) -> Unreadable:
    """The error for a file that does not hold what its format promises."""
    return Unreadable(f"it is truncated or damaged ({detail}). Write or copy it again.")


def reordered(shape: str, nodes: Array, convention: str) -> Array:
    """Rows of nodes in DOLFINx's order, from that of `"gmsh"` or `"vtk"`."""
    count = nodes.shape[1]
    if count not in DEGREES.get(shape, ()):
        return nodes  # Refused later, unless these elements turn out not to matter.
    complete = max(n for n, degree in DEGREES[shape].items() if degree == DEGREES[shape][count])
    permutation = cpp.io.perm_gmsh if convention == "gmsh" else cpp.io.perm_vtk
    return nodes[:, permutation(to_type(shape), complete)[:count]]


def tag_name(data: Mapping[str, Collection[Array]], *, zeros: bool = True) -> str | None:
    """The name of the cell data that holds a file's tags; each value is a list of arrays.

    Without `zeros`, data that is zero throughout is ignored, since many writers add it.
    """
    name = _likeliest(data)
    return name if name is None or zeros or any(part.any() for part in data[name]) else None


def _likeliest(data: Mapping[str, Collection[Array]]) -> str | None:
    if known := [name for name in _TAG_NAMES if name in data]:
        return known[0]
    integers = [
        name
        for name, parts in data.items()
        if name not in _NOT_TAGS and all(p.dtype.kind in "iu" and p.size == len(p) for p in parts)
    ]
    if len(integers) > 1:
        warn(f"no tags were read, since any of {integers} could hold them. Name one 'cell_tags'.")
    return integers[0] if len(integers) == 1 else None


def tagged(
    shape: str, nodes: Array, tags: Array | None, untagged: int | None = None
) -> list[Block]:
    """Split elements into a tagged and an untagged block; the tag `untagged` means none."""
    if tags is None:
        return [Block(shape, nodes)]
    tags = tags.reshape(len(nodes))
    has = tags != untagged
    if not (np.abs(tags[has].astype(float)) < 2**31).all() or (tags[has] % 1).any():
        raise Unreadable("its tags are not all 32-bit integers. Renumber them.")
    return [Block(shape, nodes[has], tags[has].astype(np.int32)), Block(shape, nodes[~has])]
