"""Exact transfer to a mesh whose cells each lie inside one cell of an older mesh."""

from dataclasses import dataclass, field
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from ..support.parallel import Array, deliver, fetch, ranks_of
from .cells import basis, cell_dofs, node_locations, owned_cells, vertex_basis
from .packing import tags_by_side
from .tags import UNTAGGED, NamedTags, tags_from_cells

# Basis values below this are zero, and must leave no entry in a sparse matrix.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class MeshTransfer:
    """The map from the cells of a refined or redistributed mesh to their parents. Collective.

    Attributes:
        parents: For each local cell of `new`, ghosts included, the global number of its parent.
        corners: Each cell's vertices in its parent's reference cell; `None` if no cell was split.
    """

    old: Mesh
    new: Mesh
    parents: Array
    corners: Array | None = None
    _stencils: dict[Any, tuple[Array, Array]] = field(default_factory=dict, repr=False)

    def then(self, move: "MeshTransfer") -> "MeshTransfer":
        """Compose this transfer with one that only redistributes cells."""
        corners = None if self.corners is None else move.cell_data(self.corners)
        return MeshTransfer(self.old, move.new, move.cell_data(self.parents), corners)

    def cell_data(self, data: Array) -> Array:
        """Give each new cell its parent's row of `data`."""
        return self._from_parents(data, slice(None))

    def back(self, data: Array) -> Array:
        """Invert `cell_data` on the owned cells, for a transfer that only redistributes them."""
        parents = self.parents[: owned_cells(self.new)]
        cells, rows = deliver(ranks_of(self.old), owned_cells(self.old), parents, data)
        return rows[np.argsort(cells)]

    def function(self, old: fem.Function, space: fem.FunctionSpace | None = None) -> fem.Function:
        """Transfer a function to the new mesh, into `space` if that is given."""
        space = space or fem.functionspace(self.new, old.ufl_element())
        new = fem.Function(space, name=old.name)
        cells, weights = self._stencil(space)
        values = self._from_parents(cell_dofs(old, slice(owned_cells(self.old))), cells)
        owned = np.einsum("pn,pnc->pc", weights, values)
        new.x.array[: owned.size] = owned.ravel()
        new.x.scatter_forward()
        return new

    def interpolation(
        self, old: fem.FunctionSpace, new: fem.FunctionSpace, labels: Array, nodes: Array
    ) -> tuple[Array, Array]:
        """The rows of the prolongation matrix for some owned `nodes` of `new`.

        Returns:
            The columns, as entries of `labels`, which has one for each local node of `old`; and the
                weights.
        """
        cells, weights = self._stencil(new)
        return self._from_parents(labels[old.dofmap.list], cells[nodes]), weights[nodes]

    def facet_tags(self, old: MeshTags) -> MeshTags:
        """Transfer tags to the new facets that lie in tagged ones."""
        dim, by_side = old.dim, self.cell_data(tags_by_side(self.old, old))
        if self.corners is not None:
            # A point is on a side if that side's vertices have all of its weight.
            cell = self.old.basix_cell()
            sides, count = basix.topology(cell)[dim], self.corners.shape[1]
            weights = vertex_basis(cell, self.corners.reshape(-1, dim + 1))
            touches = weights.reshape(-1, count, count)[:, :, sides].sum(axis=3) > 1 - _ROUNDING
            within = touches[:, sides].all(axis=2)
            by_side = np.where(within, by_side[:, None, :], UNTAGGED).max(axis=2)
        new = tags_from_cells(self.new, dim, by_side, old.values.dtype)
        return NamedTags(new, old.names) if isinstance(old, NamedTags) else new

    def _from_parents(self, data: Array, cells: Any) -> Array:
        return fetch(ranks_of(self.old), data[: owned_cells(self.old)], self.parents[cells])

    def _stencil(self, space: fem.FunctionSpace) -> tuple[Array, Array]:
        """For each owned node, a cell that holds it and its parent's basis there."""
        if space.ufl_element() not in self._stencils:
            nodes, element = space.dofmap.index_map, space.element.basix_element
            locations = node_locations(space.dofmap.list, nodes.size_local + nodes.num_ghosts)
            cells, local = (column[: nodes.size_local] for column in locations)
            if self.corners is None:
                weights = np.eye(element.dim)[local]
            else:
                barycentric = vertex_basis(element.cell_type, element.points)
                points = np.einsum("pv,pvd->pd", barycentric[local], self.corners[cells])
                weights = basis(element, points)
                weights[np.abs(weights) < _ROUNDING] = 0
            self._stencils[space.ufl_element()] = cells, weights
        return self._stencils[space.ufl_element()]
