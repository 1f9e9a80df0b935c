"""Creation of distributed meshes from arrays of cells and points."""

from functools import partial
from itertools import pairwise
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import graph
from dolfinx.mesh import GhostMode, Mesh, create_cell_partitioner, create_mesh

from ..support.internals import core
from ..support.parallel import Array, anywhere, fetch, lasting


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
    return create_cell_partitioner(partial(_partition, lasting(comm)), GhostMode.shared_facet, 2)


def _partition(comm: MPI.Intracomm, _: Any, parts: int, dual: Any, ghosting: bool) -> Any:
    """Return for each cell its owner, followed by the ranks that hold it as a ghost."""
    # ParMETIS, which is all that some builds have, fails if no cell of some rank has a neighbour.
    if anywhere(comm, dual.num_nodes > 0 and len(dual.array) == 0):
        return _partition_in_order(comm, parts, dual)
    # PT-Scotch is as fast. It also balances small meshes, and through ParMETIS DOLFINx leaks a
    # communicator whenever one rank holds all cells.
    method = getattr(graph, "partitioner_scotch", graph.partitioner)
    return method()(comm, parts, dual, ghosting)


def _partition_in_order(comm: MPI.Intracomm, parts: int, dual: Any) -> Any:
    """Give each rank an equal block of consecutive cells of the dual graph."""
    counts = comm.allgather(dual.num_nodes)
    owners = (sum(counts[: comm.rank]) + np.arange(dual.num_nodes)) * parts // sum(counts)
    neighbours = fetch(comm, owners, np.array(dual.array))
    ranks = [
        list(dict.fromkeys([owner, *neighbours[start:stop]]))
        for owner, (start, stop) in zip(owners, pairwise(dual.offsets), strict=True)
    ]
    offsets = np.cumsum([0, *map(len, ranks)], dtype=np.int32)
    return core(graph.adjacencylist(np.array([r for row in ranks for r in row], np.int32), offsets))
