"""Branches and diagrams as users get them. Attributes are plain data, equal on all ranks."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from enum import StrEnum
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ...algorithms.acceptance import Solution, accept
from ...algorithms.history import Iterate
from ...algorithms.solution_set import SolutionSet
from ...discretization.base import Discretization
from ...results import CriticalPoint, History
from ...stationary.points import critical_point
from ...support.errors import ConvergenceError, finite, guarded, warn
from ...support.parallel import Array
from ..problem import ContinuationProblem, require_problem_of
from ..stepping.adaptation import mesh_corrector, refined
from .record import Event, Record, singular_point
from .segment import Segment, curve_type_of, index_fits


class EndReason(StrEnum):
    """Why one direction of a branch ended; a failure adds its cause."""

    SPAN = "reached the end of the span"
    STOP = "stop returned true"
    LOOP = "closed a loop"
    IMAGE = "turns into its own image under a continuous symmetry"
    JOINED = "joins another branch of the diagram"
    INTERRUPT = "interrupted by Ctrl-C"
    LIMIT = "reached max_points"
    UNBOUNDED = "the solution grows without bound"
    FAILURE = "cannot go on"


class _BranchSolution(NamedTuple):
    """A critical point; unless it is singular, with its `Solution` for comparisons."""

    point: CriticalPoint
    functional: Discretization | None = None
    solution: Solution | None = None

    def coincides(self, other: "_BranchSolution") -> bool:
        a, b = self.point, other.point
        if a is b:
            return True
        if self.functional is None or self.solution is None or a.index != b.index:
            return False
        if a.problem.mesh is not b.problem.mesh:
            return False
        x = self.functional.state(b, "a solution")
        return SolutionSet(self.functional, orbits=False).coincide(self.solution, x)


class Branch:
    """A curve of solutions.

    Attributes:
        history: One row a point, in their order along the curve; events are among them.
        events: The folds and branch points, in that order.
        ends: Why the curve ends before its first row, and after its last.
        name: The name of the parameter that runs through the span.
        problem: The problem that was given; `None` after `load` without a problem.
        continuation, records, comm: What the library keeps; no part of the API.
    """

    def __init__(
        self, continuation: ContinuationProblem, records: Sequence[Record], ends: Sequence[str]
    ) -> None:
        self.continuation, self.records, self.ends = continuation, records, tuple(map(str, ends))
        self.history: History = {
            name: np.array([record.row[name] for record in records]) for name in records[0].row
        }
        self.events = [record.event for record in records if record.event is not None]
        self.name, self.problem = continuation.parameter.name, continuation.problem
        self.comm = records[0].packed.comm

    @guarded
    def at(self, value: float) -> list[CriticalPoint]:
        """The solutions at exactly this value, in their order along the branch. Collective."""
        return _solutions_at([self], None, value)

    def segments(self, value: float) -> Iterator[tuple[Record, Record]]:
        """The neighbouring records around a value, or twice one that has it; no part of the API."""
        records, equal = self.records, self.continuation.parameter.equal
        gaps = [0.0 if equal(value, r.parameter) else r.parameter - value for r in records]
        closed = self.ends[0] == EndReason.LOOP
        for i, record in enumerate(records[:-1] if closed else records):
            if not gaps[i]:
                yield record, record
            elif i + 1 < len(records) and gaps[i] * gaps[i + 1] < 0:
                # The last record of a loop repeats the first, without its event.
                yield record, records[0 if closed and i + 2 == len(records) else i + 1]

    def functions(self, positions: Iterable[int]) -> Iterator[fem.Function]:
        """The states of some rows, one at a time; no part of the API. Collective."""
        records = (self.records[i] for i in positions)
        for packed, group in itertools.groupby(records, lambda record: record.packed):
            unpacked = packed.unpacked(None)
            yield from (record.function(unpacked) for record in group)

    def __repr__(self) -> str:
        return f"<Branch in {self.name}: {len(self.records)} points, {len(self.events)} events>"


class Diagram:
    """Branches in one parameter.

    Attributes:
        branches: Each once, starting with the one through the start.
        events: Each once, though several branches pass through it, by parameter.
        unexplored: A sentence for each part that is known to be missing; empty if there is none.
        budget_exhausted: Whether the budget ended the search.
        originals: For each event of a branch, the one in `events` that it is, or that it is a
            part of; no part of the API.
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
        return _solutions_at(self.branches, self.originals, value)

    def __repr__(self) -> str:
        counts = f"{len(self.branches)} branches, {len(self.events)} events"
        return f"<Diagram in {self.branches[0].name}: {counts}>"


