"""From a rough root to a true one, along a curve of equations that change."""

import numpy as np

from ...algebra.linear import Solve
from ...discretization.protocol import System
from ...discretization.states import is_state
from ...support.errors import ConvergenceError
from ...support.parallel import Array, dot
from .arclength import Corrected, Linearization, correct, length_of, lengthened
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
# A tangent that turns to a smaller cosine than this may belong to another curve.
_TURN = 0.8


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
    place, _, along = curve.linearized(np.append(x, s))
    tangent = along / length_of(curve, along)
    for steps in range(1, _MOST_STEPS):
        x, s = place[:-1], place[-1]
        returned = tangent[-1] < 0 and s < homotopy.least + _RETURNED
        if returned or length < _SHORTEST * size or system.norm(x) > _RUNAWAY * size:
            break
        if s + length * tangent[-1] >= 1:
            length = (1 - s) / tangent[-1]
            landing = x + length * tangent[:-1]
            try:
                root = find_root(system, landing, rtol, max_steps=_LANDING_STEPS, persist=False).x
                if system.metric.norm(root - landing) <= length / 2 + _LANDING * size:
                    return root, steps
            except ConvergenceError:
                pass
            length /= 2
        if corrected := _step(curve, place, tangent, length):
            place, tangent, _ = corrected
            length = min(lengthened(length, corrected), _LONGEST * size)
        else:
            length /= 2
    raise ConvergenceError(f"The continuation lost its way at s = {s:.3g} after {steps} steps.")


class _Curve:
    def __init__(self, homotopy: Homotopy, weight: float) -> None:
        self._homotopy, self._weight = homotopy, weight

    def product(self, a: Array, b: Array) -> float:
        metric = self._homotopy.system.metric
        states = dot(metric.comm, a[:-1], metric.matrix @ b[:-1])
        return float(states + self._weight**2 * a[-1] * b[-1])

    def linearized(self, place: Array, fresh: bool = True) -> Linearization:
        system, s = self._homotopy.system, place[-1]
        x = system.retracted(place[:-1])
        if s < self._homotopy.least or not is_state(system, x):
            raise ConvergenceError("The curve has left the states.")
        residual, rate, solve = self._homotopy.at(x, s)
        along = np.append(-solve(rate), 1.0)
        return Linearization(np.append(x, s), np.append(-solve(residual), 0.0), along)


def _step(curve: _Curve, place: Array, tangent: Array, length: float) -> Corrected | None:
    try:
        corrected = correct(curve, place + length * tangent, tangent, length)
    except ConvergenceError:
        return None
    straight = curve.product(corrected.tangent, tangent) > _TURN
    return corrected if straight and corrected.point[-1] <= 1 else None
