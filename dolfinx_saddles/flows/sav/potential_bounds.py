"""Pointwise scans of the potential F, from which the stabilization and the shift follow."""

import math

import numpy as np

from ...core.states import l2_norm
from ...discretization.split import SplitEnergy
from ...energy.expressions import Expression
from ...support.parallel import Array, largest, total
from ..scales import lowest_wavenumber, noise_floor
from .options import OPTIONS

# The radii of the first scan for wells, in units of the initial amplitude, which may be tiny.
_FAR_RADII = np.append(0, np.geomspace(1e-6, 1e18, 181))
# A minimum beyond this radius is the end of that scan: the potential is not bounded below.
_UNBOUNDED = 1e17
# The samples up to a well in the second scan, which locate it to 2.5%.
_SAMPLES = 40
# The radii of the scans that then close in on a well, as fractions of its distance.
_ZOOMS = 8.0 ** -np.arange(4)
# The samples of each of those scans, as fractions of its radius.
_ZOOM_SAMPLES = np.linspace(0, 1, 9)
# The samples for the depth of a well, even a very near one, as fractions of a radius.
_DEPTH_SAMPLES = np.union1d(np.linspace(0, 1, _SAMPLES + 1), np.geomspace(1e-6, 1 / _SAMPLES, 20))
# The samples of F'' in the range of a state.
_RANGE_SAMPLES = np.linspace(0, 1, 257)
# The relative rounding error of a value of the potential.
_ROUNDING = 1e-14
# The number of values of the potential that are evaluated at once.
_BATCH = 50_000


