"""The bifurcation diagram: a branch, and recursively all branches that bifurcate from it."""

from collections.abc import Callable, Mapping
from typing import Any

from ..algebra.petsc_options import PetscOptions
from ..energy.expressions import Expression
from ..energy.problem import Problem, require_problem
from ..geometry.fields import Field
from ..support.errors import boolean, guarded, integer, warn
from .continuation import first_state
from .explorer import DiagramExplorer, SearchEnded
from .follower import Stop, UserOptions, following
from .parameter import Parameter
from .problem import ContinuationProblem
from .results.branch import Diagram


@guarded
def bifurcation_diagram(
    problem: Problem,
    start: Field,
    parameter: str,
    span: tuple[float, float],
    *,
    deflate: bool = False,
    budget: int = 100,
    stop: Stop | None = None,
    spectral: int | None = None,
    tol: float | None = None,
    max_cells: int | None = None,
    measures: Mapping[str, Callable[..., Expression]] | None = None,
    max_step: float | None = None,
    max_points: int = 10_000,
    cell_limit: int | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "continuation_",
) -> Diagram:
    """The branch through `start`, and all that branches off it, each once. Collective.

    What is known to be missing is in the result's `unexplored`, and in a warning.

    Args:
        deflate: Search seven values of the parameter for disconnected branches too.
        budget: The most branches to follow.

    The other options are those of `continuation`, and hold for each branch.
    """
    varied = Parameter.of(require_problem(problem), parameter, span)
    petsc = PetscOptions.read(petsc_options_prefix, petsc_options)
    budget, deflate = integer("budget", budget), boolean("deflate", deflate)
    user = UserOptions(problem, stop, measures, max_step, max_points)
    setup = ContinuationProblem(problem, (varied,), petsc, tol, max_cells, cell_limit, spectral)
    state = first_state(setup, start)
    with following(state.system.problem, user, "bifurcation_diagram") as follower:
        explorer, interruption = DiagramExplorer(follower, budget), ""
        try:
            explorer.follow(state)
            explorer.switch()
            if deflate:
                explorer.deflate()
            explorer.check_interrupt()
        except SearchEnded as reason:
            interruption = str(reason)
        except KeyboardInterrupt:
            follower.interrupt_handled, interruption = True, "Ctrl-C ended the search."
    diagram = explorer.result(interruption)
    if diagram.unexplored:
        warn(" ".join(["The diagram is incomplete.", *diagram.unexplored[:3], "See unexplored."]))
    return diagram
