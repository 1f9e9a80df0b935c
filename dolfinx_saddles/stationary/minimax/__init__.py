"""The adaptive local minimax method.

After Heid and Wihler, "Adaptive local minimax Galerkin methods for variational problems". The lines
of their Algorithm 1 are here:

    4, 19          the support, made orthonormal on each mesh    Peaks, Search.follow
    5, 8           the peak selection                            Search.first_peak, Peaks.__call__
    9 to 15        the descent on one mesh                       SteepestDescent, or quasi_newton
    6, 16-18, 20   estimate, mark, refine, stop                  AdaptiveRun.converge
"""

from collections.abc import Iterable, Mapping
from contextlib import nullcontext, suppress
from typing import Any

from ...adaptivity.loop import AdaptiveRun, Method
from ...adaptivity.modes import resolving
from ...adaptivity.plan import THETA, Plan
from ...algebra.options import Options
from ...discretization import discretize_about
from ...discretization.origin import origin_of
from ...discretization.protocol import Split
from ...discretization.states import finite_state
from ...energy.problem import Problem
from ...geometry.fields import Field, several
from ...results import CriticalPoint
from ...support.errors import ConvergenceError, guarded, integer, one_of, positive, warn
from ...support.parallel import Array
from ..acceptance import Solution, solve_adaptively
from ..iterations.descent import StuckError
from ..saddle import settle_saddle
from .published import SteepestDescent
from .search import Descent, Search, keeping_symmetry, lowered_base, quasi_newton

# How often the last mesh may send the search on from a saddle of too high an index.
_LATE_ESCAPES = 3


@guarded
@resolving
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
        guess: A field; only its direction from `base` matters.
        support: Known solutions, to be climbed over. A result of index 0 serves as `base`.
        spectral: Use so many modes an axis instead of finite elements, if the domain is a box.
        tol: Refine until the estimate is at most `tol` times the energy norm of u less a
            constant. With `spectral`, raise the number of modes instead.
        max_cells: Alone, refine until the mesh has more cells. With `tol`, fail there.
        morse: Whether to compute the index and the lowest eigenvalues.
        base: The local minimum to climb from; by default the one that zero descends to, or
            failing that the midrange of the Dirichlet data.
        escape: Whether to leave a saddle of too high an index, where symmetry can end a descent.
        method: `"lbfgs"`, or `"published"` for the paper's steepest descent.
        gamma: The paper's γ, for `"published"`: the residual's share of the estimate.
        step: The paper's λ, for `"published"`: the longest step.
        theta: The share of the squared estimate that is marked for refinement. By default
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
    theta = THETA if published and theta is None else theta
    plan = Plan(problem, tol, max_cells, theta, uniform, cell_limit)
    base, support = _base_and_support(base, several(support))

    # The inner product, and the minimum that the peaks surround.
    options = Options.read(petsc_options_prefix, petsc_options)
    space, low = _base(problem, base, options, spectral, max_steps)
    x = finite_state(space, guess, "guess")
    descent: Descent = quasi_newton(max_steps) if escape else keeping_symmetry(space, max_steps)
    if published:
        space, descent = space.published(), SteepestDescent(gamma, step, max_steps)
    share = gamma if published else Method.gamma
    search = Search(space, low, support, descent, gamma=share, escape=escape, max_steps=max_steps)

    # Algorithm 1, from the peak in the direction of the guess.
    run, index = AdaptiveRun(space, search.first_peak(x), plan, "minimax"), len(support) + 1
    try:
        solution = solve_adaptively(run, search, morse=morse)
    except StuckError:
        # A saddle with a plateau, such as a nucleus, need not be a peak of its own ray.
        found = settle_saddle(run, index, max_steps)
        search.require_new(found)
        return found
    if morse and escape:
        return _of_low_index(run, search, solution, index)
    return solution.result(run.space, run.rows)


def _base_and_support(base: Field, support: list[Field]) -> tuple[Field, list[Field]]:
    minima = [w for w in support if isinstance(w, CriticalPoint) and w.index == 0]
    if base is None and minima:
        return minima[0], [w for w in support if w is not minima[0]]
    return base, support


def _base(
    problem: Problem, base: Field, options: Options, spectral: int | None, max_steps: int
) -> tuple[Split, Array]:
    """A discretization, and the local minimum that the base descends to."""
    if base is None:
        # Zero means nothing to a problem whose Dirichlet data or mean lie far from it.
        origin = origin_of(problem, 0.0, "base")
        with suppress(ValueError, ConvergenceError) if origin.any() else nullcontext():
            return _base(problem, 0.0, options, spectral, max_steps)
        base = origin.tolist() if problem.components > 1 else float(origin[0])
    space, low = discretize_about(problem, base, "base (0 by default)", options, spectral)
    if space.curved:
        raise ValueError(
            "minimax searches along straight rays, which leave a constraint that is not linear. "
            "Use saddle."
        )
    space = space.fitted(low)
    return space, lowered_base(space, low, max_steps)


def _of_low_index(
    run: AdaptiveRun, search: Search, solution: Solution, index: int
) -> CriticalPoint:
    """The run's result, after leaving saddles of a higher index than the support accounts for."""
    space, rows = run.space, list(run.rows)
    for _ in range(_LATE_ESCAPES):
        if (morse := solution.spectrum).index <= index:
            break
        try:
            solution = solve_adaptively(
                run, search, search.nudged(run.x, morse.values, morse.modes)
            )
        except ConvergenceError:
            break
        space, rows = run.space, list(run.rows)
    if solution.spectrum.index > index:
        warn(f"minimax could not leave a saddle of index {solution.spectrum.index}.")
    return solution.result(space, rows)
