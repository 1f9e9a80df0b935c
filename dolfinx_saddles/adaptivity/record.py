"""What a solver reached on a discretization, as a row of a history and as a result."""

from typing import NamedTuple

import numpy as np

from ..discretization.protocol import Discretization
from ..results import CriticalPoint
from ..support.parallel import Array, root_sum


class Iterate(NamedTuple):
    """A state, the dual norm of its residual, and the steps that it took."""

    x: Array
    residual: float
    steps: int


class Row(NamedTuple):
    """One mesh of a stationary history."""

    cells: int
    unknowns: int
    energy: float
    estimate: float
    norm: float
    residual: float
    steps: int


def describe(space: Discretization, iterate: Iterate, squares: Array | None = None) -> Row:
    """The row of an iterate; `squares` are its indicators, if they are known."""
    x, residual, steps = iterate
    estimate = root_sum(space.comm, space.estimate(x) if squares is None else squares)
    return Row(space.cells, space.size, space.energy(x), estimate, space.norm(x), residual, steps)


def critical_point(space: Discretization, x: Array, rows: list[Row]) -> CriticalPoint:
    """The state of the last row, as yet without its index."""
    return CriticalPoint(
        u=space.function(x),
        problem=space.problem,
        energy=rows[-1].energy,
        index=None,
        nullity=None,
        eigenvalues=np.empty(0),
        estimate=rows[-1].estimate,
        history={name: np.array([getattr(row, name) for row in rows]) for name in Row._fields},
        series=space.series(x),
        multipliers=space.multipliers(x),
    )
