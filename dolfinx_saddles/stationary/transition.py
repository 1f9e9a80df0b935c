"""Minimum energy paths and barriers; algorithms/string/ has the algorithm."""

import itertools
import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from ..adaptivity.adaptor import MeshAdaptor
from ..adaptivity.modes import adapting_modes
from ..algebra.petsc_options import PetscOptions
from ..algorithms.acceptance import Solution, accept
from ..algorithms.adaptive import AdaptiveRun
from ..algorithms.iterations.lbfgs import MOST_STEPS, lbfgs
from ..algorithms.minimum import local_minimum
from ..algorithms.morse import DIRECTION_TOL, classify
from ..algorithms.newton_solver import NewtonSolver
from ..algorithms.ordering import TIE_RTOL, ascending
from ..algorithms.saddle import find_saddle
from ..algorithms.solution_set import SolutionSet
from ..algorithms.string.initial_paths import SAMPLES, perturbation
from ..algorithms.string.path import PathSearch, PathSegment, joined
from ..core.states import finite_state, l2_norm
from ..discretization.base import Discretization
from ..discretization.factory import discretize
from ..discretization.origin import origin_of
from ..energy.problem import Problem
from ..geometry.fields import Field
from ..results import CriticalPoint, Transition
from ..support.errors import ConvergenceError, guarded, integer
from ..support.parallel import Array, dot, largest
from ..support.progress import log_fallback, progress
from .points import critical_point, with_last_point

# On a finer mesh a minimum descends to this relative residual before Newton's method takes it.
_DESCENDED = 1e-7
# A squared estimate is at least so many times the error of the energy.
ENERGY_EFFECTIVITY = 8
# A nucleus lies a little off the centre of the box, so that its front has no symmetry.
_CENTRE = np.array([0.49, 0.47, 0.48])


@guarded
@adapting_modes
@with_last_point
def transition(
    problem: Problem,
    a: Field,
    b: Field,
    *,
    guess: Field = None,
    spectral: int | None = None,
    tol: float | None = None,
    max_cells: int | None = None,
    images: int = 24,
    cell_limit: int | None = None,
    max_steps: int = 400,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "transition_",
) -> Transition:
    """The minimum energy path from `a` to `b`, its saddles and minima, and the barrier. Collective.

    With `a` and `b` swapped it is the same path, backwards.

    Args:
        a: A local minimum, or a field that descends to one; so is `b`.
        guess: A state that the first path passes through. Without it, the lowest of several
            paths is taken, on which one end grows from one place.
        spectral: Use so many modes an axis instead of finite elements, if the domain is a box.
        tol: For the saddles and minima, refined as in `minimax`, and for the barrier's relative
            error. The path stays on the given mesh.
        images: The number of states on the path.
        max_steps: The limit on iterations of the string, and of the saddle dynamics.
    """
    adaptor = MeshAdaptor(problem, tol, max_cells, cell_limit=cell_limit)
    images, max_steps = integer("images", images, least=5), integer("max_steps", max_steps)
    options = PetscOptions.read(petsc_options_prefix, petsc_options)
    functional, wells = _wells(problem, (a, b), options, spectral, max_steps)
    if all(functional.recentred(well.x) for well in wells):
        near = functional.space.to_function(wells[0].x), functional.space.to_function(wells[1].x)
        functional, wells = _wells(problem, near, options, spectral, max_steps)
    if SolutionSet(functional, orbits=False).same(*wells):
        raise ValueError("a and b descend to the same minimum, so there is no transition.")
    ends = [well.x for well in wells]
    order = _order(functional, *ends)
    first, last = ends[::order]
    through = None if guess is None else finite_state(functional, guess, "guess")
    with progress(functional.ranks, "transition") as report:
        nucleations = partial(_nucleations, functional)
        search = PathSearch(functional, images, max_steps, nucleations, report)
        segments = search.segments(first, last, through)
    saddles, minima = _points(functional, segments, adaptor, max_steps)
    highest, minima = _highest(saddles), minima[::order]
    smaller_barrier = highest.energy - max(minima[0].energy, minima[-1].energy)
    error = (highest.estimate**2 + max(w.estimate for w in minima) ** 2) / ENERGY_EFFECTIVITY
    if tol is not None and error > tol * smaller_barrier > 0:
        # A barrier that is small beside the states needs them more accurate than tol.
        tol *= math.sqrt(tol * smaller_barrier / error) / 2
        adaptor = MeshAdaptor(problem, tol, max_cells, cell_limit=cell_limit)
        saddles, minima = _points(functional, segments, adaptor, max_steps)
        highest, minima = _highest(saddles), minima[::order]
    path, energies = (part[::order] for part in joined(segments, images))
    chords = [l2_norm(functional, d) for d in np.diff(path, axis=0)]
    result = Transition(
        saddle=highest,
        barrier=highest.energy - minima[0].energy,
        path=[functional.space.to_function(x) for x in path],
        energies=energies,
        arclength=np.cumsum([0, *chords]),
        saddles=saddles[::order],
        minima=minima,
        problem=problem,
    )
    if failure := next((segment.failure for segment in segments if segment.failure), None):
        raise ConvergenceError(failure, result)
    return result


