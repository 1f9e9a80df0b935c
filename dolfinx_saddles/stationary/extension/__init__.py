"""The search extension method: many solutions without a guess.

After Liu, Xie and Yuan, "Convergence analysis of a spectral-Galerkin-type search extension method
for finding multiple solutions to semilinear problems".
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...adaptivity.modes import warn_unless_resolved
from ...adaptivity.plan import Plan
from ...algebra.options import Options
from ...discretization.protocol import System
from ...energy.problem import Problem, require_problem
from ...geometry.fields import varies
from ...results import Guess, Solutions
from ...support.errors import ConvergenceError, guarded, integer, warn
from ...support.parallel import Array
from ...support.progress import progress
from ..iterations.roots import find_root
from ..ordering import ascending
from ..sharpening import sharpened
from .curves import Outcome
from .eigenspaces import Request
from .on_elements import OnElements
from .on_spectral_grid import OnSpectralGrid
from .subspace_roots import PRECISION, all_roots, ray_roots

# A field with less than this share of its size in the eigenspace is orthogonal to it.
_ORTHOGONAL = 1e-6
# Solutions within this share of their size are one.
_SAME = 1e-4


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

    # Steps 1 and 4: the discretization, and its eigenpairs of the quadratic part.
    search: OnElements | OnSpectralGrid
    if spectral is None:
        search = OnElements(problem, request, options, interpolated)
    else:
        search = OnSpectralGrid(problem, request, options, spectral)

    # Step 2: the roots on their span.
    if combination is None:
        guesses = all_roots(search.small, search.clusters, seed, max_guesses)
    else:
        guesses = [_chosen_guess(search, combination)]

    # Steps 3 and 5, as one continuation that lets all other eigenfunctions in; see curves.py.
    with progress(problem.terms.comm, "search_extension") as report:
        outcomes = search.solve(guesses, report)

    solutions = _solutions(search, guesses, outcomes)
    if plan.adaptive:
        solutions = _refined(solutions, plan, options)
    if combination is not None and not solutions:
        raise ConvergenceError(f"The combination led nowhere. {solutions.guesses[0].failure}")
    _warn(solutions, None if plan.adaptive else spectral)
    return solutions


def _solutions(
    search: OnElements | OnSpectralGrid, guesses: list[Array], outcomes: list[Outcome]
) -> Solutions:
    distinct, positions = _distinct(search.system, outcomes)
    points = search.results(distinct)
    order = ascending([w.energy for w in points])
    records = [
        Guess(guess, None, outcome) if isinstance(outcome, str) else Guess(guess, order.index(i))
        for guess, outcome, i in zip(guesses, outcomes, positions, strict=True)
    ]
    return Solutions([points[i] for i in order], records, search.small.eigenvalues)


def _refined(coarse: Solutions, plan: Plan, options: Options) -> Solutions:
    points, positions, _ = sharpened(coarse, plan, options, "search_extension", orbits=False)
    least = _SAME * min((w.history["norm"][-1] for w in coarse), default=0.0)
    order = [
        i for i in ascending([w.energy for w in points]) if points[i].history["norm"][-1] > least
    ]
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


def _distinct(system: System, outcomes: list[Outcome]) -> tuple[list[tuple[Array, int]], list[int]]:
    """Solutions are told apart by distance, since distinct ones can share energy and index."""
    distinct: list[tuple[Array, int]] = []
    positions = []
    for outcome in outcomes:
        if isinstance(outcome, str):
            positions.append(-1)
            continue
        near = _SAME * system.norm(outcome[0])
        same = (
            i for i, (x, _) in enumerate(distinct) if system.metric.norm(x - outcome[0]) <= near
        )
        positions.append(next(same, len(distinct)))
        if positions[-1] == len(distinct):
            distinct.append(outcome)
    return distinct, positions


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
