"""The table of result types, which says how each is stored, plotted and exported.

`save`, `load`, `plot`, `export` and `animate` dispatch through `RESULT_TYPES`. A new type of result
needs one subclass of `ResultType` and one entry in that table. The name of its class is the "type"
of its entry in the archive, and thus part of the file format.
"""

from collections.abc import Iterable, Iterator
from dataclasses import asdict, replace
from dataclasses import fields as dataclass_fields
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..branches.results.branch import Branch, Diagram, branches_of
from ..branches.results.record import Event
from ..flows.bdf import GradientFlow
from ..flows.flow import Flow
from ..flows.linearized import LinearizedFlow
from ..flows.sav import SAVFlow
from ..results import (
    Certificate,
    CriticalPoint,
    Guess,
    History,
    Landscape,
    Rate,
    Solutions,
    Spectrum,
    Transition,
)
from ..support.errors import one_of
from ..support.parallel import ranks_of
from .archive.branches import EVENT_FIELDS, BranchReader, BranchWriter
from .archive.codec import Decoder, Encoder, attributes, items
from .archive.container import Entry
from .pictures.samples import Sample
from .pictures.selection import thumbnail_rows
from .ranks import same_ranks
from .states import DisplayState, display_state


class ResultType:
    """How one class of results is stored, plotted and exported. The defaults refuse to.

    All methods are collective, except `matches`, `comm`, `vertical_axis` and `graph`.

    Attributes:
        single: Whether a result is one state, so that a list of results can be shown together.
        has_graph: Whether `plot` draws `graph`; otherwise it draws the fields of `states`.
        streamed: Whether a `.pvd` file takes the states one at a time, to bound the open meshes.
        time_dependent: Whether a result is a flow, which extends a time series and can be animated.
    """

    single = has_graph = streamed = time_dependent = False

    def __init__(self, cls: type) -> None:
        self.cls = cls

    def matches(self, result: Any) -> bool:
        """Whether this entry of the table handles `result`."""
        return isinstance(result, self.cls)

    def comm(self, result: Any) -> MPI.Intracomm | None:
        """The communicator of a result that can be saved; `None` if it has no mesh."""
        raise _cannot_save(result)

    def encode(self, result: Any, encoder: Encoder) -> Entry:
        """Write a result's arrays, and return its entry in the manifest, without the "type"."""
        raise _cannot_save(result)

    def decode(self, entry: Entry, decoder: Decoder) -> Any:
        """Rebuild a result from its entry in the manifest."""
        raise NotImplementedError

    def states(self, result: Any) -> Iterable[DisplayState]:
        """The functions that `export` writes, each with its scalar data."""
        raise _NoStates(type(result).__name__)

    def history(self, result: Any) -> tuple[MPI.Intracomm, History]:
        """The communicator of a result, and the table that `export` writes to a CSV file."""
        if not (hasattr(result, "history") and hasattr(result, "u")):
            raise TypeError(f"{type(result).__name__} has no history for a CSV file; use .pvd.")
        return _comm_of(result.u), result.history

    def vertical_axis(self, result: Any, by: str | None) -> str:
        """Check the argument `by` of `plot`, and supply its default."""
        return one_of("by", "index" if by is None else by, ("index", "energy"))

    def plotted_states(self, result: Any, by: str) -> Iterable[DisplayState]:
        """The states that `plot` draws."""
        return self.states(result)

    def graph(self, result: Any, samples: list[Sample], by: str, title: str | None) -> Any:
        """Draw a Matplotlib figure on rank 0, given a sample of each of `plotted_states`.

        Overrides import their drawing module here, so that Matplotlib loads only when needed.
        """
        raise NotImplementedError


class _FunctionType(ResultType):
    single = True

    def states(self, result: fem.Function) -> Iterable[DisplayState]:
        return [display_state(result)]


class _PointType(ResultType):
    single = True

    def comm(self, result: CriticalPoint) -> MPI.Intracomm:
        return _comm_of(result.u)

    def encode(self, result: CriticalPoint, encoder: Encoder) -> Entry:
        return encoder.point(result)

    def decode(self, entry: Entry, decoder: Decoder) -> CriticalPoint:
        return decoder.point(entry)

    def states(self, result: CriticalPoint) -> Iterable[DisplayState]:
        state = display_state(result.u, energy=result.energy, index=result.index)
        return [replace(state, contact=result.active)]


