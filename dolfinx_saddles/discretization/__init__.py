"""A problem as finitely many unknowns: the protocol that methods use, and what provides it."""

from ..algebra.options import Options
from ..energy.problem import Problem, require_problem
from ..geometry.fields import Field
from ..support.parallel import Array
from .elements import FiniteElements
from .elements.layout import recent_layout
from .origin import origin_of
from .protocol import Discretization
from .spectral import Spectral
from .states import finite_state

# A state is far from the origin at this multiple of its oscillation and of the energy's amplitude.
_FAR = 100


def discretize(
    problem: Problem,
    options: Options,
    spectral: int | None = None,
    *,
    constrained: bool = True,
    origin: Array | None = None,
) -> FiniteElements | Spectral:
    """Finite elements, or `spectral` modes an axis; a flow is not `constrained`. Collective."""
    if spectral is None:
        return finite_elements(problem, options, constrained=constrained, origin=origin)
    problem = require_problem(problem)
    return Spectral(problem, spectral, options, constrained=constrained, origin=origin)


def discretize_about(
    problem: Problem, field: Field, name: str, options: Options, spectral: int | None = None
) -> tuple[FiniteElements | Spectral, Array]:
    """A discretization whose origin suits a field, and that field's state. Collective."""
    origin = origin_of(require_problem(problem), field, name)
    space = discretize(problem, options, spectral, origin=origin)
    return space, finite_state(space, field, name)


def recentred(space: Discretization, x: Array) -> tuple[Discretization, Array] | None:
    """The discretization about a state, if that lies too far from the origin to be accurate."""
    if (peak := space.peak(x)) <= _FAR * space.oscillations(x).max():
        return None
    new, moved = discretize_about(space.problem, space.function(x), "u", space.options, space.modes)
    far = peak > _FAR * new.peak(moved) and peak > _FAR * new.amplitude
    return (new.fitted(moved), moved) if far else None


def finite_elements(
    problem: Problem, options: Options, *, constrained: bool = True, origin: Array | None = None
) -> FiniteElements:
    """The finite element discretization on the problem's mesh. Collective."""
    layout = recent_layout(require_problem(problem).terms)
    return FiniteElements(problem, options, layout, constrained=constrained, origin=origin)
