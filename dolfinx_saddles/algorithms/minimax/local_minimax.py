"""The local minimax method: minimise E(p(v)) over directions v, where p is the peak selection.

After Heid and Wihler, "Adaptive local minimax Galerkin methods for variational problems". The lines
of their Algorithm 1 are:

    4, 19          the support L, orthonormal on each mesh    PeakSelection, LocalMinimax.carry
    5, 8           the peak selection                         PeakSelection.first, .__call__
    9 to 15        the descent on one mesh                    SteepestDescent, or quasi_newton
    6, 16-18, 20   estimate, mark, refine, stop               AdaptiveRun.solve

There are four departures from the paper. The half spaces start from any local minimum, the base,
and not from zero. Line 20 tests the error estimate against `tol`. Symmetry can end the descent at a
saddle whose index exceeds dim L + 1, which is then left along an unstable mode. And if the descent
is stuck, saddle dynamics go on. Everything here is collective.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from ...core.adaptor import Transfer
from ...core.functional import Functional
from ...core.states import generic_weights
from ...support.errors import ConvergenceError, UnsuitedError, warn
from ...support.parallel import Array, anywhere, dot
from ...support.progress import log_fallback
from ..acceptance import Solution
from ..adaptive import AdaptiveRun, LastIterate, NonlinearSolver
from ..history import Iterate
from ..iterations.lbfgs import DescentPoint, StuckError, descend, lbfgs
from ..iterations.newton import find_root, nearby_root
from ..saddle import find_saddle
from .peak_selection import PeakSelection

Descent = Callable[[PeakSelection, DescentPoint, float], Iterate]
"""Lowers a peak until its relative residual is the given one, or for 0 to solver precision."""


@dataclass(frozen=True)
class MinimaxOptions:
    """The tuning constants of the local minimax method.

    Attributes:
        base_rtol: The relative residual of the base, which only positions the half spaces.
        later_base_rtol: That residual on later meshes.
        base_steps: The descent to the base gets so many steps, however few the peaks get.
        at_base: A guess within this relative distance of the base gives no direction.
        in_support: Nor does one within this relative distance of L.
        min_height: A result within this relative distance of L has sunk into it.
        peak_rtol: The slope left at a peak, as a fraction of the residual that is asked for.
        exact_peak_rtol: The relative slope if solver precision is asked for.
        checked_unknowns: Up to so many unknowns, the index is checked on every mesh.
        checked_residual: The check needs a relative residual below this.
        escapes: The limit on escapes from saddles of too high an index, on such a mesh.
        late_escapes: That limit on the last mesh.
        unstable: An escape needs an extra eigenvalue below minus this fraction of its mode's
            squared norm.
        perturbation: The length of an escape, relative to the peak's height above L.
        max_modes: The limit on the extra unstable modes that it mixes.
        symmetric_rtol: A descent to this relative residual is too short for rounding errors to
            break a symmetry.
        carried_radius: Newton's method may move a symmetric saddle by this fraction of its norm on
            a refined mesh.
    """

    base_rtol: float = 1e-6
    later_base_rtol: float = 1e-4
    base_steps: int = 500
    at_base: float = 1e-10
    in_support: float = 1e-6
    min_height: float = 1e-4
    peak_rtol: float = 0.3
    exact_peak_rtol: float = 1e-6
    checked_unknowns: int = 3000
    checked_residual: float = 0.05
    escapes: int = 10
    late_escapes: int = 3
    unstable: float = 1e-3
    perturbation: float = 0.2
    max_modes: int = 30
    symmetric_rtol: float = 1e-2
    carried_radius: float = 0.5


OPTIONS = MinimaxOptions()


def quasi_newton(max_steps: int) -> Descent:
    """The default descent: limited-memory BFGS."""
    return lambda peaks, point, rtol: descend(peaks.functional, peaks, point, rtol, max_steps)


def keeping_symmetry(first: Functional, max_steps: int) -> Descent:
    """A short descent, and then Newton's method, which stays at a symmetric saddle."""
    first_cells = first.space.cells

    def descent(peaks: PeakSelection, point: DescentPoint, _: float) -> Iterate:
        functional, refined = peaks.functional, peaks.functional.space.cells != first_cells
        reach = OPTIONS.carried_radius * functional.norm(point.x)
        if refined and (near := nearby_root(functional, point.x, 0.0, reach)):
            return near
        rough = descend(functional, peaks, point, OPTIONS.symmetric_rtol, max_steps)
        return find_root(functional, rough.x)

    return descent


