"""The searches of one task. One rank can run them alone, and tell the others what it found."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...core.functional import Functional
from ...core.states import random_variation
from ...support.errors import ConvergenceError
from ...support.parallel import Array
from ..history import Iterate
from ..neighbours import Search, downward_along, sideways, upward_along
from .options import OPTIONS
from .orbits import AsymmetryError, ClassifiedPoint, Orbit, OrbitClassifier, OrbitKey, OrbitPoint
from .tasks import SearchTask, TaskKind, is_energy_constant_between


class SearchLimits(NamedTuple):
    """The highest index wanted, and a collective test whether the time, if `timed`, is up."""

    max_index: float
    timed: bool
    overdue: Callable[[], bool]


class SearchResult(NamedTuple):
    """Where one search has led.

    Attributes:
        location: The critical point, unless it found none that is wanted.
        new: The orbit of that point, if this rank did not know it.
        lower: Whether the point has less energy and a lower index than the search's source.
        edge: Whether the search also shows that the source connects to it.
        above_max_index: Whether it found a point above `max_index`.
    """

    location: OrbitPoint | None = None
    new: Orbit | None = None
    lower: bool = False
    edge: bool = False
    above_max_index: bool = False


class TaskResult(NamedTuple):
    """The results of a task's searches, the tasks that it defers, and why it was cut short."""

    ends: list[SearchResult]
    later: Sequence[SearchTask] = ()
    overdue: bool = False
    asymmetric: bool = False


class _TimeIsUpError(Exception):
    pass


class _EnergyProfile:
    """The largest rise of the energy along a search from a point. Collective."""

    def __init__(self, functional: Functional, source: ClassifiedPoint) -> None:
        self._functional, self._source = functional, source
        self._lowest, self._rise = source.row.energy, 0.0

    def visit(self, x: Array) -> None:
        """Note the next state."""
        energy = self._functional.value(x)
        self._lowest = min(self._lowest, energy)
        self._rise = max(self._rise, energy - self._lowest)

    def with_edge(self, end: SearchResult, point: ClassifiedPoint, x: Array) -> SearchResult:
        """The result at a point that the last state `x` is near, with `lower` and `edge` set.

        A search that slips off a ridge and regains it rises by a few times its net fall. One that
        sinks into a basin and leaves it again rises by far more, may reach any saddle, and gives no
        edge.
        """
        source = self._source
        fall = source.row.energy - point.row.energy
        if fall <= 0 or point.morse.index >= source.morse.index:
            return end
        travelled = self._functional.metric.norm(x - source.x)
        direct = self._rise <= max(OPTIONS.max_rise * fall, OPTIONS.ridge_error * travelled**2)
        return end._replace(lower=True, edge=direct)


