"""The set on which an energy is considered. All methods are collective."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..algebra.linear import Solve
from ..algebra.ritz import row_dots
from ..support.parallel import Array, dot
from .hessian import Hessian

if TYPE_CHECKING:
    from .functional import Functional


class NewtonModel(NamedTuple):
    """The equations of a Newton step, which is minus (`offset` + `hessian`⁻¹ `residual`)."""

    hessian: Hessian
    residual: Array
    offset: Array | float = 0.0


class Constraints:
    """No constraints. A subclass restricts the states to a manifold G(x) = 0, or to a box.

    The methods that take a functional are the `Functional`'s own, and are documented there. Only
    inequalities need to override them.

    Attributes:
        is_nonlinear: Whether a straight line along a variation may leave the set.
        is_smooth: False for inequalities, with which solutions depend on data only piecewise
            smoothly.
    """

    is_nonlinear = False
    is_smooth = True

    def retract(self, x: Array, riesz: Solve) -> Array:
        """A state near the end `x` of a tangent step, or NaN; `riesz` inverts the metric."""
        return x

    def project(self, x: Array) -> Array:
        """The nearest unknowns that meet the constraints, if those are linear."""
        return x

    def project_variation(self, v: Array) -> Array:
        """The nearest variation that is tangent to the constraints, if those are linear."""
        return v

    def ascent(self, functional: "Functional", x: Array, gradient: Array) -> Array:
        return functional.metric.riesz(gradient)

    def ascents_across(
        self, functional: "Functional", states: Array, gradients: Array, tangents: Array
    ) -> Array:
        comm, metric = functional.comm, functional.metric
        lengths = np.sqrt(row_dots(comm, tangents, metric.matrix @ tangents))
        slopes = row_dots(comm, gradients, tangents) / lengths
        return metric.riesz(gradients) - (slopes / lengths)[:, None] * tangents

    def residual_norm(self, functional: "Functional", x: Array, gradient: Array) -> float:
        return functional.metric.dual_norm(gradient)

    def slope(self, functional: "Functional", x: Array, gradient: Array, direction: Array) -> float:
        return float(dot(functional.comm, gradient, direction))

    def newton_model(self, functional: "Functional", x: Array, gradient: Array) -> NewtonModel:
        return NewtonModel(functional.hessian(x), gradient)
