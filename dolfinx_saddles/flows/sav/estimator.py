"""Whether a step is accurate enough, and whether the run so far is to be trusted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ...discretization.protocol import Split
from ...discretization.states import l2_length
from ..scales import fluctuation, least_resolved, magnitude, mean_norm, motion
from .auxiliary import SAVStep
from .linearization import GrowthMode, StepLinearization
from .schemes import Scheme, TimeLevel, extrapolate
from .splitting import Splitting

# Errors are relative to the state's size, but to no less than this share of the largest so far.
_FADED = 1e-6
# A first step that moves less than this share of the state has no direction to compare with.
_STILL = 1e-9
# A growing mode gathers the errors of some tens of steps, so each gets this share of tol.
_GROWTH_SHARE = 0.1
# A step that raises the energy counts as this far over the limit, which halves it once.
_ROSE = 2.0
# The iterations for an estimate that has no earlier one to build on.
_THOROUGH = 20
# An error below this fraction of |u| may be rounding, and is always allowed.
_ROUNDING = 1e-14
# The distance to a prediction is about this many times the true error of the time derivative. The
# split's error is weighted alike, since it too adds up with one sign over many steps.
_SPLIT_WEIGHT = 6

# Where the result is doubtful: the relative error of one fixed step;
_DOUBTFUL_STEP = 0.05
# and with tol, an error above this multiple of tol^(2/3), which control leaves in a stable flow.
_DOUBTFUL_TOTAL = 2.0
# An error that has passed by the time of a result is harmless, unless it was too large for its
# linear estimate to follow it back.
NONLINEAR = 0.1


class StepError(NamedTuple):
    """A step with its error over what is allowed, and what was learnt on the way.

    Attributes:
        size: That of the new state in L², from its fluctuation and the motion of its mean.
    """

    stride: SAVStep
    excess: float = 0.0
    local: float = 0.0
    size: float = 0.0
    linearization: StepLinearization | None = None
    mode: GrowthMode | None = None


@dataclass
class ErrorEstimator:
    """Estimates errors in L².

    Attributes:
        started: The time of the first level since the last start.
        errors: The estimated error of each level.
        largest: The largest size of the state so far.
        summed: The sum of the steps' own errors.
        mode: The least stable mode.
    """

    space: Split
    scheme: Scheme
    tol: float | None
    started: float
    errors: list[TimeLevel] = field(default_factory=list)
    largest: float = 0.0
    summed: float = 0.0
    mode: GrowthMode | None = None

    @property
    def _expected(self) -> float:
        """The relative error that control leaves in a stable flow, at most."""
        return _DOUBTFUL_TOTAL * (self.tol or 0.0) ** (2 / 3)

    def verdict(self, stride: SAVStep, energy: float, splitting: Splitting) -> StepError:
        """By the errors of time derivative, split and growth; `energy` is the one before."""
        if self.tol is None:
            return StepError(stride)
        rose = self.space.energy(stride.new.x) > energy + splitting.rounding(stride)
        own, least = self._size(stride), _ROUNDING * magnitude(self.space, stride.new.x) / self.tol
        if not (size := max(own, splitting.ahead(stride), _FADED * self.largest, least)):
            return StepError(stride)
        linearization = StepLinearization(self.scheme, stride)
        split = _SPLIT_WEIGHT * linearization.step_error(iterations=1)
        growth, mode = linearization.growth_error(self.mode, 1 if self.mode else _THOROUGH)
        local = max(self._predictor_corrector(stride, size, least), split)
        excess = max(local / size, growth / _GROWTH_SHARE) / self.tol
        return StepError(stride, max(excess, _ROSE * rose), local, own, linearization, mode)

    def accept(self, verdict: StepError, new: TimeLevel, kept: slice, *, follow: bool) -> None:
        """Take note of a step, after which the levels `kept` stay; `follow` the error or not."""
        if self.tol is None:
            return
        error = self.errors[-1]._replace(t=new.t)
        if verdict.linearization is not None and follow:
            error = verdict.linearization.carried(self.errors, new, verdict.local)
        self.errors, self.mode = [*self.errors[kept], error], verdict.mode
        self.summed, self.largest = self.summed + verdict.local, max(self.largest, verdict.size)

    def amplified(self, at_least: float) -> float:
        """The relative error, if it passes `at_least`, the steps' sum and what tol leads one to
        expect; else zero.
        """
        if self.tol is None:
            return 0.0
        error = l2_length(self.space, self.errors[-1].x)
        size = max(self.largest, least_resolved(self.space, self.errors[-1].x))
        doubtful = error > max(max(self._expected, at_least) * size, self.summed)
        return error / size if doubtful else 0.0

    def too_long(self, stride: SAVStep, ahead: float, drag: float, growth: float) -> bool:
        """Whether a fixed step is far off a fully implicit one, or off the growth of a mode.

        Bounds on its drag and its growth clear most steps without a solve.

        Args:
            ahead: The L² distance that the mean is about to cover.
        """
        stage, space = stride.stages[-1], self.space
        self.largest = max(self.largest, self._size(stride))
        size = max(self.largest, ahead, least_resolved(space, stride.new.x)) or math.inf
        unstable = self.scheme.growth_error(drag, growth) > _DOUBTFUL_STEP
        lag = stride.reach * drag * l2_length(space, stage.end.x - stage.guess) / size
        if not unstable and lag <= _DOUBTFUL_STEP:
            return False
        linearization = StepLinearization(self.scheme, stride)
        if linearization.step_error(_THOROUGH) / size > _DOUBTFUL_STEP:
            return True
        return unstable and linearization.growth_error(None, _THOROUGH)[0] > _DOUBTFUL_STEP

    def _size(self, stride: SAVStep) -> float:
        space, new = self.space, stride.new
        speed = mean_norm(space, new.x - stride.levels[-1].x) / stride.dt
        moving = motion(space, new.x, speed, new.t - self.started)
        return math.hypot(fluctuation(space, new.x), moving)

    def _predictor_corrector(self, stride: SAVStep, size: float, least: float) -> float:
        """Half the distance to what earlier levels predict; a move below `least` is rounding."""
        space, new, auxiliary = self.space, stride.new, stride.auxiliary
        levels: Sequence[TimeLevel] = stride.levels[-self.scheme.order - 1 :]
        if len(levels) > 1:
            return l2_length(space, new.x - extrapolate(levels, new.t).x) / 2
        # Nothing predicts the first step, so two half steps check it.
        half = auxiliary.step(self.scheme, levels, stride.dt / 2).new
        miss = l2_length(
            space, new.x - auxiliary.step(self.scheme, [*levels, half], stride.dt / 2).new.x
        )
        moved = max(l2_length(space, new.x - levels[0].x), _STILL * size, least)
        # Their miss is half of a first order step's error.
        return 2 * max(miss, size * (miss / moved) ** 2)
