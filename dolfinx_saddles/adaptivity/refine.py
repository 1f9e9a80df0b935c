"""Local refinement of simplex meshes, and of a discretization with them."""

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx import mesh as meshes
from dolfinx.mesh import Mesh

from ..cells import BATCH, affine_frames, cell_nodes, geometry_element, owned_cells
from ..discretization.elements import FiniteElements
from ..discretization.operators import Operator
from ..errors import ConvergenceError
from ..parallel import Array, communicators_left, fetch, ranks_of
from ..problem import Problem
from .rebalance import lacks_ghosts, rebalance, rebuild, uneven
from .transfer import Transfer

# Making a mesh and solving on it takes fewer communicators than this at one time.
_COMMUNICATORS = 64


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
    if not communicators_left(ranks_of(mesh), _COMMUNICATORS):
        raise ConvergenceError(
            "MPI has no communicators left for another mesh: each mesh that is kept holds some. "
            "Save results that have meshes of their own, and let go of them."
        )
    if geometry_element(mesh).degree > 1:
        return _refine_curved(mesh, marked)
    transfer = _bisect(mesh, marked)
    if ranks_of(mesh).size > 1 and (uneven(transfer.new) or lacks_ghosts(transfer.new)):
        return transfer.then(rebalance(transfer.new))
    return transfer


class Refinement:
    """A discretization on a refined mesh, and the way to it from the coarse one."""

    def __init__(self, coarse: FiniteElements, marked: Array) -> None:
        self._coarse = coarse
        self.transfer = refine(coarse.problem.mesh, marked)
        problem = self.transfer.problem(coarse.problem)
        self.space = FiniteElements(problem, coarse.options, hold_mean=coarse.holds_mean)
        self.space.curvature = coarse.curvature
        self.prolongation: Operator = self.transfer.prolongation(coarse, self.space)
        self.space.hierarchy = [*coarse.solvers.hierarchy, self.prolongation]

    def state(self, x: Array) -> Array:
        """The same function, but for Dirichlet data that the finer mesh resolves better."""
        if self._coarse.constraints.homogeneous:
            return self.space.admissible(self.prolongation @ x)
        u = self.transfer.function(self._coarse.function(x), self.space.problem.function_space)
        return self.space.state(u, "the refined state")


def _bisect(mesh: Mesh, marked: Array) -> Transfer:
    dim = mesh.topology.dim
    edges = np.flatnonzero(marked).astype(np.int32)
    if dim > 1:
        mesh.topology.create_connectivity(dim, 1)
        edges = meshes.compute_incident_entities(mesh.topology, edges, dim, 1)
    # On one rank, DOLFINx's default partitioner leaks a communicator with each mesh.
    options = {"partitioner": None} if ranks_of(mesh).size == 1 else {}
    fine, parents, _ = meshes.refine(mesh, edges, **options)
    # DOLFINx lists the parents in the order in which it made the cells, not the order they have.
    first = mesh.topology.index_map(dim).local_range[0]
    made = np.asarray(fine.topology.original_cell_index)
    parents = fetch(ranks_of(mesh), parents.astype(np.int64) + first, made)
    frames = fetch(ranks_of(mesh), affine_frames(mesh), parents)
    corners = np.empty((len(parents), dim + 1, dim), dtype=np.float32)
    for start in range(0, len(parents), BATCH):
        part = slice(start, start + BATCH)
        offsets = cell_nodes(fine, part) - frames[part, :1]
        # A child's vertices lie at exact multiples of a half in its parent's reference cell.
        corners[part] = np.rint(2 * offsets @ frames[part, 1:].swapaxes(1, 2)) / 2
    return Transfer(mesh, fine, parents, corners)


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
