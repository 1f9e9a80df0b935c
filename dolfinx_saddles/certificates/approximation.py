"""The solution to ever higher degrees, on ever finer meshes. Nothing here needs to be trusted."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from dolfinx import fem

from ..algebra.petsc_options import PetscOptions
from ..algebra.shift_invert import Pencil
from ..algorithms.iterations.newton import nearby_root
from ..energy.problem import Problem
from ..energy.refinement import refined
from ..geometry.cells import owned_cells, total_cells
from ..geometry.series import Series
from ..results import CriticalPoint
from ..support.parallel import Array
from .galerkin import Galerkin
from .simplices import Piecewise
from .statement import Statement

# The degree to begin with, if the mesh leaves room; by dimension, that which is worth its cost.
_FIRST_DEGREE, HIGHEST_DEGREE = 4, {1: 8, 2: 8, 3: 7}
# What factorises in some 6 GB: the entries of all cells' matrices, and by dimension the unknowns.
_MOST_ENTRIES, _MOST_UNKNOWNS = 60_000_000, {1: 200_000, 2: 1_500_000, 3: 400_000}
# This share of that may be spent before it is known to be needed.
CHEAP = 0.1
# Fewer cells than this may have no inner facet.
_FEWEST_CELLS = 8
# A solution that is further than this share from w is another one, of which w says nothing.
_SAME = 0.5
# Eigenvalues gather at one, and those above this count as this.
_WIDEST = 0.8
# A large system keeps eigenvalues that have changed by less than this share.
_SETTLED = 0.05


class Outlook(NamedTuple):
    """The discrete Hessian against the energy's inner product.

    Attributes:
        modes: The eigenfunctions of its negative eigenvalues.
        below: The largest of those; `above` is the least of the others.
        settled: Whether a coarser discretization had about the same.
    """

    modes: list[Piecewise]
    below: float
    above: float
    settled: bool = False

    def resembles(self, other: "Outlook") -> bool:
        """Whether they have one index, and about the same eigenvalues beside zero."""
        pairs = (self.below, other.below), (self.above, other.above)
        close = all(math.isclose(a, b, rel_tol=_SETTLED) for a, b in pairs)
        return close and len(self.modes) == len(other.modes)


@dataclass(frozen=True)
class Approximation:
    """A state `x` of a `space`, and the user's solution on that mesh. All is collective.

    Attributes:
        outlook: That of the last solution on the way here.
    """

    space: Galerkin
    x: Array
    given: fem.Function | Series
    outlook: Outlook | None = None

    @classmethod
    def of(cls, statement: Statement, w: CriticalPoint, options: PetscOptions) -> Self:
        """The user's solution as it is."""
        problem, dim = statement.stated(w.problem), w.problem.mesh.topology.dim
        for degree in range(_FIRST_DEGREE, problem.degree, -1):
            room = CHEAP if degree > problem.degree + 1 else 1.0
            if total_cells(problem.mesh) <= room * most_cells(dim, degree):
                problem = problem.replace(degree=degree)
                break
        given = w.u if w.series is None else w.series
        # A series needs about a node for each of its terms that count.
        nodes = 0 if w.series is None else math.prod(w.series.sizes) / 2**dim
        while total_cells(problem.mesh) < max(_FEWEST_CELLS, nodes / _nodes(dim, problem.degree)):
            problem, transfer = refined(problem, np.ones(owned_cells(problem.mesh), dtype=bool))
            given = given if isinstance(given, Series) else transfer.function(given)
        space = Galerkin(statement, problem, options)
        return cls(space, space.state(given), given)

    @property
    def centre(self) -> fem.Function:
        """The user's solution; of a series, its interpolant."""
        if isinstance(self.given, Series):
            return self.space.function(self.space.state(self.given))
        return self.given

    def solved(self) -> Self | None:
        """The discrete solution nearby with its outlook, if Newton's method finds one."""
        space, given = self.space, self.space.state(self.given)
        root = nearby_root(
            space, given if isinstance(self.given, Series) else self.x, 0.0, math.inf
        )
        if root is None or space.norm(root.x - given) > _SAME * space.norm(given):
            return None
        outlook = old = self.outlook
        if space.solvers.small or old is None or not old.settled:
            outlook = _outlook(space, root.x)
            outlook = outlook._replace(settled=old is not None and old.resembles(outlook))
        # A new space lets go of the factorisations, since the flux needs their memory.
        return replace(self, space=self._space(space.problem), x=root.x, outlook=outlook)

    def raised(self, degree: int) -> Self:
        """The same with elements of a higher degree."""
        space = self._space(self.space.problem.replace(degree=degree))
        return replace(self, space=space, x=space.state(self.space.function(self.x)))

    def refined(self, marked: Array) -> Self:
        """The same with these cells refined."""
        problem, transfer = refined(self.space.problem, marked)
        space, outlook = self._space(problem), self.outlook
        x = space.state(transfer.function(self.space.function(self.x), problem.function_space))
        given = self.given if isinstance(self.given, Series) else transfer.function(self.given)
        if outlook is not None:
            outlook = outlook._replace(modes=[v.carried(transfer) for v in outlook.modes])
        return type(self)(space, x, given, outlook)

    def _space(self, problem: Problem) -> Galerkin:
        return Galerkin(self.space.statement, problem, self.space.petsc_options)


def most_cells(dim: int, degree: int) -> int:
    """The default limit for elements of this degree, or for those of Crouzeix and Raviart."""
    by_unknowns = _MOST_UNKNOWNS[dim] / max(_nodes(dim, degree), 1)
    return round(min(by_unknowns, _MOST_ENTRIES / math.comb(degree + dim, dim) ** 2))


def _nodes(dim: int, degree: int) -> float:
    """Those of a large mesh, for each cell."""
    return degree**dim / math.factorial(dim)


def _outlook(space: Galerkin, x: Array) -> Outlook:
    pencil = Pencil(space.hessian(x), space.product, space.solvers)
    index = pencil.count(0.0)
    if not (wanted := index + (pencil.count(_WIDEST) > index)):
        return Outlook([], -math.inf, _WIDEST)
    values, vectors = pencil.lowest(wanted, -3.0 if index else 0.0, 1.0)
    modes = [space.piecewise(v) for v in vectors[:index]]
    return Outlook(modes, max(values[:index], default=-math.inf), min([*values[index:], _WIDEST]))
