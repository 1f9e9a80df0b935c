"""A nonlinear solver within the adaptive loop. Everything here is collective."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core.adaptor import Adaptor, Row, Transfer, adaptive_loop
from ..core.functional import Functional
from ..support.errors import ConvergenceError
from ..support.parallel import Array
from ..support.progress import progress
from .acceptance import Solution, accept
from .history import Iterate, describe, solved_in_own_metric
from .morse import RESULT_TOL, Morse


@dataclass(frozen=True)
class InexactSolveOptions:
    """How accurately each mesh is solved on, relative to its error estimate η.

    Attributes:
        gamma: The last residual may be this fraction of η. As η is some five times the error,
            that adds about a percent to the error of the energy.
        small_gamma: The fraction that is asked for where solves are cheap. It keeps different
            numbers of ranks on the same meshes.
        min_rtol: A solver that has been asked for this relative residual has done all it can.
        max_solves: The limit on solves on one mesh, with falling tolerances or moving origins.
    """

    gamma: float = 0.02
    small_gamma: float = 1e-3
    min_rtol: float = 1e-12
    max_solves: int = 40


OPTIONS = InexactSolveOptions()


class NonlinearSolver:
    """Finds a critical point on one mesh at a time; `gamma` is as in `InexactSolveOptions`."""

    gamma = OPTIONS.gamma

    def solve(self, functional: Functional, x: Array, rtol: float) -> Iterate:
        """Reduce the relative residual to `rtol`, or for 0 to solver precision.

        Raises:
            ConvergenceError: With the last state as `last`, if there is one.
        """
        raise NotImplementedError

    def finish(self, functional: Functional, x: Array) -> Iterate:
        """Go on to solver precision, from a state at which Newton's method does not converge."""
        return self.solve(functional, x, 0.0)


class LastIterate[F: Functional](NamedTuple):
    """Where a run has failed: the `last` of its `ConvergenceError`."""

    functional: F
    x: Array
    rows: list[Row]
    morse: Morse | None = None


class AdaptiveRun[F: Functional]:
    """A state that is improved, mesh by mesh, until the adaptor's goal is met.

    Args:
        title: For the progress bar.
        recentre: Whether the origin may follow a state that ends far from its guess. The solver
            must then hold no other states.

    Attributes:
        rows: One for each mesh so far.
        carried: Functions that take further states to each new mesh.
    """

    def __init__(
        self,
        functional: F,
        x: Array,
        adaptor: Adaptor[F] | None = None,
        title: str = "",
        *,
        recentre: bool = False,
    ) -> None:
        self.functional, self.x, self.adaptor = functional, x, adaptor or Adaptor[F]()
        self._title, self._recentre = title, recentre
        self.rows: list[Row] = []
        self.carried: list[Callable[[Transfer[F]], None]] = []

    def solve(
        self, solver: NonlinearSolver, start: Array | None = None, *, morse: bool = True
    ) -> Solution:
        """An accepted solution that meets the goal; with `morse`, it is classified.

        It may be called again, to go on from another `start` on the present mesh.
        """
        self.x = self.x if start is None else start
        try:
            while True:
                self._adapt(solver)
                row = self.rows[-1]
                finish = partial(solver.finish, self.functional) if self.adaptor.adaptive else None
                found = Iterate(self.x, row.residual, row.steps)
                solution = accept(self.functional, found, row=row, finish=finish)
                self.x, self.rows[-1] = solution.x, solution.row
                if self.adaptor.progress(solution.row) >= 1:
                    break
        except ConvergenceError as error:
            if isinstance(error.last, np.ndarray):
                self.x, unknown = error.last, np.array([math.nan])
                self.rows.append(describe(self.functional, Iterate(self.x, math.nan, 0), unknown))
            last = LastIterate(self.functional, self.x, list(self.rows))
            error.last = last if self.rows else None
            raise
        return solution.classified(self.functional, tol=RESULT_TOL) if morse else solution

    def carry(self, transfer: Transfer[F]) -> None:
        """Move to a refined mesh."""
        for carry in self.carried:
            carry(transfer)
        self.functional, self.x = transfer.functional, transfer.state(self.x)

    def failure(self, message: str, morse: Morse) -> ConvergenceError:
        """The error for a run that has ended at the wrong kind of critical point."""
        return ConvergenceError(message, LastIterate(self.functional, self.x, self.rows, morse))

    def _adapt(self, solver: NonlinearSolver) -> None:
        def solve_and_estimate() -> tuple[F, Array, Row]:
            indicators, row = self._solve_on_this_mesh(solver)
            status = f"{row.cells} cells, E = {row.energy:.8g}, η = {row.estimate:.2e}"
            report(self.adaptor.progress(row), status)
            return self.functional, indicators, row

        with progress(self.functional.ranks, self._title) as report:
            adaptive_loop(self.adaptor, solve_and_estimate, self.carry, self.rows)

    def _solve_on_this_mesh(self, solver: NonlinearSolver) -> tuple[Array, Row]:
        """Solve until the residual is at most γ η, or small enough to show where to refine."""
        row = self.rows[-1] if self.rows else None
        steps = self.rows.pop().steps if row and row.cells == self.functional.space.cells else 0
        for repeat in range(OPTIONS.max_solves):
            # A solver that measures in another metric may find itself done too soon.
            rtol = self._rtol(solver, row) / 10 ** max(repeat - 1, 0)
            solve = partial(solver.solve, rtol=rtol)
            found = solve(self.functional, self.x)
            functional, found = solved_in_own_metric(self.functional, solve, found)
            self.functional, self.x, steps = functional, found.x, steps + found.steps
            if self._recentre and (centred := self.adaptor.recentred(functional, self.x)):
                self.functional, self.x = centred
                continue
            indicators = functional.error_indicators(self.x)
            row = describe(functional, found._replace(steps=steps), indicators)
            if not math.isfinite(row.estimate):
                raise ConvergenceError(
                    "The error estimate is NaN or infinite: the potential or a coefficient is not "
                    "defined everywhere.",
                    self.x,
                )
            # What is left of a constant's deviation may be all residual, which no mesh removes.
            scale = row.estimate if self.adaptor.progress(row) >= 1 else row.deviation
            exhausted = rtol < OPTIONS.min_rtol or functional.is_solved(self.x, found.residual, 0)
            if exhausted or found.residual <= solver.gamma * scale:
                return indicators, row
        raise ConvergenceError(
            f"The residual has not met its tolerance in {OPTIONS.max_solves} solves on one mesh.",
            self.x,
        )

    def _rtol(self, solver: NonlinearSolver, last: Row | None) -> float:
        if not self.adaptor.adaptive or (last and not last.deviation):
            return 0.0
        gamma = OPTIONS.small_gamma if self.functional.is_small else solver.gamma / 2
        return gamma * min(last.estimate / last.deviation, 1.0) if last else gamma
