"""A local minimum whose Morse index is verified to be zero. Everything here is collective."""

from dataclasses import replace

import numpy as np

from ..core.functional import Functional
from ..core.states import generic_weights, max_norm_scale
from ..support.parallel import Array, dot
from ..support.progress import progress
from .acceptance import Solution
from .adaptive import AdaptiveRun, NonlinearSolver
from .history import Iterate
from .iterations.line_search import energy_rounding
from .iterations.modified_newton import downhill, modified_newton
from .iterations.newton import SHARPER
from .morse import Morse

# So often a descent goes on from a point that its spectrum shows to be no minimum.
_MOST_RESTARTS = 5
# A minimum that may move by this fraction of its size at no cost is not determined.
_VISIBLE = 1e-3


def local_minimum(run: AdaptiveRun, max_steps: int) -> Solution:
    """Take a run's state to a minimum whose index has been verified on the last mesh."""
    solver, start = _Minimizer(max_steps), None
    for _ in range(_MOST_RESTARTS + 1):
        solution = run.solve(solver, start)
        direction = _unstable_direction(run.functional, solution.spectrum)
        if direction is None or (start := downhill(run.functional, solution.x, direction)) is None:
            break
    if direction is not None and _is_flat(run.functional, solution.x, direction):
        solution = replace(solution, determined=False)
    if index := solution.spectrum.index:
        raise run.failure(
            f"The descent ends at a saddle point of index {index}, beside which rounding hides any "
            "lower energy. Try another guess.",
            solution.spectrum,
        )
    return solution


class _Minimizer(NonlinearSolver):
    """The modified Newton method for the adaptive loop."""

    def __init__(self, max_steps: int) -> None:
        self._max_steps = max_steps

    def solve(self, functional: Functional, x: Array, rtol: float) -> Iterate:
        with progress(functional.ranks, "minimize") as report:
            return modified_newton(functional, x, SHARPER * rtol, self._max_steps, report)


def _is_flat(functional: Functional, x: Array, direction: Array) -> bool:
    """Whether a visible change of u along a direction leaves the energy the same to rounding."""
    step = _VISIBLE * max_norm_scale(functional, x) / functional.space.max_norm(direction)
    energy = functional.value(x)
    beside = [functional.value(functional.retract(x + t * direction)) for t in (step, -step)]
    return bool(np.abs(np.array(beside) - energy).max() <= energy_rounding(functional, x, energy))


def _unstable_direction(functional: Functional, morse: Morse) -> Array | None:
    """A generic combination of the modes that are unstable, or else null without a symmetry."""
    if not (morse.index or morse.unresolved):
        return None
    modes = morse.modes[: morse.index or morse.nullity]
    weights = generic_weights(functional, modes)
    direction = weights / np.abs(weights).max() @ modes
    if len(orbit := morse.symmetry_modes):
        direction = direction - dot(functional.comm, orbit, functional.mass @ direction) @ orbit
    return direction
