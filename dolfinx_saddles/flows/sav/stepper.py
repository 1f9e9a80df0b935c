"""The SAV schemes as a `TimeStepper`. Everything here is collective."""

import math
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from ...core.adaptor import Transfer
from ...discretization.split import SplitEnergy
from ...support.parallel import Array
from ..scales import solution_norm
from ..stepper import FlowState, TimeStep
from .estimator import ErrorEstimator, StepError
from .linearization import GrowthMode
from .options import OPTIONS, SAVSettings
from .schemes import SCHEMES, Levels, TimeLevel
from .splitting import Splitting


@dataclass(frozen=True)
class SAVState(FlowState):
    """A state with its auxiliary variable `r` and up to two `earlier` time levels.

    Its `transfer_error` is the change of the energy.
    """

    functional: SplitEnergy
    r: float
    earlier: Levels
    splitting: Splitting
    estimator: ErrorEstimator

    @property
    def levels(self) -> Levels:
        """The earlier time levels and the present one."""
        return [*self.earlier, TimeLevel(self.t, self.x, self.r)]


class SAVStepper:
    """Takes SAV steps, whose `details` are an `SAVStep` and its `StepError`.

    Attributes:
        masses: ∫ u for each component, if the flow is conserved.
        shift_raised: Whether an accepted step has had to raise the shift.
    """

    def __init__(self, settings: SAVSettings, t0: float, masses: list[float] | None) -> None:
        self._settings, self._t0, self.masses, self.shift_raised = settings, t0, masses, False
        # The local error of a scheme of order p is proportional to dt^(p + 1).
        self.order = SCHEMES[settings.scheme].order + 1

    def step(self, state: SAVState, dt: float) -> TimeStep[SAVState]:
        functional, splitting, tol = state.functional, state.splitting, self._settings.tol
        sav = splitting.step(state.levels, dt, state.dt)
        t, x, r = sav.new
        end = replace(state, t=t, x=x, r=r, energy=functional.value(x), transfer_error=0.0)
        step = TimeStep(state, end, dt, 0.0, (sav, StepError()))
        if tol is None:
            return step
        norm = max(solution_norm(step, self._t0), splitting.mean_scale(sav))
        error = state.estimator.local_error(sav, norm, tol)
        rose = end.energy > state.energy + splitting.energy_rounding(sav)
        ratio = max(error.ratio, OPTIONS.rise_error * rose)
        return TimeStep(state, end, dt, ratio, (sav, error))

    def accept(self, step: TimeStep[SAVState], last_dt: float, *, propagate: bool) -> SAVState:
        """The state after an accepted step: r is relaxed, and the time levels move on.

        Args:
            last_dt: The size of the step before.
            propagate: Whether to update the estimate of the global error.
        """
        (sav, error), end, estimator = step.details, step.end, step.end.estimator
        r = sav.relaxed() if self._settings.relaxation else end.r
        short = len(sav.levels) > 1 and step.dt < OPTIONS.short_step * min(step.start.dt, last_dt)
        kept = slice(-3, -1) if short else slice(-2, None)
        if self._settings.tol is not None:
            new = TimeLevel(end.t, end.x, r)
            estimator = estimator.after(error, new, kept, propagate=propagate)
            largest = max(estimator.largest, solution_norm(step, self._t0))
            estimator = replace(estimator, largest=largest)
        self.shift_raised |= sav.system.constants.shift != end.splitting.constants.shift
        splitting = copy(end.splitting)
        splitting.constants = sav.system.constants
        return replace(end, r=r, earlier=sav.levels[kept], splitting=splitting, estimator=estimator)

    def transfer(self, state: SAVState, transfer: Transfer) -> SAVState:
        """Keep the masses and r² - E₁, so that the modified energy changes as the true one."""
        old, dt, functional = state.splitting, state.dt, transfer.functional
        xs = [with_masses(functional, transfer.state(v.x), self.masses) for v in state.levels]
        functional = functional.rescaled(xs[-1])
        splitting = old.on(functional)

        # The new mesh has its own discrete profile of an interface. The short waves in the
        # difference would oscillate for many steps and keep them small. An implicit step on each
        # mesh reveals those waves, with a factorisation that the next step uses again.
        before = transfer.variation(old.solver(state.x, dt)(state.functional.gradient(state.x)))
        correction = splitting.solver(xs[-1], dt)(functional.gradient(xs[-1])) - before
        smoothed = [with_masses(functional, x + correction, self.masses) for x in xs]
        if functional.value(smoothed[-1]) < functional.value(xs[-1]):
            xs = smoothed

        levels = []
        for level, x in zip(state.levels, xs, strict=True):
            gap = level.r**2 - old.system.explicit_energy(level.x)
            r = math.sqrt(max(gap + splitting.system.explicit_energy(x), 0.0))
            levels.append(TimeLevel(level.t, x, r))
        (*earlier, (t, x, r)), energy = levels, functional.value(xs[-1])
        estimator = _transferred(state.estimator, state.functional, transfer)
        change = state.transfer_error + energy - state.energy
        return SAVState(
            functional, x, energy, t, dt, r, earlier, splitting, estimator, transfer_error=change
        )


def with_masses(functional: SplitEnergy, x: Array, masses: list[float] | None) -> Array:
    """A state plus the constants that give it these integrals, if any are given."""
    if masses is None:
        return x
    means = (masses - functional.component_integrals(x)) / functional.volume
    return x + means @ functional.space.constants()


def _transferred(
    estimator: ErrorEstimator, functional: SplitEnergy, transfer: Transfer
) -> ErrorEstimator:
    """The estimator of `functional` on another mesh."""
    rows, mode = [error.x for error in estimator.errors], estimator.mode
    if mode is not None:
        # Images under G are residuals, which move as the functions that represent them in L².
        images = functional.solve_mass(np.array([mode.metric_v, mode.metric_noise]))
        rows += [mode.v, images[0], mode.noise, images[1]]
    moved = transfer.variation(np.array(rows))
    if mode is not None:
        (v, metric_v, noise, metric_noise), mass = moved[-4:], transfer.functional.mass
        mode = GrowthMode(v, mass @ metric_v, noise, mass @ metric_noise)
    errors = [error._replace(x=x) for error, x in zip(estimator.errors, moved, strict=False)]
    return replace(estimator, errors=errors, mode=mode)
