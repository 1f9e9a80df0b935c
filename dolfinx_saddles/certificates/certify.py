"""`certify`: the search for an approximation, followed by the proof."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..algebra.petsc_options import PetscOptions
from ..results import Certificate, CriticalPoint
from ..support.errors import ConvergenceError, guarded, integer, positive, warn
from ..support.parallel import largest, total
from ..support.progress import progress
from .approximation import Approximation
from .proof import prove
from .search import ApproximationSearch
from .semilinear import SemilinearProblem
from .simplices import Simplices
from .sobolev import Embeddings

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
    """Prove that an exact solution lies near `w`, and find its Morse index. Collective.

    The proof is a Newton-Kantorovich argument, as in Nakao, Plum and Watanabe, "Numerical
    verification methods and computer-assisted proofs for partial differential equations".

    The field must be scalar and zero on the boundary of an interval, polygon or polyhedron, with
    constant diffusion and reaction, and a potential that is a polynomial in u and x; in three
    dimensions, of a degree below six in u. Rounding is bounded in the count of eigenvalues, and has
    margins elsewhere.

    Args:
        radius: The largest acceptable radius. If `w` is less accurate, the certificate's `point`,
            the centre of its balls, is a better approximation.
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
    pde = SemilinearProblem.of(w.problem)
    if w.nullity:
        raise ConvergenceError(
            f"The Hessian must be invertible, but w has nullity {w.nullity}. If that is due to "
            "low accuracy, compute w with a smaller tol; a degenerate solution has no proof.",
            w,
        )
    simplices = Simplices(w.problem.mesh, pde.scaling)
    embeddings = Embeddings(pde, simplices)
    remark = _rounding_remark(simplices, embeddings.friedrichs)
    with progress(w.problem.terms.comm, "certify") as report:
        search = ApproximationSearch(embeddings, wanted, limit, report)
        try:
            certificate = prove(w, search(Approximation.of(pde, w, options)), search)
        except ConvergenceError as error:
            raise ConvergenceError(f"{error}{remark}", w) from None
    if w.index not in (None, certificate.index):
        warn(f"The true solution has index {certificate.index}, but w has {w.index} on its mesh.")
    return certificate


def _rounding_remark(simplices: Simplices, friedrichs: float) -> str:
    """A sentence that names a tiny cell as the likely cause of a failure, if there is one."""
    stiffnesses = simplices.volumes * np.sum(simplices.inverses**2, axis=(1, 2))
    domain = total(simplices.comm, simplices.volumes.sum()) / friedrichs**2
    if (ratio := largest(simplices.comm, stiffnesses) / domain) < _TOO_STIFF:
        return ""
    return (
        f" The likely cause is rounding in a tiny or thin cell, which is {ratio:.0e} times as "
        "stiff as the domain: merge its vertices first."
    )
