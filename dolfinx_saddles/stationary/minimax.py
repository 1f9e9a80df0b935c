"""A saddle point by the adaptive local minimax method; algorithms/minimax/ has the algorithm."""

from collections.abc import Iterable, Mapping
from typing import Any

from ..adaptivity.adaptor import OPTIONS as REFINEMENT
from ..adaptivity.adaptor import MeshAdaptor
from ..adaptivity.modes import adapting_modes
from ..algebra.petsc_options import PetscOptions
from ..algorithms.adaptive import AdaptiveRun
from ..algorithms.minimax.local_minimax import (
    Descent,
    LocalMinimax,
    keeping_symmetry,
    minimum_below,
    quasi_newton,
)
from ..algorithms.minimax.steepest_descent import SteepestDescent
from ..core.states import finite_state
from ..discretization.base import Discretization
from ..discretization.factory import discretize_about
from ..discretization.origin import origin_of
from ..energy.problem import Problem
from ..geometry.fields import Field, as_field_list
from ..results import CriticalPoint
from ..support.errors import ConvergenceError, guarded, integer, one_of, positive
from ..support.parallel import Array
from ..support.progress import log_fallback
from .points import critical_point, with_last_point


@guarded
@adapting_modes
@with_last_point
def minimax(
    problem: Problem,
    guess: Field,
    *,
    support: Iterable[Field] = (),
    spectral: int | None = None,
    tol: float | None = None,
    max_cells: int | None = None,
    morse: bool = True,
    base: Field = None,
    escape: bool = True,
    method: str = "lbfgs",
    gamma: float = 0.25,
    step: float = 0.5,
    theta: float | None = None,
    uniform: bool = False,
    cell_limit: int | None = None,
    max_steps: int = 2000,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "minimax_",
) -> CriticalPoint:
    """A saddle point whose index is at most one more than the size of `support`. Collective.

    Args:
        guess: A field; only its direction from `base` matters. If that ray has no peak and the
            base is not zero, the opposite ray is tried.
        support: Known solutions, which span the L of Heid and Wihler's paper. A result of index 0
            serves as `base`.
        spectral: Use so many modes an axis instead of finite elements, if the domain is a box.
        tol: Refine until the estimate is at most `tol` times the energy norm of u less a
            constant. With `spectral`, raise the number of modes instead.
        max_cells: Alone, refine until the mesh has more cells. With `tol`, fail there.
        morse: Whether to compute the index and the lowest eigenvalues, and so check the index.
        base: The local minimum from which the rays start; by default the one that zero descends
            to, or failing that the midrange of the Dirichlet data.
        escape: Whether to leave a saddle of too high an index, where symmetry can end a descent.
            If that fails there is a warning. Without it, a short L-BFGS descent is finished by
            Newton's method, which keeps the symmetry of the guess.
        method: `"lbfgs"`, or `"published"` for the paper's steepest descent.
        gamma: The paper's γ, for `"published"`: the residual as a fraction of the estimate.
        step: The paper's λ, for `"published"`: the longest step.
        theta: The fraction of the squared estimate that Dörfler's marking takes. By default
            a half, and more on large meshes, to reach the goal in fewer steps.
        uniform: Refine every cell instead.
        cell_limit: Fail rather than build a larger mesh. The default suits 6 GB a rank.
        max_steps: The limit on descent steps for each mesh.

    Raises:
        ConvergenceError: If the energy has no peak, or a limit is reached.
    """
    published = one_of("method", method, ("lbfgs", "published")) == "published"
    gamma, step = positive("gamma", gamma), positive("step", step)
    max_steps = integer("max_steps", max_steps)
    theta = REFINEMENT.theta if published and theta is None else theta
    adaptor = MeshAdaptor(problem, tol, max_cells, theta, uniform, cell_limit)
    base, support = _base_and_support(base, as_field_list(support))

    options = PetscOptions.read(petsc_options_prefix, petsc_options)
    functional, low = _base(problem, base, options, spectral, max_steps)
    x = finite_state(functional, guess, "guess")
    descent: Descent
    descent = quasi_newton(max_steps) if escape else keeping_symmetry(functional, max_steps)
    if published:
        functional = functional.with_plain_metric()
        descent = SteepestDescent(gamma, step, max_steps)
    solver = LocalMinimax(functional, low, support, descent, max_steps=max_steps, escape=escape)
    if published:
        solver.gamma = gamma
    run = AdaptiveRun(functional, x, adaptor, "minimax")
    solution = solver.saddle(run, morse=morse)
    return critical_point(run.functional, solution, run.rows)


def _base_and_support(base: Field, support: list[Field]) -> tuple[Field, list[Field]]:
    minima = [w for w in support if isinstance(w, CriticalPoint) and w.index == 0]
    if base is None and minima:
        return minima[0], [w for w in support if w is not minima[0]]
    return base, support


def _base(
    problem: Problem, base: Field, options: PetscOptions, spectral: int | None, max_steps: int
) -> tuple[Discretization, Array]:
    """A discretization, and the local minimum that the base descends to."""
    problem.data.nodal.refuse("minimax", "saddle, transition and landscape can.")
    if base is None:
        # Zero means nothing to a problem whose Dirichlet data or mean lie far from it.
        origin = origin_of(problem, 0.0, "base")
        try:
            return _base(problem, 0.0, options, spectral, max_steps)
        except (ValueError, ConvergenceError):
            if not origin.any():
                raise
        log_fallback("the Dirichlet data or the mean as the base of minimax")
        base = origin.tolist() if problem.components > 1 else float(origin[0])
    functional, low = discretize_about(problem, base, "base (0 by default)", options, spectral)
    if functional.constraints.is_nonlinear:
        raise ValueError(
            "minimax searches along straight rays, which leave a constraint that is not linear, "
            "or the manifold of a dual field. Use saddle."
        )
    functional = functional.fitted(low)
    return functional, minimum_below(functional, low, max_steps)
