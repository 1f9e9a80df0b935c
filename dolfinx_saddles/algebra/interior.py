"""The eigenpairs nearest zero, from a factorisation that exists and from those of a like matrix.

A block Krylov method on the inverse: its extreme eigenvalues are the ones wanted, so none is
spurious, and a block holds all copies of a multiple one. SLEPc's starts from one vector.
"""

from mpi4py import MPI

import numpy as np

from ..support.errors import ConvergenceError
from ..support.parallel import Array, dot, total
from .linear import Solve
from .metric import Metric
from .operators import Linear

# The relative residual of an eigenvector; its eigenvalue's error is the square.
_TOLERANCE = 1e-3
# Beyond this share of its vector's size in the metric an eigenvalue decides nothing, and may lie in
# a continuum, so its residual may grow up to the second share.
_NEAR, _ROUGH = 0.05, 0.1
# Each block gains about a digit, and so many show a mode that only noise in the start holds.
_MOST_BLOCKS, _FEWEST_BLOCKS = 14, 2
# The farthest vectors only speed up the others, and may stay rough.
_SPARE = 2
# Directions with less than this share of the Gram matrix would keep too few digits,
_DEPENDENT = 1e-10
# as would a vector of which this share of its square is left beside the others.
_EXHAUSTED = 1e-26
# The inverse is zero, to this share of its size, in directions that constraints hold.
_HELD = 1e-15


def nearest_zero(
    metric: Metric, solve: Solve, mass: Linear, start: Array, k: int
) -> tuple[Array, Array]:
    """About `k` eigenvalues, ascending, and their orthonormal vectors as rows."""
    comm = metric.comm
    basis = weighted = images = start[:0]
    new, masses, vectors, inverses = start, mass @ start, start[:0], np.empty(0)
    for blocks in range(1, _MOST_BLOCKS + 1):
        new, masses = _orthonormal(comm, new, masses, basis, weighted)
        if not len(new):
            break
        basis, weighted = np.vstack([basis, new]), np.vstack([weighted, masses])
        images = np.vstack([images, solve(masses)])
        small = dot(comm, weighted, images)
        if not np.isfinite(small).all():
            raise ConvergenceError("The Hessian is singular or not finite at this state.")
        inverses, columns = np.linalg.eigh((small + small.T) / 2)
        order = np.argsort(-np.abs(inverses), kind="stable")[: k + _SPARE]
        order = order[np.abs(inverses[order]) > _HELD * np.abs(inverses).max()]
        inverses, rows = inverses[order], columns.T[order]
        vectors = rows @ images / inverses[:, None]
        residuals = vectors - rows @ basis
        # A nearly singular matrix multiplies rounding along its kernel, which is in the basis.
        residuals -= dot(comm, residuals, weighted) @ basis
        new, masses = residuals, mass @ residuals
        if blocks >= _FEWEST_BLOCKS:
            sizes = _squares(comm, vectors[:k], metric.matrix @ vectors[:k])
            allowed = _TOLERANCE / (inverses[:k] * sizes * _NEAR) ** 2
            squares = _squares(comm, residuals, masses)
            rough = squares[:k] > np.clip(allowed, _TOLERANCE, _ROUGH) ** 2
            if not rough.any():
                break
            rough = np.append(rough, squares[k:] > _ROUGH**2)
            new, masses = new[rough], masses[rough]
    # The solver's images are smooth, which the start need not have been.
    vectors, masses = vectors[:k], mass @ vectors[:k]
    lower = np.linalg.cholesky(dot(comm, vectors, masses))
    order = np.argsort(1 / inverses[:k])
    return 1 / inverses[order], (np.linalg.inv(lower) @ vectors)[order]


def _orthonormal(
    comm: MPI.Intracomm, rows: Array, masses: Array, basis: Array, weighted: Array
) -> tuple[Array, Array]:
    """What is new in the rows beside the basis, and its products with the mass matrix."""
    for _ in range(2):
        before = _squares(comm, rows, masses)
        shares = dot(comm, rows, weighted)
        rows, masses = rows - shares @ basis, masses - shares @ weighted
        gram = dot(comm, rows, masses)
        left = np.diag(gram) > _EXHAUSTED * before
        if not left.any():
            return rows[:0], rows[:0]
        scale = left / np.sqrt(np.where(left, np.diag(gram), 1.0))
        weights, axes = np.linalg.eigh(scale[:, None] * gram * scale)
        kept = weights > _DEPENDENT * weights[-1]
        mixing = (scale[:, None] * axes[:, kept] / np.sqrt(weights[kept])).T
        rows, masses = mixing @ rows, mixing @ masses
    return rows, masses


def _squares(comm: MPI.Intracomm, rows: Array, masses: Array) -> Array:
    return total(comm, np.einsum("ij,ij->i", rows, masses))
