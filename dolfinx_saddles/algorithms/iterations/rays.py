"""The first point along a ray at which the energy is stationary. Everything here is collective."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...algebra.scalar import sign_changes
from ...core.functional import Functional
from ...core.states import admissible_step, max_norm_scale
from ...support.parallel import Array, dot

Grid = tuple[float, float]
"""Samples in geometric progression: the ratio of neighbours, and that of the last to the first."""


@dataclass(frozen=True)
class RayOptions:
    """The tuning constants of a scan along a ray.

    Attributes:
        first_sample: A scan starts at this fraction of the expected place, or at a power of it,
        min_sample: down to this fraction.
        rtol: The relative accuracy of the stationary point.
        thorough: The grids for a peak. A bounded potential falls only within a window, which a
            coarse grid can step over.
        quick: The grid for a departure.
        constrained: That grid under nonlinear constraints. Retracted to them, a ray ends at a
            right angle, where its slope is only rounding.
        departure: A search starts at this fraction of the way to the stationary point.
    """

    first_sample: float = 1 / 16
    min_sample: float = 1e-12
    rtol: float = 1e-3
    thorough: tuple[Grid, ...] = ((1.5, 1e13), (1.04, 2e3))
    quick: Grid = (1.3, 1e5)
    constrained: Grid = (1.3, 160)
    departure: float = 0.3


OPTIONS = RayOptions()


def first_maximum(
    slope: Callable[[float], float], scale: float, grids: tuple[Grid, ...] = OPTIONS.thorough
) -> float | None:
    """The first t > 0 where `slope` turns from positive to negative, sought around `scale`."""
    low = scale * OPTIONS.first_sample
    while not slope(low) > 0:
        low *= OPTIONS.first_sample
        if low < OPTIONS.min_sample * scale:
            return None
    for ratio, span in grids:
        for change in sign_changes(slope, low * ratio ** np.arange(math.log(span, ratio) + 1)):
            return change.root(OPTIONS.rtol * change.low)
    return None


def departure(functional: Functional, root: Array, direction: Array) -> tuple[Array, float]:
    """A start on a ray from a critical point, and max |u| at the next stationary point of the ray.

    That point sets the length of the first step, even if the critical point is zero.
    """
    direction, scale = (
        direction / functional.space.max_norm(direction),
        max_norm_scale(functional, root),
    )

    def slope(t: float) -> float:
        gradient = functional.gradient(functional.retract(root + t * direction))
        return float(dot(functional.comm, gradient, direction))

    sign = np.sign(slope(scale * OPTIONS.first_sample))
    grid = OPTIONS.constrained if functional.constraints.is_nonlinear else OPTIONS.quick
    turn = first_maximum(lambda t: sign * slope(t), scale, (grid,)) or scale / 2
    step = admissible_step(functional, root, turn * direction)
    return functional.retract(root + OPTIONS.departure * step), functional.space.peak(root + step)
