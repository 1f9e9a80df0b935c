"""Finding the folds and branch points of a branch, and getting past them. All is collective.

A branch point is located ahead, from the motion of the eigenvalues, and leapt over. Near it the
corrector would be ill-posed, and a mesh with less symmetry than the problem would lead it round a
corner. Every step must then account for the change of the index and of the direction.
"""

import math
from typing import NamedTuple

import numpy as np

from ..stationary.iterations.arclength import last_axis
from ..support.errors import ConvergenceError
from ..support.parallel import Array, dot
from ..support.progress import logger
from .singular import located
from .soft import NEAR, NOISE, Footing, Modes
from .station import RESTING, Station, solution_near

# A mesh bends the branch where an eigenvalue is within so many of its errors from zero.
_BENT = 10
# An event may be this many times as far as predicted: twice on the side of a pitchfork.
_FURTHER = 3.0
# A leap ends at least so many errors past a crossing, and this length past it.
_CLEAR, _LEAST_LEAP = 8, 1e-3
# On a side branch the parameter changes with the square of the amplitude, on others linearly.
_SIDE = 1.5
# An amplitude below this share of the way to an event is only the mesh's asymmetry.
_NO_AMPLITUDE = 1e-2
# A fold is one of its own if it is so many errors of the eigenvalue from a branch point.
_RESOLVED = 2
# A leap's ends point along it with this cosine.
_STRAIGHT = 0.6
# A tangent with less of the parameter than this is neither rising nor falling,
LEVEL = 1e-7
# and one within the shortest step of a fold has less than this.
_TURNING = 1e-4
# Places within this length are one.
SAME = 1e-6
# An eigenvalue may have touched zero if its tangents meet below this share of it.
_TOUCHED = 0.1


class Passage(NamedTuple):
    """The next station, and the event on the way if there is one."""

    event: Station | None
    there: Station


class Lookout:
    """Watches one direction of a branch.

    Args:
        ahead: A branch point that is known to come next.
    """

    def __init__(self, ahead: Station | None = None) -> None:
        self._ahead, self._searched = ahead, math.inf

    def forget(self) -> None:
        """The mesh has changed."""
        self._ahead, self._searched = None, math.inf

    def room(self, here: Station) -> float:
        """The longest ordinary step: half the way to a branch point that could not be leapt."""
        return (
            math.inf
            if self._ahead is None
            else here.family.length(self._ahead.place - here.place) / 2
        )

    def leap(self, here: Station, longest: float) -> Passage | None:
        """Over the next branch point, if that is near and nothing else is in the way."""
        known = self._ahead is not None
        event = self._ahead = self._ahead or self._search(here, longest)
        if event is None:
            return None
        way = here.family.product(event.place - here.place, here.tangent)
        if way > 2 * longest and not known and not _is_bent(here):
            return None
        inside = here.soft.shares(here.soft.others, event.soft.kernel.vectors) >= 0.5
        between = event.soft.kernel.number > 1 and here.soft.others.doubtful[inside].all()
        if way < -SAME and not between:
            # It lies behind, and this is no start between the eigenvalues of a split event.
            self._ahead = None
            return None
        try:
            there = _beyond(here, event)
            _account(here, event, there)
        except ConvergenceError as error:
            logger.debug(
                "A leap from %.8g over %.8g fails. %s", here.place[-1], event.place[-1], error
            )
            if way <= _LEAST_LEAP:
                self._ahead = None
            return None
        self.forget()
        return Passage(event if way >= -SAME else None, there)

    def passage(self, here: Station, there: Station, *, shortest: bool) -> Passage:
        """An ordinary step, with the event that accounts for what changed.

        Args:
            shortest: The step is too short to be divided, so that it has located any event.

        Raises:
            ConvergenceError: If something has happened that a shorter step must make clear.
        """
        turned = _rise(here) * _rise(there) < 0
        crossed = _crossed(here, there)
        suspects = crossed if crossed.any() else _touched(here, there, here.soft.others.vectors[:0])
        if turned and not suspects.any():
            suspects = np.arange(len(suspects)) == np.argmin(np.abs(here.soft.others.values))
        if not suspects.any():
            return Passage(None, there)
        level = shortest and abs(there.tangent[-1]) <= _TURNING * there.family.units[-1]
        kind = "fold" if (turned or level) and crossed.any() else "branch"
        if shortest:
            soft = there.soft
            nearest = np.argsort(np.abs(soft.others.values))[: suspects.sum()]
            soft = soft.with_kernel(np.isin(np.arange(soft.others.number), nearest))
            return Passage(Station(soft, there.tangent, np.empty(0), kind), there)
        chord = there.place - here.place
        length, first = here.family.length(chord), np.flatnonzero(suspects)[0]
        share = np.nan_to_num(-here.soft.others.values[first] / here.rates[first] / length, nan=0.5)
        guess = here.place + np.clip(share, 0.1, 0.9) * chord
        event = located(_aimed(here, suspects), guess, kind, length)
        way = here.family.product(event.place - here.place, chord) / length
        if not -SAME <= way <= length + SAME:
            raise ConvergenceError("An eigenvalue changes sign away from the event.")
        _account(here, event, there)
        self.forget()
        return Passage(event, there)

    def _search(self, here: Station, longest: float) -> Station | None:
        distances = _distances(here)
        nearest = distances.min(initial=math.inf)
        if math.isinf(nearest) or (nearest > longest and not _is_bent(here)):
            self._searched = math.inf
            return None
        # What was no branch point from afar may show itself from half as far.
        if nearest > self._searched / 2:
            return None
        self._searched = nearest
        guess = here.place + nearest * here.tangent
        footing = _aimed(here, np.arange(len(distances)) == np.argmin(distances))
        try:
            event = located(footing, guess, "branch", _FURTHER * nearest + _spread(here))
        except ConvergenceError as error:
            logger.debug("No branch point lies ahead of %.8g. %s", here.place[-1], error)
            return None
        return event if here.family.parameters[-1].holds(event.place[-1]) else None


