"""A rigorous upper bound on the number of non-positive eigenvalues of a symmetric matrix.

Computed factors L and D of A - S are exact for a nearby matrix: L D Lᵀ = A - S + E. If the diagonal
shift S dominates E, then A ⪰ L D Lᵀ, and by Sylvester's law of inertia A has no more eigenvalues up
to zero than D has. MUMPS does not expose its factors, so these are SuperLU's, on one rank.
"""

from petsc4py import PETSc

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ..algebra.factors import has_package
from ..algebra.operators import Operator
from ..support.errors import ConvergenceError
from ..support.parallel import Array, collectively
from .simplices import EPSILON


def confirms_inertia(matrix: Operator, count: int) -> bool:
    """Whether the matrix provably has at most `count` non-positive eigenvalues. Collective."""
    comm, confirmed = matrix.mat.comm.tompi4py(), False
    starts, columns, values = matrix.mat.getValuesCSR()
    own = scipy.sparse.csr_array((values, columns, starts), (len(starts) - 1, matrix.mat.size[1]))
    parts = comm.gather(own)
    with collectively(comm):
        if comm.rank == 0:
            try:
                confirmed = _confirms(scipy.sparse.vstack(parts, format="csr"), count)
            except MemoryError:
                raise ConvergenceError(
                    f"The factors that confirm the index, for {matrix.mat.size[0]} unknowns, do "
                    "not fit into the memory of one rank. Compute w on a coarser mesh."
                ) from None
    return bool(comm.bcast(confirmed))


def _confirms(matrix: scipy.sparse.csr_array, count: int) -> bool:
    ordering = "MMD_AT_PLUS_A"
    if has_package("metis"):
        # Nested dissection leaves a third of the fill in three dimensions.
        csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
        mat = PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF)
        order = mat.getOrdering("metisnd")[0].getIndices()
        matrix, ordering = matrix[order][:, order], "NATURAL"
    # A shift that mostly suffices, and then twice the one that has turned out to be needed.
    diagonal = np.abs(matrix.diagonal())
    shift = 16 * len(diagonal) * EPSILON * diagonal
    for _ in range(2):
        if (factors := factorised(matrix - scipy.sparse.diags_array(shift), ordering)) is None:
            return False
        pivots, error = factors
        if np.sum(~(pivots > 0)) <= count and (error + EPSILON * (diagonal + shift) <= shift).all():
            return True
        shift = 2 * (error + EPSILON * diagonal)
    return False


def factorised(matrix: scipy.sparse.sparray, ordering: str) -> tuple[Array, Array] | None:
    """Factorise a symmetric A without pivoting, and bound the backward error.

    Gaussian elimination has |A - L U| ≤ γ_k |L| |U| in a row where L has k entries, whatever the
    order of its sums. With D = diag(U), the error E = L D Lᵀ - A is thus at most
    γ_k |L| |U| + |L| |U - D Lᵀ| in size, and Gershgorin's theorem bounds it by a diagonal matrix.

    Returns:
        D, and an e with E ⪯ diag(e), in the order of A's rows; or `None` at a zero pivot.
    """
    try:
        factors = scipy.sparse.linalg.splu(
            matrix.tocsc(), ordering, diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
    except RuntimeError:
        return None
    if not np.array_equal(order := factors.perm_c.copy(), factors.perm_r):
        return None
    lower, upper = factors.L, factors.U
    del factors
    lower, pivots = lower.tocsr(), upper.diagonal()
    # Gershgorin's discs are those of the matrix that is scaled to a unit diagonal.
    scales = np.empty(len(order))
    scales[order] = np.abs(matrix.diagonal()) ** -0.5
    mirrored = lower.T.copy()
    mirrored.data *= pivots[mirrored.indices]
    asymmetry = abs(upper - mirrored) @ scales + EPSILON * (abs(mirrored) @ scales)
    del mirrored
    # ε is twice the unit roundoff, which covers γ_k's denominator and the rounding of the bound.
    gamma, lower = EPSILON * (np.diff(lower.indptr) + 2), abs(lower)
    error = gamma * (lower @ (abs(upper) @ scales)) + 2 * (lower @ asymmetry)
    return pivots[order], (error / scales)[order]
