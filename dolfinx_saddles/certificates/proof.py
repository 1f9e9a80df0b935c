"""The theorem: its hypotheses checked for a candidate, and its conclusions. All is collective."""

import math
from dataclasses import replace

import numpy as np
from dolfinx import fem

from ..core.adaptor import Row
from ..geometry.cells import total_cells
from ..results import Certificate, CriticalPoint
from ..stationary.points import point_of
from ..support.errors import ConvergenceError
from .counting import confirm_gap
from .gap import rayleigh_ritz_bound, require_gap
from .kantorovich import Majorant
from .options import TUNING
from .residual import energy, products
from .search import ApproximationSearch, ProofCandidate
from .simplices import Piecewise
from .sobolev import higher_terms

# The margin for rounding: δ and the b_n rise by this fraction, and γ falls by this amount.
_MARGIN = 1e-7


def prove(
    given: CriticalPoint, candidate: ProofCandidate, search: ApproximationSearch
) -> Certificate:
    """Check the hypotheses of the Newton-Kantorovich theorem at the candidate w, and conclude.

    If ‖E'(w)‖ ≤ δ < max (γt - G(t)), let r < ρ be the roots of γt - G(t) = δ. Then a nondegenerate
    solution u with the index of w has ‖u - w‖ ≤ r and |E(u) - E(w)| ≤ δr/2 + g(r) r²/4, and no
    other solution lies within ρ of w. `Majorant` defines γ, G and g.
    """
    approximation, w = candidate.approximation, candidate.w
    pde, simplices = approximation.discretization.pde, approximation.discretization.simplices
    majorant, counting_cells = _majorant(candidate, search)
    delta = candidate.residual.bound * (1 + _MARGIN)
    if not (ratio := delta / majorant.max_residual(search.radius)) < 1:
        raise ConvergenceError(
            f"The Newton-Kantorovich condition fails by the factor {ratio:.3g}, since the "
            "Hessian's inverse is larger than predicted. Compute w with a smaller tol."
        )
    inner, outer = majorant.radii(delta)
    value, rounding = energy(pde, simplices, w)
    change = majorant.hessian_change(inner)
    energy_error = delta * inner / 2 + change * inner**2 / 4 + rounding

    point, distance = given, candidate.distance
    if not math.isfinite(value + energy_error + distance):
        raise ConvergenceError("The bounds overflow; state the problem in other units.")
    if inner + distance > search.radius:
        u = approximation.discretization.function(approximation.x)
        point, distance = _point(candidate, u, inner), 0.0
    elif given.series is not None:
        point = _point(candidate, approximation.centre, inner + distance)
    constants = {
        "residual": delta,
        "inverse": 1 / majorant.gap,
        "lipschitz": change / inner if inner else 6 * majorant.terms.get(3, 0.0),
        "ratio": delta / majorant.max_residual(),
        "friedrichs": search.embeddings.friedrichs,
        "inner": inner,
        "outer": outer,
        "distance": distance,
        "degree": w.degree,
        "cells": total_cells(simplices.mesh),
        "counting_cells": counting_cells,
    }
    return Certificate(
        radius=float(inner + distance),
        unique=float(max(outer - distance, 0.0)),
        index=len(candidate.spectrum.modes),
        energy=(float(value - energy_error), float(value + energy_error)),
        point=point,
        constants={name: np.array(number).item() for name, number in constants.items()},
    )


def _majorant(candidate: ProofCandidate, search: ApproximationSearch) -> tuple[Majorant, int]:
    """The majorant with proven γ and b_n, and the number of cells that the count needed."""
    discretization, spectrum = candidate.approximation.discretization, candidate.spectrum
    pde, w, negative_gap = discretization.pde, candidate.w, math.inf
    if spectrum.modes:
        negative_gap = -rayleigh_ritz_bound(pde, discretization.simplices, w, spectrum.modes)
    require_gap(negative_gap)
    gaps = sorted({min(negative_gap, f * spectrum.above) for f in TUNING.gap_fractions})
    confirmed = confirm_gap(candidate, gaps, search)
    # Both meshes give bounds on the same terms, and the finer one mostly the sharper.
    finer = higher_terms(pde, confirmed.simplices, confirmed.w, search.embeddings)
    terms = {n: min(b, finer[n]) * (1 + _MARGIN) for n, b in candidate.terms.items()}
    return Majorant(confirmed.gap - _MARGIN, terms), total_cells(confirmed.simplices.mesh)


def _point(candidate: ProofCandidate, u: fem.Function, error: float) -> CriticalPoint:
    """Wrap a function of the candidate's space as a result, with a bound on its error."""
    discretization, own = candidate.approximation.discretization, Piecewise.of(u)
    value = energy(discretization.pde, discretization.simplices, own)[0]
    norm = math.sqrt(products(discretization.pde, discretization.simplices, [own])[0, 0])
    cells, unknowns = total_cells(discretization.problem.mesh), discretization.solvers.size
    row = Row(cells, unknowns, value, float(error), norm, math.nan, 0, norm)
    point = point_of(u, discretization.problem, [row])
    return replace(point, index=len(candidate.spectrum.modes), nullity=0, unresolved=0)
