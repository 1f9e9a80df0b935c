"""Energy-stable gradient flows: Allen-Cahn, Cahn-Hilliard and their relatives.

After Chen, Mao and Shen, "Optimal error estimates for the scalar auxiliary variable finite-element
schemes for gradient flows". Each scheme is a function in `schemes.py`, and `Auxiliary.solve` is the
linear solve that they share. `Splitting` chooses the split, and `Judge` estimates the errors.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import Any, cast

import numpy as np

from ...adaptivity.adaptor import checked_cell_limit
from ...adaptivity.modes import refuse_with_spectral
from ...algebra.petsc_options import PetscOptions
from ...core.states import finite_state, l2_norm
from ...discretization.base import UNRESOLVED
from ...discretization.factory import discretize
from ...discretization.split import Resolving, SplitEnergy, Stiffness
from ...energy.expressions import Expression
from ...energy.formula import to_formula
from ...energy.problem import Problem, require_problem
from ...geometry.fields import Field
from ...support.errors import ConvergenceError, boolean, finite, guarded, integer, one_of, positive
from ...support.parallel import Array, anywhere, root_sum
from ..control import ROUNDING, Step, StepControl
from ..flow import Flow, Snapshot, flow_origin, saved_origin, unconstrained
from ..remeshing import lives_on
from ..sizes import fluctuation, least_resolved, lowest_wave
from .accuracy import Mode
from .auxiliary import BELOW_SHIFT, Auxiliary, BelowShiftError, Offsets, Stride, relaxed
from .carrying import Work, conserving
from .judge import NONLINEAR, Judge, Verdict
from .meshes import Meshes, first_mesh
from .schemes import SCHEMES, Level, Scheme
from .settings import Settings
from .splitting import Curvatures, Splitting
from .survey import Survey

# A step this much shorter than the last is too near it to extrapolate from both.
_SLIVER = 0.2
# The result is doubtful at this relative gap between r and √E₁, and at a rise of the true energy
# by this share of its fall so far, and by this many times its rounding.
_DOUBTFUL_DRIFT, _DOUBTFUL_RISE, _NO_ROUNDING = 0.01, 1e-3, 100
# Fixed steps are examined at first so many times, and then at every so-many-th, to cost little.
_EXAMINED = 8

# A new step size costs a factorisation, so it must be safely possible for some steps in a row.
_HEADROOM, _PATIENCE = 0.8, 3

# The highest modes of rough data have gone after so many of their lifetimes, and so many steps.
_SMOOTHED, _DAMPED = 5, 2

# A step that so many refinements do not resolve has singular data.
_MOST_REFINEMENTS = 80

_ROUGH_START = (
    "u0 is rough, or differs from the Dirichlet data, so that no mesh resolves it. The flow starts "
    "from its interpolant, and refines once that has smoothed itself out."
)
_DOUBTFUL = "The result is doubtful although it looks stable; use a smaller dt, or tol."


class SAVFlow(Flow):
    """∂u/∂t = -mobility E'(u), or if conserved, ∂u/∂t = div(mobility ∇E'(u)). Collective.

    `history` has `t`, `dt`, `energy`, `modified_energy`, `dissipation`, `mass` (`mass_0`, ... for
    a vector), `drift`, `rate`, `cells` and `unknowns`; with `spectral` or `adapt_mesh` also
    `estimate`; with the latter `transfer`, which changes of mesh added to the energy.

    Args:
        u0: The initial field.
        dt: The step; with `tol`, the first to be tried.
        mobility: A number, or `(u, x) -> UFL expression`; it counts as zero where it is negative.
        scheme: `"euler"`, `"cn"` (Crank-Nicolson) or `"bdf2"`.
        spectral: Use so many modes an axis instead of finite elements, if the domain is a box.
        tol: Halve and double the step to keep each step's L² error below this, relative to the
            variation of u, and the relative error of a growing mode below a tenth of it.
        adapt_mesh: With `tol`, refine and coarsen so that the energy's error in space is about that
            fraction of the gradient energy. The problem's mesh is the coarsest that will be used.
        cell_limit: Fail rather than build a larger mesh. The default suits 6 GB a rank.
        relaxation: Pull the auxiliary variable back to its definition after each step.
        stabilization: The S of the term S/2 |u|² that moves from the potential to the implicit
            part; by default what the step needs. The published schemes have 0, and no relaxation.
            Unless this or `shift` is given, u is measured there from the middle of the data.
        shift: The constant that keeps the explicit part positive; by default found by a scan.
        solver: `"direct"` or `"iterative"`; by default the first in 1D, 2D and for small meshes.
    """

    _functional: SplitEnergy
    _settings: Settings
    _scheme: Scheme
    _splitting: Splitting
    _control: StepControl
    _meshes: Meshes | None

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
        density = require_problem(problem).terms.density
        if spectral is not None:
            refuse_with_spectral(adapt_mesh=adapt_mesh, cell_limit=cell_limit, solver=solver)
        if adapt_mesh and tol is None:
            raise ValueError("adapt_mesh needs tol, which says how accurate the mesh must be.")
        settings = Settings(
            conserved=conserved,
            mobility=1.0 if callable(mobility) else positive("mobility", mobility),
            scheme=one_of("scheme", scheme, SCHEMES),
            tol=None if tol is None else positive("tol", tol),
            relaxation=boolean("relaxation", relaxation),
            stabilization=None if stabilization is None else float(stabilization),
            solver=solver and one_of("solver", solver, ("direct", "iterative")),
            first_dt=self.dt,
            formula=to_formula(density.scalar_expression("mobility", mobility), density)
            if callable(mobility)
            else None,
            adapt_mesh=adapt_mesh,
            cell_limit=checked_cell_limit(problem, cell_limit),
            spectral=None if spectral is None else integer("spectral", spectral, least=3),
        )
        options = PetscOptions.read(petsc_options_prefix, petsc_options)
        self.t, self._settings, self._meshes = 0.0, settings, None
        shift = None if shift is None else finite("shift", shift)
        functional = self._discretized(problem, options, self._origin(problem, options, u0, "u0"))
        self._start(*self._first_state(functional, u0, "u0"), shift)

    def _origin(self, problem: Problem, options: PetscOptions, field: Field, name: str) -> Array:
        """The origin for a start from a field."""
        if (modes := self._settings.spectral) is not None:
            # A series does not need the field at the mesh's nodes, where it may be singular.
            functional = discretize(unconstrained(problem), options, modes, constrained=False)
            field = functional.space.to_function(functional.state(field, name))
        return flow_origin(problem, field, name)

    def _discretized(self, problem: Problem, options: PetscOptions, origin: Array) -> SplitEnergy:
        """Discretize a problem, or refuse it if it does not suit the settings."""
        settings = self._settings
        if settings.stabilization is not None and problem.terms.density.has_gradients:
            raise ValueError(
                "The potential's gradient terms are stable only with the stabilization that the "
                "flow chooses. Leave it out, or use LinearizedFlow, which needs none."
            )
        functional = discretize(
            problem, options, settings.spectral, constrained=False, origin=origin
        )
        if settings.conserved and anywhere(functional.comm, problem.terms.boundary.fixed):
            raise ValueError(
                "A conserved flow needs no-flux or periodic conditions, not dirichlet."
            )
        return functional

    def _first_state(
        self, functional: SplitEnergy, field: Field, name: str
    ) -> tuple[SplitEnergy, Array]:
        """A field's state; with `adapt_mesh`, on a refinement of the mesh that resolves it."""
        if not self._settings.adapt_mesh:
            x = finite_state(functional, field, name)
            return functional.rescaled(x), x
        functional, x, self._meshes = first_mesh(functional, field, self._settings)
        if self._meshes.rough:
            self._warn_once("u0", _ROUGH_START)
        return functional, x

    def _start(self, functional: SplitEnergy, x: Array, shift: float | None) -> None:
        """Set up the split, the auxiliary variable and the error control at a first state."""
        settings = self._settings
        splitting, first = Splitting.starting(functional, settings, x, shift)
        self._assemble(functional, settings, splitting, calm=0)
        varying = splitting.responses.mobility
        if varying is not None and not 0 < Survey(functional).most(varying, x) < math.inf:
            raise ValueError("mobility must be finite, and positive somewhere, at u0.")
        first = first._replace(t=self.t)
        self._levels, errors = [first], [Level(self.t, np.zeros_like(x), 0.0)]
        self._judge = Judge(
            functional,
            self._scheme,
            settings.tol,
            self.t,
            errors,
            fluctuation(functional, x),
        )
        auxiliary = Auxiliary(self._splitting.responses, self._splitting.offsets)
        self._record(auxiliary, first, None, dt=0.0, dissipation=0.0, drift=0.0, transfer=0.0)

    def _start_again(self, problem: Problem, field: Field) -> None:
        old, offsets, settings = self._functional, self._splitting.offsets, self._settings
        kept = self._meshes and self._meshes.remesher.restated(problem, old.problem)
        problem = kept[1] if kept else problem
        origin = self._origin(problem, old.petsc_options, field, "flow.u")
        same = problem is old.problem and np.array_equal(origin, old.space.origin)
        functional = old if same else self._discretized(problem, old.petsc_options, origin)
        if kept and lives_on(field, problem.mesh):
            x = finite_state(functional, field, "flow.u")
            functional = functional.rescaled(x)
            self._meshes = Meshes.restarted(kept[0], settings, functional, x)
        else:
            if kept:
                functional = self._discretized(kept[0].coarsest, old.petsc_options, origin)
            functional, x = self._first_state(functional, field, "flow.u")
        same_domain = math.isclose(functional.volume, old.volume, rel_tol=settings.tol or ROUNDING)
        moved = functional.problem.function_space is not old.problem.function_space
        if settings.conserved and same_domain and moved and lives_on(field, old.problem.mesh):
            # Interpolation on another mesh, or to another degree, must not lose mass.
            masses = old.component_integrals(old.state(field, "flow.u")).tolist()
            x = conserving(functional, x, masses)
            self._meshes = self._meshes and replace(self._meshes, masses=masses)
        # Only a shift that the flow has chosen has a margin.
        self._start(functional, x, None if offsets.margin else offsets.shift)

    def _advance(self, until: float) -> None:
        rows, fixed = self._log.steps + 1, self._settings.tol is None
        cheap = self._splitting.stiffness is None
        examined = rows <= _EXAMINED or not rows % _EXAMINED
        watched = examined or (cheap and not fixed) or self._splitting.curvatures.concave
        curvatures = self._splitting.watch(self._levels[-1].x) if watched else None

        work, step = self._resolved_step(until)
        self._functional, self._splitting, self._judge = work[:3]
        stride = step.trial.stride
        drift = stride.new.r / math.sqrt(stride.explicit) - 1
        r = relaxed(self._scheme, stride) if self._settings.relaxation else stride.new.r
        new, old = Level(step.t, stride.new.x, r), stride.levels[-1]

        sliver = len(stride.levels) > 1 and step.dt < _SLIVER * min(
            step.wanted, self._log["dt"][-1]
        )
        kept = slice(-3, -1) if sliver else slice(-2, None)
        self._judge.accept(step.trial, new, kept, follow="amplified" not in self._warned)
        self._splitting.accept(stride)
        self._levels, self.dt = [*stride.levels[kept], new], self._control.following(step)
        self._record(stride.auxiliary, new, old, step.dt, stride.dissipated, drift, work.transfer)

        self._check_drift(drift, work.energy, stride)
        self._check_total(at_least=NONLINEAR)
        if fixed and examined and curvatures:
            self._check_step(step, curvatures)

    def _resolved_step(self, until: float) -> tuple[Work, Step[Verdict]]:
        """A step, and the mesh on which it is accurate; the flow's own stays as it is."""
        first = Work(self._functional, self._splitting, self._judge, self._levels, self.energy)
        if (meshes := self._meshes) is None:
            return first, self._fitted_step(first, self.dt, until)
        work, wanted = meshes.coarsened(first, self.dt) or first, self.dt
        rebuilt = work is not first
        for _ in range(_MOST_REFINEMENTS):
            step = self._fitted_step(work, wanted, until)
            wanted = step.wanted
            finer = meshes.refined(
                work, step.trial.stride.new.x, wanted, step.trial.size, rebuilt=rebuilt
            )
            if finer is None:
                return work, step
            work = finer
        raise ConvergenceError(
            f"tol is unmet after {_MOST_REFINEMENTS} refinements: the data are too singular."
        )

    def _fitted_step(self, work: Work, wanted: float, until: float) -> Step[Verdict]:
        def attempt(wanted: float, dt: float) -> Verdict:
            stride = work.splitting.step(work.levels, wanted, dt)
            return work.judge.verdict(stride, work.energy, work.splitting)

        try:
            return self._control.fit(wanted, self.t, until, attempt)
        except ConvergenceError as error:
            blowing_up = self._splitting.raised and not isinstance(error, BelowShiftError)
            raise ConvergenceError(f"{error} {BELOW_SHIFT}" if blowing_up else str(error)) from None

    def _record(
        self,
        auxiliary: Auxiliary,
        new: Level,
        old: Level | None,
        dt: float,
        dissipation: float,
        drift: float,
        transfer: float,
    ) -> None:
        functional = self._functional
        masses = functional.component_integrals(new.x)
        names = ["mass"] if len(masses) == 1 else [f"mass_{i}" for i in range(len(masses))]
        speed = math.nan if old is None else l2_norm(functional, new.x - old.x) / dt
        modified = auxiliary.modified_energy(new)
        if self._scheme.two_levels and old is not None:
            modified = (modified + auxiliary.modified_energy(new.ahead_of(old, new.t))) / 2
        row = {
            "t": new.t,
            "energy": functional.value(new.x),
            "modified_energy": modified,
            "rate": speed / math.sqrt(functional.volume),
            **dict(zip(names, masses, strict=True)),
            "dt": dt,
            "dissipation": dissipation,
            "drift": drift,
        }
        if self._meshes is not None:
            row |= {"estimate": self._meshes.estimate, "transfer": transfer}
        if self._settings.spectral is not None:
            row["estimate"] = cast(Resolving, functional).tail(new.x)
        self._commit(functional, new.x, row)
        if not (self._log.steps + 1) % _EXAMINED:
            self._check_modes(new.x)

    def _check_modes(self, x: Array) -> None:
        if self._settings.spectral is None:
            return
        functional, settings = cast(Resolving, self._functional), self._settings
        rate = settings.mobility * functional.cutoff
        rate *= functional.cutoff / functional.least_diffusion if settings.conserved else 1.0
        elapsed = self.t - self._started
        smoothed = elapsed * rate > _SMOOTHED and self._log.steps >= _DAMPED
        if not smoothed or "modes" in self._warned:
            return
        limit = UNRESOLVED * max(
            functional.deviation(x), lowest_wave(functional) * least_resolved(functional, x)
        )
        # The highest terms also hold what long steps leave ringing, so the residual decides.
        suspect = self._log["estimate"][-1] > limit or not functional.resolves_data
        if suspect and root_sum(functional.comm, functional.residual_indicators(x)) > limit:
            self._warn_once(
                "modes",
                f"spectral={settings.spectral} does not resolve the state: its estimate is over "
                f"{UNRESOLVED:.0%} of its norm, so interfaces may be pinned. Raise it.",
            )

    def _check_drift(self, drift: float, before: float, stride: Stride) -> None:
        allowed = _DOUBTFUL_RISE * abs(self._log["energy"][self._log.start] - before)
        rise = self.energy - before - allowed
        rose = rise > 0 and rise > _NO_ROUNDING * self._splitting.rounding(stride)
        if abs(drift) > _DOUBTFUL_DRIFT or rose:
            also = " and the true energy rose" if rose else ""
            self._warn_once(
                "drift", f"the auxiliary variable has a drift of {drift:.1e}{also}. {_DOUBTFUL}"
            )

    def _check_step(self, step: Step[Verdict], curvatures: tuple[float, float]) -> None:
        stride = step.trial.stride
        ahead, bounds = self._splitting.ahead(stride), self._splitting.bounds(stride, curvatures)
        if "long" not in self._warned and self._judge.too_long(stride, ahead, *bounds):
            self._warn_once(
                "long", f"the step dt={step.dt:.3g} is too long for this flow. {_DOUBTFUL}"
            )

    def _check_total(self, at_least: float) -> None:
        if error := self._judge.amplified(at_least):
            self._warn_once(
                "amplified",
                f"an instability has amplified the steps' errors to about {error:.1e} of the "
                f"solution, far beyond tol={self._settings.tol}. The result is doubtful; compare "
                "with a smaller tol.",
            )

    def _pause(self) -> None:
        self._check_total(at_least=0.0)
        self._check_modes(self._levels[-1].x)

    def _assemble(
        self, functional: SplitEnergy, settings: Settings, splitting: Splitting, calm: int
    ) -> None:
        self._functional, self._settings, self._scheme = (
            functional,
            settings,
            SCHEMES[settings.scheme],
        )
        self._splitting = splitting
        self._control = StepControl(
            adaptive=settings.tol is not None,
            power=self._scheme.order + 1,
            headroom=_HEADROOM,
            patience=_PATIENCE,
            shortest=settings.first_dt / 2**50,
            first=settings.first_dt,
            calm=calm,
        )

    def _state(self) -> tuple[SplitEnergy, dict[str, Any], dict[str, Array]]:
        judge = self._judge
        data = {
            "settings": asdict(self._settings),
            "split": [float(number) for number in self._splitting.offsets],
            "curvatures": self._splitting.curvatures,
            "stiffness": self._splitting.stiffness,
            "levels": [[level.t, float(level.r)] for level in self._levels],
            "calm": self._control.calm,
            "largest": judge.largest,
            "summed": judge.summed,
        }
        if self._meshes is not None:
            data["meshes"] = self._meshes.data()
        states = {f"level_{i}": level.x for i, level in enumerate(self._levels[:-1])}
        return self._functional, data, states | {"u": self._levels[-1].x}

    def _variations(self) -> dict[str, Array]:
        judge, variations = self._judge, {}
        if self._settings.tol is not None:
            variations = {f"error_{i}": error.x for i, error in enumerate(judge.errors)}
        return variations if judge.mode is None else variations | judge.mode._asdict()

    def _resume(
        self, first: Problem, problem: Problem, options: PetscOptions, snapshot: Snapshot
    ) -> None:
        data, settings = snapshot.data, Settings(**snapshot.data["settings"])
        origin = saved_origin(problem, snapshot)
        functional: SplitEnergy = discretize(
            unconstrained(problem), options, settings.spectral, constrained=False, origin=origin
        )
        states = {}
        for name, u in snapshot.functions.items():
            # Files without an origin hold their variations as states.
            is_state = name == "u" or name.startswith("level_") or "origin" not in data
            states[name] = (functional.state if is_state else functional.variation)(
                u, "the saved state"
            )
        x = states["u"]
        split = Offsets(*data["split"]), Curvatures(*data["curvatures"])
        functional, stiffness = (
            functional.rescaled(x),
            data["stiffness"] and Stiffness(*data["stiffness"]),
        )
        # Only a shift that the flow has chosen has a margin.
        splitting = Splitting(
            functional, settings, *split, stiffness, shift_given=not split[0].margin
        )
        self._assemble(functional, settings, splitting, data["calm"])
        levels = list(enumerate(data["levels"]))
        self._levels = [Level(t, states.get(f"level_{i}", x), r) for i, (t, r) in levels]
        errors = [Level(t, states.get(f"error_{i}", 0 * x), 0.0) for i, (t, _) in levels]
        mode = Mode(*(states[name] for name in Mode._fields)) if "v" in states else None
        self._judge = Judge(
            functional,
            self._scheme,
            settings.tol,
            self._started,
            errors,
            data["largest"],
            data["summed"],
            mode,
        )
        self._meshes = (
            Meshes.resumed(first, settings, data["meshes"]) if settings.adapt_mesh else None
        )
        self._show(functional, x)
