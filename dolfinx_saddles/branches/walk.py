"""Following a curve in one direction, from station to station, until there is a reason to end.

Everything here is collective.
"""

import math
from collections.abc import Callable
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from ..stationary.iterations.arclength import last_axis
from ..support.errors import ConvergenceError
from ..support.parallel import Array
from ..support.progress import logger
from .between import passes, same
from .course import Course
from .events import LEVEL, Lookout, Passage
from .meshes import Meshes, Solver, carried
from .record import Record, Recorder
from .singular import located
from .soft import Footing
from .station import Station
from .turns import Turns

# The first, the longest and the shortest step, in units of length. The last locates an event.
_FIRST, _LONGEST, _SHORTEST = 0.05, 0.2, 1e-7
# A step changes the parameter by at most this share of the span, so that a picture is smooth,
_OF_THE_SPAN = 1 / 12
# and u nowhere by more than this share of its peak, since L² hardly sees a spike.
_OF_THE_PEAK = 0.25
# The angle by which the tangent is to turn in a step, and beyond which it may be another curve's.
_TURN, _SHARPEST = 0.2, 0.5
# A step that would end within this share of itself from the span's end goes all the way.
_STRETCH = 0.2
# A state this many times its first size has run away,
_RUNAWAY = 1e6
# as has one that keeps moving within this share of the span from its end.
_ASYMPTOTE = 1e-6
# The corrector may move this far, as a step, on a new mesh.
_NEW_MESH = 1.0


class End(StrEnum):
    """Why a direction ended; a failure adds its cause."""

    SPAN = "reached the end of the span"
    STOP = "stop returned true"
    LOOP = "closed a loop"
    IMAGE = "turns into its own image under a continuous symmetry"
    INTERRUPT = "interrupted by Ctrl-C"
    LIMIT = "reached max_points"
    RUNAWAY = "the solution grows without bound"
    FAILURE = "cannot go on"


class Orders(NamedTuple):
    """What the user has asked of a walk, besides its course.

    Attributes:
        verdict: Shows a row as progress, and tells whether the user ends the walk there.
    """

    recorder: Recorder
    verdict: Callable[[dict], End | None]
    max_step: float | None
    max_points: int


