"""Moving a mesh's nodes to the true boundary or surface. Everything here is collective."""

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
from ..support.parallel import Array, deliver, fetch, largest, ranks_of
from .cells import (
    basis,
    basis_gradients,
    cell_nodes,
    diameter,
    facet_rule,
    facet_sides,
    geometry_element,
    orthogonalised,
    owned_cells,
    physical_points,
    quadrature,
    vertex_basis,
)
from .packing import global_numbers
from .rebalance import rebuild
from .transfer import Transfer

# A node within this share of its cell from the true boundary is on it.
ON_IT = 1e-9
# A cell that keeps less than the first share of its Jacobian somewhere passes the move on to those
# further in; if it then keeps less than the second, it is as good as inverted.
_SQUEEZED, _COLLAPSED = 0.3, 1e-3
# The multiples of the boundary's move by which those are tried.
_RETREATS = (1.0, 2.0, 3.0)


class Piece(NamedTuple):
    """A part of the boundary by its owned facets, or with `None` all cells of a surface; and what
    takes points of shape (3, n) to where they should be.
    """

    facets: Array | None
    project: Callable[[Array], Array]


class Gaps(NamedTuple):
    """How far some facets, or the cells of a surface, are from where they should be.

    Attributes:
        offsets: With the shape (3, cell, point), at the points of a rule with these `weights`.
    """

    cells: Array
    offsets: Array
    weights: Array


def gaps(mesh: Mesh, pieces: Sequence[Piece]) -> list[Gaps]:
    """Those of all pieces, in groups."""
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


def slivers(mesh: Mesh, pieces: Sequence[Piece]) -> tuple[Array, Array]:
    """For each owned cell, the share of its volume that the gap adds or cuts off; and the mean
    square of the gap over the length that it is to be compared with.
    """
    volumes, whole = quadrature(mesh, 1)[1].sum(axis=1), diameter(mesh)
    shares, squares = np.zeros((2, len(volumes)))
    for piece in pieces:
        groups = zip(_by_side(mesh, piece), gaps(mesh, [piece]), strict=True)
        for (side, cells), (_, offsets, weights) in groups:
            # A surface gains area by its curvature, which is at least that of its diameter.
            depth = whole / 8 if side is None else volumes[cells] / _areas(mesh, cells, side)
            np.add.at(shares, cells, np.linalg.norm(offsets @ weights, axis=0) / depth)
            np.add.at(squares, cells, np.sum(offsets**2, axis=0) @ weights / depth**2)
    return shares, squares


def displacement(mesh: Mesh, pieces: Sequence[Piece]) -> Array:
    """How far each local node is from where it should be."""
    x, moves = mesh.geometry.x, np.zeros(len(mesh.geometry.x))
    for piece in pieces:
        nodes = np.flatnonzero(_nodes_of(mesh, piece))
        moves[nodes] = np.linalg.norm(piece.project(x[nodes].T).T - x[nodes], axis=1)
    return moves


def with_degree(mesh: Mesh, degree: int) -> Transfer:
    """A copy of the mesh whose cells can curve to this degree."""
    element = mesh.ufl_domain().ufl_coordinate_element()
    if degree != element.degree:
        # At these nodes, interpolating a curve keeps the area inside it to twice the order.
        lobatto, shape = basix.LagrangeVariant.gll_warped, element.reference_value_shape
        element = basix.ufl.element("Lagrange", mesh.basix_cell(), degree, lobatto, shape=shape)
    return with_geometry(coordinates(mesh, element))


def carried_pieces(transfer: Transfer, pieces: Sequence[Piece]) -> list[Piece]:
    """The same pieces on the new mesh, where a predicate might not yet find them."""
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


def with_geometry(x: fem.Function) -> Transfer:
    """A copy of a function's mesh that has the function as its coordinates."""
    space = x.function_space
    points = x.x.array.reshape(-1, space.dofmap.bs)
    return rebuild(space.mesh, x.ufl_element(), space.dofmap.list, space.dofmap.index_map, points)


def curve(mesh: Mesh, pieces: Sequence[Piece]) -> None:
    """Move the nodes of the pieces, in place, and those beside them so that cells stay smooth."""
    comm, x, nodes = ranks_of(mesh), mesh.geometry.x, mesh.geometry.dofmaps[0]
    before, marks = x.copy(), [_nodes_of(mesh, piece) for piece in pieces]
    cells = np.flatnonzero(np.any(marks, axis=0)[nodes].any(axis=1))
    _project(mesh, pieces, marks, cells)
    best = -largest(comm, -_kept(mesh, cells, before)), x.copy()
    if best[0] < _SQUEEZED and mesh.topology.dim == mesh.geometry.dim:
        shifts, x[:] = x - before, before
        retreat = _retreat(mesh, shifts, np.any(marks, axis=0))
        for multiple in _RETREATS:
            x[:] = before + multiple * retreat
            _project(mesh, pieces, marks, cells)
            kept = -largest(comm, -_kept(mesh, np.arange(len(nodes)), before))
            best = (kept, x.copy()) if kept > best[0] else best
            if kept >= _SQUEEZED:
                break
    x[:] = best[1]
    if best[0] < _COLLAPSED:
        raise UnsuitedError(
            "shape would turn a cell inside out. Give a mesh with shorter facets where the "
            "boundary curves, and check that shape takes each point to the nearest part of it."
        )


