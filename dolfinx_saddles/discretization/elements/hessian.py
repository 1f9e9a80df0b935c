"""The Hessian of a problem with a potential, on finite elements."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...algebra.operators import Operator
from ...geometry.fields import Field
from ...support.parallel import Array, dot, largest
from .estimate import LinearizedEquation
from .moduli import ramp_height
from .restricted import Restricted
from .sparse import SparseHessian
from .two_grid import next_degree, two_grid_eigenvalues

if TYPE_CHECKING:
    from .functional import FiniteElements


class ElementHessian(SparseHessian["FiniteElements"]):
    """The quadratic part plus P''(u), less the multiples of the constraints' second derivatives.

    Args:
        principal: Take only the quadratic part, with the moduli of the gradient terms and with any
            long-range term.
    """

    def __init__(self, functional: "FiniteElements", x: Array, *, principal: bool = False) -> None:
        super().__init__(functional, x, functional.constraints.is_nonlinear and not principal)
        self._principal, self._is_singular = principal, functional.density.has_gradient_roots

    @property
    def _is_constrained(self) -> bool:
        """Whether the modes meet integral constraints; `principal` leaves out nonlinear ones."""
        return len(self._solvers.border) > 0

    def _assembled(self, ramp: float) -> Operator:
        functional, integrals, x = self._functional, self._functional.integrals, self._x
        if self._principal:
            return integrals.with_long_range(functional.scales.principal)
        matrix = integrals.potential_hessian(x, ramp_height(integrals, x, ramp))
        matrix = matrix.plus(1.0, integrals.quadratic)
        if self._on_manifold and not functional.density.linear_constraints:
            return matrix.plus(-1.0, integrals.constraint_hessian(x, functional.multipliers(x)))
        return matrix

    def indicators(self, value: float, mode: Array) -> tuple[Array, Array]:
        functional, x, principal = self._functional, self._x, float(self._principal)
        equation = LinearizedEquation(hessian=1 - principal, principal=principal, mass=-value)
        if self._is_constrained:
            residual = self @ mode - value * (functional.mass @ mode)
            equation = equation._replace(sources=functional.multipliers(x, residual))
        if self._on_manifold:
            equation = equation._replace(multipliers=functional.multipliers(x))
        u, w = functional.space.dofs(x), functional.space.layout.expand(mode)
        of_long_range = functional.prepare_long_range(w)
        cells, facets = functional.estimator.residuals(u, w, equation, functional.scales.diffusions)
        return cells + of_long_range, facets

    def _finer_eigenvalues(
        self, values: Array, modes: Array, field: Field, accuracy: Array | None
    ) -> Array:
        u = self._functional.space.to_function(self._x) if field is None else field
        return two_grid_eigenvalues(next_degree(self._functional), u, modes, accuracy)

    def _noise(self, value: float, mode: Array, quadratic: float) -> float:
        """Only the curvature on the mode's support counts, however large it is elsewhere."""
        functional, options, curvatures = self._functional, self.options, np.abs(self._curvatures)
        entries, node = np.abs(functional.scales.principal.diagonal()), functional.space.layout.node
        by_node = np.bincount(node, curvatures)[node]
        weights = np.array([curvatures, by_node, entries + by_node])
        own, coupled, rounded = dot(functional.comm, weights, mode**2)
        noise = options.precision * (abs(quadratic) + own) + options.rounding * rounded
        if noise < abs(value) <= options.precision * coupled and self._residual:
            # The error of a stiff component may be all of a soft one's curvature.
            better = self._x - functional.metric.riesz(functional.gradient(self._x))
            change = functional.hessian(better) @ mode - self @ mode
            noise += options.amplification * abs(dot(functional.comm, mode, change))
        return float(noise)

    @cached_property
    def _curvatures(self) -> Array:
        functional = self._functional
        if functional.density.semilinear:
            return self.matrix.diagonal() - functional.quadratic.diagonal()
        if self._principal:
            return np.zeros(functional.space.length)
        return functional.integrals.pointwise_hessian(self._x).diagonal()

    def _least_eigenvalue(self) -> float:
        functional = self._functional
        steepest = largest(functional.comm, -self._curvatures / functional.mass.diagonal())
        return functional.problem.terms.least_reaction - steepest


class NodalElementHessian(Restricted["FiniteElements"], ElementHessian):
    """The Hessian under bounds or at unit length."""
