"""A continuation problem: all that is needed to solve on a branch, also after it is loaded."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from ..adaptivity.modes import refuse_with_spectral
from ..algebra.petsc_options import PetscOptions
from ..core.states import finite_state
from ..discretization.base import Discretization
from ..discretization.factory import discretize
from ..discretization.origin import origin_of
from ..energy.problem import Problem, with_parameters
from ..geometry.fields import Field
from ..support.parallel import Array
from ..symmetry.continuous import Generators
from .options import OPTIONS
from .parameter import Parameter


def require_problem_of(problem: Problem | None) -> Problem:
    """Return the problem of a result, which must have one."""
    if problem is None:
        raise ValueError(
            "This was loaded without its problem, so it cannot solve. Give it to load."
        )
    return problem


class MinimumScales(NamedTuple):
    """Lower bounds for the scales of u and of F'', since both may pass through zero."""

    amplitude: float = 1.0
    curvature: float = 0.0


@dataclass(frozen=True, eq=False)
class ContinuationProblem:
    """A problem, the parameters that vary, and the discretization; see `continuation`.

    Attributes:
        problem: On the first mesh; `None` after `load` without one.
        parameters: The last runs through its span. `track` has a free one before it.
        petsc: The options of the linear solvers.
        tracked: The kind of event whose curve is followed; empty for a branch of solutions.
        origin: The constant from which u is measured; after `load`, each state has its own.
    """

    problem: Problem | None
    parameters: tuple[Parameter, ...]
    petsc: PetscOptions
    tol: float | None
    max_cells: int | None
    cell_limit: int | None
    spectral: int | None
    tracked: str = ""
    minimum_scales: MinimumScales = field(default_factory=MinimumScales)
    origin: Array | None = None
    _generators: list[Generators] = field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        if self.spectral is not None:
            refuse_with_spectral(tol=self.tol, max_cells=self.max_cells, cell_limit=self.cell_limit)

    @property
    def initial(self) -> Problem:
        """The problem on the first mesh; a `ValueError` after `load` without one."""
        return require_problem_of(self.problem)

    @property
    def parameter(self) -> Parameter:
        """The parameter that runs through its span."""
        return self.parameters[-1]

    @property
    def adaptive(self) -> bool:
        """Whether the mesh changes along a branch."""
        return self.tol is not None or self.max_cells is not None

    @property
    def mesh_difference(self) -> float:
        """The length by which the solutions of two meshes of a branch may differ."""
        return self.tol or OPTIONS.mesh_difference

    @property
    def parameter_difference(self) -> float:
        """The length by which λ may differ at an event on two meshes; eigenvalues err by tol²."""
        return self.tol**2 if self.tol else OPTIONS.mesh_difference

    def named(self, values: Iterable[float]) -> dict[str, float]:
        """Values of the parameters, by name."""
        return {p.name: value for p, value in zip(self.parameters, values, strict=True)}

    def discretized(
        self, problem: Problem, values: Iterable[float], u: Field, name: str
    ) -> tuple[Discretization, Array]:
        """The discretization on any mesh at these parameters, and the state of `u`. Collective."""
        problem = with_parameters(problem, self.named(values))
        origin = origin_of(problem, u, name) if self.origin is None else self.origin
        functional = discretize(problem, self.petsc, self.spectral, origin=origin)
        return functional, finite_state(functional, u, name)

    def generators(self, functional: Discretization) -> Generators:
        """The continuous symmetries that the problem has for all values of the parameter.

        The first call is collective on all ranks of the problem, also with `spectral`.
        """
        if not self._generators:
            with suppress(ValueError):
                functional = functional.with_parameters(
                    {self.parameter.name: self.parameter.generic}
                )
            self._generators.append(functional.symmetry.established(self.minimum_scales.amplitude))
        return self._generators[0]
