"""When the mesh of a stationary method is refined, where, and when the goal is out of reach."""

import math
from dataclasses import dataclass

import numpy as np

from ..core.adaptor import Adaptor, Row, Transfer
from ..discretization.base import Discretization
from ..energy.problem import Problem, convergence_order, require_problem
from ..energy.refinement import cells_after
from ..geometry.cells import is_simplex
from ..support.errors import UnreachableError, integer, positive
from ..support.parallel import Array, ranks_of
from .mark import dorfler, mark_largest
from .shape import misshapen

# The entries of all element matrices on one rank, at which a run needs some 6 GB there.
_ENTRIES_PER_RANK = 50_000_000


@dataclass(frozen=True)
class RefinementOptions:
    """The tuning constants of marking.

    Once a large mesh resolves the solution, the rate of convergence is known. Marking then aims
    at the predicted size of the last mesh, since every mesh before that is overhead.

    Attributes:
        theta: Dörfler's fraction, as in Heid and Wihler.
        max_meshes: If so many refinements do not meet `tol`, the data are too singular.
        volume_error: The domain's volume may have a relative error of this multiple of tol².
        hopeless: A goal that is predicted to need this multiple of the limit on cells is refused.
        rate_cells: The observed rate is trusted from so many cells on.
        rough_rate_cells: That number while the estimate exceeds the solution's norm.
        predicted_unknowns: Marking by prediction begins at so many unknowns,
        predicted_estimate: and at this relative estimate.
        dorfler_growth: It ends when the mesh is to grow by less, as by Dörfler's marking it does.
        past_cells: It aims at this multiple of `max_cells`, as one more mesh would cost double,
        past_tol: or at this multiple of the cells that `tol` should need.
        max_marked: The largest fraction of the cells that it marks, so as to stay adaptive.
        min_growth: The least factor by which it enlarges the mesh.
    """

    theta: float = 0.5
    max_meshes: int = 200
    volume_error: float = 0.25
    hopeless: float = 10
    rate_cells: int = 1000
    rough_rate_cells: int = 50_000
    predicted_unknowns: int = 10_000
    predicted_estimate: float = 0.3
    dorfler_growth: float = 1.7
    past_cells: float = 1.02
    past_tol: float = 1.122
    max_marked: float = 0.75
    min_growth: float = 1.2


OPTIONS = RefinementOptions()


def checked_cell_limit(problem: Problem, given: int | None) -> int:
    """The number of cells that no mesh may exceed; by default what memory is likely to hold."""
    if given is not None:
        return integer("cell_limit", given)
    dofs = problem.function_space.dofmap.list.shape[1] * problem.function_space.dofmap.bs
    return ranks_of(problem.mesh).size * _ENTRIES_PER_RANK // max(dofs**2, 9)


