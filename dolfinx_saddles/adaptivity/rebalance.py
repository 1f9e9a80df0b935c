"""Sharing a mesh's cells out among the ranks anew."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import GhostMode, Mesh, create_cell_partitioner, create_mesh

from ..cells import owned_cells, total_cells
from ..parallel import Array, anywhere
from .transfer import Transfer

# The fullest rank may hold this multiple of the average before cells move.
_IMBALANCE = 1.15


def lacks_ghosts(mesh: Mesh) -> bool:
    """Whether ranks meet at facets without seeing the cells beyond them. Collective."""
    mesh.topology.create_entities(mesh.topology.dim - 1)
    blind = not mesh.topology.index_map(mesh.topology.dim).num_ghosts
    return anywhere(mesh.comm, blind and len(mesh.topology.interprocess_facets()))


def uneven(mesh: Mesh) -> bool:
    """Whether moving cells would pay. Collective."""
    average = total_cells(mesh) / mesh.comm.size
    return bool(mesh.comm.allreduce(owned_cells(mesh), MPI.MAX) > _IMBALANCE * average + 8)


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
    partitioner = create_cell_partitioner(GhostMode.shared_facet, 2)
    points = x[: nodes.size_local, : mesh.geometry.dim]
    new = create_mesh(mesh.comm, cells, element, points, partitioner)
    return Transfer(mesh, new, np.array(new.topology.original_cell_index))
