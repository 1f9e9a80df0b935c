"""The lowest eigenpairs of A φ = λ M φ by SLEPc's Krylov-Schur method on (A - s M)⁻¹ M.

The LDLᵀ factorisation of A - s M also gives the number of eigenvalues up to s. That count places
the shift s below all eigenvalues that are still to be found, and shows afterwards whether any was
missed. If so, SLEPc runs again, deflated by the known eigenvectors. See Grimes, Lewis and Simon, "A
shifted block Lanczos algorithm for solving sparse symmetric generalized eigenproblems".
"""

from dataclasses import dataclass

from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np
import scipy.linalg

from ..support.errors import ConvergenceError
from ..support.parallel import Array, dot, gathered
from ..support.progress import log_fallback
from .linear import Solve
from .operators import Operator
from .shell import Shell, call_petsc
from .solvers import Solvers

# SLEPc's methods that need no more of the shifted matrix than a solver.
_KRYLOV = ("krylovschur", "arnoldi")


@dataclass(frozen=True)
class KrylovRun:
    """The parameters of one call of SLEPc.

    Attributes:
        tol: Its relative residual. An eigenvalue's error is the square.
        spare: The size of its basis beyond twice the wanted pairs.
        restarts: The limit on its restarts.
        cluster: Eigenvalues within this relative distance count as one multiple eigenvalue.
    """

    tol: float
    spare: int
    restarts: int
    cluster: float


@dataclass(frozen=True)
class ShiftInvertOptions:
    """The tuning constants of the shift-and-invert method.

    Attributes:
        from_noise: The run from a random vector.
        from_guess: The run from an approximate eigenvector.
        rough: The run that only locates the next eigenvalue, to move the shift there.
        approach: The fractions of the way to that eigenvalue which the shift tries in turn.
        max_runs: Each run finds the eigenvalues that converge quickly, or copies that were missed.
        noise: The relative noise that is added to a guess, so that it contains every mode.
        rounding: Rounding moves an eigenvalue by this fraction of Σ |A_ii| φ_i².
        dense: Up to this many unknowns a Krylov space is about the whole space, and LAPACK is used.
        dense_for_most: The corresponding number if about half of all eigenpairs are wanted.
        spread: The inverted dense problem gives the eigenvalues up to this multiple of the lowest.
    """

    from_noise: KrylovRun = KrylovRun(1e-9, 18, 12, 1e-7)
    from_guess: KrylovRun = KrylovRun(1e-5, 4, 30, 1e-4)
    rough: KrylovRun = KrylovRun(1e-3, 18, 12, 1e-2)
    approach: tuple[float, ...] = (0.995, 0.95, 0.5)
    max_runs: int = 25
    noise: float = 0.01
    rounding: float = 1e-15
    dense: int = 150
    dense_for_most: int = 3000
    spread: float = 1e8


OPTIONS = ShiftInvertOptions()


