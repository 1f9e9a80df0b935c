"""Refinement of a problem's mesh, and of a discretization with it. All is collective."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from ..algebra.operators import from_rows
from ..discretization.elements import FiniteElements
from ..discretization.elements.layout import Layout
from ..discretization.protocol import Discretization
from ..energy.problem import Problem, transferred
from ..geometry.cells import is_simplex, owned_cells, quadrature, total_cells
from ..geometry.curving import carried_pieces, curve, slivers
from ..geometry.sampling import OTHER_MESH, Sampler
from ..geometry.splitting import refine
from ..geometry.transfer import Transfer
from ..support.errors import ConvergenceError
from ..support.parallel import Array, total
from .mark import dorfler

# Dörfler's share for an error of the geometry, which lies evenly along the boundary.
_EAGER = 0.8


def refined(problem: Problem, marked: Array) -> tuple[Problem, Transfer]:
    """The problem with these cells refined, and new nodes on its `shape`; and the way there."""
    transfer = refine(problem.mesh, marked, problem.periodic)
    if pieces := problem.terms.boundary.shape:
        curve(transfer.new, carried_pieces(transfer, pieces))
    return transferred(problem, transfer), transfer


def misshapen(problem: Problem, allowed: float) -> Array | None:
    """The cells to refine if the domain's volume may be off its `shape` by more than this share.

    A state that is zero or constant has an energy and a mass, but no estimate that shows this.
    """
    if problem.shape is None:
        return None
    mesh, comm = problem.mesh, problem.terms.comm
    volumes = quadrature(mesh, 1)[1].sum(axis=1)
    errors = slivers(mesh, problem.terms.boundary.shape)[0] * volumes
    if total(comm, errors.sum()) <= allowed * total(comm, volumes.sum()):
        return None
    return dorfler(comm, errors, _EAGER)


def well_shaped(problem: Problem, allowed: float, cell_limit: int) -> Problem:
    """The problem on a mesh that has the volume of its `shape` within this share."""
    while (marked := misshapen(problem, allowed)) is not None:
        if cells_after(problem, marked) > cell_limit:
            raise ConvergenceError(
                f"The shape needs more than cell_limit={cell_limit} cells at this tol. Raise tol, "
                "the degree or the limit."
            )
        problem = refined(problem, marked)[0]
    return problem


def cells_after(problem: Problem, marked: Array) -> int:
    """The least number of cells that refining these gives; only simplices refine locally."""
    mesh = problem.mesh
    split = int(marked.sum()) if is_simplex(mesh) else owned_cells(mesh)
    return total_cells(mesh) + (2**mesh.topology.dim - 1) * problem.terms.comm.allreduce(split)


class Refinement:
    """A discretization on a refined mesh, and the way to it from the coarse one."""

    def __init__(self, coarse: Discretization, marked: Array) -> None:
        self._coarse = coarse = _elements(coarse)
        problem, self._transfer = refined(coarse.problem, marked)
        layout, old = Layout(problem.terms), coarse.layout
        numbers, weights = self._transfer.interpolation(
            coarse.problem.function_space, problem.function_space, old.numbers, layout.node
        )
        columns = numbers[np.arange(len(numbers)), :, layout.component]
        if problem.periodic:
            columns, weights = _sum_duplicates(columns, weights)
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


def sampled(old: Discretization, new: Discretization, functions: Sequence[fem.Function]) -> Array:
    """Functions of one discretization at the unknowns of any other, as rows."""
    space = _elements(new)
    values = Sampler(old.problem.mesh, OTHER_MESH)(functions, space.nodes)
    by_function = values.reshape(len(functions), space.problem.components, space.length)
    return by_function[:, space.layout.component, np.arange(space.length)]


def _sum_duplicates(columns: Array, weights: Array) -> tuple[Array, Array]:
    """Add up the weights that a row has for one column, and leave zero in the repeats.

    A cell that spans a periodic axis has the same unknown at its opposite nodes.
    """
    order = np.argsort(columns, axis=1)
    columns, weights = (np.take_along_axis(rows, order, axis=1) for rows in (columns, weights))
    for j in range(1, columns.shape[1]):
        repeated = columns[:, j] == columns[:, j - 1]
        weights[repeated, j] += weights[repeated, j - 1]
        weights[repeated, j - 1] = 0.0
    return columns, weights


def _elements(space: Discretization) -> FiniteElements:
    if not isinstance(space, FiniteElements):
        raise ValueError("Only finite elements can be adapted; leave out tol and max_cells.")
    return space
