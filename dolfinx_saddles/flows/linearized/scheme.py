"""The linearised backward Euler step on one mesh, and its error indicators.

These are sections 4.2 and 6 of Bartels's paper, whose ε⁻² f is the derivative F' of the potential.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ...algebra.linear import Solve
from ...algebra.memo import Memo
from ...discretization.elements.estimate import LinearizedEquation, boundary_misfit
from ...discretization.elements.forms import Form
from ...discretization.elements.functional import FiniteElements
from ...discretization.elements.hessian import ElementHessian
from ...energy.density import Density
from ...energy.expressions import Expression
from ...geometry.functions import new_function
from ...support.errors import ConvergenceError
from ...support.parallel import Array, anywhere, dot, largest, root_sum, total
from .options import OPTIONS


class TimeIndicators(NamedTuple):
    """The indicators of Lemma 6.1 for a change δ between two states.

    Attributes:
        eta_time_scaled: η_t with the domain's diameter where the paper has the unit of length.
        correction: The term that Proposition 5.3 adds to Λ between the two times.
        curvature: max |F''| at the new state.
        distance: ‖δ‖ in L².
    """

    eta_time: float = 0.0
    eta_time_scaled: float = 0.0
    eta_linearization: float = 0.0
    correction: float = 0.0
    curvature: float = 0.0
    distance: float = 0.0


class BoundaryError(NamedTuple):
    """The bounds of Lemma 4.1 on an extension w of the interpolation error of the Dirichlet data.

    Attributes:
        eta, l2, maximum: Those on ‖∇w‖, ‖w‖ and max |w|.
        squares: The part of eta² on each owned cell.
    """

    eta: float
    l2: float
    maximum: float
    squares: Array


class LinearizedSystem:
    """The scheme on one mesh. Everything here is collective."""

    def __init__(self, functional: FiniteElements) -> None:
        self.functional, problem = functional, functional.problem
        self._change = new_function(problem.function_space)
        self._powers = Form(problem, _powers, change=self._change, fourth=0.0, sixth=0.0)
        self._preconditioners: dict[tuple[float, bool], Solve] = {}
        self._steps = 0
        self._hessians = Memo[ElementHessian](functional.comm)
        self._bounds = Memo[list[float]](functional.comm, size=2)

    def step(self, x: Array, dt: float) -> tuple[Array, float]:
        """Solve (P_τ,h), which is (M/dt + E''(u)) δ = -E'(u); return u + δ and the growth of δ."""
        functional, gradient = self.functional, self.functional.gradient(x)
        if anywhere(functional.comm, ~np.isfinite(gradient)):
            raise ConvergenceError("The potential's derivative is NaN or infinite.")
        matrix = self.hessian(x).matrix.plus(1 / dt, functional.mass)
        too_long = f"The step dt={dt:.3g} is too long for the instability of this state; reduce it."
        try:
            preconditioner, rtol = self._preconditioner(x, dt), OPTIONS.solver_tolerance
            change = -functional.solvers.krylov(matrix.mat, "cg", preconditioner, rtol)(gradient)
        except ConvergenceError as error:
            raise ConvergenceError(f"{too_long} {error}") from None
        square = dot(functional.comm, change, functional.mass @ change)
        growth = 1 + dt * dot(functional.comm, change, gradient) / square if square else 0.0
        if growth > OPTIONS.unstable_growth:
            raise ConvergenceError(too_long)
        return x + change, growth

    def hessian(self, x: Array) -> ElementHessian:
        """E''(u), assembled once for Λ and for all steps that are tried from a state."""
        return self._hessians(self.functional.hessian, x)

    def space_indicator(self, old: Array, new: Array, dt: float) -> tuple[float, Array]:
        """η_h of a step, and its square on each owned cell."""
        functional, dofs = self.functional, self.functional.space.dofs
        equation = LinearizedEquation(gradient=1.0, hessian=1.0, mass=1 / dt, lag=1.0)
        diffusions = functional.scales.diffusions
        inside, jumps = functional.estimator.residuals(dofs(old), dofs(new), equation, diffusions)
        return root_sum(functional.comm, inside) + root_sum(functional.comm, jumps), inside + jumps

    def time_indicators(self, old: Array, new: Array) -> TimeIndicators:
        """η_t and η_ℓ, from Taylor's formula for F' and the L², L⁴ and L⁶ norms of new - old."""
        functional, comm, scales = self.functional, self.functional.comm, self.functional.scales
        change = new - old
        self._change.x.array[:] = functional.space.layout.expand(change)
        fourth, sixth = (
            total(comm, fem.assemble_scalar(self._powers(fourth=a, sixth=1 - a))) ** 0.5
            for a in (1.0, 0.0)
        )
        squares = dot(comm, np.array([functional.mass @ change, scales.principal @ change]), change)
        distance = math.sqrt(abs(squares[0]))
        # The energy norm stands in for the paper's ‖∇·‖, so that any reaction counts.
        slope = math.sqrt(abs(squares[1] + scales.mass_term * squares[0]))
        before, after = self.derivative_bounds(old), self.derivative_bounds(new)
        nonlinear = after[0] * distance + after[1] * fourth / 2 + after[2] * sixth / 6
        return TimeIndicators(
            eta_time=slope * math.sqrt(functional.least_diffusion) + nonlinear,
            eta_time_scaled=slope * math.sqrt(scales.floor) + nonlinear,
            eta_linearization=before[1] * fourth / 2 + before[2] * sixth / 6,
            # The paper's 5 / (4ε²) for one component, and a bound on it for more.
            correction=5 / 24 * after[2] * self.maximum(self._change.x.array) ** 2,
            curvature=after[0],
            distance=distance,
        )

    def derivative_bounds(self, x: Array) -> list[float]:
        """The largest Frobenius norms of F'', F''' and F'''' at the nodes."""
        return self._bounds(self._derivative_bounds, x)

    def maximum(self, dofs: Array) -> float:
        """max |u| over the nodes, for the dof values of a function."""
        squares = np.square(dofs).reshape(-1, self.functional.problem.components).sum(axis=1)
        return math.sqrt(largest(self.functional.comm, squares))

    @cached_property
    def boundary(self) -> BoundaryError:
        """The error of the Dirichlet data on this mesh."""
        functional, dofs = self.functional, self.functional.dirichlet_values
        squares = functional.estimator.boundary_data(dofs, functional.scales.diffusions)
        groups, comm = boundary_misfit(functional.problem, dofs), functional.comm
        widest = largest(comm, np.concatenate([[0.0], *(g.diameters for g in groups)]))
        worst = largest(comm, np.concatenate([[0.0], *(g.gaps.ravel() for g in groups)]))
        eta = root_sum(comm, squares)
        return BoundaryError(eta, widest * eta, worst, squares)

    def _derivative_bounds(self, x: Array) -> list[float]:
        functional, bounds = self.functional, []
        u = functional.space.dofs(x).reshape(-1, functional.problem.components).T
        for order in (2, 3, 4):
            tensor = functional.potential_at_nodes(order, u)
            squares = np.sum(tensor**2, axis=tuple(range(tensor.ndim - 1)))
            bounds.append(math.sqrt(max(largest(functional.comm, squares[squares < np.inf]), 0)))
        return bounds

    def _preconditioner(self, x: Array, dt: float) -> Solve:
        """A solver for the quadratic part plus σM, where σ is 1/dt + max|F''|/2 to a factor 2."""
        functional, scales, self._steps = self.functional, self.functional.scales, self._steps + 1
        rate = 1 / dt + self.derivative_bounds(x)[0] / 2
        sigma = scales.floor * 4.0 ** round(math.log(rate / scales.floor, 4))
        key = sigma, self._steps > OPTIONS.reuse_steps
        if key not in self._preconditioners:
            matrix = scales.principal.plus(sigma + scales.mass_term, functional.mass)
            self._preconditioners = dict(list(self._preconditioners.items())[-1:])
            self._preconditioners[key] = functional.solvers.preconditioner(matrix, often=key[1])
        return self._preconditioners[key]


def _powers(
    density: Density, change: Expression, fourth: Expression, sixth: Expression
) -> ufl.Form:
    """fourth ∫ |δ|⁴ + sixth ∫ |δ|⁶."""
    square = ufl.inner(change, change)
    return (fourth + sixth * square) * square**2 * ufl.dx(degree=4 * density.degree + 2)