class MeshAdaptor(Adaptor[Discretization]):
    """Refines until η ≤ tol ‖u‖, or beyond `max_cells`; `minimax` documents the arguments."""

    def __init__(
        self,
        problem: Problem,
        tol: float | None = None,
        max_cells: int | None = None,
        theta: float | None = None,
        uniform: bool = False,
        cell_limit: int | None = None,
    ) -> None:
        self._problem = problem
        self._limit = checked_cell_limit(require_problem(problem), cell_limit)
        self._comm, self._dim = ranks_of(problem.mesh), problem.mesh.topology.dim
        self._rate = convergence_order(problem) / self._dim
        self.tol = None if tol is None else positive("tol", tol)
        self._max_cells = None if max_cells is None else integer("max_cells", max_cells)
        self._most = min(self._limit, self._max_cells or math.inf)
        self._theta, self._uniform = theta, uniform or not is_simplex(problem.mesh)
        self.adaptive = tol is not None or max_cells is not None
        if self.adaptive:
            problem.data.require_refinable()
        if theta is not None and positive("theta", theta) > 1:
            raise ValueError(f"theta must be at most 1, not {theta}.")
        if tol is None and (self._max_cells or 0) >= self._limit:
            raise ValueError(
                f"max_cells={max_cells} passes the limit of {self._limit} cells. Raise cell_limit "
                "if there is memory for it, or use more ranks."
            )

    def with_tol(self, tol: float | None, theta: float | None = None) -> "MeshAdaptor":
        """An adaptor for another tolerance alone, within the same `cell_limit`."""
        return MeshAdaptor(self._problem, tol, theta=theta, cell_limit=self._limit)

    def progress(self, row: Row) -> float:
        if self.tol is not None:
            if row.estimate <= self.tol * row.deviation:
                return 1.0
            return (self.tol * row.deviation / row.estimate) ** (1 / self._rate)
        return 1.0 if self._max_cells is None else row.cells / (self._max_cells + 1)

    def refine(
        self, functional: Discretization, indicators: Array, rows: list[Row]
    ) -> Transfer[Discretization] | None:
        if self.progress(rows[-1]) < 1:
            return functional.refine(self.mark(indicators, rows))
        allowed = OPTIONS.volume_error * (self.tol or 0.0) ** 2
        if not allowed or (marked := misshapen(functional.problem, allowed)) is None:
            return None
        if cells_after(functional.problem, marked) > self._most:
            raise UnreachableError(
                f"The tolerance tol={self.tol} is unreachable: the shape needs more than "
                f"{self._most} cells. Raise tol, the degree, or the limit on cells."
            )
        return functional.refine(marked)

    def recentred(
        self, functional: Discretization, x: Array
    ) -> tuple[Discretization, Array] | None:
        return functional.recentred(x)

    def mark(self, indicators: Array, rows: list[Row]) -> Array:
        """The cells to refine. Collective.

        Raises:
            UnreachableError: If refinement is in vain, or would exceed a limit.
        """
        row, ones = rows[-1], np.ones(len(indicators))
        if self._uniform:
            marked = ones > 0
        elif self._theta is None and (count := self._predicted_marks(row)):
            marked = mark_largest(self._comm, indicators, ones, count)
        else:
            marked = dorfler(self._comm, indicators, self._theta or OPTIONS.theta)
        expected = row.cells + (2**self._dim - 1) * self._comm.allreduce(int(marked.sum()))
        if cause := self._obstacle(rows, expected):
            goal = f"The tolerance tol={self.tol}" if self.tol else f"max_cells={self._max_cells}"
            raise UnreachableError(
                f"{goal} is unreachable: {cause}. The relative estimate is "
                f"{row.estimate / (row.deviation or math.nan):.1e} on {row.cells} cells. Raise "
                "tol, the degree, or the limit on cells."
            )
        return marked

    def _obstacle(self, rows: list[Row], expected: int) -> str:
        most = self._most
        if expected > self._limit:
            return f"the next mesh would pass cell_limit={self._limit}"
        if rows[-1].cells > most:
            return f"the mesh has passed max_cells={most}"
        if self.tol is not None and (needed := self._needed_cells(rows)) > OPTIONS.hopeless * most:
            name = "cell_limit" if most == self._limit else "max_cells"
            return f"it would take some {needed:.0e} cells, far beyond {name}={most}"
        if len(rows) >= OPTIONS.max_meshes:
            return f"{len(rows)} refinements have not reduced it, so the data are too singular"
        return ""

    def _predicted_marks(self, row: Row) -> float:
        """How many cells to mark so that a few refinements end just past the goal; 0 if unknown."""
        resolved = row.estimate <= OPTIONS.predicted_estimate * row.deviation
        if row.unknowns < OPTIONS.predicted_unknowns or not resolved:
            return 0.0
        growth = (OPTIONS.past_cells if self.tol is None else OPTIONS.past_tol) / self.progress(row)
        if growth < OPTIONS.dorfler_growth:
            return 0.0
        most = OPTIONS.max_marked * 2**self._dim
        steps = math.ceil(math.log(growth) / math.log(most))
        # The last refinement is the largest, which keeps the meshes before it small.
        factor = max(growth / most ** (steps - 1), OPTIONS.min_growth)
        return row.cells * (factor - 1) / (2**self._dim - 1)

    def _needed_cells(self, rows: list[Row]) -> float:
        """The cells that `tol` needs at the optimal or the observed rate; 0 if that is unknown."""
        last = rows[-1]
        earlier = [row for row in rows if 4 * row.cells <= last.cells]
        least = OPTIONS.rough_rate_cells if last.estimate > last.deviation else OPTIONS.rate_cells
        if last.cells < least or not (earlier and self.progress(earlier[-1]) * self.progress(last)):
            return 0.0
        growth = math.log(last.cells / earlier[-1].cells)
        speed = math.log(self.progress(last) / self.progress(earlier[-1])) / growth
        return last.cells * self.progress(last) ** (-1 / max(speed, 1.0))
