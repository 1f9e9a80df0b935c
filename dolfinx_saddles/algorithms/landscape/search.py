"""The exploration of a landscape from a start, with the largest group that the mesh admits."""

import contextlib
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from time import monotonic

from mpi4py import MPI

from ...core.functional import Functional
from ...core.symmetry import GroupAction
from ...support.errors import ConvergenceError
from ...support.parallel import Array, anywhere
from ...support.progress import log_fallback, progress
from ..history import Iterate
from ..iterations.lbfgs import lbfgs
from ..iterations.newton import find_root
from ..solution_set import SolutionSet
from .graph import LandscapeGraph
from .orbits import AsymmetryError, OrbitClassifier
from .worker import SearchLimits


@dataclass(frozen=True)
class LandscapeSearch:
    """Explores within a `budget` of searches for each call, and within `seconds` for all calls."""

    budget: int
    max_index: float = math.inf
    seconds: float = math.inf
    _began: float = field(default_factory=lambda: monotonic())

    def __call__(
        self,
        functional: Functional,
        starts: Sequence[Array],
        groups: Iterable[GroupAction] = (GroupAction(),),
        workers: MPI.Intracomm = MPI.COMM_SELF,
    ) -> LandscapeGraph:
        """The landscape from the first of some states; the others are near further points.

        Args:
            groups: Symmetry groups, each smaller than the last. If the mesh proves to break one,
                the search goes on with the next.
            workers: The ranks that divide the searches, if each holds the whole functional.
        """
        first, others = first_root(functional, starts[0]), []
        for x in starts[1:]:
            with contextlib.suppress(ConvergenceError):
                others.append(find_root(functional, x))
        solutions, timed = SolutionSet(functional, orbits=True), math.isfinite(self.seconds)

        def overdue() -> bool:
            return timed and anywhere(functional.comm, self._used() >= 1)

        limits, spent = SearchLimits(self.max_index, timed, overdue), 0
        with progress(workers if workers.size > 1 else functional.ranks, "landscape") as report:
            for group in groups:
                classifier = OrbitClassifier(functional, solutions, group)
                graph = LandscapeGraph(classifier, self.budget, limits, workers)
                graph.spent = spent
                try:
                    for _ in graph.explore(classifier.point(first), others):
                        done = max(graph.spent / self.budget, self._used())
                        report(done, f"{len(graph.points())} points, {graph.spent} searches")
                    break
                except AsymmetryError:
                    log_fallback("a smaller group, since the mesh breaks a symmetry")
                    spent = graph.spent
                    others += [Iterate(p.x, p.row.residual, p.row.steps) for p in graph.points()]
        return graph

    def _used(self) -> float:
        return (monotonic() - self._began) / self.seconds


def first_root(functional: Functional, x: Array) -> Iterate:
    """The critical point that Newton's method reaches from a start, or else a descent."""
    with contextlib.suppress(ConvergenceError):
        return find_root(functional, x)
    log_fallback("a descent from the start of a landscape")
    try:
        return lbfgs(functional, x, 0.0)
    except ConvergenceError:
        raise ConvergenceError(
            "Neither Newton's method nor a descent leads from start to a critical point. "
            "Start from a solution, such as one of search_extension."
        ) from None
