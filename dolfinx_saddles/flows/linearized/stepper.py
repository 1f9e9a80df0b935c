"""The linearised scheme as a `TimeStepper` and a `MeshCriterion`. Everything here is collective.

With `Remesher.advance` this is the algorithm of section 7 in Bartels's paper: (b) coarsen,
(c) solve and halve dt until η_t is small enough, (d) refine until η_h is, and (g) double dt.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from ...core.adaptor import Transfer
from ...support.errors import ConvergenceError
from ...support.parallel import Array
from ..remeshing import CoarseningTolerances, SpaceError, indicator_tolerance
from ..scales import (
    fastest_rate,
    fluctuation,
    lowest_wavenumber,
    mean_displacement,
    mean_norm,
    mean_speed,
    noise_floor,
)
from ..stepper import FlowState, TimeStep
from .options import OPTIONS, LinearizedSettings
from .scheme import LinearizedSystem, TimeIndicators


@dataclass(frozen=True)
class LinearizedState(FlowState):
    """A state with the scheme on its mesh, and the indicators of any coarsening that led to it.

    Its `transfer_error` is the L² error of that coarsening, which is dt η_c.
    """

    system: LinearizedSystem
    coarsening: TimeIndicators = TimeIndicators()  # noqa: RUF009


class LargestNorms(NamedTuple):
    """The largest norms of u - ū so far. Relative to these, a decayed state needs no fine mesh."""

    energy: float = 0.0
    l2: float = 0.0

    def including(self, state: FlowState) -> "LargestNorms":
        """The norms with one more state."""
        energy, l2 = state.functional.deviation(state.x), fluctuation(state.functional, state.x)
        return LargestNorms(max(self.energy, energy), max(self.l2, l2))


class Tolerances(NamedTuple):
    """The bounds on η_h, on η_t, on the L² error of coarsening, and on the growth of a step."""

    eta_space: float
    eta_time: float
    coarsening: float
    growth: float = OPTIONS.max_growth


@dataclass
class StepIndicators:
    """The `details` of a step. η_h is costly, and not needed for a step that η_t rejects."""

    start: LinearizedState
    x: Array
    dt: float
    in_time: TimeIndicators
    tolerances: Tolerances

    @cached_property
    def in_space(self) -> tuple[float, Array]:
        """η_h, and its square on each owned cell."""
        return self.start.system.space_indicator(self.start.x, self.x, self.dt)


@dataclass
class LinearizedStepper:
    """Takes steps and compares their indicators with the tolerances; `t0` is the starting time."""

    settings: LinearizedSettings
    t0: float
    largest: LargestNorms
    order: int = 1

    def step(self, state: LinearizedState, dt: float) -> TimeStep[LinearizedState]:
        functional, system = state.functional, state.system
        x, growth = system.step(state.x, dt)
        if not math.isfinite(energy := functional.value(x)):
            raise ConvergenceError("The potential is NaN or infinite after the step; reduce dt.")
        end = LinearizedState(functional, x, energy, state.t + dt, state.dt, system)
        step, indicators = TimeStep(state, end, dt, 0.0), system.time_indicators(state.x, x)
        if state.t == self.t0 and OPTIONS.from_zero * self.largest.l2 < indicators.distance:
            # Relative to its own result, a step from zero would be too long at any size.
            self.largest = self.largest.including(end)
        allowed = self._tolerances(end, dt, mean_displacement(step, self.t0), mean_speed(step))
        eta = indicators.eta_time if self.settings.published else indicators.eta_time_scaled
        error = max(eta / allowed.eta_time, growth / allowed.growth)
        return TimeStep(state, end, dt, error, StepIndicators(state, x, dt, indicators, allowed))

    def transfer(self, state: LinearizedState, transfer: Transfer) -> LinearizedState:
        functional, x = transfer.functional, transfer.state(state.x)
        system, energy = LinearizedSystem(functional), functional.value(x)
        new = replace(state, functional=functional, x=x, energy=energy, system=system)
        if functional.space.cells >= state.functional.space.cells:
            return new
        back = state.functional.state(functional.space.to_function(x), "the state")
        lost = state.system.time_indicators(back, state.x)
        return replace(new, coarsening=lost, transfer_error=lost.distance)

    def estimate(self, step: TimeStep[LinearizedState]) -> SpaceError:
        """η_h together with the error of the Dirichlet data."""
        (eta, squares), boundary = step.details.in_space, step.end.system.boundary
        ratio = math.hypot(eta, boundary.eta) / step.details.tolerances.eta_space
        return SpaceError(squares + boundary.squares, ratio)

    def coarsening_tolerances(self, state: LinearizedState, dt: float) -> CoarseningTolerances:
        allowed = self._tolerances(state, dt)
        return CoarseningTolerances(allowed.coarsening, allowed.eta_space, allowed.coarsening)

    def _tolerances(
        self, state: LinearizedState, dt: float, displacement: float = 0.0, speed: float = 0.0
    ) -> Tolerances:
        """The paper's tolerances with δ = tol, or ones relative to the norms of the solution.

        Args:
            displacement, speed: The L² norms for the mean of u.
        """
        tol, epsilon = self.settings.tol or math.inf, self.settings.epsilon
        if self.settings.published and epsilon is not None:
            return Tolerances(epsilon**2 * tol, tol, dt * tol)
        functional, x, largest = state.functional, state.x, self.largest.including(state)
        wavenumber, floor = lowest_wavenumber(functional), noise_floor(functional, x)
        mean = max(displacement, OPTIONS.resting_mean * mean_norm(functional, x))
        l2 = max(math.hypot(largest.l2, mean), floor)
        energy = max(largest.energy, wavenumber * max(mean, floor))
        if not energy * l2:
            return Tolerances(math.inf, math.inf, math.inf)
        # η_t for a change as large as the solution, or as the distance that the mean will cover.
        curvature = state.system.derivative_bounds(x)[0]
        eta = wavenumber * energy + curvature * l2
        if speed:
            ahead = speed / fastest_rate(functional, x, curvature, speed * dt)
            eta = max(eta, (wavenumber**2 + curvature) * ahead)
        # An instability needs short steps even while it is too small for any indicator.
        growth = min(OPTIONS.growth_weight * tol, OPTIONS.max_growth)
        eta_space, eta_time = indicator_tolerance(tol, energy), OPTIONS.time_weight * tol * eta
        return Tolerances(eta_space, eta_time, OPTIONS.coarsening_weight * tol * l2, growth)
