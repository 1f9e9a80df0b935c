"""Whether two degenerate points belong to one continuous family of critical points."""

import numpy as np

from ..discretization.protocol import Discretization
from ..support.errors import ConvergenceError
from ..support.parallel import Array, dot, root_sum
from .likeness import Likeness
from .morse import ROUGH, morse_at

# No step changes u anywhere by more than this share of its amplitude, so the family stays near.
# Where another mode is nearly as soft, only shorter ones lead back to it, down to the second share.
_STRIDE, _LEAST_STRIDE = 0.25, 0.05
# Enough for an interface to cross a domain some fifty times its width.
_MOST_STEPS = 300
# The Hessian is shifted by this much of the metric: above rounding in its soft eigenvalues, and
# below the others even next to a branch point.
_SHIFT = 1e-5
# Along a family the energy is constant to this share of the squared norm.
_LEVEL = 1e-5
# A mesh that pins it adds its own error, which is at most this share of the squared estimate.
_OF_THE_ESTIMATE = 1 / 16
# Translates on a coarse mesh, which pins them, may differ by this share.
_PINNED = 1e-2
# A step that would gain less than this share of the distance has found a turning point.
_STALLED = 1e-2


def in_orbit(space: Discretization, x: Array, other: Array, like: Likeness) -> bool:
    """Whether a continuous symmetry takes one critical point to another."""
    gap, size = abs(space.energy(x) - space.energy(other)), space.metric.norm(other) ** 2
    if gap <= _PINNED * size and like.same(like.signature(x), like.signature(other)):
        # Two branches near a fold are as alike as translates, but differ in their index.
        return morse_at(space, x, tol=ROUGH).index == morse_at(space, other, tol=ROUGH).index
    if gap > _level(space, other):
        return False
    morse = morse_at(space, x, tol=ROUGH)
    soft = morse.modes[morse.index : morse.index + morse.nullity]
    return bool(len(soft)) and slides_to(space, x, soft, other, like)


def slides_to(space: Discretization, x: Array, soft: Array, target: Array, like: Likeness) -> bool:
    """Whether steps along the `soft` modes lead from `x` to `target` at constant energy.

    A kink and its negative have one energy and index, but no such way joins them.
    """
    comm, level, allowed = space.comm, space.energy(x), _level(space, target)
    if abs(space.energy(target) - level) > allowed:
        return False
    amplitude, signature = space.peak(target), like.signature(target)
    kicks, stride = len(soft) + 1, _STRIDE
    for _ in range(_MOST_STEPS):
        if like.close(x, target) or like.same(like.signature(x), signature):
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


def _level(space: Discretization, x: Array) -> float:
    """How much the energy may vary along the family of a point."""
    return level_of(space.energy(x), root_sum(space.comm, space.estimate(x)), space.metric.norm(x))


def level_of(energy: float, estimate: float, size: float) -> float:
    """The same from its energy, its estimate and its size."""
    return _OF_THE_ESTIMATE * estimate**2 + _LEVEL * (abs(energy) + size**2)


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
