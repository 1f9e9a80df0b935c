"""The linearised equations H δx + F_λ δλ = -F, solved by deflated block elimination.

H is inverted only on the complement of its nearly singular modes. What remains is a small dense
system for their amplitudes and the parameters, so the solve is stable at folds and branch points.
See Chan, "Deflation techniques and block-elimination algorithms for solving bordered singular
systems". Everything here is collective.
"""

import numpy as np

from ...algebra.linear import BorderedSolver, Solve
from ...discretization.base import DiscreteHessian
from ...support.parallel import Array, dot
from ..options import OPTIONS
from .eigenspace import Modes
from .system import Evaluation, ExtendedSystem


class DeflatedSolver:
    """The linearisation at one point, reduced to some modes and the parameters.

    Args:
        solve: Inverts the Hessian, or a slightly shifted one.
        hessian: Needed only if there are `deflated` modes.
        symmetry: Modes to which all corrections are orthogonal; this is the phase condition.
        order: The order of the difference quotients for F_λ.

    Attributes:
        basis: The directions along which the equations on the complement stay solved: one for each
            deflated mode, and then one for each parameter. Each is scaled with its unit.
        tests: The rows whose products with a residual are the dimensionless reduced equations.
        jacobian: The derivative of those equations along the `basis`.
        scale: The eigenvalue by which the reduced equations are divided.
        rounding: The reduced equations' rounding error.
    """

    def __init__(
        self,
        system: ExtendedSystem,
        at: Evaluation,
        solve: Solve,
        hessian: DiscreteHessian | None,
        deflated: Modes,
        symmetry: Array,
        *,
        order: int,
    ) -> None:
        self.system, self.at, self._hessian = system, at, hessian
        modes, (unit, *units) = deflated.vectors, system.units
        borders = np.vstack([modes, symmetry])
        if len(borders):
            solve = BorderedSolver(system.comm, solve, system.mass @ borders)
        self._solve = solve
        derivatives = [system.parameter_derivative(at, i, order) for i in range(len(units))]
        dx, rates = (np.array(rows) * np.c_[units] for rows in zip(*derivatives, strict=True))
        self.basis = dx - system.direction(self.complement(rates))
        self.tests, self.jacobian = modes, np.empty((0, len(units)))
        self.scale, self.rounding = 1.0, 0.0
        if deflated.number and hessian is not None:
            modes = hessian.tangent(modes)
            modes = modes - self.complement(hessian @ modes)
            self.scale = scale = deflated.scales.max()
            self.basis = np.vstack([system.direction(unit * modes), self.basis])
            self.tests = modes / (unit * scale)
            self.jacobian = self.reduced(np.vstack([unit * (hessian @ modes), rates])).T
            size = system.rms + np.abs(at.functional.space.origin).max()
            self.rounding = hessian.rounding(modes).max() / scale * size / system.rms
            last_digits = np.spacing(np.abs(system.values(at.point))) / units
            self.rounding += float(np.abs(self.jacobian[:, len(modes) :] @ last_digits).max())

    def complement(self, residual: Array, *, refine: bool = True) -> Array:
        """H⁻¹ residual on the complement of the deflated and the symmetry modes."""
        first = self._solve(residual)
        if self._hessian is None or not refine:
            return first
        # One step of iterative refinement regains the digits that a singular matrix loses.
        return first + self._solve(residual - self._hessian @ first)

    def reduced(self, residual: Array) -> Array:
        """The reduced equations of a residual, or of each row of a block of them."""
        return dot(self.system.comm, residual, self.tests)

    def correction(self, residual: Array) -> Array:
        """A Newton correction; any multiple of the tangent may be added to it.

        A reduced equation that holds to rounding is not corrected, since along a mode with a zero
        eigenvalue the correction would be a quotient of two rounding errors.
        """
        correction = -self.system.direction(self.complement(residual))
        if not len(self.tests):
            return correction
        left, singular_values, right = np.linalg.svd(self.jacobian, full_matrices=False)
        defects = self.reduced(residual) @ left
        steps = np.where(np.abs(defects) > self.rounding, defects / singular_values, 0.0)
        return correction - steps @ right @ self.basis

    def tangent(self, direction: Array) -> Array:
        """A null vector of (H, F_λ); if there are several, the one nearest to `direction`."""
        if not len(self.tests):
            return self.basis[-1]
        zero = OPTIONS.zero_eigenvalue + self.rounding / OPTIONS.difference_step
        _, singular_values, right = np.linalg.svd(self.jacobian)
        null = right[int(np.sum(singular_values > zero)) :]
        if len(null) == 1:
            return null[0] @ self.basis
        # The coefficients are combined first, so that λ gets the same rounding on all ranks.
        products = [self.system.product(direction, row) for row in self.basis]
        return null.T @ (null @ products) @ self.basis
