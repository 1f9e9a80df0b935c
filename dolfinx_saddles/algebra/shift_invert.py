"""The lowest eigenpairs by SLEPc's shift-and-invert, with none missed: inertia counts them."""

from typing import NamedTuple

from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np
import scipy.linalg

from ..support.errors import ConvergenceError
from ..support.parallel import Array, dot
from .callbacks import call_petsc
from .linear import Solve
from .operators import Operator, Shell
from .solvers import Solvers

# Below this many unknowns a Krylov space is about the whole space.
_DENSE = 150
# Up to this many, dense is also quicker where most of the eigenpairs are wanted.
_DENSE_FOR_MOST = 3000
# Each round finds the eigenvalues that converge in a few restarts, or copies that were missed.
_ROUNDS = 25
# A guess gets this share of noise, so that it holds every mode.
_NOISE = 0.01
# The shares of the way to the next eigenvalue that the shift tries to go.
_APPROACH = (0.995, 0.95, 0.5)
# The inverted problem keeps eight digits of eigenvalues up to this multiple of the lowest.
_SPREAD = 1e8
# Rounding moves an eigenvalue by this share of its terms on the diagonal.
_ROUNDING = 1e-15
# SLEPc's methods that need no more of the shifted matrix than a solver.
_KRYLOV = ("krylovschur", "arnoldi")


class _Effort(NamedTuple):
    """SLEPc's tolerance, its vectors beyond twice those wanted, its restarts, and the share
    within which it cannot tell the eigenvalues of a cluster apart.
    """

    tol: float
    spare: int
    restarts: int
    multiple: float


_FROM_NOISE = _Effort(1e-9, 18, 12, 1e-7)
# An eigenvalue's error is the square of the tolerance, and who has a guess needs no better vector.
_FROM_GUESS = _Effort(1e-5, 4, 30, 1e-4)
_ROUGH = _Effort(1e-3, 18, 12, 1e-2)


class _Inverse(Shell):
    """The solver of the spectral transformation."""

    def fallback(self, x: Array) -> Array:
        """The identity, with which the restarts run out. SLEPc does not recover from NaN."""
        return x


