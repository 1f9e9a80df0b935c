"""The searches along one route. One rank can run them alone, and tell the others what it found."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...adaptivity.record import Iterate
from ...discretization.protocol import Discretization
from ...discretization.states import noise
from ...support.errors import ConvergenceError
from ...support.parallel import Array
from ..neighbours import Search, downward_along, sideways
from .orbits import AsymmetryError, Orbit, Place, Point, Surveyor
from .routes import Kind, Route, level_between

# As shares of a point's size: a search for its index that is this near will end there; and so will
# any search that has all but come to rest this near.
_ARRIVED, _AT_REST = 0.02, 0.005
# An intent search gets this share of noise, and so many more tries from too high an index.
_NOISE, _MOST_DESCENTS = 0.5, 2
# A search that slips off its ridge and regains it climbs a few times as much as it falls in all;
# one that sinks into a basin and leaves it anew, many times this.
_DETOUR = 10
# Straight steps miss the height of a level ridge by less than this share of their squared way.
_OFF_THE_RIDGE = 0.01


class Limits(NamedTuple):
    """What bounds a search; `overdue` is collective, and ever true only if it is `timed`."""

    max_index: float = math.inf
    timed: bool = False
    overdue: Callable[[], bool] = lambda: False


class End(NamedTuple):
    """Where one search has led.

    Attributes:
        place: The point, unless it found none that is wanted.
        new: Its orbit, if this rank did not know it.
        lower: Whether it has less energy and index than the search's source.
        edge: Whether the search also shows a way down to it.
        passed: The point that it found, if that is above `max_index`.
    """

    place: Place | None = None
    new: Orbit | None = None
    lower: bool = False
    edge: bool = False
    passed: Point | None = None


class Log(NamedTuple):
    """The ends of a route's searches, the routes that it has left for later, and what kept it from
    going on.
    """

    ends: list[End]
    later: Sequence[Route] = ()
    overdue: bool = False
    asymmetric: bool = False


class _OverdueError(Exception):
    pass


class _Profile:
    """The energies along a search from a point. Collective."""

    def __init__(self, space: Discretization, source: Point) -> None:
        self._space, self._source = space, source
        self._lowest, self._climb = source.row.energy, 0.0

    def visit(self, x: Array) -> None:
        """Note the next state."""
        energy = self._space.energy(x)
        self._lowest = min(self._lowest, energy)
        self._climb = max(self._climb, energy - self._lowest)

    def judged(self, end: End, point: Point, x: Array) -> End:
        """The end at a point, at or near the last state `x`.

        The way out of a basin says nothing about the source, and rounding often picks it.
        """
        source = self._source
        fall = source.row.energy - point.row.energy
        if fall <= 0 or point.morse.index >= source.morse.index:
            return end
        way = self._space.metric.norm(x - source.x)
        direct = self._climb <= max(_DETOUR * fall, _OFF_THE_RIDGE * way**2)
        return end._replace(lower=True, edge=direct)


class Expedition:
    """Runs the routes of one round, and remembers what it finds on the way.

    Args:
        orbits: Those that all ranks know, by key.
    """

    def __init__(
        self, surveyor: Surveyor, orbits: dict[tuple[int, ...], Orbit], limits: Limits
    ) -> None:
        self._surveyor, self._space, self._limits = surveyor, surveyor.space, limits
        self._orbits = dict(orbits)
        self._families: list[tuple[Route, Orbit]] = []
        self._ends: list[End] = []

    def __call__(self, job: tuple[int, Route]) -> Log:
        """Follow a route; its number makes the keys of new orbits."""
        (self._number, route), self._ends = job, []
        first = route.tilt is None
        try:
            later = [] if first and self._repeats(route) else self._follow(route)
        except _OverdueError:
            return Log(self._ends, overdue=True)
        except AsymmetryError:
            return Log(self._ends, asymmetric=True)
        for end in self._ends[:1] if first else ():
            orbit = end.place and self._orbits[end.place.key]
            if orbit and orbit.morse.nullity > self._orbits[route.key].morse.nullity:
                self._families.append((route, orbit))
        return Log(self._ends, later)

    def _follow(self, route: Route) -> list[Route]:
        source, space, direction = self._orbits[route.key], self._space, route.direction
        top = source.points[0]
        if route.tilt is not None:
            search = downward_along(space, top.x, top.morse, direction, route.goal)
            self._reached(search.tilted()[route.tilt], source)
            return []
        if route.kind is Kind.DOWN:
            return self._descend(route)
        if route.kind is Kind.SIDEWAYS:
            if beyond := sideways(space, top.solution, direction):
                self._reached(beyond)
            return []
        if route.kind is Kind.UP:
            modes = np.vstack([top.morse.modes[: top.morse.index], direction])
            search = Search(top.x, direction, modes)
        else:
            search = downward_along(space, top.x, top.morse, direction, route.goal)
        if route.intent:
            tilt = _NOISE * space.metric.norm(direction) * noise(space, 0)
            search = search._replace(direction=direction + tilt)
        self._reached(search)
        for _ in range(_MOST_DESCENTS):
            if (above := self._ends[-1].passed) is None or len(above.morse.modes) <= route.goal:
                break
            modes = above.morse.modes
            self._reached(Search(above.x, modes[route.goal], modes[: route.goal]))
        return []

    def _descend(self, route: Route) -> list[Route]:
        """Aim one index lower; and lower still while that finds nothing.

        Tilted searches that decide nothing are left for later, since short jobs share out evenly.
        """
        source = self._orbits[route.key]
        top, later = source.points[0], []
        for index in range(route.goal, -1, -1):
            search = downward_along(self._space, top.x, top.morse, route.direction, index)
            end = self._reached(search, source)
            missed = end is None or end.morse.index + end.morse.unresolved < index
            tilted = search.tilted() if missed else []
            if self._ends[-1].lower:
                later = [route._replace(goal=index, tilt=i) for i in range(len(tilted))]
                break
            for each in tilted:
                self._reached(each, source)
            if any(end.lower for end in self._ends):
                break
        # After detours alone, plain descent tells where the direction leads.
        if index and not any(end.edge for end in self._ends):
            self._reached(downward_along(self._space, top.x, top.morse, route.direction, 0), source)
        return later

    def _repeats(self, route: Route) -> bool:
        """Whether a continuous symmetry makes it of a route that has led to a family."""
        x = self._orbits[route.key].points[0].x
        return any(
            (other.kind, other.key, other.goal) == (route.kind, route.key, route.goal)
            and level_between(
                self._space,
                x,
                other.direction,
                route.direction,
                orbit.points[0].level,
            )
            for other, orbit in self._families
        )

    def _reached(self, search: Search, source: Orbit | None = None) -> Orbit | None:
        """Run a search, and note its end."""
        targets = [
            orbit
            for orbit in self._orbits.values()
            if orbit.morse.index == len(search.modes) and orbit is not source
        ]
        near: Place | None = None
        profile = source and _Profile(self._space, source.points[0])

        def arrived(x: Array, resting: bool) -> bool:
            nonlocal near
            if self._limits.overdue():
                raise _OverdueError
            # A search for a minimum never climbs.
            if profile and len(search.modes):
                profile.visit(x)
            way = self._space.metric.norm(x - search.root)
            among = self._orbits.values() if resting else targets
            near = self._surveyor.near(x, among, _AT_REST if resting else _ARRIVED, way)
            if resting and near is None:
                near = self._surveyor.beside(x, among)
            return near is not None

        if self._limits.overdue():
            raise _OverdueError
        try:
            found = search.run(self._space, arrived)
            end = End(near) if near else self.recognised(found, (self._number, len(self._ends)))
        except ConvergenceError:
            self._ends.append(End())
            return None
        orbit = end.place and self._orbits[end.place.key]
        if orbit and profile:
            end = profile.judged(end, orbit.points[0], found.x)
        self._ends.append(end)
        return orbit

    def recognised(self, found: Iterate, key: tuple[int, ...]) -> End:
        """What a root is; a new orbit gets this key."""
        surveyor, orbits = self._surveyor, list(self._orbits.values())
        if place := surveyor.known(found.x, orbits):
            return End(place)
        point = surveyor.point(found)
        if point.morse.index > self._limits.max_index:
            return End(passed=point)
        if place := surveyor.related(point, orbits):
            return End(place)
        self._orbits[key] = orbit = surveyor.orbit(key, point)
        return End(Place(key, surveyor.group.identity), orbit)
