"""Keller's corrector: Newton's method on F(x, λ) = 0, bordered by a hyperplane. Collective."""

from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

import numpy as np

from ...stationary.acceptance import tolerance
from ...stationary.iterations.arclength import Curve, Linearization, correct
from ...support.errors import ConvergenceError
from ...support.parallel import Array, anywhere
from .bordered import BorderedSolver
from .eigenspace import CriticalEigenspace
from .state import ContinuationState, WarmStart


class ImplicitCurve(Curve, Protocol):
    """Equations that define a curve, near a warm start."""

    def state(self, point: Array) -> ContinuationState:
        """The state at a point of the curve, with its tangent on the side of the normal."""


CurveType = Callable[[WarmStart, Array], ImplicitCurve]
"""Makes such equations from a warm start and the normal of the corrector's hyperplane."""


def corrected_point(
    curve_type: CurveType, start: WarmStart, guess: Array, normal: Array, step: float
) -> Array:
    """The point at which a curve meets the hyperplane through `guess` with this normal.

    Args:
        step: The length of the prediction, which limits how far the curve may be.

    Raises:
        ConvergenceError: If the curve is not that near.
    """
    system = start.system
    point = correct(curve_type(start, normal), guess, normal, step, system.options.precision).point
    if not anywhere(system.comm, normal[:-1]):
        point[-1] = guess[-1]
    return point


def corrected_state(
    curve_type: CurveType, start: WarmStart, guess: Array, normal: Array, step: float
) -> ContinuationState:
    """The state at the `corrected_point`."""
    return curve_type(start, normal).state(corrected_point(curve_type, start, guess, normal, step))


class SolutionCurve:
    """The curve F(x, λ) = 0, with a phase condition for each symmetry mode of the warm start."""

    def __init__(self, start: WarmStart, normal: Array) -> None:
        self._start, self._normal, self.product = start, normal, start.system.product
        self._solver: BorderedSolver | None = None

    def linearized(self, point: Array, fresh: bool) -> Linearization:
        """See `Curve`."""
        start, system = self._start, self._start.system
        at = system.evaluate(point)
        if fresh or self._solver is None:
            # A factorisation that is released lends its symbolic part to the next.
            self._solver, deflated, hessian, shift = None, start.deflated, None, 0.0
            if deflated.number:
                hessian = at.space.hessian(at.x)
                shift = 0.0 if hessian.counted else system.options.krylov_shift
            solve = at.space.linearized(at.x, shift)
            self._solver = BorderedSolver(
                system, at, solve, hessian, deflated, start.symmetry, order=1
            )
        solver = self._solver
        return Linearization(at.point, solver.correction(at.residual), solver.tangent(self._normal))

    def state(self, point: Array) -> ContinuationState:
        """The state at a point, which must pass the acceptance test on the bordered system."""
        system = self._start.system.near(point)
        at = system.evaluate(point)
        eigenspace, solve = CriticalEigenspace.of(system, at, self._start.vectors)
        own = WarmStart.of(eigenspace)
        exact = eigenspace.hessian.counted and not own.deflated.number
        hessian = None if exact else eigenspace.hessian
        solver = BorderedSolver(system, at, solve, hessian, own.deflated, own.symmetry, order=2)
        tangent = solver.tangent(self._normal)
        tangent = tangent / np.copysign(system.length(tangent), self.product(tangent, self._normal))
        correction = solver.correction(at.residual)
        correction -= system.product(correction, tangent) * tangent
        allowed = tolerance(at.space, at.x) + system.options.precision * system.height
        if not at.space.peak(system.unknowns(correction), variation=True) <= allowed:
            raise ConvergenceError("The corrector has ended at a point that is no solution.")
        return ContinuationState(eigenspace, tangent, eigenspace.rates(tangent))


def polished_state(start: WarmStart, point: Array, normal: Array) -> ContinuationState:
    """The state of an accepted solution, solved to the corrector's precision at its parameter."""
    state = SolutionCurve(start, normal).state(point)
    # At a fold the parameter cannot be held, and the solution stays as it is.
    with suppress(ConvergenceError):
        better = corrected_point(SolutionCurve, state.warm_start, point, normal, 1.0)
        if state.system.length(better - point) > state.system.options.precision:
            return SolutionCurve(state.warm_start, normal).state(better)
    return state
