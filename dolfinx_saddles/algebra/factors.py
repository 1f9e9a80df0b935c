"""Sparse LDLᵀ, Cholesky and LU factorisations, and the inertia that they show.

PETSc calls LDLᵀ "cholesky" too. MUMPS computes it with 1-by-1 and 2-by-2 pivots, so that it exists
for any symmetric matrix.
"""

import math
import weakref
from dataclasses import dataclass
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.linalg

from ..support.errors import ConvergenceError
from ..support.parallel import Array
from ..support.progress import log_fallback
from .linear import FACTORISATIONS, Replicated, Solve, Solver, krylov_method
from .operators import Operator
from .petsc_options import PetscOptions

# PETSc's own test for a zero pivot is absolute, and so would depend on the units.
NO_PIVOT = 1e-300


@dataclass(frozen=True)
class FactorOptions:
    """The tuning constants of the sparse factorisations.

    Attributes:
        replicated: Up to this many unknowns each rank factorises the whole matrix, since messages
            would cost more.
        useful_ranks: A factorisation gains from up to so many ranks.
        replicated_if_crowded: Takes the place of `replicated` on more ranks than that.
        workspace: The extra workspace for delayed pivots, in percent, that MUMPS gets in turn.
        kept: The number of factorisations that are kept for their symbolic part.
    """

    replicated: int = 10_000
    useful_ranks: int = 16
    replicated_if_crowded: int = 40_000
    workspace: tuple[float, ...] = (100, 1000, 10_000)
    kept: int = 6


OPTIONS = FactorOptions()


def has_package(name: str) -> bool:
    """Whether PETSc was built with an external package, such as "mumps" or "hypre"."""
    return bool(PETSc.Sys.hasExternalPackage(name))


class Determinant(NamedTuple):
    """The logarithm of a determinant's modulus, and the number of eigenvalues λ ≤ 0."""

    logarithm: float
    negative: int


def dense_determinant(matrix: Array, border: Array) -> Determinant:
    """`Solvers.determinant` for a dense matrix, by the LDLᵀ of Bunch and Kaufman."""
    whole = np.block([[matrix, border.T], [border, np.zeros((len(border),) * 2)]])
    workspace = int(scipy.linalg.lapack.dsytrf_lwork(len(whole))[0])
    factors, pivots, _ = scipy.linalg.lapack.dsytrf(whole.T, 1, workspace, overwrite_a=True)
    diagonal, first = factors.diagonal(), np.flatnonzero(pivots < 0)[::2]
    # A 2-by-2 pivot has one eigenvalue of each sign, and so a negative determinant.
    pairs = diagonal[first] * diagonal[first + 1] - factors[first + 1, first] ** 2
    values = np.append(diagonal[pivots > 0], pairs)
    return Determinant(float(np.log(np.abs(values)).sum()), int(np.sum(values <= 0)) - len(border))


class Factor:
    """A factorised matrix, as a solver."""

    def __init__(self, solver: Solver, solve: Solve, options: PetscOptions) -> None:
        self._ksp, self._solve, self._options = solver.ksp, solve, options

    def __call__(self, b: Array) -> Array:
        """Solve for `b`, or for each of its rows."""
        return self._solve(b)

    @property
    def has_inertia(self) -> bool:
        """Whether this is LDLᵀ, and not another solver that the user's options name."""
        return bool(self._ksp.pc.getType() == "cholesky")

    def inertia(self) -> int:
        """The number of eigenvalues λ ≤ 0, which by Sylvester's law is that of D in LDLᵀ."""
        if _failure(self._ksp):
            raise ConvergenceError(
                "The factorisation that counts eigenvalues failed: the Hessian is not finite, or "
                "the memory ran out. Use a coarser mesh or more ranks."
            )
        with self._options.explaining():
            negative, zero, _ = self._ksp.pc.getFactorMatrix().getInertia()
        return int(negative + zero)

    def log_determinant(self) -> float:
        """log |det|, from the product of the pivots, which MUMPS keeps as mantissa and exponent."""
        if self._ksp.pc.getFactorSolverType() != "mumps":
            raise ValueError("Determinants need a factorisation by MUMPS, and a PETSc that has it.")
        factor = self._ksp.pc.getFactorMatrix()
        return math.log(abs(factor.getMumpsRinfog(12))) + factor.getMumpsInfog(34) * math.log(2)


