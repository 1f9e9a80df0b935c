"""A problem as finitely many unknowns: the protocol that methods use, and what provides it."""

from ..algebra.options import Options
from ..energy.problem import Problem, require_problem
from .elements import FiniteElements
from .elements.layout import recent_layout


def discretize(problem: Problem, options: Options, *, constrained: bool = True) -> FiniteElements:
    """The discretization that a method starts from; a flow is not `constrained`. Collective."""
    layout = recent_layout(require_problem(problem).terms)
    return FiniteElements(problem, options, layout, constrained=constrained)
