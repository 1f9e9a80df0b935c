"""A root from a rough guess, by pseudo-arclength continuation of a homotopy. Collective."""

from dataclasses import dataclass

import numpy as np

from ...algebra.linear import Solve
from ...core.functional import System
from ...core.states import is_admissible
from ...support.errors import ConvergenceError
from ...support.parallel import Array, dot
from ..history import Iterate
from .arclength import Corrected, Linearization, correct, length_of
from .newton import find_root, nearby_root


@dataclass(frozen=True)
class HomotopyOptions:
    """The tuning constants of a homotopy. Lengths are relative to the norm of the start.

    Attributes:
        max_steps: A curve that needs more steps winds about, and seldom arrives.
        solved: A start with this relative residual needs no homotopy.
        weight: The length of a unit change of s.
        first_step: The length of the first step.
        max_step: That of the longest.
        min_step: That of the shortest.
        runaway: A state of this norm has diverged.
        returned: A curve that falls to within this of its least s has turned back.
        end_steps: The limit on Newton steps at s = 1.
        end_distance: How far they may move the state, beyond half of the last step.
        min_cosine: A tangent that turns to a smaller cosine may belong to another curve.
    """

    max_steps: int = 150
    solved: float = 1e-7
    weight: float = 0.3
    first_step: float = 0.1
    max_step: float = 0.2
    min_step: float = 1e-5
    runaway: int = 100
    returned: float = 1e-3
    end_steps: int = 8
    end_distance: float = 1e-3
    min_cosine: float = 0.8


OPTIONS = HomotopyOptions()


class Homotopy:
    """Equations G(x, s) = 0 that `start` solves at s = `first`, and that are F(x) = 0 at s = 1.

    This class is the Newton homotopy G = F(x) - (1 - s) F(start). G is defined for s ≥ `least`.
    """

    first, least = 0.0, -2.0

    def __init__(self, system: System, start: Array) -> None:
        self.system, self.start = system, start
        self._initial = system.gradient(start)

    def at(self, x: Array, s: float) -> tuple[Array, Array, Solve]:
        """G, ∂G/∂s, and a solver for ∂G/∂x."""
        residual = self.system.gradient(x) - (1 - s) * self._initial
        return residual, self._initial, self.system.linearized(x)


def follow(homotopy: Homotopy) -> Iterate:
    """The root at s = 1 on the curve through the start, and the number of steps to it."""
    system, x, s = homotopy.system, homotopy.start, homotopy.first
    size = system.norm(x) or 1.0
    if system.metric.dual_norm(system.gradient(x)) <= OPTIONS.solved * size:
        return find_root(system, x, persist=False)._replace(steps=0)
    curve, length = _HomotopyCurve(homotopy, OPTIONS.weight * size), OPTIONS.first_step * size
    point, _, direction = curve.linearized(np.append(x, s))
    tangent = direction / length_of(curve, direction)
    for steps in range(1, OPTIONS.max_steps):
        x, s = point[:-1], point[-1]
        if tangent[-1] < 0 and s < homotopy.least + OPTIONS.returned:
            raise ConvergenceError("The curve of the homotopy turns back to its start.")
        if length < OPTIONS.min_step * size:
            raise ConvergenceError(f"The steps of the homotopy become too short at s = {s:.3g}.")
        if system.norm(x) > OPTIONS.runaway * size:
            raise ConvergenceError(f"The curve of the homotopy diverges at s = {s:.3g}.")
        if s + length * tangent[-1] >= 1:
            length = (1 - s) / tangent[-1]
            predicted, radius = x + length * tangent[:-1], length / 2 + OPTIONS.end_distance * size
            if root := nearby_root(system, predicted, 0.0, radius, OPTIONS.end_steps):
                return root._replace(steps=steps)
            length /= 2
        if corrected := _step(curve, point, tangent, length):
            point, tangent, corrections = corrected
            # A step that needed few corrections is doubled.
            length = min(length * (2.0 if corrections <= 2 else 1.2), OPTIONS.max_step * size)
        else:
            length /= 2
    raise ConvergenceError(f"The homotopy is still at s = {s:.3g} after {steps} steps.")


class _HomotopyCurve:
    def __init__(self, homotopy: Homotopy, weight: float) -> None:
        self._homotopy, self._weight = homotopy, weight

    def product(self, a: Array, b: Array) -> float:
        metric = self._homotopy.system.metric
        states = dot(metric.comm, a[:-1], metric.matrix @ b[:-1])
        return float(states + self._weight**2 * a[-1] * b[-1])

    def linearized(self, point: Array, fresh: bool = True) -> Linearization:
        system, s = self._homotopy.system, point[-1]
        x = system.retract(point[:-1])
        if s < self._homotopy.least or not is_admissible(system, x):
            raise ConvergenceError("The homotopy has left the admissible states.")
        residual, rate, solve = self._homotopy.at(x, s)
        direction = np.append(-solve(rate), 1.0)
        return Linearization(np.append(x, s), np.append(-solve(residual), 0.0), direction)


def _step(curve: _HomotopyCurve, point: Array, tangent: Array, length: float) -> Corrected | None:
    try:
        corrected = correct(curve, point + length * tangent, tangent, length)
    except ConvergenceError:
        return None
    straight = curve.product(corrected.tangent, tangent) > OPTIONS.min_cosine
    return corrected if straight and corrected.point[-1] <= 1 else None
