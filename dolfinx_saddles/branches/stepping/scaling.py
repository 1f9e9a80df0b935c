"""The scales of u and of the parameters, measured at the start of a branch. Collective."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...core.amplitude import nonlinear_amplitude
from ...core.states import l2_norm
from ...discretization.base import Discretization
from ...support.errors import ConvergenceError
from ...support.parallel import Array, dot
from ..options import OPTIONS
from ..problem import ContinuationProblem, MinimumScales
from .eigenspace import Modes, eigenpairs_near_zero
from .state import WarmStart
from .system import Evaluation, ExtendedSystem


def scaled_start(
    problem: ContinuationProblem, functional: Discretization, x: Array
) -> tuple[WarmStart, Array]:
    """The warm start at a solution, whose system has the scales measured there, and its point."""
    point = np.append(x, [parameter.start for parameter in problem.parameters])
    minimum_scales = MinimumScales(curvature=_least_curvature(problem, functional, x))
    problem = replace(problem, origin=functional.space.origin, minimum_scales=minimum_scales)
    system = ExtendedSystem(problem, functional, point)
    at, cold = system.evaluate(point), WarmStart.cold(system)
    modes, _, _ = eigenpairs_near_zero(system, at, at.functional.hessian(at.x), cold.modes.vectors)
    probe = _CurvatureProbe(system, at, modes)
    minimum_scales = probe.minimum_scales()
    parameters = tuple(
        replace(parameter, scale=probe.parameter_scale(i, minimum_scales.amplitude))
        for i, parameter in enumerate(problem.parameters)
    )
    problem = replace(problem, parameters=parameters, minimum_scales=minimum_scales)
    system = ExtendedSystem(problem, functional, point)
    return WarmStart(system, cold.symmetry, modes, np.zeros(modes.number, dtype=bool)), at.point


def _least_curvature(problem: ContinuationProblem, functional: Discretization, x: Array) -> float:
    """A lower bound for the scale of F'', for a start at which that vanishes.

    It is a fraction of the change of F'' over the span, or of diffusion / diameter² if that is
    less.
    """
    change, parameter = 0.0, problem.parameter
    with suppress(ValueError, ConvergenceError):
        there = functional.with_parameters({parameter.name: parameter.generic})
        change = abs(there.fitted(x).curvature - functional.fitted(x).curvature)
    sides = np.diff(functional.space.corners, axis=0)
    diffusion = functional.least_diffusion / float(np.sum(sides**2))
    return OPTIONS.curvature_fraction * min(diffusion, change or math.inf)


class _CurvatureProbe:
    """The energy's curvature along one generic combination of the modes nearest zero."""

    def __init__(self, system: ExtendedSystem, at: Evaluation, modes: Modes) -> None:
        self._system, self._at, self._modes = system, at, modes
        functional = at.functional
        # With weights that vanish at the last eigenvalue, it depends on no choice of a basis.
        relative = np.abs(modes.values) / np.abs(modes.values).max()
        weights = np.nan_to_num((1 + OPTIONS.negligible_amplitude - relative) ** 2, nan=1.0)
        weights *= dot(system.comm, modes.vectors, functional.random_residual(0))
        self._scale = float(weights**2 @ modes.scales / (weights @ weights))
        mode = weights @ modes.vectors
        mode = mode * math.sqrt(functional.volume) / l2_norm(functional, mode)
        self._mode = system.direction(mode)
        self._curvature = self._curvature_at(at.point)

    def minimum_scales(self) -> MinimumScales:
        """The amplitude at which the curvature changes by a quarter, and the size of F'' there.

        The problem may be linear at the start, so a generic value of the parameter counts too.
        """
        system, start = self._system, self._at.point
        point, amplitude = start, math.inf
        with suppress(ConvergenceError):
            moved = np.append(start[:-1], system.problem.parameter.generic)
            generic = system.evaluate(moved, self._at)
            point, amplitude = generic.point, self._amplitude(generic)
        change = abs(self._curvature_at(start + amplitude * self._mode) - self._curvature)
        if not change <= self._scale / 2:
            point, amplitude = start, self._amplitude(self._at)
        functional = self._at.functional
        with suppress(ConvergenceError):
            point, functional = system.admissible(point, self._at)
            point, functional = system.admissible(point + amplitude * self._mode, self._at)
        curvature = functional.fitted(system.unknowns(point)).curvature
        return MinimumScales(amplitude, OPTIONS.curvature_fraction * curvature)

    def parameter_scale(self, which: int, amplitude: float) -> float:
        """The change of a parameter that alters the curvature or the state by their own size."""
        parameter = self._system.problem.parameters[which]
        step, limit = parameter.generic - parameter.start, OPTIONS.max_scale * parameter.width
        change = self._change(which, step, amplitude)
        factor = 0.1 if change > 10 else 10.0
        for _ in range(OPTIONS.scale_decades):
            if change and (change <= 10 if factor < 1 else change >= 0.01):
                return min(abs(step) / change, limit)
            step *= factor
            change = self._change(which, step, amplitude)
            if factor > 1 and (math.isinf(change) or abs(step) > limit):
                break
        return parameter.scale

    def _change(self, which: int, step: float, amplitude: float) -> float:
        system, at, modes = self._system, self._at, self._modes
        point = at.point.copy()
        point[len(at.x) + which] += step
        try:
            moved = system.evaluate(point, at)
        except ConvergenceError:
            return math.inf
        residuals = dot(system.comm, modes.vectors, moved.residual - at.residual)
        response = np.linalg.norm(residuals / modes.scales) + l2_norm(at.functional, moved.x - at.x)
        least_size = amplitude * math.sqrt(at.functional.volume)
        size = max(math.sqrt(abs(system.mass.square(at.x))), least_size)
        curvature = abs(self._curvature_at(moved.point) - self._curvature)
        return float(max(response / size, curvature / self._scale))

    def _amplitude(self, at: Evaluation) -> float:
        system, functional, first = self._system, at.functional, self._curvature_at(at.point)
        slope = abs(dot(system.comm, system.unknowns(self._mode), at.residual)) / functional.volume
        size = functional.space.peak(at.x)
        least = OPTIONS.negligible_amplitude * max(size, slope / (self._scale + abs(first)))

        def curvature(t: float) -> float:
            return first if abs(t) <= least else self._curvature_at(at.point + t * self._mode)

        amplitude = nonlinear_amplitude(curvature, self._scale, slope + self._scale * size)
        is_curved = functional.constraints.is_nonlinear and functional.constraints.is_smooth
        # A nonlinear constraint takes back most of a long step.
        return min(amplitude, size) if is_curved and size else amplitude

    def _curvature_at(self, point: Array) -> float:
        system, mode = self._system, self._system.unknowns(self._mode)
        with suppress(ConvergenceError):
            point, functional = system.admissible(point, self._at)
            hessian = functional.hessian(system.unknowns(point))
            return float(dot(system.comm, mode, hessian @ mode)) / functional.volume
        return math.inf