def _aimed(here: Station, chosen: Array) -> Footing:
    return here.soft.with_kernel(chosen).footing


def _moving(station: Station) -> Array:
    """Whether each eigenvalue has a rate that is more than rounding."""
    return np.abs(station.rates) > RESTING * station.soft.others.sizes


def _distances(here: Station) -> Array:
    """How far ahead each eigenvalue would be zero at its present rate."""
    distances = -here.soft.others.values / here.rates
    return np.where(_moving(here) & (distances >= 0), distances, math.inf)


def _spread(here: Station) -> float:
    """The length over which the sign of the next eigenvalue to cross is in doubt."""
    first = np.argmin(distances := _distances(here))
    spread = _CLEAR * here.soft.others.errors[first] / abs(here.rates[first])
    return max(spread if math.isfinite(distances[first]) else 0.0, _LEAST_LEAP)


def _is_bent(here: Station) -> bool:
    others, first = here.soft.others, int(np.argmin(_distances(here)))
    distance = abs(others.values[first])
    return distance <= NEAR * others.sizes[first] and (
        distance <= _BENT * here.soft.error(others, first)
    )


def _rise(station: Station) -> float:
    rise = station.tangent[-1] / station.family.units[-1]
    return float(np.sign(rise)) if abs(rise) > LEVEL else 0.0


def _beyond(here: Station, event: Station) -> Station:
    """The station on the other side of a branch point."""
    family, kernel = here.family, event.soft.kernel.vectors
    chord, parameter = event.place - here.place, family.parameters[-1]
    length = family.length(chord)
    amplitudes, speeds = dot(
        family.comm,
        np.array([family.unknowns(chord), family.unknowns(here.tangent)]),
        family.mass @ kernel,
    )
    shift = family.direction(amplitudes @ kernel)
    power = here.tangent[-1] * (amplitudes @ amplitudes) / (chord[-1] * (amplitudes @ speeds))
    if family.length(shift) > _NO_AMPLITUDE * length and power > _SIDE:
        return solution_near(here.soft.footing, here.place + 2 * shift, shift, length)
    ahead = length > SAME and family.cosine(chord, here.tangent) > 0
    way = chord / length if ahead else here.tangent
    outside = here.soft.shares(here.soft.others, kernel) < 0.5
    following = np.min(_distances(here)[outside], initial=math.inf) - length
    step = max(min(length, following / 2), min(_spread(here), abs(following) / 2), SAME)
    if parameter.holds(event.place[-1] + step * way[-1]):
        return solution_near(here.soft.footing, event.place + step * way, way, max(step, length))
    end = parameter.end(way[-1])
    guess = event.place + (end - event.place[-1]) / way[-1] * way
    guess[-1] = end
    return solution_near(here.soft.footing, guess, last_axis(guess) * way[-1], max(step, length))


