"""Branch switching: a regular solution on each curve that leaves a branch point. Collective."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...algorithms.iterations.arclength import last_axis
from ...algorithms.iterations.newton import find_root
from ...support.errors import ConvergenceError
from ...support.parallel import Array
from ..bifurcations.detection import BifurcationDetector
from ..parameter import Parameter
from ..stepping.corrector import SolutionCurve, corrected_state
from ..stepping.eigenspace import CriticalEigenspace
from ..stepping.state import ContinuationState, WarmStart
from ..stepping.stepper import ArclengthStepper
from .reduced import ReducedEquation, reduction


class BranchSwitcher:
    """Finds seeds around one branch point. Each faces away from it.

    Args:
        centre: The eigenspace at that point, with the kernel in which the branches are sought.

    Attributes:
        lost: The number of arms on which the corrector has failed.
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
            for a, b in ((mode, mode), (mode, parameter), (parameter, parameter))
        )
        (low, high), axes = np.linalg.eigh([[aa, ap], [ap, pp]])
        if min(-low, high) <= system.options.slow_rate:
            return []
        roots = [axes @ [math.sqrt(high), sign * math.sqrt(-low)] for sign in (1, -1)]
        roots = [root * math.copysign(1, max(root, key=abs)) for root in roots]
        return [
            root @ basis / math.hypot(*root) for root in sorted(roots, key=lambda r: -abs(r[0]))
        ]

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
            # The kernel's modes stay deflated; those along an orbit are held instead.
            own = start._replace(symmetry=symmetry)
            if len(symmetry) > len(start.symmetry):
                own = own._replace(
                    modes=start.modes.take(~start.kernel), kernel=start.kernel[~start.kernel]
                )
            try:
                step = self._system.length(guess - centre)
                yield replace(corrected_state(SolutionCurve, own, guess, normal, step), solvers=[])
            except ConvergenceError:
                self.failures += 1

    def beyond_sphere(self, roots: Array, axes: Array) -> Iterator[ContinuationState]:
        """Seeds for the arms of the perfect branch point, where they have outgrown the splitting.

        Newton's method starts on each arm at twice, four times, ... its distance in λ, up to the
        end of the span, until all arms on one side give distinct solutions.

        Args:
            roots: The arms, in the coordinates of `ReducedEquation`, which has these `axes`.

        Raises:
            ConvergenceError: If they never do.
        """
        centre, parameter, missing = self._centre.at.point, self._system.problem.parameter, 0
        for side in (1, -1):
            arms, found = roots[side * roots[:, -1] > 0], list[ContinuationState]()
            room = (parameter.end(side) - centre[-1]) / (axes[-1, -1] * side)
            distance = 1.0
            while len(found) < len(arms) and distance < min(
                room, self._system.options.max_extrapolation
            ):
                distance = min(2 * distance, room)
                found = self._distinct_solutions(arms, axes, side * distance)
                yield from found
            missing += len(arms) - len(found) if distance > 1 else 0
        if missing:
            raise ConvergenceError(
                f"The mesh splits or opens it so widely that {missing} of its {len(roots)} arms "
                "were not found; refine the mesh, or give tol."
            )

    def _distinct_solutions(
        self, arms: Array, axes: Array, distance: float
    ) -> list[ContinuationState]:
        """The solutions at one λ near arms whose amplitudes grow like the root of its change."""
        system, states = self._system, list[ContinuationState]()
        for arm in arms:
            guess = (
                self._centre.at.point
                + np.append(arm[:-1] * math.sqrt(distance / arm[-1]), distance) @ axes
            )
            guess[-1] = np.clip(
                guess[-1], system.problem.parameter.low, system.problem.parameter.high
            )
            with suppress(ConvergenceError):
                own = system.near(guess)
                point = np.append(
                    find_root(own.functional, own.unknowns(guess), persist=False).x, guess[-1]
                )
                if all(own.length(point - s.point) > own.options.same_point for s in states):
                    state = SolutionCurve(WarmStart.cold(own), last_axis(point) * distance).state(
                        point
                    )
                    states.append(replace(state, solvers=[]))
        return states

    def within_limits(
        self, seed: ContinuationState, stops: Callable[[ContinuationState], bool]
    ) -> ContinuationState | None:
        """The first state from a seed inward that lies in the span, and that `stops` lets pass."""
        parameter, value = self._system.problem.parameter, seed.point[-1]
        try:
            if not parameter.contains(value):
                near, far = parameter.end(value - parameter.low), 2 * value - parameter.start
                outside = replace(parameter, low=min(near, far), high=max(near, far))
                seed = next(
                    (
                        s
                        for s in self._inward(seed, outside, 100)
                        if parameter.contains(s.point[-1])
                    ),
                    seed,
                )
            for state in itertools.chain(
                [seed], self._inward(seed, parameter, self._system.options.inward_steps)
            ):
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
        stepper = ArclengthStepper(
            SolutionCurve, BifurcationDetector(), seed.reversed(), parameter, None
        )
        distance = first = system.length(seed.point - centre)
        for _ in range(steps):
            if (
                stepper.at_end
                or not first / 2**system.options.inward_steps < distance <= 1.5 * first
            ):
                return
            stepper.length = distance / 2
            stepper.accept(stepper.attempt().last)
            distance = system.length(stepper.state.point - centre)
            yield stepper.state.reversed()

    def _first_step(self, tangent: Array, normal: Array) -> ContinuationState | None:
        """A solution near enough for the tangent and the other eigenvalues to be the centre's."""
        centre, system, options = self._centre, self._system, self._system.options
        start, kernel = WarmStart.of(centre), centre.modes.vectors[centre.kernel]
        # The first step back from the seed then passes the centre, and does not end on it.
        length = 0.6 * options.first_length
        while length > options.same_point:
            with suppress(ConvergenceError):
                guess = centre.at.point + length * tangent
                seed = corrected_state(SolutionCurve, start, guess, normal, length)
                inside = seed.eigenspace.overlaps(kernel).sum(axis=1) >= 0.5
                index = seed.eigenspace.with_kernel(inside).index
                if (
                    index == centre.index
                    and system.angle(seed.tangent, tangent) <= options.max_angle
                ):
                    return seed
            length /= 3
        return None
