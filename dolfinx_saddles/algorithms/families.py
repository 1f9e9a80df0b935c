"""Predictor-corrector steps along soft modes: on a family of critical points, or off a plateau.

A soft mode is one whose eigenvalue is zero or nearly so. Everything here is collective.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..algebra.linear import BorderedSolver
from ..core.adaptor import Row
from ..core.functional import Functional
from ..core.states import max_norm_scale
from ..core.symmetry import Distance
from ..support.errors import ConvergenceError
from ..support.parallel import Array, dot
from .history import Iterate, describe


@dataclass(frozen=True)
class FamilyOptions:
    """The tuning constants of steps along soft modes.

    Steps are measured in the maximum norm, relative to the amplitude of u.

    Attributes:
        max_step: The longest step, after which the family is still near.
        min_step: The shortest, to which it is halved where another mode is nearly as soft.
        max_steps: Enough for an interface to cross a domain some fifty times its width.
        shift: The multiple of the metric that is added to the Hessian: above the rounding of its
            soft eigenvalues, and below the others even next to a branch point.
        level: Along a family the energy varies by at most level ‖x‖² + rounding |E| + pinning η².
        rounding: The relative rounding error of an energy.
        pinning: The energy with which a mesh pins the family, over the squared estimate η².
        arrived: The relative distance at which the target is reached.
        translate: That distance modulo translations.
        stalled: A step below this length has met a turning point of the distance.
    """

    max_step: float = 0.25
    min_step: float = 0.05
    max_steps: int = 300
    shift: float = 1e-5
    level: float = 1e-5
    rounding: float = 1e-12
    pinning: float = 1 / 16
    arrived: float = 0.02
    translate: float = 0.05
    stalled: float = 1e-2


OPTIONS = FamilyOptions()


def energy_spread(functional: Functional, x: Array, row: Row) -> float:
    """How much the energy may vary along the family of a critical point with this row."""
    return OPTIONS.pinning * row.estimate**2 + _level(functional, x, row)


def on_one_family(
    functional: Functional, x: Array, soft: Array, target: Array, distance: Distance
) -> bool:
    """Whether steps along the `soft` modes lead from `x` to `target` at constant energy.

    Equal energies and indices do not show that: a kink and its negative lie on different families.
    """
    comm, max_norm, level = functional.comm, functional.space.max_norm, functional.value(x)
    allowed = energy_spread(functional, target, describe(functional, Iterate(target, 0.0, 0)))
    if abs(functional.value(target) - level) > allowed:
        return False
    amplitude, signature = max_norm_scale(functional, target), distance.signature(target)
    near = OPTIONS.translate if distance.translates else OPTIONS.arrived
    restarts, longest = len(soft) + 1, OPTIONS.max_step
    for _ in range(OPTIONS.max_steps):
        if distance.near(distance.signature(x), signature, near):
            return True
        rows = functional.mass @ np.vstack([soft, target - x])
        # In this weak norm a narrow spike feels from afar where it should go.
        products = dot(comm, rows, functional.symmetry.smoothed(rows))
        along = np.linalg.solve(products[:-1, :-1], products[:-1, -1])
        step = along @ soft
        short = max_norm(step) < OPTIONS.stalled * amplitude
        # Modulo translations `near` is relative to u less its mean, so no constant passes it.
        if short and _ends_at(functional, x + step, soft, target):
            return True
        if short or along @ products[:-1, -1] < OPTIONS.stalled**3 * products[-1, -1]:
            # At the far side of a circle every way leads nearer.
            if not (restarts := restarts - 1):
                return False
            step = soft[restarts - 1] * amplitude / max_norm(soft[restarts - 1])
        length = min(max_norm(step), longest * amplitude)
        try:
            moved = _corrected(functional, x + length / max_norm(step) * step, soft)
        except ConvergenceError:
            return False
        if abs(functional.value(moved[0]) - level) <= allowed:
            x, soft = moved
        elif (longest := length / amplitude / 2) < OPTIONS.min_step:
            return False
    return False


def slide_down(
    functional: Functional,
    x: Array,
    row: Row,
    soft: Array,
    direction: Array,
    steps: Iterable[float],
) -> Array | None:
    """A state of lower energy than a critical point, along a direction among its `soft` modes.

    All other modes are kept stationary, so the way follows a curved valley or ridge, and it crosses
    the ripples with which a mesh pins an interface or a defect.

    Args:
        steps: Their lengths, as fractions of the amplitude of u in the maximum norm.
    """
    amplitude, ripple = max_norm_scale(functional, x), energy_spread(functional, x, row)
    for length in steps:
        step = length * amplitude / functional.space.max_norm(direction) * direction
        try:
            x, soft = _corrected(functional, x + step, soft)
        except ConvergenceError:
            return None
        rise, rounding = functional.value(x) - row.energy, _level(functional, x, row)
        if rise < -rounding:
            return x
        if not rise <= ripple + rounding:
            return None
        direction = dot(functional.comm, soft, functional.metric.matrix @ direction) @ soft
    return None


def _level(functional: Functional, x: Array, row: Row) -> float:
    return OPTIONS.level * functional.metric.norm(x) ** 2 + OPTIONS.rounding * abs(row.energy)


def _ends_at(functional: Functional, x: Array, soft: Array, target: Array) -> bool:
    """Whether the corrector takes `x` to `target`, up to the square of a stalled step."""
    try:
        gap = functional.space.max_norm(_corrected(functional, x, soft)[0] - target)
    except ConvergenceError:
        return False
    return gap <= OPTIONS.stalled**2 * max_norm_scale(functional, target)


def _corrected(functional: Functional, x: Array, soft: Array) -> tuple[Array, Array]:
    """Three Newton steps orthogonal to the soft modes, and those modes at the new state."""
    metric, rows = functional.metric, functional.metric.matrix @ soft
    for _ in range(3):
        x = functional.retract(x)
        solve = BorderedSolver(metric.comm, functional.linearized(x, OPTIONS.shift), rows)
        x = x - solve(functional.gradient(x))
    return functional.retract(x), metric.orthonormal(solve.responses)
