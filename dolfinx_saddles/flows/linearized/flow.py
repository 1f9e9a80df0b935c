"""The L² flow with a posteriori control of step and mesh, refining and coarsening.

After Bartels, "A posteriori error analysis for time-dependent Ginzburg-Landau type equations",
section 7.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from ...adaptivity.coarsen import interpolation_errors
from ...adaptivity.plan import checked_cell_limit
from ...algebra.options import Options
from ...discretization.elements import FiniteElements
from ...discretization.protocol import Split
from ...discretization.states import finite_state
from ...energy.problem import Problem, require_problem
from ...geometry.fields import Field
from ...support.errors import ConvergenceError, boolean, guarded, integer, one_of, positive
from ...support.parallel import Array, root_sum
from ..control import Step, StepController, clipped
from ..flow import Flow, Snapshot, flow_origin, flow_space, saved_origin
from ..remeshing import Remesher, lives_on
from ..scales import energy_rounding, fluctuation, least_resolved, mean_norm
from .eigenvalue import PrincipalEigenvalue
from .ginzburg_landau import epsilon_of
from .report import ErrorReport, error_report
from .scheme import LinearizedSystem, TimeIndicators
from .tolerances import Control, LargestNorms, Limits, Progress, Published, Relative

# The step doubles if its indicator would then stay below this share of the limit.
_HEADROOM = 0.9
# A step that so many refinements do not resolve has singular data.
_MOST_REFINEMENTS = 80
# A first step that moves this many times the state's size starts from next to nothing.
_FROM_NOTHING = 10
# The result is doubtful at a rise of the energy by this share of its fall so far, beyond this
# share of the squared energy norm, which the linear solver may leave.
_DOUBTFUL_RISE, _PRECISION = 1e-2, 1e-8


@dataclass(frozen=True)
class LinearizedSettings:
    """The arguments of `LinearizedFlow`, checked. Their names are part of the file format."""

    tol: float | None
    adapt_mesh: bool
    adapt_dt: bool
    published: bool
    eigen_every: int
    eigen_tol: float | None
    min_dt: float
    cell_limit: int
    epsilon: float | None


class _Trial(NamedTuple):
    new: Array
    change: TimeIndicators
    limits: Limits
    excess: float


class LinearizedFlow(Flow):
    """∂u/∂t = -E'(u), by backward Euler steps with the potential linearised. Collective.

    `history` has `t`, `dt`, `energy`, `cells`, `unknowns`, `rate`, `Lambda`, and the indicators
    `eta_space`, `eta_time`, `eta_coarsening`, `eta_linearization`, `eta_boundary`, `eta_eigen`.

    Args:
        problem: Its mesh is the coarsest that will be used.
        u0: The initial field.
        dt: The step; if it is adapted, the first to be tried.
        tol: The size of the energy's error in space, and of the change in one step, relative to the
            variation of u. The error is about proportional to it. Without it, mesh and step stay.
        adapt_mesh: With `tol`, whether to refine and coarsen.
        adapt_dt: With `tol`, whether to halve and double the step.
        control: `"relative"`, or `"published"`, in which `tol` is the paper's δ.
        eigen_every: Compute Λ at every so-many-th step; 0 for never.
        eigen_tol: Refine Λ's own mesh until its estimated error is below this.
        min_dt: Fail rather than take a shorter step; by default `dt / 2**30`.
        cell_limit: Fail rather than build a larger mesh. The default suits 6 GB a rank.
    """

    _sizes: LargestNorms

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
        self._read_epsilon(problem)
        options = Options.read(petsc_options_prefix, petsc_options)
        space = flow_space(problem, options, flow_origin(problem, u0, "u0"))
        space = space.rescaled(finite_state(space, u0, "u0"))
        self.t = 0.0
        self._assemble(problem, (), LargestNorms())
        self._stepper, self._x, self._initial_error = self._first_mesh(space, u0)
        self._record_start()

    def report(self) -> ErrorReport:
        """The error bound since the last start, and whether it is of any use. Not collective."""
        history = {name: column[self._log.start :] for name, column in self.history.items()}
        report = error_report(history, self._settings.epsilon, self._initial_error)
        if self._log.start:
            report.remarks.append(
                f"This covers the run since its restart at t = {history['t'][0]:.6g}."
            )
        return report

    def _read_epsilon(self, problem: Problem) -> None:
        self._settings = replace(self._settings, epsilon=epsilon_of(problem))
        if self._settings.published and self._settings.epsilon is None:
            raise ValueError("control='published' needs the Ginzburg-Landau energy, for its ε.")

    def _record_start(self) -> None:
        still = self._stepper.change(self._x, self._x)._replace(moved=math.nan)
        self._record(self._stepper, self._x, self.t, 0.0, still, 0.0, TimeIndicators())

    def _start_again(self, problem: Problem, field: Field) -> None:
        old = self._stepper.space
        if problem is not old.problem:
            self._read_epsilon(problem)
        kept = self._remesher.restated(problem, old.problem)
        first, problem = (kept[0].coarsest, kept[1]) if kept else (problem, problem)
        origin = flow_origin(problem, field, "flow.u")
        same = problem is old.problem and np.array_equal(origin, old.origin)
        space = old if same else flow_space(problem, old.options, origin)
        x = finite_state(space, field, "flow.u")
        self._assemble(first, (), LargestNorms())
        if kept and lives_on(field, problem.mesh):
            self._stepper, self._x = LinearizedSystem(space.rescaled(x)), x
            self._initial_error = root_sum(space.comm, interpolation_errors(space, x, field))
        else:
            self._stepper, self._x, self._initial_error = self._first_mesh(space.rescaled(x), field)
        self._record_start()

    def _advance(self, until: float) -> None:
        """One pass through steps (b) to (g) of the paper's section 7."""
        wanted, before, share = self.dt, self.energy, 1.0
        # (b) Coarsen.
        stepper, x, lost = self._coarsened(clipped(wanted, self.t, until)[0])
        rebuilt = stepper is not self._stepper
        for _ in range(_MOST_REFINEMENTS):
            # (c) Solve, and halve the step until η_t allows it.
            step = self._fitted_step(stepper, x, wanted, until)
            wanted, trial = step.wanted, step.trial
            if self._settings.published and lost.moved > trial.limits.coarsening:
                # A shorter step allows less to be lost, so it starts from the mesh as it was.
                stepper, x, lost = self._stepper, self._x, TimeIndicators()
                continue
            # (d) Refine until η_h allows it; here the error of the Dirichlet data counts too.
            eta_space, squares = stepper.space_indicator(x, trial.new, step.dt)
            excess = math.hypot(eta_space, stepper.boundary.eta) / trial.limits.space
            if not self._settings.adapt_mesh or excess <= share:
                break
            marked = self._rule.mark(stepper, squares + stepper.boundary.squares, excess)
            refinement = self._remesher.refined(stepper.space.rescaled(x), marked, excess)
            stepper, x, share = (
                LinearizedSystem(refinement.space),
                refinement.state(x),
                self._rule.headroom,
            )
        else:
            raise ConvergenceError(
                f"tol is unmet after {_MOST_REFINEMENTS} refinements: the data are too singular."
            )
        # (f) Compute Λ, as the step is recorded. (g) Go on, with a longer step if that may do.
        self._record(stepper, trial.new, step.t, step.dt, trial.change, eta_space, lost)
        self._stepper, self._x, self.dt = stepper, trial.new, self._steps.following(step)
        if self._settings.adapt_mesh:
            self._remesher.note(stepper.space, squares, excess, rebuilt=rebuilt)
        if not rebuilt:
            self._check_energy(before)

    def _fitted_step(
        self, stepper: LinearizedSystem, x: Array, wanted: float, until: float
    ) -> Step[_Trial]:
        try:
            return self._steps.fit(wanted, self.t, until, partial(self._attempt, stepper, x))
        except ConvergenceError as error:
            limit = " That limit is min_dt." if self._settings.adapt_dt else ""
            raise ConvergenceError(f"{error}{limit}") from None

    def _attempt(self, stepper: LinearizedSystem, x: Array, _: float, dt: float) -> _Trial:
        new, growth = stepper.step(x, dt)
        change = stepper.change(x, new)
        if not self._log.steps and _FROM_NOTHING * self._sizes.norm < change.moved:
            self._sizes = self._sizes.including(stepper, new)
        progress = Progress(mean_norm(stepper.space, new - x) / dt, self.t + dt - self._started)
        limits = self._rule.limits(stepper, new, dt, self._sizes, progress)
        excess = max(self._rule.measure(change) / limits.time, growth / limits.growth)
        return _Trial(new, change, limits, excess)

    def _coarsened(self, dt: float) -> tuple[LinearizedSystem, Array, TimeIndicators]:
        """The mesh to step on, the state on it, and the indicators of what that loses."""
        stepper, x, space = self._stepper, self._x, self._stepper.space
        eager = self._settings.published
        if self._settings.adapt_mesh and self._remesher.may_coarsen(space, only_if_stale=not eager):
            tol = self._rule.limits(stepper, x, dt, self._sizes, Progress()).coarsening
            if (coarser := self._remesher.coarsened(space.rescaled(x), x, tol)) is not None:
                moved = coarser.state(space.function(x), "the state")
                lost = stepper.change(space.state(coarser.function(moved), "the state"), x)
                return LinearizedSystem(coarser), moved, lost
        return stepper, x, TimeIndicators()

    def _first_mesh(
        self, space: FiniteElements, u0: Field
    ) -> tuple[LinearizedSystem, Array, float]:
        settings = self._settings
        tol = settings.tol if settings.tol and settings.adapt_mesh else math.inf

        def allowed(space: Split, x: Array) -> float:
            absolute = settings.published or tol == math.inf
            return tol if absolute else tol * max(fluctuation(space, x), least_resolved(space, x))

        fine, x, error, resolved = self._remesher.resolving(space, u0, allowed)
        if not resolved:
            self._warn_once(
                "u0",
                f"u0 is resolved only to an L² error of {error:.1e}: it is rough, differs from the "
                "Dirichlet data, or tol is too small. The flow starts from its interpolant.",
            )
        return LinearizedSystem(cast(FiniteElements, fine)), x, error

    def _check_energy(self, before: float) -> None:
        allowed = _DOUBTFUL_RISE * abs(self._log["energy"][self._log.start] - before)
        allowed += _PRECISION * self._sizes.energy_norm**2
        allowed += energy_rounding(self._stepper.space, before, self._log["max_curvature"][-1])
        if self.energy - before > allowed:
            self._warn_once("energy", "the energy rose, so the result is doubtful; reduce dt.")

    def _record(
        self,
        stepper: LinearizedSystem,
        x: Array,
        t: float,
        dt: float,
        change: TimeIndicators,
        eta_space: float,
        lost: TimeIndicators,
    ) -> None:
        space, every = stepper.space, self._settings.eigen_every
        due = every and (not dt or (self._log.steps + 1) % every == 0)
        growth_rate = eta_eigen = math.nan
        if due:
            growth_rate, eta_eigen = self._stability(space, t, x, stepper.jacobian(x))
        row = {
            "t": t,
            "dt": dt,
            "energy": space.energy(x),
            "rate": change.moved / (dt or 1.0) / math.sqrt(space.volume),
            "max_u": stepper.maximum(space.dofs(x)),
            "eta_coarsening": lost.moved / (dt or 1.0),
            "eta_time": change.eta_time + lost.eta_time,
            "eta_linearization": change.eta_linearization,
            "Lambda_correction": change.correction,
            "max_curvature": change.curvature,
            "eta_space": eta_space,
            "Lambda": growth_rate,
            "eta_eigen": eta_eigen,
            "eta_boundary": stepper.boundary.eta,
            "boundary_l2": stepper.boundary.l2,
            "boundary_max": stepper.boundary.largest,
        }
        self._sizes = self._sizes.including(stepper, x)
        self._commit(space, x, row)

    def _assemble(self, first: Problem, waste: Sequence[float], sizes: LargestNorms) -> None:
        settings, tol = self._settings, self._settings.tol or math.inf
        of_the_mesh = tol if settings.adapt_mesh else math.inf
        self._remesher = Remesher.of(first, of_the_mesh, settings.cell_limit, *waste)
        self._sizes = sizes
        self._stability = PrincipalEigenvalue(settings.eigen_tol, settings.cell_limit)
        self._rule: Control = Relative(tol)
        if settings.published and settings.epsilon is not None:
            self._rule = Published(tol, settings.epsilon)
        self._steps = StepController(
            adaptive=settings.adapt_dt,
            power=1,
            headroom=math.inf if settings.published else _HEADROOM,
            patience=1,
            most_halvings=1 if settings.published else StepController.most_halvings,
            shortest=settings.min_dt,
            first=self.dt,
        )

    def _state(self) -> tuple[FiniteElements, dict[str, Any], dict[str, Array]]:
        data = {
            "settings": asdict(self._settings),
            "sizes": self._sizes,
            "waste": [self._remesher.waste, self._remesher.least_waste],
            "initial_error": self._initial_error,
        }
        return self._stepper.space, data, {"u": self._x}

    def _recall(self, data: dict[str, Any]) -> None:
        self._settings, self._initial_error = (
            LinearizedSettings(**data["settings"]),
            data["initial_error"],
        )

    def _resume(
        self, first: Problem, problem: Problem, options: Options, snapshot: Snapshot
    ) -> None:
        data, space = snapshot.data, flow_space(problem, options, saved_origin(problem, snapshot))
        self._assemble(first, data["waste"], LargestNorms(*data["sizes"]))
        self._x = space.state(snapshot.functions["u"], "the saved state")
        self._stepper = LinearizedSystem(space.rescaled(self._x))
        self._show(space, self._x)
