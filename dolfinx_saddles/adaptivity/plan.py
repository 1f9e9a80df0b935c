"""When an adaptive run refines, where, and when it must give up."""

import math
from dataclasses import dataclass

import numpy as np

from ..errors import ConvergenceError, integer, positive
from ..parallel import Array
from ..problem import Problem, require_problem
from .mark import dorfler, heaviest
from .refine import require_adaptable

# Entries of all element matrices on one rank, at which a run needs some 6 GB there.
_ENTRIES_PER_RANK = 50_000_000


def checked_cell_limit(problem: Problem, given: int | None) -> int:
    """The number of cells that no mesh may pass; by default what memory is likely to hold."""
    if given is not None:
        return integer("cell_limit", given)
    dofs = problem.function_space.dofmap.list.shape[1] * problem.components
    return problem._comm.size * _ENTRIES_PER_RANK // max(dofs**2, 9)


@dataclass
class Plan:
    """The adaptive options of a stationary method, checked."""

    problem: Problem
    tol: float | None = None
    max_cells: int | None = None
    theta: float | None = None
    uniform: bool = False
    cell_limit: int | None = None

    def __post_init__(self) -> None:
        self._limit = checked_cell_limit(require_problem(self.problem), self.cell_limit)
        self._dim = self.problem.mesh.topology.dim
        self.adaptive = self.tol is not None or self.max_cells is not None
        if self.theta is not None and positive("theta", self.theta) > 1:
            raise ValueError(f"theta must be at most 1, not {self.theta}.")
        if self.tol is not None:
            positive("tol", self.tol)
        if self.max_cells is not None:
            self.max_cells = integer("max_cells", self.max_cells)
            if self.tol is None and self.max_cells >= self._limit:
                raise ValueError(
                    f"max_cells={self.max_cells} passes the limit of {self._limit} cells. Raise "
                    "cell_limit if there is memory for it, or use more ranks."
                )
        if self.adaptive:
            require_adaptable(self.problem, "leave out tol and max_cells")

    def progress(self, row: dict[str, float]) -> float:
        """How far a mesh has come towards the goal; 1 or more once it is there."""
        if self.tol is not None:
            if row["estimate"] <= self.tol * row["norm"]:
                return 1.0
            return (self.tol * row["norm"] / row["estimate"]) ** (self._dim / self.problem.degree)
        return 1.0 if self.max_cells is None else row["cells"] / (self.max_cells + 1)

    def mark(self, squares: Array, rows: list[dict[str, float]]) -> Array:
        """The cells to refine, unless that is in vain or too much. Collective."""
        comm, cells = self.problem._comm, rows[-1]["cells"]
        marked = np.ones(len(squares), dtype=bool)
        if not self.uniform:
            marked = dorfler(comm, squares, self.theta or 0.5)
            if self.theta is None and (count := self._stride(rows[-1])):
                ones = np.ones(len(squares))
                marked = heaviest(comm, squares, ones, count)
        expected = cells + (2**self._dim - 1) * comm.allreduce(int(marked.sum()))
        most = min(self._limit, self.max_cells or math.inf)
        if expected > self._limit:
            cause = f"the next mesh would pass cell_limit={self._limit}"
        elif cells > most:
            cause = f"the mesh has passed max_cells={most}"
        elif self.tol is not None and (needed := self._needed(rows)) > 10 * most:
            name = "cell_limit" if most == self._limit else "max_cells"
            cause = f"it would take some {needed:.0e} cells, far beyond {name}={most}"
        elif len(rows) >= 200:
            cause = "200 refinements have not reduced the estimate, so the data are too singular"
        else:
            return marked
        goal = (
            f"max_cells={self.max_cells}" if self.tol is None else f"The tolerance tol={self.tol}"
        )
        relative = rows[-1]["estimate"] / (rows[-1]["norm"] or math.nan)
        raise ConvergenceError(
            f"{goal} is unreachable: {cause}. The relative estimate is {relative:.1e} on {cells} "
            "cells. Raise tol, the degree, or the limit on cells."
        )

    def _stride(self, row: dict[str, float]) -> float:
        """How many cells to mark so that a few long steps land just past the goal; 0 if too early.

        Once a large mesh resolves the solution the rate is known, and every mesh short of the
        last is overhead.
        """
        if row["unknowns"] < 10_000 or row["estimate"] > 0.3 * row["norm"]:
            return 0.0
        growth = 1.02 / self.progress(row) * (1.0 if self.tol is None else 1.1)
        if growth < 1.7:
            return 0.0
        most = 0.75 * 2**self._dim
        steps = math.ceil(math.log(growth) / math.log(most))
        # The last step is the longest, which keeps the meshes before it small.
        factor = max(growth / most ** (steps - 1), 1.2)
        return row["cells"] * (factor - 1) / (2**self._dim - 1)

    def _needed(self, rows: list[dict[str, float]]) -> float:
        """The cells that `tol` needs at the best rate, once the estimate has settled to a rate."""
        last = rows[-1]
        earlier = [row for row in rows if 4 * row["cells"] <= last["cells"]]
        if (
            not earlier
            or not self.progress(earlier[-1]) * self.progress(last)
            or last["cells"] < 1000
        ):
            return 0.0
        growth = math.log(last["cells"] / earlier[-1]["cells"])
        speed = math.log(self.progress(last) / self.progress(earlier[-1])) / growth
        if last["estimate"] > last["norm"] and last["cells"] < 50_000:
            return 0.0
        return last["cells"] * self.progress(last) ** (-1 / max(speed, 1.0))
