"""Peak selection: local maxima of the energy on half spaces base + L + {t v : t > 0}."""

from collections.abc import Sequence

import numpy as np

from ...discretization.protocol import Discretization
from ...support.parallel import Array, dot
from ..iterations.descent import Point
from ..iterations.rays import THOROUGH, first_summit

# All are shares of the peak's distance from the base, or of its height t above the support.
# The slope that is left: on the first ray, and at least and at most whatever is asked for.
_FIRST, _TIGHTEST, _LOOSEST = 1e-4, 1e-13, 1e-3
# A step of rounding size, the step of a finite difference, and a height that is none.
_ROUNDING, _DIFFERENCE, _SUNK = 1e-14, 1e-6, 1e-7
# The trust region, the step along an axis that does not bend down, and the descent's reach.
_RADIUS, _UPHILL, _REACH = 0.3, 0.2, 0.5
# Newton's method in a few unknowns that needs more steps has no peak to find.
_MOST_STEPS = 60


class Peaks:
    """The peaks around `base` on one mesh, with the support L spanned by `support - base`."""

    def __init__(
        self,
        space: Discretization,
        base: Array,
        support: Sequence[Array],
        hessian: Array | None = None,
    ) -> None:
        self.space, self.base = space, base
        self.support = space.metric.orthonormal(
            np.reshape(support, (len(support), len(base))) - base
        )
        # The Hessian on the half space changes little from one peak to the next.
        fits = hessian is not None and len(hessian) == len(self.support) + 1
        self.hessian = hessian if fits else None

    def frame(self, x: Array) -> tuple[Array, Array]:
        """An orthonormal basis of the half space through `x`, v last, and `x` in that basis."""
        metric, offset = self.space.metric, x - self.base
        along = np.empty(0)
        if len(self.support):
            along = dot(metric.comm, self.support, metric.matrix @ offset)
            offset = offset - along @ self.support
        t = metric.norm(offset)
        return np.vstack([self.support, offset / (t or 1.0)]), np.append(along, t)

    def first(self, x: Array) -> Point | None:
        """A peak in the half space through `x`, however far from it `x` lies."""
        basis, coordinates = self.frame(x)
        v = basis[-1]
        t = first_summit(
            lambda t: dot(self.space.comm, self.space.gradient(self.base + t * v), v),
            coordinates[-1],
            THOROUGH,
        )
        return None if t is None else self(self.base + t * v, _FIRST * t)

    def __call__(self, x: Array, tol: float) -> Point | None:
        """The peak next to `x`, by Newton's method with secant updates and a trust region."""
        space = self.space
        basis, at = self.frame(x)
        tol = min(max(tol, _TIGHTEST * np.linalg.norm(at)), _LOOSEST * at[-1])
        gradient = space.gradient(x)
        slope, hessian, radius = dot(space.comm, basis, gradient), self.hessian, _RADIUS
        for _ in range(_MOST_STEPS):
            if not np.isfinite(slope).all() or at[-1] <= _SUNK * np.linalg.norm(at):
                return None
            if hessian is None:
                hessian = self._differences(x, basis, slope, _DIFFERENCE * at[-1])
            bends, axes = np.linalg.eigh(hessian)
            step = axes @ _uphill(axes.T @ slope, bends, at[-1])
            rounding = np.linalg.norm(step) <= _ROUNDING * np.linalg.norm(at)
            if bends.max() < 0 and (np.linalg.norm(slope) <= tol or rounding):
                self.hessian = hessian
                rise, left = slope @ step / 2, float(np.linalg.norm(slope))
                return Point(x, space.energy(x) + rise, gradient, _REACH * at[-1], left, rise)
            step *= min(1, radius * np.linalg.norm(at) / np.linalg.norm(step))
            if step[-1] < -at[-1] / 2:
                step *= -at[-1] / 2 / step[-1]
            new_x = x + step @ basis
            new_gradient = space.gradient(new_x)
            new_slope = dot(space.comm, basis, new_gradient)
            if not (slope + new_slope) @ step > 0:
                radius, hessian = np.linalg.norm(step) / np.linalg.norm(at) / 4, None
                continue
            if np.linalg.norm(new_slope) > np.linalg.norm(slope) / 2:
                hessian = None
            else:
                miss = np.outer(new_slope - slope - hessian @ step, step) / (step @ step)
                hessian = hessian + (miss + miss.T) / 2
            x, at, gradient, slope = new_x, at + step, new_gradient, new_slope
            radius = min(2 * radius, _RADIUS)
        return None

    def _differences(self, x: Array, basis: Array, slope: Array, h: float) -> Array:
        gradients = np.array([self.space.gradient(x + h * row) for row in basis])
        hessian = np.nan_to_num((dot(self.space.comm, gradients, basis) - slope) / h)
        return (hessian + hessian.T) / 2


def _uphill(slope: Array, bends: Array, scale: float) -> Array:
    """Newton's step along axes that bend down; a definite step up along the others."""
    return np.where(
        bends < 0, slope / np.maximum(-bends, 1e-300), np.copysign(_UPHILL * scale, slope)
    )
