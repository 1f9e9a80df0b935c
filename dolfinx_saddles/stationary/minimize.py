"""A local minimum of the energy."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..adaptivity.loop import AdaptiveRun, Method
from ..adaptivity.modes import resolving
from ..adaptivity.plan import Plan
from ..adaptivity.record import Iterate
from ..algebra.options import Options
from ..discretization import discretize_about
from ..discretization.protocol import Discretization
from ..discretization.states import height, noise
from ..energy.problem import Problem
from ..geometry.fields import Field
from ..results import CriticalPoint
from ..support.errors import ConvergenceError, UnsuitedError, guarded, integer
from ..support.parallel import Array, dot
from ..support.progress import progress
from .acceptance import solve_adaptively
from .iterations.line_search import energy_rounding
from .iterations.modified_newton import downhill, modified_newton
from .iterations.roots import SHARPER
from .morse import Morse

# So often a descent goes on from a point that its spectrum shows to be no minimum.
_MOST_RESTARTS = 5
# A minimum that may move by this fraction of its size at no cost is not determined.
_VISIBLE = 1e-3


@guarded
@resolving
def minimize(
    problem: Problem,
    guess: Field = 0.0,
    *,
    spectral: int | None = None,
    tol: float | None = None,
    max_cells: int | None = None,
    theta: float | None = None,
    uniform: bool = False,
    cell_limit: int | None = None,
    max_steps: int = 1000,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "minimize_",
) -> CriticalPoint:
    """A local minimum of E, by Newton's method with a modified Hessian and a line search.

    Its energy is no higher than that of `guess`, and its Morse index is verified to be zero. A
    guess that is a saddle point is left along a direction of negative curvature. Collective.

    Args:
        guess: Any field at which the energy is finite.
        max_steps: The limit on Newton steps for each mesh.

    The other options are those of `minimax`.

    Raises:
        ConvergenceError: If the energy falls without bound, or a limit is reached.
    """
    plan = Plan(problem, tol, max_cells, theta, uniform, cell_limit)
    max_steps = integer("max_steps", max_steps)
    options = Options.read(petsc_options_prefix, petsc_options)
    space, x = discretize_about(problem, guess, "guess", options, spectral)
    # Where the Hessian is infinite, the first step is one of steepest descent.
    with suppress(UnsuitedError):
        space = space.fitted(x)
    return local_minimum(AdaptiveRun(space, x, plan, "minimize", recentre=True), max_steps)


def local_minimum(run: AdaptiveRun, max_steps: int) -> CriticalPoint:
    """Take a run's state to a minimum whose index has been verified on the last mesh."""
    method, start = _Minimum(max_steps), None
    for _ in range(_MOST_RESTARTS + 1):
        solution = solve_adaptively(run, method, start)
        direction = _doubtful_direction(run.space, solution.spectrum)
        if direction is None or (start := downhill(run.space, solution.x, direction)) is None:
            break
    if direction is not None and _is_flat(run.space, solution.x, direction):
        solution = replace(solution, determined=False)
    point = solution.result(run.space, run.rows)
    if point.index:
        raise ConvergenceError(
            f"The descent ends at a saddle point of index {point.index}, beside which rounding "
            "hides any lower energy. Try another guess.",
            point,
        )
    return point


class _Minimum(Method):
    """The modified Newton method for the adaptive loop."""

    def __init__(self, max_steps: int) -> None:
        self._max_steps = max_steps

    def solve(self, space: Discretization, x: Array, rtol: float) -> Iterate:
        with progress(space.problem.terms.comm, "minimize") as report:
            return modified_newton(space, x, SHARPER * rtol, self._max_steps, report)


def _is_flat(space: Discretization, x: Array, direction: Array) -> bool:
    """Whether a visible change of u along a direction leaves the energy the same to rounding."""
    step, energy = (
        _VISIBLE * height(space, x) / space.peak(direction, variation=True),
        space.energy(x),
    )
    changes = [space.energy(space.retracted(x + t * direction)) - energy for t in (step, -step)]
    return bool(np.abs(changes).max() <= energy_rounding(space, x, energy))


def _doubtful_direction(space: Discretization, morse: Morse) -> Array | None:
    """A generic combination of the modes that are unstable, or else null without a symmetry."""
    modes = morse.modes[: morse.index or morse.nullity * bool(morse.unresolved)]
    if not len(modes):
        return None
    # Projected noise depends neither on the modes' signs nor on the basis of an eigenspace.
    weights = dot(space.comm, modes, space.mass @ noise(space, 0))
    direction = weights / np.abs(weights).max() @ modes
    if len(orbit := morse.symmetry_modes):
        direction = direction - dot(space.comm, orbit, space.mass @ direction) @ orbit
    return direction
