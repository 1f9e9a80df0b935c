"""The energy of a potential with second derivatives, as a function of its free unknowns."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...algebra.operators import Operator
from ...algebra.solvers import Solvers
from ...energy.expressions import is_analytic
from ...energy.jets import jet_of
from ...support.errors import UnreachableError
from ...support.parallel import Array
from ..elements.boundary_indicators import ShapeError
from ..elements.functional import FiniteElements
from ..elements.layout import Layout
from .estimate import HierarchicalEstimate
from .hessian import PenaltyHessian
from .integrals import PenaltyIntegrals
from .scales import PenaltyScales

# The limit on `PenaltyScales.rounding`. Beyond it, events and indices become unreliable.
_MOST_ROUNDING = 2e-3


class PenaltyElements(FiniteElements):
    """Lagrange elements with the facet terms of the C⁰ interior penalty method."""

    integrals: PenaltyIntegrals
    scales: PenaltyScales
    _integrals_type, _scales_type = PenaltyIntegrals, PenaltyScales

    def _new_solvers(self, hierarchy: Sequence[Operator]) -> Solvers:
        space, none = self.space, np.empty((0, self.space.length))
        return Solvers(space.layout.factors, space.size, self.petsc_options, none, only_direct=True)

    def hessian(self, x: Array, *, principal: bool = False) -> PenaltyHessian:
        # The potential's curvature may stiffen the long waves, if the metric lacks it so far.
        if self.scales.rounding > _MOST_ROUNDING and not (
            (rounding := self.fitted(x).scales.rounding) <= _MOST_ROUNDING
        ):
            raise UnreachableError(
                f"The smallest of these {self.space.cells} cells are too small for an energy of "
                "fourth order: its matrices grow like 1/h⁴, and their rounding may change the "
                f"energy of a smooth mode by {min(rounding, 1):.1%}. Use a higher degree on a "
                "coarser or less graded mesh, a larger tol, or spectral."
            )
        return PenaltyHessian(self, x, principal=principal)

    @property
    def _has_fixed_principal_part(self) -> bool:
        return jet_of(self.density).has_constant_moduli and not self.density.surfaces

    @cached_property
    def is_mildly_nonlinear(self) -> bool:
        terms = self.density.potential, *self.density.surfaces
        is_smooth = all(is_analytic(term, self.density.u) for term in terms)
        return is_smooth and jet_of(self.density).has_constant_moduli

    # The discretization error.

    def _indicators(self, x: Array, multipliers: Array, source: Array | None = None) -> Array:
        fine, state = self.estimate.fine, self.estimate.vector(x)
        residual = fine.unconstrained_gradient(state)
        if len(multipliers):
            residual = residual - multipliers @ fine.constraints.gradients(state)
        if source is not None:
            residual = residual - fine.mass @ self.estimate.vector(source, variation=True)
        return self.indicators_of(residual, self.space.dofs(x), x)

    def indicators_of(self, residual: Array, dofs: Array, x: Array | None = None) -> Array:
        """The squared indicators of a function with these dofs and this residual in `estimate`."""
        estimate, scales = self.estimate, self.scales
        if scales.finer is None:
            states = tuple(map(estimate.vector, scales.data.states))
            data = scales.data._replace(states=states)
            scales.finer = PenaltyScales(estimate.fine.integrals, estimate.fine.solvers, data)
        squares = estimate.indicators(scales.finer, residual, x)
        return squares if self._shape is None else squares + self._shape(dofs, scales.diffusions)

    @cached_property
    def _shape(self) -> ShapeError | None:
        return None if self.problem.shape is None else ShapeError(self.problem)

    @property
    def estimate(self) -> HierarchicalEstimate:
        """The problem at the next degree, whose tables serve for all values of the parameters."""
        integrals = self.integrals
        if integrals.estimate is None:
            if not (first := integrals.first_estimate):
                problem = integrals.next_degree
                first.append(
                    _UnfactorisedElements(
                        problem,
                        self.petsc_options,
                        Layout.of(problem.terms),
                        constrained=self._constrained,
                        origin=self.space.origin,
                    )
                )
            fine, scalars = first[0], self.problem.terms.scalars
            if fine.problem.terms.scalars != scalars:
                fine = fine.with_parameters(scalars)
            integrals.estimate = HierarchicalEstimate(self.space, fine)
        return integrals.estimate


class _UnfactorisedElements(PenaltyElements):
    """The discretization of an error estimate. It factorises nothing, and may exceed the limit."""

    def _new_solvers(self, hierarchy: Sequence[Operator]) -> Solvers:
        return FiniteElements._new_solvers(self, ())  # noqa: SLF001
