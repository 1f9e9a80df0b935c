"""The Hessian on finite elements, and which of its eigenvalues the mesh can tell from zero."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...algebra.eigen import ACCURATE, Eigenproblem
from ...algebra.linear import Solve
from ...algebra.metric import Metric
from ...algebra.operators import Operator
from ...algebra.solvers import Solvers
from ...geometry.fields import Field
from ...support.parallel import Array, dot, largest, root_sum, total
from ..states import extent
from .estimate import Equation
from .two_grid import two_grid_eigenvalues

if TYPE_CHECKING:
    from . import FiniteElements

# An eigenvalue's error is about its squared indicator over this.
EFFECTIVITY = 16.0

# The rest are shares of a mode's squared energy norm, which is the size of its eigenvalue's terms.
# An eigenvalue above this share has its sign on any mesh that shows the mode.
_CLEAR = 0.1
# One below this share and below its estimated error is zero; a larger one gets a second opinion.
_SOFT = 1e-3
# That error is taken this many times, since the indicator misses the error of the state.
_CAUTION = 6
# Soft modes make the state's error this many times its residual, but it counts only up to a share.
_ALGEBRAIC, _MOST_ALGEBRAIC = 30, 3e-3
# A state with a smaller relative residual is meant as a critical point.
_CRITICAL = 1e-3
# One with this relative residual has been solved for.
_SOLVED = 1e-6
# What the solvers' precision leaves of a zero eigenvalue, and what rounding in the matrix does.
_PRECISION, _ROUNDING = 1e-8, 2e-15
# The saturation assumption: the next degree leaves at most this fraction of an eigenvalue's error.
_SATURATION = 0.5
# An eigenvalue at that degree is needed to this fraction of the one that it checks.
_ACCURACY = 0.05


class _Setting(NamedTuple):
    mass: Operator
    solvers: Solvers
    metric: Metric
    floor: float
    random_force: Callable[[int], Array]


class ElementHessian:
    """Provides `ResolvedHessian`; if not `whole`, for the part of it that is `scales.reference`."""

    def __init__(self, space: "FiniteElements", x: Array, matrix: Operator, whole: bool = True):
        self._space, self._x, self._matrix, self._whole = space, x, matrix, whole
        self._curved = whole and space.curved
        self.size = space.size - len(space.constraints.names) * (whole or not space.curved)
        self.counted = space.solvers.affordable

    @property
    def metric(self) -> Metric:
        return self._tangent[1]

    def tangent(self, v: Array) -> Array:
        return self.metric.riesz(self.metric.matrix @ v) if self._curved else v

    def __matmul__(self, v: Array) -> Array:
        return self._matrix @ v

    def count(self, shift: float) -> int | None:
        return self._eigenproblem.count(shift)

    def likely_negative(self) -> int:
        return self._eigenproblem.likely_negative()

    def lowest(
        self, k: int, tol: float = ACCURATE, near: tuple[float, Array] | None = None
    ) -> tuple[Array, Array]:
        return self._eigenproblem.lowest(k, tol, near)

    def inverse(self) -> tuple[Solve, int | None]:
        matrix = self._space.regularised(self._matrix)
        if self.counted:
            return self._tangent[0].counting(matrix)
        return self._space.inverse(matrix, self._x), None

    def indicators(self, value: float, mode: Array) -> tuple[Array, Array]:
        space = self._space
        equation = Equation(
            tangent=float(self._whole), principal=float(not self._whole), rate=-value
        )
        if self._curved or len(space.constraints.held):
            sources = space.absorbed(self._x, self @ mode - value * (space.mass @ mode))
            equation = equation._replace(sources=sources)
        if self._curved:
            equation = equation._replace(multipliers=space.absorbed(self._x))
        u, w = space.dofs(self._x), space.layout.expand(mode)
        return space.estimator.residuals(u, w, equation, space.scales.diffusions)

    def error(self, value: float, mode: Array) -> float:
        return root_sum(self._space.comm, np.add(*self.indicators(value, mode))) ** 2 / EFFECTIVITY

    def finer_eigenvalues(self, values: Array, modes: Array) -> Array:
        accuracy = np.full(len(values), _ACCURACY * np.abs(values).max())
        return two_grid_eigenvalues(self._space, self._space.function(self._x), modes, accuracy)

    def rounding(self, modes: Array) -> Array:
        terms = self._space.scales.metric_matrix.diagonal() * modes**2
        return _ROUNDING * np.sqrt(total(self._space.comm, np.sum(terms**2, axis=1)))

    def error_bounds(self, values: Array, modes: Array, field: Field = None) -> Array:
        """Residual indicators bound the errors, and a two-grid estimate those left in doubt."""
        intervals = []
        for value, mode in zip(values, modes, strict=True):
            intervals.append(self._bound_range(value, mode))
            if value > intervals[-1][1]:
                break
        least, bounds = np.transpose(intervals)
        values = values[: len(bounds)]
        small = np.flatnonzero(np.abs(values) <= bounds)
        if (doubtful := (np.abs(values) > least)[small]).any():
            u = self._space.function(self._x) if field is None else field
            accuracy = np.where(doubtful, _ACCURACY * np.abs(values[small]), np.inf)
            finer = two_grid_eigenvalues(
                self._space, u, modes[small], None if self._residual is None else accuracy
            )
            towards_zero = np.sign(values[small]) * (values[small] - finer)
            bounds[small] = np.maximum(least[small], towards_zero / (1 - _SATURATION))
        positive = np.flatnonzero(values > bounds)
        return bounds[: positive[0] + 1] if len(positive) else bounds

    def _bound_range(self, value: float, mode: Array) -> tuple[float, float]:
        """The least bound that a two-grid estimate may give, and the bound without one."""
        space = self._space
        quadratic = dot(space.comm, mode, space.scales.reference @ mode)
        noise, size = self._noise(value, mode, quadratic), quadratic + space.scales.mode_term
        if abs(value) <= noise:
            return noise, noise
        if abs(value) > _CLEAR * size:
            return noise, max(noise, _CLEAR * size)
        error = _CAUTION * self.error(value, mode)
        algebraic = min(_ALGEBRAIC * (self._residual or 0.0), _MOST_ALGEBRAIC) * size
        least = max(noise, algebraic, min(error, _SOFT * size))
        return least, max(least, error)

    def _noise(self, value: float, mode: Array, quadratic: float) -> float:
        """What rounding and the state's residual leave of an eigenvalue that is zero.

        Only the curvature where the mode lives counts, however stiff the potential is elsewhere.
        """
        space = self._space
        entries, node = np.abs(space.scales.reference.diagonal()), space.layout.node
        bends = np.abs(self._bends)
        beside = np.bincount(node, bends)[node]
        own, coupled, rounded = dot(
            space.comm, np.array([bends, beside, entries + beside]), mode**2
        )
        noise = _PRECISION * (abs(quadratic) + own) + _ROUNDING * rounded
        if noise < abs(value) <= _PRECISION * coupled and self._residual:
            # The error of a stiff component may be all of a soft one's curvature.
            better = self._x - space.metric.riesz(space.gradient(self._x))
            noise += _ALGEBRAIC * abs(
                dot(space.comm, mode, space.jacobian(better) @ mode - self @ mode)
            )
        return float(noise)

    @cached_property
    def _residual(self) -> float | None:
        """The relative residual, if it is small enough for the state to be meant as critical."""
        residual = self._space.metric.dual_norm(self._space.gradient(self._x))
        size = self._space.norm(self._x)
        if residual > _SOLVED * size:
            # At the origin, the norm is as much rounding as the residual.
            size = extent(self._space, self._x)
        return residual / (size or 1.0) if residual <= _CRITICAL * size else None

    @cached_property
    def _bends(self) -> Array:
        """The diagonal of the matrix's terms without derivatives, but for the reaction."""
        space = self._space
        if not (space.terms.density.semilinear or self._whole):
            return np.zeros(space.length)
        if space.terms.density.semilinear:
            return self._matrix.diagonal() - space.quadratic.diagonal()
        return space.forms.bending(self._x).diagonal()

    @cached_property
    def _tangent(self) -> tuple[Solvers, Metric]:
        space = self._space
        return space.tangent(self._x) if self._curved else (space.solvers, space.metric)

    @cached_property
    def _eigenproblem(self) -> Eigenproblem:
        space = self._space
        least = space.terms.least_reaction - largest(
            space.comm, -self._bends / space.mass.diagonal()
        )
        setting = _Setting(space.mass, *self._tangent, space.scales.floor, space.random_force)
        return Eigenproblem(setting, self._matrix, least)
