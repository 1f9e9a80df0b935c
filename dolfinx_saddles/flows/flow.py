"""The base class of the flows: the time loop, the history, restarts and snapshots."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple, Self, cast

import numpy as np
from dolfinx import fem

from ..algebra.petsc_options import PetscOptions
from ..core.states import l2_norm
from ..discretization.base import UNRESOLVED, Discretization
from ..discretization.factory import discretize_split, is_diagonal
from ..discretization.split import SplitEnergy
from ..energy.problem import Problem, require_local_second_order, require_problem
from ..geometry.fields import Field
from ..geometry.series import attach_series, series_of
from ..results import History
from ..results.points import values_at
from ..support.errors import ConvergenceError, finite, guarded, positive, warn
from ..support.interrupts import deferred_interrupt, interruptible
from ..support.parallel import Array, anywhere, ranks_of, root_sum
from ..support.progress import progress
from .control import ROUNDING, StepController
from .history import HistoryBuffer
from .remeshing import Remesher
from .scales import lowest_wavenumber, noise_floor
from .stepper import FlowState, TimeStep, TimeStepper

# Checks that cost an assembly, and can only warn, run once in so many steps.
CHECK_INTERVAL = 8
# Unresolved waves warn only after so many of their decay times and steps, since data may be rough.
_DAMPING_TIMES, _DAMPING_STEPS = 5, 2
_ILL_POSED = (
    "short waves lower the energy somewhere, since it is not convex in the gradient there. The "
    "flow is ill posed, and its result depends on the mesh and the step. Add a term that "
    "penalises them."
)

Row = dict[str, float]


class Snapshot(NamedTuple):
    """All of a flow but its history: JSON data, and functions, the state among them as `u`.

    The keys are part of the file format.
    """

    data: dict[str, Any]
    functions: dict[str, fem.Function]


class Flow[F: Discretization]:
    """A gradient flow of a problem's energy. Its methods are collective.

    A step that fails or is interrupted leaves the flow at its last good state.

    Assigning `u` or `problem` restarts the flow at once, and so does a write to the values of `u`
    at the next `step`, `run` or `save`, or when the callback returns. The time and `dt` stay,
    `history` gets a row with dt = 0, and the scheme and its error control start afresh.

    Attributes:
        t: The time.
        dt: The size of the next step.
        energy: The true energy of `u`.
        observers: Called after each step; like `snapshot` and `restored`, no part of the API.
    """

    t: float
    dt: float
    energy: float
    _u: fem.Function
    _problem: Problem
    # A subclass sets these in `_initialize` and `_resume`; the last if it adapts its mesh.
    _state: FlowState
    _stepper: TimeStepper
    _controller: StepController
    _remesher: Remesher | None = None
    # The argument `spectral`, which is passed on to `discretize`.
    _spectral: int | None = None

    def __init__(self, dt: float, history: Mapping[str, Array] | None = None) -> None:
        self.t, self.dt, self._log = 0.0, positive("dt", dt), HistoryBuffer(history)
        self.observers: list[Callable[[Flow], None]] = []
        self._warned: set[str] = set()
        # The snapshot of a flow that was loaded without its problem.
        self._data_only: Snapshot | None = None
        # `u` is written only when the user can see it.
        self._u_is_stale = False
        # The values that the flow itself last gave to `u`; `None` while it writes them.
        self._u_values: Array | None = None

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
        self._check_result()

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
        if steady is None and until == math.inf:
            raise ValueError("until must be finite, unless steady says when to stop.")
        if steady is None or (positive("steady", steady) and until != math.inf):
            until = finite("until", until)
        if until < self.t - ROUNDING * self.dt:
            raise ValueError(f"until={until} lies before the flow's time, t = {self.t}.")
        self._restart_if_written()
        start, comm = self.t, ranks_of(self.u.function_space.mesh)
        with progress(comm, type(self).__name__) as report, self._running() as interrupts:
            while until - self.t > ROUNDING * self.dt or (until > self.t == start):
                rate = self._step(until, callback, net_rate=steady is not None)
                done = (self.t - start) / (until - start)
                report(done, f"t = {self.t:.6g}, E = {self.energy:.8g}")
                if anywhere(comm, len(interrupts)):
                    raise KeyboardInterrupt(f"The flow stands at t = {self.t}, and can go on.")
                if steady is not None and rate <= steady:
                    break
        if self._data_only is None:
            self._check_result()
        return self

    def snapshot(self) -> Snapshot:
        """The data from which `restored` makes the flow again."""
        self._restart_if_written()
        if self._data_only is not None:
            return self._data_only
        functional, (data, functions) = self._state.functional, self._stored()
        options = [functional.petsc_options.prefix, functional.petsc_options.given]
        data |= {"options": options, "dt": self.dt, "origin": functional.space.origin.tolist()}
        return Snapshot(data, functions | {"u": functional.space.to_function(self._state.x)})

    @classmethod
    def restored(
        cls, snapshot: Snapshot, history: History, first: Problem | None, problem: Problem | None
    ) -> Self:
        """The flow of a snapshot, given its first problem and that on the snapshot's mesh.

        Without these problems it is data only, and cannot step.
        """
        self, data = cls.__new__(cls), snapshot.data
        Flow.__init__(self, data["dt"], history)
        self.t, self.energy = float(history["t"][-1]), float(history["energy"][-1])
        self._read_settings(data)
        if first is None or problem is None:
            # Keep the snapshot, so that the flow can be plotted and saved again.
            self._u, self._problem, self._data_only = snapshot.functions["u"], None, snapshot  # type: ignore[assignment]
            self._u_values = self._u.x.array.copy()
            return self
        origin = np.array(data.get("origin", [0.0] * problem.components), dtype=float)
        functional = self._discretize(problem, PetscOptions.read(*data["options"]), origin)
        x = functional.state(snapshot.functions["u"], "the saved state")
        self._resume(functional.rescaled(x), x, first, snapshot)
        self._write_u()
        return self

    def __call__(self, points: Any) -> Array:
        """The state at points of shape (3, n): shape (n,), or (components, n) for a vector.

        Each rank may ask for its own points. A point outside the domain raises.
        """
        return values_at(self._u, series_of(self._u), points)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} at t = {self.t:g} with energy {self.energy:.8g}>"

    # What a scheme provides.

    def _discretize(
        self, problem: Problem, options: PetscOptions, origin: Array | None = None
    ) -> F:
        """The discretization that the scheme needs; a `ValueError` if there is none."""
        raise NotImplementedError

    def _initialize(
        self, functional: F, field: Field, name: str, coarsest: Problem | None
    ) -> tuple[FlowState, Row]:
        """Set up the stepper and its control; return the first state and its row of the history.

        Attributes must be replaced and not changed in place, so that a failure can be undone.

        Args:
            coarsest: If given, the field lives on an adapted mesh, which is to stay, and this is
                the problem on the coarsest mesh. Otherwise `functional` is on the coarsest mesh.
        """
        raise NotImplementedError

    def _accept(self, step: TimeStep) -> tuple[FlowState, Row]:
        """Complete an accepted step; return the new state and its row of the history."""
        raise NotImplementedError

    def _check_result(self) -> None:
        """Warn if the state that the user now gets may be inaccurate."""

    def _stored(self) -> Snapshot:
        """The scheme's own part of a snapshot."""
        raise NotImplementedError

    def _read_settings(self, data: dict[str, Any]) -> None:
        """Restore the part of a snapshot that needs no problem."""
        raise NotImplementedError

    def _resume(self, functional: F, x: Array, first: Problem, saved: Snapshot) -> None:
        """Restore the state, the stepper and its control."""
        raise NotImplementedError

    # The time loop.

    def _advance(self, until: float) -> TimeStep:
        """Take one step, no further than `until`; or raise and leave the state as it is."""
        controller, stepper = self._controller, self._stepper
        state = replace(self._state, t=self.t, dt=self.dt)
        if self._remesher is None:
            step = controller.advance(stepper, state, until)
        else:
            step = self._remesher.advance(controller, stepper, state, until)
        state, row = self._accept(step)
        self.dt = controller.next_dt(step, stepper.order)
        self._commit(state, step.dt, row)
        return step

    @guarded
    def _guarded_advance(self, until: float) -> None:
        self._advance(until)

    def _step(
        self, until: float, callback: Callable[[Self], Any] | None, *, net_rate: bool = False
    ) -> float:
        """Take a step and call back; return the root mean square of ∂u/∂t.

        Args:
            net_rate: Include what the callback writes, which may undo the step, as rescaling does.
        """
        self._require_problem()
        old = self._state if net_rate and callback else None
        try:
            self._guarded_advance(until)
        except ConvergenceError as error:
            self._refresh_u()
            message = f"{error} The flow stays at its last good state, t = {self.t:.6g}."
            raise ConvergenceError(message, self) from None
        if callback is not None or self.observers:
            self._refresh_u()
        if callback is not None:
            callback(self)
        rate = float(self._log["rate"][-1])
        if callback is not None and self._restart_if_written() and old and not math.isnan(rate):
            functional, before = self._state.functional, old.functional.space.to_function(old.x)
            change = self._state.x - functional.state(before, "the last state")
            rate = l2_norm(functional, change) / math.sqrt(functional.volume) / (self.t - old.t)
        for observer in self.observers:
            observer(self)
        return rate

    @contextmanager
    def _running(self) -> Iterator[list[Any]]:
        """Yield the list of deferred interrupts, and bring `u` up to date at the end."""
        with deferred_interrupt() as interrupts:
            try:
                yield interrupts
            finally:
                self._refresh_u()

    def _commit(self, state: FlowState, dt: float, row: Row) -> None:
        """Make `state` the flow's own, and add its row to the history."""
        self._state, self._u_is_stale, functional = state, True, state.functional
        if (
            not hasattr(self, "_u")
            or self._u.function_space is not functional.problem.function_space
        ):
            self._write_u()
        self.t, self.energy = float(state.t), float(state.energy)
        sizes = {"cells": functional.space.cells, "unknowns": functional.space.size}
        self._log.append({**sizes, "t": self.t, "dt": dt, "energy": self.energy, **row})
        due = not self._log.steps % CHECK_INTERVAL and "ill posed" not in self._warned
        if due and not functional.is_elliptic(state.x):
            self._warn_once("ill posed", _ILL_POSED)

    def _refresh_u(self) -> None:
        if self._u_is_stale:
            self._write_u()

    def _write_u(self) -> None:
        functional, x = self._state.functional, self._state.x
        u, self._u_values = functional.space.to_function(x), None
        if not hasattr(self, "_u") or self._u.function_space is not u.function_space:
            self._u = u
        self._problem, self._u.x.array[:] = functional.problem, u.x.array
        attach_series(self._u, functional.space.to_series(x))
        self._u_values, self._u_is_stale = u.x.array.copy(), False

    def _check_resolution(self, mobility: float, *, conserved: bool) -> None:
        """Warn if a truncated series does not resolve the state."""
        functional, x = self._state.functional, self._state.x
        if "modes" in self._warned or not (truncation := functional.truncation(x)):
            return
        rate = mobility * truncation.cutoff
        rate *= truncation.cutoff / functional.least_diffusion if conserved else 1.0
        damped = (self.t - self._log.t0) * rate > _DAMPING_TIMES
        if not damped or self._log.steps < _DAMPING_STEPS:
            return
        least = lowest_wavenumber(functional) * noise_floor(functional, x)
        limit = UNRESOLVED * max(functional.deviation(x), least)
        # The highest terms also contain the oscillations of long steps, so the residual decides.
        suspect = truncation.tail > limit or functional.data_error() > 0
        if suspect and root_sum(functional.comm, functional.residual_indicators(x)) > limit:
            self._warn_once(
                "modes",
                f"spectral={self._spectral} does not resolve the state: its estimate is over "
                f"{UNRESOLVED:.0%} of its norm, so interfaces may be pinned. Raise it.",
            )

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warn(f"At t = {self.t:.6g}, {message}", RuntimeWarning)

    # Starts and restarts.

    def _start(self, problem: Problem, options: PetscOptions, field: Field, name: str) -> None:
        """Start from a field at the present time; `name` is for error messages."""
        old = self._state.functional if len(self._log) else None
        coarsest = None
        if old and self._remesher:
            problem, adapted = self._remesher.restated(problem, old.problem)
            if adapted and lives_on(field, adapted):
                coarsest, problem = problem, adapted
        same = old and problem is old.problem
        functional = cast(F, old) if same else self._discretize(problem, options)
        origin = functional.flow_origin(field, name)
        if not np.array_equal(origin, functional.space.origin):
            functional = self._discretize(problem, options, origin)
        state, row = self._initialize(functional, field, name, coarsest)
        self._commit(state, 0.0, row)
        self._refresh_u()

    def _require_problem(self) -> None:
        if self._data_only is not None:
            raise ValueError("This flow was loaded without its problem; use load(path, problem).")

    def _restart(self, problem: Problem, field: Field) -> None:
        """Go on from a field with a problem; or raise and change nothing."""
        self._require_problem()
        self._u.x.scatter_forward()
        kept, values = dict(vars(self)), self._u.x.array.copy()
        functional = self._state.functional
        try:
            # A row counts only in the copy of the buffer to which it was added.
            self._log = copy.copy(self._log)
            guarded(self._start)(problem, functional.petsc_options, field, "flow.u")
        except BaseException as error:
            vars(self).update(kept)
            self._u.x.array[:] = values
            error.add_note(f"The flow has not restarted, and stays as it was at t = {self.t:.6g}.")
            if isinstance(error, ConvergenceError):
                error.last = self
            raise

    def _restart_if_written(self) -> bool:
        """Restart if any rank has changed its own values of `u`; a write that fails is undone."""
        dofmap, known = self._u.function_space.dofmap, self._u_values
        owned = slice(dofmap.index_map.size_local * dofmap.bs)
        written = known is not None and not np.array_equal(self._u.x.array[owned], known[owned])
        if not anywhere(ranks_of(self._u.function_space.mesh), written):
            return False
        try:
            self._restart(self._problem, self._u)
        except (ValueError, ConvergenceError):
            if self._data_only is None:
                self._write_u()
            raise
        return True


def unconstrained(
    problem: Problem, options: PetscOptions, spectral: int | None, origin: Array | None
) -> SplitEnergy:
    """Discretize a problem for a scheme that ignores its `mean` and refuses constraints."""
    require_problem(problem).data.nodal.refuse("This flow", "GradientFlow can.")
    require_local_second_order(problem, "This flow", "GradientFlow can.")
    if spectral is not None and not is_diagonal(problem):
        raise ValueError(
            "With spectral, this flow needs a potential without gradients, a constant reaction "
            "and a constant, diagonal diffusion. GradientFlow takes any."
        )
    if problem.constraints:
        raise ValueError(
            "This flow cannot hold constraints. GradientFlow does; or use "
            "problem.replace(constraints=None)."
        )
    return discretize_split(problem, options, spectral, constrained=False, origin=origin)


def lives_on(field: Field, problem: Problem) -> bool:
    """Whether a field is a function on the problem's own mesh."""
    return isinstance(field, fem.Function) and field.function_space.mesh is problem.mesh
