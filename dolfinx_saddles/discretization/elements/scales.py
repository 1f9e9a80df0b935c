"""The energy norm and the metric of finite elements, and the sizes that they are made from."""

import math
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from ...algebra.linear import REGULARISED, Solve
from ...algebra.metric import Metric
from ...algebra.operators import Operator
from ...algebra.solvers import Solvers
from ...core.amplitude import mass_weight, nonlinear_amplitude
from ...geometry.cells import diameter, owned_cells
from ...support.errors import UnsuitedError
from ...support.parallel import Array, anywhere, dot, largest, total
from .integrals import Integrals
from .layout import Assembled
from .moduli import Moduli, anchoring, gradient_size, moduli_at, stiffness

# Up to this many unknowns a few solves repay the factorisation that solves quickest.
_QUICKLY_FACTORISED = 5000


class Fit(NamedTuple):
    """What the metric has been fitted to.

    Attributes:
        curvature: The typical size of F'', which it includes as a mass term.
        states: Those at which gradient and surface terms give their stiffness; by default zero.
        published: It is the product (29) of Heid and Wihler instead, and is solved with exactly.
    """

    curvature: float = 0.0
    states: tuple[Array, ...] = ()
    published: bool = False


class Scales:
    """Each is computed when it is first needed. Everything here is collective."""

    def __init__(self, integrals: Integrals, solvers: Solvers, fit: Fit) -> None:
        self._integrals, self._solvers, self._fit = integrals, solvers, fit
        self._terms, self._comm = integrals.terms, integrals.comm
        self._states = fit.states or (np.zeros(integrals.length),)

    @cached_property
    def moduli(self) -> Moduli:
        """The stiffness of the potential's gradient terms."""
        if self._terms.density.has_gradients:
            return moduli_at(self._integrals, self._states, self.hill)
        zero = np.zeros((gradient_size(self._integrals),) * 2)
        return Moduli(zero, zero)

    @cached_property
    def diffusions(self) -> Array:
        """For each owned cell and component, the diffusion that the gradient terms amount to."""
        problem = self._integrals.problem
        if self._terms.density.has_gradients:
            return self.moduli.softest(problem.components)
        return np.broadcast_to(0.0, (owned_cells(problem.mesh), problem.components))

    @cached_property
    def least_diffusion(self) -> float:
        """That of the softest component, with the mean of its gradient terms."""
        added = self.moduli.by_component(self._integrals.problem.components)
        return float((self._terms.diffusions + added).min())

    @cached_property
    def reference(self) -> Assembled:
        """The quadratic part, with the stiffness of the gradient terms."""
        if not self._terms.density.has_gradients:
            return self._integrals.centred
        return stiffness(self._integrals, self.moduli.cells, quadratic=1.0)

    @cached_property
    def floor(self) -> float:
        """An eigenvalue that the domain's size alone accounts for: diffusion / diameter²."""
        return self.least_diffusion / diameter(self._integrals.problem.mesh) ** 2

    @cached_property
    def mass_term(self) -> float:
        """What `reference` needs added to its reaction to give every state a size."""
        return self._mass_term(self._pinned and self._integrals.space.lift is None)

    def _mass_term(self, pinned: bool) -> float:
        """Unless all components are `pinned` to zero somewhere, a constant would have no size."""
        return max((0.0 if pinned else self.floor) - self._terms.least_reaction, 0.0)

    @cached_property
    def mode_term(self) -> float:
        """The same for variations. Where gradient terms are held, bending may be far softer."""
        if self._terms.density.has_gradients and self._pinned:
            return max(-self._terms.least_reaction, 0.0)
        return self.mass_term

    def norm(self, x: Array) -> float:
        """The energy norm of u - origin."""
        added = self.mass_term and self.mass_term * self._integrals.mass.square(x)
        return math.sqrt(abs(self.reference.square(x) + added))

    def energy_norm(self, x: Array) -> float:
        """The energy norm of u itself."""
        integrals, origin = self._integrals, self._integrals.space.origin
        if not origin.any():
            return self.norm(x)
        zero = self._pinned and not anywhere(self._comm, self._terms.boundary.values)
        mixed = origin @ (2 * integrals.component_integrals(x) - integrals.volume * origin)
        reaction = integrals.quadratic.square(x) - integrals.centred.square(x)
        added = self._mass_term(zero) * (integrals.mass.square(x) + mixed)
        return math.sqrt(abs(self.reference.square(x) + reaction + added))

    def deviation(self, x: Array) -> float:
        """The energy norm of u less its mean, or in a fixed component less the origin."""
        if self._pinned:
            return self.norm(x)
        return self.norm(x - self.free_means(x)[self._integrals.layout.component])

    def free_means(self, x: Array) -> Array:
        """The means of u - origin, or of a variation; zero for a component with Dirichlet data."""
        integrals = self._integrals
        by_node = (integrals.weights * integrals.layout.expand(x)).reshape(
            -1, len(self._integrals.space.fixed_components)
        )
        return np.where(
            self._integrals.space.fixed_components,
            0.0,
            total(self._comm, by_node.sum(axis=0)) / integrals.volume,
        )

    @cached_property
    def metric(self) -> Metric:
        """The inner product that preconditions every stationary method."""
        solvers, matrix = self._solvers, self.metric_matrix
        invert: Callable[[Operator], Solve] = solvers.definite
        if not self._fit.published:
            invert = partial(solvers.preconditioner, often=solvers.size <= _QUICKLY_FACTORISED)
        # A solver is made when it is first used: an eigenproblem with a count never needs one.
        solver = cache(lambda: invert(matrix))
        return Metric(self._comm, matrix, lambda residual: solver()(residual), solvers.border)

    @cached_property
    def metric_matrix(self) -> Operator:
        """Its matrix."""
        integrals, curvature, reaction = (
            self._integrals,
            self._fit.curvature,
            self._terms.least_reaction,
        )
        if self._fit.published and not self._terms.density.has_gradients:
            return integrals.matrix(diffusion=1, mass=reaction + self.mass_term)
        weight = mass_weight(self.mode_term, reaction, curvature)
        if surface := max(anchoring(integrals, x) for x in self._states):
            return stiffness(
                integrals, self.moduli.cells, quadratic=1.0, mass=weight, surface=surface
            )
        return self.reference.plus(weight, integrals.mass) if weight else self.reference

    def regularised(self, matrix: Operator, shift: float = 0.0) -> Operator:
        """A Hessian's matrix plus a multiple of the metric, which is never quite zero."""
        return matrix.plus(shift + REGULARISED, self.metric_matrix)

    @cached_property
    def smoother(self) -> Solve:
        """(1 - L²Δ)⁻¹, where L is the domain's diameter."""
        size = diameter(self._integrals.problem.mesh)
        return self._solvers.definite(self._integrals.matrix(laplace=size**2, mass=1))

    @cached_property
    def amplitude(self) -> float:
        """The distance from the origin at which the energy is no longer quadratic."""
        integrals = self._integrals
        unit = self._uniform() if self._terms.density.semilinear else self.hill()
        square = dot(self._comm, unit, integrals.mass @ unit)

        def bend(t: float) -> float:
            if self._terms.density.has_restricted_domain and not math.isfinite(
                integrals.potential(t * unit)
            ):
                return math.inf
            try:
                return float(
                    dot(self._comm, unit, integrals.potential_hessian(t * unit) @ unit) / square
                )
            except UnsuitedError:
                return math.inf

        force = dot(
            self._comm,
            unit,
            integrals.quadratic.of(0 * unit) + integrals.potential_gradient(0 * unit),
        )
        if not math.isfinite(force) and integrals.space.lift is not None:
            # The step to the Dirichlet data is already beyond where the energy is defined.
            return largest(self._comm, np.abs(integrals.space.lift))
        stiffest = self.floor + abs(self._terms.least_reaction)
        return nonlinear_amplitude(bend, stiffest, abs(force) / square)

    def _uniform(self) -> Array:
        return (
            np.linspace(1, 0.5, self._integrals.problem.components)
            @ self._integrals.space.constants()
        )

    def hill(self) -> Array:
        """A smooth variation of height one that has a gradient, whatever the conditions are."""
        x = self._integrals.problem.function_space.tabulate_dof_coordinates()[
            self._integrals.layout.node
        ]
        along = x @ [1.0, 0.7, 0.4]
        low, high = -largest(self._comm, -along), largest(self._comm, along)
        hill = self.smoother(
            self._integrals.mass @ (self._uniform() * (1 + (along - low) / (high - low or 1.0)))
        )
        return hill / largest(self._comm, np.abs(hill))

    @property
    def _pinned(self) -> bool:
        return all(self._integrals.space.fixed_components)
