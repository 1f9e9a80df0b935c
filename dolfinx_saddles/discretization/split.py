"""Discretizations of E(u) = ½ a(u, u) + P(u), with a quadratic part a and a potential P.

The semi-implicit schemes for gradient flows need this form. All methods are collective.
"""

import math
from abc import abstractmethod
from typing import NamedTuple

from ..algebra.linear import Solve
from ..algebra.metric import Metric
from ..algebra.operators import Linear
from ..energy.expressions import Expression
from ..support.parallel import Array
from .base import Discretization, Quadratic


class Stiffness(NamedTuple):
    """The mean moduli ∂²F/∂∇u² of a potential, and the mean |S''| of the surface terms."""

    moduli: list[list[float]]
    surface: float


class ImplicitSystem(NamedTuple):
    """δ = -step μ, or if conserved δ = step Δμ, where μ = (a + added stabilizer) δ + f.

    Attributes:
        solver: "direct" or "iterative"; by default it is chosen by size.
    """

    step: float
    added: float
    stabilizer: Quadratic
    conserved: bool
    solver: str | None


class SplitEnergy(Discretization):
    """A discretization that gives the quadratic part and the potential separately."""

    @property
    @abstractmethod
    def quadratic(self) -> Quadratic:
        """a(u, v) = ∫ ∇u · diffusion ∇v + reaction u v."""

    @property
    @abstractmethod
    def uncentred_mass(self) -> Quadratic:
        """The L² product as a form of u itself."""

    @abstractmethod
    def potential(self, x: Array) -> float:
        """P(u) = ∫ F(u) dx + ∫ S(u) ds."""

    @abstractmethod
    def potential_gradient(self, x: Array) -> Array:
        """P'(u); NaN where P itself is not defined."""

    @abstractmethod
    def component_integrals(self, x: Array) -> Array:
        """∫ u, for each component."""

    @abstractmethod
    def free_means(self, x: Array) -> Array:
        """The means of u - origin, or of a variation; zero for a component with Dirichlet data."""

    @abstractmethod
    def solve_mass(self, residual: Array) -> Array:
        """M⁻¹ residual."""

    @abstractmethod
    def residual_indicators(self, x: Array) -> Array:
        """Squared error indicators for any state, as the solution of E'(u) = μ with its own μ."""

    @abstractmethod
    def implicit_solver(
        self, system: ImplicitSystem, mobility: Expression | None = None, x: Array | None = None
    ) -> Solve:
        """The map f → δ of an implicit step, with any mobility taken at the state `x`."""

    def value(self, x: Array) -> float:
        return self.quadratic.square(x) / 2 + self.potential(x)

    def unconstrained_gradient(self, x: Array) -> Array:
        return self.quadratic.of(x) + self.potential_gradient(x)

    def extrapolate(self, x: Array, earlier: Array, ratio: float) -> Array:
        """The state x + ratio (x - earlier)."""
        return extrapolated(x, earlier, ratio)

    def _is_defined(self, x: Array) -> bool:
        return not self.problem.terms.density.has_restricted_domain or math.isfinite(
            self.potential(x)
        )


def extrapolated(x: Array, earlier: Array, ratio: float) -> Array:
    """x + ratio (x - earlier), with one temporary array."""
    moved = x - earlier
    moved *= ratio
    moved += x
    return moved


class Stiff(SplitEnergy):
    """A discretization whose potential may hold gradient or surface terms."""

    @abstractmethod
    def stiffness(self, x: Array) -> Stiffness:
        """The part of P''(u) that lies in those terms."""

    @abstractmethod
    def stabilizer(self, given: Stiffness, curvature: float, *, centred: bool) -> Quadratic:
        """The L² product plus a stiffness over a curvature; if `centred`, of u - origin."""

    @abstractmethod
    def metric_of(self, form: Quadratic) -> Metric:
        """A positive form as an inner product."""

    @abstractmethod
    def potential_hessian(self, x: Array) -> Linear:
        """P''(u)."""


class Resolving(SplitEnergy):
    """A discretization that cannot be refined during a flow."""

    @property
    @abstractmethod
    def cutoff(self) -> float:
        """The least eigenvalue of the diffusion operator at a wave that is not resolved."""

    @property
    @abstractmethod
    def resolves_data(self) -> bool:
        """Whether the quadrature points show how the densities vary in x."""

    @abstractmethod
    def tail(self, x: Array) -> float:
        """The energy norm of a state's highest terms, which estimates its truncation error."""
