"""The continuous symmetries of a problem, as a functional's `Symmetry`. All is collective."""

from ..algebra.linear import Solve
from ..core.functional import Functional
from ..core.symmetry import Distance, Symmetry
from ..energy.space import FieldSpace
from ..support.parallel import Array
from .continuous import Generators, generators_of, symmetry_modes
from .distance import DistanceModuloTranslations


class ProblemSymmetry(Symmetry):
    """The Lie group whose generators leave the problem's statement invariant.

    Args:
        smoother: Solves with 1 - L²Δ, where L is the domain's diameter.
    """

    def __init__(self, functional: Functional, space: FieldSpace, smoother: Solve) -> None:
        self._functional, self._space, self._smoother = functional, space, smoother

    @property
    def generators(self) -> Generators:
        """A basis of the Lie algebra. A problem's first call is collective on all its ranks."""
        return generators_of(self._space, lambda: self._functional.amplitude)

    @property
    def dimension(self) -> int:
        return len(self.generators)

    def tangent_modes(self, x: Array, modes: Array) -> Array:
        return symmetry_modes(self._space, self.generators, x, modes) if len(modes) else modes

    def distance(self) -> Distance:
        metric = self._functional.metric
        if self._space.problem.periodic and (axes := self.generators.translations):
            return DistanceModuloTranslations(self._space, axes)
        return Distance(metric)

    def smoothed(self, residual: Array) -> Array:
        return self._smoother(residual)
