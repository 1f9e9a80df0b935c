"""`GradientFlow`: its arguments, its history, its warnings and its snapshots."""

import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ...adaptivity.adaptor import checked_cell_limit
from ...adaptivity.modes import refuse_with_spectral
from ...algebra.petsc_options import PetscOptions
from ...core.states import l2_norm, require_finite
from ...discretization.base import Discretization
from ...discretization.dissipation import TypicalScales
from ...discretization.factory import discretize
from ...energy.mobility import Mobility
from ...energy.nodal import SLIPS
from ...energy.problem import Problem, convergence_order, require_problem, time_of, with_parameters
from ...geometry.fields import Field
from ...support.errors import boolean, guarded, integer, positive
from ...support.parallel import Array, root_sum
from ..control import ControllerOptions, StepController
from ..flow import CHECK_INTERVAL, Flow, Row, Snapshot, lives_on
from ..remeshing import Remesher, RemeshingOptions
from ..residual_criterion import ROUGH_START
from ..stepper import TimeStep
from .corrector import Corrector
from .criterion import FieldCriterion
from .growth import Growth
from .options import OPTIONS, BDFSettings
from .stepper import BDFState, BDFStepper

# Beyond these, the error estimate is no longer asymptotic, or is all rounding.
_TOLERANCES = 1e-10, 0.1
# A step of this fraction of the first leaves the moving components where they are.
_NEGLIGIBLE = 1e-12
_UNSTABLE = (
    "a part of the state has long been unstable, as it is ahead of a pulled front. Errors that are "
    "too small for the mesh to follow grow there, so the result may be far less accurate than tol. "
    "Start from a mesh that is fine in that part, and compare with a finer one."
)


