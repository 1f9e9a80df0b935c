"""Where the energy turns along a ray."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

from ...discretization.protocol import Discretization
from ...discretization.states import height, shortened
from ...support.parallel import Array, dot

# A scan starts this factor below the expected place, and goes lower by it to this share at most.
_BELOW, _LOWEST = 16, 1e-12
# The turn is located to this share; Newton's method or the dynamics go on from there.
_LOCATED = 1e-3
# A search leaves a critical point by this share of the way to the next turn.
_CLEAR = 0.3


class Scan(NamedTuple):
    """Steps by the factor `ratio`, as far as `reach` times the start."""

    ratio: float
    reach: float


# A bounded potential falls only within a window, which a wide stride can step over.
THOROUGH = (Scan(1.5, 1e13), Scan(1.04, 2e3))
_QUICK = (Scan(1.3, 1e5),)
# Brought back to a curved constraint, a ray ends at a right angle; its slope there is rounding.
_CURVED = (Scan(1.3, 10 * _BELOW),)


def first_summit(
    slope: Callable[[float], float], scale: float, scans: tuple[Scan, ...]
) -> float | None:
    """The first t > 0 where `slope` turns from positive to negative, sought around `scale`."""
    low = scale / _BELOW
    while not slope(low) > 0:
        low /= _BELOW
        if low < _LOWEST * scale:
            return None
    for ratio, reach in scans:
        for before, t in itertools.pairwise(low * ratio ** np.arange(math.log(reach, ratio) + 1)):
            if math.isnan(value := slope(t)):
                break
            if value < 0:
                return _turn(slope, before, t, value)
    return None


def _turn(slope: Callable[[float], float], low: float, high: float, last: float) -> float:
    """Where the ray leaves the states in between, it counts as falling, as it does at `high`."""

    def defined(t: float) -> float:
        return last if math.isnan(value := slope(t)) else value

    return float(scipy.optimize.brentq(defined, low, high, xtol=_LOCATED * low))


def departure(space: Discretization, root: Array, direction: Array) -> tuple[Array, float]:
    """A start on a ray from a critical point, clear of it, and the amplitude of u further on.

    Where the energy next turns along the ray gives the scale, even if the point is zero.
    """
    direction = direction / space.peak(direction, variation=True)
    scale = height(space, root)

    def slope(t: float) -> float:
        return float(
            dot(space.comm, space.gradient(space.retracted(root + t * direction)), direction)
        )

    sign = np.sign(slope(scale / _BELOW))
    scans = _CURVED if space.curved else _QUICK
    turn = first_summit(lambda t: sign * slope(t), scale, scans) or scale / 2
    step = shortened(space, root, turn * direction)
    return space.retracted(root + _CLEAR * step), space.peak(root + step)
