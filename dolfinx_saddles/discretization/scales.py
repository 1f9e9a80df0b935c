"""The energy norm and the amplitude, to which all relative tolerances refer.

The squared energy norm is a(u, u) + c ‖u‖², with the quadratic part a and the L² norm. The mass
term c is the least one that makes this positive for every state.
"""

import math
from functools import cached_property

import numpy as np

from ..core.amplitude import nonlinear_amplitude
from ..energy.space import FieldSpace
from ..support.errors import UnsuitedError
from ..support.parallel import Array, dot
from .base import Quadratic
from .integrals import Integrals


class Scales[I: Integrals]:
    """The scales of one discretization. Each is computed when first needed, collectively."""

    def __init__(self, integrals: I, space: FieldSpace) -> None:
        self._integrals, self._space = integrals, space
        self._terms, self._comm = integrals.terms, integrals.comm

    @property
    def principal(self) -> Quadratic:
        """The form a of the energy norm."""
        return self._integrals.centred

    @property
    def stiffnesses(self) -> tuple[Array, Array | float]:
        """For each component the d and b with which a acts on waves like d k² + b k⁴."""
        return self._terms.diffusions, 0.0

    @cached_property
    def least_diffusion(self) -> float:
        """The diffusion of the softest component, for a half wave as long as the domain."""
        diffusions, bendings = self.stiffnesses
        return float(np.min(diffusions + bendings * (np.pi / math.dist(*self._space.corners)) ** 2))

    def width(self, curvature: float) -> float:
        """The least 1 / k at which d k² + b k⁴ equals a curvature, in any component."""
        (diffusions, bendings), level = self.stiffnesses, curvature + self.floor
        half = diffusions / (2 * level)
        return math.sqrt(np.min(half + np.hypot(half, np.sqrt(bendings / level))))

    @cached_property
    def floor(self) -> float:
        """The scale of the diffusion operator's lowest eigenvalues: diffusion / diameter²."""
        low, high = self._space.corners
        return self.least_diffusion / float(np.linalg.norm(high - low)) ** 2

    @cached_property
    def mass_term(self) -> float:
        """c. Without homogeneous Dirichlet data it includes `floor`, so constants have a norm."""
        homogeneous = self._integrals.pinned and not self._integrals.has_lift
        return max((0.0 if homogeneous else self.floor) - self._terms.least_reaction, 0.0)

    @cached_property
    def mode_mass_term(self) -> float:
        """The c for variations. It has no `floor` for a clamped body, which may bend far softer."""
        if self._terms.density.has_gradients and self._integrals.pinned:
            return max(-self._terms.least_reaction, 0.0)
        return self.mass_term

    def norm(self, x: Array) -> float:
        """The energy norm of u - origin."""
        added = self.mass_term and self.mass_term * self._integrals.mass.square(x)
        return math.sqrt(abs(self.principal.square(x) + added))

    def energy_norm(self, x: Array) -> float:
        """The energy norm of u itself."""
        integrals, origin = self._integrals, self._integrals.origin
        if not origin.any():
            return self.norm(x)
        mixed = origin @ (2 * integrals.component_integrals(x) - integrals.volume * origin)
        reaction = integrals.quadratic.square(x) - integrals.centred.square(x)
        added = max(self.floor - self._terms.least_reaction, 0) * (integrals.mass.square(x) + mixed)
        return math.sqrt(abs(self.principal.square(x) + reaction + added))

    def deviation(self, x: Array) -> float:
        """The energy norm of u less its mean, or less the origin where it has Dirichlet data."""
        if self._integrals.pinned:
            return self.norm(x)
        return self.norm(x - self._integrals.free_means(x) @ self._space.constants())

    @cached_property
    def amplitude(self) -> float:
        """The distance from the origin at which the energy is no longer quadratic."""
        integrals, v = self._integrals, self._direction()
        square = dot(self._comm, v, integrals.mass @ v)

        def curvature(t: float) -> float:
            restricted = self._terms.density.has_restricted_domain
            if restricted and not math.isfinite(integrals.potential(t * v)):
                return math.inf
            try:
                return float(dot(self._comm, v, integrals.potential_hessian(t * v) @ v) / square)
            except UnsuitedError:
                return math.inf

        gradient = integrals.quadratic.of(0 * v) + integrals.potential_gradient(0 * v)
        if not math.isfinite(slope := dot(self._comm, v, gradient)) and integrals.has_lift:
            # The lift of the Dirichlet data already leaves the domain of the energy.
            return self._space.peak(0 * v)
        stiffness = self.floor + abs(self._terms.least_reaction)
        return nonlinear_amplitude(curvature, stiffness, abs(slope) / square)

    def uniform(self) -> Array:
        """A constant variation of height one, with different components."""
        return np.linspace(1, 0.5, self._space.problem.components) @ self._space.constants()

    def _direction(self) -> Array:
        """The variation along which the amplitude is measured."""
        return self.uniform()
