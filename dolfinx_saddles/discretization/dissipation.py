"""The metric of a gradient flow, and the linear equations of an implicit step. All is collective.

With the mass matrix M and the matrix K of a `Mobility`, the flow is M u' = -K μ, M μ = E'(u). In
the metric G = M K⁻¹ M that is G u' = -E'(u). A backward difference (u - b) / τ for u' gives

    G (u - b) / τ + E'(u) = 0,

so u is a critical point of E(u) + |u - b|²_G / 2τ. It is a minimum, and G / τ + E''(u) is positive
definite, as long as σ τ < 1 for the growth rate σ of every mode.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol, Self

from mpi4py import MPI

import numpy as np
import ufl

from ..algebra.operators import Linear
from ..algebra.retraction import multipliers as fitted_multipliers
from ..energy.expressions import Expression
from ..energy.mobility import NOT_SEMIDEFINITE, ROUNDING, Mobility
from ..energy.problem import Problem
from ..energy.space import FieldSpace
from ..support.parallel import Array, dot

TOO_LONG = "it is too long for a growing mode, or a component at equilibrium has no minimum."
# A component at equilibrium keeps this fraction of its least stiffness in place of G / τ. That
# holds it still against rounding errors along a null vector, such as a rigid motion.
_LEAST_DAMPING = 1e-6


class Residual(NamedTuple):
    """The terms of a step's equations at an iterate u.

    Attributes:
        gradient: E'(u), less the estimated forces of the constraints.
        change: The unknowns of u - b.
        boundary_change: Its `boundary_values`; `None` if the Dirichlet data do not move.
        potential: A guess for the `potential` of the `Correction`.
    """

    gradient: Array
    change: Array
    boundary_change: Array | None = None
    potential: Array | None = None


class Correction(NamedTuple):
    """A Newton step for those equations.

    Attributes:
        potential: The unknowns of μ; none if the discretization does not solve for them.
        multipliers: The change of the constraints' multipliers, one for each row of the border.
    """

    step: Array
    potential: Array
    multipliers: Array


class TypicalScales(NamedTuple):
    """The size of the potential's curvature, and the rate at which that could amplify a mode."""

    curvature: float
    rate: float


class StepEquations(ABC):
    """The matrix G / τ + E''(u), on the variations that are orthogonal to the rows of a border.

    Attributes:
        hessian: E''(u) - Σ m G''(u), with the constraints G.
        is_indefinite: Whether the inertia of a factorisation has shown a negative eigenvalue.
    """

    hessian: Linear
    is_indefinite = False

    @abstractmethod
    def solve(self, residual: Residual, rtol: float) -> Correction:
        """The Newton step to a relative accuracy; a `ConvergenceError` if the solver fails."""

    def inverse_iteration(
        self, comm: MPI.Intracomm, force: Array, rows: Array, rtol: float
    ) -> tuple[Array, float, float]:
        """G w / τ, wᵀHw and wᵀGw / τ, for w = (G / τ + H)⁻¹ force.

        Args:
            rows: The gradients of the constraints, whose forces are removed.
        """
        w = self.solve(Residual(-force, 0 * force), rtol).step
        image = self.hessian @ w
        # By the equation that w solves this is G w / τ, apart from the forces of the constraints.
        force = force - image
        if len(rows):
            force -= np.dot(fitted_multipliers(comm, rows, rows, force), rows)
        curvature, metric = dot(comm, np.array([image, force]), w)
        return force, curvature, metric


class FlowEnergy(Protocol):
    """What a `Dissipation` asks of any `Discretization`."""

    comm: MPI.Intracomm
    problem: Problem
    curvature: float

    @property
    def space(self) -> FieldSpace: ...

    @property
    def least_diffusion(self) -> float: ...

    @property
    def width(self) -> float: ...

    @property
    def volume(self) -> float: ...

    @property
    def mass(self) -> Linear: ...

    def fitted(self, *states: Array) -> Self: ...

    def integral(self, density: Expression, x: Array) -> float: ...


class Dissipation[F: FlowEnergy](ABC):
    """The metric G on the unknowns of one discretization, at any values of its parameters.

    Attributes:
        weights: For each component, the row that gives the integral of a variation.
        volumes: The integral of the constant one in each component.
        is_floating: Whether each component is free of Dirichlet data.
        has_potentials: Whether μ is among the unknowns of a step.
    """

    weights: Array
    volumes: Array
    is_floating: Array
    has_potentials = False

    def __init__(self, functional: F, mobility: Mobility) -> None:
        self.mobility = mobility
        self.conserved = np.array(mobility.conserved)
        self.at_equilibrium = np.array(mobility.at_equilibrium)
        self._floor = functional.least_diffusion / math.dist(*functional.space.corners) ** 2

    def least_damping(self, functional: F) -> float:
        """The multiple of M that stands for G / τ in the components at equilibrium."""
        stiffnesses = self.stiffnesses(functional) if self.at_equilibrium.any() else np.ones(1)
        own = stiffnesses[self.at_equilibrium[: len(stiffnesses)]].max(initial=0.0)
        return _LEAST_DAMPING * self._floor * max(own / stiffnesses[stiffnesses > 0].min(), 1.0)

    @abstractmethod
    def boundary_values(self, functional: F) -> Array:
        """The Dirichlet data less the origin, as a vector; it is empty if there are none."""

    @abstractmethod
    def boundary_integrals(self, functional: F) -> Array:
        """The integral of u - origin in each component, for the state x = 0."""

    @abstractmethod
    def stiffnesses(self, functional: F) -> Array:
        """For each component, a size of E'' that weights it in norms; zero for a dual field."""

    @abstractmethod
    def linearized(
        self,
        functional: F,
        x: Array,
        residual: Residual,
        multipliers: Array,
        border: Array,
        tau: float,
        damping: float,
    ) -> StepEquations:
        """The equations of a step at the state `x`, whose `residual` decides on any contact."""

    def with_boundary(self, levels: Array, boundary: Array | None) -> Array:
        """Rows of unknowns, plus the part of their `boundary_values` inside the domain."""
        return levels

    def mass_product(self, functional: F, v: Array) -> Array:
        """M v."""
        return functional.mass @ v

    def masses(self, functional: F, x: Array) -> Array:
        """The integral of u - origin in each component."""
        return dot(functional.comm, self.weights, x) + self.boundary_integrals(functional)

    def typical_scales(self, functional: F, x: Array) -> TypicalScales:
        """The scales at a state, at which a mobility that varies is also checked."""
        fitted = functional.fitted(x)
        curvature = fitted.curvature + self._floor
        factors = np.where(self.conserved, (2 * fitted.width) ** -2, 1.0) * curvature
        if (constant := self.mobility.constant) is not None:
            return TypicalScales(curvature, float(factors @ np.diag(constant)))
        matrix, rate = self.mobility.expression(functional.problem), 0.0
        for c in np.flatnonzero(~self.at_equilibrium).tolist():
            rate += factors[c] * functional.integral(matrix[c, c], x) / functional.volume
        if not math.isfinite(rate):
            raise ValueError("The mobility is NaN or infinite at the initial state.")
        for a, b in np.argwhere(self.mobility.coupled).tolist():
            minor = matrix[a, a] * matrix[b, b]
            excess = (
                ufl.max_value(matrix[a, b] ** 2 - minor, 0.0) + (matrix[a, b] - matrix[b, a]) ** 2
            )
            if not functional.integral(excess - ROUNDING * minor, x) <= 0:
                raise ValueError(NOT_SEMIDEFINITE)
        return TypicalScales(curvature, rate)
