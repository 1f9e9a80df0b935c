"""Folds and branch points as regular roots, for Newton's method and for the arclength follower.

Solving all equations across the kernel leaves a force σ(a, p) on the kernel's amplitudes a, as in
Lyapunov and Schmidt's reduction. A fold has σ = 0, and a branch point ∂σ/∂p = 0; at both the mean
of the kernel's eigenvalues is zero. What is left of σ at a branch point is its imperfection.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..algebra.linear import Solve
from ..stationary.iterations.arclength import Linearization, correct
from ..support.errors import ConvergenceError
from ..support.parallel import Array, anywhere, dot, root_sum
from .family import Family, Slope
from .soft import NOISE, Footing, Modes, Soft, across, soft_at
from .station import Station, along

# Newton's method needs few steps, and a last one of this length, in which differences limit it.
_MOST_STEPS, _PRECISION = 10, 1e-9
# Steps that stop shrinking below this length are rounding.
_ROUNDING = 1e-6
# Directions in which the small system is this much softer than in others are left alone.
_DEGENERATE = 1e-8
# Eigenvalues within this share of their modes' size are one, whatever the mesh.
_MULTIPLE = 1e-6
# The error of a force is about the product of two indicators over this, as for an eigenvalue,
_EFFECTIVITY = 4
# but a force above this share of the kernel's size is the problem's own, on any mesh.
_MOST_IMPERFECTION = 3e-3
# A neutral mode is in the kernel if the parameter moves it at this share of the kernel's rate.
_MOVED = 0.3
# With iterations in place of a factorisation, so much of the metric keeps them quick.
_DAMPING = 1e-4


class Reduction(NamedTuple):
    """The equations across the kernel at one state.

    Attributes:
        alongs: For each parameter, the direction in which they stay solved.
    """

    soft: Soft
    solve: Solve
    slopes: list[Slope]
    alongs: list[Array]

    @classmethod
    def at(cls, soft: Soft, solve: Solve) -> "Reduction":
        """From the Hessian's solver."""
        family, state = soft.family, soft.state
        if not soft.hessian.counted:
            solve = state.space.linearized(state.x, _DAMPING)
        held = across(family, solve, np.vstack([soft.kernel.vectors, soft.neutral.vectors]))

        def refined(residual: Array) -> Array:
            # Eliminating the kernel from a singular matrix loses digits, which one round regains.
            first = held(residual)
            return first + held(residual - soft.hessian @ first)

        slopes = [family.slope(state, i, fine=True) for i in range(len(family.parameters))]
        return cls(soft, refined, slopes, [along(family, refined, slope) for slope in slopes])

    def linearization(self, kind: str) -> Linearization:
        """Newton's step; and with a second parameter, the direction of the event's curve."""
        soft, family = self.soft, self.soft.family
        state, kernel = soft.state, soft.kernel.vectors
        back, modes = -self.solve(state.gradient), list(family.direction(kernel))

        def on_kernel(residuals: Array) -> Array:
            return dot(family.comm, residuals, kernel)

        # Third derivatives are symmetric, so these vectors give their products with any variation.
        bend = np.sum([family.second(state, mode, mode) for mode in modes], axis=0)
        mixed = [np.array([family.second(state, m, way) for m in modes]) for way in self.alongs]
        matrix = on_kernel(soft.hessian @ kernel)
        mean = [*on_kernel(bend), *(np.trace(on_kernel(rows)) for rows in mixed)]
        mean.append(np.trace(matrix) + dot(family.comm, bend, back))
        if kind == "fold":
            columns = [
                *matrix,
                *(on_kernel(s.rate) for s in self.slopes),
                on_kernel(state.gradient),
            ]
        else:
            curved = [family.second(state, self.alongs[0], way) for way in self.alongs]
            force = on_kernel(self.slopes[0].rate) + dot(family.comm, mixed[0], back)
            columns = family.units[1] * np.vstack(
                [on_kernel(mixed[0]).T, on_kernel(np.array(curved)), force]
            )
        table = np.vstack([np.transpose(columns) / family.units[0], mean])
        if not np.isfinite(table).all():
            raise ConvergenceError("The energy has no third derivative here.")
        units = np.append([family.units[0]] * len(modes), family.units[1:])
        ways = np.array([*modes, *self.alongs]) * units[:, None]
        matrix = table[:, :-1] * units
        # With a second parameter there is an unknown to spare, also where the curve turns.
        step = np.linalg.lstsq(matrix, -table[:, -1], _DEGENERATE)[0] @ ways
        spare = np.linalg.svd(matrix)[2][-1] @ ways
        return Linearization(state.place, family.direction(back) + step, spare)


def located(footing: Footing, guess: Array, kind: str, reach: float) -> Station:
    """The event near a guess, whose kernel succeeds the footing's. That of a branch point takes in
    all eigenvalues that the discretization cannot tell from its own.

    Raises:
        ConvergenceError: If there is none within `reach` of the guess.
    """
    origin, place, before = footing.family, guess, math.inf
    for _ in range(_MOST_STEPS):
        reduction = _reduced(footing, place, widened=kind == "branch")
        place, step, _ = reduction.linearization(kind)
        moved = origin.length(step)
        if moved <= _PRECISION or _ROUNDING >= moved > before / 2:
            soft = _promoted(reduction) if kind == "branch" else reduction.soft
            if soft is reduction.soft:
                return _confirmed(reduction, kind)
            reduction = reduction._replace(soft=soft)
        footing, place, before = reduction.soft.footing, place + step, moved
        del reduction
        if not origin.length(place - guess) <= reach:
            break
    raise ConvergenceError(f"Newton's method finds no {name_of(kind)} here.")


