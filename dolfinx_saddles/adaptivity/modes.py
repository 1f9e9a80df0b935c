"""Adaptivity of spectral methods: the number of modes grows until the estimate meets `tol`."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from ..algebra.petsc_options import PetscOptions
from ..discretization.base import UNRESOLVED
from ..discretization.factory import discretize_about, most_modes
from ..results import CriticalPoint, Landscape, Transition
from ..support.errors import UnreachableError, integer, positive, warn

# The modes grow by this factor, so that all earlier runs cost about as much as the last.
_GROWTH = 1.5
# An estimate has stagnated at rounding level if such a step leaves this fraction of it,
_STALLED = 0.7
# and it is below this.
_ROUNDING = 1e-8

_FOR_MESHES = ("max_cells", "theta", "uniform", "cell_limit", "adapt_mesh")


def refuse_with_spectral(**given: Any) -> None:
    """Reject the options that apply only to finite elements."""
    if names := [name for name, value in given.items() if value]:
        raise ValueError(f"{names[0]} is for finite elements; leave it out, or else spectral.")


def adapting_modes[**P, R](method: Callable[P, R]) -> Callable[P, R]:
    """Repeat a public function with more modes until it meets `tol`, if it is given `spectral`."""

    @functools.wraps(method)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        given: dict[str, Any] = dict(kwargs)
        if given.get("spectral") is None:
            return method(*args, **kwargs)
        refuse_with_spectral(**{name: given.get(name) for name in _FOR_MESHES})
        modes, before = integer("spectral", given["spectral"], least=3), math.inf
        tol = None if given.get("tol") is None else positive("tol", given["tol"])
        while True:
            result = method(*args, **given | {"spectral": modes, "tol": None})  # type: ignore[arg-type]
            points = _points(result)
            if tol is None:
                warn_unless_resolved(points, modes)
                return result
            if (error := max((_error(w, modes) for w in points), default=0.0)) <= tol:
                return result
            most = most_modes(points[0].problem)
            if modes == most or math.isinf(error) or _STALLED * before < error < _ROUNDING:
                raise UnreachableError(
                    f"The tolerance tol={tol} is unreachable: the relative estimate is {error:.1e} "
                    f"with spectral={modes}, and the limit is {most}. Raise tol, or leave out "
                    "spectral if the solution is not smooth, or the problem has narrow features.",
                    result,
                )
            modes, before = min(2 * math.ceil(_GROWTH * modes / 2), most), error

    return run


def warn_unless_resolved(points: Sequence[CriticalPoint], modes: int) -> None:
    """Warn if the estimates show that a spectral result needs more modes. Collective."""
    if rough := sum(_error(w, modes) > UNRESOLVED for w in points):
        which = f"{rough} of the solutions" if len(points) > 1 else "the solution"
        warn(
            f"spectral={modes} does not resolve {which}: the estimate is over {UNRESOLVED:.0%} of "
            "the norm, waves that are left out may be unstable, or the potential varies in x "
            "between the grid's points. Raise it, or give tol."
        )


def _points(result: Any) -> list[CriticalPoint]:
    if isinstance(result, Transition):
        return [*result.saddles, *result.minima]
    return result.points if isinstance(result, Landscape) else [result]


def _error(point: CriticalPoint, modes: int) -> float:
    """The relative estimate, or that of the index if it is larger; infinite if no N can help."""
    options = PetscOptions.read("resolved_")
    functional, x = discretize_about(point.problem, point, "a solution", options, modes)
    if math.isinf(missed := functional.data_error()):
        return math.inf
    norm, residual = (point.history[name][-1] for name in ("deviation", "residual"))
    error = point.estimate / (norm or math.inf)
    # A load that the grid misses altogether leaves a state without a norm.
    if missed and not norm and residual < UNRESOLVED * point.estimate:
        error = 1.0
    return error if point.index is None else max(error, functional.index_error(x))
