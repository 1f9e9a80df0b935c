"""Sets of vertices, edges, faces and cells, as one integer for each cell. Everything is collective.

Bit k of a cell's *mask* says whether its k-th entity belongs to the set. The entities of a cell are
counted by ascending dimension, in Basix's order. Masks need no global numbering of the entities, so
they pass to a refined or a rebuilt mesh like any other data of the cells.
"""

from functools import cache

import basix
import numpy as np
from dolfinx.mesh import Mesh

from ..support.parallel import Array, deliver, fetch, ranks_of
from .cells import owned_cells, vertex_basis
from .packing import global_numbers
from .transfer import MeshTransfer

# A vertex of a parent cell has no weight in a point if its basis function is below this there.
_NO_WEIGHT = 1e-8


def first_bit(cell: basix.CellType, dim: int) -> int:
    """The bit of a cell's first entity of a dimension."""
    return sum(len(entities) for entities in basix.topology(cell)[:dim])


@cache
def closures(cell: basix.CellType) -> Array:
    """The matrix whose entry (i, j) says whether entity i contains entity j."""
    sets = _vertex_sets(cell)
    return (sets[:, None] & sets) == sets


def to_flags(cell: basix.CellType, masks: Array) -> Array:
    """Masks as truth values, with the entities as a new last axis."""
    return (masks[..., None] >> np.arange(len(closures(cell)), dtype=np.int32)) & 1 == 1


def to_masks(flags: Array) -> Array:
    """The inverse of `to_flags`."""
    return (flags << np.arange(flags.shape[-1], dtype=np.int32)).sum(axis=-1, dtype=np.int32)


def masks_of(mesh: Mesh, dim: int, cells: Array, entities: Array) -> Array:
    """The masks of all local cells, from pairs of a local cell and an entity's number in it."""
    comm, numbers = ranks_of(mesh), global_numbers(mesh.topology.index_map(mesh.topology.dim))
    bits = (1 << (first_bit(mesh.basix_cell(), dim) + entities)).astype(np.int32)
    masks = np.zeros(owned_cells(mesh), dtype=np.int32)
    np.bitwise_or.at(masks, *deliver(comm, len(masks), numbers[cells], bits))
    return fetch(comm, masks, numbers)


def members(mesh: Mesh, dim: int, masks: Array) -> tuple[Array, Array]:
    """The inverse of `masks_of`: the cells, and the numbers in them of the entities of the set."""
    cell, cells = mesh.basix_cell(), np.flatnonzero(masks)
    flags = to_flags(cell, masks[cells])[:, first_bit(cell, dim) : first_bit(cell, dim + 1)]
    rows, entities = np.nonzero(flags)
    return cells[rows].astype(np.int32), entities.astype(np.int32)


def transferred_masks(transfer: MeshTransfer, masks: Array) -> Array:
    """The entities of the new mesh whose interior lies in the interior of an entity of the set.

    Further axes of `masks` are further sets.
    """
    cell, new = transfer.old.basix_cell(), transfer.cell_data(masks)
    cells = np.flatnonzero(new.any(axis=tuple(range(1, new.ndim))))
    if transfer.corners is None or not len(cells):
        return new
    corners, sets = transfer.corners[cells], _vertex_sets(cell)
    count = corners.shape[1]
    weights = vertex_basis(cell, corners.reshape(-1, corners.shape[2])).reshape(-1, count, count)
    supports = to_masks(weights > _NO_WEIGHT)
    vertices = (sets[:, None] >> np.arange(count)) & 1
    spans = np.bitwise_or.reduce(supports[:, None, :] * vertices, axis=2)
    # Entities ascend in dimension, so the first that has all those vertices is the smallest.
    carriers = np.array([np.argmax(sets & span == span) for span in range(2**count)])[spans]
    carriers = carriers.reshape(len(cells), *(1,) * (new.ndim - 1), -1)
    new[cells] = to_masks((new[cells][..., None] >> carriers) & 1 == 1)
    return new


@cache
def _vertex_sets(cell: basix.CellType) -> Array:
    """For each entity, the sum of 2^v over its vertices v."""
    entities = [vertices for of_dim in basix.topology(cell) for vertices in of_dim]
    return np.array([sum(1 << v for v in vertices) for vertices in entities], dtype=np.int32)
