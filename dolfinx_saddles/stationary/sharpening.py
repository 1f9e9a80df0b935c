"""Points that a search has found on one mesh, each refined on its own. All is collective."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from ..adaptivity.loop import AdaptiveRun
from ..adaptivity.plan import Plan, UnreachableError
from ..adaptivity.record import Row
from ..algebra.options import Options
from ..discretization import discretize
from ..discretization.protocol import Varying
from ..geometry.cells import owned_cells
from ..results import CriticalPoint
from ..support.errors import ConvergenceError
from ..support.parallel import Array, dot, root_sum
from .families import in_orbit
from .iterations.roots import nearby_root
from .likeness import Likeness
from .morse import Morse, classify
from .newton import Newton

# An eigenvalue's sign is unsure within so many of its errors from zero.
_UNSURE = 6
# A point has become another one if refinement moves it by this share of its size.
_MOVED = 0.7
# Two refined points may be one if their energies agree to so many times the squared estimates,
# and if they solve to the same state on one mesh, each up to the second share of their size.
_LEVEL, _SAME = 2.0, 1e-4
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
    space = discretize(coarse.problem, options)
    x = space.state(coarse, "a point")
    run, newton = AdaptiveRun(space.fitted(x), x, plan, title), Newton()
    try:
        run.converge(newton)
        morse = _settled_index(run, plan, newton)
    except UnreachableError:
        raise
    except ConvergenceError:
        return None
    point = morse.of(run.result())
    moved = space.metric.norm(space.state(point, "a point") - x)
    return point, bool(morse.nullity) or moved <= _MOVED * space.metric.norm(x) or not x.any()


def _settled_index(run: AdaptiveRun, plan: Plan, newton: Newton) -> Morse:
    """Refine on while a mode that decides the index has neither a sure sign nor the plan's
    accuracy. A smooth state, such as zero, asks for no mesh by itself.
    """
    rows: list[Row] = []
    while True:
        morse, space = classify(run), cast(Varying, run.space)
        squares = _unsure_modes(space, run.x, morse)
        rows.append(Row(space.cells, space.size, 0.0, root_sum(space.comm, squares), 1.0, 0.0, 0))
        if not rows[-1].estimate or plan.progress(rows[-1]) >= 1:
            return morse
        run.refine(newton, plan.mark(squares, rows))
        run.converge(newton)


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
    size = max(w.history["norm"][-1] for w in (a, b))
    allowed = _LEVEL * (a.estimate**2 + b.estimate**2) + _SAME**2 * (size**2 + abs(a.energy))
    if abs(a.energy - b.energy) > allowed or (a.index, a.nullity) != (b.index, b.nullity):
        return False
    space = discretize(a.problem, options)
    x, other = space.state(a, "a point"), space.state(b, "a point")
    space = space.fitted(x)
    if space.metric.norm(x - other) <= 2 * (a.estimate + b.estimate) + _SAME * size:
        root = nearby_root(space, other, 0.0, size)
        return root is None or space.metric.norm(root.x - x) <= a.estimate + _SAME * size
    return bool(orbits and a.nullity) and in_orbit(space, x, other, Likeness(space))
