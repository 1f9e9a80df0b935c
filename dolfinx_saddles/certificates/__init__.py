"""Proofs that a true solution lies near a computed one. docs/certificates.md states the theorem.

The bounds are in `residual.py`, `gap.py`, `inertia.py`, `sobolev.py` and `kantorovich.py`. They
hold for any function; `search.py` and `counting.py` only seek one, and meshes, for which they
suffice.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from ..algebra.petsc_options import PetscOptions
from ..core.adaptor import Row
from ..geometry.cells import total_cells
from ..results import Certificate, CriticalPoint
from ..stationary.points import point_of
from ..support.errors import ConvergenceError, guarded, integer, positive, warn
from ..support.parallel import largest, total
from ..support.progress import progress
from .approximation import Approximation, most_cells
from .counting import counted
from .gap import highest_in_span
from .kantorovich import Majorant
from .residual import energy, products
from .search import SHARES, Candidate, Search, require_gap
from .simplices import Piecewise, Simplices
from .sobolev import Embeddings, higher_terms
from .statement import Statement

# The margin for rounding in the constants: δ and the b_n rise by this share, and γ falls by it.
_MARGIN = 1e-7
# From this ratio of a cell's stiffness to the domain's, rounding can stall Newton's method.
_TOO_STIFF = 1e7


@guarded
def certify(
    w: CriticalPoint,
    *,
    radius: float | None = None,
    cell_limit: int | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "certify_",
) -> Certificate:
    """Prove that a true solution lies near `w`, and find its Morse index. Collective.

    The field must be scalar and zero on the boundary of an interval, polygon or polyhedron, with
    constant diffusion and reaction, and a potential that is a polynomial in u and x; in three
    dimensions, of a degree below six in u. Rounding is bounded in the count of eigenvalues, and has
    margins elsewhere.

    Args:
        radius: The largest that will do. If `w` itself is not so accurate, the certificate's
            `point` is a better approximation, about which its balls then lie.
        cell_limit: Fail rather than build a larger mesh. The default suits 6 GB.

    Raises:
        ValueError: If the problem is outside that class.
        ConvergenceError: If a condition of the proof fails, as it must for a degenerate solution.
    """
    if not isinstance(w, CriticalPoint):
        raise TypeError(f"w must be a CriticalPoint, not {type(w).__name__}.")
    if w.problem is None:
        raise ValueError("w was loaded without its problem; give that to load.")
    wanted = math.inf if radius is None else positive("radius", radius)
    limit = None if cell_limit is None else integer("cell_limit", cell_limit)
    options = PetscOptions.read(petsc_options_prefix, petsc_options)
    statement = Statement.of(w.problem)
    if w.nullity:
        raise ConvergenceError(
            f"The Hessian must be invertible, but w has nullity {w.nullity}. If that is only for "
            "want of accuracy, compute w with a smaller tol; a degenerate solution has no proof.",
            w,
        )
    simplices = Simplices(w.problem.mesh, statement.stretch)
    embeddings = Embeddings(statement, simplices)
    remark = _rounding_remark(simplices, embeddings.friedrichs)
    with progress(w.problem.terms.comm, "certify") as report:
        search = Search(embeddings, wanted, limit, report)
        try:
            certificate = _proved(w, search(Approximation.of(statement, w, options)), search)
        except ConvergenceError as error:
            raise ConvergenceError(f"{error}{remark}", w) from None
    if w.index not in (None, certificate.index):
        warn(f"The true solution has index {certificate.index}, but w has {w.index} on its mesh.")
    return certificate


def _rounding_remark(simplices: Simplices, friedrichs: float) -> str:
    """Name a tiny cell as the likely cause of a failure; or return nothing if there is none."""
    stiffnesses = simplices.volumes * np.sum(simplices.inverses**2, axis=(1, 2))
    domain = total(simplices.comm, simplices.volumes.sum()) / friedrichs**2
    if (ratio := largest(simplices.comm, stiffnesses) / domain) < _TOO_STIFF:
        return ""
    return (
        f" The likely cause is rounding in a tiny or thin cell, which is {ratio:.0e} times as "
        "stiff as the domain: merge its vertices first."
    )


def _proved(given: CriticalPoint, candidate: Candidate, search: Search) -> Certificate:
    """Check every condition of the theorem, and draw its conclusions."""
    approximation, w = candidate.approximation, candidate.w
    statement, simplices = approximation.space.statement, approximation.space.simplices
    majorant, counting_cells = _majorant(candidate, search)
    delta = candidate.residual.bound * (1 + _MARGIN)
    if not (ratio := delta / majorant.allowed(search.radius)) < 1:
        raise ConvergenceError(
            f"The Newton-Kantorovich condition fails by the factor {ratio:.3g}, since the "
            "Hessian's inverse is larger than foreseen. Compute w with a smaller tol."
        )
    near, far = majorant.radii(delta)
    value, rounding = energy(statement, simplices, w)
    spread = delta * near / 2 + majorant.drift(near) * near**2 / 4 + rounding

    point, moved = given, candidate.distance
    if not math.isfinite(value + spread + moved):
        raise ConvergenceError("The bounds overflow; state the problem in other units.")
    if near + moved > search.radius:
        point, moved = _point(candidate, approximation.space.function(approximation.x), near), 0.0
    elif given.series is not None:
        point = _point(candidate, approximation.centre, near + moved)
    constants = {
        "residual": delta,
        "inverse": 1 / majorant.gap,
        "lipschitz": majorant.drift(near) / near if near else 6 * majorant.terms.get(3, 0.0),
        "ratio": delta / majorant.allowed(),
        "friedrichs": search.embeddings.friedrichs,
        "inner": near,
        "outer": far,
        "distance": moved,
        "degree": w.degree,
        "cells": total_cells(simplices.mesh),
        "counting_cells": counting_cells,
    }
    return Certificate(
        radius=float(near + moved),
        unique=float(max(far - moved, 0.0)),
        index=len(candidate.outlook.modes),
        energy=(float(value - spread), float(value + spread)),
        point=point,
        constants={name: np.array(number).item() for name, number in constants.items()},
    )


def _majorant(candidate: Candidate, search: Search) -> tuple[Majorant, int]:
    """The proven one, and the cells that the count took."""
    space, outlook, below = candidate.approximation.space, candidate.outlook, math.inf
    statement, simplices = space.statement, space.simplices
    if outlook.modes:
        below = -highest_in_span(statement, simplices, candidate.w, outlook.modes)
    require_gap(below)
    count = counted(
        statement,
        simplices,
        candidate.w,
        len(outlook.modes),
        sorted({min(below, share * outlook.above) for share in SHARES}),
        search.embeddings.friedrichs,
        search.cell_limit or most_cells(simplices.dim, 1),
        space.petsc_options,
        search.report,
    )
    # Both meshes give bounds on the same terms, and the finer one mostly the sharper.
    finer = higher_terms(statement, count.simplices, count.w, search.embeddings)
    terms = {n: min(b, finer[n]) * (1 + _MARGIN) for n, b in candidate.terms.items()}
    return Majorant(count.gap - _MARGIN, terms), total_cells(count.simplices.mesh)


def _point(candidate: Candidate, u: fem.Function, error: float) -> CriticalPoint:
    """A function of the candidate's space as a result, with a bound on its error."""
    space, own = candidate.approximation.space, Piecewise.of(u)
    value = energy(space.statement, space.simplices, own)[0]
    norm = math.sqrt(products(space.statement, space.simplices, [own])[0, 0])
    cells, unknowns = total_cells(space.problem.mesh), space.solvers.size
    row = Row(cells, unknowns, value, float(error), norm, math.nan, 0, norm)
    point = point_of(u, space.problem, [row])
    return replace(point, index=len(candidate.outlook.modes), nullity=0, unresolved=0)
