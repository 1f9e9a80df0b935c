"""Folds and branch points as regular roots of minimally augmented systems. Collective.

Eliminating the complement of the kernel leaves the reduced equations σ(a, λ) = 0 for the kernel's
amplitudes a. With g = trace ∂σ/∂a,

    a fold solves           σ = 0,      g = 0,
    a branch point solves   ∂σ/∂λ = 0,  g = 0.

What remains of σ at a root of the second system is the imperfection of Moore, "The numerical
treatment of non-trivial bifurcation points". Unless it is zero, the branch point is unfolded.
"""

import math
from dataclasses import replace

import numpy as np

from ...algorithms.iterations.arclength import Linearization
from ...support.errors import ConvergenceError
from ...support.parallel import Array, dot
from ..options import OPTIONS
from ..stepping.bordered import DeflatedSolver
from ..stepping.eigenspace import CriticalEigenspace
from ..stepping.state import ContinuationState, WarmStart

NAMES = {"fold": "fold", "branch": "branch point"}


class AugmentedSystem:
    """The equations of an event, linearised at one point.

    Args:
        start: Its kernel is followed to this point.
        symmetries: The number of symmetry modes of the branch that leads here.
    """

    def __init__(self, start: WarmStart, point: Array, symmetries: int = 0) -> None:
        eigenspace, solve = start.eigenspace_at(point)
        system, at, hessian = eigenspace.system, eigenspace.at, eigenspace.hessian
        self.eigenspace = eigenspace.with_kernel(_kernel(eigenspace, start, symmetries))
        kernel, symmetry = self.eigenspace.kernel_modes, eigenspace.symmetry.vectors
        self.solver = DeflatedSolver(system, at, solve, hessian, kernel, symmetry, order=2)

    def linearization(self, kind: str) -> Linearization:
        """Newton's correction, and with two parameters the direction of the event's curve."""
        solver, count = self.solver, self.eigenspace.multiplicity
        system, at, reduced = solver.system, solver.at, solver.reduced
        modes, parameters = list(solver.basis[:count]), list(solver.basis[count:])
        correction = -solver.complement(at.residual)
        # F'' is symmetric in three arguments, so its values on the modes also give the effect of
        # the correction on the complement.
        weights = correction / (system.units[0] ** 2 * solver.scale)
        squares = np.sum([system.second_derivative(at, mode) for mode in modes], axis=0)
        mixed = [np.array([system.second_derivative(at, m, p) for m in modes]) for p in parameters]
        trace = [*reduced(squares), *(np.trace(reduced(rows)) for rows in mixed)]
        trace.append(np.trace(solver.jacobian) + dot(system.comm, squares, weights))
        if kind == "fold":
            rows = np.column_stack([solver.jacobian, reduced(at.residual)])
        else:
            first, *others = parameters
            second = [system.second_derivative(at, first, p) for p in (None, *others)]
            values = solver.jacobian[:, count] + dot(system.comm, mixed[0], weights)
            rows = np.column_stack([reduced(mixed[0]), reduced(np.array(second)).T, values])
        table = np.vstack([rows, trace])
        if not np.isfinite(table).all():
            raise ConvergenceError("The energy has no third derivative here.")
        matrix, cutoff = table[:, :-1], OPTIONS.zero_eigenvalue
        step = np.linalg.lstsq(matrix, -table[:, -1], cutoff)[0] @ solver.basis
        direction = np.linalg.svd(matrix)[2][-1] @ solver.basis
        return Linearization(at.point, system.direction(correction) + step, direction)

    def moved(self, point: Array) -> "AugmentedSystem":
        """Move to a point so near that the modes stay, and the kernel's mean eigenvalue is zero."""
        at = self.eigenspace.system.evaluate(point)
        modes, kernel = self.eigenspace.modes, self.eigenspace.kernel
        modes = modes._replace(values=modes.values - kernel * modes.values[kernel].mean())
        self.eigenspace = replace(self.eigenspace, at=at, modes=modes)
        return self

    @property
    def is_singular(self) -> bool:
        """Whether the mean of the kernel's eigenvalues is zero to the solvers' precision."""
        kernel = self.eigenspace.kernel_modes
        return bool(abs(kernel.values.mean()) <= kernel.zero.max())

    @property
    def imperfection(self) -> float:
        """The norm of the dimensionless reduced residual σ, beyond rounding."""
        residual_norm = np.linalg.norm(self.solver.reduced(self.eigenspace.at.residual))
        return max(float(residual_norm) - self.solver.rounding, 0.0)

    @property
    def is_unfolded(self) -> bool:
        """Whether the imperfection shapes the curves on a scale that steps could resolve.

        Near another small eigenvalue μ steps are short: amplitudes a are of the order √μ there,
        and so the residuals μ a are of the order μ^(3/2).
        """
        eigenspace = self.eigenspace
        others = eigenspace.modes.values[~eigenspace.kernel & (eigenspace.modes.signs != 0)]
        gap = np.abs(others).min(initial=self.solver.scale) / self.solver.scale
        return bool(self.imperfection > OPTIONS.max_imperfection * gap**1.5)

    def state(self, kind: str, tangent: Array) -> ContinuationState:
        """The point as an event on a curve with this tangent."""
        tangent = tangent / self.eigenspace.system.length(tangent)
        return ContinuationState(self.eigenspace, tangent, 0 * self.eigenspace.modes.values, kind)


