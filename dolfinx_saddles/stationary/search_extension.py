"""The search extension method: many solutions without a guess.

After Liu, Xie and Yuan, "Convergence analysis of a spectral-Galerkin-type search extension method
for finding multiple solutions to semilinear problems".
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..discretization.options import Options
from ..errors import ConvergenceError, guarded, integer, warn
from ..fields import field_values, varies
from ..parallel import Array
from ..problem import Problem, require_problem
from ..progress import progress
from ..results import Guess, Solutions
from .eigenspaces import Request
from .on_elements import OnElements
from .on_spectral_grid import OnSpectralGrid
from .outcomes import Outcome, ascending
from .roots import System, find_root
from .subspace_roots import PRECISION, all_roots, ray_roots


@guarded
def search_extension(
    problem: Problem,
    *,
    eigenvalue: float | None = None,
    modes: int | None = None,
    spectral: int | None = None,
    combination: Any = None,
    interpolated: bool = False,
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
        spectral: Use polynomials of this degree on the whole box instead of finite elements.
        combination: Follow only this guess: a coefficient for each eigenfunction, or a field
            that is projected onto them. Its amplitude is found.
        interpolated: With finite elements, interpolate F'(u) at the nodes, as the paper does.
        seed: For the random starts on the small eigenspace.
        max_guesses: The limit on the number of guesses.

    Returns:
        A list of distinct `CriticalPoint`s by energy, whose `guesses` tell what became of each
        guess. Those that gave no solution of their own are also counted in a warning.
    """
    options = Options.read(petsc_options_prefix, petsc_options)
    request = Request(eigenvalue, modes, integer("max_guesses", max_guesses), combination is None)
    search: OnElements | OnSpectralGrid
    if spectral is None:
        search = OnElements(require_problem(problem), request, options, interpolated)
    else:
        search = OnSpectralGrid(require_problem(problem), request, options, spectral)
    if combination is None:
        guesses = all_roots(search.small, search.clusters, integer("seed", seed, 0), max_guesses)
    else:
        guesses = [_chosen_guess(problem, search, combination)]
    with progress(problem._comm, "search_extension") as report:
        outcomes = search.solve(guesses, report)
    distinct, positions = _distinct(search.system, outcomes)
    points = search.results(distinct)
    order = ascending([w.energy for w in points], 1e-10)
    records = [
        Guess(guess, None, outcome) if isinstance(outcome, str) else Guess(guess, order.index(i))
        for guess, outcome, i in zip(guesses, outcomes, positions, strict=True)
    ]
    solutions = Solutions([points[i] for i in order], records, search.small.eigenvalues)
    if combination is not None and not solutions:
        raise ConvergenceError(f"The combination led nowhere. {records[0].failure}")
    _warn(solutions, spectral)
    return solutions


def _chosen_guess(problem: Problem, search: OnElements | OnSpectralGrid, combination: Any) -> Array:
    small = search.small
    if varies(combination):
        values = field_values(
            combination, search.points, problem.components, problem._comm, "combination"
        )
        direction = small.project(values)
        if np.linalg.norm(direction) <= 1e-6 * problem._comm.allreduce(np.abs(values).sum()) * (
            small.volume**0.5 / problem._comm.allreduce(values.size)
        ):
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
        near = 1e-4 * system.norm(outcome[0])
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
    rough = sum(w.estimate > 0.05 * w.history["norm"][-1] for w in solutions)
    if spectral and rough:
        warn(
            f"spectral={spectral} does not resolve {rough} of the solutions: their estimate is "
            "over 5% of their norm, so they may be spurious. Raise it.",
        )
