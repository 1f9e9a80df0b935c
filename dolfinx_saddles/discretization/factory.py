"""The choice of a discretization. Everything here is collective."""

from ..algebra.petsc_options import PetscOptions
from ..core.states import finite_state
from ..energy.problem import Problem, require_problem
from ..geometry.fields import Field
from ..support.parallel import Array
from .elements.functional import FiniteElements
from .origin import origin_of
from .spectral.functional import Spectral, most_modes
from .split import SplitEnergy

__all__ = ["discretize", "discretize_about", "most_modes"]


def discretize(
    problem: Problem,
    options: PetscOptions,
    spectral: int | None = None,
    *,
    constrained: bool = True,
    origin: Array | None = None,
) -> SplitEnergy:
    """Finite elements on the problem's mesh, or a series of `spectral` modes along each axis.

    Args:
        constrained: Whether the problem's `mean` and `constraints` apply; in a flow they do not.
        origin: The value of each component from which states are measured; by default zero.
    """
    problem = require_problem(problem)
    if spectral is None:
        return FiniteElements(problem, options, constrained=constrained, origin=origin)
    return Spectral(problem, spectral, options, constrained=constrained, origin=origin)


def discretize_about(
    problem: Problem, field: Field, name: str, options: PetscOptions, spectral: int | None = None
) -> tuple[SplitEnergy, Array]:
    """A discretization whose origin suits a field, and the state of that field."""
    origin = origin_of(require_problem(problem), field, name)
    functional = discretize(problem, options, spectral, origin=origin)
    return functional, finite_state(functional, field, name)