class ShiftInvert:
    """The eigenproblem A φ = λ M φ on the null space of the border of `solvers`. Collective."""

    def __init__(self, matrix: Operator, mass: Operator, solvers: Solvers) -> None:
        self._matrix, self._mass, self._solvers = matrix, mass, solvers
        self._comm = solvers.comm
        self._size = solvers.dimension
        self._random = np.random.default_rng(self._comm.rank)
        self._values = np.empty(0)
        self._vectors = np.empty((0, mass.mat.getLocalSize()[0]))

    def inertia(self, shift: float) -> int:
        """The number of eigenvalues λ ≤ shift."""
        return self._factorise(shift)[1]

    def eigenpairs(
        self, k: int, shift: float, scale: float, start: Array | None = None
    ) -> tuple[Array, Array]:
        """The `k` lowest eigenvalues and their orthonormal vectors; earlier ones are reused.

        Args:
            shift: A guess for a value just below them.
            scale: A distance by which to lower that guess if it proves too high.
            start: A guess for the first vector.
        """
        if (k := min(k, self._size)) <= 0:
            return self._values[:0], self._vectors[:0]
        dense = self._size <= (OPTIONS.dense_for_most if 2 * k + 20 > self._size else OPTIONS.dense)
        if dense and not self._solvers.has_duals:
            return self._dense(k, shift, scale)
        solve, below = self._factorise(shift)
        while below > np.sum(self._values <= shift):
            shift, scale = shift - scale, 4 * scale
            solve, below = self._factorise(shift)
        if dense:
            return self._dense_inverse(k, shift - scale)
        run = OPTIONS.from_noise if start is None else OPTIONS.from_guess
        missing = max(k - len(self._values), 0)
        for _ in range(OPTIONS.max_runs):
            values, vectors = self._krylov(solve, shift, missing, run, start)
            order = np.argsort(np.append(self._values, values))
            self._values = np.append(self._values, values)[order]
            self._vectors = np.vstack([self._vectors, vectors])[order]
            if len(values) < missing:
                log_fallback("a shift nearer to a cluster of eigenvalues")
                shift, solve = self._approach(shift, solve)
            missing = k - len(self._values)
            if missing <= 0 and k > 1:
                # A Krylov space contains only one vector of a multiple eigenvalue, so count them.
                level = self._values[k - 1] - run.cluster * (abs(self._values[k - 1]) + scale)
                level -= self._rounding(self._vectors[k - 1])
                del solve  # The count then reuses its symbolic factorisation, and its memory.
                missing = min(self.inertia(level) - int(np.sum(self._values <= level)), k)
                if missing > 0:
                    solve = self._factorise(shift)[0]
            if missing <= 0:
                return self._values[:k], self._vectors[:k]
        raise ConvergenceError(
            f"The eigensolver did not find the lowest {k} eigenvalues; ask for fewer, or give "
            "petsc_options such as eps_max_it."
        )

    def _rounding(self, vector: Array) -> float:
        """How far two factorisations may disagree on an eigenvalue, which is much on thin cells."""
        return OPTIONS.rounding * float(dot(self._comm, vector**2, np.abs(self._matrix.diagonal())))

    def _factorise(self, shift: float) -> tuple[Solve, int]:
        return self._solvers.counting(self._matrix.plus(-shift, self._mass))

    def _approach(self, shift: float, solve: Solve) -> tuple[float, Solve]:
        """Move the shift to just below the next eigenvalue, which spreads out a tight cluster."""
        for rough in self._krylov(solve, shift, 1, OPTIONS.rough, None)[0][:1]:
            for fraction in OPTIONS.approach:
                closer = shift + fraction * (rough - shift)
                closer_solve, below = self._factorise(closer)
                if below == np.sum(self._values <= closer):
                    return closer, closer_solve
        return shift, solve

    def _krylov(
        self, solve: Solve, shift: float, k: int, run: KrylovRun, start: Array | None
    ) -> tuple[Array, Array]:
        """The next eigenpairs above the shift that converge in a few restarts."""
        if not k:
            return self._values[:0], self._vectors[:0]
        # White noise in L² reaches modes that live on the smallest cells.
        noise = self._random.standard_normal(self._vectors.shape[1])
        first = solve(noise * np.sqrt(self._mass.diagonal()))
        if start is not None:
            length = np.sqrt(dot(self._comm, first, self._mass @ first))
            first = start + OPTIONS.noise * first / length
        eps = SLEPc.EPS().create(self._comm)
        eps.setOperators(self._matrix.mat, self._mass.mat)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setTarget(shift)
        eps.setWhichEigenpairs(nearest := SLEPc.EPS.Which.TARGET_MAGNITUDE)
        eps.setDimensions(k, min(2 * k + run.spare, self._size - len(self._values)))
        eps.setTolerances(run.tol, run.restarts)
        eps.setPurify(self._solvers.has_duals)
        transform = eps.getST()
        transform.setType("sinvert")
        transform.setMatMode(SLEPc.ST.MatMode.SHELL)
        transform.getKSP().setType("preonly")
        # SLEPc does not recover from NaN; with the identity its restarts run out.
        inverse = Shell(solve, after_error=lambda x: x)
        inverse.precondition(transform.getKSP())
        eps.setInitialSpace(self._vec(first))
        eps.setDeflationSpace([self._vec(row) for row in self._vectors])
        with self._solvers.options.only("eps_", "st_", "bv_", "ds_").applied(eps):
            if eps.getWhichEigenpairs() != nearest or eps.getType() not in _KRYLOV:
                raise ValueError(
                    "The petsc_options may choose neither which eigenvalues are found, nor another "
                    f"eps_type than {' or '.join(_KRYLOV)}."
                )
            call_petsc(eps.solve)
        vector = self._vec(first)
        # Whatever SLEPc's reason, these pairs have converged; a further run finds the others.
        values = np.empty(eps.getConverged())
        vectors = np.empty((len(values), len(first)))
        for i, row in enumerate(vectors):
            values[i] = eps.getEigenpair(i, vector).real
            row[:] = vector.array_r
        eps.destroy()
        return values, vectors

    def _vec(self, x: Array) -> PETSc.Vec:
        vector = self._mass.mat.createVecRight()
        vector.array_w[:] = x
        return vector

    def _dense(self, k: int, shift: float, scale: float) -> tuple[Array, Array]:
        """LAPACK on the inverted problem, where tiny cells cannot swamp the lowest eigenvalues."""
        start, stop = self._mass.mat.getOwnershipRange()
        basis = np.eye(self._solvers.size)
        if len(self._solvers.border):
            basis = _null_space(dot(self._comm, self._solvers.border, basis[:, start:stop]))
        basis = basis[:, start:stop]
        matrix, mass = (dot(self._comm, basis, a @ basis) for a in (self._matrix, self._mass))
        while not _definite(matrix - shift * mass):
            shift, scale = shift - scale, 4 * scale
        shift -= scale
        inverses, columns = scipy.linalg.eigh(mass, matrix - shift * mass)
        inverses, columns = inverses[::-1][:k], columns[:, ::-1][:, :k]
        low = int(np.sum(inverses * OPTIONS.spread > inverses[0]))
        values, columns = shift + 1 / inverses[:low], columns[:, :low] / np.sqrt(inverses[:low])
        if low < k:
            high = scipy.linalg.eigh(matrix, mass, subset_by_index=(low, k - 1))
            values, columns = np.append(values, high[0]), np.hstack([columns, high[1]])
        return values, columns.T @ basis

    def _dense_inverse(self, k: int, shift: float) -> tuple[Array, Array]:
        """LAPACK on M (A - s M)⁻¹ M, for an s below the spectrum; it needs no explicit basis."""
        start, stop = self._mass.mat.getOwnershipRange()
        has_mass = gathered(self._comm, self._mass.diagonal() > 0)
        units = np.eye(self._solvers.size)[has_mass, start:stop]
        images = self._factorise(shift)[0](masses := self._mass @ units)
        inverses, columns = scipy.linalg.eigh(
            *(dot(self._comm, masses, v) for v in (images, units))
        )
        inverses, columns = inverses[::-1][:k], columns[:, ::-1][:, :k]
        return shift + 1 / inverses, (columns / inverses).T @ images


def _definite(matrix: Array) -> bool:
    if not np.isfinite(matrix).all():
        raise ConvergenceError("The Hessian is not finite, so it has no eigenvalues.")
    return not scipy.linalg.lapack.dpotrf(matrix)[1]


def _null_space(rows: Array) -> Array:
    """A basis of the null space of `rows`, each a unit vector but for a few pivot entries.

    An orthonormal basis would mix the unknowns of tiny cells into all others.
    """
    order = scipy.linalg.qr(rows, mode="r", pivoting=True)[1]
    pivots, others = order[: len(rows)], order[len(rows) :]
    basis = np.eye(rows.shape[1])[others]
    basis[:, pivots] = -np.linalg.solve(rows[:, pivots], rows[:, others]).T
    return basis
