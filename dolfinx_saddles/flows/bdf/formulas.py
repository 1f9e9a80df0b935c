"""The weights of the backward differentiation formulas on any grid.

The *lags* are the distances from the new time back to the earlier ones, ascending. See Hairer,
Nørsett and Wanner, "Solving ordinary differential equations I", section III.5.
"""

import math
from collections.abc import Sequence


def extrapolation(lags: Sequence[float]) -> list[float]:
    """The weights that give the interpolating polynomial's value at the new time."""
    return [math.prod([b / (b - a) for b in lags if b != a]) for a in lags]


def backward_difference(lags: Sequence[float]) -> tuple[float, list[float]]:
    """The τ and the weights of b for which (u - b) / τ is the derivative at the new time."""
    tau = 1 / sum(1 / lag for lag in lags)
    return tau, [tau / lag * weight for lag, weight in zip(lags, extrapolation(lags), strict=True)]
