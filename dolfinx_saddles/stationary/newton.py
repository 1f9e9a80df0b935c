"""Newton's method on adaptive meshes, away from solutions that are known."""

from collections.abc import Iterable, Mapping
from typing import Any

from ..adaptivity.adaptor import MeshAdaptor
from ..adaptivity.modes import adapting_modes
from ..algebra.petsc_options import PetscOptions
from ..algorithms.adaptive import AdaptiveRun
from ..algorithms.newton_solver import NewtonSolver
from ..discretization.base import Discretization
from ..discretization.factory import discretize_about
from ..energy.problem import Problem
from ..geometry.fields import Field, as_field_list
from ..results import CriticalPoint
from ..support.errors import boolean, guarded, integer
from .points import critical_point, with_last_point


@guarded
@adapting_modes
@with_last_point
def newton(
    problem: Problem,
    guess: Field,
    *,
    avoid: Iterable[Field] = (),
    orbits: bool = True,
    spectral: int | None = None,
    tol: float | None = None,
    max_cells: int | None = None,
    morse: bool = True,
    theta: float | None = None,
    uniform: bool = False,
    cell_limit: int | None = None,
    max_steps: int = 100,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "newton_",
) -> CriticalPoint:
    """The critical point that Newton's method reaches from `guess`, of any index. Collective.

    Args:
        avoid: Known solutions, from any mesh. They are deflated, and never returned.
        orbits: Nor is what a continuous symmetry makes of them, such as a translate.
        max_steps: The limit on steps from each start until the iteration is near a solution.

    The other options are those of `minimax`.

    Raises:
        ConvergenceError: If no solution, or no new one, is found.
    """
    adaptor = MeshAdaptor(problem, tol, max_cells, theta, uniform, cell_limit)
    options = PetscOptions.read(petsc_options_prefix, petsc_options)
    functional, x = discretize_about(problem, guess, "guess", options, spectral)
    run = AdaptiveRun[Discretization](functional.fitted(x), x, adaptor, "newton", recentre=True)
    known = as_field_list(avoid)
    solver = NewtonSolver(known, integer("max_steps", max_steps), boolean("orbits", orbits))
    solution = run.solve(solver, morse=boolean("morse", morse))
    return critical_point(run.functional, solution, run.rows)
