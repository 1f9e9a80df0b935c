"""Λ(t), minus the lowest eigenvalue of the Hessian along a flow: (5.1) in Bartels's paper."""

from typing import NamedTuple

import numpy as np

from ...adaptivity.mark import dorfler
from ...algebra.lanczos import lowest_eigenpair
from ...discretization.elements.boundary_indicators import EFFECTIVITY
from ...discretization.elements.functional import FiniteElements
from ...discretization.elements.hessian import ElementHessian
from ...support.errors import ConvergenceError
from ...support.parallel import Array, dot, root_sum
from ...support.progress import logger
from .. import remeshing
from .options import OPTIONS


class _Last(NamedTuple):
    """The last eigenpair, the eigenvalue's slope in t, and the likely error of extrapolating it."""

    functional: FiniteElements
    t: float
    value: float
    mode: Array
    slope: float
    margin: float


class PrincipalEigenvalue:
    """Computes Λ from step to step, each time from an extrapolation of the last values.

    Args:
        tol: If given, a copy of the mesh is refined until the estimated error of Λ is below it.
    """

    def __init__(self, tol: float | None, cell_limit: int) -> None:
        self._tol, self._cell_limit, self._calls = tol, cell_limit, 0
        self._last: _Last | None = None

    def __call__(
        self, functional: FiniteElements, t: float, x: Array, hessian: ElementHessian
    ) -> tuple[float, float]:
        """Λ at a state with this Hessian, and its indicator η_EV of Lemma 5.2 for k = 1."""
        value, mode = self._lowest(functional, t, hessian)
        while True:
            parts = hessian.indicators(value, mode)
            squares = np.add(*parts)
            error = root_sum(functional.comm, squares) ** 2 / EFFECTIVITY
            if self._tol is None or error <= self._tol:
                return -value, sum(root_sum(functional.comm, part) for part in parts)
            if 2 * functional.space.cells > self._cell_limit:
                raise ConvergenceError(
                    f"eigen_tol={self._tol} needs more than cell_limit={self._cell_limit} cells."
                )
            marked = dorfler(functional.comm, squares, remeshing.OPTIONS.field_theta)
            transfer = functional.refine(marked)
            functional, x = transfer.functional, transfer.state(x)
            hessian, near = functional.hessian(x), (value, transfer.variation(mode))
            (value,), (mode,) = hessian.eigenpairs(1, OPTIONS.eigen_residual, near)

    def _lowest(
        self, functional: FiniteElements, t: float, hessian: ElementHessian
    ) -> tuple[float, Array]:
        last, pair, near, self._calls = self._last, None, None, self._calls + 1
        if last is not None:
            forecast = guess = last.value + last.slope * (t - last.t)
            # Interpolating the mode on a new mesh costs more than the solves that it would save.
            start = last.mode if last.functional is functional else None
            if start is not None:
                # Its Rayleigh quotient is an upper bound.
                guess = min(guess, float(dot(functional.comm, start, hessian @ start)))
            if hessian.counted:
                problem = functional.solvers, hessian.matrix, functional.mass
                pair = lowest_eigenpair(*problem, guess, last.margin, start, self._calls)
            if pair is None:
                logger.debug("Λ at t = %g needs the general eigensolver.", t)
                function = last.functional.space.to_function(last.mode, variation=True)
                near = last.value, functional.variation(function, "the last mode")
        if pair is None:
            values, modes = hessian.eigenpairs(1, OPTIONS.eigen_residual, near)
            pair = float(values[0]), modes[0]
        scale = abs(pair[0]) + functional.scales.floor
        slope, margin = 0.0, OPTIONS.first_margin * scale
        if last is not None:
            slope = (pair[0] - last.value) / (t - last.t) if t > last.t else 0.0
            missed = OPTIONS.forecast_safety * abs(pair[0] - forecast)
            margin = max(missed, OPTIONS.margin_decay * last.margin, OPTIONS.min_margin * scale)
        self._last = _Last(functional, t, *pair, slope, margin)
        return pair
