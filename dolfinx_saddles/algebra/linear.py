"""Linear solvers as functions of NumPy arrays."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..support.errors import ConvergenceError
from ..support.parallel import Array, dot
from .operators import Operator, through_petsc
from .petsc_options import PetscOptions
from .shell import Shell, call_petsc

Solve = Callable[[Array], Array]
"""Solves for a vector, or for each row of a block."""

FACTORISATIONS = ("lu", "cholesky")
# This multiple of the metric keeps the Hessian of a symmetric problem from being exactly singular.
REGULARISED = 1e-11
# The relative residual of an iterative solve that stands in for a direct one.
EXACT = 1e-11


@dataclass(frozen=True)
class KrylovOptions:
    """The tuning constants of PETSc's Krylov methods.

    Attributes:
        max_iterations: The limit on the iterations of a solve.
        restart: GMRES restarts this late, since restarts make it stall on an indefinite matrix.
        max_residual: The relative residual that a solve may leave if PETSc has not tested it.
    """

    max_iterations: int = 2000
    restart: int = 100
    max_residual: float = 1e-6


OPTIONS = KrylovOptions()

_Reason = PETSc.KSP.ConvergedReason
_REASONS = {value: name for name, value in vars(_Reason).items() if name.isupper()}
# The other positive reasons end an iteration for other causes than a small residual: a count of
# steps, negative curvature, a trust radius, or a least-squares solution.
_SOLVED = (_Reason.CONVERGED_RTOL, _Reason.CONVERGED_ATOL, _Reason.CONVERGED_HAPPY_BREAKDOWN)


def krylov_method(mat: PETSc.Mat, kind: str, rtol: float = EXACT) -> PETSc.KSP:
    """A KSP that is yet to be configured and set up."""
    ksp = PETSc.KSP().create(mat.comm)
    ksp.setOperators(mat)
    ksp.setType(kind)
    ksp.setTolerances(rtol=rtol, atol=0.0, max_it=OPTIONS.max_iterations)
    ksp.setGMRESRestart(OPTIONS.restart)
    return ksp


class Solver:
    """A PETSc KSP that raises if it fails. It keeps alive the `shells` that the KSP calls."""

    def __init__(
        self, ksp: PETSc.KSP, options: PetscOptions, defaults: Mapping[str, Any], *shells: Shell
    ) -> None:
        PETSc.garbage_cleanup(ksp.comm)
        self.ksp, self._options, self._shells = ksp, options, shells
        self._solution, self._right = ksp.getOperators()[0].createVecs()
        with options.applied(ksp, defaults):
            ksp.setUp()
            ksp.setUpOnBlocks()
        factorised = ksp.getType() == "preonly" and ksp.pc.getType() in FACTORISATIONS
        self._takes_blocks = factorised and ksp.pc.getFactorSolverType() in ("mumps", "cholmod")

    def __call__(self, b: Array) -> Array:
        """Solve for `b`, or for each of its rows."""
        if b.ndim == 1 or len(b) < 2 or not self._takes_blocks:
            return through_petsc(self._solve, b, self._right, self._solution)
        # A factorisation is read from memory once for the gathered block.
        sizes = (self._right.getSizes(), (None, len(b)))
        right = PETSc.Mat().createDense(sizes, array=b.flatten(), comm=self.ksp.comm)
        solutions = right.duplicate()
        with self._options.explaining():
            self.ksp.matSolve(right, solutions)
        result = solutions.getDenseArray().T.copy()
        right.destroy()
        solutions.destroy()
        self._check()
        return result

    def exact(self) -> "Solver":
        """Return the solver, after refusing options that make it a mere preconditioner."""
        if self.ksp.getType() == "preonly" and self.ksp.pc.getType() not in FACTORISATIONS:
            matrix, comm = Operator(self.ksp.getOperators()[0]), self.ksp.comm.tompi4py()
            b = matrix @ np.random.default_rng(comm.rank).standard_normal(self._right.local_size)
            residual = b - matrix @ self(b)
            if not dot(comm, residual, residual) <= OPTIONS.max_residual**2 * dot(comm, b, b):
                raise ValueError(
                    f"The petsc_options {dict(self._options.values)} apply a preconditioner once "
                    "where a system must be solved. Leave out ksp_type, or name an iteration."
                )
        return self

    def _solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        with self._options.explaining():
            call_petsc(self._minres if self.ksp.getType() == "minres" else self.ksp.solve, b, x)
        self._check()

    def _minres(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve with `b` scaled to unit length in the norm of the preconditioner.

        PETSc's MINRES has absolute limits on the solution in that norm, which has units.
        """
        scaled, atol = b.duplicate(), self.ksp.atol
        self.ksp.pc.apply(b, scaled)
        # A power of two changes no digit.
        length = math.ldexp(1.0, math.frexp(abs(b.dot(scaled)))[1] // 2)
        scaled.array_w[:] = b.array_r / length
        try:
            self.ksp.atol = atol / length
            self.ksp.solve(scaled, x)
        finally:
            self.ksp.atol = atol
        x.scale(length)

    def _check(self) -> None:
        """Raise unless the reason why the KSP stopped, or else the true residual, shows a solution.

        A "preonly" KSP has no residual test; `exact` tests it once, where that is needed.
        """
        reason, untested = self.ksp.getConvergedReason(), self.ksp.getType() == "preonly"
        if reason in _SOLVED or (reason > 0 and (untested or self._solves())):
            return
        raise ConvergenceError(
            f"The linear solver {self._options.prefix!r} failed ({_REASONS.get(reason, reason)}): "
            "its matrix is singular or not finite, or petsc_options must name a stronger one."
        )

    def _solves(self) -> bool:
        """Whether the true residual of the system that is being solved is small."""
        residual = self._right.duplicate()
        call_petsc(self.ksp.getOperators()[0].mult, self._solution, residual)
        residual.axpy(-1.0, self._right)
        rtol = max(self.ksp.rtol, OPTIONS.max_residual)
        return bool(residual.norm() <= rtol * self._right.norm())


class Replicated:
    """A solver for a small distributed system, of which every rank has a sequential copy."""

    def __init__(self, comm: MPI.Intracomm, solver: Solve, ranges: Array) -> None:
        self._comm, self._solver, self._ranges = comm, solver, ranges

    def __call__(self, b: Array) -> Array:
        """Solve for `b`, or for each of its rows."""
        gathered = np.empty((self._ranges[-1], *b.shape[:-1]))
        counts = np.diff(self._ranges) * math.prod(b.shape[:-1])
        self._comm.Allgatherv(np.ascontiguousarray(b.T), [gathered, counts])
        start, stop = self._ranges[self._comm.rank : self._comm.rank + 2]
        return self._solver(gathered.T)[..., start:stop].copy()


class BorderedSolver:
    """Solves the bordered system A x + Bᵀ m = b, B x = 0 by block elimination.

    Args:
        solve: The inverse of the symmetric matrix A, or a preconditioner for it.
        rows: The few dense rows of B.

    Attributes:
        responses: The rows of B A⁻¹.
        schur: The Schur complement B A⁻¹ Bᵀ.
    """

    def __init__(self, comm: MPI.Intracomm, solve: Solve, rows: Array) -> None:
        self._comm, self._solve, self._rows = comm, solve, rows
        self.responses = solve(rows)
        self.schur = dot(comm, rows, self.responses)

    def __call__(self, b: Array) -> Array:
        """The solution x for `b`, or for each of its rows."""
        return self.projected(self._solve(b))

    def multipliers(self, unconstrained: Array) -> Array:
        """m, given the solution A⁻¹b of the system without the border."""
        return np.linalg.solve(self.schur, dot(self._comm, self._rows, unconstrained))

    def projected(self, unconstrained: Array) -> Array:
        """x, given that solution."""
        return unconstrained - self.multipliers(unconstrained).T @ self.responses
