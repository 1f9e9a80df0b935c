"""A local minimum of the energy."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from ..adaptivity.adaptor import MeshAdaptor
from ..adaptivity.modes import adapting_modes
from ..algebra.petsc_options import PetscOptions
from ..algorithms.adaptive import AdaptiveRun
from ..algorithms.minimum import local_minimum
from ..discretization.base import Discretization
from ..discretization.factory import discretize_about
from ..energy.problem import Problem
from ..geometry.fields import Field
from ..results import CriticalPoint
from ..support.errors import UnsuitedError, guarded, integer
from .points import critical_point, with_last_point


@guarded
@adapting_modes
@with_last_point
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
    adaptor = MeshAdaptor(problem, tol, max_cells, theta, uniform, cell_limit)
    max_steps = integer("max_steps", max_steps)
    options = PetscOptions.read(petsc_options_prefix, petsc_options)
    functional, x = discretize_about(problem, guess, "guess", options, spectral)
    # Where the Hessian is infinite, the first step is one of steepest descent.
    with suppress(UnsuitedError):
        functional = functional.fitted(x)
    run = AdaptiveRun[Discretization](functional, x, adaptor, "minimize", recentre=True)
    solution = local_minimum(run, max_steps)
    return critical_point(run.functional, solution, run.rows)
