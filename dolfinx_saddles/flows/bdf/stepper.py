"""The backward differentiation formulas as a `TimeStepper`. Everything here is collective.

A step of order k starts from the polynomial through the last k + 1 states. Its distance from the
solution estimates the local error. The polynomials through one state fewer and one more do that
for the neighbouring orders, and the order that allows the longest step is taken next; see Brenan,
Campbell and Petzold, "Numerical solution of initial-value problems in differential-algebraic
equations", section 5.2.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...core.adaptor import Transfer
from ...discretization.base import Discretization
from ...discretization.dissipation import Residual, TypicalScales
from ...support.errors import ConvergenceError
from ...support.parallel import Array, anywhere
from ..control import step_factor
from ..stepper import FlowState, TimeStep
from .corrector import Corrector, NewtonGoal, StepSolution
from .formulas import backward_difference, extrapolation
from .growth import Growth
from .options import OPTIONS, BDFSettings
from .transfer import transferred_levels

MAX_ORDER = len(OPTIONS.max_ratios)


@dataclass(frozen=True)
class BDFState(FlowState):
    """A state with its past. Its `transfer_error` is the change of the energy.

    Attributes:
        levels: The states at the latest times as rows, `x` first,
        lags: their distances in time from `t`,
        boundary: and their `boundary_values`, if those depend on time.
        potentials: The `potential` of the latest steps as rows, which serve only as guesses.
        multipliers: The Lagrange multipliers of the constraints.
        order: The order of the next step, and `last_order` that of the last.
        noise: The perturbation that `growth` adds.
        size: The norm to which the tolerance is relative.
        largest: The largest bound on the norm of u so far.
        elapsed: The time since the last start.
    """

    corrector: Corrector
    levels: Array
    lags: tuple[float, ...]
    boundary: Array | None
    multipliers: Array
    noise: Array
    potentials: tuple[Array, ...] = ()
    growth: Growth = Growth()  # noqa: RUF009
    order: int = 1
    last_order: int = 0
    size: float = 0.0
    largest: float = 0.0
    elapsed: float = 0.0


class BDFStepper:
    """Takes the steps, and proposes the size of each next one."""

    # Each step has a proposal, so the controller needs no order.
    order = MAX_ORDER + 1

    def __init__(self, settings: BDFSettings, scales: TypicalScales) -> None:
        self._settings, self.scales = settings, scales
        self._rtol = OPTIONS.local_factor * settings.tol**OPTIONS.local_power

    def at_time(self, functional: Discretization, t: float) -> Discretization:
        """The functional with its parameter `time` at this value."""
        name = self._settings.time
        if name is None or functional.problem.parameters[name] == t:
            return functional
        return functional.with_parameters({name: t})

    def boundary_values(
        self, functional: Discretization, corrector: Corrector, times: list[float]
    ) -> Array | None:
        """The rows of `BDFState.boundary` for these times."""
        if self._settings.time is None:
            return None
        return np.array(
            [corrector.dissipation.boundary_values(self.at_time(functional, t)) for t in times]
        )

    def step(self, state: BDFState, dt: float) -> TimeStep[BDFState]:
        if len(state.lags) > 1:
            return self._judged(state, *self._advanced(state, dt), dt)
        # The first step is taken in two halves, so that its error can be estimated.
        middle = self._advanced(state, dt / 2)[0]
        step = self._judged(state, *self._advanced(middle, dt / 2), dt / 2)
        factor = 1 if step.error <= 1 else 2
        return step._replace(dt=dt, proposal=factor * (step.proposal or 0.0))

    def _advanced(self, state: BDFState, dt: float) -> tuple[BDFState, StepSolution]:
        """The state after a step, before its energy and its error are known."""
        corrector, order, levels = state.corrector, state.order, state.levels
        functional = self.at_time(state.functional, state.t + dt)
        lags = [dt + lag for lag in state.lags]
        tau, weights = backward_difference(lags[:order])
        ahead, behind = np.zeros((2, len(lags)))
        ahead[: order + 1], behind[:order] = extrapolation(lags[: order + 1]), weights
        predictor, change = np.array([ahead, ahead - behind]) @ levels
        boundary, moved, potential = None, None, None
        if state.boundary is not None:
            boundary = np.vstack(
                [corrector.dissipation.boundary_values(functional), state.boundary]
            )
            boundary, moved = boundary[: MAX_ORDER + 1], boundary[0] - behind @ state.boundary
        if known := state.potentials[: order + 1]:
            potential = np.array(extrapolation(lags[: len(known)])) @ np.array(known)
        start = Residual(predictor, change, moved, potential)
        goal = self._goal(state, tau)
        solution = corrector(functional, predictor, state.x, start, state.multipliers, tau, goal)
        levels = np.concatenate([solution.x[None], levels[:MAX_ORDER]])
        growth = state.growth
        # At an exact equilibrium nothing grows, however unstable it is.
        if anywhere(functional.comm, solution.x != state.x):
            growth = growth.after(corrector, state.noise, solution, tau)
        potentials = (
            (solution.potential, *state.potentials[:MAX_ORDER])
            if corrector.dissipation.has_potentials
            else ()
        )
        end = replace(
            state,
            functional=functional,
            x=levels[0],
            t=state.t + dt,
            levels=levels,
            lags=(0.0, *lags[:MAX_ORDER]),
            boundary=boundary,
            potentials=potentials,
            multipliers=solution.multipliers,
            growth=growth,
            last_order=order,
            elapsed=state.elapsed + dt,
            transfer_error=0.0,
        )
        return end, solution

    def _goal(self, state: BDFState, tau: float) -> NewtonGoal:
        mobility, linear = self._settings.mobility, 0.0
        if state.functional.is_mildly_nonlinear and mobility.constant is not None:
            # The softest mode of the step's matrix is so much below the potential's curvature.
            softness = (tau * self.scales.rate) ** (0.5 if all(mobility.conserved) else 1.0)
            linear = OPTIONS.linear_range * state.size / softness
        if state.functional.dual_components:
            return NewtonGoal(linear, OPTIONS.dual_error, state.largest, 0.0)
        atol = OPTIONS.newton_error * state.corrector.norms.floor(state.largest)
        return NewtonGoal(max(linear, atol), OPTIONS.newton_error * self._rtol, state.size, atol)

    def _judged(
        self, start: BDFState, end: BDFState, solution: StepSolution, dt: float
    ) -> TimeStep[BDFState]:
        """The step with its error, and with the order and the size that should follow it."""
        functional, norms, order = end.functional, end.corrector.norms, end.last_order
        inner = end.corrector.dissipation.with_boundary
        x, before = inner(end.levels[:2], None if end.boundary is None else end.boundary[:2])
        size, whole = norms.sizes(x, before, end.elapsed / dt)
        largest, energy = max(end.largest, whole), functional.value(end.x)
        if not math.isfinite(energy):
            raise ConvergenceError("the energy is NaN or infinite.")
        lags = [dt + lag for lag in start.lags] if len(start.lags) > 1 else list(end.lags[1:])
        past = (
            inner(start.levels, start.boundary)
            if len(start.lags) > 1
            else inner(end.levels, end.boundary)[1:]
        )
        orders = range(max(order - 1, 1), min(order + 1, len(lags) - 1) + 1)
        weights = np.zeros((len(orders), len(lags)))
        for row, k in zip(weights, orders, strict=True):
            row[: k + 1] = extrapolation(lags[: k + 1])
        differences = weights @ past
        differences -= x
        distances = norms(differences) / (self._rtol * size + norms.floor(largest) or 1.0)
        of_growth = OPTIONS.growth_factor * self._settings.tol
        errors = {
            k: max(
                distance * dt / lags[k],
                (max(end.growth.rate, 0.0) * dt) ** (k + 1) / ((k + 1) * of_growth),
            )
            for k, distance in zip(orders, distances.tolist(), strict=True)
        }
        factors = {k: min(step_factor(errors[k], k + 1), OPTIONS.max_ratios[k - 1]) for k in orders}
        best = max(orders, key=lambda k: (factors[k], k))
        end = replace(end, energy=energy, size=size, largest=largest, order=best)
        if errors[order] > 1:
            best = max((k for k in orders if k <= order), key=lambda k: (factors[k], k))
            retry = replace(start, order=best, growth=end.growth)
            return TimeStep(
                retry,
                end,
                dt,
                errors[order],
                proposal=dt * min(factors[best], factors[order] ** 0.5),
            )
        if self._energy_rises(start, end, solution):
            # Only the formulas of low order are sure to lower the energy.
            retry = replace(start, order=max(order - 1, 1))
            return TimeStep(retry, end, dt, math.inf, proposal=dt if order > 1 else dt / 2)
        return TimeStep(start, end, dt, errors[order], proposal=dt * factors[best])

    def _energy_rises(self, start: BDFState, end: BDFState, solution: StepSolution) -> bool:
        if self._settings.time is not None or (rise := end.energy - start.energy) <= 0:
            return False
        if rise > OPTIONS.energy_rounding * (
            abs(end.energy) + self.scales.curvature * end.largest**2
        ):
            return True
        return end.last_order > 1 and solution.energy_change(end.functional, start.x) > 0

    def transfer(self, state: BDFState, transfer: Transfer) -> BDFState:
        old, times = state.functional, [state.t - lag for lag in state.lags]
        functional = transfer.functional.rescaled(x := transfer.state(state.x))
        corrector = Corrector(
            functional, self._settings.mobility, x, state.corrector.invariants.masses
        )
        pairs = [(self.at_time(old, t), self.at_time(functional, t)) for t in times]
        levels = transferred_levels(state.levels, pairs, transfer, corrector)
        if not math.isfinite(energy := functional.value(levels[0])):
            raise ConvergenceError("The energy is not defined on the new mesh.")
        growth = state.growth
        if growth.force is not None:
            growth = replace(
                growth, force=functional.mass @ transfer.variation(old.solve_mass(growth.force))
            )
        boundary = (
            None
            if state.boundary is None
            else np.array([corrector.dissipation.boundary_values(new) for _, new in pairs])
        )
        return replace(
            state,
            functional=functional,
            x=levels[0],
            energy=energy,
            corrector=corrector,
            levels=levels,
            boundary=boundary,
            potentials=(),
            noise=functional.random_residual(0),
            growth=growth,
            transfer_error=state.transfer_error + energy - state.energy,
        )
