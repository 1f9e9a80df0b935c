"""Linear solvers for operators that are a diagonal plus a product on the grid."""

from collections.abc import Callable
from functools import cached_property

from mpi4py import MPI

import numpy as np

from ...algebra.linear import Held, Solve, Solver, krylov_method
from ...algebra.operators import Linear, Shell
from ...algebra.options import Options
from ...support.errors import ConvergenceError
from ...support.parallel import Array

# Each Newton step gains four digits, so that three or four reach rounding.
NEWTON_STEP = 1e-4
# The relative residual of a solve that counts as exact.
EXACT = 1e-11
# GMRES takes about as many steps as there are unstable modes, and is never restarted.
_MOST_ITERATIONS = 400
# Conjugate gradients take about the root of the ratio of the curvatures in steps.
_MOST_CONJUGATE = 5000


class Krylov:
    """GMRES for operators of one size; each is scaled to the identity plus a compact part."""

    def __init__(self, size: int, options: Options, rtol: float) -> None:
        self._size, self._options, self._rtol = size, options, rtol

    def solver(self, operator: Callable[[Array], Array], weights: Array, held: Array) -> Solve:
        """On the vectors that are orthogonal to the rows `held`; `weights` is like its diagonal."""
        scale = 1 / np.sqrt(weights)
        normals = np.linalg.qr((held * scale).T)[0].T if len(held) else held

        def tangent(v: Array) -> Array:
            return v - v @ normals.T @ normals if len(held) else v

        def scaled(v: Array) -> Array:
            if not len(held):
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
        ksp = krylov_method(shell.matrix(MPI.COMM_SELF, self._size), "gmres", self._rtol)
        ksp.pc.setType("none")
        ksp.setGMRESRestart(_MOST_ITERATIONS)
        ksp.setTolerances(max_it=_MOST_ITERATIONS)
        return shell, Solver(ksp, self._options.only("ksp_"), {}).exact()


def conjugate_gradients(
    operator: Callable[[Array], Array], preconditioner: Solve, b: Array
) -> Array | None:
    """A Newton step, cut off at the limit on iterations; `None` at negative curvature."""
    x, direction, first, previous = np.zeros_like(b), np.zeros_like(b), 0.0, 1.0
    for _ in range(_MOST_CONJUGATE):
        square = float(b @ (fall := preconditioner(b)))
        if square <= NEWTON_STEP**2 * (first := first or square):
            break
        direction, previous = fall + square / previous * direction, square
        if not (curvature := direction @ (image := operator(direction))) > 0:
            return None
        x, b = x + square / curvature * direction, b - square / curvature * image
    return x


class Eliminated:
    """Solves with a symmetric operator however nearly singular it is. Beside its lowest `modes` it
    is definite, and what is left on them is a small matrix with the same inertia.

    Attributes:
        negative: The number of its eigenvalues that are not positive.
    """

    def __init__(self, operator: Linear, weights: Array, modes: Array, held: Array) -> None:
        self._operator = operator
        self._rows = np.linalg.qr(np.vstack([held, modes]).T)[0].T
        self._precondition = Held(MPI.COMM_SELF, lambda r: r / weights, self._rows)
        modes = self._rows[len(held) :]
        self._extended = modes - self._beside(operator @ modes)
        small = self._extended @ (operator @ self._extended).T
        self._values, self._axes = np.linalg.eigh((small + small.T) / 2)
        self.negative = int(np.sum(self._values <= 0))

    def __call__(self, b: Array) -> Array:
        """Solve for `b`, or for each of its rows."""
        along = b @ self._extended.T @ self._axes / self._values @ self._axes.T
        return along @ self._extended + self._beside(np.atleast_2d(b)).reshape(b.shape)

    def _beside(self, b: Array) -> Array:
        """Conjugate gradients for all rows at once, which then share each transform."""
        x, direction, residual = np.zeros_like(b), np.zeros_like(b), b
        first = previous = np.ones(len(b))
        for iteration in range(_MOST_CONJUGATE):
            residual = residual - residual @ self._rows.T @ self._rows
            fall = self._precondition(residual)
            squares = np.einsum("ij,ij->i", residual, fall)
            first = first if iteration else squares
            if not (active := squares > EXACT**2 * np.abs(first)).any():
                return x
            direction = fall + np.where(active, squares / previous, 0.0)[:, None] * direction
            image, previous = self._operator @ direction, squares
            bends = np.einsum("ij,ij->i", direction, image)
            if not (bends[active] > 0).all():
                break
            lengths = np.where(active, squares / bends, 0.0)[:, None]
            x, residual = x + lengths * direction, residual - lengths * image
        raise ConvergenceError("The iteration that solves with the Hessian did not converge.")
