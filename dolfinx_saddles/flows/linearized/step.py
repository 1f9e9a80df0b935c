"""One step of the linearised semi-implicit scheme on one mesh, and its indicators.

After Bartels, "A posteriori error analysis for time-dependent Ginzburg-Landau type equations",
sections 4.2 and 6. His ε⁻² f is the derivative of the potential.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ...algebra.linear import Solve
from ...algebra.operators import Operator
from ...discretization.elements.estimate import LinearizedEquation, boundary_misfit
from ...discretization.elements.forms import Form
from ...discretization.elements.functional import FiniteElements
from ...energy.density import Density
from ...energy.expressions import Expression
from ...geometry.functions import new_function
from ...support.errors import ConvergenceError
from ...support.parallel import Array, anywhere, dot, largest, root_sum, total

# The step's relative residual, far below any tolerance on the step itself.
_SOLVED = 1e-8
# As dt times the growth rate nears 1, the step turns an unstable mode round.
_TURNING = 0.8
# A mesh that has lasted so many steps earns the factorisation that solves faster.
_LASTING = 10


class Change(NamedTuple):
    """The indicators of a change from one state to another.

    Attributes:
        eta_time_scaled: η_t with the domain's diameter where the paper has the unit of length.
        correction: That of Proposition 5.3 to Λ.
        curvature: The largest |F''|.
        moved: The L² distance.
    """

    eta_time: float = 0.0
    eta_time_scaled: float = 0.0
    eta_linearization: float = 0.0
    correction: float = 0.0
    curvature: float = 0.0
    moved: float = 0.0


class BoundaryError(NamedTuple):
    """Bounds on an extension of the Dirichlet data's interpolation error (Lemma 4.1): its
    gradient's norm, its own, its maximum, and the first's square on each cell.
    """

    eta: float
    l2: float
    largest: float
    squares: Array


class Stepper:
    """The scheme on one mesh. Everything here is collective."""

    def __init__(self, functional: FiniteElements) -> None:
        self.functional, problem = functional, functional.problem
        self._nodes = functional.problem.terms.inputs_at(
            problem.function_space.tabulate_dof_coordinates().T
        )
        self._change = new_function(problem.function_space)
        self._powers = Form(problem, _powers, change=self._change, fourth=0.0, sixth=0.0)
        self._preconditioners: dict[tuple[float, bool], Solve] = {}
        self._steps = 0
        self._bounded: tuple[Array | None, list[float]] = None, []
        self._linearised: tuple[Array, Operator] | None = None

    def step(self, x: Array, dt: float) -> tuple[Array, float]:
        """The state after (P_τ,h), (M/dt + E''(u)) δ = -E'(u); and dt times the growth along δ."""
        functional, gradient = self.functional, self.functional.gradient(x)
        if anywhere(functional.comm, ~np.isfinite(gradient)):
            raise ConvergenceError("The potential's derivative is NaN or infinite.")
        matrix = self.jacobian(x).plus(1 / dt, functional.mass)
        too_long = f"The step dt={dt:.3g} is too long for the instability of this state; reduce it."
        try:
            change = -functional.solvers.krylov(
                matrix.mat, "cg", self._preconditioner(x, dt), _SOLVED
            )(gradient)
        except ConvergenceError as error:
            raise ConvergenceError(f"{too_long} {error}") from None
        new, square = x + change, dot(functional.comm, change, functional.mass @ change)
        growth = 1 + dt * dot(functional.comm, change, gradient) / square if square else 0.0
        if growth > _TURNING:
            raise ConvergenceError(too_long)
        if not math.isfinite(functional.potential(new)):
            raise ConvergenceError("The potential is NaN or infinite after the step; reduce dt.")
        return new, growth

    def jacobian(self, x: Array) -> Operator:
        """The Hessian's matrix, which a state's Λ shares with every step that is tried from it."""
        if self._linearised is None or self._linearised[0] is not x:
            self._linearised = x, self.functional.hessian(x).matrix
        return self._linearised[1]

    def _preconditioner(self, x: Array, dt: float) -> Solve:
        functional = self.functional
        # Steps within a factor of four share the factorisation of the part that does not change.
        rate = 1 / dt + self.derivative_bounds(x)[0] / 2
        rung = functional.scales.floor * 4.0 ** round(math.log(rate / functional.scales.floor, 4))
        self._steps += 1
        key = rung, self._steps > _LASTING
        if key not in self._preconditioners:
            fixed = functional.scales.principal.plus(
                rung + functional.scales.mass_term, functional.mass
            )
            recent = dict(list(self._preconditioners.items())[-1:])
            self._preconditioners = recent | {
                key: functional.solvers.preconditioner(fixed, often=key[1])
            }
        return self._preconditioners[key]

    def space_indicator(self, old: Array, new: Array, dt: float) -> tuple[float, Array]:
        """η_h, and its square on each cell."""
        functional = self.functional
        inside, jumps = self.functional.estimator.residuals(
            functional.space.dofs(old),
            functional.space.dofs(new),
            LinearizedEquation(gradient=1.0, hessian=1.0, mass=1 / dt, lag=1.0),
            functional.scales.diffusions,
        )
        return root_sum(functional.comm, inside) + root_sum(functional.comm, jumps), inside + jumps

    def change(self, old: Array, new: Array) -> Change:
        """η_t and η_ℓ of Lemma 6.1, and the norms behind them."""
        functional, change = self.functional, new - old
        self._change.x.array[:] = functional.space.layout.expand(change)
        fourth, sixth = (
            total(functional.comm, fem.assemble_scalar(self._powers(fourth=a, sixth=1 - a))) ** 0.5
            for a in (1.0, 0.0)
        )
        squares = dot(
            functional.comm,
            np.array([functional.mass @ change, functional.scales.principal @ change]),
            change,
        )
        moved = math.sqrt(abs(squares[0]))
        # The energy norm stands in for the paper's ‖∇·‖, so that any reaction counts.
        slope = math.sqrt(abs(squares[1] + functional.scales.mass_term * squares[0]))
        before, after = self.derivative_bounds(old), self.derivative_bounds(new)
        force = after[0] * moved + after[1] * fourth / 2 + after[2] * sixth / 6
        return Change(
            eta_time=slope * math.sqrt(functional.least_diffusion) + force,
            eta_time_scaled=slope * math.sqrt(functional.scales.floor) + force,
            eta_linearization=before[1] * fourth / 2 + before[2] * sixth / 6,
            # The paper's 5 / (4ε²) for one component, and a bound on it for more.
            correction=5 / 24 * after[2] * self.maximum(self._change.x.array) ** 2,
            curvature=after[0],
            moved=moved,
        )

    def derivative_bounds(self, x: Array) -> list[float]:
        """The largest Frobenius norms of F'', F''' and F'''' at the nodes."""
        if self._bounded[0] is not x:
            functional, density, bounds = self.functional, self.functional.problem.terms.density, []
            u = functional.space.dofs(x).reshape(-1, functional.problem.components).T
            inputs = self._nodes | {density.u: u if len(u) > 1 else u[0]}
            for order in (2, 3, 4):
                tensor = density.pointwise(order)(inputs, u.shape[1:])
                squares = np.sum(tensor**2, axis=tuple(range(tensor.ndim - 1)))
                bounds.append(
                    math.sqrt(max(largest(functional.comm, squares[squares < np.inf]), 0))
                )
            self._bounded = x, bounds
        return self._bounded[1]

    def maximum(self, dofs: Array) -> float:
        """The largest length of a function at the nodes."""
        squares = np.square(dofs).reshape(-1, self.functional.problem.components).sum(axis=1)
        return math.sqrt(largest(self.functional.comm, squares))

    @cached_property
    def boundary(self) -> BoundaryError:
        """What this mesh misses of the Dirichlet data."""
        functional, dofs = self.functional, self.functional.problem.terms.boundary.values.ravel()
        squares, groups = (
            functional.estimator.boundary_data(dofs, functional.scales.diffusions),
            boundary_misfit(functional.problem, dofs),
        )
        widest = largest(functional.comm, np.concatenate([[0.0], *(g.diameters for g in groups)]))
        worst = largest(functional.comm, np.concatenate([[0.0], *(g.gaps.ravel() for g in groups)]))
        eta = root_sum(functional.comm, squares)
        return BoundaryError(eta, widest * eta, worst, squares)


def _powers(
    density: Density, change: Expression, fourth: Expression, sixth: Expression
) -> ufl.Form:
    square = ufl.inner(change, change)
    return (fourth + sixth * square) * square**2 * ufl.dx(degree=4 * density.degree + 2)
