"""The peak selection p(v): a local maximum of E on the half space base + L + {t v : t > 0}.

L is the support: the span of the known solutions less the base. Everything here is collective.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...core.functional import Functional
from ...support.parallel import Array, dot
from ..iterations.lbfgs import DescentPoint
from ..iterations.rays import first_maximum


@dataclass(frozen=True)
class PeakOptions:
    """The tuning constants of the peak selection.

    Lengths are relative to the peak's distance from the base, or to its height t above L.

    Attributes:
        first_slope: The slope that is left at the first peak of a ray.
        min_slope: The least slope that is ever asked for.
        max_slope: The largest slope that is ever accepted.
        rounding: A Newton step of this length is rounding.
        difference: The step of the finite differences for the Hessian.
        min_height: A state of this height has sunk into L, and has no peak.
        radius: The largest trust radius.
        uphill: The step along an axis whose curvature is not negative.
        max_step: The longest step that the descent takes from a peak.
        max_steps: Newton's method in a few unknowns that needs more steps has no peak to find.
    """

    first_slope: float = 1e-4
    min_slope: float = 1e-13
    max_slope: float = 1e-3
    rounding: float = 1e-14
    difference: float = 1e-6
    min_height: float = 1e-7
    radius: float = 0.3
    uphill: float = 0.2
    max_step: float = 0.5
    max_steps: int = 60


OPTIONS = PeakOptions()


class PeakSelection:
    """The peak selection on one mesh.

    Args:
        hessian: E'' on the half space of an earlier peak, in the basis of `frame`.
    """

    def __init__(
        self,
        functional: Functional,
        base: Array,
        support: Sequence[Array],
        hessian: Array | None = None,
    ) -> None:
        self.functional, self.base = functional, base
        offsets = np.reshape(support, (len(support), len(base))) - base
        self.support = functional.metric.orthonormal(offsets)
        # The Hessian on the half space changes little from one peak to the next.
        fits = hessian is not None and len(hessian) == len(self.support) + 1
        self.hessian = hessian if fits else None

    def frame(self, x: Array) -> tuple[Array, Array]:
        """An orthonormal basis of the half space through `x`, v last, and `x` in that basis."""
        metric, offset = self.functional.metric, x - self.base
        along = np.empty(0)
        if len(self.support):
            along = dot(metric.comm, self.support, metric.matrix @ offset)
            offset = offset - along @ self.support
        t = metric.norm(offset)
        return np.vstack([self.support, offset / (t or 1.0)]), np.append(along, t)

    def first(self, x: Array) -> DescentPoint | None:
        """A peak in the half space through `x`, from a scan of the whole ray base + t v."""
        basis, coordinates = self.frame(x)
        comm, gradient, v = self.functional.comm, self.functional.gradient, basis[-1]
        t = first_maximum(lambda t: dot(comm, gradient(self.base + t * v), v), coordinates[-1])
        return None if t is None else self(self.base + t * v, OPTIONS.first_slope * t)

    def __call__(self, x: Array, tol: float) -> DescentPoint | None:
        """The peak next to `x`, to the slope `tol`, by a trust-region quasi-Newton method."""
        functional = self.functional
        basis, coordinates = self.frame(x)
        tol = max(tol, OPTIONS.min_slope * float(np.linalg.norm(coordinates)))
        tol = min(tol, OPTIONS.max_slope * coordinates[-1])
        gradient = functional.gradient(x)
        slope, hessian, radius = dot(functional.comm, basis, gradient), self.hessian, OPTIONS.radius
        for _ in range(OPTIONS.max_steps):
            height, size = coordinates[-1], np.linalg.norm(coordinates)
            if not np.isfinite(slope).all() or height <= OPTIONS.min_height * size:
                return None
            if hessian is None:
                hessian = self._differences(x, basis, slope, OPTIONS.difference * height)
            curvatures, axes = np.linalg.eigh(hessian)
            step = axes @ _uphill(axes.T @ slope, curvatures, height)
            rounding = np.linalg.norm(step) <= OPTIONS.rounding * size
            if curvatures.max() < 0 and (np.linalg.norm(slope) <= tol or rounding):
                self.hessian = hessian
                rise, left = slope @ step / 2, float(np.linalg.norm(slope))
                energy = functional.value(x) + rise
                return DescentPoint(x, energy, gradient, OPTIONS.max_step * height, left, rise)
            step *= min(1, radius * size / np.linalg.norm(step))
            if step[-1] < -height / 2:
                step *= -height / 2 / step[-1]
            new_x = x + step @ basis
            new_gradient = functional.gradient(new_x)
            new_slope = dot(functional.comm, basis, new_gradient)
            if not (slope + new_slope) @ step > 0:
                radius, hessian = np.linalg.norm(step) / size / 4, None
                continue
            if np.linalg.norm(new_slope) > np.linalg.norm(slope) / 2:
                hessian = None
            else:
                # Broyden's update, symmetrised.
                update = np.outer(new_slope - slope - hessian @ step, step) / (step @ step)
                hessian = hessian + (update + update.T) / 2
            x, coordinates, gradient, slope = new_x, coordinates + step, new_gradient, new_slope
            radius = min(2 * radius, OPTIONS.radius)
        return None

    def _differences(self, x: Array, basis: Array, slope: Array, h: float) -> Array:
        gradients = np.array([self.functional.gradient(x + h * row) for row in basis])
        hessian = np.nan_to_num((dot(self.functional.comm, gradients, basis) - slope) / h)
        return (hessian + hessian.T) / 2


def _uphill(slope: Array, curvatures: Array, scale: float) -> Array:
    """Newton's step along the axes of negative curvature, and a fixed step up along the others."""
    newton = slope / np.maximum(-curvatures, 1e-300)
    return np.where(curvatures < 0, newton, np.copysign(OPTIONS.uphill * scale, slope))
