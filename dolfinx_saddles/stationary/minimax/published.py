"""The iteration of Heid and Wihler's Algorithm 1 on one mesh, as published."""

import math

from ...adaptivity.record import Iterate
from ...support.errors import ConvergenceError
from ...support.parallel import Array, dot, root_sum
from ..iterations.descent import Point, descend
from .peaks import Peaks

# Below this relative residual, (21) would compare energies at rounding level.
_ROUNDING = 1e-5
# For (21) the first peak is selected to this relative residual, and each trial to this share of
# the present residual.
_FIRST_PEAK, _TRIAL_PEAK = 1e-7, 1e-4
# So many halvings take a step below rounding.
_MOST_HALVINGS = 60


class SteepestDescent:
    """A `Descent` with the step rule (20)-(21) and the stopping rule (19); `step` is λ."""

    def __init__(self, gamma: float, step: float, max_steps: int) -> None:
        self._gamma, self._step, self._max_steps = gamma, step, max_steps
        self._first_residual: float | None = None

    def __call__(self, peaks: Peaks, point: Point, rtol: float) -> Iterate:
        """Iterate until (19) holds, whatever `rtol` is; but for `rtol=0` to solver precision."""
        space = peaks.space
        point = peaks(point.x, _FIRST_PEAK * space.norm(point.x)) or point
        for steps in range(self._max_steps + 1):
            # The steepest descent (17), and the residual's norm (12).
            direction = -space.metric.riesz(point.gradient)
            residual = math.sqrt(abs(dot(space.comm, direction, point.gradient)))
            if residual <= _ROUNDING * point.reach:
                rest = descend(space, peaks, point, rtol, self._max_steps)
                return rest._replace(steps=steps + rest.steps)
            # Section 5.3: one step on the first mesh, then σ = that residual / √cells in (19).
            if rtol and self._first_residual is None and steps == 1:
                self._first_residual = residual
                return Iterate(point.x, residual, steps)
            sigma = (self._first_residual or 0.0) / math.sqrt(space.cells) if rtol else 0.0
            if residual <= sigma and residual <= self._gamma * root_sum(
                space.comm, space.estimate(point.x)
            ):
                return Iterate(point.x, residual, steps)
            point = self._next(peaks, point, direction, residual)
        raise ConvergenceError(
            f"The residual is still {residual:.1e} after max_steps={self._max_steps} steps of "
            "steepest descent. Raise max_steps, or use the default method.",
            point.x,
        )

    def _next(self, peaks: Peaks, point: Point, direction: Array, residual: float) -> Point:
        """The peak of the first direction (18), turned by a step (20), that passes (21)."""
        metric = peaks.space.metric
        basis, at = peaks.frame(point.x)
        v, t = basis[-1], at[-1]
        # The paper's powers of two, in the unit that gives the peak length one.
        direction = metric.complement(direction, peaks.support) / t
        first = math.floor(math.log2(residual / t)) + 1
        for m in range(first, first + _MOST_HALVINGS):
            turned = v + self._step / 2.0**m * direction
            turned /= metric.norm(turned)
            new = peaks(point.x + t * (turned - v), _TRIAL_PEAK * residual)
            if new and new.energy - point.energy <= -t * residual * metric.norm(turned - v) / 2:
                return new
        raise ConvergenceError(
            f"No step lowers the peak at energy {point.energy:.6g}. Try another guess.", point.x
        )
