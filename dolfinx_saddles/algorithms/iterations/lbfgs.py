"""Limited-memory BFGS in the functional's metric, on all states or on a manifold of them.

See Nocedal and Wright, "Numerical optimization", section 7.2. Everything here is collective.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ...core.functional import Functional
from ...support.errors import ConvergenceError
from ...support.parallel import Array, dot
from ..history import Iterate

# A front that must cross a large domain moves by a fraction of its width in a step.
MOST_STEPS = 2000


@dataclass(frozen=True)
class LBFGSOptions:
    """The tuning constants of L-BFGS.

    Attributes:
        memory: The number of pairs that are kept; more than the few soft modes that the metric
            leaves.
        max_step: The longest step, relative to the state, so that it does not jump into another
            basin.
        zero_residual: A residual below this fraction of the longest step is zero, even at x = 0.
        unbounded: An energy beyond this is falling without bound, and will soon overflow.
        trial_rtol: The retraction of a trial state is solved to this fraction of the residual.
        stale_rtol: An iterate is retracted again if its `defect` exceeds this fraction of it.
        repeat_rtol: The fraction to which that retraction is solved.
        armijo: The constant of Wolfe's condition of sufficient decrease.
        curvature: That of his curvature condition.
        shrink: The factor by which the line search shortens a step.
        grow: That by which it lengthens one.
        max_trials: The limit on trials in a line search.
        step_rounding: A difference of energies is mostly rounding if it is below
            step_rounding (longest step)² + energy_rounding |E|.
        energy_rounding: The relative rounding error of an energy.
    """

    memory: int = 12
    max_step: float = 0.2
    zero_residual: float = 1e-14
    unbounded: float = 1e100
    trial_rtol: float = 0.1
    stale_rtol: float = 0.3
    repeat_rtol: float = 0.03
    armijo: float = 1e-4
    curvature: float = 0.9
    shrink: float = 0.4
    grow: int = 3
    max_trials: int = 30
    step_rounding: float = 1e-9
    energy_rounding: float = 1e-11


OPTIONS = LBFGSOptions()


class StuckError(ConvergenceError):
    """No step lowers the energy, although the gradient is not small."""


class DescentPoint(NamedTuple):
    """A state on the manifold, with its energy and gradient.

    Attributes:
        max_step: The length that a step from here should stay below.
        defect: The residual that an inexact retraction has left.
        rise: What removing that residual would add to the energy; `energy` includes it.
    """

    x: Array
    energy: float
    gradient: Array
    max_step: float
    defect: float = 0.0
    rise: float = 0.0


Retraction = Callable[[Array, float], DescentPoint | None]
"""Maps a trial state to the manifold that is searched, to a given residual; `None` if it cannot."""

Arrived = Callable[[Array, bool], bool]
"""A test that ends a search early, given a state and whether the steps have become tiny."""


def never(x: Array, resting: bool) -> bool:
    """The `Arrived` test that lets a search run to its end."""
    return False


def descend(
    functional: Functional,
    retraction: Retraction,
    point: DescentPoint,
    rtol: float,
    max_steps: int,
    arrived: Arrived = never,
) -> Iterate:
    """Minimise the energy on the range of a retraction, to the relative residual `rtol`."""
    comm = functional.comm
    pairs: deque[tuple[Array, Array, Array, float]] = deque(maxlen=OPTIONS.memory)
    ascent = functional.ascent(point.x, point.gradient)
    for steps in range(max_steps + 1):
        residual = math.sqrt(abs(dot(comm, point.gradient, ascent)))
        vanishes = residual <= OPTIONS.zero_residual * point.max_step
        if functional.is_solved(point.x, residual, rtol) or vanishes or arrived(point.x, False):
            return Iterate(point.x, residual, steps)
        stale = point.defect > OPTIONS.stale_rtol * residual
        if stale and (better := retraction(point.x, OPTIONS.repeat_rtol * residual)):
            point, ascent = better, functional.ascent(better.x, better.gradient)
        direction = -_inverse_hessian(functional, pairs, point.gradient, ascent)
        new = _line_search(functional, retraction, point, direction, OPTIONS.trial_rtol * residual)
        if new is None and pairs:
            pairs.clear()
            continue
        if new is None or abs(new.energy) > OPTIONS.unbounded:
            raise StuckError(
                f"The descent cannot go on at energy {point.energy:.6g}, with residual "
                f"{residual:.1e}: the energy falls without bound, or has no peak further down. "
                "Try another guess, or a finer first mesh.",
                point.x,
            )
        new_ascent = functional.ascent(new.x, new.gradient)
        step, change = new.x - point.x, new.gradient - point.gradient
        if (curvature := dot(comm, step, change)) > 0:
            pairs.append((step, change, new_ascent - ascent, curvature))
        point, ascent = new, new_ascent
    raise ConvergenceError(
        f"The residual is still {residual:.1e} after {max_steps} descent steps, the limit. Raise "
        "max_steps, or try another guess.",
        point.x,
    )


def lbfgs(
    functional: Functional,
    x: Array,
    rtol: float,
    max_steps: int = MOST_STEPS,
    arrived: Arrived = never,
) -> Iterate:
    """The local minimum below `x`, or a saddle that symmetry keeps the descent on.

    Its short steps stay in the basin of `x`, which the edges of a landscape and a path rely on.
    """
    scale = max(functional.norm(x), functional.metric.dual_norm(functional.gradient(x)))

    def retraction(x: Array, _: float) -> DescentPoint | None:
        x = functional.retract(x)
        if not math.isfinite(energy := functional.value(x)):
            return None
        max_step = OPTIONS.max_step * max(functional.norm(x), scale)
        return DescentPoint(x, energy, functional.gradient(x), max_step)

    start = retraction(x, 0.0)
    if start is None:
        raise ConvergenceError("The energy is not finite where the descent starts.", x)
    return descend(functional, retraction, start, rtol, max_steps, arrived)


def _inverse_hessian(functional: Functional, pairs: deque, gradient: Array, ascent: Array) -> Array:
    """The two-loop recursion; each pair holds its own Riesz image, so it needs no solve."""
    weights = []
    for step, change, image, curvature in reversed(pairs):
        weights.append(dot(functional.comm, step, gradient) / curvature)
        gradient, ascent = gradient - weights[-1] * change, ascent - weights[-1] * image
    if pairs:
        _, change, image, curvature = pairs[-1]
        ascent = ascent * (curvature / dot(functional.comm, change, image))
    for (step, change, _, curvature), weight in zip(pairs, reversed(weights), strict=True):
        ascent = ascent + (weight - dot(functional.comm, change, ascent) / curvature) * step
    return ascent


def _line_search(
    functional: Functional, retract: Retraction, point: DescentPoint, direction: Array, tol: float
) -> DescentPoint | None:
    slope = functional.slope(point.x, point.gradient, direction)
    if not slope < 0:
        return None
    length = functional.metric.norm(direction)
    size, growing = min(1.0, point.max_step / length), True
    for _ in range(OPTIONS.max_trials):
        new = retract(point.x + size * direction, tol)
        if new is None or _energy_change(functional, point, new) > OPTIONS.armijo * size * slope:
            size, growing = size * OPTIONS.shrink, False
        elif (
            growing
            and functional.slope(new.x, new.gradient, direction) < OPTIONS.curvature * slope
            and OPTIONS.grow * size * length < point.max_step
        ):
            # BFGS learns nothing from a step that leaves the slope as steep as it was.
            size *= OPTIONS.grow
        else:
            return new
    return None


def _energy_change(functional: Functional, old: DescentPoint, new: DescentPoint) -> float:
    """E(new) - E(old); by the trapezoidal rule where rounding would swamp the difference."""
    rounding = OPTIONS.step_rounding * old.max_step**2 + OPTIONS.energy_rounding * abs(old.energy)
    if abs(new.energy - old.energy) > rounding:
        return new.energy - old.energy
    trapezoid = dot(functional.comm, old.gradient + new.gradient, new.x - old.x) / 2
    return float(trapezoid + new.rise - old.rise)
