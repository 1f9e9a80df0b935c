"""Branches and diagrams as users get them. Attributes are plain data, equal on all ranks."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from dolfinx import fem

from ..adaptivity.record import Iterate
from ..energy.problem import Problem
from ..results import CriticalPoint, History
from ..stationary.acceptance import accept
from ..stationary.iterations.roots import nearby_root
from ..support.errors import ConvergenceError, finite, guarded, warn
from .between import Step
from .course import Course
from .meshes import Meshes
from .record import Event, Record, singular_point
from .station import Station
from .walk import End, solver

# A value within this share of the span from a stored one is that one: the precision of an event.
_STORED = 1e-12
# A state that holds its neutral modes is within this share of its size from a true solution.
_SLIDE = 0.5


class Branch:
    """A curve of solutions.

    Attributes:
        history: One row a point, in their order along the curve; events are among them.
        events: The folds and branch points, in that order.
        ends: Why the curve ends before its first row, and after its last.
        name: That of the parameter that runs through the span.
        problem: The one that was given; `None` after `load` without a problem.
        course, records, comm: What the library keeps; no part of the API.
    """

    def __init__(self, course: Course, records: Sequence[Record], ends: Sequence[str]) -> None:
        self.course, self.records, self.ends = course, records, tuple(map(str, ends))
        self.history: History = {
            name: np.array([record.row[name] for record in records]) for name in records[0].row
        }
        self.events = [record.event for record in records if record.event is not None]
        self.name, self.problem = course.parameters[-1].name, course.problem
        self.comm = records[0].stage.comm

    @guarded
    def at(self, value: float) -> list[CriticalPoint]:
        """The solutions at exactly this value, in their order along the branch. Collective."""
        return [point for point, _ in self.solutions(value)]

    def solutions(self, value: float) -> Iterator[tuple[CriticalPoint, Event | None]]:
        """The same, each with the event that it is; no part of the API."""
        value, course, parameter = finite("value", value), self.course, self.course.parameters[-1]
        slack = _STORED * parameter.width
        if not parameter.low - slack <= value <= parameter.high + slack:
            raise ValueError(
                f"{self.name} = {value:g} is outside the span ({parameter.low:g}, "
                f"{parameter.high:g}) that was followed."
            )
        require_problem_of(self.problem)
        for ends in self._steps(value):
            if ends[0] is ends[1] and (event := ends[0].event) is not None:
                yield event.point, event
                continue
            try:
                yield _point(course, Step(course, *ends).at(value)), None
            except ConvergenceError as error:
                _left_out(self.name, value, ends, error)

    def stations(self, value: float) -> list[Station]:
        """The same as the library sees them; no part of the API."""
        return [Step(self.course, *ends).at(value) for ends in self._steps(value)]

    def _steps(self, value: float) -> Iterator[tuple[Record, Record]]:
        """The neighbouring records around a value; twice the same, for one that has it."""
        records, slack = self.records, _STORED * self.course.parameters[-1].width
        gaps = [record.numbers[-1] - value for record in records]
        gaps = [0.0 if abs(gap) <= slack else gap for gap in gaps]
        closed = self.ends[0] == End.LOOP
        for i, record in enumerate(records[:-1] if closed else records):
            if not gaps[i]:
                yield record, record
            elif i + 1 < len(records) and gaps[i] * gaps[i + 1] < 0:
                yield record, records[i + 1]

    def functions(self, positions: Iterable[int]) -> Iterator[fem.Function]:
        """The states of some rows, one at a time; no part of the API. Collective."""
        records = (self.records[i] for i in positions)
        for stage, group in itertools.groupby(records, lambda record: record.stage):
            opened = stage.opened(None)
            yield from (record.function(opened) for record in group)

    def __repr__(self) -> str:
        return f"<Branch in {self.name}: {len(self.records)} points, {len(self.events)} events>"


class Diagram:
    """Branches in one parameter.

    Attributes:
        branches: Each once, starting with the one through the start.
        events: Each once, though several branches pass through it, by parameter.
        unexplored: A sentence for each thing that is known to be missing; empty if there is none.
        budget_exhausted: Whether the budget ended the search.
        originals: For each event of a branch, the one in `events` that it is; no part of the API.
    """

    def __init__(
        self,
        branches: list[Branch],
        originals: dict[Event, Event],
        unexplored: list[str],
        budget_exhausted: bool,
    ) -> None:
        self.branches, self.originals = branches, originals
        self.events = sorted(dict.fromkeys(originals.values()), key=lambda event: event.parameter)
        self.unexplored, self.budget_exhausted = unexplored, budget_exhausted

    @guarded
    def at(self, value: float) -> list[CriticalPoint]:
        """The distinct solutions at exactly this value, branch by branch. Collective."""
        points, met = [], set()
        for branch in self.branches:
            for point, event in branch.solutions(value):
                original = event and self.originals.get(event, event)
                if original is None or original not in met:
                    points.append(point)
                    met.add(original)
        return points

    def __repr__(self) -> str:
        counts = f"{len(self.branches)} branches, {len(self.events)} events"
        return f"<Diagram in {self.branches[0].name}: {counts}>"


def branches_of(thing: Branch | Diagram) -> list[Branch]:
    """Those of a diagram, or the one."""
    return thing.branches if isinstance(thing, Diagram) else [thing]


def require_problem_of(problem: Problem | None) -> Problem:
    """Return the problem of a result, which must have one."""
    if problem is None:
        raise ValueError(
            "This was loaded without its problem, so it cannot solve. Give it to load."
        )
    return problem


def _point(course: Course, station: Station) -> CriticalPoint:
    station = Meshes(course).resolved(station, solver(course, fixed=True))
    if course.tracked:
        return singular_point(station)
    _, space, x, gradient = station.soft.state
    root = Iterate(x, space.metric.dual_norm(gradient), 0)
    if station.soft.neutral.number:
        root = nearby_root(space, x, 0.0, _SLIDE * space.metric.norm(x)) or root
    return accept(space, root).classified(space).result(space)


def _left_out(name: str, value: float, ends: Sequence[Record], error: ConvergenceError) -> None:
    events = [record.event for record in ends if record.event is not None]
    if not events:
        raise error
    warn(
        f"A solution at {name} = {value:g} is left out: so near the event at "
        f"{events[0].parameter:g}, the mesh has none on this branch. Refine the mesh, or give tol."
    )
