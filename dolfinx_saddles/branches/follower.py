"""The continuation loop: both directions from a start, until each terminates. Collective."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..energy.problem import Problem
from ..support.errors import ConvergenceError, integer, positive
from ..support.interrupts import deferred_interrupt
from ..support.parallel import anywhere, collectively, ranks_of
from ..support.progress import Report, progress
from .bifurcations.detection import BifurcationDetector, as_event
from .bifurcations.location import locate
from .bifurcations.turning_points import TurningPointDetector
from .problem import ContinuationProblem
from .results.branch import Branch, EndReason
from .results.grouping import grouped
from .results.record import Record, Recorder, checked_measures
from .results.segment import curve_type_of
from .stepping.adaptation import BranchAdaptor, Corrector, mesh_corrector, refined
from .stepping.eigenspace import CriticalEigenspace
from .stepping.state import ContinuationState
from .stepping.stepper import ArclengthStepper, Detector
from .termination import (
    KnownBranches,
    closes_a_loop,
    end_at_a_known_point,
    is_unbounded,
    length_until_known,
    turns_into_its_image,
)

Stop = Callable[[dict[str, Any]], bool]


class UserOptions:
    """The user's options for every branch, checked; `continuation` documents them."""

    def __init__(
        self, problem: Problem, stop: Any, measures: Any, max_step: Any, max_points: Any
    ) -> None:
        self.measures = checked_measures(problem, measures)
        if stop is not None and not callable(stop):
            raise TypeError("stop must be a callable such as lambda row: row['max'] > 6.")
        self.stop: Stop | None = stop
        self.max_points = integer("max_points", max_points, least=2)
        self.max_step = None if max_step is None else positive("max_step", max_step)