class SearchWorker:
    """Runs the tasks of one round, and remembers the orbits that it finds.

    Args:
        orbits: The orbits that all ranks know, by key.
    """

    def __init__(
        self, classifier: OrbitClassifier, orbits: dict[OrbitKey, Orbit], limits: SearchLimits
    ) -> None:
        self._classifier, self._functional, self._limits = classifier, classifier.functional, limits
        self._orbits = dict(orbits)
        # The tasks that have led to a family, each with the spread of the energy along that.
        self._families: list[tuple[SearchTask, float]] = []
        self._ends: list[SearchResult] = []

    def __call__(self, job: tuple[int, SearchTask]) -> TaskResult:
        """Run a numbered task; the number makes the keys of new orbits unique."""
        (self._number, task), self._ends = job, []
        first = task.tilt is None
        try:
            later = [] if first and self._repeats(task) else self._run(task)
        except _TimeIsUpError:
            return TaskResult(self._ends, overdue=True)
        except AsymmetryError:
            return TaskResult(self._ends, asymmetric=True)
        for end in self._ends[:1] if first else ():
            orbit = end.location and self._orbits[end.location.key]
            if orbit and orbit.morse.nullity > self._orbits[task.key].morse.nullity:
                self._families.append((task, orbit.points[0].energy_tolerance))
        return TaskResult(self._ends, later)

    def _run(self, task: SearchTask) -> list[SearchTask]:
        source, functional, direction = self._orbits[task.key], self._functional, task.direction
        start = source.points[0]
        if task.tilt is not None:
            self._search(self._downward(task, task.goal).tilted()[task.tilt], source)
            return []
        if task.kind is TaskKind.DOWN:
            return self._descend(task)
        if task.kind is TaskKind.SIDEWAYS:
            if beyond := sideways(functional, start.solution, direction):
                self._search(beyond)
            return []
        if task.kind is TaskKind.UP:
            search = upward_along(start.x, start.morse, direction)
        else:
            search = self._downward(task, task.goal)
        if task.require_index:
            noise = OPTIONS.noise * functional.metric.norm(direction)
            search = search._replace(direction=direction + noise * random_variation(functional, 0))
        self._search(search)
        return []

    def _descend(self, task: SearchTask) -> list[SearchTask]:
        """Search for the next lower index, and for lower ones while that finds nothing.

        Returns:
            Tilted searches that can wait. Short tasks are spread more evenly over the ranks.
        """
        source, later = self._orbits[task.key], []
        for index in range(task.goal, -1, -1):
            search = self._downward(task, index)
            end = self._search(search, source)
            missed = end is None or end.morse.index + end.morse.unresolved < index
            tilted = search.tilted() if missed else []
            if self._ends[-1].lower:
                later = [task._replace(goal=index, tilt=i) for i in range(len(tilted))]
                break
            for each in tilted:
                self._search(each, source)
            if any(end.lower for end in self._ends):
                break
        # If no search has given an edge, plain descent shows where the direction leads.
        if index and not any(end.edge for end in self._ends):
            self._search(self._downward(task, 0), source)
        return later

    def _downward(self, task: SearchTask, index: int) -> Search:
        start = self._orbits[task.key].points[0]
        return downward_along(self._functional, start.x, start.morse, task.direction, index)

    def _repeats(self, task: SearchTask) -> bool:
        """Whether a continuous symmetry maps a task to one that has already led to a family."""
        functional, x = self._functional, self._orbits[task.key].points[0].x
        return any(
            is_energy_constant_between(functional, x, other.direction, task.direction, allowed)
            for other, allowed in self._families
            if (other.kind, other.key, other.goal) == (task.kind, task.key, task.goal)
        )

    def _search(self, search: Search, source: Orbit | None = None) -> Orbit | None:
        """Run one search, record its result, and return the orbit that it has reached."""
        index, orbits = len(search.modes), self._orbits.values()
        targets = [orbit for orbit in orbits if orbit.morse.index == index and orbit is not source]
        near: OrbitPoint | None = None
        profile = source and _EnergyProfile(self._functional, source.points[0])

        def arrived(x: Array, resting: bool) -> bool:
            nonlocal near
            if self._limits.overdue():
                raise _TimeIsUpError
            # A search for a minimum never rises.
            if profile and index:
                profile.visit(x)
            travelled = self._functional.metric.norm(x - search.root)
            radius = OPTIONS.arrived_at_rest if resting else OPTIONS.arrived
            near = self._classifier.near(x, orbits if resting else targets, radius, travelled)
            if resting and near is None:
                near = self._classifier.beside(x, orbits)
            return near is not None

        if self._limits.overdue():
            raise _TimeIsUpError
        try:
            found = search.run(self._functional, arrived)
            key = self._number, len(self._ends)
            end = SearchResult(near) if near else self.recognised(found, key)
        except ConvergenceError:
            self._ends.append(SearchResult())
            return None
        orbit = end.location and self._orbits[end.location.key]
        if orbit and profile:
            end = profile.with_edge(end, orbit.points[0], found.x)
        self._ends.append(end)
        return orbit

    def recognised(self, found: Iterate, key: OrbitKey) -> SearchResult:
        """Identify a root with a known point, or make it a new orbit with this key."""
        classifier, orbits = self._classifier, list(self._orbits.values())
        if location := classifier.known(found.x, orbits):
            return SearchResult(location)
        point = classifier.point(found)
        if point.morse.index > self._limits.max_index:
            return SearchResult(above_max_index=True)
        if location := classifier.related(point, orbits):
            return SearchResult(location)
        self._orbits[key] = orbit = classifier.orbit(key, point)
        return SearchResult(OrbitPoint(key, classifier.group.identity), orbit)
