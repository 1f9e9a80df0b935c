"""The bifurcation diagram: all that branches off, and off that, each branch once."""

from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ..algebra.options import Options
from ..discretization.protocol import Varying
from ..energy.expressions import Expression
from ..energy.problem import Problem, require_problem
from ..geometry.fields import Field
from ..stationary.families import slides_to
from ..stationary.iterations.roots import nearby_root
from ..stationary.morse import ROUGH, classify
from ..support.errors import ConvergenceError, UnsuitedError, boolean, guarded, integer, warn
from ..support.parallel import Array
from ..symmetry.distance import Distance
from . import started, station_of
from .between import Step, holds
from .branch import Branch, Diagram
from .course import Course
from .deflation import candidates, searched_values
from .events import LEVEL
from .follow import Follower, Limits, Stop, following, troubles
from .parameter import Parameter
from .record import Event, Record, checked_measures
from .rings import around
from .singular import footing_at, located
from .station import Station
from .switching import Fork
from .walk import End

# The model of a larger kernel has too many terms, and too many roots.
_MOST_MULTIPLE = 8
# A model whose directions do not all hold is fitted again, at this share of the distance.
_SECOND_TRY = 0.3
# So many points after a mode has ceased to be neutral, its force is well above the mesh's error.
_CLEAR = 4
# Two events may be one if their parameters differ by less than this share of its unit, and they are
# if their states do by the second length; on different meshes, by the third.
_NEAR_VALUE, _SAME_EVENT, _ON_ANOTHER_MESH = 0.02, 1e-3, 0.02
# A known solution from another mesh may stand for a root within this share of its size.
_ANOTHER_MESH = 0.5


@guarded
def bifurcation_diagram(
    problem: Problem,
    start: Field,
    parameter: str,
    span: tuple[float, float],
    *,
    deflate: bool = False,
    budget: int = 100,
    stop: Stop | None = None,
    spectral: int | None = None,
    tol: float | None = None,
    max_cells: int | None = None,
    measures: Mapping[str, Callable[..., Expression]] | None = None,
    max_step: float | None = None,
    max_points: int = 10_000,
    cell_limit: int | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "continuation_",
) -> Diagram:
    """The branch through `start`, and all that branches off it, each once. Collective.

    What is known to be missing is in the result's `unexplored`, and in a warning.

    Args:
        deflate: Search seven values of the parameter for disconnected branches too.
        budget: The most branches to follow.

    The other options are those of `continuation`, and hold for each branch.
    """
    varied = Parameter.of(require_problem(problem), parameter, span)
    options, budget = Options.read(petsc_options_prefix, petsc_options), integer("budget", budget)
    deflate = boolean("deflate", deflate)
    limits = Limits(stop, checked_measures(problem, measures), max_step, max_points)
    course, station = started(
        Course(problem, (varied,), options, tol, max_cells, cell_limit, spectral=spectral), start
    )
    with following(course, limits, problem.terms.comm, "bifurcation_diagram") as follower:
        explorer = _Explorer(follower, budget)
        try:
            explorer.follow(station)
            explorer.switch()
            if deflate:
                explorer.deflate()
        except _Ended as reason:
            explorer.leave(str(reason))
        except KeyboardInterrupt:
            follower.obeyed = True
            explorer.leave("Ctrl-C ended the search.")
    diagram = explorer.result()
    if diagram.unexplored:
        warn(" ".join(["The diagram is incomplete.", *diagram.unexplored[:3], "See unexplored."]))
    return diagram


class _Ended(Exception):
    """The search must stop, for the reason that this holds."""


