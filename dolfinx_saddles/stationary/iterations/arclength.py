"""The one arclength follower: Keller's predictor and corrector, which pass turning points.

A place on a curve is one array: a rank's unknowns, and after them the curve's parameters, which
all ranks hold. Directions have the same form.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from ...support.errors import ConvergenceError
from ...support.parallel import Array

# The corrector's first move is at most this share of the step, and each later one this share of
# the last. Otherwise it may be on its way to another curve.
_FIRST_MOVE, _CONTRACTION = 0.4, 0.6
# Within so many moves it comes nearer than this share of the step, where the derivative is settled.
_MOST_CORRECTIONS, _NEAR = 5, 0.01
# From there on a factorisation serves for as long as moves shrink by this factor, for so many.
_REUSED, _MOST_POLISHES = 0.05, 12
# Moves that stop shrinking within this multiple of the precision are rounding.
_ROUNDING = 1e4


class Linearization(NamedTuple):
    """A place made admissible, a step of Newton's from it, and the curve's direction."""

    place: Array
    back: Array
    along: Array


class Curve(Protocol):
    """The solutions of equations that have one unknown to spare."""

    def product(self, a: Array, b: Array) -> float:
        """The inner product of directions."""

    def linearized(self, place: Array, fresh: bool) -> Linearization:
        """Raises `ConvergenceError` where the equations are not defined. Unless `fresh`, it may
        use the last place's derivatives.
        """


class Corrected(NamedTuple):
    """A place on the curve, its unit tangent, and the Newton steps that came near it."""

    place: Array
    tangent: Array
    corrections: int


def length_of(curve: Curve, direction: Array) -> float:
    """The length of a direction."""
    return math.sqrt(abs(curve.product(direction, direction)))


def last_axis(place: Array) -> Array:
    """The direction of the last parameter; a corrector across it keeps that fixed."""
    return np.append(np.zeros(len(place) - 1), 1.0)


def correct(
    curve: Curve, place: Array, normal: Array, step: float, precision: float = math.inf
) -> Corrected:
    """From a prediction to the curve, across `normal`; the tangent has that side too.

    Args:
        step: The length of the prediction, which limits how far the curve may be.
        precision: The last move's length, if it is to be far less than the step.

    Raises:
        ConvergenceError: If the curve is not that near.
    """
    moves: list[float] = []
    corrections, predicted, stale = 0, place, False
    while corrections < _MOST_CORRECTIONS and len(moves) < corrections + _MOST_POLISHES:
        near = bool(moves) and moves[-1] <= _NEAR * step
        quick = len(moves) < 2 or moves[-1] <= _REUSED * moves[-2]
        fresh = stale or not (near and quick)
        place, back, along = curve.linearized(place, fresh)
        side = curve.product(normal, along)
        # Making a place admissible may have moved it off the plane.
        off = curve.product(normal, back + (place - predicted))
        change = back - along * (off / side if side else math.nan)
        moved, corrections = length_of(curve, change), corrections + (not near)
        converging = moved <= (_CONTRACTION * moves[-1] if moves else _FIRST_MOVE * step)
        if stale := not (converging or fresh):
            continue
        if not (converging or moved <= _ROUNDING * precision < math.inf):
            break
        place = place + change
        moves.append(moved)
        if moved <= min(precision, _NEAR * step) or not converging:
            tangent = along * math.copysign(1 / length_of(curve, along), side)
            return Corrected(place, tangent, corrections)
    raise ConvergenceError("Newton's method does not return to the curve.")


def lengthened(step: float, last: Corrected) -> float:
    """The next step: twice as long after an easy one."""
    return step * (2.0 if last.corrections <= 2 else 1.2)
