"""Projection of a mesh's nodes onto the true boundary or surface. Everything is collective."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

from petsc4py import PETSc

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import Mesh, exterior_facet_indices, meshtags

from ..support.errors import UnsuitedError
from ..support.parallel import Array, largest, ranks_of
from ..support.progress import logger
from .cells import (
    basis,
    basis_gradients,
    cell_nodes,
    diameter,
    facet_rule,
    facet_sides,
    geometry_element,
    owned_cells,
    physical_points,
    quadrature,
    spanned_volumes,
    vertex_basis,
)
from .packing import global_numbers, marked_anywhere
from .rebalance import rebuild
from .transfer import MeshTransfer

# A node within this fraction of its cell's size from the true boundary lies on it.
ON_SHAPE = 1e-9
# If a cell keeps less than this fraction of its Jacobian determinant, interior vertices move too.
_SQUEEZED = 0.3
# A cell that still keeps less than this fraction counts as inverted.
_COLLAPSED = 1e-3
# The multiples of the interior displacement that are tried in turn.
_EXTENSION_FACTORS = (1.0, 2.0, 3.0)


class ShapePart(NamedTuple):
    """A part of the boundary, or a whole surface, with the projection onto its true shape.

    Attributes:
        facets: The owned facets; `None` stands for all cells of a surface.
        project: Maps points of shape (3, n) onto the true shape.
    """

    facets: Array | None
    project: Callable[[Array], Array]


class Gaps(NamedTuple):
    """The offsets from some facets, or cells of a surface, to the true shape.

    Attributes:
        offsets: The vectors at quadrature points, with shape (3, cell, point).
        weights: The quadrature weights, which sum to one.
    """

    cells: Array
    offsets: Array
    weights: Array


def gaps(mesh: Mesh, pieces: Sequence[ShapePart]) -> list[Gaps]:
    """The offsets to the true shape, for each piece and each side of the reference cell."""
    degree, groups = 2 * geometry_element(mesh).degree + 2, []
    for piece in pieces:
        for side, cells in _by_side(mesh, piece):
            points, weights = basix.make_quadrature(mesh.basix_cell(), degree)
            if side is not None:
                points, weights = facet_rule(mesh, side, degree)
            x = physical_points(mesh, cells, points)
            offsets = piece.project(x.reshape(3, -1)).reshape(x.shape) - x
            groups.append(Gaps(cells, offsets, weights / weights.sum()))
    return groups


def geometric_errors(mesh: Mesh, pieces: Sequence[ShapePart]) -> tuple[Array, Array]:
    """Measure the region between each owned cell and the true shape.

    Returns:
        The region's volume as a fraction of the cell's, and the mean square of the offset divided
            by the cell's height.
    """
    volumes, size = quadrature(mesh, 1)[1].sum(axis=1), diameter(mesh)
    fractions, squares = np.zeros((2, len(volumes)))
    for piece in pieces:
        groups = zip(_by_side(mesh, piece), gaps(mesh, [piece]), strict=True)
        for (side, cells), (_, offsets, weights) in groups:
            # A surface gains area by its curvature, which is at least that of its diameter.
            height = size / 8 if side is None else volumes[cells] / _areas(mesh, cells, side)
            np.add.at(fractions, cells, np.linalg.norm(offsets @ weights, axis=0) / height)
            np.add.at(squares, cells, np.sum(offsets**2, axis=0) @ weights / height**2)
    return fractions, squares


def displacement(mesh: Mesh, pieces: Sequence[ShapePart]) -> Array:
    """The distance from each local node to its projection onto the true shape."""
    x, moves = mesh.geometry.x, np.zeros(len(mesh.geometry.x))
    for piece in pieces:
        nodes = np.flatnonzero(_nodes_of(mesh, piece))
        moves[nodes] = np.linalg.norm(piece.project(x[nodes].T).T - x[nodes], axis=1)
    return moves


def with_degree(mesh: Mesh, degree: int) -> MeshTransfer:
    """A copy of the mesh whose coordinate element has the given degree."""
    element = mesh.ufl_domain().ufl_coordinate_element()
    if degree != element.degree:
        # At these nodes, interpolating a curve keeps the area inside it to twice the order.
        lobatto, shape = basix.LagrangeVariant.gll_warped, element.reference_value_shape
        element = basix.ufl.element("Lagrange", mesh.basix_cell(), degree, lobatto, shape=shape)
    return with_geometry(coordinates(mesh, element))


def transferred_parts(transfer: MeshTransfer, pieces: Sequence[ShapePart]) -> list[ShapePart]:
    """Transfer pieces to a new mesh, whose nodes a predicate might not yet accept."""
    dim, carried = transfer.old.topology.dim - 1, []
    for piece in pieces:
        if piece.facets is not None:
            tags = transfer.facet_tags(meshtags(transfer.old, dim, piece.facets, 1))
            piece = piece._replace(facets=tags.indices)
        carried.append(piece)
    return carried


def coordinates(mesh: Mesh, element: basix.ufl._ElementBase) -> fem.Function:
    """The mesh's coordinates as a function of this element."""
    x = fem.Function(fem.functionspace(mesh, element))
    x.x.array[:] = x.function_space.tabulate_dof_coordinates()[:, : mesh.geometry.dim].ravel()
    return x


