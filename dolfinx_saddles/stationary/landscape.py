"""All critical points that can be reached; algorithms/landscape/ has the algorithm."""

import math
from collections.abc import Mapping
from typing import Any

from ..adaptivity.adaptor import MeshAdaptor
from ..adaptivity.modes import adapting_modes
from ..algebra.petsc_options import PetscOptions
from ..algorithms.landscape.graph import Limit
from ..algorithms.landscape.search import LandscapeSearch
from ..discretization.factory import discretize_about
from ..energy.problem import Problem
from ..geometry.fields import Field
from ..results import Landscape
from ..support.errors import guarded, integer, positive, warn
from .landscape_refinement import refined_landscape
from .landscape_search import search_landscape
from .points import with_last_point


@guarded
@adapting_modes
@with_last_point
def landscape(
    problem: Problem,
    start: Field = 0.0,
    *,
    spectral: int | None = None,
    tol: float | None = None,
    max_index: int | None = None,
    seconds: float | None = None,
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
        max_index: Seek and return only points up to this index.
        seconds: End the search after this time; minima and low saddles are sought first.
        budget: The most searches to run on one mesh. If this or `seconds` ends the work, there is
            a warning. `budget_exhausted` is set whenever a limit has left something out.
    """
    adaptor = MeshAdaptor(problem, tol, cell_limit=cell_limit)
    search = LandscapeSearch(
        integer("budget", budget),
        math.inf if max_index is None else integer("max_index", max_index, least=0),
        math.inf if seconds is None else positive("seconds", seconds),
    )
    options = PetscOptions.read(petsc_options_prefix, petsc_options)
    functional, x = discretize_about(problem, start, "start", options, spectral)
    if tol is None:
        found, stop = search_landscape(search, functional.fitted(x), [x])
    else:
        found, stop = refined_landscape(search, functional.fitted(x), x, adaptor)
    if stop is not None:
        spent = stop is Limit.BUDGET
        limit = f"budget of {budget} searches" if spent else f"limit of {seconds} seconds"
        warn(
            f"The {limit} ended the landscape at {len(found.points)} points, so it is incomplete: "
            "there may be more points and edges."
        )
    return found
