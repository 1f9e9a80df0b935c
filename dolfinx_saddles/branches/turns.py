"""Where the curve of an event turns back in its second parameter: a cusp, or an isola's birth."""

import math
from dataclasses import replace

from .course import Course
from .events import LEVEL, Passage
from .station import Station

# The parameter's error is the square of what is left of its rise.
_LEVEL_ENOUGH, _MOST_STEPS = 1e-5, 20


class Turns:
    """Takes the place of `Lookout` on such a curve."""

    def __init__(self, course: Course) -> None:
        self._reach = course.reach

    def forget(self) -> None:
        """It remembers nothing."""

    def room(self, here: Station) -> float:
        """Nothing lies ahead that limits a step."""
        return math.inf

    def leap(self, here: Station, longest: float) -> None:
        """Nor must anything be leapt over."""

    def passage(self, here: Station, there: Station, *, shortest: bool) -> Passage:
        """The step, with its turning point, which the rule of false position finds."""
        unit, ends = here.family.units[-1], [here, there]
        rises = [end.tangent[-1] / unit for end in ends]
        if rises[0] * rises[1] >= 0 or max(map(abs, rises)) <= LEVEL:
            return Passage(None, there)
        length = here.family.length(there.place - here.place)
        turn = min(ends, key=lambda end: abs(end.tangent[-1]))
        for _ in range(_MOST_STEPS):
            if abs(turn.tangent[-1]) <= _LEVEL_ENOUGH * unit:
                break
            chord = ends[1].place - ends[0].place
            guess = ends[0].place + rises[0] / (rises[0] - rises[1]) * chord
            turn = self._reach(here.soft.footing, guess, chord, length)
            side = int(turn.tangent[-1] * rises[0] <= 0)
            ends[side], rises[side] = turn, turn.tangent[-1] / unit
        return Passage(replace(turn, kind="fold"), there)
