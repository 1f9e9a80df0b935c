"""The predictor and the step-size control of pseudo-arclength continuation. Collective."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ...algorithms.iterations.arclength import last_axis
from ...support.errors import ConvergenceError
from ...support.parallel import Array
from ...support.progress import logger
from ..options import OPTIONS
from ..parameter import Parameter
from .corrector import CurveType, beyond_the_corner, next_state
from .eigenspace import CriticalEigenspace
from .state import ContinuationState


class StepRejected(ConvergenceError):
    """A step has converged, but is too long.

    Attributes:
        fraction: The fraction of its length to try next, if that is known.
    """

    def __init__(self, reason: str, fraction: float | None = None) -> None:
        super().__init__(reason)
        self.fraction = fraction


class Detector(Protocol):
    """Finds the event on a step."""

    def max_length(self, state: ContinuationState) -> float:
        """An upper bound on the next step."""

    def event(
        self, first: ContinuationState, last: ContinuationState, *, shortest: bool
    ) -> ContinuationState | None:
        """The one event between two states, if there is one.

        Args:
            shortest: The step cannot be shortened, so its end stands for any event on it.

        Raises:
            StepRejected: If more may have happened on the step.
        """

    def unfolded(self, step: "ArclengthStep") -> Iterable[CriticalEigenspace]:
        """The unfolded branch points near a step, which `event` must have examined last."""


class ArclengthStep(NamedTuple):
    """The two ends of a step, and the event between them if there is one; all on one mesh."""

    first: ContinuationState
    event: ContinuationState | None
    last: ContinuationState


@dataclass(eq=False)
class ArclengthStepper:
    """Steps along a curve in one direction, within a parameter's span.

    Attributes:
        state: The last accepted state.
        max_change: The most that a step may change the parameter, if the user has said so.
        length: The step length Δs that is tried next, unless a bound is lower.
    """

    curve_type: CurveType
    detector: Detector
    state: ContinuationState
    parameter: Parameter
    max_change: float | None = None

    def __post_init__(self) -> None:
        self.length, self._short_steps = OPTIONS.first_length, 0
        self.restart(self.state)

    @property
    def at_end(self) -> bool:
        """Whether the curve leaves the span at the last state."""
        slope = self.state.parameter_direction
        return bool(slope) and self.state.point[-1] == self.parameter.end(slope)

    def attempt(self) -> ArclengthStep:
        """Take a predictor-corrector step, and choose the next step length.

        The step is shortened until the corrector and the detector both accept it: to the fraction
        that the rejection proposes, or to half if it proposes none, and every fourth time. If the
        tangent has turned by the angle θ, the next `length` is
        min(Δs `target_angle` / θ, 2 `length`, `max_length`).

        Raises:
            ConvergenceError: If even the shortest step fails.
        """
        first = self.state
        self._short_steps = self._short_steps + 1 if self.length < OPTIONS.same_point else 0
        if self._short_steps > OPTIONS.max_short_steps:
            raise ConvergenceError("Its steps stay very short, as where the energy is not smooth.")
        length = min(self.length, longest := self._max_length(), self.detector.max_length(first))
        for rejections in itertools.count():
            shortest = length <= min(OPTIONS.min_length, longest / 100)
            if (
                rejections
                and length <= OPTIONS.corner_length
                and (step := self._round_a_corner(length))
            ):
                return step
            try:
                guess, normal, length = self._predictor(length, extend=not rejections)
                last = next_state(self.curve_type, first, guess, normal, length)
                if not self._in_span(last.point[-1]):
                    raise ConvergenceError("The curve leaves the span.")
                angle = 0.0 if shortest else self._check_step(last)
                event = self.detector.event(first, last, shortest=shortest)
                if event is not None and not self._in_span(event.point[-1]):
                    raise ConvergenceError("The curve leaves the span and returns.")
            except (ConvergenceError, np.linalg.LinAlgError) as error:
                logger.debug("A step of %.2g from %.10g fails. %s", length, first.point[-1], error)
                if shortest:
                    raise
                fraction = error.fraction if isinstance(error, StepRejected) else None
                if fraction and 0 < fraction < 1 and rejections % 4 < 3:
                    length = min(fraction * length, self.detector.max_length(first))
                else:
                    self.length = length = length / 2
            else:
                break
        ideal = length * OPTIONS.target_angle / angle if angle else math.inf
        self.length = max(min(ideal, 2 * self.length, OPTIONS.max_length), OPTIONS.min_length)
        return ArclengthStep(first, event, last)

    def _round_a_corner(self, length: float) -> ArclengthStep | None:
        """The step past a change of the contact set, if one lies within twice this length."""
        first, beyond = self.state, self.state.point + 2 * length * self.state.tangent
        if first.keeps_contact_at(beyond):
            return None
        last = beyond_the_corner(first, beyond, OPTIONS.corner_step * length)
        if not self._in_span(last.point[-1]):
            return None
        self.length = OPTIONS.first_length / OPTIONS.corner_step
        return ArclengthStep(first, self.detector.event(first, last, shortest=True), last)

    def accept(self, state: ContinuationState) -> None:
        """Move to the end of a step."""
        first, system = self.state, state.system
        self._last_length = system.length(state.point - first.point)
        before = first.tangent / system.length(first.tangent)
        self.state, self._curvature = state, (state.tangent - before) / self._last_length
        if not state.eigenspace.at.has_contact_of(first.eigenspace.at):
            self._curvature = 0 * before

    def restart(self, state: ContinuationState) -> None:
        """Move to any state, on any mesh, and forget the curvature y''."""
        self.state, self._curvature, self._last_length = state, 0 * state.tangent, 0.0

    def _taylor(self, length: float) -> Array:
        """y + Δs y' + Δs² y'' / 2, without y'' if that comes from a far shorter step."""
        weight = length**2 / 2 if length <= 4 * self._last_length else 0.0
        return self.state.point + length * self.state.tangent + weight * self._curvature

    def _predictor(self, length: float, *, extend: bool) -> tuple[Array, Array, float]:
        """The prediction, the corrector's normal and Δs. At the span's end, λ is fixed instead.

        Args:
            extend: Whether the step may grow a little in order to reach that end.
        """
        state, parameter = self.state, self.parameter
        value, normal = state.point[-1], state.tangent
        extended = length * (1 + OPTIONS.max_extension * (extend and not self.max_change))
        beyond = self._taylor(extended)[-1]
        guess, end = self._taylor(length), parameter.end(beyond - value)
        if not parameter.low < beyond < parameter.high and end != value != beyond:
            for _ in range(2):
                extended *= (end - value) / (self._taylor(extended)[-1] - value)
            guess, normal = self._taylor(extended), last_axis(guess) * (end - value)
            guess[-1], length = end, max(extended, min(length, OPTIONS.min_length))
        return guess, normal, length

    def _in_span(self, value: float) -> bool:
        parameter = self.parameter
        slack = OPTIONS.precision * min(parameter.unit(value), parameter.width)
        return parameter.low - slack <= value <= parameter.high + slack

    def _check_step(self, last: ContinuationState) -> float:
        """Reject a step that has left the curve or is too long, and return the tangent's turn.

        On one smooth curve the chord nearly bisects the angle between the tangents.
        """
        first, system, most = self.state, self.state.system, OPTIONS.max_angle
        angle = system.angle(first.tangent, last.tangent)
        bisector = first.tangent + last.tangent / system.length(last.tangent)
        # With corners on the step, the chord may lie along either tangent.
        off = most / 4 if last.eigenspace.at.has_contact_of(first.eigenspace.at) else most
        if angle > most or system.angle(last.point - first.point, bisector) > off:
            raise ConvergenceError("The curve has a corner, or the step has left it.")
        change, limit = abs(last.point[-1] - first.point[-1]), self.max_change
        if limit and change > limit and not self.parameter.equal(change, limit):
            raise StepRejected("The step exceeds max_step.", 0.99 * limit / change)
        return angle

    def _max_length(self) -> float:
        """The bound on Δs from the limits on the changes of λ and of max |u|."""
        state, system = self.state, self.state.system
        _, functional, x, _ = state.eigenspace.at
        speed = functional.space.max_norm(system.unknowns(state.tangent))
        change = self.max_change or OPTIONS.span_fraction * self.parameter.width
        return 1 / max(
            1 / OPTIONS.max_length,
            speed / (OPTIONS.peak_fraction * max(functional.space.peak(x), system.rms)),
            abs(state.tangent[-1]) / change,
        )
