"""The acceptance test that every returned critical point passes. Everything here is collective.

A state x is accepted if its Newton correction δ = E''(x)⁻¹ E'(x) satisfies

    max |δ| ≤ 1e-6 (max u - min u) + rounding.

The correction is affine invariant: no metric enters, so no scaling of the residual can hide an
error. Unless the residual is small too, the next Newton iterate must pass as well. See Deuflhard,
"Newton methods for nonlinear problems", chapter 2.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..adaptivity.loop import AdaptiveRun, Method
from ..adaptivity.record import Iterate, Row, critical_point, describe, refitted
from ..algebra.eigen import ACCURATE
from ..algebra.linear import Held
from ..discretization.protocol import Discretization, System
from ..discretization.states import extent, height, is_state
from ..results import CriticalPoint
from ..support.errors import ConvergenceError, warn
from ..support.parallel import Array, anywhere, root_sum
from .iterations.roots import level_root
from .morse import AS_THE_MESH, ROUGH, Morse, classify

# The correction may be these fractions of the oscillation of u, of max |u - origin| (a constant has
# no oscillation), and of the values that rounding acts on.
_OF_OSCILLATION, _OF_PEAK, _ROUNDING = 1e-6, 1e-9, 1e-13
# A correction is at most this fraction of the state, and there are at most so many.
_REACH, _MOST_STEPS = 0.3, 30
# A Jacobian is reused while corrections shrink by the first factor; at the second they fail to.
_REUSED, _CONTRACTING = 0.1, 0.9
# Where modes are held, so much of the metric lets a Krylov method solve with a singular Hessian.
_SHIFT = 1e-6
# A multiple root is determined only to a root of the rounding error: at most this fraction of u.
_MULTIPLE_ROOT = 1e-3
# A residual is small at this fraction of the state; along modes that are held, of the estimate.
_SMALL_RESIDUAL, _OF_ESTIMATE = 1e-8, 0.05


@dataclass(frozen=True)
class Solution:
    """A state that has passed the acceptance test; only `accept` makes one.

    Attributes:
        correction: Its Newton correction.
        error: The size of that in the maximum norm; at least rounding.
        oscillations: max u - min u, for each component.
        row: Its energy, error estimate and residual.
        determined: False if the test passed only beside null modes that no symmetry explains.
        morse: Its spectrum, once it is `classified`.
    """

    x: Array
    correction: Array
    error: float
    oscillations: Array
    row: Row
    determined: bool = True
    morse: Morse | None = None

    @property
    def spectrum(self) -> Morse:
        """The `morse` of a solution that is known to be classified."""
        assert self.morse is not None
        return self.morse

    def classified(
        self, space: Discretization, *, beyond: int = 1, tol: float = ACCURATE
    ) -> "Solution":
        """The solution with its spectrum; the arguments are those of `classify`."""
        morse = classify(space, self.x, beyond=beyond, tol=tol, correction=self.correction)
        return replace(self, morse=morse)

    def result(self, space: Discretization, rows: list[Row] | None = None) -> CriticalPoint:
        """The solution as users get it, with `rows` as its history if it has a longer one."""
        if not self.determined:
            warn(
                "The Hessian is singular at this solution, and no symmetry explains that. The "
                "equations do not determine u along its null modes, as for an interface far from "
                "all walls, so the true solution may lie elsewhere along them, or not exist."
            )
        point = critical_point(space, self.x, rows or [self.row])
        return point if self.morse is None else self.morse.of(point)


def tolerance(space: Discretization, x: Array) -> float:
    """The largest Newton correction, in the maximum norm, with which a state is accepted."""
    return _OF_OSCILLATION * float(space.oscillations(x).max()) + _rounding(space, x)


def accept(
    space: Discretization,
    found: Iterate,
    *,
    system: System | None = None,
    kernel: Array | None = None,
    row: Row | None = None,
    finish: Callable[[Array], Iterate] | None = None,
) -> Solution:
    """Verify what a solver has found, after Newton's method if it is not yet accurate enough.

    Args:
        system: The discrete equations, if they are not the gradient of the space's energy.
        kernel: Modes along which the Hessian is known to be singular, as at a fold.
        row: The iterate's own, if it is known.
        finish: Goes on to solver precision, for an iterate that was only meant to be near.

    Raises:
        ConvergenceError: If no solution lies near.
    """
    own = refitted(space, found.x)
    equations, start = system or own, own.settled(found.x)
    if start is not found.x and own.peak(start - found.x, variation=True) <= _rounding(own, start):
        start = found.x
    kernel = np.empty((0, len(start))) if kernel is None else kernel
    passed, determined = _newton(own, equations, start, kernel), True
    if passed is None and finish is not None:
        with suppress(ConvergenceError):
            start = finish(start).x
            passed = _newton(own, equations, start, kernel)
    # Along a nearly flat mode only a damped iteration converges.
    damped = passed is None and system is None and not len(kernel)
    if damped and (root := level_root(own, start, 0.0, _REACH * own.metric.norm(start))):
        start, passed = root.x, _newton(own, equations, root.x, kernel)
    if passed is None:
        passed, determined = _beside_null_modes(own, equations, start, kernel)
    x, correction = passed
    error = max(space.peak(correction, variation=True), _rounding(space, x))
    if x is not found.x or row is None:
        residual = (system or space).metric.dual_norm(equations.gradient(x))
        row = describe(space, Iterate(x, residual, found.steps))
    return Solution(x, correction, error, space.oscillations(x), row, determined)


def solve_adaptively(
    run: AdaptiveRun, method: Method, start: Array | None = None, *, morse: bool = True
) -> Solution:
    """Converge a run to an accepted solution that meets its plan; with `morse`, classify it."""
    while True:
        run.converge(method, start)
        row = run.rows[-1]
        found = Iterate(run.x, row.residual, row.steps)
        finish = partial(method.finish, run.space) if run.adaptive else None
        with run.reporting_last():
            solution = accept(run.space, found, row=row, finish=finish)
        run.x, run.rows[-1], start = solution.x, solution.row, None
        if run.is_finished():
            return solution.classified(run.space, tol=AS_THE_MESH) if morse else solution


def _rounding(space: Discretization, x: Array) -> float:
    return _OF_PEAK * space.peak(x) + _ROUNDING * float(np.abs(space.origin).max())


def _newton(
    space: Discretization, system: System, x: Array, held: Array, floor: float = 0.0
) -> tuple[Array, Array] | None:
    """The first iterate of the simplified Newton method that passes, and its correction.

    The corrections are L²-orthogonal to the modes `held`, and `floor` is added to the tolerance.
    """
    rows = space.mass @ held if len(held) else held
    solve, previous, passed = None, math.inf, False
    for _ in range(_MOST_STEPS):
        if not anywhere(space.comm, residual := system.gradient(x)):
            return x, residual
        fresh = solve is None
        try:
            if solve is None:
                solve = system.linearized(x, _SHIFT if len(rows) else 0.0)
                solve = Held(space.comm, solve, rows) if len(rows) else solve
            correction = solve(residual)
        except ConvergenceError:
            return None
        if (size := space.peak(correction, variation=True)) <= tolerance(space, x) + floor:
            if passed or system.solved(x, system.metric.dual_norm(residual), _SMALL_RESIDUAL):
                return x, correction
            # The Hessian may change within the correction, as at the edge of a penalty.
            solve, previous, passed = None, math.inf, True
        elif size > _REACH * space.peak(x) and _is_nearly_zero_root(space, system, x):
            return np.zeros_like(x), np.zeros_like(x)
        elif size > _REACH * space.peak(x) and size > _MULTIPLE_ROOT * space.amplitude:
            return None
        elif size <= (_CONTRACTING if fresh else _REUSED) * previous:
            previous, passed = size, False
        elif fresh:
            return None
        else:
            solve = None
            continue
        if not is_state(system, x := system.retracted(x - correction)):
            return None
    return None


def _is_nearly_zero_root(space: Discretization, system: System, x: Array) -> bool:
    """Whether x = 0 is a root, and near; no relative test can pass on the way to it."""
    near = space.peak(x) <= _MULTIPLE_ROOT * space.amplitude
    return near and not anywhere(space.comm, system.gradient(np.zeros_like(x)))


def _beside_null_modes(
    space: Discretization, system: System, x: Array, kernel: Array
) -> tuple[tuple[Array, Array], bool]:
    """The test where the Hessian is singular, and whether the solution is determined.

    The correction along a null mode is a quotient of two rounding errors, so there the residual
    itself must be small.
    """
    morse, scale = classify(space, x, tol=ROUGH), max(*space.oscillations(x), height(space, x))
    explained = kernel if len(kernel) else morse.symmetry_modes
    rounding, rough = _ROUNDING * scale, _MULTIPLE_ROOT * scale
    attempts = [(explained, rounding), (explained, rough), (morse.null_modes, rounding)]
    for held, floor in attempts[: 2 + (len(morse.null_modes) > len(explained))]:
        if (passed := _newton(space, system, x, held, floor)) is None:
            continue
        root = passed[0]
        residual = system.metric.dual_norm(system.gradient(root))
        # A mesh breaks a symmetry by a force of the order of its error.
        allowed = _OF_ESTIMATE * root_sum(space.comm, space.estimate(root)) if len(held) else 0.0
        allowed += _SMALL_RESIDUAL * extent(space, root)
        if residual <= allowed or system.solved(root, residual, 0.0):
            return passed, held is explained
    raise ConvergenceError(
        "The iteration ended at a state that is no solution: its residual looks small, but its "
        "Newton correction is not. The energy may be singular or not smooth there. Try another "
        "guess, or minimize if a minimum is wanted.",
        x,
    )
