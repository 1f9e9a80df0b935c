"""The tuning constants of the search for a certificate."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class CertificationOptions:
    """The tuning constants of the search. They affect its cost and success, but no bound.

    An attribute with three entries has one for each dimension, from 1D to 3D.

    Attributes:
        first_degree: The degree to begin with, if the mesh is small enough.
        max_degree: The highest degree that is worth its cost.
        min_cells: A coarser mesh is refined first, since it may have no interior facet.
        max_entries: The most entries of all element matrices that factorise in about 6 GB.
        max_unknowns: The most unknowns that factorise in about 6 GB.
        cheap_fraction: The fraction of these limits that is spent before it is known to be needed.

        newton_rtol: The relative residual at which Newton's method stops.
        stalled_rtol: The relative residual that is accepted once the iteration stalls.
        contraction: A factorisation is reused while each step reduces the residual by this factor.
        gradient_quadrature: The gradient's rule is exact to this multiple of the degree, plus two.
        hessian_quadrature: The Hessian's rule is exact to this multiple of the degree, plus two.
        max_distance: A root further than this fraction of ‖w‖ from w is another solution.
        max_retries: How often the mesh is refined because Newton's method finds no root.

        max_eigenvalue: Eigenvalues accumulate at one; those above this are taken as this.
        eigenvalue_rtol: A large system stops recomputing eigenvalues that change by less.
        gap_fractions: The values of γ to try, as fractions of the least positive eigenvalue, in
            ascending order. The first must be confirmed.
        counting_growth: The cells that a refinement for the count adds, per existing cell.

        safety_factor: The residual is reduced to this fraction of what the theorem needs.
        centre_fraction: The user's solution stays the centre of the ball if its distance from
            the approximation is below this fraction of the requested radius.
        min_marking: The lower bound on Dörfler's fraction, which follows the needed reduction.
        max_marking: The upper bound on Dörfler's fraction.
        expected_gain: The factor by which one more degree reduces a smooth solution's residual.
        min_gain: After a lower gain per degree the solution counts as singular, and h-refinement
            replaces p-refinement.
        rounding_factor: A residual within this factor of its rounding margin cannot fall further.
    """

    first_degree: int = 4
    max_degree: tuple[int, ...] = (8, 8, 7)
    min_cells: int = 8
    max_entries: int = 60_000_000
    max_unknowns: tuple[int, ...] = (200_000, 1_500_000, 400_000)
    cheap_fraction: float = 0.1

    newton_rtol: float = 1e-12
    stalled_rtol: float = 1e-9
    contraction: float = 0.1
    gradient_quadrature: int = 4
    hessian_quadrature: int = 3
    max_distance: float = 0.5
    max_retries: int = 2

    max_eigenvalue: float = 0.8
    eigenvalue_rtol: float = 0.05
    gap_fractions: tuple[float, ...] = (0.6, 0.75, 0.9)
    counting_growth: float = 1.5

    safety_factor: float = 0.95
    centre_fraction: float = 0.8
    min_marking: float = 0.3
    max_marking: float = 0.9
    expected_gain: float = 4.0
    min_gain: float = 1.8
    rounding_factor: float = 2.0

    def max_cells(self, dim: int, degree: int) -> int:
        """The default cell limit for a degree; degree one also serves for Crouzeix-Raviart."""
        by_unknowns = self.max_unknowns[dim - 1] / max(nodes_per_cell(dim, degree), 1)
        return round(min(by_unknowns, self.max_entries / math.comb(degree + dim, dim) ** 2))


TUNING = CertificationOptions()


def nodes_per_cell(dim: int, degree: int) -> float:
    """The number of Lagrange nodes per cell on a large simplicial mesh."""
    return degree**dim / math.factorial(dim)
