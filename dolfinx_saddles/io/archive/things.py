"""Results and flows as entries of the manifest, and back. Everything here is collective."""

from typing import Any
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ...branches.parameter import value_of
from ...branches.results.branch import Branch, Diagram, branches_of
from ...branches.results.record import Event
from ...energy.problem import Problem, with_numbers
from ...flows.flow import Flow, Snapshot
from ...flows.linearized import LinearizedFlow
from ...flows.sav import SAVFlow
from ...geometry.series import remember, series_of
from ...results import (
    Certificate,
    CriticalPoint,
    Guess,
    History,
    Landscape,
    Solutions,
    Spectrum,
    Transition,
)
from .branches import EVENT_FACTS, BranchReader, BranchWriter, largest_state
from .container import Entry, Reader, Writer
from .functions import FunctionWriter, read_functions, read_series, read_tags, write_series
from .placement import Origin, Placement, origin_of

_FLOWS: dict[str, type[Flow]] = {"SAVFlow": SAVFlow, "LinearizedFlow": LinearizedFlow}
_POINT_FACTS = ("energy", "index", "nullity", "estimate", "counted", "multipliers", "unresolved")
_SPECTRUM_FACTS = ("index", "nullity", "counted", "unresolved")
_PROVED = ("radius", "unique", "index", "energy", "constants")

# What was loaded without a problem keeps this, so that saving it again loses nothing.
_origins: WeakKeyDictionary[Any, Origin] = WeakKeyDictionary()


def own_ranks(thing: Any) -> MPI.Intracomm | None:
    """The ranks that hold `thing`, if it tells; or refuse it as nothing to save. Not collective."""
    if isinstance(thing, Branch | Diagram):
        return branches_of(thing)[0].comm
    u = _first_function(thing.point if isinstance(thing, Event) else thing)
    return None if u is None else u.function_space.mesh.comm


def _first_function(thing: Any) -> fem.Function | None:
    if isinstance(thing, CriticalPoint | SAVFlow | LinearizedFlow):
        return thing.u
    if isinstance(thing, Transition):
        return thing.saddle.u
    if isinstance(thing, Spectrum):
        return thing.modes[0] if thing.modes else None
    points = thing.points if isinstance(thing, Landscape) else thing
    points = points if isinstance(points, list | tuple) else [points]
    points = [each.point if isinstance(each, Certificate) else each for each in points]
    for point in points:
        if not isinstance(point, CriticalPoint):
            raise TypeError(
                f"Cannot save {type(point).__name__}. Give a result, a flow, or a list of "
                "critical points or certificates."
            )
    return points[0].u if points else None


