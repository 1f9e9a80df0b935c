"""A whole branch: both directions from a start, until there is a reason to end. Collective."""

import bisect
import signal
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..energy.expressions import Expression
from ..stationary.iterations.arclength import last_axis
from ..support.errors import ConvergenceError, integer, positive
from ..support.interrupts import deferred_interrupt
from ..support.parallel import anywhere, collectively
from ..support.progress import Report, progress
from .bifurcations.detection import BifurcationDetector, as_event
from .bifurcations.location import locate
from .bifurcations.turning_points import TurningPointDetector
from .bifurcations.unfolding import unfolded_on
from .problem import ContinuationProblem
from .results.branch import Branch, End
from .results.grouping import grouped
from .results.record import Record, Recorder
from .results.segment import Segment, curve_type_of, on_one_orbit, passes_through
from .stepping.adaptation import MeshAdaptor, Resolve, resolver
from .stepping.corrector import corrected_point
from .stepping.eigenspace import CriticalEigenspace
from .stepping.state import ContinuationState
from .stepping.stepper import ArclengthStepper, Detector

Stop = Callable[[dict[str, Any]], bool]


class KnownBranches(Protocol):
    """The other branches of a diagram, at which a new one ends."""

    def knows(self, state: ContinuationState) -> bool:
        """Whether one of them passes through a state."""

    def split_point_at(self, record: Record) -> Record | None:
        """Their branch point, if a record lies where the mesh has split that."""


class Limits:
    """The user's options for every branch, checked; `continuation` documents them."""

    def __init__(
        self, stop: Any, measures: Mapping[str, Expression], max_step: Any, max_points: Any
    ) -> None:
        if stop is not None and not callable(stop):
            raise TypeError("stop must be a callable such as lambda row: row['max'] > 6.")
        self.stop: Stop | None = stop
        self.measures, self.max_points = measures, integer("max_points", max_points, least=2)
        self.max_step = None if max_step is None else positive("max_step", max_step)


class Followed(NamedTuple):
    """A branch, and the centres of the unfolded branch points that it passes."""

    branch: Branch
    unfolded: list[CriticalEigenspace]


