"""Points that a search has found on one mesh, each refined on its own. All is collective."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from ..adaptivity.loop import AdaptiveRun
from ..adaptivity.plan import Plan, UnreachableError
from ..adaptivity.record import Iterate, Row
from ..algebra.options import Options
from ..discretization import discretize_about
from ..discretization.protocol import Varying
from ..discretization.states import extent
from ..geometry.cells import owned_cells
from ..results import CriticalPoint
from ..support.errors import ConvergenceError
from ..support.parallel import Array, dot, root_sum
from .acceptance import Solution, accept, solve_adaptively
from .iterations.roots import level_root
from .morse import Morse
from .newton import Newton
from .solution_set import SolutionSet

# An eigenvalue's sign is unsure within so many of its errors from zero.
_UNSURE = 6
# A point has become another one if refinement moves it by this share of its size.
_MOVED = 0.7
# Two refined points may be one if their energies agree to so many times the squared estimates,
# each up to the second fraction of their size, and to rounding.
_LEVEL, _SAME, _ROUNDING = 2.0, 1e-4, 1e-12
# A mode that stays at zero needs only this share of its indicator below the tolerance.
_NEUTRAL = 0.1


class Sharpened(NamedTuple):
    """What became of some points.

    Attributes:
        points: The distinct ones that remain.
        positions: For each given point its place among them; `None` if it has vanished.
        faithful: Whether each given point has stayed itself, with its index.
    """

    points: list[CriticalPoint]
    positions: list[int | None]
    faithful: list[bool]


def sharpened(
    points: Sequence[CriticalPoint], plan: Plan, options: Options, title: str, *, orbits: bool
) -> Sharpened:
    """Refine each until the plan is met; with `orbits`, images under a symmetry count as one."""
    result = Sharpened([], [], [])
    for number, coarse in enumerate(points, start=1):
        fine = _refined(coarse, plan, options, f"{title}, point {number} of {len(points)}")
        if fine is None:
            result.positions.append(None)
            result.faithful.append(False)
            continue
        point, stayed = fine
        same = (i for i, other in enumerate(result.points) if _same(point, other, options, orbits))
        position = next(same, len(result.points))
        new = position == len(result.points)
        result.points.extend([point] * new)
        result.positions.append(position)
        result.faithful.append(new and stayed and point.index == coarse.index)
    return result


def _refined(
    coarse: CriticalPoint, plan: Plan, options: Options, title: str
) -> tuple[CriticalPoint, bool] | None:
    """The point that Newton's method follows through the meshes, and whether it has stayed near."""
    space, x = discretize_about(coarse.problem, coarse, "a point", options)
    run = AdaptiveRun(space.fitted(x), x, plan, title)
    try:
        solution = _settled_index(run, plan)
    except UnreachableError:
        raise
    except ConvergenceError:
        return None
    point = solution.result(run.space, run.rows)
    moved = space.metric.norm(space.state(point, "a point") - x)
    return point, bool(point.nullity) or moved <= _MOVED * max(
        space.metric.norm(x), extent(space, x)
    )


def _settled_index(run: AdaptiveRun, plan: Plan) -> Solution:
    """Refine on while a mode that decides the index has neither a sure sign nor the plan's
    accuracy. A smooth state, such as zero, asks for no mesh by itself.
    """
    newton, rows = Newton(), list[Row]()
    while True:
        solution, space = solve_adaptively(run, newton), cast(Varying, run.space)
        squares = _unsure_modes(space, run.x, solution.spectrum)
        estimate = root_sum(space.comm, squares)
        rows.append(Row(space.cells, space.size, 0.0, estimate, 1.0, 0.0, 0, 1.0))
        if not rows[-1].estimate or plan.progress(rows[-1]) >= 1:
            return solution
        run.refine(newton, plan.mark(squares, rows))


def _unsure_modes(space: Varying, x: Array, morse: Morse) -> Array:
    """Their relative squared indicators."""
    hessian, squares = space.hessian(x), np.zeros(owned_cells(space.problem.mesh))
    last = min(morse.index + morse.nullity, len(morse.values) - 1)
    for i in range(max(min(morse.index, last) - 1, 0), last + 1):
        value, mode = morse.values[i], morse.modes[i]
        own = np.add(*hessian.indicators(value, mode))
        own /= dot(space.comm, mode, space.metric.matrix @ mode)
        neutral = morse.index <= i < morse.index + morse.nullity
        if abs(value) <= _UNSURE * hessian.error(value, mode):
            # An eigenvalue's error is the indicator's square, so a symmetry's need not meet tol.
            squares += own * (_NEUTRAL**2 if neutral else 1.0)
    return squares


def _same(a: CriticalPoint, b: CriticalPoint, options: Options, orbits: bool) -> bool:
    """Whether two points on their own meshes are one solution on the mesh of the first."""
    size = max(w.history["deviation"][-1] for w in (a, b))
    allowed = _LEVEL * (a.estimate**2 + b.estimate**2) + (_SAME * size) ** 2
    level = abs(a.energy - b.energy) <= allowed + _ROUNDING * abs(a.energy)
    if not level or (a.index, a.nullity) != (b.index, b.nullity):
        return False
    space, x = discretize_about(a.problem, a, "a point", options)
    space, other = space.fitted(x), space.state(b, "a point")
    near = space.metric.norm(x - other) <= 2 * (a.estimate + b.estimate) + _SAME * size
    if not near and not (orbits and a.nullity):
        return False
    try:
        root = level_root(space, other, 0.0, size) or Iterate(other, math.nan, 0)
        pair = accept(space, Iterate(x, math.nan, 0)), accept(space, root)
    except ConvergenceError:
        return near
    return SolutionSet(space, orbits=orbits).same(*pair)
