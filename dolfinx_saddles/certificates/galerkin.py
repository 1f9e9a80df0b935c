"""The discrete equations at a high degree, where products of matrices outrun compiled forms."""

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
from .simplices import Piecewise, Simplices, assembled
from .statement import Statement, check_boundary

# The relative residual that is solved, and that below which it may stall for rounding.
_PRECISION, _NEAR_ROUNDING = 1e-12, 1e-9
# A factorisation serves on while each step leaves only this share of the residual.
_FALLING = 0.1
# Quadrature is exact up to these multiples of the degree, for the gradient and for the Hessian.
_GRADIENT_RULE, _HESSIAN_RULE = 4, 3


class Galerkin(System):
    """The Galerkin equations of a statement, assembled in NumPy. All is collective."""

    def __init__(self, statement: Statement, problem: Problem, options: PetscOptions) -> None:
        # A predicate that held on all of the first facets may miss new ones.
        check_boundary(problem)
        self.statement, self.problem, self.petsc_options = statement, problem, options
        self.simplices, self.comm = Simplices(problem.mesh, statement.stretch), problem.terms.comm
        self._layout, self._element = (
            Layout(problem.terms),
            problem.function_space.element.basix_element,
        )
        self._nodes = problem.function_space.dofmap.list[: self.simplices.count]
        self.solvers = self.simplices.solvers(len(self._layout.node), options)
        self._kept: tuple[float, Solve] | None = None
        self._last = math.inf
        self._falling = True

    def state(self, field: Field) -> Array:
        """The unknowns of a field's interpolant."""
        space = self.problem.function_space
        if isinstance(field, fem.Function):
            (u := new_function(space)).interpolate(field)
            field = u
        return self._layout.select(interpolate(field, space, "w"))

    def function(self, x: Array) -> fem.Function:
        """A state as a function."""
        u = new_function(self.problem.function_space)
        u.x.array[:] = self._layout.expand(x)
        return u

    def piecewise(self, x: Array) -> Piecewise:
        """A state on each cell."""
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
        for batch in self.simplices.batches(self._rule(_GRADIENT_RULE)):
            force = self.statement.potential.taylor(batch.values(w), batch.x, 1)[1]
            rows[batch.cells] = batch.weights * force @ batch.rule.values(self._element)
        local = np.bincount(self._nodes.ravel(), rows.ravel(), len(self._layout.numbers))
        return self.product @ x + self._layout.restrict(local.astype(float))

    def hessian(self, x: Array) -> Operator:
        """Its matrix at a state."""
        w, blocks = self.piecewise(x), self._quadratic_blocks()
        for batch in self.simplices.batches(self._rule(_HESSIAN_RULE)):
            bends = (
                2 * batch.weights * self.statement.potential.taylor(batch.values(w), batch.x, 2)[2]
            )
            table = batch.rule.values(self._element)
            for block, bend in zip(blocks[batch.cells], bends, strict=True):
                block += table.T * bend @ table
        return self._assembled(blocks)

    def linearized(self, x: Array, shift: float = 0.0) -> Solve:
        if self._kept is None or self._kept[0] != shift or self.solvers.small or not self._falling:
            self._kept = None
            matrix = self.hessian(x).plus(shift + REGULARISED, self.product)
            self._kept = shift, self.solvers.direct(matrix)
        return self._kept[1]

    def is_solved(self, x: Array, residual: float, rtol: float) -> bool:
        if residual != self._last:
            self._falling, self._last = residual < _FALLING * self._last, residual
        return residual <= max(rtol, _PRECISION if self._falling else _NEAR_ROUNDING) * self.norm(x)

    def _rule(self, multiple: int) -> int:
        degree = self.problem.degree
        return min(self.statement.potential.degree(degree), multiple * degree + 2)

    def _quadratic_blocks(self) -> Array:
        simplices = self.simplices
        rule = simplices.rule(2 * self.problem.degree)
        values, slopes = rule.values(self._element), rule.slopes(self._element)
        metrics = simplices.inverses @ simplices.inverses.swapaxes(1, 2)
        blocks = np.tensordot(metrics, (slopes.swapaxes(1, 2) * rule.weights)[:, None] @ slopes)
        blocks += self.statement.reaction * values.T * rule.weights @ values
        blocks *= simplices.measures[:, None, None]
        return blocks

    def _assembled(self, blocks: Array) -> Operator:
        unknowns = self._layout.numbers[self._nodes, 0]
        return assembled(self.comm, unknowns, len(self._layout.node), blocks)