class UnfoldedError(ConvergenceError):
    """No curve passes through the root of the equations of a branch point, which is `last`."""


def augmented_root(start: WarmStart, guess: Array, kind: str, reach: float) -> AugmentedSystem:
    """Solve the equations of an event by Newton's method, whatever the imperfection is.

    Raises:
        ConvergenceError: If there is no root within the length `reach` of the guess.
    """
    system, symmetries = start.system, len(start.symmetry)
    point, previous = guess, math.inf
    for remaining in reversed(range(OPTIONS.max_newton_steps)):
        augmented = AugmentedSystem(start, point, symmetries)
        point, correction, _ = augmented.linearization(kind)
        size = system.length(correction)
        stalled = size > 0.95 * previous or not remaining
        if augmented.is_singular and size <= OPTIONS.zero_eigenvalue:
            return augmented.moved(point + correction)
        if augmented.is_singular and stalled:
            return augmented
        start, point, previous = WarmStart.of(augmented.eigenspace), point + correction, size
        # A factorisation that is released lends its symbolic part to the next.
        del augmented
        if stalled or not system.length(point - guess) <= reach:
            break
    raise ConvergenceError(f"Newton's method finds no {NAMES[kind]} here.")


def locate(
    start: WarmStart, guess: Array, tangent: Array, kind: str, reach: float
) -> ContinuationState:
    """The event near a guess, at which the kernel of `start` becomes singular.

    Raises:
        ConvergenceError: If there is none within `reach`; an `UnfoldedError` if it is unfolded.
    """
    return _on_a_curve(augmented_root(start, guess, kind, reach), kind).state(kind, tangent)


class EventCurve:
    """The curve of a fold or a simple branch point in two parameters; an `ImplicitCurve`."""

    def __init__(self, start: WarmStart, normal: Array) -> None:
        self._start, self._normal, self.product = start, normal, start.system.product
        self._kind = start.system.problem.tracked

    def linearized(self, point: Array, fresh: bool) -> Linearization:
        """See `Curve`."""
        augmented = AugmentedSystem(self._start, point)
        self._start = WarmStart.of(augmented.eigenspace)
        return augmented.linearization(self._kind)

    def state(self, point: Array) -> ContinuationState:
        """See `ImplicitCurve`."""
        augmented = _on_a_curve(AugmentedSystem(self._start, point), self._kind)
        tangent = augmented.linearization(self._kind).direction
        return augmented.state("", tangent * math.copysign(1, self.product(tangent, self._normal)))


def _on_a_curve(augmented: AugmentedSystem, kind: str) -> AugmentedSystem:
    """Return a root of the augmented system, unless it fails to solve the problem itself."""
    if augmented.is_unfolded:
        message = f"The {NAMES[kind]} unfolds: a residual remains in its kernel."
        raise UnfoldedError(message, augmented.eigenspace.at.point)
    return augmented


def _kernel(eigenspace: CriticalEigenspace, start: WarmStart, symmetries: int) -> Array:
    """A mask of the successors of a start's kernel, and of the eigenvalues that equal theirs.

    Where an orbit shrinks to a point its modes join the kernel. A mesh that lacks the symmetry
    splits their eigenvalue, so there equality is meant within the discretization error.
    """
    modes = eigenspace.modes
    followed = start.modes.vectors[start.kernel]
    lost = max(len(start.symmetry) - eigenspace.symmetry.number, 0)
    overlaps = eigenspace.overlaps(np.vstack([followed, start.symmetry]) if lost else followed)
    successors = np.argsort(-overlaps.sum(axis=1), kind="stable")[: len(followed) + lost]
    if not len(successors) or overlaps[successors].sum(axis=1).min() < OPTIONS.min_overlap / 2:
        raise ConvergenceError("The kernel is no longer among the modes nearest zero.")
    width = OPTIONS.multiple_eigenvalue * modes.scales[successors[0]]
    if eigenspace.symmetry.number < symmetries:
        most = OPTIONS.small_eigenvalue * modes.scales[successors[0]]
        width += min(eigenspace.error(successors[0]), most)
    return np.abs(modes.values[:, None] - modes.values[successors]).min(axis=1) <= width
