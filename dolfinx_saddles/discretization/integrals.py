"""The integrals of E(u) = ½ a(u, u) + P(u), as functions of the unknowns of a discretization."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

from mpi4py import MPI

import numpy as np

from ..algebra.memo import Memo
from ..algebra.operators import Linear
from ..energy.density import Density
from ..energy.expressions import Expression
from ..energy.terms import Terms
from ..support.parallel import Array
from .base import Quadratic

NOT_TWICE_DIFFERENTIABLE = (
    "The energy's second derivative is NaN or infinite at this state. Write the potential so that "
    "it is twice differentiable, also where u = 0."
)


class Integrals[Q: Quadratic](ABC):
    """A subclass gives the quadrature. All methods are collective on `comm`.

    Attributes:
        length: The number of unknowns on this rank.
        origin: The value of each component from which states are measured.
        pinned: Whether each component has Dirichlet data somewhere.
        has_lift: Whether those data differ from the origin anywhere.
    """

    pinned: bool
    has_lift: bool

    def __init__(self, terms: Terms, comm: MPI.Intracomm, length: int, origin: Array) -> None:
        self.terms, self.comm, self.length, self.origin = terms, comm, length, origin
        self._potentials = Memo[float](comm)

    @property
    def stated_constraints(self) -> Density:
        """The expressions of the constraints."""
        return self.terms.density

    @property
    def constraint_targets(self) -> Array:
        """The values of the constraints."""
        return self.terms.targets(self.volume)

    def potential(self, x: Array) -> float:
        """P(u)."""
        return self._potentials(self._potential, x)

    def potential_gradient(self, x: Array) -> Array:
        """P'(u); NaN where P itself is not defined."""
        if self.terms.density.has_restricted_domain and not math.isfinite(self.potential(x)):
            return np.full(self.length, np.nan)
        return self._potential_gradient(x)

    @cached_property
    def quadratic(self) -> Q:
        """The quadratic part a, as a form of u itself."""
        # Diffusion does not see the origin, whose large terms would only cancel.
        if self.origin.any() and (callable(reaction := self.terms.arguments.reaction) or reaction):
            return self._bilinear(mass=False, centred=False)
        return self.centred

    @cached_property
    def centred(self) -> Q:
        """The quadratic part a, as a form of u - origin."""
        return self._bilinear(mass=False, centred=True)

    @cached_property
    def mass(self) -> Q:
        """The L² product, as a form of u - origin."""
        return self._bilinear(mass=True, centred=True)

    @cached_property
    def uncentred_mass(self) -> Q:
        """The L² product, as a form of u itself."""
        return self._bilinear(mass=True, centred=False) if self.origin.any() else self.mass

    @property
    @abstractmethod
    def volume(self) -> float:
        """The measure of the domain."""

    @abstractmethod
    def potential_hessian(self, x: Array) -> Linear:
        """P''(u); an `UnsuitedError` if it is not finite."""

    @abstractmethod
    def integral(self, density: Expression, x: Array) -> float:
        """The integral of an expression in the terminals of the problem's `Density`."""

    @abstractmethod
    def component_integrals(self, x: Array) -> Array:
        """∫ u, for each component."""

    @abstractmethod
    def free_means(self, x: Array) -> Array:
        """The means of u - origin, or of a variation; zero for a component with Dirichlet data."""

    @abstractmethod
    def _potential(self, x: Array) -> float: ...

    @abstractmethod
    def _potential_gradient(self, x: Array) -> Array: ...

    @abstractmethod
    def _bilinear(self, *, mass: bool, centred: bool) -> Q:
        """The L² product or the quadratic part, as a form of u - origin or of u."""