class Encoder:
    """Writes a thing's arrays, and returns its entry."""

    def __init__(self, file: Writer) -> None:
        self._file, self._functions = file, FunctionWriter(file)
        self._problems: dict[int, int] = {}
        # Functions are told apart by their ids, so they must outlive the writing.
        self._alive: list[Any] = []
        self._arrays = 0
        file.manifest["problems"] = []

    def __call__(self, thing: Any) -> Entry:
        function = self._functions.function
        if isinstance(thing, CriticalPoint):
            return self._point(thing)
        if isinstance(thing, Flow):
            return self._flow(thing)
        if isinstance(thing, Branch | Diagram):
            return self._branches(thing)
        if isinstance(thing, Event):
            return _facts(thing, *EVENT_FACTS) | {"type": "Event", "point": self(thing.point)}
        if isinstance(thing, Certificate):
            return _facts(thing, *_PROVED) | {"type": "Certificate", "point": self(thing.point)}
        if isinstance(thing, Spectrum):
            return _facts(thing, *_SPECTRUM_FACTS) | {
                "type": "Spectrum",
                "values": self._array(thing.values),
                "modes": [function(mode) for mode in thing.modes],
            }
        if isinstance(thing, Transition):
            saddles = thing.saddles + [thing.saddle] * (thing.saddle not in thing.saddles)
            return _facts(thing, "barrier") | {
                "type": "Transition",
                "saddles": [self._point(point) for point in saddles],
                "highest": saddles.index(thing.saddle),
                "minima": [self._point(point) for point in thing.minima],
                "path": [function(u) for u in thing.path],
                "energies": self._array(thing.energies),
                "arclength": self._array(thing.arclength),
            }
        if isinstance(thing, Landscape):
            facts = _facts(thing, "edges", "euler_characteristic", "budget_exhausted")
            return self(thing.points) | facts | {"type": "Landscape"}
        entry: Entry = {"type": "list", "points": [self(point) for point in thing]}
        if isinstance(thing, Solutions):
            guesses = [_facts(g, "coefficients", "solution", "failure") for g in thing.guesses]
            eigenvalues = self._array(thing.eigenvalues)
            entry |= {"type": "Solutions", "guesses": guesses, "eigenvalues": eigenvalues}
        return entry

    def _point(self, point: CriticalPoint) -> Entry:
        u = self._functions.function(point.u)
        return self._bare_point(point) | {"u": u, "problem": self._problem(point, point.u)}

    def _bare_point(self, point: CriticalPoint) -> Entry:
        self._arrays += 1
        series = write_series(self._file, f"arrays/{self._arrays - 1}", point.series)
        return _facts(point, *_POINT_FACTS) | {
            "type": "CriticalPoint",
            "eigenvalues": self._array(point.eigenvalues),
            "history": self._history(point.history),
            "series": series,
        }

    def _branches(self, thing: Branch | Diagram) -> Entry:
        first = branches_of(thing)[0]
        u = _origins[first].state if first.problem is None else largest_state(first, first.problem)
        self._alive.append(u)
        entry = BranchWriter(self._file, self._bare_point)(thing)
        return entry | {"problem": self._problem(first, u)}

    def _flow(self, flow: Flow) -> Entry:
        data, functions = flow.snapshot()
        self._alive.append(functions)
        return _facts(flow, "t", "dt", "energy") | {
            "type": next(name for name, kind in _FLOWS.items() if isinstance(flow, kind)),
            "data": data,
            "functions": {name: self._functions.function(u) for name, u in functions.items()},
            "problem": self._problem(flow, functions["u"]),
            "history": self._history(flow.history),
        }

    def _problem(self, owner: Any, u: fem.Function) -> int | None:
        source = _origins.get(owner) if owner.problem is None else owner.problem
        if source is None:
            return None
        if id(source) not in self._problems:
            self._problems[id(source)] = number = len(self._problems)
            origin = source if isinstance(source, Origin) else origin_of(source, u)
            function, mesh, tags = self._functions.function, u.function_space.mesh, None
            if origin.tags is not None:
                tags = self._functions.tags(f"facet_tags/{number}", mesh, origin.tags)
            entry = _facts(origin, "settings", "fingerprint") | {
                "state": function(origin.state),
                "parameters": {name: function(value) for name, value in origin.parameters.items()},
                "facet_tags": tags,
            }
            self._file.manifest["problems"].append(entry)
        return self._problems[id(source)]

    def _history(self, history: History) -> Entry:
        return {name: self._array(column) for name, column in history.items()}

    def _array(self, array: Any) -> Entry:
        self._arrays += 1
        return self._file.shared(f"arrays/{self._arrays - 1}", array)


