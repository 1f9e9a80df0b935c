"""A sparse matrix plus a dense one of the form σ Cᵀ K⁻¹ C. Everything here is collective.

Here K is sparse and positive definite, and C = B - Uᵀ V B takes the means out of a sparse B. The
sum is the Schur complement of -K in

    [ A       √σ Cᵀ ]
    [ √σ C    -K    ]

so a sparse LDLᵀ factorisation solves with it, and gives its inertia by Haynsworth's formula. The
few dense terms of C enter by the formula of Sherman, Morrison and Woodbury.
"""

import math
from functools import cached_property, partial
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..support.parallel import Array, dot
from .factors import Factor
from .linear import Solve
from .operators import Operator, from_rows
from .shell import Shell


class Green(NamedTuple):
    """The inverse of a Laplacian without Dirichlet conditions, on the functions of mean zero.

    Attributes:
        matrix: K, the Laplacian made definite by a spring at one node of each component.
        solve: K⁻¹.
        constants: V, which has a row for each component: the constant one in it.
        means: U, whose rows give the mean of each component.
    """

    comm: MPI.Intracomm
    matrix: Operator
    solve: Solve
    constants: Array
    means: Array

    def __call__(self, load: Array) -> Array:
        """The solution of mean zero, for a load less its mean; or that for each row."""
        solution = self.solve(load - dot(self.comm, load, self.constants) @ self.means)
        return solution - dot(self.comm, solution, self.means) @ self.constants


class NonlocalOperator(Operator):
    """A + σ Cᵀ K⁻¹ C, for `sparse` A, `weight` σ and `coupling` B. Its `diagonal` is that of A."""

    def __init__(self, sparse: Operator, weight: float, coupling: Operator, green: Green) -> None:
        self.sparse, self.weight, self.coupling, self.green = sparse, weight, coupling, green
        # A bound method would close a reference cycle.
        self._product = partial(_product, sparse, weight, coupling, green)
        self.shells = (Shell(self._product),)

    @cached_property
    def mat(self) -> PETSc.Mat:
        """The operator for PETSc's iterations, which cannot see its entries."""
        return self.shells[0].matrix(self.green.comm, self.sparse.mat.getLocalSize()[0])

    def __matmul__(self, x: Array) -> Array:
        return self._product(x)

    def plus(self, weight: float, other: Operator) -> Operator:
        if not isinstance(other, NonlocalOperator):
            return self._with(self.sparse.plus(weight, other), self.coupling)
        assert other.coupling is self.coupling
        sparse, summed = self.sparse.plus(weight, other.sparse), self.weight + weight * other.weight
        return NonlocalOperator(sparse, summed, self.coupling, self.green) if summed else sparse

    def plus_diagonal(self, entries: Array) -> Operator:
        return self._with(self.sparse.plus_diagonal(entries), self.coupling)

    def scaled(self, weights: Array) -> Operator:
        mat, columns = self.coupling.mat.copy(), self.coupling.mat.createVecRight()
        columns.array_w[:] = weights
        mat.diagonalScale(None, columns)
        return self._with(self.sparse.scaled(weights), Operator(mat))

    def bordered(self, lower: PETSc.Mat, corner: PETSc.Mat) -> Operator:
        whole, length = self.sparse.bordered(lower, corner), self.sparse.mat.getLocalSize()[0]
        first, last = whole.mat.getOwnershipRange()
        columns = first + np.arange(length)[:, None]
        leading = from_rows(self.green.comm, columns, np.ones(columns.shape), last - first, 1)
        return self._with(whole, Operator(self.coupling.mat.matMult(leading.mat)))

    def diagonal(self) -> Array:
        return self.sparse.diagonal()

    def augmented(self) -> Operator:
        """The sparse part of the larger matrix; for σ < 0 it has +K in place of -K."""
        lower = math.sqrt(abs(self.weight)) * self.coupling.mat
        return self.sparse.bordered(lower, -math.copysign(1, self.weight) * self.green.matrix.mat)

    def _with(self, sparse: Operator, coupling: Operator) -> "NonlocalOperator":
        return NonlocalOperator(sparse, self.weight, coupling, self.green)


def _product(sparse: Operator, weight: float, coupling: Operator, green: Green, x: Array) -> Array:
    return sparse @ x + weight * coupling.transposed(green(coupling @ x))


class NonlocalFactor:
    """A solver for a `NonlocalOperator`, from a factorisation of its `augmented` matrix."""

    def __init__(self, matrix: NonlocalOperator, factor: Factor) -> None:
        green, self._factor, self._comm = matrix.green, factor, matrix.green.comm
        sums = math.sqrt(abs(matrix.weight)) * matrix.coupling.transposed(green.constants)
        self._length, self._padding = sums.shape[1], green.means.shape[1]
        self._rows = np.block([[sums, 0 * green.means], [0 * sums, green.means]])
        self._responses = factor(self._rows)
        swap = np.kron([[0, 1], [1, 0]], np.eye(len(sums)))
        capacitance = dot(self._comm, self._rows, self._responses) - swap
        self._scale = np.where(np.diag(capacitance), np.abs(np.diag(capacitance)), 1.0) ** -0.5
        self._capacitance = self._scale[:, None] * capacitance * self._scale
        self._added = len(sums) + (green.matrix.mat.size[0] if matrix.weight > 0 else 0)

    def __call__(self, b: Array) -> Array:
        """Solve for `b`, or for each of its rows."""
        z = self._factor(np.concatenate([b, np.zeros((*b.shape[:-1], self._padding))], axis=-1))
        along = np.linalg.solve(self._capacitance, (self._scale * dot(self._comm, z, self._rows)).T)
        return (z - self._scale * along.T @ self._responses)[..., : self._length]

    @property
    def has_inertia(self) -> bool:
        """Whether the factorisation is LDLᵀ."""
        return self._factor.has_inertia

    def inertia(self) -> int:
        """The number of eigenvalues λ ≤ 0."""
        positive = int(np.sum(np.linalg.eigvalsh(self._capacitance) >= 0))
        return self._factor.inertia() + positive - self._added

    def log_determinant(self) -> float:
        """log |det|, plus that of the Laplacian K."""
        capacitance = np.linalg.slogdet(self._capacitance)[1] - 2 * np.log(self._scale).sum()
        return self._factor.log_determinant() + float(capacitance)
