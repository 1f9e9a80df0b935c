"""Keller's pseudo-arclength corrector, for any curve F(x, λ) = 0.

From a prediction y₀ and a normal n, usually the last tangent, Newton's method solves the bordered
system

    F(y) = 0,    ⟨n, y - y₀⟩ = 0,    y = (x, λ).

It does so by block elimination: the `Curve` gives a correction with F' δ = -F and a direction with
F' τ = 0, and the multiple of τ that meets the second equation is added to δ. A point y is one
array: a rank's unknowns, followed by the parameters, which all ranks hold. Directions have the same
form.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ...support.errors import ConvergenceError
from ...support.parallel import Array


@dataclass(frozen=True)
class CorrectorOptions:
    """The tuning constants of the corrector. Lengths are relative to the predictor step.

    Attributes:
        max_correction: The longest first correction. A longer one may lead to another curve.
        contraction: Each later correction is at most this fraction of the one before.
        max_newton_steps: The limit on steps until the corrections are `near`.
        near: From this length of a correction on, the Jacobian may be reused.
        reuse_contraction: It is reused as long as corrections shrink by this factor.
        max_chord_steps: The limit on such further steps.
        rounding: Corrections that stop shrinking within this multiple of the precision are rounding
            errors.
    """

    max_correction: float = 0.4
    contraction: float = 0.6
    max_newton_steps: int = 5
    near: float = 0.01
    reuse_contraction: float = 0.05
    max_chord_steps: int = 12
    rounding: float = 1e4


OPTIONS = CorrectorOptions()


class Linearization(NamedTuple):
    """A point y made admissible, a correction with F'(y) δ = -F(y), and a τ with F'(y) τ = 0."""

    point: Array
    correction: Array
    direction: Array


class Curve(Protocol):
    """The solutions of a system that has one unknown more than it has equations."""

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
    """The unit direction of the last parameter. With that as its normal, a corrector fixes it."""
    return np.append(np.zeros(len(point) - 1), 1.0)


def correct(
    curve: Curve, point: Array, normal: Array, step: float, precision: float = math.inf
) -> Corrected:
    """The point of the curve on the hyperplane through a prediction, by Newton's method.

    Args:
        normal: That of the hyperplane. The new tangent has a positive product with it.
        step: The length of the predictor step, which limits how far the curve may be.
        precision: The length of the remaining error, if it is to be far less than the step.

    Raises:
        ConvergenceError: If the curve is not that near.
    """
    sizes: list[float] = []
    newton_steps, predicted, stale = 0, point, False
    while newton_steps < OPTIONS.max_newton_steps:
        if len(sizes) >= newton_steps + OPTIONS.max_chord_steps:
            break
        near = bool(sizes) and sizes[-1] <= OPTIONS.near * step
        quick = len(sizes) < 2 or sizes[-1] <= OPTIONS.reuse_contraction * sizes[-2]
        fresh = stale or not (near and quick)
        point, _, direction = linearization = curve.linearized(point, fresh)
        change, side = bordered_correction(curve, linearization, normal, predicted)
        size, newton_steps = length_of(curve, change), newton_steps + (not near)
        allowed = OPTIONS.contraction * sizes[-1] if sizes else OPTIONS.max_correction * step
        converging = size <= allowed
        if stale := not (converging or fresh):
            continue
        if not (converging or size <= OPTIONS.rounding * precision < math.inf):
            break
        point = point + change
        remaining = size * (min(10 * size / sizes[-1], 1.0) if sizes and sizes[-1] else 1.0)
        sizes.append(size)
        if (size <= OPTIONS.near * step and remaining <= precision) or not converging:
            tangent = direction * math.copysign(1 / length_of(curve, direction), side)
            return Corrected(point, tangent, newton_steps)
    raise ConvergenceError("Newton's method does not return to the curve.")


def correct_by_broyden(
    curve: Curve, point: Array, normal: Array, step: float, precision: float
) -> Array | None:
    """Like `correct`, by Broyden's method from the curve's last Jacobian; `None` if that fails.

    The updates are applied to the corrections, as in Deuflhard, "Newton methods for nonlinear
    problems", section 2.1.4.
    """
    changes: list[Array] = []
    predicted, sizes = point, [OPTIONS.max_correction * step / OPTIONS.contraction]
    for _ in range(OPTIONS.max_chord_steps):
        linearization = curve.linearized(point, False)
        change, _ = bordered_correction(curve, linearization, normal, predicted)
        for earlier, later, size in zip(changes, changes[1:], sizes[1:], strict=False):
            change += curve.product(change, earlier) / size**2 * later
        if changes:
            change /= 1 - curve.product(change, changes[-1]) / sizes[-1] ** 2
        if not (size := length_of(curve, change)) <= OPTIONS.contraction * sizes[-1]:
            return None
        point = linearization.point + change
        if size * (size / sizes[-1] if changes else 1.0) <= precision:
            return point
        changes.append(change)
        sizes.append(size)
    return None


def bordered_correction(
    curve: Curve, linearization: Linearization, normal: Array, predicted: Array
) -> tuple[Array, float]:
    """The correction that ends on the hyperplane, and the normal's product with the direction."""
    point, correction, direction = linearization
    side = curve.product(normal, direction)
    # Making a point admissible may have moved it off the hyperplane.
    off = curve.product(normal, correction + (point - predicted))
    return correction - direction * (off / side if side else math.nan), side
