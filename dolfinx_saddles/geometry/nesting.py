"""The transfer to a mesh that is known to refine another, but has lost the record of it."""

import basix
import basix.ufl
import numpy as np
from dolfinx.mesh import Mesh

from ..support.parallel import anywhere, ranks_of
from .cells import physical_points, vertex_basis
from .functions import from_cell_dofs, shared_space
from .sampling import SAME_MESH, Sampler
from .transfer import MeshTransfer

# How far outside its parent a vertex may lie by rounding, in reference coordinates.
_ROUNDING = 1e-8


def nested_transfer(coarse: Mesh, fine: Mesh) -> MeshTransfer:
    """Locate each cell in its parent; a `ValueError` if it has none. Collective."""
    cell, dim = coarse.basix_cell(), coarse.topology.dim
    vertices = basix.geometry(cell)
    space = shared_space(coarse, basix.ufl.element("DG", cell, 1, shape=(dim,)))
    nodes = np.broadcast_to(space.element.interpolation_points, (*space.dofmap.list.shape, dim))
    # Points halfway to a cell's centre lie in its parent alone, and its vertices follow linearly.
    x = physical_points(fine, slice(None), (vertices + vertices.mean(axis=0)) / 2)
    reference = from_cell_dofs(space, nodes, "reference")
    inner, parents = Sampler(coarse, SAME_MESH).with_cells([reference], x.reshape(3, -1))
    inner, parents = inner.T.reshape(-1, *vertices.shape), parents.reshape(-1, len(vertices))
    corners = 2 * inner - inner.mean(axis=1, keepdims=True)
    outside = vertex_basis(cell, corners.reshape(-1, dim)) < -_ROUNDING
    if anywhere(ranks_of(coarse), outside.any() or (parents != parents[:, :1]).any()):
        raise ValueError("The mesh is no refinement of that of the problem.")
    return MeshTransfer(coarse, fine, parents[:, 0], corners)
