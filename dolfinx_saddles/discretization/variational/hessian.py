"""The Hessian of a form, and with dual fields that of the reduced energy. All is collective."""

from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...algebra.eigen import ACCURATE
from ...algebra.linear import Solve
from ...algebra.metric import Metric
from ...algebra.operators import Action, Operator
from ...algebra.saddle_point import SaddlePointSolvers
from ...geometry.fields import Field
from ...support.parallel import Array, dot, largest
from ..elements.restricted import Restricted
from ..elements.sparse import SparseHessian
from ..elements.two_grid import WholeFunctional, two_grid_eigenvalues
from . import forms
from .duals import with_metric

if TYPE_CHECKING:
    from .functional import FormElements

# Beyond this many unknowns on each rank, a uniformly refined mesh may not fit into memory.
_MOST_FINE_UNKNOWNS = 500_000


class FormHessian(SparseHessian["FormElements"]):
    """L''(u) - Σ m G''(u)."""

    def __init__(self, functional: "FormElements", x: Array) -> None:
        super().__init__(functional, x, functional.constraints.is_nonlinear)
        self._is_singular = functional.statement.has_gradient_roots
        self.size = self._solvers.dimension

    def _assembled(self, ramp: float) -> Operator:
        functional, u = self._functional, self._functional.space.dofs(self._x)
        u = functional.scales.part.with_ramp(u, ramp) if self._is_singular else u
        return functional.integrals.hessian(u, self._multipliers)

    @cached_property
    def _multipliers(self) -> Array:
        return self._functional.multipliers(self._x) if self._on_manifold else np.empty(0)

    def indicators(self, value: float, mode: Array) -> tuple[Array, Array]:
        functional = self._functional
        integrals = self._functional.integrals
        s = self._functional.statement
        sources = functional.multipliers(self._x, self @ mode - value * (functional.mass @ mode))
        values = {
            forms.direction(s): functional.space.dofs(mode, variation=True),
            forms.constraint_weights(s): integrals.padded(sources, value),
            forms.second_weights(s): integrals.padded(self._multipliers),
        }
        u = functional.space.dofs(self._x)
        residual = integrals.vector(forms.enriched_mode_residual, u, values)
        squares = functional.indicators_of(self._x, residual + self._added(mode), of_mode=True)
        return squares, 0 * squares

    def _added(self, mode: Array) -> Array | float:
        """What the matrix has beyond the forms, times a mode, in the enriched space."""
        return 0.0

    def _finer_eigenvalues(
        self, values: Array, modes: Array, field: Field, accuracy: Array | None
    ) -> Array:
        """Zeros if there is no finer mesh, so that an eigenvalue within its estimate is zero."""
        functional, growth = self._functional, 2**self._functional.solvers.dim
        too_large = growth * functional.space.size > _MOST_FINE_UNKNOWNS * functional.comm.size
        if too_large or functional.terms.obstacle_to_transfer():
            return 0 * values
        u = functional.space.to_function(self._x) if field is None else field
        # The uniformly refined mesh needs no new form.
        transfer = functional.refine(np.ones(len(functional.integrals.bound.cell_volumes), bool))
        fine = WholeFunctional(transfer.functional, Action(transfer.variation))
        return two_grid_eigenvalues(fine, u, modes, accuracy)

    def _noise(self, value: float, mode: Array, quadratic: float) -> float:
        functional, options = self._functional, self.options
        rounded = dot(functional.comm, functional.scales.metric_matrix.diagonal(), mode**2)
        cancelling = abs(quadratic) + abs(value - quadratic)
        return float(options.precision * cancelling + options.rounding * rounded)

    def _least_eigenvalue(self) -> float:
        functional = self._functional
        curvatures = self._cell_curvatures[:, ~functional.statement.is_dual]
        return -largest(functional.comm, -curvatures) / functional.scales.density

    @cached_property
    def _curvatures(self) -> Array:
        functional, (cells, count) = self._functional, self._cell_curvatures.shape
        size, values = len(functional.statement.order), np.arange(count)
        tensor = np.zeros((cells, size, size))
        tensor[:, values, values] = self._cell_curvatures
        return functional.integrals.jet_product(tensor).diagonal()

    @cached_property
    def _cell_curvatures(self) -> Array:
        """The mean of ∂²F/∂u² on each owned cell, for each component."""
        functional, values = self._functional, np.arange(len(self._functional.statement.is_dual))
        return functional.integrals.moduli(functional.space.dofs(self._x))[:, values, values]


class NodalFormHessian(Restricted["FormElements"], FormHessian):
    """The Hessian under bounds or at unit length."""

    def _added(self, mode: Array) -> Array | float:
        functional, s = self._functional, self._functional.statement
        if (curvature := functional.constraints.curvature(self._x, self._force)) is None:
            return 0.0
        density = functional.space.dofs(functional.solve_mass(curvature * mode), variation=True)
        return functional.integrals.vector(
            forms.enriched_mass_action, None, {forms.direction(s): density}
        )


class ReducedHessian(FormHessian):
    """K = [[H, Bᵀ], [B, -C]] on the variations (v, q) with B v = C q."""

    _solvers: SaddlePointSolvers

    @cached_property
    def metric(self) -> Metric:
        """K with the metric for H. Its Riesz map leaves the multipliers to the retraction."""
        solve, kept = self._metric_solver, ~self._solvers.dual.is_multiplier
        is_primal = ~self._functional.space.is_dual

        def riesz(residual: Array) -> Array:
            return solve(residual * is_primal) * kept

        return Metric(self._functional.comm, self._metric_matrix, riesz, self._solvers.border)

    @cached_property
    def _metric_matrix(self) -> Operator:
        functional = self._functional
        return with_metric(self.matrix, functional.scales.metric_matrix, functional.space.is_dual)

    @cached_property
    def _metric_solver(self) -> Solve:
        solvers, matrix = self._solvers, self._metric_matrix
        # It is made when it is first used: Newton's method and shift-and-invert never need it.
        solver = cache(lambda: solvers.solver(matrix))
        return lambda residual: solver()(residual)

    def _eigen_metric(self) -> Metric:
        """Only `metric` keeps the equations of the dual fields."""
        return self.metric

    def tangent(self, v: Array) -> Array:
        return self._metric_solver((self._metric_matrix @ v) * ~self._functional.space.is_dual)

    def eigenpairs(
        self, k: int, tol: float = ACCURATE, near: tuple[float, Array] | None = None
    ) -> tuple[Array, Array]:
        values, modes = super().eigenpairs(k, tol, near)
        if self.counted or not len(values):
            return values, modes
        # LOBPCG leaves out the multipliers of a mode, which balance its residual.
        residuals = self @ modes - values[:, None] * (self._functional.mass @ modes)
        missing = self._metric_solver(residuals * ~self._functional.space.is_dual)
        return values, modes - missing * self._solvers.dual.is_multiplier
