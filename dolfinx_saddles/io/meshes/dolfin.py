"""The XML files of legacy DOLFIN: a mesh with its domains, and mesh functions beside it."""

import glob
import re
from collections.abc import Collection
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ...support.errors import warn
from ...support.parallel import Array
from .blocks import Block, Contents, Unreadable, damaged, tag_name, tagged
from .cleaning import all_facets, row_labels
from .files import extension, load, xml_root
from .sides import FACET_SHAPES, on_boundary

_CORNERS = {"interval": 2, "triangle": 3, "tetrahedron": 4}
_INTEGERS = ("uint", "int", "size_t")
_UNSET = (2**32 - 1, 2**64 - 1)
_REGIONS = ("physical_region", "facet_region")  # What dolfin-convert writes beside a mesh.

# The early numbering is assumed if it puts all tagged facets on the boundary, while the later one
# puts at least this many inside.
_MIN_INTERIOR_FACETS = 8


def read(path: Path, given: Collection[Path] = ()) -> Contents:
    """A mesh, its domains, and the tags in files beside it other than those `given` anyway."""
    mesh = next(xml_root(path).iter("mesh"), None)
    if mesh is None:
        raise Unreadable(
            "it holds no DOLFIN <mesh>. If it holds tags, pass it as tags= with the mesh's file."
        )
    shape = mesh.get("celltype", "")
    if shape not in _CORNERS:
        raise Unreadable(f"its cells are of type {shape!r}. Write it with DOLFIN's XDMFFile.")
    points = _table(mesh.find("vertices"), list("xyz"[: int(mesh.attrib["dim"])]), float)
    cells = Block(shape, _table(mesh.find("cells"), [f"v{i}" for i in range(_CORNERS[shape])], int))
    contents = Contents(points, [cells])
    for collection in mesh.iterfind("domains/mesh_value_collection"):
        contents.blocks += _collection(collection, cells)
    if mesh.find("data/*") is not None:
        warn("its <data> was left out. Save tags as mesh functions.")
    contents.blocks += _companion_tags(path, cells, {file.resolve() for file in given})
    return contents


def holds_tags(path: Path) -> bool:
    """Whether a file holds a mesh function, which has no nodes of its own."""
    if extension(path) != ".xml":
        return False
    first = re.search(rb"<(mesh\w*)", load(path, 4096))
    return first is not None and first[1] != b"mesh"


def read_tags(path: Path, cells: Block) -> list[Block]:
    """The tags in a file of a mesh function, for cells in the order of the mesh's own file."""
    root = xml_root(path)
    if cells.shape not in _CORNERS:
        raise Unreadable("DOLFIN's mesh functions are read on simplices only. Save it as XDMF.")
    if collections := list(root.iter("mesh_value_collection")):
        return [block for collection in collections for block in _collection(collection, cells)]
    function = _function(root)
    dim, tags = int(function.attrib["dim"]), _values(function)
    if dim >= cells.dim and len(tags) == len(cells.nodes):
        return _tagged(cells.shape, cells.nodes, tags)
    if dim == cells.dim - 1:
        facets = _numbered_facets(cells, tags)
        if len(facets) == len(tags):
            # dolfin-convert gives 0 to the facets that are in no group.
            keep = (tags != 0) | (_REGIONS[1] not in path.name)
            return _tagged(FACET_SHAPES[cells.shape], facets[keep], tags[keep])
    raise Unreadable(
        f"the {len(tags)} values of dimension {dim} in {path.name} fit neither the cells nor the "
        "facets of the mesh. Write both from one mesh, or move that file away."
    )


def _companion_tags(path: Path, cells: Block, given: set[Path]) -> list[Block]:
    """The tags in `mesh_*.xml`: the region files, or else the one file of integers on cells."""
    beside = {_stem(f): f for f in sorted(path.parent.glob(f"{glob.escape(_stem(path))}_*"))}
    files = {stem: file for stem, file in beside.items() if extension(file) == ".xml"}
    meshes = tuple(f"{stem}_" for stem, file in files.items() if not holds_tags(file))
    ours = {
        stem.removeprefix(f"{_stem(path)}_"): file
        for stem, file in files.items()
        if not f"{stem}_".startswith(meshes) and file.resolve() not in given
    }
    blocks = [b for name in _REGIONS if name in ours for b in read_tags(ours.pop(name), cells)]
    data, unread = {}, []
    for name, file in ours.items():
        root = xml_root(file)
        if not any(element.get("type") in _INTEGERS for element in root.iter()):
            continue
        listed = len(root.findall("*/entity"))
        if listed == len(cells.nodes) and not any(block.dim == cells.dim for block in blocks):
            data[name] = [_values(_function(root))]
        else:
            unread.append(file.name)
    if unread:
        warn(f"{unread} were not read. Pass those you need as tags=.")
    if chosen := tag_name(data, zeros=False):
        blocks += _tagged(cells.shape, cells.nodes, data[chosen][0])
    return blocks


