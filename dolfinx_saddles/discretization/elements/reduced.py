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
        self,
        eigenvalues: Array,
        mass_term: float,
        functional: "FiniteElements",
        base: Array,
        modes: Array,
    ) -> None:
        super().__init__(eigenvalues, mass_term)
        self._functional, self._base, self._modes = functional, base, modes
        self.is_constrained = functional.constraints.is_nonlinear

    def leading(self, count: int) -> "AssembledSubspace":
        values, modes = self.eigenvalues[:count], self._modes[:count]
        return AssembledSubspace(values, self.mass_term, self._functional, self._base, modes)

    @cached_property
    def amplitude(self) -> float:
        return self._functional.amplitude * math.sqrt(self._functional.volume)

    def is_genuine(self, x: Array) -> bool:
        """Whether a finer quadrature has the root too; each rule has spurious roots of its own."""
        return self.metric.dual_norm(self._finer.gradient(x)) <= _CONFIRMED * self.metric.norm(x)

    @cached_property
    def _finer(self) -> "AssembledSubspace":
        problem = self._functional.problem.replace(
            quadrature_degree=self._functional.density.quadrature_degree + 2
        )
        finer = self._functional.alike(problem, self._functional.space.layout)
        return AssembledSubspace(self.eigenvalues, self.mass_term, finer, self._base, self._modes)

    def value(self, x: Array) -> float:
        return self._functional.value(self._state(x))

    def gradient(self, x: Array) -> Array:
        gradient = self._unconstrained_gradient(x)
        if not self.is_constrained:
            return gradient
        return gradient - self._multipliers(x, gradient) @ self._constraints(x)[1]

    def hessian_matrix(self, x: Array) -> Array:
        functional, state = self._functional, self._state(x)
        matrix = functional.potential_hessian(state).plus(1.0, functional.quadratic)
        if not self.is_constrained:
            return dot(functional.comm, self._modes, matrix @ self._modes)
        weights = self._multipliers(x, self._unconstrained_gradient(x))
        matrix = matrix.plus(-1.0, functional.integrals.constraint_hessian(state, weights))
        # Only the tangent space counts, so the directions across it are simply made stiff.
        normals = np.linalg.qr(self._constraints(x)[1].T)[0]
        across = normals @ normals.T
        along = np.eye(len(x)) - across
        projected = dot(functional.comm, self._modes, matrix @ self._modes)
        return along @ projected @ along + np.max(self.weights) * across

    def linearized(self, x: Array, shift: float = 0.0) -> Solve:
        solve = super().linearized(x, shift)
        return (
            BorderedSolver(self.comm, solve, self._constraints(x)[1])
            if self.is_constrained
            else solve
        )

    def retract(self, x: Array) -> Array:
        if not self.is_constrained:
            return x
        targets = self._functional.constraints.targets
        return retract(self.comm, x, targets, self._constraints, self.metric.riesz)

    def _state(self, x: Array) -> Array:
        return self._base + x @ self._modes

    def _unconstrained_gradient(self, x: Array) -> Array:
        gradient = self._functional.unconstrained_gradient(self._state(x))
        return dot(self._functional.comm, self._modes, gradient)

    def _constraints(self, x: Array) -> tuple[Array, Array]:
        values, rows = self._functional.integrals.constraint_integrals(self._state(x))
        return values, dot(self._functional.comm, rows, self._modes)

    def _multipliers(self, x: Array, gradient: Array) -> Array:
        rows = self._constraints(x)[1]
        return multipliers(self.comm, rows, self.metric.riesz(rows), gradient)
