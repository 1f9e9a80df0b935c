"""What all finite elements have in common: a sparse Hessian, whose LDLᵀ counts eigenvalues."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, Protocol

import numpy as np
import ufl
from dolfinx import fem

from ...algebra.eigen import ACCURATE, Eigenproblem
from ...algebra.factors import Determinant
from ...algebra.linear import REGULARISED, Solve
from ...algebra.metric import Metric
from ...algebra.operators import Operator
from ...algebra.solvers import Solvers
from ...support.parallel import Array, root_sum, total
from ..base import Discretization, ModeScales
from ..constraints import ConstraintIntegrals, IntegralConstraints
from ..hessian import GalerkinHessian
from .boundary_indicators import EFFECTIVITY
from .bounds import Bounds
from .layout import Assembled, NodalUnknowns
from .nodal import UnitLength

# The relative height of the ramp (see moduli.py) in a Newton step: a tenth of a solution's error.
STEP_RAMP = 1e-7
# The one for eigenvalues. It changes none of a smooth Hessian, yet bounds a singular one.
_LEAST_RAMP = 1e-13


class SparseScales(ModeScales, Protocol):
    """The matrix of the metric, and the scale of the lowest eigenvalues of the principal part."""

    @property
    def metric_matrix(self) -> Operator: ...

    def matrix_without_curvature(self) -> Operator:
        """`metric_matrix` less its mass term for the typical |∂²F/∂u²|."""

    @property
    def floor(self) -> float: ...


class SparseDiscretization(Discretization):
    """A discretization with assembled matrices."""

    scales: SparseScales
    space: NodalUnknowns
    precision = 1e-10

    @property
    @abstractmethod
    def solvers(self) -> Solvers:
        """The solvers for the Hessian, with any linear constraints."""

    @property
    @abstractmethod
    def mass(self) -> Assembled: ...

    @abstractmethod
    def second_derivative(self, x: Array, multipliers: Array) -> Operator:
        """E''(u) - Σ m G''(u) for a Newton step, with given multipliers m."""

    @abstractmethod
    def mass_form(self) -> fem.Form:
        """The form of `mass`."""

    @abstractmethod
    def bilinear_form(self, definition: Callable[[Any], ufl.Form], x: Array) -> fem.Form:
        """A form at a state; its definition gets an object with the `space`, `u` and `domain`."""

    def _constraints(
        self,
        integrals: ConstraintIntegrals,
        active: bool,
        inverse_mass: Callable[[], Solve],
        smoother: Callable[[], Solve],
    ) -> IntegralConstraints:
        """The kind of constraints that the problem has; the arguments are theirs."""
        if not (nodal := self.problem.data.nodal):
            return IntegralConstraints(integrals, active, inverse_mass, smoother)
        kind = Bounds if nodal.bounds else UnitLength
        return kind(integrals, self.space, inverse_mass, smoother)

    def regularised(self, matrix: Operator, shift: float = 0.0) -> Operator:
        """A Hessian's matrix plus a multiple of the metric, which is never quite zero."""
        return matrix.plus(shift + REGULARISED, self.scales.metric_matrix)


