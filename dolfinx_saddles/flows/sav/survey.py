"""The defaults of the split: how much of the potential to treat implicitly, and its shift."""

import math

import numpy as np

from ...discretization.protocol import Quadratic, Split
from ...energy.expressions import Expression
from ...support.parallel import Array, largest, total

# Wells are sought at these multiples of the initial amplitude, which may be that of faint noise.
_SCANNED = np.append(0, np.geomspace(1e-6, 1e18, 181))
# A minimum beyond this multiple is the end of the scan: the potential is not bounded below.
_UNBOUNDED = 1e17
# Values that differ by less than this share are equal, so that rounding does not choose a well.
_TIE = 1e-3
# A flow may overshoot its wells, but hardly by this factor. So many samples find a well to 2.5%.
_BEYOND, _SAMPLES = 2, 40
# These shares of a state's range find the extremes of F'' to well within what is spared.
_RANGE = np.linspace(0, 1, 257)
# So many values of the potential are taken at one time.
_BATCH = 50_000


class Survey:
    """The potential, point by point, over the values that a flow may take. Collective."""

    def __init__(self, space: Split) -> None:
        problem, self._space = space.problem, space
        self._density = problem.terms.density
        self._inputs, self._volumes, self._values, _ = space.samples()
        self._uniform = not self._density.varies_along()
        self._points = (1,) * self._volumes.ndim if self._uniform else self._volumes.shape

    def curvatures(self, x: Array) -> tuple[float, float]:
        """Bounds on the eigenvalues of F'' at a state."""
        u, comm = self._values(x), self._space.comm
        if len(u) == 1 and self._uniform:
            # A state takes all values of its range, which are then all that F'' depends on.
            low, high = -largest(comm, -u), largest(comm, u)
            u = (low + (high - low) * _RANGE)[None] if math.isfinite(high - low) else u
        return self._curvatures(u)

    def most(self, expression: Expression, x: Array) -> float:
        """The largest value of an expression at a state."""
        u = self._values(x)
        inputs = self._inputs | {self._density.u: u if self._density.u.ufl_shape else u[0]}
        return largest(self._space.comm, self._density.evaluator(expression)(inputs, u.shape[1:]))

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
        """At each point, the least of F + reaction/2 |u|² and its place, for u of these lengths
        along the axes and the main diagonal.
        """
        m = self._space.problem.components
        axes = np.unique(np.vstack([np.eye(m), np.full(m, m**-0.5)]), axis=0)
        tried = np.einsum("r,s,am->mrsa", radii, [1, -1], axes).reshape(m, -1)
        least, where = np.full(self._points, np.inf), np.zeros((m, *self._points))
        parts = math.ceil(tried.size * least.size / _BATCH) or 1
        for part in np.array_split(tried, min(parts, tried.shape[1]), axis=1):
            us = part.reshape(m, -1, *[1] * least.ndim)
            densities = self._evaluate(0, us, (us.shape[1], *self._points))
            densities += reaction / 2 * np.sum(us**2, axis=0)
            raised = np.where(densities == -np.inf, densities, densities + _TIE * np.abs(densities))
            for i in _candidates(raised, least):
                lower = (raised[i] < least) | (raised[i] == -np.inf)
                least, where = (
                    np.where(lower, densities[i], least),
                    np.where(lower, us[:, i], where),
                )
        return np.where(np.isfinite(least), least, 0.0), where

    def _curvatures(self, u: Array) -> tuple[float, float]:
        """From the mean and the variance of the eigenvalues, which is exact for two components."""
        m, comm = len(u), self._space.comm
        hessians = self._evaluate(2, u, u.shape[1:]).reshape(m, m, -1)
        if m == 1 and math.isfinite(high := largest(comm, hessians)):
            return -largest(comm, -hessians), high
        hessians = hessians[:, :, np.isfinite(hessians).all(axis=(0, 1))]
        mean = np.trace(hessians) / m
        variance = np.maximum(np.sum(hessians**2, axis=(0, 1)) / m - mean**2, 0.0)
        spread = np.sqrt((m - 1) * variance)
        low, high = -largest(comm, spread - mean), largest(comm, mean + spread)
        return (low, high) if math.isfinite(high) else (0.0, 0.0)

    def _evaluate(self, order: int, u: Array, points: tuple[int, ...]) -> Array:
        inputs = self._inputs | {self._density.u: u if self._density.u.ufl_shape else u[0]}
        return self._density.pointwise(order)(inputs, points)


def _candidates(values: Array, least: Array) -> Array:
    """The rows that somewhere are as low as all before them; no other can hold a new least."""
    before = np.fmin.accumulate(np.concatenate([least[None], values[:-1]]))
    return np.flatnonzero((values <= before).any(axis=tuple(range(1, values.ndim))))
