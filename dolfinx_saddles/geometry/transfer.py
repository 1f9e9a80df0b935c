"""Exact transfer to a mesh whose cells each lie inside one cell of an older mesh."""

from dataclasses import dataclass, field
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, meshtags

from ..support.parallel import Array, deliver, fetch, ranks_of
from .cells import basis, cell_dofs, facets_of_cells, owned_cells, vertex_basis
from .tags import NamedTags

# A basis function below this vanishes, and must leave no entry in a sparse matrix.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Transfer:
    """How a refined or redistributed mesh descends from an old one. All methods are collective.

    Attributes:
        parents: For each local cell of `new`, ghosts included, the global number of its parent.
        corners: For each, its vertices in the parent's reference cell; `None` if it is the parent.
    """

    old: Mesh
    new: Mesh
    parents: Array
    corners: Array | None = None
    _stencils: dict[Any, tuple[Array, Array]] = field(default_factory=dict, repr=False)

    def then(self, move: "Transfer") -> "Transfer":
        """This transfer, followed by one that only moves cells."""
        corners = None if self.corners is None else move.cell_data(self.corners)
        return Transfer(self.old, move.new, move.cell_data(self.parents), corners)

    def cell_data(self, data: Array) -> Array:
        """Each new cell's row of an array with one row for each old cell."""
        return self._from_parents(data, slice(None))

    def back(self, data: Array) -> Array:
        """The inverse of `cell_data` on the owned cells, for a transfer that only moves them."""
        parents = self.parents[: owned_cells(self.new)]
        cells, rows = deliver(ranks_of(self.old), owned_cells(self.old), parents, data)
        return rows[np.argsort(cells)]

    def function(self, old: fem.Function, space: fem.FunctionSpace | None = None) -> fem.Function:
        """The same function on the new mesh, in `space` if that exists already."""
        space = space or fem.functionspace(self.new, old.ufl_element())
        new = fem.Function(space, name=old.name)
        cells, weights = self._stencil(space)
        values = self._from_parents(cell_dofs(old, slice(owned_cells(self.old))), cells)
        new.x.array[: values.shape[0] * values.shape[2]] = np.einsum(
            "pn,pnc->pc", weights, values
        ).ravel()
        new.x.scatter_forward()
        return new

    def interpolation(
        self, old: fem.FunctionSpace, new: fem.FunctionSpace, labels: Array, nodes: Array
    ) -> tuple[Array, Array]:
        """For some owned nodes of `new`, the labels of the old nodes that they draw on, and the
        weights; `labels` has one for each local node of `old`.
        """
        cells, weights = self._stencil(new)
        return self._from_parents(labels[old.dofmap.list], cells[nodes]), weights[nodes]

    def facet_tags(self, old: MeshTags) -> MeshTags:
        """The tags, on the facets that lie in tagged ones."""
        dim, none = self.old.topology.dim - 1, np.iinfo(np.int64).min
        around = facets_of_cells(self.old)
        facets = self.old.topology.index_map(dim)
        by_facet = np.full(facets.size_local + facets.num_ghosts, none)
        by_facet[old.indices] = old.values
        by_side = self.cell_data(by_facet[around])
        if self.corners is not None:
            # A point is on a side if that side's vertices have all of its weight.
            cell = self.old.basix_cell()
            sides, count = basix.topology(cell)[dim], self.corners.shape[1]
            weights = vertex_basis(cell, self.corners.reshape(-1, dim + 1))
            touches = weights.reshape(-1, count, count)[:, :, sides].sum(axis=3) > 1 - _ROUNDING
            within = touches[:, sides].all(axis=2)
            by_side = np.where(within, by_side[:, None, :], none).max(axis=2)
        tagged = by_side != none
        indices, first = np.unique(facets_of_cells(self.new)[tagged], return_index=True)
        new = meshtags(self.new, dim, indices, by_side[tagged][first].astype(old.values.dtype))
        return NamedTags(new, old.names) if isinstance(old, NamedTags) else new

    def _from_parents(self, data: Array, cells: Any) -> Array:
        return fetch(ranks_of(self.old), data[: owned_cells(self.old)], self.parents[cells])

    def _stencil(self, space: fem.FunctionSpace) -> tuple[Array, Array]:
        """For each owned node, a cell that holds it and its parent's basis there."""
        if space.ufl_element() not in self._stencils:
            dofmap, element = space.dofmap.list, space.element.basix_element
            nodes = space.dofmap.index_map
            place = np.empty(nodes.size_local + nodes.num_ghosts, dtype=np.int64)
            place[dofmap.ravel()] = np.arange(dofmap.size)
            cells, local = np.divmod(place[: nodes.size_local], dofmap.shape[1])
            if self.corners is None:
                weights = np.eye(element.dim)[local]
            else:
                shares = vertex_basis(element.cell_type, element.points)
                points = np.einsum("pv,pvd->pd", shares[local], self.corners[cells])
                weights = basis(element, points)
                weights[np.abs(weights) < _ROUNDING] = 0
            self._stencils[space.ufl_element()] = cells, weights
        return self._stencils[space.ufl_element()]
