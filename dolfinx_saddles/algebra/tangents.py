"""Subspaces that constraints at the nodes leave to the variations. Everything here is collective.

With the orthogonal projection Π onto such a subspace, a matrix A is restricted to it as
Π A Π + (1 - Π) D (1 - Π), for a positive diagonal D. That has the size and the sparsity of A, and
the inertia of its restriction apart from positive eigenvalues, so all solvers serve as they are.
"""

from functools import cached_property

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse

from ..support.parallel import Array
from .linear import Solve
from .operators import Operator, from_sparse


class TangentSpace:
    """The whole space. A subclass is a subspace.

    Attributes:
        codimension: The number of directions that are left out, on all ranks.
    """

    codimension = 0

    def project(self, v: Array) -> Array:
        """Π v, for a vector or each row of a block."""
        return v

    def restricted(self, matrix: Operator, diagonal: Array) -> Operator:
        """Π A Π + (1 - Π) D (1 - Π), for this rank's `diagonal` of D."""
        return matrix

    def after_projection(self, matrix: Operator) -> Operator:
        """B Π, for a matrix B of any number of rows."""
        return matrix

    def confined(self, solve: Solve) -> Solve:
        """Π solve Π."""
        return (lambda b: self.project(solve(self.project(b)))) if self.codimension else solve

    def completed(self, solve: Solve, diagonal: Array) -> Solve:
        """A preconditioner for a `restricted` matrix, from one on the subspace."""

        def whole(b: Array) -> Array:
            across = (b - self.project(b)) / diagonal
            return solve(b) + across - self.project(across)

        return whole if self.codimension else solve


class InactiveSet(TangentSpace):
    """The vectors that vanish where a mask `is_active`."""

    def __init__(self, comm: MPI.Intracomm, is_active: Array) -> None:
        self.is_active, self.codimension = is_active, comm.allreduce(int(is_active.sum()))

    def project(self, v: Array) -> Array:
        return np.where(self.is_active, 0.0, v)

    def restricted(self, matrix: Operator, diagonal: Array) -> Operator:
        return matrix.scaled(1.0 - self.is_active).plus_diagonal(diagonal * self.is_active)

    def after_projection(self, matrix: Operator) -> Operator:
        mat, weights = matrix.mat.copy(), matrix.mat.createVecRight()
        weights.array_w[:] = ~self.is_active
        mat.diagonalScale(None, weights)
        return Operator(mat)


class SphereTangents(TangentSpace):
    """The vectors that are orthogonal to a normal at each node.

    Args:
        nodes: For each node, a row of the positions of its unknowns, with -1 for none.
        normals: A vector that has length one at each of those nodes.
    """

    def __init__(self, comm: MPI.Intracomm, nodes: Array, normals: Array) -> None:
        self._comm, self._nodes, self._length = comm, nodes, len(normals)
        self._normals, self.codimension = at_nodes(nodes, normals), comm.allreduce(len(nodes))

    def project(self, v: Array) -> Array:
        along = np.vecdot(at_nodes(self._nodes, v), self._normals)
        return v - from_nodes(self._nodes, along[..., None] * self._normals, self._length)

    def restricted(self, matrix: Operator, diagonal: Array) -> Operator:
        block, subset = matrix.mat.getBlockSize(), PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
        weights = np.vecdot(at_nodes(self._nodes, diagonal), self._normals**2)
        projection = self._blocks(-np.ones(len(weights)), 1.0, block)
        result = matrix.mat.duplicate()
        for part in matrix.mat.ptap(projection.mat), self._blocks(weights, 0.0, block).mat:
            result.axpy(1.0, part, subset)
        result.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return Operator(result)

    def after_projection(self, matrix: Operator) -> Operator:
        projection = self._blocks(-np.ones(len(self._nodes)), 1.0, matrix.mat.getBlockSizes()[1])
        return Operator(matrix.mat.matMult(projection.mat))

    def _blocks(self, weights: Array, identity: float, block: int) -> Operator:
        """A multiple of the identity plus Σ w n nᵀ."""
        outer = weights[:, None, None] * self._normals[:, :, None] * self._normals[:, None]
        rows, columns, kept = self._entries
        values = np.append(outer[kept], np.full(self._length, identity))
        shape = self._length, self._comm.allreduce(self._length)
        first = self._comm.exscan(self._length) or 0
        local = scipy.sparse.csr_array((values, (rows, first + columns)), shape=shape)
        return from_sparse(self._comm, local, self._length, block)

    @cached_property
    def _entries(self) -> tuple[Array, Array, Array]:
        rows, columns = np.broadcast_arrays(self._nodes[:, :, None], self._nodes[:, None])
        kept, diagonal = (rows >= 0) & (columns >= 0), np.arange(self._length)
        return np.append(rows[kept], diagonal), np.append(columns[kept], diagonal), kept


def at_nodes(nodes: Array, v: Array) -> Array:
    """The entries of a vector or a block by node and component; zero where `nodes` has -1."""
    return np.where(nodes >= 0, v[..., nodes], 0.0)


def from_nodes(nodes: Array, values: Array, length: int) -> Array:
    """The inverse of `at_nodes`, with zeros for all other unknowns."""
    result = np.zeros((*values.shape[:-2], length + 1))
    result[..., nodes] = values
    return result[..., :length]
