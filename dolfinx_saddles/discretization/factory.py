"""The choice of a discretization. Everything here is collective."""

from ..algebra.petsc_options import PetscOptions
from ..core.states import finite_state
from ..energy.problem import Problem, require_problem
from ..energy.variational.terms import FormTerms
from ..geometry.fields import Field
from ..support.parallel import Array
from .base import Discretization
from .elements.functional import FiniteElements
from .interior_penalty.functional import PenaltyElements
from .origin import origin_of
from .spectral.functional import Spectral, is_diagonal, most_modes
from .split import SplitEnergy
from .variational.functional import FormElements

__all__ = ["discretize", "discretize_about", "discretize_split", "is_diagonal", "most_modes"]


def discretize(
    problem: Problem,
    options: PetscOptions,
    spectral: int | None = None,
    *,
    origin: Array | None = None,
    dealiased: bool = True,
) -> Discretization:
    """Finite elements on the problem's mesh, or a series of `spectral` modes along each axis.

    Args:
        origin: The value of each component from which states are measured; by default zero.
        dealiased: Whether a series has a finer quadrature than one point for each mode.
    """
    if isinstance(require_problem(problem).data, FormTerms) and spectral is None:
        return FormElements(problem, options, origin)
    if spectral is None:
        return _elements(problem)(problem, options, origin=origin)
    return Spectral(problem, spectral, options, origin=origin, dealiased=dealiased)


def discretize_split(
    problem: Problem,
    options: PetscOptions,
    spectral: int | None = None,
    *,
    constrained: bool = True,
    origin: Array | None = None,
) -> SplitEnergy:
    """`discretize`, for a method that needs the quadratic part and the potential separately.

    Args:
        constrained: Whether the problem's `mean` and `constraints` apply; in a flow they do not.
    """
    problem = require_problem(problem)
    if spectral is None:
        return _elements(problem)(problem, options, constrained=constrained, origin=origin)
    return Spectral(problem, spectral, options, constrained=constrained, origin=origin)


def _elements(problem: Problem) -> type[FiniteElements]:
    return PenaltyElements if problem.terms.density.is_fourth_order else FiniteElements


def discretize_about(
    problem: Problem, field: Field, name: str, options: PetscOptions, spectral: int | None = None
) -> tuple[Discretization, Array]:
    """A discretization whose origin suits a field, and the state of that field."""
    origin = origin_of(require_problem(problem), field, name)
    functional = discretize(problem, options, spectral, origin=origin)
    return functional, finite_state(functional, field, name)
