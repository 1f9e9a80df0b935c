"""Where the curve of an event turns back in its second parameter, as at a cusp. Collective."""

import math
from dataclasses import replace

from scipy.optimize import brentq

from ..options import OPTIONS
from ..stepping.corrector import corrected_state
from ..stepping.state import ContinuationState
from ..stepping.stepper import ArclengthStep
from .location import EventCurve


class TurningPointDetector:
    """The `Detector` for the curve of an event. Its test function is dλ/ds."""

    def max_length(self, state: ContinuationState) -> float:
        """Nothing but the curve's shape limits a step."""
        return math.inf

    def event(
        self, first: ContinuationState, last: ContinuationState, *, shortest: bool
    ) -> ContinuationState | None:
        """The root of dλ/ds on a step, by Brent's method in the fraction of its chord."""
        if first.slope * last.slope >= 0:
            return None
        # The tangent comes from second differences, so a smaller slope may be their error.
        if max(abs(first.slope), abs(last.slope)) <= OPTIONS.multiple_eigenvalue:
            return None
        states, chord = {0.0: first, 1.0: last}, last.point - first.point

        def slope(t: float) -> float:
            if t not in states:
                guess, length = first.point + t * chord, first.system.length(chord)
                states[t] = corrected_state(EventCurve, first.warm_start, guess, chord, length)
            # The error of λ is about the square of the slope.
            return states[t].slope if states[t].slope ** 2 > OPTIONS.precision else 0.0

        root = brentq(slope, 0.0, 1.0, maxiter=OPTIONS.max_newton_steps, disp=False)
        return replace(states[root], kind="fold")

    def unfolded(self, step: ArclengthStep) -> tuple[()]:
        """See `Detector`. None are sought here."""
        return ()
