"""Tensor-product Legendre, cosine and Fourier series on a box."""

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

# A point outside the box by this fraction of its side lies on the boundary.
_ROUNDING = 1e-8
# Coordinates that agree to this fraction of the side belong to one grid line.
_GRID_SPACING = 2.0**-48
# The whole tensor grid is evaluated if it has at most this multiple of the points.
_MAX_GRID_RATIO = 16
# The size of the temporary arrays for scattered points.
_BATCH = 2**19

_interpolated: WeakKeyDictionary[fem.Function, tuple["Series", Array]] = WeakKeyDictionary()


def waves(kind: str, size: int) -> Array:
    """The angular frequencies on (0, 1) of the first `size` basis functions.

    For a Legendre polynomial, this is the frequency that its degree resolves.
    """
    k = np.arange(size)
    return {LEGENDRE: 2.0 * k, COSINE: np.pi * k, FOURIER: 2 * np.pi * ((k + 1) // 2)}[kind]


def table(kind: str, size: int, s: Array, order: int = 0) -> Array:
    """The first `size` basis functions at points s of (0, 1), with shape (point, function).

    Legendre: P_k(2s - 1). Cosine: 1, then √2 cos(kπs). Fourier: 1, then the pairs √2 cos(2kπs) and
    -√2 sin(2kπs). With an `order`, their derivatives of that order by s.
    """
    if kind == LEGENDRE:
        values = legvander(2 * s - 1, size - 1 - order)
        return values @ legder(np.eye(size), order, scl=2) if order else values
    heights = np.where(np.arange(size), math.sqrt(2), 1.0) * waves(kind, size) ** order
    return heights * np.cos(_phases(kind, size, s) + order * np.pi / 2)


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
    """A field on a box, as a tensor-product series.

    Attributes:
        box: The lowest and the highest corner.
        coefficients: An array with one axis per direction, after any axis of components.
        kinds: The basis in each direction: `LEGENDRE`, `COSINE` or `FOURIER`.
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
        """The value of the option `spectral` that gives a series of this size."""
        return max(n - (kind != COSINE) for kind, n in zip(self.kinds, self.sizes, strict=True))

    def __call__(self, x: Array) -> Array:
        """The values at points of shape (3, n)."""
        low, high = self.box[:, :, None]
        unit = (x[: len(low)] - low) / (high - low)
        if (np.abs(unit - 0.5) > 0.5 + _ROUNDING).any():
            raise ValueError("A point lies outside the box on which the spectral solution lives.")
        lines = [np.unique(np.rint(s / _GRID_SPACING), return_inverse=True) for s in unit]
        grid_size = math.prod(len(s) for s, _ in lines)
        if len(lines) > 1 and grid_size <= _MAX_GRID_RATIO * unit.shape[1]:
            places: Any = (..., *(at for _, at in lines))
            return self.on([s * _GRID_SPACING for s, _ in lines])[places]
        per_point = max(self.coefficients.size // self.sizes[-1], *self.sizes)
        parts = 1 + unit.shape[1] * per_point // _BATCH
        return np.concatenate([*map(self._at, np.array_split(unit, parts, axis=1))], axis=-1)

    def on(self, lines: Sequence[Array], axes: tuple[int, ...] = ()) -> Array:
        """The values, or the derivative along `axes`, on a tensor grid of points of (0, 1)."""
        each = enumerate(zip(self.kinds, self.sizes, lines, strict=True))
        values = along_axes([table(*own, axes.count(i)) for i, own in each], self.coefficients)
        return values / np.ptp(self.box, 0)[list(axes)].prod() if axes else values

    def gradient_on(self, lines: Sequence[Array]) -> Array:
        """The gradient on a tensor grid; its axis follows that of any components."""
        return np.stack([self.on(lines, (i,)) for i in range(len(lines))], axis=-1 - len(lines))

    def largest(self) -> float:
        """The maximum of |u| on a uniform grid with twice as many intervals as modes."""
        values = self.on([np.linspace(0, 1, 2 * size + 1) for size in self.sizes])
        points = math.prod(values.shape[-len(self.kinds) :])
        return float(np.linalg.norm(values.reshape(-1, points), axis=0).max())

    def _at(self, unit: Array) -> Array:
        *others, last = (table(*axis) for axis in zip(self.kinds, self.sizes, unit, strict=True))
        values = self.coefficients @ last.T
        for columns in reversed(others):
            values = np.einsum("...kp,pk->...p", values, columns)
        return values


def attach_series(u: fem.Function, series: Series | None) -> fem.Function:
    """Record that `u` interpolates a series, which `series_of` then finds; return `u`."""
    if series is not None:
        _interpolated[u] = series, u.x.array.copy()
    return u


def series_of(u: fem.Function) -> Series | None:
    """The series that a function interpolates, unless its values have been changed. Collective."""
    if u not in _interpolated:
        return None
    series, values = _interpolated[u]
    changed = anywhere(ranks_of(u.function_space.mesh), not np.array_equal(values, u.x.array))
    return None if changed else series
