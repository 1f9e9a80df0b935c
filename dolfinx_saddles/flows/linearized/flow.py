"""`LinearizedFlow`: its arguments, its history and its snapshots."""

import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, cast

from ...adaptivity.adaptor import checked_cell_limit
from ...adaptivity.coarsen import interpolation_errors
from ...algebra.petsc_options import PetscOptions
from ...core.states import finite_state
from ...discretization.elements.functional import FiniteElements
from ...discretization.split import SplitEnergy
from ...energy.problem import Problem, require_problem
from ...geometry.fields import Field
from ...support.errors import ConvergenceError, boolean, guarded, integer, one_of, positive
from ...support.parallel import Array, root_sum
from ..control import ControllerOptions, StepController, StepTooSmallError
from ..flow import Flow, Row, Snapshot, unconstrained
from ..remeshing import Remesher, RemeshingOptions
from ..scales import energy_rounding, fluctuation, noise_floor
from ..stepper import TimeStep
from .eigenvalue import PrincipalEigenvalue
from .ginzburg_landau import epsilon_of
from .options import OPTIONS, LinearizedSettings
from .report import ErrorReport, error_report
from .scheme import LinearizedSystem
from .stepper import LargestNorms, LinearizedState, LinearizedStepper

# A step is costly here beside a new step size or a new mesh, so both keep less in reserve.
_RELATIVE = ControllerOptions(safety=0.9, patience=1), RemeshingOptions(target=0.85)
# The paper coarsens and doubles dt at every step, halves it singly, and marks by the maximum.
_PUBLISHED = (
    ControllerOptions(safety=math.inf, patience=1, max_halvings=1),
    RemeshingOptions(target=1.0, maximum_marking=True, rebuild_growth=0.0),
)


