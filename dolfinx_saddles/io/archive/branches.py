"""Branches as entries of the manifest, and back. Everything here is collective.

Their meshes pass as arrays and are never opened, since there may be more than MPI can hold.
"""

import dataclasses
import itertools

import numpy as np
from dolfinx import fem

from ...algebra.petsc_options import PetscOptions
from ...branches.parameter import Parameter
from ...branches.problem import ContinuationProblem, MinimumScales
from ...branches.results.branch import Branch
from ...branches.results.record import Event, Record
from ...energy.packing import PackedProblem, UnpackedProblem
from ...energy.parameters import value_of
from ...energy.problem import Problem, with_parameters
from ...geometry.functions import new_function
from ...geometry.series import Series
from ...geometry.subspaces import interpolate_subspaces
from .binding import ProblemBinding
from .codec import Decoder, Encoder, attributes, items, unbound_problems
from .container import Entry
from .elements import element_from_json, element_to_json
from .functions import (
    read_packed_mesh,
    read_series,
    write_packed_mesh,
    write_series,
)

EVENT_FIELDS = ("kind", "parameter", "multiplicity", "name")
# The largest number of states that are written as one array.
_MAX_RUN = 64
# The stored keys of the fields of `Parameter`, in their order.
_PARAMETER_KEYS = ("name", "start", "low", "high", "effect")
_SETTINGS = ("tol", "max_cells", "cell_limit", "tracked", "spectral")


def _largest_state(branch: Branch, problem: Problem) -> fem.Function:
    """The state of largest max |u| on the problem's own mesh, for the fingerprint."""
    (state,) = branch.functions([int(np.argmax(branch.history["max"]))])
    u = new_function(problem.function_space)
    u.x.array[:] = interpolate_subspaces(state, problem.function_space, "a state")
    return u


class BranchWriter:
    """Writes the branches of one continuation problem."""

    def __init__(self, encoder: Encoder) -> None:
        self._encoder, self._file = encoder, encoder.file

    def __call__(self, branches: list[Branch]) -> Entry:
        """Write the branches with their problem, and return their entry."""
        first, continuation = branches[0], branches[0].continuation
        problem = first.problem
        u = unbound_problems[first].state if problem is None else _largest_state(first, problem)
        meshes = {r.packed: 0 for b in branches for r in b.records}
        numbers = {packed: number for number, packed in enumerate(meshes)}
        return attributes(continuation, *_SETTINGS) | {
            "parameters": [
                dict(zip(_PARAMETER_KEYS, dataclasses.astuple(parameter), strict=True))
                for parameter in continuation.parameters
            ],
            "floors": continuation.minimum_scales._asdict(),
            "options": [continuation.petsc.prefix, dict(continuation.petsc.given)],
            "stages": [self._packed(f"stages/{i}", packed) for packed, i in numbers.items()],
            "branches": [self._branch(f"branches/{i}", b, numbers) for i, b in enumerate(branches)],
            "problem": self._encoder.problem(first, u),
        }

    def _packed(self, name: str, packed: PackedProblem) -> Entry:
        split = self._file.split
        parameters, turns = enumerate(packed.parameters.items()), packed.orientations
        return ({} if turns is None else {"orientations": split(f"{name}/orientations", turns)}) | {
            "mesh": write_packed_mesh(self._file, name, packed.mesh),
            "element": element_to_json(packed.element),
            "nodes": split(f"{name}/nodes", packed.nodes),
            "sides": None if packed.sides is None else split(f"{name}/sides", packed.sides),
            "parameters": {k: split(f"{name}/parameters/{i}", v) for i, (k, v) in parameters},
            "first": packed.first,
        }

    def _branch(self, name: str, branch: Branch, numbers: dict[PackedProblem, int]) -> Entry:
        file, records = self._file, branch.records
        runs = []
        for i, run in enumerate(_runs(branch)):
            values = file.split(f"{name}/values/{i}", np.stack([r.values for r in run], 1))
            series = write_series(file, f"{name}/series/{i}", _stacked(run))
            runs.append({"stage": numbers[run[0].packed], "values": values, "series": series})
        events = [
            attributes(record.event, *EVENT_FIELDS)
            | {"row": row, "point": self._encoder.point_data(record.event.point)}
            for row, record in enumerate(records)
            if record.event is not None
        ]
        columns = enumerate(branch.history.items())
        history = {k: file.shared(f"{name}/history/{i}", column) for i, (k, column) in columns}
        return {"ends": branch.ends, "history": history, "runs": runs, "events": events}


