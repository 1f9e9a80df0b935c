"""The spectral equations as search extension takes them: a few low functions, and the rest."""

from collections.abc import Callable

import numpy as np

from ...algebra.linear import Solve
from ...geometry.series import LEGENDRE
from ...support.parallel import Array
from ..modal import Modal, Subspace
from . import Spectral
from .grid import Grid
from .integrals import Integrals
from .solves import NEWTON_STEP, Krylov

# A function stands for its wave if its eigenvalue is within this share.
_RESOLVED = 0.01
# A quartic of the highest wave takes four points for each of its halves; so many more serve others.
_SPARE = 16


class Equations(Modal):
    """Provides `System`. Creating it is collective.

    With polynomials on all axes they are the equations (2.6) of Liu, Xie and Yuan, in which F'(u)
    is interpolated at the Lobatto nodes. Otherwise they are the energy's gradient.

    Attributes:
        base: The state that the functions are added to.
        free: Whether each function may be; a held mean fixes the constants.
    """

    def __init__(self, space: Spectral) -> None:
        super().__init__(space.eigenvalues, space.mass_term, space.options)
        problem, basis = space.problem, space.basis
        fixed = LEGENDRE in basis.kinds
        if problem.constraints or (problem.mean is not None and fixed):
            raise ValueError(
                "With spectral, search_extension can hold no constraints, and a mean only without "
                "dirichlet. Leave out spectral, or use landscape."
            )
        self._space, self._integrals = space, space.integrals_on_grid
        if set(basis.kinds) == {LEGENDRE}:
            self._integrals = Integrals(problem.terms, basis, Grid.interpolating(basis))
        self.base = space.settled(np.zeros(space.size))
        self.free = basis.laplace > 0 if problem.mean is not None else np.ones(space.size, bool)
        self._krylov = Krylov(space.size, space.options, NEWTON_STEP)

    def gradient(self, x: Array) -> Array:
        return self.free * (self._space.quadratic.of(x) + self._integrals.force(x))

    def linearized(
        self,
        x: Array,
        damping: float = 0.0,
        penalty: Array | float = 0.0,
        project: Callable[[Array], Array] = lambda x: x,
    ) -> Solve:
        """`penalty` is added to the eigenvalues, and `project` keeps to a subspace."""
        weights = self.eigenvalues + self.mass_term + np.abs(penalty)
        diagonal = np.where(self.free, self.eigenvalues + penalty + damping * weights, weights)
        product = self._integrals.product(self._integrals.bend(x))
        return self._krylov.solver(
            lambda v: diagonal * v + self.free * project(product @ v), weights, x[None][:0]
        )

    def exact_eigenvalues(self) -> tuple[Array, Array]:
        """Those of the waves that the functions approximate, and whether each is resolved."""
        exact, reaction = self._space.basis.exact_eigenvalues(), self._space.problem.reaction
        return exact, self.eigenvalues - exact <= _RESOLVED * (exact - reaction)

    def subspace(self, modes: Array) -> Subspace:
        """The Galerkin equations on some of the functions. Collective."""
        basis, terms = self._space.basis, self._space.problem.terms
        highest = int(np.max(np.unravel_index(modes, basis.shape)[1:])) + 1
        most = self._space.integrals_on_grid.grid.shape
        grid = Grid.of(basis, np.minimum(4 * highest + _SPARE, most).tolist())
        units = np.zeros((len(modes), basis.size))
        units[np.arange(len(modes)), modes] = 1
        table = grid.synthesise(units).reshape(len(modes), basis.shape[0], -1)
        base = basis.series(self.base).on(grid.lines).reshape(*terms.density.u.ufl_shape, -1)
        inputs = terms.inputs_at(grid.x.reshape(3, -1)) | {terms.density.u: base}
        small = Modal(self.eigenvalues[modes], self.mass_term, self.options)
        load, weights = basis.quadratic.of(self.base)[modes], grid.weights.ravel()
        return Subspace(terms.density, small, table, weights, inputs, load, self.comm)
