"""The sizes that an energy gives to u and to the metric, so that no search depends on a unit."""

import math
from collections.abc import Callable
from functools import partial

from ..algebra.scalar import sign_changes

# The energy is no longer quadratic once its curvature has changed by this fraction.
_CHANGED = 0.25
# Binary exponents of the amplitudes that are scanned: all whose sixth power is a number.
_EXPONENTS = range(-120, 121, 6)
# On a tiny domain the floor would hide the potential's force on constants, so the metric takes
# at most this multiple of the curvature instead; but to stay regular, this fraction of the floor.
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


def nonlinear_amplitude(
    curvature: Callable[[float], float], stiffness: float, slope: float
) -> float:
    """The least t > 0, or else the least -t > 0, at which `curvature(t)` has changed by a quarter.

    Args:
        stiffness: The curvature of the quadratic part.
        slope: The energy's slope at zero. It gives the size if the energy is quadratic.
    """
    first = curvature(0.0)
    first = first if math.isfinite(first) else 0.0
    scale = stiffness + abs(first)

    def surplus(sign: int, exponent: float) -> float:
        change = abs(curvature(sign * 2.0**exponent) - first) / (_CHANGED * scale)
        return math.log(min(max(change, 1e-30), 1e30)) if math.isfinite(change) else 100.0

    for sign in (1, -1):
        for change in sign_changes(partial(surplus, sign), _EXPONENTS):
            if change.end > 0:
                return 2.0 ** change.root(1e-11)
    return slope / scale or 1.0
