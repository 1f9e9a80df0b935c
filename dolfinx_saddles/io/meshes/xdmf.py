"""XDMF, with tags in the mesh's own grid as meshio writes them, or in further ones as DOLFINx does.

meshio refuses files with several grids, and DOLFINx's reader needs to be told their names.
"""

from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ...support.errors import warn
from ...support.parallel import Array
from .blocks import Contents, Unreadable, damaged, reordered, tag_name, tagged, vertices_of
from .cleaning import rows_in
from .pieces import joined, tags_conflict, tags_on
from .sides import group
from .xdmf_items import arrays, resolved

# The names and codes of XDMF's topologies: their shape and number of nodes.
_TOPOLOGIES = {
    ("polyvertex", 1): ("point", 1),
    ("polyline", 2): ("interval", 2),
    ("triangle", 4): ("triangle", 3),
    ("quadrilateral", 5): ("quadrilateral", 4),
    ("tetrahedron", 6): ("tetrahedron", 4),
    ("pyramid", 7): ("pyramid", 5),
    ("wedge", 8): ("prism", 6),
    ("hexahedron", 9): ("hexahedron", 8),
    ("edge", 34): ("interval", 3),
    ("quad", 35): ("quadrilateral", 9),
    ("tri", 36): ("triangle", 6),
    ("quad", 37): ("quadrilateral", 8),
    ("tet", 38): ("tetrahedron", 10),
    ("hex", 48): ("hexahedron", 20),
    ("hex", 50): ("hexahedron", 27),
}
_SHAPES = {name: shape for (name, _), (shape, _) in _TOPOLOGIES.items()}
_CORNERS = {name: count for (name, _), (_, count) in _TOPOLOGIES.items()}
_CODES = {code: element for (_, code), element in _TOPOLOGIES.items()}


def read(path: Path, *, tags_only: bool = False) -> Contents:
    """The first mesh of an XDMF file, and its tags. A file of tags alone may have no points."""
    entries = list(_entries(resolved(path)))
    meshes = [grids for grids in entries if grids[0].find("Geometry") is not None]
    if not meshes and not (tags_only and entries):
        raise Unreadable(
            "it has no grid with a topology and a geometry. If it holds tags, pass it as tags= "
            "with the mesh's file."
        )
    read = [(grids, _pieces(grids)) for grids in meshes + [g for g in entries if g not in meshes]]
    # Tags of facets may stand before the mesh.
    candidates = read[: len(meshes) or 1]
    highest = max(mesh.dim for _, mesh in candidates)
    main, contents = next(e for e in candidates if e[1].dim == highest or not _has_tags(e[1]))
    others: list[list[Element]] = []
    for grids, other in read:
        if grids is main or any(_source(grids) & _source(mesh) for mesh in others):
            continue
        if not len(other.points) or _source(grids) == _source(main):
            blocks = other.blocks
        elif (other.dim < contents.dim and _has_tags(other)) or _same_cells(contents, other):
            blocks = tags_on(contents, other)
        else:
            others.append(grids)
            continue
        if tags_conflict(contents.blocks, blocks):
            warn(
                f"the tags {grids[0].get('Name')!r} were left out, as earlier ones have the same "
                "elements or numbers. Write them to a file of their own, and pass it as tags=."
            )
        else:
            contents.blocks += blocks
            contents.names |= other.names
    if others:
        warn(
            f"only the first of its meshes was read, not {[g[0].get('Name') for g in others]}. If "
            'they are pieces of one, put them in a grid with CollectionType="Spatial".'
        )
    return contents


def _entries(parent: Element) -> Iterator[list[Element]]:
    """The grids of each mesh or set of tags: several, if they are the pieces of a collection."""
    for grid in parent:
        if grid.tag not in ("Xdmf", "Domain", "Grid"):
            continue
        if grid.get("GridType", "").lower() == "subset":
            raise Unreadable("it has a grid of type Subset. Save it from ParaView as .vtu.")
        if grid.find("Topology") is not None and grid.tag == "Grid":
            yield [grid]
            continue
        inner = list(_entries(grid))
        if grid.get("CollectionType", "").lower() == "temporal":
            # Later steps matter only if the mesh changes, and the last one shows that.
            yield from inner[:1] + inner[1:][-1:]
        elif grid.tag == "Grid" and inner:
            yield [piece for grids in inner for piece in grids]
        else:
            yield from inner


def _source(grids: list[Element]) -> set[tuple[str | None, str]]:
    """A key that identifies the geometry of grids without reading it; tags may have several."""
    items = (item for grid in grids for item in grid.iterfind("Geometry/DataItem"))
    return {(item.get("folder"), (item.text or "").strip()) for item in items}


def _has_tags(contents: Contents) -> bool:
    return any(block.tags is not None for block in contents.blocks)


def _same_cells(mesh: Contents, other: Contents) -> bool:
    """Whether `other` has the same points as the mesh, and only cells of it."""
    ours, theirs = mesh.cells(), other.cells()
    if not np.array_equal(mesh.points, other.points) or len({b.shape for b in ours + theirs}) != 1:
        return False
    return not theirs or bool(ours and rows_in(vertices_of(theirs), vertices_of(ours)).all())


