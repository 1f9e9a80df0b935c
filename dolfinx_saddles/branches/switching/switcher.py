"""Branch switching: a regular solution on each curve that leaves a branch point. Collective."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...support.errors import ConvergenceError
from ...support.parallel import Array
from ...support.progress import log_fallback
from ..bifurcations.detection import BifurcationDetector
from ..options import OPTIONS
from ..parameter import Parameter
from ..stepping.corrector import SolutionCurve, corrected_state
from ..stepping.eigenspace import CriticalEigenspace
from ..stepping.state import ContinuationState, WarmStart
from ..stepping.stepper import ArclengthStepper
from .reduced import ReducedEquation, reduction


class BranchSwitcher:
    """Finds *seeds*: one regular state on each arm of a branch point, with an outward tangent.

    Args:
        centre: The eigenspace at that point, with the kernel in which the branches are sought.

    Attributes:
        failures: The number of arms on which the corrector has failed.
    """

    def __init__(self, centre: CriticalEigenspace) -> None:
        self._centre, self._system, self.failures = centre, centre.system, 0

    def _simple_tangents(self) -> list[Array]:
        """The two tangents at a simple branch point; none if it is degenerate.

        They are the roots of the algebraic bifurcation equation φᵀ F''[t, t] = 0, for t in the
        null space of (H, F_λ). The one that runs more along the kernel comes first.
        """
        solver, system = reduction(self._centre), self._system
        basis = np.array([row / system.length(row) for row in solver.basis])
        mode, parameter = basis
        aa, ap, pp = (
            solver.reduced(system.second_derivative(solver.at, a, b))[0]
            for a, b in ((mode, None), (mode, parameter), (parameter, None))
        )
        (low, high), axes = np.linalg.eigh([[aa, ap], [ap, pp]])
        if min(-low, high) <= OPTIONS.slow_rate:
            return []
        roots = [axes @ [math.sqrt(high), sign * math.sqrt(-low)] for sign in (1, -1)]
        roots = [root * math.copysign(1, max(root, key=abs)) for root in roots]
        roots.sort(key=lambda root: -abs(root[0]))
        return [root @ basis / math.hypot(*root) for root in roots]

    def along_simple_tangents(self) -> Iterator[ContinuationState]:
        """A seed each way along each of the two curves through a simple branch point."""
        system = self._system
        for tangent, other in itertools.permutations(self._simple_tangents(), 2):
            # A hyperplane that is parallel to the other curve keeps the corrector off it.
            normal = tangent - system.product(tangent, other) / system.product(other, other) * other
            for sign in (1, -1):
                yield from filter(None, [self._first_step(sign * tangent, sign * normal)])

    def on_sphere(self, equation: ReducedEquation) -> Iterator[ContinuationState]:
        """A seed at each root of the reduced equation."""
        start, centre = WarmStart.of(self._centre), self._centre.at.point
        for guess, normal, symmetry in equation.roots():
            # The kernel's modes stay deflated; those along an orbit get a phase condition instead.
            own = start._replace(symmetry=symmetry)
            if len(symmetry) > len(start.symmetry):
                others = ~start.kernel
                own = own._replace(modes=start.modes.take(others), kernel=start.kernel[others])
            try:
                step = self._system.length(guess - centre)
                yield replace(corrected_state(SolutionCurve, own, guess, normal, step), solvers=[])
            except ConvergenceError:
                self.failures += 1

    def within_limits(
        self, seed: ContinuationState, stops: Callable[[ContinuationState], bool]
    ) -> ContinuationState | None:
        """The first state from a seed inward that lies in the span, and that `stops` lets pass."""
        parameter, value = self._system.problem.parameter, seed.point[-1]
        try:
            if not parameter.contains(value):
                near, far = parameter.end(value - parameter.low), 2 * value - parameter.start
                outside = replace(parameter, low=min(near, far), high=max(near, far))
                inward = self._inward(seed, outside, 100)
                seed = next((s for s in inward if parameter.contains(s.point[-1])), seed)
            inward = self._inward(seed, parameter, OPTIONS.inward_steps)
            for state in itertools.chain([seed], inward):
                if not parameter.contains(state.point[-1]):
                    break
                if not stops(state):
                    return state
        except ConvergenceError:
            self.failures += 1
        return None

    def _inward(
        self, seed: ContinuationState, parameter: Parameter, steps: int
    ) -> Iterator[ContinuationState]:
        """States on a seed's curve, each half as far from the centre as the last."""
        system, centre = self._system, self._centre.at.point
        stepper = ArclengthStepper(SolutionCurve, BifurcationDetector(), seed.reversed(), parameter)
        distance = first = system.length(seed.point - centre)
        for _ in range(steps):
            if stepper.at_end or not first / 2**OPTIONS.inward_steps < distance <= 1.5 * first:
                return
            stepper.length = distance / 2
            stepper.accept(stepper.attempt().last)
            distance = system.length(stepper.state.point - centre)
            yield stepper.state.reversed()

    def _first_step(self, tangent: Array, normal: Array) -> ContinuationState | None:
        """A solution near enough for the tangent and the other eigenvalues to be the centre's."""
        centre, system = self._centre, self._system
        start, kernel = WarmStart.of(centre), centre.kernel_modes.vectors
        # The first step back from the seed then passes the centre, and does not end on it.
        length = 0.6 * OPTIONS.first_length
        while length > OPTIONS.same_point:
            with suppress(ConvergenceError):
                guess = centre.at.point + length * tangent
                seed = corrected_state(SolutionCurve, start, guess, normal, length)
                index = seed.eigenspace.with_kernel(seed.eigenspace.within(kernel)).index
                angle = system.angle(seed.tangent, tangent)
                if index == centre.index and angle <= OPTIONS.max_angle:
                    return seed
            log_fallback("the first step from the branch point is shortened")
            length /= 3
        return None
