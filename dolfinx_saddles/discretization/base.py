"""A problem's energy as a `Functional`, with what the public functions need besides.

All methods are collective.
"""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol, Self

from mpi4py import MPI

import numpy as np

from ..algebra.factors import Determinant
from ..algebra.linear import Solve
from ..algebra.operators import Linear
from ..core.adaptor import Transfer
from ..core.functional import Functional
from ..core.hessian import Hessian
from ..core.states import finite_state, vanishes_at_zero
from ..energy.expressions import Expression
from ..energy.mobility import Mobility
from ..energy.problem import Problem
from ..energy.space import FieldSpace
from ..geometry.fields import Field
from ..support.parallel import Array, anywhere
from ..symmetry.group import FieldSymmetry
from .constraints import IntegralConstraints
from .dissipation import Dissipation
from .origin import origin_of

# A state is far from the origin at this multiple of its oscillation and of the energy's amplitude.
_FAR = 100
# A state below this fraction of its distance from the origin may be u = 0.
_VANISHED = 1e-9
# A metric that smooths over a length this many times too short is refitted.
_TOO_NARROW = 30
# A spectral solution whose estimate exceeds this fraction of its norm may be spurious.
UNRESOLVED = 0.05
_NOT_ADAPTIVE = "Only finite elements can be adapted; leave out tol and max_cells."


class Quadratic(Linear, Protocol):
    """A symmetric bilinear form a(u, v); with `@` it acts on variations."""

    def of(self, x: Array) -> Array:
        """The residual a(u, ·) of a state."""

    def square(self, x: Array) -> float:
        """a(u, u), for a state."""

    def diagonal(self) -> Array:
        """This rank's part of the matrix's diagonal."""


class ModeScales(Protocol):
    """The terms of the squared energy norm of a variation: `principal` + `mode_mass_term` M."""

    @property
    def principal(self) -> Linear: ...

    @property
    def mode_mass_term(self) -> float: ...


class DiscreteHessian(Hessian):
    """A Hessian that knows the discretization errors of its eigenvalues."""

    @abstractmethod
    def factorize(self) -> tuple[Solve, int | None]:
        """A solver for H, and its number of negative eigenvalues if that is affordable."""

    @abstractmethod
    def indicators(self, value: float, mode: Array) -> tuple[Array, Array]:
        """The squared error indicators of an eigenpair, from the cells and from their facets."""

    @abstractmethod
    def error(self, value: float, mode: Array) -> float:
        """The estimated discretization error of an eigenvalue."""

    @abstractmethod
    def finer_eigenvalues(self, values: Array, modes: Array) -> Array:
        """Small eigenvalues of a solution on a finer discretization, ascending."""

    @abstractmethod
    def rounding(self, modes: Array) -> Array:
        """The likely rounding error of each mode's Rayleigh quotient."""

    @abstractmethod
    def determinants(
        self, null_modes: Array, cutoff: float | None
    ) -> tuple[Determinant, Determinant]:
        """The determinants of H across some M-orthonormal modes, and of M or else H + cutoff M.

        Both are taken on the variations at this state, up to one factor. So their quotient is the
        product of the eigenvalues λ but those of the modes, or that over the product of λ + cutoff.
        """


class Truncation(NamedTuple):
    """The truncation of a series.

    Attributes:
        tail: The energy norm of a state's highest terms, which estimates its error.
        cutoff: The least eigenvalue of the diffusion operator at a wave that is left out.
    """

    tail: float
    cutoff: float


class Replica(NamedTuple):
    """A discretization that each rank holds whole, with the maps of states to it and back."""

    functional: "Discretization"
    gather: Callable[[Array], Array]
    scatter: Callable[[Array], Array]


