"""The solution landscape: the critical points and edges found so far, and the next searches.

From each point, downward searches follow its weakest unstable modes. A point whose lower neighbours
do not close up to a cycle is then searched along all its unstable modes. Upward searches are added
from a stable start, or if the sum of (-1)^index shows that points are missing. See Yin, Wang, Chen,
Zhang and Zhang, "Construction of a pathway map on a complicated energy landscape".
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

from mpi4py import MPI

from ...core.symmetry import product
from ...support.parallel import Array
from ...support.scheduling import parallel_map
from ..history import Iterate
from ..morse import MAX_LISTED_INDEX, discrete_index
from ..neighbours import lowest_stable_modes, unstable_eigenspaces
from .faces import closed_cells
from .options import OPTIONS
from .orbits import AsymmetryError, ClassifiedPoint, Orbit, OrbitClassifier, OrbitKey, OrbitPoint
from .tasks import SearchTask, TaskKind, distinct_directions
from .worker import SearchLimits, SearchResult, SearchWorker, TaskResult


class Limit(Enum):
    """The limit that has ended an exploration before it had tried everything."""

    BUDGET = auto()
    SECONDS = auto()


class _TaskGroup(NamedTuple):
    """The tasks along some modes of an orbit's first point; the fields are as in `SearchTask`."""

    key: OrbitKey
    modes: range
    kind: TaskKind
    goal: int
    require_index: bool = False


