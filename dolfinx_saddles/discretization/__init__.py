"""A problem as finitely many unknowns: the protocol that methods use, and what provides it."""

from ..algebra.options import Options
from ..energy.problem import Problem, require_problem
from .elements import FiniteElements
from .elements.layout import recent_layout
from .spectral import Spectral


def discretize(
    problem: Problem, options: Options, spectral: int | None = None, *, constrained: bool = True
) -> FiniteElements | Spectral:
    """The discretization that a method starts from; a flow is not `constrained`. Collective."""
    if spectral is None:
        return finite_elements(problem, options, constrained=constrained)
    return Spectral(require_problem(problem), spectral, options, constrained=constrained)


def finite_elements(
    problem: Problem, options: Options, *, constrained: bool = True
) -> FiniteElements:
    """The same, for a method that needs a mesh."""
    layout = recent_layout(require_problem(problem).terms)
    return FiniteElements(problem, options, layout, constrained=constrained)
