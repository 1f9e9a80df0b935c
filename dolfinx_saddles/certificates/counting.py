"""The search for a mesh on which Crouzeix-Raviart elements confirm an index. All is collective."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..adaptivity.mark import heaviest
from ..algebra.petsc_options import PetscOptions
from ..geometry.cells import total_cells
from ..geometry.splitting import refine
from ..support.errors import ConvergenceError
from ..support.parallel import largest, total
from ..support.progress import Report
from .gap import LowerForm
from .simplices import Piecewise, Simplices
from .statement import Statement

# Each refinement adds about so many cells for each that there is.
_GROWTH = 1.5


class Count(NamedTuple):
    """No more than the index lie below `gap`, as `w` on the cells of `simplices` has shown."""

    gap: float
    simplices: Simplices
    w: Piecewise


def counted(
    statement: Statement,
    simplices: Simplices,
    w: Piecewise,
    index: int,
    gaps: Sequence[float],
    friedrichs: float,
    cell_limit: int,
    options: PetscOptions,
    report: Report,
) -> Count:
    """Refine until the first of some rising gaps is confirmed, and take the widest that is."""
    while True:
        comm, cells = simplices.comm, total_cells(simplices.mesh)
        report(0.9, f"counting eigenvalues on {cells} cells")
        form = LowerForm(statement, simplices, w, options)
        if (count := form.count(gaps[0])) is not None and count <= index:
            for gap in reversed(gaps):
                if (gap == gaps[0] or form.count(gap) == index) and form.confirms(gap, index):
                    return Count(gap, simplices, w)
            raise ConvergenceError(
                f"The Hessian's inverse has no bound: rounding may move an eigenvalue across "
                f"{gaps[0]:.3g} in the matrix that is counted. Its errors grow with the inverse "
                "width of the thinnest cell, and with terms of the potential that cancel. Use more "
                "even cells, or move the origin of x into the domain."
            )
        # The bound loses where cells are large against the waves that F'' or the domain allows.
        losses = form.reach * (form.bend.size + 1 / friedrichs**2 - statement.reaction)
        children = 2**simplices.dim - 1
        marked = heaviest(comm, losses, np.ones(len(losses)), _GROWTH * cells / children)
        if cells + children * total(comm, marked.sum()) > cell_limit:
            found = f"allows {count} eigenvalues below {gaps[0]:.3g} where the index is {index}"
            if count is None:
                strain = largest(comm, form.strain(gaps[0]))
                found = f"needs cells that are {strain**0.5:.3g} times smaller"
            raise ConvergenceError(
                f"The Hessian's inverse has no bound: on {cells} cells the lower bound {found}, "
                f"and a finer mesh would pass cell_limit={cell_limit}. Raise it; or if the "
                "solution is close to a fold or branch point, move away from that."
            )
        transfer = refine(simplices.mesh, marked)
        simplices, w = Simplices(transfer.new, statement.stretch), w.carried(transfer)
