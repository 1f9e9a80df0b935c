"""The search of a landscape on one discretization. Everything here is collective."""

from collections.abc import Iterable
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from ..algorithms.landscape.graph import Limit
from ..algorithms.landscape.search import LandscapeSearch, first_root
from ..algorithms.ordering import ascending
from ..discretization.base import Discretization, Replica
from ..results import CriticalPoint, Landscape
from ..support.parallel import Array
from .points import critical_point


def search_landscape(
    search: LandscapeSearch, functional: Discretization, starts: list[Array]
) -> tuple[Landscape, Limit | None]:
    """The landscape from the first of some states, and the limit that has cut it short, if any."""
    functional, starts = _centred(functional, starts)
    replica = functional.replica()
    local, gather, scatter = replica or Replica(functional, lambda x: x, lambda x: x)
    groups = functional.symmetry.finite_actions(local.symmetry)
    workers = functional.ranks if replica else MPI.COMM_SELF
    graph = search(local, [*map(gather, starts)], groups, workers)
    solutions = [replace(p.solution, x=scatter(p.x)) for p in graph.points()]
    points = [critical_point(functional, solution) for solution in solutions]
    return ordered(points, graph.edges(), graph.stop is not None or graph.truncated), graph.stop


def ordered(
    points: list[CriticalPoint], edges: Iterable[tuple[int, int]], exhausted: bool
) -> Landscape:
    """The landscape with its points by falling index and energy."""
    order = sorted(ascending([-w.energy for w in points]), key=lambda i: -(points[i].index or 0))
    edges = sorted((order.index(a), order.index(b)) for a, b in edges)
    degenerate = any(w.nullity for w in points)
    characteristic = None if degenerate else sum((-1) ** (w.index or 0) for w in points)
    return Landscape([points[i] for i in order], edges, characteristic, exhausted)


def _centred(functional: Discretization, starts: list[Array]) -> tuple[Discretization, list[Array]]:
    """The functional about the first root, unless Dirichlet data or a mean set its origin."""
    space = functional.space
    root = space.to_function(first_root(functional, starts[0]).x)
    centred, first = functional.about(root, "start")
    if np.array_equal(centred.space.origin, space.origin):
        return functional, [first, *starts[1:]]
    others = [centred.state(space.to_function(x), "a point") for x in starts[1:]]
    return centred.fitted(first), [first, *others]
