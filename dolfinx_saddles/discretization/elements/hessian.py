"""The Hessian on finite elements, and which of its eigenvalues the mesh can tell from zero."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...algebra.eigen import ACCURATE, Eigenproblem
from ...algebra.linear import BorderedSolver, Solve
from ...algebra.metric import Metric
from ...algebra.operators import Operator
from ...algebra.solvers import Solvers
from ...core.states import norm_scale
from ...geometry.fields import Field
from ...support.parallel import Array, dot, largest, root_sum, total
from ..base import DiscreteHessian
from .estimate import LinearizedEquation
from .moduli import ramp_height
from .two_grid import two_grid_eigenvalues

if TYPE_CHECKING:
    from .functional import FiniteElements

# An eigenvalue's error is about its squared indicator over this.
EFFECTIVITY = 16.0

# The rest are shares of a mode's squared energy norm, which is the size of its eigenvalue's terms.
# An eigenvalue above this share has its sign on any mesh that shows the mode.
_CLEAR = 0.1
# One below this share and below its estimated error is zero; a larger one gets a second opinion.
_SOFT = 1e-3
# That error is taken this many times, since the indicator misses the error of the state.
_CAUTION = 6
# Soft modes make the state's error this many times its residual, but it counts only up to a share.
_ALGEBRAIC, _MOST_ALGEBRAIC = 30, 3e-3
# A state with a smaller relative residual is meant as a critical point.
_CRITICAL = 1e-3
# One with this relative residual has been solved for.
_SOLVED = 1e-6
# What the solvers' precision leaves of a zero eigenvalue, and what rounding in the matrix does.
_PRECISION, _ROUNDING = 1e-8, 2e-15
# The saturation assumption: the next degree leaves at most this fraction of an eigenvalue's error.
_SATURATION = 0.5
# An eigenvalue at that degree is needed to this fraction of the one that it checks.
_ACCURACY = 0.05
# The tilt of the Hessian in a Newton step: a tenth of the error that a solution may have.
_STEP_TILT = 1e-7
# Elsewhere it changes no eigenvalue of a smooth Hessian, yet bounds a singular one.
_LEAST_TILT = 1e-13


class ElementHessian(DiscreteHessian):
    """The Hessian as a sparse matrix, which is assembled when it is first needed.

    Args:
        principal: Take only the quadratic part with the stiffness of the gradient terms.
    """

    def __init__(self, functional: "FiniteElements", x: Array, *, principal: bool = False) -> None:
        self._functional, self._x, self._whole = functional, x, not principal
        self._on_manifold = self._whole and functional.constraints.is_nonlinear
        self.size = functional.space.size - len(functional.constraints.names) * (
            self._whole or not functional.constraints.is_nonlinear
        )
        self.counted = functional.solvers.affordable

    @cached_property
    def matrix(self) -> Operator:
        """E''(u) - Σ m G''(u)."""
        return self._assembled(_LEAST_TILT) if self._whole else self._functional.scales.principal

    @cached_property
    def _step_matrix(self) -> Operator:
        """The matrix of a Newton step, which differs where E'' is infinite at ∇u = 0."""
        return (
            self._assembled(_STEP_TILT)
            if self._functional.density.has_gradient_roots
            else self.matrix
        )

    def _assembled(self, ramp: float) -> Operator:
        functional, x = self._functional, self._x
        matrix = functional.integrals.potential_hessian(
            x, ramp_height(functional.integrals, x, ramp)
        )
        matrix = matrix.plus(1.0, functional.quadratic)
        if self._on_manifold:
            return matrix.plus(
                -1.0, functional.integrals.constraint_hessian(x, functional.multipliers(x))
            )
        return matrix

    @property
    def metric(self) -> Metric:
        return self._tangent[1]

    def tangent(self, v: Array) -> Array:
        return super().tangent(v) if self._on_manifold else v

    def __matmul__(self, v: Array) -> Array:
        return self.matrix @ v

    def inertia(self, shift: float) -> int | None:
        return self._eigenproblem.inertia(shift)

    def likely_index(self) -> int:
        return self._eigenproblem.likely_index()

    def eigenpairs(
        self, k: int, tol: float = ACCURATE, near: tuple[float, Array] | None = None
    ) -> tuple[Array, Array]:
        return self._eigenproblem.eigenpairs(k, tol, near)

    def solver(self, shift: float = 0.0) -> Solve:
        return self.solver_for(self._functional.scales.regularised(self._step_matrix, shift))

    def solver_for(self, matrix: Operator) -> Solve:
        """A solver for any matrix like this one, on the variations at this state."""
        return self._tangent[0].indefinite(matrix, self.metric.riesz)

    def solve_if_definite(self, residual: Array, shift: float) -> Array | None:
        scales = self._functional.scales
        matrix = scales.regularised(self._step_matrix, shift)
        return self._tangent[0].if_definite(
            matrix, residual, scales.metric_matrix, self.metric.riesz
        )

    def factorize(self) -> tuple[Solve, int | None]:
        matrix = self._functional.scales.regularised(self.matrix)
        return (
            self._tangent[0].counting(matrix) if self.counted else (self.solver_for(matrix), None)
        )

    def indicators(self, value: float, mode: Array) -> tuple[Array, Array]:
        functional = self._functional
        equation = LinearizedEquation(
            hessian=float(self._whole), principal=float(not self._whole), mass=-value
        )
        if self._on_manifold or len(functional.constraints.linear_gradients):
            sources = functional.multipliers(
                self._x, self @ mode - value * (functional.mass @ mode)
            )
            equation = equation._replace(sources=sources)
        if self._on_manifold:
            equation = equation._replace(multipliers=functional.multipliers(self._x))
        u, w = functional.space.dofs(self._x), functional.space.layout.expand(mode)
        return functional.estimator.residuals(u, w, equation, functional.scales.diffusions)

    def error(self, value: float, mode: Array) -> float:
        return (
            root_sum(self._functional.comm, np.add(*self.indicators(value, mode))) ** 2
            / EFFECTIVITY
        )

    def finer_eigenvalues(self, values: Array, modes: Array) -> Array:
        accuracy = np.full(len(values), _ACCURACY * np.abs(values).max())
        return two_grid_eigenvalues(
            self._functional, self._functional.space.to_function(self._x), modes, accuracy
        )

    def rounding(self, modes: Array) -> Array:
        terms = self._functional.scales.metric_matrix.diagonal() * modes**2
        return _ROUNDING * np.sqrt(total(self._functional.comm, np.sum(terms**2, axis=1)))

    def error_bounds(self, values: Array, modes: Array, field: Field = None) -> Array:
        """Residual indicators bound the errors, and a two-grid estimate those left in doubt."""
        intervals = []
        for value, mode in zip(values, modes, strict=True):
            intervals.append(self._bound_range(value, mode))
            if value > intervals[-1][1]:
                break
        least, bounds = np.transpose(intervals)
        values = values[: len(bounds)]
        small = np.flatnonzero(np.abs(values) <= bounds)
        if (doubtful := (np.abs(values) > least)[small]).any():
            u = self._functional.space.to_function(self._x) if field is None else field
            accuracy = np.where(doubtful, _ACCURACY * np.abs(values[small]), np.inf)
            finer = two_grid_eigenvalues(
                self._functional, u, modes[small], None if self._residual is None else accuracy
            )
            towards_zero = np.sign(values[small]) * (values[small] - finer)
            bounds[small] = np.maximum(least[small], towards_zero / (1 - _SATURATION))
        positive = np.flatnonzero(values > bounds)
        return bounds[: positive[0] + 1] if len(positive) else bounds

    def _bound_range(self, value: float, mode: Array) -> tuple[float, float]:
        """The least bound that a two-grid estimate may give, and the bound without one."""
        functional = self._functional
        quadratic = dot(functional.comm, mode, functional.scales.principal @ mode)
        noise, size = (
            self._noise(value, mode, quadratic),
            quadratic + functional.scales.mode_mass_term,
        )
        if abs(value) <= noise:
            return noise, noise
        if abs(value) > _CLEAR * size:
            return noise, max(noise, _CLEAR * size)
        error = _CAUTION * self.error(value, mode)
        algebraic = min(_ALGEBRAIC * (self._residual or 0.0), _MOST_ALGEBRAIC) * size
        least = max(noise, algebraic, min(error, _SOFT * size))
        return least, max(least, error)

    def _noise(self, value: float, mode: Array, quadratic: float) -> float:
        """What rounding and the state's residual leave of an eigenvalue that is zero.

        Only the curvature where the mode lives counts, however stiff the potential is elsewhere.
        """
        functional = self._functional
        entries, node = np.abs(functional.scales.principal.diagonal()), functional.space.layout.node
        bends = np.abs(self._bends)
        beside = np.bincount(node, bends)[node]
        own, coupled, rounded = dot(
            functional.comm, np.array([bends, beside, entries + beside]), mode**2
        )
        noise = _PRECISION * (abs(quadratic) + own) + _ROUNDING * rounded
        if noise < abs(value) <= _PRECISION * coupled and self._residual:
            # The error of a stiff component may be all of a soft one's curvature.
            better = self._x - functional.metric.riesz(functional.gradient(self._x))
            noise += _ALGEBRAIC * abs(
                dot(functional.comm, mode, functional.hessian(better).matrix @ mode - self @ mode)
            )
        return float(noise)

    @cached_property
    def _residual(self) -> float | None:
        """The relative residual, if it is small enough for the state to be meant as critical."""
        residual = self._functional.metric.dual_norm(self._functional.gradient(self._x))
        size = self._functional.norm(self._x)
        if residual > _SOLVED * size:
            # At the origin, the norm is as much rounding as the residual.
            size = norm_scale(self._functional, self._x)
        return residual / (size or 1.0) if residual <= _CRITICAL * size else None

    @cached_property
    def _bends(self) -> Array:
        """The diagonal of the matrix's terms without derivatives, but for the reaction."""
        functional = self._functional
        if not (functional.density.semilinear or self._whole):
            return np.zeros(functional.space.length)
        if functional.density.semilinear:
            return self.matrix.diagonal() - functional.quadratic.diagonal()
        return functional.integrals.pointwise_hessian(self._x).diagonal()

    @cached_property
    def _tangent(self) -> tuple[Solvers, Metric]:
        functional = self._functional
        if not self._on_manifold:
            return functional.solvers, functional.metric
        rows = functional.constraints.gradients(self._x)
        riesz = BorderedSolver(functional.comm, functional.metric.riesz, rows)
        return functional.solvers.bordered(rows), Metric(
            functional.comm, functional.metric.matrix, riesz, rows
        )

    @cached_property
    def _eigenproblem(self) -> Eigenproblem:
        functional = self._functional
        least = functional.problem.terms.least_reaction - largest(
            functional.comm, -self._bends / functional.mass.diagonal()
        )
        noise, floor = functional.random_residual, functional.scales.floor
        return Eigenproblem(self.matrix, functional.mass, *self._tangent, noise, least, floor)
