"""Error indicators: the residuals on half as many functions again, in the dual norm."""

from collections.abc import Sequence

import numpy as np

from ...algebra.operators import Action
from ...energy.problem import Problem
from ...support.parallel import Array
from .basis import Basis
from .grid import Grid
from .integrals import GridIntegrals

# Gauss points, or grid points, beyond one for each function.
_SPARE = 4


class EnrichedBasis:
    """Creating it is collective. Each indicator belongs to one of its functions.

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
        self._integrals = GridIntegrals(problem.terms, basis, grid)
        self._sizes = basis.eigenvalues + mass_term

    def state(self, x: Array, multipliers: Array, source: Array | None = None) -> Array:
        """For E'(u) = source, less these multiples of the constraints' gradients."""
        basis, own = self._basis, self._basis.resized(self._coarse.table(x))
        x = basis.nearest(own)
        residual = basis.quadratic.of(x) + self._integrals.potential_gradient(x)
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
        """For E''(u) v = image."""
        product = self._integrals.product(self.curvature(x, multipliers), self._basis.eigenvalues)
        return np.square(product @ self._variation(v) - self._variation(image)) / self._sizes

    def curvature(self, x: Array, multipliers: Array | None) -> Array:
        """F'' at a coarse state on this grid, less these multiples of the constraints' own."""
        basis = self._basis
        return self._integrals.curvature(
            basis.nearest(basis.resized(self._coarse.table(x))), multipliers
        )

    def galerkin(self, curvature: Array) -> Action:
        """Such a matrix as an operator on the coarse variations, with this grid's quadrature."""
        coarse, product = self._coarse, self._integrals.product(curvature)

        def restricted(v: Array) -> Array:
            image = self._basis.table(product @ self._variation(v), variation=True)
            return coarse.projected(coarse.resized(image), variation=True)

        return Action(restricted)

    def _variation(self, v: Array) -> Array:
        own = self._basis.resized(self._coarse.table(v, variation=True))
        return self._basis.projected(own, variation=True)
