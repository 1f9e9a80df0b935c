"""The choice between factorisations, multigrid and Krylov methods. Everything is collective."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse.linalg

from ..support.errors import ConvergenceError, UnreachableError
from ..support.parallel import Array, anywhere, dot
from .factors import NO_PIVOT, Determinant, Factor, Factors, has_package
from .linear import BorderedSolver, Solve, Solver, krylov_method
from .nonlocal_operator import NonlocalFactor, NonlocalOperator
from .operators import Operator
from .petsc_options import PetscOptions
from .ritz import orthonormalizer
from .shell import Shell


@dataclass(frozen=True)
class SolverOptions:
    """The thresholds that choose a linear solver. In 1D every matrix is factorised.

    Attributes:
        small_2d: Up to this many unknowns in 2D, a factorisation beats multigrid.
        small_3d: The corresponding number in 3D.
        affordable_2d: Up to this many unknowns in 2D, one rank can afford the factorisation that
            counts eigenvalues.
        affordable_3d: The corresponding number in 3D.
        newton_rtol: The relative residual of an iterative Newton step. Two such steps reach solver
            precision.
        mass_rtol: That of a solve with the mass matrix, whose error would show as noise in a state.
        penalty: What a Hessian's diagonal has beyond this multiple of the metric's, as from a
            penalty term, is added to the preconditioner.
        most_factorised_2d: The limit on the unknowns in 2D on one rank, if there is no multigrid
            for the matrices. It takes some 6 GB.
        most_factorised_3d: The corresponding number in 3D.
        guesses: The number of earlier solutions from which a repeated solve builds its first guess.
    """

    small_2d: int = 20_000
    small_3d: int = 10_000
    affordable_2d: int = 1_000_000
    affordable_3d: int = 60_000
    newton_rtol: float = 1e-7
    mass_rtol: float = 1e-14
    penalty: float = 4.0
    most_factorised_2d: int = 400_000
    most_factorised_3d: int = 120_000
    guesses: int = 12


OPTIONS = SolverOptions()

SOR_SMOOTHER: dict[str, Any] = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
_GAMG = {"pc_type": "gamg", "mg_coarse_sub_pc_factor_zeropivot": NO_PIVOT}
_MUMPS = {
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": 2,
    "mat_mumps_icntl_14": 200,  # on several ranks, its estimate of the workspace can be too low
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
        border: The rows B of linear constraints B x = 0; there may be none. `direct`, `multigrid`
            and `krylov` ignore them.
        hierarchy: The prolongations from coarser meshes up to this one.
        near_kernel: Vectors of little energy other than constants, such as rigid motions, as rows.
        only_direct: Whether multigrid fails for the matrices, as for those of fourth order.

    Attributes:
        dimension: The number of independent vectors that meet the constraints.
        has_duals: Whether the matrices have dual unknowns, in which a mass matrix is zero.
        small: Whether even a factorisation for one solve beats multigrid.
        favour_direct: Whether one for a few solves does.
        direct_pays: Whether one for many solves does.
        affordable: Whether a factorisation is affordable where nothing can replace it.
    """

    has_duals = False

    def __init__(
        self,
        factors: Factors,
        size: int,
        options: PetscOptions,
        border: Array,
        hierarchy: Sequence[Operator] = (),
        near_kernel: Array | tuple[()] = (),
        only_direct: bool = False,
    ) -> None:
        self._factors, self.size, self.options, self.border = factors, size, options, border
        self.near_kernel, self.dimension = np.asarray(near_kernel), size - len(border)
        self.comm: MPI.Intracomm = factors.comm
        self.dim = dim = factors.dim
        self._small = (math.inf, OPTIONS.small_2d, OPTIONS.small_3d)[dim - 1]
        affordable = (math.inf, OPTIONS.affordable_2d, OPTIONS.affordable_3d)[dim - 1]
        self.small = size <= self._small
        self.only_direct, self.hierarchy = (
            only_direct,
            () if self.small or only_direct else hierarchy,
        )
        # A factorisation's work grows at most with the square of the size, and the ranks divide it.
        self.affordable = only_direct or size <= affordable * math.sqrt(factors.ranks)
        most = (math.inf, OPTIONS.most_factorised_2d, OPTIONS.most_factorised_3d)[dim - 1]
        if only_direct and size > (most := most * math.sqrt(factors.ranks)):
            raise UnreachableError(
                f"The mesh has {size} unknowns, but matrices of fourth order must be factorised, "
                f"and the limit for that is {most:.0f} on {factors.comm.size} rank(s). Use a "
                "higher degree on a coarser mesh, a larger tol, more ranks, or spectral."
            )
        planar = dim == 2 and size <= affordable and not factors.crowded
        self.direct_pays = self.small or only_direct or planar
        self.favour_direct = self.small or only_direct or (planar and not hierarchy)
        self._direct_if_indefinite = self.favour_direct or size <= 2 * self._small

    def bordered(self, border: Array) -> "Solvers":
        """The solvers for the same matrices with other constraints."""
        multigrid = self.hierarchy, self.near_kernel, self.only_direct
        return Solvers(self._factors, self.size, self.options, border, *multigrid)

    def without_hierarchy(self) -> "Solvers":
        """The solvers for matrices that the coarser meshes cannot represent."""
        return Solvers(self._factors, self.size, self.options, self.border, (), self.near_kernel)

    def of_block(self, chosen: Array, options: PetscOptions) -> "Solvers":
        """The solvers for a diagonal block of the matrices, without constraints."""
        size, none = self.comm.allreduce(int(chosen.sum())), np.empty((0, chosen.sum()))
        near_kernel = self.near_kernel[:, chosen] if len(self.near_kernel) else ()
        return Solvers(self._factors, size, options, none, (), near_kernel)

    def well_conditioned(self, matrix: Operator) -> Solve:
        """Conjugate gradients with Jacobi's preconditioner, for a mass matrix."""
        ksp = krylov_method(matrix.mat, "cg", OPTIONS.mass_rtol)
        return self._bordered(Solver(ksp, self.options.within("mass_"), {"pc_type": "jacobi"}))

    def definite(self, matrix: Operator) -> Solve:
        """A solver for a positive definite matrix."""
        if self.favour_direct:
            return self._bordered(self.direct(matrix, definite=True))
        return self._bordered(self.multigrid(matrix, exact=True))

    def preconditioner(self, matrix: Operator, *, often: bool = False) -> Solve:
        """A factorisation of a positive definite matrix, or one multigrid cycle for it."""
        if self.favour_direct:
            return self._bordered(self.direct(matrix, definite=True, often=often))
        return self._bordered(self.multigrid(matrix))

    def indefinite(self, matrix: Operator, preconditioner: Solve) -> Solve:
        """A solver for a symmetric matrix, given a definite one for its principal part."""
        if self._direct_if_indefinite:
            return self._bordered(self.direct(matrix))
        # With a border the preconditioner is only semidefinite, which MINRES refuses.
        kind = "gmres" if len(self.border) else "minres"
        return self.krylov(matrix.mat, kind, preconditioner, OPTIONS.newton_rtol, *matrix.shells)

    def if_definite(
        self, matrix: Operator, b: Array, metric: Operator, preconditioner: Solve
    ) -> Array | None:
        """Solve with a symmetric matrix; `None` if it proves not to be positive definite.

        A factorisation shows that by its inertia, and conjugate gradients by negative curvature.

        Args:
            metric: A definite matrix like its principal part, for which `preconditioner` solves.
        """
        try:
            if self._direct_if_indefinite:
                factor = self._factorised(matrix, self.options)
                if factor.has_inertia:
                    solve, negative = self._with_inertia(factor)
                    return None if negative else solve(b)
            excess = matrix.diagonal() - OPTIONS.penalty * metric.diagonal()
            if anywhere(self.comm, excess > 0):
                preconditioner = self.preconditioner(metric.plus_diagonal(np.maximum(excess, 0.0)))
            x = self.krylov(matrix.mat, "cg", preconditioner, OPTIONS.newton_rtol)(b)
            # PETSc objects only to curvatures of both signs.
            return x if dot(self.comm, x, b) >= 0 else None
        except ConvergenceError:
            return None

    def multigrid(self, matrix: Operator, *, exact: bool = False, plain: bool = False) -> Solver:
        """One cycle for a positive definite matrix, or if `exact` conjugate gradients around it.

        `plain` (unsmoothed) aggregation is cheapest, and as good if the mass term dominates.
        """
        ksp = krylov_method(matrix.mat, "cg" if exact else "preonly")
        options = self.options if exact else self.options.only("pc_", "mg_", "mat_")
        solver = Solver(ksp, options, self._multigrid(ksp, plain))
        return solver.exact() if exact else solver

    def incomplete(self, matrix: Operator) -> Solve:
        """An incomplete Cholesky factorisation on each rank, for a well-conditioned matrix."""
        factor = {
            "pc_type": "icc",
            "pc_factor_levels": 2 if self.dim < 3 else 0,
            "pc_factor_zeropivot": NO_PIVOT,
        }
        if self.comm.size > 1:
            factor = {"pc_type": "bjacobi"} | {f"sub_{key}": value for key, value in factor.items()}
        return Solver(krylov_method(matrix.mat, "preonly"), self.options.only("sub_"), factor)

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
        defaults = {"ksp_guess_type": "pod", "ksp_guess_pod_size": OPTIONS.guesses} if often else {}
        return Solver(ksp, self.options.only("ksp_"), defaults, shell, *shells).exact()

    def counting(self, matrix: Operator, *, scaled: bool = True) -> tuple[Solve, int]:
        """The LDLᵀ factorisation of a symmetric matrix A, and its number of eigenvalues λ ≤ 0.

        Both refer to the null space of the border B. By Haynsworth's inertia formula, the count
        there is that of A less that of the Schur complement B A⁻¹ Bᵀ.

        Args:
            scaled: Whether A is equilibrated. A nearly definite one takes a fifth less time
                without.
        """
        return self._with_inertia(self._with_pivots(matrix, scaled))

    def determinant(self, matrix: Operator) -> Determinant:
        """The determinant of a symmetric matrix A bordered by B, which is ± det A det(B A⁻¹ Bᵀ)."""
        factor = self._with_pivots(matrix, scaled=True)
        solve, count = self._with_inertia(factor)
        of_border = np.linalg.slogdet(solve.schur)[1] if isinstance(solve, BorderedSolver) else 0.0
        return Determinant(factor.log_determinant() + float(of_border), count)

    def _with_pivots(self, matrix: Operator, scaled: bool) -> Factor | NonlocalFactor:
        options = self.options.within("inertia_")
        if options.values.get("pc_type", "cholesky") != "cholesky":
            raise ValueError("Only inertia_pc_type cholesky can count eigenvalues; leave it out.")
        return self._factorised(matrix, options, scaled=scaled)

    def _factorised(
        self, matrix: Operator, options: PetscOptions, **how: Any
    ) -> Factor | NonlocalFactor:
        if isinstance(matrix, NonlocalOperator):
            return NonlocalFactor(matrix, self._factors(matrix.augmented(), options))
        return self._factors(matrix, options, **how)

    def _with_inertia(self, factor: Factor | NonlocalFactor) -> tuple[Solve, int]:
        count, solve = factor.inertia(), self._bordered(factor)
        if isinstance(solve, BorderedSolver):
            count -= int((np.linalg.eigvalsh(solve.schur) <= 0).sum())
        return solve, count

    def direct(self, matrix: Operator, **how: Any) -> Solve:
        """A factorisation, with the keyword arguments of `Factors.__call__`."""
        return self._factorised(matrix, self.options, **how)

    def _multigrid(self, ksp: PETSc.KSP, plain: bool) -> dict[str, Any]:
        """The options for geometric multigrid if there is a hierarchy, and else for algebraic."""
        if not self.hierarchy:
            if len(self.near_kernel):
                ksp.getOperators()[1].setNearNullSpace(null_space(self.comm, self.near_kernel))
            defaults = algebraic_multigrid(self.options, plain or len(self.near_kernel) > 0)
            return defaults | ({"pc_gamg_agg_nsmooths": 0} if plain else {})
        # The levels take their prefix from this one when they are made.
        ksp.setOptionsPrefix(self.options.petsc_prefix)
        ksp.pc.setType("mg")
        ksp.pc.setMGLevels(len(self.hierarchy) + 1)
        for level, prolongation in enumerate(self.hierarchy, start=1):
            ksp.pc.setMGInterpolation(level, prolongation.mat)
        coarse = _GAMG
        # On many ranks the algebraic levels are better, since each uses fewer ranks.
        small = self.hierarchy[0].mat.size[1] <= self._small
        if small and has_package("mumps") and not self._factors.crowded:
            coarse = _MUMPS
        coarse = {f"mg_coarse_{name}": value for name, value in coarse.items()}
        return SOR_SMOOTHER | coarse | {"pc_mg_galerkin": "both"}

    def _bordered(self, solve: Solve) -> Solve:
        return BorderedSolver(self.comm, solve, self.border) if len(self.border) else solve


