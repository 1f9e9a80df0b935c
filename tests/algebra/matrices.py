"""Small matrices with known answers, distributed over all ranks. Nothing here compiles a form."""

import numpy as np
import scipy.linalg
from examples import WORLD

from dolfinx_saddles.algebra.factors import Factors
from dolfinx_saddles.algebra.metric import Metric
from dolfinx_saddles.algebra.operators import from_rows
from dolfinx_saddles.algebra.petsc_options import PetscOptions
from dolfinx_saddles.algebra.solvers import Solvers


def local(array):
    """This rank's part of the last axis."""
    return np.array_split(array, WORLD.size, axis=-1)[WORLD.rank].copy()


def gathered(array):
    return np.concatenate(WORLD.allgather(array), axis=-1)


def distributed(matrix, pattern=None):
    """A dense matrix as an `Operator`, with the sparsity of `pattern`."""
    rows, stored = (local(a.T).T for a in (matrix, matrix if pattern is None else pattern))
    columns = np.where(stored != 0, np.arange(matrix.shape[1]), -1)
    # `from_rows` drops exact zeros.
    weights = np.where(rows == 0, 1e-300, rows)
    return from_rows(WORLD, columns, weights, len(local(matrix[0])), 1)


def random(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape)


class Square:
    """Bilinear elements for -Δ - shift on the unit square, with n by n interior nodes.

    The eigenvalues are known exactly, and most are double. `border` is a number of random
    constraints; with those the eigenvalues come from LAPACK.
    """

    def __init__(self, n, shift=0.0, border=0, **options):
        h, near, one = 1 / (n + 1), np.eye(n, k=1) + np.eye(n, k=-1), np.eye(n)
        k, m = (2 * one - near) / h, (4 * one + near) * h / 6
        self.size, self.M, self.K = n**2, np.kron(m, m), np.kron(k, m) + np.kron(m, k)
        self.A, self.B = self.K - shift * self.M, random(n, border, self.size)
        cosines = np.cos(np.pi * h * np.arange(1, n + 1))
        line = 6 / h**2 * (1 - cosines) / (2 + cosines)
        self.values = np.sort(np.add.outer(line, line).ravel()) - shift
        if border:
            z = scipy.linalg.null_space(self.B)
            self.values = scipy.linalg.eigvalsh(z.T @ self.A @ z, z.T @ self.M @ z)
        self.matrix, self.mass = distributed(self.A, self.M), distributed(self.M)
        self.options = PetscOptions.read("test_", options)
        self.solvers = Solvers(Factors(WORLD, 2), self.size, self.options, local(self.B))
        stiffness = distributed(self.K, self.M)
        self.metric = Metric(WORLD, stiffness, self.solvers.definite(stiffness), local(self.B))

    def noise(self, seed, *rows):
        return local(random(seed, *rows, self.size))

    def assert_eigenpairs(self, values, vectors, expected, tol):
        """The values are as expected, and the vectors orthonormal, admissible and invariant."""
        v, scale = gathered(vectors), np.abs(expected).max()
        np.testing.assert_allclose(values, expected, atol=tol * scale)
        np.testing.assert_allclose(v @ self.M @ v.T, np.eye(len(v)), atol=1e-6)
        np.testing.assert_allclose(v @ self.A @ v.T, np.diag(expected), atol=tol**0.5 * scale)
        np.testing.assert_allclose(v @ self.B.T, 0, atol=1e-6)
