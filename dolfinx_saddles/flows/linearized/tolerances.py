"""What a step's indicators may reach: as published, or relative to the solution."""

import math
from typing import NamedTuple, Protocol

from ...adaptivity.mark import maximum
from ...support.parallel import Array
from ..remeshing import marked_for, space_limit
from ..scales import fluctuation, least_resolved, lowest_wave, mean_norm, motion, quickest_rate
from .scheme import LinearizedSystem, TimeIndicators

# A step may let an unstable mode grow by this much at most, or backward Euler distorts it.
_MOST_GROWTH = 0.5
# As multiples of tol: a step's change, its growth, and the loss in coarsening. With these, each
# adds about as much to the error of a shrinking circle as the mesh does.
_CHANGE, _GROWTH, _COARSENING = 8, 30, 0.5
# A mean that comes to rest is followed down to this share of its distance from the origin.
_AT_REST = 1e-3


class LargestNorms(NamedTuple):
    """The fluctuation's largest energy norm and L² norm so far; one that fades needs no mesh."""

    energy_norm: float = 0.0
    norm: float = 0.0

    def including(self, stepper: LinearizedSystem, x: Array) -> "LargestNorms":
        """The sizes with one more state."""
        space = stepper.space
        return LargestNorms(
            max(self.energy_norm, space.deviation(x)), max(self.norm, fluctuation(space, x))
        )


class Progress(NamedTuple):
    """The L² norm of the mean's time derivative in a step, and the time since the start."""

    speed: float = 0.0
    elapsed: float = 0.0


class Limits(NamedTuple):
    """For η_h, the change in a step, the L² error of coarsening, and dt times the growth rate."""

    space: float
    time: float
    coarsening: float
    growth: float


class Control(Protocol):
    """A way to turn `tol` into limits.

    Attributes:
        headroom: A mesh is refined until its indicator is this share of the limit.
    """

    headroom: float

    def limits(
        self,
        stepper: LinearizedSystem,
        x: Array,
        dt: float,
        sizes: LargestNorms,
        progress: Progress,
    ) -> Limits: ...
    def measure(self, change: TimeIndicators) -> float: ...
    def mark(self, stepper: LinearizedSystem, squares: Array, excess: float) -> Array: ...


class Published:
    """Section 7 of Bartels's paper, with its δ."""

    headroom = 1.0

    def __init__(self, delta: float, epsilon: float) -> None:
        self._delta, self._epsilon = delta, epsilon

    def limits(
        self,
        stepper: LinearizedSystem,
        x: Array,
        dt: float,
        sizes: LargestNorms,
        progress: Progress,
    ) -> Limits:
        return Limits(self._epsilon**2 * self._delta, self._delta, dt * self._delta, _MOST_GROWTH)

    def measure(self, change: TimeIndicators) -> float:
        return change.eta_time

    def mark(self, stepper: LinearizedSystem, squares: Array, excess: float) -> Array:
        return maximum(stepper.space.comm, squares)


class Relative:
    """Limits without units. The headroom lets a mesh last some steps."""

    headroom = 0.85

    def __init__(self, tol: float) -> None:
        self._tol = tol

    def limits(
        self,
        stepper: LinearizedSystem,
        x: Array,
        dt: float,
        sizes: LargestNorms,
        progress: Progress,
    ) -> Limits:
        """An instability needs short steps even while it is too small for any indicator."""
        tol, (energy_norm, norm) = self._tol, sizes.including(stepper, x)
        space = stepper.space
        moving = max(motion(space, x, *progress), _AT_REST * mean_norm(space, x))
        norm = max(math.hypot(norm, moving), least_resolved(space, x))
        energy_norm = max(energy_norm, lowest_wave(space) * max(moving, least_resolved(space, x)))
        if not energy_norm * norm:
            return Limits(math.inf, math.inf, math.inf, _MOST_GROWTH)
        wave, curvature = lowest_wave(space), stepper.derivative_bounds(x)[0]
        force = wave * energy_norm + curvature * norm
        if speed := progress.speed:
            ahead = speed / quickest_rate(space, x, curvature, speed * dt)
            force = max(force, (wave**2 + curvature) * ahead)
        return Limits(
            space=space_limit(tol, energy_norm),
            time=_CHANGE * tol * force,
            coarsening=_COARSENING * tol * norm,
            growth=min(_GROWTH * tol, _MOST_GROWTH),
        )

    def measure(self, change: TimeIndicators) -> float:
        return change.eta_time_scaled

    def mark(self, stepper: LinearizedSystem, squares: Array, excess: float) -> Array:
        return marked_for(stepper.space, squares, excess, self.headroom)