class _EventType(ResultType):
    """A critical point, as the attribute `point`, with some plain `fields`."""

    single = True
    fields: tuple[str, ...] = EVENT_FIELDS

    def comm(self, result: Event | Certificate) -> MPI.Intracomm:
        return _comm_of(result.point.u)

    def encode(self, result: Event | Certificate, encoder: Encoder) -> Entry:
        return attributes(result, *self.fields) | {"point": encoder.point(result.point)}

    def decode(self, entry: Entry, decoder: Decoder) -> Any:
        return Event(point=decoder.point(entry["point"]), **items(entry, *self.fields))

    def states(self, result: Event | Certificate) -> Iterable[DisplayState]:
        return result_type(result.point).states(result.point)


class _CertificateType(_EventType):
    fields = ("radius", "unique", "index", "energy", "constants")

    def decode(self, entry: Entry, decoder: Decoder) -> Certificate:
        fields: Entry = items(entry, *self.fields) | {"energy": tuple(entry["energy"])}
        return Certificate(point=decoder.point(entry["point"], raise_degree=True), **fields)


class _SpectrumType(ResultType):
    fields = ("index", "nullity", "counted", "unresolved")

    def comm(self, result: Spectrum) -> MPI.Intracomm | None:
        return _comm_of(result.modes[0]) if result.modes else None

    def encode(self, result: Spectrum, encoder: Encoder) -> Entry:
        modes = [encoder.function(mode) for mode in result.modes]
        values = encoder.array(result.values)
        return attributes(result, *self.fields) | {"values": values, "modes": modes}

    def decode(self, entry: Entry, decoder: Decoder) -> Spectrum:
        modes = [decoder.function(number) for number in entry["modes"]]
        return Spectrum(decoder.array(entry["values"]), modes, **items(entry, *self.fields))

    def states(self, result: Spectrum) -> Iterable[DisplayState]:
        pairs = zip(result.modes, result.values, strict=True)
        return [display_state(mode, eigenvalue=value) for mode, value in pairs]


class _ListType(ResultType):
    """A list or tuple of single states; only one of points or certificates can be saved."""

    def matches(self, result: Any) -> bool:
        return super().matches(result) or (self.cls is list and isinstance(result, tuple))

    def members(self, result: Any) -> list[Any]:
        return result

    def comm(self, result: Any) -> MPI.Intracomm | None:
        members = self.members(result)
        for member in members:
            if not isinstance(member, CriticalPoint | Certificate):
                raise _cannot_save(member)
        return result_type(members[0]).comm(members[0]) if members else None

    def encode(self, result: Any, encoder: Encoder) -> Entry:
        return {"points": [encode(member, encoder) for member in self.members(result)]}

    def decode(self, entry: Entry, decoder: Decoder) -> Any:
        return [decode(member, decoder) for member in entry["points"]]

    def states(self, result: Any) -> Iterator[DisplayState]:
        for member in self.members(result):
            if not (kind := result_type(member)).single:
                raise _NoStates(type(member).__name__)
            yield from kind.states(member)


class _SolutionsType(_ListType):
    def encode(self, result: Solutions, encoder: Encoder) -> Entry:
        entry = super().encode(result, encoder)
        guesses = [attributes(g, "coefficients", "solution", "failure") for g in result.guesses]
        return entry | {"guesses": guesses, "eigenvalues": encoder.array(result.eigenvalues)}

    def decode(self, entry: Entry, decoder: Decoder) -> Solutions:
        points = super().decode(entry, decoder)
        stored = entry["guesses"]
        guesses = [Guess(**g | {"coefficients": np.array(g["coefficients"])}) for g in stored]
        return Solutions(points, guesses, decoder.array(entry["eigenvalues"]))


class _LandscapeType(_ListType):
    has_graph = True
    fields = ("euler_characteristic", "budget_exhausted")

    def members(self, result: Landscape) -> list[Any]:
        return result.points

    def encode(self, result: Landscape, encoder: Encoder) -> Entry:
        return super().encode(result, encoder) | attributes(result, "edges", *self.fields)

    def decode(self, entry: Entry, decoder: Decoder) -> Landscape:
        edges = [(a, b) for a, b in entry["edges"]]
        return Landscape(super().decode(entry, decoder), edges, **items(entry, *self.fields))

    def graph(self, result: Landscape, samples: list[Sample], by: str, title: str | None) -> Any:
        from .pictures.landscapes import landscape_figure

        return landscape_figure(result, samples, by, title)


