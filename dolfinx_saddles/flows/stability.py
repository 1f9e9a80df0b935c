"""Λ(t), minus the lowest eigenvalue of the Hessian along a flow."""

import numpy as np

from ..adaptivity.estimate import Estimator, root_sum
from ..adaptivity.mark import dorfler
from ..adaptivity.refine import Refinement
from ..discretization.eigen import Eigenproblem
from ..discretization.elements import FiniteElements
from ..errors import ConvergenceError
from ..parallel import Array
from ..stationary.morse import EFFECTIVITY


class Stability:
    """Follows the lowest eigenpair from step to step, and from mesh to mesh.

    Args:
        tol: If given, a copy of the mesh is refined until Λ's estimated error is below it.
    """

    def __init__(self, tol: float | None, cell_limit: int) -> None:
        self._tol, self._cell_limit = tol, cell_limit
        self._last: tuple[FiniteElements, float, Array] | None = None

    def __call__(self, space: FiniteElements, estimator: Estimator, x: Array) -> dict[str, float]:
        """Λ and its indicator, which is the first of Lemma 5.2 in Bartels's paper."""
        near = None
        if self._last is not None:
            old, value, mode = self._last
            if old is not space:
                mode = space.variation(old.function(mode, variation=True), "the last mode")
            near = value, mode
        own = space
        while True:
            values, modes = Eigenproblem(space, space.hessian(x), 1e-4).lowest(1, near)
            if space is own:
                last = space, float(values[0]), modes[0]
            parts = estimator.residuals(
                space.dofs(x), space.constraints.expand(modes[0]), tangent=1.0, rate=-values[0]
            )
            if self._tol is None or root_sum(space, np.add(*parts)) ** 2 <= EFFECTIVITY * self._tol:
                self._last = last
                return {"Lambda": -values[0], "eta_eigen": sum(root_sum(space, p) for p in parts)}
            if 2 * space.cells > self._cell_limit:
                raise ConvergenceError(
                    f"eigen_tol={self._tol} needs more than cell_limit={self._cell_limit} cells."
                )
            refinement = Refinement(space, dorfler(space.comm, np.add(*parts), 0.7))
            space, x = refinement.space, refinement.state(x)
            estimator, near = Estimator(space), (values[0], refinement.prolongation @ modes[0])
