"""Richardson extrapolation to the mesh width zero, with an estimate of what it leaves."""

from collections.abc import Sequence

import numpy as np

from ..support.parallel import Array

# The terms of an error that are eliminated. Further ones are not regular enough.
_TERMS = 2
# The estimate is this multiple of what the next power of the width would leave, since in 2D a
# logarithm slows its decay.
_SAFETY = 3.0


def extrapolated(widths: Sequence[float], values: Array, order: int) -> Array:
    """The limit of values f(h) = f + a h^order + b h^(order + 1), one row for each width h."""
    h = np.array(widths[-_TERMS - 1 :]) / widths[-1]
    powers = h[:, None] ** np.array([0, *range(order, order + len(h) - 1)])
    return np.linalg.solve(powers, values[-len(h) :])[0]


def extrapolation_error(widths: Sequence[float], values: Array, order: int) -> Array:
    """The estimated error of `extrapolated`, from its change with the last width."""
    if len(widths) < 2:
        return np.full_like(values[0], np.inf)
    if len(widths) == 2:
        # Nothing confirms the order yet.
        return np.abs(values[1] - values[0]) * max(1, 1 / ((widths[0] / widths[1]) ** order - 1))
    count = min(len(widths) - 1, _TERMS + 1)
    last = extrapolated(widths[-count:], values[-count:], order)
    change = last - extrapolated(widths[:-1], values[:-1], order)
    return _SAFETY * np.abs(change) / ((widths[-2] / widths[-1]) ** (order + 1) - 1)
