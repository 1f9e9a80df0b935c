"""What all flows share: the clock, the history and the time loop."""

import math
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
from dolfinx import fem

from ..discretization.elements import FiniteElements
from ..discretization.options import Options
from ..errors import ConvergenceError, finite, guarded, positive, warn
from ..parallel import Array, anywhere, ranks_of
from ..problem import Problem
from ..progress import progress
from ..results import History
from .control import ROUNDING


class Flow:
    """A gradient flow of a problem's energy. Its methods are collective.

    A step that fails or is interrupted leaves the flow at its last good state.

    Attributes:
        t: The time.
        dt: The step that comes next.
        u: The state. Steps overwrite it, so copy what you keep.
        energy: The true energy of `u`.
        problem: The problem on the mesh of `u`.
    """

    t: float
    dt: float
    u: fem.Function
    energy: float
    problem: Problem

    def __init__(self, dt: float, history: Mapping[str, Array] | None = None) -> None:
        self.dt = positive("dt", dt)
        self._columns = {name: np.array(column) for name, column in (history or {}).items()}
        self._rows = len(self._columns.get("t", ()))
        self._warned: set[str] = set()
        self._observers: list[Callable[[Flow], None]] = []

    @property
    def history(self) -> History:
        """One row for the initial state and one for each step."""
        views = {name: column[: self._rows] for name, column in self._columns.items()}
        for view in views.values():
            view.flags.writeable = False
        return views

    def step(self) -> None:
        """Advance by one step."""
        self._step(math.inf, None)
        self._pause()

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
        start, comm = self.t, ranks_of(self.u.function_space.mesh)
        comm = comm if self.problem is None else self.problem._comm
        with progress(comm, type(self).__name__) as report, _deferred_interrupt() as interrupts:
            while until - self.t > ROUNDING * self.dt or (until > self.t == start):
                self._step(until, callback)
                report(
                    (self.t - start) / (until - start), f"t = {self.t:.6g}, E = {self.energy:.8g}"
                )
                if anywhere(comm, len(interrupts)):
                    raise KeyboardInterrupt(f"The flow stands at t = {self.t}, and can go on.")
                if steady is not None and self._columns["rate"][self._rows - 1] <= steady:
                    break
        self._pause()
        return self

    def __repr__(self) -> str:
        return f"<{type(self).__name__} at t = {self.t:g} with energy {self.energy:.8g}>"

    def _advance(self, until: float) -> None:
        """Take one step, no further than `until`, and `_commit` it; or raise and change nothing."""
        raise NotImplementedError

    def _pause(self) -> None:
        """Warn of what is doubtful about the state that the user now gets."""

    def _snapshot(self) -> tuple[dict[str, Any], dict[str, fem.Function]]:
        """All that `_restore` needs besides the history: JSON data, and functions like `u`.

        These keys are part of the file format: a later one needs a default in `_resume`.
        """
        space, data, states = self._state()
        data = data | {"options": [space.options.prefix, space.options.given], "dt": self.dt}
        return data, {name: space.function(x) for name, x in states.items()}

    def _state(self) -> tuple[FiniteElements, dict[str, Any], dict[str, Array]]:
        """The discretization, the scheme's own data, and its states, the present one as `u`."""
        raise NotImplementedError

    def _resume(
        self,
        original: Problem,
        space: FiniteElements,
        data: dict[str, Any],
        states: dict[str, Array],
    ) -> None:
        """Take up what `_state` gave."""
        raise NotImplementedError

    @classmethod
    def _restore(
        cls,
        original: Problem,
        problem: Problem,
        data: dict[str, Any],
        functions: dict[str, fem.Function],
        history: History,
    ) -> Self:
        """The flow again, given its first problem and the one that the functions belong to."""
        flow = cls.__new__(cls)
        Flow.__init__(flow, data["dt"], history)
        space = FiniteElements(problem, Options.read(*data["options"]), hold_mean=False)
        states = {name: space.state(u, "the saved state") for name, u in functions.items()}
        flow._resume(original, space, data, states)
        flow.t, flow.energy = float(history["t"][-1]), float(history["energy"][-1])
        flow._show(space, states["u"])
        return flow

    def _step(self, until: float, callback: Callable[[Self], Any] | None) -> None:
        if self.problem is None:
            raise ValueError("This flow was loaded without its problem; use load(path, problem).")
        try:
            guarded(self._advance)(until)
        except ConvergenceError as error:
            message = f"{error} The flow stays at its last good state, t = {self.t:.6g}."
            raise ConvergenceError(message, self) from None
        if callback is not None:
            callback(self)
        for observer in self._observers:
            observer(self)

    def _show(self, space: FiniteElements, x: Array) -> None:
        if getattr(self, "problem", None) is not space.problem:
            self.problem, self.u = space.problem, space.function(x)
        self.u.x.array[:] = space.dofs(x)

    def _commit(self, space: FiniteElements, x: Array, row: dict[str, float]) -> None:
        row = {"cells": space.cells, "unknowns": space.size} | row
        for name, value in row.items():
            column = self._columns.get(name, np.empty(0, dtype=type(value)))
            if self._rows == len(column):
                self._columns[name] = column = np.resize(column, 2 * self._rows + 64)
            column[self._rows] = value
        self._show(space, x)
        self.t, self.energy, self._rows = float(row["t"]), float(row["energy"]), self._rows + 1

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warn(f"At t = {self.t:.6g}, {message}", RuntimeWarning)


@contextmanager
def _deferred_interrupt() -> Iterator[list[int]]:
    """Note a first Ctrl-C, so that all ranks stop after the same step; obey a second at once."""
    interrupts: list[int] = []
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield interrupts
        return

    def note(number: int, _: Any) -> None:
        interrupts.append(number)
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield interrupts
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
