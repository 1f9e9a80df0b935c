"""The energy on the span of a few functions, for any potential: each value takes an assembly."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...algebra.linear import BorderedSolver, Solve
from ...algebra.retraction import multipliers, retract
from ...algorithms.extension.eigenspaces import SubspaceEnergy
from ...support.parallel import Array, dot

if TYPE_CHECKING:
    from .functional import FiniteElements

# With a finer quadrature, the relative residual of a true root stays below this.
_CONFIRMED = 1e-2


class AssembledSubspace(SubspaceEnergy):
    """The Galerkin energy of the states `base` + coefficients · `modes`."""

    def __init__(
        self, values: Array, mass_term: float, full: "FiniteElements", base: Array, modes: Array
    ) -> None:
        super().__init__(values, mass_term)
        self._full, self._base, self._modes = full, base, modes
        self.is_constrained = full.constraints.is_nonlinear

    def leading(self, count: int) -> "AssembledSubspace":
        values, modes = self.eigenvalues[:count], self._modes[:count]
        return AssembledSubspace(values, self.mass_term, self._full, self._base, modes)

    @cached_property
    def amplitude(self) -> float:
        return self._full.amplitude * math.sqrt(self._full.volume)

    def is_genuine(self, x: Array) -> bool:
        """Whether a finer quadrature has the root too; each rule has spurious roots of its own."""
        return self.metric.dual_norm(self._finer.gradient(x)) <= _CONFIRMED * self.metric.norm(x)

    @cached_property
    def _finer(self) -> "AssembledSubspace":
        degree = self._full.density.quadrature_degree + 2
        problem = self._full.problem.replace(quadrature_degree=degree)
        finer = self._full.alike(problem, self._full.space.layout)
        return AssembledSubspace(self.eigenvalues, self.mass_term, finer, self._base, self._modes)

    def value(self, x: Array) -> float:
        return self._full.value(self._state(x))

    def gradient(self, x: Array) -> Array:
        gradient = self._unconstrained_gradient(x)
        if not self.is_constrained:
            return gradient
        return gradient - self._multipliers(x, gradient) @ self._constraints(x)[1]

    def hessian_matrix(self, x: Array) -> Array:
        full, state = self._full, self._state(x)
        matrix = full.potential_hessian(state).plus(1.0, full.quadratic)
        if not self.is_constrained:
            return dot(full.comm, self._modes, matrix @ self._modes)
        weights = self._multipliers(x, self._unconstrained_gradient(x))
        matrix = matrix.plus(-1.0, full.integrals.constraint_hessian(state, weights))
        # Only the tangent space counts, so the normal directions get a large eigenvalue.
        normals = np.linalg.qr(self._constraints(x)[1].T)[0]
        across = normals @ normals.T
        along = np.eye(len(x)) - across
        projected = dot(full.comm, self._modes, matrix @ self._modes)
        return along @ projected @ along + np.max(self.weights) * across

    def linearized(self, x: Array, shift: float = 0.0) -> Solve:
        solve = super().linearized(x, shift)
        if not self.is_constrained:
            return solve
        return BorderedSolver(self.comm, solve, self._constraints(x)[1])

    def retract(self, x: Array) -> Array:
        if not self.is_constrained:
            return x
        targets = self._full.constraints.targets
        return retract(self.comm, x, targets, self._constraints, self.metric.riesz)

    def _state(self, x: Array) -> Array:
        return self._base + x @ self._modes

    def _unconstrained_gradient(self, x: Array) -> Array:
        gradient = self._full.unconstrained_gradient(self._state(x))
        return dot(self._full.comm, self._modes, gradient)

    def _constraints(self, x: Array) -> tuple[Array, Array]:
        values, rows = self._full.integrals.constraint_integrals(self._state(x))
        return values, dot(self._full.comm, rows, self._modes)

    def _multipliers(self, x: Array, gradient: Array) -> Array:
        rows = self._constraints(x)[1]
        return multipliers(self.comm, rows, self.metric.riesz(rows), gradient)
