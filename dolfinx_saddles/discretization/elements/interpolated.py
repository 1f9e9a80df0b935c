"""Finite elements with interpolated coefficients: F'(u) is replaced by its nodal interpolant."""

from petsc4py import PETSc

import ufl
from dolfinx import fem

from ...algebra.linear import Solve
from ...algebra.operators import Operator
from ...energy.density import Density
from ...energy.expressions import Expression
from ...support.parallel import Array
from . import FiniteElements
from .forms import Form


class Interpolated:
    """The equations Q u + M F'(u) = 0 for Newton's method. They are the gradient of no energy."""

    def __init__(self, space: FiniteElements) -> None:
        problem = space.problem
        if problem.components > 1 or space.constraints.names or not space.terms.density.semilinear:
            raise ValueError(
                "interpolated=True needs a scalar field and no mean, constraints, gradient terms "
                "or surface terms."
            )
        self._space, self.comm, self.options = space, space.comm, space.options
        self.metric, self.norm, self.solved = space.metric, space.norm, space.solved
        self.retracted = space.retracted
        self._inputs = space.terms.inputs_at(problem.function_space.tabulate_dof_coordinates().T)
        self._force = fem.Function(problem.function_space)
        self._load = Form(problem, _load, problem.function_space, force=self._force)

    def gradient(self, x: Array) -> Array:
        """The residual; boundary nodes contribute to the interpolant."""
        self._force.x.array[:] = self._nodal(1, x)
        return self._space.quadratic.of(x) + self._space.layout.restrict(self._load.vector())

    def linearized(self, x: Array, damping: float = 0.0) -> Solve:
        """A solver for the Jacobian plus `damping` times the metric."""
        return self.inverse(self.jacobian(x).plus(damping, self._space.scales.metric_matrix), x)

    def inverse(self, matrix: Operator, x: Array) -> Solve:
        """An LU factorisation."""
        return self._space.solvers.direct(matrix, kind="lu")

    def jacobian(self, x: Array) -> Operator:
        """The residual's derivative, which is not symmetric."""
        space = self._space
        mat = space.mass.mat.copy()
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, False)
        bend = mat.createVecRight()
        bend.array_w[:] = space.layout.select(self._nodal(2, x))
        mat.diagonalScale(R=bend)
        return Operator(mat).plus(1.0, space.quadratic)

    def _nodal(self, order: int, x: Array) -> Array:
        density, u = self._space.terms.density, self._space.dofs(x)
        return density.pointwise(order)(self._inputs | {density.u: u}, u.shape)


def _load(density: Density, force: Expression) -> ufl.Form:
    return force * ufl.TestFunction(density.space) * ufl.dx
