"""What all flows share: the clock, the history and the time loop."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import numpy as np
from dolfinx import fem

from ..algebra.options import Options
from ..discretization import finite_elements
from ..discretization.elements import FiniteElements
from ..discretization.origin import origin_of
from ..discretization.protocol import Discretization, Split
from ..discretization.states import l2_length
from ..energy.problem import Problem, require_problem
from ..geometry.fields import Field
from ..geometry.series import remember
from ..results import History
from ..support.errors import ConvergenceError, finite, guarded, positive, warn
from ..support.interrupts import deferred_interrupt, interruptible
from ..support.parallel import Array, anywhere, ranks_of
from ..support.progress import progress
from .control import ROUNDING
from .history import HistoryBuffer

# Ellipticity takes an assembly to check, so only every so-many-th state is examined.
_EXAMINED = 8
_ILL_POSED = (
    "short waves lower the energy somewhere, since it is not convex in the gradient there. The "
    "flow is ill posed, and its result depends on the mesh and the step. Add a term that "
    "penalises them."
)


class Snapshot(NamedTuple):
    """All of a flow but its history: JSON data, and functions, the state among them as `u`.

    The keys are part of the file format.
    """

    data: dict[str, Any]
    functions: dict[str, fem.Function]


def unconstrained(problem: Problem) -> Problem:
    """The problem of a flow, which ignores a held mean and refuses other constraints."""
    if require_problem(problem).constraints:
        raise ValueError(
            "A flow cannot hold constraints. minimize(problem, guess) descends with them, and "
            "SAVFlow(conserved=True) keeps the mean; or use problem.replace(constraints=None)."
        )
    return problem


def flow_space(problem: Problem, options: Options, origin: Array) -> FiniteElements:
    """The finite elements of a flow."""
    return finite_elements(unconstrained(problem), options, constrained=False, origin=origin)


def flow_origin(problem: Problem, field: Field, name: str) -> Array:
    """The origin of a flow that starts from a field. Collective."""
    return origin_of(unconstrained(problem), field, name, constrained=False)


def saved_origin(problem: Problem, snapshot: Snapshot) -> Array:
    """The origin of a saved flow; zero in files that have none."""
    return np.array(snapshot.data.get("origin", [0.0] * problem.components), dtype=float)


class Flow:
    """A gradient flow of a problem's energy. Its methods are collective.

    A step that fails or is interrupted leaves the flow at its last good state.

    Assigning `u` or `problem` restarts the flow at once, and so does a write to the values of `u`
    at the next `step`, `run` or `save`, or when the callback returns. The time and `dt` stay,
    `history` gets a row with dt = 0, and the scheme and its error control start afresh.

    Attributes:
        t: The time.
        dt: The step that comes next.
        energy: The true energy of `u`.
        observers: Called after each step; like `snapshot` and `restored`, no part of the API.
    """

    t: float
    dt: float
    energy: float
    _u: fem.Function
    _problem: Problem

    def __init__(self, dt: float, history: Mapping[str, Array] | None = None) -> None:
        self.dt, self._log = positive("dt", dt), HistoryBuffer(history)
        self.observers: list[Callable[[Flow], None]] = []
        self._warned: set[str] = set()
        self._inert: Snapshot | None = None
        self._unshown: tuple[Discretization, Array] | None = None
        # The values that the flow itself last gave to `u`; `None` while it writes them.
        self._shown: Array | None = None

    @property
    def u(self) -> fem.Function:
        """The state. Steps overwrite it, so copy what you keep. Any field can be assigned."""
        return self._u

    @u.setter
    def u(self, field: Field) -> None:
        self._restart(self._problem, field)

    @property
    def problem(self) -> Problem:
        """The problem on the mesh of `u`. One with the same components can be assigned."""
        return self._problem

    @problem.setter
    def problem(self, problem: Problem) -> None:
        self._require_problem()
        if (components := require_problem(problem).components) != self._problem.components:
            raise ValueError(
                f"The new problem has {components} component(s), but the flow's state has "
                f"{self._problem.components}. Start a new flow for it."
            )
        if problem is not self._problem:
            self._restart(problem, self._u)

    @property
    def history(self) -> History:
        """One row for the initial state, one for each step, and one for each restart."""
        return self._log.history()

    @interruptible
    def step(self) -> None:
        """Advance by one step."""
        self._restart_if_written()
        with self._running():
            self._step(math.inf, None)
        self._pause()

    @interruptible
    def run(
        self,
        until: float,
        callback: Callable[[Self], Any] | None = None,
        *,
        steady: float | None = None,
    ) -> Self:
        """Advance to the time `until` exactly, and return the flow. It can be called again.

        Args:
            callback: Called with the flow after each step.
            steady: Stop earlier, once the root mean square of ∂u/∂t is at most this. `until` may
                then be infinite.
        """
        if steady is None or (positive("steady", steady) and until != math.inf):
            until = finite("until", until)
        if until < self.t - ROUNDING * self.dt:
            raise ValueError(f"until={until} lies before the flow's time, t = {self.t}.")
        self._restart_if_written()
        start, comm = self.t, ranks_of(self.u.function_space.mesh)
        with progress(comm, type(self).__name__) as report, self._running() as interrupts:
            while until - self.t > ROUNDING * self.dt or (until > self.t == start):
                rate = self._step(until, callback, net_rate=steady is not None)
                report(
                    (self.t - start) / (until - start), f"t = {self.t:.6g}, E = {self.energy:.8g}"
                )
                if anywhere(comm, len(interrupts)):
                    raise KeyboardInterrupt(f"The flow stands at t = {self.t}, and can go on.")
                if steady is not None and rate <= steady:
                    break
        if self._inert is None:
            self._pause()
        return self

    def snapshot(self) -> Snapshot:
        """What `restored` needs."""
        self._restart_if_written()
        if self._inert is not None:
            return self._inert
        space, data, states = self._state()
        options = [space.options.prefix, space.options.given]
        data = data | {"options": options, "dt": self.dt, "origin": space.origin.tolist()}
        functions = {name: space.function(x) for name, x in states.items()}
        for name, v in self._variations().items():
            functions[name] = space.function(v, variation=True)
        return Snapshot(data, functions)

    @classmethod
    def restored(
        cls, snapshot: Snapshot, history: History, first: Problem | None, problem: Problem | None
    ) -> Self:
        """The flow again, given its first problem and the one on the snapshot's mesh.

        Without them it is data only, and cannot step.
        """
        self = cls.__new__(cls)
        Flow.__init__(self, snapshot.data["dt"], history)
        self.t, self.energy = float(history["t"][-1]), float(history["energy"][-1])
        self._recall(snapshot.data)
        if first is None or problem is None:
            self._u, self._problem, self._inert = snapshot.functions["u"], None, snapshot  # type: ignore[assignment]
            self._shown = self._u.x.array.copy()
        else:
            self._resume(first, problem, Options.read(*snapshot.data["options"]), snapshot)
        return self

    def __repr__(self) -> str:
        return f"<{type(self).__name__} at t = {self.t:g} with energy {self.energy:.8g}>"

    def _advance(self, until: float) -> None:
        """Take one step, no further than `until`, and `_commit` it; or raise and change nothing."""
        raise NotImplementedError

    def _start_again(self, problem: Problem, field: Field) -> None:
        """Start at the present time as a new flow would, and `_commit` the first state.

        Attributes must be replaced and not changed in place, so that a failure can be undone.
        """
        raise NotImplementedError

    def _pause(self) -> None:
        """Warn of what is doubtful about the state that the user now gets."""

    def _state(self) -> tuple[Split, dict[str, Any], dict[str, Array]]:
        """The discretization, the scheme's own data, and its states, the present one as `u`."""
        raise NotImplementedError

    def _variations(self) -> dict[str, Array]:
        """The variations that a snapshot keeps; added to the origin, they would be rounded away."""
        return {}

    @property
    def _started(self) -> float:
        """The time of the last start or restart."""
        return float(self._log["t"][self._log.start])

    def _recall(self, data: dict[str, Any]) -> None:
        """Take up what of the data is of use without a problem."""

    def _resume(
        self, first: Problem, problem: Problem, options: Options, snapshot: Snapshot
    ) -> None:
        """Take up the rest, and `_show` the state."""
        raise NotImplementedError

    def _require_problem(self) -> None:
        if self._inert is not None:
            raise ValueError("This flow was loaded without its problem; use load(path, problem).")

    def _restart(self, problem: Problem, field: Field) -> None:
        """Go on from a field with a problem; or raise and change nothing."""
        self._require_problem()
        self._u.x.scatter_forward()
        kept, values = dict(vars(self)), self._u.x.array.copy()
        try:
            # A row counts only in the copy of the log to which it was added.
            self._log = copy.copy(self._log)
            guarded(self._start_again)(problem, field)
            self._refresh()
        except BaseException as error:
            vars(self).update(kept)
            self._u.x.array[:] = values
            error.add_note(f"The flow has not restarted, and stays as it was at t = {self.t:.6g}.")
            if isinstance(error, ConvergenceError):
                error.last = self
            raise

    def _current(self) -> tuple[Split, Array]:
        """The discretization and the state of the last row."""
        space, _, states = self._state()
        return space, states["u"]

    def _restart_if_written(self) -> bool:
        """Restart if any rank has changed its own values of `u`; a write that fails is undone."""
        space, values = self._u.function_space, self._u.x.array
        owned = slice(space.dofmap.index_map.size_local * space.dofmap.bs)
        written = self._shown is not None and not np.array_equal(values[owned], self._shown[owned])
        if not anywhere(ranks_of(space.mesh), written):
            return False
        try:
            self._restart(self._problem, self._u)
        except (ValueError, ConvergenceError):
            if self._inert is None:
                self._show(*self._current())
            raise
        return True

    def _step(
        self, until: float, callback: Callable[[Self], Any] | None, *, net_rate: bool = False
    ) -> float:
        """Take a step and call back; return the root mean square of ∂u/∂t.

        Args:
            net_rate: Include what the callback writes, which may undo the step, as rescaling does.
        """
        self._require_problem()
        before, start = self._current() if net_rate and callback else None, self.t
        try:
            guarded(self._advance)(until)
        except ConvergenceError as error:
            self._refresh()
            message = f"{error} The flow stays at its last good state, t = {self.t:.6g}."
            raise ConvergenceError(message, self) from None
        if callback is not None or self.observers:
            self._refresh()
        if callback is not None:
            callback(self)
        rate = float(self._log["rate"][-1])
        if callback is not None and self._restart_if_written() and before and not math.isnan(rate):
            space, x = self._current()
            change = x - space.state(before[0].function(before[1]), "the last state")
            rate = l2_length(space, change) / math.sqrt(space.volume) / (self.t - start)
        for observer in self.observers:
            observer(self)
        return rate

    @contextmanager
    def _running(self) -> Iterator[list[Any]]:
        """Yields the interrupts that have come. `u` is brought up to date only at the end."""
        with deferred_interrupt() as interrupts:
            try:
                yield interrupts
            finally:
                self._refresh()

    def _show(self, space: Discretization, x: Array) -> None:
        u, self._shown = space.function(x), None
        if not hasattr(self, "_u") or self._u.function_space is not u.function_space:
            self._u = u
        self._problem, self._u.x.array[:] = space.problem, u.x.array
        remember(self._u, space.series(x))
        self._shown, self._unshown = u.x.array.copy(), None

    def _refresh(self) -> None:
        if self._unshown is not None:
            self._show(*self._unshown)

    def _commit(self, space: Discretization, x: Array, row: Mapping[str, float]) -> None:
        self._unshown = space, x
        if getattr(self, "_problem", None) is not space.problem:
            self._refresh()
        self.t, self.energy = float(row["t"]), float(row["energy"])
        self._log.append({"cells": space.cells, "unknowns": space.size, **row})
        examined = not self._log.steps % _EXAMINED and "ill posed" not in self._warned
        if examined and not space.is_elliptic(x):
            self._warn_once("ill posed", _ILL_POSED)

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warn(f"At t = {self.t:.6g}, {message}", RuntimeWarning)
