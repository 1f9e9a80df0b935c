"""Critical points on one discretization, and on ever finer ones. Everything here is collective.

The error of a determinant comes from the short waves that are left out, wherever two states differ.
No indicator of the states shows that, so meshes are refined uniformly. That also lets the error
expand in powers of the width.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..adaptivity.mark import dorfler
from ..algebra.factors import OPTIONS as FACTOR_OPTIONS
from ..algebra.petsc_options import PetscOptions
from ..core.states import norm_scale
from ..discretization.base import Discretization
from ..discretization.factory import discretize, most_modes
from ..discretization.origin import origin_of
from ..energy.problem import Problem
from ..geometry.cells import owned_cells, total_cells
from ..results import CriticalPoint
from ..support.parallel import Array, root_sum


@dataclass(frozen=True)
class LevelOptions:
    """The tuning constants of the sequence of discretizations. Tuples go by the dimension.

    Attributes:
        most_unknowns: The largest sparse matrix that one rank factorises; it takes some 4 GB.
        most_dense: The largest dense one, of a series. It takes 1 GB on each rank.
        growth: The factor on the number of modes along each axis.
        least_modes: The number of modes below which no expansion in their inverse holds.
        truncation: The first series may lack this fraction of a state's norm.
        resolution: The relative estimate that a point may have on the first mesh.
        theta: Dörfler's fraction, for the refinement towards such a mesh.
    """

    most_unknowns: tuple[int, ...] = (100_000, 1_200_000, 300_000)
    most_dense: int = 8000
    growth: tuple[float, ...] = (2.0, 1.4, 1.25)
    least_modes: tuple[int, ...] = (16, 8, 6)
    truncation: float = 0.02
    resolution: float = 0.3
    theta: float = 0.7


OPTIONS = LevelOptions()


class Level(NamedTuple):
    """One discretization.

    Attributes:
        width: The mesh width or the shortest wave length, to any scale.
        states: A guess for each point. The caller replaces them by the solutions.
        is_coarser: Whether the points were found on a finer discretization.
    """

    functional: Discretization
    width: float
    states: list[Array]
    is_coarser: bool = False


def levels(
    problem: Problem, points: Sequence[CriticalPoint], options: PetscOptions, cell_limit: int
) -> Iterator[Level]:
    """Discretizations for all the points, until the next would pass a limit."""
    if points[0].series is None:
        return _meshes(problem, points, options, cell_limit)
    return _series(points, options)


def _meshes(
    problem: Problem, points: Sequence[CriticalPoint], options: PetscOptions, cell_limit: int
) -> Iterator[Level]:
    problem.data.require_refinable()
    functional = discretize(problem, options, origin=_origin(points))
    functional, width = _resolving(functional, points), 1.0
    states = [functional.state(point, "a point") for point in points]
    functional, dim = functional.fitted(*states), problem.mesh.topology.dim
    ranks = min(functional.comm.size, FACTOR_OPTIONS.useful_ranks)
    most = OPTIONS.most_unknowns[dim - 1] * math.sqrt(ranks)
    while functional.space.size <= most:
        yield Level(functional, width, states)
        if 2**dim * functional.space.size > most or 2**dim * functional.space.cells > cell_limit:
            return
        transfer = functional.refine(np.ones(owned_cells(functional.problem.mesh), dtype=bool))
        functional, states, width = transfer.functional, [*map(transfer.state, states)], width / 2


def _resolving(functional: Discretization, points: Sequence[CriticalPoint]) -> Discretization:
    """Refine a mesh adaptively, until it roughly resolves the points of finer ones."""
    for point in points:
        allowed = max(OPTIONS.resolution * point.history["deviation"][-1], point.estimate)
        most = functional.space.cells + total_cells(point.problem.mesh)
        while point.problem.mesh is not functional.problem.mesh and functional.space.cells < most:
            x = functional.state(point, "a point")
            squares, noise = functional.fitted(x).error_indicators(x), norm_scale(functional, x)
            if root_sum(functional.comm, squares) <= allowed + OPTIONS.truncation * noise:
                break
            marked = dorfler(functional.comm, squares, OPTIONS.theta)
            functional = functional.refine(marked).functional
    return functional


def _series(points: Sequence[CriticalPoint], options: PetscOptions) -> Iterator[Level]:
    """Dense determinants are costly, so the first series is the shortest that serves."""
    problem, origin = points[0].problem, _origin(points)
    dim, given = problem.mesh.topology.dim, max(w.series.modes for w in points if w.series)
    growth, most = OPTIONS.growth[dim - 1], (OPTIONS.most_dense / problem.components) ** (1 / dim)
    own = discretize(problem, options, given, origin=origin)
    originals = [own.state(point, "a point") for point in points]
    modes, is_resolved = OPTIONS.least_modes[dim - 1], False
    while modes <= min(round(most), most_modes(problem)):
        functional = discretize(problem, options, modes, origin=origin)
        states = [functional.space.to_vector(point, "a point") for point in points]
        is_resolved = (
            is_resolved or modes >= given or _represents(functional, states, own, originals)
        )
        if is_resolved:
            states = [*map(functional.constrained, states)]
            yield Level(functional.fitted(*states), 1 / modes, states, modes < given)
        modes = 2 * round(growth * modes / 2)


def _represents(
    coarse: Discretization, states: list[Array], fine: Discretization, originals: list[Array]
) -> bool:
    """Whether the states of a short series are near those of a longer one."""
    for x, original in zip(states, originals, strict=True):
        lost = fine.space.to_vector(coarse.space.to_series(x), "a point") - original
        if fine.metric.norm(lost) > OPTIONS.truncation * norm_scale(fine, original):
            return False
    return True


def _origin(points: Sequence[CriticalPoint]) -> Array:
    return np.mean([origin_of(point.problem, point, "a point") for point in points], axis=0)