class _TransitionType(ResultType):
    has_graph = True

    def comm(self, result: Transition) -> MPI.Intracomm:
        return _comm_of(result.saddle.u)

    def encode(self, result: Transition, encoder: Encoder) -> Entry:
        saddles = result.saddles + [result.saddle] * (result.saddle not in result.saddles)
        return {
            "barrier": result.barrier,
            "saddles": [encoder.point(point) for point in saddles],
            "highest": saddles.index(result.saddle),
            "minima": [encoder.point(point) for point in result.minima],
            "path": [encoder.function(u) for u in result.path],
            "energies": encoder.array(result.energies),
            "arclength": encoder.array(result.arclength),
        }

    def decode(self, entry: Entry, decoder: Decoder) -> Transition:
        saddles, minima = ([*map(decoder.point, entry[key])] for key in ("saddles", "minima"))
        saddle = saddles[entry["highest"]]
        path = [decoder.function(number, saddle.problem) for number in entry["path"]]
        energies, arclength = decoder.array(entry["energies"]), decoder.array(entry["arclength"])
        return Transition(saddle, entry["barrier"], path, energies, arclength, saddles, minima)

    def states(self, result: Transition) -> Iterable[DisplayState]:
        rows = zip(result.path, result.energies, result.arclength, strict=True)
        return [display_state(u, energy=energy, arclength=length) for u, energy, length in rows]

    def graph(self, result: Transition, samples: list[Sample], by: str, title: str | None) -> Any:
        from .pictures.landscapes import transition_figure

        return transition_figure(result, samples, title)


class _RateType(ResultType):
    def comm(self, result: Rate) -> None:
        return None

    def encode(self, result: Rate, encoder: Encoder) -> Entry:
        return asdict(result)

    def decode(self, entry: Entry, decoder: Decoder) -> Rate:
        fields = items(entry, *(field.name for field in dataclass_fields(Rate)))
        return replace(Rate(**fields), zero_modes=tuple(entry["zero_modes"]))


class _BranchType(ResultType):
    has_graph = streamed = True

    def comm(self, result: Branch | Diagram) -> MPI.Intracomm:
        return branches_of(result)[0].comm

    def encode(self, result: Any, encoder: Encoder) -> Entry:
        return BranchWriter(encoder)(branches_of(result))

    def decode(self, entry: Entry, decoder: Decoder) -> Any:
        return BranchReader(decoder, entry).branches[0]

    def states(self, result: Branch | Diagram) -> Iterator[DisplayState]:
        for number, branch in enumerate(branches_of(result)):
            yield from self._rows(branch, [*range(len(branch.records))], branch=number)

    def history(self, result: Any) -> tuple[MPI.Intracomm, History]:
        return result.comm, result.history

    def vertical_axis(self, result: Branch | Diagram, by: str | None) -> str:
        columns = branches_of(result)[0].history
        return one_of("by", by or ("parameter" if "second" in columns else "norm"), columns)

    def plotted_states(self, result: Branch | Diagram, by: str) -> Iterator[DisplayState]:
        for branch, row in thumbnail_rows(branches_of(result), by):
            yield from self._rows(branch, [row])

    def graph(self, result: Any, samples: list[Sample], by: str, title: str | None) -> Any:
        from .pictures.diagrams import diagram_figure

        return diagram_figure(branches_of(result), samples, by, title)

    @staticmethod
    def _rows(branch: Branch, rows: list[int], /, **scalars: float) -> Iterator[DisplayState]:
        names = [n for n in ("parameter", "second", "energy", "index") if n in branch.history]
        for row, u in zip(rows, branch.functions(rows), strict=True):
            yield display_state(u, **{name: branch.history[name][row] for name in names}, **scalars)