class LinearizedFlow(Flow[SplitEnergy]):
    """∂u/∂t = -E'(u), by backward Euler steps with the potential linearised. Collective.

    `history` has `t`, `dt`, `energy`, `cells`, `unknowns`, `rate`, `Lambda`, and the indicators
    `eta_space`, `eta_time`, `eta_coarsening`, `eta_linearization`, `eta_boundary`, `eta_eigen`.

    Args:
        problem: Its mesh is the coarsest that will be used.
        u0: The initial field.
        dt: The step; if it is adapted, the first to be tried.
        tol: The size of the energy's error in space, and of the change in one step, relative to the
            variation of u. The error is about proportional to it. Without it, nothing adapts.
        adapt_mesh: With `tol`, whether to refine and coarsen.
        adapt_dt: With `tol`, whether to halve and double the step.
        control: `"relative"`, or `"published"`, in which `tol` is the paper's δ.
        eigen_every: Compute Λ once in so many steps; 0 for never.
        eigen_tol: Refine Λ's own mesh until its estimated error is below this.
        min_dt: Fail rather than take a shorter step; by default `dt / 2**30`.
        cell_limit: Fail rather than build a larger mesh. The default suits 6 GB a rank.
    """

    _state: LinearizedState
    _stepper: LinearizedStepper

    @guarded
    def __init__(
        self,
        problem: Problem,
        u0: Field,
        *,
        dt: float,
        tol: float | None = None,
        adapt_mesh: bool = True,
        adapt_dt: bool = True,
        control: str = "relative",
        eigen_every: int = 1,
        eigen_tol: float | None = None,
        min_dt: float | None = None,
        cell_limit: int | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "linearized_",
    ) -> None:
        super().__init__(dt)
        self._settings = LinearizedSettings(
            tol=None if tol is None else positive("tol", tol),
            adapt_mesh=boolean("adapt_mesh", adapt_mesh) and tol is not None,
            adapt_dt=boolean("adapt_dt", adapt_dt) and tol is not None,
            published=one_of("control", control, ("relative", "published")) == "published",
            eigen_every=integer("eigen_every", eigen_every or 0, least=0),
            eigen_tol=None if eigen_tol is None else positive("eigen_tol", eigen_tol),
            min_dt=self.dt / 2**30 if min_dt is None else positive("min_dt", min_dt),
            cell_limit=checked_cell_limit(require_problem(problem), cell_limit),
            epsilon=None,
        )
        self._start(problem, PetscOptions.read(petsc_options_prefix, petsc_options), u0, "u0")

    def report(self) -> ErrorReport:
        """The error bound since the last start, and whether it is of any use. Not collective."""
        history = {name: column[self._log.start :] for name, column in self.history.items()}
        report = error_report(history, self._settings.epsilon, self._initial_error)
        if self._log.start:
            t0 = self._log.t0
            report.remarks.append(f"This covers the run since its restart at t = {t0:.6g}.")
        return report

    def _discretize(
        self, problem: Problem, options: PetscOptions, origin: Array | None = None
    ) -> SplitEnergy:
        return unconstrained(problem, options, None, origin)

    def _initialize(
        self, functional: SplitEnergy, field: Field, name: str, coarsest: Problem | None
    ) -> tuple[LinearizedState, Row]:
        epsilon = epsilon_of(cast(FiniteElements, functional))
        self._settings = replace(self._settings, epsilon=epsilon)
        if self._settings.published and epsilon is None:
            raise ValueError("control='published' needs the Ginzburg-Landau energy, for its ε.")
        x = finite_state(functional, field, name)
        functional = functional.rescaled(x)
        remesher = self._set_up_control(coarsest or functional.problem, self.t, LargestNorms())
        if remesher and not coarsest:
            functional, x, error = remesher.resolve(functional, field, self._initial_tolerance)
            if error > self._initial_tolerance(functional, x):
                self._warn_once(
                    "u0",
                    f"u0 is resolved only to an L² error of {error:.1e}: it is rough, differs from "
                    "the Dirichlet data, or tol is too small. The flow starts from its "
                    "interpolant.",
                )
        else:
            error = root_sum(functional.comm, interpolation_errors(functional, x, field))
        self._initial_error, state = error, self._state_of(functional, x)
        return state, self._row(state, None)

    def _initial_tolerance(self, functional: SplitEnergy, x: Array) -> float:
        """The L² error that the interpolant of the initial field may have."""
        norm = max(fluctuation(functional, x), noise_floor(functional, x))
        return (self._settings.tol or math.inf) * (1.0 if self._settings.published else norm)

    def _set_up_control(
        self, coarsest: Problem, t0: float, largest: LargestNorms, *waste: float
    ) -> Remesher | None:
        settings, limit = self._settings, self._settings.cell_limit
        of_steps, of_meshes = _PUBLISHED if settings.published else _RELATIVE
        self._stepper = LinearizedStepper(settings, t0, largest)
        self._controller = StepController(settings.adapt_dt, self.dt, settings.min_dt, of_steps)
        self._eigenvalue = PrincipalEigenvalue(settings.eigen_tol, limit)
        if (tol := settings.tol) and settings.adapt_mesh:
            self._remesher = Remesher(coarsest, tol, limit, of_meshes, self._stepper, *waste)
        return self._remesher

    def _state_of(self, functional: SplitEnergy, x: Array) -> LinearizedState:
        system = LinearizedSystem(cast(FiniteElements, functional))
        return LinearizedState(functional, x, functional.value(x), self.t, self.dt, system)

    def _advance(self, until: float) -> TimeStep:
        before = self.energy
        try:
            step = super()._advance(until)
        except StepTooSmallError as error:
            raise ConvergenceError(f"{error} That limit is min_dt.") from None
        allowed = OPTIONS.max_rise * abs(self._log["energy"][self._log.start] - before)
        allowed += OPTIONS.solver_tolerance * self._stepper.largest.energy**2
        allowed += energy_rounding(step.end.functional, before, step.details.in_time.curvature)
        if self.energy - before > allowed and not step.start.transfer_error:
            self._warn_once("energy", "the energy rose, so the result is doubtful; reduce dt.")
        return step

    def _accept(self, step: TimeStep) -> tuple[LinearizedState, Row]:
        return step.end, self._row(step.end, step)

    def _row(self, state: LinearizedState, step: TimeStep | None) -> Row:
        """The indicators of a step and of the coarsening before it, and Λ: the paper's step (f)."""
        system, x, every = state.system, state.x, self._settings.eigen_every
        functional, eigenvalue, eta_eigen = system.functional, math.nan, math.nan
        if step is None:
            dt, eta_space, lost = 0.0, 0.0, state.coarsening
            change = system.time_indicators(x, x)._replace(distance=math.nan)
        else:
            dt, eta_space, lost = step.dt, step.details.in_space[0], step.start.coarsening
            change = step.details.in_time
        if every and (not dt or (self._log.steps + 1) % every == 0):
            eigenvalue, eta_eigen = self._eigenvalue(functional, state.t, x, system.hessian(x))
        self._stepper.largest = self._stepper.largest.including(state)
        return {
            "rate": change.distance / (dt or 1.0) / math.sqrt(functional.volume),
            "max_u": system.maximum(functional.space.dofs(x)),
            "eta_coarsening": lost.distance / (dt or 1.0),
            "eta_time": change.eta_time + lost.eta_time,
            "eta_linearization": change.eta_linearization,
            "Lambda_correction": change.correction,
            "max_curvature": change.curvature,
            "eta_space": eta_space,
            "Lambda": eigenvalue,
            "eta_eigen": eta_eigen,
            "eta_boundary": system.boundary.eta,
            "boundary_l2": system.boundary.l2,
            "boundary_max": system.boundary.maximum,
        }

    def _stored(self) -> Snapshot:
        data = {
            "settings": asdict(self._settings),
            "sizes": self._stepper.largest,
            "waste": [self._remesher.waste, self._remesher.least_waste] if self._remesher else [],
            "initial_error": self._initial_error,
        }
        return Snapshot(data, {})

    def _read_settings(self, data: dict[str, Any]) -> None:
        self._settings = LinearizedSettings(**data["settings"])
        self._initial_error = data["initial_error"]

    def _resume(self, functional: SplitEnergy, x: Array, first: Problem, saved: Snapshot) -> None:
        data = saved.data
        self._set_up_control(first, self._log.t0, LargestNorms(*data["sizes"]), *data["waste"])
        self._state = self._state_of(functional, x)
