"""The points and edges that have been found, and which searches come next."""

import contextlib
import itertools
import math
import warnings
from collections import Counter
from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

from mpi4py import MPI

from ...adaptivity.record import Iterate
from ...discretization import discretize
from ...discretization.states import extent, noise
from ...support.errors import ConvergenceError
from ...support.parallel import Array
from ...support.sharing import shared
from ...symmetry.continuous import generators_of
from ...symmetry.finite import product
from ..extension import extended
from ..extension.eigenspaces import Request, default_modes
from ..iterations.roots import find_root
from ..morse import MOST_LISTED, discrete_index
from ..neighbours import lowest_stable_modes, unstable_eigenspaces
from .expedition import End, Expedition, Limits, Log
from .faces import closed_cells
from .orbits import UPWARD, AsymmetryError, Orbit, Place, Point, Surveyor
from .routes import Kind, Route, distinct_directions

# The routes of one round. What they find guides only the next, so more would repeat each other.
_ROUND = 32
# From this index the downward searches soon reach the minima; from a higher one scouts go ahead,
# if time is limited or the budget is less than so many searches for each of its directions.
_NEAR_THE_BOTTOM, _NEEDED = 3, 100
# Scouts for saddles take so many directions, the lowest first; upward searches find most of those.
_SCOUTED = 4
# Search extension is a fallback here, and gets no more guesses than this.
_MOST_GUESSES = 100
# Deflation starts this share of the largest size from a point, avoids so many of its neighbours,
# and gives up after so many steps.
_OFFSET, _DEFLATED, _MOST_STEPS = 0.3, 8, 40

_Key = tuple[int, ...]


class Stop(Enum):
    """What has ended a search before it had tried everything."""

    BUDGET = auto()
    SECONDS = auto()


class _Aim(NamedTuple):
    """The routes along some modes of an orbit's first point; see `Route`."""

    key: _Key
    modes: range
    kind: Kind
    goal: int
    intent: bool = False


