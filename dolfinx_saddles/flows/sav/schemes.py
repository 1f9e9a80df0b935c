"""The time discretizations, each as backward Euler solves from an anchor.

After Chen, Mao and Shen, "Optimal error estimates for the scalar auxiliary variable finite-element
schemes for gradient flows": (6)-(8) is `euler`, and (62)-(65) is `crank_nicolson`. It only
mentions BDF2.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...discretization.states import beyond
from ...support.parallel import Array


class TimeLevel(NamedTuple):
    """The state at one time, and its auxiliary variable."""

    t: float
    x: Array
    r: float

    def ahead_of(self, behind: "TimeLevel", t: float) -> "TimeLevel":
        """As far again from `behind`, as the level at the time `t`."""
        return TimeLevel(t, beyond(self.x, behind.x, 1.0), 2 * self.r - behind.r)


class Guess(NamedTuple):
    """The state `x`, moved on by the share `ahead` of its distance from `behind`."""

    x: Array
    behind: Array | None = None
    ahead: float = 0.0

    def made(self, beyond: Callable[[Array, Array, float], Array] = beyond) -> Array:
        """That state."""
        return self.x if self.behind is None else beyond(self.x, self.behind, self.ahead)


EulerSolve = Callable[[TimeLevel, Guess, float], TimeLevel]
"""`(anchor, guess, h)`: backward Euler over `h`, with the potential taken at the guess."""


def extrapolate(levels: Sequence[TimeLevel], t: float) -> TimeLevel:
    """The polynomial through `levels`, at the time `t`."""
    weights = [
        math.prod((t - other.t) / (level.t - other.t) for other in levels if other is not level)
        for level in levels
    ]
    last = levels[-1]
    pairs = list(zip(weights[:-1], levels[:-1], strict=True))
    x = last.x
    for weight, level in pairs:
        x = x + weight * (level.x - last.x)
    return TimeLevel(t, x, last.r + sum(weight * (level.r - last.r) for weight, level in pairs))


def euler(levels: Sequence[TimeLevel], dt: float, solve: EulerSolve) -> TimeLevel:
    """The first order scheme."""
    now = levels[-1]
    return solve(now, Guess(now.x), dt)


def crank_nicolson(levels: Sequence[TimeLevel], dt: float, solve: EulerSolve) -> TimeLevel:
    """Solve for the middle of the step, and go as far again."""
    now = levels[-1]
    if len(levels) < 3:
        # Unlike in the paper, the first two steps are Euler half steps. They use the same matrix,
        # and four of them damp what rough data would set ringing.
        half = solve(now, Guess(now.x), dt / 2)
        return solve(half, Guess(half.x), dt / 2)
    old = levels[-2]
    half = solve(now, Guess(now.x, old.x, dt / 2 / (now.t - old.t)), dt / 2)
    return half.ahead_of(now, now.t + dt)


def bdf2(levels: Sequence[TimeLevel], dt: float, solve: EulerSolve) -> TimeLevel:
    """The backward difference formula of second order."""
    now = levels[-1]
    if len(levels) == 1:
        # The θ-method with θ = 2/3 has the same matrix.
        return extrapolate([now, solve(now, Guess(now.x), 2 / 3 * dt)], now.t + dt)
    # Interpolating to equal spacing lets one matrix serve a step size whatever came before.
    old = extrapolate(levels, now.t - dt)
    anchor = TimeLevel(now.t + dt / 3, (4 * now.x - old.x) / 3, (4 * now.r - old.r) / 3)
    return solve(anchor, Guess(now.x, old.x, 1.0), 2 / 3 * dt)


class Scheme(NamedTuple):
    """A time discretization and its constants.

    Attributes:
        truncation: Its solve misses this multiple of dt^(order + 1) times u's derivative of
            that order.
        reach: The share of the step that its solve covers.
        two_levels: Whether the energy that it never increases spans two levels.
        share: With the bounds below, the stabilization that damps every wave in a phase of
            curvature F'' is `share` F'' less a relief. The reliefs are half of what the
            amplification factor -1 allows, since a wave that is barely damped keeps ringing.
        relief: Times 1 / (mobility dt), for the L² flow.
        conserved_relief: Times √(diffusion / (mobility dt)), for the conserved flow.
    """

    step: Callable[[Sequence[TimeLevel], float, EulerSolve], TimeLevel]
    order: int
    truncation: float
    reach: float
    two_levels: bool
    share: float
    relief: float
    conserved_relief: float

    def growth_error(self, drag: float, growth: float) -> float:
        """The relative error of a mode that grows by this share in a step, under this drag."""
        return (drag + self.truncation * growth) * growth**self.order


SCHEMES = {
    "euler": Scheme(euler, 1, 1 / 2, 1, False, share=0.5, relief=0.5, conserved_relief=0.7),
    "cn": Scheme(
        crank_nicolson, 2, 1 / 24, 1 / 2, False, share=1.0, relief=0.5, conserved_relief=0.0
    ),
    "bdf2": Scheme(bdf2, 2, 2 / 9, 2 / 3, True, share=0.75, relief=0.5, conserved_relief=0.5),
}
