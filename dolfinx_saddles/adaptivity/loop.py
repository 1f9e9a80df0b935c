"""The one loop of solve, estimate, mark and refine."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..discretization.elements import FiniteElements
from ..errors import ConvergenceError
from ..parallel import Array
from ..progress import progress
from ..results import CriticalPoint, columns
from .estimate import Estimator, root_sum
from .plan import Plan
from .refine import Refinement


class Iterate(NamedTuple):
    """What a solver reached on one mesh."""

    x: Array
    residual: float
    steps: int


class Method:
    """A solver for one mesh at a time.

    Attributes:
        gamma: The final residual may be this fraction of the estimate. The estimate is some
            five times the error, so the default adds about a percent to the energy's error.
    """

    gamma = 0.02

    def solve(self, space: FiniteElements, x: Array, rtol: float, estimator: Estimator) -> Iterate:
        """Reduce the relative residual to `rtol`, or for 0 to solver precision.

        A `ConvergenceError` from here holds the last state's unknowns in `last`, or `None`.
        """
        raise NotImplementedError

    def follow(self, refinement: Refinement) -> None:
        """Take along what the method holds besides the state."""


class AdaptiveRun:
    """A state, improved mesh by mesh until the plan is met."""

    def __init__(self, space: FiniteElements, x: Array, plan: Plan, title: str) -> None:
        self.space, self.x = space, x
        self.estimator = Estimator(space)
        self.rows: list[dict[str, float]] = []
        self._plan, self._title = plan, title

    def converge(self, method: Method) -> None:
        """Run to the end of the plan. It may be called again after `x` has been changed."""
        try:
            with progress(self.space.comm, self._title) as report:
                while True:
                    squares = self._solve_and_estimate(method)
                    row, done = self.rows[-1], self._plan.progress(self.rows[-1])
                    report(
                        done, "{cells} cells, E = {energy:.8g}, η = {estimate:.2e}".format(**row)
                    )
                    if done >= 1:
                        return
                    self._refine(method, self._plan.mark(squares, self.rows))
        except ConvergenceError as error:
            if isinstance(error.last, np.ndarray):
                self.x = error.last
                self.rows.append(self._row(Iterate(self.x, math.nan, 0), math.nan))
            error.last = self.result() if self.rows else None
            raise

    def restart(self, iterate: Iterate) -> None:
        """Forget the past, and take a state that was solved for elsewhere, on the same mesh."""
        self.x = iterate.x
        self.rows = [
            self._row(iterate, root_sum(self.space, self.estimator.critical_point(self.x)))
        ]

    def result(self, **morse: Any) -> CriticalPoint:
        """The state as it stands, with its `index`, `nullity` and `eigenvalues` if given."""
        unknown: dict[str, Any] = {"index": None, "nullity": None, "eigenvalues": np.empty(0)}
        return CriticalPoint(
            u=self.space.function(self.x),
            problem=self.space.problem,
            energy=self.space.energy(self.x),
            estimate=self.rows[-1]["estimate"],
            history=columns(self.rows),
            **(unknown | morse),
        )

    def _solve_and_estimate(self, method: Method) -> Array:
        space, steps = self.space, 0
        last = self.rows[-1] if self.rows else {"estimate": 1.0, "norm": 1.0, "cells": 0}
        if last["cells"] == space.cells:
            steps = int(self.rows.pop()["steps"])
        while True:
            rtol = 0.0
            if self._plan.adaptive and last["norm"]:
                # Small meshes cost little, and accuracy there keeps ranks on the same meshes.
                fraction = 1e-3 if space.solvers.small else method.gamma / 2
                rtol = fraction * min(last["estimate"] / last["norm"], 1.0)
            iterate = method.solve(space, self.x, rtol, self.estimator)
            self.x, steps = iterate.x, steps + iterate.steps
            squares = self.estimator.critical_point(self.x)
            last = self._row(iterate._replace(steps=steps), root_sum(space, squares))
            if not math.isfinite(last["estimate"]):
                raise ConvergenceError(
                    "The error estimate is NaN or infinite: the potential or a coefficient is not "
                    "defined everywhere.",
                    self.x,
                )
            settled = iterate.residual <= method.gamma * last["estimate"] or not rtol
            if (
                settled
                or self._plan.progress(last) < 1
                or space.solved(self.x, iterate.residual, 0)
            ):
                self.rows.append(last)
                return squares

    def _refine(self, method: Method, marked: Array) -> None:
        refinement = Refinement(self.space, marked)
        method.follow(refinement)
        self.space, self.x = refinement.space, refinement.state(self.x)
        self.estimator = Estimator(self.space)

    def _row(self, iterate: Iterate, estimate: float) -> dict[str, float]:
        return {
            "cells": self.space.cells,
            "unknowns": self.space.size,
            "energy": self.space.energy(iterate.x),
            "estimate": estimate,
            "norm": self.space.norm(iterate.x),
            "residual": iterate.residual,
            "steps": iterate.steps,
        }
