"""Checking a file's elements, and reducing them to distinct cells on the nodes that they use."""

import basix
import numpy as np

from ...support.errors import warn
from ...support.parallel import Array
from .blocks import DEGREES, Block, Contents, Unreadable, damaged

# MPI and DOLFINx count the entries of an array on one rank in 32 bits.
MAX_ENTRIES = 2**31 - 1

# A coordinate is constant if it varies by less than this fraction of the mesh's size.
_FLAT = 1e-12

# A cell has no volume below this fraction of the product of its edges: a few roundings.
_DEGENERATE = 1e-15


def row_labels(vertices: Array) -> Array:
    """An integer label for each row, equal for rows with the same entries in any order."""
    rows = np.sort(vertices, axis=1)
    order = np.lexsort(rows.T)
    rows = rows[order]
    labels = np.zeros(len(rows), dtype=np.int64)
    labels[order[1:]] = np.cumsum((rows[1:] != rows[:-1]).any(axis=1))
    return labels


def rows_in(rows: Array, known: Array) -> Array:
    """Whether each row is among the `known` rows, with its entries in any order."""
    labels = row_labels(np.vstack([rows, known]))
    return np.isin(labels[: len(rows)], labels[len(rows) :])


def sides_of(cells: Block) -> Array:
    """The vertices of the cells' facets, with shape (cell, side, vertex)."""
    return cells.nodes[:, basix.topology(basix.CellType[cells.shape])[-2]]


def all_facets(cells: Block) -> Array:
    """The vertices of each side of each cell, a row each."""
    sides = sides_of(cells)
    return sides.reshape(-1, sides.shape[2])


def check_nodes(contents: Contents) -> None:
    """Refuse elements with unlisted nodes, and cells with non-finite coordinates."""
    finite = np.isfinite(contents.points).all(axis=1)
    for block in contents.blocks:
        if block.nodes.size and (block.nodes.min() < 0 or block.nodes.max() >= len(finite)):
            raise damaged("an element has a node that is not listed")
    if not all(finite[block.nodes].all() for block in contents.cells()):
        raise Unreadable("it has NaN or infinite coordinates. Generate the mesh again.")


def warn_of_omissions(contents: Contents, cells: Block) -> None:
    """Warn of elements and groups other than cells and facets, which a mesh cannot hold."""
    used = np.zeros(len(contents.points), dtype=bool)
    used[cells.nodes] = True
    apart, groups = 0, set()
    for block in contents.blocks:
        if block.tags is None and 0 < block.dim < cells.dim:
            apart += int((~used[block.vertices].all(axis=1)).sum())
        elif block.tags is not None and block.dim < cells.dim - 1:
            keys = ((block.dim, tag) for tag in np.unique(block.tags).tolist() if tag > 0)
            groups |= {contents.names.get(key, str(key[1])) for key in keys}
    if apart:
        warn(
            f"{apart} elements of lower dimension lie off its {cells.dim}D cells, and were left "
            "out. Save them as a mesh of their own if you need them."
        )
    if groups:
        warn(
            f"the groups {sorted(groups)} of points or edges were left out: only cells and facets "
            "have tags."
        )


def distinct_cells(contents: Contents) -> Block:
    """The elements of the highest dimension, each once, after checking that they form a mesh."""
    if contents.dim == 0:
        raise Unreadable("it has no cells. Generate the mesh before saving it, or copy it again.")
    check_nodes(contents)
    blocks = contents.cells()
    kinds = sorted({(block.shape, block.nodes.shape[1]) for block in blocks})
    listed = " and ".join(f"{shape} ({count} nodes)" for shape, count in kinds)
    if len(kinds) > 1:
        raise Unreadable(
            f"it has mixed cells: {listed}. Mesh it with one kind; in Gmsh, do not recombine, or "
            "set Mesh.SubdivisionAlgorithm to get only quadrilaterals or hexahedra."
        )
    shape, count = kinds[0]
    if count not in DEGREES.get(shape, ()):
        raise Unreadable(
            f"its cells, {listed}, are not supported. Use first- or second-order cells of one "
            f"of these shapes: {', '.join(DEGREES)}."
        )
    cells = Block(shape, np.concatenate([block.nodes for block in blocks]).astype(np.int64))
    cells.nodes = cells.nodes[np.sort(np.unique(row_labels(cells.vertices), return_index=True)[1])]
    if cells.nodes.size > MAX_ENTRIES:
        raise Unreadable(
            f"its {len(cells.nodes)} cells are too many for one rank. Read a coarser mesh and "
            "refine it, or use dolfinx.io.XDMFFile, which reads in parallel."
        )
    _check(cells, np.asarray(contents.points, dtype=float))
    return cells


