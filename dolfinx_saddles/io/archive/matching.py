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
    owned_cells,
    physical_points,
    total_cells,
    vertex_basis,
)
from ...geometry.functions import new_function
from ...geometry.sampling import Sampler
from ...support.parallel import Array, anywhere, fetch, ranks_of

# A cell's centre lies in its twin, or close to it if the cell is strongly curved.
_SLACK = 0.05
# Nodes coincide within this share of their cell, which a round trip through text keeps,
_OF_CELL = 1e-11
# and this share of their coordinates, which is a few roundings.
_OF_COORDINATE = 1e-15


@dataclass(frozen=True)
class Match:
    """How the local cells of the mesh `new` repeat those of `old`.

    Attributes:
        cells: The global number of each in `old`.
        turns: The distinct ways in which their vertices are renumbered, one a row.
        turn: For each cell, its row of `turns`.
    """

    old: Mesh
    new: Mesh
    cells: Array
    turns: Array
    turn: Array

    def function(self, old: fem.Function, space: fem.FunctionSpace) -> fem.Function:
        """The same function in `space`, which has the same element on `new`."""
        new = new_function(space, old.name)
        values = self.nodal(cell_dofs(old, slice(None)), space.element.basix_element)
        new.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list] = values
        return new

    def nodal(self, data: Array, element: Any) -> Array:
        """Data with shape (cell, node, component), for the cells and nodes of `new`."""
        rows = fetch(ranks_of(self.old), data[: owned_cells(self.old)], self.cells)
        cell = self.old.basix_cell()
        linear = vertex_basis(cell, element.points)
        for number, turn in enumerate(self.turns):
            turned = linear @ basix.geometry(cell)[turn]
            order = np.abs(turned[:, None] - element.points).sum(axis=2).argmin(axis=1)
            rows[self.turn == number] = rows[self.turn == number][:, order]
        return rows


def match(old: Mesh, new: Mesh) -> Match | None:
    """The match of two meshes with the same coordinate element, or `None` if they differ."""
    # The same cells on more vertices are a domain with a slit.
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
    turns, turn = np.unique(np.column_stack(nearest), axis=0, return_inverse=True)
    found = Match(old, new, cells, turns, turn.ravel())
    gaps = np.abs(found.nodal(theirs, geometry_element(new)) - mine).max(axis=(1, 2))
    allowed = _OF_CELL * np.ptp(mine, axis=1).max(axis=1)
    allowed += _OF_COORDINATE * np.abs(mine).max(axis=(1, 2))
    return None if anywhere(comm, gaps > allowed) else found
