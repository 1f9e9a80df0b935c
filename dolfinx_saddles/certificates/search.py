"""The hp-adaptive search for an approximation with a small enough residual. All is collective."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ..adaptivity.mark import dorfler
from ..energy.refinement import cells_after
from ..geometry.cells import total_cells
from ..support.errors import ConvergenceError
from ..support.progress import Report, logger
from .approximation import Approximation, DiscreteSpectrum
from .gap import require_gap
from .kantorovich import Majorant
from .options import TUNING
from .residual import ResidualBound, distance, residual
from .simplices import Piecewise
from .sobolev import Embeddings, higher_terms


class ProofCandidate(NamedTuple):
    """A discrete solution `w` with its bounds, and its distance from the user's solution."""

    approximation: Approximation
    w: Piecewise
    residual: ResidualBound
    spectrum: DiscreteSpectrum
    terms: dict[int, float]
    distance: float


@dataclass
class ApproximationSearch:
    """Solves and bounds the residual, then raises the degree or refines.

    Attributes:
        radius: The requested radius, which may be infinite.
    """

    embeddings: Embeddings
    radius: float
    cell_limit: int | None
    report: Report
    _raised_from: tuple[int, float] | None = None
    _smooth: bool = True

    def __call__(self, approximation: Approximation) -> ProofCandidate:
        """The first candidate that meets the theorem's condition with its discrete spectrum."""
        failures, friedrichs = 0, self.embeddings.friedrichs
        while True:
            solved = approximation.solved()
            approximation = solved or approximation
            discretization = approximation.discretization
            w, simplices = discretization.piecewise(approximation.x), discretization.simplices
            pde, options = discretization.pde, discretization.petsc_options
            bound = residual(pde, simplices, w, friedrichs, options)
            if solved is None:
                failures, excess, reason = failures + 1, math.inf, _unsolved(approximation, bound)
                if failures > TUNING.max_retries:
                    raise ConvergenceError(reason)
                logger.debug("Newton's method found no root near w; refining the mesh.")
            else:
                candidate = self._candidate(solved, w, bound)
                excess, reason = self._excess(candidate)
                if excess <= 1 and (degree := self._tighter_degree(candidate)):
                    approximation = approximation.raised(degree)
                    continue
                if excess <= 1:
                    return candidate
                if bound.bound <= TUNING.rounding_factor * bound.margin:
                    raise ConvergenceError(f"{reason} Rounding keeps it from falling further.")
                self.report(excess ** (-simplices.dim / w.degree), f"residual {bound.bound:.1e}")
            approximation = self._hp_refined(approximation, bound, excess, reason)

    def max_cells(self, dim: int, degree: int) -> int:
        """The user's cell limit, or else the default for this degree."""
        return self.cell_limit or TUNING.max_cells(dim, degree)

    def _candidate(
        self, solved: Approximation, w: Piecewise, bound: ResidualBound
    ) -> ProofCandidate:
        pde, simplices = solved.discretization.pde, solved.discretization.simplices
        assert solved.spectrum is not None
        require_gap(min(-solved.spectrum.below, solved.spectrum.above))
        terms = higher_terms(pde, simplices, w, self.embeddings)
        offset = distance(pde, simplices, Piecewise.of(solved.centre), w)
        return ProofCandidate(solved, w, bound, solved.spectrum, terms, offset)

    def _excess(self, candidate: ProofCandidate) -> tuple[float, str]:
        """The ratio of the residual to the largest admissible one, and a message that states it."""
        majorant, bound = _predicted_majorant(candidate), candidate.residual.bound
        # If the user's solution is itself accurate enough, it stays the centre of the ball.
        centred = candidate.distance < TUNING.centre_fraction * self.radius
        radius = self.radius - candidate.distance if centred else self.radius
        excess = bound / (TUNING.safety_factor * majorant.max_residual(radius))
        aim, factor = f"radius={self.radius:g}", excess
        if not bound <= (admissible := TUNING.safety_factor * majorant.max_residual()):
            aim, factor = "the Newton-Kantorovich condition", bound / admissible
        return excess, (
            f"The residual {bound:.2e} is {factor:.3g} times too large for {aim}, with a bound of "
            f"{1 / majorant.gap:.3g} on the Hessian's inverse."
        )

    def _tighter_degree(self, candidate: ProofCandidate) -> int | None:
        """A higher degree, if it is cheap and the approximation's error dominates the radius."""
        problem, bound = candidate.approximation.discretization.problem, candidate.residual
        dim, cells = problem.mesh.topology.dim, total_cells(problem.mesh)
        degree = min(problem.degree + 2, TUNING.max_degree[dim - 1])
        cheap = cells <= TUNING.cheap_fraction * TUNING.max_cells(dim, degree)
        floor = TUNING.rounding_factor * bound.margin
        dominant = bound.bound > _predicted_majorant(candidate).gap * candidate.distance + floor
        useful = dominant and degree > problem.degree and math.isinf(self.radius)
        return degree if cheap and useful else None

    def _hp_refined(
        self, approximation: Approximation, bound: ResidualBound, excess: float, reason: str
    ) -> Approximation:
        """Raise the degree while that pays, and otherwise refine by Dörfler marking."""
        problem = approximation.discretization.problem
        dim = problem.mesh.topology.dim
        if self._raised_from is not None:
            degree, before = self._raised_from
            self._smooth = before >= bound.bound * TUNING.min_gain ** (problem.degree - degree)
            self._raised_from = None
        if self._smooth and math.isfinite(excess):
            step = 2 if excess > TUNING.expected_gain else 1
            highest = min(problem.degree + step, TUNING.max_degree[dim - 1])
            for degree in range(highest, problem.degree, -1):
                if total_cells(problem.mesh) <= self.max_cells(dim, degree):
                    self._raised_from = problem.degree, bound.bound
                    return approximation.raised(degree)
        fraction = min(max(1 - 0.5 / excess**2, TUNING.min_marking), TUNING.max_marking)
        marked = dorfler(approximation.discretization.comm, bound.squares, fraction)
        if cells_after(problem, marked) > (limit := self.max_cells(dim, problem.degree)):
            raise ConvergenceError(
                f"{reason} A finer mesh would pass cell_limit={limit}. Raise that, or compute w "
                "with a higher degree on a coarser mesh."
            )
        return approximation.refined(marked)


def _predicted_majorant(candidate: ProofCandidate) -> Majorant:
    """The majorant with the least γ that the count of eigenvalues will have to confirm."""
    below, above = candidate.spectrum.below, candidate.spectrum.above
    return Majorant(min(-below, TUNING.gap_fractions[0] * above), candidate.terms)


def _unsolved(approximation: Approximation, bound: ResidualBound) -> str:
    problem = approximation.discretization.problem
    return (
        f"No solution stays near w: with degree {problem.degree} on {total_cells(problem.mesh)} "
        f"cells its residual is {bound.bound:.2e}, and Newton's method finds no root within half "
        "of its norm. It is too coarse, or an artefact of its mesh, as just past a fold; compute "
        "it anew with tol or a higher degree."
    )