class PotentialBounds:
    """Bounds on F and F'' at quadrature points, over the values that u may take. Collective."""

    def __init__(self, functional: SplitEnergy) -> None:
        self._functional, self._density = functional, functional.density
        self._inputs, self._volumes, self._values, *_ = functional.space.samples()
        self._uniform = not self._density.varies_along()
        self._points = (1,) * self._volumes.ndim if self._uniform else self._volumes.shape
        self._origin = functional.space.origin.reshape(-1, *[1] * self._volumes.ndim)

    def curvatures(self, x: Array) -> tuple[float, float]:
        """A lower and an upper bound on the eigenvalues of F'' at a state."""
        u, comm = self._values(x), self._functional.comm
        if len(u) == 1 and self._uniform:
            # A state takes all values of its range, which are then all that F'' depends on.
            low, high = -largest(comm, -u), largest(comm, u)
            u = (low + (high - low) * _RANGE_SAMPLES)[None] if math.isfinite(high - low) else u
        return self._curvatures(u)

    def maximum(self, expression: Expression, x: Array) -> float:
        """The largest value of an expression at a state."""
        u, evaluate = self._values(x), self._density.evaluator(expression)
        return largest(self._functional.comm, evaluate(self._inputs_at(u), u.shape[1:]))

    def wells(self, x: Array) -> tuple[float, float]:
        """The largest F'' in the wells of F, and the radius about the origin that u may reach."""
        comm, origin, amplitude = self._functional.comm, self._origin, self._amplitude(x)
        reaction = self._functional.least_reaction
        radii = amplitude * _FAR_RADII
        wells = self._minimize(origin, radii, reaction, tie=OPTIONS.far_depth_tie)[1]
        reach = largest(comm, np.abs(wells - origin))
        if reach > _UNBOUNDED * amplitude:
            return 0.0, 2 * OPTIONS.overshoot * amplitude
        radii = np.linspace(0, OPTIONS.overshoot * reach, 2 * _SAMPLES + 1)
        wells = refined = self._minimize(origin, radii, reaction)[1]
        # Far from the origin those samples are coarse against a well, and meet only its steep side.
        for radius in reach * _ZOOMS:
            refined = self._minimize(refined, radius * _ZOOM_SAMPLES, reaction)[1]
        curvature = min(self._curvatures(each)[1] for each in (wells, refined))
        reach = largest(comm, np.abs(refined - origin))
        return max(0.0, curvature), OPTIONS.overshoot * max(amplitude, reach)

    def lower_bound(self, radius: float, stabilization: float, *, centred: bool) -> float:
        """The least ∫ F - S/2 |u - c|² for |u - origin| ≤ `radius`, with c the origin or zero."""
        centre = self._origin if centred else 0.0
        lowest = self._minimize(self._origin, radius * _DEPTH_SAMPLES, -stabilization, centre)[0]
        return total(self._functional.comm, np.sum(self._volumes * lowest))

    def _amplitude(self, x: Array) -> float:
        """max |u - origin|, or for a nearly constant state about the length of a Newton step."""
        functional = self._functional
        stiffness = max(map(abs, self.curvatures(x))) + lowest_wavenumber(functional) ** 2
        gradient = functional.solve_mass(functional.potential_gradient(x))
        newton = l2_norm(functional, gradient) / stiffness
        least = max(newton, noise_floor(functional, x)) / math.sqrt(functional.volume)
        # A constant critical point has no scale, and never moves.
        return max(functional.space.peak(x), least) or 1.0

    def _minimize(
        self,
        start: Array,
        radii: Array,
        reaction: float,
        centre: Array | float = 0.0,
        *,
        tie: float = OPTIONS.depth_tie,
    ) -> tuple[Array, Array]:
        """The minimum and the minimiser of F + reaction/2 |u - centre|² at each point, by sampling.

        The samples lie at these distances from `start`, along the axes and the main diagonal.

        Args:
            tie: A further value counts only if it is lower by this fraction of its depth below that
                at `start`.
        """
        m, flat = self._functional.problem.components, [1] * len(self._points)
        axes = np.unique(np.vstack([np.eye(m), np.full(m, m**-0.5)]), axis=0)
        offsets = np.einsum("r,s,am->mrsa", radii, [1, -1], axes).reshape(m, -1)
        potential = self._density.pointwise(0)

        def densities_at(us: Array) -> Array:
            squares = np.sum((us - np.expand_dims(centre + 0 * start, 1)) ** 2, axis=0)
            values = potential(self._inputs_at(us), (us.shape[1], *self._points))
            return values + reaction / 2 * squares

        least, where = np.full(self._points, np.inf), np.broadcast_to(start, (m, *self._points))
        first = np.nan_to_num(densities_at(start[:, None])[0], posinf=0.0, neginf=0.0)
        parts = math.ceil(offsets.size * least.size / _BATCH) or 1
        for part in np.array_split(offsets, min(parts, offsets.shape[1]), axis=1):
            us = start[:, None] + part.reshape(m, -1, *flat)
            densities = densities_at(us)
            margins = tie * np.abs(densities - first) + _ROUNDING * np.abs(densities)
            raised = np.where(densities == -np.inf, densities, densities + margins)
            for i in _candidates(raised, least):
                lower = (raised[i] < least) | (raised[i] == -np.inf)
                least = np.where(lower, densities[i], least)
                where = np.where(lower, us[:, i], where)
        return np.where(np.isfinite(least), least, 0.0), where

    def _curvatures(self, u: Array) -> tuple[float, float]:
        """Bounds from the mean and the variance of the eigenvalues; exact for two components."""
        m, comm = len(u), self._functional.comm
        hessians = self._density.pointwise(2)(self._inputs_at(u), u.shape[1:]).reshape(m, m, -1)
        if m == 1 and math.isfinite(high := largest(comm, hessians)):
            return -largest(comm, -hessians), high
        hessians = hessians[:, :, np.isfinite(hessians).all(axis=(0, 1))]
        mean = np.trace(hessians) / m
        variance = np.maximum(np.sum(hessians**2, axis=(0, 1)) / m - mean**2, 0.0)
        spread = np.sqrt((m - 1) * variance)
        low, high = -largest(comm, spread - mean), largest(comm, mean + spread)
        return (low, high) if math.isfinite(high) else (0.0, 0.0)

    def _inputs_at(self, u: Array) -> dict[Expression, Array]:
        return self._inputs | {self._density.u: u if self._density.u.ufl_shape else u[0]}


def _candidates(values: Array, least: Array) -> Array:
    """The rows that somewhere attain the running minimum; no other can lower it."""
    before = np.fmin.accumulate(np.concatenate([least[None], values[:-1]]))
    return np.flatnonzero((values <= before).any(axis=tuple(range(1, values.ndim))))
