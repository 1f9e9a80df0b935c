"""Newton's method for the equations of an implicit step. Everything here is collective.

For a mildly nonlinear energy, one Newton step from the predictor keeps the order and the error
constant of the formula; see Akrivis and Lubich, "Fully implicit, linearly implicit and
implicit-explicit backward difference formulae for quasi-linear parabolic equations".
"""

import math
from typing import NamedTuple

import numpy as np

from ...algebra.retraction import retract, solve_gram
from ...discretization.base import Discretization
from ...discretization.dissipation import Residual, StepEquations
from ...energy.mobility import Mobility
from ...support.errors import ConvergenceError
from ...support.parallel import Array, dot
from .norms import Norms
from .options import OPTIONS

# A gradient with this fraction of its length outside the span of the masses' lies in it.
_DEPENDENT = 1e-8
# The relative error that the constraints and the masses may have.
_KEPT = 1e-10


class Solution(NamedTuple):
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
    """Solves G (u - b) / τ + E'(u) = 0 on one mesh, and keeps the masses and the constraints.

    Args:
        x: A state on that mesh.
        masses: The integral of u in each component; by default those of the state.
    """

    def __init__(
        self, functional: Discretization, mobility: Mobility, x: Array, masses: Array | None = None
    ) -> None:
        self.dissipation = dissipation = functional.dissipation(mobility)
        self.norms, self.comm = Norms(functional, dissipation), functional.comm
        self._of_origin = functional.space.origin * dissipation.volumes
        self.masses = self.integrals(functional, x) if masses is None else masses
        self._constants = functional.space.constants()[dissipation.conserved]
        self.mass_rows = dissipation.weights[dissipation.conserved]
        self._normals = (
            self._constants / dot(self.comm, self.mass_rows, self._constants).diagonal()[:, None]
        )
        self._is_independent = np.ones(len(functional.constraints.names), dtype=bool)
        if functional.constraints.names and len(self._constants):
            # A constraint on the mean of a conserved component holds by itself.
            rows = functional.constraints.evaluate(x)[1]
            others = self.without_masses(rows), rows - functional.constraints.evaluate(0 * x + 1)[1]
            lengths, *rest = (dot(self.comm, r, r).diagonal() for r in (rows, *others))
            self._is_independent = ~(sum(rest) <= _DEPENDENT**2 * lengths)

    def integrals(self, functional: Discretization, x: Array) -> Array:
        """The integral of u in each component."""
        return self._of_origin + self.dissipation.masses(functional, x)

    def without_masses(self, residual: Array) -> Array:
        """A residual, or each row of them, less the multiples of the conserved masses' gradients."""
        return residual - dot(self.comm, residual, self._normals) @ self.mass_rows

    def constrained(self, functional: Discretization, x: Array) -> Array:
        """A state near `x` that has the masses and meets the constraints; NaN if there is none."""
        constraints, kept = functional.constraints, self._is_independent
        if len(self._constants):
            defects = self.masses - self._of_origin - self.dissipation.masses(functional, x)
            x = x + defects[self.dissipation.conserved] @ self._normals
        if not constraints.names:
            return x

        def evaluate(x: Array) -> tuple[Array, Array]:
            values, rows = constraints.evaluate(x)
            return values[kept], rows[kept]

        if kept.any():
            x = retract(
                self.comm,
                x,
                constraints.targets[kept],
                evaluate,
                lambda rows: (
                    functional.solve_mass(self.without_masses(rows)) * self._moves(functional)
                ),
            )
        values, rows = constraints.evaluate(x)
        terms = np.abs(constraints.targets) + dot(
            self.comm, np.abs(rows), np.abs(x) + np.abs(functional.space.origin).max()
        )
        if (np.abs(values - constraints.targets) > _KEPT * terms)[~kept].any():
            raise ValueError("A constraint changes the integral of a component that is conserved.")
        if not kept.any():
            return x
        # What the retraction takes for rounding would still show in the energy.
        rows, excess = rows[kept], (values - constraints.targets)[kept]
        return x - solve_gram(dot(self.comm, rows, rows), excess) @ rows

    def _moves(self, functional: Discretization) -> Array:
        mobility = self.dissipation.mobility
        moving = [
            row[c] != 0 for c, row in enumerate(mobility.entries)
        ] | self.dissipation.at_equilibrium
        return np.asarray(moving)[functional.space.component]

    def __call__(
        self,
        functional: Discretization,
        predictor: Array,
        last: Array,
        start: Residual,
        multipliers: Array,
        tau: float,
        tolerance: float,
    ) -> Solution:
        """Solve from a predictor, which is moved towards the `last` state until it is admissible.

        Args:
            start: The `Residual` of the predictor, apart from its gradient.
            tolerance: The error that the step may have.
        """
        x, _ = self._admissible(functional, last, predictor - last, predictor)
        once = functional.is_mildly_nonlinear and self.dissipation.mobility.constant is not None
        potential, previous = start.potential, math.nan
        for _ in range(OPTIONS.max_newton_steps):
            change = start.change if x is predictor else start.change + (x - predictor)
            residual = start._replace(change=change, potential=potential)
            solution = self._newton_step(
                functional, x, residual, multipliers, tau, self.dissipation.damping
            )
            new, is_whole = self._admissible(functional, x, solution.x - x, solution.x)
            if once and is_whole:
                return solution._replace(x=new)
            length = float(self.norms(solution.x - x))
            contraction = length / previous if length else 0.0
            # Until a second step shows the contraction, only a step of zero has converged.
            left = (
                length * max(contraction / (1 - contraction), contraction < 0)
                if contraction < 1
                else math.inf
            )
            stalled = previous <= tolerance and length <= tolerance
            if is_whole and (left <= tolerance or stalled):
                return solution._replace(x=new)
            x, potential, multipliers, previous = (
                new,
                solution.potential,
                solution.multipliers,
                length,
            )
        raise ConvergenceError("Newton's method does not converge.")

    def equilibrated(self, functional: Discretization, x: Array, tau: float) -> Array:
        """The state with the components at equilibrium at a minimum, for a negligible step τ.

        This is pseudo-transient continuation: the damping falls while the energy does.
        """
        least, energy = self.dissipation.damping, functional.value(x)
        damping, multipliers = functional.fitted(x).curvature + least, functional.multipliers(x)
        is_moving = self.dissipation.at_equilibrium[functional.space.component]
        for _ in range(OPTIONS.equilibration_steps):
            try:
                solution = self._newton_step(
                    functional, x, Residual(x, 0 * x), multipliers, tau, damping
                )
                new = self.constrained(functional, np.where(is_moving, solution.x, x))
            except ConvergenceError:
                damping *= 4
                continue
            length, whole = float(self.norms(new - x)), self.norms.sizes(new, x, 0.0)[1]
            if (
                damping <= least
                and length <= math.sqrt(OPTIONS.rounding) * whole * OPTIONS.linear_rtol
            ):
                return new
            value = functional.value(new)
            lower = (
                value <= energy
                or length <= math.sqrt(OPTIONS.rounding) * whole
                or functional.dual_components
            )
            if lower and math.isfinite(value) and not solution.equations.is_indefinite:
                x, energy, multipliers, damping = (
                    new,
                    value,
                    solution.multipliers,
                    max(damping / 10, least),
                )
            else:
                damping *= 4
        raise ConvergenceError(
            "The components with infinite mobility reach no minimum from the initial state. If the "
            "energy is concave in one, make it a dual field of Problem.from_form."
        )

    def _newton_step(
        self,
        functional: Discretization,
        x: Array,
        residual: Residual,
        multipliers: Array,
        tau: float,
        damping: float,
    ) -> Solution:
        gradient, border, kept = (
            functional.unconstrained_gradient(x),
            x[None][:0],
            self._is_independent,
        )
        if len(multipliers):
            rows = functional.constraints.evaluate(x)[1]
            gradient, border = gradient - multipliers @ rows, rows[kept]
        if not math.isfinite(dot(self.comm, gradient, gradient)):
            raise ConvergenceError("the energy's derivative is NaN or infinite.")
        equations = self.dissipation.linearized(functional, x, multipliers, border, tau, damping)
        step, potential, changes = equations.solve(
            residual._replace(gradient=gradient), OPTIONS.linear_rtol
        )
        multipliers = multipliers.copy()
        multipliers[kept] += changes
        return Solution(x + step, potential, multipliers, x, gradient, equations, border)

    def _admissible(
        self, functional: Discretization, x: Array, step: Array, end: Array
    ) -> tuple[Array, bool]:
        """The `end` of a step, which is halved until the energy is defined; and whether it is whole."""
        for halvings in range(OPTIONS.max_halvings):
            new = self.constrained(functional, x + step / 2**halvings if halvings else end)
            if math.isfinite(dot(self.comm, new, new)) and functional.is_defined(new):
                return new, not halvings
        raise ConvergenceError("it leaves the domain of the energy, or misses the constraints.")
