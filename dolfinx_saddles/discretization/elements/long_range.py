"""The term ½ ∫ (u - ū) φ, with -Δφ = u - ū, on finite elements. Everything here is collective.

The potential φ has the element of u, and no Dirichlet data. So its unknowns are the *full* ones,
which include the dofs at which u is fixed.
"""

from collections.abc import Callable

import numpy as np

from ...algebra.factors import Factors
from ...algebra.nonlocal_operator import Green, NonlocalOperator
from ...algebra.operators import Operator
from ...algebra.petsc_options import PetscOptions
from ...algebra.solvers import Solvers
from ...energy.problem import Problem, derived
from ...support.parallel import Array, dot, total
from .layout import Layout
from .space import LagrangeSpace


class LongRange:
    """The matrices of one mesh, for σ = 1. Its methods take the local dof values of u.

    Args:
        assemble: Gives a weighted sum of the Laplacian and the mass matrix, on a layout.
    """

    def __init__(
        self, space: LagrangeSpace, assemble: Callable[[Layout, float, float], Operator]
    ) -> None:
        problem, comm = space.problem, space.comm
        self._comm, self._full = comm, space.layout.without_dirichlet(problem.function_space)
        laplace, self._mass = assemble(self._full, 1.0, 0.0), assemble(self._full, 0.0, 1.0)
        self._is_free = self._full.select(space.layout.numbers.ravel()) >= 0
        self._coupling = self._mass.block(np.ones_like(self._is_free), self._is_free)
        constants = np.eye(problem.components)[:, self._full.component]
        weights, (first, last) = self._mass @ constants, laplace.mat.getOwnershipRange()
        at_first_node = np.arange(first, last) < problem.components
        matrix = laplace.plus_diagonal(at_first_node * laplace.diagonal())
        factors, options = Factors(comm, problem.mesh.topology.dim), PetscOptions.read("poisson_")
        solve = Solvers(factors, matrix.mat.size[0], options, constants[:0]).definite(matrix)
        means = weights / total(comm, weights.sum(axis=1))[:, None]
        self._green = Green(comm, matrix, solve, constants, means)

    def energy(self, dofs: Array) -> float:
        """½ ∫ (u - ū) φ."""
        load = self._mass @ self._fluctuation(dofs)
        return float(dot(self._comm, load, self._green(load))) / 2

    def gradient(self, dofs: Array) -> Array:
        """∫ φ v, for each free basis function v."""
        return self._coupling.transposed(self._green(self._mass @ self._fluctuation(dofs)))

    def added_to(self, matrix: Operator, sigma: float) -> NonlocalOperator:
        """A sparse matrix plus σ times the Hessian."""
        return NonlocalOperator(matrix, sigma, self._coupling, self._green)

    def poisson(self, dofs: Array) -> tuple[Array, Array]:
        """The local dof values of u - ū and of φ."""
        source = self._fluctuation(dofs)
        return self._full.expand(source), self._full.expand(self._green(self._mass @ source))

    def _fluctuation(self, dofs: Array) -> Array:
        u = self._full.select(dofs)
        return u - dot(self._comm, self._green.means, u) @ self._green.constants


def poisson_problem(problem: Problem) -> Problem:
    """The problem with the energy ½ ∫ |∇φ|² in the space of φ, for its error estimate."""
    none = dict.fromkeys(("dirichlet", "surface", "mean", "shape", "bounds", "long_range"))
    plain = {"potential": _no_potential, "diffusion": 1.0, "reaction": 0.0, "constraints": {}}
    return derived(problem, "Poisson", **none, **plain, quadrature_degree=None)


def _no_potential(u: object, x: object) -> float:
    return 0.0
