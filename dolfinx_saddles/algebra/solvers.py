"""The one place that picks linear solvers."""

import math
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse.linalg

from ..support.errors import ConvergenceError
from ..support.parallel import Array, anywhere, dot
from .factors import NO_PIVOT, Factor, Factors, has_package
from .linear import BorderedSolver, Solve, Solver, krylov_method
from .operators import Operator, Shell
from .petsc_options import PetscOptions

# Unknowns, by dimension, up to which a factorisation beats multigrid, and up to which it is
# still affordable on one rank where nothing else is as reliable.
_SMALL = {1: math.inf, 2: 20_000, 3: 10_000}
_AFFORDABLE = {1: math.inf, 2: 1_000_000, 3: 60_000}
# The relative residual of an iterated Newton step: two such steps reach solver precision.
_NEWTON_STEP = 1e-7
# The relative residual of a solve whose error would show as roughness in a state.
_ROUNDING = 1e-14
# What a diagonal has beyond this multiple of the metric's, as from a penalty, is preconditioned.
_STIFFER = 4.0
# So many earlier solutions make a first guess: some six steps of a flow, with two solves each.
_REMEMBERED = 12
SOR_SMOOTHER: dict[str, Any] = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
# A symmetric V-cycle with the low-complexity coarsening of De Sterck, Yang and Heys ("Reducing
# complexity in parallel algebraic multigrid preconditioners"). With its defaults, hypre
# is slower than GAMG.
BOOMERAMG: dict[str, Any] = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_agg_nl": 1,
    "pc_hypre_boomeramg_no_CF": True,
    "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
    "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
}


