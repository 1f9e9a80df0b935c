"""A landscape whose points meet a tolerance, with edges from a mesh that shows them truly."""

from dataclasses import dataclass

import numpy as np

from ..adaptivity.adaptor import MeshAdaptor
from ..adaptivity.mark import dorfler
from ..algorithms.landscape.graph import Limit
from ..algorithms.landscape.search import LandscapeSearch
from ..algorithms.morse import DIRECTION_TOL, classify
from ..core.adaptor import Row, Transfer, adaptive_loop
from ..discretization.base import Discretization
from ..results import Landscape
from ..support.errors import warn
from ..support.parallel import Array, root_sum
from .landscape_search import ordered, search_landscape
from .refinement import RefinedSolutions, refine_solutions


@dataclass(frozen=True)
class SearchMeshOptions:
    """The tuning constants of the mesh on which a landscape is searched.

    Attributes:
        mode_tol: The relative error estimate of the start's unstable modes that is aimed at.
        mode_refinements: The limit on refinements for those modes.
        check_tol: The `tol` at which refinement has shown whether a point is an artefact.
        repetitions: The limit on repetitions of the search on finer meshes.
        theta: Dörfler's fraction for those meshes.
    """

    mode_tol: float = 0.5
    mode_refinements: int = 3
    check_tol: float = 0.05
    repetitions: int = 3
    theta: float = 0.9


OPTIONS = SearchMeshOptions()


def refined_landscape(
    search: LandscapeSearch, functional: Discretization, start: Array, adaptor: MeshAdaptor
) -> tuple[Landscape, Limit | None]:
    """Like `search_landscape`, with each point refined on its own mesh. Collective.

    If refinement drops, merges or changes a point, the search is repeated on a finer mesh.
    """
    options = functional.petsc_options
    functional, start = _search_mesh(functional, start, adaptor)
    tol, starts = adaptor.tol or OPTIONS.check_tol, [start]
    rough = adaptor if tol >= OPTIONS.check_tol else adaptor.with_tol(OPTIONS.check_tol)
    for meshes in range(OPTIONS.repetitions + 1):
        found, stop = search_landscape(search, functional, starts)
        checked = refine_solutions(found.points, rough, options, "landscape", orbits=True)
        if all(checked.unchanged) or stop or meshes == OPTIONS.repetitions:
            break
        states = [functional.state(point, "a point") for point in found.points]
        indicators = np.sum([functional.error_indicators(x) for x in states], axis=0)
        transfer = functional.refine(dorfler(functional.comm, indicators, OPTIONS.theta))
        functional, starts = transfer.functional, [transfer.state(starts[0])]
        starts += [functional.state(w, "a point") for w in checked.points]
    unchanged, found = all(checked.unchanged), _carried(found, checked)
    if tol < OPTIONS.check_tol:
        final = refine_solutions(found.points, adaptor, options, "landscape", orbits=True)
        unchanged, found = unchanged and all(final.unchanged), _carried(found, final)
    if not unchanged and not stop:
        warn(
            "Refinement has dropped, merged or changed points even of the finest search, so points "
            "and edges may be missing. Start from a finer mesh, or a higher degree."
        )
    return found, stop


def _search_mesh(
    functional: Discretization, start: Array, adaptor: MeshAdaptor
) -> tuple[Discretization, Array]:
    """A mesh that resolves the start's unstable modes, of which the points below it are made."""
    rows: list[Row] = []

    def estimate() -> tuple[Discretization, Array, Row]:
        morse, hessian = classify(functional, start, tol=DIRECTION_TOL), functional.hessian(start)
        pairs = zip(morse.values[: max(morse.index, 1)], morse.modes, strict=False)
        norm = functional.metric.norm
        each = [np.add(*hessian.indicators(value, v)) / norm(v) ** 2 for value, v in pairs]
        worst = max(root_sum(functional.comm, own) for own in each)
        if len(rows) == OPTIONS.mode_refinements:
            worst = min(worst, OPTIONS.mode_tol)  # This mesh must do.
        return functional, np.sum(each, axis=0), Row.relative(functional, worst)

    def carry(transfer: Transfer[Discretization]) -> None:
        nonlocal functional, start
        functional, start = transfer.functional, transfer.state(start)

    adaptive_loop(adaptor.with_tol(OPTIONS.mode_tol, theta=OPTIONS.theta), estimate, carry, rows)
    return functional, start


def _carried(found: Landscape, result: RefinedSolutions) -> Landscape:
    """The edges between the new points; those through a point that has vanished are joined."""
    graph, points = found.to_networkx(), result.points
    for gone in (i for i, position in enumerate(result.positions) if position is None):
        around = [(a, b) for a in graph.predecessors(gone) for b in graph.successors(gone)]
        graph.add_edges_from(around)
        graph.remove_node(gone)
    pairs = {(result.positions[a], result.positions[b]) for a, b in graph.edges}
    kept = [(a, b) for a, b in pairs if a is not None and b is not None]
    lower = [(a, b) for a, b in kept if points[a].energy > points[b].energy]
    edges = [(a, b) for a, b in lower if (points[a].index or 0) > (points[b].index or 0)]
    return ordered(points, edges, found.budget_exhausted)
