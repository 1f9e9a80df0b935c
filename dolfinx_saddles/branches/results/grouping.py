"""The events of a branch as they are reported, once it has been followed. Collective."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...support.errors import ConvergenceError
from ..problem import ContinuationProblem
from .record import Record, Recorder
from .segment import Segment


def grouped(
    problem: ContinuationProblem, recorder: Recorder, records: list[Record]
) -> list[Record]:
    """The records, with one event in place of each run of rows that stands for one.

    Such a run is a multiple branch point that the mesh has split into simple ones, or a stretch on
    which an eigenvalue passes through zero so slowly that it is zero to the solvers' precision.
    """
    records = list(records)
    for first, last, multiplicity in sorted(
        [*_split(records), *_degenerate(records)], reverse=True
    ):
        run = records[first : last + 1]
        values = [record.numbers[-1] for record in run if record.event] or [
            run[len(run) // 2].numbers[-1]
        ]
        value, width = float(np.mean(values)), float(np.ptp(values))
        pairs = [(r, r) for r in run if r.numbers[-1] == value] + [
            (a, b)
            for a, b in itertools.pairwise(run)
            if (a.numbers[-1] - value) * (b.numbers[-1] - value) < 0
        ]
        before, after = records[max(first - 1, 0)], records[min(last + 1, len(records) - 1)]
        turns = (before.numbers[-1] - value) * (after.numbers[-1] - value) > 0
        kind = "fold" if turns and before.row["index"] != after.row["index"] else "branch"
        with suppress(ConvergenceError):
            segment = Segment(problem, *pairs[0])
            state = segment.state(segment.at(value))
            kernel = state.eigenspace.modes.nearest_zero(multiplicity)
            state = replace(state, eigenspace=state.eigenspace.with_kernel(kernel), kind=kind)
            records[first : last + 1] = [recorder(state)._replace(width=width)]
    return records


def _split(records: list[Record]) -> Iterator[tuple[int, int, int]]:
    """The first and last rows, and the multiplicity, of successive branch points in one cluster."""
    rows = [(i, record.event) for i, record in enumerate(records) if record.event is not None]
    while rows:
        size = records[rows[0][0]].cluster
        sums = np.cumsum([event.multiplicity for _, event in rows])
        count = int(np.searchsorted(sums, size)) + 1
        first, last = rows[0][0], rows[min(count, len(rows)) - 1][0]
        around = records[max(first - 1, 0) : last + 2]
        monotone = len({*np.sign(np.diff([record.numbers[-1] for record in around]))}) == 1
        alike = all(records[i].cluster == size for i, _ in rows[:count])
        crossed = abs(around[-1].row["index"] - around[0].row["index"]) == size
        if count > 1 and size in sums and monotone and alike and crossed:
            yield first, last, size
        else:
            count = 1
        rows = rows[count:]


def _degenerate(records: list[Record]) -> Iterator[tuple[int, int, int]]:
    """The same for runs of singular rows without an event, across which the index changes."""
    runs = itertools.groupby(enumerate(records), lambda r: r[1].row["nullity"] > r[1].symmetries)
    for singular, run in runs:
        (first, *_), members = (rows := [i for i, _ in run]), [records[i] for i in rows]
        last = rows[-1]
        if singular and first > 0 and last + 1 < len(records) and not any(r.event for r in members):
            before, after = records[first - 1], records[last + 1]
            change = abs(after.row["index"] - before.row["index"])
            if change and before.symmetries == after.symmetries:
                yield first, last, change
