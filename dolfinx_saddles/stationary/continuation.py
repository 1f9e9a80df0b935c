"""Pseudo-arclength continuation from a rough root to a true one, through turning points."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Protocol

import numpy as np

from ..discretization.modal import Subspace
from ..discretization.solvers import Solve
from ..errors import ConvergenceError
from ..parallel import Array, dot
from .roots import System, find_root

_MOST_STEPS = 150
# Each gap of the spectrum that is tried costs a hopeless guess one more curve.
MOST_GAPS = 4
# Eigenvalues closer than this share may be one that a mesh has split.
_GAP = 0.02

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


class Complement(Protocol):
    """A system, and the quadratic part Q on all eigenfunctions but the few that are searched."""

    @property
    def system(self) -> System: ...

    def outside(self, residual: Array) -> Array:
        """The residual's part on the other eigenfunctions."""

    def penalty(self, x: Array, pivot: float) -> Array:
        """(Q - pivot) times the state's part on them."""

    def penalised(self, x: Array, weight: float, pivot: float) -> Solve:
        """A solver for the Jacobian of the system plus `weight` times `penalty`."""


class Extension(Homotopy):
    """Lets the other eigenfunctions into a root on a few of them, gradually.

    Their equations are s r(x) + (1 - s)(Q - pivot) x = 0, so those below the pivot stay unstable
    and those above it stable. With the root's own eigenvalue as the pivot, and for a power law,
    the curve is the branch that bifurcates from the eigenspace, which keeps the root's shape.
    """

    first, least = 1e-4, 1e-5

    def __init__(self, complement: Complement, start: Array, pivot: float) -> None:
        self.system, self.start = complement.system, start
        self._complement, self._pivot = complement, pivot

    def at(self, x: Array, s: float) -> tuple[Array, Array, Solve]:
        """The same, with the other equations divided by s, which makes the Jacobian symmetric."""
        complement, weight = self._complement, (1 - s) / s
        gradient, penalty = self.system.gradient(x), complement.penalty(x, self._pivot)
        rate = (complement.outside(gradient) - penalty) / s
        return gradient + weight * penalty, rate, complement.penalised(x, weight, self._pivot)


def pivots(small: Subspace, guess: Array, others: Array) -> list[float]:
    """The guess's own eigenvalue, and then one in each of the next gaps of the spectrum.

    How many `others` a large solution makes unstable is not known beforehand, so each number is
    tried, up to the eigenvalue that the potential's curvature along the guess could overcome.
    """
    own = float(guess @ (small.eigenvalues * guess) / (guess @ guess))
    top = own - guess @ small.hessian(guess) @ guess / (guess @ guess)
    above = np.sort(others[others > own])
    gaps = np.flatnonzero(
        (np.diff(above) > _GAP * (above[1:] + small.mass_term)) & (above[:-1] < top)
    )
    return [own, *((above[gaps] + above[gaps + 1]) / 2)[:MOST_GAPS]]


def extensions(complement: Complement, start: Array, pivots: Iterable[float]) -> list[Way]:
    """Ways from a root on a few eigenfunctions to one on all, the most faithful first.

    A curve may fold back to s = 0, and then another may not. All are smooth, so where they end
    depends neither on rounding nor, once they are resolved, on the discretization.
    """
    curves: list[Homotopy] = [Extension(complement, start, pivot) for pivot in pivots]
    return [partial(follow, curve) for curve in (*curves, Homotopy(complement.system, start))]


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
