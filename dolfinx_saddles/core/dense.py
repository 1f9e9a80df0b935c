"""Functionals of a few unknowns, which each rank holds whole and LAPACK solves."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from ..algebra.eigen import ACCURATE
from ..algebra.linear import REGULARISED, Solve
from ..algebra.metric import Metric, diagonal_metric
from ..support.errors import ConvergenceError
from ..support.parallel import Array
from .functional import Functional
from .hessian import Hessian
from .space import Space

# An eigenvalue below this fraction of the largest one is zero to solver precision.
_ZERO = 1e-8


class DenseFunctional(Functional):
    """An energy on ℝⁿ. A subclass gives `value`, `gradient` and `hessian_matrix`.

    Args:
        weights: The diagonal of the metric: a typical curvature of E along each axis.
    """

    def __init__(self, weights: Array) -> None:
        self.weights, self.space = weights, Space(len(weights))

    @cached_property
    def metric(self) -> Metric:
        return diagonal_metric(self.weights)

    @abstractmethod
    def hessian_matrix(self, x: Array) -> Array:
        """E''(x), as a symmetric matrix."""

    def hessian(self, x: Array) -> Hessian:
        return _DenseHessian(self.hessian_matrix(x), self)


class _DenseHessian(Hessian):
    counted = True

    def __init__(self, matrix: Array, functional: DenseFunctional) -> None:
        self._matrix, self._functional, self.size = matrix, functional, len(matrix)

    @property
    def metric(self) -> Metric:
        return self._functional.metric

    def __matmul__(self, v: Array) -> Array:
        return v @ self._matrix

    def solver(self, shift: float = 0.0) -> Solve:
        try:
            inverse = np.linalg.inv(self._shifted(shift))
        except np.linalg.LinAlgError:
            raise ConvergenceError("The Hessian is singular.") from None
        return lambda residual: residual @ inverse.T

    def solve_if_definite(self, residual: Array, shift: float) -> Array | None:
        definite = np.linalg.eigvalsh(self._shifted(shift))[0] > 0
        return self.solver(shift)(residual) if definite else None

    def eigenpairs(self, k: int, tol: float = ACCURATE) -> tuple[Array, Array]:
        values, columns = np.linalg.eigh(self._matrix)
        return values[:k], columns.T[:k]

    def inertia(self, shift: float) -> int:
        return int(np.sum(np.linalg.eigvalsh(self._matrix) <= shift))

    def error_bounds(self, values: Array, modes: Array, field: Any = None) -> Array:
        return np.full(len(values), _ZERO * np.linalg.norm(self._matrix, 2))

    def _shifted(self, shift: float) -> Array:
        return self._matrix + np.diag((shift + REGULARISED) * self._functional.weights)
