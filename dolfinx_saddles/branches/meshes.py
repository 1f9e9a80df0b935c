"""The mesh along a branch: refined where `tol` asks for it, and built anew when it is wasteful.

Everything here is collective.
"""

from collections.abc import Callable
from typing import cast

import numpy as np

from ..adaptivity.coarsen import coarsen, wastefulness
from ..adaptivity.plan import Plan
from ..adaptivity.record import Row
from ..adaptivity.refine import Refinement, remeshed
from ..discretization.protocol import Varying
from ..geometry.cells import total_cells
from ..support.errors import ConvergenceError
from ..support.parallel import Array, root_sum
from .course import Course
from .soft import Footing, Modes
from .station import Station

Solver = Callable[[Footing, Array, Array], Station]
"""Solves on a new mesh, from the old station's place and tangent."""

# Refinement aims at this share of tol, so that a mesh serves for some steps,
_AIM = 0.75
# and with Dörfler's share this high it needs few rounds.
_THETA = 0.7
# A mesh is rebuilt when its excess over an ideal one has grown by this factor from a usual one,
_STALE, _USUAL = 2.0, 1.5
# and the new one is kept if it has no more than this share of the cells.
_WORTHWHILE = 0.8
# An eigenvalue needs resolving if it is within so many of its errors from zero.
_UNSURE = 6
# A state below this share of its unit is rounding noise around zero.
_FAINT = 1e-7


class Meshes:
    """Adapts the mesh of one direction of a branch."""

    def __init__(self, course: Course) -> None:
        assert course.problem is not None
        self._coarsest, self._tol = course.problem, course.tol
        limits = course.max_cells, _THETA, False, course.cell_limit
        self._plan = Plan(course.problem, course.tol, *limits)
        self._aim = Plan(course.problem, course.tol and _AIM * course.tol, *limits)
        self.adaptive, self._least_waste = self._plan.adaptive, _USUAL

    def resolved(self, station: Station, solve: Solver) -> Station:
        """The station, on a finer mesh if its own does not do."""
        rows: list[Row] = []
        while self.adaptive:
            squares = _indicators(station)
            space, estimate = station.soft.state.space, root_sum(station.family.comm, squares)
            rows.append(Row(space.cells, space.size, 0.0, estimate, 1.0, 0.0, 0, 1.0))
            good = self._plan.progress(rows[-1]) >= 1 or not estimate
            if good and (len(rows) == 1 or self._aim.progress(rows[-1]) >= 1):
                break
            try:
                marked = (self._aim if good else self._plan).mark(squares, rows)
            except ConvergenceError:
                if good:
                    break
                raise
            refinement = Refinement(space, marked)
            x = refinement.state(station.soft.state.x)
            station = solve(*_carried(station, refinement.space, x, refinement.variation))
        return station

    def coarsened(self, station: Station, solve: Solver) -> Station | None:
        """The station on a mesh with far fewer cells, if its own has grown wasteful."""
        space, x = station.soft.state.space, station.soft.state.x
        if not self.adaptive or space.cells <= total_cells(self._coarsest.mesh):
            return None
        estimate = root_sum(space.comm, squares := _indicators(station))
        aim = _AIM * self._tol if self._tol else estimate
        waste = wastefulness(space, squares, estimate / aim if aim else 0.0)
        self._least_waste = min(waste, self._least_waste)
        if waste <= _STALE * self._least_waste or not aim:
            return None
        self._least_waste = min(waste, space.cells)
        # At this error in L² the mesh is somewhat too coarse, and the estimate finishes it.
        allowed = aim ** (1 + 1 / space.problem.degree) * station.family.units[0]
        if (problem := coarsen(self._coarsest, space.function(x), allowed)) is None:
            return None
        try:
            coarse = cast(Varying, remeshed(space, problem))
            new = self.resolved(solve(*carried(station, coarse)), solve)
        except ConvergenceError:
            return None
        if new.family.space.cells > _WORTHWHILE * space.cells:
            return None
        self._least_waste = min(waste * new.family.space.cells / space.cells, _STALE * _USUAL)
        return new


def carried(station: Station, space: Varying) -> tuple[Footing, Array, Array]:
    """A station's footing, place and tangent on any other mesh."""
    old, x = station.soft.state.space, station.soft.state.x
    space = space.varied(station.family.numbers(station.place))

    def variation(v: Array) -> Array:
        return space.variation(old.function(v, variation=True), "a mode")

    return _carried(station, space, space.state(old.function(x), "a state"), variation)


def _carried(
    station: Station, space: Varying, x: Array, variation: Callable[[Array], Array]
) -> tuple[Footing, Array, Array]:
    old, soft = station.family, station.soft
    place = np.append(x, old.values(station.place))
    tangent = np.append(variation(old.unknowns(station.tangent)), old.values(station.tangent))
    neutral, kernel = (
        np.array([variation(v) for v in modes.vectors]).reshape(modes.number, len(x))
        for modes in (soft.neutral, soft.kernel)
    )
    return Footing(old.on(space, place), neutral, kernel, kernel[:0]), place, tangent


def _indicators(station: Station) -> Array:
    """Relative and squared: those of the state, and of modes that decide an event or the index."""
    soft, family = station.soft, station.family
    space, x = soft.state.space, soft.state.x
    squares = space.estimate(x)
    faint = _FAINT * family.units[0] * np.sqrt(np.min(soft.others.joined(soft.kernel).sizes))
    squares = squares / norm**2 if (norm := space.norm(x)) > faint else 0 * squares
    others = soft.others
    # Refinement lowers eigenvalues, so it is the least positive one that may yet turn negative.
    next_ones = np.flatnonzero(others.values > 0)[:1]
    unsure = others.doubtful
    # A mesh that has none lacks the mode that comes next.
    unsure[-1:] |= not len(next_ones)
    for i in next_ones:
        unsure[i] |= others.values[i] <= _UNSURE * soft.error(others, i)
    modes: Modes = soft.kernel.joined(others.take(unsure))
    for value, vector, size in zip(*modes[:3], strict=True):
        squares = squares + np.add(*soft.hessian.indicators(value, vector)) / size / modes.number
    return squares
