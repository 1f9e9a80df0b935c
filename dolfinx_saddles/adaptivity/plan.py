"""When an adaptive run refines, where, and when it must give up."""

import math

import numpy as np

from ..energy.problem import Problem, require_problem
from ..geometry.cells import is_simplex
from ..support.errors import ConvergenceError, integer, positive
from ..support.parallel import Array
from .mark import dorfler, heaviest
from .record import Row
from .refine import cells_after, misshapen

# Entries of all element matrices on one rank, at which a run needs some 6 GB there.
_ENTRIES_PER_RANK = 50_000_000
# Dörfler's share, as in Heid and Wihler.
THETA = 0.5
# An estimate that has not met tol after so many refinements belongs to data that are too singular.
_MOST_MESHES = 200
# The domain's volume may be off by this share of tol², about as the energy is.
_OF_THE_SQUARE = 0.25
# A goal that the observed rate puts this far beyond the limit on cells is refused early.
_HOPELESS = 10
# A rate is trusted from so many cells on; while the estimate exceeds the solution, from the second.
_RATE_KNOWN, _RATE_KNOWN_IF_ROUGH = 1000, 50_000

# Long strides begin at so many unknowns, once the estimate is below this share of the solution,
_STRIDE_UNKNOWNS, _STRIDE_ESTIMATE = 10_000, 0.3
# and end once Dörfler's marking would grow the mesh by as much as is left.
_DORFLER_GROWTH = 1.7
# They aim so far past max_cells, or past what tol should need, as one more mesh would cost double.
_PAST_CELLS, _PAST_TOL = 1.02, 1.122
# A stride marks at most this share of the cells, to stay adaptive, and grows the mesh by this much.
_MOST_MARKED, _LEAST_GROWTH = 0.75, 1.2


class UnreachableError(ConvergenceError):
    """The goal would take more cells than are allowed."""


def checked_cell_limit(problem: Problem, given: int | None) -> int:
    """The number of cells that no mesh may pass; by default what memory is likely to hold."""
    if given is not None:
        return integer("cell_limit", given)
    dofs = problem.function_space.dofmap.list.shape[1] * problem.components
    return problem.terms.comm.size * _ENTRIES_PER_RANK // max(dofs**2, 9)


class Plan:
    """The adaptive options of a stationary method, checked; `minimax` documents them."""

    def __init__(
        self,
        problem: Problem,
        tol: float | None = None,
        max_cells: int | None = None,
        theta: float | None = None,
        uniform: bool = False,
        cell_limit: int | None = None,
    ) -> None:
        self._limit = checked_cell_limit(require_problem(problem), cell_limit)
        self._comm, self._dim = problem.terms.comm, problem.mesh.topology.dim
        self._rate = problem.degree / self._dim
        self.tol = None if tol is None else positive("tol", tol)
        self._max_cells = None if max_cells is None else integer("max_cells", max_cells)
        self._theta, self._uniform = theta, uniform or not is_simplex(problem.mesh)
        self.adaptive = tol is not None or max_cells is not None
        if theta is not None and positive("theta", theta) > 1:
            raise ValueError(f"theta must be at most 1, not {theta}.")
        if tol is None and (self._max_cells or 0) >= self._limit:
            raise ValueError(
                f"max_cells={max_cells} passes the limit of {self._limit} cells. Raise cell_limit "
                "if there is memory for it, or use more ranks."
            )

    def progress(self, row: Row) -> float:
        """How far a mesh has come towards the goal; 1 or more once it is there."""
        if self.tol is not None:
            if row.estimate <= self.tol * row.deviation:
                return 1.0
            return (self.tol * row.deviation / row.estimate) ** (1 / self._rate)
        return 1.0 if self._max_cells is None else row.cells / (self._max_cells + 1)

    def mark(self, squares: Array, rows: list[Row]) -> Array:
        """The cells to refine, unless that is in vain or too much. Collective."""
        row, every = rows[-1], np.ones(len(squares))
        if self._uniform:
            marked = every > 0
        elif self._theta is None and (count := self._stride(row)):
            marked = heaviest(self._comm, squares, every, count)
        else:
            marked = dorfler(self._comm, squares, self._theta or THETA)
        expected = row.cells + (2**self._dim - 1) * self._comm.allreduce(int(marked.sum()))
        if cause := self._obstacle(rows, expected):
            goal = f"The tolerance tol={self.tol}" if self.tol else f"max_cells={self._max_cells}"
            raise UnreachableError(
                f"{goal} is unreachable: {cause}. The relative estimate is "
                f"{row.estimate / (row.deviation or math.nan):.1e} on {row.cells} cells. Raise "
                "tol, the degree, or the limit on cells."
            )
        return marked

    def misshapen(self, problem: Problem) -> Array | None:
        """The cells to refine if the domain's volume does not yet meet `tol`. Collective."""
        marked = None if self.tol is None else misshapen(problem, _OF_THE_SQUARE * self.tol**2)
        most = min(self._limit, self._max_cells or math.inf)
        if marked is not None and cells_after(problem, marked) > most:
            raise UnreachableError(
                f"The tolerance tol={self.tol} is unreachable: the shape needs more than {most} "
                "cells. Raise tol, the degree, or the limit on cells."
            )
        return marked

    def _obstacle(self, rows: list[Row], expected: int) -> str:
        most = min(self._limit, self._max_cells or math.inf)
        if expected > self._limit:
            return f"the next mesh would pass cell_limit={self._limit}"
        if rows[-1].cells > most:
            return f"the mesh has passed max_cells={most}"
        if self.tol is not None and (needed := self._needed(rows)) > _HOPELESS * most:
            name = "cell_limit" if most == self._limit else "max_cells"
            return f"it would take some {needed:.0e} cells, far beyond {name}={most}"
        if len(rows) >= _MOST_MESHES:
            return f"{len(rows)} refinements have not reduced it, so the data are too singular"
        return ""

    def _stride(self, row: Row) -> float:
        """How many cells to mark so that a few long steps land just past the goal; 0 if too early.

        Once a large mesh resolves the solution the rate is known, and every mesh short of the
        last is overhead.
        """
        if row.unknowns < _STRIDE_UNKNOWNS or row.estimate > _STRIDE_ESTIMATE * row.deviation:
            return 0.0
        growth = (_PAST_CELLS if self.tol is None else _PAST_TOL) / self.progress(row)
        if growth < _DORFLER_GROWTH:
            return 0.0
        most = _MOST_MARKED * 2**self._dim
        steps = math.ceil(math.log(growth) / math.log(most))
        # The last step is the longest, which keeps the meshes before it small.
        factor = max(growth / most ** (steps - 1), _LEAST_GROWTH)
        return row.cells * (factor - 1) / (2**self._dim - 1)

    def _needed(self, rows: list[Row]) -> float:
        """The cells that `tol` needs at the best rate, once the estimate has settled to a rate."""
        last = rows[-1]
        earlier = [row for row in rows if 4 * row.cells <= last.cells]
        known = last.cells >= (
            _RATE_KNOWN_IF_ROUGH if last.estimate > last.deviation else _RATE_KNOWN
        )
        if not (known and earlier and self.progress(earlier[-1]) * self.progress(last)):
            return 0.0
        growth = math.log(last.cells / earlier[-1].cells)
        speed = math.log(self.progress(last) / self.progress(earlier[-1])) / growth
        return last.cells * self.progress(last) ** (-1 / max(speed, 1.0))
