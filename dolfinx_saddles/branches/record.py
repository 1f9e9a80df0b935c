"""What is kept of a station: a row of numbers, its values, and at an event a critical point."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from ..adaptivity.record import Iterate
from ..energy.expressions import Expression
from ..energy.problem import Problem
from ..energy.stage import Opened, Stage
from ..geometry.packing import owned_values
from ..geometry.series import Series, remember
from ..results import CriticalPoint
from ..stationary.acceptance import accept
from ..stationary.morse import MOST_LISTED
from ..support.parallel import Array, largest, root_sum
from ..symmetry.continuous import symmetry_modes
from .course import Course
from .station import Station

# The last is that of a diagram's CSV file.
COLUMNS = (
    "parameter",
    "second",
    "energy",
    "index",
    "nullity",
    "norm",
    "max",
    "cells",
    "estimate",
    "branch",
)


@dataclass(frozen=True, eq=False)
class Event:
    """A point of a branch at which the Hessian is singular.

    Attributes:
        kind: "fold" or "branch".
        parameter: The value at which it lies.
        multiplicity: The number of eigenvalues that are zero here, and not all along the branch.
        point: The solution; its index leaves those out, and its nullity counts them.
        name: The parameter's.
    """

    kind: str
    parameter: float
    multiplicity: int
    point: CriticalPoint = field(repr=False)
    name: str = field(repr=False)


class Record(NamedTuple):
    """One point of a branch.

    Attributes:
        values: This rank's share of u, on the mesh `stage`.
        doubt: The least eigenvalue that is not neutral but within its error of zero, as a share of
            its mode's size; infinite if there is none.
        series: What the values interpolate, with `spectral`.
    """

    row: dict[str, Any]
    stage: Stage
    values: Array
    event: Event | None = None
    doubt: float = math.inf
    series: Series | None = None

    def function(self, opened: Opened) -> fem.Function:
        """Its state, on its stage. Collective."""
        return remember(opened.function(self.values), self.series)

    @property
    def numbers(self) -> list[float]:
        """The values of the parameters."""
        return [self.row[name] for name in COLUMNS[:2] if name in self.row]


class Recorder:
    """Makes records, which share the stage of a mesh. Collective."""

    def __init__(self, course: Course, measures: Mapping[str, Expression]) -> None:
        assert course.problem is not None
        self._course, self._measures = course, measures
        self._own = course.problem.mesh, Stage.of(course.problem, first=True)
        self._last = self._own

    def __call__(self, station: Station) -> Record:
        """The record of a station."""
        soft, (place, space, x, _) = station.soft, station.soft.state
        values, series = owned_values(space.function(x)).copy(), space.series(x)
        row: dict[str, Any] = dict(zip(COLUMNS, station.family.values(place), strict=False))
        row |= {
            "energy": float(space.energy(x)),
            "index": soft.index,
            "nullity": soft.nullity,
            "norm": space.norm(x),
            "max": series.largest()
            if series
            else largest(space.comm, np.linalg.norm(values, axis=1)),
            "cells": space.cells,
        }
        if self._course.tol or self._course.max_cells or series:
            row["estimate"] = root_sum(space.comm, space.estimate(x))
        row |= {name: m for name, m in space.multipliers(x).items() if name not in COLUMNS}
        row |= {name: space.integral(density, x) for name, density in self._measures.items()}
        event = None
        if station.kind:
            name, count = station.family.parameters[-1].name, soft.kernel.number
            event = Event(station.kind, float(place[-1]), count, singular_point(station), name)
        shares = np.abs(soft.others.values) / soft.others.sizes
        doubt = float(shares[soft.others.doubtful].min(initial=math.inf))
        return Record(row, self._stage(space.problem), values, event, doubt, series)

    def _stage(self, problem: Problem) -> Stage:
        if problem.mesh is self._own[0]:
            return self._own[1]
        if problem.mesh is not self._last[0]:
            self._last = problem.mesh, Stage.of(problem, first=False)
        return self._last[1]


def singular_point(station: Station) -> CriticalPoint:
    """The critical point of a station that has a kernel. Collective."""
    soft, (_, space, x, gradient) = station.soft, station.soft.state
    null = np.vstack([soft.kernel.vectors, soft.neutral.vectors])
    solution = accept(space, Iterate(x, space.metric.dual_norm(gradient), 0), kernel=null)
    explained = soft.kernel.number + len(symmetry_modes(space, x, null))
    listed = min(soft.index + soft.nullity + 1, MOST_LISTED)
    near = np.sort(np.concatenate([m.values for m in (soft.neutral, soft.kernel, soft.others)]))
    whole = not soft.beyond and len(near) >= listed
    return replace(
        solution.result(space),
        index=soft.index,
        nullity=soft.nullity,
        unresolved=max(soft.nullity - explained, 0),
        eigenvalues=near[:listed] if whole else soft.hessian.lowest(listed)[0],
        counted=soft.hessian.counted,
    )


def checked_measures(problem: Problem, measures: Any) -> dict[str, Expression]:
    """The densities of the columns that a user adds."""
    if measures is None:
        return {}
    if not isinstance(measures, Mapping) or not all(isinstance(name, str) for name in measures):
        raise TypeError("measures must be a dict such as {'mass': lambda u, x: u}.")
    if taken := [name for name in measures if name in COLUMNS]:
        raise ValueError(f"The history has a column {taken[0]!r}; give the measure another name.")
    density = problem.terms.density
    return {name: density.local(f"The measure {name}", f, order=1) for name, f in measures.items()}
