"""Continuation: the branch of solutions through a start, as a parameter varies."""

from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np

from ..adaptivity.loop import AdaptiveRun
from ..adaptivity.plan import Plan
from ..algebra.options import Options
from ..discretization.protocol import Varying
from ..discretization.states import finite_state
from ..energy.expressions import Expression
from ..energy.problem import Problem, require_problem
from ..geometry.fields import Field
from ..stationary.iterations.arclength import last_axis
from ..stationary.newton import Newton
from ..support.errors import ConvergenceError, guarded
from .branch import Branch
from .course import Course
from .follow import Limits, Stop, following, reported
from .parameter import Parameter
from .record import checked_measures
from .soft import Footing
from .station import Station, solution_near, surveyed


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
        parameter: The name of a number in `parameters`, or "diffusion", "reaction" or "mean".
        span: The two values between which it stays.
        stop: Gets each row of the history as a dict, and ends that direction by returning true.
        spectral: Use so many modes an axis instead of finite elements, if the domain is a box.
        tol: Refine and coarsen, so that each state and each event's modes have this relative
            estimate. `max_cells` and `cell_limit` are as for `minimax`.
        measures: `{name: (u, x) -> UFL expression}` adds the integrals as columns.
        max_step: The most that the parameter changes in a step; by default a twelfth of the span.
        max_points: The limit on the points in each direction.

    Raises:
        ConvergenceError: If there is no solution near `start`.
    """
    varied = Parameter.of(require_problem(problem), parameter, span)
    options = Options.read(petsc_options_prefix, petsc_options)
    limits = Limits(stop, checked_measures(problem, measures), max_step, max_points)
    course, station = started(
        Course(problem, (varied,), options, tol, max_cells, cell_limit, spectral=spectral), start
    )
    with following(course, limits, problem.terms.comm, "continuation") as follower:
        return reported(follower.branch(station))


def started(course: Course, start: Field) -> tuple[Course, Station]:
    """The course with its sizes, and the station of the solution near `start`."""
    problem, (parameter,) = cast(Problem, course.problem), course.parameters
    plan = Plan(problem, course.tol, course.max_cells, cell_limit=course.cell_limit)
    space = course.space(problem, [parameter.start])
    x = finite_state(space, start, "start")
    run = AdaptiveRun(space.fitted(x), x, plan, "start")
    try:
        run.converge(Newton())
    except ConvergenceError as error:
        cause = f"There is no start at {parameter.name} = {parameter.start:g}. {error}"
        raise ConvergenceError(cause, error.last) from None
    space = cast(Varying, run.space).varied({})
    course = course.measured(space, run.x)
    return course, station_of(course, space, np.append(run.x, parameter.start))


def station_of(course: Course, space: Varying, place: Any) -> Station:
    """The station of a solution that Newton's method has found, facing a rising parameter."""
    axis = last_axis(place)
    station = surveyed(Footing.bare(course.family(space, place)), place, axis)
    try:
        return solution_near(station.soft.footing, station.place, axis, 1.0)
    except ConvergenceError:
        # At an event itself the parameter cannot be held, but the state is as good as it gets.
        return station