class LandscapeGraph:
    """Explores a landscape within its limits. Everything here is collective.

    Args:
        ranks: The ranks that divide the tasks among them; each holds the whole functional.

    Attributes:
        spent: The searches so far; an image under a symmetry counts as one.
        truncated: Whether `max_index` has left out a point, or searches for some.
        stop: The limit that has ended the exploration, if any.
    """

    def __init__(
        self, classifier: OrbitClassifier, budget: int, limits: SearchLimits, ranks: MPI.Intracomm
    ) -> None:
        self._classifier, self._functional = classifier, classifier.functional
        self._budget, self._limits, self._ranks = budget, limits, ranks
        self._orbits: dict[OrbitKey, Orbit] = {}
        # Of an orbit that the budget has cut, only so many points are listed.
        self._listed: dict[OrbitKey, int] = {}
        # Two ranks may find one orbit, each under its own key.
        self._aliases: dict[OrbitKey, OrbitPoint] = {}
        self._edges: set[tuple[OrbitKey, OrbitPoint]] = set()
        self._waiting: list[SearchTask] = []
        # These orbits are left along all unstable modes; the others' further tasks are deferred.
        self._exhaustive: set[OrbitKey] = set()
        self._deferred: list[SearchTask] = []
        self._planned: set[_TaskGroup] = set()
        self._directions: dict[tuple[OrbitKey, range], list[Array]] = {}
        self._eigenspaces: dict[OrbitKey, list[range]] = {}
        # For each orbit, the sideways tasks along which the energy is not known to fall.
        self._level_directions: Counter[OrbitKey] = Counter()
        self._low_first = False
        self._numbers = itertools.count()
        self.spent, self.truncated = 0, False
        self.stop: Limit | None = None

    def explore(self, first: ClassifiedPoint, others: list[Iterate]) -> Iterator[None]:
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
        tight = self._budget < OPTIONS.searches_per_direction * len(directions)
        self._low_first = (self._limits.timed or tight) and start.morse.index > OPTIONS.direct_index
        for root in others:
            worker = SearchWorker(self._classifier, self._orbits, self._limits)
            self._merged(worker.recognised(root, (next(self._numbers),)), len(self._orbits))
        while not self.stop:
            # The sum of (-1)^index is 1 for a coercive energy on a linear space.
            sum_applies = not (self._functional.constraints.is_nonlinear or self.truncated)
            incomplete = sum_applies and self.euler_characteristic() not in (1, None)
            self._plan(start, upward=False)
            if not self._waiting and (keys := self._unfinished(incomplete=incomplete)):
                self._exhaustive.update(keys)
                continue
            if incomplete and not self._waiting:
                self._plan(start, upward=True)
            if not self._waiting:
                return
            self._run(self._next_round())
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
        indices = [discrete_index(self._functional, point.morse) for point in self.points()]
        return None if None in indices else sum((-1) ** (index or 0) for index in indices)

    def _positions(self) -> list[tuple[OrbitKey, int]]:
        return [(key, i) for key, count in self._listed.items() for i in range(count)]

    def _unfinished(self, *, incomplete: bool) -> list[OrbitKey]:
        """The orbits of lowest index whose faces do not close up; all, if points are missing.

        Orbits of a higher index may close up once these have all their faces.
        """
        closed = closed_cells([point.morse for point in self.points()], self.edges())
        indices = {
            key: self._orbits[key].morse.index
            for position, (key, _) in enumerate(self._positions())
            if key not in self._exhaustive and (incomplete or position not in closed)
        }
        lowest = min(indices.values(), default=0)
        return [key for key, index in indices.items() if incomplete or index == lowest]

    def _plan(self, start: Orbit, *, upward: bool) -> None:
        """Queue the tasks that have not been queued before."""
        groups = (g for key in self._orbits for g in self._task_groups(key, start, upward=upward))
        wanted = [group for group in groups if group not in self._planned]
        self._planned.update(wanted)
        sets = list(dict.fromkeys((group.key, group.modes) for group in wanted))
        sets = [each for each in sets if each not in self._directions]
        found = parallel_map(self._ranks, self._found_directions, sets)
        self._directions.update(zip(sets, found, strict=True))
        for key, modes, kind, goal, require_index in wanted:
            directions = self._directions[key, modes]
            if kind is TaskKind.DIRECT and goal:
                directions = directions[: OPTIONS.direct_directions]
            if kind is TaskKind.SIDEWAYS:
                self._level_directions[key] = len(directions)
            self._waiting += [SearchTask(kind, key, d, goal, require_index) for d in directions]
        self._waiting += [task for task in self._deferred if task.key in self._exhaustive]
        self._deferred = [task for task in self._deferred if task.key not in self._exhaustive]

    def _task_groups(self, key: OrbitKey, start: Orbit, *, upward: bool) -> Iterator[_TaskGroup]:
        """The searches that are to leave an orbit."""
        morse, most, top = self._orbits[key].morse, self._limits.max_index, start.morse.index
        index, stable = morse.index, morse.index + morse.nullity
        upward |= not top or top > most
        self.truncated |= index > most or (upward and index == most)
        if index > most:
            for goal in range(int(most) + 1):
                yield _TaskGroup(key, range(index), TaskKind.DIRECT, goal, require_index=True)
            return
        if key == start.key and self._low_first:
            yield _TaskGroup(key, range(index), TaskKind.DIRECT, 0, require_index=True)
        if index:
            *others, weakest = self._eigenspaces[key]
            # If it ascends only along stronger modes, a search keeps the symmetry of its direction.
            for modes in [*others, weakest] if key == start.key else [weakest]:
                yield _TaskGroup(key, modes, TaskKind.DOWN, modes[-1])
            if others and key in self._exhaustive:
                yield _TaskGroup(key, range(weakest.start), TaskKind.DOWN, index - 1)
        if morse.unresolved:
            modes = range(index, stable)[: OPTIONS.upward_modes]
            yield _TaskGroup(key, modes, TaskKind.SIDEWAYS, index)
        ascends = upward and index < most
        if ascends or (self._low_first and most and not index + morse.unresolved):
            require_index = math.isfinite(most) or not ascends
            for modes in lowest_stable_modes(morse, OPTIONS.upward_modes):
                yield _TaskGroup(key, modes, TaskKind.UP, index + 1, require_index)

    def _found_directions(self, job: tuple[OrbitKey, range]) -> list[Array]:
        return distinct_directions(self._classifier, self._orbits[job[0]], job[1])

    def _next_round(self) -> list[SearchTask]:
        """The next tasks, lowest goal first; if `_low_first`, those for index 0 and 1 alone."""
        self._waiting.sort(key=lambda task: task.goal)
        low = sum(task.goal <= 1 for task in self._waiting) if self._low_first else 0
        affordable = min(OPTIONS.round_size, self._budget - self.spent)
        count = max(min(low or affordable, affordable), 1)
        tasks, self._waiting = self._waiting[:count], self._waiting[count:]
        return tasks

    def _run(self, tasks: list[SearchTask]) -> None:
        if self.spent >= self._budget:
            self.stop = Limit.BUDGET
            return
        jobs = [(next(self._numbers), task) for task in tasks]
        worker = SearchWorker(self._classifier, self._orbits, self._limits)
        before = len(self._orbits)
        results: list[TaskResult] = parallel_map(self._ranks, worker, jobs)
        for task, result in zip(tasks, results, strict=True):
            self._deferred += result.later
            # A sideways task runs a search only if the energy falls along its direction.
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

    def _note_lower_point(self, key: OrbitKey) -> None:
        """A point from which the energy falls along all null modes has a higher true index."""
        self._level_directions[key] -= 1
        at_limit = self._orbits[key].morse.index == self._limits.max_index
        if at_limit and not self._level_directions[key]:
            self._listed[key], self.truncated = 0, True

    def _merged(self, end: SearchResult, known: int) -> OrbitPoint | None:
        """Enter a result under a key that all ranks agree on; all knew the first `known` orbits."""
        self.truncated |= end.above_max_index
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
                f"A point's index, {orbit.morse.index}, passes the limit of {MAX_LISTED_INDEX}."
            )
        self._orbits[orbit.key] = orbit
        if orbit.morse.index:
            self._eigenspaces[orbit.key] = unstable_eigenspaces(self._functional, orbit.morse)
        # A family of solutions is one point here, so its faces cannot be counted.
        if self._functional.symmetry.dimension:
            self._exhaustive.add(orbit.key)
        wanted = orbit.morse.index <= self._limits.max_index
        self._listed[orbit.key] = 1 + sum(self._spend() for _ in orbit.points[1:]) if wanted else 0

    def _spend(self) -> bool:
        if self.spent >= self._budget:
            self.stop = Limit.BUDGET
            return False
        self.spent += 1
        return True
