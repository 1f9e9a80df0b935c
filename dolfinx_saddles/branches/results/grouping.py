"""The events of a branch as they are reported, once it has been followed. Collective."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...support.errors import ConvergenceError
from ..problem import ContinuationProblem
from ..stepping.state import ContinuationState
from .record import Record, Recorder
from .segment import Segment, stored_state


def grouped(
    problem: ContinuationProblem, recorder: Recorder, records: list[Record]
) -> list[Record]:
    """The records, with one event in place of each run of rows that stands for one.

    Such a run is a multiple branch point that the mesh has split into simple ones, or a stretch on
    which an eigenvalue passes through zero so slowly that it is zero to the solvers' precision.
    """
    runs = [*_split(records), *_degenerate(records)]
    for first, last, multiplicity in sorted(runs, reverse=True):
        around = records[max(first - 1, 0)], records[min(last + 1, len(records) - 1)]
        with suppress(ConvergenceError):
            state, width = _middle(problem, records[first : last + 1])
            before, after = (record.parameter - state.point[-1] for record in around)
            changes = around[0].row["index"] != around[1].row["index"]
            kind = "fold" if before * after > 0 and changes else "branch"
            event = state.as_event(kind, state.eigenspace.modes.nearest_zero(multiplicity))
            records[first : last + 1] = [recorder(event)._replace(width=width)]
    return _without_false_folds(problem, records)


def _without_false_folds(problem: ContinuationProblem, records: list[Record]) -> list[Record]:
    """The records, with one branch point in place of folds across which the index stays.

    A step that ends on a pitchfork, along its side branch, finds a zero eigenvalue and dλ/ds = 0,
    as at a fold. Only the rows on both sides tell the two apart.
    """
    result: list[Record] = []
    for _, group in itertools.groupby(range(len(records)), lambda i: records[i].event is None):
        rows = list(group)
        run, before, after = [records[i] for i in rows], rows[0] - 1, rows[-1] + 1
        events = [record.event for record in run if record.event]
        if (
            any(event.kind == "fold" for event in events)
            and all(problem.parameter.equal(e.parameter, events[0].parameter) for e in events)
            and 0 <= before < after < len(records)
            and not (records[before].is_singular or records[after].is_singular)
            and records[before].row["index"] == records[after].row["index"]
        ):
            run = [run[0]._replace(event=replace(events[0], kind="branch"))]
        result += run
    return result


def _middle(problem: ContinuationProblem, run: list[Record]) -> tuple[ContinuationState, float]:
    """The state at the mean of a run's events, or at its middle row; and their range of λ."""
    values = [record.parameter for record in run if record.event]
    if not values:
        return stored_state(problem, run[len(run) // 2]), 0.0
    weights = [record.event.multiplicity for record in run if record.event]
    mean = float(np.average(values, weights=weights))
    pairs = itertools.pairwise(run)
    ends = next((a, b) for a, b in pairs if (a.parameter - mean) * (b.parameter - mean) <= 0)
    segment = Segment(problem, *ends)
    return segment.state(segment.at(mean)), float(np.ptp(values))


def _split(records: list[Record]) -> Iterator[tuple[int, int, int]]:
    """The first and last rows, and the multiplicity, of successive branch points in one cluster."""
    rows = [(i, record.event) for i, record in enumerate(records) if record.event is not None]
    while rows:
        size = records[rows[0][0]].cluster
        sums = np.cumsum([event.multiplicity for _, event in rows])
        count = int(np.searchsorted(sums, size)) + 1
        first, last = rows[0][0], rows[min(count, len(rows)) - 1][0]
        around = records[max(first - 1, 0) : last + 2]
        monotone = len({*np.sign(np.diff([record.parameter for record in around]))}) == 1
        alike = all(records[i].cluster == size for i, _ in rows[:count])
        crossed = abs(around[-1].row["index"] - around[0].row["index"]) == size
        if count > 1 and size in sums and monotone and alike and crossed:
            yield first, last, size
        else:
            count = 1
        rows = rows[count:]


def _degenerate(records: list[Record]) -> Iterator[tuple[int, int, int]]:
    """The first and last rows of singular runs without an event, and the index's change there."""
    for singular, group in itertools.groupby(range(len(records)), lambda i: records[i].is_singular):
        rows = list(group)
        first, last = rows[0], rows[-1]
        inside = first > 0 and last + 1 < len(records)
        if singular and inside and not any(records[i].event for i in rows):
            before, after = records[first - 1], records[last + 1]
            change = abs(after.row["index"] - before.row["index"])
            if change and before.symmetries == after.symmetries:
                yield first, last, change
