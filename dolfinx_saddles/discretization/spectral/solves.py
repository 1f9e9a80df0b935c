"""Linear solvers for operators that are a diagonal plus a product on the grid."""

from collections.abc import Callable
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.linalg

from ...algebra.conjugate_gradients import (
    Termination,
    conjugate_gradients,
    conjugate_gradients_by_rows,
)
from ...algebra.linear import EXACT, BorderedSolver, Solve, Solver, krylov_method
from ...algebra.operators import Linear
from ...algebra.petsc_options import PetscOptions
from ...algebra.shell import Shell
from ...support.errors import ConvergenceError
from ...support.parallel import Array

# The relative residual of a Newton step. Three or four such steps reach rounding.
NEWTON_STEP = 1e-4
# The limit on the steps of GMRES, which takes about as many as there are unstable modes.
_MOST_ITERATIONS = 400
# Beyond so many entries in its basis, orthogonalisation costs GMRES more than its products.
_MOST_BASIS_ENTRIES = 2 * 10**7
# The limit for MINRES and conjugate gradients, which need more steps but no basis.
_MOST_CONJUGATE = 5000


class ScaledKrylov:
    """Full GMRES for operators of one size, each scaled to the identity plus a compact part.

    For large `symmetric` ones it is MINRES, which keeps no basis.
    """

    def __init__(
        self, size: int, options: PetscOptions, rtol: float, *, symmetric: bool = False
    ) -> None:
        self._is_minres = symmetric and size * _MOST_ITERATIONS > _MOST_BASIS_ENTRIES
        self._size, self._options, self._rtol = size, options, rtol

    def solver(self, operator: Callable[[Array], Array], weights: Array, border: Array) -> Solve:
        """A solver on the vectors orthogonal to `border`; `weights` resembles the diagonal."""
        scale = 1 / np.sqrt(weights)
        normals = np.linalg.qr((border * scale).T)[0].T if len(border) else border

        def tangent(v: Array) -> Array:
            return v - v @ normals.T @ normals if len(border) else v

        def scaled(v: Array) -> Array:
            if not len(border):
                return scale * operator(scale * v)
            along = tangent(v)
            return tangent(scale * operator(scale * along)) + (v - along)

        def solve(residual: Array) -> Array:
            shell, solver = self._gmres
            shell.function = scaled
            return scale * tangent(solver(tangent(scale * residual)))

        return solve

    @cached_property
    def _gmres(self) -> tuple[Shell, Solver]:
        # With the identity as a stand-in, `exact` would pass a KSP that does not iterate.
        shell = Shell(np.negative)
        kind = "minres" if self._is_minres else "gmres"
        ksp = krylov_method(shell.matrix(MPI.COMM_SELF, self._size), kind, self._rtol)
        ksp.pc.setType("none")
        ksp.setGMRESRestart(_MOST_ITERATIONS)
        ksp.setTolerances(max_it=_MOST_CONJUGATE if self._is_minres else _MOST_ITERATIONS)
        return shell, Solver(ksp, self._options.only("ksp_"), {}).exact()


def dense_solver(operator: Callable[[Array], Array], weights: Array, border: Array) -> Solve:
    """`ScaledKrylov.solver` by an LU factorisation, for a small operator."""
    scale = 1 / np.sqrt(weights)
    normals = border * scale / np.linalg.norm(border * scale, axis=1, keepdims=True)
    corner = np.zeros((len(border),) * 2)
    matrix = np.block([[scale * operator(np.diag(scale)), normals.T], [normals, corner]])
    factors, pivots, is_singular = scipy.linalg.lapack.dgetrf(matrix)
    if is_singular or not np.isfinite(factors).all():
        raise ConvergenceError("The Hessian is singular or not finite at this state.")

    def solve(residual: Array) -> Array:
        right = np.concatenate(
            [scale * residual, np.zeros((*residual.shape[:-1], len(border)))], -1
        )
        return (
            scale
            * scipy.linalg.lu_solve((factors, pivots), right.T, check_finite=False).T[
                ..., : len(scale)
            ]
        )

    return solve


def solve_if_definite(
    operator: Callable[[Array], Array], preconditioner: Solve, b: Array
) -> Array | None:
    """An inexact Newton step by conjugate gradients; `None` at negative curvature."""
    x, end = conjugate_gradients(
        MPI.COMM_SELF, operator, preconditioner, b, NEWTON_STEP, _MOST_CONJUGATE
    )
    return None if end is Termination.NEGATIVE_CURVATURE else x


class DeflatedCG:
    """Deflated conjugate gradients for a symmetric operator, however nearly singular it is.

    The operator is definite on the complement of its lowest `modes`. Its Schur complement on them
    is a small matrix with the same inertia, and is diagonalised.

    Args:
        weights: A diagonal preconditioner.

    Attributes:
        negative: The number of eigenvalues λ ≤ 0.
    """

    def __init__(self, operator: Linear, weights: Array, modes: Array, border: Array) -> None:
        self._operator = operator
        self._rows = np.linalg.qr(np.vstack([border, modes]).T)[0].T
        self._precondition = BorderedSolver(MPI.COMM_SELF, lambda r: r / weights, self._rows)
        modes = self._rows[len(border) :]
        self._extended = modes - self._on_complement(operator @ modes)
        small = self._extended @ (operator @ self._extended).T
        self._values, self._axes = np.linalg.eigh((small + small.T) / 2)
        self.negative = int(np.sum(self._values <= 0))

    def __call__(self, b: Array) -> Array:
        """Solve for `b`, or for each of its rows."""
        along = b @ self._extended.T @ self._axes / self._values @ self._axes.T
        return along @ self._extended + self._on_complement(np.atleast_2d(b)).reshape(b.shape)

    def _on_complement(self, b: Array) -> Array:
        """The solution on the complement of the modes, for all rows of `b` at once."""

        def projected(r: Array) -> Array:
            return r - r @ self._rows.T @ self._rows

        def operator(v: Array) -> Array:
            return projected(self._operator @ v)

        def precondition(r: Array) -> Array:
            # Rounding along the modes stays in the residual, and would hide its last digits.
            return self._precondition(projected(r))

        x, end = conjugate_gradients_by_rows(
            operator, precondition, projected(b), EXACT, _MOST_CONJUGATE
        )
        if end is not Termination.CONVERGED:
            raise ConvergenceError("The iteration that solves with the Hessian did not converge.")
        return x