class Solvers:
    """Makes the linear solvers for the matrices of one discretization.

    Args:
        size: The number of unknowns on all ranks.
        held: Rows that solutions are orthogonal to; there may be none.
        hierarchy: The prolongations from coarser meshes up to this one.

    Attributes:
        direct_pays: Whether a factorisation that serves many solves beats multigrid.
        favour_direct: Whether one that serves a few does.
    """

    def __init__(
        self,
        factors: Factors,
        size: int,
        options: PetscOptions,
        border: Array,
        hierarchy: Sequence[Operator] = (),
    ) -> None:
        self._factors, self.size, self.options, self.border = factors, size, options, border
        self.comm: MPI.Intracomm = factors.comm
        self.dim = dim = factors.dim
        self.small = size <= _SMALL[dim]
        self.hierarchy = () if self.small else hierarchy
        # Its work grows at most with the square of the size, and the ranks share it.
        self.affordable = size <= _AFFORDABLE[dim] * math.sqrt(factors.ranks)
        planar = dim == 2 and size <= _AFFORDABLE[dim] and not factors.crowded
        self.direct_pays = self.small or planar
        self.favour_direct = self.small or (planar and not hierarchy)

    def bordered(self, border: Array) -> "Solvers":
        """The same for solutions that are orthogonal to other rows."""
        return Solvers(self._factors, self.size, self.options, border, self.hierarchy)

    def well_conditioned(self, matrix: Operator) -> Solve:
        """For a mass matrix, which its diagonal preconditions on any mesh."""
        ksp = krylov_method(matrix.mat, "cg", _ROUNDING)
        return self._bordered(Solver(ksp, self.options.within("mass_"), {"pc_type": "jacobi"}))

    def definite(self, matrix: Operator) -> Solve:
        """For a positive definite matrix."""
        if self.favour_direct:
            return self._bordered(self.direct(matrix, definite=True))
        return self._bordered(self.multigrid(matrix, exact=True))

    def preconditioner(self, matrix: Operator, *, often: bool = False) -> Solve:
        """A factorisation of a positive definite matrix, or one multigrid cycle for it."""
        if self.favour_direct:
            return self._bordered(self.direct(matrix, definite=True, often=often))
        return self._bordered(self.multigrid(matrix))

    def indefinite(self, matrix: Operator, preconditioner: Solve) -> Solve:
        """For a symmetric matrix, given a definite solver for its principal part."""
        if self.favour_direct or self.size <= 2 * _SMALL[self.dim]:
            return self._bordered(self.direct(matrix))
        # With held rows the preconditioner is only semidefinite, which MINRES takes for a fault.
        return self.krylov(
            matrix.mat, "gmres" if len(self.border) else "minres", preconditioner, _NEWTON_STEP
        )

    def if_definite(
        self, matrix: Operator, b: Array, metric: Operator, preconditioner: Solve
    ) -> Array | None:
        """Solve with a symmetric matrix; `None` if it proves not to be positive definite.

        A factorisation shows that by its inertia, and conjugate gradients by negative curvature.

        Args:
            metric: A definite matrix like its principal part, for which `preconditioner` solves.
        """
        try:
            if self.favour_direct or self.size <= 2 * _SMALL[self.dim]:
                factor = self._factors(matrix, self.options)
                if factor.has_inertia:
                    solve, negative = self._with_inertia(factor)
                    return None if negative else solve(b)
            excess = matrix.diagonal() - _STIFFER * metric.diagonal()
            if anywhere(self.comm, excess > 0):
                preconditioner = self.preconditioner(metric.plus_diagonal(np.maximum(excess, 0.0)))
            x = self.krylov(matrix.mat, "cg", preconditioner, _NEWTON_STEP)(b)
            # PETSc objects only to curvatures of both signs.
            return x if dot(self.comm, x, b) >= 0 else None
        except ConvergenceError:
            return None

    def multigrid(self, matrix: Operator, *, exact: bool = False, plain: bool = False) -> Solver:
        """One cycle for a positive definite matrix, or conjugate gradients around it.

        `plain` aggregates make the cheapest cycle, which is as good if the matrix is mostly mass.
        """
        ksp = krylov_method(matrix.mat, "cg" if exact else "preonly")
        options = self.options if exact else self.options.only("pc_", "mg_", "mat_")
        solver = Solver(ksp, options, self._multigrid(ksp, plain))
        return solver.exact() if exact else solver

    def krylov(
        self,
        mat: PETSc.Mat,
        kind: str,
        preconditioner: Solve,
        rtol: float,
        *shells: Shell,
        often: bool = False,
    ) -> Solver:
        """A Krylov method with a given preconditioner; `shells` are those behind `mat`.

        One that is used `often` starts from the best combination of its latest solutions.
        """
        ksp = krylov_method(mat, kind, rtol)
        shell = Shell(preconditioner).precondition(ksp)
        defaults = {"ksp_guess_type": "pod", "ksp_guess_pod_size": _REMEMBERED} if often else {}
        return Solver(ksp, self.options.only("ksp_"), defaults, shell, *shells).exact()

    def counting(self, matrix: Operator, *, scaled: bool = True) -> tuple[Solve, int]:
        """A solver for a symmetric matrix, and its number of eigenvalues that are not positive.

        One that is all but definite needs few pivots, and a fifth less time if it is not `scaled`.
        """
        options = self.options.within("inertia_")
        if options.values.get("pc_type", "cholesky") != "cholesky":
            raise ValueError("Only inertia_pc_type cholesky can count eigenvalues; leave it out.")
        return self._with_inertia(self._factors(matrix, options, scaled=scaled))

    def _with_inertia(self, factor: Factor) -> tuple[Solve, int]:
        count, solve = factor.inertia(), self._bordered(factor)
        if isinstance(solve, BorderedSolver):
            count -= int((np.linalg.eigvalsh(solve.schur) <= 0).sum())
        return solve, count

    def direct(
        self,
        matrix: Operator,
        *,
        definite: bool = False,
        often: bool = False,
        kind: str = "cholesky",
    ) -> Solve:
        """A factorisation; `Factors` describes the arguments."""
        return self._factors(matrix, self.options, kind=kind, definite=definite, often=often)

    def _multigrid(self, ksp: PETSc.KSP, plain: bool) -> dict[str, Any]:
        """Geometric multigrid where refinement has left a hierarchy, else algebraic."""
        if not self.hierarchy:
            # A user's options for the preconditioner refer to the default of every build.
            if has_package("hypre") and not plain and not self.options.only("pc_", "mg_").values:
                return BOOMERAMG
            gamg = {"pc_type": "gamg", "mg_coarse_sub_pc_factor_zeropivot": NO_PIVOT}
            return SOR_SMOOTHER | gamg | ({"pc_gamg_agg_nsmooths": 0} if plain else {})
        # The levels take their prefix from this one when they are made.
        ksp.setOptionsPrefix(self.options.petsc_prefix)
        ksp.pc.setType("mg")
        ksp.pc.setMGLevels(len(self.hierarchy) + 1)
        for level, prolongation in enumerate(self.hierarchy, start=1):
            ksp.pc.setMGInterpolation(level, prolongation.mat)
        coarse: dict[str, Any] = {
            "mg_coarse_pc_type": "gamg",
            "mg_coarse_mg_coarse_sub_pc_factor_zeropivot": NO_PIVOT,
        }
        # On many ranks the algebraic levels are better, since they retreat to fewer and fewer.
        small = self.hierarchy[0].mat.size[1] <= _SMALL[self.dim]
        if small and has_package("mumps") and not self._factors.crowded:
            coarse = {
                "mg_coarse_pc_type": "cholesky",
                "mg_coarse_pc_factor_mat_solver_type": "mumps",
                "mg_coarse_mat_mumps_icntl_7": "2",
            }
        return SOR_SMOOTHER | coarse | {"pc_mg_galerkin": "both"}

    def _bordered(self, solve: Solve) -> Solve:
        return BorderedSolver(self.comm, solve, self.border) if len(self.border) else solve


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
