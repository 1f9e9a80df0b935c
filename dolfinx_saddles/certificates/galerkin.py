"""The Galerkin equations at a high degree, where matrix products are faster than compiled forms."""

import math
from functools import cached_property

import numpy as np
from dolfinx import fem

from ..algebra.linear import REGULARISED, Solve
from ..algebra.metric import Metric
from ..algebra.operators import Operator
from ..algebra.petsc_options import PetscOptions
from ..core.functional import System
from ..discretization.elements.layout import Layout
from ..energy.problem import Problem
from ..geometry.fields import Field, interpolate
from ..geometry.functions import new_function
from ..support.parallel import Array
from .options import TUNING
from .semilinear import SemilinearProblem, check_boundary
from .simplices import Piecewise, Simplices, assembled


class Galerkin(System):
    """The Galerkin equations of the problem, assembled in NumPy. All is collective."""

    def __init__(self, pde: SemilinearProblem, problem: Problem, options: PetscOptions) -> None:
        # A predicate that selects all facets of the first mesh may miss refined ones.
        check_boundary(problem)
        self.pde, self.problem, self.petsc_options = pde, problem, options
        self.simplices, self.comm = Simplices(problem.mesh, pde.scaling), problem.terms.comm
        self._layout = Layout.of(problem.terms)
        self._element = problem.function_space.element.basix_element
        self._nodes = problem.function_space.dofmap.list[: self.simplices.count]
        self.solvers = self.simplices.solvers(len(self._layout.node), options)
        self._factorisation: tuple[float, Solve] | None = None
        self._last = math.inf
        self._contracting = True

    def state(self, field: Field) -> Array:
        """The unknowns of a field's interpolant."""
        space = self.problem.function_space
        if isinstance(field, fem.Function):
            (u := new_function(space)).interpolate(field)
            field = u
        return self._layout.select(interpolate(field, space, "w"))

    def function(self, x: Array) -> fem.Function:
        """A vector of unknowns as a function."""
        u = new_function(self.problem.function_space)
        u.x.array[:] = self._layout.expand(x)
        return u

    def piecewise(self, x: Array) -> Piecewise:
        """A vector of unknowns as a polynomial on each cell."""
        return Piecewise(self._element, self._layout.expand(x)[self._nodes])

    @cached_property
    def product(self) -> Operator:
        """The matrix of the energy's inner product."""
        return self._assembled(self._quadratic_blocks())

    @cached_property
    def metric(self) -> Metric:
        return Metric(self.comm, self.product, self.solvers.direct(self.product, definite=True))

    def gradient(self, x: Array) -> Array:
        w, rows = self.piecewise(x), np.empty(self._nodes.shape)
        for batch in self.simplices.batches(self._rule(TUNING.gradient_quadrature)):
            source = self.pde.potential.taylor(batch.values(w), batch.x, 1)[1]
            rows[batch.cells] = batch.weights * source @ batch.rule.values(self._element)
        local = np.bincount(self._nodes.ravel(), rows.ravel(), len(self._layout.numbers))
        return self.product @ x + self._layout.restrict(local.astype(float))

    def hessian(self, x: Array) -> Operator:
        """The matrix of E''(x)."""
        w, blocks = self.piecewise(x), self._quadratic_blocks()
        for batch in self.simplices.batches(self._rule(TUNING.hessian_quadrature)):
            half_d2f = self.pde.potential.taylor(batch.values(w), batch.x, 2)[2]
            table = batch.rule.values(self._element)
            for block, row in zip(blocks[batch.cells], 2 * batch.weights * half_d2f, strict=True):
                block += table.T * row @ table
        return self._assembled(blocks)

    def linearized(self, x: Array, shift: float = 0.0) -> Solve:
        reuse = self._contracting and not self.solvers.small
        if not reuse or self._factorisation is None or self._factorisation[0] != shift:
            self._factorisation = None
            matrix = self.hessian(x).plus(shift + REGULARISED, self.product)
            self._factorisation = shift, self.solvers.direct(matrix)
        return self._factorisation[1]

    def is_solved(self, x: Array, residual: float, rtol: float) -> bool:
        if residual != self._last:
            self._contracting = residual < TUNING.contraction * self._last
            self._last = residual
        attainable = TUNING.newton_rtol if self._contracting else TUNING.stalled_rtol
        return residual <= max(rtol, attainable) * self.norm(x)

    def _rule(self, multiple: int) -> int:
        degree = self.problem.degree
        return min(self.pde.potential.degree(degree), multiple * degree + 2)

    def _quadratic_blocks(self) -> Array:
        simplices = self.simplices
        rule = simplices.rule(2 * self.problem.degree)
        values, derivatives = rule.values(self._element), rule.derivatives(self._element)
        metrics = simplices.inverses @ simplices.inverses.swapaxes(1, 2)
        reference = (derivatives.swapaxes(1, 2) * rule.weights)[:, None] @ derivatives
        blocks = np.tensordot(metrics, reference)
        blocks += self.pde.reaction * values.T * rule.weights @ values
        blocks *= simplices.measures[:, None, None]
        return blocks

    def _assembled(self, blocks: Array) -> Operator:
        unknowns = self._layout.numbers[self._nodes, 0]
        return assembled(self.comm, unknowns, len(self._layout.node), blocks)