def _check(cells: Block, points: Array) -> None:
    flat = (np.diff(np.sort(cells.vertices, axis=1), axis=1) == 0).any(axis=1)
    if cells.vertices.shape[1] == cells.dim + 1:
        edges = points[cells.vertices[:, 1:]] - points[cells.vertices[:, :1]]
    else:
        # The tangents at the centre, which also vanish in a cell that is twisted into a bow tie.
        signs = 2 * basix.geometry(basix.CellType[cells.shape]).T - 1
        edges = signs @ (points[cells.vertices] - points[cells.vertices[:, :1]])
    edges = np.pad(edges, [(0, 0), (0, 0), (0, 3 - points.shape[1])])
    span = edges[:, 0] if cells.dim == 1 else np.cross(edges[:, 0], edges[:, 1])
    size = np.abs((span * edges[:, 2]).sum(1)) if cells.dim == 3 else np.abs(span).max(1)
    flat |= size <= _DEGENERATE * np.abs(edges).max(axis=2).prod(axis=1)
    if flat.any():
        where = points[cells.nodes[flat.argmax(), 0]].tolist()
        raise Unreadable(f"a cell at {where} has no volume. Repair the mesh, or generate it again.")
    if np.bincount(row_labels(all_facets(cells))).max() > 2:
        raise Unreadable(
            "more than two of its cells share a facet. Remove overlapping parts; in Gmsh, put "
            "the whole domain, and not only its boundary, in a physical group."
        )


def geometry(cells: Block, points: Array) -> tuple[Array, Array]:
    """Complete Lagrange cells and their points, with no unused node or constant last coordinate."""
    nodes, points = _completed(cells, np.asarray(points, dtype=float))
    used = np.zeros(len(points), dtype=bool)
    used[nodes] = True
    _check_shared_nodes(Block(cells.shape, nodes), int(used.sum()))
    points = points[used]
    extent, gdim = np.ptp(points, axis=0), points.shape[1]
    while gdim > cells.dim and extent[gdim - 1] <= _FLAT * extent.max():
        gdim -= 1
    return (np.cumsum(used) - 1)[nodes], np.ascontiguousarray(points[:, :gdim])


def _check_shared_nodes(cells: Block, count: int) -> None:
    """DOLFINx writes out of bounds unless each node belongs to one vertex, edge, face or cell."""
    kind, degree = basix.CellType[cells.shape], DEGREES[cells.shape][cells.nodes.shape[1]]
    if degree == 1:
        return
    equispaced = basix.LagrangeVariant.equispaced
    element = basix.create_element(basix.ElementFamily.P, kind, degree, equispaced)
    agree = True
    for entities, inner in zip(basix.topology(kind), element.entity_dofs, strict=True):
        if inner[0]:
            owners = row_labels(cells.nodes[:, entities].reshape(-1, len(entities[0])))
            nodes = np.sort(cells.nodes[:, inner].reshape(len(owners), -1), axis=1)
            first = np.unique(owners, return_index=True)[1]
            agree &= np.array_equal(nodes, nodes[first][owners])
            count -= nodes[first].size
    if count or not agree:
        raise Unreadable(
            "its curved cells disagree about the nodes they share, or list them in an unknown "
            "order. Merge duplicate nodes, or save the mesh as .msh or .vtu."
        )


def _completed(cells: Block, points: Array) -> tuple[Array, Array]:
    """Give serendipity cells the nodes they lack, where their own shape functions put them."""
    nodes = cells.nodes
    if (cells.shape, nodes.shape[1]) not in (("quadrilateral", 8), ("hexahedron", 20)):
        return nodes, points
    corners = cells.vertices.shape[1]
    entities = basix.cell.sub_entity_connectivity(basix.CellType[cells.shape])
    for dim in range(2, cells.dim + 1):
        vertices = nodes[:, [entity[0] for entity in entities[dim]]].reshape(-1, 2**dim)
        edges = nodes[:, corners + np.array([entity[1] for entity in entities[dim]])]
        _, first, labels = np.unique(row_labels(vertices), return_index=True, return_inverse=True)
        middles = points[edges.reshape(len(vertices), -1)[first]].sum(axis=1)
        centres = middles / 2 ** (dim - 1) - points[vertices[first]].sum(axis=1) / 4
        nodes = np.hstack([nodes, len(points) + labels.reshape(len(nodes), -1)])
        points = np.vstack([points, centres])
    return nodes, points