def minimum_below(
    functional: Functional, base: Array, max_steps: int, rtol: float = OPTIONS.base_rtol
) -> Array:
    """The local minimum below `base`."""
    if not anywhere(functional.comm, functional.gradient(base)):
        return base
    try:
        return lbfgs(functional, base, rtol, max(max_steps, OPTIONS.base_steps)).x
    except ConvergenceError as error:
        raise ConvergenceError(f"There is no local minimum near the base. {error}") from None


class LocalMinimax(NonlinearSolver):
    """The method as a `NonlinearSolver`.

    Args:
        base: The local minimum from which the half spaces start.
        support: Fields of known solutions, which less the base span L.
        escape: Whether to leave saddles whose index is too high.
    """

    def __init__(
        self,
        functional: Functional,
        base: Array,
        support: list[Any],
        descent: Descent,
        *,
        max_steps: int,
        escape: bool = True,
    ) -> None:
        self._fields, self._descent = support, descent
        self._escape, self._max_steps, self._first_cells = escape, max_steps, functional.space.cells
        self._support = [functional.state(field, "support") for field in support]
        self._peaks = PeakSelection(functional, base, self._support)

    def saddle(self, run: AdaptiveRun, *, morse: bool = True) -> Solution:
        """Algorithm 1, from the peak in the direction of the run's state."""
        run.x, index = self._first_peak(run.x), len(self._peaks.support) + 1
        run.carried.append(self.carry)
        try:
            solution = run.solve(self, morse=morse)
        except StuckError:
            # A saddle with a plateau, such as a nucleus, need not be a peak of its own ray.
            log_fallback("saddle dynamics in place of the descent on the peaks")
            solution = find_saddle(run, index, self._max_steps)
            last = LastIterate(run.functional, solution.x, run.rows, solution.morse)
            self._require_apart(solution.x, last)
            return solution
        return self._of_low_index(run, solution, index) if morse and self._escape else solution

    def _of_low_index(self, run: AdaptiveRun, solution: Solution, index: int) -> Solution:
        """Go on from a saddle on the last mesh whose index exceeds dim L + 1."""
        for _ in range(OPTIONS.late_escapes):
            if (morse := solution.spectrum).index <= index:
                return solution
            before = run.functional, run.x, list(run.rows)
            try:
                solution = run.solve(self, self._perturbed(run.x, morse.values, morse.modes))
            except ConvergenceError:
                run.functional, run.x, run.rows = before
                break
        if solution.spectrum.index > index:
            warn(f"minimax could not leave a saddle of index {solution.spectrum.index}.")
        return solution

    def _first_peak(self, guess: Array) -> Array:
        """The peak in the direction of the guess."""
        peaks, functional = self._peaks, self._peaks.functional
        coordinates = peaks.frame(guess)[1]
        if np.linalg.norm(coordinates) <= OPTIONS.at_base * functional.metric.norm(peaks.base):
            raise ValueError(
                "The guess is zero on this mesh, or equal to the base, so it gives no direction. "
                "Use another guess or a finer first mesh."
            )
        if coordinates[-1] <= OPTIONS.in_support * np.linalg.norm(coordinates):
            raise ValueError(
                "The guess lies inside the span of the support; use one that does not."
            )
        point = peaks.first(guess)
        if point is None and anywhere(functional.comm, peaks.base):
            point = peaks.first(2 * peaks.base - guess)
        if point is None:
            raise UnsuitedError(
                "The energy has no peak in the direction of the guess: it must rise from the base "
                "and fall further out. Check the potential's sign, give a local minimum as base, "
                "or use saddle or newton."
            )
        return point.x

    def solve(self, functional: Functional, x: Array, rtol: float) -> Iterate:
        """Descend, and on the first and on small meshes leave saddles whose index is too high.

        The descent keeps the metric in which L is orthonormal, even if `functional` has been
        refitted.
        """
        iterate = self._descend(x, rtol)
        small = functional.space.size <= OPTIONS.checked_unknowns
        checked = self._escape and (small or functional.space.cells == self._first_cells)
        for _ in range(OPTIONS.escapes if checked else 0):
            if (start := self._escape_from(iterate)) is None:
                break
            lower = self._descend(start, rtol)
            if functional.value(lower.x) >= functional.value(iterate.x):
                break
            iterate = lower._replace(steps=iterate.steps + lower.steps)
        return iterate

    def finish(self, functional: Functional, x: Array) -> Iterate:
        """Finish by L-BFGS: steepest descent would creep along soft modes."""
        return self._descend(x, 0.0, quasi_newton(self._max_steps))

    def carry(self, transfer: Transfer) -> None:
        """Take the base and the support to the next mesh, and orthonormalise the support there."""
        functional, base = transfer.functional, transfer.state(self._peaks.base)
        base = minimum_below(functional, base, self._max_steps, OPTIONS.later_base_rtol)
        if functional.is_small:
            self._support = [functional.state(field, "support") for field in self._fields]
        else:
            self._support = [transfer.state(x) for x in self._support]
        self._peaks = PeakSelection(functional, base, self._support, self._peaks.hessian)

    def _perturbed(self, x: Array, values: Array, modes: Array) -> Array:
        """x + d, for a generic unstable direction d that the peak selection does not undo.

        That is the case if dᵀ E'' b = 0 for every b in the half space.
        """
        functional, (basis, coordinates) = self._peaks.functional, self._peaks.frame(x)
        values, modes = values[values < 0], modes[values < 0]
        couplings = values * dot(functional.comm, basis, functional.mass @ modes)
        free = scipy.linalg.null_space(couplings)
        direction = free @ free.T @ generic_weights(functional, modes) @ modes
        length = OPTIONS.perturbation * coordinates[-1]
        return x + length / functional.metric.norm(direction) * direction

    def _require_apart(self, x: Array, last: Any) -> None:
        if self._peaks.frame(x)[1][-1] <= OPTIONS.min_height * self._peaks.functional.norm(x):
            raise UnsuitedError(
                "The peaks sank back to the base or the support, so no barrier surrounds them. "
                "Give a local minimum as base, or use saddle.",
                last,
            )

    def _descend(self, x: Array, rtol: float, descent: Descent | None = None) -> Iterate:
        peaks = self._peaks
        tol = OPTIONS.peak_rtol * rtol or OPTIONS.exact_peak_rtol
        point = peaks(x, tol * peaks.functional.norm(x)) or peaks.first(x)
        if point is None:
            raise ConvergenceError("The peak was lost. Start from a finer mesh.", x)
        iterate = (descent or self._descent)(peaks, point, rtol)
        self._require_apart(iterate.x, iterate.x)
        return iterate

    def _escape_from(self, iterate: Iterate) -> Array | None:
        """A start beside a saddle whose index exceeds dim L + 1.

        Only the inertia is cheap enough for this test; without it, the last mesh's spectrum
        decides.
        """
        functional, expected = self._peaks.functional, len(self._peaks.support) + 1
        if iterate.residual > OPTIONS.checked_residual * functional.norm(iterate.x):
            return None
        hessian = functional.hessian(iterate.x)
        if (negative := hessian.inertia(0.0) or 0) <= expected:
            return None
        values, modes = hessian.eigenpairs(min(negative, expected + OPTIONS.max_modes))
        if values[expected] > -OPTIONS.unstable * functional.metric.norm(modes[expected]) ** 2:
            return None
        return self._perturbed(iterate.x, values, modes)
