"""The Hessian on finite elements: a sparse matrix, whose LDLᵀ factorisation counts eigenvalues."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...algebra.eigen import ACCURATE, Eigenproblem
from ...algebra.linear import Solve
from ...algebra.operators import Operator
from ...algebra.solvers import Solvers
from ...geometry.fields import Field
from ...support.parallel import Array, dot, largest, root_sum, total
from ..hessian import GalerkinHessian
from .boundary_indicators import EFFECTIVITY
from .estimate import LinearizedEquation
from .moduli import ramp_height
from .two_grid import two_grid_eigenvalues

if TYPE_CHECKING:
    from .functional import FiniteElements

# The relative `ramp_height` in a Newton step: a tenth of the error that a solution may have.
_STEP_RAMP = 1e-7
# The one for eigenvalues. It changes none of a smooth Hessian, yet bounds a singular one.
_LEAST_RAMP = 1e-13


class ElementHessian(GalerkinHessian["FiniteElements"]):
    """The Hessian as a sparse matrix, which is assembled when it is first needed.

    Args:
        principal: Take only the quadratic part, with the moduli of the gradient terms.
    """

    def __init__(self, functional: "FiniteElements", x: Array, *, principal: bool = False) -> None:
        super().__init__(functional, x, functional.constraints.is_nonlinear and not principal)
        self._principal, self.counted = principal, functional.solvers.affordable

    @cached_property
    def matrix(self) -> Operator:
        """E''(u) - Σ m G''(u)."""
        scales = self._functional.scales
        return scales.principal if self._principal else self._assembled(_LEAST_RAMP)

    @cached_property
    def _step_matrix(self) -> Operator:
        """The matrix of a Newton step, which differs where E'' is infinite at ∇u = 0."""
        singular = self._functional.density.has_gradient_roots
        return self._assembled(_STEP_RAMP) if singular else self.matrix

    def _assembled(self, ramp: float) -> Operator:
        functional, integrals, x = self._functional, self._functional.integrals, self._x
        matrix = integrals.potential_hessian(x, ramp_height(integrals, x, ramp))
        matrix = matrix.plus(1.0, integrals.quadratic)
        if self._on_manifold:
            return matrix.plus(-1.0, integrals.constraint_hessian(x, functional.multipliers(x)))
        return matrix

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
        return self._solvers.indefinite(matrix, self.metric.riesz)

    def solve_if_definite(self, residual: Array, shift: float) -> Array | None:
        scales = self._functional.scales
        matrix = scales.regularised(self._step_matrix, shift)
        return self._solvers.if_definite(matrix, residual, scales.metric_matrix, self.metric.riesz)

    def factorize(self) -> tuple[Solve, int | None]:
        matrix = self._functional.scales.regularised(self.matrix)
        return self._solvers.counting(matrix) if self.counted else (self.solver_for(matrix), None)

    def indicators(self, value: float, mode: Array) -> tuple[Array, Array]:
        functional, x, principal = self._functional, self._x, float(self._principal)
        equation = LinearizedEquation(hessian=1 - principal, principal=principal, mass=-value)
        if self.size < functional.space.size:
            residual = self @ mode - value * (functional.mass @ mode)
            equation = equation._replace(sources=functional.multipliers(x, residual))
        if self._on_manifold:
            equation = equation._replace(multipliers=functional.multipliers(x))
        u, w = functional.space.dofs(x), functional.space.layout.expand(mode)
        return functional.estimator.residuals(u, w, equation, functional.scales.diffusions)

    def error(self, value: float, mode: Array) -> float:
        squares = np.add(*self.indicators(value, mode))
        return root_sum(self._functional.comm, squares) ** 2 / EFFECTIVITY

    def rounding(self, modes: Array) -> Array:
        squares = (self._functional.scales.metric_matrix.diagonal() * modes**2) ** 2
        return self.options.rounding * np.sqrt(total(self._functional.comm, squares.sum(axis=1)))

    def _finer_eigenvalues(
        self, values: Array, modes: Array, field: Field, accuracy: Array | None
    ) -> Array:
        u = self._functional.space.to_function(self._x) if field is None else field
        return two_grid_eigenvalues(self._functional, u, modes, accuracy)

    def _noise(self, value: float, mode: Array, quadratic: float) -> float:
        """Only the curvature on the mode's support counts, however large it is elsewhere."""
        functional, options, curvatures = self._functional, self.options, np.abs(self._curvatures)
        entries, node = np.abs(functional.scales.principal.diagonal()), functional.space.layout.node
        by_node = np.bincount(node, curvatures)[node]
        weights = np.array([curvatures, by_node, entries + by_node])
        own, coupled, rounded = dot(functional.comm, weights, mode**2)
        noise = options.precision * (abs(quadratic) + own) + options.rounding * rounded
        if noise < abs(value) <= options.precision * coupled and self._residual:
            # The error of a stiff component may be all of a soft one's curvature.
            better = self._x - functional.metric.riesz(functional.gradient(self._x))
            change = functional.hessian(better) @ mode - self @ mode
            noise += options.amplification * abs(dot(functional.comm, mode, change))
        return float(noise)

    @cached_property
    def _curvatures(self) -> Array:
        """The diagonal of the term ∫ v · ∂²F/∂u² w of the matrix."""
        functional = self._functional
        if functional.density.semilinear:
            return self.matrix.diagonal() - functional.quadratic.diagonal()
        if self._principal:
            return np.zeros(functional.space.length)
        return functional.integrals.pointwise_hessian(self._x).diagonal()

    @cached_property
    def _solvers(self) -> Solvers:
        solvers = self._functional.solvers
        return solvers.bordered(self.metric.border) if self._on_manifold else solvers

    @cached_property
    def _eigenproblem(self) -> Eigenproblem:
        functional, mass = self._functional, self._functional.mass
        least = functional.problem.terms.least_reaction
        least -= largest(functional.comm, -self._curvatures / mass.diagonal())
        noise, floor = functional.random_residual, functional.scales.floor
        return Eigenproblem(self.matrix, mass, self._solvers, self.metric, noise, least, floor)
