"""The linear system of a flow's step in single precision, which makes its iteration quicker."""

import math
from collections.abc import Callable

import numpy as np

from ...algebra.linear import Solve
from ...support.parallel import Array
from .basis import Basis
from .grid import Grid
from .products import SingleProduct

# Single precision serves while the potential's curvature is below this multiple of G / τ + a.
_CONDITION = 1e4
# No entry of the diagonal exceeds this multiple of the least, so that none overflows.
_RANGE = 1e20


class SinglePrecisionSystem:
    """The matrix G / τ + a + F''(u), with the diagonal matrices G and a, free of units.

    Args:
        metric: G, with the shape (components, modes).
        immobile: The flat positions of the modes that cannot move.
    """

    def __init__(self, basis: Basis, grid: Grid, metric: Array, immobile: Array) -> None:
        self._product = product = SingleProduct(basis, grid)
        self._immobile = immobile
        self._units = (metric.max() or 1.0, np.abs(basis.eigenvalues).max())
        self._metric = product.packed(metric / self._units[0])
        self._eigenvalues = product.packed(basis.eigenvalues / self._units[1])
        components, mobile = np.indices(metric.shape)[0], np.ones(metric.size)
        mobile[immobile] = 0.0
        self._component = product.packed(components).astype(int)
        self._mobile = product.packed(mobile)
        self._held = np.flatnonzero(self._mobile == 0)

    def solver(
        self,
        factor: float,
        damping: Array,
        curvature: Array,
        shifts: Array,
        iterate: Callable[[Solve, Solve, Array, float], Array],
    ) -> Callable[[Array, float], Array] | None:
        """The map from r and a relative tolerance to -A⁻¹r; `None` if A needs double precision.

        Args:
            factor: 1 / τ.
            damping: What each component has in place of G / τ.
            shifts: What the preconditioner has in place of the curvature, for each component.
        """
        product, largest = self._product, max(curvature.max(), -curvature.min())
        unit = max(largest, self._units[1] / _RANGE, factor * self._units[0] / _RANGE)
        diagonal = np.float32(factor * self._units[0] / unit) * self._metric
        diagonal += np.float32(self._units[1] / unit) * self._eigenvalues
        if damping.any():
            diagonal += self._spread(damping / unit)
        diagonal[self._held] = 1.0
        if not (largest > 0 and _CONDITION * diagonal.min() > 1):
            return None
        inverse = self._mobile / (diagonal + self._spread(shifts / unit))
        values = product.packed_values(curvature * (1 / unit))

        def operator(v: Array) -> Array:
            image = product(values, v)
            image += diagonal * v
            return image

        def solve(residual: Array, rtol: float) -> Array:
            residual[self._immobile] = 0.0
            size = math.sqrt(residual @ residual) or 1.0
            step = iterate(
                operator, lambda r: inverse * r, product.packed(residual * (1 / size)), rtol
            )
            return product.unpacked(step) * (-size / unit)

        return solve

    def _spread(self, values: Array) -> Array:
        values = values.astype(np.float32).ravel()
        return values if len(values) == 1 else values[self._component]