def _wells(
    problem: Problem,
    ends: tuple[Field, Field],
    options: PetscOptions,
    spectral: int | None,
    max_steps: int,
) -> tuple[Discretization, list[Solution]]:
    """A discretization with its origin between the ends, and the minima that they descend to."""
    named = list(zip(ends, "ab", strict=True))
    origin = np.mean([origin_of(problem, *each) for each in named], axis=0)
    functional = discretize(problem, options, spectral, origin=origin)
    states = [finite_state(functional, *each) for each in named]
    functional = functional.fitted(*states)
    minima = [_minimum(functional, *each, max_steps) for each in zip(states, "ab", strict=True)]
    return functional, minima


def _minimum(functional: Discretization, x: Array, name: str, max_steps: int) -> Solution:
    lowered = accept(functional, lbfgs(functional, x, 0.0, max(5 * max_steps, MOST_STEPS)))
    if index := classify(functional, lowered.x, tol=DIRECTION_TOL).index:
        raise ValueError(f"{name} must be a local minimum, but is a saddle of index {index}.")
    return lowered


def _nucleations(functional: Discretization, a: Array, b: Array) -> Iterator[Array]:
    """Paths on which `b` grows behind a front, from a corner or from the centre of the domain."""
    space, width, noise = functional.space, 2 * functional.width, perturbation(functional, a, b)
    problem, (low, high) = functional.problem, space.corners
    sides = itertools.product((0, 1), repeat=problem.mesh.topology.dim)
    corners = [np.where([*far, 0, 0][:3], high, low) for far in sides]
    for nucleus in (*corners[: 1 if problem.periodic else None], low + _CENTRE * (high - low)):
        distance = np.linalg.norm(space.nodes - nucleus[:, None], axis=0)
        near, far = -largest(space.comm, -distance), largest(space.comm, distance)
        radii = near - 2 * width + (far - near + 4 * width) * SAMPLES**2
        blend = (1 + np.tanh((radii - distance) / width)) / 2
        fractions = (blend - blend[0]) / (blend[-1] - blend[0])
        changes = (space.multiplied(b - a, fraction) for fraction in fractions)
        yield np.array([a + functional.constraints.project_variation(v) for v in changes]) + noise


def _order(functional: Discretization, a: Array, b: Array) -> int:
    """1 to work from `a` to `b`, and -1 for the reverse: from the higher end, or else at random."""
    drop = functional.value(a) - functional.value(b)
    if abs(drop) <= TIE_RTOL * functional.metric.norm(b - a) ** 2:
        drop = dot(functional.comm, functional.random_residual(0), b - a)
    return 1 if drop > 0 else -1


def _points(
    functional: Discretization, segments: list[PathSegment], adaptor: MeshAdaptor, max_steps: int
) -> tuple[list[CriticalPoint], list[CriticalPoint]]:
    """The saddles and the minima, refined as the adaptor asks."""
    saddles = [_saddle(functional, segment, adaptor, max_steps) for segment in segments]
    valleys = [segments[0].string.path[0], *(segment.string.path[-1] for segment in segments)]
    highest = _highest(saddles)
    return saddles, [_refined_minimum(highest, functional, x, adaptor, max_steps) for x in valleys]


def _highest(saddles: list[CriticalPoint]) -> CriticalPoint:
    return saddles[ascending([-w.energy for w in saddles])[0]]


def _saddle(
    functional: Discretization, segment: PathSegment, adaptor: MeshAdaptor, max_steps: int
) -> CriticalPoint:
    if not adaptor.adaptive:
        return critical_point(functional, segment.saddle, segment.rows)
    run = AdaptiveRun(functional, segment.saddle.x, adaptor, "transition")
    solution = find_saddle(run, 1, max_steps, near=True)
    return critical_point(run.functional, solution, run.rows)


def _refined_minimum(
    saddle: CriticalPoint,
    functional: Discretization,
    x: Array,
    adaptor: MeshAdaptor,
    max_steps: int,
) -> CriticalPoint:
    """A minimum that starts on the saddle's mesh, so that their errors partly cancel."""
    if saddle.problem is not functional.problem:
        coarse, functional = functional, functional.on_mesh_of(saddle.problem)
        x = functional.state(coarse.space.to_function(x), "a minimum")
        x = lbfgs(functional, x, _DESCENDED, max(5 * max_steps, MOST_STEPS)).x
        if adaptor.tol is None:
            adaptor = adaptor.with_tol(saddle.estimate / saddle.history["deviation"][-1] or None)
    run = AdaptiveRun(functional, x, adaptor, "transition")
    if (solution := run.solve(NewtonSolver())).spectrum.index:
        log_fallback("a descent, since a minimum of the path is none on the finer mesh")
        solution = local_minimum(run, max_steps)
    return critical_point(run.functional, solution, run.rows)
