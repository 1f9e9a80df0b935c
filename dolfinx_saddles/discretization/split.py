"""Discretizations of E(u) = ½ a(u, u) + P(u), with a quadratic part a and a potential P.

The semi-implicit schemes for gradient flows need this form. All methods are collective.
"""

import math
from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple, Self

from ..algebra.linear import Solve
from ..algebra.metric import Metric
from ..algebra.operators import Linear
from ..algorithms.extension.eigenspaces import Eigenbasis, EigenspaceRequest
from ..energy.density import Density
from ..energy.expressions import Expression, is_analytic
from ..energy.space import SampledSpace
from ..support.parallel import Array, anywhere
from ..symmetry.group import ProblemSymmetry
from .base import Discretization, Quadratic
from .integrals import Integrals
from .scales import Scales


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

    space: SampledSpace
    integrals: Integrals
    scales: Scales

    @property
    def quadratic(self) -> Quadratic:
        """a(u, v) = ∫ ∇u · diffusion ∇v + reaction u v."""
        return self.integrals.quadratic

    @property
    def uncentred_mass(self) -> Quadratic:
        """The L² product as a form of u itself."""
        return self.integrals.uncentred_mass

    def potential(self, x: Array) -> float:
        """P(u) = ∫ F(u) dx + ∫ S(u) ds."""
        return self.integrals.potential(x)

    def potential_gradient(self, x: Array) -> Array:
        """P'(u); NaN where P itself is not defined."""
        return self.integrals.potential_gradient(x)

    def component_integrals(self, x: Array) -> Array:
        """∫ u, for each component."""
        return self.integrals.component_integrals(x)

    def free_means(self, x: Array) -> Array:
        return self.integrals.free_means(x)

    @abstractmethod
    def implicit_solver(
        self, system: ImplicitSystem, mobility: Expression | None = None, x: Array | None = None
    ) -> Solve:
        """The map f → δ of an implicit step, with any mobility taken at the state `x`.

        In a conserved flow, δ has the mean zero up to rounding.
        """

    @property
    def density(self) -> Density:
        """The energy density as an expression, which can be evaluated at points."""
        return self.problem.terms.density

    @property
    def least_reaction(self) -> float:
        """The minimum of the reaction coefficient."""
        return self.problem.terms.least_reaction

    @property
    def has_dirichlet_data(self) -> bool:
        """Whether any component is prescribed on any part of the boundary."""
        return anywhere(self.comm, self.problem.terms.boundary.fixed)

    @cached_property
    def is_mildly_nonlinear(self) -> bool:
        terms = self.density.potential, *self.density.surfaces
        is_plain = not (self.density.has_gradients or self.constraints.is_nodal)
        return is_plain and all(is_analytic(t, self.density.u) for t in terms)

    def value(self, x: Array) -> float:
        return self.quadratic.square(x) / 2 + self.potential(x)

    def unconstrained_gradient(self, x: Array) -> Array:
        return self.quadratic.of(x) + self.potential_gradient(x)

    def extrapolate(self, x: Array, earlier: Array, ratio: float) -> Array:
        """The state x + ratio (x - earlier)."""
        return extrapolated(x, earlier, ratio)

    def integral(self, density: Expression, x: Array) -> float:
        return self.integrals.integral(density, x)

    @property
    def mass(self) -> Quadratic:
        return self.integrals.mass

    @property
    def volume(self) -> float:
        return self.integrals.volume

    @property
    def least_diffusion(self) -> float:
        return self.scales.least_diffusion

    @property
    def width(self) -> float:
        return self.scales.width(self.curvature)

    def norm(self, x: Array) -> float:
        return self.scales.norm(x)

    def energy_norm(self, x: Array) -> float:
        return self.scales.energy_norm(x)

    def deviation(self, x: Array) -> float:
        return self.scales.deviation(x)

    @property
    def symmetry(self) -> ProblemSymmetry:
        return ProblemSymmetry(self, self.space, self._smoothed)

    @abstractmethod
    def eigenbasis(self, request: EigenspaceRequest, interpolated: bool) -> Eigenbasis[Self]:
        """Eigenfunctions of the quadratic part, for search extension."""

    @abstractmethod
    def _smoothed(self, residual: Array) -> Array:
        """(1 - L²Δ)⁻¹ residual, where L is the domain's diameter."""

    def is_defined(self, x: Array) -> bool:
        return not self.density.has_restricted_domain or math.isfinite(self.potential(x))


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
