"""The set on which an energy is considered. All methods are collective."""

from ..algebra.linear import Solve
from ..support.parallel import Array


class Constraints:
    """No constraints. A subclass restricts the states to a manifold G(x) = 0.

    Attributes:
        is_nonlinear: Whether a straight line between two states leaves the manifold.
    """

    is_nonlinear = False

    def retract(self, x: Array, riesz: Solve) -> Array:
        """A state near the end `x` of a tangent step, or NaN; `riesz` inverts the metric."""
        return x

    def project(self, x: Array) -> Array:
        """The nearest unknowns that meet the constraints, if those are linear."""
        return x

    def project_variation(self, v: Array) -> Array:
        """The nearest variation that is tangent to the constraints, if those are linear."""
        return v
