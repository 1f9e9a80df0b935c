"""Quasi-Newton descent in the problem's inner product, on the whole space or on a set of peaks."""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from ...adaptivity.record import Iterate
from ...discretization.protocol import Discretization
from ...support.errors import ConvergenceError
from ...support.parallel import Array, dot

# A front that must cross a large domain moves by a fraction of its width in a step.
MOST_STEPS = 2000
# The pairs that BFGS keeps; more than the handful of soft modes that the metric leaves.
_MEMORY = 12
# A step is at most this share of the state, so that it does not jump into another basin.
_REACH = 0.2
# A residual below this share of the reach is zero even if the state is.
_ZERO = 1e-14
# An energy beyond this is falling without bound, and will soon overflow.
_UNBOUNDED = 1e100
# Trial states are settled to this share of the residual; a state whose own part has grown beyond
# the second share is settled again, to the third.
_TRIAL, _UNSETTLED, _RESETTLED = 0.1, 0.3, 0.03
# Wolfe's conditions, with their usual constants; a step shrinks or grows by these factors.
_ARMIJO, _CURVATURE, _SHRINK, _GROW, _MOST_TRIALS = 1e-4, 0.9, 0.4, 3, 30
# A difference of energies is mostly rounding below these fractions of the squared reach, and of E.
_ROUNDING, _OF_THE_ENERGY = 1e-9, 1e-11


class StuckError(ConvergenceError):
    """No step lowers the energy, although the gradient is not small."""


class Point(NamedTuple):
    """A state with its energy and gradient.

    Attributes:
        reach: The length that a step from here should stay below.
        unsettled: The part of the residual that settling has left.
        rise: What removing that part would add to the energy; `energy` includes it.
    """

    x: Array
    energy: float
    gradient: Array
    reach: float
    unsettled: float = 0.0
    rise: float = 0.0


Settle = Callable[[Array, float], Point | None]
"""Takes a trial state to the set that is searched, to a given residual; `None` if it cannot."""

Arrived = Callable[[Array, bool], bool]
"""Whether a search may end at a state, given whether it has all but come to rest there."""


def never(x: Array, resting: bool) -> bool:
    """Lets a search run to its end."""
    return False


def descend(
    space: Discretization,
    settle: Settle,
    point: Point,
    rtol: float,
    max_steps: int,
    arrived: Arrived = never,
) -> Iterate:
    """Minimise the energy over settled states by limited-memory BFGS."""
    comm, riesz = space.comm, space.metric.riesz
    pairs: deque[tuple[Array, Array, Array, float]] = deque(maxlen=_MEMORY)
    ascent = riesz(point.gradient)
    for steps in range(max_steps + 1):
        residual = math.sqrt(abs(dot(comm, point.gradient, ascent)))
        if space.solved(point.x, residual, rtol) or residual <= _ZERO * point.reach:
            return Iterate(point.x, residual, steps)
        if arrived(point.x, False):
            return Iterate(point.x, residual, steps)
        if point.unsettled > _UNSETTLED * residual and (
            better := settle(point.x, _RESETTLED * residual)
        ):
            point, ascent = better, riesz(better.gradient)
        direction = -_inverse_hessian(space, pairs, point.gradient, ascent)
        new = _line_search(space, settle, point, direction, residual)
        if new is None and pairs:
            pairs.clear()
            continue
        if new is None or abs(new.energy) > _UNBOUNDED:
            raise StuckError(
                f"The descent cannot go on at energy {point.energy:.6g}, with residual "
                f"{residual:.1e}: the energy falls without bound, or has no peak further down. "
                "Try another guess, or a finer first mesh.",
                point.x,
            )
        new_ascent = riesz(new.gradient)
        step, change = new.x - point.x, new.gradient - point.gradient
        if (bend := dot(comm, step, change)) > 0:
            pairs.append((step, change, new_ascent - ascent, bend))
        point, ascent = new, new_ascent
    raise ConvergenceError(
        f"The residual is still {residual:.1e} after {max_steps} descent steps, the limit. Raise "
        "max_steps, or try another guess.",
        point.x,
    )


def lbfgs(
    space: Discretization,
    x: Array,
    rtol: float,
    max_steps: int = MOST_STEPS,
    arrived: Arrived = never,
) -> Iterate:
    """The local minimum below `x`, or a saddle that symmetry keeps the descent on.

    Its short steps stay in the basin of `x`, which the edges of a landscape and a path rely on.
    """
    scale = max(space.norm(x), space.metric.dual_norm(space.gradient(x)))

    def settle(x: Array, _: float) -> Point | None:
        x = space.retracted(x)
        energy = space.energy(x)
        reach = _REACH * max(space.norm(x), scale)
        return Point(x, energy, space.gradient(x), reach) if math.isfinite(energy) else None

    start = settle(x, 0.0)
    if start is None:
        raise ConvergenceError("The energy is not finite where the descent starts.", x)
    return descend(space, settle, start, rtol, max_steps, arrived)


def _inverse_hessian(space: Discretization, pairs: deque, gradient: Array, ascent: Array) -> Array:
    """The two-loop recursion; each pair holds its own Riesz image, so it needs no solve."""
    weights = []
    for step, change, image, bend in reversed(pairs):
        weights.append(dot(space.comm, step, gradient) / bend)
        gradient, ascent = gradient - weights[-1] * change, ascent - weights[-1] * image
    if pairs:
        _, change, image, bend = pairs[-1]
        ascent = ascent * (bend / dot(space.comm, change, image))
    for (step, change, _, bend), weight in zip(pairs, reversed(weights), strict=True):
        ascent = ascent + (weight - dot(space.comm, change, ascent) / bend) * step
    return ascent


def _line_search(
    space: Discretization, settle: Settle, point: Point, direction: Array, residual: float
) -> Point | None:
    slope = dot(space.comm, point.gradient, direction)
    if not slope < 0:
        return None
    size = min(1.0, point.reach / space.metric.norm(direction))
    growing = True
    for _ in range(_MOST_TRIALS):
        new = settle(point.x + size * direction, _TRIAL * residual)
        if new is None or _fall(space, point, new) > _ARMIJO * size * slope:
            size, growing = size * _SHRINK, False
        elif (
            growing
            and dot(space.comm, new.gradient, direction) < _CURVATURE * slope
            and _GROW * size * space.metric.norm(direction) < point.reach
        ):
            # BFGS learns nothing from a step that leaves the slope as steep as it was.
            size *= _GROW
        else:
            return new
    return None


def _fall(space: Discretization, old: Point, new: Point) -> float:
    """The change in energy; from the gradients where rounding would swamp the difference."""
    if abs(new.energy - old.energy) > _ROUNDING * old.reach**2 + _OF_THE_ENERGY * abs(old.energy):
        return new.energy - old.energy
    trapezoid = dot(space.comm, old.gradient + new.gradient, new.x - old.x) / 2
    return float(trapezoid + new.rise - old.rise)
