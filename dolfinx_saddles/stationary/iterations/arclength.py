"""Keller's pseudo-arclength corrector, for any curve that equations define.

A point of a curve is one array: a rank's unknowns, followed by the curve's parameters, which all
ranks hold. Directions have the same form.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from ...support.errors import ConvergenceError
from ...support.parallel import Array

# The first correction is at most this fraction of the step, and each later one this fraction of
# the last. Otherwise the iteration may be on its way to another curve.
_FIRST_CORRECTION, _CONTRACTION = 0.4, 0.6
# Within so many Newton steps the corrections fall below this fraction of the step.
_MOST_NEWTON_STEPS, _NEAR = 5, 0.01
# From there on the Jacobian is reused while corrections shrink by this factor, for so many steps.
_REUSED, _MOST_CHORD_STEPS = 0.05, 12
# Corrections that stop shrinking within this multiple of the precision are rounding.
_ROUNDING = 1e4


class Linearization(NamedTuple):
    """A point made admissible, a Newton correction from it, and the direction of the curve."""

    point: Array
    correction: Array
    direction: Array


class Curve(Protocol):
    """The solutions of equations that have one unknown to spare."""

    def product(self, a: Array, b: Array) -> float:
        """The inner product of directions."""

    def linearized(self, point: Array, fresh: bool) -> Linearization:
        """The linearisation at a point; unless `fresh`, it may reuse the last Jacobian.

        Raises:
            ConvergenceError: Where the equations are not defined.
        """


class Corrected(NamedTuple):
    """A point of the curve, its unit tangent, and the Newton steps that came near it."""

    point: Array
    tangent: Array
    corrections: int


def length_of(curve: Curve, direction: Array) -> float:
    """The length of a direction."""
    return math.sqrt(abs(curve.product(direction, direction)))


def last_axis(point: Array) -> Array:
    """The direction of the last parameter; a corrector across it keeps that fixed."""
    return np.append(np.zeros(len(point) - 1), 1.0)


def correct(
    curve: Curve, point: Array, normal: Array, step: float, precision: float = math.inf
) -> Corrected:
    """Go from a prediction to the curve, across `normal`; the tangent has that side too.

    Args:
        step: The length of the prediction, which limits how far the curve may be.
        precision: The length of the remaining error, if it is to be far less than the step.

    Raises:
        ConvergenceError: If the curve is not that near.
    """
    sizes: list[float] = []
    newton_steps, predicted, stale = 0, point, False
    while newton_steps < _MOST_NEWTON_STEPS and len(sizes) < newton_steps + _MOST_CHORD_STEPS:
        near = bool(sizes) and sizes[-1] <= _NEAR * step
        quick = len(sizes) < 2 or sizes[-1] <= _REUSED * sizes[-2]
        fresh = stale or not (near and quick)
        point, _, direction = linearization = curve.linearized(point, fresh)
        change, side = _bordered(curve, linearization, normal, predicted)
        size, newton_steps = length_of(curve, change), newton_steps + (not near)
        converging = size <= (_CONTRACTION * sizes[-1] if sizes else _FIRST_CORRECTION * step)
        if stale := not (converging or fresh):
            continue
        if not (converging or size <= _ROUNDING * precision < math.inf):
            break
        point = point + change
        remaining = size * (min(10 * size / sizes[-1], 1.0) if sizes and sizes[-1] else 1.0)
        sizes.append(size)
        if (size <= _NEAR * step and remaining <= precision) or not converging:
            tangent = direction * math.copysign(1 / length_of(curve, direction), side)
            return Corrected(point, tangent, newton_steps)
    raise ConvergenceError("Newton's method does not return to the curve.")


def correct_by_broyden(
    curve: Curve, point: Array, normal: Array, step: float, precision: float
) -> Array | None:
    """Go to the curve by Broyden's method, from the Jacobian that it has; `None` if that fails.

    The updates are applied to the corrections, as in Deuflhard, "Newton methods for nonlinear
    problems", section 2.1.4.
    """
    changes: list[Array] = []
    predicted, sizes = point, [_FIRST_CORRECTION * step / _CONTRACTION]
    for _ in range(_MOST_CHORD_STEPS):
        linearization = curve.linearized(point, False)
        change, _ = _bordered(curve, linearization, normal, predicted)
        for earlier, later, size in zip(changes, changes[1:], sizes[1:], strict=False):
            change += curve.product(change, earlier) / size**2 * later
        if changes:
            change /= 1 - curve.product(change, changes[-1]) / sizes[-1] ** 2
        if not (size := length_of(curve, change)) <= _CONTRACTION * sizes[-1]:
            return None
        point = linearization.point + change
        if size * (size / sizes[-1] if changes else 1.0) <= precision:
            return point
        changes.append(change)
        sizes.append(size)
    return None


def _bordered(
    curve: Curve, linearization: Linearization, normal: Array, predicted: Array
) -> tuple[Array, float]:
    """The correction that ends on the hyperplane, and the normal's product with the direction."""
    point, correction, direction = linearization
    side = curve.product(normal, direction)
    # Making a point admissible may have moved it off the hyperplane.
    off = curve.product(normal, correction + (point - predicted))
    return correction - direction * (off / side if side else math.nan), side


def lengthened(step: float, last: Corrected) -> float:
    """The next step: twice as long after an easy one."""
    return step * (2.0 if last.corrections <= 2 else 1.2)