class Factors:
    """Factorises the matrices of one mesh; those of one size must have one sparsity. Collective.

    Once a `Factor` is no longer referenced, the next one of its kind reuses its ordering and
    symbolic factorisation.

    Attributes:
        ranks: The number of ranks from which a factorisation gains.
        crowded: Whether the communicator has more ranks than that.
    """

    def __init__(self, comm: MPI.Intracomm, dim: int) -> None:
        self.comm, self.dim = comm, dim
        self.ranks = min(comm.size, OPTIONS.useful_ranks)
        self.crowded = comm.size > OPTIONS.useful_ranks
        self._kept: list[tuple[Any, Solver, weakref.ref[Factor]]] = []

    def __call__(
        self,
        matrix: Operator,
        options: PetscOptions,
        *,
        kind: str = "cholesky",
        definite: bool = False,
        often: bool = False,
        scaled: bool = True,
    ) -> Factor:
        """Factorise a matrix with the fastest package that suits it.

        Args:
            kind: "cholesky" or "lu".
            definite: Whether the matrix is known to be positive definite.
            often: Whether the matrix needs no pivoting, and hundreds of solves will follow.
            scaled: Whether MUMPS equilibrates the matrix first.
        """
        most = OPTIONS.replicated_if_crowded if self.crowded else OPTIONS.replicated
        mat, replicated = matrix.mat, self.comm.size > 1 and matrix.mat.size[0] <= most
        if replicated:
            PETSc.garbage_cleanup(self.comm)
            everything = PETSc.IS().createStride(mat.size[0], comm=PETSc.COMM_SELF)
            mat = mat.createSubMatrices(everything, everything)[0]
            mat.setOption(PETSc.Mat.Option.SYMMETRIC, kind == "cholesky")
        package = "mumps" if has_package("mumps") else "petsc"
        if often and self.comm.size == 1 and self.dim < 3:
            # PETSc's own factorisation takes the longest, but its solves are the quickest.
            package = "petsc"
        elif definite and mat.comm.size == 1 and has_package("cholmod"):
            # A user's options for the factorisation refer to the default of every build.
            package = package if options.only("pc_", "mat_").values else "cholmod"
        key = mat.size, package, kind, scaled, options.prefix, repr(options.values)
        reused = self._refactorised(key, mat)
        solver = reused or self._factorised(mat.copy(), options, package, kind, scaled)
        ranges = matrix.mat.getOwnershipRanges()
        solve = Replicated(self.comm, solver, ranges) if replicated else solver
        factor = Factor(solver, solve, options)
        if solver.ksp.pc.getType() in FACTORISATIONS and not _failure(solver.ksp):
            self._kept = [*self._kept, (key, solver, weakref.ref(factor))][-OPTIONS.kept :]
        return factor

    def _refactorised(self, key: Any, mat: PETSc.Mat) -> Solver | None:
        """A numerical factorisation in the storage of an unused one, if there is one."""
        idle = sum(2**i for i, (k, _, user) in enumerate(self._kept) if k == key and not user())
        # The garbage collector may have been quicker on another rank.
        if not (idle := self.comm.allreduce(idle, MPI.BAND)):
            return None
        solver = self._kept.pop(idle.bit_length() - 1)[1]
        own = solver.ksp.getOperators()[0]
        mat.copy(own, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        solver.ksp.setOperators(own)
        solver.ksp.setUp()
        return None if _failure(solver.ksp) else solver

    def _factorised(
        self, mat: PETSc.Mat, options: PetscOptions, package: str, kind: str, scaled: bool
    ) -> Solver:
        if options.values.get("pc_type", kind) not in FACTORISATIONS:
            # A user who names another preconditioner wants an iteration around it.
            return Solver(krylov_method(mat, "gmres"), options, {}).exact()
        if mat.comm.size > 1 and package != "mumps":
            raise ValueError("Runs on several ranks need a PETSc that was built with MUMPS.")
        defaults: dict[str, Any] = {"pc_type": kind, "pc_factor_mat_solver_type": package}
        if package == "petsc":
            defaults |= {"pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": NO_PIVOT}
        for workspace in OPTIONS.workspace:
            if package == "mumps":
                defaults |= {
                    "mat_mumps_icntl_13": 1,  # without it, the inertia is wrong in parallel
                    "mat_mumps_icntl_24": 1,  # inertia needs null pivots detected,
                    "mat_mumps_cntl_3": 1e-30,  # but small cells must not pass for them
                    "mat_mumps_icntl_33": 1,  # the determinant
                    "mat_mumps_icntl_14": workspace,
                    "mat_mumps_icntl_7": 2 if self.dim < 3 else 7,  # minimum fill is quick in 2D
                } | ({} if scaled else {"mat_mumps_icntl_8": 0})
            solver = Solver(krylov_method(mat, "preonly"), options, defaults)
            if _failure(solver.ksp) != PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
                break
            log_fallback("a factorisation with more workspace")
        return solver


def _failure(ksp: PETSc.KSP) -> int:
    """PETSc's reason why a factorisation failed on some rank, or 0. Collective."""
    return int(ksp.comm.tompi4py().allreduce(abs(ksp.pc.getFailedReason()), MPI.MAX))
