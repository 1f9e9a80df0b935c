"""The solution landscape: all critical points that can be reached, and how they connect.

The downward and upward searches follow Yin, Wang, Chen, Zhang and Zhang, "Construction of a
pathway map on a complicated energy landscape".
"""

from collections.abc import Mapping
from typing import Any

from ...adaptivity.modes import resolving
from ...adaptivity.plan import Plan
from ...algebra.options import Options
from ...discretization import discretize
from ...discretization.protocol import Discretization, finite_state
from ...energy.problem import Problem
from ...geometry.fields import Field
from ...results import Landscape
from ...support.errors import guarded, integer, warn
from ...support.parallel import Array
from ...support.progress import progress
from .atlas import Atlas
from .refinement import refined_landscape, search_mesh


@guarded
@resolving
def landscape(
    problem: Problem,
    start: Field = 0.0,
    *,
    spectral: int | None = None,
    tol: float | None = None,
    budget: int = 1000,
    cell_limit: int | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "landscape_",
) -> Landscape:
    """The critical points that searches from `start` reach, and how they connect. Collective.

    Args:
        start: A critical point, or a field near one. The search goes downward from it, and
            upward as well if it is stable.
        spectral: Use so many modes an axis instead of finite elements, if the domain is a box.
        tol: Refine each point on its own mesh, as in `minimax`. If that shows the search's mesh to
            be misleading, the search is repeated on a finer one.
        budget: The most searches to run on one mesh. If it ends the work, there is a warning, and
            `budget_exhausted` is set.
    """
    plan, budget = Plan(problem, tol, cell_limit=cell_limit), integer("budget", budget)
    space: Discretization = discretize(
        problem, Options.read(petsc_options_prefix, petsc_options), spectral
    )
    x = finite_state(space, start, "start")

    def search(space: Discretization, starts: list[Array]) -> Landscape:
        atlas = Atlas(space, budget)
        with progress(problem.terms.comm, "landscape") as report:
            for _ in atlas.explore(*starts):
                report(atlas.spent / budget, f"{len(atlas.nodes)} points, {atlas.spent} searches")
        return atlas.result()

    space = space.fitted(x)
    if tol is None:
        found = search(space, [x])
    else:
        space, x = search_mesh(space, x)
        found = refined_landscape(search(space, [x]), space, x, search, plan)
    if found.budget_exhausted:
        warn(
            f"The budget of {budget} searches ended the landscape at {len(found.points)} points; "
            "there may be more points and edges."
        )
    return found
