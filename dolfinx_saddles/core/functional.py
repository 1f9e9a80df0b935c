"""An energy of finitely many unknowns, as the algorithms see it. All methods are collective.

A *state* x is the NumPy array of the unknowns that a rank owns, and meets all constraints. A
*variation* v is a difference of states. A *residual* r, such as a gradient, is a linear form on the
variations: r(v) = dot(comm, r, v). A two-dimensional array holds one such vector in each row.
"""

from abc import ABC, abstractmethod
from typing import Any, Self

from mpi4py import MPI

import numpy as np

from ..algebra.linear import Solve
from ..algebra.metric import Metric
from ..algebra.operators import IDENTITY, Linear
from ..algebra.petsc_options import PetscOptions
from ..support.parallel import Array
from .constraints import Constraints, NewtonModel
from .hessian import Hessian
from .space import Space
from .symmetry import Symmetry


class System(ABC):
    """Equations F(x) = 0 for Newton's method. F need not be the gradient of an energy.

    Attributes:
        comm: The ranks among which a state is distributed.
        precision: The relative residual that counts as solver precision.
    """

    comm: MPI.Intracomm = MPI.COMM_SELF
    petsc_options = PetscOptions("", {}, {})
    precision = 1e-11

    @property
    @abstractmethod
    def metric(self) -> Metric:
        """The inner product A that measures and preconditions steps; it should resemble |F'|."""

    @abstractmethod
    def gradient(self, x: Array) -> Array:
        """The residual F(x). For an energy it is E'(x) - Σ m G'(x), with the constraints G."""

    @abstractmethod
    def linearized(self, x: Array, shift: float = 0.0) -> Solve:
        """A solver for F'(x) + shift A, regularised so that it is never exactly singular."""

    def newton_step(self, x: Array, gradient: Array, shift: float = 0.0) -> Array:
        """The correction (F'(x) + shift A)⁻¹ F(x), which Newton's method subtracts."""
        return self.linearized(x, shift)(gradient)

    def residual_norm(self, x: Array, gradient: Array) -> float:
        """The size of F(x), as a continuous function of x; the dual norm if F is continuous."""
        return self.metric.dual_norm(gradient)

    def retract(self, x: Array) -> Array:
        """The state for the end of a step; NaN if there is none at which F is defined."""
        return x

    def norm(self, x: Array) -> float:
        """The norm of a state, to which relative tolerances refer."""
        return self.metric.norm(x)

    def is_solved(self, x: Array, residual: float, rtol: float) -> bool:
        """Whether the dual norm of a residual is at most rtol ‖x‖, or at solver precision."""
        return residual <= max(rtol, self.precision) * self.norm(x)


class Functional(System):
    """An energy E(x), with the equations E'(x) = 0.

    A subclass gives `space`, `metric`, `value`, `gradient` and `hessian`. The other members have
    defaults for an energy with no constraints, no symmetry and no discretization error.

    Attributes:
        is_small: Whether a solve is so cheap that an algorithm need not economise on it.
    """

    space: Space
    constraints = Constraints()
    is_small = True

    @abstractmethod
    def value(self, x: Array) -> float:
        """E(x)."""

    @abstractmethod
    def hessian(self, x: Array) -> Hessian:
        """E''(x) - Σ m G''(x), on the variations that are tangent to the constraints G."""

    def linearized(self, x: Array, shift: float = 0.0) -> Solve:
        return self.hessian(x).solver(shift)

    def retract(self, x: Array) -> Array:
        return self.constraints.retract(x, self._riesz)

    # Steps, which under inequalities depend on the state and not on its gradient alone.

    def ascent(self, x: Array, gradient: Array) -> Array:
        """Minus the step of steepest descent in the metric; A⁻¹ E'(x) without inequalities."""
        return self.constraints.ascent(self, x, gradient)

    def ascents_across(self, states: Array, gradients: Array, tangents: Array) -> Array:
        """For each row, the `ascent` among the variations that are A-orthogonal to a tangent."""
        return self.constraints.ascents_across(self, states, gradients, tangents)

    def slope(self, x: Array, gradient: Array, direction: Array) -> float:
        """The derivative of E(retract(x + t direction)) as t rises from zero."""
        return self.constraints.slope(self, x, gradient, direction)

    def newton_model(self, x: Array, gradient: Array) -> NewtonModel:
        """The equations of a Newton step from a state."""
        return self.constraints.newton_model(self, x, gradient)

    def newton_step(self, x: Array, gradient: Array, shift: float = 0.0) -> Array:
        if self.constraints.is_smooth:
            return super().newton_step(x, gradient, shift)
        hessian, residual, offset = self.newton_model(x, gradient)
        return offset + hessian.solver(shift)(residual)

    def residual_norm(self, x: Array, gradient: Array) -> float:
        return self.constraints.residual_norm(self, x, gradient)

    def critical_cone(self, x: Array) -> "tuple[Functional, Functional] | None":
        """Where a state touches bounds without force: the functional with them held, and without.

        The admissible variations are then a cone, between those of the two. `None` if there is no
        such contact.
        """
        return None

    # States.

    def project(self, x: Array) -> Array:
        """Like `retract`, for unknowns that may violate linear constraints too."""
        return self.retract(self.constraints.project(x))

    def state(self, field: Any, name: str) -> Array:
        """The state that represents a user's field; `name` is for error messages."""
        return self.project(np.array(field, dtype=float))

    @property
    def symmetry(self) -> Symmetry:
        """The continuous symmetries of E."""
        return Symmetry(self.metric)

    @property
    def ranks(self) -> MPI.Intracomm:
        """All ranks that run an algorithm; more than `comm` if each holds all the unknowns."""
        return self.comm

    # Inner products and scales.

    @property
    def mass(self) -> Linear:
        """The inner product M of the eigenproblem E'' φ = λ M φ; for a field, that of L²."""
        return IDENTITY

    @property
    def amplitude(self) -> float:
        """The distance from x = 0, in the maximum norm, at which E is no longer quadratic."""
        return 1.0

    def refitted(self, x: Array) -> Self:
        """The functional with a metric that suits a state; `self` if the present one does."""
        return self

    def random_residual(self, seed: int) -> Array:
        """White noise as a residual. It depends on neither the ranks nor the units."""
        return np.random.default_rng(seed).standard_normal(self.space.size)

    # The discretization error.

    def error_indicators(self, x: Array) -> Array:
        """This rank's squared indicators of a critical point's error in the energy norm."""
        return np.zeros(0)

    def deviation(self, x: Array) -> float:
        """The energy norm of u less its mean, or with Dirichlet data less the origin."""
        return self.norm(x)

    def energy_norm(self, x: Array) -> float:
        """The energy norm of u itself, where `norm` is that of u - origin."""
        return self.norm(x)

    def _riesz(self, residual: Array) -> Array:
        """A⁻¹ residual. Unlike `metric.riesz`, it assembles no metric until it is called."""
        return self.metric.riesz(residual)
