"""PETSc matrices that act on NumPy arrays, so that methods read like their formulas."""

from collections.abc import Callable
from typing import Any, Protocol

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse

from ..support.parallel import Array
from .indices import require_indices

_ROUNDING = 1e-10


class Linear(Protocol):
    """Anything that maps a vector, or each row of a block of them, with `@`."""

    def __matmul__(self, x: Array, /) -> Array: ...


class Action:
    """A linear function as an operator."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function = function

    def __matmul__(self, x: Array) -> Array:
        return self._function(x)


IDENTITY = Action(lambda x: x)


class Operator:
    """A distributed matrix. A vector is the NumPy array of the entries that a rank owns.

    Attributes:
        shells: What must be kept for as long as PETSc uses `mat`, if that is not assembled.
    """

    shells: tuple[Any, ...] = ()

    def __init__(self, mat: PETSc.Mat) -> None:
        self.mat = mat
        self._right, self._left = mat.createVecs()

    def __matmul__(self, x: Array) -> Array:
        return through_petsc(self.mat.mult, x, self._right, self._left)

    def transposed(self, y: Array) -> Array:
        """The transpose times `y`."""
        return through_petsc(self.mat.multTranspose, y, self._left, self._right)

    def plus(self, weight: float, other: "Operator") -> "Operator":
        """This matrix plus `weight` times another of the same sparsity."""
        mat = self.mat.copy()
        mat.axpy(weight, other.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return Operator(mat)

    def plus_diagonal(self, entries: Array) -> "Operator":
        """This matrix plus a diagonal one, of which `entries` are this rank's."""
        mat, self._left.array_w[:] = self.mat.copy(), entries
        mat.setDiagonal(self._left, PETSc.InsertMode.ADD_VALUES)
        return Operator(mat)

    def scaled(self, weights: Array) -> "Operator":
        """D A D, for the diagonal matrix D of which `weights` are this rank's entries."""
        mat, self._left.array_w[:] = self.mat.copy(), weights
        mat.diagonalScale(self._left, self._left)
        return Operator(mat)

    def block(self, rows: Array, columns: Array) -> "Operator":
        """The submatrix of the rows and the columns that two masks choose on this rank."""
        if self.mat.comm.tompi4py().allreduce(bool(rows.all() and columns.all()), MPI.LAND):
            return self
        return Operator(self.mat.createSubMatrix(index_set(self, rows), index_set(self, columns)))

    def bordered(self, lower: PETSc.Mat, corner: PETSc.Mat) -> "Operator":
        """The symmetric matrix [[A, lowerᵀ], [lower, corner]]; a rank has its rows of A first."""
        rows = [[self.mat, lower.transpose(PETSc.Mat())], [lower, corner]]
        whole = PETSc.Mat().createNest(rows, comm=lower.comm).convert("aij", PETSc.Mat())
        whole.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return Operator(whole)

    def is_close_to(self, other: "Operator") -> bool:
        """Whether another matrix of the same sparsity is equal up to rounding."""
        return bool(self.plus(-1.0, other).mat.norm() <= _ROUNDING * self.mat.norm())

    def diagonal(self) -> Array:
        """The owned entries of the diagonal."""
        self.mat.getDiagonal(self._left)
        return self._left.array_r.copy()


def index_set(matrix: Operator, chosen: Array) -> PETSc.IS:
    """The global numbers of this rank's chosen rows."""
    rows = matrix.mat.getOwnershipRange()[0] + np.flatnonzero(chosen)
    return PETSc.IS().createGeneral(rows.astype(PETSc.IntType), comm=matrix.mat.comm)


def through_petsc(
    apply: Callable[[PETSc.Vec, PETSc.Vec], Any], x: Array, source: PETSc.Vec, image: PETSc.Vec
) -> Array:
    """Apply a map of PETSc vectors to `x`, or to each of its rows, without copying."""
    rows = np.ascontiguousarray(np.atleast_2d(x), dtype=float)
    # A KSP may take the image as its initial guess.
    result = np.zeros((len(rows), image.getLocalSize()))
    for row, out in zip(rows if rows.flags.writeable else rows.copy(), result, strict=True):
        try:
            source.placeArray(row)
            image.placeArray(out)
            apply(source, image)
        finally:
            source.resetArray()
            image.resetArray()
    return result if x.ndim == 2 else result[0]


def from_rows(
    comm: MPI.Intracomm, columns: Array, weights: Array, width: int, block: int
) -> Operator:
    """The matrix whose owned row i has `weights[i]` in the global `columns[i]`.

    Negative columns are dropped, and repeated ones summed. This rank owns `width` columns.
    """
    rows = sparse_rows(columns, weights, comm.allreduce(width))
    require_indices(comm, len(columns), rows.nnz)
    return from_sparse(comm, rows, width, block)


def sparse_rows(columns: Array, weights: Array, size: int) -> Any:
    """This rank's rows of `from_rows`, as a SciPy CSR array with `size` columns."""
    keep = (columns >= 0) & (weights != 0)
    starts = np.concatenate([[0], np.cumsum(keep.sum(axis=1))])
    rows = scipy.sparse.csr_array((weights[keep], columns[keep], starts), (len(columns), size))
    rows.sum_duplicates()
    return rows


def from_sparse(comm: MPI.Intracomm, rows: Any, width: int, block: int) -> Operator:
    """The matrix whose owned rows are a SciPy CSR array; this rank owns `width` columns."""
    sizes = ((rows.shape[0], None), (width, None))
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    mat = PETSc.Mat().createAIJ(sizes, bsize=block, csr=csr, comm=comm)
    mat.assemble()
    return Operator(mat)
