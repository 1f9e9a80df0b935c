"""What is kept of a state: its row of the history, the values of u, and any event."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ...algorithms.acceptance import accept
from ...algorithms.history import Iterate
from ...algorithms.morse import MAX_LISTED_INDEX
from ...discretization.base import UNRESOLVED
from ...energy.expressions import Expression
from ...energy.packing import PackedProblem, UnpackedProblem
from ...energy.problem import Problem, integrand_of
from ...geometry.packing import owned_values
from ...geometry.series import Series, attach_series
from ...results import CriticalPoint
from ...stationary.points import critical_point
from ...support.parallel import Array, root_sum
from ..bifurcations.unfolding import true_multiplicity
from ..problem import ContinuationProblem
from ..stepping.state import ContinuationState

# The columns of the library itself. The last is that of a diagram's CSV file.
COLUMNS = (
    *("parameter", "second", "energy", "index", "nullity"),
    *("norm", "max", "cells", "estimate", "branch"),
)

_packed_problems: WeakKeyDictionary[Mesh, PackedProblem] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Event:
    """A point of a branch at which the Hessian is singular.

    Attributes:
        kind: "fold" or "branch".
        parameter: The value at which it lies.
        multiplicity: The number of eigenvalues that are zero here, and not all along the branch.
        point: The solution; its index leaves those out, and its nullity counts them.
        name: The name of the parameter.
    """

    kind: str
    parameter: float
    multiplicity: int
    point: CriticalPoint = field(repr=False)
    name: str = field(repr=False)


class Record(NamedTuple):
    """One point of a branch. The attributes after `series` are not saved.

    Attributes:
        values: This rank's part of u, on the mesh `packed`.
        series: What the values interpolate, with `spectral`.
        symmetries: The number of its symmetry modes.
        cluster: At a branch point, its multiplicity before the mesh has split it.
        width: At a branch point that the mesh has split, the range of λ that its parts cover.
        resolved: Whether `spectral` resolves the state and its index, or the mesh an event's state.
    """

    row: dict[str, Any]
    packed: PackedProblem
    values: Array
    event: Event | None = None
    series: Series | None = None
    symmetries: int = 0
    cluster: int = 0
    width: float = 0.0
    resolved: bool = True

    def function(self, packed: UnpackedProblem) -> fem.Function:
        """The state as a function on its unpacked mesh. Collective."""
        return attach_series(packed.function(self.values), self.series)

    @property
    def is_singular(self) -> bool:
        """Whether the Hessian has a null mode that no continuous symmetry explains."""
        return bool(self.row["nullity"] > self.symmetries)

    @property
    def parameters(self) -> list[float]:
        """The values of the parameters."""
        return [self.row[name] for name in COLUMNS[:2] if name in self.row]

    @property
    def parameter(self) -> float:
        """The value λ of the parameter that runs through the span."""
        return self.parameters[-1]


class Recorder:
    """Makes records; those on one mesh refer to one `PackedProblem`. Collective."""

    def __init__(self, problem: ContinuationProblem, measures: Mapping[str, Expression]) -> None:
        self._problem, self._measures = problem, measures
        self._own = problem.initial.mesh, PackedProblem.of(problem.initial, first=True)

    def __call__(self, state: ContinuationState) -> Record:
        """The record of a state."""
        eigenspace, (point, functional, x, _) = state.eigenspace, state.eigenspace.at
        space, comm = functional.space, functional.comm
        values, series = owned_values(space.to_function(x)).copy(), space.to_series(x)
        row = identifying_columns(state) | {
            "norm": functional.energy_norm(x),
            "max": space.largest(x),
            "cells": space.cells,
        }
        if self._problem.adaptive or series:
            row["estimate"] = root_sum(comm, functional.error_indicators(x))
        columns = multiplier_columns(functional.constraints.names, self._measures)
        row |= {columns[name]: m for name, m in functional.named_multipliers(x).items()}
        row |= {name: functional.integral(density, x) for name, density in self._measures.items()}
        packed, symmetries = self._packed(functional.problem), eigenspace.symmetry.number
        record = Record(row, packed, values, None, series, symmetries)
        if series:
            rough = row["estimate"] > UNRESOLVED * max(functional.deviation(x), state.noise)
            record = record._replace(resolved=not rough and functional.index_error(x) <= UNRESOLVED)
        if state.kind:
            name, count = self._problem.parameter.name, eigenspace.multiplicity
            event = Event(state.kind, float(point[-1]), count, singular_point(state), name)
            size = true_multiplicity(eigenspace) if state.kind == "branch" else 0
            record = record._replace(event=event, cluster=size)
            if not series:
                # An event whose estimate exceeds its state may be one of the mesh alone.
                allowed = max(event.point.history["deviation"][-1], state.noise)
                record = record._replace(resolved=not event.point.estimate > allowed)
        return record

    def _packed(self, problem: Problem) -> PackedProblem:
        if problem.mesh is self._own[0]:
            return self._own[1]
        if problem.mesh not in _packed_problems:
            _packed_problems[problem.mesh] = PackedProblem.of(problem, first=False)
        return _packed_problems[problem.mesh]


def identifying_columns(state: ContinuationState) -> dict[str, Any]:
    """The first columns of a state's row: its parameters, energy, index and nullity."""
    own, (point, functional, x, _) = state.eigenspace, state.eigenspace.at
    row: dict[str, Any] = dict(zip(COLUMNS, state.system.values(point), strict=False))
    return row | {"energy": float(functional.value(x)), "index": own.index, "nullity": own.nullity}