def algebraic_multigrid(options: PetscOptions, aggregation: bool) -> dict[str, Any]:
    """The default options of algebraic multigrid; only `aggregation` uses a near kernel."""
    # A user's options for the preconditioner refer to the default of every build.
    if has_package("hypre") and not aggregation and not options.only("pc_", "mg_").values:
        return BOOMERAMG
    return SOR_SMOOTHER | _GAMG


def null_space(comm: MPI.Intracomm, rows: Array) -> PETSc.NullSpace:
    """The span of some vectors, for PETSc."""
    gram = dot(comm, rows, rows)
    basis = orthonormalizer(gram, np.diag(gram) > 0).T @ rows
    vectors = [PETSc.Vec().createWithArray(row, comm=comm).copy() for row in basis]
    return PETSc.NullSpace().create(vectors=vectors, comm=comm)


def complex_solver(first: Operator, weight: complex, second: Operator) -> Solve:
    """A factorisation of `first + weight * second` on one rank, which real PETSc cannot make.

    It needs no pivots if the real part is positive definite and both matrices are symmetric.
    """
    starts, columns, values = first.mat.getValuesCSR()
    values = values + weight * second.mat.getValuesCSR()[2]
    matrix = scipy.sparse.csc_array((values, columns, starts))
    factors = scipy.sparse.linalg.splu(
        matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
    )
    return lambda b: factors.solve(b.T.astype(complex)).T
