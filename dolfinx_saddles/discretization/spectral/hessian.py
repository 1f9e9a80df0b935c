"""The true, symmetric Hessian on the spectral grid, and its lowest eigenvalues."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...algebra.eigen import ACCURATE, MOST_EIGENPAIRS
from ...algebra.linear import Solve
from ...algebra.lobpcg import lobpcg
from ...algebra.metric import Metric, diagonal_metric
from ...algebra.operators import IDENTITY, Action
from ...core.dense import REGULARISED
from ...core.states import norm_scale
from ...geometry.fields import Field
from ...support.errors import ConvergenceError
from ...support.parallel import Array
from ..base import DiscreteHessian
from .inertia import SchurInertia
from .integrals import least_eigenvalue
from .solves import DeflatedSolver, solve_if_definite

if TYPE_CHECKING:
    from .functional import Spectral

# A dense solve is quicker below this many unknowns, or if over a fifth of the modes is wanted.
_DENSE = 200
# Vectors beyond the wanted ones, which keep a cluster from slowing the last of those.
_SPARE = 3
# Each start gets this share of noise, so that no symmetry hides a mode.
_NOISE = 0.01
# A preconditioned iteration that needs more steps has met a cluster.
_MOST_STEPS = 2000
# The power method gives a norm to a digit in so many steps.
_POWER_STEPS = 6

# The rest are shares of a mode's squared energy norm. What the solvers' precision, and what
# rounding, leave of a zero eigenvalue;
_PRECISION, _ROUNDING = 1e-8, 2e-15
# the multiple of the squared relative errors of state and mode that it may have, up to a limit;
_CAUTION, _MOST_ERROR = 3, 1e-2
# the multiple of the relative residual, if that is so small that the state is meant as critical;
_ALGEBRAIC, _CRITICAL = 30, 1e-4
# and a gap between eigenvalues that is wide enough to count in, or to iterate beside.
_GAP = 0.02


class SpectralHessian(DiscreteHessian):
    """A diagonal plus a multiplication on the grid, with no matrix."""

    def __init__(self, functional: "Spectral", x: Array) -> None:
        self._functional, self._x, self._diagonal = functional, x, functional.eigenvalues
        self._multipliers = (
            functional.multipliers(x) if functional.constraints.is_nonlinear else None
        )
        self._curvature = functional.integrals.curvature(x, self._multipliers)
        self._product = functional.integrals.product(self._curvature, self._diagonal)
        rows = functional.constraints.gradients(x)
        self._border = rows / np.linalg.norm(rows, axis=1)[:, None]
        self.size, self.counted = functional.space.size - len(rows), False
        self._values, self._modes = np.empty(0), np.empty((0, functional.space.size))
        self._tol = math.inf

    @cached_property
    def metric(self) -> Metric:
        functional = self._functional
        return (
            diagonal_metric(functional.weights, self._border)
            if functional.constraints.is_nonlinear
            else functional.metric
        )

    def tangent(self, v: Array) -> Array:
        return super().tangent(v) if self._functional.constraints.is_nonlinear else v

    def __matmul__(self, v: Array) -> Array:
        return self._product @ v

    def inertia(self, shift: float) -> int | None:
        if (count := self._low.inertia(shift, doublings=1)) is not None:
            return count
        # The bounds close slowly on an eigenvalue near the shift, such as that of a translation.
        if np.sum(self._low.ritz_pairs()[0] <= shift) > MOST_EIGENPAIRS / 4:
            return self._low.inertia(shift)
        values = self._beyond(shift)[0]
        return int(np.sum(values <= shift)) if self.counted else None

    def likely_index(self) -> int:
        values = self._low.ritz_pairs()[0]
        return int(np.sum(values < 0) if values[-1] > 0 else self._averaged_negative())

    def eigenpairs(self, k: int, tol: float = ACCURATE) -> tuple[Array, Array]:
        k, tol = min(k, self.size), min(tol, ACCURATE)
        if k > MOST_EIGENPAIRS:
            raise ValueError(f"{k} eigenpairs are more than the limit of {MOST_EIGENPAIRS}.")
        if k > len(self._values) or tol < self._tol:
            self._solve(k, tol)
        return self._values[:k], self._modes[:k]

    def error_bounds(self, values: Array, modes: Array, field: Field = None) -> Array:
        bounds = []
        for value, mode in zip(values, modes, strict=True):
            clear = 2 * _MOST_ERROR * (mode**2 @ self._functional.sizes)
            bound = clear if abs(value) > clear else self._error_bound(value, mode)
            bounds.append(bound + max(-np.sign(value) * (mode @ (self._aliasing @ mode)), 0.0))
            if value > bounds[-1]:
                break
        return np.array(bounds)

    def solver(self, shift: float = 0.0) -> Solve:
        functional, rows = self._functional, self._functional.constraints.gradients(self._x)
        return functional.newton_gmres.solver(self._shifted(shift), functional.weights, rows)

    def solve_if_definite(self, residual: Array, shift: float) -> Array | None:
        return solve_if_definite(self._shifted(shift), self.metric.riesz, residual)

    def _shifted(self, shift: float) -> Callable[[Array], Array]:
        added = (shift + REGULARISED) * self._functional.weights
        return lambda v: self @ v + added * v

    def factorize(self) -> tuple[Solve, int | None]:
        weights = self._functional.weights
        modes = self._beyond(0.0)[1]
        if len(self._values) == self.size:
            values = self._values + REGULARISED * (self._modes**2 @ weights)
            return lambda b: b @ self._modes.T / values @ self._modes, int(np.sum(values <= 0))
        solve = DeflatedSolver(Action(self._shifted(0.0)), self._scales, modes, self._border)
        return solve, solve.negative if self.counted else None

    def indicators(self, value: float, mode: Array) -> tuple[Array, Array]:
        squares = self._functional.enriched.mode(self._x, self._multipliers, mode, self @ mode)
        return squares, np.zeros_like(squares)

    def error(self, value: float, mode: Array) -> float:
        """Its own, and what the state's error does to it."""
        of_state = self._rough * (mode**2 @ self._functional.sizes)
        return float(self.indicators(value, mode)[0].sum() + of_state)

    def finer_eigenvalues(self, values: Array, modes: Array) -> Array:
        """The eigenvalues themselves: the functions have the box's symmetry, and split none."""
        return values

    def rounding(self, modes: Array) -> Array:
        return _ROUNDING * (modes**2 @ self._functional.weights)

    def hides_modes(self) -> bool:
        """Whether the potential could make a wave unstable that the functions do not resolve."""
        functional = self._functional
        least = least_eigenvalue(
            self._curvature if functional.resolves_data else self._enriched_curvature
        )
        return functional.cutoff + functional.problem.reaction + least < 0

    def quadrature_error(self) -> float:
        """The relative error that data in x cause on the grid, as an operator's energy norm.

        By Strang's first lemma it bounds what they add to the relative error of a mode. It is
        infinite if no grid shows the data.
        """
        if not self._functional.data_grid.resolves:
            return math.inf
        if self._functional.resolves_data:
            return 0.0
        scale = self._functional.fitted(self._x).weights ** -0.5
        v, norm = scale * np.random.default_rng(0).standard_normal(len(scale)), 0.0
        for _ in range(_POWER_STEPS):
            v = scale * (self._aliasing @ (scale * v / np.linalg.norm(v)))
            if not (norm := float(np.linalg.norm(v))):
                break
        return norm

    @cached_property
    def _aliasing(self) -> Action:
        """What a quadrature that resolves the data would add; the estimate has that of u itself."""
        functional = self._functional
        if functional.resolves_data:
            return Action(np.zeros_like)
        finer = functional.enriched.galerkin(self._enriched_curvature)
        return Action(lambda v: self._diagonal * v + finer @ v - self @ v)

    @cached_property
    def _enriched_curvature(self) -> Array:
        return self._functional.enriched.curvature(self._x, self._multipliers)

    def _error_bound(self, value: float, mode: Array) -> float:
        functional, size = self._functional, mode**2 @ self._functional.sizes
        curvature = mode @ (functional.integrals.product(np.abs(self._curvature)) @ mode)
        residual = functional.metric.dual_norm(functional.gradient(self._x)) / norm_scale(
            functional, self._x
        )
        algebraic = _ALGEBRAIC * residual * (residual <= _CRITICAL)
        cut = min(_CAUTION * self.error(value, mode), _MOST_ERROR * size)
        return float(_PRECISION * (size + abs(curvature)) + algebraic * size + cut)

    @cached_property
    def _rough(self) -> float:
        """The state's squared relative error."""
        return float(
            self._functional.residual_indicators(self._x).sum()
            / norm_scale(self._functional, self._x) ** 2
        )

    def _beyond(self, shift: float) -> tuple[Array, Array]:
        """The eigenpairs through the first that is clearly above `shift`."""
        k = int(np.sum(self._low.ritz_pairs()[0] <= shift)) + 2
        while True:
            values, modes = self.eigenpairs(k)
            if k >= self.size or values[-1] - shift > _GAP * (
                modes[-1] ** 2 @ self._functional.sizes
            ):
                return values, modes
            k += max(2, k // 2)

    def _solve(self, k: int, tol: float) -> None:
        whole = self._functional.space.size
        dense = whole < max(_DENSE, 5 * (k + _SPARE))
        values, rows, low = self._low.ritz_pairs(whole if dense else 4 * (k + _SPARE))
        start = np.zeros((len(rows) if dense else k + _SPARE, whole))
        start[:, low] = rows[: len(start)]
        if dense:
            self._values, self._modes, self._tol, self.counted = values, start, 0.0, True
            return
        metric = diagonal_metric(self._scales, self._border)
        noise = metric.riesz(np.random.default_rng(k).standard_normal(start.shape))
        start += _NOISE * noise / np.linalg.norm(noise, axis=1)[:, None]
        values, modes, converged = lobpcg(
            self, IDENTITY, metric, start, tol, wanted=k, steps=_MOST_STEPS
        )
        if not converged:
            raise ConvergenceError("The eigenvalues of the Hessian did not converge.")
        edge = self._edge(values[:k], modes[k - 1])
        count = self._low.inertia(edge)
        if count is not None and count > np.sum(values <= edge):
            self._solve(max(2 * count, k) + _SPARE, tol)
            return
        self._values, self._modes, self._tol = values[:k], modes[:k], tol
        self.counted = count is not None

    def _edge(self, values: Array, last: Array) -> float:
        """Where a count confirms all signs: in the highest gap, in which it costs little."""
        width = _GAP * (last**2 @ self._functional.sizes)
        below = values[values < values[-1] - width]
        edge = (values[-1] + below.max(initial=values[-1] - 4 * width)) / 2
        return float(max(edge, values[-1] / 2) if values[-1] > 0 else edge)

    def _averaged_negative(self) -> int:
        mean = np.trace(self._curvature).mean() / len(self._curvature)
        return int(np.sum(self._diagonal + mean < 0))

    @cached_property
    def _scales(self) -> Array:
        """A diagonal that is like it, but positive."""
        return self._functional.sizes + np.abs(self._curvature).max() / 4

    @cached_property
    def _low(self) -> SchurInertia:
        return SchurInertia(
            self._product, self._diagonal, least_eigenvalue(self._curvature), self._border
        )
