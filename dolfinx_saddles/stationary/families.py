"""Steps along soft modes: within a continuous family of critical points, or off a plateau."""

from collections.abc import Iterable

import numpy as np

from ..adaptivity.record import Iterate, Row, describe
from ..discretization.protocol import Discretization
from ..discretization.states import height
from ..support.errors import ConvergenceError
from ..support.parallel import Array, dot
from ..symmetry.distance import Distance

# No step changes u anywhere by more than this share of its amplitude, so the family stays near.
# Where another mode is nearly as soft, only shorter ones lead back to it, down to the second share.
_STRIDE, _LEAST_STRIDE = 0.25, 0.05
# Enough for an interface to cross a domain some fifty times its width.
_MOST_STEPS = 300
# The Hessian is shifted by this much of the metric: above rounding in its soft eigenvalues, and
# below the others even next to a branch point.
_SHIFT = 1e-5
# Along a family the energy is constant to this fraction of the squared norm, and to rounding.
_LEVEL, _ROUNDING = 1e-5, 1e-12
# A mesh that pins it adds its own error, which is at most this share of the squared estimate.
_OF_THE_ESTIMATE = 1 / 16
# A slide has arrived within this fraction of its target's size, or of a translate's.
_ARRIVED, _TRANSLATE = 0.02, 0.05
# A step that would gain less than this share of the distance has found a turning point.
_STALLED = 1e-2


def energy_spread(space: Discretization, x: Array, row: Row) -> float:
    """How much the energy may vary along the family of a critical point with this row."""
    return _OF_THE_ESTIMATE * row.estimate**2 + _level(space, x, row)


def slides_to(
    space: Discretization, x: Array, soft: Array, target: Array, distance: Distance
) -> bool:
    """Whether steps along the `soft` modes lead from `x` to `target` at constant energy.

    A kink and its negative have one energy and index, but no such way joins them.
    """
    comm, level = space.comm, space.energy(x)
    allowed = energy_spread(space, target, describe(space, Iterate(target, 0.0, 0)))
    if abs(space.energy(target) - level) > allowed:
        return False
    amplitude, signature = height(space, target), distance.signature(target)
    near = _TRANSLATE if distance.translates else _ARRIVED
    kicks, stride = len(soft) + 1, _STRIDE
    for _ in range(_MOST_STEPS):
        if distance.near(distance.signature(x), signature, near):
            return True
        rows = space.mass @ np.vstack([soft, target - x])
        # In this weak norm a narrow spike feels from afar where it should go.
        products = dot(comm, rows, space.smoothed(rows))
        along = np.linalg.solve(products[:-1, :-1], products[:-1, -1])
        step = along @ soft
        short = space.peak(step, variation=True) < _STALLED * amplitude
        if short or along @ products[:-1, -1] < _STALLED**3 * products[-1, -1]:
            # At the far side of a circle every way leads nearer.
            if not (kicks := kicks - 1):
                return False
            step = soft[kicks - 1] * amplitude / space.peak(soft[kicks - 1], variation=True)
        length = min(space.peak(step, variation=True), stride * amplitude)
        try:
            moved = _corrected(space, x + length / space.peak(step, variation=True) * step, soft)
        except ConvergenceError:
            return False
        if abs(space.energy(moved[0]) - level) <= allowed:
            x, soft = moved
        elif (stride := length / amplitude / 2) < _LEAST_STRIDE:
            return False
    return False


def slide_down(
    space: Discretization, x: Array, row: Row, soft: Array, direction: Array, steps: Iterable[float]
) -> Array | None:
    """A state of lower energy than a critical point, along a direction among its `soft` modes.

    All other modes are kept stationary, so the way follows a curved valley or ridge, and it crosses
    the ripples with which a mesh pins an interface or a defect.

    Args:
        steps: Their lengths, as fractions of the amplitude of u in the maximum norm.
    """
    amplitude, ripple = height(space, x), energy_spread(space, x, row)
    for length in steps:
        step = length * amplitude / space.peak(direction, variation=True) * direction
        try:
            x, soft = _corrected(space, x + step, soft)
        except ConvergenceError:
            return None
        rise, rounding = space.energy(x) - row.energy, _level(space, x, row)
        if rise < -rounding:
            return x
        if not rise <= ripple + rounding:
            return None
        direction = dot(space.comm, soft, space.metric.matrix @ direction) @ soft
    return None


def _level(space: Discretization, x: Array, row: Row) -> float:
    return _LEVEL * space.metric.norm(x) ** 2 + _ROUNDING * abs(row.energy)


def _corrected(space: Discretization, x: Array, soft: Array) -> tuple[Array, Array]:
    """Back to the family by Newton's method across it, and the soft modes there."""
    metric = space.metric
    for _ in range(3):
        x = space.retracted(x)
        solve = space.linearized(x, _SHIFT)
        rows = metric.matrix @ soft
        responses, step = solve(rows), solve(space.gradient(x))
        held = np.linalg.solve(dot(metric.comm, rows, responses), dot(metric.comm, rows, step))
        x = x - (step - held @ responses)
    return space.retracted(x), metric.orthonormal(responses)
