"""Solvers for K = [[H, Bᵀ], [B, -C]] with C positive semidefinite. Everything is collective.

The unknowns of the second block are *dual*. If C is definite, they can be eliminated, and the Schur
complement H + Bᵀ C⁻¹ B remains. Where C vanishes they are multipliers, and H remains on the null
space of B. In both cases K has one more negative eigenvalue than that reduced matrix for each dual
unknown. See Benzi, Golub and Liesen, "Numerical solution of saddle point problems", section 3.4.
"""

from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np

from ..support.errors import ConvergenceError, UnsuitedError
from ..support.parallel import Array, anywhere, dot, total
from .factors import Determinant
from .linear import EXACT, Solve, Solver, krylov_method
from .operators import Operator, index_set
from .solvers import OPTIONS as SOLVER_OPTIONS
from .solvers import Solvers, algebraic_multigrid, null_space

NOT_INF_SUP = (
    "The equations of the dual fields are dependent. The likely cause is a pair of spaces that is "
    "not inf-sup stable, such as P1 with P1; use P2 with P1, or MINI. Or a constraint has no "
    "gradient at this state, or a dual field is free on a part of the domain."
)
_NOT_CONCAVE = (
    "The energy has no maximum in the dual fields at this state. They must enter linearly, as "
    "multipliers do, or concavely; check their sign, and dual."
)


@dataclass(frozen=True)
class DualOptions:
    """The thresholds of `DualBlock`, relative to a random dual field of the same norm.

    Attributes:
        no_force: A constant is undetermined if Bᵀ takes it to less than this,
        no_compliance: and C to less than this fraction of its squared norm.
        inf_sup: The least squared inf-sup constant of a stable pair, on the thinnest of domains.
        iterations: The steps of inverse iteration that estimate that constant.
    """

    no_force: float = 1e-5
    no_compliance: float = 1e-8
    inf_sup: float = 1e-10
    iterations: int = 2


OPTIONS = DualOptions()


class DualBlock:
    """The dual unknowns of the matrices on one mesh.

    Args:
        matrix: Any such K.
        norms: The block diagonal matrix of the inner products of both kinds of unknowns.
        constants: Dual fields that K might leave undetermined, as rows, with disjoint supports.
        weights: For each of those, the linear form that is then made zero.

    Attributes:
        is_multiplier: Whether an unknown is dual, and its row of C is zero.
        kernel: Those of the `constants` that are undetermined.
        excluded: The number of unknowns less the size of the reduced matrix.
    """

    def __init__(
        self, is_dual: Array, matrix: Operator, norms: Operator, constants: Array, weights: Array
    ) -> None:
        self.is_dual, self._comm = is_dual, matrix.mat.comm.tompi4py()
        self.is_multiplier = is_dual & (matrix.diagonal() == 0)
        self._noise = np.random.default_rng(self._comm.rank).choice([-1.0, 1.0], len(is_dual))
        undetermined = [self._is_undetermined(matrix, norms, row) for row in constants]
        self.kernel, weights = constants[undetermined], weights[undetermined]
        self._weights = weights / dot(self._comm, weights, self.kernel).diagonal()[:, None]
        self.count, multipliers = map(
            int, total(self._comm, [sum(is_dual), sum(self.is_multiplier)])
        )
        of_multipliers = [anywhere(self._comm, row * self.is_multiplier) for row in self.kernel]
        self.excluded = self.count + multipliers - sum(of_multipliers)

    def normalized(self, x: Array) -> Array:
        """The unknowns, or each row of them, with no mean in the undetermined constants."""
        return x - dot(self._comm, x, self._weights) @ self.kernel if len(self.kernel) else x

    def compatible(self, b: Array) -> Array:
        """A right-hand side, or each row of them, less its part that no solution can give."""
        return b - dot(self._comm, b, self.kernel) @ self._weights if len(self.kernel) else b

    def pinned(self, matrix: Operator, norms: Operator) -> Operator:
        """K with one diagonal entry changed for each vector of the kernel, which removes it."""
        entries = np.zeros(len(self.is_dual))
        for row in self.kernel:
            if self._comm.allgather(bool(row.any())).index(True) == self._comm.rank:
                entries[np.argmax(np.abs(row))] = -1.0
        return matrix.plus_diagonal(entries * norms.diagonal()) if len(self.kernel) else matrix

    def require_stable(self, matrix: Operator, norms: Operator, solve: Solve) -> None:
        """Refuse a K whose Schur complement B H⁻¹ Bᵀ + C is singular, for a definite H."""
        comm, z = self._comm, self.normalized(self._noise * self.is_dual)
        typical = sum(self._schur_terms(matrix, norms, z))
        for _ in range(OPTIONS.iterations):
            b = self.compatible(norms @ z) / np.sqrt(dot(comm, z, norms @ z))
            residual = (matrix @ (z := solve(b)) - b) * self.is_dual
            # A factorisation that has met a zero pivot leaves a residual, and no large solution.
            solved = dot(comm, residual, residual) <= OPTIONS.no_force * dot(comm, b, b)
            z = z * self.is_dual
            if not (solved and OPTIONS.inf_sup * typical * np.sqrt(dot(comm, z, norms @ z)) < 1):
                raise UnsuitedError(NOT_INF_SUP)

    def _is_undetermined(self, matrix: Operator, norms: Operator, constant: Array) -> bool:
        force, compliance = self._schur_terms(matrix, norms, constant)
        typical = self._schur_terms(matrix, norms, constant * self._noise)[0]
        return force <= OPTIONS.no_force**2 * typical and compliance <= OPTIONS.no_compliance

    def _schur_terms(self, matrix: Operator, norms: Operator, z: Array) -> tuple[float, float]:
        """zᵀ B D⁻¹ Bᵀ z and zᵀ C z over the squared norm of z; D is the diagonal of the norms."""
        image, square = matrix @ z, dot(self._comm, z, norms @ z)
        force = dot(self._comm, image, image * ~self.is_dual / norms.diagonal())
        return float(force / square), float(abs(dot(self._comm, z, image)) / square)


