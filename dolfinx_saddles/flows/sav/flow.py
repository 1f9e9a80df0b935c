"""`SAVFlow`: its arguments, its history, its warnings and its snapshots."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import Any

from ...adaptivity.adaptor import checked_cell_limit
from ...adaptivity.modes import refuse_with_spectral
from ...algebra.petsc_options import PetscOptions
from ...core.states import finite_state, l2_norm
from ...discretization.split import SplitEnergy, Stiffness
from ...energy.expressions import Expression
from ...energy.problem import Problem, formula_of, require_problem
from ...geometry.fields import Field
from ...support.errors import ConvergenceError, boolean, finite, guarded, integer, one_of, positive
from ...support.parallel import Array, root_sum
from ..control import ROUNDING, ControllerOptions, StepController
from ..flow import CHECK_INTERVAL, Flow, Row, Snapshot, lives_on, unconstrained
from ..remeshing import Remesher, RemeshingOptions
from ..residual_criterion import ROUGH_START, ResidualCriterion
from ..scales import fluctuation, solution_norm
from ..stepper import TimeStep
from .auxiliary import BELOW_SHIFT, BelowShiftError, SplitConstants
from .estimator import ErrorEstimator, is_too_long
from .linearization import GrowthMode
from .options import OPTIONS, SAVSettings
from .schemes import SCHEMES, TimeLevel
from .splitting import CurvatureBounds, Splitting
from .stepper import SAVState, SAVStepper, with_masses

# The names of the fields of a `GrowthMode` in a file.
_MODE_KEYS = ("v", "friction", "noise", "noise_friction")

_DOUBTFUL = "The result is doubtful although it looks stable; use a smaller dt, or tol."


class SAVFlow(Flow[SplitEnergy]):
    """∂u/∂t = -mobility E'(u), or if conserved, ∂u/∂t = div(mobility ∇E'(u)). Collective.

    `history` has `t`, `dt`, `energy`, `modified_energy`, `dissipation`, `mass` (`mass_0`, ... for
    a vector), `drift`, `rate`, `cells` and `unknowns`; with `spectral` or `adapt_mesh` also
    `estimate`; with the latter `transfer`, the energy that changes of mesh have added.

    Args:
        u0: The initial field.
        dt: The step; with `tol`, the first to be tried.
        mobility: A number, or `(u, x) -> UFL expression`; it counts as zero where it is negative.
        scheme: `"euler"`, `"cn"` (Crank-Nicolson) or `"bdf2"`.
        spectral: The number of modes along each axis of a box, in place of finite elements.
        tol: Halve and double the step to keep each step's L² error below this, relative to the
            variation of u, and the relative error of a growing mode below a tenth of it. A step
            that raises the true energy is rejected too.
        adapt_mesh: With `tol`, refine and coarsen so that the energy's error in space is about that
            fraction of the gradient energy. The problem's mesh is the coarsest that will be used.
        cell_limit: Fail rather than build a larger mesh. The default suits 6 GB a rank.
        relaxation: After each step, move the auxiliary variable r back towards √E₁.
        stabilization: The S of the term S/2 |u|² that moves from the potential to the implicit
            part; by default what the step needs. The published schemes have 0, and no relaxation.
            Unless this or `shift` is given, u is measured there from the middle of the data.
        shift: The constant that keeps the explicit part positive; by default found by a scan.
        solver: `"direct"` or `"iterative"`; by default the first in 1D, 2D and for small meshes.
    """

    _state: SAVState
    _stepper: SAVStepper
    _criterion: ResidualCriterion

    @guarded
    def __init__(
        self,
        problem: Problem,
        u0: Field,
        *,
        dt: float,
        conserved: bool = False,
        mobility: float | Callable[..., Expression] = 1.0,
        scheme: str = "cn",
        spectral: int | None = None,
        tol: float | None = None,
        adapt_mesh: bool = False,
        cell_limit: int | None = None,
        relaxation: bool = True,
        stabilization: float | None = None,
        shift: float | None = None,
        solver: str | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "sav_",
    ) -> None:
        super().__init__(dt)
        conserved, adapt_mesh = boolean("conserved", conserved), boolean("adapt_mesh", adapt_mesh)
        if stabilization is not None and finite("stabilization", stabilization) < 0:
            raise ValueError(f"stabilization must not be negative, but is {stabilization}.")
        if spectral is not None:
            refuse_with_spectral(adapt_mesh=adapt_mesh, cell_limit=cell_limit, solver=solver)
        if adapt_mesh and tol is None:
            raise ValueError("adapt_mesh needs tol, which says how accurate the mesh must be.")
        self._settings = SAVSettings(
            conserved=conserved,
            mobility=1.0 if callable(mobility) else positive("mobility", mobility),
            scheme=one_of("scheme", scheme, SCHEMES),
            tol=None if tol is None else positive("tol", tol),
            relaxation=boolean("relaxation", relaxation),
            stabilization=None if stabilization is None else float(stabilization),
            solver=solver and one_of("solver", solver, ("direct", "iterative")),
            first_dt=self.dt,
            formula=formula_of(problem, "mobility", mobility) if callable(mobility) else None,
            adapt_mesh=adapt_mesh,
            cell_limit=checked_cell_limit(require_problem(problem), cell_limit),
            spectral=None if spectral is None else integer("spectral", spectral, least=3),
        )
        self._spectral = self._settings.spectral
        self._shift = None if shift is None else finite("shift", shift)
        self._start(problem, PetscOptions.read(petsc_options_prefix, petsc_options), u0, "u0")

    def _discretize(
        self, problem: Problem, options: PetscOptions, origin: Array | None = None
    ) -> SplitEnergy:
        functional = unconstrained(problem, options, self._spectral, origin)
        if self._settings.stabilization is not None and functional.density.has_gradients:
            raise ValueError(
                "The potential's gradient terms are stable only with the stabilization that the "
                "flow chooses. Leave it out, or use LinearizedFlow, which needs none."
            )
        if self._settings.conserved and functional.has_dirichlet_data:
            raise ValueError(
                "A conserved flow needs no-flux or periodic conditions, not dirichlet."
            )
        return functional

    def _initialize(
        self, functional: SplitEnergy, field: Field, name: str, coarsest: Problem | None
    ) -> tuple[SAVState, Row]:
        settings, t = self._settings, self.t
        remesher = self._set_up_control(coarsest or functional.problem, t)
        if remesher and not coarsest:
            functional, x = self._criterion.initial_mesh(
                remesher, functional, field, conserved=settings.conserved
            )
            if self._criterion.rough:
                self._warn_once("u0", ROUGH_START)
        else:
            x = finite_state(functional, field, name)
            functional = functional.rescaled(x)
            if remesher:
                self._criterion.eta = root_sum(functional.comm, functional.residual_indicators(x))
        x = with_masses(functional, x, self._masses_to_keep(functional, field))
        masses = functional.component_integrals(x).tolist() if settings.conserved else None
        self._stepper = SAVStepper(settings, t, masses)
        splitting = Splitting.initial(functional, settings, x, self._shift)
        r, energy = math.sqrt(splitting.system.explicit_energy(x)), functional.value(x)
        estimator = ErrorEstimator([TimeLevel(t, 0 * x, 0.0)], fluctuation(functional, x))
        state = SAVState(functional, x, energy, t, self.dt, r, [], splitting, estimator)
        return state, self._row(state, None)

    def _set_up_control(self, coarsest: Problem, t0: float, *waste: float) -> Remesher | None:
        settings, tol, dt = self._settings, self._settings.tol, self._settings.first_dt
        self._controller = StepController(tol is not None, dt, dt / 2**50, ControllerOptions())
        if tol and settings.adapt_mesh:
            self._criterion = ResidualCriterion(tol, tol, t0)
            limit, options = settings.cell_limit, RemeshingOptions()
            self._remesher = Remesher(coarsest, tol, limit, options, self._criterion, *waste)
        return self._remesher

    def _masses_to_keep(self, new: SplitEnergy, field: Field) -> list[float] | None:
        """The masses of a field with which a conserved flow restarts on another mesh or degree."""
        if not (self._settings.conserved and len(self._log)):
            return None
        functional, rel_tol = self._state.functional, self._settings.tol or ROUNDING
        moved = new.problem.function_space is not functional.problem.function_space
        same_domain = math.isclose(new.volume, functional.volume, rel_tol=rel_tol)
        if moved and same_domain and lives_on(field, functional.problem):
            return functional.component_integrals(functional.state(field, "flow.u")).tolist()
        return None

    def _advance(self, until: float) -> TimeStep:
        splitting, fixed = self._state.splitting, self._settings.tol is None
        number = self._log.steps + 1
        due = number <= CHECK_INTERVAL or not number % CHECK_INTERVAL
        curvatures = None
        if due or splitting.curvatures.concave or not (fixed or splitting.stiffness):
            curvatures = splitting.update_curvatures(self._state.x)
        try:
            step = super()._advance(until)
        except ConvergenceError as error:
            if self._stepper.shift_raised and not isinstance(error, BelowShiftError):
                raise ConvergenceError(f"{error} {BELOW_SHIFT}") from None
            raise
        if not (number + 1) % CHECK_INTERVAL:
            self._check_resolution(self._settings.mobility, conserved=self._settings.conserved)
        self._check_drift(step)
        self._check_global_error(at_least=OPTIONS.nonlinear_error)
        if fixed and due and curvatures and "long" not in self._warned:
            self._check_fixed_step(step, curvatures)
        return step

    def _accept(self, step: TimeStep) -> tuple[SAVState, Row]:
        propagate = "amplified" not in self._warned
        state = self._stepper.accept(step, self._log["dt"][-1], propagate=propagate)
        return state, self._row(state, step)

    def _row(self, state: SAVState, step: TimeStep | None) -> Row:
        functional, system, new = state.functional, state.splitting.system, state.levels[-1]
        modified, speed, dissipation, drift = system.modified_energy(new), math.nan, 0.0, 0.0
        if step is not None:
            sav, speed = step.details[0], l2_norm(functional, new.x - step.start.x) / step.dt
            dissipation, drift = sav.dissipation, sav.new.r / math.sqrt(sav.explicit_energy) - 1
            if sav.scheme.two_level_energy:
                ahead = new.reflected(sav.levels[-1], new.t)
                modified = (modified + system.modified_energy(ahead)) / 2
        masses = functional.component_integrals(new.x)
        names = ["mass"] if len(masses) == 1 else [f"mass_{i}" for i in range(len(masses))]
        row = {
            "modified_energy": modified,
            "rate": speed / math.sqrt(functional.volume),
            **dict(zip(names, masses, strict=True)),
            "dissipation": dissipation,
            "drift": drift,
        }
        if self._remesher is not None:
            row["estimate"] = self._criterion.eta
            row["transfer"] = step.start.transfer_error if step else 0.0
        if truncation := functional.truncation(new.x):
            row["estimate"] = truncation.tail
        return row

    # Warnings.

    def _check_result(self) -> None:
        self._check_global_error(at_least=0.0)
        self._check_resolution(self._settings.mobility, conserved=self._settings.conserved)

    def _check_drift(self, step: TimeStep) -> None:
        """Warn if r has left √E₁, or the true energy has risen."""
        before, drift = step.start.energy, self._log["drift"][-1]
        allowed = OPTIONS.max_rise * abs(self._log["energy"][self._log.start] - before)
        rise, rounding = self.energy - before - allowed, self._state.splitting.energy_rounding
        rose = rise > 0 and rise > OPTIONS.rise_roundings * rounding(step.details[0])
        if abs(drift) > OPTIONS.max_drift or rose:
            also = " and the true energy rose" if rose else ""
            message = f"the auxiliary variable has a drift of {drift:.1e}{also}. {_DOUBTFUL}"
            self._warn_once("drift", message)

    def _check_fixed_step(self, step: TimeStep, curvatures: tuple[float, float]) -> None:
        """Warn if a step that no tolerance controls has a large error."""
        state, sav = self._state, step.details[0]
        largest = max(state.estimator.largest, solution_norm(step, self._log.t0))
        self._state = replace(state, estimator=replace(state.estimator, largest=largest))
        norm = max(largest, state.splitting.mean_scale(sav))
        if is_too_long(sav, norm, *state.splitting.growth_bounds(sav, curvatures)):
            message = f"the step dt={step.dt:.3g} is too long for this flow. {_DOUBTFUL}"
            self._warn_once("long", message)

    def _check_global_error(self, at_least: float) -> None:
        """Warn if the relative global error is far above tol, and above `at_least`."""
        state, tol = self._state, self._settings.tol
        if tol and (error := state.estimator.amplified_error(state.functional, tol, at_least)):
            self._warn_once(
                "amplified",
                f"an instability has amplified the steps' errors to about {error:.1e} of the "
                f"solution, far beyond tol={tol}. The result is doubtful; compare with a smaller "
                "tol.",
            )

    # Snapshots.

    def _stored(self) -> Snapshot:
        state = self._state
        space, splitting, estimator = state.functional.space, state.splitting, state.estimator
        data = {
            "settings": asdict(self._settings),
            "split": [float(constant) for constant in splitting.constants],
            "curvatures": splitting.curvatures,
            "stiffness": splitting.stiffness,
            "levels": [[level.t, float(level.r)] for level in state.levels],
            "calm": self._controller.streak,
            "largest": estimator.largest,
            "summed": estimator.summed,
        }
        if remesher := self._remesher:
            criterion, waste = self._criterion, [remesher.waste, remesher.least_waste]
            sizes = {"norm": criterion.largest, "rough": criterion.rough, "estimate": criterion.eta}
            data["meshes"] = {"waste": waste, "sizes": sizes | {"masses": self._stepper.masses}}
        functions = {f"level_{i}": space.to_function(v.x) for i, v in enumerate(state.earlier)}
        # Added to the origin, variations would be rounded away.
        variations = dict(zip(_MODE_KEYS, estimator.mode or (), strict=False))
        if self._settings.tol is not None:
            variations |= {f"error_{i}": error.x for i, error in enumerate(estimator.errors)}
        functions |= {key: space.to_function(v, variation=True) for key, v in variations.items()}
        return Snapshot(data, functions)

    def _read_settings(self, data: dict[str, Any]) -> None:
        self._settings, constants = SAVSettings(**data["settings"]), SplitConstants(*data["split"])
        self._spectral = self._settings.spectral
        self._shift = None if constants.automatic else constants.shift

    def _resume(self, functional: SplitEnergy, x: Array, first: Problem, saved: Snapshot) -> None:
        (data, functions), t0, masses = saved, self._log.t0, None
        if self._set_up_control(first, t0, *data.get("meshes", {}).get("waste", ())):
            sizes, criterion = data["meshes"]["sizes"], self._criterion
            criterion.largest, criterion.rough = sizes["norm"], sizes["rough"]
            criterion.eta, masses = sizes["estimate"], sizes["masses"]
        self._stepper = SAVStepper(self._settings, t0, masses)
        self._controller.streak = data["calm"]

        def read(key: str, default: Array) -> Array:
            # Files without an origin have their variations stored as states.
            is_state = key.startswith("level_") or "origin" not in data
            convert = functional.state if is_state else functional.variation
            return convert(functions[key], "the saved state") if key in functions else default

        stored = list(enumerate(data["levels"]))
        *earlier, (t, _, r) = (TimeLevel(t, read(f"level_{i}", x), r) for i, (t, r) in stored)
        errors = [TimeLevel(t, read(f"error_{i}", 0 * x), 0.0) for i, (t, _) in stored]
        mode = GrowthMode(*(read(key, x) for key in _MODE_KEYS)) if "v" in functions else None
        estimator = ErrorEstimator(errors, data["largest"], data["summed"], mode)
        constants, curvatures = SplitConstants(*data["split"]), CurvatureBounds(*data["curvatures"])
        stiffness = data["stiffness"] and Stiffness(*data["stiffness"])
        splitting = Splitting(functional, self._settings, constants, curvatures, stiffness)
        self._state = SAVState(
            functional, x, self.energy, t, self.dt, r, earlier, splitting, estimator
        )
