"""Where the curve of an event turns back in its second parameter, as at a cusp. Collective."""

import math
from dataclasses import replace

from ..stepping.corrector import corrected_state
from ..stepping.state import ContinuationState
from .location import EventCurve


class TurningPointDetector:
    """The `Detector` for the curve of an event. Its test function is dλ/ds."""

    def max_length(self, state: ContinuationState) -> float:
        """Nothing but the curve's shape limits a step."""
        return math.inf

    def event(
        self, first: ContinuationState, last: ContinuationState, *, shortest: bool
    ) -> ContinuationState | None:
        """The turning point on a step, by the rule of false position."""
        system, ends = first.system, [first, last]
        options, length = system.options, system.length(last.point - first.point)
        slopes = [end.tangent[-1] / system.units[-1] for end in ends]
        # The tangent comes from second differences, and the error of λ is the square of the rise.
        if slopes[0] * slopes[1] >= 0 or max(map(abs, slopes)) <= options.multiple_eigenvalue:
            return None
        turn = min(ends, key=lambda end: abs(end.tangent[-1]))
        for _ in range(options.max_newton_steps):
            if (turn.tangent[-1] / system.units[-1]) ** 2 <= options.precision:
                break
            chord = ends[1].point - ends[0].point
            guess = ends[0].point + slopes[0] / (slopes[0] - slopes[1]) * chord
            turn = corrected_state(EventCurve, first.warm_start, guess, chord, length)
            side = int(turn.tangent[-1] * slopes[0] <= 0)
            ends[side], slopes[side] = turn, turn.tangent[-1] / system.units[-1]
        return replace(turn, kind="fold")
