"""The acceptance test that every returned critical point passes. Everything here is collective.

A state x is accepted if its Newton correction δ = E''(x)⁻¹ E'(x) satisfies

    max |δ| ≤ 1e-6 (max u - min u) + 1e-9 max |u - origin| + 1e-13 |origin|.

The correction is affine invariant: no metric enters, so no scaling of the residual can hide an
error. Unless the residual is small too, the next Newton iterate must pass as well. See Deuflhard,
"Newton methods for nonlinear problems", chapter 2. `accept` tries these stages in turn:

1. The simplified Newton method, while its corrections contract.
2. The same after the solver has gone on to full precision, if it stopped at a mesh's tolerance.
3. The same after a damped Newton iteration, which alone converges along a nearly flat mode.
4. The test modulo null modes, along which δ is a quotient of two rounding errors. The residual
itself must then be small. The modes of symmetries and known kernels are left out of δ. Failing
that, δ may be 1e-3 of u, as at a multiple root. Failing that too, all null modes are left out, and
the solution is marked as not `determined`.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..algebra.eigen import ACCURATE
from ..algebra.linear import BorderedSolver
from ..core.adaptor import Row
from ..core.functional import Functional, System
from ..core.states import is_admissible, max_norm_scale, norm_scale, vanishes_at_zero
from ..support.errors import ConvergenceError
from ..support.parallel import Array, anywhere, root_sum
from ..support.progress import log_fallback
from .history import Iterate, describe
from .iterations.newton import nearby_or_equal_energy_root
from .morse import DIRECTION_TOL, Morse, classify


@dataclass(frozen=True)
class AcceptanceOptions:
    """The tuning constants of the acceptance test. Corrections are taken in the maximum norm.

    Attributes:
        rtol: The accepted correction, relative to max u - min u.
        norm_rtol: That relative to max |u - origin|, since a constant does not oscillate.
        rounding: The relative rounding error of the values of u.
        max_correction: The largest correction that is applied, relative to the state.
        max_steps: The limit on corrections.
        reuse_contraction: A Jacobian is reused while corrections shrink by this factor.
        min_contraction: With a fresh Jacobian, they must shrink by this factor.
        shift: The multiple of the metric with which a Krylov method solves a bordered singular
            system.
        multiple_root: The relative accuracy of a multiple root, which is a root of the rounding
            error.
        small_residual: The relative residual at which one small correction is enough.
        null_residual: Along null modes, the residual may be this fraction of the error estimate.
    """

    rtol: float = 1e-6
    norm_rtol: float = 1e-9
    rounding: float = 1e-13
    max_correction: float = 0.3
    max_steps: int = 30
    reuse_contraction: float = 0.1
    min_contraction: float = 0.9
    shift: float = 1e-6
    multiple_root: float = 1e-3
    small_residual: float = 1e-8
    null_residual: float = 0.05


OPTIONS = AcceptanceOptions()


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
        """The lowest eigenpairs, of a solution that is known to be classified."""
        assert self.morse is not None
        return self.morse

    def classified(
        self, functional: Functional, *, min_positive: int = 1, tol: float = ACCURATE
    ) -> "Solution":
        """The solution with its spectrum; the arguments are those of `classify`."""
        x, correction = self.x, self.correction
        morse = classify(functional, x, min_positive=min_positive, tol=tol, correction=correction)
        return replace(self, morse=morse)


def tolerance(functional: Functional, x: Array) -> float:
    """The largest Newton correction, in the maximum norm, with which a state is accepted."""
    return OPTIONS.rtol * float(functional.space.oscillations(x).max()) + _rounding(functional, x)


def accept(
    functional: Functional,
    found: Iterate,
    *,
    system: System | None = None,
    kernel: Array | None = None,
    row: Row | None = None,
    finish: Callable[[Array], Iterate] | None = None,
) -> Solution:
    """Verify a solver's iterate, after Newton corrections if it is not yet accurate enough.

    Args:
        system: The discrete equations, if they are not the functional's own E'(x) = 0.
        kernel: Modes along which the Hessian is known to be singular, as at a fold.
        row: The iterate's row, if it is known.
        finish: Solves to full precision, for an iterate that was only meant to be near.

    Raises:
        ConvergenceError: If no solution lies near.
    """
    refitted = functional.refitted(found.x)
    equations, start = system or refitted, refitted.project(found.x)
    if refitted.space.max_norm(start - found.x) <= _rounding(refitted, start):
        start = found.x
    kernel = np.empty((0, len(start))) if kernel is None else kernel
    result = _simplified_newton(refitted, equations, start, kernel)
    if result is None and finish is not None:
        log_fallback("the solver goes on to full precision before the acceptance test")
        with suppress(ConvergenceError):
            start = finish(start).x
            result = _simplified_newton(refitted, equations, start, kernel)
    if result is None and system is None and not len(kernel):
        radius = OPTIONS.max_correction * refitted.metric.norm(start)
        if root := nearby_or_equal_energy_root(refitted, start, 0.0, radius):
            log_fallback("a damped Newton iteration before the acceptance test")
            start, result = root.x, _simplified_newton(refitted, equations, root.x, kernel)
    result = result or _test_modulo_null_modes(refitted, equations, start, kernel)
    x, correction, determined = result
    error = max(functional.space.max_norm(correction), _rounding(functional, x))
    if row is None or anywhere(functional.comm, x != found.x):
        residual = (system or functional).metric.dual_norm(equations.gradient(x))
        row = describe(functional, Iterate(x, residual, found.steps))
    return Solution(x, correction, error, functional.space.oscillations(x), row, determined)


class _Passed(NamedTuple):
    x: Array
    correction: Array
    determined: bool = True


def _rounding(functional: Functional, x: Array) -> float:
    offset = float(np.abs(functional.space.origin).max())
    return OPTIONS.norm_rtol * functional.space.peak(x) + OPTIONS.rounding * offset


def _simplified_newton(
    functional: Functional, system: System, x: Array, fixed: Array, slack: float = 0.0
) -> _Passed | None:
    """The first iterate of the simplified Newton method that passes, if the corrections contract.

    The corrections are L²-orthogonal to the modes `fixed`, and `slack` is added to the tolerance.
    """
    rows = functional.mass @ fixed if len(fixed) else fixed
    solve, previous, previous_was_small = None, math.inf, False
    for _ in range(OPTIONS.max_steps):
        if not anywhere(functional.comm, residual := system.gradient(x)):
            return _Passed(x, residual)
        fresh = solve is None
        try:
            if not (len(rows) or functional.constraints.is_smooth):
                # The active set may change, so no Jacobian is reused.
                correction = system.newton_step(x, residual)
            else:
                if solve is None:
                    solve = system.linearized(x, OPTIONS.shift if len(rows) else 0.0)
                    solve = BorderedSolver(functional.comm, solve, rows) if len(rows) else solve
                correction = solve(residual)
        except ConvergenceError:
            return None
        size = functional.space.max_norm(correction)

        if size <= tolerance(functional, x) + slack:
            norm = system.metric.dual_norm(residual)
            if previous_was_small or system.is_solved(x, norm, OPTIONS.small_residual):
                return _Passed(x, correction)
            # The Hessian may change within the correction, as at the edge of a penalty.
            solve, previous, previous_was_small = None, math.inf, True
        else:
            if size > OPTIONS.max_correction * functional.space.peak(x):
                if _is_nearly_zero_root(functional, system, x):
                    return _Passed(np.zeros_like(x), np.zeros_like(x))
                if size > OPTIONS.multiple_root * functional.amplitude:
                    return None
            contraction = OPTIONS.min_contraction if fresh else OPTIONS.reuse_contraction
            if not size <= contraction * previous:
                if fresh:
                    return None
                solve = None
                continue
            previous, previous_was_small = size, False

        if not is_admissible(system, x := system.retract(x - correction)):
            return None
    return None


def _is_nearly_zero_root(functional: Functional, system: System, x: Array) -> bool:
    """Whether x = 0 is a root, and near; no relative test can pass on the way to it."""
    near = functional.space.peak(x) <= OPTIONS.multiple_root * functional.amplitude
    return near and vanishes_at_zero(system, len(x))


def _test_modulo_null_modes(
    functional: Functional, system: System, x: Array, kernel: Array
) -> _Passed:
    """Stage 4: the test at a singular Hessian."""
    morse = classify(functional, x, tol=DIRECTION_TOL)
    scale = max(*functional.space.oscillations(x), max_norm_scale(functional, x))
    explained = kernel if len(kernel) else morse.symmetry_modes
    attempts = [(explained, OPTIONS.rounding, True), (explained, OPTIONS.multiple_root, True)]
    if len(morse.null_modes) > len(explained):
        attempts.append((morse.null_modes, OPTIONS.rounding, False))
    for fixed, slack, determined in attempts:
        if (result := _simplified_newton(functional, system, x, fixed, slack * scale)) is None:
            continue
        residual = system.metric.dual_norm(system.gradient(result.x))
        allowed = OPTIONS.small_residual * norm_scale(functional, result.x)
        if len(fixed):
            # A mesh breaks a symmetry by a residual of the order of its error.
            estimate = root_sum(functional.comm, functional.error_indicators(result.x))
            allowed += OPTIONS.null_residual * estimate
        if residual <= allowed or system.is_solved(result.x, residual, 0.0):
            return result._replace(determined=determined)
    raise ConvergenceError(
        "The iteration ended at a state that is no solution: its residual looks small, but its "
        "Newton correction is not. The energy may be singular or not smooth there. Try another "
        "guess, or minimize if a minimum is wanted.",
        x,
    )
