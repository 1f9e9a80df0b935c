"""The curve of a fold or a branch point as a second parameter varies."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..algebra.options import Options
from ..energy.expressions import Expression
from ..stationary.iterations.arclength import last_axis
from ..support.errors import ConvergenceError, guarded
from .branch import Branch, require_problem_of
from .course import Course
from .follow import Limits, Stop, following, reported
from .parameter import Parameter
from .record import Event, checked_measures
from .singular import footing_at, name_of


@guarded
def track(
    event: Event,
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
    petsc_options_prefix: str = "track_",
) -> Branch:
    """The curve of a fold or a simple branch point as a second parameter varies. Collective.

    In its history, "parameter" is the event's own and "second" is this one, to which `at` and
    `span` refer. Its events are the places where it turns back, such as a cusp. It starts on the
    event's mesh, or with its `spectral`, and the options are those of `continuation`.
    """
    if not isinstance(event, Event):
        raise TypeError(f"event must be one of a branch's events, not {type(event).__name__}.")
    problem = require_problem_of(event.point.problem)
    if parameter == event.name:
        raise ValueError(f"The event lies at one value of {parameter}; name a second parameter.")
    if event.multiplicity > 1:
        raise ValueError(
            f"The event has multiplicity {event.multiplicity}, and only a simple one can be "
            "tracked: a second parameter may part it. Run continuation at several of its values."
        )
    parameters = Parameter.free(problem, event.name), Parameter.of(problem, parameter, span)
    options = Options.read(petsc_options_prefix, petsc_options)
    limits = Limits(stop, checked_measures(problem, measures), max_step, max_points)
    if spectral is None and event.point.series and not (tol or max_cells):
        spectral = event.point.series.modes
    course = Course(
        problem,
        parameters,
        options,
        tol,
        max_cells,
        cell_limit,
        tracked=event.kind,
        spectral=spectral,
    )
    values = np.array([each.start for each in parameters])
    space = course.space(problem, values)
    x = space.state(event.point, "the event")
    course, place = course.measured(space, x), np.append(x, values)
    footing = footing_at(course.family(space, place), place, event.point.nullity or 1, 1)
    try:
        station = course.reach(footing, place, last_axis(place), 1.0)
    except ConvergenceError as error:
        raise ConvergenceError(
            f"The {name_of(event.kind)} is degenerate, so that it lies on no single curve in "
            f"{parameter}. Start from another value of that. ({error})"
        ) from None
    with following(course, limits, problem.terms.comm, "track") as follower:
        return reported(follower.branch(station))
