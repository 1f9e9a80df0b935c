"""The sizes that an energy gives to u and to the metric, so that no search depends on a unit."""

import math
from collections.abc import Callable

import scipy.optimize

# The energy is no longer quadratic once its curvature has changed by this share.
_CHANGED = 0.25
# Binary exponents of the amplitudes that are scanned: all whose sixth power is a number.
_EXPONENTS = range(-120, 121, 6)
# On a tiny domain the floor would hide the potential's force on constants, so the metric takes
# at most this multiple of the curvature instead; but to stay regular, this share of the floor.
_FLOOR_CAP, _FLOOR_KEPT = 100, 1e-8


def mass_weight(mass_term: float, reaction: float, curvature: float) -> float:
    """The multiple of the L² product that a metric adds to the quadratic part.

    Args:
        mass_term: That of the energy norm, which offsets a negative reaction and adds a floor.
    """
    floor = kept = mass_term - max(-reaction, 0.0)
    if curvature:
        kept = min(floor, max(_FLOOR_CAP * curvature, _FLOOR_KEPT * floor))
    return mass_term - floor + kept + curvature


def nonlinear_amplitude(bend: Callable[[float], float], stiffness: float, force: float) -> float:
    """The least t > 0, or else the least -t > 0, at which a curvature `bend(t)` has changed.

    Args:
        stiffness: The curvature of the quadratic part.
        force: The slope at zero. It gives the size if the energy is quadratic.
    """
    first = bend(0.0)
    first = first if math.isfinite(first) else 0.0
    scale = stiffness + abs(first)

    def surplus(exponent: float, sign: int) -> float:
        change = abs(bend(sign * 2.0**exponent) - first) / (_CHANGED * scale)
        return math.log(min(max(change, 1e-30), 1e30)) if math.isfinite(change) else 100.0

    for sign in (1, -1):
        below = None
        for exponent in _EXPONENTS:
            if surplus(exponent, sign) <= 0:
                below = exponent
            elif below is not None:
                root = scipy.optimize.brentq(surplus, below, exponent, args=(sign,), xtol=1e-11)
                return float(2.0**root)
    return force / scale or 1.0
