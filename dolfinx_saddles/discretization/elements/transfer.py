"""Finite element states on a refined mesh, or on a copy of the whole mesh. All is collective."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem

from ...algebra.operators import from_rows
from ...energy.packing import PackedProblem
from ...energy.refinement import refined
from ...geometry.packing import global_numbers, owned_values
from ...geometry.sampling import OTHER_MESH, Sampler
from ...support.parallel import Array, gathered
from ...symmetry.continuous import adopt_generators
from ..base import Discretization, Replica
from .layout import Layout

if TYPE_CHECKING:
    from .functional import FiniteElements


class Refinement[F: "FiniteElements"]:
    """The `Transfer` to a refined mesh. Its prolongation joins the multigrid hierarchy."""

    def __init__(self, coarse: F, marked: Array) -> None:
        self._coarse, (problem, self._transfer) = coarse, refined(coarse.problem, marked)
        layout, old = Layout(problem.terms), coarse.space.layout
        numbers, weights = self._transfer.interpolation(
            coarse.problem.function_space, problem.function_space, old.numbers, layout.node
        )
        columns = numbers[np.arange(len(numbers)), :, layout.component]
        if problem.periodic:
            columns, weights = _sum_duplicates(columns, weights)
        self.prolongation = from_rows(coarse.comm, columns, weights, len(old.node), layout.block)
        hierarchy = [*coarse.solvers.hierarchy, self.prolongation]
        self.functional = coarse.alike(problem, layout, hierarchy)
        if coarse.fit.states:
            self.functional = self.functional.rescaled(*map(self.state, coarse.fit.states))

    def state(self, x: Array) -> Array:
        """The same function, but for Dirichlet data that the finer mesh resolves better."""
        coarse, fine = self._coarse.space, self.functional
        if coarse.lift is None:
            return fine.constrained(self.prolongation @ x)
        u = self._transfer.function(coarse.to_function(x), fine.problem.function_space)
        return fine.state(u, "the refined state")

    def variation(self, v: Array) -> Array:
        """A variation of the coarse mesh as one of the fine mesh."""
        return self.prolongation @ v


def sampled(old: Discretization, new: Discretization, functions: Sequence[fem.Function]) -> Array:
    """The values of functions on one mesh at the unknowns of any other, as rows."""
    values = Sampler(old.problem.mesh, OTHER_MESH)(functions, new.space.nodes)
    by_function = values.reshape(len(functions), new.problem.components, len(new.space.component))
    return np.array([new.space.from_values(own, variation=True) for own in by_function])


def replicate(distributed: "FiniteElements") -> Replica:
    """The discretization on a copy of the whole mesh, which this rank holds alone."""
    problem, space = distributed.problem, distributed.space
    whole = PackedProblem.of(problem, first=False).whole().unpacked(problem)
    assert whole.problem is not None
    copy = distributed.alike(whole.problem, Layout(whole.problem.terms))
    # Boundary data may be functions that only all ranks together can evaluate.
    _ = copy.integrals.richer
    adopt_generators(whole.problem, distributed.symmetry.generators)
    places = np.argsort(whole.numbers)[global_numbers(problem.function_space.dofmap.index_map)]

    def gather(x: Array) -> Array:
        values = gathered(space.comm, owned_values(space.to_function(x)))
        return copy.space.unknowns(values[whole.numbers].ravel())

    def scatter(x: Array) -> Array:
        return space.unknowns(copy.space.dofs(x).reshape(len(whole.numbers), -1)[places].ravel())

    states = [gather(x) for x in distributed.fit.states]
    return Replica(copy.rescaled(*states) if states else copy, gather, scatter)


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
