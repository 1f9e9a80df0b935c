"""Sharing a mesh's cells out among the ranks anew."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from ..support.parallel import Array, anywhere, ranks_of
from .cells import owned_cells, total_cells
from .partition import distributed_mesh
from .transfer import Transfer

# The fullest rank may hold this multiple of the average before cells move.
_IMBALANCE = 1.15
# So many cells are not worth a move.
_FEW = 8


def lacks_ghosts(mesh: Mesh) -> bool:
    """Whether ranks meet at facets without seeing the cells beyond them. Collective."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    neighbours = np.diff(mesh.topology.connectivity(dim - 1, dim).offsets)
    return anywhere(ranks_of(mesh), neighbours[mesh.topology.interprocess_facets()] < 2)


def uneven(mesh: Mesh) -> bool:
    """Whether moving cells would pay. Collective."""
    average = total_cells(mesh) / ranks_of(mesh).size
    return bool(ranks_of(mesh).allreduce(owned_cells(mesh), MPI.MAX) > _IMBALANCE * average + _FEW)


def rebalance(mesh: Mesh) -> Transfer:
    """The same cells, evenly partitioned and with ghosts. Collective."""
    element = mesh.ufl_domain().ufl_coordinate_element()
    geometry = mesh.geometry
    return rebuild(mesh, element, geometry.dofmaps[0], geometry.index_map(), geometry.x)


def rebuild(mesh: Mesh, element: Any, cell_nodes: Array, nodes: Any, x: Array) -> Transfer:
    """The cells of `mesh` with another geometry, evenly partitioned and with ghosts. Collective.

    Args:
        element: The new coordinate element.
        cell_nodes: Its local node numbers in each cell.
        nodes: The index map of those nodes.
        x: Their coordinates.
    """
    numbers = np.concatenate([np.arange(*nodes.local_range), nodes.ghosts])
    cells = numbers[cell_nodes[: owned_cells(mesh)]]
    points = x[: nodes.size_local, : mesh.geometry.dim]
    new = distributed_mesh(ranks_of(mesh), cells, element, points)
    return Transfer(mesh, new, np.array(new.topology.original_cell_index))
