"""The inner product in which solvers measure steps and residuals."""

import math

from mpi4py import MPI

import numpy as np

from ..support.parallel import Array, dot
from .linear import BorderedSolver, Solve
from .operators import Action, Linear

# A row that keeps less than this fraction of its norm, about √ε, depends on those before it.
_DEPENDENT = 1e-7


class Metric:
    """A positive definite matrix A, and its inverse or a good preconditioner for it.

    Attributes:
        riesz: The Riesz map r → A⁻¹ r, which turns a gradient into the direction of steepest
            ascent.
        border: The rows B of any linear constraints B v = 0, which those directions meet.
    """

    def __init__(
        self, comm: MPI.Intracomm, matrix: Linear, riesz: Solve, border: Array | tuple[()] = ()
    ) -> None:
        self.comm, self.matrix, self.riesz, self.border = comm, matrix, riesz, np.asarray(border)

    def bordered(self, rows: Array) -> "Metric":
        """The restriction to the vectors v with `rows` @ v = 0, of a metric without a border."""
        return Metric(self.comm, self.matrix, BorderedSolver(self.comm, self.riesz, rows), rows)

    def norm(self, x: Array) -> float:
        """√(xᵀ A x)."""
        return math.sqrt(abs(dot(self.comm, x, self.matrix @ x)))

    def squared_norms(self, rows: Array) -> Array:
        """The squared length of each row."""
        return dot(self.comm, rows, self.matrix @ rows).diagonal()

    def dual_norm(self, residual: Array) -> float:
        """√(rᵀ A⁻¹ r): the size of a residual, which does not depend on the mesh."""
        return math.sqrt(abs(dot(self.comm, residual, self.riesz(residual))))

    def orthonormal(self, rows: Array) -> Array:
        """Gram-Schmidt, which keeps the order of the rows; a dependent one is left out."""
        basis = rows[:0]
        for row in rows:
            rest = self.complement(row, basis)
            if (length := self.norm(rest)) > _DEPENDENT * self.norm(row):
                basis = np.vstack([basis, rest / length])
        return basis

    def complement(self, x: Array, basis: Array) -> Array:
        """The part of `x` that is orthogonal to the orthonormal rows of `basis`."""
        if not len(basis):
            return x
        return x - dot(self.comm, self.matrix @ x, basis) @ basis


def diagonal_metric(weights: Array, border: Array | tuple[()] = ()) -> Metric:
    """The inner product Σ w x y on one rank, for the vectors with `border` @ v = 0."""

    metric = Metric(MPI.COMM_SELF, Action(lambda x: weights * x), lambda r: r / weights)
    return metric.bordered(np.asarray(border)) if len(border) else metric
