"""One search of a landscape on one discretization, from its start to its result."""

import contextlib
import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from time import monotonic

from mpi4py import MPI

import numpy as np

from ...adaptivity.record import Iterate
from ...discretization import discretize_about
from ...discretization.protocol import Discretization
from ...results import CriticalPoint, Landscape
from ...support.errors import ConvergenceError
from ...support.parallel import Array, anywhere, lasting
from ...support.progress import progress
from ...symmetry.action import GroupAction, Subgroup
from ...symmetry.continuous import share_generators
from ...symmetry.finite import FiniteGroup, finite_group
from ..iterations.descent import lbfgs
from ..iterations.roots import find_root
from ..ordering import ascending
from ..solution_set import SolutionSet
from .atlas import Atlas, Stop
from .expedition import Limits
from .orbits import AsymmetryError, Surveyor


def ordered(
    points: list[CriticalPoint], edges: Iterable[tuple[int, int]], exhausted: bool
) -> Landscape:
    """The landscape with its points by falling index and energy."""
    order = sorted(ascending([-w.energy for w in points]), key=lambda i: -(points[i].index or 0))
    edges = sorted((order.index(a), order.index(b)) for a, b in edges)
    degenerate = any(w.nullity for w in points)
    characteristic = None if degenerate else sum((-1) ** (w.index or 0) for w in points)
    return Landscape([points[i] for i in order], edges, characteristic, exhausted)


@dataclass
class Searcher:
    """Searches within a budget for each call, and within `seconds` for all. Collective.

    Attributes:
        stop: What has ended the last search early.
    """

    budget: int
    max_index: float = math.inf
    seconds: float = math.inf
    stop: Stop | None = None
    _began: float = field(default_factory=lambda: monotonic())

    def __call__(self, space: Discretization, starts: list[Array]) -> Landscape:
        """From the first of some states; the others are near further points."""
        space, starts = _centred(space, starts)
        ranks, replica, group = space.problem.terms.comm, space.replica(), finite_group(space)
        if replica is None:
            atlas = self._explored(space, starts, group, lasting(MPI.COMM_SELF))
            solutions = [p.solution for p in atlas.points()]
        else:
            share_generators(space, replica.space)
            atlas = self._explored(replica.space, [*map(replica.there, starts)], group, ranks)
            solutions = [replace(p.solution, x=replica.back(p.x)) for p in atlas.points()]
        points = [solution.result(space) for solution in solutions]
        self.stop = atlas.stop
        return ordered(points, atlas.edges(), atlas.stop is not None or atlas.passed)

    def _explored(
        self, space: Discretization, starts: list[Array], group: FiniteGroup, ranks: MPI.Intracomm
    ) -> Atlas:
        first, others = _first_root(space, starts[0]), []
        for x in starts[1:]:
            with contextlib.suppress(ConvergenceError):
                others.append(find_root(space, x))
        solutions = SolutionSet(space, orbits=True)
        limits = Limits(self.max_index)
        if math.isfinite(self.seconds):
            limits = Limits(self.max_index, True, lambda: anywhere(space.comm, self._used() >= 1))
        with progress(
            space.problem.terms.comm if ranks.size == 1 else ranks, "landscape"
        ) as report:
            # If the mesh breaks a symmetry, a smaller group goes on from what has been found.
            for subgroup in Subgroup:
                surveyor = Surveyor(space, solutions, GroupAction(space, group, subgroup))
                atlas = Atlas(surveyor, self.budget, limits, ranks)
                try:
                    for _ in atlas.explore(surveyor.point(first), *others):
                        done = max(atlas.spent / self.budget, self._used())
                        report(done, f"{len(atlas.points())} points, {atlas.spent} searches")
                    break
                except AsymmetryError:
                    others += [Iterate(p.x, p.row.residual, p.row.steps) for p in atlas.points()]
        return atlas

    def _used(self) -> float:
        return (monotonic() - self._began) / self.seconds


def _centred(space: Discretization, starts: list[Array]) -> tuple[Discretization, list[Array]]:
    """The space with the first root as its origin, unless Dirichlet data or a mean give one."""
    problem, root = space.problem, space.function(_first_root(space, starts[0]).x)
    centred, first = discretize_about(problem, root, "start", space.options, space.modes)
    if np.array_equal(centred.origin, space.origin):
        return space, [first, *starts[1:]]
    others = [centred.state(space.function(x), "a point") for x in starts[1:]]
    return centred.fitted(first), [first, *others]


def _first_root(space: Discretization, x: Array) -> Iterate:
    with contextlib.suppress(ConvergenceError):
        return find_root(space, x)
    try:
        return lbfgs(space, x, 0.0)
    except ConvergenceError:
        raise ConvergenceError(
            "Neither Newton's method nor a descent leads from start to a critical point. "
            "Start from a solution, such as one of search_extension."
        ) from None
