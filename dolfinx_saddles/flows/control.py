"""The one step controller. Steps halve and double, so that few sizes need a factorisation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ..support.errors import ConvergenceError

# A step that differs from the wanted one by less than this fraction is the wanted one.
ROUNDING = 1e-7
# A step below this fraction of the time would be lost in rounding.
_RESOLUTION = 1e-13
# The step stops doubling at this multiple of the first, well before its square overflows.
_LONGEST = 2.0**70


class Trial(Protocol):
    """A step that has been computed, but not accepted."""

    @property
    def excess(self) -> float:
        """Its error over what is allowed."""


class Step[T: Trial](NamedTuple):
    """A step of length `dt` that ends at `t`; it is shorter than `wanted` if a stop cut it."""

    wanted: float
    dt: float
    t: float
    trial: T


@dataclass
class StepController:
    """Chooses the length of steps from their errors.

    Attributes:
        adaptive: Otherwise every step is taken as it is wanted.
        power: The error grows like this power of the step.
        headroom: The step doubles if its error would then stay below this share of the limit.
        patience: The number of steps in a row that must allow it; a new size costs a set-up.
        most_halvings: At one time, since a wild step says little about the right one.
        shortest: The flow fails rather than go below this.
        first: The first step that was wanted.
        calm: How many steps in a row have allowed doubling.
    """

    adaptive: bool
    power: int
    headroom: float
    patience: int
    shortest: float
    first: float
    most_halvings: int = 10
    calm: int = 0

    def fit[T: Trial](
        self, wanted: float, start: float, until: float, attempt: Callable[[float, float], T]
    ) -> Step[T]:
        """The first `attempt(wanted, dt)` that is accurate enough, with ever shorter steps."""
        while True:
            dt, t = clipped(wanted, start, until)
            try:
                trial = attempt(wanted, dt)
            except ConvergenceError as error:
                if not self.adaptive:
                    raise
                halvings, cause = 1, str(error)
            else:
                if not self.adaptive or trial.excess <= 1:
                    return Step(wanted, dt, t, trial)
                halvings, cause = self._halvings(trial.excess), "tol is unreachable."
            self.calm = 0
            while wanted > dt * (1 + ROUNDING) / 2**halvings:
                wanted /= 2
            if wanted < (least := max(self.shortest, _RESOLUTION * start)):
                raise ConvergenceError(f"The step would fall below its limit, {least:.1e}: {cause}")

    def following[T: Trial](self, step: Step[T]) -> float:
        """The length to try after an accepted step."""
        if not self.adaptive or step.dt != step.wanted:
            return step.wanted
        self.calm = self.calm + 1 if step.trial.excess * 2**self.power < self.headroom else 0
        if self.calm < self.patience or 2 * step.wanted > _LONGEST * self.first:
            return step.wanted
        self.calm = 0
        return 2 * step.wanted

    def _halvings(self, excess: float) -> int:
        needed = math.log2(excess) / self.power
        return max(math.ceil(needed), 1) if needed < self.most_halvings else self.most_halvings


def clipped(dt: float, start: float, until: float) -> tuple[float, float]:
    """The step to take so as not to pass `until`, and the time after it."""
    left = until - start
    if left > dt * (1 + ROUNDING):
        return dt, start + dt
    return (dt if left >= dt * (1 - ROUNDING) else left), until
