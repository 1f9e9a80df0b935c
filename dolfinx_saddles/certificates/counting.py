"""Refinement until Crouzeix-Raviart elements confirm the Morse index. All is collective."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..adaptivity.mark import mark_largest
from ..geometry.cells import total_cells
from ..geometry.splitting import refine
from ..support.errors import ConvergenceError
from ..support.parallel import largest, total
from .gap import CrouzeixRaviartBound
from .options import TUNING
from .search import ApproximationSearch, ProofCandidate
from .simplices import Piecewise, Simplices


class ConfirmedGap(NamedTuple):
    """A γ below which E''(w) has no positive eigenvalue, with w on the mesh that proved it."""

    gap: float
    simplices: Simplices
    w: Piecewise


def confirm_gap(
    candidate: ProofCandidate, gaps: Sequence[float], search: ApproximationSearch
) -> ConfirmedGap:
    """Refine until the least of the ascending `gaps` is confirmed, and take the largest that is."""
    discretization, w = candidate.approximation.discretization, candidate.w
    pde, options = discretization.pde, discretization.petsc_options
    simplices, index = discretization.simplices, len(candidate.spectrum.modes)
    friedrichs, cell_limit = search.embeddings.friedrichs, search.max_cells(simplices.dim, 1)
    while True:
        comm, cells = simplices.comm, total_cells(simplices.mesh)
        search.report(0.9, f"counting eigenvalues on {cells} cells")
        form = CrouzeixRaviartBound(pde, simplices, w, options)
        if (count := form.count(gaps[0])) is not None and count <= index:
            for gap in reversed(gaps):
                if (gap == gaps[0] or form.count(gap) == index) and form.confirms(gap, index):
                    return ConfirmedGap(gap, simplices, w)
            raise ConvergenceError(
                f"The Hessian's inverse has no bound: rounding may move an eigenvalue across "
                f"{gaps[0]:.3g} in the matrix that is counted. Its errors grow with the inverse "
                "width of the thinnest cell, and with terms of the potential that cancel. Use more "
                "even cells, or move the origin of x into the domain."
            )
        # The bound is weak where cells are large against the wavelength of F'' or of the domain.
        losses = form.squared_constants * (form.d2f.size + 1 / friedrichs**2 - pde.reaction)
        children = 2**simplices.dim - 1
        wanted = TUNING.counting_growth * cells / children
        marked = mark_largest(comm, losses, np.ones(len(losses)), wanted)
        if cells + children * total(comm, marked.sum()) > cell_limit:
            found = f"allows {count} eigenvalues below {gaps[0]:.3g} where the index is {index}"
            if count is None:
                coarseness = largest(comm, form.coarseness(gaps[0]))
                found = f"needs cells that are {coarseness**0.5:.3g} times smaller"
            raise ConvergenceError(
                f"The Hessian's inverse has no bound: on {cells} cells the lower bound {found}, "
                f"and a finer mesh would pass cell_limit={cell_limit}. Raise it; or if the "
                "solution is close to a fold or branch point, move away from that."
            )
        transfer = refine(simplices.mesh, marked)
        simplices, w = Simplices(transfer.new, pde.scaling), w.transferred(transfer)
