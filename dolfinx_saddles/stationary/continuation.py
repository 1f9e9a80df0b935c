"""Pseudo-arclength continuation from a rough root to a true one, through turning points."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..discretization.solvers import Solve
from ..errors import ConvergenceError
from ..parallel import Array, dot
from .roots import System, find_root

_MOST_STEPS = 150

Way = Callable[[], tuple[Array, int]]
"""Gives a root and the number of steps to it, or raises."""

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


class Extension(Homotopy):
    """Lets the other eigenfunctions into a root on a few of them, gradually.

    Their equations are s r(x) + (1 - s) gaps · x = 0, with each one's eigenvalue less the root's
    as its gap. Lower modes thus stay unstable and higher ones stable, and for a power law the
    curve is the branch that bifurcates from the eigenspace, which keeps the root's shape.
    """

    first, least = 1e-6, 1e-7

    def __init__(self, system: Any, start: Array, gaps: Array) -> None:
        self.system, self.start, self._gaps = system, start, gaps

    def at(self, x: Array, s: float) -> tuple[Array, Array, Solve]:
        """The same, with the other equations divided by s, which makes the Jacobian symmetric."""
        gradient, penalty = self.system.gradient(x), (1 - s) / s * self._gaps
        rate = (gradient - self._gaps * x) * (self._gaps != 0) / s
        return gradient + penalty * x, rate, _Penalised(self.system, penalty).linearized(x)


class _Penalised:
    """A system in eigenfunctions, with `penalty` added to their eigenvalues."""

    def __init__(self, system: Any, penalty: Array) -> None:
        self._system, self._penalty = system, penalty
        self.comm, self.options, self.metric = system.comm, system.options, system.metric
        self.norm, self.solved = system.norm, system.solved

    def gradient(self, x: Array) -> Array:
        return self._system.gradient(x) + self._penalty * x

    def linearized(self, x: Array, damping: float = 0.0) -> Solve:
        return self._system.linearized(x, damping, self._penalty)


def extensions(system: Any, start: Array, eigenvalues: Array, chosen: Array) -> list[Way]:
    """Ways from a root on the `chosen` eigenfunctions to one on all, the most faithful first.

    A curve may fold back to s = 0, and then another may not. All are smooth, so where they end
    depends neither on rounding nor, once they are resolved, on the discretization.
    """
    own = start @ (eigenvalues * start) / (start @ start)
    others = ~np.isin(np.arange(len(start)), chosen)

    def by_curve(gaps: Array) -> tuple[Array, int]:
        return follow(Extension(system, start, gaps * others))

    def by_stages() -> tuple[Array, int]:
        x, top = start, np.abs(eigenvalues[chosen]).max()
        for factor in (2, 4, 8):
            stage = _Penalised(system, 1e6 * eigenvalues * (eigenvalues > factor * top * 1.001))
            x = follow(Homotopy(stage, x), 1e-5)[0]
        return follow(Homotopy(system, x))

    # A large solution makes modes unstable that lie somewhat above its own eigenvalue.
    level = [abs(own) * np.sign(eigenvalues - pivot * own) for pivot in (1.251, 1.001, 1.601)]
    return [partial(by_curve, eigenvalues - own), by_stages, *(partial(by_curve, g) for g in level)]


def follow(homotopy: Homotopy, rtol: float = 0.0) -> tuple[Array, int]:
    """The root at s = 1 on the curve through the start, and the number of steps to it."""
    system, x, s = homotopy.system, homotopy.start, homotopy.first
    size = system.norm(x) or 1.0
    if system.metric.dual_norm(system.gradient(x)) <= 1e-7 * size:
        return find_root(system, x, rtol, persist=False).x, 0
    curve, length = _Curve(homotopy, 0.3 * size), 0.1 * size
    _, rate, solve = homotopy.at(x, s)
    tangent = curve.unit(-solve(rate), 1.0)
    for steps in range(1, _MOST_STEPS):
        returned = tangent[1] < 0 and s < homotopy.least + 1e-3
        if returned or length < 1e-5 * size or system.norm(x) > 100 * size:
            break
        if s + length * tangent[1] >= 1:
            length = (1 - s) / tangent[1]
            landing = x + length * tangent[0]
            try:
                root = find_root(system, landing, rtol, max_steps=8, persist=False).x
                if system.metric.norm(root - landing) <= 0.5 * length + 1e-3 * size:
                    return root, steps
            except ConvergenceError:
                pass
            length /= 2
        corrected = curve.correct(x + length * tangent[0], s + length * tangent[1], tangent, length)
        if corrected is None or corrected[1] > 1:
            length /= 2
            continue
        x, s, tangent, corrections = corrected
        length = min(length * (2.0 if corrections <= 2 else 1.2), 0.2 * size)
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
        allowed = 0.4 * length
        for corrections in range(1, 6):
            if s < self._homotopy.least:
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
            x, s, allowed = x + change[0], s + ds, 0.6 * moved
            if moved <= 0.01 * length:
                new = self.unit(*along)
                turn = self._product(new, tangent)
                new = new if turn > 0 else (-new[0], -new[1])
                return (x, s, new, corrections) if abs(turn) > 0.8 else None
        return None

    def _product(self, a: Direction, b: Direction) -> float:
        metric = self._homotopy.system.metric
        return float(dot(metric.comm, a[0], metric.matrix @ b[0]) + self._weight**2 * a[1] * b[1])
