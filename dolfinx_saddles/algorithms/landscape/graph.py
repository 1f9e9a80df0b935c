"""The solution landscape: the critical points and edges found so far, and the next searches.

From each point, downward searches follow its weakest unstable modes. A point whose lower neighbours
do not close up to a cycle is then searched along all its unstable modes. Upward searches are added
from a stable start, or if the sum of (-1)^index shows that points are missing. See Yin, Wang, Chen,
Zhang and Zhang, "Construction of a pathway map on a complicated energy landscape".
"""

import contextlib
import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from enum import Enum, auto
from typing import NamedTuple

from mpi4py import MPI

from ...core.states import norm_scale, random_variation
from ...core.symmetry import product
from ...support.errors import ConvergenceError
from ...support.parallel import Array
from ...support.progress import log_fallback
from ...support.scheduling import parallel_map
from ..history import Iterate
from ..iterations.newton import find_root
from ..morse import MOST_LISTED, discrete_index
from ..neighbours import lowest_stable_modes, unstable_eigenspaces
from .faces import closed_cells
from .options import OPTIONS
from .orbits import AsymmetryError, ClassifiedPoint, Orbit, OrbitClassifier, OrbitPoint
from .tasks import SearchTask, TaskKind, distinct_directions
from .worker import SearchLimits, SearchResult, SearchWorker, TaskResult

_Key = tuple[int, ...]
Guesses = Callable[[int, int], Iterable[Array]]
"""Gives states near further critical points, from the highest index so far and the budget left."""


class Limit(Enum):
    """The limit that has ended an exploration before it had tried everything."""

    BUDGET = auto()
    SECONDS = auto()


class _TaskGroup(NamedTuple):
    """The tasks along some modes of an orbit's first point; the fields are as in `SearchTask`."""

    key: _Key
    modes: range
    kind: TaskKind
    goal: int
    exact: bool = False


