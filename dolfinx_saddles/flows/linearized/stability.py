"""Λ(t), minus the lowest eigenvalue of the Hessian along a flow."""

from typing import NamedTuple

import basix
import numpy as np

from ...adaptivity.mark import dorfler
from ...algebra.following import Follower, Pair
from ...algebra.operators import Operator
from ...discretization.elements.boundary_indicators import EFFECTIVITY
from ...discretization.elements.functional import FiniteElements
from ...discretization.elements.hessian import ElementHessian
from ...geometry.cells import basis
from ...support.errors import ConvergenceError
from ...support.parallel import Array, root_sum
from ..remeshing import EAGER_THETA

# The eigensolver's tolerance on large meshes; Λ is then good to its square.
_TOL = 1e-4
# A forecast is taken to be off by this multiple of the last one's error,
_CAUTION = 2
# or by this share of the margin before, since one forecast may be right by chance,
_MEMORY = 0.5
# and by between these shares of the eigenvalue; by the larger one at first.
_LEAST_MARGIN, _FIRST_MARGIN = 1e-4, 0.2


class _Course(NamedTuple):
    """The lowest eigenvalue at one time, its slope, and how far off a forecast from them may be."""

    t: float
    value: float
    slope: float
    margin: float

    def forecast(self, t: float) -> float:
        return self.value + self.slope * (t - self.t)

    def then(self, t: float, value: float, scale: float) -> "_Course":
        error = abs(value - self.forecast(t))
        margin = max(_CAUTION * error, _MEMORY * self.margin, _LEAST_MARGIN * scale)
        slope = (value - self.value) / (t - self.t) if t > self.t else 0.0
        return _Course(t, value, slope, margin)


class Stability:
    """Follows the lowest eigenpair from step to step, and from mesh to mesh.

    Args:
        tol: If given, a copy of the mesh is refined until Λ's estimated error is below it.
    """

    def __init__(self, tol: float | None, cell_limit: int) -> None:
        self._tol, self._cell_limit = tol, cell_limit
        self._course: _Course | None = None
        self._last: tuple[FiniteElements, Follower, Pair] | None = None
        self._residual: tuple[Array, tuple[Array, Array]] | None = None

    def __call__(
        self, functional: FiniteElements, t: float, x: Array, matrix: Operator
    ) -> tuple[float, float]:
        """Λ and its indicator, which is the first of Lemma 5.2 in Bartels's paper.

        Args:
            matrix: The Hessian's at the state `x`.
        """
        hessian = ElementHessian(functional, x)
        hessian.matrix = matrix
        value, mode = self._lowest(functional, t, hessian, matrix)
        # A mode is kept only while the Hessian, and so its residual, stays the same.
        if self._residual is None or self._residual[0] is not mode:
            self._residual = mode, hessian.indicators(value, mode)
        parts = self._residual[1]
        while True:
            error = root_sum(functional.comm, np.add(*parts)) ** 2 / EFFECTIVITY
            if self._tol is None or error <= self._tol:
                return -value, sum(root_sum(functional.comm, part) for part in parts)
            if 2 * functional.space.cells > self._cell_limit:
                raise ConvergenceError(
                    f"eigen_tol={self._tol} needs more than cell_limit={self._cell_limit} cells."
                )
            refinement = functional.refine(dorfler(functional.comm, np.add(*parts), EAGER_THETA))
            functional, x = refinement.functional, refinement.state(x)
            hessian = functional.hessian(x)
            (value,), (mode,) = hessian.eigenpairs(1, _TOL, (value, refinement.prolongation @ mode))
            parts = hessian.indicators(value, mode)

    def _lowest(
        self, functional: FiniteElements, t: float, hessian: ElementHessian, matrix: Operator
    ) -> Pair:
        course, pair = self._course, None
        if self._last is not None and self._last[0] is functional:
            follower = self._last[1]
        else:
            # Carrying the mode to a new mesh costs more than the solves that it would save.
            follower = Follower(
                functional.solvers,
                functional.mass,
                functional.scales.metric_matrix,
                _lumping(functional),
            )
        if course is not None and hessian.counted:
            pair = follower(matrix, course.forecast(t), course.margin)
        if pair is None:
            (value,), (mode,) = hessian.eigenpairs(1, _TOL, self._carried(functional))
            pair = Pair(float(value), mode)
        scale = abs(pair.value) + functional.scales.floor
        first = _Course(t, pair.value, 0.0, _FIRST_MARGIN * scale)
        self._course = first if course is None else course.then(t, pair.value, scale)
        self._last = functional, follower, pair
        return pair

    def _carried(self, functional: FiniteElements) -> Pair | None:
        if self._last is None:
            return None
        old, _, pair = self._last
        if old is functional:
            return pair
        mode = functional.variation(
            old.space.to_function(pair.mode, variation=True), "the last mode"
        )
        return Pair(pair.value, mode)


def _lumping(functional: FiniteElements) -> float:
    """The least eigenvalue of a straight cell's mass matrix against its diagonal."""
    element = functional.problem.function_space.element.basix_element
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
    table = np.sqrt(weights)[:, None] * basis(element, points)
    return float(np.linalg.svd(table / np.linalg.norm(table, axis=0), compute_uv=False)[-1] ** 2)
