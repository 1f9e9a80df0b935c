"""Whether `spectral` resolves a result; and with `tol`, more modes until it does."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..algebra.options import Options
from ..discretization import discretize_about
from ..discretization.protocol import Discretization
from ..discretization.spectral import Spectral, most_modes
from ..results import CriticalPoint, Landscape, Transition
from ..support.errors import integer, positive, warn
from ..support.parallel import Array
from .plan import UnreachableError

# A solution whose estimate passes this share of its norm may be spurious.
UNRESOLVED = 0.05
# The modes grow by this factor, so that all earlier runs cost about as much as the last.
_GROWTH = 1.5
# An estimate that keeps this share through such a step has met rounding, if it is below the second.
_STALLED, _ROUNDING = 0.7, 1e-8

_FOR_MESHES = ("max_cells", "theta", "uniform", "cell_limit", "adapt_mesh")


def refuse_with_spectral(**given: Any) -> None:
    """Refuse the options that only a mesh has."""
    if names := [name for name, value in given.items() if value]:
        raise ValueError(f"{names[0]} is for finite elements; leave it out, or else spectral.")


def resolving[**P, R](method: Callable[P, R]) -> Callable[P, R]:
    """Gives `spectral` its meaning for a method that returns critical points."""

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
    """Say so if the estimates show that a spectral result needs more modes. Collective."""
    if rough := sum(_error(w, modes) > UNRESOLVED for w in points):
        which = f"{rough} of the solutions" if len(points) > 1 else "the solution"
        warn(
            f"spectral={modes} does not resolve {which}: the estimate is over {UNRESOLVED:.0%} of "
            "the norm, waves that are left out may be unstable, or the potential varies in x "
            "between the grid's points. Raise it, or give tol."
        )


def warn_unless_shown(space: Discretization, x: Array, values: Array, modes: Array) -> None:
    """The same for a state that need not be critical, and its eigenpairs."""
    assert isinstance(space, Spectral)
    hessian = space.hessian(x)
    errors = np.array([*map(hessian.error, values, modes)]) / (modes**2 @ space.sizes)
    aliased = hessian.quadrature_error() > UNRESOLVED
    if errors.max() > UNRESOLVED**2 or aliased or hessian.hides_modes():
        what = "how the potential varies in x" if aliased else "this state or its modes"
        warn(f"spectral={space.modes} does not resolve {what}. Raise it.")


def _points(result: Any) -> list[CriticalPoint]:
    if isinstance(result, Transition):
        return [*result.saddles, *result.minima]
    return result.points if isinstance(result, Landscape) else [result]


def _error(point: CriticalPoint, modes: int) -> float:
    """The relative estimate, or that of the index if it is larger; infinite if no N can help."""
    space, x = discretize_about(
        point.problem, point, "a solution", Options.read("resolved_"), modes
    )
    assert isinstance(space, Spectral)
    if not space.data_grid.resolves:
        return math.inf
    error = _state_error(point, space)
    return error if point.index is None else max(error, index_error(space, x))


def index_error(space: Discretization, x: Array) -> float:
    """The relative error that too few modes cause in a spectral state's eigenvalues, or zero."""
    assert isinstance(space, Spectral)
    hessian = space.hessian(x)
    if hessian.hides_modes():
        return 1.0
    # An index needs no more digits than its eigenvalues have in a state that is just resolved.
    aliasing = hessian.quadrature_error()
    return aliasing if aliasing > UNRESOLVED**2 else 0.0


def _state_error(point: CriticalPoint, space: Spectral) -> float:
    """The estimate over the norm of u less a constant."""
    norm, residual = (point.history[name][-1] for name in ("deviation", "residual"))
    # A load that the grid misses altogether leaves a state without a norm.
    if not (norm or space.resolves_data) and residual < UNRESOLVED * point.estimate:
        return 1.0
    return point.estimate / (norm or math.inf)
