"""The iteration of Heid and Wihler's Algorithm 1 on one mesh, as published."""

import math

from ..adaptivity.estimate import Estimator, root_sum
from ..adaptivity.loop import Iterate
from ..discretization.elements import FiniteElements
from ..discretization.metric import Metric
from ..errors import ConvergenceError
from ..parallel import Array, dot
from .descent import Point, descend
from .peaks import Peaks


class SteepestDescent:
    """Steepest descent with the step rule (20)-(21) and the stopping rule (19)."""

    def __init__(self, gamma: float, step: float) -> None:
        self._gamma, self._step = gamma, step
        self._first_residual: float | None = None

    def __call__(
        self, peaks: Peaks, point: Point, rtol: float, estimator: Estimator, max_steps: int
    ) -> Iterate:
        """Iterate as far as the paper does, or for `rtol=0` to solver precision."""
        space = peaks.space

        def estimate(x: Array) -> float:
            return root_sum(space, estimator.critical_point(x))

        for steps in range(max_steps + 1):
            direction = -space.metric.riesz(point.gradient)
            residual = math.sqrt(abs(dot(space.comm, direction, point.gradient)))
            if residual <= 1e-5 * point.reach:
                # From here on (21) would compare energies at rounding level.
                rest = descend(space, peaks, point, rtol, max_steps)
                return rest._replace(steps=steps + rest.steps)
            if rtol and self._first_residual is None and steps == 1:
                self._first_residual = residual
                return Iterate(point.x, residual, steps)
            sigma = (self._first_residual or 0.0) / math.sqrt(space.cells) if rtol else 0.0
            if residual <= sigma and residual <= self._gamma * estimate(point.x):
                return Iterate(point.x, residual, steps)
            point = self._next(peaks, point, direction, residual)
        raise ConvergenceError(
            f"The residual is still {residual:.1e} after max_steps={max_steps} steps of steepest "
            "descent. Raise max_steps, or use the default method.",
            point.x,
        )

    def _next(self, peaks: Peaks, point: Point, direction: Array, residual: float) -> Point:
        metric = peaks.space.metric
        basis, at = peaks.frame(point.x)
        v, t = basis[-1], at[-1]
        # The paper's powers of two, in the unit that gives the peak length one.
        direction = metric.complement(direction, peaks.support) / t
        first = math.floor(math.log2(residual / t)) + 1
        for m in range(first, first + 60):
            turned = v + self._step / 2.0**m * direction
            turned /= metric.norm(turned)
            new = peaks(point.x + t * (turned - v), 1e-4 * residual)
            if new and new.energy - point.energy <= -t * residual * metric.norm(turned - v) / 2:
                return new
        raise ConvergenceError(
            f"No step lowers the peak at energy {point.energy:.6g}. Try another guess.", point.x
        )


def use_published_product(space: FiniteElements) -> None:
    """Make (29) the metric, with ν the least reaction, and solve with it exactly."""
    matrix = space.matrix(diffusion=1, mass=space.problem._least_reaction + space.mass_term)
    space.metric = Metric(space.comm, matrix, space.solvers.definite(matrix))
