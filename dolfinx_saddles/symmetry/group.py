"""The symmetries of a problem, as a functional's `Symmetry`. Everything here is collective."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from ..algebra.linear import Solve
from ..core.functional import Functional
from ..core.symmetry import Distance, GroupAction, Symmetry
from ..energy.space import SampledSpace
from ..support.parallel import Array
from .action import FieldAction, Subgroup
from .continuous import Generators, establish_generators, generators_of, orbit_tangents
from .distance import DistanceModuloTranslations
from .finite import FiniteGroup, finite_group

# A symmetry mode has a squared cosine above this with the tangent space of the orbit.
_ALIGNED = 0.5
# Tangents whose Gram matrix has eigenvalues below this fraction of its largest, or of the squared
# amplitude, are dependent.
_DEPENDENT = 1e-12


class FieldSymmetry(Symmetry, ABC):
    """A Lie group that acts on a field, with the `Generators` that leave its problem invariant."""

    def __init__(self, functional: Functional) -> None:
        self._functional = functional

    @property
    @abstractmethod
    def generators(self) -> Generators:
        """A basis of the Lie algebra. A problem's first call is collective on all its ranks."""

    @abstractmethod
    def established(self, amplitude: float) -> Generators:
        """The generators, found anew by tests at values of u of about this size."""

    @abstractmethod
    def orbit_tangents(self, generators: Generators, x: Array, modes: Array) -> tuple[Array, Array]:
        """The products of the tangents to the orbit of `x`, with each other and with modes.

        A product is the mean over the domain, and each mode is scaled to a mean square of one.
        """

    def finite_actions(self, local: "FieldSymmetry") -> Iterator[GroupAction]:
        """The actions of the finite group and of ever smaller subgroups, on a replica's states."""
        return iter([GroupAction()])

    @property
    def dimension(self) -> int:
        return len(self.generators)

    def tangent_modes(self, x: Array, modes: Array) -> Array:
        return self.modes_along(self.generators, x, modes) if len(modes) else modes

    def modes_along(self, generators: Generators, x: Array, modes: Array) -> Array:
        """`tangent_modes`, for any generators."""
        if not (len(modes) and len(generators)):
            return modes[:0]
        gram, products = self.orbit_tangents(generators, x, modes)
        squares, axes = np.linalg.eigh(gram)
        kept = squares > _DEPENDENT * max(squares[-1], generators.amplitude**2)
        cosines = (axes[:, kept] / np.sqrt(squares[kept])).T @ products
        aligned, combinations = np.linalg.eigh(cosines.T @ cosines)
        return combinations[:, aligned > _ALIGNED].T @ modes

    def distance(self) -> Distance:
        return Distance(self._functional.metric)

    def smoothed(self, residual: Array) -> Array:
        return self._functional.metric.riesz(residual)


class ProblemSymmetry(FieldSymmetry):
    """The groups of a problem with a potential.

    Args:
        smoother: Solves with 1 - L²Δ, where L is the domain's diameter.
    """

    def __init__(self, functional: Functional, space: SampledSpace, smoother: Solve) -> None:
        super().__init__(functional)
        self._space, self._smoother = space, smoother

    @property
    def generators(self) -> Generators:
        return generators_of(self._space, lambda: self._functional.amplitude)

    def established(self, amplitude: float) -> Generators:
        return establish_generators(self._space.problem, self._space.origin, amplitude)

    def orbit_tangents(self, generators: Generators, x: Array, modes: Array) -> tuple[Array, Array]:
        return orbit_tangents(self._space, generators, x, modes)

    def finite_actions(self, local: FieldSymmetry) -> Iterator[GroupAction]:
        assert isinstance(local, ProblemSymmetry)
        group = finite_group(self._space, self._functional.amplitude)
        return (local.action(group, subgroup) for subgroup in Subgroup)

    def action(self, group: FiniteGroup, subgroup: Subgroup) -> FieldAction:
        """The action of a finite group on this functional's states."""
        return FieldAction(self._functional, self._space, group, subgroup)

    def distance(self) -> Distance:
        if self._space.problem.periodic and (axes := self.generators.translations):
            return DistanceModuloTranslations(self._space, axes)
        return super().distance()

    def smoothed(self, residual: Array) -> Array:
        return self._smoother(residual)
