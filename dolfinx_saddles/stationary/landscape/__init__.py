"""The solution landscape: all critical points that can be reached, and how they connect.

The downward and upward searches follow Yin, Wang, Chen, Zhang and Zhang, "Construction of a
pathway map on a complicated energy landscape".
"""

from collections.abc import Mapping
from typing import Any

from ...algebra.options import Options
from ...discretization import discretize
from ...discretization.protocol import finite_state
from ...energy.problem import Problem
from ...geometry.fields import Field
from ...results import Landscape
from ...support.errors import guarded, integer, warn
from ...support.progress import progress
from .atlas import Atlas


@guarded
def landscape(
    problem: Problem,
    start: Field = 0.0,
    *,
    budget: int = 1000,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "landscape_",
) -> Landscape:
    """The critical points that searches from `start` reach on the problem's mesh. Collective.

    Args:
        start: A critical point, or a field near one. The search goes downward from it, and
            upward as well if it is stable.
        budget: The most searches to run. If it ends the work, there is a warning, and
            `budget_exhausted` is set.
    """
    space = discretize(problem, Options.read(petsc_options_prefix, petsc_options))
    x = finite_state(space, start, "start")
    atlas = Atlas(space.fitted(x), integer("budget", budget))
    with progress(space.comm, "landscape") as report:
        for _ in atlas.explore(x):
            report(atlas.spent / budget, f"{len(atlas.nodes)} points after {atlas.spent} searches")
    if atlas.exhausted:
        warn(
            f"The budget of {budget} searches ended the landscape at {len(atlas.nodes)} points; "
            "there may be more points and edges."
        )
    return atlas.result()