class ShiftInvert:
    """The eigenproblem A w = λ M w, on the vectors that `solvers` holds."""

    def __init__(self, matrix: Operator, mass: Operator, solvers: Solvers) -> None:
        self._matrix, self._mass, self._solvers = matrix, mass, solvers
        self._comm = solvers.comm
        self._size = solvers.size - len(solvers.border)
        self._random = np.random.default_rng(self._comm.rank)
        self._values = np.empty(0)
        self._vectors = np.empty((0, mass.mat.getLocalSize()[0]))

    def inertia(self, shift: float) -> int:
        """The number of eigenvalues up to `shift`."""
        return self._factorise(shift)[1]

    def eigenpairs(
        self, k: int, shift: float, scale: float, start: Array | None = None
    ) -> tuple[Array, Array]:
        """The `k` lowest eigenvalues and their orthonormal vectors; earlier ones are reused.

        Args:
            shift: A guess for a number just below them.
            scale: A distance by which to lower that guess if it proves too high.
            start: A guess for the first vector.
        """
        if (k := min(k, self._size)) <= 0:
            return self._values[:0], self._vectors[:0]
        if self._size <= _DENSE or (2 * k + 20 > self._size and self._size <= _DENSE_FOR_MOST):
            return self._dense(k, shift, scale)
        solve, below = self._factorise(shift)
        while below > np.sum(self._values <= shift):
            shift, scale = shift - scale, 4 * scale
            solve, below = self._factorise(shift)
        effort = _FROM_NOISE if start is None else _FROM_GUESS
        missing = max(k - len(self._values), 0)
        for _ in range(_ROUNDS):
            values, vectors = self._krylov(solve, shift, missing, effort, start)
            order = np.argsort(np.append(self._values, values))
            self._values = np.append(self._values, values)[order]
            self._vectors = np.vstack([self._vectors, vectors])[order]
            if len(values) < missing:
                shift, solve = self._approach(shift, solve)
            missing = k - len(self._values)
            if missing <= 0 and k > 1:
                # One Krylov sequence holds one vector of a multiple eigenvalue.
                edge = self._values[k - 1] - effort.multiple * (abs(self._values[k - 1]) + scale)
                edge -= self._rounding(self._vectors[k - 1])
                del solve  # The count then reuses its symbolic factorisation, and its memory.
                missing = min(self.inertia(edge) - int(np.sum(self._values <= edge)), k)
                if missing > 0:
                    solve = self._factorise(shift)[0]
            if missing <= 0:
                return self._values[:k], self._vectors[:k]
        raise ConvergenceError(
            f"The eigensolver did not find the lowest {k} eigenvalues; ask for fewer, or give "
            "petsc_options such as eps_max_it."
        )

    def _rounding(self, vector: Array) -> float:
        """How far two factorisations may disagree on an eigenvalue; thin cells make that much."""
        return _ROUNDING * float(dot(self._comm, vector**2, np.abs(self._matrix.diagonal())))

    def _factorise(self, shift: float) -> tuple[Solve, int]:
        return self._solvers.counting(self._matrix.plus(-shift, self._mass))

    def _approach(self, shift: float, solve: Solve) -> tuple[float, Solve]:
        """Move the shift to just below the next eigenvalue, which spreads out a tight cluster."""
        for rough in self._krylov(solve, shift, 1, _ROUGH, None)[0][:1]:
            for fraction in _APPROACH:
                closer = shift + fraction * (rough - shift)
                closer_solve, below = self._factorise(closer)
                if below == np.sum(self._values <= closer):
                    return closer, closer_solve
        return shift, solve

    def _krylov(
        self, solve: Solve, shift: float, k: int, effort: _Effort, start: Array | None
    ) -> tuple[Array, Array]:
        """The next eigenpairs above the shift that converge in a few restarts."""
        if not k:
            return self._values[:0], self._vectors[:0]
        # White noise in L² reaches modes that live on the smallest cells.
        noise = self._random.standard_normal(self._vectors.shape[1])
        first = solve(noise * np.sqrt(self._mass.diagonal()))
        if start is not None:
            first = start + _NOISE * first / np.sqrt(dot(self._comm, first, self._mass @ first))
        eps = SLEPc.EPS().create(self._comm)
        eps.setOperators(self._matrix.mat, self._mass.mat)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setTarget(shift)
        eps.setWhichEigenpairs(nearest := SLEPc.EPS.Which.TARGET_MAGNITUDE)
        eps.setDimensions(k, min(2 * k + effort.spare, self._size - len(self._values)))
        eps.setTolerances(effort.tol, effort.restarts)
        eps.setPurify(False)
        transform = eps.getST()
        transform.setType("sinvert")
        transform.setMatMode(SLEPc.ST.MatMode.SHELL)
        transform.getKSP().setType("preonly")
        inverse = _Inverse(solve)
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
        vector = self._mass.mat.createVecRight()
        # Whatever SLEPc's reason, these pairs have converged; `eigenpairs` asks again for the others.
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
        """Inverted too, since rounding in the eigenvalues of tiny cells would swamp the lowest."""
        start, stop = self._mass.mat.getOwnershipRange()
        basis = np.eye(self._solvers.size)
        if len(self._solvers.border):
            rows = dot(self._comm, self._solvers.border, basis[:, start:stop])
            basis = _complement(rows)
        basis = basis[:, start:stop]
        matrix, mass = (dot(self._comm, basis, a @ basis) for a in (self._matrix, self._mass))
        while not _definite(matrix - shift * mass):
            shift, scale = shift - scale, 4 * scale
        shift -= scale
        inverses, columns = scipy.linalg.eigh(mass, matrix - shift * mass)
        inverses, columns = inverses[::-1][:k], columns[:, ::-1][:, :k]
        low = int(np.sum(inverses * _SPREAD > inverses[0]))
        values, columns = shift + 1 / inverses[:low], columns[:, :low] / np.sqrt(inverses[:low])
        if low < k:
            high = scipy.linalg.eigh(matrix, mass, subset_by_index=(low, k - 1))
            values, columns = np.append(values, high[0]), np.hstack([columns, high[1]])
        return values, columns.T @ basis


def _definite(matrix: Array) -> bool:
    if not np.isfinite(matrix).all():
        raise ConvergenceError("The Hessian is not finite, so it has no eigenvalues.")
    return not scipy.linalg.lapack.dpotrf(matrix)[1]


def _complement(rows: Array) -> Array:
    """Rows that are orthogonal to `rows`, each a unit vector but for a few pivot entries.

    An orthonormal basis would mix the unknowns of tiny cells into all others.
    """
    order = scipy.linalg.qr(rows, mode="r", pivoting=True)[1]
    pivots, others = order[: len(rows)], order[len(rows) :]
    basis = np.eye(rows.shape[1])[others]
    basis[:, pivots] = -np.linalg.solve(rows[:, pivots], rows[:, others]).T
    return basis
