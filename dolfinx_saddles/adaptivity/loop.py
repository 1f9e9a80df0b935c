"""The one loop of solve, estimate, mark and refine."""

import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..discretization import recentred
from ..discretization.protocol import Discretization
from ..support.errors import ConvergenceError
from ..support.parallel import Array
from ..support.progress import progress
from .plan import Plan
from .record import Iterate, Row, confirmed, critical_point, describe
from .refine import Refinement

# Small meshes cost little, and a residual of this share of the estimate keeps different numbers of
# ranks on the same meshes.
_SMALL_MESH_GAMMA = 1e-3
# A solver that has been asked for this relative residual has done all that it can.
_FINEST = 1e-12
# More solves on one mesh than it takes to get there, and to follow a state with the origin.
_MOST_SOLVES = 40


class Method:
    """A solver for one mesh at a time.

    Attributes:
        gamma: The final residual may be this fraction of the estimate. The estimate is some
            five times the error, so the default adds about a percent to the energy's error.
    """

    gamma = 0.02

    def solve(self, space: Discretization, x: Array, rtol: float) -> Iterate:
        """Reduce the relative residual to `rtol`, or for 0 to solver precision.

        A `ConvergenceError` from here holds the last state's unknowns in `last`, or `None`.
        """
        raise NotImplementedError

    def finish(self, space: Discretization, x: Array) -> Iterate:
        """Go on to solver precision, from a state at which Newton's method does not converge."""
        return self.solve(space, x, 0.0)

    def follow(self, refinement: Refinement) -> None:
        """Take along what the method holds besides the state."""


class AdaptiveRun:
    """A state, improved mesh by mesh until the plan is met.

    Args:
        recentre: Whether the origin may follow a state that ends far from its guess. The method
            must then hold no other states.
    """

    def __init__(
        self, space: Discretization, x: Array, plan: Plan, title: str, *, recentre: bool = False
    ) -> None:
        self.space, self.x, self._plan, self._title = space, x, plan, title
        self._recentre, self.adaptive = recentre, plan.adaptive
        self.rows: list[Row] = []

    def converge(self, method: Method, start: Array | None = None) -> None:
        """Run to the end of the plan; it may be called again, with another `start` on this mesh."""
        self.x = self.x if start is None else start
        comm = self.space.problem.terms.comm
        with self.reporting_last(), progress(comm, self._title) as report:
            while True:
                squares = self._solve_and_estimate(method)
                row, done = self.rows[-1], self._plan.progress(self.rows[-1])
                report(done, f"{row.cells} cells, E = {row.energy:.8g}, η = {row.estimate:.2e}")
                if done < 1:
                    self.refine(method, self._plan.mark(squares, self.rows))
                elif (marked := self._plan.misshapen(self.space.problem)) is not None:
                    self.refine(method, marked)
                else:
                    return

    def is_finished(self) -> bool:
        """Whether the last row meets the plan."""
        return self._plan.progress(self.rows[-1]) >= 1

    @contextmanager
    def reporting_last(self) -> Iterator[None]:
        """Give a `ConvergenceError` the run's state as its `last`, an unverified result."""
        try:
            yield
        except ConvergenceError as error:
            if isinstance(error.last, np.ndarray):
                self.x, unknown = error.last, np.array([math.nan])
                self.rows.append(describe(self.space, Iterate(self.x, math.nan, 0), unknown))
            error.last = critical_point(self.space, self.x, self.rows) if self.rows else None
            raise

    def _solve_and_estimate(self, method: Method) -> Array:
        """Solve; on the last mesh, until the residual is small beside the estimate."""
        space, row = self.space, self.rows[-1] if self.rows else None
        steps = self.rows.pop().steps if row and row.cells == space.cells else 0
        for repeat in range(_MOST_SOLVES):
            # A method that measures in another metric may find itself done too soon.
            rtol = self._rtol(method, row) / 10 ** max(repeat - 1, 0)
            solve = functools.partial(method.solve, rtol=rtol)
            space, (self.x, residual, more) = confirmed(space, solve, solve(space, self.x))
            if self._recentre and (centred := recentred(space, self.x)):
                (space, self.x), steps = centred, steps + more
                self.space = space
                continue
            self.space = space
            squares, steps = space.estimate(self.x), steps + more
            row = describe(space, Iterate(self.x, residual, steps), squares)
            if not math.isfinite(row.estimate):
                raise ConvergenceError(
                    "The error estimate is NaN or infinite: the potential or a coefficient is not "
                    "defined everywhere.",
                    self.x,
                )
            settled = residual <= method.gamma * row.estimate
            # What is left of a constant's deviation may be all residual, which no mesh removes.
            refine = self._plan.progress(row) < 1 and residual <= method.gamma * row.deviation
            if (settled and self._plan.progress(row) >= 1) or not rtol or refine:
                break
            if rtol < _FINEST or space.solved(self.x, residual, 0):
                break
        else:
            raise ConvergenceError("The solution moves on each time that it is solved for.", self.x)
        assert row is not None
        self.rows.append(row)
        return squares

    def refine(self, method: Method, marked: Array) -> None:
        """Go to the mesh on which these cells are refined."""
        refinement = Refinement(self.space, marked)
        method.follow(refinement)
        self.space, self.x = refinement.space, refinement.state(self.x)

    def _rtol(self, method: Method, last: Row | None) -> float:
        if not self._plan.adaptive or (last and not last.deviation):
            return 0.0
        share = _SMALL_MESH_GAMMA if self.space.small else method.gamma / 2
        return share * min(last.estimate / last.deviation, 1.0) if last else share