class GradientFlow(Flow[Discretization]):
    """∂u/∂t = -mobility E'(u), or if conserved, ∂u/∂t = div(mobility ∇E'(u)). Collective.

    The scheme is implicit, and chooses its steps and its order, up to five. The problem's integral
    constraints hold throughout. Without `time` the energy never rises.

    `history` has `t`, `dt`, `energy`, `mass` (`mass_0`, ... for a vector), `rate`, `order`, `cells`
    and `unknowns`; with `spectral` or `adapt_mesh` also `estimate`.

    Args:
        u0: The initial field. It is projected onto the constraints, and the components at
            equilibrium take it as their guess.
        tol: The L² error that is aimed at, relative to the variation of u; from 1e-10 to 0.1.
        dt: The first step to be tried, at most; by default it is chosen too.
        conserved: Whether the flow keeps the integral of u; or a tuple, for each component.
        mobility: A number or `(u, x) -> UFL expression`, a tuple with one for each component, or a
            symmetric matrix that couples them. `math.inf` keeps a component at equilibrium.
        time: The name of the parameter that is t. The flow starts at its value.
        adapt_mesh: Refine and coarsen so that `tol` covers the error of the mesh too. The
            problem's mesh is the coarsest that will be used.
        spectral: The number of modes along each axis of a box, in place of finite elements.
        cell_limit: Fail rather than build a larger mesh. The default suits 6 GB a rank.
    """

    _state: BDFState
    _stepper: BDFStepper
    _criterion: FieldCriterion

    @guarded
    def __init__(
        self,
        problem: Problem,
        u0: Field,
        *,
        tol: float = 1e-4,
        dt: float | None = None,
        conserved: Any = False,
        mobility: Any = 1,
        time: str | None = None,
        adapt_mesh: bool = False,
        spectral: int | None = None,
        cell_limit: int | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "flow_",
    ) -> None:
        super().__init__(1.0 if dt is None else dt)
        problem, adapt_mesh = require_problem(problem), boolean("adapt_mesh", adapt_mesh)
        if not _TOLERANCES[0] <= (tol := positive("tol", tol)) <= _TOLERANCES[1]:
            raise ValueError(
                f"tol must lie between {_TOLERANCES[0]} and {_TOLERANCES[1]}, not {tol}."
            )
        if spectral is not None:
            refuse_with_spectral(adapt_mesh=adapt_mesh, cell_limit=cell_limit)
        if cell_limit is not None and not adapt_mesh:
            raise ValueError("cell_limit is for adapt_mesh=True; leave it out.")
        self._settings = BDFSettings(
            tol=tol,
            mobility=Mobility.read(problem, conserved, mobility),
            time=time,
            adapt_mesh=adapt_mesh,
            cell_limit=checked_cell_limit(problem, cell_limit),
            spectral=None if spectral is None else integer("spectral", spectral, least=3),
        )
        self._spectral, self._has_dt = self._settings.spectral, dt is not None
        if time is not None:
            self.t = time_of(problem, time)
        self._start(problem, PetscOptions.read(petsc_options_prefix, petsc_options), u0, "u0")

    def _discretize(
        self, problem: Problem, options: PetscOptions, origin: Array | None = None
    ) -> Discretization:
        if (name := self._settings.time) is not None and time_of(problem, name) != self.t:
            problem = with_parameters(problem, {name: self.t})
        if self._settings.adapt_mesh:
            problem.data.require_refinable()
        return discretize(problem, options, self._spectral, origin=origin, dealiased=False)

    def _initialize(
        self, functional: Discretization, field: Field, name: str, coarsest: Problem | None
    ) -> tuple[BDFState, Row]:
        mobility = self._settings.mobility
        remesher = self._set_up_meshes(coarsest or functional.problem)
        if remesher and not coarsest:
            functional, x = self._criterion.initial_mesh(
                remesher, functional, field, conserved=all(mobility.conserved)
            )
            if self._criterion.rough:
                self._warn_once("u0", ROUGH_START)
        else:
            x = require_finite(functional, functional.flow_state(field, name), name)
            functional = functional.rescaled(x)
            if remesher:
                self._criterion.eta = root_sum(functional.comm, functional.residual_indicators(x))
        corrector = Corrector(functional, mobility, x, self._masses_to_keep(functional, field))
        scales = corrector.dissipation.typical_scales(functional, x)
        # A mobility may vanish at the initial state, which then has no time scale.
        period = 1 / scales.rate if scales.rate else self.dt
        self.dt = min(
            self.dt if self._has_dt else OPTIONS.first_step * period,
            OPTIONS.max_first_step * period,
        )
        self._has_dt = True
        self._set_up_steps(self.dt, scales)
        x = corrector.invariants.imposed(functional, x)
        if any(mobility.at_equilibrium):
            x = corrector.equilibrated(functional, x, _NEGLIGIBLE * self.dt)
        if functional.dual_components:
            # This refuses Dirichlet data that contradict the dual equations.
            functional.constrained(x, name)
        size, largest = corrector.norms.sizes(x, x, 0.0)
        if not functional.is_mildly_nonlinear:
            # A stress may be a difference of terms of this size, even at u = 0.
            largest = max(largest, functional.amplitude * math.sqrt(functional.volume))
        growth = Growth(tau=OPTIONS.max_first_step * period)
        state = self._state_of(functional, corrector, x[None], (0.0,))
        state = replace(state, growth=growth, size=size, largest=largest)
        return state, self._row(state, None)

    def _state_of(
        self,
        functional: Discretization,
        corrector: Corrector,
        levels: Array,
        lags: tuple[float, ...],
    ) -> BDFState:
        x, times = levels[0], [self.t - lag for lag in lags]
        boundary = self._stepper.boundary_values(functional, corrector, times)
        past = (
            corrector,
            levels,
            lags,
            boundary,
            functional.multipliers(x),
            functional.random_residual(0),
        )
        return BDFState(functional, x, functional.value(x), self.t, self.dt, *past)

    def _set_up_steps(self, first_dt: float, scales: TypicalScales) -> None:
        self._stepper = BDFStepper(self._settings, scales)
        self._controller = StepController(
            True, first_dt, first_dt / 2**70, ControllerOptions(even=True)
        )

    def _set_up_meshes(self, coarsest: Problem, *waste: float) -> Remesher | None:
        if (settings := self._settings).adapt_mesh:
            t0 = self._log.t0 if waste else self.t
            self._criterion = FieldCriterion.of(settings, convergence_order(coarsest), t0)
            arguments = settings.tol, settings.cell_limit, RemeshingOptions(), self._criterion
            self._remesher = Remesher(coarsest, *arguments, *waste)
        return self._remesher

    def _masses_to_keep(self, new: Discretization, field: Field) -> Array | None:
        """The masses of a field with which the flow restarts on another mesh or degree."""
        if not len(self._log):
            return None
        old = self._state.functional
        moved = new.problem.function_space is not old.problem.function_space
        same_domain = math.isclose(new.volume, old.volume, rel_tol=self._settings.tol)
        if moved and same_domain and lives_on(field, old.problem):
            return self._state.corrector.invariants.integrals(old, old.state(field, "flow.u"))
        return None

    def _accept(self, step: TimeStep) -> tuple[BDFState, Row]:
        if self._remesher is not None:
            self._criterion.follow(step, self._stepper.scales)
        return step.end, self._row(step.end, step)

    def _row(self, state: BDFState, step: TimeStep | None) -> Row:
        functional, corrector = state.functional, state.corrector
        speed = l2_norm(functional, state.x - step.start.x) / step.dt if step else math.nan
        masses = corrector.invariants.integrals(functional, state.x).tolist()
        names = ["mass"] if len(masses) == 1 else [f"mass_{i}" for i in range(len(masses))]
        row = {"rate": speed / math.sqrt(functional.volume), "order": state.last_order}
        row |= {
            k: m for k, m, v in zip(names, masses, corrector.dissipation.volumes, strict=True) if v
        }
        if self._remesher is not None:
            row["estimate"] = self._criterion.eta
        if truncation := functional.truncation(state.x):
            row["estimate"] = truncation.tail
        return row

    def _advance(self, until: float) -> TimeStep:
        step = super()._advance(until)
        functional, nodal = step.end.functional, step.end.functional.problem.data.nodal
        # A defect that is there from the start, as in noise, is no change of the degree.
        if nodal.unit and "slip" not in self._warned:
            slips = nodal.slips(functional.space.to_function(step.end.x))
            if slips and not nodal.slips(step.start.functional.space.to_function(step.start.x)):
                self._warn_once("slip", SLIPS)
        if not self._log.steps % CHECK_INTERVAL:
            self._check_result()
        return step

    def _check_result(self) -> None:
        if self._remesher and self._criterion.amplification > math.log(OPTIONS.amplification):
            self._warn_once("instability", _UNSTABLE)
        mobility = self._settings.mobility
        slowest = 1.0 if mobility.constant is None else np.diag(mobility.constant).max()
        self._check_resolution(slowest, conserved=any(mobility.conserved))

    # Snapshots.

    def _stored(self) -> Snapshot:
        state = self._state
        functional, growth = state.functional, state.growth
        data = {
            "settings": asdict(self._settings),
            "first_dt": self._controller.first_dt,
            "scales": self._stepper.scales,
            "lags": state.lags,
            "masses": state.corrector.invariants.masses.tolist(),
            "multipliers": state.multipliers.tolist(),
            "growth": [growth.rate, growth.tau, growth.age],
            "state": {
                name: getattr(state, name)
                for name in ("order", "last_order", "size", "largest", "elapsed")
            },
        }
        if remesher := self._remesher:
            criterion = self._criterion
            data["waste"] = [remesher.waste, remesher.least_waste]
            data["criterion"] = [criterion.largest, criterion.rough, criterion.eta]
            data["path"] = criterion.path
        # Added to the origin, the differences of the levels would be rounded away.
        variations = {f"level_{i}": v - state.x for i, v in enumerate(state.levels) if i}
        if growth.force is not None:
            variations["growth"] = functional.solve_mass(growth.force)
        return Snapshot(
            data,
            {k: functional.space.to_function(v, variation=True) for k, v in variations.items()},
        )

    def _read_settings(self, data: dict[str, Any]) -> None:
        stored = data["settings"]
        self._settings = BDFSettings(**stored | {"mobility": Mobility(**stored["mobility"])})
        self._spectral, self._has_dt = self._settings.spectral, True

    def _resume(
        self, functional: Discretization, x: Array, first: Problem, saved: Snapshot
    ) -> None:
        (data, functions), space = saved, functional.space
        self._set_up_steps(data["first_dt"], TypicalScales(*data["scales"]))
        if self._set_up_meshes(first, *data.get("waste", ())):
            self._criterion.largest, self._criterion.rough, self._criterion.eta = data["criterion"]
            self._criterion.set_path(data["path"], convergence_order(first))
        # `x` has been retracted, which would replace the flow's dual fields.
        x = space.to_vector(functions["u"], "the saved state")
        read = {
            k: space.to_vector(v, "the saved state", variation=True)
            for k, v in functions.items()
            if k != "u"
        }
        levels = np.array([x + read.get(f"level_{i}", 0.0) for i in range(len(data["lags"]))])
        corrector = Corrector(functional, self._settings.mobility, x, np.array(data["masses"]))
        growth = Growth(
            functional.mass @ read["growth"] if "growth" in read else None, *data["growth"]
        )
        state = self._state_of(functional, corrector, levels, tuple(data["lags"]))
        self._state = replace(
            state, multipliers=np.array(data["multipliers"]), growth=growth, **data["state"]
        )
