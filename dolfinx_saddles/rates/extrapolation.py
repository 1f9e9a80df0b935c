"""Richardson extrapolation to the mesh width zero, with an estimate of what it leaves."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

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