class Decoder:
    """Makes the thing of an entry, for a problem or as data only."""

    def __init__(self, file: Reader, problem: Problem | None) -> None:
        self._file, self._given = file, problem
        self._functions = read_functions(file)
        self._origins = [self._origin(entry) for entry in file.manifest["problems"]]
        self._placement = None if problem is None else Placement(problem, file.path)

    def __call__(self, entry: Entry) -> Any:
        kind, array = entry["type"], self._file.shared
        if kind == "CriticalPoint":
            return self._point(entry)
        if kind in _FLOWS:
            return self._flow(entry)
        if kind in ("Branch", "Diagram"):
            return self._branches(entry)
        if kind == "Event":
            return Event(point=self(entry["point"]), **{name: entry[name] for name in EVENT_FACTS})
        if kind == "Certificate":
            return self._certificate(entry)
        if kind == "Spectrum":
            modes = [self._function(number) for number in entry["modes"]]
            facts = (entry[name] for name in _SPECTRUM_FACTS)
            return Spectrum(array(entry["values"]), modes, *facts)
        if kind == "Transition":
            saddles, minima = ([*map(self._point, entry[k])] for k in ("saddles", "minima"))
            saddle = saddles[entry["highest"]]
            path = [self._function(number, saddle.problem) for number in entry["path"]]
            energies, arclength = array(entry["energies"]), array(entry["arclength"])
            return Transition(saddle, entry["barrier"], path, energies, arclength, saddles, minima)
        points = [self(point) for point in entry["points"]]
        if kind == "Landscape":
            edges = [(a, b) for a, b in entry["edges"]]
            return Landscape(
                points, edges, entry["euler_characteristic"], entry["budget_exhausted"]
            )
        if kind == "Solutions":
            guesses = [
                Guess(np.array(guess["coefficients"]), guess["solution"], guess["failure"])
                for guess in entry["guesses"]
            ]
            return Solutions(points, guesses, array(entry["eigenvalues"]))
        return points

    def _point(self, entry: Entry) -> CriticalPoint:
        origin = None if entry["problem"] is None else self._origins[entry["problem"]]
        problem: Any = None
        if self._placement is not None:
            problem = self._placement.problem(origin, self._functions[entry["u"]])
        point = self._bare_point(entry, self._function(entry["u"], problem), problem)
        if problem is None and origin is not None:
            _origins[point] = origin
        return point

    def _bare_point(self, entry: Entry, u: fem.Function, problem: Any) -> CriticalPoint:
        series = read_series(self._file, entry["series"])
        return CriticalPoint(
            u=remember(u, series),
            problem=problem,
            eigenvalues=self._file.shared(entry["eigenvalues"]),
            history=self._history(entry),
            series=series,
            **{name: entry[name] for name in _POINT_FACTS},
        )

    def _certificate(self, entry: Entry) -> Certificate:
        proved = {name: entry[name] for name in _PROVED}
        proved["energy"] = tuple(entry["energy"])
        # Its point may have a higher degree than the problem that the user has solved.
        degree, usual = self._functions[entry["point"]["u"]].ufl_element().degree, self._placement
        if self._given is not None and self._given.degree < degree:
            self._placement = Placement(self._given.replace(degree=degree), self._file.path)
        point, self._placement = self._point(entry["point"]), usual
        return Certificate(point=point, **proved)

    def _branches(self, entry: Entry) -> Branch | Diagram:
        origin, problem = self._origins[entry["problem"]], None
        if self._given is not None:
            # The values that the problem has for what was varied do not matter.
            starts = {parameter["name"]: parameter["start"] for parameter in entry["parameters"]}
            for name in starts:
                value_of(self._given, name)
            self._placement = Placement(with_numbers(self._given, starts), self._file.path)
            problem = self._placement.problem(origin, origin.state)

        def placed(u: fem.Function) -> fem.Function:
            return u if self._placement is None else self._placement.function(u)

        thing = BranchReader(self._file, problem, placed, self._bare_point)(entry)
        if problem is None:
            _origins.update(dict.fromkeys(branches_of(thing), origin))
        return thing

    def _flow(self, entry: Entry) -> Flow:
        kind, origin = _FLOWS[entry["type"]], self._origins[entry["problem"]]
        data, history, problem = entry["data"], self._history(entry), None
        if self._placement is not None:
            problem = self._placement.problem(origin, origin.state, split=kind is SAVFlow)
        functions = {name: self._function(i, problem) for name, i in entry["functions"].items()}
        flow = kind.restored(Snapshot(data, functions), history, self._given, problem)
        if problem is None:
            _origins[flow] = origin
        return flow

    def _function(self, number: int, placed: Problem | None = None) -> fem.Function:
        u = self._functions[number]
        if self._placement is None:
            return u
        return remember(self._placement.function(u, placed), series_of(u))

    def _history(self, entry: Entry) -> History:
        return {name: self._file.shared(column) for name, column in entry["history"].items()}

    def _origin(self, entry: Entry) -> Origin:
        state, tags = self._functions[entry["state"]], entry["facet_tags"]
        parameters = {name: self._functions[i] for name, i in entry["parameters"].items()}
        if tags is not None:
            tags = read_tags(self._file, state.function_space.mesh, tags)
        return Origin(entry["settings"], entry["fingerprint"], state, parameters, tags)


def _facts(thing: Any, *names: str) -> Entry:
    return {name: getattr(thing, name) for name in names}