class SparseHessian[F: SparseDiscretization](GalerkinHessian[F]):
    """The Hessian as a sparse matrix, which is assembled when it is first needed."""

    _is_singular: bool
    """Whether E'' may be infinite where ∇u = 0."""

    def __init__(self, functional: F, x: Array, on_manifold: bool) -> None:
        super().__init__(functional, x, on_manifold)
        self.counted = functional.solvers.affordable

    @cached_property
    def matrix(self) -> Operator:
        """E''(u) - Σ m G''(u)."""
        return self._assembled(_LEAST_RAMP)

    @cached_property
    def _step_matrix(self) -> Operator:
        """The matrix of a Newton step."""
        return self._assembled(STEP_RAMP) if self._is_singular else self.matrix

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
        return self.solver_for(self._functional.regularised(self._step_matrix, shift))

    def solver_for(self, matrix: Operator) -> Solve:
        """A solver for any matrix like this one, on the variations at this state."""
        return self._solvers.indefinite(matrix, self.metric.riesz)

    def solve_if_definite(self, residual: Array, shift: float) -> Array | None:
        scales = self._functional.scales
        matrix = self._functional.regularised(self._step_matrix, shift)
        return self._solvers.if_definite(matrix, residual, scales.metric_matrix, self.metric.riesz)

    def factorize(self) -> tuple[Solve, int | None]:
        matrix = self._functional.regularised(self.matrix)
        return self._solvers.counting(matrix) if self.counted else (self.solver_for(matrix), None)

    def error(self, value: float, mode: Array) -> float:
        squares = np.add(*self.indicators(value, mode))
        return root_sum(self._functional.comm, squares) ** 2 / EFFECTIVITY

    def rounding(self, modes: Array) -> Array:
        squares = (self._functional.scales.metric_matrix.diagonal() * modes**2) ** 2
        return self.options.rounding * np.sqrt(total(self._functional.comm, squares.sum(axis=1)))

    def determinants(
        self, null_modes: Array, cutoff: float | None
    ) -> tuple[Determinant, Determinant]:
        functional, solvers = self._functional, self._solvers
        across = solvers.bordered(np.vstack([solvers.border, self._forms_of(null_modes)]))
        other = functional.mass if cutoff is None else self.matrix.plus(cutoff, functional.mass)
        own = across.determinant(self._restricted(functional.regularised(self.matrix)))
        return own, solvers.determinant(self._restricted(other))

    def _forms_of(self, modes: Array) -> Array:
        """The rows M φ, as linear forms on the variations."""
        return self._functional.mass @ modes if len(modes) else modes

    def _restricted(self, matrix: Operator) -> Operator:
        """A matrix on the variations that the nodes allow."""
        return matrix

    @abstractmethod
    def _assembled(self, ramp: float) -> Operator:
        """The matrix, at the state plus a ramp of this relative height if it `_is_singular`."""

    @abstractmethod
    def _least_eigenvalue(self) -> float:
        """A likely lower bound for the spectrum."""

    @property
    @abstractmethod
    def _curvatures(self) -> Array:
        """The diagonal of the term ∫ v · ∂²F/∂u² w of the matrix."""

    def _eigen_metric(self) -> Metric:
        """The preconditioner of LOBPCG: the metric with the local positive curvature.

        A penalty has its curvature only where the lowest modes vanish. With its mean as a mass term
        everywhere, LOBPCG would stall, and take a large residual for a small one.
        """
        functional, solvers = self._functional, self._solvers
        if solvers.affordable and not solvers.hierarchy:
            # Then `Eigenproblem` only factorises.
            return self.metric
        curvatures, masses = self._curvatures, functional.mass.diagonal()
        sums = np.array([np.maximum(-curvatures, 0.0).sum(), masses.sum()])
        mean_concave = np.divide(*total(functional.comm, sums))
        added = np.maximum(curvatures, 0.0) + mean_concave * masses
        matrix = functional.scales.matrix_without_curvature().plus_diagonal(added)
        solver = cache(lambda: solvers.preconditioner(matrix))
        return Metric(functional.comm, matrix, lambda residual: solver()(residual), solvers.border)

    @cached_property
    def _solvers(self) -> Solvers:
        functional, solvers = self._functional, self._functional.solvers
        return (
            solvers.bordered(functional.constraints.gradients(self._x))
            if self._on_manifold
            else solvers
        )

    @cached_property
    def _eigenproblem(self) -> Eigenproblem:
        functional, least = self._functional, self._least_eigenvalue()
        mass, noise, floor = functional.mass, functional.random_residual, functional.scales.floor
        metric = self._eigen_metric()
        return Eigenproblem(self.matrix, mass, self._solvers, metric, noise, least, floor)
