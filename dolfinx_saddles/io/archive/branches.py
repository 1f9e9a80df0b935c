"""Branches and diagrams as entries of the manifest, and back. Everything here is collective.

Their meshes pass as arrays and are never opened, since there may be more than MPI can hold.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem

from ...algebra.petsc_options import PetscOptions
from ...branches.parameter import Parameter
from ...branches.problem import ContinuationProblem, Floors
from ...branches.results.branch import Branch, Diagram, branches_of
from ...branches.results.record import Event, Record
from ...energy.problem import Problem, with_numbers
from ...energy.stage import Opened, Stage
from ...geometry.fields import interpolate
from ...geometry.functions import new_function
from ...geometry.series import Series
from ...results import CriticalPoint
from .container import Entry, Reader, Writer
from .functions import describe, described, read_mesh, read_series, write_mesh, write_series

EVENT_FACTS = ("kind", "parameter", "multiplicity", "name")
# So many states are written as one array.
_RUN = 64
_SETTINGS = ("tol", "max_cells", "cell_limit", "tracked", "spectral")


def largest_state(branch: Branch, problem: Problem) -> fem.Function:
    """A state on the problem's own mesh that shows its energy, for the fingerprint."""
    (state,) = branch.functions([int(np.argmax(branch.history["max"]))])
    u = new_function(problem.function_space)
    u.x.array[:] = interpolate(state, problem.function_space, "a state")
    return u


class BranchWriter:
    """Writes the arrays of branches.

    Args:
        describe_point: The entry of a critical point, but for its function and problem.
    """

    def __init__(self, file: Writer, describe_point: Callable[[CriticalPoint], Entry]) -> None:
        self._file, self._describe_point = file, describe_point

    def __call__(self, thing: Branch | Diagram) -> Entry:
        """The entry, without the problem."""
        branches = branches_of(thing)
        continuation, stages = (
            branches[0].continuation,
            {r.stage: 0 for b in branches for r in b.records},
        )
        numbers = {stage: number for number, stage in enumerate(stages)}
        entry = {name: getattr(continuation, name) for name in _SETTINGS} | {
            "type": type(thing).__name__,
            "parameters": [dataclasses.asdict(parameter) for parameter in continuation.parameters],
            "floors": continuation.floors._asdict(),
            "options": [continuation.petsc.prefix, dict(continuation.petsc.given)],
            "stages": [self._stage(f"stages/{i}", stage) for stage, i in numbers.items()],
            "branches": [self._branch(f"branches/{i}", b, numbers) for i, b in enumerate(branches)],
        }
        if isinstance(thing, Diagram):
            events = [event for branch in branches for event in branch.events]
            entry["originals"] = [events.index(thing.originals.get(e, e)) for e in events]
            entry |= {"unexplored": thing.unexplored, "budget_exhausted": thing.budget_exhausted}
        return entry

    def _stage(self, name: str, stage: Stage) -> Entry:
        split = self._file.split
        parameters = enumerate(stage.parameters.items())
        return {
            "mesh": write_mesh(self._file, name, stage.mesh),
            "element": describe(stage.element),
            "nodes": split(f"{name}/nodes", stage.nodes),
            "sides": None if stage.sides is None else split(f"{name}/sides", stage.sides),
            "parameters": {k: split(f"{name}/parameters/{i}", v) for i, (k, v) in parameters},
            "first": stage.first,
        }

    def _branch(self, name: str, branch: Branch, numbers: dict[Stage, int]) -> Entry:
        file, records = self._file, branch.records
        values = [
            {
                "stage": numbers[records[0].stage],
                "values": file.split(
                    f"{name}/values/{i}", np.stack([r.values for r in records], 1)
                ),
                "series": write_series(file, f"{name}/series/{i}", _stacked(records)),
            }
            for i, records in enumerate(_runs(branch))
        ]
        events = [
            {fact: getattr(record.event, fact) for fact in EVENT_FACTS}
            | {"row": row, "point": self._describe_point(record.event.point)}
            for row, record in enumerate(records)
            if record.event is not None
        ]
        columns = enumerate(branch.history.items())
        history = {k: file.shared(f"{name}/history/{i}", column) for i, (k, column) in columns}
        return {"ends": branch.ends, "history": history, "runs": values, "events": events}


