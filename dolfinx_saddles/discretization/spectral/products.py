"""The product of a series with a function on its grid, in single precision, for iterations.

Dense products in single precision outrun fast transforms up to some hundred points along an axis.
A basis of even and odd functions halves their work: each kind is evaluated on half of the points,
and the sum and the difference are the values at those and at their mirror images.
"""

from collections.abc import Callable

import numpy as np

from ...geometry.series import FOURIER, LEGENDRE
from ...support.parallel import Array
from .basis import Basis
from .grid import Grid

# Up to so many points along an axis, the dense products are quicker.
_DENSE = 300


class SingleProduct:
    """v → the L² products of (curvature v) with the basis, for vectors that have been `packed`."""

    def __init__(self, basis: Basis, grid: Grid) -> None:
        self._grid, self._modes = grid, basis.shape
        dense = [
            len(s) <= _DENSE or a.kind == LEGENDRE
            for a, s in zip(basis.axes, grid.lines, strict=True)
        ]
        self._is_dense = all(dense) and len(dense) > 1
        if not self._is_dense:
            return
        self._folded = all(
            a.parity is not None and a.kind != FOURIER and not len(s) % 2 and not a.size % 2
            for a, s in zip(basis.axes, grid.lines, strict=True)
        )
        parts = 2 if self._folded else 1
        self._parts, dim = parts, len(basis.axes)
        self._synthesis: list[Array] = []
        self._analysis: list[Array] = []
        for i, (axis, s, weights) in enumerate(
            zip(basis.axes, grid.lines, grid.line_weights, strict=True)
        ):
            half = len(s) // parts
            table = np.array([axis.values(s[:half])[:, p::parts] for p in range(parts)])
            analysis = (table * weights[:half, None]).swapaxes(1, 2)
            # The parts along axis i are the leading axis i of an array, and its points follow them.
            shape = [1] * (dim + max(dim - 2, 0) + 1)
            shape[i] = parts
            for tables, own in (self._synthesis, table), (self._analysis, analysis):
                own = own.swapaxes(1, 2) if i == dim - 1 else own
                tables.append(
                    np.ascontiguousarray(own, dtype=np.float32).reshape(*shape, *own.shape[1:])
                )
        signs = np.array([[1, 1], [1, -1]] if self._folded else [[1]], dtype=np.float32)
        self._signs = signs
        for _ in range(dim - 1):
            self._signs = np.kron(self._signs, signs)
        self._halves = tuple(n // parts for n in basis.shape[1:])
        self._order = self._folded_order(basis.shape, lambda n: np.arange(n).reshape(-1, parts).T)
        self._places = self._folded_order(
            (1, *grid.shape),
            lambda n: np.array([np.arange(n), np.arange(n)[::-1]])[:parts, : n // parts],
        )
        self._inverse_order = np.argsort(self._order)

    def _folded_order(self, shape: tuple[int, ...], split: Callable[[int], Array]) -> Array:
        """The flat positions of an array's entries, by parts, component and place in the part."""
        positions, dim = np.arange(np.prod(shape)).reshape(shape), len(shape) - 1
        for i in reversed(range(dim)):
            positions = positions.take(split(shape[1 + i]), axis=1 + i)
        return positions.transpose(*range(1, 2 * dim, 2), 0, *range(2, 2 * dim + 1, 2)).ravel()

    def packed(self, v: Array) -> Array:
        """Coefficients in this class's precision and order."""
        v = v.astype(np.float32).ravel()
        return v.take(self._order, mode="wrap") if self._is_dense else v

    def unpacked(self, v: Array) -> Array:
        """The inverse of `packed`."""
        return (v.take(self._inverse_order, mode="wrap") if self._is_dense else v).astype(float)

    def packed_values(self, curvature: Array) -> Array:
        """A matrix of functions on the grid, in this class's precision and order."""
        flat = curvature.astype(np.float32).reshape(*curvature.shape[:2], -1)
        if not self._is_dense:
            return flat[:, :, None]
        return flat.take(self._places, axis=2).reshape(*flat.shape[:2], len(self._signs), -1)

    def __call__(self, curvature: Array, v: Array) -> Array:
        count = len(curvature)
        if not self._is_dense:
            values = _multiplied(curvature, self._grid.synthesise(v).reshape(1, count, -1))
            return self._grid.analyse(values.reshape(count, *self._grid.shape)).astype(np.float32)
        leading = (self._parts,) * len(self._halves)
        values = self._transformed(self._synthesis, v.reshape(*leading, count, *self._halves))
        shape, values = values.shape, self._signs @ values.reshape(len(self._signs), -1)
        values = _multiplied(curvature, values.reshape(len(values), count, -1))
        values = (self._signs @ values.reshape(len(values), -1)).reshape(shape)
        return self._transformed(self._analysis, values).ravel()

    @staticmethod
    def _transformed(tables: list[Array], array: Array) -> Array:
        array = tables[-2] @ (array @ tables[-1])
        if len(tables) == 3:
            flat = tables[0][..., 0, :, :] @ array.reshape(*array.shape[:-2], -1)
            array = flat.reshape(*flat.shape[:-1], *array.shape[-2:])
        return array


def _multiplied(curvature: Array, values: Array) -> Array:
    """The matrix product at each point, of values with the axes (part, component, point)."""
    if len(curvature) == 1:
        values[:, 0] *= curvature[0, 0]
        return values
    return np.einsum("abpi,pbi->pai", curvature, values)
