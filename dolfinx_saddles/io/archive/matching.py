"""Recognising a mesh in another partition and numbering. Everything here is collective."""

from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ...geometry.cells import (
    cell_dofs,
    cell_nodes,
    geometry_element,
    is_nodal,
    owned_cells,
    physical_points,
    total_cells,
    vertex_basis,
)
from ...geometry.functions import from_cell_dofs, new_function, shared_space
from ...geometry.sampling import Sampler
from ...geometry.subspaces import (
    cell_orientations,
    interpolate_subspaces,
    joined,
    reoriented,
    split,
    subspaces,
)
from ...support.parallel import Array, anywhere, fetch, ranks_of

# A cell's centre lies in the matching cell, or within this fraction of it if strongly curved.
_SLACK = 0.05
# Nodes coincide within this fraction of their cell's size, which survives a text format,
_OF_CELL = 1e-11
# plus this fraction of their coordinates, which is a few roundings.
_OF_COORDINATE = 1e-15


@dataclass(frozen=True)
class MeshMatch:
    """The correspondence between the local cells of the mesh `new` and the cells of `old`.

    Attributes:
        cells: The global number in `old` of each local cell.
        permutations: The distinct permutations of the cells' vertices, one per row.
        permutation: For each cell, its row of `permutations`.
    """

    old: Mesh
    new: Mesh
    cells: Array
    permutations: Array
    permutation: Array

    def function(self, old: fem.Function, space: fem.FunctionSpace) -> fem.Function:
        """Copy a function into `space`, which has the same element on `new`."""
        if space.ufl_element().is_mixed:
            own = [shared_space(self.new, sub.element) for sub in subspaces(space)]
            return joined(space, [*map(self.function, split(old), own)], old.name)
        comm, dofs = ranks_of(self.old), cell_dofs(old, slice(None))
        if is_nodal(space):
            return from_cell_dofs(space, self.nodal(dofs, space.element.basix_element), old.name)
        if anywhere(comm, self.permutations != np.arange(self.permutations.shape[1])):
            new = new_function(space, old.name)
            new.x.array[:] = interpolate_subspaces(old, space, old.name)
            return new
        new = from_cell_dofs(space, self._rows(dofs), old.name)
        orientations = cell_orientations(old.function_space)
        return new if orientations is None else reoriented(new, self._rows(orientations))

    def _rows(self, data: Array) -> Array:
        return fetch(ranks_of(self.old), data[: owned_cells(self.old)], self.cells)

    def nodal(self, data: Array, element: Any) -> Array:
        """Reorder data of shape (cell, node, component) from `old` to `new`."""
        rows, cell = self._rows(data), self.old.basix_cell()
        linear = vertex_basis(cell, element.points)
        for number, permutation in enumerate(self.permutations):
            permuted = linear @ basix.geometry(cell)[permutation]
            order = np.abs(permuted[:, None] - element.points).sum(axis=2).argmin(axis=1)
            cells = self.permutation == number
            rows[cells] = rows[cells][:, order]
        return rows


def match(old: Mesh, new: Mesh) -> MeshMatch | None:
    """The match of two meshes with the same coordinate element, or `None` if they differ."""
    # Equal cells with different numbers of vertices differ by a slit.
    vertex_counts = {mesh.topology.index_map(0).size_global for mesh in (old, new)}
    if total_cells(old) != total_cells(new) or len(vertex_counts) > 1:
        return None
    comm = ranks_of(new)
    corners = basix.geometry(new.basix_cell())
    centres = physical_points(new, slice(None), corners.mean(axis=0, keepdims=True))[:, :, 0]
    try:
        cells = Sampler(old, slack=_SLACK).with_cells([], centres)[1]
    except ValueError:
        return None
    mine, theirs = cell_nodes(new, slice(None)), cell_nodes(old, slice(owned_cells(old)))
    vertices = fetch(comm, theirs[:, : len(corners)], cells)
    nearest = [np.abs(vertices - mine[:, [i]]).sum(axis=2).argmin(1) for i in range(len(corners))]
    permutations, permutation = np.unique(np.column_stack(nearest), axis=0, return_inverse=True)
    found = MeshMatch(old, new, cells, permutations, permutation.ravel())
    gaps = np.abs(found.nodal(theirs, geometry_element(new)) - mine).max(axis=(1, 2))
    allowed = _OF_CELL * np.ptp(mine, axis=1).max(axis=1)
    allowed += _OF_COORDINATE * np.abs(mine).max(axis=(1, 2))
    return None if anywhere(comm, gaps > allowed) else found
