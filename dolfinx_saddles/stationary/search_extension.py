"""Many solutions without a guess; algorithms/extension/ has the algorithm."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..adaptivity.adaptor import MeshAdaptor
from ..adaptivity.modes import warn_unless_resolved
from ..algebra.petsc_options import PetscOptions
from ..algorithms.extension.eigenspaces import Eigenbasis, EigenspaceRequest
from ..algorithms.extension.search import extend_guesses
from ..algorithms.extension.subspace_roots import PRECISION, all_roots, ray_roots
from ..algorithms.iterations.newton import find_root
from ..algorithms.ordering import ascending
from ..discretization.base import Discretization
from ..discretization.factory import discretize_split
from ..discretization.origin import origin_of
from ..energy.problem import Problem, require_problem
from ..geometry.fields import varies
from ..results import CriticalPoint, Guess, Solutions
from ..support.errors import ConvergenceError, guarded, integer, warn
from ..support.parallel import Array, largest
from .points import critical_point, with_last_point
from .refinement import refine_solutions

# A field with less than this fraction of its size in the eigenspace is orthogonal to it.
_ORTHOGONAL = 1e-6
# A solution that refinement shrinks to this fraction of the smallest one has become trivial.
_TRIVIAL = 1e-4


@guarded
@with_last_point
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

    That part is a(u, v) = ∫ ∇u · diffusion ∇v + reaction u v, and its eigenpairs solve
    a(φ, v) = λ (φ, v). A term u² in the potential does not belong to it.

    Args:
        eigenvalue: Search this eigenvalue's eigenspace.
        modes: Or search the span of this many first eigenfunctions (at most 64), completed to
            whole eigenspaces. By default, the unstable ones at u = 0 and four more, up to 12.
        spectral: Use so many modes an axis instead of finite elements, if the domain is a box.
            With `dirichlet` all round it is that of Liu, Xie and Yuan, with F'(u) interpolated.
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
    options = PetscOptions.read(petsc_options_prefix, petsc_options)
    max_guesses = integer("max_guesses", max_guesses)
    request = EigenspaceRequest(eigenvalue, modes, max_guesses, combination is None)
    problem, seed = require_problem(problem), integer("seed", seed, least=0)
    problem.data.nodal.refuse("search_extension", "landscape can.")
    adaptor = MeshAdaptor(problem, tol, cell_limit=cell_limit)
    functional = discretize_split(
        problem, options, spectral, origin=origin_of(problem, 0.0, "u = 0")
    )
    basis = functional.eigenbasis(request, interpolated)
    if combination is None:
        guesses = all_roots(basis.subspace, basis.clusters, seed, request.max_guesses)
    else:
        guesses = [_chosen_guess(basis, combination)]
    found, outcomes = extend_guesses(basis, guesses)
    points = [critical_point(basis.functional, solution) for solution in found]
    if adaptor.adaptive:
        points, outcomes = _refined(points, outcomes, adaptor, functional)
    order = ascending([w.energy for w in points])
    records = [
        Guess(guess, None, own) if isinstance(own, str) else Guess(guess, order.index(own))
        for guess, own in zip(guesses, outcomes, strict=True)
    ]
    solutions = Solutions([points[i] for i in order], records, basis.subspace.eigenvalues)
    if combination is not None and not solutions:
        raise ConvergenceError(f"The combination led nowhere. {solutions.guesses[0].failure}")
    _warn(solutions, None if adaptor.adaptive else spectral)
    return solutions


def _refined(
    coarse: list[CriticalPoint],
    outcomes: list[int | str],
    adaptor: MeshAdaptor,
    functional: Discretization,
) -> tuple[list[CriticalPoint], list[int | str]]:
    """The refined solutions that are distinct and nontrivial, and the new outcome of each guess."""

    def height(w: CriticalPoint) -> float:
        values = w.u.x.array.reshape(-1, w.problem.components)
        return largest(functional.ranks, np.abs(values - functional.space.origin))

    options, least = functional.petsc_options, _TRIVIAL * min(map(height, coarse), default=0.0)
    refined = refine_solutions(coarse, adaptor, options, "search_extension", orbits=False)
    points, positions = refined.points, refined.positions
    kept = [i for i, w in enumerate(points) if height(w) > least]
    vanished = "Its solution vanished on finer meshes."
    new: list[int | str] = [kept.index(i) if i in kept else vanished for i in positions]
    return [points[i] for i in kept], [i if isinstance(i, str) else new[i] for i in outcomes]


def _chosen_guess(basis: Eigenbasis, combination: Any) -> Array:
    subspace = basis.subspace
    if varies(combination):
        direction, length = basis.projected(combination)
        if np.linalg.norm(direction) <= _ORTHOGONAL * length:
            raise ValueError("combination is orthogonal to the eigenfunctions that are searched.")
    else:
        direction = np.asarray(combination, dtype=float)
        fits = direction.shape == subspace.eigenvalues.shape
        if not (fits and 0 < np.abs(direction).max() < np.inf):
            raise ValueError(
                f"combination must be {subspace.space.size} finite coefficients, not all zero."
            )
    for start in ray_roots(subspace, direction):
        return find_root(subspace, start, PRECISION).x
    raise ConvergenceError("The energy is stationary at no multiple of this combination.")


def _warn(solutions: Solutions, spectral: int | None) -> None:
    lost = sum(guess.solution is None for guess in solutions.guesses)
    repeated = len(solutions.guesses) - lost - len(solutions)
    if lost or repeated:
        warn(
            f"Of {len(solutions.guesses)} guesses, {lost} led nowhere and {repeated} to another "
            "guess's solution; see the result's guesses. A finer discretization may help."
        )
    if spectral is not None:
        warn_unless_resolved(solutions, spectral)
