"""Functions on a box as sums of products of polynomials, cosines or Fourier waves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx import fem
from numpy.polynomial.legendre import legder, legvander

from ..support.parallel import Array, anywhere, ranks_of

LEGENDRE, COSINE, FOURIER = "legendre", "cosine", "fourier"

# A point this share of the box outside it is on its boundary.
_ROUNDING = 1e-8
# Coordinates that agree to this share of the box are one line of a structured mesh,
_ONE_LINE = 2.0**-48
# and the lines' whole product is evaluated if it has at most so many times the points.
_STRUCTURED = 16
# The values that scattered points may take up at one time.
_BATCH = 2**19

_behind: WeakKeyDictionary[fem.Function, tuple["Series", Array]] = WeakKeyDictionary()


def waves(kind: str, size: int) -> Array:
    """The angular frequencies on (0, 1) of the first functions; for polynomials, those that they
    resolve.
    """
    k = np.arange(size)
    return {LEGENDRE: 2.0 * k, COSINE: np.pi * k, FOURIER: 2 * np.pi * ((k + 1) // 2)}[kind]


def table(kind: str, size: int, s: Array) -> Array:
    """The first functions at points of (0, 1), one a column: Legendre's polynomials; or 1, and
    √2 times the cosines; or 1, and √2 times a cosine and minus a sine for each frequency.
    """
    if kind == LEGENDRE:
        return legvander(2 * s - 1, size - 1)
    return np.where(np.arange(size), math.sqrt(2), 1.0) * np.cos(_phases(kind, size, s))


def slopes(kind: str, size: int, s: Array) -> Array:
    """Their derivatives."""
    if kind == LEGENDRE:
        return table(kind, size - 1, s) @ legder(np.eye(size), scl=2)
    return -math.sqrt(2) * waves(kind, size) * np.sin(_phases(kind, size, s))


def _phases(kind: str, size: int, s: Array) -> Array:
    k = np.arange(size)
    return np.outer(s, waves(kind, size)) + np.pi / 2 * ((kind == FOURIER) & (k > 0) & (k % 2 == 0))


def along(matrix: Array, array: Array, axis: int) -> Array:
    """Apply a matrix along one axis of an array, counted from the end."""
    if axis == -2:
        return matrix @ array
    shape = array.shape
    if axis == -1:
        return (array.reshape(-1, shape[-1]) @ matrix.T).reshape(*shape[:-1], len(matrix))
    product = matrix @ array.reshape(*shape[: axis + 1], -1)
    return product.reshape(*shape[:axis], len(matrix), *shape[axis + 1 :])


def along_axes(matrices: Sequence[Array | None], array: Array) -> Array:
    """Apply one matrix along each of the last axes of an array; `None` leaves that axis."""
    for axis, matrix in enumerate(matrices, start=-len(matrices)):
        array = array if matrix is None else along(matrix, array, axis)
    return array


@dataclass(frozen=True, eq=False)
class Series:
    """A field on a box.

    Attributes:
        box: The lowest and the highest corner.
        coefficients: Those of the products of each axis's `table`, after any axis of components.
        kinds: One for each axis.
    """

    box: Array
    coefficients: Array
    kinds: tuple[str, ...]

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of functions along each axis."""
        return self.coefficients.shape[-len(self.kinds) :]

    @property
    def modes(self) -> int:
        """The `spectral` that gives such a series."""
        return max(n - (kind != COSINE) for kind, n in zip(self.kinds, self.sizes, strict=True))

    def __call__(self, x: Array) -> Array:
        """The values at points of shape (3, n)."""
        low, high = self.box[:, :, None]
        unit = (x[: len(low)] - low) / (high - low)
        if (np.abs(unit - 0.5) > 0.5 + _ROUNDING).any():
            raise ValueError("A point lies outside the box on which the spectral solution lives.")
        lines = [np.unique(np.rint(s / _ONE_LINE), return_inverse=True) for s in unit]
        if len(lines) > 1 and math.prod(len(s) for s, _ in lines) <= _STRUCTURED * unit.shape[1]:
            places: Any = (..., *(at for _, at in lines))
            return self.on([s * _ONE_LINE for s, _ in lines])[places]
        parts = (
            1 + unit.shape[1] * max(self.coefficients.size // self.sizes[-1], *self.sizes) // _BATCH
        )
        return np.concatenate([*map(self._at, np.array_split(unit, parts, axis=1))], axis=-1)

    def on(self, lines: Sequence[Array]) -> Array:
        """The values on the product of points of (0, 1) along each axis."""
        tables = [table(*axis) for axis in zip(self.kinds, self.sizes, lines, strict=True)]
        return along_axes(tables, self.coefficients)

    def gradient_on(self, lines: Sequence[Array]) -> Array:
        """The same for the gradient, whose axis follows that of any components."""
        axes, sides = list(zip(self.kinds, self.sizes, lines, strict=True)), np.ptp(self.box, 0)
        tables = [table(*axis) for axis in axes]
        parts = [
            along_axes([*tables[:i], slopes(*axis) / sides[i], *tables[i + 1 :]], self.coefficients)
            for i, axis in enumerate(axes)
        ]
        return np.stack(parts, axis=-1 - len(axes))

    def largest(self) -> float:
        """The largest length of its values, on a grid twice as fine as it resolves."""
        values = self.on([np.linspace(0, 1, 2 * size + 1) for size in self.sizes])
        points = math.prod(values.shape[-len(self.kinds) :])
        return float(np.linalg.norm(values.reshape(-1, points), axis=0).max())

    def _at(self, unit: Array) -> Array:
        *others, last = (table(*axis) for axis in zip(self.kinds, self.sizes, unit, strict=True))
        values = self.coefficients @ last.T
        for columns in reversed(others):
            values = np.einsum("...kp,pk->...p", values, columns)
        return values


def remember(u: fem.Function, series: Series | None) -> fem.Function:
    """Note that a function interpolates a series, which then stands in for it; and return it."""
    if series is not None:
        _behind[u] = series, u.x.array.copy()
    return u


def series_of(u: fem.Function) -> Series | None:
    """The series that a function interpolates, unless its values have been changed. Collective."""
    if u not in _behind:
        return None
    series, values = _behind[u]
    changed = anywhere(ranks_of(u.function_space.mesh), not np.array_equal(values, u.x.array))
    return None if changed else series
