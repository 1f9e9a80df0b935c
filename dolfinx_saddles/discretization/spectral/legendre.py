"""Polynomials on a box that vanish on its boundary, in a basis that diagonalises -Δ."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.special
from numpy.polynomial.legendre import legvander

from ...support.parallel import Array

# A point this share of the box outside it is on its boundary.
_ROUNDING = 1e-8


@lru_cache(maxsize=8)
def eigenbasis(degree: int) -> tuple[Array, Array]:
    """On (-1, 1): the Galerkin eigenvalues of -d²/dx², and as columns the Legendre coefficients
    of its L²-orthonormal eigenfunctions, which rise at -1 as the sines do.
    """
    # In Shen's basis ("Efficient spectral-Galerkin method I") the stiffness matrix is the
    # identity, so the mass matrix gives the low eigenvalues to full relative precision.
    k, n = np.arange(degree - 1), np.arange(degree + 1)
    shen = (np.eye(degree + 1, degree - 1) - np.eye(degree + 1, degree - 1, -2)) / np.sqrt(
        4 * k + 6
    )
    mass = shen.T @ (shen / (n[:, None] + 0.5))
    values, vectors = np.empty(degree - 1), np.zeros((degree - 1, degree - 1))
    # Even and odd functions alternate; solving for them apart keeps their parity exact.
    for parity in (0, 1):
        inverses, columns = np.linalg.eigh(mass[parity::2, parity::2])
        values[parity::2], vectors[parity::2, parity::2] = 1 / inverses[::-1], columns[:, ::-1]
    coefficients = shen @ vectors * np.sqrt(values)
    slopes = (-1.0) ** (n + 1) * n * (n + 1) @ coefficients
    return values, coefficients * np.sign(slopes)


@lru_cache(maxsize=8)
def _lobatto(degree: int) -> tuple[Array, Array]:
    """The Gauss-Lobatto points, and their Lagrange basis integrated with each eigenfunction."""
    points = np.concatenate([[-1.0], scipy.special.roots_jacobi(degree - 1, 1, 1)[0], [1.0]])
    legendre = legvander(points, degree)
    weights = 2 / (degree * (degree + 1) * legendre[:, -1] ** 2)
    # The rule is exact for every product but that of the last polynomial with itself.
    exactness = np.append(np.ones(degree), degree / (2 * degree + 1))
    return points, (eigenbasis(degree)[1].T * exactness) @ (legendre.T * weights)


def along_axes(matrices: Sequence[Array], array: Array) -> Array:
    """Apply one matrix along each of the last axes of an array."""
    result = array @ matrices[-1].T
    if len(matrices) > 1:
        result = matrices[-2] @ result
    if len(matrices) > 2:
        *batch, first, second, third = result.shape
        result = (matrices[0] @ result.reshape(*batch, first, -1)).reshape(
            *batch, -1, second, third
        )
    return result


class Grid:
    """Tensor points in a box, with the maps between coefficients and values there.

    Args:
        gauss: The number of Gauss points an axis. Without it the points are Gauss-Lobatto, and
            `analyse` integrates the values' interpolant exactly.
    """

    def __init__(self, box: Array, degree: int, gauss: int | None = None) -> None:
        low, halves = box[0], (box[1] - box[0]) / 2
        points, weights = _lobatto(degree) if gauss is None else scipy.special.roots_legendre(gauss)
        values = legvander(points, degree) @ eigenbasis(degree)[1]
        integrals = weights if gauss is None else values.T * weights
        self._synthesis = [values / np.sqrt(half) for half in halves]
        self._analysis = [integrals * np.sqrt(half) for half in halves]
        self._rule = [] if gauss is None else [weights * half for half in halves]
        axes = [start + half * (points + 1) for start, half in zip(low, halves, strict=True)]
        self.shape = (len(points),) * len(low)
        self.x = np.zeros((3, *self.shape))
        self.x[: len(low)] = np.meshgrid(*axes, indexing="ij")
        self._modes = (degree - 1,) * len(low)

    def synthesise(self, coefficients: Array) -> Array:
        """The values of a flat coefficient vector, or of each row of them."""
        batch = coefficients.shape[:-1]
        return along_axes(self._synthesis, coefficients.reshape(batch + self._modes))

    def analyse(self, values: Array) -> Array:
        """The L² products of a function with the basis."""
        batch = values.shape[: values.ndim - len(self.shape)]
        return along_axes(self._analysis, values).reshape(*batch, -1)

    def weights(self) -> Array:
        """The weight of each Gauss point."""
        return np.prod(np.meshgrid(*self._rule, indexing="ij"), axis=0)


@dataclass(frozen=True, eq=False)
class Series:
    """A polynomial on a box, as a field.

    Attributes:
        box: The lowest and the highest corner.
        coefficients: Those of the products of Legendre polynomials, one axis a dimension.
    """

    box: Array
    coefficients: Array

    def __call__(self, x: Array) -> Array:
        """The values at points of shape (3, n)."""
        low, high = self.box[:, :, None]
        unit = 2 * (x[: len(low)] - low) / (high - low) - 1
        if (np.abs(unit) > 1 + _ROUNDING).any():
            raise ValueError("A point lies outside the box on which the spectral solution lives.")
        result, size = np.empty(unit.shape[1]), len(self.coefficients)
        batch = max(2**22 * size // self.coefficients.size // 8, 1)
        for start in range(0, len(result), batch):
            first, *others = (legvander(axis, size - 1) for axis in unit[:, start : start + batch])
            values = np.tensordot(first, self.coefficients, 1)
            for table in others:
                values = np.einsum("pk,pk...->p...", table, values)
            result[start : start + batch] = values
        return result
