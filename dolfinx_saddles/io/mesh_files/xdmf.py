"""XDMF, with tags in the mesh's own grid as meshio writes them, or in further ones as DOLFINx does.

meshio refuses files with several grids, and DOLFINx's reader needs to be told their names.
"""

import warnings
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from ...parallel import Array
from .blocks import Block, Contents, Unreadable, damaged, reordered, tag_name, tagged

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
_CODES = {code: element for (_, code), element in _TOPOLOGIES.items()}


def read(path: Path) -> Contents:
    """The first mesh of an XDMF file, and its tags."""
    root = ElementTree.parse(path).getroot()
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    meshes = [grid for grid in grids if grid.find("Geometry") is not None]
    if not meshes:
        raise Unreadable("it has no grid with a topology and a geometry. Write the mesh into it.")
    layout = meshes[0].findall("Geometry")[0]
    if layout.get("GeometryType", layout.get("Type", "XYZ")).upper() not in ("X", "XY", "XYZ"):
        raise Unreadable("its geometry is not a list of points. Save it as an unstructured grid.")
    contents = Contents(_array(layout, path), _blocks(meshes[0], path))
    if len(meshes) > 1:
        warnings.warn(f"only the first of its {len(meshes)} meshes was read.", stacklevel=1)
    for grid in grids:
        links = [child.get("xpointer", "") for child in grid]
        # In a file of several meshes, a grid of tags says whose geometry it shares.
        ours = len(meshes) == 1 or any(f"'{meshes[0].get('Name')}'" in link for link in links)
        if grid in meshes or not ours:
            continue
        taken = {block.dim for block in contents.blocks if block.tags is not None}
        blocks = [block for block in _blocks(grid, path) if block.tags is not None]
        if any(block.dim in taken for block in blocks):
            warnings.warn(
                f"the tags {grid.get('Name')!r} were left out, as earlier ones have the same "
                "dimension. Read them with dolfinx.io.XDMFFile.",
                stacklevel=1,
            )
        else:
            contents.blocks += blocks
    for note in meshes[0].findall("Information"):
        if "<map" in (note.text or ""):
            for entry in ElementTree.fromstring(note.text or ""):
                key = int(entry.attrib["dim"]), int(entry.text or "")
                contents.names[key] = entry.attrib["key"]
    return contents


def _blocks(grid: Element, path: Path) -> list[Block]:
    topology = grid.findall("Topology")[0]
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    if kind == "mixed":
        parts = _unmix(_array(topology, path).ravel())
    elif shape := _SHAPES.get(kind.partition("_")[0]):
        rows = _array(topology, path)
        count = int(topology.get("NumberOfElements", len(rows)))
        parts = [(shape, rows.reshape(count, -1))] if count else []
    else:
        raise Unreadable(f"its topology is {kind!r}. Save it as an unstructured grid.")
    data = {
        attribute.get("Name", ""): [_array(attribute, path)]
        for attribute in grid.findall("Attribute")
        if attribute.get("Center") == "Cell"
    }
    name, start, blocks = tag_name(data), 0, []
    for shape, nodes in parts:
        tags = None if name is None else data[name][0][start : start + len(nodes)]
        untagged = 0 if name == "gmsh:physical" else None
        blocks += tagged(shape, reordered(shape, nodes, "vtk"), tags, untagged)
        start += len(nodes)
    return blocks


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


def _array(parent: Element, path: Path) -> Array:
    item = parent.findall("DataItem")[0]
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    shape = [int(length) for length in item.attrib["Dimensions"].split()]
    kind = {"Int": "i", "UInt": "u"}.get(item.get("NumberType", item.get("DataType", "")), "f")
    if storage == "XML":
        values = np.array(text.split(), dtype=float)
        whole = kind != "f" or parent.tag == "Topology"
        return (values.astype(np.int64) if whole else values).reshape(shape)
    name, _, dataset = text.rpartition(":") if storage == "HDF" else (text, "", "")
    source = path.parent / name
    if not source.is_file():
        raise FileNotFoundError(f"its data file {source} is missing. Keep the two together.")
    if storage != "HDF":
        order = ">" if item.get("Endian") == "Big" else "<"
        dtype = order + kind + item.get("Precision", "4")
        return np.fromfile(source, dtype, offset=int(item.get("Seek", 0))).reshape(shape)
    with h5py.File(source, "r") as file:
        return file[dataset][()].reshape(shape)