class Atlas:
    """Explores a landscape within its limits. Everything here is collective.

    Args:
        ranks: Those that share out the routes; each of them holds all of the surveyor's problem.

    Attributes:
        spent: The searches so far; an image under a symmetry counts as one.
        passed: Whether `max_index` has left out a point, or searches for some.
    """

    def __init__(
        self, surveyor: Surveyor, budget: int, limits: Limits, ranks: MPI.Intracomm
    ) -> None:
        self._surveyor, self._budget, self._limits, self._ranks = surveyor, budget, limits, ranks
        self._orbits: dict[_Key, Orbit] = {}
        # Of an orbit that the budget has cut, only so many points are listed.
        self._listed: dict[_Key, int] = {}
        # Two ranks may find one orbit, each under its own key.
        self._aliases: dict[_Key, Place] = {}
        self._edges: set[tuple[_Key, Place]] = set()
        self._waiting: list[Route] = []
        # These orbits are left along all unstable modes; the others' further routes are deferred.
        self._exhaustive: set[_Key] = set()
        self._deferred: list[Route] = []
        self._planned: set[_Aim] = set()
        self._directions: dict[tuple[_Key, range], list[Array]] = {}
        self._eigenspaces: dict[_Key, list[range]] = {}
        # For each orbit, the sideways routes along which the energy is not known to fall.
        self._level: Counter[_Key] = Counter()
        self._scouting = False
        self._numbers = itertools.count()
        self.spent, self.passed = 0, False
        self.stop: Stop | None = None

    def explore(self, first: Point, *others: Iterate) -> Iterator[None]:
        """Search until nothing is left to try or a limit is reached; yields after each round.

        Args:
            others: Further roots.

        Raises:
            AsymmetryError: If the surveyor's group has proved too large.
        """
        start = self._surveyor.orbit((next(self._numbers),), first)
        self._keep(start)
        self._exhaustive.add(start.key)
        unstable = start.key, range(start.morse.index)
        self._directions[unstable] = ways = self._found_directions(unstable)
        pressed = self._limits.timed or self._budget < _NEEDED * len(ways)
        self._scouting = pressed and start.morse.index > _NEAR_THE_BOTTOM
        for root in others:
            self._add(root)
        has_extended, deflated = False, set()
        while not self.stop:
            # The sum says that points are missing only if it is defined and the states are flat.
            flat = not self._surveyor.space.curved
            gaps = flat and not self.passed and self.characteristic() not in (1, None)
            self._plan(start, climbing=False)
            if not self._waiting and (keys := self._unfinished(gaps=gaps)):
                self._exhaustive.update(keys)
                continue
            if gaps and not self._waiting:
                self._plan(start, climbing=True)
            if self._waiting:
                self._run(self._next_round())
            elif gaps and not has_extended:
                has_extended = True
                self._extend()
            elif gaps and (left := [key for key in self._orbits if key not in deflated]):
                deflated.add(left[0])
                self._deflate(self._orbits[left[0]].points[0].x)
            else:
                return
            yield None

    def points(self) -> list[Point]:
        """All that are listed."""
        return [self._orbits[key].points[i] for key, i in self._positions()]

    def edges(self) -> set[tuple[int, int]]:
        """Those between `points`, with their images."""
        positions, pairs = {own: i for i, own in enumerate(self._positions())}, set()
        for (source, end), g in itertools.product(self._edges, self._surveyor.group.elements):
            a = source, self._orbits[source].where[g]
            b = end.key, self._orbits[end.key].where[product(g, end.element)]
            if a in positions and b in positions:
                pairs.add((positions[a], positions[b]))
        return pairs

    def characteristic(self) -> int | None:
        """The sum of (-1)^index for the discrete energy, if each point has such an index."""
        indices = [discrete_index(self._surveyor.space, point.morse) for point in self.points()]
        return None if None in indices else sum((-1) ** (index or 0) for index in indices)

    def _positions(self) -> list[tuple[_Key, int]]:
        return [(key, i) for key, count in self._listed.items() for i in range(count)]

    def _unfinished(self, *, gaps: bool) -> list[_Key]:
        """The lowest orbits whose faces do not close up, or all if points are known to be missing.

        Those above them may close up once these have all their faces.
        """
        closed = closed_cells([point.morse for point in self.points()], self.edges())
        indices = {
            key: self._orbits[key].morse.index
            for position, (key, _) in enumerate(self._positions())
            if key not in self._exhaustive and (gaps or position not in closed)
        }
        return [key for key, index in indices.items() if gaps or index == min(indices.values())]

    def _plan(self, start: Orbit, *, climbing: bool) -> None:
        """Add the routes that are new."""
        wanted = [aim for key in self._orbits for aim in self._aims(key, start, climbing=climbing)]
        wanted = [aim for aim in wanted if aim not in self._planned]
        self._planned.update(wanted)
        sets = list(dict.fromkeys((aim.key, aim.modes) for aim in wanted))
        sets = [each for each in sets if each not in self._directions]
        found = shared(self._ranks, self._found_directions, sets)
        self._directions.update(zip(sets, found, strict=True))
        for key, modes, kind, goal, intent in wanted:
            ways = self._directions[key, modes]
            if kind is Kind.SCOUT and goal:
                ways = ways[:_SCOUTED]
            if kind is Kind.SIDEWAYS:
                self._level[key] = len(ways)
            self._waiting += [Route(kind, key, d, goal, intent) for d in ways]
        self._waiting += [route for route in self._deferred if route.key in self._exhaustive]
        self._deferred = [route for route in self._deferred if route.key not in self._exhaustive]

    def _aims(self, key: _Key, start: Orbit, *, climbing: bool) -> Iterator[_Aim]:
        """The routes that an orbit gets."""
        morse, most, top = self._orbits[key].morse, self._limits.max_index, start.morse.index
        index, stable = morse.index, morse.index + morse.nullity
        climbing |= not top or top > most
        self.passed |= index > most or (climbing and index == most)
        if index > most:
            for goal in range(int(most) + 1):
                yield _Aim(key, range(index), Kind.SCOUT, goal, intent=True)
            return
        if key == start.key and self._scouting:
            yield _Aim(key, range(index), Kind.SCOUT, 0, intent=True)
        if index:
            *others, weakest = self._eigenspaces[key]
            # With only stronger modes climbing, a search keeps the symmetry of its direction.
            for modes in [*others, weakest] if key == start.key else [weakest]:
                yield _Aim(key, modes, Kind.DOWN, modes[-1])
            if others and key in self._exhaustive:
                yield _Aim(key, range(weakest.start), Kind.DOWN, index - 1)
        if morse.unresolved:
            yield _Aim(key, range(index, stable)[:UPWARD], Kind.SIDEWAYS, index)
        climbs = climbing and index < most
        if climbs or (self._scouting and most and not index + morse.unresolved):
            for modes in lowest_stable_modes(morse, UPWARD):
                yield _Aim(key, modes, Kind.UP, index + 1, math.isfinite(most) or not climbs)

    def _found_directions(self, job: tuple[_Key, range]) -> list[Array]:
        return distinct_directions(self._surveyor, self._orbits[job[0]], job[1])

    def _next_round(self) -> list[Route]:
        """Routes to the lowest indices come first; with scouts, those to 0 and 1 by themselves."""
        self._waiting.sort(key=lambda route: route.goal)
        low = sum(route.goal <= 1 for route in self._waiting) * self._scouting
        count = max(min(low or _ROUND, _ROUND, self._budget - self.spent), 1)
        routes, self._waiting = self._waiting[:count], self._waiting[count:]
        return routes

    def _run(self, routes: list[Route]) -> None:
        if self.spent >= self._budget:
            self.stop = Stop.BUDGET
            return
        jobs = [(next(self._numbers), route) for route in routes]
        expedition, before = (
            Expedition(self._surveyor, self._orbits, self._limits),
            len(self._orbits),
        )
        logs: list[Log] = shared(self._ranks, expedition, jobs)
        for route, log in zip(routes, logs, strict=True):
            self._deferred += log.later
            if route.kind is Kind.SIDEWAYS and log.ends:
                self._note_fall(route.key)
            for end in log.ends:
                if not self._spend():
                    return
                if (place := self._merged(end, before)) and end.edge:
                    self._edges.add((route.key, place))
        if any(log.overdue for log in logs):
            self.stop = Stop.SECONDS
        elif any(log.asymmetric for log in logs):
            raise AsymmetryError

    def _note_fall(self, key: _Key) -> None:
        """A point from which the energy falls along all null modes has a higher true index."""
        self._level[key] -= 1
        if not self._level[key] and self._orbits[key].morse.index == self._limits.max_index:
            self._listed[key], self.passed = 0, True

    def _merged(self, end: End, known: int) -> Place | None:
        """An end's place, under the key that all ranks agree on; `known` orbits were shared."""
        self.passed |= end.passed is not None
        if end.new is not None:
            point, others = end.new.points[0], list(self._orbits.values())[known:]
            others = others if self._ranks.size > 1 else []
            if same := self._surveyor.related(point, others):
                self._aliases[end.new.key] = same
            else:
                self._keep(end.new)
        if end.place is None or (alias := self._aliases.get(end.place.key)) is None:
            return end.place
        return Place(alias.key, product(end.place.element, alias.element))

    def _keep(self, orbit: Orbit) -> None:
        if orbit.morse.index > len(orbit.morse.modes):
            raise ValueError(
                f"A point's index, {orbit.morse.index}, passes the limit of {MOST_LISTED}."
            )
        self._orbits[orbit.key], space = orbit, self._surveyor.space
        if orbit.morse.index:
            self._eigenspaces[orbit.key] = unstable_eigenspaces(space, orbit.morse)
        # A family of solutions is one point here, so its faces cannot be counted.
        if len(generators_of(space)):
            self._exhaustive.add(orbit.key)
        wanted = orbit.morse.index <= self._limits.max_index
        self._listed[orbit.key] = wanted and 1 + sum(self._spend() for _ in orbit.points[1:])

    def _add(self, root: Iterate) -> None:
        expedition = Expedition(self._surveyor, self._orbits, self._limits)
        self._merged(expedition.recognised(root, (next(self._numbers),)), len(self._orbits))

    def _extend(self) -> None:
        space, most = self._surveyor.space, max(o.morse.index for o in self._orbits.values())
        with warnings.catch_warnings(), contextlib.suppress(ConvergenceError, ValueError):
            warnings.simplefilter("ignore")
            request = Request(
                None, default_modes(most), min(self._budget - self.spent, _MOST_GUESSES), True
            )
            plain = discretize(space.problem, space.options, space.modes, origin=space.origin)
            for w in extended(plain, request):
                if self._in_time() and self._spend():
                    self._add(find_root(space, space.state(w, "a solution")))

    def _deflate(self, x: Array) -> None:
        space, known = self._surveyor.space, [point.x for point in self.points()]
        size = max(extent(space, other) for other in known)
        nearest = sorted(known, key=lambda other: space.metric.norm(other - x))[:_DEFLATED]
        if self._in_time() and self._spend():
            start = x + _OFFSET * size * noise(space, self.spent)
            with contextlib.suppress(ConvergenceError):
                self._add(find_root(space, start, known=nearest, max_steps=_MOST_STEPS))

    def _in_time(self) -> bool:
        if self._ranks.allreduce(self._limits.overdue(), MPI.LOR):
            self.stop = Stop.SECONDS
        return self.stop is None

    def _spend(self) -> bool:
        if self.spent >= self._budget:
            self.stop = Stop.BUDGET
            return False
        self.spent += 1
        return True
