"""A whole branch: both directions from a start, under the user's orders. All is collective."""

import itertools
import math
import signal
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

from ..adaptivity.modes import UNRESOLVED
from ..energy.expressions import Expression
from ..support.errors import integer, positive, warn
from ..support.interrupts import deferred_interrupt
from ..support.parallel import anywhere, collectively
from ..support.progress import Report, progress
from .branch import Branch
from .course import Course
from .meshes import Meshes
from .record import Recorder
from .station import Station
from .walk import End, Orders, Walk, solver

Stop = Callable[[dict[str, Any]], bool]

# An event whose estimate passes this share of its norm may be one of the mesh alone.
_UNRESOLVED = 1.0
# A state below this share of the largest on its branch may be zero but for rounding.
_FAINT = 1e-3
# An eigenvalue has turned back if it grows by this factor, which a change of mesh hardly gives.
_RETURN = 1.2


class Follower:
    """Follows branches of one course.

    Attributes:
        done: The share of a larger task, if this is part of one; else the span that is covered.
    """

    def __init__(
        self, course: Course, limits: "Limits", report: Report, interrupts: list[int]
    ) -> None:
        assert course.problem is not None
        self.course, self._comm = course, course.problem.terms.comm
        self._stop, self._report, self._interrupts = limits.stop, report, interrupts
        # Whether Ctrl-C has ended a branch or the search, and so is not to be raised as well.
        self.obeyed = False
        self.recorder = Recorder(course, limits.measures)
        self._orders = Orders(self.recorder, self._verdict, limits.max_step, limits.max_points)
        self.done: float | None = None
        self._points, self._covered = 0, [course.parameters[-1].start] * 2

    @property
    def interrupted(self) -> bool:
        """Whether the user has pressed Ctrl-C on any rank."""
        self.obeyed = anywhere(self._comm, self.obeyed or len(self._interrupts))
        return self.obeyed

    def branch(self, start: Station, behind: Station | None = None) -> Branch:
        """The branch through a station, whose rows run along its tangent; `behind` is a branch
        point that it has just left.
        """
        switched = behind is not None
        fine = Meshes(self.course).resolved(start, solver(self.course, fixed=not switched))
        start, behind = fine, behind if fine is start else None
        first = self.recorder(start)
        if (end := self._verdict(first.row)) and not switched:
            return Branch(self.course, [first], (end, end))
        forward = Walk(self.course, self._orders, start, first, None)
        last = end or forward.run()
        if last in (End.LOOP, End.INTERRUPT):
            self.obeyed |= last == End.INTERRUPT
            return Branch(self.course, forward.records, (last, last))
        backward = Walk(self.course, self._orders, start.reversed(), first, behind)
        other = backward.run()
        self.obeyed |= other == End.INTERRUPT
        if other == End.LOOP or len(forward.records) == 1:
            return Branch(
                self.course, backward.records, (other if other == End.LOOP else last, other)
            )
        return Branch(self.course, backward.records[:0:-1] + forward.records, (other, last))

    def _verdict(self, row: dict[str, Any]) -> End | None:
        parameter = self.course.parameters[-1]
        value = row["second" if self.course.tracked else "parameter"]
        self._points += 1
        self._covered = [min(self._covered[0], value), max(self._covered[1], value)]
        covered = (self._covered[1] - self._covered[0]) / parameter.width
        self._report(
            covered if self.done is None else self.done,
            f"{self._points} points, {parameter.name} = {value:.6g}, index {row['index']}",
        )
        stopped = False
        with collectively(self._comm):
            try:
                stopped = self._stop is not None and bool(self._stop(dict(row)))
            except KeyboardInterrupt:
                self._interrupts.append(signal.SIGINT)
        if self.interrupted:
            return End.INTERRUPT
        return End.STOP if anywhere(self._comm, stopped) else None


class Limits:
    """The user's options for every branch, checked."""

    def __init__(
        self, stop: Any, measures: Mapping[str, Expression], max_step: Any, max_points: Any
    ) -> None:
        if stop is not None and not callable(stop):
            raise TypeError("stop must be a callable such as lambda row: row['max'] > 6.")
        self.stop: Stop | None = stop
        self.measures, self.max_points = measures, integer("max_points", max_points, least=2)
        self.max_step = None if max_step is None else positive("max_step", max_step)


@contextmanager
def following(
    course: Course, limits: Limits, comm: MPI.Intracomm, title: str
) -> Iterator[Follower]:
    """A follower that shows its progress, and that Ctrl-C ends in good order."""
    with deferred_interrupt() as interrupts, progress(comm, title) as report:
        yield (follower := Follower(course, limits, report, interrupts))
        if follower.obeyed:
            interrupts.clear()


def troubles(branch: Branch) -> list[str]:
    """A sentence for each end that the user has not asked for, and for doubtful events."""
    values = [record.numbers[-1] for record in (branch.records[0], branch.records[-1])]
    sentences = [
        f"The branch ends early at {branch.name} = {value:.8g}: {end.rstrip('.')}."
        for value, end in zip(values, branch.ends, strict=True)
        if end not in (End.SPAN, End.STOP, End.LOOP, End.IMAGE)
    ]
    faint = _FAINT * branch.history["norm"].max() or math.inf
    rough = [
        event.parameter
        for event in branch.events
        if event.point.estimate > _UNRESOLVED * max(event.point.history["norm"][-1], faint)
    ]
    if (modes := branch.course.spectral) is not None:
        norms = np.maximum(branch.history["norm"], faint)
        for row in np.flatnonzero(branch.history["estimate"] > UNRESOLVED * norms)[:1]:
            value = branch.records[row].numbers[-1]
            sentences.append(
                f"spectral={modes} does not resolve all its solutions, such as that at "
                f"{branch.name} = {value:.8g}; see the column estimate. Raise it."
            )
    elif rough:
        sentences.append(
            f"The mesh does not resolve the solution at {len(rough)} event(s), the first at "
            f"{branch.name} = {rough[0]:.8g}, so they may be artefacts. Refine it, or give tol."
        )
    if (value := _near_miss(branch)) is not None:
        sentences.append(
            f"Near {branch.name} = {value:.6g} an eigenvalue comes within its error of zero and "
            "turns back: the mesh may have opened a branch point. Refine it, or give tol."
        )
    return sentences


def _near_miss(branch: Branch) -> float | None:
    """Where a doubtful eigenvalue is least, with larger ones on both sides before any event."""
    for singular, group in itertools.groupby(branch.records, lambda r: r.row["nullity"] > 0):
        records = [] if singular else list(group)
        doubts = np.array([record.doubt for record in records])
        before, after = np.maximum.accumulate(doubts), np.maximum.accumulate(doubts[::-1])[::-1]
        if (dips := np.minimum(before, after) > _RETURN * doubts).any():
            return records[np.argmin(np.where(dips, doubts, np.inf))].numbers[-1]
    return None


def reported(branch: Branch) -> Branch:
    """Return the branch, after warning of its troubles."""
    if sentences := troubles(branch):
        warn(" ".join([*sentences, "All its points are kept."]))
    return branch
