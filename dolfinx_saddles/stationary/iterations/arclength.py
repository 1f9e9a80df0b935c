"""Pseudo-arclength continuation from a rough root to a true one, through turning points."""

import math

from ...algebra.linear import Solve
from ...discretization.protocol import System, is_state
from ...support.errors import ConvergenceError
from ...support.parallel import Array, dot
from .roots import find_root

# A curve that needs more steps winds about, and seldom arrives.
_MOST_STEPS = 150
# As shares of the start's size: a residual that needs no curve, the length that s = 1 stands for,
_SOLVED, _WEIGHT = 1e-7, 0.3
# the first, the longest and the shortest step, and a state that has run away.
_FIRST, _LONGEST, _SHORTEST, _RUNAWAY = 0.1, 0.2, 1e-5, 100
# A curve that comes this near its least s, and falls, has turned back.
_RETURNED = 1e-3
# Newton's method lands in so many steps, within half a step and this share of the size.
_LANDING_STEPS, _LANDING = 8, 1e-3
# The corrector's first move is at most this share of the step, each later one this share of the
# last, and it ends below the third. Otherwise it may be on its way to another curve.
_FIRST_MOVE, _CONTRACTION, _CORRECTED, _MOST_CORRECTIONS = 0.4, 0.6, 0.01, 5
# So may it be if the tangent turns to a smaller cosine than this.
_TURN = 0.8

Direction = tuple[Array, float]


class Homotopy:
    """Equations G(x, s) = 0 that `start` solves at s = `first`, and that are the system's at 1.

    This one is Newton's: G = r(x) - (1 - s) r(start).
    """

    first, least = 0.0, -2.0

    def __init__(self, system: System, start: Array) -> None:
        self.system, self.start = system, start
        self._initial = system.gradient(start)

    def at(self, x: Array, s: float) -> tuple[Array, Array, Solve]:
        """G, its derivative by s, and a solver for its derivative by x."""
        residual = self.system.gradient(x) - (1 - s) * self._initial
        return residual, self._initial, self.system.linearized(x)


def follow(homotopy: Homotopy, rtol: float = 0.0) -> tuple[Array, int]:
    """The root at s = 1 on the curve through the start, and the number of steps to it."""
    system, x, s = homotopy.system, homotopy.start, homotopy.first
    size = system.norm(x) or 1.0
    if system.metric.dual_norm(system.gradient(x)) <= _SOLVED * size:
        return find_root(system, x, rtol, persist=False).x, 0
    curve, length = _Curve(homotopy, _WEIGHT * size), _FIRST * size
    _, rate, solve = homotopy.at(x, s)
    tangent = curve.unit(-solve(rate), 1.0)
    for steps in range(1, _MOST_STEPS):
        returned = tangent[1] < 0 and s < homotopy.least + _RETURNED
        if returned or length < _SHORTEST * size or system.norm(x) > _RUNAWAY * size:
            break
        if s + length * tangent[1] >= 1:
            length = (1 - s) / tangent[1]
            landing = x + length * tangent[0]
            try:
                root = find_root(system, landing, rtol, max_steps=_LANDING_STEPS, persist=False).x
                if system.metric.norm(root - landing) <= length / 2 + _LANDING * size:
                    return root, steps
            except ConvergenceError:
                pass
            length /= 2
        corrected = curve.correct(x + length * tangent[0], s + length * tangent[1], tangent, length)
        if corrected is None or corrected[1] > 1:
            length /= 2
            continue
        x, s, tangent, corrections = corrected
        length = min(length * (2.0 if corrections <= 2 else 1.2), _LONGEST * size)
    raise ConvergenceError(f"The continuation lost its way at s = {s:.3g} after {steps} steps.")


class _Curve:
    def __init__(self, homotopy: Homotopy, weight: float) -> None:
        self._homotopy, self._weight = homotopy, weight

    def unit(self, dx: Array, ds: float) -> Direction:
        length = math.sqrt(self._product((dx, ds), (dx, ds)))
        return dx / length, ds / length

    def correct(
        self, x: Array, s: float, tangent: Direction, length: float
    ) -> tuple[Array, float, Direction, int] | None:
        """Back to the curve, across the tangent; `None` if it bends too much for this step."""
        allowed = _FIRST_MOVE * length
        for corrections in range(1, _MOST_CORRECTIONS + 1):
            x = self._homotopy.system.retracted(x)
            if s < self._homotopy.least or not is_state(self._homotopy.system, x):
                return None
            try:
                residual, rate, solve = self._homotopy.at(x, s)
                along, back = (-solve(rate), 1.0), -solve(residual)
            except ConvergenceError:
                return None
            ds = -self._product(tangent, (back, 0.0)) / self._product(tangent, along)
            change = back + ds * along[0], ds
            moved = math.sqrt(abs(self._product(change, change)))
            if not moved <= allowed:
                return None
            x, s, allowed = x + change[0], s + ds, _CONTRACTION * moved
            if moved <= _CORRECTED * length:
                new = self.unit(*along)
                turn = self._product(new, tangent)
                new = new if turn > 0 else (-new[0], -new[1])
                return (x, s, new, corrections) if abs(turn) > _TURN else None
        return None

    def _product(self, a: Direction, b: Direction) -> float:
        metric = self._homotopy.system.metric
        return float(dot(metric.comm, a[0], metric.matrix @ b[0]) + self._weight**2 * a[1] * b[1])