class Walk:
    """One direction of a branch.

    Args:
        ahead: A branch point that is known to come first.

    Attributes:
        records: The start's, and those that have followed.
    """

    def __init__(
        self, course: Course, orders: Orders, start: Station, first: Record, ahead: Station | None
    ) -> None:
        self._course, self._orders, self._parameter = course, orders, course.parameters[-1]
        self._start = self._here = start
        self.records, self._meshes = [first], Meshes(course)
        self._lookout = Turns(course) if course.tracked else Lookout(ahead)
        self._length = _FIRST

    def run(self) -> str:
        """Walk, and say why it ended."""
        try:
            while not (end := self._arrived()):
                event, there = self._passage()
                mirrored = event is not None and self._mirrors(event, there)
                for station in filter(None, (event, None if mirrored else there)):
                    self.records.append(self._orders.recorder(station))
                    if self._closes():
                        return End.LOOP
                    if end := self._orders.verdict(self.records[-1].row):
                        return end
                if mirrored:
                    return End.IMAGE
                self._here = there
        except ConvergenceError as error:
            return f"{End.FAILURE}: {error}"
        except KeyboardInterrupt:
            return End.INTERRUPT
        return end

    def _arrived(self) -> End | None:
        here, parameter = self._here, self._parameter
        left, rise = parameter.end(here.tangent[-1]) - here.place[-1], here.tangent[-1]
        if not left and abs(rise) > LEVEL * here.family.units[-1]:
            return End.SPAN
        if len(self.records) >= self._orders.max_points:
            return End.LIMIT
        fading = [abs(parameter.end(rise) - record.numbers[-1]) for record in self.records[-3:]]
        near = max(fading) <= _ASYMPTOTE * min(parameter.width, here.family.units[-1])
        creeps = (
            near
            and len(fading) == 3
            and fading[0] > fading[1] > fading[2]
            and self._length > _FIRST / 10
        )
        if creeps or here.family.height > _RUNAWAY * self._start.family.height:
            return End.RUNAWAY
        return None

    def _passage(self) -> Passage:
        """The next step that holds, on a mesh that does."""
        while True:
            passage = self._lookout.leap(self._here, self._longest()) or self._stride()
            if not self._meshes.adaptive:
                return passage
            event, there = passage
            finer = event and self._meshes.resolved(event, _relocator(event, self._course))
            if finer is event:
                finer = self._meshes.resolved(there, self._solver(there))
                if finer is there or (event is None and _alike(finer, there)):
                    coarse = self._meshes.coarsened(finer, self._solver(there))
                    return Passage(event, coarse if coarse and _alike(coarse, finer) else finer)
            # An event counts only if it shows between two stations of one mesh.
            assert finer is not None
            self._here = self._moved(finer)
            self._lookout.forget()

    def _stride(self) -> Passage:
        """An ordinary step, halved until it holds."""
        here = self._here
        length = min(self._length, self._longest(), self._lookout.room(here))
        while True:
            try:
                there = self._stepped(length)
                turn = math.acos(np.clip(here.family.cosine(here.tangent, there.tangent), -1, 1))
                if turn > _SHARPEST and length > _SHORTEST:
                    raise ConvergenceError("The branch has a corner.")
                passage = self._lookout.passage(here, there, shortest=length <= _SHORTEST)
            except ConvergenceError as error:
                logger.debug("A step of %.2g from %.8g fails. %s", length, here.place[-1], error)
                if length <= _SHORTEST:
                    raise
                length /= 2
                continue
            self._length = max(length * np.clip(_TURN / (turn or _TURN / 2), 0.5, 2.0), _SHORTEST)
            return passage

    def _stepped(self, length: float) -> Station:
        here, parameter = self._here, self._parameter
        end = parameter.end(here.tangent[-1])
        left = (end - here.place[-1]) / here.tangent[-1] if here.tangent[-1] else math.inf
        stretch = 0.0 if self._orders.max_step else _STRETCH
        normal, guess = here.tangent, here.place + length * here.tangent
        if 0 < left <= (1 + stretch) * length:
            normal, guess = last_axis(guess) * here.tangent[-1], here.place + left * here.tangent
            guess[-1], length = end, max(left, _SHORTEST)
        there = self._course.reach(here.soft.footing, guess, normal, length)
        if not parameter.holds(there.place[-1]):
            raise ConvergenceError("The branch leaves the span.")
        return there

    def _longest(self) -> float:
        here = self._here
        space, x = here.soft.state.space, here.soft.state.x
        speed = space.peak(here.family.unknowns(here.tangent), variation=True)
        most = self._orders.max_step or _OF_THE_SPAN * self._parameter.width
        rates = (
            speed / (_OF_THE_PEAK * max(space.peak(x), here.family.height)),
            abs(here.tangent[-1]) / most,
        )
        return 1 / max(1 / _LONGEST, *rates)

    def _closes(self) -> bool:
        """Whether the last step has passed the start; then the records end with that."""
        first, last = self.records[0], len(self.records) - 2
        if last < 3 or not passes(self._course, self.records, last, first.row, self._start):
            return False
        self.records[-1] = first
        return True

    def _mirrors(self, event: Station, there: Station) -> bool:
        """Whether the way on from a branch point is the way to it, moved by a symmetry."""
        here = self._here
        turned = here.tangent[-1] * there.tangent[-1] < 0
        if event.soft.neutral.number >= here.soft.neutral.number or not turned:
            return False
        if event.soft.kernel.number == 2:
            # The symmetry turns that plane, and half a turn reverses each direction in it.
            return True
        level = np.append(there.place[:-1], here.place[-1])
        try:
            return same(
                solver(self._course, fixed=True)(there.soft.footing, level, there.tangent), here
            )
        except ConvergenceError:
            return False

    def _solver(self, station: Station) -> Solver:
        return solver(
            self._course, fixed=station.place[-1] in (self._parameter.low, self._parameter.high)
        )

    def _moved(self, finer: Station) -> Station:
        """The last station on another's mesh; a little before or after, if an event has moved
        past it, so that this is neither missed nor met twice.
        """
        footing, place, tangent = carried(self._here, finer.soft.state.space)
        for offset in (0.0, -0.01, 0.01, -0.1, 0.1, -0.5, 0.5):
            guess = place + offset * _LONGEST * tangent
            try:
                solve = (
                    self._solver(self._here) if not offset else solver(self._course, fixed=False)
                )
                station = solve(footing, guess, tangent)
            except ConvergenceError:
                continue
            if _alike(station, self._here):
                return station
        raise ConvergenceError(
            "A finer mesh has no solution like the last one, which was an artefact of its mesh. "
            "Start from a finer mesh, or lower tol."
        )


def solver(course: Course, *, fixed: bool) -> Solver:
    """Solves on a new mesh across the tangent, or if `fixed` at the same parameter."""

    def solve(footing: Footing, place: Array, tangent: Array) -> Station:
        normal = last_axis(place) * math.copysign(1, tangent[-1]) if fixed else tangent
        return course.reach(footing, place, normal, _NEW_MESH)

    return solve


def _relocator(event: Station, course: Course) -> Solver:
    if course.tracked:
        return solver(course, fixed=False)
    return lambda footing, place, _: located(footing, place, event.kind, _NEW_MESH)


def _alike(a: Station, b: Station) -> bool:
    """Whether no event lies between two versions of a station."""
    gained = a.soft.nullity - b.soft.nullity
    indexed = min(0, -gained) <= a.soft.index - b.soft.index <= max(0, -gained)
    return indexed and a.tangent[-1] * b.tangent[-1] >= 0
