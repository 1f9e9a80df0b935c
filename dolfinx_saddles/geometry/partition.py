"""Creation of distributed meshes from arrays of cells and points."""

from itertools import pairwise
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import graph
from dolfinx.mesh import GhostMode, Mesh, create_cell_partitioner, create_mesh

from ..support.internals import cpp_object
from ..support.parallel import Array, fetch
from ..support.progress import logger


def distributed_mesh(comm: MPI.Intracomm, cells: Array, element: Any, points: Array) -> Mesh:
    """Create a partitioned mesh with a layer of ghost cells. Collective.

    Args:
        cells: The global point numbers of this rank's cells; a rank may have none.
        element: The coordinate element, or a UFL domain.
        points: This rank's rows of the coordinates.
    """
    return create_mesh(comm, cells, element, points, cell_partitioner(comm))


def cell_partitioner(comm: MPI.Intracomm) -> Any:
    """Return the `partitioner` argument for DOLFINx's functions that create meshes."""
    if comm.size == 1:
        return None
    return create_cell_partitioner(_partition, GhostMode.shared_facet, 2)


def _partition(comm: MPI.Intracomm, parts: int, dual: Any, ghosting: bool) -> Any:
    """Return for each cell its owner, followed by the ranks that hold it as a ghost.

    `comm` may have fewer ranks than there are `parts`: DOLFINx generates a rectangle on one.
    """
    sizes = np.empty((comm.size, 2), dtype=np.int64)
    comm.Allgather(np.array([dual.num_nodes, len(dual.array)], dtype=np.int64), sizes)
    cells, edges = sizes.T
    # ParMETIS, which is all that some builds have, fails if no cell of some rank has a neighbour.
    if ((cells > 0) & (edges == 0)).any():
        logger.debug("A rank's cells have no neighbours; partitioning in the order of the cells.")
        return _partition_in_order(comm, parts, dual, cells)
    # PT-Scotch is as fast. It also balances small meshes, and through ParMETIS DOLFINx leaks a
    # communicator whenever one rank holds all cells.
    method = getattr(graph, "partitioner_scotch", graph.partitioner)
    return method()(comm, parts, dual, ghosting)


def _partition_in_order(comm: MPI.Intracomm, parts: int, dual: Any, counts: Array) -> Any:
    """Give each rank an equal block of consecutive cells of the dual graph."""
    owners = (sum(counts[: comm.rank]) + np.arange(dual.num_nodes)) * parts // sum(counts)
    neighbours = fetch(comm, owners, np.array(dual.array))
    ranks = [
        list(dict.fromkeys([owner, *neighbours[start:stop]]))
        for owner, (start, stop) in zip(owners, pairwise(dual.offsets), strict=True)
    ]
    offsets = np.cumsum([0, *map(len, ranks)], dtype=np.int32)
    destinations = np.array([r for row in ranks for r in row], np.int32)
    return cpp_object(graph.adjacencylist(destinations, offsets))
