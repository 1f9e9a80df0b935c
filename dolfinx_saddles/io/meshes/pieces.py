"""Joining pieces of a mesh, and matching tags from further files, by the positions of nodes."""

import itertools
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ...support.errors import warn
from ...support.parallel import Array
from .blocks import Block, Contents, Unreadable, vertices_of
from .cleaning import check_nodes, row_labels

# Nodes coincide within this fraction of the shortest edge: far above the rounding of coordinates
# in single precision on ordinary meshes, and far below the spacing of nodes at any degree.
_SAME_PLACE = 1e-4


def joined(pieces: list[Contents], numbers: Array | None = None) -> Contents:
    """Join pieces by merging their common nodes, using global node `numbers` if there are any.

    Nodes that coincide within a piece are the two sides of a slit, and stay apart. But if no two
    cells share a node, as in a file of discontinuous values, all that coincide are merged.
    """
    whole = Contents(np.vstack([_padded_to_3d(piece.points) for piece in pieces]), [])
    start = 0
    for piece in pieces:
        check_nodes(piece)
        whole.blocks += [replace(block, nodes=block.nodes + start) for block in piece.blocks]
        whole.names |= piece.names
        start += len(piece.points)
    uses = np.zeros(start, dtype=np.int64)
    if cells := [block.nodes.ravel() for block in whole.cells()]:
        uses = np.bincount(np.concatenate(cells), minlength=start)
    disconnected = uses.max(initial=0) == 1
    if not cells or (len(pieces) == 1 and not disconnected):
        return whole
    same = coincident_nodes(whole)
    if numbers is not None and not disconnected:
        _, first, inverse = np.unique(numbers, return_index=True, return_inverse=True)
        # Some programs count from zero in each piece, under the same name.
        if np.array_equal(same, same[first][inverse]):
            return _renumbered(whole, first[inverse])
    if not disconnected:
        owners = np.repeat(np.arange(len(pieces)), [len(piece.points) for piece in pieces])
        same = _between_pieces(whole, same, owners, uses > 0)
    return _renumbered(whole, same)


def coincident_nodes(contents: Contents) -> Array:
    """For each node, the number of the first node that coincides with it."""
    count = len(contents.points)
    pairs = KDTree(contents.points).query_pairs(_tolerance(contents), output_type="ndarray")
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    labels = connected_components(graph, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels]


def tags_on(mesh: Contents, other: Contents) -> list[Block]:
    """The tagged elements of `other` on the nodes of `mesh`; without points it uses those."""
    blocks = [block for block in other.blocks if block.is_tagged]
    points, theirs = _padded_to_3d(mesh.points), _padded_to_3d(other.points)
    if not len(theirs) or np.array_equal(points, theirs):
        if any(block.nodes.min() < 0 or block.nodes.max() >= len(points) for block in blocks):
            raise Unreadable("its tags lie on nodes that the mesh lacks. Write both from one mesh.")
        return blocks
    check_nodes(other)
    check_nodes(mesh)
    used = np.unique(np.concatenate([block.vertices.ravel() for block in mesh.cells()]))
    tree, tolerance, moved = KDTree(points[used]), _tolerance(mesh), []
    for block in blocks:
        distances, nearest = tree.query(theirs[block.vertices], k=2)
        if (distances[..., 0] > tolerance).any():
            raise Unreadable("its tags lie on nodes that the mesh lacks. Write both from one mesh.")
        if (distances[..., 1] <= tolerance).any():
            raise Unreadable(
                "its tags lie where several nodes of the mesh coincide. Write the mesh and its "
                "tags with the same list of nodes."
            )
        moved.append(replace(block, nodes=used[nearest[..., 0]]))
    return moved


def tags_conflict(earlier: list[Block], later: list[Block]) -> bool:
    """Whether two sets of tags differ, and yet share a number or an element."""
    for shape in {block.shape for block in later}:
        old = [block for block in earlier if block.shape == shape and block.is_tagged]
        new = [block for block in later if block.shape == shape and block.is_tagged]
        if not old or not new:
            continue
        elements = row_labels(vertices_of(old + new))
        tags = np.concatenate([block.tags for block in old + new if block.tags is not None])
        split = [sum(len(block.nodes) for block in old)]
        a, b = (np.unique(rows, axis=0) for rows in np.split(np.c_[elements, tags], split))
        if not np.array_equal(a, b) and any(np.isin(a[:, i], b[:, i]).any() for i in (0, 1)):
            return True
    return False


def _between_pieces(whole: Contents, same: Array, owners: Array, used: Array) -> Array:
    """Of the nodes at one place, merge only those of different pieces."""
    nodes = np.bincount(same[used], minlength=len(same))
    distinct = np.unique(np.c_[same, owners][used], axis=0)
    pieces = np.bincount(distinct[:, 0], minlength=len(same))
    if (unclear := (nodes > pieces) & (pieces > 1)).any():
        raise Unreadable(
            f"its pieces meet at {whole.points[unclear.argmax()].tolist()}, where one of them has "
            "several nodes, so which belong together is unknown. Write it as one piece, or with "
            "global node numbers in point data called 'GlobalNodeIds'."
        )
    if (nodes > pieces).any() and (pieces > 1).any():
        warn(
            "it has a slit, and its pieces were joined wherever they touch, which closes any slit "
            "between two. Write it as one piece, or with point data called 'GlobalNodeIds'."
        )
    return np.where((nodes > pieces)[same], np.arange(len(same)), same)


def _renumbered(whole: Contents, new: Array) -> Contents:
    return replace(whole, blocks=[replace(block, nodes=new[block.nodes]) for block in whole.blocks])


def _padded_to_3d(points: Array) -> Array:
    return np.pad(np.asarray(points, dtype=float), [(0, 0), (0, 3 - points.shape[1])])


def _tolerance(contents: Contents) -> float:
    shortest = np.inf
    for block in contents.cells():
        for a, b in itertools.combinations(block.vertices.T, 2):
            lengths = np.linalg.norm(contents.points[a] - contents.points[b], axis=1)
            shortest = lengths.min(initial=shortest, where=lengths > 0)
    return _SAME_PLACE * shortest if np.isfinite(shortest) else 0.0
