"""Backward Euler, Crank-Nicolson and BDF2, each written in terms of backward Euler solves.

In the paper of Chen, Mao and Shen, `euler` is (6)-(8) and `crank_nicolson` is (62)-(65).
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...discretization.split import extrapolated
from ...support.parallel import Array


class TimeLevel(NamedTuple):
    """The unknowns and the auxiliary variable at one time."""

    t: float
    x: Array
    r: float

    def reflected(self, earlier: "TimeLevel", t: float) -> "TimeLevel":
        """2 self - earlier, as the level at the time `t`."""
        return TimeLevel(t, extrapolated(self.x, earlier.x, 1.0), 2 * self.r - earlier.r)


Levels = Sequence[TimeLevel]
EulerSolve = Callable[[TimeLevel, Array, float], TimeLevel]
"""`(start, predictor, h)`: backward Euler over `h`, with the explicit part at the predictor."""
Predict = Callable[[Array, Array, float], Array]
"""`(x, earlier, ratio)`: the predictor x + ratio (x - earlier)."""


def extrapolate(levels: Levels, t: float) -> TimeLevel:
    """The polynomial that interpolates the levels, evaluated at the time `t`."""
    last, x, change = levels[-1], levels[-1].x, 0.0
    for i, level in enumerate(levels[:-1]):
        others = [*levels[:i], *levels[i + 1 :]]
        weight = math.prod((t - other.t) / (level.t - other.t) for other in others)
        x, change = x + weight * (level.x - last.x), change + weight * (level.r - last.r)
    return TimeLevel(t, x, last.r + change)


def euler(levels: Levels, dt: float, solve: EulerSolve, predict: Predict) -> TimeLevel:
    """The first order scheme, with the predictor uⁿ."""
    return solve(levels[-1], levels[-1].x, dt)


def crank_nicolson(levels: Levels, dt: float, solve: EulerSolve, predict: Predict) -> TimeLevel:
    """Backward Euler to the midpoint, with a linear predictor; then uⁿ⁺¹ = 2 u(midpoint) - uⁿ."""
    now = levels[-1]
    if len(levels) < 3:
        # Rannacher's start, which the paper does not have: four Euler half steps damp rough data,
        # and use the same matrix.
        half = solve(now, now.x, dt / 2)
        return solve(half, half.x, dt / 2)
    old = levels[-2]
    half = solve(now, predict(now.x, old.x, dt / 2 / (now.t - old.t)), dt / 2)
    return half.reflected(now, now.t + dt)


def bdf2(levels: Levels, dt: float, solve: EulerSolve, predict: Predict) -> TimeLevel:
    """Backward Euler over 2 dt / 3 from (4 uⁿ - uⁿ⁻¹) / 3, with the predictor 2 uⁿ - uⁿ⁻¹."""
    now = levels[-1]
    if len(levels) == 1:
        # The θ-method with θ = 2/3 has the same matrix.
        return extrapolate([now, solve(now, now.x, 2 / 3 * dt)], now.t + dt)
    # Interpolating to equal spacing lets one matrix serve a step size whatever came before.
    old = extrapolate(levels, now.t - dt)
    start = TimeLevel(now.t + dt / 3, (4 * now.x - old.x) / 3, (4 * now.r - old.r) / 3)
    return solve(start, predict(now.x, old.x, 1.0), 2 / 3 * dt)


class Scheme(NamedTuple):
    """A time discretization and its constants.

    With the mobility M, the stabilization S = a F'' - b / (M dt), or for a conserved flow
    S = a F'' - c √(diffusion / (M dt)), damps every wave about a constant state. b and c are half
    of what the amplification factor -1 allows, since a barely damped wave keeps oscillating.

    Attributes:
        error_constant: The C of the local truncation error C dt^(p + 1) ∂^(p + 1)u/∂t^(p + 1) of
            its backward Euler solve, for the order p. Crank-Nicolson's whole step has twice that.
        solve_fraction: The h / dt of its backward Euler solve.
        two_level_energy: Whether the energy that it never increases spans two time levels.
        stability: a, b and c.
    """

    step: Callable[[Levels, float, EulerSolve, Predict], TimeLevel]
    order: int
    error_constant: float
    solve_fraction: float
    two_level_energy: bool
    stability: tuple[float, float, float]

    def growth_error(self, explicit: float, growth: float) -> float:
        """The relative error in one step of a mode v with dt times its growth rate = `growth`.

        It is (explicit + C growth) growth^p: the splitting error plus the truncation error.

        Args:
            explicit: -h v·E₁''v / v·Gv, which measures how far the explicit part lags.
        """
        return (explicit + self.error_constant * growth) * growth**self.order


SCHEMES = {
    "euler": Scheme(euler, 1, 1 / 2, 1, False, (0.5, 0.5, 0.7)),
    "cn": Scheme(crank_nicolson, 2, 1 / 24, 1 / 2, False, (1.0, 0.5, 0.0)),
    "bdf2": Scheme(bdf2, 2, 2 / 9, 2 / 3, True, (0.75, 0.5, 0.5)),
}
