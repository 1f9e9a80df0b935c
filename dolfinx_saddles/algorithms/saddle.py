"""A critical point of a given Morse index. Everything here is collective."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..core.functional import Functional
from ..core.states import generic_weights
from ..support.errors import ConvergenceError
from ..support.parallel import Array
from ..support.progress import log_fallback
from .acceptance import Solution
from .adaptive import AdaptiveRun, NonlinearSolver
from .history import Iterate
from .iterations.lbfgs import lbfgs
from .iterations.newton import SHARPER, nearby_root
from .iterations.rays import departure
from .iterations.saddle_dynamics import saddle_dynamics
from .morse import DIRECTION_TOL, Morse, classify


@dataclass(frozen=True)
class SaddleOptions:
    """The tuning constants of the search for a given index.

    Attributes:
        attempts: The limit on runs of the dynamics. Each later one leaves a point of the wrong
            index.
        refined_radius: Newton's method may move a saddle by this fraction of its norm on a refined
            mesh.
        path_radius: That fraction from the top of a path, which may lie far along a flat barrier.
    """

    attempts: int = 6
    refined_radius: float = 0.3
    path_radius: float = 2.0


OPTIONS = SaddleOptions()


def find_saddle(run: AdaptiveRun, index: int, max_steps: int, *, near: bool = False) -> Solution:
    """Take a run's state to a point whose index has been verified on the last mesh.

    Args:
        near: The state is known to be at such a point. Newton's method then comes first, and
            an eigenvalue too small to have a sign may count as negative.
    """
    radius = OPTIONS.path_radius if near else OPTIONS.refined_radius
    # If the index is wrong on the last mesh, the dynamics go on from there once more.
    for newton_first in (near, False):
        solution = run.solve(_SaddleSolver(index, max_steps, radius, newton_first=newton_first))
        morse = solution.spectrum
        if _may_have_index(morse, index, counting_null=near):
            return solution
    raise run.failure(
        f"The dynamics end at a point of index {morse.index} and nullity {morse.nullity}, not of "
        f"index {index}. Try another guess, or a finer mesh.",
        morse,
    )


def _may_have_index(morse: Morse, index: int, *, counting_null: bool) -> bool:
    """Whether a point has this index; if `counting_null`, its null modes may count as unstable."""
    return morse.index <= index <= morse.index + (morse.nullity if counting_null else 0)


class _SaddleSolver(NonlinearSolver):
    """The dynamics until the index is right, and Newton's method on the meshes after that."""

    def __init__(self, index: int, max_steps: int, radius: float, *, newton_first: bool) -> None:
        self._index, self._max_steps = index, max_steps
        self._radius, self._newton_first = radius, newton_first

    def solve(self, functional: Functional, x: Array, rtol: float) -> Iterate:
        rtol, radius = SHARPER * rtol, self._radius * functional.metric.norm(x)
        if self._newton_first and (near := nearby_root(functional, x, rtol, radius)):
            return near
        try:
            root = saddle_dynamics(functional, x, self._index, rtol, max_steps=self._max_steps)
        except ConvergenceError:
            # From the wrong side of a minimum the ascent leads away from every saddle.
            if (below := critical_point_below(functional, x)) is None:
                raise
            log_fallback("saddle dynamics from the minimum below the guess")
            root = below
        for attempt in range(1, OPTIONS.attempts + 1):
            morse = classify(functional, root.x, k=self._index + 1, tol=DIRECTION_TOL)
            # A coarse mesh may not yet tell the sign of a small eigenvalue.
            self._newton_first = _may_have_index(morse, self._index, counting_null=rtol > 0)
            if self._newton_first or attempt == OPTIONS.attempts:
                break
            further = self._leave(functional, root.x, morse, attempt, rtol)
            root = further._replace(steps=root.steps + further.steps)
        return root

    def _leave(
        self, functional: Functional, x: Array, morse: Morse, seed: int, rtol: float
    ) -> Iterate:
        """Saddle dynamics along a generic mixture of the modes of the wrong sign, or against it."""
        low, high = sorted((morse.index, self._index))
        wrong = morse.modes[low : high + morse.nullity if low == morse.index else high]
        weights = generic_weights(functional, wrong, seed)
        direction, modes = weights / np.abs(weights).max() @ wrong, morse.modes[: self._index + 1]
        along, against = (departure(functional, x, sign * direction) for sign in (1, -1))

        dynamics = partial(saddle_dynamics, functional, modes=modes, max_steps=self._max_steps)
        with suppress(ConvergenceError):
            return dynamics(along[0], self._index, rtol, amplitude=along[1])
        return dynamics(against[0], self._index, rtol, amplitude=against[1])


def critical_point_below(functional: Functional, x: Array) -> Iterate | None:
    """The minimum that `x` descends to, or else the critical point that Newton's method finds."""
    with suppress(ConvergenceError):
        return lbfgs(functional, x, 0.0)
    return nearby_root(functional, x, 0.0, math.inf)
