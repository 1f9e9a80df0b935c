"""Lines 9 to 15 of Heid and Wihler's Algorithm 1: steepest descent on the peaks of one mesh.

There are three departures from the paper. The direction is divided by the peak's height t, so that
the steps do not depend on the unit of u. Near rounding level L-BFGS takes over. And on a fixed mesh
the stopping rule (19) is not used: the descent goes on to solver precision.
"""

import math
from dataclasses import dataclass

from ...support.errors import ConvergenceError
from ...support.parallel import Array, dot, root_sum
from ..history import Iterate
from ..iterations.lbfgs import DescentPoint, descend
from .peak_selection import PeakSelection


@dataclass(frozen=True)
class SteepestDescentOptions:
    """The tolerances that the paper leaves open.

    Attributes:
        rounding: Below this relative residual (21) would compare rounding errors, so L-BFGS goes
            on.
        first_peak: The relative slope to which the first peak is selected.
        trial_peak: The slope at a trial peak, relative to the present residual.
        max_halvings: So many halvings take a step below rounding.
    """

    rounding: float = 1e-5
    first_peak: float = 1e-7
    trial_peak: float = 1e-4
    max_halvings: int = 60


OPTIONS = SteepestDescentOptions()


class SteepestDescent:
    """A `Descent` with the step rule (20)-(21) and the stopping rule (19); `step` is λ."""

    def __init__(self, gamma: float, step: float, max_steps: int) -> None:
        self._gamma, self._step, self._max_steps = gamma, step, max_steps
        self._first_residual: float | None = None

    def __call__(self, peaks: PeakSelection, point: DescentPoint, rtol: float) -> Iterate:
        """Iterate until (19) holds, whatever `rtol` is; but for `rtol=0` to solver precision."""
        functional = peaks.functional
        point = peaks(point.x, OPTIONS.first_peak * functional.norm(point.x)) or point
        for steps in range(self._max_steps + 1):
            # The steepest descent (17), and the residual's norm (12).
            direction = -functional.metric.riesz(point.gradient)
            residual = math.sqrt(abs(dot(functional.comm, direction, point.gradient)))
            if residual <= OPTIONS.rounding * point.max_step:
                rest = descend(functional, peaks, point, rtol, self._max_steps)
                return rest._replace(steps=steps + rest.steps)
            # Section 5.3: one step on the first mesh, then σ = that residual / √cells in (19).
            if rtol and self._first_residual is None and steps == 1:
                self._first_residual = residual
                return Iterate(point.x, residual, steps)
            sigma = (self._first_residual or 0.0) / math.sqrt(functional.space.cells)
            if rtol and residual <= sigma:
                estimate = root_sum(functional.comm, functional.error_indicators(point.x))
                if residual <= self._gamma * estimate:
                    return Iterate(point.x, residual, steps)
            point = self._next(peaks, point, direction, residual)
        raise ConvergenceError(
            f"The residual is still {residual:.1e} after max_steps={self._max_steps} steps of "
            "steepest descent. Raise max_steps, or use the default method.",
            point.x,
        )

    def _next(
        self, peaks: PeakSelection, point: DescentPoint, direction: Array, residual: float
    ) -> DescentPoint:
        """The peak of the first direction (18), turned by a step (20), that passes (21)."""
        metric = peaks.functional.metric
        basis, coordinates = peaks.frame(point.x)
        v, t = basis[-1], coordinates[-1]
        # The paper's powers of two, in the unit that gives the peak length one.
        direction = metric.complement(direction, peaks.support) / t
        first = math.floor(math.log2(residual / t)) + 1
        for m in range(first, first + OPTIONS.max_halvings):
            turned = v + self._step / 2.0**m * direction
            turned /= metric.norm(turned)
            new = peaks(point.x + t * (turned - v), OPTIONS.trial_peak * residual)
            if new and new.energy - point.energy <= -t * residual * metric.norm(turned - v) / 2:
                return new
        raise ConvergenceError(
            f"No step lowers the peak at energy {point.energy:.6g}. Try another guess.", point.x
        )
