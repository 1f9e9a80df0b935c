"""On the interval (0, 1): orthonormal functions that diagonalise -d²/dx², for each condition."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.special

from ...geometry.series import COSINE, FOURIER, LEGENDRE, table, waves
from ...support.parallel import Array

# The points and the weights of a quadrature.
Rule = tuple[Array, Array]


class Ends(NamedTuple):
    """The conditions along an axis: whether each end is fixed, or the two are joined.

    Attributes:
        oblique: Whether the natural condition may be another than u' = 0, which cosines have.
    """

    low: bool = False
    high: bool = False
    periodic: bool = False
    oblique: bool = False


@dataclass(frozen=True, eq=False)
class Axis:
    """The basis functions along one axis: the Galerkin eigenfunctions of -d²/dx².

    Attributes:
        kind: The family (Fourier, cosine or Legendre) in which a series is written.
        terms: The number of that family's functions.
        eigenvalues: The Galerkin eigenvalues, ascending.
        exact: The exact eigenvalues that they approximate.
        parity: The sign that each function takes under reflection, if the conditions allow one.
        expansion: Their coefficients in the family, as columns; `None` if they are its functions.
    """

    kind: str
    terms: int
    eigenvalues: Array
    exact: Array
    parity: Array | None
    expansion: Array | None = None

    @property
    def size(self) -> int:
        """The number of functions."""
        return len(self.eigenvalues)

    def values(self, s: Array, order: int = 0) -> Array:
        """The functions, or their derivatives of an `order`, at some points, one a column."""
        columns = table(self.kind, self.terms, s, order)
        return columns if self.expansion is None else columns @ self.expansion

    def rule(self, count: int) -> Rule:
        """The points and weights of the best quadrature with at least so many points."""
        if self.kind == LEGENDRE:
            points, weights = _gauss(count)
            return (points + 1) / 2, weights / 2
        # An even number keeps the grid's reflections and half-period shifts.
        count = 2 * scipy.fft.next_fast_len((count + 1) // 2, real=True)
        return (np.arange(count) + 0.5 * (self.kind == COSINE)) / count, np.full(count, 1 / count)

    def nodes(self) -> Array:
        """Points at which the family interpolates stably; for polynomials they include the ends."""
        if self.kind == LEGENDRE:
            return (lobatto(self.terms - 1)[0] + 1) / 2
        return (np.arange(self.terms) + 0.5 * (self.kind == COSINE)) / self.terms

    def squares(self) -> Array:
        """The diagonal of the family's mass matrix, which has no other entries."""
        k = np.arange(self.terms)
        return 1 / (2 * k + 1) if self.kind == LEGENDRE else np.ones(self.terms)

    def stiffness(self) -> Array:
        """The family's stiffness matrix."""
        if self.kind != LEGENDRE:
            return np.diag(self.eigenvalues)
        k = np.arange(self.terms)
        lower = np.minimum.outer(k, k)
        return 2.0 * lower * (lower + 1) * (np.add.outer(k, k) % 2 == 0)


@lru_cache(maxsize=16)
def axis_of(ends: Ends, modes: int) -> Axis:
    """The basis of Fourier modes up to frequency N/2, N cosines, or polynomials of degree N."""
    if ends.low or ends.high or (ends.oblique and not ends.periodic):
        return _polynomials(ends, modes)
    kind, size = (FOURIER, modes // 2 * 2 + 1) if ends.periodic else (COSINE, modes)
    k, eigenvalues = np.arange(size), waves(kind, size) ** 2
    odd = (k > 0) & (k % 2 == 0) if ends.periodic else k % 2 == 1
    return Axis(kind, size, eigenvalues, eigenvalues, np.where(odd, -1, 1))


def no_flux_axis(axis: Axis) -> Axis:
    """The eigenfunctions in the same family, without a condition at any fixed end."""
    return axis_of(Ends(oblique=True), axis.terms - 1) if axis.kind == LEGENDRE else axis


@lru_cache(maxsize=8)
def lobatto(degree: int) -> Rule:
    """The Gauss-Lobatto points and weights on (-1, 1)."""
    points = np.concatenate([[-1.0], scipy.special.roots_jacobi(degree - 1, 1, 1)[0], [1.0]])
    return points, 2 / (degree * (degree + 1) * scipy.special.eval_legendre(degree, points) ** 2)


_gauss = lru_cache(maxsize=16)(scipy.special.roots_legendre)


def _polynomials(ends: Ends, degree: int) -> Axis:
    """The eigenfunctions among the polynomials of a degree that vanish at the fixed ends.

    In Shen's basis ("Efficient spectral-Galerkin method I") the stiffness matrix is the identity,
    so the mass matrix gives the low eigenvalues to full relative precision.
    """
    k, n, both = np.arange(degree - 1), np.arange(degree + 1), ends.low and ends.high
    shen = np.eye(degree + 1, degree - 1) - np.eye(degree + 1, degree - 1, -2)
    shen /= np.sqrt(8 * k + 12)
    if not both:
        shen = np.column_stack([(n < 2) / 2, shen])
    if is_free := not (ends.low or ends.high):
        # All eigenfunctions but the constant have the mean zero.
        shen[0] = 0.0
    mass, size = shen.T @ (shen / (2 * n[:, None] + 1)), shen.shape[1]
    values, vectors = np.empty(size), np.zeros((size, size))
    # Even and odd functions alternate; solving for them apart keeps their parity exact.
    for part in (slice(0, None, 2), slice(1, None, 2)) if both or is_free else (slice(None),):
        inverses, columns = np.linalg.eigh(mass[part, part])
        values[part], vectors[part, part] = 1 / inverses[::-1], columns[:, ::-1]
    expansion = shen @ vectors * np.sqrt(values)
    if is_free:
        expansion = np.column_stack([n == 0, expansion * np.sign((-1.0) ** n @ expansion)])
        return Axis(
            LEGENDRE, len(n), np.append(0.0, values), (np.pi * n) ** 2, (-1) ** n, expansion
        )
    # They rise from the fixed end as the sines do.
    expansion *= np.sign((-1.0) ** (n + 1) * n * (n + 1) @ expansion)
    if not ends.low:
        expansion *= (-1.0) ** n[:, None]
    exact = (np.pi * (np.arange(size) + (1 if both else 0.5))) ** 2
    return Axis(LEGENDRE, degree + 1, values, exact, 1 - 2 * (k % 2) if both else None, expansion)