class BranchFollower:
    """Follows the branches of one continuation problem, under the user's limits.

    Attributes:
        done: The fraction of a larger task that is done; by default that of the span is shown.
        obeyed: Whether Ctrl-C has ended a branch or a search, and so is not to be raised as well.
    """

    def __init__(
        self, problem: ContinuationProblem, limits: Limits, report: Report, interrupts: list[int]
    ) -> None:
        assert problem.problem is not None
        self.problem, self._comm, self._limits = problem, problem.problem.terms.comm, limits
        self._report, self._interrupts, self.obeyed = report, interrupts, False
        self.recorder, self._curve_type = Recorder(problem, limits.measures), curve_type_of(problem)
        self.done: float | None = None
        self._points, self._covered = 0, [problem.parameter.start] * 2

    @property
    def interrupted(self) -> bool:
        """Whether the user has pressed Ctrl-C on any rank."""
        self.obeyed = anywhere(self._comm, self.obeyed or len(self._interrupts))
        return self.obeyed

    def follow(
        self,
        start: ContinuationState,
        *,
        fixed: bool = True,
        known: KnownBranches | None = None,
    ) -> Followed:
        """The branch through a state, whose rows run along its tangent.

        Args:
            fixed: Whether the start keeps its parameter if its mesh is refined.
        """
        start = MeshAdaptor(self.problem).refined(start, resolver(self._curve_type, fixed=fixed))
        first, unfolded = self.recorder(as_event(start)), list[CriticalEigenspace]()
        if end := self.verdict(first.row):
            return Followed(Branch(self.problem, [first], (end, end)), unfolded)
        halves: list[tuple[list[Record], str]] = []
        for state in (start, start.reversed()):
            records = [first]
            reason = self._run(state, records, unfolded, known)
            self.obeyed |= reason == End.INTERRUPT
            if reason == End.LOOP or (reason == End.INTERRUPT and not halves):
                halves = [(records, reason), ([first], reason)]
                break
            unchecked = not (self.obeyed or reason == End.JOINED)
            if known and unchecked and (count := self._until_known(records, known)):
                records, reason = records[:count], End.JOINED
            halves.append((records, reason))
        (forward, last), (backward, other) = halves
        records, ends = backward[:0:-1] + forward, (other, last)
        if len(forward) == 1:
            records, ends = backward, (last, other)
        if not (self.problem.tracked or self.obeyed):
            records = grouped(self.problem, self.recorder, records)
        return Followed(Branch(self.problem, records, ends), unfolded)

    def verdict(self, row: dict[str, Any]) -> End | None:
        """Show a row as progress, and tell whether the user ends the branch there."""
        parameter = self.problem.parameter
        value = row["second" if self.problem.tracked else "parameter"]
        self._points += 1
        self._covered = [min(self._covered[0], value), max(self._covered[1], value)]
        covered = (self._covered[1] - self._covered[0]) / parameter.width
        self._report(
            covered if self.done is None else self.done,
            f"{self._points} points, {parameter.name} = {value:.6g}, index {row['index']}",
        )
        stopped, stop = False, self._limits.stop
        with collectively(self._comm):
            try:
                stopped = stop is not None and bool(stop(dict(row)))
            except KeyboardInterrupt:
                self._interrupts.append(signal.SIGINT)
        if self.interrupted:
            return End.INTERRUPT
        return End.STOP if anywhere(self._comm, stopped) else None

    def _run(
        self,
        start: ContinuationState,
        records: list[Record],
        unfolded: list[CriticalEigenspace],
        known: KnownBranches | None,
    ) -> str:
        """Extend the records in the direction of the start's tangent, and say why they end."""
        problem, meshes = self.problem, MeshAdaptor(self.problem)
        detector: Detector = TurningPointDetector() if problem.tracked else BifurcationDetector()
        stepper = ArclengthStepper(
            self._curve_type, detector, start, problem.parameter, self._limits.max_step
        )
        try:
            while not (end := self._arrival(stepper, start, records)):
                first, event, last = meshes.step(stepper, self._relocator)
                if event and (end := self._append(records, event, start)):
                    return end
                if event and self._mirrors(first, event, last):
                    return End.IMAGE
                is_new = event is None or event.point is not last.point
                if is_new and (end := self._append(records, stepper.state, start)):
                    return end
                if known and not records[-1].event and (end := _joined(records, last, known)):
                    return end
                if not (problem.tracked or (event and first.rise != last.rise)):
                    unfolded += unfolded_on(first, last)
        except ConvergenceError as error:
            return f"{End.FAILURE}: {error}"
        except KeyboardInterrupt:
            return End.INTERRUPT
        return end

    def _append(
        self, records: list[Record], state: ContinuationState, start: ContinuationState
    ) -> End | None:
        """Record a state, and tell whether the branch ends with it."""
        records.append(self.recorder(state if records[-1].event else as_event(state)))
        if len(records) > 4 and passes_through(self.problem, records[-2:], records[0].row, start):
            records[-1] = records[0]
            return End.LOOP
        return self.verdict(records[-1].row)

    def _until_known(self, records: list[Record], known: KnownBranches) -> int:
        """The number of records through the first on another branch, if they end on one; else 0.

        Curves that a phase condition or a change of mesh defines can merge near a branch point.
        """

        def is_known(position: int) -> bool:
            with suppress(ConvergenceError):
                segment = Segment(self.problem, records[position], records[position])
                return known.knows(segment.state(segment.ends[0]))
            return False

        regular = [i for i, record in enumerate(records) if i and record.event is None]
        if not (regular and is_known(regular[-1])):
            return 0
        return regular[bisect.bisect(regular[:-1], False, key=is_known)] + 1

    def _arrival(
        self, stepper: ArclengthStepper, start: ContinuationState, records: list[Record]
    ) -> End | None:
        if stepper.at_end:
            return End.SPAN
        if len(records) >= self._limits.max_points:
            return End.LIMIT
        state, parameter, options = stepper.state, self.problem.parameter, self.problem.options
        gaps = [abs(parameter.end(state.tangent[-1]) - r.numbers[-1]) for r in records[-3:]]
        near = max(gaps) * options.growth_limit <= min(parameter.width, state.system.units[-1])
        approaching = len(gaps) == 3 and (np.diff(gaps) < 0).all()
        asymptote = near and approaching and stepper.length > options.first_step / 10
        grown = state.system.height > options.growth_limit * start.system.height
        return End.UNBOUNDED if asymptote or grown else None

    def _mirrors(
        self, first: ContinuationState, event: ContinuationState, last: ContinuationState
    ) -> bool:
        """Whether the curve beyond a branch point is the curve before it, moved by a symmetry."""
        lost = first.eigenspace.symmetry.number - event.eigenspace.symmetry.number
        if lost <= 0 or first.rise * last.rise >= 0:
            return False
        if event.eigenspace.multiplicity <= lost + 1:
            # The orbit is the whole sphere in the kernel, so it holds both ends of a diameter.
            return True
        guess = event.point + (last.point - event.point) * np.sqrt(
            (first.point[-1] - event.point[-1]) / (last.point[-1] - event.point[-1])
        )
        guess[-1], axis = first.point[-1], last_axis(guess) * last.rise
        try:
            image = corrected_point(self._curve_type, last.warm_start, guess, axis, 1.0)
        except ConvergenceError:
            return False
        return on_one_orbit(first, image)

    def _relocator(self, event: ContinuationState) -> Resolve:
        if self.problem.tracked:
            return resolver(self._curve_type, fixed=False)
        return lambda start, point, tangent: locate(start, point, tangent, event.kind, 1.0)


def _joined(records: list[Record], state: ContinuationState, known: KnownBranches) -> End | None:
    """End a branch that has reached a known branch point through which it cannot be followed.

    At a degenerate one, curves may meet without crossing. And inside one that the mesh has split,
    no symmetry is left to justify a phase condition; that event then becomes the last record.
    """
    before, last = records[-2:]
    if last.row["nullity"] > last.symmetries:
        return End.JOINED if known.knows(state) else None
    centre = known.split_point_at(last) if last.symmetries else None
    if centre is None or centre.symmetries >= last.symmetries:
        return None
    if abs(last.numbers[-1] - centre.numbers[-1]) > abs(before.numbers[-1] - centre.numbers[-1]):
        return None
    records.append(centre)
    return End.IMAGE if centre.row["nullity"] <= last.symmetries + 1 else End.JOINED


@contextmanager
def following(problem: ContinuationProblem, limits: Limits, title: str) -> Iterator[BranchFollower]:
    """A follower that shows its progress, and that Ctrl-C ends in good order."""
    assert problem.problem is not None
    with deferred_interrupt() as interrupts, progress(problem.problem.terms.comm, title) as report:
        yield (follower := BranchFollower(problem, limits, report, interrupts))
        if follower.obeyed:
            interrupts.clear()
