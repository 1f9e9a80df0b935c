"""A sparse Hessian on the variations that constraints at the nodes allow. All is collective."""

from functools import cache, cached_property

import numpy as np

from ...algebra.eigen import ACCURATE, Eigenproblem
from ...algebra.linear import BorderedSolver, Solve
from ...algebra.metric import Metric
from ...algebra.operators import Operator
from ...algebra.solvers import Solvers
from ...geometry.fields import Field
from ...support.parallel import Array, dot, largest
from .sparse import SparseDiscretization, SparseHessian

# The directions that are left out get eigenvalues of this multiple of the largest true one.
_BEYOND = 1e3


class Restricted[F: SparseDiscretization](SparseHessian[F]):
    """Π H Π on the range of the projection Π; see algebra/tangents.py. `matrix` is H itself.

    It comes before a kind of `SparseHessian` among the bases of a class.
    """

    def __init__(self, functional: F, x: Array) -> None:
        self._force, constraints = functional.force(x), functional.constraints
        self._tangents = constraints.tangent_space(x, self._force)
        self._rows = self._tangents.project(constraints.gradients(x))
        super().__init__(functional, x)  # type: ignore[call-arg]
        self.size = max(functional.space.size - self._tangents.codimension - len(self._rows), 0)

    def _assembled(self, ramp: float) -> Operator:
        matrix = super()._assembled(ramp)  # type: ignore[safe-super]
        curvature = self._functional.constraints.curvature(self._x, self._force)
        return matrix if curvature is None else matrix.plus_diagonal(curvature)

    def __matmul__(self, v: Array) -> Array:
        return self._tangents.project(self.matrix @ self._tangents.project(v))

    @cached_property
    def metric(self) -> Metric:
        functional, tangents = self._functional, self._tangents
        matrix = functional.scales.metric_matrix

        @cache
        def solver() -> Solve:
            if not self.size:
                return np.zeros_like
            # A smooth field of tangent planes hardly changes the inverse; an active set does.
            solve = functional.metric.riesz
            if not functional.constraints.is_smooth:
                solve = functional.solvers.preconditioner(self._restricted(matrix))
            solve = tangents.confined(solve)
            return BorderedSolver(functional.comm, solve, self._rows) if len(self._rows) else solve

        return Metric(functional.comm, matrix, lambda r: solver()(r), self._rows)

    def tangent(self, v: Array) -> Array:
        v = self._tangents.project(v)
        if not (self.size and len(self._rows)):
            return v * bool(self.size)
        comm, normals = self._functional.comm, self._normals
        weights = np.linalg.solve(dot(comm, self._rows, normals), dot(comm, self._rows, v))
        return v - weights.T @ normals

    def inertia(self, shift: float) -> int | None:
        return super().inertia(shift) if self.size else 0

    def likely_index(self) -> int:
        return super().likely_index() if self.size else 0

    def eigenpairs(
        self, k: int, tol: float = ACCURATE, near: tuple[float, Array] | None = None
    ) -> tuple[Array, Array]:
        if not self.size:
            return np.empty(0), self._x[None][:0]
        values, modes = super().eigenpairs(min(k, self.size), tol, near)
        return values, self._tangents.project(modes)

    def solver_for(self, matrix: Operator) -> Solve:
        if not self.size:
            return np.zeros_like
        solve = self._solvers.indefinite(self._restricted(matrix), self._preconditioner)
        return self._tangents.confined(solve)

    def solve_if_definite(self, residual: Array, shift: float) -> Array | None:
        if not self.size:
            return 0 * residual
        matrix = self._restricted(self._functional.regularised(self._step_matrix, shift))
        right, metric = self._tangents.project(residual), self._functional.scales.metric_matrix
        step = self._solvers.if_definite(matrix, right, metric, self._preconditioner)
        return None if step is None else self._tangents.project(step)

    def factorize(self) -> tuple[Solve, int | None]:
        matrix = self._functional.regularised(self.matrix)
        if not (self.size and self.counted):
            return self.solver_for(matrix), None if self.size else 0
        solve, negative = self._solvers.counting(self._restricted(matrix))
        return self._tangents.confined(solve), negative

    def error_bounds(self, values: Array, modes: Array, field: Field = None) -> Array:
        if self._functional.constraints.is_smooth or not self._tangents.codimension:
            return super().error_bounds(values, modes, field)
        # No finer space is asked, since a free boundary jumps from node to node.
        bounds = []
        for value, mode in zip(values, modes, strict=True):
            bounds.append(self._bound_interval(value, mode)[1])
            if value > bounds[-1]:
                break
        return np.array(bounds)

    def error(self, value: float, mode: Array) -> float:
        """A free boundary is off by up to half a cell, which is what one step of Jacobi's frees."""
        if self._functional.constraints.is_smooth:
            return super().error(value, mode)
        image = self.matrix @ mode
        reactions = image - self._tangents.project(image)
        moved = dot(self._functional.comm, reactions, reactions / self._diagonal)
        return super().error(value, mode) + float(moved) / self.options.safety

    def _forms_of(self, modes: Array) -> Array:
        return self._tangents.project(super()._forms_of(modes))

    def _restricted(self, matrix: Operator) -> Operator:
        return self._tangents.restricted(matrix, self._diagonal)

    @cached_property
    def _diagonal(self) -> Array:
        return self._functional.scales.metric_matrix.diagonal()

    @cached_property
    def _normals(self) -> Array:
        return self._tangents.confined(self._functional.metric.riesz)(self._rows)

    @property
    def _preconditioner(self) -> Solve:
        return self._tangents.completed(self.metric.riesz, self._diagonal)

    @cached_property
    def _solvers(self) -> Solvers:
        return self._functional.solvers.without_hierarchy().bordered(self._rows)

    @cached_property
    def _eigenproblem(self) -> Eigenproblem:
        functional, least = self._functional, self._least_eigenvalue()
        entries = np.abs(self.matrix.diagonal()) + self._diagonal
        top = _BEYOND * largest(functional.comm, entries / functional.mass.diagonal())
        mass = self._tangents.restricted(functional.mass, self._diagonal / top)
        noise, floor = functional.random_residual, functional.scales.floor
        matrix = self._restricted(self.matrix)
        return Eigenproblem(matrix, mass, self._solvers, self.metric, noise, least, floor)
