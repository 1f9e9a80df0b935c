"""The search for an approximation whose residual is small enough. All is collective."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ..adaptivity.mark import dorfler
from ..energy.refinement import cells_after
from ..geometry.cells import total_cells
from ..support.errors import ConvergenceError
from ..support.progress import Report
from .approximation import CHEAP, HIGHEST_DEGREE, Approximation, Outlook, most_cells
from .kantorovich import Majorant
from .residual import Residual, distance, residual
from .simplices import Piecewise
from .sobolev import Embeddings, higher_terms

# A gap must be far wider than the margin for its rounding.
NARROWEST = 1e-5
# The lower bound must confirm the first of these shares of the least positive eigenvalue.
SHARES = (0.6, 0.75, 0.9)
# The residual goes down to this share of what would just close the argument.
_CLOSED = 0.95
# The user's solution stays the centre if it takes no more than this share of the radius.
_KEPT = 0.8
# Dörfler's share is what the residual's square must lose, but within these.
_LEAST_MARKED, _MOST_MARKED = 0.3, 0.9
# A further degree divides the residual of a smooth solution by about the first of these. Where it
# has not gained the second, corners call for refinement instead.
_HOPED, _WORTHWHILE = 4.0, 1.8
# A bound that is within this factor of its own margin cannot fall further.
_AT_ROUNDING = 2.0
# The mesh may be too coarse for a solution so many times.
_RETRIES = 2


class Candidate(NamedTuple):
    """A solved approximation `w` with its bounds, and its distance from the user's solution."""

    approximation: Approximation
    w: Piecewise
    residual: Residual
    outlook: Outlook
    terms: dict[int, float]
    distance: float


@dataclass
class Search:
    """Solves and bounds the residual, then raises the degree or refines.

    Attributes:
        radius: The one that is asked for; it may be infinite.
    """

    embeddings: Embeddings
    radius: float
    cell_limit: int | None
    report: Report
    _raised_from: tuple[int, float] | None = None
    _smooth: bool = True

    def __call__(self, approximation: Approximation) -> Candidate:
        """The first for which the argument closes, if its outlook is confirmed."""
        failures = 0
        while True:
            solved = approximation.solved()
            approximation = solved or approximation
            space = approximation.space
            w = space.piecewise(approximation.x)
            bound = residual(
                space.statement, space.simplices, w, self.embeddings.friedrichs, space.petsc_options
            )
            if solved is None:
                failures, excess, obstacle = failures + 1, math.inf, _unsolved(approximation, bound)
                if failures > _RETRIES:
                    raise ConvergenceError(obstacle)
            else:
                candidate = self._candidate(solved, w, bound)
                excess, obstacle = self._excess(candidate)
                if excess <= 1 and (degree := self._sharpening(candidate)):
                    approximation = approximation.raised(degree)
                    continue
                if excess <= 1:
                    return candidate
                if bound.bound <= _AT_ROUNDING * bound.margin:
                    raise ConvergenceError(f"{obstacle} Rounding keeps it from falling further.")
                self.report(
                    excess ** (-space.simplices.dim / w.degree), f"residual {bound.bound:.1e}"
                )
            approximation = self._improved(approximation, bound, excess, obstacle)

    def _candidate(self, solved: Approximation, w: Piecewise, bound: Residual) -> Candidate:
        statement, simplices, outlook = (
            solved.space.statement,
            solved.space.simplices,
            solved.outlook,
        )
        assert outlook is not None
        require_gap(min(-outlook.below, outlook.above))
        terms = higher_terms(statement, simplices, w, self.embeddings)
        moved = distance(statement, simplices, Piecewise.of(solved.centre), w)
        return Candidate(solved, w, bound, outlook, terms, moved)

    def _excess(self, candidate: Candidate) -> tuple[float, str]:
        """The residual over what will do, and that in words."""
        majorant, bound = _planned(candidate), candidate.residual.bound
        # Where the user's solution is itself accurate enough, the ball is to lie about it.
        moved = candidate.distance if candidate.distance < _KEPT * self.radius else 0.0
        excess = bound / (_CLOSED * majorant.allowed(self.radius - moved))
        closes = bound <= _CLOSED * majorant.allowed()
        aim = f"radius={self.radius:g}" if closes else "the Newton-Kantorovich condition"
        factor = excess if closes else bound / (_CLOSED * majorant.allowed())
        return excess, (
            f"The residual {bound:.2e} is {factor:.3g} times too large for {aim}, with a bound of "
            f"{1 / majorant.gap:.3g} on the Hessian's inverse."
        )

    def _sharpening(self, candidate: Candidate) -> int | None:
        """A higher degree, if that is cheap and the proof's own error is most of the radius."""
        problem, bound = candidate.approximation.space.problem, candidate.residual
        dim = problem.mesh.topology.dim
        degree = min(problem.degree + 2, HIGHEST_DEGREE[dim])
        cheap = total_cells(problem.mesh) <= CHEAP * most_cells(dim, degree)
        blunt = (
            bound.bound > _planned(candidate).gap * candidate.distance + _AT_ROUNDING * bound.margin
        )
        return (
            degree
            if cheap and blunt and degree > problem.degree and math.isinf(self.radius)
            else None
        )

    def _improved(
        self, approximation: Approximation, bound: Residual, excess: float, obstacle: str
    ) -> Approximation:
        problem, dim = approximation.space.problem, approximation.space.simplices.dim
        if self._raised_from is not None:
            degree, before = self._raised_from
            self._smooth = before >= bound.bound * _WORTHWHILE ** (problem.degree - degree)
            self._raised_from = None
        if self._smooth and math.isfinite(excess):
            highest = min(problem.degree + 1 + (excess > _HOPED), HIGHEST_DEGREE[dim])
            for degree in range(highest, problem.degree, -1):
                if total_cells(problem.mesh) <= self._limit(dim, degree):
                    self._raised_from = problem.degree, bound.bound
                    return approximation.raised(degree)
        share = min(max(1 - 0.5 / excess**2, _LEAST_MARKED), _MOST_MARKED)
        marked = dorfler(approximation.space.comm, bound.squares, share)
        if cells_after(problem, marked) > (limit := self._limit(dim, problem.degree)):
            raise ConvergenceError(
                f"{obstacle} A finer mesh would pass cell_limit={limit}. Raise that, or compute w "
                "with a higher degree on a coarser mesh."
            )
        return approximation.refined(marked)

    def _limit(self, dim: int, degree: int) -> int:
        return self.cell_limit or most_cells(dim, degree)


def require_gap(gap: float) -> None:
    """Refuse an eigenvalue that is too near zero to be told from it."""
    if not gap >= NARROWEST:
        raise ConvergenceError(
            f"The Hessian must be invertible, but an eigenvalue against the energy norm stays "
            f"only {max(gap, 0.0):.1e} from zero, where {NARROWEST:.0e} is needed: the solution "
            "has nullity, or all but. Move away from the fold or branch point."
        )


def _planned(candidate: Candidate) -> Majorant:
    outlook = candidate.outlook
    return Majorant(min(-outlook.below, SHARES[0] * outlook.above), candidate.terms)


def _unsolved(approximation: Approximation, bound: Residual) -> str:
    problem = approximation.space.problem
    return (
        f"No solution stays near w: with degree {problem.degree} on {total_cells(problem.mesh)} "
        f"cells its residual is {bound.bound:.2e}, and Newton's method finds no root within half "
        "of its norm. It is too coarse, or an artefact of its mesh, as just past a fold; compute "
        "it anew with tol or a higher degree."
    )
