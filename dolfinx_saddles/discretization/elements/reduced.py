"""The Galerkin equations on a few functions, for any energy: each value takes an assembly."""

import math
from functools import cached_property

import numpy as np

from ...algebra.linear import Held, Solve
from ...algebra.manifold import multipliers, retract
from ...support.parallel import Array, dot
from ..modal import Modal, dense_solver
from . import FiniteElements

# With a finer rule, a true root's relative residual stays below this.
_CONFIRMED = 1e-2


class Reduced(Modal):
    """Provides `Small`, for the states `base` + coefficients · `modes`."""

    def __init__(self, space: FiniteElements, basis: Modal, base: Array, modes: Array) -> None:
        super().__init__(basis.eigenvalues, basis.mass_term, basis.options)
        self._space, self._base, self._modes, self.curved = space, base, modes, space.curved

    def leading(self, count: int) -> "Reduced":
        basis = Modal(self.eigenvalues[:count], self.mass_term, self.options)
        return Reduced(self._space, basis, self._base, self._modes[:count])

    @cached_property
    def amplitude(self) -> float:
        return self._space.amplitude * math.sqrt(self._space.volume)

    def is_reached(self, x: Array) -> bool:
        """Quadrature makes up roots where the energy oscillates or has a pole; another rule does
        not make up the same ones.
        """
        twin = Reduced(self._finer, self, self._base, self._modes)
        return self.metric.dual_norm(twin.gradient(x)) <= _CONFIRMED * self.metric.norm(x)

    @cached_property
    def _finer(self) -> FiniteElements:
        space = self._space
        degree = space.terms.density.quadrature_degree + 2
        return space.alike(space.problem.replace(quadrature_degree=degree), space.layout)

    def energy(self, x: Array) -> float:
        return self._space.energy(self._state(x))

    def gradient(self, x: Array) -> Array:
        gradient = self._force(x)
        return (
            gradient - self._multipliers(x, gradient) @ self._held(x)[1]
            if self.curved
            else gradient
        )

    def hessian(self, x: Array) -> Array:
        space, state = self._space, self._state(x)
        matrix = space.stiffening(state).plus(1.0, space.quadratic)
        if not self.curved:
            return dot(space.comm, self._modes, matrix @ self._modes)
        weights = self._multipliers(x, self._force(x))
        matrix = matrix.plus(-1.0, space.forms.constraint_hessian(state, weights))
        # Only the tangent space counts, so the directions across it are simply made stiff.
        normals = np.linalg.qr(self._held(x)[1].T)[0]
        across = normals @ normals.T
        along = np.eye(len(x)) - across
        whole = dot(space.comm, self._modes, matrix @ self._modes)
        return along @ whole @ along + np.max(self.eigenvalues + self.mass_term) * across

    def linearized(self, x: Array, damping: float = 0.0) -> Solve:
        solve = dense_solver(self, self.hessian(x), damping)
        return Held(self.comm, solve, self._held(x)[1]) if self.curved else solve

    def retracted(self, x: Array) -> Array:
        if not self.curved:
            return x
        return retract(self.comm, x, self._space.constraints.targets, self._held, self.metric.riesz)

    def _state(self, x: Array) -> Array:
        return self._base + x @ self._modes

    def _force(self, x: Array) -> Array:
        space, state = self._space, self._state(x)
        return dot(space.comm, self._modes, space.quadratic.of(state) + space.force(state))

    def _held(self, x: Array) -> tuple[Array, Array]:
        values, rows = self._space.forms.constraint_integrals(self._state(x))
        return values, dot(self._space.comm, rows, self._modes)

    def _multipliers(self, x: Array, force: Array) -> Array:
        rows = self._held(x)[1]
        return multipliers(self.comm, rows, self.metric.riesz(rows), force)
