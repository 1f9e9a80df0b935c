"""The Hessian of the interior penalty method."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...algebra.operators import Operator
from ...support.parallel import Array, total
from ..elements.hessian import ElementHessian

if TYPE_CHECKING:
    from .functional import PenaltyElements


class PenaltyHessian(ElementHessian):
    """With `principal`, it has all terms but the curvature ∂²F/∂u² of the potential."""

    _functional: "PenaltyElements"

    def _assembled(self, ramp: float) -> Operator:
        if not self._principal:
            return super()._assembled(ramp)
        return _without_curvature(self._functional, self._x)

    def rounding(self, modes: Array) -> Array:
        """Congruent cells round their large entries alike, so those errors do not average out."""
        terms = modes**2 @ self._functional.scales.metric_matrix.diagonal()
        return super().rounding(modes) + np.finfo(float).eps * total(self._functional.comm, terms)

    def indicators(self, value: float, mode: Array) -> tuple[Array, Array]:
        functional, estimate = self._functional, self._functional.estimate
        fine, v = estimate.fine, estimate.vector(mode, variation=True)
        residual = self._finer_matrix @ v - value * (fine.mass @ v)
        if self._is_constrained:
            sources = functional.multipliers(
                self._x, self @ mode - value * (functional.mass @ mode)
            )
            residual -= sources @ fine.constraints.gradients(estimate.vector(self._x))
        squares = functional.indicators_of(residual, functional.space.dofs(mode, variation=True))
        return squares, np.zeros_like(squares)

    @cached_property
    def _finer_matrix(self) -> Operator:
        functional, estimate = self._functional, self._functional.estimate
        if self._principal:
            return _without_curvature(estimate.fine, estimate.vector(self._x))
        multipliers = functional.multipliers(self._x) if self._on_manifold else np.empty(0)
        return estimate.fine.second_derivative(estimate.vector(self._x), multipliers)


def _without_curvature(functional: "PenaltyElements", x: Array) -> Operator:
    matrix = functional.potential_hessian(x).plus(1.0, functional.quadratic)
    return matrix.plus(-1.0, functional.integrals.pointwise_hessian(x))
