"""Richardson extrapolation to the mesh width zero, with an estimate of what it leaves."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..energy.problem import convergence_order, varying_order
from ..results import CriticalPoint
from ..support.parallel import Array

# The estimate is this multiple of what the next power of the width would leave,
_SAFETY = 3.0
# and at least this fraction of the second term, since two extrapolations may agree by chance.
_OF_SECOND_TERM = 0.5


@dataclass(frozen=True)
class Expansion:
    """f(h) = f + a h^order + b h^(order + 1), or with `has_logarithm` f + (a + b log h) h^order.

    Values have a row for each of the decreasing widths h. The last three are used.
    """

    order: int
    has_logarithm: bool = False

    def limit(self, widths: Sequence[float], values: Array) -> Array:
        """f."""
        h = np.array(widths[-3:]) / widths[-1]
        terms = [h**0, h**self.order, h**self.order * (np.log(h) if self.has_logarithm else h)]
        return np.linalg.solve(np.transpose(terms[: len(h)]), values[-len(h) :])[0]

    def error(self, widths: Sequence[float], values: Array) -> Array:
        """The estimated error of the `limit`, from its change with the last width."""
        if len(widths) < 2:
            return np.full_like(values[0], np.inf)
        ratio = widths[-2] / widths[-1]
        if len(widths) == 2:
            # Nothing confirms the order yet.
            return np.abs(values[1] - values[0]) * max(1, 1 / (ratio**self.order - 1))
        first, second = self.limit(widths[-2:], values[-2:]), self.limit(widths, values)
        change = (first if len(widths) == 3 else second) - self.limit(widths[:-1], values[:-1])
        remainder = _SAFETY * np.abs(change) / (ratio ** (self.order + 1) - 1)
        return np.maximum(remainder, _OF_SECOND_TERM * np.abs(second - first))


def expansion_of(point: CriticalPoint, cutoff: float | None) -> Expansion:
    """The form of a prefactor's error; a `ValueError` if the prefactor has no limit.

    Each short wave that is left out has an eigenvalue λ ~ k² or k⁴, which differs between two
    states by δ ~ 1 or a power of k. It would add a term δ / λ, or with a cutoff δ / λ². Elements
    also err by (k h)^2p in the λ of the waves that they have. Where both sums are of one order, the
    second has a logarithm.
    """
    problem, accuracy = point.problem, 2 * convergence_order(point.problem)
    derivatives = 2 + 2 * problem.degree - accuracy
    # An odd power of k cancels between opposite waves.
    order = derivatives - varying_order(problem) // 2 * 2 - problem.mesh.topology.dim
    if order + (0 if cutoff is None else derivatives) <= 0:
        remedy = "The model needs a cutoff."
        if order + derivatives <= 0:
            remedy = "No cutoff is enough for that; the model needs a term with higher derivatives."
        raise ValueError(
            "The terms with the highest derivatives are not quadratic, or their coefficients "
            f"depend on u. So the ratio of the determinants diverges with the mesh. {remedy}"
        )
    order += 0 if cutoff is None else derivatives
    if point.series is not None:
        return Expansion(order)
    return Expansion(min(order, accuracy), has_logarithm=order == accuracy)
