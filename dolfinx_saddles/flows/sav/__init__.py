"""Energy-stable gradient flows on a fixed mesh: Allen-Cahn, Cahn-Hilliard and their relatives."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from ...discretization.elements import FiniteElements
from ...discretization.options import Options
from ...errors import ConvergenceError, finite, guarded, one_of, positive
from ...fields import Field
from ...parallel import Array, anywhere, largest
from ...problem import Problem
from ..control import Step, StepControl
from ..flow import Flow
from .accuracy import Linearization, Mode, l2_length
from .auxiliary import BELOW_SHIFT, Auxiliary, BelowShiftError, Responses, Split, Stage, relaxed
from .schemes import SCHEMES, Level, extrapolate
from .split import Survey

# The stabilization covers a curvature this much above the largest that has been seen or foreseen.
_SPARE = 1.15
# E₁ may fall to this share of its first value, or of what was added to it; r lags near zero.
_MARGIN = 0.1
# A step that still sinks below a shift which has been tripled so often is blowing up.
_MOST_RAISES = 20
# A step this much shorter than the last is too near it to extrapolate from both.
_SLIVER = 0.2
# Errors are relative to the state, but to no less than this share of the largest so far.
_FADED = 1e-6
# A growing mode gathers the errors of some tens of steps, so each gets this share of tol.
_GROWTH_SHARE = 0.1
# The iterations for an estimate that has no earlier one to build on.
_THOROUGH = 20

# Where the result is doubtful: the relative gap between r and √E₁,
_DOUBTFUL_DRIFT = 0.01
# a rise of the true energy, as a share of its fall so far,
_DOUBTFUL_RISE = 1e-3
# the relative error of one fixed step,
_DOUBTFUL_STEP = 0.05
# and with tol, an error above this multiple of what control leaves in a stable flow, which is
# tol^(2/3). One that has passed by the time of a result is harmless,
_DOUBTFUL_TOTAL = 2.0
# unless it was too large for its linear estimate to follow it back.
_NONLINEAR = 0.1
# A fixed step is examined if the explicit part can change it by more than this share,
_SUSPECT_DRAG = 0.5
# at the first so many steps and then at every so-many-th, since that costs a step or two.
_EXAMINED = 8


@dataclass(frozen=True)
class Settings:
    """The arguments of `SAVFlow`; `stabilization` is `None` if it follows the step."""

    conserved: bool
    mobility: float
    scheme: str
    tol: float | None
    relaxation: bool
    stabilization: float | None
    solver: str | None
    first_dt: float


class _Trial(NamedTuple):
    auxiliary: Auxiliary
    levels: list[Level]
    new: Level
    stages: list[Stage]
    explicit: float
    linearization: Linearization | None = None
    mode: Mode | None = None
    local: float = 0.0
    excess: float = 0.0


class SAVFlow(Flow):
    """∂u/∂t = -mobility E'(u), or if conserved, ∂u/∂t = mobility Δ E'(u). Collective.

    `history` has `t`, `dt`, `energy`, `modified_energy`, `dissipation`, `mass` (`mass_0`, ... for
    a vector), `drift`, `rate`, `cells` and `unknowns`.

    Args:
        u0: The initial field.
        dt: The step; with `tol`, the first to be tried.
        scheme: `"euler"`, `"cn"` (Crank-Nicolson) or `"bdf2"`.
        tol: Halve and double the step to keep each step's relative L² error below this, and
            that of a growing mode below a tenth of it.
        relaxation: Pull the auxiliary variable back to its definition after each step.
        stabilization: The S of the term S/2 |u|² that moves from the potential to the implicit
            part; by default what the step needs. The published schemes have 0, and no relaxation.
        shift: The constant that keeps the explicit part positive; by default found by a scan.
        solver: `"direct"` or `"iterative"`; by default the first in 1D, 2D and for small meshes.
    """

    @guarded
    def __init__(
        self,
        problem: Problem,
        u0: Field,
        *,
        dt: float,
        conserved: bool = False,
        mobility: float = 1.0,
        scheme: str = "cn",
        tol: float | None = None,
        relaxation: bool = True,
        stabilization: float | None = None,
        shift: float | None = None,
        solver: str | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "sav_",
    ) -> None:
        super().__init__(dt)
        if stabilization is not None and finite("stabilization", stabilization) < 0:
            raise ValueError(f"stabilization must not be negative, but is {stabilization}.")
        settings = Settings(
            conserved=bool(conserved),
            mobility=positive("mobility", mobility),
            scheme=one_of("scheme", scheme, SCHEMES),
            tol=None if tol is None else positive("tol", tol),
            relaxation=bool(relaxation),
            stabilization=None if stabilization is None else float(stabilization),
            solver=solver and one_of("solver", solver, ("direct", "iterative")),
            first_dt=self.dt,
        )
        options = Options.read(petsc_options_prefix, petsc_options)
        space = FiniteElements(problem, options, hold_mean=False)
        if conserved and anywhere(space.comm, problem._boundary.fixed):
            raise ValueError(
                "A conserved flow needs no-flux or periodic conditions, not dirichlet."
            )
        x = space.state(u0, "u0")
        space.require_finite(x, "u0")
        self._configure(space, settings)
        self._stiffest, self._largest, self._summed = 0.0, 0.0, 0.0
        auxiliary = Auxiliary(self._responses, self._first_split(x, shift))
        try:
            explicit = auxiliary.explicit_energy(x)
        except ConvergenceError as error:
            raise ValueError(f"At u0: {error}") from None
        self._split = auxiliary.split._replace(margin=_MARGIN * explicit * (shift is None))
        self._levels = [Level(0.0, x, math.sqrt(explicit))]
        self._errors = [Level(0.0, np.zeros_like(x), 0.0)]
        self._record(auxiliary, self._levels[0], None, dt=0.0, dissipation=0.0, drift=0.0)

    def _configure(self, space: FiniteElements, settings: Settings) -> None:
        self._space, self._settings, self._scheme = space, settings, SCHEMES[settings.scheme]
        direct = settings.solver == "direct" if settings.solver else space.solvers.favour_direct
        self._responses = Responses(space, settings.conserved, settings.mobility, direct)
        self._survey, self._raised = Survey(space), False
        self._mode: Mode | None = None
        self._control = StepControl(
            adaptive=settings.tol is not None,
            power=self._scheme.order + 1,
            headroom=0.8,
            patience=3,
            most_halvings=10,
            shortest=settings.first_dt / 2**50,
            longest=settings.first_dt * 2**70,
        )

    def _first_split(self, x: Array, shift: float | None) -> Split:
        space, settings = self._space, self._settings
        if settings.stabilization is not None and shift is not None:
            return Split(settings.stabilization, finite("shift", shift), 0.0)
        # A state that is zero takes its size from the force on it; with none, it never moves.
        amplitude = largest(space.comm, np.abs(space.dofs(x))) or largest(
            space.comm, np.abs(space.metric.riesz(space.gradient(x)))
        )
        curvature, radius = self._survey.outlook(x, amplitude or 1.0)
        self._stiffest = _SPARE * max(curvature, 0.0)
        if shift is None:
            longest = self.dt if settings.tol is None else math.inf
            shift = self._survey.shift(x, radius, self._stabilization(longest))
        return Split(self._stabilization(self.dt), finite("shift", shift), 0.0)

    def _stabilization(self, dt: float) -> float:
        """The given S, or the least at which steps of `dt` damp all waves in the stiffest phase."""
        settings, scheme, problem = self._settings, self._scheme, self._space.problem
        if settings.stabilization is not None:
            return settings.stabilization
        step = dt * settings.mobility
        relief = scheme.relief / step
        if settings.conserved:
            relief = scheme.conserved_relief * math.sqrt(problem._least_diffusion / step)
        # A negative reaction is moved to the explicit part, where it does no harm.
        return max(scheme.share * self._stiffest - relief, -problem._least_reaction, 0.0)

    def _advance(self, until: float) -> None:
        watched = self._settings.tol or self._rows <= _EXAMINED or not self._rows % _EXAMINED
        if watched:
            curvatures = self._survey.curvatures(self._levels[-1].x)
            if curvatures[1] > self._stiffest:
                self._stiffest = _SPARE * curvatures[1]
        try:
            step = self._control.fit(self.dt, self.t, until, self._attempt)
        except ConvergenceError as error:
            blowing_up = self._raised and not isinstance(error, BelowShiftError)
            raise ConvergenceError(f"{error} {BELOW_SHIFT}" if blowing_up else str(error)) from None
        self._accept(step)
        if self._settings.tol is None and watched:
            self._examine(step, curvatures)

    def _attempt(self, wanted: float, dt: float) -> _Trial:
        """A step; a shift that was not given is raised as needed, which changes no energy."""
        split = self._split._replace(stabilization=self._stabilization(wanted))
        for _ in range(_MOST_RAISES if split.margin else 1):
            auxiliary = Auxiliary(self._responses, split)
            try:
                levels = auxiliary.converted(self._levels, self._split)
                new, stages = auxiliary.step(self._scheme, levels, dt)
                trial = _Trial(auxiliary, levels, new, stages, auxiliary.explicit_energy(new.x))
                return trial if self._settings.tol is None else self._judged(trial, dt)
            except BelowShiftError:
                added = 2 * max(abs(split.shift), split.margin / _MARGIN)
                split = split._replace(shift=split.shift + added, margin=_MARGIN * added / 2)
        raise BelowShiftError(BELOW_SHIFT)

    def _judged(self, trial: _Trial, dt: float) -> _Trial:
        """The trial with its errors: of the split, of the growth, and of the time derivative."""
        scheme, new, tol = self._scheme, trial.new, self._settings.tol or math.inf
        energy = self._space.energy(new.x)
        size = max(self._size(new.x), _FADED * self._largest)
        if not size:
            return trial
        levels = trial.levels[-scheme.order - 1 :]
        if len(levels) > 1:
            unforeseen = self._length(new.x - extrapolate(levels, new.t).x) / 2
        else:
            # Nothing predicts the first step, so two half steps check it.
            half = trial.auxiliary.step(scheme, levels, dt / 2)[0]
            miss = self._length(new.x - trial.auxiliary.step(scheme, [*levels, half], dt / 2)[0].x)
            moved = max(self._length(new.x - levels[0].x), 1e-9 * size)
            unforeseen = 2 * max(miss, size * (miss / moved) ** 2)
        linearization = Linearization(trial.auxiliary, scheme, trial.stages, dt)
        local = max(unforeseen, linearization.step_error(iterations=1))
        growth, mode = linearization.growth_error(self._mode, 1 if self._mode else _THOROUGH)
        excess = max(local / size, growth / _GROWTH_SHARE) / tol
        if energy > self.energy + 1e-12 * trial.explicit:
            excess = max(excess, 2.0)
        return trial._replace(linearization=linearization, mode=mode, local=local, excess=excess)

    def _accept(self, step: Step[_Trial]) -> None:
        trial, before = step.trial, self.energy
        now, new = trial.levels[-1], trial.new._replace(t=step.t)
        stages, drift = trial.stages, new.r / math.sqrt(trial.explicit) - 1
        dissipated = sum(s.dissipated for s in stages) * step.dt / sum(s.h for s in stages)
        if self._settings.relaxation:
            new = relaxed(self._scheme, new, now, trial.explicit, dissipated)
        error = self._errors[-1]._replace(t=step.t)
        if trial.linearization is not None and "amplified" not in self._warned:
            error = trial.linearization.carried(self._errors, trial.levels, new, trial.local)
        self._record(trial.auxiliary, new, now, dt=step.dt, dissipation=dissipated, drift=drift)
        kept = slice(-1 if len(trial.levels) > 1 and step.dt < _SLIVER * step.wanted else None)
        self._levels = [*trial.levels[kept], new][-3:]
        self._errors = [*self._errors[kept], error][-3:]
        self._raised |= trial.auxiliary.split.shift != self._split.shift
        self._split, self._summed = trial.auxiliary.split, self._summed + trial.local
        self.dt, self._mode = self._control.following(step), trial.mode
        self._check(drift, before)

    def _size(self, x: Array) -> float:
        """The L² norm, without a conserved mean: that is no measure of the pattern."""
        space = self._space
        squared = abs(space.mass.square(x))
        if self._settings.conserved:
            squared = max(
                squared - np.sum(space.integrals(x) ** 2) / space.volume, _FADED * squared
            )
        return math.sqrt(squared)

    def _length(self, v: Array) -> float:
        return l2_length(self._space, v)

    def _record(self, auxiliary: Auxiliary, new: Level, old: Level | None, **row: float) -> None:
        space = self._space
        masses = space.integrals(new.x)
        names = ["mass"] if len(masses) == 1 else [f"mass_{i}" for i in range(len(masses))]
        moved = math.nan if old is None else self._length(new.x - old.x) / row["dt"]
        modified = auxiliary.modified_energy(new)
        if self._scheme.two_levels and old is not None:
            ahead = Level(new.t, 2 * new.x - old.x, 2 * new.r - old.r)
            modified = (modified + auxiliary.modified_energy(ahead)) / 2
        row = {
            "t": new.t,
            "energy": space.energy(new.x),
            "modified_energy": modified,
            "rate": moved / math.sqrt(space.volume),
            **dict(zip(names, masses, strict=True)),
            **row,
        }
        if old is None or self._settings.tol:
            self._largest = max(self._largest, self._size(new.x))
        self._commit(space, new.x, row)

    def _check(self, drift: float, before: float) -> None:
        fall = abs(self._columns["energy"][0] - before)
        rose = self.energy - before > _DOUBTFUL_RISE * fall + 1e-10 * self._levels[-1].r ** 2
        if abs(drift) > _DOUBTFUL_DRIFT or rose:
            self._warn_once(
                "drift",
                f"the auxiliary variable has a drift of {drift:.1e}"
                + (" and the true energy rose" if rose else "")
                + ". The result is doubtful although it looks stable; use a smaller dt, or tol.",
            )
        self._check_total(at_least=_NONLINEAR)

    def _pause(self) -> None:
        self._check_total(at_least=0.0)

    def _check_total(self, at_least: float) -> None:
        """Warn of an error that is more than the steps' errors add up to, and than tol leads one
        to expect.
        """
        if self.problem is None or (tol := self._settings.tol) is None:
            return
        error, expected = self._length(self._errors[-1].x), _DOUBTFUL_TOTAL * tol ** (2 / 3)
        if error > max(max(expected, at_least) * self._largest, self._summed):
            self._warn_once(
                "amplified",
                f"an instability has amplified the steps' errors to about "
                f"{error / self._largest:.1e} of the solution, far beyond tol={tol}. The result is "
                "doubtful; compare with a smaller tol.",
            )

    def _examine(self, step: Step[_Trial], curvatures: tuple[float, float]) -> None:
        """Warn of a fixed step that is far too long."""
        trial, settings = step.trial, self._settings
        reach = trial.stages[-1].h * settings.mobility
        if settings.conserved:
            reach = math.sqrt(reach / self._space.problem._least_diffusion) / 2
        drag = reach * max(abs(bend - self._split.stabilization) for bend in curvatures)
        if drag <= _SUSPECT_DRAG or "long" in self._warned:
            return
        linearization = Linearization(trial.auxiliary, self._scheme, trial.stages, step.dt)
        size = max(self._size(trial.new.x), self._largest)
        relative = linearization.step_error(_THOROUGH) / size if size else 0.0
        if max(relative, linearization.growth_error(None, _THOROUGH)[0]) > _DOUBTFUL_STEP:
            self._warn_once(
                "long",
                f"the step dt={step.dt:.3g} is too long for this flow, which it holds back. The "
                "result is doubtful although it looks stable; use a smaller dt, or tol.",
            )

    def _state(self) -> tuple[FiniteElements, dict[str, Any], dict[str, Array]]:
        data = {
            "settings": asdict(self._settings),
            "split": [float(number) for number in self._split],
            "stiffest": self._stiffest,
            "levels": [[level.t, float(level.r)] for level in self._levels],
            "calm": self._control.calm,
            "largest": self._largest,
            "summed": self._summed,
        }
        states = {f"level_{i}": level.x for i, level in enumerate(self._levels[:-1])}
        if self._settings.tol is not None:
            states |= {f"error_{i}": error.x for i, error in enumerate(self._errors)}
        if self._mode is not None:
            states |= self._mode._asdict()
        return self._space, data, states | {"u": self._levels[-1].x}

    def _resume(
        self,
        original: Problem,
        space: FiniteElements,
        data: dict[str, Any],
        states: dict[str, Array],
    ) -> None:
        self._configure(space, Settings(**data["settings"]))
        self._levels, self._errors = [], []
        for i, (t, r) in enumerate(data["levels"]):
            self._levels.append(Level(t, states.get(f"level_{i}", states["u"]), r))
            self._errors.append(Level(t, states.get(f"error_{i}", np.zeros(space.length)), 0.0))
        self._split, self._stiffest = Split(*data["split"]), data["stiffest"]
        self._largest, self._summed = data["largest"], data["summed"]
        self._control.calm = data["calm"]
        self._mode = Mode(*(states[name] for name in Mode._fields)) if "v" in states else None
