"""From the algorithms' solutions to the `CriticalPoint`s that users get. All is collective."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from dolfinx import fem

from ..algorithms.acceptance import Solution
from ..algorithms.adaptive import LastIterate
from ..core.adaptor import Row
from ..discretization.base import Discretization
from ..energy.nodal import SLIPS
from ..energy.problem import Problem, contact_of
from ..results import CriticalPoint
from ..support.errors import ConvergenceError, warn
from ..support.parallel import Array


def critical_point(
    functional: Discretization, solution: Solution, rows: list[Row] | None = None
) -> CriticalPoint:
    """An accepted solution as a result, with `rows` as its history if it took several meshes."""
    if not solution.determined:
        warn(
            "The Hessian is singular at this solution, and no symmetry explains that. The "
            "equations do not determine u along its null modes, as for an interface far from "
            "all walls, so the true solution may lie elsewhere along them, or not exist."
        )
    return _point(LastIterate(functional, solution.x, rows or [solution.row], solution.morse))


def with_last_point[**P, R](method: Callable[P, R]) -> Callable[P, R]:
    """Make the `last` of a function's `ConvergenceError` a `CriticalPoint`, or else `None`."""

    @functools.wraps(method)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return method(*args, **kwargs)
        except ConvergenceError as error:
            if isinstance(error.last, LastIterate | np.ndarray):
                error.last = _point(error.last) if isinstance(error.last, LastIterate) else None
            raise

    return run


def point_of(u: fem.Function, problem: Problem, rows: list[Row]) -> CriticalPoint:
    """A function with the figures of the last row of a history, as yet without an index."""
    history = {name: np.array([getattr(row, name) for row in rows]) for name in Row._fields}
    last = rows[-1]
    return CriticalPoint(u, problem, last.energy, None, None, np.empty(0), last.estimate, history)


def warn_unless_elliptic(functional: Discretization, x: Array) -> None:
    """Warn at a state whose energy ever shorter waves lower, and which so has no finite index."""
    if not functional.is_elliptic(x):
        warn(
            "At this state the energy is not convex in the gradient everywhere, so short waves "
            "lower it: the true index is infinite, and any that is given depends on the mesh."
        )


def _point(last: LastIterate[Discretization]) -> CriticalPoint:
    functional, x, rows, morse = last
    warn_unless_elliptic(functional, x)
    point = point_of(functional.space.to_function(x), functional.problem, rows)
    if (nodal := point.problem.data.nodal).unit and nodal.slips(point.u):
        warn(f"At this state, {SLIPS}")
    series, multipliers = functional.space.to_series(x), functional.named_multipliers(x)
    point = replace(
        point, series=series, multipliers=multipliers, active=contact_of(point.problem, point.u)
    )
    if morse is None:
        return point
    counts = {name: getattr(morse, name) for name in ("index", "nullity", "counted", "unresolved")}
    return replace(point, eigenvalues=np.sort(morse.values), **counts)
