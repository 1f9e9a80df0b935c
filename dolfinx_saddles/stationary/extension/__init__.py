"""The search extension method: many solutions without a guess.

After Liu, Xie and Yuan, "Convergence analysis of a spectral-Galerkin-type search extension method
for finding multiple solutions to semilinear problems".
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...adaptivity.modes import warn_unless_resolved
from ...adaptivity.plan import Plan
from ...adaptivity.record import Iterate
from ...algebra.options import Options
from ...discretization import discretize
from ...discretization.origin import origin_of
from ...discretization.protocol import Discretization, System
from ...energy.problem import Problem, require_problem
from ...geometry.fields import varies
from ...results import CriticalPoint, Guess, Solutions
from ...support.errors import ConvergenceError, guarded, integer, warn
from ...support.parallel import Array, largest
from ...support.progress import progress
from ..acceptance import Solution, accept
from ..iterations.roots import find_root
from ..ordering import ascending
from ..sharpening import sharpened
from ..solution_set import SolutionSet
from .curves import Outcome
from .eigenspaces import Request
from .on_elements import OnElements
from .on_spectral_grid import OnSpectralGrid
from .subspace_roots import PRECISION, all_roots, ray_roots

# A field with less than this share of its size in the eigenspace is orthogonal to it.
_ORTHOGONAL = 1e-6
# A solution that refinement shrinks to this fraction of the smallest one has become trivial.
_TRIVIAL = 1e-4


@guarded
def search_extension(
    problem: Problem,
    *,
    eigenvalue: float | None = None,
    modes: int | None = None,
    spectral: int | None = None,
    combination: Any = None,
    interpolated: bool = False,
    tol: float | None = None,
    cell_limit: int | None = None,
    seed: int = 0,
    max_guesses: int = 1000,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "search_extension_",
) -> Solutions:
    """The nontrivial solutions that grow from eigenfunctions of the quadratic part. Collective.

    Args:
        eigenvalue: Search this eigenvalue's eigenspace.
        modes: Or search the span of this many first eigenfunctions (at most 64), completed to
            whole eigenspaces. By default, the unstable ones at u = 0 and four more, up to 12.
        spectral: Use so many modes an axis instead of finite elements, if the domain is a box.
            With `dirichlet` all round it is the paper's method, in which F'(u) is interpolated.
        combination: Follow only this guess: a coefficient for each eigenfunction, or a field
            that is projected onto them. Its amplitude is found.
        interpolated: With finite elements, interpolate F'(u) at the nodes, as the paper does.
        tol: Refine each solution on its own finite element mesh, as in `minimax`, and drop or
            merge those that were artefacts of the search's discretization.
        seed: For the random starts on the small eigenspace.
        max_guesses: The limit on the number of guesses.

    Returns:
        A list of distinct `CriticalPoint`s by energy, whose `guesses` tell what became of each
        guess. Those that gave no solution of their own are also counted in a warning.
    """
    options = Options.read(petsc_options_prefix, petsc_options)
    request = Request(eigenvalue, modes, integer("max_guesses", max_guesses), combination is None)
    problem, seed = require_problem(problem), integer("seed", seed, least=0)
    plan = Plan(problem, tol, cell_limit=cell_limit)
    space = discretize(problem, options, spectral, origin=origin_of(problem, 0.0, "u = 0"))
    solutions = extended(space, request, combination, interpolated, seed)
    if plan.adaptive:
        solutions = _refined(solutions, plan, options, space.origin)
    if combination is not None and not solutions:
        raise ConvergenceError(f"The combination led nowhere. {solutions.guesses[0].failure}")
    _warn(solutions, None if plan.adaptive else spectral)
    return solutions


def extended(
    space: Discretization,
    request: Request,
    combination: Any = None,
    interpolated: bool = False,
    seed: int = 0,
) -> Solutions:
    """The solutions that grow from eigenfunctions about the origin of a discretization."""
    # Steps 1 and 4: the eigenpairs of the quadratic part.
    search: OnElements | OnSpectralGrid
    if space.modes is None:
        search = OnElements(space, request, interpolated)
    else:
        search = OnSpectralGrid(space, request)

    # Step 2: the roots on their span.
    if combination is None:
        guesses = all_roots(search.small, search.clusters, seed, request.max_guesses)
    else:
        guesses = [_chosen_guess(search, combination)]

    # Steps 3 and 5, as one continuation that lets all other eigenfunctions in; see curves.py.
    with progress(space.problem.terms.comm, "search_extension") as report:
        outcomes = search.solve(guesses, report)

    return _solutions(search, guesses, outcomes)


def _solutions(
    search: OnElements | OnSpectralGrid, guesses: list[Array], outcomes: list[Outcome]
) -> Solutions:
    space, system = search.space, search.system
    found, verdicts = (
        SolutionSet(space, orbits=False),
        search.shared(partial(_accepted, space, system), outcomes),
    )
    positions = [-1 if isinstance(each, str) else found.add(each) for each in verdicts]
    points = [
        each.result(space) for each in search.shared(partial(_classified, space), found.members)
    ]
    order = ascending([w.energy for w in points])
    records = [
        Guess(guess, None, verdict) if isinstance(verdict, str) else Guess(guess, order.index(i))
        for guess, verdict, i in zip(guesses, verdicts, positions, strict=True)
    ]
    return Solutions([points[i] for i in order], records, search.small.eigenvalues)


def _accepted(space: Discretization, system: System, outcome: Outcome) -> Solution | str:
    if isinstance(outcome, str):
        return outcome
    x, steps = outcome
    try:
        return accept(
            space, Iterate(x, math.nan, steps), system=None if system is space else system
        )
    except ConvergenceError as error:
        return str(error)


def _classified(space: Discretization, solution: Solution) -> Solution:
    """The solution with its eigenvalues through the first positive one, but without their modes."""
    morse = solution.classified(space).spectrum
    values = morse.values[: morse.index + morse.nullity + 1]
    return replace(solution, morse=replace(morse, values=values, modes=morse.modes[:0]))


def _refined(coarse: Solutions, plan: Plan, options: Options, origin: Array) -> Solutions:
    def height(w: CriticalPoint) -> float:
        values = w.u.x.array.reshape(-1, len(origin))
        return largest(w.problem.terms.comm, np.abs(values - origin))

    points, positions, _ = sharpened(coarse, plan, options, "search_extension", orbits=False)
    least = _TRIVIAL * min(map(height, coarse), default=0.0)
    order = [i for i in ascending([w.energy for w in points]) if height(points[i]) > least]
    guesses = []
    for guess in coarse.guesses:
        if guess.solution is None:
            guesses.append(guess)
        elif (position := positions[guess.solution]) in order:
            guesses.append(Guess(guess.coefficients, order.index(position)))
        else:
            guesses.append(
                Guess(guess.coefficients, None, "Its solution vanished on finer meshes.")
            )
    return Solutions([points[i] for i in order], guesses, coarse.eigenvalues)


def _chosen_guess(search: OnElements | OnSpectralGrid, combination: Any) -> Array:
    small = search.small
    if varies(combination):
        direction, length = search.projected(combination)
        if np.linalg.norm(direction) <= _ORTHOGONAL * length:
            raise ValueError("combination is orthogonal to the eigenfunctions that are searched.")
    else:
        direction = np.asarray(combination, dtype=float)
        if direction.shape != small.eigenvalues.shape or not 0 < np.abs(direction).max() < np.inf:
            raise ValueError(
                f"combination must be {len(small.eigenvalues)} finite coefficients, not all zero."
            )
    for start in ray_roots(small, direction):
        return find_root(small, start, PRECISION).x
    raise ConvergenceError("The energy is stationary at no multiple of this combination.")


def _warn(solutions: Solutions, spectral: int | None) -> None:
    lost = sum(guess.solution is None for guess in solutions.guesses)
    repeated = len(solutions.guesses) - lost - len(solutions)
    if lost or repeated:
        warn(
            f"Of {len(solutions.guesses)} guesses, {lost} led nowhere and {repeated} to another "
            "guess's solution; see the result's guesses. A finer discretization may help.",
        )
    if spectral is not None:
        warn_unless_resolved(solutions, spectral)