def with_geometry(x: fem.Function) -> MeshTransfer:
    """A copy of a function's mesh that has the function as its coordinates."""
    space = x.function_space
    points = x.x.array.reshape(-1, space.dofmap.bs)
    return rebuild(space.mesh, x.ufl_element(), space.dofmap.list, space.dofmap.index_map, points)


def curve(mesh: Mesh, pieces: Sequence[ShapePart]) -> None:
    """Project the pieces' nodes in place, and blend the displacement into their cells."""
    comm, x, nodes = ranks_of(mesh), mesh.geometry.x, mesh.geometry.dofmaps[0]
    before, marks = x.copy(), [_nodes_of(mesh, piece) for piece in pieces]
    cells = np.flatnonzero(np.any(marks, axis=0)[nodes].any(axis=1))
    _project(mesh, pieces, marks, cells)
    best = -largest(comm, -_jacobian_ratios(mesh, cells, before)), x.copy()
    if best[0] < _SQUEEZED and mesh.topology.dim == mesh.geometry.dim:
        logger.debug("Curving nearly inverts a cell; moving the interior vertices too.")
        shifts, x[:] = x - before, before
        extension = _harmonic_extension(mesh, shifts, np.any(marks, axis=0))
        for multiple in _EXTENSION_FACTORS:
            x[:] = before + multiple * extension
            _project(mesh, pieces, marks, cells)
            ratio = -largest(comm, -_jacobian_ratios(mesh, np.arange(len(nodes)), before))
            best = (ratio, x.copy()) if ratio > best[0] else best
            if ratio >= _SQUEEZED:
                break
    x[:] = best[1]
    if best[0] < _COLLAPSED:
        raise UnsuitedError(
            "shape would turn a cell inside out. Give a mesh with shorter facets where the "
            "boundary curves, and check that shape takes each point to the nearest part of it."
        )


def _project(mesh: Mesh, pieces: Sequence[ShapePart], marks: list[Array], cells: Array) -> None:
    """Project vertices, then edges, then faces, blending each displacement into the cells."""
    x, nodes, element = mesh.geometry.x, mesh.geometry.dofmaps[0][cells], geometry_element(mesh)
    for dim, entities in enumerate(element.entity_dofs):
        if not (local := [node for own in entities for node in own]):
            continue
        level = np.zeros(len(x), dtype=bool)
        level[nodes[:, local]] = True
        moved = x.copy()
        for piece, mark in zip(pieces, marks, strict=True):
            moved[level & mark] = piece.project(moved[level & mark].T).T
        x[nodes] += _blending(element, dim) @ (moved - x)[nodes]


def _by_side(mesh: Mesh, piece: ShapePart) -> list[tuple[int | None, Array]]:
    """The owned cells of a piece, for each side of the reference cell."""
    if piece.facets is None:
        return [(None, np.arange(owned_cells(mesh), dtype=np.int32))]
    cells, sides = facet_sides(mesh, piece.facets).T
    count = len(basix.topology(mesh.basix_cell())[mesh.topology.dim - 1])
    return [(side, cells[(sides == side) & (cells < owned_cells(mesh))]) for side in range(count)]


def _areas(mesh: Mesh, cells: Array, side: int) -> Array:
    """The area of one facet of each cell, taken as flat."""
    dim = mesh.topology.dim - 1
    vertices = cell_nodes(mesh, cells)[:, basix.topology(mesh.basix_cell())[dim][side]]
    areas = spanned_volumes(vertices[:, 1 : dim + 1] - vertices[:, :1])
    return areas / 2 if vertices.shape[1] == 3 else areas


def _nodes_of(mesh: Mesh, piece: ShapePart) -> Array:
    """Whether each local node is on a piece. Owners decide, as a rank may see only a vertex."""
    nodes = mesh.geometry.index_map()
    if piece.facets is None:
        return np.ones(len(mesh.geometry.x), dtype=bool)
    closures = np.array(geometry_element(mesh).entity_closure_dofs[mesh.topology.dim - 1])
    cells, sides = facet_sides(mesh, piece.facets).T
    numbers = global_numbers(nodes)
    seen = np.unique(numbers[mesh.geometry.dofmaps[0][cells[:, None], closures[sides]]])
    return marked_anywhere(ranks_of(mesh), nodes.size_local, seen, numbers)


