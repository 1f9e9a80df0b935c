"""Finite elements with interpolated coefficients: F'(u) is replaced by its nodal interpolant."""

from typing import TYPE_CHECKING

from petsc4py import PETSc

import ufl
from dolfinx import fem

from ...algebra.linear import Solve
from ...algebra.metric import Metric
from ...algebra.operators import Operator
from ...core.functional import System
from ...energy.density import Density
from ...energy.expressions import Expression
from ...energy.problem import require_local_second_order
from ...support.parallel import Array
from .forms import Form

if TYPE_CHECKING:
    from .functional import FiniteElements


class InterpolatedSystem(System):
    """The equations Q u + M F'(u) = 0, which are the gradient of no energy."""

    def __init__(self, galerkin: "FiniteElements") -> None:
        problem = galerkin.problem
        if problem.components > 1 or galerkin.constraints.names or not galerkin.density.semilinear:
            raise ValueError(
                "interpolated=True needs a scalar field and no mean, constraints, gradient terms "
                "or surface terms."
            )
        require_local_second_order(problem, "interpolated=True", "Leave that out.")
        self._galerkin, self._space = galerkin, galerkin.space
        self.comm, self.petsc_options = galerkin.comm, galerkin.petsc_options
        self._inputs = problem.terms.inputs_at(problem.function_space.tabulate_dof_coordinates().T)
        self._interpolant = fem.Function(problem.function_space)
        self._load = Form(problem, _load, problem.function_space, load=self._interpolant)

    @property
    def metric(self) -> Metric:
        return self._galerkin.metric

    def norm(self, x: Array) -> float:
        return self._galerkin.norm(x)

    def retract(self, x: Array) -> Array:
        return self._galerkin.retract(x)

    def is_solved(self, x: Array, residual: float, rtol: float) -> bool:
        return self._galerkin.is_solved(x, residual, rtol)

    def gradient(self, x: Array) -> Array:
        """The residual; boundary nodes contribute to the interpolant."""
        self._interpolant.x.array[:] = self._nodal(1, x)
        return self._galerkin.quadratic.of(x) + self._space.layout.restrict(self._load.vector())

    def linearized(self, x: Array, shift: float = 0.0) -> Solve:
        return self.solver_for(self.jacobian(x).plus(shift, self._galerkin.scales.metric_matrix))

    def solver_for(self, matrix: Operator) -> Solve:
        """An LU factorisation of a matrix like the Jacobian."""
        return self._galerkin.solvers.direct(matrix, kind="lu")

    def jacobian(self, x: Array) -> Operator:
        """Q + M diag F''(u), which is not symmetric."""
        mat = self._galerkin.mass.mat.copy()
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, False)
        second = mat.createVecRight()
        second.array_w[:] = self._space.layout.select(self._nodal(2, x))
        mat.diagonalScale(R=second)
        return Operator(mat).plus(1.0, self._galerkin.quadratic)

    def _nodal(self, order: int, x: Array) -> Array:
        density, u = self._galerkin.density, self._space.dofs(x)
        return density.pointwise(order)(self._inputs | {density.u: u}, u.shape)


def _load(density: Density, load: Expression) -> ufl.Form:
    return load * ufl.TestFunction(density.space) * ufl.dx
