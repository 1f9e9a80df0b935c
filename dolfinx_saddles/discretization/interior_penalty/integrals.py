"""The integrals of a potential with second derivatives, over the cells and their facets."""

from typing import TYPE_CHECKING

from petsc4py import PETSc

from ...algebra.operators import Operator
from ...support.parallel import Array
from ..elements.integrals import ElementIntegrals
from ..elements.space import LagrangeSpace
from .facet_terms import FacetTerms

if TYPE_CHECKING:
    from .estimate import HierarchicalEstimate
    from .functional import PenaltyElements


class PenaltyIntegrals(ElementIntegrals):
    """The potential P includes the `facets` terms. Everything here is collective."""

    def __init__(self, space: LagrangeSpace, like: "PenaltyIntegrals | None" = None) -> None:
        super().__init__(space, like)
        self.facets: FacetTerms = FacetTerms(space, like.facets if like else None)
        # The error estimate at these parameters, and the first discretization made for one.
        self.estimate: HierarchicalEstimate | None = None
        self.first_estimate: list[PenaltyElements] = like.first_estimate if like else []

    def _potential(self, x: Array) -> float:
        return super()._potential(x) + self.facets.value(x)

    def _potential_gradient(self, x: Array) -> Array:
        return super()._potential_gradient(x) + self.facets.gradient(x)

    def _local_hessian(self, x: Array, ramp: float = 0.0) -> Operator:
        return add_facets(super()._local_hessian(x, ramp), self.facets.hessian(x))


def add_facets(cells: Operator, facets: Operator) -> Operator:
    """Add a matrix of `FacetTerms` to one of a layout, in place; return the sum."""
    cells.mat.axpy(1.0, facets.mat, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
    return cells