class LandscapeGraph:
    """Explores a landscape within its limits. Everything here is collective.

    Args:
        ranks: The ranks that divide the tasks among them; each holds the whole functional.

    Attributes:
        spent: The searches so far; an image under a symmetry counts as one.
        passed: Whether `max_index` has left out a point, or searches for some.
        stop: The limit that has ended the exploration, if any.
    """

    def __init__(
        self, classifier: OrbitClassifier, budget: int, limits: SearchLimits, ranks: MPI.Intracomm
    ) -> None:
        self._classifier, self._budget, self._limits, self._ranks = (
            classifier,
            budget,
            limits,
            ranks,
        )
        self._orbits: dict[_Key, Orbit] = {}
        # Of an orbit that the budget has cut, only so many points are listed.
        self._listed: dict[_Key, int] = {}
        # Two ranks may find one orbit, each under its own key.
        self._aliases: dict[_Key, OrbitPoint] = {}
        self._edges: set[tuple[_Key, OrbitPoint]] = set()
        self._waiting: list[SearchTask] = []
        # These orbits are left along all unstable modes; the others' further tasks are deferred.
        self._exhaustive: set[_Key] = set()
        self._deferred: list[SearchTask] = []
        self._planned: set[_TaskGroup] = set()
        self._directions: dict[tuple[_Key, range], list[Array]] = {}
        self._eigenspaces: dict[_Key, list[range]] = {}
        # For each orbit, the sideways tasks along which the energy is not known to fall.
        self._unlowered: Counter[_Key] = Counter()
        self._low_first = False
        self._numbers = itertools.count()
        self.spent, self.passed = 0, False
        self.stop: Limit | None = None

    def explore(
        self, first: ClassifiedPoint, others: list[Iterate], guesses: Guesses | None
    ) -> Iterator[None]:
        """Search until nothing is left to try or a limit is reached; yields after each round.

        Args:
            others: Further roots that are known.

        Raises:
            AsymmetryError: If the classifier's group has proved too large.
        """
        start = self._classifier.orbit((next(self._numbers),), first)
        self._keep(start)
        self._exhaustive.add(start.key)
        unstable = start.key, range(start.morse.index)
        self._directions[unstable] = directions = self._found_directions(unstable)
        limited = self._limits.timed or self._budget < OPTIONS.searches_per_direction * len(
            directions
        )
        self._low_first = limited and start.morse.index > OPTIONS.direct_index
        for root in others:
            self._add(root)
        deflated = set()
        while not self.stop:
            # The sum of (-1)^index is 1 for a coercive energy on a linear space.
            flat = not self._classifier.functional.constraints.is_nonlinear
            incomplete = flat and not self.passed and self.euler_characteristic() not in (1, None)
            self._plan(start, upward=False)
            if not self._waiting and (keys := self._unfinished(incomplete=incomplete)):
                self._exhaustive.update(keys)
                continue
            if incomplete and not self._waiting:
                self._plan(start, upward=True)
            if self._waiting:
                self._run(self._next_round())
            elif incomplete and guesses:
                self._add_guesses(guesses)
                guesses = None
            elif incomplete and (left := [key for key in self._orbits if key not in deflated]):
                deflated.add(left[0])
                self._deflate(self._orbits[left[0]].points[0].x)
            else:
                return
            yield None

    def points(self) -> list[ClassifiedPoint]:
        """The points that have been found, images included."""
        return [self._orbits[key].points[i] for key, i in self._positions()]

    def edges(self) -> set[tuple[int, int]]:
        """The edges and their images, as pairs of positions among `points`."""
        positions, pairs = {own: i for i, own in enumerate(self._positions())}, set()
        for (source, end), g in itertools.product(self._edges, self._classifier.group.elements):
            a = source, self._orbits[source].where[g]
            b = end.key, self._orbits[end.key].where[product(g, end.element)]
            if a in positions and b in positions:
                pairs.add((positions[a], positions[b]))
        return pairs

    def euler_characteristic(self) -> int | None:
        """The sum of (-1)^index for the discrete energy, if each point has such an index."""
        indices = [
            discrete_index(self._classifier.functional, point.morse) for point in self.points()
        ]
        return None if None in indices else sum((-1) ** (index or 0) for index in indices)

    def _positions(self) -> list[tuple[_Key, int]]:
        return [(key, i) for key, count in self._listed.items() for i in range(count)]

    def _unfinished(self, *, incomplete: bool) -> list[_Key]:
        """The orbits of lowest index whose faces do not close up; all, if points are missing.

        Orbits of a higher index may close up once these have all their faces.
        """
        closed = closed_cells([point.morse for point in self.points()], self.edges())
        indices = {
            key: self._orbits[key].morse.index
            for position, (key, _) in enumerate(self._positions())
            if key not in self._exhaustive and (incomplete or position not in closed)
        }
        return [
            key for key, index in indices.items() if incomplete or index == min(indices.values())
        ]

    def _plan(self, start: Orbit, *, upward: bool) -> None:
        """Queue the tasks that have not been queued before."""
        wanted = [
            group for key in self._orbits for group in self._task_groups(key, start, upward=upward)
        ]
        wanted = [group for group in wanted if group not in self._planned]
        self._planned.update(wanted)
        sets = list(dict.fromkeys((group.key, group.modes) for group in wanted))
        sets = [each for each in sets if each not in self._directions]
        found = parallel_map(self._ranks, self._found_directions, sets)
        self._directions.update(zip(sets, found, strict=True))
        for key, modes, kind, goal, exact in wanted:
            directions = self._directions[key, modes]
            if kind is TaskKind.DIRECT and goal:
                directions = directions[: OPTIONS.direct_directions]
            if kind is TaskKind.SIDEWAYS:
                self._unlowered[key] = len(directions)
            self._waiting += [SearchTask(kind, key, d, goal, exact) for d in directions]
        self._waiting += [task for task in self._deferred if task.key in self._exhaustive]
        self._deferred = [task for task in self._deferred if task.key not in self._exhaustive]

    def _task_groups(self, key: _Key, start: Orbit, *, upward: bool) -> Iterator[_TaskGroup]:
        """The searches that are to leave an orbit."""
        morse, most, top = self._orbits[key].morse, self._limits.max_index, start.morse.index
        index, stable = morse.index, morse.index + morse.nullity
        upward |= not top or top > most
        self.passed |= index > most or (upward and index == most)
        if index > most:
            for goal in range(int(most) + 1):
                yield _TaskGroup(key, range(index), TaskKind.DIRECT, goal, exact=True)
            return
        if key == start.key and self._low_first:
            yield _TaskGroup(key, range(index), TaskKind.DIRECT, 0, exact=True)
        if index:
            *others, weakest = self._eigenspaces[key]
            # If it ascends only along stronger modes, a search keeps the symmetry of its direction.
            for modes in [*others, weakest] if key == start.key else [weakest]:
                yield _TaskGroup(key, modes, TaskKind.DOWN, modes[-1])
            if others and key in self._exhaustive:
                yield _TaskGroup(key, range(weakest.start), TaskKind.DOWN, index - 1)
        if morse.unresolved:
            yield _TaskGroup(
                key, range(index, stable)[: OPTIONS.upward_modes], TaskKind.SIDEWAYS, index
            )
        ascends = upward and index < most
        if ascends or (self._low_first and most and not index + morse.unresolved):
            for modes in lowest_stable_modes(morse, OPTIONS.upward_modes):
                yield _TaskGroup(
                    key, modes, TaskKind.UP, index + 1, math.isfinite(most) or not ascends
                )

    def _found_directions(self, job: tuple[_Key, range]) -> list[Array]:
        return distinct_directions(self._classifier, self._orbits[job[0]], job[1])

    def _next_round(self) -> list[SearchTask]:
        """The next tasks, lowest goal first; if `_low_first`, those for index 0 and 1 alone."""
        self._waiting.sort(key=lambda task: task.goal)
        low = sum(task.goal <= 1 for task in self._waiting) * self._low_first
        count = max(
            min(low or OPTIONS.round_size, OPTIONS.round_size, self._budget - self.spent), 1
        )
        tasks, self._waiting = self._waiting[:count], self._waiting[count:]
        return tasks

    def _run(self, tasks: list[SearchTask]) -> None:
        if self.spent >= self._budget:
            self.stop = Limit.BUDGET
            return
        jobs = [(next(self._numbers), task) for task in tasks]
        worker, before = (
            SearchWorker(self._classifier, self._orbits, self._limits),
            len(self._orbits),
        )
        results: list[TaskResult] = parallel_map(self._ranks, worker, jobs)
        for task, result in zip(tasks, results, strict=True):
            self._deferred += result.later
            if task.kind is TaskKind.SIDEWAYS and result.ends:
                self._note_lower_point(task.key)
            for end in result.ends:
                if not self._spend():
                    return
                if (location := self._merged(end, before)) and end.edge:
                    self._edges.add((task.key, location))
        if any(result.overdue for result in results):
            self.stop = Limit.SECONDS
        elif any(result.asymmetric for result in results):
            raise AsymmetryError

    def _note_lower_point(self, key: _Key) -> None:
        """A point from which the energy falls along all null modes has a higher true index."""
        self._unlowered[key] -= 1
        if not self._unlowered[key] and self._orbits[key].morse.index == self._limits.max_index:
            self._listed[key], self.passed = 0, True

    def _merged(self, end: SearchResult, known: int) -> OrbitPoint | None:
        """Enter a result under a key that all ranks agree on; all knew the first `known` orbits."""
        self.passed |= end.passed is not None
        if end.new is not None:
            point, others = end.new.points[0], list(self._orbits.values())[known:]
            others = others if self._ranks.size > 1 else []
            if same := self._classifier.related(point, others):
                self._aliases[end.new.key] = same
            else:
                self._keep(end.new)
        if end.location is None or (alias := self._aliases.get(end.location.key)) is None:
            return end.location
        return OrbitPoint(alias.key, product(end.location.element, alias.element))

    def _keep(self, orbit: Orbit) -> None:
        if orbit.morse.index > len(orbit.morse.modes):
            raise ValueError(
                f"A point's index, {orbit.morse.index}, passes the limit of {MOST_LISTED}."
            )
        self._orbits[orbit.key], functional = orbit, self._classifier.functional
        if orbit.morse.index:
            self._eigenspaces[orbit.key] = unstable_eigenspaces(functional, orbit.morse)
        # A family of solutions is one point here, so its faces cannot be counted.
        if functional.symmetry.dimension:
            self._exhaustive.add(orbit.key)
        wanted = orbit.morse.index <= self._limits.max_index
        self._listed[orbit.key] = wanted and 1 + sum(self._spend() for _ in orbit.points[1:])

    def _add(self, root: Iterate) -> None:
        worker = SearchWorker(self._classifier, self._orbits, self._limits)
        self._merged(worker.recognised(root, (next(self._numbers),)), len(self._orbits))

    def _add_guesses(self, guesses: Guesses) -> None:
        log_fallback("search extension, for points that the index sum shows to be missing")
        highest = max(orbit.morse.index for orbit in self._orbits.values())
        with contextlib.suppress(ConvergenceError, ValueError):
            for x in guesses(highest, self._budget - self.spent):
                if self._in_time() and self._spend():
                    self._add(find_root(self._classifier.functional, x))

    def _deflate(self, x: Array) -> None:
        log_fallback("deflation, for points that the index sum shows to be missing")
        functional, known = self._classifier.functional, [point.x for point in self.points()]
        size = max(norm_scale(functional, other) for other in known)
        nearest = sorted(known, key=lambda other: functional.metric.norm(other - x))[
            : OPTIONS.deflated_roots
        ]
        if self._in_time() and self._spend():
            start = x + OPTIONS.deflation_offset * size * random_variation(functional, self.spent)
            with contextlib.suppress(ConvergenceError):
                self._add(
                    find_root(functional, start, known=nearest, max_steps=OPTIONS.deflation_steps)
                )

    def _in_time(self) -> bool:
        if self._ranks.allreduce(self._limits.overdue(), MPI.LOR):
            self.stop = Limit.SECONDS
        return self.stop is None

    def _spend(self) -> bool:
        if self.spent >= self._budget:
            self.stop = Limit.BUDGET
            return False
        self.spent += 1
        return True