def _stem(path: Path) -> str:
    return re.sub(r"(?i)\.xml(\.gz)?$", "", path.name)


def _function(root: Element) -> Element:
    functions = [element for element in root.iter() if element.tag.endswith("function")]
    if len(functions) != 1:
        raise Unreadable(f"it has {len(functions)} mesh functions. Save one in each file.")
    return functions[0]


def _table(parent: Element | None, columns: list[str], kind: type) -> Array:
    """The attributes of the children, in the order of their indices."""
    if parent is None:
        raise damaged("its vertices or its cells are missing")
    indices = np.array([int(child.attrib["index"]) for child in parent], dtype=np.int64)
    count = int(parent.get("size", len(indices)))
    if count != len(indices) or not np.array_equal(np.sort(indices), np.arange(count)):
        raise damaged(f"<{parent.tag}> does not list each of its {count} entries once")
    rows = np.array([[child.attrib[key] for key in columns] for child in parent], dtype=str)
    return rows.reshape(count, len(columns)).astype(kind)[np.argsort(indices)]


def _values(function: Element) -> Array:
    return _integers(_table(function, ["value"], str).ravel().tolist())


def _integers(texts: list[str]) -> Array:
    """Values as tags; `_UNSET[0]` stands for none."""
    # With NumPy 2, meshio writes 7 as np.int64(7).
    texts = [text.removesuffix(")").rpartition("(")[2] for text in texts]
    if wrong := [text for text in texts if not re.fullmatch(r"\s*[-+]?\d+(\.0*)?\s*", text)]:
        raise Unreadable(f"the tag {wrong[0]!r} is not an integer. Save a function of integers.")
    numbers = (int(text.partition(".")[0]) for text in texts)
    return np.array([_UNSET[0] if number in _UNSET else number for number in numbers], np.int64)


def _tagged(shape: str, nodes: Array, tags: Array) -> list[Block]:
    return tagged(shape, nodes[tags != _UNSET[0]], tags[tags != _UNSET[0]])


def _ordered_facets(cells: Block) -> Array:
    """DOLFIN sorts each cell's vertices, and then numbers its sides as DOLFINx does."""
    return all_facets(Block(cells.shape, np.sort(cells.vertices, axis=1)))


def _collection(collection: Element, cells: Block) -> list[Block]:
    dim, sides = int(collection.attrib["dim"]), _CORNERS[cells.shape]
    if int(collection.get("size", len(collection))) != len(collection):
        raise damaged("a <mesh_value_collection> is not as long as it says")
    if not len(collection):
        return []
    if dim not in (cells.dim, cells.dim - 1):
        warn(f"its tags of dimension {dim} were left out.")
        return []
    cell = np.array([int(value.attrib["cell_index"]) for value in collection])
    side = np.array([int(value.attrib["local_entity"]) for value in collection])
    if min(cell.min(), side.min()) < 0 or cell.max() >= len(cells.nodes) or side.max() >= sides:
        raise Unreadable("it tags cells that the mesh lacks. Write mesh and tags from one mesh.")
    tags = _integers([value.attrib["value"] for value in collection])
    if dim == cells.dim:
        return _tagged(cells.shape, cells.nodes[cell], tags)
    return _tagged(FACET_SHAPES[cells.shape], _ordered_facets(cells)[sides * cell + side], tags)


def _numbered_facets(cells: Block, tags: Array) -> Array:
    """The facets in DOLFIN's order, which a file of a mesh function takes for granted.

    Later versions sort them by their vertices; early ones count them as they meet them.
    """
    facets = _ordered_facets(cells)
    first = np.unique(row_labels(facets), return_index=True)[1]
    later, early = first[np.lexsort(facets[first].T[::-1])], np.sort(first)
    if cells.dim > 1 and len(tags) == len(first):
        values, counts = np.unique(tags, return_counts=True)
        marked, inside = tags != values[counts.argmax()], ~on_boundary(facets)
        if inside[later[marked]].sum() >= _MIN_INTERIOR_FACETS and not inside[early[marked]].any():
            return facets[early]
    return facets[later]
