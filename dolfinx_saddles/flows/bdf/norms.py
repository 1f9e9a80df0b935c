"""The norms to which the tolerance of a `GradientFlow` refers. Everything here is collective."""

import math
from functools import partial

import numpy as np

from ...discretization.base import Discretization
from ...discretization.dissipation import Dissipation
from ...support.parallel import Array, dot, total
from .options import OPTIONS


class Norms:
    """The L² norm, with each component weighted by its stiffness so that their units cancel."""

    def __init__(self, functional: Discretization, dissipation: Dissipation) -> None:
        self._comm, space = functional.comm, functional.space
        self._mass = partial(dissipation.mass_product, functional)
        self._weights = np.ones(len(dissipation.volumes))
        if len(self._weights) > 1:
            stiffnesses = dissipation.stiffnesses(functional)
            self._weights = stiffnesses / stiffnesses.max()
        self._roots = np.sqrt(self._weights)[space.component] if len(self._weights) > 1 else None
        self._volumes, self._rows = dissipation.volumes, dissipation.weights
        self._constants = space.constants()
        self._is_floating = dissipation.is_floating & (self._volumes > 0)
        self._of_origin = self.of_constants(space.origin)

    def __call__(self, v: Array) -> Array:
        """The norm of a variation, or of each row of them."""
        v = v if self._roots is None else self._roots * v
        return np.sqrt(np.abs(total(self._comm, np.vecdot(v, self._mass(v)))))

    def means(self, v: Array) -> Array:
        """The mean of each component that has no Dirichlet data."""
        return np.where(self._is_floating, dot(self._comm, self._rows, v) / self._volumes, 0.0)

    def of_constants(self, values: Array) -> float:
        """The norm of a function that is constant in each component."""
        return math.sqrt(values**2 @ (self._weights * self._volumes))

    def floor(self, largest: float) -> float:
        """The least error that counts, given the largest bound on the norm of u so far."""
        origin = self._of_origin
        return OPTIONS.rounding * max(largest - origin, 0.0) + OPTIONS.origin_rounding * origin

    def sizes(self, x: Array, before: Array, repeats: float) -> tuple[float, float]:
        """The size of a state's variation, and a bound on that of u itself.

        The first is the norm of u less its mean, together with the mean's displacement as long as
        that moves: its change since the state `before`, times `repeats`.
        """
        means = self.means(x)
        fluctuation = float(self(x - np.dot(means, self._constants)))
        displacement = self.of_constants(means)
        moving = min(displacement, repeats * self.of_constants(means - self.means(before)))
        whole = fluctuation + displacement + self._of_origin
        return math.hypot(fluctuation, moving), whole
