"""The minimum of ½ wᵀ A w - gᵀ w within bounds, for a positive definite A. All is collective.

The primal-dual active set method holds a set of unknowns at their bounds and solves for the rest.
It then adds those that have passed a bound, and releases those that the bound would have to pull;
see Hintermüller, Ito and Kunisch, "The primal-dual active set strategy as a semismooth Newton
method". It releases only one layer of cells in a step. So where many layers must go, a penalty
first takes the place of the bounds. A soft one lets the edge of the set move far, and it is
stiffened with each step; see Hintermüller and Kunisch, "Path-following methods for a class of
constrained minimization problems in function space". The steps then grow only like log(1 / h).
"""

import math
from dataclasses import dataclass

import numpy as np

from ..support.errors import ConvergenceError
from ..support.parallel import Array, anywhere, largest, total
from .linear import BorderedSolver, Solve
from .operators import Operator
from .solvers import Solvers


@dataclass(frozen=True)
class ActiveSetOptions:
    """The tuning constants of the active set method. Penalties are multiples of A's diagonal.

    Attributes:
        rigid: The penalty that stands for the bounds themselves.
        layers: The penalties are used if more than so many layers of cells seem to have to go.
        stiffening: The factor from one penalty to the next.
        stiffest: The last penalty before the `rigid` one.
        rtol: A violation below this fraction of max |w| is the error of the linear solver.
        rough_rtol: The relative residual of an iterative solve until the active set has settled.
        max_steps: The limit on the steps.
    """

    rigid: float = 1e14
    layers: float = 4.0
    stiffening: float = 4.0
    stiffest: float = 0.3
    rtol: float = 1e-10
    rough_rtol: float = 1e-2
    max_steps: int = 500


OPTIONS = ActiveSetOptions()


class ObstacleSolver:
    """Solves such problems for one matrix. An *active set* has 1 at an upper bound, -1 at a lower.

    Attributes:
        steps: The number of linear systems that have been solved.
    """

    def __init__(self, matrix: Operator, solvers: Solvers) -> None:
        self.matrix, self._solvers, self._comm = matrix, solvers, solvers.comm
        self._diagonal, self.steps = matrix.diagonal(), 0
        self._last: tuple[Array, Operator, Solve] | None = None

    def __call__(
        self, g: Array, limits: tuple[Array, Array], border: Array, active: Array, rounding: float
    ) -> tuple[Array, Array]:
        """The minimum among the w with `border` @ w = 0, and its active set.

        Args:
            limits: The lower and the upper bounds; w = 0 lies within them.
            active: A guess for the active set.
            rounding: The absolute error of the bounds.
        """
        (lower, upper), penalty, before, seen = limits, OPTIONS.rigid, math.inf, set()
        w, is_accurate = np.zeros_like(g), self._solvers.small or len(border) > 0
        for _ in range(OPTIONS.max_steps):
            held = np.where(active > 0, upper, np.where(active < 0, lower, 0.0))
            rtol = OPTIONS.rtol / 10 if is_accurate else OPTIONS.rough_rtol
            w, force = self._solved(g, w, held, penalty * (active != 0), border, rtol)
            pressure = active * force / self._diagonal
            slack = rounding + OPTIONS.rtol * largest(self._comm, np.abs(w))
            passed = (w > upper + slack).astype(np.int8) - (w < lower - slack)
            new = np.where(active, active * (pressure >= -slack), passed)
            new = np.where(lower == upper, np.where(active, active, 1), new)
            if penalty < OPTIONS.rigid:
                penalty *= OPTIONS.stiffening
                penalty = penalty if penalty <= OPTIONS.stiffest else OPTIONS.rigid
            elif not anywhere(self._comm, new != active):
                if is_accurate:
                    return np.clip(w, lower, upper), active
                is_accurate = True
            elif OPTIONS.layers < (layers := self._layers(pressure, new, active)) < before / 2:
                penalty, before = layers**-2, layers
            elif not anywhere(self._comm, (key := new.tobytes()) not in seen):
                # The method may cycle unless A is an M-matrix; half of the changes break a cycle.
                is_accurate = True
                new = np.where(np.random.default_rng(self.steps).random(len(w)) < 0.5, new, active)
            else:
                seen.add(key)
            active = new
        raise ConvergenceError("The active set method finds no contact set.")

    def _solved(
        self, g: Array, w: Array, held: Array, penalties: Array, border: Array, rtol: float
    ) -> tuple[Array, Array]:
        """The minimum with penalties towards `held`, from a guess; and their force on it."""
        is_rigid, self.steps = penalties == OPTIONS.rigid, self.steps + 1
        w, solve = np.where(is_rigid, held, w), self._solver(penalties, rtol)
        w = w + solve(g - self.matrix @ w - penalties * self._diagonal * (w - held))
        if len(border):
            bordered = BorderedSolver(self._comm, solve, border)
            multipliers = bordered.multipliers(w)
            w, g = w - multipliers @ bordered.responses, g - multipliers @ border
        return np.where(is_rigid, held, w), g - self.matrix @ w

    def _solver(self, penalties: Array, rtol: float) -> Solve:
        if self._last is None or anywhere(self._comm, penalties != self._last[0]):
            # A factorisation that is released lends its symbolic part to the next.
            self._last, matrix = None, self.matrix.plus_diagonal(penalties * self._diagonal)
            small, solvers = self._solvers.small, self._solvers
            inverse = solvers.direct(matrix, definite=True) if small else solvers.multigrid(matrix)
            self._last = penalties, matrix, inverse
        _, matrix, inverse = self._last
        return (
            inverse
            if self._solvers.small
            else self._solvers.krylov(matrix.mat, "cg", inverse, rtol)
        )

    def _layers(self, pressure: Array, new: Array, active: Array) -> float:
        """About how many layers the strongest pull will lift against the mean pressure."""
        pull, kept = largest(self._comm, -pressure), (active != 0) & (new == active)
        pressures, count = total(self._comm, [np.abs(pressure[kept]).sum(), kept.sum()])
        most = count ** (1 / self._solvers.dim)
        return float(min(pull * count / (pressures or math.inf), most))
