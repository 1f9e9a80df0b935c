"""Hierarchical error indicators: the residuals in a basis with 1.5 times the functions an axis.

The squared indicator of a function φ of that basis is r(φ)² / ‖φ‖², with the energy norm. Their sum
is the squared dual norm of the residual r on that basis.
"""

from collections.abc import Sequence

import numpy as np

from ...algebra.operators import Action
from ...energy.problem import Problem
from ...support.parallel import Array
from .basis import Basis
from .grid import Grid
from .jet_integrals import integrals_of

# Gauss points, or grid points, beyond one for each function.
_SPARE = 4


class EnrichedBasis:
    """The larger basis, with a grid of its own. Creating it is collective.

    Args:
        points: The least number of grid points along each axis.
    """

    def __init__(
        self, problem: Problem, coarse: Basis, modes: int, mass_term: float, points: Sequence[int]
    ) -> None:
        self._coarse, self._mass_term = coarse, mass_term
        self._basis = basis = Basis(problem, coarse.box, modes + modes // 2 + 2, coarse.origin)
        # It differs from the grid of the energy, so that aliasing shows too.
        counts = np.maximum([1.25 * axis.terms + _SPARE for axis in basis.axes], points)
        grid = Grid.of(basis, counts.tolist())
        self._integrals = integrals_of(problem.terms, basis, grid)
        self._sizes = basis.principal + mass_term

    def state(self, x: Array, multipliers: Array, source: Array | None = None) -> Array:
        """The squared indicators for E'(u) = Σ m G'(u) + source."""
        basis, own = self._basis, self._basis.resized(self._coarse.table(x))
        x = basis.nearest(own)
        residual = self._integrals.quadratic.of(x) + self._integrals.potential_gradient(x)
        if len(multipliers):
            residual -= multipliers @ self._integrals.constraint_integrals(x)[1]
        if source is not None:
            residual -= self._variation(source)
        squares = residual**2 / self._sizes
        if basis.lift is not None:
            # The error of the Dirichlet data.
            squares[-1] += abs(basis.square(own - basis.table(x), self._mass_term))
        return squares

    def mode(self, x: Array, multipliers: Array | None, v: Array, image: Array) -> Array:
        """The squared indicators for (E''(u) - Σ m G''(u)) v = image."""
        product = self._integrals.product(self.curvature(x, multipliers), self._basis.eigenvalues)
        return np.square(product @ self._variation(v) - self._variation(image)) / self._sizes

    def curvature(self, x: Array, multipliers: Array | None) -> Array:
        """F''(u) - Σ m g''(u) on this grid, at a coarse state."""
        x = self._basis.nearest(self._basis.resized(self._coarse.table(x)))
        return self._integrals.curvature(x, multipliers)

    def least_unresolved(self, curvature: Array) -> float:
        """About the least Rayleigh quotient at a wave that the coarse basis lacks."""
        return self._integrals.least_unresolved(curvature, self._coarse)

    def galerkin(self, curvature: Array) -> Action:
        """The multiplication by a `curvature` on the coarse basis, with this grid's quadrature."""
        coarse, product = self._coarse, self._integrals.product(curvature)

        def restricted(v: Array) -> Array:
            image = self._basis.table(product @ self._variation(v), variation=True)
            return coarse.projected(coarse.resized(image), variation=True)

        return Action(restricted)

    def _variation(self, v: Array) -> Array:
        own = self._basis.resized(self._coarse.table(v, variation=True))
        return self._basis.projected(own, variation=True)
