"""The curve of a fold or a branch point as a second parameter varies."""

from collections.abc import Callable, Mapping
from typing import Any

from ..algebra.petsc_options import PetscOptions
from ..algorithms.iterations.arclength import last_axis
from ..energy.expressions import Expression
from ..support.errors import ConvergenceError, guarded
from .bifurcations.location import NAMES, EventCurve
from .follower import Stop, UserOptions, following
from .parameter import Parameter
from .problem import ContinuationProblem, require_problem_of
from .results.branch import Branch
from .results.record import Event
from .results.segment import eigenspace_at
from .results.warnings import warn_of
from .stepping.corrector import corrected_state
from .stepping.scaling import scaled_start
from .stepping.state import WarmStart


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
            "tracked: a second parameter may split it. Run continuation at several of its values."
        )
    parameters = Parameter.free(problem, event.name), Parameter.of(problem, parameter, span)
    petsc = PetscOptions.read(petsc_options_prefix, petsc_options)
    user = UserOptions(problem, stop, measures, max_step, max_points)
    if spectral is None and event.point.series and not (tol or max_cells):
        spectral = event.point.series.modes
    tracked = ContinuationProblem(
        problem, parameters, petsc, tol, max_cells, cell_limit, spectral, event.kind
    )
    values = [each.start for each in parameters]
    warm, point = scaled_start(tracked, *tracked.discretized(problem, values, event.point, "event"))
    try:
        warm = WarmStart.of(eigenspace_at(warm.system, point, event.point.nullity or 1, 1))
        state = corrected_state(EventCurve, warm, point, last_axis(point), 1.0)
    except ConvergenceError as error:
        raise ConvergenceError(
            f"The {NAMES[event.kind]} is degenerate, so that it lies on no single curve in "
            f"{parameter}. Start from another value of it. ({error})"
        ) from None
    with following(state.system.problem, user, "track") as follower:
        branch, _ = follower.follow(state)
        warn_of(branch, [], follower.interrupted)
    return branch