class Discretization(Functional):
    """The energy of a `Problem` on a space of fields.

    Attributes:
        curvature: The typical size of F'' that the metric has been fitted to.
        least_diffusion: The least diffusion of any component, gradient terms included.
        volume: The measure of the domain.
    """

    problem: Problem
    space: FieldSpace
    constraints: IntegralConstraints
    scales: ModeScales
    curvature: float

    @property
    @abstractmethod
    def least_diffusion(self) -> float: ...

    @property
    @abstractmethod
    def volume(self) -> float: ...

    @property
    @abstractmethod
    def mass(self) -> Quadratic:
        """The L² product; of a state it takes u - origin."""

    @property
    def ranks(self) -> MPI.Intracomm:
        return self.problem.data.comm

    @property
    @abstractmethod
    def symmetry(self) -> FieldSymmetry: ...

    # The energy and the constraints.

    @abstractmethod
    def unconstrained_gradient(self, x: Array) -> Array:
        """E'(u)."""

    @abstractmethod
    def hessian(self, x: Array) -> DiscreteHessian: ...

    @abstractmethod
    def integral(self, density: Expression, x: Array) -> float:
        """The integral of an expression in the terminals of the problem's `Density`."""

    def gradient(self, x: Array) -> Array:
        return self.constraints.tangential(x, self.force(x))

    def force(self, x: Array) -> Array:
        """E'(u) - Σ m G'(u), for the integral constraints G; it includes the nodes' forces."""
        gradient = self.unconstrained_gradient(x)
        if not self.constraints.names:
            return gradient
        return gradient - self.multipliers(x, gradient) @ self.constraints.gradients(x)

    def multipliers(self, x: Array, residual: Array | None = None) -> Array:
        """The Lagrange multipliers m that fit Σ m G'(u) to a residual; by default to E'(u)."""
        if not self.constraints.names:
            return np.empty(0)
        residual = self.unconstrained_gradient(x) if residual is None else residual
        return self.constraints.multipliers(x, residual, self._riesz)

    def named_multipliers(self, x: Array) -> dict[str, float]:
        """The Lagrange multipliers of a state, by the names of the constraints."""
        return dict(zip(self.constraints.names, self.multipliers(x).tolist(), strict=True))

    def active_set(self, x: Array) -> Array | None:
        """The bounds that a solution near a state is pressed against; `None` without bounds."""
        return self.constraints.active_set(self, x)

    def with_active_set(self, active: Array | None) -> Self:
        """The smooth functional with these bounds as equations; for `None`, with inequalities."""
        if (constraints := self.constraints.holding(active)) is self.constraints:
            return self
        twin = copy.copy(self)
        twin.constraints = constraints
        return twin

    def critical_cone(self, x: Array) -> tuple[Self, Self] | None:
        sets = self.constraints.critical_cone(self, x)
        return sets and (self.with_active_set(sets[0]), self.with_active_set(sets[1]))

    def retract(self, x: Array) -> Array:
        x = super().retract(x)
        return x if self.is_defined(x) else np.full_like(x, np.nan)

    def state(self, field: Field, name: str) -> Array:
        return self.constrained(self.space.to_vector(field, name), name)

    def variation(self, field: Field, name: str) -> Array:
        """The variation that represents a field."""
        return self.constraints.project_variation(self.space.to_vector(field, name, variation=True))

    def constrained(self, x: Array, name: str = "a state") -> Array:
        """A state of about the shape of any unknowns; a `ValueError` if there is none."""
        constraints = self.constraints
        nonlinear = constraints.is_nonlinear and constraints.names and not constraints.is_nodal
        if nonlinear and not anywhere(self.comm, constraints.gradients(x)):
            # A norm has no gradient at zero, which is the default guess of some methods.
            x = x + self.amplitude * self._bump()
        return constraints.impose(x, self._riesz, name)

    # The metric.

    @property
    @abstractmethod
    def width(self) -> float:
        """The length over which the metric smooths, which is about that of an interface."""

    @abstractmethod
    def fitted(self, *states: Array, least: float = 0.0) -> Self:
        """The functional with a metric for the curvature at these states, or at `least` that."""

    @abstractmethod
    def with_plain_metric(self) -> Self:
        """The functional with the product (29) of Heid and Wihler as its metric, solved exactly."""

    def rescaled(self, *states: Array) -> Self:
        """Like `fitted`, for gradient and surface terms alone; `self` if nothing changes."""
        return self

    def refitted(self, x: Array) -> Self:
        if self.rescaled(x) is not self:
            return self.fitted(x)
        if _TOO_NARROW * self.width > np.linalg.norm(np.diff(self.space.corners, axis=0)):
            return self
        fitted = self.fitted(x)
        return fitted if fitted.width > _TOO_NARROW * self.width else self

    # Related discretizations.

    @abstractmethod
    def with_parameters(self, values: Mapping[str, float]) -> Self:
        """The functional at other values of scalar parameters, with these unknowns and metric."""

    @abstractmethod
    def with_origin(self, origin: Array) -> Self:
        """A new discretization of the same kind, which measures u from another origin."""

    def about(self, field: Field, name: str) -> tuple[Self, Array]:
        """A new discretization whose origin suits a field, and the state of that field."""
        functional = self.with_origin(origin_of(self.problem, field, name))
        return functional, finite_state(functional, field, name)

    def recentred(self, x: Array) -> tuple[Self, Array] | None:
        """`about` a state, if that lies too far from the origin to be resolved; else `None`."""
        if (peak := self.space.peak(x)) <= _FAR * self.space.oscillations(x).max():
            return None
        new, moved = self.about(self.space.to_function(x), "u")
        if np.abs(new.space.origin).max() + new.space.peak(moved) <= _VANISHED * peak:
            # Origins would follow u towards zero until it underflows.
            zero, nothing = self.with_origin(0 * new.space.origin), np.zeros_like(x)
            if vanishes_at_zero(zero, len(x)):
                return zero.fitted(nothing), nothing
        far = peak > _FAR * new.space.peak(moved) and peak > _FAR * new.amplitude
        return (new.fitted(moved), moved) if far else None

    def refine(self, marked: Array) -> Transfer[Self]:
        """The transfer to the mesh on which the marked cells are refined."""
        raise ValueError(_NOT_ADAPTIVE)

    def on_mesh_of(self, problem: Problem) -> Self:
        """A discretization like this one, for its problem on any other mesh or degree."""
        raise ValueError(_NOT_ADAPTIVE)

    @abstractmethod
    def replica(self) -> Replica | None:
        """A copy on which each rank can work alone, if that is affordable and of any use."""

    # What a flow needs.

    dual_components = 0
    """The number of components that belong to dual fields."""

    @abstractmethod
    def dissipation(self, mobility: Mobility) -> Dissipation:
        """The metric of the gradient flow with a mobility."""

    @property
    @abstractmethod
    def is_mildly_nonlinear(self) -> bool:
        """Whether E' is a linear operator plus a smooth function of the values of u."""

    @abstractmethod
    def solve_mass(self, residual: Array) -> Array:
        """M⁻¹ residual."""

    @abstractmethod
    def free_means(self, x: Array) -> Array:
        """The means of u - origin, or of a variation; zero for a component with Dirichlet data."""

    @abstractmethod
    def residual_indicators(self, x: Array) -> Array:
        """Squared error indicators for any state, as the solution of E'(u) = μ with its own μ."""

    def flow_origin(self, field: Field, name: str) -> Array:
        """The origin for a flow that starts from a field."""
        return origin_of(self.problem, field, name, constrained=False)

    def flow_state(self, field: Field, name: str) -> Array:
        """The state that is nearest to a field in L², apart from the equations of dual fields."""
        return self.state(field, name)

    def truncation(self, x: Array) -> Truncation | None:
        """What a state lacks of the short waves, if its unknowns show that at almost no cost."""
        return None

    # What a discretization cannot show.

    def is_solved(self, x: Array, residual: float, rtol: float) -> bool:
        size = min(self.norm(x), self.metric.norm(x) or math.inf)
        return residual <= max(rtol, self.precision) * size or self.is_rounding(x, residual, size)

    def is_elliptic(self, x: Array) -> bool:
        """The Legendre-Hadamard condition at a state, without which it has no finite index."""
        return True

    def index_error(self, x: Array) -> float:
        """The relative error of the low eigenvalues that `error_indicators` does not show."""
        return 0.0

    def data_error(self) -> float:
        """1 if the quadrature misses how the densities vary in x; infinite if any grid would."""
        return 0.0

    def check_spectrum(self, x: Array, values: Array, modes: Array) -> None:
        """Warn if eigenpairs are unresolved in a way that their error bounds do not cover."""

    @abstractmethod
    def is_rounding(self, x: Array, residual: float, size: float) -> bool:
        """Whether the rounding of u explains a residual, at a state whose norm is `size`."""

    @abstractmethod
    def is_defined(self, x: Array) -> bool:
        """Whether u lies in the domain of the potential, as u > 0 for log u."""

    @abstractmethod
    def _bump(self) -> Array:
        """A smooth variation with maximum one, whatever the boundary conditions are."""
