"""Equality of solutions on one discretization, up to symmetries. Everything here is collective."""

from dataclasses import dataclass
from functools import cached_property

from ..core.functional import Functional
from ..core.symmetry import Distance
from ..support.parallel import Array
from .acceptance import Solution
from .families import energy_spread, on_one_family
from .morse import DIRECTION_TOL, Morse, classify


@dataclass(frozen=True)
class IdentityOptions:
    """The tolerances within which two solutions are the same.

    Attributes:
        rtol: Solutions coincide if max |u₁ - u₂| ≤ rtol (max u - min u) + error_factor (e₁ + e₂).
        error_factor: The safety factor on their errors e, which are their Newton corrections.
        translate_rtol: The relative distance of translates, besides their relative error estimate.
        max_translate_rtol: The limit on that sum.
        pinning_factor: A mesh changes the energy of a translate by at most this multiple of
            `energy_spread`.
        singular: Below this fraction of its mode's squared norm, an eigenvalue is zero to solver
            precision.
    """

    rtol: float = 1e-4
    error_factor: int = 10
    translate_rtol: float = 0.01
    max_translate_rtol: float = 0.05
    pinning_factor: int = 16
    singular: float = 1e-8


OPTIONS = IdentityOptions()


class SolutionSet:
    """Distinct solutions of one discretization, compared in the maximum norm.

    Args:
        orbits: Whether a solution and its images under the problem's continuous symmetries count
            as one.
    """

    def __init__(self, functional: Functional, *, orbits: bool) -> None:
        self._functional, self._orbits = functional, orbits
        self.members: list[Solution] = []

    @cached_property
    def distance(self) -> Distance:
        """The comparison of states modulo translations."""
        return self._functional.symmetry.distance()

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
        functional = self._functional
        spread = max(energy_spread(functional, own.x, own.row) for own in (a, b))
        if abs(a.row.energy - b.row.energy) > OPTIONS.pinning_factor * spread:
            return False
        if a.morse is None and a.determined and not functional.symmetry.dimension:
            return False
        # Two branches near a fold are as alike as translates, but differ in their index.
        first, second = (s.morse or classify(functional, s.x, tol=DIRECTION_TOL) for s in (a, b))
        if first.index != second.index:
            return False
        return self.is_translate(a, b.x) or self.connects(a, first, b.x)

    def coincide(self, solution: Solution, x: Array, error: float = 0.0) -> bool:
        """Whether a state is a solution in each component, to within their errors."""
        errors = solution.error + error
        allowed = OPTIONS.rtol * solution.oscillations + OPTIONS.error_factor * errors
        return bool((self._functional.space.max_norms(x - solution.x) <= allowed).all())

    def is_translate(self, solution: Solution, x: Array) -> bool:
        """Whether a state is a translate of a solution, to within the mesh's error."""
        distance, row = self.distance, solution.row
        if not distance.translates or not row.deviation:
            return False
        relative_error = row.estimate / row.deviation
        fraction = min(OPTIONS.translate_rtol + relative_error, OPTIONS.max_translate_rtol)
        return distance.near(distance.signature(x), distance.signature(solution.x), fraction)

    def connects(self, solution: Solution, morse: Morse, x: Array) -> bool:
        """Whether a continuous family of solutions leads from a solution to a state.

        Such a family is the orbit of a symmetry, or else the discrete equations are singular along
        it to the solvers' precision. An eigenvalue that is merely small gives none.
        """
        functional, modes = self._functional, morse.symmetry_modes
        if morse.unresolved and len(null := morse.null_modes):
            sizes = functional.metric.squared_norms(null)
            singular = abs(morse.values[morse.index :][: len(null)]) <= OPTIONS.singular * sizes
            modes = null[singular] if singular.sum() > len(modes) else modes
        return bool(len(modes)) and on_one_family(functional, solution.x, modes, x, self.distance)
