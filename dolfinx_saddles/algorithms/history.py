"""The state at which a solver stopped, and its row of a history. All functions are collective."""

from collections.abc import Callable
from typing import NamedTuple

from ..core.adaptor import Row
from ..core.functional import Functional
from ..support.errors import ConvergenceError
from ..support.parallel import Array, root_sum

# A metric in which the relative residual looks this many times too small is out of date.
_STALE = 10
# Each refit gains up to the solvers' ten digits, so this many span all floating point numbers.
_MOST_REFITS = 30
# A state that varies by less than this fraction of its size is a constant.
_CONSTANT = 1e-9


class Iterate(NamedTuple):
    """A state, the dual norm of its residual, and the number of steps that led to it."""

    x: Array
    residual: float
    steps: int


def describe(functional: Functional, iterate: Iterate, indicators: Array | None = None) -> Row:
    """The row of an iterate, from its squared error indicators if those are known."""
    (x, residual, steps), space = iterate, functional.space
    indicators = functional.error_indicators(x) if indicators is None else indicators
    estimate = root_sum(functional.comm, indicators)
    norm, deviation = functional.energy_norm(x), functional.deviation(x)
    # The deviation of a constant is only rounding, so its size takes that place.
    if deviation <= _CONSTANT * (size := max(norm, functional.norm(x))):
        deviation = size
    energy = functional.value(x)
    return Row(space.cells, space.size, energy, estimate, norm, residual, steps, deviation)


def solved_in_own_metric[F: Functional](
    functional: F, solve: Callable[[F, Array], Iterate], iterate: Iterate
) -> tuple[F, Iterate]:
    """Repeat `solve` until the residual is as small in a metric that is fitted to the result.

    The energy may be far stiffer at a guess, in whose metric any residual looks small.
    """
    for _ in range(_MOST_REFITS):
        x, residual, steps = iterate
        before, functional = functional, functional.refitted(x)
        if functional is before:
            return functional, iterate
        fresh = functional.metric.dual_norm(functional.gradient(x))
        kept = fresh * before.norm(x) <= _STALE * residual * functional.norm(x)
        if kept or functional.is_solved(x, fresh, 0.0):
            return functional, Iterate(x, fresh, steps)
        iterate = solve(functional, x)
        iterate = iterate._replace(steps=steps + iterate.steps)
    raise ConvergenceError("The energy's stiffness fades as the iteration goes on.", iterate.x)
