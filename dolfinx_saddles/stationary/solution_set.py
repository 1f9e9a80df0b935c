"""The one rule for whether two solutions are the same. Everything here is collective."""

from functools import cached_property

from ..discretization.protocol import Discretization
from ..support.parallel import Array, dot
from ..symmetry.continuous import generators_of
from ..symmetry.distance import Distance
from .acceptance import Solution
from .families import energy_spread, slides_to
from .morse import ROUGH, Morse, classify

# Solutions coincide within this fraction of their oscillation, plus this multiple of their errors.
_OF_OSCILLATION, _OF_ERROR = 1e-4, 10
# Translates differ by this fraction, plus their relative error estimates, up to the second.
_TRANSLATE, _COARSE_TRANSLATE = 0.01, 0.05
# A mesh changes the energy of a translate by at most this multiple of its spread along an orbit.
_PINNED = 16
# Below this fraction of its mode's squared norm, an eigenvalue is zero to the solvers' precision.
_SINGULAR = 1e-8


class SolutionSet:
    """Distinct solutions of one discretization, compared in the maximum norm.

    Args:
        orbits: Whether a solution and its images under the problem's continuous symmetries count
            as one.
    """

    def __init__(self, space: Discretization, *, orbits: bool) -> None:
        self._space, self._orbits = space, orbits
        self.members: list[Solution] = []

    @cached_property
    def distance(self) -> Distance:
        """The comparison of states modulo translations."""
        return Distance(self._space)

    def find(self, solution: Solution) -> int | None:
        """The position of the member that is the same solution."""
        return next((i for i, own in enumerate(self.members) if self.same(own, solution)), None)

    def add(self, solution: Solution) -> int:
        """The position of a solution, which becomes a member if it is new."""
        if (position := self.find(solution)) is not None:
            return position
        self.members.append(solution)
        return len(self.members) - 1

    def same(self, a: Solution, b: Solution) -> bool:
        """Whether two solutions coincide, or lie on one orbit."""
        if self.coincide(a, b.x, b.error):
            return True
        if not self._orbits:
            return False
        space = self._space
        spread = max(energy_spread(space, own.x, own.row) for own in (a, b))
        if abs(a.row.energy - b.row.energy) > _PINNED * spread:
            return False
        if a.morse is None and a.determined and not len(generators_of(space)):
            return False
        # Two branches near a fold are as alike as translates, but differ in their index.
        first, second = (own.morse or classify(space, own.x, tol=ROUGH) for own in (a, b))
        if first.index != second.index:
            return False
        return self.is_translate(a, b.x) or self.connects(a, first, b.x)

    def coincide(self, solution: Solution, x: Array, error: float = 0.0) -> bool:
        """Whether a state is a solution in each component, to within their errors."""
        allowed = _OF_OSCILLATION * solution.oscillations + _OF_ERROR * (solution.error + error)
        return bool((self._space.peaks(x - solution.x) <= allowed).all())

    def is_translate(self, solution: Solution, x: Array) -> bool:
        """Whether a state is a translate of a solution, to within the mesh's error."""
        distance, row = self.distance, solution.row
        if not distance.translates or not row.deviation:
            return False
        fraction = min(_TRANSLATE + row.estimate / row.deviation, _COARSE_TRANSLATE)
        return distance.near(distance.signature(x), distance.signature(solution.x), fraction)

    def connects(self, solution: Solution, morse: Morse, x: Array) -> bool:
        """Whether a continuous family of solutions leads from a solution to a state.

        Such a family is the orbit of a symmetry, or else the discrete equations are singular along
        it to the solvers' precision. An eigenvalue that is merely small gives none.
        """
        space, modes = self._space, morse.symmetry_modes
        if morse.unresolved and len(null := morse.null_modes):
            sizes = dot(space.comm, null, space.metric.matrix @ null).diagonal()
            singular = abs(morse.values[morse.index :][: len(null)]) <= _SINGULAR * sizes
            modes = null[singular] if singular.sum() > len(modes) else modes
        return bool(len(modes)) and slides_to(space, solution.x, modes, x, self.distance)
