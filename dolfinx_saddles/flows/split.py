"""The defaults of the SAV split: how much of the potential to treat implicitly, and its shift."""

import itertools
import math

import basix
import numpy as np

from ..cells import quadrature, values_in_cells
from ..discretization.elements import FiniteElements
from ..parallel import Array, largest, total


class Survey:
    """The potential over the values that a flow from `x` is likely to take. Collective.

    Those lie within twice the larger of the initial values and of the potential's wells.
    """

    def __init__(self, space: FiniteElements, x: Array) -> None:
        problem, self._space = space.problem, space
        self._density = density = problem._density
        self._middle = basix.geometry(problem.mesh.basix_cell()).mean(axis=0, keepdims=True)
        self._volumes = quadrature(problem.mesh, 1)[1].sum(axis=1, keepdims=True)
        self._inputs = problem._inputs(self._middle)
        self._initial = values_in_cells(space.function(x), slice(len(self._volumes)), self._middle)
        self._points = self._volumes.shape if density.varies_along() else (1, 1)
        size = largest(space.comm, np.abs(space.dofs(x)))
        wide = self._values(
            np.append(0, np.geomspace(1e-6 * (size or 1.0), 1e6 * max(size, 1.0), 91))
        )
        reach = largest(space.comm, np.abs(self._lowest(wide, problem._least_reaction)[1]))
        self._wells = self._initial
        if reach < 1e3 * max(size, 1.0):
            near = self._values(np.linspace(0, 2 * reach, 81))
            self._wells = self._lowest(near, problem._least_reaction)[1]
            radius = 2 * max(size, reach) or 1.0
        else:
            radius = 4 * max(size, 1.0)
        self._range = self._values(np.linspace(0, radius, 41))
        self._x = x

    def stabilization(self, scheme: str, step: float, conserved: bool) -> float:
        """The least S, with a margin, at which steps of `step` = mobility · dt damp every wave
        in the stiffest phase. The bounds come from the schemes' amplification factors at -1.
        """
        stiffest = 1.15 * max(self._bend(self._initial), self._bend(self._wells))
        wave = math.sqrt(self._space.problem._least_diffusion / step)
        needed = {
            "euler": (stiffest - (1.4 * wave if conserved else 1 / step)) / 2,
            "cn": stiffest - (0.0 if conserved else 0.5 / step),
            "bdf2": (3 * stiffest - (2 * wave if conserved else 2 / step)) / 4,
        }
        return max(needed[scheme], 0.0)

    def shift(self, stabilization: float) -> float:
        """A constant that keeps ∫ F - S/2 |u|² well above zero."""
        space, x = self._space, self._x
        lowest = self._lowest(self._range, -stabilization)[0]
        floor = total(space.comm, np.sum(self._volumes * lowest))
        start = space.potential(x) - stabilization / 2 * space.mass.square(x)
        margin = max(abs(start - floor), abs(space.quadratic.square(x)) / 2, 1e-3 * abs(floor))
        return (margin or space.volume) - min(floor, start)

    def _values(self, radii: Array) -> Array:
        """Vectors of these lengths along the axes and the main diagonal."""
        m = self._space.problem.components
        axes = np.unique(np.vstack([np.eye(m), np.full(m, m**-0.5)]), axis=0)
        return np.array([r * s * axis for r, s, axis in itertools.product(radii, (1, -1), axes)])

    def _lowest(self, values: Array, reaction: float) -> tuple[Array, Array]:
        """In each cell, the least of F + reaction/2 |u|² over `values`, and where it is taken."""
        least, where = np.full(self._points, np.inf), np.zeros((values.shape[1], *self._points))
        for value in values:
            u = value[:, None, None]
            density = self._evaluate(0, u, self._points) + reaction / 2 * (value @ value)
            lower = density < least - 1e-3 * np.abs(density)
            least, where = np.where(lower, density, least), np.where(lower, u, where)
        return np.where(np.isfinite(least), least, 0.0), where

    def _bend(self, u: Array) -> float:
        m = len(u)
        hessians = np.nan_to_num(self._evaluate(2, u, u.shape[1:]), posinf=0.0).reshape(m, m, -1)
        return largest(self._space.comm, np.linalg.eigvalsh(hessians.T))

    def _evaluate(self, order: int, u: Array, points: tuple[int, ...]) -> Array:
        inputs = self._inputs | {self._density.u: u if self._density.u.ufl_shape else u[0]}
        return self._density.pointwise(order)(inputs, points)
