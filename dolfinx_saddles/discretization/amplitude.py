"""The size that an energy gives to u, so that a search from zero does not depend on u's unit."""

import math
from collections.abc import Callable

import scipy.optimize

# The energy is no longer quadratic once its curvature has changed by this share.
_CHANGED = 0.25
# Binary exponents of the amplitudes that are scanned: all whose sixth power is a number.
_EXPONENTS = range(-120, 121, 6)


def nonlinear_amplitude(bend: Callable[[float], float], stiffness: float, force: float) -> float:
    """The first t at which a curvature `bend(t)` has left its value at zero.

    Args:
        stiffness: The curvature of the quadratic part.
        force: The slope at zero. It gives the size if the energy is quadratic.
    """
    first = bend(0.0)
    first = first if math.isfinite(first) else 0.0
    scale = stiffness + abs(first)

    def surplus(exponent: float) -> float:
        change = abs(bend(2.0**exponent) - first) / (_CHANGED * scale)
        return math.log(min(max(change, 1e-30), 1e30)) if math.isfinite(change) else 100.0

    below = None
    for exponent in _EXPONENTS:
        if surplus(exponent) <= 0:
            below = exponent
        elif below is not None:
            return float(2.0 ** scipy.optimize.brentq(surplus, below, exponent, xtol=1e-11))
    return force / scale or 1.0
