"""The error estimates of an SAV step that need the Hessian E'' = a + E₁''.

A solve has r b in place of E₁'(uⁿ⁺¹). The difference, the *defect*, contains the stabilization. It
slows all motion alike and leaves the solution smooth, so a predictor does not reveal it.
"""

import math
from typing import NamedTuple

import numpy as np

from ...algebra.ritz import ritz
from ...core.states import l2_norm
from ...discretization.split import extrapolated
from ...support.parallel import Array, dot, total
from .auxiliary import SAVStep
from .options import OPTIONS
from .schemes import Levels, TimeLevel, extrapolate

# The relative step of a finite difference of E₁': about the root of the machine precision.
_DIFFERENCE = 1e-7
# That step refers to at least this fraction of the origin, which sets the rounding error of u.
_OF_THE_ORIGIN = 1e-3
# The relative accuracy of the difference, below which a curvature has no sign.
_DIFFERENCE_ERROR = 1e-5
# A mode below this fraction of u is rounding error, and symmetry may keep it so for ever.
_ABSENT = 1e-11


class GrowthMode(NamedTuple):
    """The least stable mode v and a smooth random variation, each with its image under G."""

    v: Array
    metric_v: Array
    noise: Array
    metric_noise: Array


class StepLinearization:
    """The flow G ∂u/∂t = -E'(u), linearised at the end of a step's last backward Euler solve."""

    def __init__(self, step: SAVStep) -> None:
        self._step, self._system, self._euler = step, step.system, step.solves[-1]
        functional, x = step.system.functional, self._euler.end.x
        self._functional, self._comm = functional, functional.comm
        least = _OF_THE_ORIGIN * float(np.abs(functional.space.origin).max())
        self._amplitude = max(functional.space.peak(x), least)
        self._gradient = step.system.explicit_gradient(x)
        self._defect = self._gradient - self._euler.ratio * self._euler.explicit_gradient

    def splitting_error(self, iterations: int) -> float:
        """An estimate of the L² distance to the fully implicit step; infinite if that is unstable.

        A few steps of conjugate gradients approximate the solution of (G/h + E'') c = -defect. The
        preconditioner is the step's own G/h + a, whose product with a direction follows by
        recurrence, so G is never applied.
        """
        comm, residual = self._comm, -self._defect
        correction = direction = image = np.zeros_like(residual)
        first = previous = math.inf
        for iteration in range(iterations):
            preconditioned = -self._euler.solve(residual)
            square = dot(comm, residual, preconditioned)
            first = first if iteration else square
            if not square > OPTIONS.cg_reduction**2 * max(first, 0.0):
                break
            direction = preconditioned + square / previous * direction
            image, previous = residual + square / previous * image, square
            product = image + self._explicit_hessian(direction)
            if (curvature := dot(comm, direction, product)) <= 0:
                return math.inf
            correction = correction + square / curvature * direction
            residual = residual - square / curvature * product
        return self._step.dt_over_h * l2_norm(self._functional, correction)

    def growth_error(
        self, mode: GrowthMode | None, iterations: int
    ) -> tuple[float, GrowthMode | None]:
        """The relative error in the growth of the least stable mode, however small its amplitude.

        Also returns that mode, improved by steps of LOBPCG on the quotient v·E''v / v·Gv.
        """
        comm, euler = self._comm, self._euler
        change = np.array([euler.end.x - euler.start.x, -euler.h * euler.mu])
        if not (square := dot(comm, *change)) > 0:
            return 0.0, mode
        noise = self._noise(change[0]) if mode is None else np.array(mode[2:])
        start = noise if mode is None else np.array(mode[:2])
        # Rounding picks the sign of an eigenvector, which must not decide what is added to it.
        start = start * math.copysign(1, dot(comm, start[0], noise[1]))
        v, metric_v = start + OPTIONS.mode_noise * (noise + change / math.sqrt(square))
        # Each vector of the block is held as four rows: v, Gv, a(v, ·) and E₁''v.
        # Solving for v anew keeps rounding from driving v and Gv apart over many steps.
        block = self._solved(-metric_v / euler.h - self._system.implicit(v))[None]
        for _ in range(iterations):
            v, metric_v, implicit, explicit = block[0]
            residual = implicit + explicit
            if not (square := dot(comm, v, metric_v)) > 0:
                break
            residual = residual - dot(comm, v, residual) / square * metric_v
            basis = np.concatenate([block, self._solved(residual)[None]])
            products = (dot(comm, basis[:, 0], b) for b in (basis[:, 2] + basis[:, 3], basis[:, 1]))
            weights = ritz(*products)[1][0]
            # The new iterate, and LOBPCG's search direction.
            mixing = np.array([weights, np.append(0.0, weights[1:])])
            block = (mixing @ basis.reshape(len(basis), -1)).reshape(2, *basis.shape[1:])
        if not (square := dot(comm, *block[0, :2])) > 0:
            return 0.0, None
        block /= math.sqrt(square)
        mode = GrowthMode(*block[0, :2], *noise)
        # With v·Gv = 1, the growth rate is -(a(v, v) + v·E₁''v).
        implicit, explicit = dot(comm, block[0, 2:], mode.v)
        growth = self._step.dt * max(-(1 - _DIFFERENCE_ERROR) * explicit - implicit, 0.0)
        moved = abs(dot(comm, mode.v, change[1])) * self._functional.space.max_norm(mode.v)
        if moved <= _ABSENT * self._amplitude * min(growth, 1.0):
            return 0.0, mode
        return self._step.scheme.growth_error(-euler.h * explicit, growth), mode

    def propagate(self, errors: Levels, new: TimeLevel, local: float) -> TimeLevel:
        """The global error at the level `new`, from those of the earlier levels.

        It solves the scheme for the linearised flow, with the defect and the truncation error as
        sources. `local` is the norm of the step's own error.
        """
        system, scheme, dt = self._system, self._step.scheme, self._step.dt
        truncation: Array | float = 0.0
        if len(used := self._step.levels[-scheme.order - 1 :]) > scheme.order:
            spans = math.prod((new.t - level.t) / dt for level in used)
            derivative = math.factorial(scheme.order + 1) * (new.x - extrapolate(used, new.t).x)
            truncation = scheme.error_constant * derivative / spans
        curvatures: list[float] = []

        def solve(start: TimeLevel, v: Array, h: float) -> TimeLevel:
            known, explicit = start.x - truncation, self._explicit_hessian(v)
            curvatures.append(dot(self._comm, v, system.implicit(v) + explicit))
            source = system.implicit(known) + explicit + self._defect
            return TimeLevel(start.t + h, known + self._euler.solve(source), 0.0)

        error = scheme.step(errors, dt, solve, extrapolated).x
        # Where E is convex along the error, only the scheme's own oscillation could make it grow.
        norm, before = (l2_norm(self._functional, e) for e in (error, errors[-1].x))
        if min(curvatures) > 0 and norm > before + local:
            error = error * ((before + local) / norm)
        return TimeLevel(new.t, error, 0.0)

    def _noise(self, change: Array) -> Array:
        """A random v with v·Gv = 1, and Gv; zero in the components that stay exactly at rest."""
        functional, component = self._functional, self._functional.space.component
        moves = np.bincount(component, np.abs(change), functional.problem.components)
        moving = total(self._comm, moves.astype(float)) > 0
        pair = self._solved(functional.random_residual(0) * moving[component])[:2]
        return pair / (math.sqrt(abs(dot(self._comm, *pair))) or 1.0)

    def _solved(self, f: Array) -> Array:
        """The rows v, Gv, a(v, ·) and E₁''v for the solution of (G/h + a) v = -f."""
        v = self._euler.solve(f)
        implicit = self._system.implicit(v)
        return np.array([v, -self._euler.h * (f + implicit), implicit, self._explicit_hessian(v)])

    def _explicit_hessian(self, v: Array) -> Array:
        """E₁''v by a finite difference; zero where that is not finite."""
        size = self._functional.space.max_norm(v)
        if not 0 < size < math.inf or not self._amplitude:
            return np.zeros_like(v)
        h = _DIFFERENCE * self._amplitude / size
        image = (self._system.explicit_gradient(self._euler.end.x + h * v) - self._gradient) / h
        return np.where(np.isfinite(image), image, 0.0)
