"""The local and the global error of an SAV flow in L². Everything here is collective."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from ...core.states import l2_norm
from ...discretization.split import SplitEnergy
from ..scales import magnitude, noise_floor
from .auxiliary import SAVStep
from .linearization import GrowthMode, StepLinearization
from .options import OPTIONS
from .schemes import Levels, TimeLevel, extrapolate

# An error below this fraction of |u| may be rounding, and is always allowed.
_ROUNDING = 1e-14


class StepError(NamedTuple):
    """The error estimate of a step.

    Attributes:
        ratio: The largest of the relative errors over its tolerance.
        local: The absolute local error.
    """

    ratio: float = 0.0
    local: float = 0.0
    linearization: StepLinearization | None = None
    mode: GrowthMode | None = None


@dataclass(frozen=True)
class ErrorEstimator:
    """What the error estimates keep from step to step.

    Attributes:
        errors: The estimated global error at each time level.
        largest: The largest norm of the solution so far.
        summed: The sum of the local errors.
        mode: The least stable mode.
    """

    errors: Levels
    largest: float
    summed: float = 0.0
    mode: GrowthMode | None = None

    def local_error(self, step: SAVStep, norm: float, tol: float) -> StepError:
        """The errors of a step, with ratio = max(local / norm, growth / growth_tolerance) / tol.

        The local error is the larger of the truncation error and the weighted splitting error.
        """
        rounding = _ROUNDING * magnitude(step.system.functional, step.new.x) / tol
        if not (norm := max(norm, OPTIONS.decayed * self.largest, rounding)):
            return StepError()
        linearization = StepLinearization(step)
        splitting = OPTIONS.splitting_weight * linearization.splitting_error(iterations=1)
        iterations = 1 if self.mode else OPTIONS.cold_iterations
        growth, mode = linearization.growth_error(self.mode, iterations)
        local = max(_truncation_error(step, norm, rounding), splitting)
        ratio = max(local / norm, growth / OPTIONS.growth_tolerance) / tol
        return StepError(ratio, local, linearization, mode)

    def after(self, error: StepError, new: TimeLevel, kept: slice, *, propagate: bool) -> Self:
        """The estimator after an accepted step, with the earlier levels `kept`."""
        last = self.errors[-1]._replace(t=new.t)
        if error.linearization is not None and propagate:
            last = error.linearization.propagate(self.errors, new, error.local)
        errors, summed = [*self.errors[kept], last], self.summed + error.local
        return replace(self, errors=errors, summed=summed, mode=error.mode)

    def amplified_error(self, functional: SplitEnergy, tol: float, at_least: float) -> float:
        """The relative global error if an instability has amplified it, and otherwise zero.

        It must exceed `at_least`, the sum of the local errors, and what a stable flow would leave.
        """
        error = l2_norm(functional, self.errors[-1].x)
        norm = max(self.largest, noise_floor(functional, self.errors[-1].x))
        allowed = max(OPTIONS.max_global_error * tol ** (2 / 3), at_least) * norm
        return error / norm if error > max(allowed, self.summed) else 0.0


def is_too_long(step: SAVStep, norm: float, explicit: float, growth: float) -> bool:
    """Whether a fixed step has a large splitting error relative to `norm`, or a large growth error.

    Upper bounds on the two arguments of `Scheme.growth_error` clear most steps without a solve.
    """
    euler, functional, limit = step.solves[-1], step.system.functional, OPTIONS.max_step_error
    norm = max(norm, noise_floor(functional, step.new.x)) or math.inf
    unstable = step.scheme.growth_error(explicit, growth) > limit
    lag = step.dt_over_h * explicit * l2_norm(functional, euler.end.x - euler.predictor)
    if not unstable and lag / norm <= limit:
        return False
    linearization = StepLinearization(step)
    if linearization.splitting_error(OPTIONS.cold_iterations) / norm > limit:
        return True
    return unstable and linearization.growth_error(None, OPTIONS.cold_iterations)[0] > limit


def _truncation_error(step: SAVStep, norm: float, rounding: float) -> float:
    """½ ‖uⁿ⁺¹ - P(tⁿ⁺¹)‖, where P interpolates the last p + 1 levels; at first, by step doubling.

    P is not the scheme's predictor. The half is about six times the error of Crank-Nicolson.
    """
    system, scheme, new, functional = step.system, step.scheme, step.new, step.system.functional
    levels = step.levels[-scheme.order - 1 :]
    if len(levels) > 1:
        return l2_norm(functional, new.x - extrapolate(levels, new.t).x) / 2
    half = system.step(scheme, levels, step.dt / 2).new
    full = system.step(scheme, [*levels, half], step.dt / 2).new
    difference = l2_norm(functional, new.x - full.x)
    moved = max(l2_norm(functional, new.x - levels[0].x), OPTIONS.stationary * norm, rounding)
    # The difference is half of the error of a first order step. difference / moved is about dt over
    # the flow's time scale, whose square predicts the error of the steps that follow.
    return 2 * max(difference, norm * (difference / moved) ** 2)
