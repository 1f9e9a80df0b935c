"""The one place that picks linear solvers."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse.linalg

from ..errors import ConvergenceError
from ..parallel import Array, dot
from .operators import Operator, Shell, through_petsc
from .options import Options

Solve = Callable[[Array], Array]

# Unknowns, by dimension, up to which a factorisation beats multigrid, and up to which it is
# still affordable where nothing else is as reliable.
_SMALL = {1: math.inf, 2: 20_000, 3: 10_000}
_AFFORDABLE = {1: math.inf, 2: 1_000_000, 3: 60_000}

# Up to this many unknowns every rank factorises the whole matrix, since messages would cost more.
_REPLICATED = 10_000

# The extra room for the pivots of an indefinite matrix, in percent; MUMPS says when it needs more.
_PIVOT_ROOM = (100, 1000, 10_000)
_FACTORISATIONS = ("lu", "cholesky")
# PETSc's own test for a zero pivot is absolute, and so would depend on the units.
_NO_PIVOT = 1e-300
# One application of a preconditioner that leaves this relative residual is no solve.
_INEXACT = 1e-6

_REASONS = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if k.startswith("DIVERGED")}


class Solver:
    """A PETSc KSP as a function of NumPy arrays, which raises if it fails."""

    def __init__(self, ksp: PETSc.KSP, options: Options, defaults: dict[str, Any]) -> None:
        PETSc.garbage_cleanup(ksp.comm)
        self.ksp, self._options = ksp, options
        self.shells: list[Shell] = []
        self._solution, self._right = ksp.getOperators()[0].createVecs()
        with options.applied(ksp, defaults):
            ksp.setUp()
            ksp.setUpOnBlocks()
        factorised = ksp.getType() == "preonly" and ksp.pc.getType() in _FACTORISATIONS
        self._takes_blocks = factorised and ksp.pc.getFactorSolverType() == "mumps"

    def __call__(self, b: Array) -> Array:
        """Solve for `b`, or for each of its rows."""
        if b.ndim == 1 or len(b) < 2 or not self._takes_blocks:
            return through_petsc(self._solve, b, self._right, self._solution)
        # A factorisation is read from memory once for the whole block.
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
        """The solver, after refusing options that make it a mere preconditioner."""
        if self.ksp.getType() == "preonly" and self.ksp.pc.getType() not in _FACTORISATIONS:
            matrix, comm = Operator(self.ksp.getOperators()[0]), self.ksp.comm.tompi4py()
            b = matrix @ np.random.default_rng(comm.rank).standard_normal(self._right.local_size)
            residual = b - matrix @ self(b)
            if not dot(comm, residual, residual) <= _INEXACT**2 * dot(comm, b, b):
                raise ValueError(
                    f"The petsc_options {dict(self._options.values)} apply a preconditioner once "
                    "where a system must be solved. Leave out ksp_type, or name an iteration."
                )
        return self

    def _solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        with self._options.explaining():
            self.ksp.solve(b, x)
        self._check()

    def _check(self) -> None:
        if (reason := self.ksp.getConvergedReason()) < 0:
            raise ConvergenceError(
                f"The linear solver {self._options.prefix!r} failed ({_REASONS[reason]}): "
                "its matrix is singular or not finite, or petsc_options must name a stronger one."
            )


class Replicated:
    """A solver of which every rank has its own copy, for a small distributed system."""

    def __init__(self, comm: MPI.Intracomm, solver: "Solver | Replicated", ranges: Array) -> None:
        self._comm, self._solver, self._ranges = comm, solver, ranges
        self.ksp: PETSc.KSP = solver.ksp

    def __call__(self, b: Array) -> Array:
        """Solve for `b`, or for each of its rows."""
        whole = np.empty((self._ranges[-1], *b.shape[:-1]))
        counts = np.diff(self._ranges) * math.prod(b.shape[:-1])
        self._comm.Allgatherv(np.ascontiguousarray(b.T), [whole, counts])
        start, stop = self._ranges[self._comm.rank : self._comm.rank + 2]
        return self._solver(whole.T)[..., start:stop].copy()


class Held:
    """Restricts a symmetric solver to the vectors that are orthogonal to some rows."""

    def __init__(self, comm: MPI.Intracomm, solve: Solve, rows: Array) -> None:
        self._comm, self._solve, self._rows = comm, solve, rows
        self._responses = solve(rows)
        self.schur = dot(comm, rows, self._responses)

    def __call__(self, b: Array) -> Array:
        """Solve with a Lagrange multiplier for each row."""
        x = self._solve(b)
        multipliers = np.linalg.solve(self.schur, dot(self._comm, self._rows, x))
        return x - multipliers.T @ self._responses


class Solvers:
    """Makes the linear solvers for the matrices of one discretization.

    Args:
        size: The number of unknowns on all ranks.
        held: Rows that solutions are orthogonal to; there may be none.
        hierarchy: The prolongations from coarser meshes up to this one.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        dim: int,
        size: int,
        options: Options,
        held: Array,
        hierarchy: Sequence[Operator] = (),
    ) -> None:
        self.comm, self.dim, self.size, self.options, self.held = comm, dim, size, options, held
        self.small = size <= _SMALL[dim]
        self.hierarchy = () if self.small else hierarchy
        self.affordable = size <= _AFFORDABLE[dim]
        self.favour_direct = self.small or (dim == 2 and self.affordable and not hierarchy)

    def definite(self, matrix: Operator) -> Solve:
        """For a positive definite matrix."""
        direct = self.favour_direct
        return self._hold(self.direct(matrix) if direct else self.multigrid(matrix, exact=True))

    def preconditioner(self, matrix: Operator, *, often: bool = False) -> Solve:
        """The same, but one multigrid cycle may stand in for the inverse."""
        direct = self.favour_direct
        return self._hold(self.direct(matrix, often=often) if direct else self.multigrid(matrix))

    def indefinite(self, matrix: Operator, preconditioner: Solve) -> Solve:
        """For a symmetric matrix, given a definite solver for its principal part."""
        if self.favour_direct or self.size <= 2 * _SMALL[self.dim]:
            return self._hold(self.direct(matrix))
        # With held rows the preconditioner is only semidefinite, which MINRES takes for a fault.
        return self.krylov(
            matrix.mat, "gmres" if len(self.held) else "minres", preconditioner, 1e-7
        )

    def multigrid(self, matrix: Operator, *, exact: bool = False) -> Solver:
        """One cycle for a positive definite matrix, or conjugate gradients around it."""
        ksp = self._ksp(matrix.mat, "cg" if exact else "preonly")
        options = self.options if exact else self.options.only("pc_", "mg_", "mat_")
        solver = Solver(ksp, options, self._multigrid(ksp))
        return solver.exact() if exact else solver

    def krylov(self, mat: PETSc.Mat, kind: str, preconditioner: Solve, rtol: float) -> Solver:
        """A Krylov method with a given preconditioner."""
        ksp = self._ksp(mat, kind, rtol)
        shell = Shell(preconditioner).precondition(ksp)
        solver = Solver(ksp, self.options.only("ksp_"), {})
        solver.shells.append(shell)
        return solver.exact()

    def counting(self, matrix: Operator) -> tuple[Solve, int]:
        """A solver for a symmetric matrix, and its number of eigenvalues that are not positive."""
        options = self.options.within("inertia_")
        if options.values.get("pc_type", "cholesky") != "cholesky":
            raise ValueError("Only inertia_pc_type cholesky can count eigenvalues; leave it out.")
        solver = self._factorise(matrix, options, _mumps(), "cholesky")
        if _failure(solver.ksp):
            raise ConvergenceError(
                "The factorisation that counts eigenvalues failed: the Hessian is not finite, or "
                "the memory ran out. Use a coarser mesh or more ranks."
            )
        with options.explaining():
            negative, zero, _ = solver.ksp.pc.getFactorMatrix().getInertia()
        solve = self._hold(solver)
        if isinstance(solve, Held):
            negative -= int((np.linalg.eigvalsh(solve.schur) <= 0).sum())
        return solve, negative + zero

    def direct(self, matrix: Operator, *, often: bool = False, kind: str = "cholesky") -> Solve:
        """A factorisation. PETSc's own takes longer than MUMPS and does not pivot, but then
        solves three times as fast: it pays for a matrix that needs no pivots and is used `often`.
        """
        own = often and self.comm.size == 1 and self.dim < 3
        return self._factorise(matrix, self.options, _mumps() and not own, kind)

    def _factorise(
        self, matrix: Operator, options: Options, mumps: bool, kind: str
    ) -> Solver | Replicated:
        if self.comm.size > 1 and matrix.mat.size[0] <= _REPLICATED:
            PETSc.garbage_cleanup(self.comm)
            everything = PETSc.IS().createStride(matrix.mat.size[0], comm=PETSc.COMM_SELF)
            whole = matrix.mat.createSubMatrices(everything, everything)[0]
            whole.setOption(PETSc.Mat.Option.SYMMETRIC, kind == "cholesky")
            alone = Solvers(MPI.COMM_SELF, self.dim, self.size, options, self.held[:0])
            solver = alone._factorise(Operator(whole), options, mumps, kind)
            return Replicated(self.comm, solver, matrix.mat.getOwnershipRanges())
        if options.values.get("pc_type", kind) not in _FACTORISATIONS:
            # A user who names another preconditioner wants an iteration around it.
            return Solver(self._ksp(matrix.mat, "gmres"), options, {}).exact()
        if self.comm.size > 1 and not mumps:
            raise ValueError("Runs on several ranks need a PETSc that was built with MUMPS.")
        if not mumps:
            own = {"pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": _NO_PIVOT}
            return Solver(self._ksp(matrix.mat, "preonly"), options, {"pc_type": kind} | own)
        for room in _PIVOT_ROOM:
            defaults = {
                "pc_type": kind,
                "pc_factor_mat_solver_type": "mumps",
                "mat_mumps_icntl_13": 1,  # without it, the inertia is wrong in parallel
                "mat_mumps_icntl_24": 1,  # inertia needs null pivots detected,
                "mat_mumps_cntl_3": 1e-30,  # but small cells must not pass for them
                "mat_mumps_icntl_14": room,
                "mat_mumps_icntl_7": 2 if self.dim < 3 else 7,  # minimum fill is quick in 2D
            }
            solver = Solver(self._ksp(matrix.mat, "preonly"), options, defaults)
            if _failure(solver.ksp) != PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
                break
        return solver

    def _ksp(self, mat: PETSc.Mat, kind: str, rtol: float = 1e-11) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self.comm)
        ksp.setOperators(mat)
        ksp.setType(kind)
        ksp.setTolerances(rtol=rtol, max_it=2000)
        ksp.setGMRESRestart(100)
        return ksp

    def _multigrid(self, ksp: PETSc.KSP) -> dict[str, Any]:
        """Geometric multigrid where refinement has left a hierarchy, else algebraic."""
        smoother: dict[str, Any] = {
            "mg_levels_ksp_type": "richardson",
            "mg_levels_ksp_max_it": 1,
            "mg_levels_pc_type": "sor",
        }
        if not self.hierarchy:
            return smoother | {"pc_type": "gamg", "mg_coarse_sub_pc_factor_zeropivot": _NO_PIVOT}
        # The levels take their prefix from this one when they are made.
        ksp.setOptionsPrefix(self.options.petsc_prefix)
        ksp.pc.setType("mg")
        ksp.pc.setMGLevels(len(self.hierarchy) + 1)
        for level, prolongation in enumerate(self.hierarchy, start=1):
            ksp.pc.setMGInterpolation(level, prolongation.mat)
        coarse = {"mg_coarse_pc_type": "gamg"}
        if self.hierarchy[0].mat.size[1] <= _SMALL[self.dim] and _mumps():
            coarse = {
                "mg_coarse_pc_type": "cholesky",
                "mg_coarse_pc_factor_mat_solver_type": "mumps",
                "mg_coarse_mat_mumps_icntl_7": "2",
            }
        return smoother | coarse | {"pc_mg_galerkin": "both"}

    def _hold(self, solve: Solve) -> Solve:
        return Held(self.comm, solve, self.held) if len(self.held) else solve


def complex_solver(first: Operator, weight: complex, second: Operator) -> Solve:
    """A factorisation of `first + weight * second` on one rank, which real PETSc cannot make.

    It needs no pivots if the real part is positive definite and both matrices are symmetric.
    """
    starts, columns, values = first.mat.getValuesCSR()
    matrix = scipy.sparse.csc_array(
        (values + weight * second.mat.getValuesCSR()[2], columns, starts)
    )
    factors = scipy.sparse.linalg.splu(
        matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
    )
    return lambda b: factors.solve(b.T.astype(complex)).T


def _failure(ksp: PETSc.KSP) -> int:
    """PETSc's reason why a factorisation failed on some rank, or 0. Collective."""
    return int(ksp.comm.tompi4py().allreduce(abs(ksp.pc.getFailedReason()), MPI.MAX))


def _mumps() -> bool:
    return bool(PETSc.Sys.hasExternalPackage("mumps"))