def unpacked(
    record: Record, problem: Problem | None, open_problems: Iterable[Problem]
) -> UnpackedProblem:
    """A record's mesh, which is rebuilt unless one of the `open_problems` is on it."""
    for own in open_problems:
        if _packed_problems.get(own.mesh) is record.packed:
            return UnpackedProblem.of(own)
    return record.packed.unpacked(problem)


def singular_point(state: ContinuationState) -> CriticalPoint:
    """The critical point of a state that has a kernel. Collective."""
    eigenspace, (_, functional, x, residual) = state.eigenspace, state.eigenspace.at
    modes, symmetry = eigenspace.modes, eigenspace.symmetry
    null = np.vstack([modes.vectors[eigenspace.kernel | (modes.signs == 0)], symmetry.vectors])
    solution = accept(functional, Iterate(x, functional.metric.dual_norm(residual), 0), kernel=null)
    listed = min(eigenspace.index + eigenspace.nullity + 1, MAX_LISTED_INDEX)
    near = np.sort(np.concatenate([modes.values, symmetry.values]))
    complete = not eigenspace.below and len(near) >= listed
    return replace(
        critical_point(functional, solution),
        index=eigenspace.index,
        nullity=eigenspace.nullity,
        unresolved=eigenspace.nullity - eigenspace.multiplicity - symmetry.number,
        eigenvalues=near[:listed] if complete else eigenspace.hessian.eigenpairs(listed)[0],
        counted=eigenspace.hessian.counted,
    )


def multiplier_columns(constraints: Iterable[str], measures: Iterable[str]) -> dict[str, str]:
    """The column of each constraint's multiplier; a name that is taken gets a prefix."""
    columns = {name: name for name in constraints}
    others = {*COLUMNS, *measures}
    for name in [name for name in columns if name in others]:
        column = name
        while column in others or column in columns.values():
            column = "multiplier_" + column
        columns[name] = column
    return columns


def checked_measures(problem: Problem, measures: Any) -> dict[str, Expression]:
    """The densities of the columns that a user adds."""
    if measures is None:
        return {}
    if not isinstance(measures, Mapping) or not all(isinstance(name, str) for name in measures):
        raise TypeError("measures must be a dict such as {'mass': lambda u, x: u}.")
    if taken := [name for name in measures if name in COLUMNS]:
        raise ValueError(f"The history has a column {taken[0]!r}; give the measure another name.")
    return {name: integrand_of(problem, f"The measure {name}", f) for name, f in measures.items()}
