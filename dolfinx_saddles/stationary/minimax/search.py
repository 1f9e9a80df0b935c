"""The minimax iteration on one mesh after another: descend on the peaks, and leave false ones."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from ...adaptivity.loop import Method
from ...adaptivity.record import Iterate
from ...adaptivity.refine import Refinement
from ...discretization.protocol import Discretization
from ...discretization.states import noise
from ...geometry.fields import Field
from ...results import CriticalPoint
from ...support.errors import ConvergenceError, UnsuitedError
from ...support.parallel import Array, anywhere, dot
from ..iterations.descent import Point, descend, lbfgs
from ..iterations.roots import find_root, nearby_root
from .peaks import Peaks

Descent = Callable[[Peaks, Point, float], Iterate]
"""Lowers a peak until its relative residual is the given one, or for 0 to solver precision."""

# The base only frames the peaks, so these relative residuals do: at first, and on later meshes.
_FIRST_BASE, _LATER_BASE = 1e-6, 1e-4
# Its descent gets this many steps, however few the user allows for the peaks.
_BASE_STEPS = 500
# A guess gives no direction within this share of the base, or of the span of the support.
_AT_BASE, _IN_SUPPORT = 1e-10, 1e-6
# A peak that stands out of that span by less than this share has sunk into it.
_SUNK = 1e-4
# A peak is selected to this share of the residual that is asked for, or else to this residual.
_SELECTED, _SELECTED_EXACTLY = 0.3, 1e-6

# Up to this many unknowns, the index is checked on every mesh,
_CHECKED = 3000
# once the relative residual is below this, and so many times over.
_SETTLED, _MOST_ESCAPES = 0.05, 10
# An extra unstable mode is left along if its eigenvalue passes this share of its squared norm,
_UNSTABLE = 1e-3
# by this share of the peak's height, in a mixture of at most so many modes.
_PUSH, _MOST_MIXED = 0.2, 30
# A descent to this relative residual is too short to grow rounding errors into asymmetry, and
# Newton's method may move a carried saddle by this share.
_SYMMETRIC, _CARRIED = 1e-2, 0.5


def quasi_newton(max_steps: int) -> Descent:
    """The default descent: limited-memory BFGS."""
    return lambda peaks, point, rtol: descend(peaks.space, peaks, point, rtol, max_steps)


def keeping_symmetry(first: Discretization, max_steps: int) -> Descent:
    """A short descent, and then Newton's method, which stays at a symmetric saddle."""
    cells = first.cells

    def descent(peaks: Peaks, point: Point, _: float) -> Iterate:
        space, reach = peaks.space, _CARRIED * peaks.space.norm(point.x)
        near = None if space.cells == cells else nearby_root(space, point.x, 0.0, reach)
        return near or find_root(space, descend(space, peaks, point, _SYMMETRIC, max_steps).x)

    return descent


def lowered_base(
    space: Discretization, base: Array, max_steps: int, rtol: float = _FIRST_BASE
) -> Array:
    """The local minimum below `base`."""
    if not anywhere(space.comm, space.gradient(base)):
        return base
    try:
        return lbfgs(space, base, rtol, max(max_steps, _BASE_STEPS)).x
    except ConvergenceError as error:
        raise ConvergenceError(
            f"There is no local minimum near the base to climb from. {error}"
        ) from None


