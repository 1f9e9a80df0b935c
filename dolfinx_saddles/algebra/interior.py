"""The eigenpairs of A φ = λ M φ nearest zero, by a block Krylov method on A⁻¹ M.

Along a branch, a factorisation of A and the eigenvectors of a similar matrix are at hand, so two or
three block solves suffice, and a block contains all copies of a multiple eigenvalue. SLEPc's Krylov
methods start from one vector, and could use neither.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ..support.errors import ConvergenceError
from ..support.parallel import Array, dot
from .linear import Solve
from .metric import Metric
from .operators import Linear
from .ritz import orthonormalizer, row_dots


@dataclass(frozen=True)
class BlockKrylovOptions:
    """The tuning constants of the block shift-and-invert method.

    Attributes:
        tol: The relative residual of an eigenvector. Its eigenvalue's error is the square.
        near: Beyond this fraction of its vector's squared norm in the metric, an eigenvalue decides
            no sign and may lie in a dense cluster, so its tolerance grows,
        max_tol: up to this.
        max_blocks: The limit on block solves, each of which gains about a digit.
        min_blocks: So many bring out a mode that the start contains only as noise.
        guard_vectors: The number of further Ritz pairs, which only speed up the wanted ones.
        dependent: A vector is dropped if orthogonalisation leaves this fraction of its square.
        null: An eigenvalue of the inverse below this fraction of the largest belongs to a direction
            that a constraint excludes.
    """

    tol: float = 1e-3
    near: float = 0.05
    max_tol: float = 0.1
    max_blocks: int = 14
    min_blocks: int = 2
    guard_vectors: int = 2
    dependent: float = 1e-26
    null: float = 1e-15


OPTIONS = BlockKrylovOptions()


def nearest_zero(
    metric: Metric, solve: Solve, mass: Linear, start: Array, k: int
) -> tuple[Array, Array]:
    """At most `k` eigenvalues nearest zero, ascending, and their M-orthonormal vectors as rows.

    Args:
        solve: The inverse of A.
        start: The first block, which should contain some noise.
    """
    comm = metric.comm
    basis = weighted = images = start[:0]
    new, masses, vectors, inverses = start, mass @ start, start[:0], np.empty(0)
    for blocks in range(1, OPTIONS.max_blocks + 1):
        new, masses = _orthonormal(comm, new, masses, basis, weighted)
        if not len(new):
            break
        basis, weighted = np.vstack([basis, new]), np.vstack([weighted, masses])
        images = np.vstack([images, solve(masses)])
        small = dot(comm, weighted, images)
        if not np.isfinite(small).all():
            raise ConvergenceError("The Hessian is singular or not finite at this state.")
        inverses, columns = np.linalg.eigh((small + small.T) / 2)
        order = np.argsort(-np.abs(inverses), kind="stable")[: k + OPTIONS.guard_vectors]
        order = order[np.abs(inverses[order]) > OPTIONS.null * np.abs(inverses).max()]
        inverses, rows = inverses[order], columns.T[order]
        vectors = rows @ images / inverses[:, None]
        residuals = vectors - rows @ basis
        # A nearly singular matrix multiplies rounding along its kernel, which is in the basis.
        residuals -= dot(comm, residuals, weighted) @ basis
        new, masses = residuals, mass @ residuals
        if blocks >= OPTIONS.min_blocks:
            sizes = row_dots(comm, vectors[:k], metric.matrix @ vectors[:k])
            allowed = OPTIONS.tol / (inverses[:k] * sizes * OPTIONS.near) ** 2
            squares = row_dots(comm, residuals, masses)
            unconverged = squares[:k] > np.clip(allowed, OPTIONS.tol, OPTIONS.max_tol) ** 2
            if not unconverged.any():
                break
            unconverged = np.append(unconverged, squares[k:] > OPTIONS.max_tol**2)
            new, masses = new[unconverged], masses[unconverged]
    # The solver's images are smooth, which the start need not have been.
    vectors, masses = vectors[:k], mass @ vectors[:k]
    lower = np.linalg.cholesky(dot(comm, vectors, masses))
    order = np.argsort(1 / inverses[:k])
    return 1 / inverses[order], (np.linalg.inv(lower) @ vectors)[order]


def _orthonormal(
    comm: MPI.Intracomm, rows: Array, masses: Array, basis: Array, weighted: Array
) -> tuple[Array, Array]:
    """Orthonormalise `rows` against `basis`, twice; `masses` and `weighted` are M times those."""
    for _ in range(2):
        before, overlaps = row_dots(comm, rows, masses), dot(comm, rows, weighted)
        rows, masses = rows - overlaps @ basis, masses - overlaps @ weighted
        gram = dot(comm, rows, masses)
        if not (independent := np.diag(gram) > OPTIONS.dependent * before).any():
            return rows[:0], rows[:0]
        mixing = orthonormalizer(gram, independent).T
        rows, masses = mixing @ rows, mixing @ masses
    return rows, masses