@cache
def _blending(element: basix.finite_element.FiniteElement, dim: int) -> Array:
    """The matrix that extends a displacement of the nodes inside entities of `dim` to a cell.

    The extension keeps the degree of each term, without which a cubic cell would lose an order.
    """
    cell, points = element.cell_type, element.points
    corners, barycentric = basix.geometry(cell), vertex_basis(cell, points)
    simplex, matrix = len(corners) == corners.shape[1] + 1, np.zeros((element.dim,) * 2)
    for vertices, nodes in zip(basix.topology(cell)[dim], element.entity_dofs[dim], strict=True):
        own = barycentric[:, vertices]
        weight = own.sum(axis=1, keepdims=True)
        if simplex:
            projection = own + (1 - weight) / len(vertices)
            ratios = own / np.where(projection > ON_SHAPE, projection, 1.0)
            weight = np.prod(ratios, axis=1, keepdims=True)
        else:
            projection = own / np.where(weight > ON_SHAPE, weight, 1.0)
        matrix[:, nodes] = weight * basis(element, projection @ corners[vertices])[:, nodes]
    return matrix


def _jacobian_ratios(mesh: Mesh, cells: Array, before: Array) -> Array:
    """The least ratio of new to old Jacobian determinant in each cell; negative if inverted."""
    element, nodes = geometry_element(mesh), mesh.geometry.dofmaps[0][cells]
    lattice = 3 * element.degree - 2, basix.LatticeType.equispaced, True
    derivatives = basis_gradients(element, basix.create_lattice(element.cell_type, *lattice))
    edges = (x[nodes] - x[nodes[:, :1]] for x in (before, mesh.geometry.x))
    old, new = (derivatives.swapaxes(0, 1) @ each[:, None] for each in edges)
    across = old.swapaxes(2, 3)
    return (np.linalg.det(new @ across) / np.linalg.det(old @ across)).min(axis=1)


def _harmonic_extension(mesh: Mesh, shifts: Array, marked: Array) -> Array:
    """Extend the marked nodes' shifts to the interior vertices, by a weighted Laplace equation.

    The weight 1/|det J| makes small cells stiff, so that large ones take up the deformation.
    """
    dim, nodes = mesh.geometry.dim, mesh.geometry.dofmaps[0]
    space = fem.functionspace(mesh, ("Lagrange", 1, (dim,)))
    vertices, owned = space.dofmap.list, slice(owned_cells(mesh))
    moves = (shifts * marked[:, None])[nodes][owned, :, :dim]
    lengths = np.linalg.norm(moves, axis=2)
    longest = moves[np.arange(len(moves)), lengths.argmax(axis=1)]
    weights = lengths.max(axis=1)[:, None] * marked[nodes[owned, : vertices.shape[1]]]
    given, summed = fem.Function(space), fem.Function(space)
    for function, values in ((given, longest[:, None]), (summed, np.ones(dim))):
        np.add.at(function.x.array.reshape(-1, dim), vertices[owned], weights[:, :, None] * values)
        function.x.scatter_reverse(la.InsertMode.add)
        function.x.scatter_forward()
    given.x.array[:] /= np.where(summed.x.array > 0, summed.x.array, 1.0)
    fixed = fem.locate_dofs_topological(space, dim - 1, exterior_facet_indices(mesh.topology))
    v, w = ufl.TrialFunction(space), ufl.TestFunction(space)
    # The factor gives the interior rows the size of the Dirichlet rows, in any unit.
    factor = fem.Constant(mesh, diameter(mesh) ** 2)
    stiffness = factor * ufl.inner(ufl.grad(v), ufl.grad(w)) / abs(ufl.JacobianDeterminant(mesh))
    solution = LinearProblem(
        stiffness * ufl.dx(degree=2),
        ufl.inner(fem.Constant(mesh, np.zeros(dim)), w) * ufl.dx,
        bcs=[fem.dirichletbc(given, fixed)],
        petsc_options_prefix="saddles_curving_",
        petsc_options={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": ON_SHAPE},
    ).solve()
    PETSc.garbage_cleanup(mesh.comm)
    solution.x.array.reshape(-1, dim)[fixed] = 0.0
    solution.x.scatter_forward()
    barycentric = vertex_basis(mesh.basix_cell(), geometry_element(mesh).points)
    extension = np.zeros_like(shifts)
    extension[nodes, :dim] = barycentric @ solution.x.array.reshape(-1, dim)[vertices]
    return extension
