"""The spectral equations as search extension takes them: a few low functions, and the rest."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...algebra.linear import Solve
from ...algebra.metric import Metric, diagonal_metric
from ...algebra.petsc_options import PetscOptions
from ...algorithms.extension.eigenspaces import SubspaceEnergy
from ...core.functional import System
from ...geometry.series import LEGENDRE
from ...support.parallel import Array
from ..modal import TabulatedSubspace
from .grid import Grid
from .integrals import GridIntegrals
from .solves import NEWTON_STEP, ScaledGMRES

if TYPE_CHECKING:
    from .functional import Spectral

# A function stands for its wave if its eigenvalue is within this share.
_RESOLVED = 0.01
# A quartic of the highest wave takes four points for each of its halves; so many more serve others.
_SPARE = 16


class DiagonalSystem(System):
    """Equations in an L²-orthonormal basis of eigenfunctions of the quadratic part.

    Args:
        mass_term: A shift that makes all its `eigenvalues` positive.
    """

    precision = SubspaceEnergy.precision

    def __init__(self, eigenvalues: Array, mass_term: float, options: PetscOptions) -> None:
        self.eigenvalues, self.mass_term, self.petsc_options = eigenvalues, mass_term, options

    @cached_property
    def metric(self) -> Metric:
        return diagonal_metric(self.eigenvalues + self.mass_term)


class ExtensionSystem(DiagonalSystem):
    """The equations that search extension solves. Creating them is collective.

    With polynomials on all axes they are the equations (2.6) of Liu, Xie and Yuan, in which F'(u)
    is interpolated at the Lobatto nodes. Otherwise they are the energy's gradient.

    Attributes:
        base: The state that the functions are added to.
        free: Whether each function may be; a held mean fixes the constants.
    """

    def __init__(self, functional: "Spectral") -> None:
        super().__init__(functional.eigenvalues, functional.mass_term, functional.petsc_options)
        problem, basis = functional.problem, functional.basis
        fixed = LEGENDRE in basis.kinds
        if problem.constraints or (problem.mean is not None and fixed):
            raise ValueError(
                "With spectral, search_extension can hold no constraints, and a mean only without "
                "dirichlet. Leave out spectral, or use landscape."
            )
        self._functional, self._integrals = functional, functional.integrals
        if set(basis.kinds) == {LEGENDRE}:
            self._integrals = GridIntegrals(problem.terms, basis, Grid.interpolating(basis))
        self.base = functional.project(np.zeros(functional.space.size))
        self.free = (
            basis.laplace > 0 if problem.mean is not None else np.ones(functional.space.size, bool)
        )
        self._gmres_solver = ScaledGMRES(
            functional.space.size, functional.petsc_options, NEWTON_STEP
        )

    def gradient(self, x: Array) -> Array:
        return self.free * (
            self._functional.quadratic.of(x) + self._integrals.potential_gradient(x)
        )

    def linearized(
        self,
        x: Array,
        shift: float = 0.0,
        penalty: Array | float = 0.0,
        project: Callable[[Array], Array] = lambda x: x,
    ) -> Solve:
        """`penalty` is added to the eigenvalues, and `project` keeps to a subspace."""
        weights = self.eigenvalues + self.mass_term + np.abs(penalty)
        diagonal = np.where(self.free, self.eigenvalues + penalty + shift * weights, weights)
        product = self._integrals.product(self._integrals.curvature(x))
        return self._gmres_solver.solver(
            lambda v: diagonal * v + self.free * project(product @ v), weights, x[None][:0]
        )

    def exact_eigenvalues(self) -> tuple[Array, Array]:
        """Those of the waves that the functions approximate, and whether each is resolved."""
        exact, reaction = (
            self._functional.basis.exact_eigenvalues(),
            self._functional.problem.reaction,
        )
        return exact, self.eigenvalues - exact <= _RESOLVED * (exact - reaction)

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
        load, weights = basis.quadratic.of(self.base)[modes], grid.weights.ravel()
        data = terms.density, table, weights, inputs, load, self.comm
        return TabulatedSubspace(self.eigenvalues[modes], self.mass_term, *data)
