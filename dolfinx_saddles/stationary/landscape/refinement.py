"""A landscape whose points meet a tolerance, with edges from a mesh that shows them truly."""

from typing import cast

import numpy as np

from ...adaptivity.mark import dorfler
from ...adaptivity.plan import Plan
from ...adaptivity.refine import Refinement
from ...discretization.protocol import Discretization, Varying
from ...results import Landscape
from ...support.errors import warn
from ...support.parallel import Array, root_sum
from ..morse import ROUGH, classify
from ..sharpening import Sharpened, sharpened
from .search import Searcher, ordered

# A point has shown what it is by this tolerance, on a mesh that costs little.
_TELLING = 0.05
# The search is repeated on at most so many finer meshes, with this share of the error refined.
_MOST_MESHES, _THETA = 3, 0.9
# A mesh shows a mode at this relative indicator, which so many refinements are spent on at most.
_SHOWN, _MOST_PREPARED = 0.5, 3


def search_mesh(space: Discretization, start: Array) -> tuple[Discretization, Array]:
    """A mesh that shows the start's unstable modes, which the points below it are made of; on a
    coarser one the search would spend itself on artefacts. Collective.
    """
    for _ in range(_MOST_PREPARED):
        varying, morse = cast(Varying, space), classify(space, start, tol=ROUGH)
        hessian, count = varying.hessian(start), max(morse.index, 1)
        squares = [
            np.add(*hessian.indicators(value, mode)) / space.metric.norm(mode) ** 2
            for value, mode in zip(morse.values[:count], morse.modes[:count], strict=False)
        ]
        if max(root_sum(space.comm, own) for own in squares) <= _SHOWN:
            break
        refinement = Refinement(space, dorfler(space.comm, np.sum(squares, axis=0), _THETA))
        space, start = refinement.space, refinement.state(start)
    return space, start


def refined_landscape(
    found: Landscape,
    space: Discretization,
    start: Array,
    search: Searcher,
    plan: Plan,
) -> Landscape:
    """Each point on its own mesh. Collective.

    Args:
        found: What `search` has found on `space` from `start`.
    """
    tol = plan.tol or _TELLING
    rough = plan if tol >= _TELLING else Plan(space.problem, _TELLING)
    for meshes in range(_MOST_MESHES + 1):
        checked = sharpened(found.points, rough, space.options, "landscape", orbits=True)
        if all(checked.faithful) or search.stop or meshes == _MOST_MESHES:
            break
        states = [space.state(point, "a point") for point in found.points]
        squares = np.sum([space.estimate(x) for x in states], axis=0)
        refinement = Refinement(space, dorfler(space.comm, squares, _THETA))
        space, start = refinement.space, refinement.state(start)
        found = search(space, [start, *(space.state(w, "a point") for w in checked.points)])
    faithful, found = all(checked.faithful), _carried(found, checked)
    if tol < _TELLING:
        final = sharpened(found.points, plan, space.options, "landscape", orbits=True)
        faithful, found = faithful and all(final.faithful), _carried(found, final)
    if not faithful and not search.stop:
        warn(
            "Refinement has dropped, merged or changed points even of the finest search, so points "
            "and edges may be missing. Start from a finer mesh, or a higher degree."
        )
    return found


def _carried(found: Landscape, result: Sharpened) -> Landscape:
    """The edges between the new points; those through a point that has vanished are joined."""
    graph, points = found.to_networkx(), result.points
    for gone in (i for i, position in enumerate(result.positions) if position is None):
        around = [(a, b) for a in graph.predecessors(gone) for b in graph.successors(gone)]
        graph.add_edges_from(around)
        graph.remove_node(gone)
    pairs = {(result.positions[a], result.positions[b]) for a, b in graph.edges}
    edges = [
        (a, b)
        for a, b in pairs
        if a is not None
        and b is not None
        and (points[a].index or 0) > (points[b].index or 0)
        and points[a].energy > points[b].energy
    ]
    return ordered(points, edges, found.budget_exhausted)
