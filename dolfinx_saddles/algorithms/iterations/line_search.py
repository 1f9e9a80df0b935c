"""A line search for the strong Wolfe conditions, over any range of step lengths. Collective.

See Nocedal and Wright, "Numerical optimization", section 3.5. Where rounding hides the decrease,
the slope alone decides, as in Hager and Zhang, "A new conjugate gradient method with guaranteed
descent and an efficient line search".
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ...core.functional import Functional
from ...core.states import is_admissible
from ...support.parallel import Array

# One search lengthens its first step by at most this factor.
MOST_GROWTH = 1e3


@dataclass(frozen=True)
class LineSearchOptions:
    """The tuning constants of the line search.

    A search that is nearly exact makes up for a Hessian that changes quickly.

    Attributes:
        armijo: The constant of Wolfe's condition of sufficient decrease.
        curvature: That of his curvature condition.
        max_trials: Enough to shrink a step through all floating point numbers, and then to bisect
            to rounding.
        rounding: Differences of energies below this fraction of their terms are rounding errors.
    """

    armijo: float = 0.05
    curvature: float = 0.25
    max_trials: int = 120
    rounding: float = 1e-13


OPTIONS = LineSearchOptions()


class Trial(NamedTuple):
    """The state x + t d, with its energy, gradient and slope; these are NaN where undefined."""

    t: float
    x: Array
    energy: float
    gradient: Array
    slope: float


def energy_rounding(functional: Functional, x: Array, energy: float) -> float:
    """The change of the energy near a state that may be due to rounding alone."""
    terms = abs(energy) + functional.norm(x) ** 2 + functional.energy_norm(x) ** 2
    return OPTIONS.rounding * terms


class LineSearch:
    """Minimises the energy along a direction of descent, roughly."""

    def __init__(self, functional: Functional, start: Trial, direction: Array) -> None:
        self._functional, self._direction = functional, direction
        slope = functional.slope(start.x, start.gradient, direction)
        self.start = start._replace(t=0.0, slope=slope)
        self._rounding = energy_rounding(functional, start.x, start.energy)

    def at(self, t: float) -> Trial:
        """The state at a step length, retracted to the constraints."""
        functional = self._functional
        x = functional.retract(self.start.x + t * self._direction)
        if not is_admissible(functional, x):
            return Trial(t, x, math.nan, x, math.nan)
        energy, gradient = functional.value(x), functional.gradient(x)
        return Trial(t, x, energy, gradient, functional.slope(x, gradient, self._direction))

    def decreases(self, trial: Trial) -> bool:
        """Armijo's condition, to within rounding."""
        allowed = OPTIONS.armijo * trial.t * self.start.slope + self._rounding
        return trial.energy - self.start.energy <= allowed and math.isfinite(trial.slope)

    def search(self, trial: Trial) -> Trial | None:
        """A step that lowers the energy, sought from a first trial; `None` if there is none."""
        low, high, longest = self.start, None, MOST_GROWTH * trial.t
        for count in range(OPTIONS.max_trials):
            if self.decreases(trial) and abs(trial.slope) <= -OPTIONS.curvature * self.start.slope:
                return trial
            if self.decreases(trial) and trial.slope < 0:
                low = trial
            else:
                high = trial
            if high is None:
                if low.t >= longest:
                    break
                t = min(2 * low.t, 1.0) if low.t < 1 else 2 * low.t
            elif not low.t:
                t = high.t * self._shrinking(high, count)
            elif high.t > 2 * low.t:
                t = math.sqrt(low.t) * math.sqrt(high.t)
            elif math.isnan(high.slope) or not low.t < (t := (low.t + high.t) / 2) < high.t:
                # Close to where the energy is undefined, later steps would be short.
                break
            trial = self.at(t)
        return low if low.t else None

    def _shrinking(self, high: Trial, count: int) -> float:
        """The factor at which the slopes' secant vanishes; its floor falls with each trial."""
        least = 2.0 ** -(count + 1)
        secant = self.start.slope / (self.start.slope - high.slope) if high.slope > 0 else 0.0
        return min(max(secant, least), 0.8)