def _account(here: Station, event: Station, there: Station) -> None:
    """Refuse a step unless one event is all that happens on it."""
    family, kernel = here.family, event.soft.kernel.vectors
    if not all(family.parameters[-1].holds(s.place[-1]) for s in (event, there)):
        raise ConvergenceError("The step leaves the span.")
    for station, side in ((here, -1), (there, 1)):
        others, chord = station.soft.others, side * (station.place - event.place)
        inside = station.soft.shares(others, kernel) >= 0.5
        beside = station.soft.index - int(np.sum(others.values[inside] < 0))
        lost = station.soft.nullity + int(inside.sum()) - event.soft.nullity
        if not min(0, -lost) <= beside - event.soft.index <= max(0, -lost):
            raise ConvergenceError("Other eigenvalues change sign on the same step.")
        if others.doubtful[inside].any() or family.length(chord) <= _LEAST_LEAP:
            continue
        returning = (side * others.values * station.rates < 0) & _moving(station)
        level = abs(chord[-1]) <= LEVEL * family.units[-1]
        turned = _rise(station) * chord[-1] < 0 and not level
        if returning[inside].any() or turned or family.cosine(chord, station.tangent) < _STRAIGHT:
            raise ConvergenceError("The branch bends between the event and the end of the step.")
    if event.kind == "branch" and _hides_fold(here, event, there):
        raise ConvergenceError("A fold lies beside the branch point.")
    if _touched(here, there, kernel).any():
        raise ConvergenceError("Another eigenvalue may touch zero on the same step.")


def _hides_fold(here: Station, event: Station, there: Station) -> bool:
    """Whether what looks like a pitchfork's side is a parabola whose tip lies beside the event."""
    family, kernel = here.family, event.soft.kernel
    if _rise(here) * _rise(there) >= 0 or family.length(there.place - here.place) <= _LEAST_LEAP:
        return False
    chords = np.array([here.place, there.place]) - event.place
    amplitudes = dot(family.comm, chords[:, :-1], family.mass @ kernel.vectors)
    along = amplitudes @ amplitudes[0] / (amplitudes[0] @ amplitudes[0])
    if not along[1] < 0:
        return False
    slope, bend = np.linalg.solve(np.column_stack([along, along**2]), chords[:, -1])
    inside = here.soft.shares(here.soft.others, kernel.vectors) >= 0.5
    # The eigenvalue grows in proportion to the parameter's distance from the event.
    depth = (slope / bend) ** 2 / 8 * np.abs(here.soft.others.values[inside]).max(initial=0.0)
    return bool(depth > _RESOLVED * kernel.errors.max())


def _crossed(here: Station, there: Station) -> Array:
    """Which of the eigenvalues must have changed sign; one that turns neutral has not."""
    values = here.soft.others.values
    gained = there.soft.nullity - here.soft.nullity
    change = there.soft.index - here.soft.index
    change -= int(np.clip(change, min(0, -gained), max(0, -gained)))
    negative, positions = np.sum(values < 0), np.arange(len(values))
    crossed = (positions >= negative + min(change, 0)) & (positions < negative + max(change, 0))
    if crossed.sum() < abs(change):
        raise ConvergenceError("More eigenvalues change sign than are watched.")
    at_rest = (np.abs(values) <= NOISE * here.soft.others.sizes) & ~_moving(here)
    return crossed & ~at_rest


def _touched(here: Station, there: Station, kernel: Array) -> Array:
    """Which of the eigenvalues outside a kernel may have reached zero and come back.

    Two that cross in opposite directions look like that too, in their order from zero.
    """
    length = here.family.length(there.place - here.place)
    touched = np.zeros(here.soft.others.number, dtype=bool)
    if here.soft.nullity != there.soft.nullity:
        return touched

    def ordered(station: Station, sign: int) -> Array:
        others: Modes = station.soft.others
        kept = (station.soft.shares(others, kernel) < 0.5) & (sign * others.values > 0)
        return np.flatnonzero(kept)[::sign]

    for sign in (1, -1):
        for i, j in zip(ordered(here, sign), ordered(there, sign), strict=False):
            first, last = sign * here.soft.others.values[i], sign * there.soft.others.values[j]
            falling, rising = -sign * here.rates[i], sign * there.rates[j]
            if falling > 0 and rising > 0 and _moving(here)[i] and _moving(there)[j]:
                meeting = (first - last + rising * length) / (falling + rising)
                touched[i] = first - falling * min(meeting, length) < _TOUCHED * min(first, last)
    return touched
