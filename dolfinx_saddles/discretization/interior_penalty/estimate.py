"""A hierarchical error estimate, which needs no strong form. Everything here is collective.

The residual r is tested with the elements of the next degree, and a(e, v) = r(v) is solved there in
the product a of the energy norm. The indicators are the norms of e on the cells, jumps included;
see Bank and Smith, "A posteriori error estimates based on hierarchical bases". As r nearly vanishes
on the problem's own space, e oscillates, and a few steps of conjugate gradients find most of it.
"""

from typing import TYPE_CHECKING

import numpy as np

from ...algebra.conjugate_gradients import conjugate_gradients
from ...geometry.cells import basis
from ...support.parallel import Array
from ..elements.boundary_indicators import EFFECTIVITY
from ..elements.space import LagrangeSpace
from .scales import PenaltyScales

if TYPE_CHECKING:
    from .functional import PenaltyElements

# Conjugate gradients end at this relative residual, or after so many steps.
_RTOL, _MOST_STEPS = 0.02, 100


class HierarchicalEstimate:
    """The problem at the next degree, and the maps of states to it."""

    def __init__(self, coarse: LagrangeSpace, fine: "PenaltyElements") -> None:
        self._coarse, self.fine = coarse, fine

    def dofs(self, coarse: Array) -> Array:
        """The local dof values at the next degree, from those at the problem's own."""
        old, new = self._coarse.problem.function_space, self.fine.problem.function_space
        table = basis(old.element.basix_element, new.element.interpolation_points)
        values = np.zeros(self.fine.space.layout.numbers.shape)
        values[new.dofmap.list] = table @ coarse.reshape(-1, old.dofmap.bs)[old.dofmap.list]
        return values.ravel()

    def vector(self, x: Array, *, variation: bool = False) -> Array:
        """A state or a variation at the next degree; a state takes the Dirichlet data anew."""
        lift = 0.0 if variation or self._coarse.lift is None else self._coarse.lift
        return self.fine.space.layout.select(self.dofs(self._coarse.layout.expand(x) + lift))

    def indicators(self, scales: PenaltyScales, residual: Array, x: Array | None = None) -> Array:
        """The squared indicators of a residual there; with its state, of the Dirichlet data too."""
        fine = self.fine
        matrix = scales.principal.plus(scales.mode_mass_term, fine.mass)
        diagonal = matrix.diagonal()
        correction = conjugate_gradients(
            fine.comm, matrix.__matmul__, lambda r: r / diagonal, residual, _RTOL, _MOST_STEPS
        )[0]
        error = fine.space.dofs(correction, variation=True)
        if x is not None and self._coarse.lift is not None:
            error += self.dofs(self._coarse.dofs(x)) - fine.space.dofs(self.vector(x))
        return EFFECTIVITY * scales.cell_squares(error)