class _Explorer:
    def __init__(self, follower: Follower, budget: int) -> None:
        self._follower, self._course, self._budget = follower, follower.course, budget
        self._parameter = self._course.parameters[-1]
        self._branches: list[Branch] = []
        self._originals: dict[Event, Event] = {}
        self._waiting: deque[Event] = deque()
        self._unexplored: list[str] = []
        self._exhausted = self._circling = False

    def result(self) -> Diagram:
        return Diagram(self._branches, self._originals, self._unexplored, self._exhausted)

    def follow(self, station: Station, behind: Station | None = None) -> None:
        """Follow the branch through a station, unless it is known."""
        if self._branches:
            self._check_interrupt()
        if self._knows(station):
            return
        if len(self._branches) >= self._budget:
            self._exhausted = True
            raise _Ended(f"The budget of {self._budget} branches is spent, and there are more.")
        self._follower.done = len(self._branches) / (len(self._branches) + len(self._waiting) + 1)
        branch = self._follower.branch(station, behind)
        if self._branches and self._repeats(branch, station):
            return
        self._branches.append(branch)
        self._unexplored += [f"Branch {len(self._branches) - 1}: {s}" for s in troubles(branch)]
        for event in branch.events:
            known = dict.fromkeys(self._originals.values())
            self._originals[event] = next((e for e in known if self._same(event, e)), event)
            if self._originals[event] is event and (
                event.kind == "branch" or event.multiplicity > 1
            ):
                self._waiting.append(event)
        self._check_interrupt()
        self._look_around(branch)

    def switch(self) -> None:
        """Follow all that leaves the branch points which are waiting, and those that it brings."""
        while self._waiting:
            event = self._waiting[0]
            try:
                self._switch_at(event)
            except ConvergenceError as error:
                self._unexplored.append(f"{self._naming(event)} is not fully explored. {error}")
            self._waiting.popleft()

    def deflate(self) -> None:
        """Search from each solution at each of some values, until none is left to search from."""
        values = searched_values(self._parameter)
        searched = dict.fromkeys(values, 0)
        while due := [value for value in values if searched[value] < len(self._branches)]:
            branches, searched[due[0]] = self._branches[searched[due[0]] :], len(self._branches)
            self._search(due[0], branches, thorough=values[due[0]])

    def leave(self, reason: str) -> None:
        """End early."""
        waiting = [f"{self._naming(event)} is not fully explored." for event in self._waiting]
        self._unexplored = [reason, *waiting, *self._unexplored]

    def _knows(self, station: Station) -> bool:
        row = self._follower.recorder(station).row
        return any(holds(self._course, b.records, row, station) for b in reversed(self._branches))

    def _repeats(self, branch: Branch, start: Station) -> bool:
        """Whether a branch adds nothing after all, although its start seemed new."""
        plain = [record for record in branch.records if record.event is None]
        if branch.ends[0] == End.STOP and branch.records[0].row["parameter"] == start.place[-1]:
            # It started beyond where `stop` has ended the others, and walked back.
            return len(plain) == 1 or self._knows(self._stored(plain[1]))
        # Where a symmetry's images are hard to tell near an event, they are plain further on.
        return bool(start.soft.nullity) and self._knows(self._stored(plain[-2:][0]))

    def _stored(self, record: Record) -> Station:
        return Step(self._course, record, record).at(record.numbers[-1])

    def _look_around(self, branch: Branch) -> None:
        """Where a mode ceases to be neutral, what was taken for a circle of solutions is a ring of
        separate ones, as on a triangle or a hexagon. Follow those too.
        """
        plain = [record for record in branch.records if record.event is None]
        if End.IMAGE not in branch.ends or self._circling:
            return
        for records in (plain, plain[::-1]):
            nullities = np.array([record.row["nullity"] for record in records])
            for i in np.flatnonzero(np.diff(nullities) < 0)[:1]:
                clear = min(i + _CLEAR, len(records) - 1)
                record = records[clear if nullities[clear] == nullities[i + 1] else i + 1]
                self._circle(self._stored(record))

    def _circle(self, station: Station) -> None:
        self._circling = True
        try:
            for other in around(station):
                self.follow(other)
        except ConvergenceError as error:
            where = f"{self._parameter.name} = {station.place[-1]:.8g}"
            self._unexplored.append(
                f"A ring of solutions at {where} is not fully explored. {error}"
            )
        finally:
            self._circling = False

    def _switch_at(self, event: Event) -> None:
        if event.multiplicity > _MOST_MULTIPLE:
            raise ConvergenceError(f"Its multiplicity passes the limit of {_MOST_MULTIPLE}.")
        station = self._station(event)
        try:
            self._fan_out(station, Fork(station, 1.0))
        except UnsuitedError:
            raise
        except ConvergenceError:
            self._fan_out(station, Fork(station, _SECOND_TRY))

    def _fan_out(self, station: Station, fork: Fork) -> None:
        lost, degree, clear = 0, 0.0, True
        for direction in fork.directions:
            try:
                seed = fork.seed(direction)
                clear = clear and fork.is_clear(seed)
                side = np.sign(change := seed.place[-1] - station.place[-1])
                # With a symmetry, or an upright branch, the sum has no meaning.
                upright = abs(change) <= LEVEL * station.family.units[-1]
                degree += np.nan if upright or seed.soft.nullity else side * (-1) ** seed.soft.index
                if not self._parameter.holds(seed.place[-1]):
                    inner, outer = map(self._follower.recorder, (station, seed))
                    end = self._parameter.end(side)
                    seed = Step(self._course, inner, outer, seed.family).at(end)
            except ConvergenceError:
                lost += 1
                continue
            self.follow(seed, station)
        if len(fork.directions) <= 2:
            raise ConvergenceError("No direction was found in which a branch leaves it.")
        if not clear:
            raise UnsuitedError("The mesh splits it too widely; refine the mesh, or give tol.")
        if lost:
            raise ConvergenceError(f"{lost} of its {len(fork.directions)} directions led nowhere.")
        if abs(degree) > 0:
            raise ConvergenceError("The indices on its two sides show that a branch is missing.")

    def _station(self, event: Event) -> Station:
        space, x = self._state(event)
        place = np.append(x, event.parameter)
        family = self._course.family(space, place)
        footing = footing_at(family, place, event.point.nullity or 1, event.multiplicity)
        return located(footing, place, "branch", 1.0)

    def _search(self, value: float, branches: list[Branch], *, thorough: bool) -> None:
        """From the solutions that some branches have at one value."""
        known = _stations(self._branches, value)
        for source in _stations(branches, value):
            self._check_interrupt()
            space = source.family.space
            roots = [_root(space, station) for station in known]
            for x in candidates(space, source.soft.state.x, roots, thorough=thorough):
                roots.append(x)
                count = len(self._branches)
                with suppress(ConvergenceError):
                    self.follow(station_of(self._course, space, np.append(x, value)))
                self.switch()
                known += (new := _stations(self._branches[count:], value))
                roots += [_root(space, station) for station in new]

    def _state(self, event: Event) -> tuple[Varying, Array]:
        space = self._course.space(event.point.problem, [event.parameter])
        return space, space.state(event.point, "an event")

    def _same(self, a: Event, b: Event) -> bool:
        near = _NEAR_VALUE * self._parameter.unit(a.parameter)
        if a.kind != b.kind or abs(a.parameter - b.parameter) > near:
            return False
        if (a.point.index, a.point.nullity) != (b.point.index, b.point.nullity):
            return False
        space, x = self._state(a)
        place = np.append(x, a.parameter)
        family, other = self._course.family(space, place), space.state(b.point, "an event")
        allowed = _SAME_EVENT if a.point.problem.mesh is b.point.problem.mesh else _ON_ANOTHER_MESH
        if family.length(place - np.append(other, b.parameter)) <= allowed:
            return True
        neutral = a.point.nullity != a.multiplicity
        if not neutral:
            return False
        modes = classify(family.space, x, tol=ROUGH).null_modes
        return slides_to(family.space, x, modes, other, Distance(family.space))

    def _naming(self, event: Event) -> str:
        return f"The branch point at {self._parameter.name} = {event.parameter:.8g}"

    def _check_interrupt(self) -> None:
        if self._follower.interrupted:
            raise _Ended("Ctrl-C ended the search.")


def _stations(branches: list[Branch], value: float) -> list[Station]:
    """Their solutions at a value; one too near an event is only a start the less."""
    stations = []
    for branch in branches:
        with suppress(ConvergenceError):
            stations += branch.stations(value)
    return stations


def _root(space: Varying, station: Station) -> Array:
    """A known solution on the mesh of a search."""
    own, x = station.soft.state.space, station.soft.state.x
    if own.problem.mesh is space.problem.mesh:
        return x
    x = space.state(own.function(x), "a solution")
    root = nearby_root(space, x, 0.0, _ANOTHER_MESH * space.metric.norm(x))
    return x if root is None else root.x
