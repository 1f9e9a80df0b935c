"""What a solver reached on a discretization, as a row of a history and as a result."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..discretization.protocol import Discretization
from ..energy.problem import Problem
from ..results import CriticalPoint
from ..support.errors import ConvergenceError, warn
from ..support.parallel import Array, root_sum

# A metric in which the relative residual looks this many times too small is out of date.
_STALE = 10
# Each refit gains up to the solvers' ten digits, so this many span all floating point numbers.
_MOST_REFITS = 30
# A metric that smooths over a length this many times too short is refitted.
_TOO_NARROW = 30
# A state that varies by less than this fraction of its size is a constant.
_CONSTANT = 1e-9


class Iterate(NamedTuple):
    """A state, the dual norm of its residual, and the steps that it took."""

    x: Array
    residual: float
    steps: int


class Row(NamedTuple):
    """One mesh of a stationary history.

    Attributes:
        norm: The energy norm of u.
        deviation: The energy norm of u less a constant, which `tol` refers to; see `describe`.
    """

    cells: int
    unknowns: int
    energy: float
    estimate: float
    norm: float
    residual: float
    steps: int
    deviation: float


def refitted(space: Discretization, x: Array) -> Discretization:
    """The space with a metric that suits a state; the space itself if its metric still does."""
    if space.rescaled(x) is not space:
        return space.fitted(x)
    if _TOO_NARROW * space.width > np.linalg.norm(np.diff(space.corners, axis=0)):
        return space
    fitted = space.fitted(x)
    return fitted if fitted.width > _TOO_NARROW * space.width else space


def confirmed(
    space: Discretization, solve: Callable[[Discretization, Array], Iterate], iterate: Iterate
) -> tuple[Discretization, Iterate]:
    """Solve on until the residual is as small in a metric that is fitted to the result.

    The energy may be far stiffer at a guess, and in its metric any residual looks small.
    """
    for _ in range(_MOST_REFITS):
        x, residual, steps = iterate
        before, space = space, refitted(space, x)
        if space is before:
            return space, iterate
        fresh = space.metric.dual_norm(space.gradient(x))
        kept = fresh * before.norm(x) <= _STALE * residual * space.norm(x)
        if kept or space.solved(x, fresh, 0.0):
            return space, Iterate(x, fresh, steps)
        iterate = solve(space, x)
        iterate = iterate._replace(steps=steps + iterate.steps)
    raise ConvergenceError("The energy's stiffness fades as the iteration goes on.", iterate.x)


def warn_unless_elliptic(space: Discretization, x: Array) -> None:
    """A state on which ever shorter waves lower the energy has no index."""
    if not space.is_elliptic(x):
        warn(
            "At this state the energy is not convex in the gradient everywhere, so short waves "
            "lower it: the true index is infinite, and any that is given depends on the mesh."
        )


def describe(space: Discretization, iterate: Iterate, squares: Array | None = None) -> Row:
    """The row of an iterate; `squares` are its indicators, if they are known.

    A constant has nothing but rounding as its deviation, so its size stands in for that.
    """
    x, residual, steps = iterate
    estimate = root_sum(space.comm, space.estimate(x) if squares is None else squares)
    norm, deviation = space.energy_norm(x), space.deviation(x)
    if deviation <= _CONSTANT * (size := max(norm, space.norm(x))):
        deviation = size
    return Row(space.cells, space.size, space.energy(x), estimate, norm, residual, steps, deviation)


def critical_point(space: Discretization, x: Array, rows: list[Row]) -> CriticalPoint:
    """The state of the last row, as yet without its index."""
    warn_unless_elliptic(space, x)
    point = point_of(space.function(x), space.problem, rows)
    return replace(point, series=space.series(x), multipliers=space.multipliers(x))


def point_of(u: fem.Function, problem: Problem, rows: list[Row]) -> CriticalPoint:
    """A function with the figures of the last row."""
    return CriticalPoint(
        u=u,
        problem=problem,
        energy=rows[-1].energy,
        index=None,
        nullity=None,
        eigenvalues=np.empty(0),
        estimate=rows[-1].estimate,
        history={name: np.array([getattr(row, name) for row in rows]) for name in Row._fields},
    )
