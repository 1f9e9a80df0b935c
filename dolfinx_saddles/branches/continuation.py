"""Pseudo-arclength continuation of the solutions of F(x, λ) = E'(x; λ) = 0.

After Keller, "Numerical solution of bifurcation and nonlinear eigenvalue problems", and Allgower
and Georg, "Introduction to numerical continuation methods". A step consists of

    predictor               `ArclengthStepper` in stepping/stepper.py
    corrector               stepping/corrector.py, on algorithms/iterations/arclength.py
    bordered linear solve   `DeflatedSolver` in stepping/bordered.py
    step-length control     `ArclengthStepper.attempt`
    detection of events     `BifurcationDetector` in bifurcations/detection.py
    their location          bifurcations/location.py

`BranchFollower` repeats it in both directions, until a test of termination.py ends the branch. The
tuning constants are in options.py.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from ..adaptivity.adaptor import MeshAdaptor
from ..algebra.petsc_options import PetscOptions
from ..algorithms.adaptive import AdaptiveRun
from ..algorithms.iterations.arclength import last_axis
from ..algorithms.newton_solver import NewtonSolver
from ..discretization.base import Discretization
from ..energy.expressions import Expression
from ..energy.problem import Problem, require_problem
from ..geometry.fields import Field
from ..stationary.points import with_last_point
from ..support.errors import ConvergenceError, guarded
from ..support.parallel import Array
from ..support.progress import log_fallback
from .follower import Stop, UserOptions, following
from .parameter import Parameter
from .problem import ContinuationProblem
from .results.branch import Branch
from .results.warnings import warn_of
from .stepping.corrector import SolutionCurve
from .stepping.scaling import scaled_start
from .stepping.state import ContinuationState


@guarded
def continuation(
    problem: Problem,
    start: Field,
    parameter: str,
    span: tuple[float, float],
    *,
    stop: Stop | None = None,
    spectral: int | None = None,
    tol: float | None = None,
    max_cells: int | None = None,
    measures: Mapping[str, Callable[..., Expression]] | None = None,
    max_step: float | None = None,
    max_points: int = 10_000,
    cell_limit: int | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "continuation_",
) -> Branch:
    """The branch through `start`, followed both ways, with its folds and branch points. Collective.

    A branch that cannot go on, or that Ctrl-C ends, is returned with a warning; see its `ends`.

    Args:
        start: A solution at the problem's own value of the parameter, or a guess for one.
        parameter: The name of a scalar in `parameters`, or else "diffusion", "reaction", "mean" or
            "long_range".
        span: The two values between which it stays.
        stop: Gets each row of the history as a dict, and ends that direction by returning true.
        spectral: Use so many modes an axis instead of finite elements, if the domain is a box.
        tol: Refine and coarsen, so that each state and each event's modes have this relative
            estimate. `max_cells` and `cell_limit` are as for `minimax`.
        measures: `{name: (u, x) -> UFL expression}` adds the integrals as columns.
        max_step: The most that the parameter changes in a step; by default a twelfth of the span.
            A narrower window of instability is missed if no eigenvalue moves towards it.
        max_points: The limit on the points in each direction.

    Raises:
        ConvergenceError: If there is no solution near `start`.
    """
    varied = Parameter.of(require_problem(problem), parameter, span)
    petsc = PetscOptions.read(petsc_options_prefix, petsc_options)
    user = UserOptions(problem, stop, measures, max_step, max_points)
    setup = ContinuationProblem(problem, (varied,), petsc, tol, max_cells, cell_limit, spectral)
    state = first_state(setup, start)
    with following(state.system.problem, user, "continuation") as follower:
        branch, unfolded = follower.follow(state)
        warn_of(branch, [centre.at.point[-1] for centre in unfolded], follower.interrupted)
    return branch


@with_last_point
def first_state(problem: ContinuationProblem, start: Field) -> ContinuationState:
    """Solve near `start`, and measure the scales there. The tangent has dλ/ds > 0."""
    parameter, initial = problem.parameter, problem.initial
    adaptor = MeshAdaptor(initial, problem.tol, problem.max_cells, cell_limit=problem.cell_limit)
    functional, x = problem.discretized(initial, [parameter.start], start, "start")
    run = AdaptiveRun(functional.fitted(x), x, adaptor, "start", recentre=True)
    try:
        run.solve(NewtonSolver(), morse=False)
        return _state_at(problem, run.functional, run.x)
    except ConvergenceError as error:
        # On a fold, rounding may leave no root at the very value of the parameter.
        log_fallback("the start is corrected on the bordered system, as it may lie on a fold")
        with suppress(ConvergenceError):
            return _state_at(problem, functional, x)
        cause = f"There is no start at {parameter.name} = {parameter.start:g}. {error}"
        raise ConvergenceError(cause, error.last) from None


def _state_at(
    problem: ContinuationProblem, functional: Discretization, x: Array
) -> ContinuationState:
    warm, point = scaled_start(problem, functional.with_parameters({}), x)
    return SolutionCurve(warm, last_axis(point)).state(point)
