"""A problem's mesh and data as arrays, to be opened when they are needed: a branch may have more
meshes than MPI has communicators for. Everything here is collective.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from mpi4py import MPI

from dolfinx import fem

from ..geometry.cells import cell_dofs, owned_cells
from ..geometry.functions import new_function, shared_space
from ..geometry.packing import (
    PackedMesh,
    cell_numbers,
    global_numbers,
    node_numbers,
    tags_by_side,
    unpacked_function,
    unpacked_tags,
)
from ..geometry.tags import NamedTags
from ..support.parallel import Array, fetch, gathered, lasting, ranks_of
from .problem import Problem, moved


class Opened(NamedTuple):
    """A stage as a living mesh.

    Attributes:
        problem: `None` if the branch was loaded without one.
        numbers: For each local node, its row among the values that the stage holds.
    """

    problem: Problem | None
    space: fem.FunctionSpace
    numbers: Array

    @classmethod
    def of(cls, problem: Problem) -> "Opened":
        """The stage of a problem, on the very mesh that it was made from."""
        space = problem.function_space
        return cls(problem, space, global_numbers(space.dofmap.index_map))

    def function(self, values: Array) -> fem.Function:
        """The function of a state's values."""
        u = new_function(self.space)
        u.x.array[:] = fetch(ranks_of(self.space.mesh), values, self.numbers).ravel()
        return u


@dataclass(frozen=True, eq=False)
class Stage:
    """One mesh, with what the problem has on it, each as a row for a cell.

    Attributes:
        nodes: The rows of the cell's nodes among the values of a state.
        sides: The facet tags, if there are any.
        parameters: The values of those that are functions.
        first: Whether it is the mesh that the user gave.
        own: That one stays open.
    """

    comm: MPI.Intracomm
    mesh: PackedMesh
    element: Any
    nodes: Array
    sides: Array | None
    parameters: dict[str, Array]
    first: bool
    own: Opened | None = field(default=None, repr=False)

    @classmethod
    def of(cls, problem: Problem, *, first: bool) -> "Stage":
        """That of a problem's mesh."""
        mesh, space, tags = problem.mesh, problem.function_space, problem.facet_tags
        functions = {k: v for k, v in problem.parameters.items() if isinstance(v, fem.Function)}
        stage = cls(
            problem.terms.comm,
            PackedMesh.of(mesh),
            space.ufl_element(),
            cell_numbers(space),
            None if tags is None else tags_by_side(mesh, tags),
            {name: cell_dofs(u, slice(owned_cells(mesh))) for name, u in functions.items()},
            first,
        )
        return replace(stage, own=Opened.of(problem)) if first else stage

    def whole(self) -> "Stage":
        """A copy of all of it, for this rank alone."""
        comm = self.comm
        return Stage(
            lasting(MPI.COMM_SELF),
            self.mesh.whole(comm),
            self.element,
            gathered(comm, self.nodes),
            None if self.sides is None else gathered(comm, self.sides),
            {name: gathered(comm, values) for name, values in self.parameters.items()},
            first=False,
        )

    def opened(self, problem: Problem | None) -> Opened:
        """The mesh, with this problem on it if one is given."""
        if self.own is not None:
            return self.own
        mesh = self.mesh.unpacked(self.comm)
        if problem is None:
            space = shared_space(mesh, self.element)
            return Opened(None, space, node_numbers(space, self.nodes))
        parameters, tags = dict(problem.parameters), problem.facet_tags
        for name, values in self.parameters.items():
            parameters[name] = unpacked_function(mesh, parameters[name], values)
        if tags is not None and self.sides is not None:
            new = unpacked_tags(mesh, self.sides, tags.values.dtype)
            tags = NamedTags(new, tags.names) if isinstance(tags, NamedTags) else new
        problem = moved(problem, mesh, parameters, None if self.sides is None else tags)
        space = problem.function_space
        return Opened(problem, space, node_numbers(space, self.nodes))
