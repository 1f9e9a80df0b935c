"""The points of a search on one mesh, each refined on a mesh of its own. All is collective."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..adaptivity.adaptor import MeshAdaptor
from ..algebra.petsc_options import PetscOptions
from ..algorithms.acceptance import Solution, accept
from ..algorithms.adaptive import AdaptiveRun
from ..algorithms.history import Iterate
from ..algorithms.iterations.newton import nearby_or_equal_energy_root
from ..algorithms.morse import Morse
from ..algorithms.newton_solver import NewtonSolver
from ..algorithms.solution_set import SolutionSet
from ..core.adaptor import Row, adaptive_loop
from ..core.states import norm_scale
from ..discretization.base import Discretization
from ..discretization.factory import discretize_about
from ..geometry.cells import owned_cells
from ..results import CriticalPoint
from ..support.errors import ConvergenceError, UnreachableError
from ..support.parallel import Array, dot, root_sum
from ..support.progress import logger
from .points import critical_point


@dataclass(frozen=True)
class SolutionRefinementOptions:
    """The tuning constants for following solutions to finer meshes.

    Attributes:
        unsure: An eigenvalue's sign is unsure within this multiple of its estimated error from
            zero.
        null_weight: The weight of a null mode's indicator. Its eigenvalue's error is the square of
            that, so it need not meet `tol`.
        moved: A point has become another one if refinement moves it by this fraction of its norm.
        level: Two points may be one if their energies differ by at most
            level (η₁² + η₂²) + (same ‖u‖)² + rounding |E|, with their error estimates η.
        same: The relative distance of two copies of one discrete solution.
        rounding: The relative rounding error of an energy.
    """

    unsure: int = 6
    null_weight: float = 0.1
    moved: float = 0.7
    level: float = 2.0
    same: float = 1e-4
    rounding: float = 1e-12


OPTIONS = SolutionRefinementOptions()


class RefinedSolutions(NamedTuple):
    """What became of some points.

    Attributes:
        points: The distinct ones that remain.
        positions: For each given point its place among them; `None` if it has vanished.
        unchanged: Whether each given point has stayed itself, with its index.
    """

    points: list[CriticalPoint]
    positions: list[int | None]
    unchanged: list[bool]


def refine_solutions(
    points: Sequence[CriticalPoint],
    adaptor: MeshAdaptor,
    options: PetscOptions,
    title: str,
    *,
    orbits: bool,
) -> RefinedSolutions:
    """Refine each point to the adaptor's goal; with `orbits`, symmetric images count as one."""
    result = RefinedSolutions([], [], [])
    for number, coarse in enumerate(points, start=1):
        fine = _refined(coarse, adaptor, options, f"{title}, point {number} of {len(points)}")
        if fine is None:
            result.positions.append(None)
            result.unchanged.append(False)
            continue
        point, stayed = fine
        same = (i for i, other in enumerate(result.points) if _same(point, other, options, orbits))
        position = next(same, len(result.points))
        new = position == len(result.points)
        if new:
            result.points.append(point)
        result.positions.append(position)
        result.unchanged.append(new and stayed and point.index == coarse.index)
    return result


def _refined(
    coarse: CriticalPoint, adaptor: MeshAdaptor, options: PetscOptions, title: str
) -> tuple[CriticalPoint, bool] | None:
    """The point that Newton's method follows through the meshes, and whether it has stayed near."""
    functional, x = discretize_about(coarse.problem, coarse, "a point", options)
    run = AdaptiveRun[Discretization](functional.fitted(x), x, adaptor, title)
    try:
        solution = _with_resolved_index(run)
    except UnreachableError:
        raise
    except ConvergenceError as error:
        logger.debug("%s is dropped: %s", title, error)
        return None
    point = critical_point(run.functional, solution, run.rows)
    moved = functional.metric.norm(functional.state(point, "a point") - x)
    size = max(functional.metric.norm(x), norm_scale(functional, x))
    return point, bool(point.nullity) or moved <= OPTIONS.moved * size


def _with_resolved_index(run: AdaptiveRun[Discretization]) -> Solution:
    """Refine also for each mode near zero that has neither a sure sign nor the accuracy `tol`.

    A smooth state, such as zero, asks for no finer mesh by itself.
    """
    solutions = []

    def solve_and_estimate() -> tuple[Discretization, Array, Row]:
        solutions.append(solution := run.solve(NewtonSolver()))
        functional = run.functional
        indicators = _unsure_modes(functional, solution.x, solution.spectrum)
        estimate = root_sum(functional.comm, indicators)
        return functional, indicators, Row.relative(functional, estimate)

    adaptive_loop(run.adaptor, solve_and_estimate, run.carry, [])
    return solutions[-1]


def _unsure_modes(functional: Discretization, x: Array, morse: Morse) -> Array:
    """The sum of the relative squared indicators of the modes whose eigenvalue's sign is unsure."""
    hessian, squares = functional.hessian(x), np.zeros(owned_cells(functional.problem.mesh))
    last = min(morse.index + morse.nullity, len(morse.values) - 1)
    for i in range(max(min(morse.index, last) - 1, 0), last + 1):
        value, mode = morse.values[i], morse.modes[i]
        own = np.add(*hessian.indicators(value, mode))
        own /= dot(functional.comm, mode, functional.metric.matrix @ mode)
        neutral = morse.index <= i < morse.index + morse.nullity
        if abs(value) <= OPTIONS.unsure * hessian.error(value, mode):
            # An eigenvalue's error is the indicator's square, so a symmetry's need not meet tol.
            squares += own * (OPTIONS.null_weight**2 if neutral else 1.0)
    return squares


def _same(a: CriticalPoint, b: CriticalPoint, options: PetscOptions, orbits: bool) -> bool:
    """Whether two points on their own meshes are one solution on the mesh of the first."""
    size = max(w.history["deviation"][-1] for w in (a, b))
    allowed = OPTIONS.level * (a.estimate**2 + b.estimate**2) + (OPTIONS.same * size) ** 2
    level = abs(a.energy - b.energy) <= allowed + OPTIONS.rounding * abs(a.energy)
    if not level or (a.index, a.nullity) != (b.index, b.nullity):
        return False
    functional, x = discretize_about(a.problem, a, "a point", options)
    functional, other = functional.fitted(x), functional.state(b, "a point")
    near = functional.metric.norm(x - other) <= 2 * (a.estimate + b.estimate) + OPTIONS.same * size
    if not near and not (orbits and a.nullity):
        return False
    try:
        root = nearby_or_equal_energy_root(functional, other, 0.0, size)
        first, second = Iterate(x, math.nan, 0), root or Iterate(other, math.nan, 0)
        pair = accept(functional, first), accept(functional, second)
    except ConvergenceError:
        return near
    return SolutionSet(functional, orbits=orbits).same(*pair)
