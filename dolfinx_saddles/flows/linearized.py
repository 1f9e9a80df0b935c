"""The L² flow with a posteriori control of step and mesh, refining and coarsening.

After Bartels, "A posteriori error analysis for time-dependent Ginzburg-Landau type equations",
section 7.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

from ..adaptivity.coarsen import coarsen, interpolation_errors, wastefulness
from ..adaptivity.estimate import root_sum
from ..adaptivity.mark import dorfler, maximum
from ..adaptivity.plan import checked_cell_limit
from ..adaptivity.refine import Refinement, require_adaptable
from ..cells import total_cells
from ..discretization.elements import FiniteElements
from ..discretization.options import Options
from ..errors import ConvergenceError, guarded, integer, one_of, positive
from ..fields import Field
from ..parallel import Array
from ..problem import Problem, require_problem
from .control import StepControl, clipped
from .flow import Flow
from .ginzburg_landau import epsilon_of
from .linearized_step import Stepper
from .report import ErrorReport, error_report
from .stability import Stability

# A mesh is refined until its indicator is this share of the limit, so that it lasts some steps.
_HEADROOM = 0.85
# It is rebuilt when its excess over an ideal mesh has grown by this factor.
_STALE = 1.3
_MOST_ATTEMPTS = 80
# η_h is about this many times the error in the energy norm.
_EFFECTIVITY = 9.0


class _Limits(NamedTuple):
    space: float
    time: float
    coarsening: float
    growth: float


class _Trial(NamedTuple):
    new: Array
    row: dict[str, float]
    limits: _Limits
    excess: float


class LinearizedFlow(Flow):
    """∂u/∂t = -E'(u), by backward Euler steps with the potential linearised. Collective.

    `history` has `t`, `dt`, `energy`, `cells`, `unknowns`, `rate`, `Lambda`, and the indicators
    `eta_space`, `eta_time`, `eta_coarsening`, `eta_linearization`, `eta_boundary`, `eta_eigen`.

    Args:
        problem: Its mesh is the coarsest that will be used.
        u0: The initial field.
        dt: The step; if it is adapted, the first to be tried.
        tol: The relative size of the energy's error in space, and of the change in one step.
            The error is about proportional to it. Without it, mesh and step stay fixed.
        adapt_mesh: With `tol`, whether to refine and coarsen.
        adapt_dt: With `tol`, whether to halve and double the step.
        control: `"relative"`, or `"published"`, in which `tol` is the paper's δ.
        eigen_every: Compute Λ at every so-many-th step; 0 for never.
        eigen_tol: Refine Λ's own mesh until its estimated error is below this.
        min_dt: Fail rather than take a shorter step; by default `dt / 2**30`.
        cell_limit: Fail rather than build a larger mesh. The default suits 6 GB a rank.
    """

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
        settings = {
            "tol": None if tol is None else positive("tol", tol),
            "adapt_mesh": tol is not None and bool(adapt_mesh),
            "adapt_dt": tol is not None and bool(adapt_dt),
            "published": one_of("control", control, ("relative", "published")) == "published",
            "eigen_every": integer("eigen_every", eigen_every or 0, least=0),
            "eigen_tol": None if eigen_tol is None else positive("eigen_tol", eigen_tol),
            "min_dt": self.dt / 2**30 if min_dt is None else positive("min_dt", min_dt),
            "cell_limit": checked_cell_limit(require_problem(problem), cell_limit),
            "epsilon": epsilon_of(problem),
        }
        if settings["adapt_mesh"] or eigen_tol is not None:
            require_adaptable(problem, "set adapt_mesh=False and leave out eigen_tol")
        if settings["published"] and settings["epsilon"] is None:
            raise ValueError("control='published' needs the Ginzburg-Landau energy, for its ε.")
        space = FiniteElements(
            problem, Options.read(petsc_options_prefix, petsc_options), hold_mean=False
        )
        space.require_finite(space.state(u0, "u0"), "u0")
        self._configure(problem, settings)
        self.t, self._sizes = 0.0, [0.0, 0.0]
        space, self._x, self._initial_error = self._fit(space, u0)
        self._stepper, self._waste = Stepper(space), [0.0, 1.5]
        quiet = self._stepper.time_indicators(self._x, self._x) | {"moved": math.nan}
        self._record(self._stepper, self._x, 0.0, 0.0, quiet | {"eta_space": 0.0})

    def report(self) -> ErrorReport:
        """The error bound so far, and whether it is of any use. Not collective."""
        return error_report(self.history, self._settings["epsilon"], self._initial_error)

    def _configure(self, coarse: Problem, settings: dict[str, Any]) -> None:
        self._coarse, self._settings = coarse, settings
        self._stability = Stability(settings["eigen_tol"], settings["cell_limit"])
        self._control = StepControl(
            adaptive=settings["adapt_dt"],
            power=1,
            headroom=math.inf if settings["published"] else 0.9,
            patience=1,
            most_halvings=1 if settings["published"] else 10,
            shortest=settings["min_dt"],
            longest=settings["min_dt"] * 2**70,
        )

    def _fit(self, space: FiniteElements, u0: Field) -> tuple[FiniteElements, Array, float]:
        """Refine until the initial datum is resolved; its unknowns, and its L² error."""
        tol, earlier = self._settings["tol"], [(0, math.inf)]
        while True:
            x = space.state(u0, "u0")
            squares = interpolation_errors(space, x, u0)
            error = root_sum(space, squares)
            size = 1.0 if self._settings["published"] else math.sqrt(space.mass.square(x))
            if not self._settings["adapt_mesh"] or error <= tol * size:
                return space, x, error
            # A smooth datum's error falls at least like cells^(-2/3).
            before = [e for cells, e in earlier if 0 < 8 * cells <= space.cells]
            stalled = before and space.cells > 5000 and error > 0.4 * before[-1]
            if stalled or len(earlier) > 40 or 4 * space.cells > self._settings["cell_limit"]:
                self._warn_once(
                    "u0",
                    f"u0 is resolved only to an L² error of {error:.1e}: it is rough, differs "
                    "from the Dirichlet data, or tol is too small. The flow starts from its "
                    "interpolant.",
                )
                return space, x, error
            earlier.append((space.cells, error))
            space = Refinement(space, dorfler(space.comm, squares, 0.7)).space

    def _advance(self, until: float) -> None:
        settings, wanted = self._settings, self.dt
        stepper, x, lost = self._coarsened(clipped(wanted, self.t, until)[0])
        share, rebuilt = 1.0, stepper is not self._stepper
        for _ in range(_MOST_ATTEMPTS):
            step = self._control.fit(wanted, self.t, until, partial(self._attempt, stepper, x))
            wanted, dt, t, (new, row, limits, _) = step
            row["eta_space"], squares = stepper.space_indicator(x, new, dt)
            eta = math.hypot(row["eta_space"], stepper.boundary[0]["eta_boundary"])
            if not settings["adapt_mesh"] or eta <= share * limits.space:
                break
            share = 1.0 if settings["published"] else _HEADROOM
            stepper, x = self._refined(
                stepper, x, squares + stepper.boundary[1], eta / limits.space
            )
        else:
            raise ConvergenceError(
                f"tol is still unmet after {_MOST_ATTEMPTS} attempts: the data are too singular."
            )
        row["eta_coarsening"] = lost["moved"] / dt
        row["eta_time"] += lost["eta_time"]
        before = self.energy
        self._record(stepper, new, t, dt, row)
        if settings["adapt_mesh"]:
            waste = wastefulness(stepper.space, squares, eta / limits.space)
            self._waste = [waste, waste if rebuilt else min(waste, self._waste[1])]
        self._stepper, self._x, self.dt = stepper, new, self._control.following(step)
        drop = abs(self._columns["energy"][0] - before)
        if not rebuilt and self.energy - before > 1e-2 * drop + 1e-8 * self._sizes[0] ** 2:
            self._warn_once("energy", "the energy rose, so the result is doubtful; reduce dt.")

    def _attempt(self, stepper: Stepper, x: Array, _: float, dt: float) -> _Trial:
        new, growth = stepper.step(x, dt)
        row = stepper.time_indicators(x, new)
        if self._rows == 1 and 10 * self._sizes[1] < row["moved"]:
            # A state that starts from next to nothing is judged by the size it gains.
            self._sizes = self._grown(stepper.space, new)
        limits = self._limits(stepper, new, dt)
        change = row["eta_time" if self._settings["published"] else "change"]
        return _Trial(new, row, limits, max(change / limits.time, growth / limits.growth))

    def _limits(self, stepper: Stepper, x: Array, dt: float) -> _Limits:
        """What each indicator may reach; for coarsening, the L² error itself.

        An instability needs short steps even while it is too small for any indicator.
        """
        tol = self._settings["tol"] or math.inf
        if self._settings["published"]:
            return _Limits(self._settings["epsilon"] ** 2 * tol, tol, dt * tol, 0.5)
        energy_norm, norm = self._grown(stepper.space, x)
        if not energy_norm * norm:
            return _Limits(math.inf, math.inf, math.inf, 0.5)
        residual = math.sqrt(stepper.space.floor) * energy_norm
        residual += stepper.derivative_bounds(x)[0] * norm
        space = _EFFECTIVITY * math.sqrt(tol) * energy_norm
        return _Limits(space, 8 * tol * residual, 0.5 * tol * norm, min(30 * tol, 0.5))

    def _grown(self, space: FiniteElements, x: Array) -> list[float]:
        """The largest energy norm and L² norm so far, so that a state that fades needs no mesh."""
        norms = space.norm(x), math.sqrt(abs(space.mass.square(x)))
        return [max(pair) for pair in zip(self._sizes, norms, strict=True)]

    def _refined(
        self, stepper: Stepper, x: Array, squares: Array, excess: float
    ) -> tuple[Stepper, Array]:
        space, limit = stepper.space, self._settings["cell_limit"]
        dim, degree = space.solvers.dim, space.problem.degree
        if self._settings["published"]:
            marked = maximum(space.comm, squares)
        else:
            # Refining a cell removes three quarters of its squared indicator, or more.
            marked = dorfler(
                space.comm, squares, min((1 - (_HEADROOM / excess) ** 2) / 0.6 + 0.05, 0.8)
            )
        hopeless = space.cells > 5000 and space.cells * excess ** (dim / degree) > 100 * limit
        if hopeless or space.cells + (2**dim - 1) * space.comm.allreduce(int(marked.sum())) > limit:
            raise ConvergenceError(
                f"tol={self._settings['tol']} needs more than cell_limit={limit} cells. Raise tol, "
                "the degree, or the limit."
            )
        refinement = Refinement(space, marked)
        return Stepper(refinement.space), refinement.state(x)

    def _coarsened(self, dt: float) -> tuple[Stepper, Array, dict[str, float]]:
        """The mesh to step on, the state on it, and the indicators of what that loses."""
        stepper, x, space = self._stepper, self._x, self._stepper.space
        kept = stepper, x, {"moved": 0.0, "eta_time": 0.0}
        if not self._settings["adapt_mesh"] or space.cells == total_cells(self._coarse.mesh):
            return kept
        now, least = self._waste
        if now <= _STALE * least and not self._settings["published"]:
            return kept
        u = space.function(x)
        problem = coarsen(self._coarse, u, self._limits(stepper, x, dt).coarsening)
        if problem is None:
            self._waste = [now, now]
            return kept
        coarser = FiniteElements(problem, space.options, hold_mean=False)
        moved = coarser.state(u, "the state")
        lost = stepper.time_indicators(space.state(coarser.function(moved), "the state"), x)
        return Stepper(coarser), moved, lost

    def _record(
        self, stepper: Stepper, x: Array, t: float, dt: float, row: dict[str, float]
    ) -> None:
        space, every = stepper.space, self._settings["eigen_every"]
        eigen = {"Lambda": math.nan, "eta_eigen": math.nan}
        if every and self._rows % every == 0:
            eigen = self._stability(space, stepper.estimator, x)
        del row["change"]
        row = {
            "t": t,
            "dt": dt,
            "energy": space.energy(x),
            "rate": row.pop("moved") / (dt or 1.0) / math.sqrt(space.volume),
            "max_u": stepper.maximum(space.dofs(x)),
            "eta_coarsening": 0.0,
        } | row
        self._sizes = self._grown(space, x)
        self._commit(space, x, row | eigen | stepper.boundary[0])

    def _state(self) -> tuple[FiniteElements, dict[str, Any], dict[str, Array]]:
        data = {
            "settings": self._settings,
            "sizes": self._sizes,
            "waste": self._waste,
            "initial_error": self._initial_error,
        }
        return self._stepper.space, data, {"u": self._x}

    def _resume(
        self,
        original: Problem,
        space: FiniteElements,
        data: dict[str, Any],
        states: dict[str, Array],
    ) -> None:
        self._configure(original, data["settings"])
        self._stepper, self._x = Stepper(space), states["u"]
        self._sizes, self._waste = data["sizes"], data["waste"]
        self._initial_error = data["initial_error"]