class _DiagramType(_BranchType):
    fields = ("unexplored", "budget_exhausted")

    def encode(self, result: Diagram, encoder: Encoder) -> Entry:
        events = [event for branch in result.branches for event in branch.events]
        originals = [events.index(result.originals.get(event, event)) for event in events]
        fields = attributes(result, *self.fields) | {"originals": originals}
        return super().encode(result, encoder) | fields

    def decode(self, entry: Entry, decoder: Decoder) -> Diagram:
        branches = BranchReader(decoder, entry).branches
        events = [event for branch in branches for event in branch.events]
        originals = {event: events[i] for event, i in zip(events, entry["originals"], strict=True)}
        return Diagram(branches, originals, **items(entry, *self.fields))

    def history(self, result: Diagram) -> tuple[MPI.Intracomm, History]:
        tables = [
            {"branch": np.full(len(branch.records), number)} | branch.history
            for number, branch in enumerate(result.branches)
        ]
        columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
        return self.comm(result), columns


class _FlowLikeType(ResultType):
    """Any object with a flow's `t`, `u`, `energy` and `run`, which can be shown but not saved."""

    single = time_dependent = True

    def matches(self, result: Any) -> bool:
        return all(hasattr(result, name) for name in ("t", "u", "energy", "run"))

    def states(self, result: Flow) -> Iterable[DisplayState]:
        return [display_state(result.u, t=result.t, energy=result.energy)]


class _FlowType(_FlowLikeType):
    """A flow of this package; with `check_reaction`, loading also compares the reaction term."""

    def __init__(self, cls: type[Flow], *, check_reaction: bool = False) -> None:
        self.cls, self._check_reaction = cls, check_reaction

    def matches(self, result: Any) -> bool:
        return isinstance(result, self.cls)

    def comm(self, result: Flow) -> MPI.Intracomm:
        return _comm_of(result.u)

    def encode(self, result: Flow, encoder: Encoder) -> Entry:
        return encoder.flow(result)

    def decode(self, entry: Entry, decoder: Decoder) -> Flow:
        return decoder.flow(self.cls, entry, check_reaction=self._check_reaction)


# The first entry that matches applies, so a subclass stands before its base.
RESULT_TYPES = (
    _PointType(CriticalPoint),
    _CertificateType(Certificate),
    _EventType(Event),
    _SpectrumType(Spectrum),
    _SolutionsType(Solutions),
    _ListType(list),
    _LandscapeType(Landscape),
    _TransitionType(Transition),
    _RateType(Rate),
    _BranchType(Branch),
    _DiagramType(Diagram),
    _FlowType(SAVFlow, check_reaction=True),
    _FlowType(LinearizedFlow),
    _FlowType(GradientFlow),
    _FlowLikeType(Flow),
    _FunctionType(fem.Function),
)


def result_type(result: Any) -> ResultType:
    """The table's entry for a result; for any other object, an entry that refuses it."""
    return next((kind for kind in RESULT_TYPES if kind.matches(result)), ResultType(object))


def encode(result: Any, encoder: Encoder) -> Entry:
    """Write a result of any type, and return its entry in the manifest. Collective."""
    kind = result_type(result)
    return kind.encode(result, encoder) | {"type": kind.cls.__name__}


def decode(entry: Entry, decoder: Decoder) -> Any:
    """Rebuild a result of any type from its entry in the manifest. Collective."""
    kinds = {kind.cls.__name__: kind for kind in RESULT_TYPES}
    return kinds[entry["type"]].decode(entry, decoder)


def states_of(result: Any, others: str, by: str | None = None) -> list[DisplayState]:
    """The states of a result, checked; with `by`, those that `plot` draws. Collective.

    Args:
        others: What else the caller accepts, for the error message.
    """
    kind = result_type(result)
    try:
        states = list(kind.states(result) if by is None else kind.plotted_states(result, by))
    except _NoStates as name:
        raise TypeError(
            f"Cannot show {name}. Give a result, a flow, a Function, a list of states, or {others}."
        ) from None
    if not states:
        raise ValueError(f"The {type(result).__name__} is empty; give at least one state.")
    comms = [state.u.function_space.mesh.comm for state in states]
    if not all(same_ranks(comm, comms[0]) for comm in comms):
        raise ValueError("The states live on different communicators; show them apart.")
    return states


class _NoStates(TypeError):
    """An object cannot be shown; the argument is the name of its class."""


def _cannot_save(result: Any) -> TypeError:
    return TypeError(
        f"Cannot save {type(result).__name__}. Give a result, a flow, or a list of critical points "
        "or certificates."
    )


def _comm_of(u: fem.Function) -> MPI.Intracomm:
    return ranks_of(u.function_space.mesh)
