"""The defaults of the split: how much of the potential to treat implicitly, and its shift."""

import itertools
import math

import basix
import numpy as np

from ...discretization.protocol import Quadratic, Split
from ...energy.expressions import Expression
from ...geometry.cells import quadrature, values_in_cells
from ...geometry.pointwise import Pointwise
from ...support.parallel import Array, largest, total

# Wells are sought at these multiples of the initial amplitude, which may be that of faint noise.
_SCANNED = np.append(0, np.geomspace(1e-6, 1e18, 181))
# A minimum beyond this multiple is the end of the scan: the potential is not bounded below.
_UNBOUNDED = 1e17
# Values that differ by less than this share are equal, so that rounding does not choose a well.
_TIE = 1e-3
# A flow may overshoot its wells, but hardly by this factor. So many samples find a well to 2.5%.
_BEYOND, _SAMPLES = 2, 40


class Survey:
    """The potential, cell by cell, over the values that a flow may take. Collective."""

    def __init__(self, space: Split) -> None:
        problem, self._space = space.problem, space
        self._density = problem.terms.density
        self._middle = basix.geometry(problem.mesh.basix_cell()).mean(axis=0, keepdims=True)
        self._volumes = quadrature(problem.mesh, 1)[1].sum(axis=1, keepdims=True)
        self._inputs = problem.terms.inputs(self._middle)
        self._points = self._volumes.shape if self._density.varies_along() else (1, 1)

    def curvatures(self, x: Array) -> tuple[float, float]:
        """Bounds on the eigenvalues of F'' at a state."""
        cells = slice(len(self._volumes))
        return self._curvatures(values_in_cells(self._space.function(x), cells, self._middle))

    def most(self, expression: Expression, x: Array) -> float:
        """The largest value of an expression at a state."""
        u = values_in_cells(self._space.function(x), slice(len(self._volumes)), self._middle)
        inputs = self._inputs | {self._density.u: u if self._density.u.ufl_shape else u[0]}
        return largest(self._space.comm, Pointwise(expression)(inputs, u.shape[1:]))

    def outlook(self, amplitude: float) -> tuple[float, float]:
        """The largest curvature in the wells, and how far from zero u is likely to go.

        Args:
            amplitude: The size of u at first, which is not zero.
        """
        reaction = self._space.problem.terms.least_reaction
        wells = self._lowest(amplitude * _SCANNED, reaction)[1]
        reach = largest(self._space.comm, np.abs(wells))
        if reach > _UNBOUNDED * amplitude:
            return 0.0, 2 * _BEYOND * amplitude
        wells = self._lowest(np.linspace(0, _BEYOND * reach, 2 * _SAMPLES + 1), reaction)[1]
        return max(0.0, self._curvatures(wells)[1]), _BEYOND * max(amplitude, reach)

    def shift(self, x: Array, radius: float, stabilization: float, stabilizer: Quadratic) -> float:
        """A constant that keeps ∫ F - S/2 |u|² well above zero, from `x` to |u| = `radius`."""
        space = self._space
        lowest = self._lowest(np.linspace(0, radius, _SAMPLES + 1), -stabilization)[0]
        floor = total(space.comm, np.sum(self._volumes * lowest))
        start = space.potential(x) - stabilization / 2 * stabilizer.square(x)
        margin = max(
            abs(start - floor),
            abs(
                space.quadratic.square(x)
                + stabilization * (stabilizer.square(x) - space.mass.square(x))
            )
            / 2,
            _TIE * abs(floor),
        )
        return (margin or space.norm(radius * space.constants()[0]) ** 2) - min(floor, start)

    def _lowest(self, radii: Array, reaction: float) -> tuple[Array, Array]:
        """In each cell, the least of F + reaction/2 |u|² and its place, for u of these lengths
        along the axes and the main diagonal.
        """
        m = self._space.problem.components
        axes = np.unique(np.vstack([np.eye(m), np.full(m, m**-0.5)]), axis=0)
        least, where = np.full(self._points, np.inf), np.zeros((m, *self._points))
        for radius, sign, axis in itertools.product(radii, (1, -1), axes):
            u = (radius * sign * axis)[:, None, None]
            density = self._evaluate(0, u, self._points) + reaction / 2 * radius**2
            lower = np.where(density == -np.inf, True, density < least - _TIE * np.abs(density))
            least, where = np.where(lower, density, least), np.where(lower, u, where)
        return np.where(np.isfinite(least), least, 0.0), where

    def _curvatures(self, u: Array) -> tuple[float, float]:
        """From the mean and the variance of the eigenvalues, which is exact for two components."""
        m, comm = len(u), self._space.comm
        hessians = self._evaluate(2, u, u.shape[1:]).reshape(m, m, -1)
        hessians = hessians[:, :, np.isfinite(hessians).all(axis=(0, 1))]
        mean = np.trace(hessians) / m
        variance = np.maximum(np.sum(hessians**2, axis=(0, 1)) / m - mean**2, 0.0)
        spread = np.sqrt((m - 1) * variance)
        low, high = -largest(comm, spread - mean), largest(comm, mean + spread)
        return (low, high) if math.isfinite(high) else (0.0, 0.0)

    def _evaluate(self, order: int, u: Array, points: tuple[int, ...]) -> Array:
        inputs = self._inputs | {self._density.u: u if self._density.u.ufl_shape else u[0]}
        return self._density.pointwise(order)(inputs, points)
