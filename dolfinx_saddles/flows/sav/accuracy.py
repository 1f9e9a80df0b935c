"""The error of a step, and what the flow makes of the errors of earlier steps.

A solve takes the explicit force at a guess, and not at its result. The difference, its defect,
holds the stabilization. That drags on every slow motion alike, so the states stay smooth, and
their differences do not show it. G stands for the flow's metric: G ∂u/∂t = -E'(u).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...algebra.ritz import ritz
from ...core.states import l2_norm
from ...support.parallel import Array, dot, total
from .auxiliary import Stride
from .schemes import Guess, Level, Scheme, extrapolate

# A finite difference of the force moves u by this share of its size: about √ε of the arithmetic.
_DIFFERENCE = 1e-7
# That size is at least this share of the origin, to which the rounding of u is proportional.
_OF_THE_ORIGIN = 1e-3
# The difference is good to this share, so a smaller curvature has no sign.
_UNSIGNED = 1e-5
# A mode with less than this share of u's size is rounding; symmetry may hold it there for ever.
_ABSENT = 1e-11
# Each step mixes in this much noise, and as much of its change, to notice a new instability.
_SEED = 1e-3
# The correction is iterated until its residual has fallen by this factor.
_CORRECTED = 0.03


class Mode(NamedTuple):
    """The least stable variation so far, and some smooth noise; each with G times it."""

    v: Array
    friction: Array
    noise: Array
    noise_friction: Array


class Linearization:
    """The flow, linearised at the last solve of a step."""

    def __init__(self, scheme: Scheme, stride: Stride) -> None:
        auxiliary, stage = stride.auxiliary, stride.stages[-1]
        self._auxiliary, self._scheme, self._stride, self._stage = auxiliary, scheme, stride, stage
        self._functional, self._comm, self._dt = (
            auxiliary.functional,
            auxiliary.functional.comm,
            stride.dt,
        )
        self._amplitude = max(
            self._functional.space.peak(stage.end.x),
            _OF_THE_ORIGIN * float(np.abs(self._functional.space.origin).max()),
        )
        self._force = auxiliary.explicit_force(stage.end.x)
        self._defect = self._force - stage.ratio * stage.force

    def step_error(self, iterations: int) -> float:
        """The L² distance to a fully implicit step; infinite if that would be unstable.

        Conjugate gradients solve (G/h + E'') c = -defect, with the step's own matrix P as the
        preconditioner. The two differ by E₁''.
        """
        comm, residual = self._comm, -self._defect
        correction = direction = image = np.zeros_like(residual)
        first = previous = math.inf
        for iteration in range(iterations):
            fall = -self._stage.respond(residual)
            square = dot(comm, residual, fall)
            first = first if iteration else square
            if not square > _CORRECTED**2 * max(first, 0.0):
                break
            direction = fall + square / previous * direction
            image, previous = residual + square / previous * image, square
            whole = image + self._bent(direction)
            if (curvature := dot(comm, direction, whole)) <= 0:
                return math.inf
            correction = correction + square / curvature * direction
            residual = residual - square / curvature * whole
        return self._stride.reach * l2_norm(self._functional, correction)

    def growth_error(self, mode: Mode | None, iterations: int) -> tuple[float, Mode | None]:
        """The relative error in the growth of the least stable mode, however small that still is;
        and the mode, improved by steps of preconditioned descent on v·E''v / v·Gv.
        """
        comm, auxiliary, stage = self._comm, self._auxiliary, self._stage
        change = np.array([stage.end.x - stage.anchor.x, -stage.h * stage.mu])
        if not (square := dot(comm, *change)) > 0:
            return 0.0, mode
        seed = self._noise(change[0]) if mode is None else np.array(mode[2:])
        start = seed if mode is None else np.array(mode[:2])
        # Rounding picks the sign of an eigenvector, which must not decide what is added to it.
        start = start * math.copysign(1, dot(comm, start[0], seed[1]))
        v, friction = start + _SEED * (seed + change / math.sqrt(square))
        # Solving for it anew keeps rounding from driving the pair apart over many steps.
        block = self._response(-friction / stage.h - auxiliary.implicit(v))[None]
        for _ in range(iterations):
            v, friction, implicit, bent = block[0]
            residual = implicit + bent
            if not (square := dot(comm, v, friction)) > 0:
                break
            residual = residual - dot(comm, v, residual) / square * friction
            basis = np.concatenate([block, self._response(residual)[None]])
            products = (dot(comm, basis[:, 0], b) for b in (basis[:, 2] + basis[:, 3], basis[:, 1]))
            weights = ritz(*products)[1][0]
            # The part that is new serves the next iteration as momentum.
            mixing = np.array([weights, np.append(0.0, weights[1:])])
            block = (mixing @ basis.reshape(len(basis), -1)).reshape(2, *basis.shape[1:])
        if not (square := dot(comm, *block[0, :2])) > 0:
            return 0.0, None
        block /= math.sqrt(square)
        mode = Mode(*block[0, :2], *seed)
        stiffness, drag = dot(comm, block[0, 2:], mode.v) * [1, -1]
        growth = self._dt * max((1 - _UNSIGNED) * drag - stiffness, 0.0)
        moved = abs(dot(comm, mode.v, change[1])) * self._functional.space.max_norm(mode.v)
        if moved <= _ABSENT * self._amplitude * min(growth, 1.0):
            return 0.0, mode
        return self._scheme.growth_error(stage.h * drag, growth), mode

    def carried(self, errors: Sequence[Level], new: Level, local: float) -> Level:
        """The error of the level `new`, given those of the earlier ones and the step's own.

        It obeys the scheme for the linearised flow, driven by the defect and the truncation.
        """
        auxiliary, scheme, dt = self._auxiliary, self._scheme, self._dt
        truncation: Array | float = 0.0
        if len(used := self._stride.levels[-scheme.order - 1 :]) > scheme.order:
            spans = math.prod((new.t - level.t) / dt for level in used)
            derivative = math.factorial(scheme.order + 1) * (new.x - extrapolate(used, new.t).x)
            truncation = scheme.truncation * derivative / spans
        curvatures: list[float] = []

        def solve(anchor: Level, guess: Guess, h: float) -> Level:
            v = guess.made()
            start, bent = anchor.x - truncation, self._bent(v)
            curvatures.append(dot(self._comm, v, auxiliary.implicit(v) + bent))
            force = auxiliary.implicit(start) + bent + self._defect
            return Level(anchor.t + h, start + self._stage.respond(force), 0.0)

        error = scheme.step(errors, dt, solve).x
        # Where E is convex along the error only the scheme's own ringing could make it grow.
        length, most = (
            l2_norm(auxiliary.functional, error),
            l2_norm(auxiliary.functional, errors[-1].x),
        )
        if min(curvatures) > 0 and length > most + local:
            error = error * ((most + local) / length)
        return Level(new.t, error, 0.0)

    def _noise(self, change: Array) -> Array:
        """A unit variation and G times it, without the components that stay exactly at rest."""
        functional = self._functional
        moves = np.bincount(
            functional.space.component, np.abs(change), functional.problem.components
        )
        moving = total(self._comm, moves.astype(float)) > 0
        pair = self._response(functional.random_residual(0) * moving[functional.space.component])[
            :2
        ]
        return pair / (math.sqrt(abs(dot(self._comm, *pair))) or 1.0)

    def _response(self, force: Array) -> Array:
        """The variation v that a force causes, and Gv, a(v, ·) and E₁'' v."""
        v = self._stage.respond(force)
        implicit = self._auxiliary.implicit(v)
        return np.array([v, -self._stage.h * (force + implicit), implicit, self._bent(v)])

    def _bent(self, v: Array) -> Array:
        """E₁'' v by a difference, which needs no second derivative; zero where that fails."""
        size = self._functional.space.max_norm(v)
        if not 0 < size < math.inf or not self._amplitude:
            return np.zeros_like(v)
        h = _DIFFERENCE * self._amplitude / size
        bent = (self._auxiliary.explicit_force(self._stage.end.x + h * v) - self._force) / h
        return np.where(np.isfinite(bent), bent, 0.0)
