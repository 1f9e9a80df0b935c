"""The corrector of pseudo-arclength continuation. Everything here is collective.

From a prediction y₀ it solves F(y) = 0, ⟨n, y - y₀⟩ = 0 for y = (x, λ), where n is usually the last
tangent. The iteration is that of algorithms/iterations/arclength.py; `SolutionCurve` gives it the
linearisation of a discrete energy.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Protocol

import numpy as np

from ...algorithms.acceptance import tolerance
from ...algorithms.iterations import arclength
from ...algorithms.iterations.arclength import Curve, Linearization
from ...support.errors import ConvergenceError
from ...support.parallel import Array, anywhere
from ...support.progress import log_fallback
from ..options import OPTIONS
from .bordered import DeflatedSolver
from .state import ContinuationState, WarmStart
from .system import ExtendedSystem


class ImplicitCurve(Curve, Protocol):
    """Equations that define a curve, near a warm start."""

    def state(self, point: Array) -> ContinuationState:
        """The state at a point of the curve, with its tangent on the side of the normal."""


CurveType = Callable[[WarmStart, Array], ImplicitCurve]
"""Makes such equations from a warm start and the normal of the corrector's hyperplane."""


def corrected_point(
    curve_type: CurveType, start: WarmStart, guess: Array, normal: Array, step: float
) -> Array:
    """The point at which a curve meets the hyperplane through `guess`, by Newton's method.

    Args:
        step: The length of the prediction, which limits how far the curve may be.

    Raises:
        ConvergenceError: If the curve is not that near.
    """
    precision = OPTIONS.precision
    point = arclength.correct(curve_type(start, normal), guess, normal, step, precision).point
    return with_exact_parameter(start.system, point, guess, normal)


def corrected_state(
    curve_type: CurveType, start: WarmStart, guess: Array, normal: Array, step: float
) -> ContinuationState:
    """The `corrected_point`, with its tangent and its eigenvalues nearest zero."""
    return curve_type(start, normal).state(corrected_point(curve_type, start, guess, normal, step))


def next_state(
    curve_type: CurveType, last: ContinuationState, guess: Array, normal: Array, step: float
) -> ContinuationState:
    """The corrected state after a step; it takes one factorisation if `last` has kept its own.

    Broyden's method from that Jacobian comes so near the curve that one Newton step finishes the
    correction. The new state needs the factorisation of that step for its inertia anyway.
    """
    start = last.warm_start
    if last.solvers:
        # Popping it frees the factorisation before the next is made. A repeated step uses Newton.
        curve = SolutionCurve(start, normal, last.solvers.pop())
        precision = OPTIONS.last_correction / 3
        point = arclength.correct_by_broyden(curve, guess, normal, step, precision)
        del curve
        if point is not None:
            guess = with_exact_parameter(start.system, point, guess, normal)
            with suppress(ConvergenceError):
                return SolutionCurve(start, normal).state(guess)
        log_fallback("the corrector takes Newton's method in place of Broyden's")
    return corrected_state(curve_type, start, guess, normal, step)


def beyond_the_corner(last: ContinuationState, beyond: Array, step: float) -> ContinuationState:
    """The state a short step after a change of the contact set, at which the curve has a corner.

    The point `beyond` lies just past the corner, and gives the new tangent up to its sign. With the
    wrong sign, the corrector returns to the old contact set or fails.
    """
    start = last.warm_start
    tangent = SolutionCurve(start, last.tangent).state_near(start, beyond)[0].tangent
    for direction in (tangent, -tangent):
        with suppress(ConvergenceError):
            guess = beyond + step * direction
            state = corrected_state(SolutionCurve, start, guess, direction, step)
            if not state.eigenspace.at.has_contact_of(last.eigenspace.at):
                return state
    raise ConvergenceError("No solution goes on from this change of the contact set.")


class SolutionCurve:
    """The curve F(x, λ) = 0, with a phase condition for each symmetry mode of the warm start.

    Args:
        solver: The Jacobian of a nearby point, which is used until a fresh one is asked for.
    """

    def __init__(
        self, start: WarmStart, normal: Array, solver: DeflatedSolver | None = None
    ) -> None:
        self._start, self._normal, self._solver = start, normal, solver
        self.product = start.system.product

    def linearized(self, point: Array, fresh: bool) -> Linearization:
        """See `Curve`."""
        system, symmetry = self._start.system, self._start.symmetry
        at = system.evaluate(point)
        if fresh or self._solver is None or not at.has_contact_of(self._solver.at):
            # A factorisation that is released lends its symbolic part to the next.
            self._solver, deflated, hessian, shift = None, self._start.deflated, None, 0.0
            if deflated.number:
                hessian = at.functional.hessian(at.x)
                shift = 0.0 if hessian.counted else OPTIONS.krylov_shift
            solve = at.functional.linearized(at.x, shift)
            self._solver = DeflatedSolver(system, at, solve, hessian, deflated, symmetry, order=1)
        solver = self._solver
        return Linearization(at.point, solver.correction(at.residual), solver.tangent(self._normal))

    def state(self, point: Array) -> ContinuationState:
        """The state at a point, after a last Newton step on the bordered system.

        Raises:
            ConvergenceError: If the point is no solution.
        """
        state, correction = self.state_near(self._start, point)
        system, normal = state.system, self._normal
        linearization = Linearization(point, correction, state.tangent)
        step, _ = arclength.bordered_correction(self, linearization, normal, point)
        # A mesh's residual along a symmetry mode moves the solution with the phase condition.
        has_phase = state.eigenspace.symmetry.number
        most = OPTIONS.phase_correction if has_phase else OPTIONS.last_correction
        if OPTIONS.precision < (length := system.length(step)) <= most:
            point = with_exact_parameter(system, state.point + step, point, normal)
            is_short = length <= OPTIONS.last_correction
            if state.solvers and is_short and state.keeps_contact_at(point):
                # So short a step changes the sign of no eigenvalue that is too large to deflate.
                eigenspace = replace(
                    state.eigenspace, at=system.evaluate(point, state.eigenspace.at)
                )
                return replace(state, eigenspace=eigenspace)
            state, correction = self.state_near(state.warm_start, point)
        _, functional, x, _ = state.eigenspace.at
        allowed = tolerance(functional, x) + OPTIONS.precision * system.rms
        if not functional.space.max_norm(system.unknowns(correction)) <= allowed:
            raise ConvergenceError("The corrector has ended at a point that is no solution.")
        return state

    def state_near(self, start: WarmStart, point: Array) -> tuple[ContinuationState, Array]:
        """The state, and its Newton correction across the tangent."""
        eigenspace, solve = start.eigenspace_at(point)
        system, at, own = eigenspace.system, eigenspace.at, WarmStart.of(eigenspace)
        regular = not own.deflated.number
        hessian = None if regular and eigenspace.hessian.counted else eigenspace.hessian
        order = 1 if regular else 2
        solver = DeflatedSolver(system, at, solve, hessian, own.deflated, own.symmetry, order=order)
        tangent = solver.tangent(self._normal)
        tangent = tangent / np.copysign(system.length(tangent), self.product(tangent, self._normal))
        correction = solver.correction(at.residual)
        correction -= system.product(correction, tangent) * tangent
        rates = eigenspace.rates(tangent)
        return ContinuationState(eigenspace, tangent, rates, "", [solver] * regular), correction


def with_exact_parameter(
    system: ExtendedSystem, point: Array, guess: Array, normal: Array
) -> Array:
    """The point, with exactly the guess's parameter if the hyperplane fixes that."""
    return point if anywhere(system.comm, normal[:-1]) else np.append(point[:-1], guess[-1])
