"""A function space as plain arrays, which hold no communicator. Everything here is collective."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, meshtags

from ..support.parallel import Array, fetch, gathered, ranks_of, require_communicators
from .cells import facets_of_cells, owned_cells
from .functions import new_function, shared_space
from .partition import distributed_mesh

_UNTAGGED = np.iinfo(np.int64).min


@dataclass(frozen=True)
class PackedMesh:
    """Each array is split among the ranks in rank order, in any shares.

    Attributes:
        element: The coordinate element.
        cells: The numbers of each cell's points.
    """

    element: Any
    cells: Array
    points: Array

    @classmethod
    def of(cls, mesh: Mesh) -> "PackedMesh":
        """The owned cells and points."""
        geometry, nodes = mesh.geometry, mesh.geometry.index_map()
        cells = global_numbers(nodes)[geometry.dofmaps[0][: owned_cells(mesh)]]
        points = geometry.x[: nodes.size_local, : geometry.dim].copy()
        return cls(mesh.ufl_domain().ufl_coordinate_element(), cells, points)

    def whole(self, comm: MPI.Intracomm) -> "PackedMesh":
        """A copy of all of it, for this rank alone."""
        return PackedMesh(self.element, gathered(comm, self.cells), gathered(comm, self.points))

    def unpacked(self, comm: MPI.Intracomm) -> Mesh:
        """A new mesh, evenly partitioned and with ghosts."""
        require_communicators(comm)
        return distributed_mesh(comm, self.cells, self.element, self.points)


def by_cell(mesh: Mesh, rows: Array) -> Array:
    """Of rows for the packed cells, those of an unpacked mesh's local cells."""
    return fetch(ranks_of(mesh), rows, np.array(mesh.topology.original_cell_index))


def unpacked_function(mesh: Mesh, like: fem.Function, dofs: Array) -> fem.Function:
    """The function on an unpacked mesh that had these `cell_dofs`."""
    space = shared_space(mesh, like.ufl_element())
    u = new_function(space, like.name)
    u.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list] = by_cell(mesh, dofs)
    return u


def global_numbers(nodes: Any) -> Array:
    """Those of an index map's local entries."""
    return np.concatenate([np.arange(*nodes.local_range), nodes.ghosts]).astype(np.int64)


def cell_numbers(space: fem.FunctionSpace) -> Array:
    """The global numbers of each owned cell's nodes."""
    return global_numbers(space.dofmap.index_map)[space.dofmap.list[: owned_cells(space.mesh)]]


def node_numbers(space: fem.FunctionSpace, packed: Array) -> Array:
    """For each local node on an unpacked mesh, the number that `cell_numbers` had for it."""
    nodes = space.dofmap.index_map
    numbers = np.zeros(nodes.size_local + nodes.num_ghosts, dtype=np.int64)
    numbers[space.dofmap.list] = by_cell(space.mesh, packed)
    return numbers


def owned_values(u: fem.Function) -> Array:
    """A function's values, one row for each owned node."""
    dofmap = u.function_space.dofmap
    return u.x.array.reshape(-1, dofmap.bs)[: dofmap.index_map.size_local]


def tags_by_side(mesh: Mesh, tags: MeshTags) -> Array:
    """Facet tags as a row for each owned cell."""
    around, facets = facets_of_cells(mesh), mesh.topology.index_map(tags.dim)
    values = np.full(facets.size_local + facets.num_ghosts, _UNTAGGED)
    values[tags.indices] = tags.values
    return values[around[: owned_cells(mesh)]]


def unpacked_tags(mesh: Mesh, sides: Array, dtype: Any) -> MeshTags:
    """The tags of `tags_by_side` on an unpacked mesh."""
    sides = by_cell(mesh, sides)
    tagged = sides != _UNTAGGED
    indices, first = np.unique(facets_of_cells(mesh)[tagged], return_index=True)
    return meshtags(mesh, mesh.topology.dim - 1, indices, sides[tagged][first].astype(dtype))
