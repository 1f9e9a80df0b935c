"""The spectral equations that search extension solves."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...algebra.linear import Solve
from ...algebra.metric import Metric, diagonal_metric
from ...algorithms.extension.eigenspaces import SubspaceEnergy, positive_shift
from ...core.functional import System
from ...geometry.series import LEGENDRE
from ...support.parallel import Array
from ..modal import TabulatedSubspace
from .grid import Grid
from .integrals import GridIntegrals
from .solves import NEWTON_STEP, ScaledKrylov

if TYPE_CHECKING:
    from .functional import Spectral

# A basis function is resolved if its eigenvalue has at most this relative error.
_RESOLVED = 0.01
# A quartic potential needs four grid points for each function; so many more serve other potentials.
_SPARE = 16


class ExtensionSystem(System):
    """The equations in the eigenbasis of the quadratic part. Creating them is collective.

    With polynomials on all axes they are the equations (2.6) of Liu, Xie and Yuan, in which F'(u)
    is interpolated at the Lobatto nodes. Otherwise they are the energy's gradient.

    Attributes:
        base: The state to which the eigenfunctions are added.
        free: Whether each coefficient is an unknown; a prescribed mean fixes the constant's.
    """

    precision = SubspaceEnergy.precision

    def __init__(self, functional: "Spectral") -> None:
        self.eigenvalues, self.petsc_options = functional.eigenvalues, functional.petsc_options
        problem, basis = functional.problem, functional.basis
        fixed = LEGENDRE in basis.kinds
        if problem.constraints or (problem.mean is not None and fixed):
            raise ValueError(
                "With spectral, search_extension allows no constraints, and a mean only without "
                "dirichlet. Leave out spectral, or use landscape."
            )
        if basis.splitting.remainder is not None:
            raise ValueError(
                "With spectral, search_extension needs the basis to diagonalise all terms with "
                "derivatives, and a constant reaction. Leave out spectral, or use landscape."
            )
        self._functional, self._integrals = functional, functional.integrals
        if set(basis.kinds) == {LEGENDRE}:
            self._integrals = GridIntegrals(problem.terms, basis, Grid.interpolating(basis))
        self.base = functional.project(np.zeros(basis.size))
        self.free = (basis.laplace > 0) | (problem.mean is None)
        self._gmres = ScaledKrylov(basis.size, functional.petsc_options, NEWTON_STEP)

    @cached_property
    def metric(self) -> Metric:
        return diagonal_metric(self._functional.sizes)

    def is_solved(self, x: Array, residual: float, rtol: float) -> bool:
        rounded = self._functional.is_rounding(x, residual, self.norm(x))
        return rounded or super().is_solved(x, residual, rtol)

    def gradient(self, x: Array) -> Array:
        gradient = self._functional.quadratic.of(x) + self._integrals.potential_gradient(x)
        return self.free * gradient

    def linearized(
        self,
        x: Array,
        shift: float = 0.0,
        penalty: Array | float = 0.0,
        project: Callable[[Array], Array] = lambda x: x,
    ) -> Solve:
        """A solver for the Jacobian, with `penalty` added to the diagonal; within a subspace."""
        weights = self._functional.sizes + np.abs(penalty)
        diagonal = np.where(self.free, self.eigenvalues + penalty + shift * weights, weights)
        product = self._integrals.potential_hessian(x)
        return self._gmres.solver(
            lambda v: diagonal * v + self.free * project(product @ v), weights, x[None][:0]
        )

    def exact_eigenvalues(self) -> tuple[Array, Array]:
        """The exact eigenvalues of the quadratic part, and whether the basis resolves each."""
        exact = self._functional.basis.exact_eigenvalues()
        sizes = self._functional.basis.principal - self._functional.least_reaction
        return exact, self.eigenvalues - exact <= _RESOLVED * (sizes - self.eigenvalues + exact)

    def subspace(self, modes: Array) -> TabulatedSubspace:
        """The Galerkin equations on some of the functions. Collective."""
        basis, terms = self._functional.basis, self._functional.problem.terms
        highest = int(np.max(np.unravel_index(modes, basis.shape)[1:])) + 1
        most = self._functional.integrals.grid.shape
        grid = Grid.of(basis, np.minimum(4 * highest + _SPARE, most).tolist())
        units = np.zeros((len(modes), basis.size))
        units[np.arange(len(modes)), modes] = 1
        table = grid.synthesise(units).reshape(len(modes), basis.shape[0], -1)
        base = basis.series(self.base).on(grid.lines).reshape(*terms.density.u.ufl_shape, -1)
        inputs = terms.inputs_at(grid.x.reshape(3, -1)) | {terms.density.u: base}
        load, weights = self._functional.quadratic.of(self.base)[modes], grid.weights.ravel()
        data = terms.density, table, weights, inputs, load, self.comm
        shift = positive_shift(self._functional.scales.mass_term, self.eigenvalues)
        return TabulatedSubspace(self.eigenvalues[modes], shift, *data)
