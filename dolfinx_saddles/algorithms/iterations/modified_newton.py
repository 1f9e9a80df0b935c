"""Newton's method for a local minimum, with a modified Hessian and a line search. Collective.

The step solves (E'' + μ A) d = -E', where A is the metric and the shift μ ≥ 0 makes the matrix
positive definite. Near a saddle it follows a direction of negative curvature instead. A step
into a stiff penalty is taken although the energy rises, under the watchdog rule of Chamberlain,
Powell, Lemaréchal and Pedersen, "The watchdog technique for forcing convergence in algorithms for
constrained optimization". See Nocedal and Wright, "Numerical optimization", section 3.4.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...core.functional import Functional
from ...core.states import is_admissible, max_norm_scale, vanishes_at_zero
from ...support.errors import ConvergenceError, UnsuitedError
from ...support.parallel import Array
from ...support.progress import Report, log_fallback, silently
from ..acceptance import tolerance
from ..history import Iterate
from ..morse import DIRECTION_TOL
from ..neighbours import canonical_bases
from .line_search import MOST_GROWTH, LineSearch, Trial, energy_rounding


@dataclass(frozen=True)
class ModifiedNewtonOptions:
    """The tuning constants of the modified Newton method.

    Steps are measured in the maximum norm, and a relative one against max |u - origin|.

    Attributes:
        first_shift: The first μ that is tried.
        shift_factor: The factor between one μ and the next.
        max_shift: A μ at which only the metric counts.
        max_step: The longest relative step with which a line search begins.
        step_growth: It may begin with this multiple of the last step, if that is longer.
        first_step: At first the last step counts as this fraction of one of steepest descent, so as
            to pass no well.
        refit: A step length t beyond this factor from one has the metric refitted.
        converged: The iteration ends at this fraction of the acceptance test's tolerance.
        near_a_saddle: A relative step below this, with μ > 0, is near a saddle. Each escape divides
            it by ten.
        penalty_slope: A step has met a penalty term if its slope grows by at least this factor.
        penalty_power: The highest power of the step's length with which such a term grows.
        overshoot: The longest relative step into a penalty; contact is released only one cell a
            step.
        unbounded_energy: The energy is unbounded below if it falls to this value.
        unbounded_step: It also is if a step is this multiple of one of steepest descent.
        runaway_steps: After so many steady steps, a small gradient only fades at infinity.
        runaway_ratio: A steady step has at least this fraction of the length of the one before.
        runaway_length: A steady step has at least this relative length.
        runaway_contraction: A steady step leaves more than this fraction of its slope.
        max_idle_steps: So many steps without progress have reached the limit that rounding sets.
        probes: A direction is probed at the amplitude of u and so many halvings of it.
        lowest_modes: So many eigenpairs hold the lowest eigenspace even on a cube.
    """

    first_shift: float = 0.1
    shift_factor: float = 4.0
    max_shift: float = 1e12
    max_step: float = 0.5
    step_growth: float = 2.0
    first_step: float = 1 / 32
    refit: float = 4.0
    converged: float = 0.1
    near_a_saddle: float = 1e-2
    penalty_slope: float = 10.0
    penalty_power: float = 5.0
    overshoot: float = 0.1
    unbounded_energy: float = -1e100
    unbounded_step: float = 1e9
    runaway_steps: int = 5
    runaway_ratio: float = 0.5
    runaway_length: float = 1e-2
    runaway_contraction: float = 1e-4
    max_idle_steps: int = 12
    probes: int = 16
    lowest_modes: int = 6


OPTIONS = ModifiedNewtonOptions()


def modified_newton(
    functional: Functional, x: Array, rtol: float, max_steps: int, report: Report = silently
) -> Iterate:
    """The local minimum below `x`, to the relative residual `rtol` or for 0 to solver precision."""
    iteration = _Iteration(functional, x)
    for steps in range(max_steps + 1):
        report(steps / max_steps, f"E = {iteration.point.energy:.8g}")
        if not iteration.step(rtol) and not iteration.returns_to_checkpoint():
            point = iteration.point
            return Iterate(point.x, functional.metric.dual_norm(point.gradient), steps)
    raise ConvergenceError(
        f"The energy is still falling, at {iteration.point.energy:.8g}, after max_steps="
        f"{max_steps} Newton steps. Raise max_steps, or try another guess.",
        iteration.point.x,
    )


def downhill(functional: Functional, x: Array, direction: Array) -> Array | None:
    """A state of lower energy on the line along a direction, which no barrier parts from `x`."""
    direction = direction * (max_norm_scale(functional, x) / functional.space.max_norm(direction))
    start = functional.value(x)
    rounding, best, least = energy_rounding(functional, x, start), None, start
    for sign in (1, -1):
        previous = start
        for t in sign * 2.0 ** np.arange(-OPTIONS.probes, 1):
            state = functional.retract(x + t * direction)
            energy = functional.value(state) if is_admissible(functional, state) else math.nan
            if not energy <= previous + rounding:
                break
            if (previous := energy) < least - rounding:
                best, least = state, energy
    return best


class _Iteration:
    """The iterate, and what its earlier steps have shown of the energy."""

    def __init__(self, functional: Functional, x: Array) -> None:
        self._functional, self._first = functional, x
        self.point = self._evaluated(x)
        steepest = functional.ascent(x, self.point.gradient)
        self._last_step = OPTIONS.first_step * functional.space.max_norm(steepest)
        self._shift, self._near_a_saddle = OPTIONS.first_shift, OPTIONS.near_a_saddle
        self._checkpoint: Trial | None = None
        self._steady, self._idle, self._best = 0, 0, (math.inf, math.inf)
        self._watchdog, self._full_step, self._was_small = True, False, False

    def step(self, rtol: float) -> bool:
        """Move to the next iterate; false if this one is a minimum, or no step improves it."""
        functional, point = self._functional, self.point
        if self._full_step and self._is_solved(rtol):
            return False
        direction, shift = self._direction()
        size, peak = functional.space.max_norm(direction), functional.space.peak(point.x)
        small = size <= OPTIONS.converged * tolerance(functional, point.x)
        if shift and (small or size <= self._near_a_saddle * peak):
            self._near_a_saddle /= 10
            if self._leaves_saddle():
                return True
        # At the edge of a penalty, one small step may be followed by a long one.
        if not size or (small and self._was_small) or self._stalls(size) or self._vanishes():
            return False
        self._was_small = small
        line = LineSearch(functional, point, direction)
        radius = max(OPTIONS.max_step * peak, OPTIONS.step_growth * self._last_step)
        first = line.at(min(1.0, radius / size))
        if not shift and (new := self._relaxed(line, first, OPTIONS.overshoot * peak / size)):
            self._checkpoint, self._best = point, (math.inf, math.inf)
        elif line.start.slope >= 0 or (new := line.search(first)) is None:
            return bool(shift) and self._leaves_saddle()
        steady_length = max(OPTIONS.runaway_ratio * self._last_step, OPTIONS.runaway_length * peak)
        self.point, self._last_step, self._full_step = new, new.t * size, new.t == 1 and not shift
        if shift:
            self._shift = shift / (OPTIONS.shift_factor * max(new.t, 1.0))
        if not 1 / OPTIONS.refit <= new.t <= OPTIONS.refit or new.t > OPTIONS.refit * first.t:
            self._functional = functional.refitted(new.x)
            steep = new.slope <= line.start.slope / 2 and new.t >= MOST_GROWTH * first.t
            self._require_bounded(point.x, still_steep=steep)
        falling = new.slope < OPTIONS.runaway_contraction * line.start.slope
        self._steady = self._steady + 1 if new.t * size >= steady_length and falling else 0
        self._require_no_runaway()
        return True

    def returns_to_checkpoint(self) -> bool:
        """The watchdog: undo the last step that raised E, if it led to a higher minimum."""
        checkpoint, point = self._checkpoint, self.point
        if checkpoint is None or not self._watchdog:
            return False
        rounding = energy_rounding(self._functional, checkpoint.x, checkpoint.energy)
        if point.energy <= checkpoint.energy + rounding:
            return False
        self.point, self._watchdog, self._full_step = checkpoint, False, False
        self._best = math.inf, math.inf
        return True

    def _is_solved(self, rtol: float) -> bool:
        residual = self._functional.metric.dual_norm(self.point.gradient)
        return self._functional.is_solved(self.point.x, residual, rtol)

    def _evaluated(self, x: Array) -> Trial:
        return Trial(0.0, x, self._functional.value(x), self._functional.gradient(x), 0.0)

    def _direction(self) -> tuple[Array, float]:
        """The modified Newton direction and its shift; without a Hessian, steepest descent."""
        functional, point, shift = self._functional, self.point, 0.0
        with suppress(UnsuitedError):
            hessian, residual, offset = functional.newton_model(point.x, point.gradient)
            while shift <= OPTIONS.max_shift:
                step = hessian.solve_if_definite(residual, shift)
                if step is not None and self._descends(direction := -(offset + step)):
                    return direction, shift
                shift = OPTIONS.shift_factor * shift or self._shift
        log_fallback("steepest descent, for want of a Hessian")
        return -functional.ascent(point.x, point.gradient), 0.0

    def _descends(self, direction: Array) -> bool:
        """A definite model's step descends unless bounds block it, or it is all but zero."""
        functional, point = self._functional, self.point
        if functional.constraints.is_smooth:
            return True
        small = functional.space.max_norm(direction) <= tolerance(functional, point.x)
        return small or functional.slope(point.x, point.gradient, direction) < 0

    def _leaves_saddle(self) -> bool:
        """Move along the lowest eigenfunction, if that lowers the energy."""
        functional, x = self._functional, self.point.x
        hessian = functional.hessian(x)
        values, modes = hessian.eigenpairs(min(OPTIONS.lowest_modes, hessian.size), DIRECTION_TOL)
        if not (values < 0).any():
            return False
        lowest = next(canonical_bases(functional, values[values < 0], modes[values < 0]))[0]
        if (lower := downhill(functional, x, lowest)) is None:
            return False
        self.point, self._full_step = self._evaluated(lower), False
        self._last_step = functional.space.max_norm(lower - x)
        return True

    def _stalls(self, size: float) -> bool:
        """Whether many steps have lowered neither the energy nor the size of the correction."""
        point, (energy, least) = self.point, self._best
        fell = point.energy < energy - energy_rounding(self._functional, point.x, point.energy)
        if fell or size < OPTIONS.runaway_ratio * least:
            self._best, self._idle = (point.energy, size), 0
        self._idle += 1
        return self._idle > OPTIONS.max_idle_steps

    def _vanishes(self) -> bool:
        """Go to x = 0 if it is a root and has all but been reached: no relative test ends there."""
        functional, zero = self._functional, np.zeros_like(self._first)
        if functional.space.peak(self.point.x) > tolerance(functional, self._first):
            return False
        is_root = vanishes_at_zero(functional, len(zero))
        if not is_root or functional.value(zero) > self.point.energy:
            return False
        self.point = self._evaluated(zero)
        return True

    def _relaxed(self, line: LineSearch, trial: Trial, longest: float) -> Trial | None:
        """A step into a penalty that is taken although it raises the energy, if there is one."""
        start, checkpoint = line.start, self._checkpoint
        unrecovered = checkpoint and start.energy >= checkpoint.energy
        if line.decreases(trial) or not self._watchdog or unrecovered:
            return None
        trial = trial if trial.t <= longest or not longest else line.at(longest)
        least_slope = -OPTIONS.penalty_slope * start.slope
        if not 0 < least_slope < trial.slope:
            return None
        rise = trial.energy - start.energy
        return trial if trial.slope <= OPTIONS.penalty_power * rise / trial.t < math.inf else None

    def _require_bounded(self, before: Array, *, still_steep: bool) -> None:
        metric, point = self._functional.metric, self.point
        distance = metric.norm(point.x - before)
        far = still_steep and distance > OPTIONS.unbounded_step * metric.dual_norm(point.gradient)
        if point.energy < OPTIONS.unbounded_energy or far:
            raise _unbounded(point)

    def _require_no_runaway(self) -> None:
        """Refuse a residual that has become small only because u runs away, as for exp(-u)."""
        if self._steady >= OPTIONS.runaway_steps:
            self._functional = self._functional.refitted(self.point.x)
            if self._is_solved(0.0):
                raise _unbounded(self.point)


def _unbounded(point: Trial) -> UnsuitedError:
    return UnsuitedError(
        "The energy falls without bound, or u runs away, from this guess: E has reached "
        f"{point.energy:.3g}. There may be a local minimum near another guess; for a saddle point "
        "use minimax or saddle.",
        point.x,
    )
