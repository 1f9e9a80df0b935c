"""The parts of which results are built, as entries of the manifest. Everything is collective."""

from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

from dolfinx import fem

from ...energy.problem import Problem, contact_of
from ...flows.flow import Flow, Snapshot
from ...geometry.series import attach_series
from ...results import CriticalPoint, History
from .binding import ProblemBinding, StoredProblem
from .container import Entry, Reader, Writer
from .functions import FunctionWriter, read_functions, read_series, read_tags, write_series

_POINT_FIELDS = ("energy", "index", "nullity", "estimate", "counted", "multipliers", "unresolved")

# The stored problem of each result that was loaded without one, so that saving it loses nothing.
unbound_problems: WeakKeyDictionary[Any, StoredProblem] = WeakKeyDictionary()


class Encoder:
    """Writes functions, arrays, problems, points and flows; each method returns their entry."""

    def __init__(self, file: Writer) -> None:
        self.file, self._functions = file, FunctionWriter(file)
        self.function = self._functions.function
        self._problems: dict[int, int] = {}
        self._arrays = 0
        file.manifest["problems"] = []

    def array(self, array: Any) -> Entry:
        """Write an array that is equal on all ranks."""
        return self.file.shared(self._next_name(), array)

    def point(self, point: CriticalPoint) -> Entry:
        """Write a critical point with its function and problem."""
        u = self.function(point.u)
        entry = self.point_data(point) | {"u": u, "problem": self.problem(point, point.u)}
        return entry if point.active is None else entry | {"active": self.function(point.active)}

    def point_data(self, point: CriticalPoint) -> Entry:
        """Write a critical point without its function and problem."""
        return attributes(point, *_POINT_FIELDS) | {
            "type": "CriticalPoint",
            "series": write_series(self.file, self._next_name(), point.series),
            "eigenvalues": self.array(point.eigenvalues),
            "history": self._history(point.history),
        }

    def flow(self, flow: Flow) -> Entry:
        """Write a flow's snapshot, problem and history."""
        data, functions = flow.snapshot()
        return attributes(flow, "t", "dt", "energy") | {
            "data": data,
            "functions": {name: self.function(u) for name, u in functions.items()},
            "problem": self.problem(flow, functions["u"]),
            "history": self._history(flow.history),
        }

    def problem(self, result: Any, u: fem.Function) -> int | None:
        """Write a result's problem once, with its fingerprint at `u`, and return its number."""
        source = unbound_problems.get(result) if result.problem is None else result.problem
        if source is None:
            return None
        if id(source) not in self._problems:
            self._problems[id(source)] = number = len(self._problems)
            stored = source if isinstance(source, StoredProblem) else StoredProblem.of(source, u)
            mesh, tags = u.function_space.mesh, None
            if stored.tags is not None:
                tags = self._functions.tags(f"facet_tags/{number}", mesh, stored.tags)
            entry = attributes(stored, "settings", "fingerprint") | {
                "state": self.function(stored.state),
                "parameters": {name: self.function(v) for name, v in stored.parameters.items()},
                "facet_tags": tags,
            }
            self.file.manifest["problems"].append(entry)
        return self._problems[id(source)]

    def _history(self, history: History) -> Entry:
        return {name: self.array(column) for name, column in history.items()}

    def _next_name(self) -> str:
        self._arrays += 1
        return f"arrays/{self._arrays - 1}"


class Decoder:
    """Reads what `Encoder` wrote, for the user's problem or, without one, as data only.

    Attributes:
        given: The user's problem, or `None`.
        stored: The problems in the file.
    """

    def __init__(self, file: Reader, problem: Problem | None) -> None:
        self.file, self.given, self.array = file, problem, file.shared
        self._functions = read_functions(file)
        self.stored = [self._stored_problem(entry) for entry in file.manifest["problems"]]
        self._binding = None if problem is None else ProblemBinding(problem, file.path)

    def function(self, number: int, bound: Problem | None = None) -> fem.Function:
        """Read a function, into the space of the given or the `bound` problem if it has one."""
        u = self._functions[number]
        return u if self._binding is None else self._binding.function(u, bound)

    def point(self, entry: Entry, *, raise_degree: bool = False) -> CriticalPoint:
        """Read a critical point; with `raise_degree`, its degree may exceed the given problem's."""
        stored = None if entry["problem"] is None else self.stored[entry["problem"]]
        u, binding, problem = self._functions[entry["u"]], self._binding, None
        if raise_degree and self.given and self.given.degree < (degree := u.ufl_element().degree):
            binding = ProblemBinding(self.given.replace(degree=degree), self.file.path)
        if binding is not None:
            problem = binding.problem(stored, u)
            u = binding.function(u, problem)
        point = self.point_data(entry, u, problem)
        if problem is None and "active" in entry:
            point = replace(point, active=self._functions[entry["active"]])
        if problem is None and stored is not None:
            unbound_problems[point] = stored
        return point

    def point_data(self, entry: Entry, u: fem.Function, problem: Any) -> CriticalPoint:
        """Read a critical point whose function and problem are known."""
        series = read_series(self.file, entry["series"])
        return CriticalPoint(
            u=attach_series(u, series),
            problem=problem,
            eigenvalues=self.array(entry["eigenvalues"]),
            history=self._history(entry),
            series=series,
            active=None if problem is None else contact_of(problem, u),
            **items(entry, *_POINT_FIELDS),
        )

    def flow(self, cls: Any, entry: Entry, *, check_reaction: bool) -> Flow:
        """Read a flow of the class `cls`."""
        stored, history, problem = self.stored[entry["problem"]], self._history(entry), None
        if self._binding is not None:
            time = entry["data"].get("settings", {}).get("time")
            binding = self._binding if time is None else self._binding.at({time: entry["t"]})
            problem = binding.problem(stored, stored.state, check_reaction=check_reaction)
        functions = {name: self.function(i, problem) for name, i in entry["functions"].items()}
        flow = cls.restored(Snapshot(entry["data"], functions), history, self.given, problem)
        if problem is None:
            unbound_problems[flow] = stored
        return flow

    def _history(self, entry: Entry) -> History:
        return {name: self.array(column) for name, column in entry["history"].items()}

    def _stored_problem(self, entry: Entry) -> StoredProblem:
        state, tags = self._functions[entry["state"]], entry["facet_tags"]
        parameters = {name: self._functions[i] for name, i in entry["parameters"].items()}
        if tags is not None:
            tags = read_tags(self.file, state.function_space.mesh, tags)
        return StoredProblem(entry["settings"], entry["fingerprint"], state, parameters, tags)


def attributes(source: Any, *names: str) -> Entry:
    """The named attributes of an object, as a dict."""
    return {name: getattr(source, name) for name in names}


def items(entry: Entry, *names: str) -> Entry:
    """The named items of a dict."""
    return {name: entry[name] for name in names}