class BranchReader:
    """Reads the branches of an entry into the attribute `branches`."""

    def __init__(self, decoder: Decoder, entry: Entry) -> None:
        self._decoder, self._file = decoder, decoder.file
        self._unpacked: dict[PackedProblem, UnpackedProblem] = {}
        stored, self._binding, self._problem = decoder.stored[entry["problem"]], None, None
        if decoder.given is not None:
            # The given problem must have the continuation parameters, but with any values.
            starts = {parameter["name"]: parameter["start"] for parameter in entry["parameters"]}
            for name in starts:
                value_of(decoder.given, name)
            self._binding = ProblemBinding(with_parameters(decoder.given, starts), self._file.path)
            self._problem = self._binding.problem(stored, stored.state)
        continuation = ContinuationProblem(
            problem=self._problem,
            parameters=tuple(Parameter(*map(p.get, _PARAMETER_KEYS)) for p in entry["parameters"]),
            petsc=PetscOptions.read(*entry["options"]),
            minimum_scales=MinimumScales(**entry["floors"]),
            **items(entry, *_SETTINGS),
        )
        meshes = [self._packed(packed) for packed in entry["stages"]]
        self.branches = [self._branch(branch, continuation, meshes) for branch in entry["branches"]]
        if self._problem is None:
            unbound_problems.update(dict.fromkeys(self.branches, stored))

    def _packed(self, entry: Entry) -> PackedProblem:
        split, problem = self._file.split, self._problem
        packed = PackedProblem(
            self._file.comm,
            read_packed_mesh(self._file, entry["mesh"]),
            element_from_json(entry["element"]),
            split(entry["nodes"]),
            None if entry["sides"] is None else split(entry["sides"]),
            {name: split(values) for name, values in entry["parameters"].items()},
            entry["first"],
            split(entry["orientations"]) if "orientations" in entry else None,
        )
        if not packed.first:
            return packed
        stored, binding = packed.unpacked(None), self._binding
        if binding is None:
            return dataclasses.replace(packed, own=stored)
        if not binding.is_on(stored.space.mesh):
            return dataclasses.replace(packed, own=packed.unpacked(problem))
        own = stored._replace(problem=problem, finish=lambda u: binding.function(stored.finish(u)))
        return dataclasses.replace(packed, own=own)

    def _branch(
        self, entry: Entry, continuation: ContinuationProblem, meshes: list[PackedProblem]
    ) -> Branch:
        history = {name: self._file.shared(c).tolist() for name, c in entry["history"].items()}
        rows = (dict(zip(history, row, strict=True)) for row in zip(*history.values(), strict=True))
        records = [
            Record(next(rows), meshes[run["stage"]], values, series=_nth(series, i))
            for run in entry["runs"]
            for series in [read_series(self._file, run["series"])]
            for i, values in enumerate(self._file.split(run["values"]).swapaxes(0, 1))
        ]
        for event in entry["events"]:
            record = records[event["row"]]
            records[event["row"]] = record._replace(event=self._event(event, record, continuation))
        return Branch(continuation, records, entry["ends"])

    def _event(self, entry: Entry, record: Record, continuation: ContinuationProblem) -> Event:
        if record.packed not in self._unpacked:
            self._unpacked[record.packed] = record.packed.unpacked(self._problem)
        unpacked = self._unpacked[record.packed]
        values = continuation.named(record.parameters)
        problem = unpacked.problem and with_parameters(unpacked.problem, values)
        point = self._decoder.point_data(entry["point"], record.function(unpacked), problem)
        return Event(point=point, **items(entry, *EVENT_FIELDS))


def _stacked(records: tuple[Record, ...]) -> Series | None:
    own = [record.series for record in records if record.series is not None]
    if not own:
        return None
    return dataclasses.replace(own[0], coefficients=np.array([each.coefficients for each in own]))


def _nth(stacked: Series | None, i: int) -> Series | None:
    return stacked and dataclasses.replace(stacked, coefficients=stacked.coefficients[i])


def _runs(branch: Branch) -> list[tuple[Record, ...]]:
    """Split a branch's records into runs on one mesh, each short enough to be copied."""
    groups = itertools.groupby(branch.records, lambda record: record.packed)
    return [run for _, records in groups for run in itertools.batched(records, _MAX_RUN)]
