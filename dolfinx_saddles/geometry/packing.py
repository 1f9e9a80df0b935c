"""Meshes and functions as arrays that hold no communicator. Everything here is collective."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from ..support.parallel import Array, deliver, fetch, gathered, ranks_of, require_communicators
from .cells import facets_of_cells, owned_cells
from .functions import from_cell_dofs, shared_space
from .partition import distributed_mesh
from .tags import UNTAGGED, tags_from_cells


@dataclass(frozen=True)
class PackedMesh:
    """A mesh as two arrays, each distributed by rows in rank order.

    Attributes:
        element: The coordinate element.
        cells: The global numbers of each cell's points.
        points: The coordinates.
    """

    element: Any
    cells: Array
    points: Array

    @classmethod
    def of(cls, mesh: Mesh) -> "PackedMesh":
        """Pack the owned cells and points of a mesh."""
        geometry, nodes = mesh.geometry, mesh.geometry.index_map()
        cells = global_numbers(nodes)[geometry.dofmaps[0][: owned_cells(mesh)]]
        points = geometry.x[: nodes.size_local, : geometry.dim].copy()
        return cls(mesh.ufl_domain().ufl_coordinate_element(), cells, points)

    def whole(self, comm: MPI.Intracomm) -> "PackedMesh":
        """Gather the whole mesh on every rank."""
        return PackedMesh(self.element, gathered(comm, self.cells), gathered(comm, self.points))

    def unpacked(self, comm: MPI.Intracomm) -> Mesh:
        """A new mesh, evenly partitioned and with ghosts."""
        require_communicators(comm)
        return distributed_mesh(comm, self.cells, self.element, self.points)


def by_cell(mesh: Mesh, rows: Array) -> Array:
    """Select, from one row per packed cell, the rows of an unpacked mesh's local cells."""
    return fetch(ranks_of(mesh), rows, np.array(mesh.topology.original_cell_index))


def unpacked_function(mesh: Mesh, like: fem.Function, dofs: Array) -> fem.Function:
    """The function on an unpacked mesh that had these `cell_dofs`."""
    return from_cell_dofs(shared_space(mesh, like.ufl_element()), by_cell(mesh, dofs), like.name)


def global_numbers(nodes: Any) -> Array:
    """The global numbers of an index map's owned and ghost entries."""
    return np.concatenate([np.arange(*nodes.local_range), nodes.ghosts]).astype(np.int64)


def marked_anywhere(comm: MPI.Intracomm, owned: int, marked: Array, wanted: Array) -> Array:
    """Whether any rank lists each `wanted` global number as `marked`; this rank owns `owned`."""
    flags = np.zeros(owned, dtype=bool)
    flags[deliver(comm, owned, marked, marked)[0]] = True
    return fetch(comm, flags, wanted)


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
    """Facet tags with shape (owned cell, side), and `UNTAGGED` where a facet has none."""
    around, facets = facets_of_cells(mesh), mesh.topology.index_map(tags.dim)
    values = np.full(facets.size_local + facets.num_ghosts, UNTAGGED)
    values[tags.indices] = tags.values
    return values[around[: owned_cells(mesh)]]


def unpacked_tags(mesh: Mesh, sides: Array, dtype: Any) -> MeshTags:
    """The tags of `tags_by_side` on an unpacked mesh."""
    return tags_from_cells(mesh, mesh.topology.dim - 1, by_cell(mesh, sides), dtype)
