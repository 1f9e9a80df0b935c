"""The cells that meet at each facet, also across ranks and periodic faces. All is collective.

A *side* is a facet as one cell sees it. Its global number is n c + s, for the side s of the cell c,
where a cell has n sides.
"""

from collections.abc import Sequence

import basix
import numpy as np
import scipy.sparse
from dolfinx.mesh import Mesh
from scipy.sparse.csgraph import connected_components

from ..support.parallel import Array, Exchange, fetch, gathered, ranks_of
from .cells import cell_nodes, facets_of_cells, owned_cells
from .periodic import in_unit_box, matching, on_faces


def side_numbers(mesh: Mesh) -> Array:
    """The global numbers of the owned cells' sides, with shape (cell, side)."""
    count = len(basix.topology(mesh.basix_cell())[-2])
    first = mesh.topology.index_map(mesh.topology.dim).local_range[0]
    return count * first + np.arange(count * owned_cells(mesh)).reshape(-1, count)


def side_vertices(mesh: Mesh) -> Array:
    """The coordinates of the vertices of those sides, with shape (cell, side, vertex, 3)."""
    corners = np.array(basix.topology(mesh.basix_cell())[-2])
    return cell_nodes(mesh, slice(owned_cells(mesh)))[:, corners]


def opposite_sides(mesh: Mesh, periodic: Sequence[int]) -> Array:
    """For each side in `side_numbers`, that of the neighbouring cell; -1 on the boundary.

    Where more than two cells meet at a facet, each refers to the next in a cycle.
    """
    comm, numbers = ranks_of(mesh), side_numbers(mesh)
    local = facets_of_cells(mesh)[: len(numbers)].ravel()
    facets = mesh.topology.index_map(mesh.topology.dim - 1)
    keys = facets.local_to_global(local)
    exchange = Exchange(comm, keys * comm.size // facets.size_global)
    keys, sides = exchange.send(keys), exchange.send(numbers.ravel())
    order = np.argsort(keys, kind="stable")
    first, last = (np.searchsorted(keys[order], keys[order], end) for end in ("left", "right"))
    following = first + (np.arange(len(keys)) + 1 - first) % (last - first)
    answers = np.empty_like(sides)
    answers[order] = np.where(last - first > 1, sides[order][following], -1)
    opposite = exchange.answer(answers).reshape(numbers.shape)
    if periodic:
        outer = opposite < 0
        unit = in_unit_box(mesh, side_vertices(mesh)[outer])
        lower, upper = (on.all(axis=1) for on in on_faces(unit, periodic))
        centres = unit.mean(axis=1)
        found = matching(comm, centres, numbers[outer], centres + lower - upper)
        opposite[outer] = np.where((lower | upper).any(axis=1), found, -1)
    return opposite


def count_pieces(mesh: Mesh, periodic: Sequence[int]) -> int:
    """The number of connected pieces of a mesh; cells that share only a vertex are apart."""
    comm, opposite = ranks_of(mesh), opposite_sides(mesh, periodic)
    first = mesh.topology.index_map(mesh.topology.dim).local_range[0]
    cells, sides = np.nonzero(opposite >= 0)
    others = opposite[cells, sides] // opposite.shape[1]
    here = (first <= others) & (others < first + len(opposite))
    count, labels = _components(len(opposite), cells[here], others[here] - first)
    labels += comm.exscan(count) or 0
    links = np.column_stack([labels[cells[~here]], fetch(comm, labels, others[~here])])
    return _components(comm.allreduce(count), *gathered(comm, np.unique(links, axis=0)).T)[0]


def _components(size: int, starts: Array, ends: Array) -> tuple[int, Array]:
    graph = scipy.sparse.coo_array((np.ones(len(starts)), (starts, ends)), shape=(size, size))
    count, labels = connected_components(graph, directed=False)
    return int(count), labels.astype(np.int64)
