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
        rough_rtol: The relative residual of an iterative solve with a soft penalty.
        max_steps: The limit on the steps.
    """

    rigid: float = 1e14
    layers: float = 4.0
    stiffening: float = 4.0
    stiffest: float = 0.3
    rtol: float = 1e-10
    rough_rtol: float = 1e-5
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
        self._last: tuple[Array, Solve] | None = None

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
        for _ in range(OPTIONS.max_steps):
            held = np.where(active > 0, upper, np.where(active < 0, lower, 0.0))
            w, pressure = self._solved(g, held, active, penalty, border)
            slack = rounding + OPTIONS.rtol * largest(self._comm, np.abs(w))
            passed = (w > upper + slack).astype(np.int8) - (w < lower - slack)
            new = np.where(active, active * (pressure >= -slack), passed)
            new = np.where(lower == upper, np.where(active, active, 1), new)
            if penalty < OPTIONS.rigid:
                penalty *= OPTIONS.stiffening
                penalty = penalty if penalty <= OPTIONS.stiffest else OPTIONS.rigid
            elif not anywhere(self._comm, new != active):
                return np.clip(w, lower, upper), active
            elif OPTIONS.layers < (layers := self._layers(pressure, new, active)) < before / 2:
                penalty, before = layers**-2, layers
            elif not anywhere(self._comm, (key := new.tobytes()) not in seen):
                # The method may cycle unless A is an M-matrix; half of the changes break a cycle.
                new = np.where(np.random.default_rng(self.steps).random(len(w)) < 0.5, new, active)
            else:
                seen.add(key)
            active = new
        raise ConvergenceError("The active set method finds no contact set.")

    def _solved(
        self, g: Array, held: Array, active: Array, penalty: float, border: Array
    ) -> tuple[Array, Array]:
        """The minimum with a penalty on the active set, and its force over A's diagonal."""
        solve, right = self._solver(active != 0, penalty), g - self.matrix @ held
        change, self.steps = solve(right), self.steps + 1
        if len(border):
            bordered = BorderedSolver(self._comm, solve, border)
            multipliers = bordered.multipliers(change + held)
            change, right = change - multipliers @ bordered.responses, right - multipliers @ border
        force = (right - self.matrix @ change) / self._diagonal
        return np.where(active, held, change), active * force

    def _solver(self, is_active: Array, penalty: float) -> Solve:
        weights, is_rigid = penalty * is_active, penalty == OPTIONS.rigid
        if self._last is None or anywhere(self._comm, weights != self._last[0]):
            # A factorisation that is released lends its symbolic part to the next.
            self._last, matrix = None, self.matrix.plus_diagonal(weights * self._diagonal)
            if self._solvers.small:
                self._last = weights, self._solvers.direct(matrix, definite=True)
            else:
                rtol = OPTIONS.rtol / 10 if is_rigid else OPTIONS.rough_rtol
                cycle = self._solvers.multigrid(matrix)
                self._last = weights, self._solvers.krylov(matrix.mat, "cg", cycle, rtol)
        return self._last[1]

    def _layers(self, pressure: Array, new: Array, active: Array) -> float:
        """About how many layers the strongest pull will lift against the mean pressure."""
        pull, kept = largest(self._comm, -pressure), (active != 0) & (new == active)
        pressures, count = total(self._comm, [np.abs(pressure[kept]).sum(), kept.sum()])
        most = count ** (1 / self._solvers.dim)
        return float(min(pull * count / (pressures or math.inf), most))
