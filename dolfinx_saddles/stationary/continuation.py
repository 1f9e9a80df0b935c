"""Pseudo-arclength continuation of the Newton homotopy r(x) = (1 - s) r(x₀), through folds."""

import math

from ..errors import ConvergenceError
from ..parallel import Array, dot
from .roots import System, find_root

_MOST_STEPS = 250


def continue_to_root(system: System, start: Array, rtol: float = 0.0) -> tuple[Array, int]:
    """The root at s = 1 on the curve through `start` at s = 0, and the number of steps."""
    metric, size = system.metric, system.norm(start) or 1.0
    initial = system.gradient(start)
    weight = metric.dual_norm(initial)
    if weight <= 1e-7 * size:
        return find_root(system, start, rtol, persist=False).x, 0
    curve = _Curve(system, initial, weight)
    x, s, length = start, 0.0, 0.2 * size
    tangent = curve.unit(-system.linearized(start)(initial), 1.0)
    for steps in range(1, _MOST_STEPS):
        if length < 1e-6 * size or s < -3 or system.norm(x) > 100 * size:
            break
        if s + length * tangent[1] >= 1:
            length = (1 - s) / tangent[1]
            landing = x + length * tangent[0]
            try:
                root = find_root(system, landing, rtol, max_steps=8, persist=False).x
                if metric.norm(root - landing) <= 0.5 * abs(length) + 1e-3 * size:
                    return root, steps
            except ConvergenceError:
                pass
            length = abs(length) / 2
        corrected = curve.correct(x + length * tangent[0], s + length * tangent[1], tangent, length)
        if corrected is None or corrected[1] > 1:
            length /= 2
            continue
        x, s, tangent, corrections = corrected
        length = min(length * (2.0 if corrections <= 2 else 1.2), 0.3 * size)
    raise ConvergenceError(f"The continuation lost its way at s = {s:.3g} after {steps} steps.", x)


Direction = tuple[Array, float]


class _Curve:
    def __init__(self, system: System, initial: Array, weight: float) -> None:
        self._system, self._initial, self._weight = system, initial, weight

    def unit(self, dx: Array, ds: float) -> Direction:
        length = math.sqrt(self._product((dx, ds), (dx, ds)))
        return dx / length, ds / length

    def correct(
        self, x: Array, s: float, tangent: Direction, length: float
    ) -> tuple[Array, float, Direction, int] | None:
        """Back to the curve, across the tangent; `None` if it bends too much for this step."""
        system, allowed = self._system, 0.4 * length
        for corrections in range(1, 6):
            try:
                solve = system.linearized(x)
                along = -solve(self._initial), 1.0
                back = -solve(system.gradient(x) - (1 - s) * self._initial)
            except ConvergenceError:
                return None
            ds = -self._product(tangent, (back, 0.0)) / self._product(tangent, along)
            change = back + ds * along[0], ds
            moved = math.sqrt(abs(self._product(change, change)))
            if not moved <= allowed:
                return None
            x, s, allowed = x + change[0], s + ds, 0.6 * moved
            if moved <= 0.01 * length:
                new = self.unit(*along)
                turn = self._product(new, tangent)
                new = new if turn > 0 else (-new[0], -new[1])
                return (x, s, new, corrections) if abs(turn) > 0.8 else None
        return None

    def _product(self, a: Direction, b: Direction) -> float:
        metric = self._system.metric
        return float(dot(metric.comm, a[0], metric.matrix @ b[0]) + self._weight**2 * a[1] * b[1])
