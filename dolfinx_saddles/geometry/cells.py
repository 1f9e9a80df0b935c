"""Meshes and functions seen cell by cell, as NumPy arrays."""

from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..support.parallel import Array, largest, ranks_of

# The number of cells or points per batch, so that temporary arrays stay in the cache.
BATCH = 10_000


def owned_cells(mesh: Mesh) -> int:
    """The number of cells that this rank owns; they are numbered before its ghosts."""
    return int(mesh.topology.index_map(mesh.topology.dim).size_local)


def total_cells(mesh: Mesh) -> int:
    """The global number of cells."""
    return int(mesh.topology.index_map(mesh.topology.dim).size_global)


def bounding_box(mesh: Mesh) -> tuple[Array, Array]:
    """The lower and the upper corner of the mesh, with three coordinates each. Collective."""
    comm, columns = ranks_of(mesh), mesh.geometry.x.T
    low = np.array([-largest(comm, -column) for column in columns])
    return low, np.array([largest(comm, column) for column in columns])


def diameter(mesh: Mesh) -> float:
    """The diagonal of the bounding box. Collective."""
    low, high = bounding_box(mesh)
    return float(np.linalg.norm(high - low))


def geometry_element(mesh: Mesh) -> Any:
    """The scalar Basix element that maps the reference cell."""
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def basis(element: Any, points: Array) -> Array:
    """A scalar Basix element's basis at reference points, with shape (point, function)."""
    if not len(points):
        return np.empty((0, element.dim))
    return element.tabulate(0, np.ascontiguousarray(points, dtype=float))[0, :, :, 0]


def vertex_basis(cell: basix.CellType, points: Array) -> Array:
    """The degree-one Lagrange basis at reference points, with shape (point, vertex)."""
    return basis(basix.create_element(basix.ElementFamily.P, cell, 1), points)


def is_simplex(mesh: Mesh) -> bool:
    """Whether the cells are intervals, triangles or tetrahedra."""
    return len(basix.geometry(mesh.basix_cell())) == mesh.topology.dim + 1


def facet_rule(mesh: Mesh, side: int, degree: int) -> tuple[Array, Array]:
    """Quadrature on a facet of the reference cell, with weights that sum to one."""
    cell, dim = mesh.basix_cell(), mesh.topology.dim - 1
    corners = basix.geometry(cell)[basix.topology(cell)[dim][side]]
    if not dim:
        return corners, np.ones(1)
    points, weights = basix.make_quadrature(basix.cell.subentity_types(cell)[dim][side], degree)
    return corners[0] + points @ (corners[1 : dim + 1] - corners[0]), weights / weights.sum()


def basis_gradients(element: Any, points: Array) -> Array:
    """The reference gradients of a basis, with shape (direction, point, basis function)."""
    return element.tabulate(1, np.ascontiguousarray(points, dtype=float))[1:, :, :, 0]


def cell_nodes(mesh: Mesh, cells: Any) -> Array:
    """The coordinates of the cells' nodes, vertices first, with shape (cell, node, 3)."""
    return mesh.geometry.x.take(mesh.geometry.dofmaps[0][cells], axis=0)


def affine_frames(mesh: Mesh) -> Array:
    """For each owned simplex its first vertex, then the gradients of its reference coordinates."""
    frames = cell_nodes(mesh, slice(owned_cells(mesh)))
    for start in range(0, len(frames), BATCH):
        part = frames[start : start + BATCH]
        part[:, 1:] = dual_basis(part[:, 1:] - part[:, :1])
    return frames


def _gram_schmidt(tangents: Array) -> tuple[Array, Array]:
    """Factorise each matrix of rows as L Q, by Gram-Schmidt with reorthogonalisation.

    The normal equations would square the aspect ratio of a thin cell, and lose all its digits.

    Returns:
        Q, whose rows are orthonormal, and the lower triangular L.
    """
    units = np.array(tangents, dtype=float)
    triangle = np.zeros((*units.shape[:-1], units.shape[-2]))
    for i in range(units.shape[-2]):
        row = units[..., i, :]
        for j in [*range(i)] * 2:
            overlap = np.einsum("...x,...x->...", row, units[..., j, :])
            row -= overlap[..., None] * units[..., j, :]
            triangle[..., i, j] += overlap
        triangle[..., i, i] = length = np.sqrt(np.einsum("...x,...x->...", row, row))
        row /= np.where(length > 0, length, np.inf)[..., None]
    return units, triangle


