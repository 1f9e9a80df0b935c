"""Step-size control.

A scheme either proposes each size, by `step_factor`. Or the sizes only halve and double, so that
few of them need a factorisation.
"""

import math
from dataclasses import dataclass, replace

from ..support.errors import ConvergenceError
from ..support.progress import logger
from .stepper import FlowState, TimeStep, TimeStepper

# Step sizes that differ by less than this fraction count as equal.
ROUNDING = 1e-7
# A step below this fraction of the time would be lost in rounding.
_RESOLUTION = 1e-13
# The step stops doubling at this multiple of the first, well before its square overflows.
_MAX_GROWTH = 2.0**70
# A proposed step aims at this fraction of the tolerance, and shrinks by this factor at most.
_AIM, _LEAST_FACTOR = 0.2, 1e-3


class StepTooSmallError(ConvergenceError):
    """The tolerance cannot be met above the smallest step size."""


@dataclass(frozen=True)
class ControllerOptions:
    """The tuning constants of `StepController`.

    Attributes:
        safety: The step may double if its error would then stay below this fraction of the
            tolerance.
        patience: The number of successive steps that must allow it, since a new size is costly.
        max_halvings: The limit after one rejection; a huge or infinite error says little about
            the right size.
        even: Whether the last two steps before a requested time are made equal, since a multistep
            formula recovers slowly from a short one.
    """

    safety: float = 0.8
    patience: int = 3
    max_halvings: int = 10
    even: bool = False


@dataclass
class StepController:
    """Accepts or rejects steps, and chooses their size as if the local error were ∝ dt^order.

    Attributes:
        adaptive: If false, every step is accepted and the size stays.
        streak: The number of successive steps that have allowed doubling.
    """

    adaptive: bool
    first_dt: float
    min_dt: float
    options: ControllerOptions
    streak: int = 0

    def advance[S: FlowState](self, stepper: TimeStepper[S], state: S, until: float) -> TimeStep[S]:
        """The first acceptable step of the sizes state.dt / 2ᵏ, ending no later than `until`."""
        while True:
            dt, t = self.clipped(state, until)
            proposed = None
            try:
                step = stepper.step(state, dt)
            except ConvergenceError as error:
                if not self.adaptive:
                    raise
                halvings, cause = 1, str(error)
                logger.debug("The step of %g from t = %g is halved: %s", dt, state.t, cause)
            else:
                if not self.adaptive or step.error <= 1:
                    return step if step.end.t == t else step._replace(end=replace(step.end, t=t))
                needed = min(self.options.max_halvings, math.log2(step.error) / stepper.order)
                halvings, cause = max(math.ceil(needed), 1), "tol is unreachable."
                proposed = step.proposal and replace(step.start, dt=step.proposal)
            self.streak = 0
            state = proposed or state
            while not proposed and state.dt > dt * (1 + ROUNDING) / 2**halvings:
                state = replace(state, dt=state.dt / 2)
            if state.dt < (limit := max(self.min_dt, _RESOLUTION * state.t)):
                raise StepTooSmallError(
                    f"The step would fall below its limit, {limit:.1e}: {cause}"
                )

    def next_dt(self, step: TimeStep, order: int) -> float:
        """The size to try after an accepted step."""
        dt = step.start.dt
        if step.proposal:
            return min(step.proposal, _MAX_GROWTH * self.first_dt)
        if not self.adaptive or step.dt != dt:
            return dt
        self.streak = self.streak + 1 if step.error * 2**order < self.options.safety else 0
        if self.streak < self.options.patience or 2 * dt > _MAX_GROWTH * self.first_dt:
            return dt
        self.streak = 0
        return 2 * dt

    def clipped(self, state: FlowState, until: float) -> tuple[float, float]:
        """The size of the next step, shortened so as not to pass `until`, and the time after it."""
        dt, left = state.dt, until - state.t
        if left > dt * (1 + ROUNDING):
            dt = min(dt, left / 2) if self.options.even else dt
            return dt, state.t + dt
        return (dt if left >= dt * (1 - ROUNDING) and not self.options.even else left), until


def step_factor(error: float, order: int) -> float:
    """The factor on a step that brings an error ∝ dt^order safely within its tolerance of one."""
    return max((_AIM / error) ** (1 / order), _LEAST_FACTOR) if error else math.inf
