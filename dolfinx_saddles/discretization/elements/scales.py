"""The metric of finite elements, and the scales of an energy with gradient terms."""

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from ...algebra.linear import Solve
from ...algebra.metric import Metric
from ...algebra.operators import Operator
from ...algebra.solvers import Solvers
from ...core.amplitude import mass_weight
from ...geometry.cells import diameter, owned_cells
from ...support.parallel import Array, largest
from ..scales import Scales
from .integrals import ElementIntegrals
from .layout import Assembled
from .moduli import Moduli, gradient_size, moduli_at, stiffness, surface_curvature

# Up to this many unknowns a few solves repay the factorisation that solves quickest.
_QUICKLY_FACTORISED = 5000


class MetricData(NamedTuple):
    """What determines the metric.

    Attributes:
        curvature: The typical size of F'', which the metric includes as a mass term.
        states: The states at which gradient and surface terms are linearised; by default zero.
        plain: Whether the metric is the product (29) of Heid and Wihler instead, inverted exactly.
    """

    curvature: float = 0.0
    states: tuple[Array, ...] = ()
    plain: bool = False


class ElementScales(Scales[ElementIntegrals]):
    """Scales in which the tangent moduli of the gradient terms add to the diffusion."""

    def __init__(self, integrals: ElementIntegrals, solvers: Solvers, data: MetricData) -> None:
        super().__init__(integrals, integrals.space)
        self._solvers, self.data, self._problem = solvers, data, integrals.problem
        self._states = data.states or (np.zeros(integrals.length),)

    @cached_property
    def moduli(self) -> Moduli:
        """The tangent moduli of the potential's gradient terms."""
        if self._terms.density.has_gradients:
            return moduli_at(self._integrals, self._states, partial(self._bump, None))
        zero = np.zeros((gradient_size(self._integrals),) * 2)
        return Moduli(zero, zero)

    @cached_property
    def diffusions(self) -> Array:
        """For each owned cell and component, the diffusion that the gradient terms amount to."""
        if self._terms.density.has_gradients:
            return self.moduli.softest(self._problem.components)
        return np.broadcast_to(0.0, (owned_cells(self._problem.mesh), self._problem.components))

    @cached_property
    def stiffnesses(self) -> tuple[Array, Array | float]:
        return self._terms.diffusions + self.moduli.by_component(self._problem.components), 0.0

    @cached_property
    def principal(self) -> Assembled:
        """The quadratic part plus the form of the moduli."""
        if not self._terms.density.has_gradients:
            return self._integrals.centred
        return stiffness(self._integrals, self.moduli.cells, quadratic=1.0)

    @cached_property
    def metric(self) -> Metric:
        """The inner product that preconditions every stationary method."""
        solvers, matrix = self._solvers, self.metric_matrix
        invert: Callable[[Operator], Solve] = solvers.definite
        if not self.data.plain:
            invert = partial(solvers.preconditioner, often=solvers.size <= _QUICKLY_FACTORISED)
        # The solver is made when it is first used: shift-and-invert never needs it.
        solver = cache(lambda: invert(matrix))
        return Metric(self._comm, matrix, lambda residual: solver()(residual), solvers.border)

    @cached_property
    def metric_matrix(self) -> Operator:
        """`principal` plus mass terms for the curvature of the potential and the surface terms."""
        integrals, reaction = self._integrals, self._terms.least_reaction
        if self.data.plain and not self._terms.density.has_gradients:
            return integrals.matrix(diffusion=1, mass=reaction + self.mass_term)
        return self._with_mass(mass_weight(self.mode_mass_term, reaction, self.data.curvature))

    def matrix_without_curvature(self) -> Operator:
        """`metric_matrix` less its mass term for the typical |∂²F/∂u²|."""
        curvature = self.data.curvature
        mass = mass_weight(self.mode_mass_term, self._terms.least_reaction, curvature)
        return self._with_mass(mass - curvature)

    def _with_mass(self, mass: float) -> Operator:
        integrals = self._integrals
        if surface := max(surface_curvature(integrals, x) for x in self._states):
            return self._with_surface(mass, surface)
        return self.principal.plus(mass, integrals.mass) if mass else self.principal

    def _with_surface(self, mass: float, surface: float) -> Operator:
        return stiffness(
            self._integrals, self.moduli.cells, quadratic=1, mass=mass, surface=surface
        )

    @cached_property
    def smoother(self) -> Solve:
        """(1 - L²Δ)⁻¹, where L is the domain's diameter."""
        size = diameter(self._problem.mesh)
        return self._solvers.definite(self._integrals.matrix(laplace=size**2, mass=1))

    def bump(self) -> Array:
        """A smooth variation of height one that has a gradient, whatever the conditions are."""
        return self._bump(self._bump_smoother())

    def _bump_smoother(self) -> Solve | None:
        """What smooths a `bump`, if the `smoother` is not enough."""
        return None

    def _bump(self, smoother: Solve | None) -> Array:
        along = self._space.nodes.T @ [1.0, 0.7, 0.4]
        low, high = -largest(self._comm, -along), largest(self._comm, along)
        sloped = self.uniform() * (1 + (along - low) / (high - low or 1.0))
        bump = (smoother or self.smoother)(self._integrals.mass @ sloped)
        return bump / self._space.max_norm(bump)

    def _direction(self) -> Array:
        return self.uniform() if self._terms.density.semilinear else self.bump()