def _pieces(grids: list[Element]) -> Contents:
    sets: dict[str, int] = {}
    pieces = [_piece(grid, sets) for grid in grids]
    if all(_source([grid]) == _source(grids[:1]) for grid in grids):
        names = {key: name for piece in pieces for key, name in piece.names.items()}
        return Contents(pieces[0].points, [b for piece in pieces for b in piece.blocks], names)
    return joined(pieces)


def _piece(grid: Element, sets: dict[str, int]) -> Contents:
    """One grid; `sets` holds the tags that the sets of earlier pieces got."""
    parts, contents = _topology(grid.findall("Topology")[0]), Contents(_points(grid), [])
    tags, untagged = _tags(grid, sum(len(nodes) for _, nodes in parts))
    members = {}
    for entry in grid.findall("Set"):
        name = entry.get("Name", "")
        if entry.get("SetType", entry.get("Type", "")).lower() == "cell":
            members[name] = arrays(entry)[0].ravel().astype(np.int64)
            highest = 0 if tags is None else int(tags.max(initial=0))
            sets.setdefault(name, max([highest, *sets.values()]) + 1)
        else:
            warn(f"the set {name!r} is not of cells, and was left out.")
    start = 0
    for shape, listed in parts:
        nodes, end = reordered(shape, listed, "vtk"), start + len(listed)
        contents.blocks += tagged(shape, nodes, None if tags is None else tags[start:end], untagged)
        for name, rows in members.items():
            if len(chosen := nodes[rows[(start <= rows) & (rows < end)] - start]):
                contents.blocks.append(group(shape, chosen, sets[name]))
                contents.names[contents.blocks[-1].dim, sets[name]] = name
        start = end
    for note in grid.findall("Information"):
        if "<map" in (note.text or ""):
            for entry in ElementTree.fromstring(note.text or ""):
                key = int(entry.attrib["dim"]), int(entry.text or "")
                contents.names[key] = entry.attrib["key"]
    return contents


def _points(grid: Element) -> Array:
    geometry = grid.find("Geometry")
    if geometry is None:
        return np.empty((0, 3))
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if layout in ("X_Y", "X_Y_Z"):
        return np.column_stack([column.ravel() for column in arrays(geometry)])
    if layout not in ("X", "XY", "XYZ"):
        raise Unreadable("its geometry is not a list of points. Save it as an unstructured grid.")
    points = arrays(geometry)[0]
    return points if points.ndim == 2 else points.reshape(-1, len(layout))


def _topology(topology: Element) -> list[tuple[str, Array]]:
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    if (kind != "mixed" and kind.partition("_")[0] not in _SHAPES) or "Order" in topology.attrib:
        raise Unreadable(
            f"its topology {kind!r} is not a plain list of supported cells. Save it from ParaView "
            "as .vtu."
        )
    rows, offset = arrays(topology)[0].astype(np.int64), int(topology.get("BaseOffset", 0))
    if kind == "mixed":
        return [(shape, nodes - offset) for shape, nodes in _unmix(rows.ravel())]
    if not rows.size:
        return []
    family, _, stated = kind.partition("_")
    width = int(stated or topology.get("NodesPerElement", "0")) or _CORNERS[family]
    if rows.ndim == 2 and rows.shape[1] > 1:
        width = rows.shape[1]
    if family == "polyline" and width != 2:
        raise Unreadable("it has lines through several nodes. Split them into segments.")
    if rows.size != width * int(topology.get("NumberOfElements", rows.size // width)):
        raise damaged("its topology does not have as many elements as it says")
    return [(_SHAPES[family], rows.reshape(-1, width) - offset)]


def _tags(grid: Element, count: int) -> tuple[Array | None, int | None]:
    """The tags of a grid's elements, and the value that stands for none."""
    data = {}
    for attribute in grid.findall("Attribute"):
        name, item = attribute.get("Name", ""), attribute.find("DataItem")
        if attribute.get("Center", "").lower() == "cell" and item is not None:
            data[name] = arrays(attribute)[:1]
            # DOLFINx names tags as their grid, and does not say that they are integers.
            untyped = not {"NumberType", "DataType"} & set(item.attrib)
            if untyped and name == grid.get("Name") and grid.find("Time") is None:
                data["cell_tags"] = data[name]
    chosen = tag_name(data)
    if chosen is None:
        return None, None
    tags = data[chosen][0].ravel()
    if len(tags) != count:
        raise damaged(f"{chosen!r} has {len(tags)} values for {count} elements")
    if chosen == "gmsh:physical":
        return tags, 0
    # Legacy DOLFIN fills in the largest size_t.
    return tags, 2**64 - 1 if tags.dtype == np.uint64 else None


def _unmix(numbers: Array) -> list[tuple[str, Array]]:
    """Runs of like elements, from a list in which a code precedes each element's nodes."""
    parts, at = [], 0
    while at < len(numbers):
        code = int(numbers[at])
        if code not in _CODES:
            raise Unreadable(f"it has cells of XDMF's type {code}. Mesh it with simplices.")
        shape, count = _CODES[code]
        # Points and lines state their number of nodes as well.
        step = count + (2 if code <= 2 else 1)
        ahead = numbers[at : at + 4096 * step]
        ahead = ahead[: len(ahead) // step * step].reshape(-1, step)
        rows = ahead[np.logical_and.accumulate(ahead[:, 0] == code)]
        if not len(rows) or (code <= 2 and (rows[:, 1] != count).any()):
            raise damaged("its mixed topology does not add up")
        parts.append((shape, rows[:, -count:]))
        at += rows.size
    return parts
