"""A problem's mesh and mesh-dependent data as plain arrays. Everything here is collective.

A branch may have more meshes than MPI has communicators for, so it rebuilds each only on demand.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI

from dolfinx import fem
from dolfinx.mesh import Mesh

from ..geometry.cells import cell_dofs, owned_cells
from ..geometry.functions import new_function, shared_space
from ..geometry.nesting import nested_transfer
from ..geometry.packing import (
    PackedMesh,
    by_cell,
    cell_numbers,
    global_numbers,
    node_numbers,
    tags_by_side,
    unpacked_function,
    unpacked_tags,
)
from ..geometry.subspaces import cell_orientations, reoriented
from ..geometry.tags import NamedTags
from ..support.parallel import Array, fetch, gathered, permanent_comm, ranks_of
from .problem import Problem, moved, transferred
from .variational.terms import FormTerms


class UnpackedProblem(NamedTuple):
    """A `PackedProblem` on a DOLFINx mesh.

    Attributes:
        problem: `None` if the branch was loaded without one.
        numbers: For each local node, its row among the stored values of a state.
        finish: Takes a function of `space` with those values to the state.
    """

    problem: Problem | None
    space: fem.FunctionSpace
    numbers: Array
    finish: Callable[[fem.Function], fem.Function] = lambda u: u

    @classmethod
    def of(cls, problem: Problem) -> "UnpackedProblem":
        """The view of a problem on the mesh from which it was packed."""
        space = problem.function_space
        return cls(problem, space, global_numbers(space.dofmap.index_map))

    def function(self, values: Array) -> fem.Function:
        """The function with these stored values."""
        u = new_function(self.space)
        u.x.array[:] = fetch(ranks_of(self.space.mesh), values, self.numbers).ravel()
        return self.finish(u)


@dataclass(frozen=True, eq=False)
class PackedProblem:
    """A mesh with the problem's data on it, as arrays with one row for each cell.

    Attributes:
        nodes: The rows of the cell's nodes among the stored values of a state.
        sides: The facet tags, if there are any.
        parameters: The values of the parameters that are functions.
        first: Whether this is the mesh that the user gave.
        orientations: The cells' `cell_orientations`, if the dofs depend on them.
        own: The unpacked form of that first mesh, which is kept.
    """

    comm: MPI.Intracomm
    mesh: PackedMesh
    element: Any
    nodes: Array
    sides: Array | None
    parameters: dict[str, Array]
    first: bool
    orientations: Array | None = None
    own: UnpackedProblem | None = field(default=None, repr=False)

    @classmethod
    def of(cls, problem: Problem, *, first: bool) -> "PackedProblem":
        """Pack a problem's mesh and data."""
        mesh, space, tags = problem.mesh, problem.function_space, problem.facet_tags
        functions = problem.data.parameter_functions
        orientations = cell_orientations(space)
        packed = cls(
            problem.data.comm,
            PackedMesh.of(mesh),
            space.ufl_element(),
            cell_numbers(space),
            None if tags is None else tags_by_side(mesh, tags),
            {name: cell_dofs(u, slice(owned_cells(mesh))) for name, u in functions.items()},
            first,
            None if orientations is None else orientations[: owned_cells(mesh)],
        )
        return replace(packed, own=UnpackedProblem.of(problem)) if first else packed

    def whole(self) -> "PackedProblem":
        """A serial copy of the whole mesh and its data, on each rank."""
        comm = self.comm
        return PackedProblem(
            permanent_comm(MPI.COMM_SELF),
            self.mesh.whole(comm),
            self.element,
            gathered(comm, self.nodes),
            None if self.sides is None else gathered(comm, self.sides),
            {name: gathered(comm, values) for name, values in self.parameters.items()},
            first=False,
        )

    def unpacked(self, problem: Problem | None) -> UnpackedProblem:
        """Rebuild the mesh, and move the problem to it if one is given."""
        if self.own is not None:
            return self.own
        mesh = self.mesh.unpacked(self.comm)
        if problem is None:
            space = shared_space(mesh, self.element)
            old = None if self.orientations is None else by_cell(mesh, self.orientations)
            finish = partial(reoriented, orientations=old)
            return UnpackedProblem(None, space, node_numbers(space, self.nodes), finish)
        if isinstance(problem.data, FormTerms):
            problem = transferred(problem, nested_transfer(problem.mesh, mesh))
        else:
            problem = self._moved(problem, mesh)
        space = problem.function_space
        return UnpackedProblem(problem, space, node_numbers(space, self.nodes))

    def _moved(self, problem: Problem, mesh: Mesh) -> Problem:
        parameters, tags = problem.data.parameter_functions, problem.facet_tags
        for name, values in self.parameters.items():
            parameters[name] = unpacked_function(mesh, parameters[name], values)
        if tags is not None and self.sides is not None:
            new = unpacked_tags(mesh, self.sides, tags.values.dtype)
            tags = NamedTags(new, tags.names) if isinstance(tags, NamedTags) else new
        return moved(problem, mesh, parameters, None if self.sides is None else tags)
