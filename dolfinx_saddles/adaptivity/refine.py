"""Local refinement of simplex meshes, and of a discretization with them."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx import mesh as meshes
from dolfinx.mesh import Mesh

from ..algebra.operators import from_rows
from ..discretization.elements import FiniteElements
from ..discretization.elements.layout import Layout
from ..discretization.protocol import Discretization
from ..energy.problem import Problem, transferred
from ..geometry.cells import BATCH, affine_frames, cell_nodes, geometry_element, owned_cells
from ..geometry.rebalance import lacks_ghosts, rebalance, rebuild, uneven
from ..geometry.transfer import Transfer
from ..support.parallel import Array, anywhere, fetch, ranks_of, require_communicators

# Far above rounding and far below any real difference of lengths, with no symmetry.
_STRAIN = 1e-6 * np.array([[0.0, 0.13, 0.07], [0.13, 1.0, 0.29], [0.07, 0.29, 2.3]])


def require_adaptable(problem: Problem, remedy: str) -> None:
    """Refuse a problem whose mesh cannot be refined locally."""
    cell = problem.mesh.topology.cell_name()
    if cell in ("quadrilateral", "hexahedron"):
        raise ValueError(
            f"A mesh of {cell} cells cannot be adapted: only simplices refine locally. Use "
            f"triangles or tetrahedra, or {remedy}."
        )
    if problem.periodic:
        raise ValueError(
            "A periodic mesh cannot be adapted: its opposite faces would stop matching. Use a "
            f"finer mesh or a higher degree, and {remedy}."
        )


def refine(mesh: Mesh, marked: Array) -> Transfer:
    """Bisect every edge of the owned cells where `marked` is true, and rebalance. Collective."""
    require_communicators(ranks_of(mesh))
    if geometry_element(mesh).degree > 1:
        return _refine_curved(mesh, marked)
    transfer = _bisect(mesh, marked)
    if ranks_of(mesh).size > 1 and (uneven(transfer.new) or lacks_ghosts(transfer.new)):
        return transfer.then(rebalance(transfer.new))
    return transfer


class Refinement:
    """A discretization on a refined mesh, and the way to it from the coarse one."""

    def __init__(self, coarse: Discretization, marked: Array) -> None:
        self._coarse = coarse = _elements(coarse)
        self._transfer = refine(coarse.problem.mesh, marked)
        problem = transferred(coarse.problem, self._transfer)
        layout, old = Layout(problem.terms), coarse.layout
        numbers, weights = self._transfer.interpolation(
            coarse.problem.function_space, problem.function_space, old.numbers, layout.node
        )
        columns = numbers[np.arange(len(numbers)), :, layout.component]
        self.prolongation = from_rows(coarse.comm, columns, weights, coarse.length, layout.block)
        self.space = coarse.alike(problem, layout, [*coarse.solvers.hierarchy, self.prolongation])
        # A metric that follows the states must be made anew from them.
        if coarse.fit.states:
            self.space = self.space.rescaled(*map(self.state, coarse.fit.states))

    def state(self, x: Array) -> Array:
        """The same function, but for Dirichlet data that the finer mesh resolves better."""
        if self._coarse.lift is None:
            return self.space.admissible(self.prolongation @ x)
        u = self._transfer.function(self._coarse.function(x), self.space.problem.function_space)
        return self.space.state(u, "the refined state")

    def variation(self, v: Array) -> Array:
        """The same for a variation."""
        return self.prolongation @ v


def remeshed(space: Discretization, problem: Problem) -> FiniteElements:
    """A discretization like `space`, for its problem on another mesh."""
    return _elements(space).moved(problem)


def _elements(space: Discretization) -> FiniteElements:
    if not isinstance(space, FiniteElements):
        raise ValueError("Only finite elements can be adapted; leave out tol and max_cells.")
    return space


def _bisect(mesh: Mesh, marked: Array) -> Transfer:
    dim = mesh.topology.dim
    edges = np.flatnonzero(marked).astype(np.int32)
    if dim > 1:
        mesh.topology.create_connectivity(dim, 1)
        edges = meshes.compute_incident_entities(mesh.topology, edges, dim, 1)
    # On one rank, DOLFINx's default partitioner leaks a communicator with each mesh.
    options = {"partitioner": None} if ranks_of(mesh).size == 1 else {}
    # Where every cell is marked, the result is to be DOLFINx's own uniform refinement.
    with _strained(mesh) if anywhere(ranks_of(mesh), marked == 0) else nullcontext():
        fine, parents, _ = meshes.refine(mesh, edges, **options)
        frames = affine_frames(mesh)
    # DOLFINx lists the parents in the order in which it made the cells, not the order they have.
    comm, first = ranks_of(mesh), mesh.topology.index_map(dim).local_range[0]
    made = np.asarray(fine.topology.original_cell_index)
    parents = fetch(comm, parents.astype(np.int64) + first, made)
    frames = fetch(comm, frames, parents)
    corners = np.empty((len(parents), dim + 1, dim), dtype=np.float32)
    for start in range(0, len(parents), BATCH):
        part = slice(start, start + BATCH)
        offsets = cell_nodes(fine, part) - frames[part, :1]
        # A child's vertices lie at exact multiples of a half in its parent's reference cell.
        corners[part] = np.rint(2 * offsets @ frames[part, 1:].swapaxes(1, 2)) / 2
    _unstrain(mesh, fine, parents, corners)
    return Transfer(mesh, fine, parents, corners)


def _unstrain(coarse: Mesh, fine: Mesh, parents: Array, corners: Array) -> None:
    """Put each new vertex at its exact place in the parent of one of its cells."""
    nodes = fine.geometry.dofmaps[0]
    places = np.empty(len(fine.geometry.x), dtype=np.int64)
    places[nodes.ravel()] = np.arange(nodes.size)
    cells, sides = np.divmod(places, nodes.shape[1])
    inside = corners[cells, sides].astype(float)
    weights = np.column_stack([1 - inside.sum(axis=1), inside])
    vertices = cell_nodes(coarse, slice(owned_cells(coarse)))
    vertices = fetch(ranks_of(coarse), vertices, parents[cells])
    fine.geometry.x[:] = np.einsum("nv,nvx->nx", weights, vertices)


@contextmanager
def _strained(mesh: Mesh) -> Iterator[None]:
    """DOLFINx compares lengths of edges, which a regular mesh has equal. Rounding would decide,
    and so the unit of length; under a slight strain their directions do.
    """
    x, dim = mesh.geometry.x, mesh.geometry.dim
    original = x.copy()
    x[:, :dim] += original[:, :dim] @ _STRAIN[:dim, :dim]
    try:
        yield
    finally:
        x[:] = original


def _refine_curved(mesh: Mesh, marked: Array) -> Transfer:
    """DOLFINx refines only straight cells: refine those, and carry the curved map as a function."""
    element = mesh.ufl_domain().ufl_coordinate_element()
    shape = element.reference_value_shape
    linear = basix.ufl.element("Lagrange", mesh.basix_cell(), 1, shape=shape)
    straight = _with_geometry(_coordinates(mesh, linear))
    moved = straight.cell_data(marked)[: owned_cells(straight.new)]
    bisected = _bisect(straight.new, moved)
    curved = _with_geometry(bisected.function(straight.function(_coordinates(mesh, element))))
    whole = bisected.then(curved)
    parents = fetch(ranks_of(mesh), straight.parents[: owned_cells(straight.new)], whole.parents)
    return Transfer(mesh, curved.new, parents, whole.corners)


def _coordinates(mesh: Mesh, element: basix.ufl._ElementBase) -> fem.Function:
    x = fem.Function(fem.functionspace(mesh, element))
    x.x.array[:] = x.function_space.tabulate_dof_coordinates()[:, : mesh.geometry.dim].ravel()
    return x


def _with_geometry(x: fem.Function) -> Transfer:
    space = x.function_space
    points = x.x.array.reshape(-1, space.dofmap.bs)
    return rebuild(space.mesh, x.ufl_element(), space.dofmap.list, space.dofmap.index_map, points)
