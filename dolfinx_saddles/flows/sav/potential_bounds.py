"""The defaults of the split: how much of the potential to treat implicitly, and its shift."""

import math

import numpy as np

from ...discretization.protocol import Quadratic, Split
from ...discretization.states import l2_length
from ...energy.expressions import Expression
from ...support.parallel import Array, largest, total
from ..scales import energy_rounding, least_resolved, lowest_wave

# Wells are sought at these distances from the origin, in units of the initial amplitude, which may
# be that of faint noise.
_SCANNED = np.append(0, np.geomspace(1e-6, 1e18, 181))
# A minimum beyond this multiple is the end of the scan: the potential is not bounded below.
_UNBOUNDED = 1e17
# Depths that differ by less than this share are equal, so that rounding does not choose a well;
# in that scan, by the second, so that a periodic potential's well is a near one.
_TIE, _FAR_TIE = 1e-3, 0.1
# The relative rounding error of a value of the potential.
_ROUNDING = 1e-14
# E₁ starts at no less than this multiple of its rounding error.
_ABOVE_ROUNDING = 1e5
# A well is then sought within these shares of its distance, at these shares of each.
_ZOOMS, _CLOSER = 8.0 ** -np.arange(4), np.linspace(0, 1, 9)
# A flow may overshoot its wells, but hardly by this factor. So many samples find a well to 2.5%.
_BEYOND, _SAMPLES = 2, 40
# These shares of a distance find the depth of a well, also of one that is much nearer.
_WITHIN = np.union1d(np.linspace(0, 1, _SAMPLES + 1), np.geomspace(1e-6, 1 / _SAMPLES, 20))
# These shares of a state's range find the extremes of F'' to well within what is spared.
_RANGE = np.linspace(0, 1, 257)
# So many values of the potential are taken at one time.
_BATCH = 50_000


class PotentialBounds:
    """The potential, point by point, over the values that a flow may take. Collective."""

    def __init__(self, space: Split) -> None:
        problem, self._space = space.problem, space
        self._density = problem.terms.density
        self._inputs, self._volumes, self._values, _ = space.samples()
        self._uniform = not self._density.varies_along()
        self._points = (1,) * self._volumes.ndim if self._uniform else self._volumes.shape
        self._origin = space.origin.reshape(-1, *[1] * self._volumes.ndim)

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

    def outlook(self, x: Array) -> tuple[float, float]:
        """The largest curvature in the wells, and how far from the origin u is likely to go."""
        comm, origin, amplitude = self._space.comm, self._origin, self._amplitude(x)
        reaction = self._space.problem.terms.least_reaction
        wells = self._lowest(origin, amplitude * _SCANNED, reaction, tie=_FAR_TIE)[1]
        reach = largest(comm, np.abs(wells - origin))
        if reach > _UNBOUNDED * amplitude:
            return 0.0, 2 * _BEYOND * amplitude
        radii = np.linspace(0, _BEYOND * reach, 2 * _SAMPLES + 1)
        wells = refined = self._lowest(origin, radii, reaction)[1]
        # Far from the origin those samples are coarse against a well, and meet only its steep side.
        for radius in reach * _ZOOMS:
            refined = self._lowest(refined, radius * _CLOSER, reaction)[1]
        curvature = min(self._curvatures(each)[1] for each in (wells, refined))
        reach = largest(comm, np.abs(refined - origin))
        return max(0.0, curvature), _BEYOND * max(amplitude, reach)

    def shift(
        self,
        x: Array,
        radius: float,
        stabilization: float,
        stabilizer: Quadratic,
        curvature: float,
        *,
        centred: bool,
    ) -> float:
        """A constant that keeps E₁ well above zero, from `x` to |u - origin| = `radius`.

        Args:
            curvature: That of the potential, which tells its rounding error.
            centred: Whether E₁ is ∫ F - S/2 |u - origin|², or else ∫ F - S/2 |u|².
        """
        space, radii = self._space, radius * _WITHIN
        centre = self._origin if centred else 0.0
        lowest = self._lowest(self._origin, radii, -stabilization, centre)[0]
        floor = total(space.comm, np.sum(self._volumes * lowest))
        start = space.potential(x) - stabilization / 2 * stabilizer.square(x)
        # Uncentred, this holds S/2 |u|², which keeps E₁' / √E₁ bounded however large u is.
        implicit = space.quadratic.square(x)
        implicit += stabilization * (stabilizer.square(x) - space.mass.square(x))
        margin = max(
            abs(start - floor),
            abs(implicit) / 2,
            _ABOVE_ROUNDING * energy_rounding(space, floor, curvature),
        )
        return (margin or space.norm(radius * space.constants()[0]) ** 2) - min(floor, start)

    def _amplitude(self, x: Array) -> float:
        """max |u - origin|, or for a nearly constant state about the length of a Newton step."""
        space = self._space
        stiffness = max(map(abs, self.curvatures(x))) + lowest_wave(space) ** 2
        pushed = l2_length(space, space.density_of(space.force(x))) / stiffness
        least = max(pushed, least_resolved(space, x)) / math.sqrt(space.volume)
        # A constant with no force on it never moves.
        return max(space.peak(x), least) or 1.0

    def _lowest(
        self,
        start: Array,
        radii: Array,
        reaction: float,
        centre: Array | float = 0.0,
        *,
        tie: float = _TIE,
    ) -> tuple[Array, Array]:
        """At each point, the least of F + reaction/2 |u - centre|² and its place, for u at these
        distances from `start` along the axes and the main diagonal.

        Args:
            tie: A further value counts only if it is lower by this fraction of its depth below that
                at `start`.
        """
        m, flat = self._space.problem.components, [1] * len(self._points)
        axes = np.unique(np.vstack([np.eye(m), np.full(m, m**-0.5)]), axis=0)
        tried = np.einsum("r,s,am->mrsa", radii, [1, -1], axes).reshape(m, -1)

        def densities_at(us: Array) -> Array:
            squares = np.sum((us - np.expand_dims(centre + 0 * start, 1)) ** 2, axis=0)
            return self._evaluate(0, us, (us.shape[1], *self._points)) + reaction / 2 * squares

        least, where = np.full(self._points, np.inf), np.broadcast_to(start, (m, *self._points))
        first = np.nan_to_num(densities_at(start[:, None])[0], posinf=0.0, neginf=0.0)
        parts = math.ceil(tried.size * least.size / _BATCH) or 1
        for part in np.array_split(tried, min(parts, tried.shape[1]), axis=1):
            us = start[:, None] + part.reshape(m, -1, *flat)
            densities = densities_at(us)
            margins = tie * np.abs(densities - first) + _ROUNDING * np.abs(densities)
            raised = np.where(densities == -np.inf, densities, densities + margins)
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
