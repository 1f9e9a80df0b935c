"""A critical point of a chosen Morse index."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..adaptivity.adaptor import MeshAdaptor
from ..adaptivity.modes import adapting_modes
from ..algebra.petsc_options import PetscOptions
from ..algorithms.adaptive import AdaptiveRun
from ..algorithms.minimum import local_minimum
from ..algorithms.morse import MOST_LISTED
from ..algorithms.saddle import critical_point_below, find_saddle
from ..discretization.base import Discretization
from ..discretization.factory import discretize_about
from ..energy.problem import Problem
from ..geometry.fields import Field
from ..results import CriticalPoint
from ..support.errors import ConvergenceError, UnreachableError, guarded, integer
from ..support.parallel import Array
from ..support.progress import log_fallback
from .points import critical_point, with_last_point

# The search for a minimum may take this multiple of `max_steps`.
_DESCENT_STEPS = 5


@guarded
@adapting_modes
@with_last_point
def saddle(
    problem: Problem,
    guess: Field,
    index: int,
    *,
    spectral: int | None = None,
    tol: float | None = None,
    max_cells: int | None = None,
    theta: float | None = None,
    uniform: bool = False,
    cell_limit: int | None = None,
    max_steps: int = 300,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "saddle_",
) -> CriticalPoint:
    """A critical point with this Morse index, by saddle dynamics from `guess`. Collective.

    Index 0 gives a local minimum, as `minimize` does. The options are those of `minimax`.

    Raises:
        ConvergenceError: If no point is reached, or only points of another index.
    """
    index, max_steps = integer("index", index, 0), integer("max_steps", max_steps)
    adaptor = MeshAdaptor(problem, tol, max_cells, theta, uniform, cell_limit)
    options = PetscOptions.read(petsc_options_prefix, petsc_options)
    functional, x = discretize_about(problem, guess, "guess", options, spectral)
    if index and index >= min(functional.hessian(x).size, MOST_LISTED):
        raise ValueError(f"index={index} must be below {MOST_LISTED} and the number of unknowns.")

    def solved(functional: Discretization, x: Array) -> CriticalPoint:
        run = AdaptiveRun(functional.fitted(x), x, adaptor, "saddle", recentre=True)
        if index:
            solution = find_saddle(run, index, max_steps)
        else:
            solution = local_minimum(run, _DESCENT_STEPS * max_steps)
        return critical_point(run.functional, solution, run.rows)

    try:
        return solved(functional, x)
    except ConvergenceError as error:
        # A guess far from all wells gives the searches from its minimum too large a scale.
        if not index or isinstance(error, UnreachableError):
            raise
        if (below := critical_point_below(functional.fitted(x), x)) is None:
            raise
        near, x = functional.about(functional.space.to_function(below.x), "guess")
        if np.abs(near.space.origin - functional.space.origin).max() <= near.amplitude:
            raise
    log_fallback("saddle dynamics about the minimum below the guess")
    return solved(near, x)