def _project(mesh: Mesh, pieces: Sequence[Piece], marks: list[Array], cells: Array) -> None:
    """Vertices move first, then edges and then faces, each carrying the rest of its cells along."""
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


def _by_side(mesh: Mesh, piece: Piece) -> list[tuple[int | None, Array]]:
    """The owned cells of a piece, for each side of the reference cell."""
    if piece.facets is None:
        return [(None, np.arange(owned_cells(mesh), dtype=np.int32))]
    cells, sides = facet_sides(mesh, piece.facets).T
    count = len(basix.topology(mesh.basix_cell())[mesh.topology.dim - 1])
    return [(side, cells[(sides == side) & (cells < owned_cells(mesh))]) for side in range(count)]


def _areas(mesh: Mesh, cells: Array, side: int) -> Array:
    """Those of one side of some cells, as if it were flat."""
    dim = mesh.topology.dim - 1
    vertices = cell_nodes(mesh, cells)[:, basix.topology(mesh.basix_cell())[dim][side]]
    triangle = orthogonalised(vertices[:, 1 : dim + 1] - vertices[:, :1])[1]
    return np.diagonal(triangle, axis1=1, axis2=2).prod(axis=1) / (
        2 if vertices.shape[1] == 3 else 1
    )


def _nodes_of(mesh: Mesh, piece: Piece) -> Array:
    """Whether each local node is on a piece. Owners decide, as a rank may see only a vertex."""
    comm, nodes = ranks_of(mesh), mesh.geometry.index_map()
    if piece.facets is None:
        return np.ones(len(mesh.geometry.x), dtype=bool)
    closures = np.array(geometry_element(mesh).entity_closure_dofs[mesh.topology.dim - 1])
    cells, sides = facet_sides(mesh, piece.facets).T
    numbers = global_numbers(nodes)
    seen = np.unique(numbers[mesh.geometry.dofmaps[0][cells[:, None], closures[sides]]])
    marks = np.zeros(nodes.size_local, dtype=bool)
    marks[deliver(comm, nodes.size_local, seen, seen)[0]] = True
    return fetch(comm, marks, numbers)


@cache
def _blending(element: basix.finite_element.FiniteElement, dim: int) -> Array:
    """What a move of the nodes inside the entities of one dimension does to all nodes of a cell.

    It keeps the degree of each term of the move, without which a cubic cell would lose an order.
    """
    cell, points = element.cell_type, element.points
    corners, shares = basix.geometry(cell), vertex_basis(cell, points)
    simplex, matrix = len(corners) == corners.shape[1] + 1, np.zeros((element.dim,) * 2)
    for vertices, nodes in zip(basix.topology(cell)[dim], element.entity_dofs[dim], strict=True):
        own = shares[:, vertices]
        weight = own.sum(axis=1, keepdims=True)
        if simplex:
            shadow = own + (1 - weight) / len(vertices)
            weight = np.prod(own / np.where(shadow > ON_IT, shadow, 1.0), axis=1, keepdims=True)
        else:
            shadow = own / np.where(weight > ON_IT, weight, 1.0)
        matrix[:, nodes] = weight * basis(element, shadow @ corners[vertices])[:, nodes]
    return matrix


def _kept(mesh: Mesh, cells: Array, before: Array) -> Array:
    """The least share of its Jacobian that each cell has kept; negative if it has turned over."""
    element, nodes = geometry_element(mesh), mesh.geometry.dofmaps[0][cells]
    lattice = 3 * element.degree - 2, basix.LatticeType.equispaced, True
    slopes = basis_gradients(element, basix.create_lattice(element.cell_type, *lattice))
    old, new = (
        slopes.swapaxes(0, 1) @ (x[nodes] - x[nodes[:, :1]])[:, None]
        for x in (before, mesh.geometry.x)
    )
    across = old.swapaxes(2, 3)
    return (np.linalg.det(new @ across) / np.linalg.det(old @ across)).min(axis=1)


def _retreat(mesh: Mesh, shifts: Array, marked: Array) -> Array:
    """Moves of the inner vertices that make room where the marked nodes bulge by these shifts:
    those of a membrane that is stiff on small cells.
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
    # The factor gives the membrane's rows the size of the boundary's, in any unit.
    factor = fem.Constant(mesh, diameter(mesh) ** 2)
    stiffness = factor * ufl.inner(ufl.grad(v), ufl.grad(w)) / abs(ufl.JacobianDeterminant(mesh))
    solution = LinearProblem(
        stiffness * ufl.dx(degree=2),
        ufl.inner(fem.Constant(mesh, np.zeros(dim)), w) * ufl.dx,
        bcs=[fem.dirichletbc(given, fixed)],
        petsc_options_prefix="saddles_curving_",
        petsc_options={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": ON_IT},
    ).solve()
    PETSc.garbage_cleanup(mesh.comm)
    solution.x.array.reshape(-1, dim)[fixed] = 0.0
    solution.x.scatter_forward()
    shares = vertex_basis(mesh.basix_cell(), geometry_element(mesh).points)
    retreat = np.zeros_like(shifts)
    retreat[nodes, :dim] = shares @ solution.x.array.reshape(-1, dim)[vertices]
    return retreat
