"""Finite element states on a refined mesh, or on a copy of the whole mesh. All is collective."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem

from ...algebra.operators import Operator, from_rows
from ...energy.packing import PackedProblem
from ...energy.refinement import refined
from ...geometry.packing import global_numbers, owned_values
from ...geometry.transfer import MeshTransfer
from ...support.parallel import Array, gathered, ranks_of
from ...symmetry.continuous import adopt_generators
from ..base import Replica
from .layout import Layout

if TYPE_CHECKING:
    from .functional import FiniteElements


def prolongation(
    transfer: MeshTransfer, spaces: Sequence[fem.FunctionSpace], coarse: Layout, fine: Layout
) -> Operator:
    """The embedding of the variations of a Lagrange space into those on a refined mesh."""
    numbers, weights = transfer.interpolation(spaces[0], spaces[1], coarse.numbers, fine.node)
    columns = numbers[np.arange(len(numbers)), :, fine.component]
    return from_rows(ranks_of(transfer.old), columns, weights, len(coarse.node), fine.block)


class Refinement[F: "FiniteElements"]:
    """The `Transfer` to a refined mesh. Its prolongation joins the multigrid hierarchy."""

    def __init__(self, coarse: F, marked: Array) -> None:
        self._coarse, (problem, self._transfer) = coarse, refined(coarse.problem, marked)
        layout = Layout.of(problem.terms)
        spaces = coarse.problem.function_space, problem.function_space
        self.prolongation = prolongation(self._transfer, spaces, coarse.space.layout, layout)
        hierarchy = [*coarse.solvers.hierarchy, self.prolongation]
        self.functional = coarse.alike(problem, layout, hierarchy)
        if coarse.scales.data.states:
            self.functional = self.functional.rescaled(*map(self.state, coarse.scales.data.states))

    def state(self, x: Array) -> Array:
        """A coarse state on the fine mesh, which interpolates the Dirichlet data anew."""
        coarse, fine = self._coarse.space, self.functional
        if coarse.lift is None:
            return fine.constrained(self.prolongation @ x)
        u = self._transfer.function(coarse.to_function(x), fine.problem.function_space)
        return fine.state(u, "the refined state")

    def variation(self, v: Array) -> Array:
        """A variation of the coarse mesh as one of the fine mesh."""
        return self.prolongation @ v


def replicate(distributed: "FiniteElements") -> Replica:
    """The discretization on a copy of the whole mesh, which this rank holds alone."""
    problem, space = distributed.problem, distributed.space
    whole = PackedProblem.of(problem, first=False).whole().unpacked(problem)
    assert whole.problem is not None
    copy = distributed.alike(whole.problem, Layout.of(whole.problem.terms))
    # Boundary data may be functions that only all ranks together can evaluate.
    _ = copy.integrals.next_degree
    adopt_generators(whole.problem, distributed.symmetry.generators)
    places = np.argsort(whole.numbers)[global_numbers(problem.function_space.dofmap.index_map)]

    def gather(x: Array) -> Array:
        values = gathered(space.comm, owned_values(space.to_function(x)))
        return copy.space.unknowns(values[whole.numbers].ravel())

    def scatter(x: Array) -> Array:
        return space.unknowns(copy.space.dofs(x).reshape(len(whole.numbers), -1)[places].ravel())

    states = [gather(x) for x in distributed.scales.data.states]
    return Replica(copy.rescaled(*states) if states else copy, gather, scatter)