class BranchReader:
    """Reads them.

    Args:
        problem: The problem on the first mesh, if one is given.
        place: Takes a function on that mesh to the problem's space, if that has the same mesh.
        make_point: The critical point of an entry, a function and a problem.
    """

    def __init__(
        self,
        file: Reader,
        problem: Problem | None,
        place: Callable[[fem.Function], fem.Function],
        make_point: Callable[[Entry, fem.Function, Any], CriticalPoint],
    ) -> None:
        self._file, self._problem, self._place, self._make_point = file, problem, place, make_point
        self._opened: dict[Stage, Opened] = {}

    def __call__(self, entry: Entry) -> Branch | Diagram:
        """The thing of an entry."""
        continuation = ContinuationProblem(
            problem=self._problem,
            parameters=tuple(Parameter(**parameter) for parameter in entry["parameters"]),
            petsc=PetscOptions.read(*entry["options"]),
            floors=Floors(**entry["floors"]),
            **{name: entry[name] for name in _SETTINGS},
        )
        stages = [self._stage(stage) for stage in entry["stages"]]
        branches = [self._branch(branch, continuation, stages) for branch in entry["branches"]]
        if entry["type"] == "Branch":
            return branches[0]
        events = [event for branch in branches for event in branch.events]
        originals = {event: events[i] for event, i in zip(events, entry["originals"], strict=True)}
        return Diagram(branches, originals, entry["unexplored"], entry["budget_exhausted"])

    def _stage(self, entry: Entry) -> Stage:
        split, problem = self._file.split, self._problem
        stage = Stage(
            self._file.comm,
            read_mesh(self._file, entry["mesh"]),
            described(entry["element"]),
            split(entry["nodes"]),
            None if entry["sides"] is None else split(entry["sides"]),
            {name: split(values) for name, values in entry["parameters"].items()},
            entry["first"],
        )
        if not stage.first:
            return stage
        opened = stage.opened(problem)
        numbers = new_function(opened.space)
        numbers.x.array.reshape(len(opened.numbers), opened.space.dofmap.bs)[:] = opened.numbers[
            :, None
        ]
        if (placed := self._place(numbers)) is not numbers:
            rows = placed.x.array[:: placed.function_space.dofmap.bs].astype(np.int64)
            opened = Opened(problem, placed.function_space, rows)
        return dataclasses.replace(stage, own=opened)

    def _branch(
        self, entry: Entry, continuation: ContinuationProblem, stages: list[Stage]
    ) -> Branch:
        history = {name: self._file.shared(c).tolist() for name, c in entry["history"].items()}
        rows = (dict(zip(history, row, strict=True)) for row in zip(*history.values(), strict=True))
        records = [
            Record(next(rows), stages[run["stage"]], values, series=_nth(series, i))
            for run in entry["runs"]
            for series in [read_series(self._file, run["series"])]
            for i, values in enumerate(self._file.split(run["values"]).swapaxes(0, 1))
        ]
        for event in entry["events"]:
            record = records[event["row"]]
            records[event["row"]] = record._replace(event=self._event(event, record, continuation))
        return Branch(continuation, records, entry["ends"])

    def _event(self, entry: Entry, record: Record, continuation: ContinuationProblem) -> Event:
        if record.stage not in self._opened:
            self._opened[record.stage] = record.stage.opened(self._problem)
        opened = self._opened[record.stage]
        problem = opened.problem and with_numbers(
            opened.problem, continuation.named(record.numbers)
        )
        point = self._make_point(entry["point"], record.function(opened), problem)
        return Event(point=point, **{fact: entry[fact] for fact in EVENT_FACTS})


def _stacked(records: list[Record]) -> Series | None:
    own = [record.series for record in records if record.series is not None]
    if not own:
        return None
    return dataclasses.replace(own[0], coefficients=np.array([each.coefficients for each in own]))


def _nth(stacked: Series | None, i: int) -> Series | None:
    return stacked and dataclasses.replace(stacked, coefficients=stacked.coefficients[i])


def _runs(branch: Branch) -> list[list[Record]]:
    """The records in runs on one mesh, each small enough to be copied."""
    runs: list[list[Record]] = []
    for record in branch.records:
        if not runs or runs[-1][0].stage is not record.stage or len(runs[-1]) == _RUN:
            runs.append([])
        runs[-1].append(record)
    return runs