class Search(Method):
    """Minimises the peak's energy over directions, and carries base and support along."""

    def __init__(
        self,
        space: Discretization,
        base: Array,
        support: list[Field],
        descent: Descent,
        *,
        gamma: float,
        escape: bool,
        max_steps: int,
    ) -> None:
        self._fields, self._descent, self.gamma = support, descent, gamma
        self._escape, self._max_steps, self._first_cells = escape, max_steps, space.cells
        self._support = [space.state(field, "support") for field in support]
        self._peaks = Peaks(space, base, self._support)

    def first_peak(self, guess: Array) -> Array:
        """The peak in the direction of the guess."""
        peaks, space = self._peaks, self._peaks.space
        at = peaks.frame(guess)[1]
        if np.linalg.norm(at) <= _AT_BASE * space.metric.norm(peaks.base):
            raise ValueError(
                "The guess is zero on this mesh, or equal to the base, so it gives no direction. "
                "Use another guess or a finer first mesh."
            )
        if at[-1] <= _IN_SUPPORT * np.linalg.norm(at):
            raise ValueError(
                "The guess lies inside the span of the support; use one that does not."
            )
        point = peaks.first(guess)
        if point is None and anywhere(space.comm, peaks.base):
            point = peaks.first(2 * peaks.base - guess)
        if point is None:
            raise UnsuitedError(
                "The energy has no peak in the direction of the guess: it must rise from the base "
                "and fall further out. Check the potential's sign, give a local minimum as base, "
                "or use saddle or newton."
            )
        return point.x

    def solve(self, space: Discretization, x: Array, rtol: float) -> Iterate:
        """Descend, and on small meshes leave saddles whose index is too high."""
        iterate = self._descend(x, rtol)
        checked = self._escape and (space.size <= _CHECKED or space.cells == self._first_cells)
        for _ in range(_MOST_ESCAPES * checked):
            if (start := self._escape_from(iterate)) is None:
                break
            lower = self._descend(start, rtol)
            if space.energy(lower.x) >= space.energy(iterate.x):
                break
            iterate = lower._replace(steps=iterate.steps + lower.steps)
        return iterate

    def finish(self, space: Discretization, x: Array) -> Iterate:
        """Steepest descent would creep along the soft modes that stop Newton's method."""
        return self._descend(x, 0.0, quasi_newton(self._max_steps))

    def follow(self, refinement: Refinement) -> None:
        """Carry base and support, and make the support orthonormal again."""
        space = refinement.space
        base = lowered_base(space, refinement.state(self._peaks.base), self._max_steps, _LATER_BASE)
        if space.small:
            self._support = [space.state(field, "support") for field in self._fields]
        else:
            self._support = [refinement.state(x) for x in self._support]
        self._peaks = Peaks(space, base, self._support, self._peaks.hessian)

    def nudged(self, x: Array, values: Array, modes: Array) -> Array:
        """`x`, pushed along unstable modes in a way that the peak selection does not undo."""
        space, (basis, at) = self._peaks.space, self._peaks.frame(x)
        values, modes = values[values < 0], modes[values < 0]
        weighted = space.mass @ modes
        free = scipy.linalg.null_space(values * dot(space.comm, basis, weighted))
        # Projected noise depends neither on the modes' signs nor on the basis of an eigenspace.
        push = free @ free.T @ dot(space.comm, weighted, noise(space, 0)) @ modes
        return x + _PUSH * at[-1] / space.metric.norm(push) * push

    def require_new(self, found: CriticalPoint) -> None:
        """Refuse a point that is no more than the base or the support."""
        self._require_apart(self._peaks.space.state(found, "the saddle"), found)

    def _require_apart(self, x: Array, last: Any) -> None:
        if self._peaks.frame(x)[1][-1] <= _SUNK * self._peaks.space.norm(x):
            raise UnsuitedError(
                "The peaks sank back to the base or the support, so no barrier surrounds them. "
                "Give a local minimum as base, or use saddle.",
                last,
            )

    def _descend(self, x: Array, rtol: float, descent: Descent | None = None) -> Iterate:
        peaks = self._peaks
        tol = _SELECTED * rtol or _SELECTED_EXACTLY
        point = peaks(x, tol * peaks.space.norm(x)) or peaks.first(x)
        if point is None:
            raise ConvergenceError("The peak was lost. Start from a finer mesh.", x)
        iterate = (descent or self._descent)(peaks, point, rtol)
        self._require_apart(iterate.x, iterate.x)
        return iterate

    def _escape_from(self, iterate: Iterate) -> Array | None:
        """A start beside a saddle with more unstable modes than its half space accounts for."""
        space, expected = self._peaks.space, len(self._peaks.support) + 1
        if iterate.residual > _SETTLED * space.norm(iterate.x):
            return None
        hessian = space.hessian(iterate.x)
        if (negative := hessian.count(0.0) or 0) <= expected:
            return None
        values, modes = hessian.lowest(min(negative, expected + _MOST_MIXED))
        if values[expected] > -_UNSTABLE * space.metric.norm(modes[expected]) ** 2:
            return None
        return self.nudged(iterate.x, values, modes)
