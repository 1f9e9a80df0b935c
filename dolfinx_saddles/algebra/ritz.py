"""The Rayleigh-Ritz method in a basis that may be nearly dependent.

The basis is orthonormalised through the eigenvectors of its Gram matrix; see Stathopoulos and Wu,
"A block orthogonalization procedure with constant synchronization requirements".
"""

from mpi4py import MPI

import numpy as np

from ..support.errors import ConvergenceError
from ..support.parallel import Array, total

# Directions below this fraction of the scaled Gram matrix's norm would keep too few digits.
DEPENDENT = 1e-10


def ritz(stiffness: Array, gram: Array) -> tuple[Array, Array]:
    """The ascending Ritz values from VᵀAV and VᵀMV, and the Ritz vectors' coefficients as rows.

    There is one pair for each independent direction, and `ConvergenceError` if there is none.
    """
    if not (np.isfinite([stiffness, gram]).all() and (np.diag(gram) > 0).any()):
        raise ConvergenceError(
            "The eigensolver broke down: the Hessian is not finite at this state, or leaves no "
            "direction free."
        )
    basis = orthonormalizer(gram, np.diag(gram) > 0)
    values, vectors = np.linalg.eigh(basis.T @ stiffness @ basis)
    return values, (basis @ vectors).T


def orthonormalizer(gram: Array, used: Array) -> Array:
    """A matrix C with Cᵀ `gram` C = I, whose columns combine only the `used` vectors."""
    scale = 1 / np.sqrt(np.where(used, np.diag(gram), np.inf))
    weights, directions = np.linalg.eigh(scale[:, None] * gram * scale)
    keep = weights > DEPENDENT * weights[-1]
    return scale[:, None] * directions[:, keep] / np.sqrt(weights[keep])


def row_dots(comm: MPI.Intracomm, a: Array, b: Array) -> Array:
    """The dot product of each row of `a` with the same row of `b`. Collective."""
    return total(comm, np.einsum("ij,ij->i", a, b))