def dual_basis(tangents: Array) -> Array:
    """For each matrix T of rows, the rows D in their span with D Tᵀ = I."""
    duals, triangle = _gram_schmidt(tangents)
    for i in reversed(range(duals.shape[-2])):
        for j in range(i + 1, duals.shape[-2]):
            duals[..., i, :] -= triangle[..., j, i, None] * duals[..., j, :]
        pivot = triangle[..., i, i, None]
        duals[..., i, :] /= np.where(pivot > 0, pivot, np.inf)
    return duals


def spanned_volumes(tangents: Array) -> Array:
    """For each matrix T of rows, the volume √det(T Tᵀ) of the parallelotope that they span."""
    return np.diagonal(_gram_schmidt(tangents)[1], axis1=-2, axis2=-1).prod(axis=-1)


def node_locations(dofmap: Array, count: int) -> tuple[Array, Array]:
    """For each of `count` nodes, one cell that contains it and its local number in that cell."""
    positions = np.empty(count, dtype=np.int64)
    positions[dofmap.ravel()] = np.arange(dofmap.size)
    return np.divmod(positions, dofmap.shape[1])


def cell_dofs(function: fem.Function, cells: Any) -> Array:
    """The cells' degrees of freedom, with shape (cell, node, component)."""
    dofmap = function.function_space.dofmap
    return function.x.array.reshape(-1, dofmap.bs).take(dofmap.list[cells], axis=0)


def physical_points(mesh: Mesh, cells: Any, points: Array) -> Array:
    """The images of reference points in each cell, with shape (3, cell, point)."""
    return np.moveaxis(basis(geometry_element(mesh), points) @ cell_nodes(mesh, cells), 2, 0)


def values_in_cells(function: fem.Function, cells: Any, points: Array) -> Array:
    """A function at reference points of each cell, with shape (component, cell, point)."""
    table = basis(function.function_space.element.basix_element, points)
    return np.moveaxis(table @ cell_dofs(function, cells), 2, 0)


def gradients_in_cells(function: fem.Function, cells: Any, points: Array) -> Array:
    """A function's gradient at reference points, with shape (component, 3, cell, point)."""
    mesh, element = function.function_space.mesh, function.function_space.element.basix_element
    nodes, dofs = cell_nodes(mesh, cells), cell_dofs(function, cells)
    derivatives = basis_gradients(geometry_element(mesh), points)
    duals = dual_basis(np.einsum("dqn,cnx->cqdx", derivatives, nodes - nodes[:, :1]))
    reference = np.einsum("dqn,cnm->mcqd", basis_gradients(element, points), dofs - dofs[:, :1])
    return np.einsum("mcqd,cqdx->mxcq", reference, duals)


def quadrature(mesh: Mesh, degree: int) -> tuple[Array, Array]:
    """Reference points, and their weights in the owned cells with shape (cell, point)."""
    points, weights = basix.make_quadrature(mesh.basix_cell(), degree)
    derivatives = basis_gradients(geometry_element(mesh), points)
    if geometry_element(mesh).dim == mesh.topology.dim + 1:
        derivatives = derivatives[:, :1]
    nodes = cell_nodes(mesh, slice(owned_cells(mesh)))
    tangents = np.einsum("dqn,cnx->cqdx", derivatives, nodes - nodes[:, :1])
    return points, spanned_volumes(tangents) * weights


def facets_of_cells(mesh: Mesh) -> Array:
    """The facet numbers of every local cell, with shape (cell, side). Collective."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim, dim - 1)
    sides = len(basix.topology(mesh.basix_cell())[dim - 1])
    return mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, sides)


def facet_sides(mesh: Mesh, facets: Array) -> Array:
    """For each boundary facet, its cell and its number within that cell. Collective."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    links = mesh.topology.connectivity(dim - 1, dim)
    cells = links.array[links.offsets[facets]]
    sides = np.argmax(facets_of_cells(mesh)[cells] == facets[:, None], axis=1)
    return np.column_stack([cells, sides]).astype(np.int32)


def is_nodal(space: fem.FunctionSpace) -> bool:
    """Whether the space is Lagrange, continuous or not: its dofs are values at points."""
    return is_nodal_element(space.ufl_element())


def is_nodal_element(element: Any) -> bool:
    """`is_nodal`, for a UFL element."""
    if element.is_mixed or element.is_quadrature or element.is_real or element.is_symmetric:
        return False
    lagrange = element.element_family == basix.ElementFamily.P
    return bool(lagrange and element.basix_element.interpolation_is_identity)
