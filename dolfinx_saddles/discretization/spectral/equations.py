"""The spectral equations with the potential taken on one grid, for Newton's method."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...algebra.linear import Solve, Solver, krylov_method
from ...algebra.operators import Shell
from ...energy.terms import Terms
from ...support.parallel import Array
from ..modal import Modal
from .legendre import Grid

# Each Newton step gains four digits, so that three or four reach rounding.
_INEXACT_STEP = 1e-4
# GMRES takes about as many steps as there are unstable modes, and is never restarted.
_MOST_ITERATIONS = 400


class Equations(Modal):
    """Provides `System`. Creating it is collective."""

    def __init__(self, terms: Terms, basis: Modal, grid: Grid) -> None:
        super().__init__(basis.eigenvalues, basis.mass_term, basis.options)
        self.grid, self._density, self._inputs = grid, terms.density, terms.inputs_at(grid.x)

    def potential(self, order: int, x: Array) -> Array:
        """A derivative of the potential on the grid."""
        return self.at_values(order, self.grid.synthesise(x))

    def at_values(self, order: int, u: Array | float) -> Array:
        """The same, for given values of u."""
        return self._density.pointwise(order)(self._inputs | {self._density.u: u}, self.grid.shape)

    def gradient(self, x: Array) -> Array:
        return self.eigenvalues * x + self.grid.analyse(self.potential(1, x))

    def linearized(
        self,
        x: Array,
        damping: float = 0.0,
        penalty: Array | float = 0.0,
        project: Callable[[Array], Array] = lambda x: x,
    ) -> Solve:
        """GMRES in the energy norm, where the Jacobian is the identity plus a compact part.

        `penalty` is added to the eigenvalues, and `project` keeps to a subspace.
        """
        grid, bend = self.grid, self.potential(2, x)
        scale = 1 / np.sqrt(self.eigenvalues + self.mass_term + np.abs(penalty))
        diagonal = (self.eigenvalues + penalty) * scale**2 + damping

        def jacobian(v: Array) -> Array:
            return diagonal * v + scale * project(grid.analyse(bend * grid.synthesise(scale * v)))

        shell, solver = self._krylov

        def solve(residual: Array) -> Array:
            shell.function = jacobian
            return scale * solver(scale * residual)

        return solve

    @cached_property
    def _krylov(self) -> tuple[Shell, Solver]:
        shell = Shell(lambda v: v)
        ksp = krylov_method(shell.matrix(self.comm, len(self.eigenvalues)), "gmres", _INEXACT_STEP)
        ksp.pc.setType("none")
        ksp.setGMRESRestart(_MOST_ITERATIONS)
        ksp.setTolerances(max_it=_MOST_ITERATIONS)
        return shell, Solver(ksp, self.options.only("ksp_"), {})
