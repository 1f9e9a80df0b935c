"""Redistribution of a mesh's cells among the ranks."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from ..support.parallel import Array, anywhere, ranks_of
from .cells import owned_cells, total_cells
from .packing import global_numbers
from .partition import distributed_mesh
from .transfer import MeshTransfer

# Cells are redistributed once a rank owns more than this multiple of the average,
_IMBALANCE = 1.15
# plus this number of cells.
_IMBALANCE_CELLS = 8


def lacks_ghosts(mesh: Mesh) -> bool:
    """Whether ranks meet at facets without seeing the cells beyond them. Collective."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    neighbours = np.diff(mesh.topology.connectivity(dim - 1, dim).offsets)
    return anywhere(ranks_of(mesh), neighbours[mesh.topology.interprocess_facets()] < 2)


def uneven(mesh: Mesh) -> bool:
    """Whether the load is so unbalanced that redistribution pays. Collective."""
    average = total_cells(mesh) / ranks_of(mesh).size
    most = ranks_of(mesh).allreduce(owned_cells(mesh), MPI.MAX)
    return bool(most > _IMBALANCE * average + _IMBALANCE_CELLS)


def rebalance(mesh: Mesh) -> MeshTransfer:
    """Repartition a mesh evenly, with a layer of ghost cells. Collective."""
    element = mesh.ufl_domain().ufl_coordinate_element()
    geometry = mesh.geometry
    return rebuild(mesh, element, geometry.dofmaps[0], geometry.index_map(), geometry.x)


def rebuild(mesh: Mesh, element: Any, cell_nodes: Array, nodes: Any, x: Array) -> MeshTransfer:
    """The cells of `mesh` with another geometry, evenly partitioned and with ghosts. Collective.

    Args:
        element: The new coordinate element.
        cell_nodes: The local node numbers in each cell.
        nodes: The index map of those nodes.
        x: The coordinates of those nodes.
    """
    cells = global_numbers(nodes)[cell_nodes[: owned_cells(mesh)]]
    points = x[: nodes.size_local, : mesh.geometry.dim]
    new = distributed_mesh(ranks_of(mesh), cells, element, points)
    return MeshTransfer(mesh, new, np.array(new.topology.original_cell_index))