class BranchFollower:
    """Follows the branches of one continuation problem, under the user's limits.

    Attributes:
        done: The fraction of a larger task that is done; by default that of the span is shown.
        interrupt_handled: Whether Ctrl-C has ended a branch or a search, and so is not raised.
    """

    def __init__(
        self, problem: ContinuationProblem, user: UserOptions, report: Report, interrupts: list[int]
    ) -> None:
        self.problem, self._comm, self._user = problem, ranks_of(problem.initial.mesh), user
        self._report, self._interrupts, self.interrupt_handled = report, interrupts, False
        self.recorder, self._curve_type = Recorder(problem, user.measures), curve_type_of(problem)
        self.done: float | None = None
        self._points, self._covered = 0, [problem.parameter.start] * 2

    @property
    def interrupted(self) -> bool:
        """Whether the user has pressed Ctrl-C on any rank."""
        pressed = self.interrupt_handled or len(self._interrupts)
        self.interrupt_handled = anywhere(self._comm, pressed)
        return self.interrupt_handled

    def follow(
        self, start: ContinuationState, *, fixed: bool = True, known: KnownBranches | None = None
    ) -> tuple[Branch, list[CriticalEigenspace]]:
        """The branch through a state, and the centres of the unfolded branch points near it.

        Args:
            fixed: Whether the start keeps its parameter if its mesh is refined.
        """
        start = refined(start, mesh_corrector(self._curve_type, fixed=fixed))
        first, unfolded = self.recorder(as_event(start)), list[CriticalEigenspace]()
        if end := self.report_row(first.row):
            return Branch(self.problem, [first], (end, end)), unfolded
        halves: list[tuple[list[Record], str]] = []
        for state in (start, start.reversed()):
            records = [first]
            reason = self._run(state, records, unfolded, known)
            self.interrupt_handled |= reason == EndReason.INTERRUPT
            if reason == EndReason.LOOP or (reason == EndReason.INTERRUPT and not halves):
                halves = [(records, reason), ([first], reason)]
                break
            unchecked = not (self.interrupt_handled or reason == EndReason.JOINED)
            if known and unchecked and (count := length_until_known(self.problem, records, known)):
                records, reason = records[:count], EndReason.JOINED
            halves.append((records, reason))
        (forward, last), (backward, other) = halves
        records, ends = backward[:0:-1] + forward, (other, last)
        if len(forward) == 1:
            records, ends = backward, (last, other)
        if not (self.problem.tracked or self.interrupt_handled):
            records = grouped(self.problem, self.recorder, records)
        return Branch(self.problem, records, ends), unfolded

    def report_row(self, row: dict[str, Any]) -> EndReason | None:
        """Show a row as progress, and tell whether the user ends the branch there."""
        parameter = self.problem.parameter
        value = row["second" if self.problem.tracked else "parameter"]
        self._points += 1
        self._covered = [min(self._covered[0], value), max(self._covered[1], value)]
        covered = (self._covered[1] - self._covered[0]) / parameter.width
        status = f"{self._points} points, {parameter.name} = {value:.6g}, index {row['index']}"
        self._report(covered if self.done is None else self.done, status)
        stopped, stop = False, self._user.stop
        with collectively(self._comm):
            try:
                stopped = stop is not None and bool(stop(dict(row)))
            except KeyboardInterrupt:
                self._interrupts.append(signal.SIGINT)
        if self.interrupted:
            return EndReason.INTERRUPT
        return EndReason.STOP if anywhere(self._comm, stopped) else None

    def _run(
        self,
        start: ContinuationState,
        records: list[Record],
        unfolded: list[CriticalEigenspace],
        known: KnownBranches | None,
    ) -> str:
        """Extend the records in the direction of the start's tangent, and say why they end."""
        problem, meshes, max_step = self.problem, BranchAdaptor(self.problem), self._user.max_step
        detector: Detector = TurningPointDetector() if problem.tracked else BifurcationDetector()
        stepper = ArclengthStepper(self._curve_type, detector, start, problem.parameter, max_step)
        try:
            while not stepper.at_end:
                if len(records) >= self._user.max_points:
                    return EndReason.LIMIT
                if is_unbounded(stepper, start, records):
                    return EndReason.UNBOUNDED
                first, event, last = step = meshes.step(stepper, self._event_corrector)
                if problem.adaptive:
                    _drop_overshoot(records, first, event or stepper.state)
                if event and (end := self._append(records, event, start)):
                    return end
                if turns_into_its_image(step):
                    return EndReason.IMAGE
                is_new = event is None or last.system.length(event.point - last.point) > 0
                if is_new and (end := self._append(records, stepper.state, start)):
                    return end
                if known and (end := end_at_a_known_point(records, last, known)):
                    return end
                unfolded += detector.unfolded(step)
        except (ConvergenceError, np.linalg.LinAlgError) as error:
            return f"{EndReason.FAILURE}: {error}"
        except KeyboardInterrupt:
            return EndReason.INTERRUPT
        return EndReason.SPAN

    def _append(
        self, records: list[Record], state: ContinuationState, start: ContinuationState
    ) -> EndReason | None:
        """Record a state, and tell whether the branch ends with it."""
        records.append(self.recorder(as_event(state)))
        if closes_a_loop(start, records):
            records[-1] = records[0]._replace(event=None)
            return EndReason.LOOP
        return self.report_row(records[-1].row)

    def _event_corrector(self, event: ContinuationState) -> Corrector:
        if self.problem.tracked:
            return mesh_corrector(self._curve_type, fixed=False)
        return lambda start, point, tangent: locate(start, point, tangent, event.kind, 1.0)


def _drop_overshoot(
    records: list[Record], first: ContinuationState, new: ContinuationState
) -> None:
    """Drop the last records if a change of mesh has put the next state before them in λ."""
    while len(records) > 1 and records[-1].event is None:
        if (records[-1].parameter - new.point[-1]) * first.parameter_direction <= 0:
            break
        records.pop()


@contextmanager
def following(
    problem: ContinuationProblem, user: UserOptions, title: str
) -> Iterator[BranchFollower]:
    """A follower that shows its progress, and that Ctrl-C ends in good order."""
    comm = ranks_of(problem.initial.mesh)
    with deferred_interrupt() as interrupts, progress(comm, title) as report:
        yield (follower := BranchFollower(problem, user, report, interrupts))
        if follower.interrupt_handled:
            interrupts.clear()