class SaddlePointSolvers(Solvers):
    """The solvers for such matrices: a factorisation if affordable, else MINRES with a field split.

    The field split is block diagonal, with multigrid for the inner product of each kind of
    unknowns. See Mardal and Winther, "Preconditioning discretizations of systems of partial
    differential equations".

    Args:
        solvers: Those for definite matrices of this size.
        norms: As for `DualBlock`.
    """

    def __init__(self, solvers: Solvers, dual: DualBlock, norms: Operator) -> None:
        vars(self).update(vars(solvers))
        self.dual, self._norms, self.has_duals = dual, norms, True
        self.dimension -= dual.excluded
        asked = self.options.values.get("pc_type") == "fieldsplit"
        self.is_direct = self.affordable and not asked

    def bordered(self, border: Array) -> "SaddlePointSolvers":
        return SaddlePointSolvers(super().bordered(border), self.dual, self._norms)

    def pinned(self, matrix: Operator) -> Operator:
        """A matrix like K, made regular along the undetermined constants of the dual fields."""
        return self.dual.pinned(matrix, self._norms)

    def indefinite(self, matrix: Operator, preconditioner: Solve) -> Solve:
        return self.solver(matrix, SOLVER_OPTIONS.newton_rtol)

    def solver(self, matrix: Operator, rtol: float = EXACT) -> Solve:
        """A solver for a matrix like K; `rtol` is the relative residual if it iterates."""
        if self.is_direct:
            return self._bordered(self._gauged(self.direct(self.pinned(matrix))))
        return self._bordered(self._gauged(self._field_split(matrix, rtol)))

    def if_definite(
        self, matrix: Operator, b: Array, metric: Operator, preconditioner: Solve
    ) -> Array | None:
        """Without a factorisation, only the curvature along the solution is tested."""
        try:
            solve, negative = (
                self.counting(matrix)
                if self.is_direct
                else (self.indefinite(matrix, preconditioner), 0)
            )
            x = None if negative else solve(b)
        except ConvergenceError:
            return None
        return x if x is not None and dot(self.comm, x, b) >= 0 else None

    def counting(self, matrix: Operator, *, scaled: bool = True) -> tuple[Solve, int]:
        """The count is that of the reduced matrix."""
        solve, count = super().counting(self.dual.pinned(matrix, self._norms))
        if count < self.dual.count:
            raise UnsuitedError(_NOT_CONCAVE)
        return self._gauged(solve), count - self.dual.count

    def determinant(self, matrix: Operator) -> Determinant:
        """The determinant of the reduced matrix, times a factor that depends on B and C alone."""
        logarithm, count = super().determinant(self.pinned(matrix))
        return Determinant(logarithm, count - self.dual.count)

    def require_stable(self, matrix: Operator) -> None:
        """Refuse dual fields that are not determined, given a K with a definite first block."""
        if anywhere(self.comm, (matrix.diagonal() > 0) & self.dual.is_dual):
            raise UnsuitedError(_NOT_CONCAVE)
        if self.is_direct:
            solve, _ = super().counting(self.dual.pinned(matrix, self._norms))
            self.dual.require_stable(matrix, self._norms, self._gauged(solve))
        if self.dimension <= 0:
            raise UnsuitedError(NOT_INF_SUP)

    def _gauged(self, solve: Solve) -> Solve:
        dual = self.dual
        return lambda b: dual.normalized(solve(dual.compatible(b)))

    def _field_split(self, matrix: Operator, rtol: float) -> Solve:
        ksp, is_dual = krylov_method(matrix.mat, "minres", rtol), self.dual.is_dual
        ksp.setOperators(matrix.mat, self._norms.plus(-1.0, matrix.scaled(1.0 * is_dual)).mat)
        # The solvers of the blocks take their prefix from this one when they are made.
        ksp.setOptionsPrefix(self.options.petsc_prefix)
        ksp.pc.setType("fieldsplit")
        primal, dual = (index_set(matrix, mask) for mask in (~is_dual, is_dual))
        defaults = {"pc_fieldsplit_type": "additive"}
        if len(self.near_kernel):
            primal.compose("nearnullspace", null_space(self.comm, self.near_kernel[:, ~is_dual]))
        # On a mass matrix, which it does not coarsen, hypre's cycle would not be symmetric.
        cycle = {"ksp_type": "preonly", **algebraic_multigrid(self.options, aggregation=True)}
        for name, rows in ("primal", primal), ("dual", dual):
            ksp.pc.setFieldSplitIS((name, rows))
            defaults |= {f"fieldsplit_{name}_{key}": value for key, value in cycle.items()}
        solver = Solver(ksp, self.options, defaults).exact()

        def solve(b: Array) -> Array:
            try:
                return solver(b)
            except ConvergenceError as error:
                raise ConvergenceError(f"{error} Or the spaces are not inf-sup stable.") from None

        return solve


def on_block(invert: Callable[[Operator], Solve], matrix: Operator, chosen: Array) -> Solve:
    """A solver for a diagonal block of a matrix; its solutions are zero outside the block."""
    if not anywhere(matrix.mat.comm.tompi4py(), ~chosen):
        return invert(matrix)
    rows = index_set(matrix, chosen)
    block = matrix.mat.createSubMatrix(rows, rows)
    block.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    solve = invert(Operator(block))

    def extended(b: Array) -> Array:
        x = np.zeros_like(b)
        x[..., chosen] = solve(b[..., chosen])
        return x

    return extended
