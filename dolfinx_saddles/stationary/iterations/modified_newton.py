"""Newton's method for a local minimum, with a modified Hessian and a line search. Collective.

The step solves (E'' + μ A) d = -E', where A is the metric and the shift μ ≥ 0 makes the matrix
positive definite. Near a saddle it follows a direction of negative curvature instead. A step
into a stiff penalty is taken although the energy rises, under the watchdog rule of Chamberlain,
Powell, Lemaréchal and Pedersen, "The watchdog technique for forcing convergence in algorithms for
constrained optimization". See Nocedal and Wright, "Numerical optimization", section 3.4.
"""

import math

import numpy as np

from ...adaptivity.record import Iterate, refitted
from ...discretization.protocol import Discretization
from ...discretization.states import height, is_state
from ...support.errors import ConvergenceError, UnsuitedError
from ...support.parallel import Array, anywhere
from ...support.progress import Report, silently
from ..acceptance import tolerance
from ..morse import ROUGH
from ..neighbours import canonical
from .line_search import MOST_GROWTH, LineSearch, Trial, energy_rounding

# The first shift that is tried, the factor between shifts, and one that leaves only the metric.
_FIRST_SHIFT, _SHIFT_FACTOR, _LARGEST_SHIFT = 0.1, 4.0, 1e12
# The first trial changes u by at most this fraction of its size, or this multiple of the last step.
_OF_THE_STATE, _OF_THE_LAST_STEP = 0.5, 2.0
# At first the last step counts as this fraction of one of steepest descent, so as to pass no well.
_FIRST_STEP = 1 / 32
# A step length beyond this factor from one shows that the stiffness has changed.
_REFIT = 4.0
# The iteration ends at this fraction of the acceptance test's tolerance.
_CONVERGED = 0.1
# A shifted step below this fraction of the state is near a saddle; each escape takes a tenth of it.
_NEAR_A_SADDLE = 1e-2
# A step has met a penalty if its slope grows by this factor, and like at most this power.
_STIFF, _PENALTY_POWER = 10.0, 5.0
# It goes on by at most this fraction of the state: contact is released only one cell a step.
_OVERSHOOT = 0.1
# The energy is unbounded below at this value, or if a step is so many of steepest descent.
_UNBOUNDED, _RUNAWAY = -1e100, 1e9
# So many steps of a steady length, each over this fraction of the state, follow a force that fades,
_WATCHED, _STEADY, _FAR = 5, 0.5, 1e-2
# unless a step leaves only this fraction of its slope.
_COLLAPSED = 1e-4
# So many steps without progress have reached the limit that rounding sets.
_MOST_IDLE = 12
# The steps that probe a direction, as fractions of the state's size.
_PROBES = 2.0 ** np.arange(-16, 1)
# So many eigenpairs hold the lowest eigenspace of a cube.
_LOWEST_MODES = 6


def modified_newton(
    space: Discretization, x: Array, rtol: float, max_steps: int, report: Report = silently
) -> Iterate:
    """The local minimum below `x`, to the relative residual `rtol` or for 0 to solver precision."""
    iteration = _Iteration(space, x)
    for steps in range(max_steps + 1):
        report(steps / max_steps, f"E = {iteration.point.energy:.8g}")
        if not iteration.step(rtol) and not iteration.returns_to_anchor():
            point = iteration.point
            return Iterate(point.x, space.metric.dual_norm(point.gradient), steps)
    raise ConvergenceError(
        f"The energy is still falling, at {iteration.point.energy:.8g}, after max_steps="
        f"{max_steps} Newton steps. Raise max_steps, or try another guess.",
        iteration.point.x,
    )


def downhill(
    space: Discretization, x: Array, direction: Array, signs: tuple[int, ...] = (1, -1)
) -> Array | None:
    """A state of lower energy on the line along a direction, which no barrier parts from `x`."""
    direction = direction * (height(space, x) / space.peak(direction, variation=True))
    start = space.energy(x)
    rounding, best, least = energy_rounding(space, x, start), None, start
    for sign in signs:
        previous = start
        for t in sign * _PROBES:
            state = space.retracted(x + t * direction)
            energy = space.energy(state) if is_state(space, state) else math.nan
            if not energy <= previous + rounding:
                break
            if (previous := energy) < least - rounding:
                best, least = state, energy
    return best


