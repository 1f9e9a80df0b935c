"""Newton's method for the equations of an implicit step. Everything here is collective.

For a mildly nonlinear energy, one Newton step from the predictor keeps the order and the error
constant of the formula; see Akrivis and Lubich, "Fully implicit, linearly implicit and
implicit-explicit backward difference formulae for quasi-linear parabolic equations".
"""

import math
from typing import NamedTuple

import numpy as np

from ...discretization.base import Discretization
from ...discretization.dissipation import Residual, StepEquations
from ...energy.mobility import Mobility
from ...support.errors import ConvergenceError
from ...support.parallel import Array, dot
from .invariants import Invariants
from .norms import Norms
from .options import OPTIONS


class NewtonGoal(NamedTuple):
    """When Newton's method ends, in the norm of `Norms`.

    Attributes:
        linear: A first correction up to this length needs no second.
        rtol: The error that may be left, relative to `size` or to the first correction,
        atol: and absolutely.
    """

    linear: float
    rtol: float
    size: float
    atol: float


class StepSolution(NamedTuple):
    """The end of a step, and the last linearisation before it.

    Attributes:
        potential: The unknowns of μ, if the discretization solves for them.
        multipliers: The Lagrange multipliers of the integral constraints.
        point: The state of that linearisation, with the `gradient` and the `equations` there.
        border: The gradients of the constraints there, as rows.
    """

    x: Array
    potential: Array
    multipliers: Array
    point: Array
    gradient: Array
    equations: StepEquations
    border: Array

    def energy_change(self, functional: Discretization, before: Array) -> float:
        """E(x) - E(before) by Taylor's formula, which unlike the difference does not cancel."""
        middle = self.gradient + self.equations.hessian @ ((self.x + before) / 2 - self.point)
        return float(dot(functional.comm, middle, self.x - before))


class Corrector:
    """Solves G (u - b) / τ + E'(u) = 0 on one mesh; `x` and `masses` are those of `Invariants`."""

    def __init__(
        self, functional: Discretization, mobility: Mobility, x: Array, masses: Array | None = None
    ) -> None:
        self.comm, self.dissipation = functional.comm, functional.dissipation(mobility)
        self._damping = self.dissipation.least_damping(functional)
        self.norms = Norms(functional, self.dissipation)
        self.invariants = Invariants(functional, self.dissipation, x, masses)

    def __call__(
        self,
        functional: Discretization,
        predictor: Array,
        last: Array,
        start: Residual,
        multipliers: Array,
        tau: float,
        goal: NewtonGoal,
    ) -> StepSolution:
        """Solve from a predictor, which is moved towards the `last` state until it is admissible.

        Args:
            start: The `Residual` of the predictor, apart from its gradient.
        """
        x, residual, lengths = predictor, start, list[float]()
        moved = len(multipliers) or start.boundary_change is not None
        moved = moved or functional.constraints.is_nodal
        if moved or not functional.is_defined(predictor):
            x = self._admissible(functional, last, predictor)[0]
        for _ in range(OPTIONS.max_newton_steps):
            if x is not predictor:
                residual = residual._replace(change=start.change + (x - predictor))
            solution = self._newton_step(functional, x, residual, multipliers, tau)
            lengths.append(float(self.norms(solution.x - x)))
            x, is_whole = self._admissible(functional, x, solution.x)
            if is_whole and _has_converged(lengths, goal):
                return solution._replace(x=x)
            residual = residual._replace(potential=solution.potential)
            multipliers = solution.multipliers
        raise ConvergenceError("Newton's method does not converge.")

    def equilibrated(self, functional: Discretization, x: Array, tau: float) -> Array:
        """The state with the components at equilibrium at a minimum, for a negligible step τ.

        This is pseudo-transient continuation: the damping falls while the energy does.
        """
        least, energy = self._damping, functional.value(x)
        damping, multipliers = functional.fitted(x).curvature + least, functional.multipliers(x)
        # The multipliers among dual fields move all components, by a projection in the metric G.
        is_moving = self.dissipation.at_equilibrium | bool(functional.dual_components)
        is_moving = is_moving[functional.space.component]
        for _ in range(OPTIONS.equilibration_steps):
            try:
                solution = self._newton_step(
                    functional, x, Residual(x, 0 * x), multipliers, tau, damping
                )
            except ConvergenceError:
                damping *= 4
                continue
            new = self.invariants.imposed(functional, np.where(is_moving, solution.x, x))
            change = float(self.norms(new - x)) / (self.norms.sizes(new, x, 0.0)[1] or 1.0)
            value, is_close = functional.value(new), change <= OPTIONS.equilibrium_error
            descends = value <= energy or is_close or functional.dual_components
            if not (descends and math.isfinite(value)) or solution.equations.is_indefinite:
                damping *= 4
            elif is_close and damping <= least:
                return new
            else:
                x, energy, multipliers = new, value, solution.multipliers
                damping = max(damping / 10, least)
        raise ConvergenceError(
            "The components at equilibrium reach none from the initial state. Give a better guess "
            "for them; if the energy is concave in one, make it a dual field of Problem.from_form."
        )

    def _newton_step(
        self,
        functional: Discretization,
        x: Array,
        residual: Residual,
        multipliers: Array,
        tau: float,
        damping: float = 0.0,
    ) -> StepSolution:
        gradient, border = functional.unconstrained_gradient(x), x[None][:0]
        kept, damping = self.invariants.is_independent, damping or self._damping
        if len(multipliers):
            rows = functional.constraints.evaluate(x)[1]
            gradient, border = gradient - multipliers @ rows, rows[kept]
        if not math.isfinite(dot(self.comm, gradient, gradient)):
            raise ConvergenceError("the energy's derivative is NaN or infinite.")
        residual = residual._replace(gradient=gradient)
        equations = self.dissipation.linearized(
            functional, x, residual, multipliers, border, tau, damping
        )
        correction = equations.solve(residual, OPTIONS.linear_rtol)
        multipliers = multipliers.copy()
        multipliers[kept] += correction.multipliers
        new = x + correction.step
        return StepSolution(new, correction.potential, multipliers, x, gradient, equations, border)

    def _admissible(self, functional: Discretization, x: Array, end: Array) -> tuple[Array, bool]:
        """The end of a step, halved until the energy is defined; and whether the step is whole."""
        for halvings in range(OPTIONS.max_halvings):
            new = self.invariants.imposed(functional, end)
            if math.isfinite(dot(self.comm, new, new)) and functional.is_defined(new):
                return new, not halvings
            end = (x + end) / 2
        raise ConvergenceError("it leaves the domain of the energy, or misses the constraints.")


def _has_converged(lengths: list[float], goal: NewtonGoal) -> bool:
    """Whether the sum of the corrections to come, as a geometric series, is within the goal."""
    if len(lengths) == 1 or not lengths[-1]:
        return lengths[-1] <= goal.linear
    tolerance = goal.rtol * max(goal.size, lengths[0]) + goal.atol
    # Corrections that no longer contract are rounding errors, if they are small enough.
    contraction = lengths[-1] / lengths[-2]
    factor = contraction / (1 - contraction) if contraction < 0.5 else 1.0
    return factor * lengths[-1] <= tolerance
