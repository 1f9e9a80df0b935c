"""Solutions between the stored points of a branch. Everything here is collective."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..discretization.protocol import Varying
from ..stationary.families import slides_to
from ..stationary.iterations.arclength import last_axis
from ..support.errors import ConvergenceError
from ..support.parallel import Array, anywhere
from ..symmetry.distance import Distance
from .course import Course
from .family import Family
from .record import COLUMNS, Record
from .singular import footing_at
from .soft import Footing
from .station import Station, surveyed

# Each halving of a step gains a factor of four in the distance from a fold.
_MOST_HALVINGS = 30
# Nearer an event than this share of a step, Newton's method may reach the other branch.
_CLEAR = 0.3
# A solution belongs to a step if its tangent has this cosine with it, and it lies beside it,
_ALONG, _BEYOND = 0.5, 1e-3
# and a step may hold a state that is within this share of its length from its chord.
_BESIDE = 0.5
# A number stays within the range of a step's ends, widened by this multiple of their difference,
# and by this share of its size, which covers another mesh and an extremum.
_OVERSHOOT, _SLACK = 1.0, 0.02
# Solutions on one mesh that are within this length are one.
_SAME = 1e-5


class Step:
    """Two neighbouring records, as places on one mesh: that of `family`, or the finer of theirs."""

    def __init__(
        self, course: Course, first: Record, last: Record, family: Family | None = None
    ) -> None:
        self._course, self._records = course, (first, last)
        finer = max(self._records, key=lambda record: record.row["cells"])
        opened = {stage: stage.opened(course.problem) for stage in (first.stage, last.stage)}
        if family is None:
            problem = opened[finer.stage].problem
            assert problem is not None
            space = course.space(problem, finer.numbers)
        else:
            space = family.space
        self.ends = [_place(course, space, r, r.function(opened[r.stage])) for r in (first, last)]
        self._plain = int(first.event is not None)
        place = self.ends[self._plain]
        numbers = course.named(self._records[self._plain].numbers)
        self.family = course.family(space.varied(numbers), place)

    def _stored(self) -> Station:
        place, row = self.ends[0], self._records[0].row
        footing = footing_at(self.family, place, row["nullity"], self._course.multiplicity)
        if self._course.tracked:
            return self._course.reach(footing, place, last_axis(place), 1.0)
        return surveyed(footing, place, last_axis(place))

    def at(self, value: float) -> Station:
        """The solution at which the last parameter has this value."""
        if self._records[0] is self._records[1]:
            return self._stored()
        axis = last_axis(self.ends[0]) * np.sign(self.ends[1][-1] - self.ends[0][-1])
        return self.crossing(axis, axis * axis * value)

    def crossing(self, normal: Array, through: Array) -> Station:
        """The solution on a plane that the step crosses in the direction of `normal`."""
        family, ends = self.family, list(self.ends)
        events = [record.event is not None for record in self._records]
        nullity = self._records[self._plain].row["nullity"]
        footing = footing_at(family, ends[self._plain], nullity, self._course.multiplicity)
        for _ in range(_MOST_HALVINGS):
            heights = [family.product(normal, end - through) for end in ends]
            share, chord = heights[0] / (heights[0] - heights[1]), ends[1] - ends[0]
            guess = ends[0] + share * chord
            if not anywhere(family.comm, normal[:-1]):
                guess[-1] = through[-1]
            clear = not ((events[0] and share < _CLEAR) or (events[1] and share > 1 - _CLEAR))
            if clear and (station := self._solved(footing, guess, normal, ends)):
                return station
            middle = self._solved(footing, ends[0] + chord / 2, chord, ends)
            if middle is None:
                break
            side = int(family.product(normal, middle.place - through) * heights[0] <= 0)
            ends[side], events[side] = middle.place, False
        if station := self._solved(footing, guess, normal, self.ends):
            return station
        raise ConvergenceError("Newton's method finds no solution on this step of the branch.")

    def _solved(
        self, footing: Footing, guess: Array, normal: Array, ends: list[Array]
    ) -> Station | None:
        family, chord = self.family, ends[1] - ends[0]
        with suppress(ConvergenceError):
            length = family.length(chord)
            station = self._course.reach(footing, guess, normal, length + self._mismatch())
            share = family.product(station.place - ends[0], chord) / length**2
            slack = _BEYOND + self._mismatch() / length
            indices = [record.row["index"] for record in self._records]
            indexed = station.soft.index == indices[self._plain] or self._course.tracked
            sure = not (station.soft.others.doubtful.any() or station.soft.nullity)
            straight = abs(family.cosine(station.tangent, chord)) >= _ALONG
            if -slack <= share <= 1 + slack and straight and (indexed or not sure):
                return station
        return None

    def _mismatch(self) -> float:
        """How far the ends may be from this mesh's curve."""
        return self._course.tol or (_SLACK if self._course.max_cells else 0.0)


def holds(course: Course, records: Sequence[Record], row: dict, station: Station) -> bool:
    """Whether a branch passes through a station, which has this row."""
    return any(passes(course, records, i, row, station) for i in range(len(records) - 1))


def passes(course: Course, records: Sequence[Record], i: int, row: dict, station: Station) -> bool:
    """Whether the step from record `i` does, up to a continuous symmetry."""
    first, last = records[i : i + 2]
    indices = [r.row["index"] for r in (first, last)]
    if (
        not min(indices) - row["nullity"]
        <= row["index"]
        <= max(indices) + first.row["nullity"] + last.row["nullity"]
    ):
        return False
    norm = station.family.units[0] * np.sqrt(station.soft.others.sizes.min(initial=np.inf))
    units = dict(zip(COLUMNS, station.family.units[1:], strict=False))
    for name, unit in (units | {"energy": norm**2, "norm": norm}).items():
        low, high = sorted((first.row[name], last.row[name]))
        margin = _OVERSHOOT * (high - low) + _SLACK * max(
            unit, abs(row[name]) * (name not in units)
        )
        if not low - margin <= row[name] <= high + margin:
            return False
    neutral, value = station.soft.neutral.number, station.place[-1]
    if neutral and (first.numbers[-1] - value) * (last.numbers[-1] - value) > 0:
        return False
    step = Step(course, first, last, station.family)
    family, (a, b) = station.family, step.ends
    try:
        if neutral:
            return a[-1] != b[-1] and same(step.at(value), station)
        normal = station.tangent * np.sign(family.product(station.tangent, b - a))
        heights = [step.family.product(normal, end - station.place) for end in (a, b)]
        if min(family.length(end - station.place) for end in (a, b)) <= _SAME:
            return True
        if not heights[0] <= 0 < heights[1]:
            return False
        nearest = a + heights[0] / (heights[0] - heights[1]) * (b - a)
        if family.length(nearest - station.place) > _BESIDE * family.length(b - a):
            return False
        return same(step.crossing(normal, station.place), station)
    except ConvergenceError:
        return False


def same(a: Station, b: Station) -> bool:
    """Whether two solutions on one mesh are one, up to a continuous symmetry."""
    if b.family.length(a.place - b.place) <= _SAME:
        return True
    space = b.soft.state.space
    if not b.soft.neutral.number or (a.soft.index, a.soft.nullity) != (
        b.soft.index,
        b.soft.nullity,
    ):
        return False
    return slides_to(space, a.soft.state.x, a.soft.neutral.vectors, b.soft.state.x, Distance(space))


def _place(course: Course, space: Varying, record: Record, u: object) -> Array:
    own = space.varied(course.named(record.numbers))
    return np.append(own.state(u, "a state of the branch"), record.numbers)