def footing_at(family: Family, place: Array, nullity: int, multiplicity: int) -> Footing:
    """The footing at a stored point: the kernel is what the parameter moves of its null modes."""
    footing = Footing.bare(family)
    if not nullity:
        return footing
    soft, solve = soft_at(family, family.state(place), footing)
    nearest = np.argsort(np.abs(soft.others.values), kind="stable")[:nullity]
    soft = soft.with_kernel(np.isin(np.arange(soft.others.number), nearest))
    null = soft.kernel.vectors
    if 0 < multiplicity < nullity:
        rates, axes = np.linalg.eigh(soft.rates(null, Reduction.at(soft, solve).alongs[0]))
        null = axes.T[np.argsort(-np.abs(rates))] @ null
    return Footing(family, null[multiplicity:], null[:multiplicity], soft.others.vectors)


def reduction_at(station: Station) -> Reduction:
    """The equations across an event's kernel."""
    return Reduction.at(station.soft, station.soft.hessian.inverse()[0])


def name_of(kind: str) -> str:
    """What a message calls an event."""
    return "fold" if kind == "fold" else "branch point"


class Events:
    """The curve of a fold or a branch point in two parameters."""

    def __init__(self, footing: Footing, kind: str) -> None:
        self._footing, self._kind = footing, kind
        self.product = footing.family.product

    def linearized(self, place: Array, fresh: bool) -> Linearization:
        """See `Curve`."""
        reduction = _reduced(self._footing, place, widened=False)
        self._footing = reduction.soft.footing
        return reduction.linearization(self._kind)


def event_near(kind: str, footing: Footing, guess: Array, normal: Array, step: float) -> Station:
    """The point of such a curve that the corrector reaches across `normal`."""
    place, tangent, _ = correct(Events(footing, kind), guess, normal, step, _PRECISION)
    if not anywhere(footing.family.comm, normal[:-1]):
        place[-1] = guess[-1]
    station = _confirmed(_reduced(footing, place, widened=False), kind)
    return Station(station.soft, tangent / station.family.length(tangent), station.rates)


def _reduced(like: Footing, place: Array, *, widened: bool) -> Reduction:
    family = like.family.fitted(like.family.state(place).place)
    soft, solve = soft_at(family, family.state(place), like, solved=False)
    others = soft.others
    nearest = np.argsort(-soft.shares(others, like.kernel), kind="stable")[: len(like.kernel)]
    chosen = np.isin(np.arange(others.number), nearest)
    if not chosen.any():
        raise ConvergenceError("The kernel cannot be told from the modes of a symmetry.")
    if widened:
        groups = np.cumsum(np.append(0, ~_together(others)))
        chosen = np.isin(groups, groups[chosen])
    return Reduction.at(soft.with_kernel(chosen), solve)


def _together(modes: Modes) -> Array:
    """Whether each eigenvalue and the next may be one that the mesh has split."""
    errors = np.maximum(modes.errors, _MULTIPLE * modes.sizes)
    return np.diff(modes.values) <= np.maximum(errors[1:], errors[:-1])


def _promoted(reduction: Reduction) -> Soft:
    """Where a circle of solutions shrinks to a point, its neutral mode is part of the kernel."""
    soft = reduction.soft
    if not soft.neutral.number:
        return soft
    rates = soft.rates(np.vstack([soft.neutral.vectors, soft.kernel.vectors]), reduction.alongs[0])
    count = soft.neutral.number
    own, axes = np.linalg.eigh(rates[:count, :count])
    moving = np.abs(own) > _MOVED * np.abs(np.diag(rates)[count:]).max()
    new, rest = soft.neutral.parted(np.ones(count, dtype=bool), axes.T[moving])
    return replace(soft, neutral=rest, kernel=soft.kernel.joined(new)) if moving.any() else soft


def _confirmed(reduction: Reduction, kind: str) -> Station:
    """The station at a root, if its kernel is one and it solves the problem."""
    soft, family = reduction.soft, reduction.soft.family
    kernel, state = soft.kernel, soft.state
    if not _together(kernel).all() or (np.abs(kernel.values) > kernel.bands).any():
        raise ConvergenceError("Eigenvalues that were taken for one are distinct.")
    scale = kernel.sizes.max() * family.units[0]
    force = np.linalg.norm(dot(family.comm, kernel.vectors, state.gradient))
    allowed = (NOISE if kind == "branch" else _ROUNDING) * scale
    if kind == "branch" and force > allowed:
        estimate = root_sum(family.comm, state.space.estimate(state.x))
        error = estimate * math.sqrt(kernel.errors.max()) / _EFFECTIVITY
        allowed += min(error, _MOST_IMPERFECTION * scale)
    if force > allowed:
        raise ConvergenceError(f"The {name_of(kind)} unfolds: a force on its kernel remains.")
    way = reduction.alongs[0]
    return Station(soft, way / family.length(way), np.empty(0), kind)