class _Iteration:
    """The iterate, and what its earlier steps have shown of the energy."""

    def __init__(self, space: Discretization, x: Array) -> None:
        self._space, self._first = space, x
        self.point = self._evaluated(x)
        steepest = space.metric.riesz(self.point.gradient)
        self._last_step = _FIRST_STEP * space.peak(steepest, variation=True)
        self._shift, self._near_a_saddle = _FIRST_SHIFT, _NEAR_A_SADDLE
        self._anchor: Trial | None = None
        self._steady, self._idle, self._best = 0, 0, (math.inf, math.inf)
        self._watchdog, self._full_step, self._was_small = True, False, False

    def step(self, rtol: float) -> bool:
        """Move to the next iterate; false if this one is a minimum, or no step improves it."""
        space, point = self._space, self.point
        if self._full_step and space.solved(point.x, space.metric.dual_norm(point.gradient), rtol):
            return False
        direction, shift = self._direction()
        size, peak = space.peak(direction, variation=True), space.peak(point.x)
        small = size <= _CONVERGED * tolerance(space, point.x)
        if shift and (small or size <= self._near_a_saddle * peak):
            self._near_a_saddle /= 10
            if self._leaves_saddle():
                return True
        # At the edge of a penalty, one small step may be followed by a long one.
        if not size or (small and self._was_small) or self._stalls(size) or self._vanishes():
            return False
        self._was_small = small
        line = LineSearch(space, point, direction)
        radius = max(_OF_THE_STATE * peak, _OF_THE_LAST_STEP * self._last_step)
        first = line.at(min(1.0, radius / size))
        if not shift and (new := self._relaxed(line, first, _OVERSHOOT * peak / size)):
            self._anchor, self._best = point, (math.inf, math.inf)
        elif line.start.slope >= 0 or (new := line.search(first)) is None:
            return bool(shift) and self._leaves_saddle()
        steady = new.t * size >= max(_STEADY * self._last_step, _FAR * peak)
        self.point, self._last_step, self._full_step = new, new.t * size, new.t == 1 and not shift
        if shift:
            self._shift = shift / (_SHIFT_FACTOR * max(new.t, 1.0))
        if not 1 / _REFIT <= new.t <= _REFIT or new.t > _REFIT * first.t:
            self._space = refitted(space, new.x)
            steep = new.slope <= line.start.slope / 2 and new.t >= MOST_GROWTH * first.t
            self._require_bounded(point.x, still_steep=steep)
        self._steady = (
            self._steady + 1 if steady and new.slope < _COLLAPSED * line.start.slope else 0
        )
        self._require_a_force()
        return True

    def returns_to_anchor(self) -> bool:
        """Go back to where the last full step was risked, if that has led to a higher minimum."""
        anchor, point = self._anchor, self.point
        if anchor is None or not self._watchdog:
            return False
        if point.energy <= anchor.energy + energy_rounding(self._space, anchor.x, anchor.energy):
            return False
        self.point, self._watchdog, self._full_step = anchor, False, False
        self._best = math.inf, math.inf
        return True

    def _evaluated(self, x: Array) -> Trial:
        return Trial(0.0, x, self._space.energy(x), self._space.gradient(x), 0.0)

    def _direction(self) -> tuple[Array, float]:
        """The modified Newton direction and its shift; without a Hessian, steepest descent."""
        space, point, shift = self._space, self.point, 0.0
        while shift <= _LARGEST_SHIFT:
            try:
                step = space.definite_step(point.x, point.gradient, shift)
            except UnsuitedError:
                break
            if step is not None:
                return -step, shift
            shift = _SHIFT_FACTOR * shift or self._shift
        return -space.metric.riesz(point.gradient), 0.0

    def _leaves_saddle(self) -> bool:
        """Move along the lowest eigenfunction, if that lowers the energy."""
        space, x = self._space, self.point.x
        hessian = space.hessian(x)
        values, modes = hessian.lowest(min(_LOWEST_MODES, hessian.size), ROUGH)
        if values[0] >= 0:
            return False
        lowest = next(canonical(space, values[values < 0], modes[values < 0]))[0]
        if (lower := downhill(space, x, lowest)) is None:
            return False
        self.point, self._full_step = self._evaluated(lower), False
        self._last_step = space.peak(lower - x, variation=True)
        return True

    def _stalls(self, size: float) -> bool:
        """Whether many steps have lowered neither the energy nor the size of the correction."""
        point, (energy, least) = self.point, self._best
        fell = point.energy < energy - energy_rounding(self._space, point.x, point.energy)
        if fell or size < _STEADY * least:
            self._best, self._idle = (point.energy, size), 0
        self._idle += 1
        return self._idle > _MOST_IDLE

    def _vanishes(self) -> bool:
        """Go to x = 0 if it is a root and has all but been reached: no relative test ends there."""
        space, zero = self._space, np.zeros_like(self._first)
        if space.peak(self.point.x) > tolerance(space, self._first):
            return False
        if anywhere(space.comm, space.gradient(zero)) or space.energy(zero) > self.point.energy:
            return False
        self.point = self._evaluated(zero)
        return True

    def _relaxed(self, line: LineSearch, trial: Trial, longest: float) -> Trial | None:
        """A step into a penalty that is taken although it raises the energy, if there is one."""
        start, anchor = line.start, self._anchor
        if (
            line.decreases(trial)
            or not self._watchdog
            or (anchor and start.energy >= anchor.energy)
        ):
            return None
        trial = trial if trial.t <= longest or not longest else line.at(longest)
        rise = trial.energy - start.energy
        stiff = (
            0 < -_STIFF * start.slope < trial.slope <= _PENALTY_POWER * rise / trial.t < math.inf
        )
        return trial if stiff else None

    def _require_bounded(self, before: Array, *, still_steep: bool) -> None:
        space, point = self._space, self.point
        way = space.metric.norm(point.x - before)
        if point.energy < _UNBOUNDED or (
            still_steep and way > _RUNAWAY * space.metric.dual_norm(point.gradient)
        ):
            raise _unbounded(point)

    def _require_a_force(self) -> None:
        """Refuse a residual that has become small only because u runs away, as for exp(-u)."""
        if self._steady >= _WATCHED:
            space = self._space = refitted(self._space, self.point.x)
            if space.solved(self.point.x, space.metric.dual_norm(self.point.gradient), 0.0):
                raise _unbounded(self.point)


def _unbounded(point: Trial) -> UnsuitedError:
    return UnsuitedError(
        "The energy falls without bound, or u runs away, from this guess: E has reached "
        f"{point.energy:.3g}. There may be a local minimum near another guess; for a saddle point "
        "use minimax or saddle.",
        point.x,
    )
