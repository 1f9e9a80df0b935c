"""Λ(t), minus the lowest eigenvalue of the Hessian along a flow."""

import numpy as np

from ...adaptivity.mark import dorfler
from ...adaptivity.refine import Refinement
from ...discretization.elements import FiniteElements
from ...discretization.elements.hessian import EFFECTIVITY
from ...support.errors import ConvergenceError
from ...support.parallel import Array, root_sum
from ..remeshing import EAGER_THETA

# The eigensolver's tolerance on large meshes; Λ is then good to its square.
_TOL = 1e-4


class Stability:
    """Follows the lowest eigenpair from step to step, and from mesh to mesh.

    Args:
        tol: If given, a copy of the mesh is refined until Λ's estimated error is below it.
    """

    def __init__(self, tol: float | None, cell_limit: int) -> None:
        self._tol, self._cell_limit = tol, cell_limit
        self._last: tuple[FiniteElements, float, Array] | None = None

    def __call__(self, space: FiniteElements, x: Array) -> tuple[float, float]:
        """Λ and its indicator, which is the first of Lemma 5.2 in Bartels's paper."""
        near = None
        if self._last is not None:
            old, value, mode = self._last
            if old is not space:
                mode = space.variation(old.function(mode, variation=True), "the last mode")
            near = value, mode
        own = space
        while True:
            hessian = space.hessian(x)
            (value,), (mode,) = hessian.lowest(1, _TOL, near)
            if space is own:
                last = space, float(value), mode
            parts = hessian.indicators(value, mode)
            error = root_sum(space.comm, np.add(*parts)) ** 2 / EFFECTIVITY
            if self._tol is None or error <= self._tol:
                self._last = last
                return -value, sum(root_sum(space.comm, part) for part in parts)
            if 2 * space.cells > self._cell_limit:
                raise ConvergenceError(
                    f"eigen_tol={self._tol} needs more than cell_limit={self._cell_limit} cells."
                )
            refinement = Refinement(space, dorfler(space.comm, np.add(*parts), EAGER_THETA))
            space, x = refinement.space, refinement.state(x)
            near = value, refinement.prolongation @ mode
