"""Minimum energy paths and barriers.

The path is found by the method of E, Ren and Vanden-Eijnden, "Simplified and improved string
method for computing the minimum energy paths in barrier-crossing events", in the problem's metric.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...adaptivity.loop import AdaptiveRun
from ...adaptivity.modes import resolving
from ...adaptivity.plan import Plan
from ...adaptivity.refine import remeshed
from ...algebra.options import Options
from ...discretization import discretize, recentred
from ...discretization.origin import origin_of
from ...discretization.protocol import Discretization
from ...discretization.states import finite_state, l2_length
from ...energy.problem import Problem
from ...geometry.fields import Field
from ...results import CriticalPoint, Transition
from ...support.errors import ConvergenceError, guarded, integer
from ...support.parallel import Array, dot
from ...support.progress import progress
from ..acceptance import Solution, accept, solve_adaptively
from ..iterations.descent import MOST_STEPS, lbfgs
from ..morse import ROUGH, classify
from ..newton import Newton
from ..ordering import LEVEL, ascending
from ..saddle import settle_saddle
from ..solution_set import SolutionSet
from .legs import Leg, joined, lowest_string, split_into_legs, strings_along
from .starts import guided_path

# On a finer mesh a minimum descends to this relative residual before Newton's method takes it.
_DESCENDED = 1e-7
# A squared estimate is at least so many times the error of the energy.
_EFFECTIVITY = 8


@guarded
@resolving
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
    plan = Plan(problem, tol, max_cells, cell_limit=cell_limit)
    images, max_steps = integer("images", images, least=5), integer("max_steps", max_steps)
    options = Options.read(petsc_options_prefix, petsc_options)
    space, wells = _wells(problem, (a, b), options, spectral, max_steps)
    if all(recentred(space, well.x) for well in wells):
        near = space.function(wells[0].x), space.function(wells[1].x)
        space, wells = _wells(problem, near, options, spectral, max_steps)
    if SolutionSet(space, orbits=False).same(*wells):
        raise ValueError("a and b descend to the same minimum, so there is no transition.")
    ends = [well.x for well in wells]
    order = _order(space, *ends)
    first, last = ends[::order]
    with progress(problem.terms.comm, "transition") as report:
        if guess is None:
            string = lowest_string(space, first, last, images, report)
        else:
            middle = finite_state(space, guess, "guess")
            if not (
                strings := strings_along(space, [guided_path(space, first, middle, last)], images)
            ):
                raise ValueError("The energy is not finite on the way through guess; give another.")
            string = strings[0]
        legs = split_into_legs(space, string, max_steps, report, guided=guess is not None)
    saddles, minima = _points(space, legs, plan, max_steps)
    highest, minima = _highest(saddles), minima[::order]
    barrier = highest.energy - max(minima[0].energy, minima[-1].energy)
    error = (highest.estimate**2 + max(w.estimate for w in minima) ** 2) / _EFFECTIVITY
    if tol is not None and error > tol * barrier > 0:
        # A barrier that is small beside the states needs them more accurate than tol.
        tol *= math.sqrt(tol * barrier / error) / 2
        plan = Plan(problem, tol, max_cells, cell_limit=cell_limit)
        saddles, minima = _points(space, legs, plan, max_steps)
        highest, minima = _highest(saddles), minima[::order]
    path, energies = (part[::order] for part in joined(legs, images))
    chords = [l2_length(space, d) for d in np.diff(path, axis=0)]
    result = Transition(
        saddle=highest,
        barrier=highest.energy - minima[0].energy,
        path=[space.function(x) for x in path],
        energies=energies,
        arclength=np.cumsum([0, *chords]),
        saddles=saddles[::order],
        minima=minima,
    )
    if trouble := next((leg.trouble for leg in legs if leg.trouble), None):
        raise ConvergenceError(trouble, result)
    return result


def _wells(
    problem: Problem,
    ends: tuple[Field, Field],
    options: Options,
    spectral: int | None,
    max_steps: int,
) -> tuple[Discretization, list[Solution]]:
    """A discretization with its origin between the ends, and the minima that they descend to."""
    named = list(zip(ends, "ab", strict=True))
    origin = np.mean([origin_of(problem, *each) for each in named], axis=0)
    space = discretize(problem, options, spectral, origin=origin)
    states = [finite_state(space, *each) for each in named]
    space = space.fitted(*states)
    return space, [
        _minimum(space, x, name, max_steps) for x, name in zip(states, "ab", strict=True)
    ]


def _minimum(space: Discretization, x: Array, name: str, max_steps: int) -> Solution:
    lowered = accept(space, lbfgs(space, x, 0.0, max(5 * max_steps, MOST_STEPS)))
    if index := classify(space, lowered.x, tol=ROUGH).index:
        raise ValueError(f"{name} must be a local minimum, but is a saddle of index {index}.")
    return lowered


def _order(space: Discretization, a: Array, b: Array) -> int:
    """1 to work from `a` to `b`, and -1 for the reverse: from the higher end, or else by lot."""
    drop = space.energy(a) - space.energy(b)
    if abs(drop) <= LEVEL * space.metric.norm(b - a) ** 2:
        drop = dot(space.comm, space.random_force(0), b - a)
    return 1 if drop > 0 else -1


def _points(
    space: Discretization, legs: list[Leg], plan: Plan, max_steps: int
) -> tuple[list[CriticalPoint], list[CriticalPoint]]:
    """The saddles and the minima, as the plan asks."""
    saddles = [_refined(leg, plan, max_steps) for leg in legs]
    valleys = [legs[0].string.path[0], *(leg.string.path[-1] for leg in legs)]
    return saddles, [_beside(_highest(saddles), space, x, plan, max_steps) for x in valleys]


def _highest(saddles: list[CriticalPoint]) -> CriticalPoint:
    return saddles[ascending([-w.energy for w in saddles])[0]]


def _refined(leg: Leg, plan: Plan, max_steps: int) -> CriticalPoint:
    if not plan.adaptive:
        return leg.saddle
    run = AdaptiveRun(leg.space, leg.string.path[leg.top], plan, "transition")
    return settle_saddle(run, 1, max_steps, near=True)


def _beside(
    saddle: CriticalPoint, space: Discretization, x: Array, plan: Plan, max_steps: int
) -> CriticalPoint:
    """A minimum that starts on the saddle's mesh, so that their errors partly cancel."""
    if saddle.problem is not space.problem:
        coarse, space = space, remeshed(space, saddle.problem)
        x = space.state(coarse.function(x), "a minimum")
        x = lbfgs(space, x, _DESCENDED, max(5 * max_steps, MOST_STEPS)).x
        if plan.tol is None:
            plan = Plan(
                space.problem, tol=saddle.estimate / saddle.history["deviation"][-1] or None
            )
    run = AdaptiveRun(space, x, plan, "transition")
    return solve_adaptively(run, Newton()).result(run.space, run.rows)