def branches_of(result: Branch | Diagram) -> list[Branch]:
    """The branches of a diagram, or a single branch as a list."""
    return result.branches if isinstance(result, Diagram) else [result]


def _solutions_at(
    branches: list[Branch], originals: dict[Event, Event] | None, value: float
) -> list[CriticalPoint]:
    """The distinct solutions of some branches at a value; `originals` is that of a `Diagram`."""
    problem = branches[0].continuation
    value, parameter = finite("value", value), problem.parameter
    if not parameter.equal(min(max(value, parameter.low), parameter.high), value):
        raise ValueError(
            f"{parameter.name} = {value:g} is outside the span ({parameter.low:g}, "
            f"{parameter.high:g}) that was followed."
        )
    require_problem_of(problem.problem)
    solutions: list[_BranchSolution] = []
    for branch in branches:
        for ends in branch.segments(value):
            own = [end.event for end in ends if end.event]
            # At an event, its point stands for all branches that meet there.
            events = [*(originals.get(event, event) for event in own if originals), *own]
            points = [event.point for event in events if parameter.equal(value, event.parameter)]
            new = _BranchSolution(points[0]) if points else _solved(problem, ends, value)
            if new and not any(map(new.coincides, solutions)):
                solutions.append(new)
                fits = index_fits(ends, new.point.index or 0, new.point.nullity or 0)
                if originals is not None and not fits:
                    warn(
                        f"A solution at {parameter.name} = {value:.10g} has index "
                        f"{new.point.index}, unlike the points of its branch on both sides. A step "
                        "has passed over events here, so solutions may be missing. Compute the "
                        "diagram with a smaller max_step."
                    )
    return [found.point for found in solutions]


def _solved(
    problem: ContinuationProblem, ends: tuple[Record, Record], value: float
) -> _BranchSolution | None:
    """The solution between two records; `None`, with a warning, if it is not found."""
    point = None
    try:
        segment = Segment(problem, *ends)
        point = segment.at(value)
        return _accepted(problem, segment, point)
    except (ConvergenceError, np.linalg.LinAlgError) as error:
        regular = not (problem.adaptive or any(end.row["nullity"] for end in ends))
        if point is not None and regular:
            # Newton's method has converged on a regular curve, so nothing explains a failure.
            raise
        low, high = sorted(end.parameter for end in ends)
        warn(
            f"A solution at {problem.parameter.name} = {value:.10g} is left out: none was found "
            f"between the branch's points at {low:.10g} and {high:.10g}. {error}"
        )
        return None


def _accepted(problem: ContinuationProblem, segment: Segment, point: Array) -> _BranchSolution:
    if problem.adaptive or problem.tracked:
        corrector = mesh_corrector(curve_type_of(problem), fixed=True)
        state = refined(segment.state(point), corrector)
        if problem.tracked:
            return _BranchSolution(singular_point(state))
        _, functional, x, residual = state.eigenspace.at
    else:
        _, functional, x, residual = segment.system.near(point).evaluate(point)
    iterate = Iterate(x, functional.metric.dual_norm(residual), 0)
    functional = functional.with_active_set(None)
    solution = accept(functional, iterate).classified(functional)
    return _BranchSolution(critical_point(functional, solution), functional, solution)
