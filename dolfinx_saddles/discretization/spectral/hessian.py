"""The spectral Hessian, a diagonal plus a multiplication on the grid, and its lowest eigenvalues.

It has no sparse matrix to factorise. So LOBPCG improves the Ritz pairs of the low basis functions,
and `SchurInertia` confirms that none is missed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...algebra.eigen import ACCURATE, MOST_EIGENPAIRS, limited
from ...algebra.factors import Determinant, dense_determinant
from ...algebra.linear import REGULARISED, Solve
from ...algebra.lobpcg import lobpcg
from ...algebra.metric import diagonal_metric
from ...algebra.operators import IDENTITY, Action
from ...core.states import norm_scale
from ...geometry.fields import Field
from ...support.errors import ConvergenceError
from ...support.parallel import Array
from ...support.progress import log_fallback
from ..hessian import BoundOptions, GalerkinHessian
from .inertia import SchurInertia
from .solves import DeflatedCG, dense_solver, solve_if_definite

if TYPE_CHECKING:
    from .functional import Spectral


@dataclass(frozen=True)
class SpectralEigenOptions:
    """The tuning constants of the spectral eigensolver.

    Attributes:
        dense: LAPACK is used below this many unknowns, or if over a fifth of the modes is wanted.
        guard_vectors: The number of further vectors, which keep a cluster from slowing LOBPCG.
        noise: The relative noise in each start vector, so that no symmetry hides a mode.
        max_steps: The limit on the steps of LOBPCG.
        gap: A gap between eigenvalues is wide at this fraction of a mode's squared energy norm.
        power_steps: The steps of the power method that estimate the norm of the aliasing error.
    """

    dense: int = 200
    guard_vectors: int = 3
    noise: float = 0.01
    max_steps: int = 2000
    gap: float = 0.02
    power_steps: int = 6


OPTIONS = SpectralEigenOptions()

# So many rows of a dense matrix are transformed at once.
_BATCH = 64


class SpectralHessian(GalerkinHessian["Spectral"]):
    """The Hessian as an operator. It keeps the eigenpairs that it has computed."""

    # The hierarchical estimate is sharper than residual indicators, and includes the state's error.
    options = BoundOptions(resolved=0.02, small=0.01, safety=3.0)

    def __init__(self, functional: "Spectral", x: Array) -> None:
        super().__init__(functional, x, functional.constraints.is_nonlinear)
        self._multipliers = functional.multipliers(x) if self._on_manifold else None
        self._curvature = functional.integrals.curvature(x, self._multipliers)
        self._of_values = functional.integrals.of_values(self._curvature)
        self._product = functional.integrals.product(self._curvature, functional.eigenvalues)
        rows = functional.constraints.gradients(x)
        self._border = rows / np.linalg.norm(rows, axis=1)[:, None]
        self._values, self._modes = np.empty(0), np.empty((0, functional.space.size))
        # The last block of LOBPCG, guard vectors included, from which a larger one starts.
        self._tol, self.counted, self._block = math.inf, False, self._modes

    def __matmul__(self, v: Array) -> Array:
        return self._product @ v

    def inertia(self, shift: float) -> int | None:
        if (count := self._low.inertia(shift, doublings=1)) is not None:
            return count
        # The bounds close slowly on an eigenvalue near the shift, such as that of a translation.
        if np.sum(self._low.ritz_pairs()[0] <= shift) > MOST_EIGENPAIRS / 4:
            return self._low.inertia(shift)
        values = self._through(shift)[0]
        return int(np.sum(values <= shift)) if self.counted else None

    def likely_index(self) -> int:
        if (values := self._low.ritz_pairs()[0])[-1] <= 0:
            # The index exceeds the low block, so count with the mean curvature.
            values = self._stiffness + np.trace(self._of_values).mean() / len(self._of_values)
        return int(np.sum(values < 0))

    def eigenpairs(self, k: int, tol: float = ACCURATE) -> tuple[Array, Array]:
        k, tol = limited(k, self.size), min(tol, ACCURATE)
        if k > len(self._values) or tol < self._tol:
            self._solve(k, tol)
        return self._values[:k], self._modes[:k]

    def solver(self, shift: float = 0.0) -> Solve:
        functional, rows = self._functional, self._functional.constraints.gradients(self._x)
        if functional.space.size < OPTIONS.dense and not functional.petsc_options.values:
            return dense_solver(self._shifted(shift), functional.weights, rows)
        return functional.newton_krylov.solver(self._shifted(shift), functional.weights, rows)

    def solve_if_definite(self, residual: Array, shift: float) -> Array | None:
        return solve_if_definite(self._shifted(shift), self.metric.riesz, residual)

    def _shifted(self, shift: float) -> Callable[[Array], Array]:
        added = (shift + REGULARISED) * self._functional.weights
        return lambda v: self @ v + added * v

    def factorize(self) -> tuple[Solve, int | None]:
        weights, modes = self._functional.weights, self._through(0.0)[1]
        if len(self._values) == self.size:
            values = self._values + REGULARISED * (self._modes**2 @ weights)
            return lambda b: b @ self._modes.T / values @ self._modes, int(np.sum(values <= 0))
        solve = DeflatedCG(Action(self._shifted(0.0)), self._diagonal, modes, self._border)
        return solve, solve.negative if self.counted else None

    def indicators(self, value: float, mode: Array) -> tuple[Array, Array]:
        squares = self._functional.enriched.mode(self._x, self._multipliers, mode, self @ mode)
        return squares, np.zeros_like(squares)

    def error(self, value: float, mode: Array) -> float:
        """The mode's squared indicators, plus the effect of the state's discretization error."""
        of_state = self._state_error * (mode**2 @ self._functional.sizes)
        return float(self.indicators(value, mode)[0].sum() + of_state)

    def rounding(self, modes: Array) -> Array:
        return self.options.rounding * (modes**2 @ self._functional.weights)

    def determinants(
        self, null_modes: Array, cutoff: float | None
    ) -> tuple[Determinant, Determinant]:
        """The determinants of dense matrices, where M is the identity."""
        size = self._functional.space.size
        matrix = np.empty((size, size))
        for start in range(0, size, _BATCH):
            matrix[start : start + _BATCH] = self @ np.eye(min(_BATCH, size - start), size, start)
        own = dense_determinant(matrix, np.vstack([self._border, null_modes]))
        if cutoff is None:
            gram = self._border @ self._border.T
            return own, Determinant(float(np.linalg.slogdet(gram)[1]), 0)
        matrix.flat[:: size + 1] += cutoff
        return own, dense_determinant(matrix, self._border)

    def hides_modes(self) -> bool:
        """Whether the potential could make a mode unstable that the basis does not resolve."""
        functional = self._functional
        if functional.resolves_data:
            return functional.integrals.least_unresolved(self._curvature, functional.basis) < 0
        return functional.enriched.least_unresolved(self._enriched_curvature) < 0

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
        for _ in range(OPTIONS.power_steps):
            v = scale * (self._aliasing @ (scale * v / np.linalg.norm(v)))
            if not (norm := float(np.linalg.norm(v))):
                break
        return norm

    @cached_property
    def _aliasing(self) -> Action:
        """The change of H under a quadrature that resolves how the densities vary in x."""
        functional = self._functional
        if functional.resolves_data:
            return Action(np.zeros_like)
        finer = functional.enriched.galerkin(self._enriched_curvature)
        return Action(lambda v: functional.eigenvalues * v + finer @ v - self @ v)

    @cached_property
    def _enriched_curvature(self) -> Array:
        return self._functional.enriched.curvature(self._x, self._multipliers)

    def _noise(self, value: float, mode: Array, quadratic: float) -> float:
        functional = self._functional
        curvature = abs(mode @ (functional.integrals.product(np.abs(self._curvature)) @ mode))
        towards_zero = max(-np.sign(value) * (mode @ (self._aliasing @ mode)), 0.0)
        size = quadratic + functional.scales.mass_term
        return float(self.options.precision * (size + curvature) + towards_zero)

    def _finer_eigenvalues(
        self, values: Array, modes: Array, field: Field, accuracy: Array | None
    ) -> Array:
        """The eigenvalues themselves: the basis has the box's symmetry, and splits none."""
        return values

    @cached_property
    def _state_error(self) -> float:
        """The state's squared relative discretization error."""
        squares = self._functional.residual_indicators(self._x)
        return float(squares.sum() / norm_scale(self._functional, self._x) ** 2)

    def _through(self, shift: float) -> tuple[Array, Array]:
        """The lowest eigenpairs, through the first that is well above `shift`."""
        k = int(np.sum(self._low.ritz_pairs()[0] <= shift)) + 2
        while True:
            values, modes = self.eigenpairs(k)
            gap = OPTIONS.gap * (modes[-1] ** 2 @ self._functional.sizes)
            if k >= self.size or values[-1] - shift > gap:
                return values, modes
            k += max(2, k // 2)

    def _solve(self, k: int, tol: float) -> None:
        """Compute at least `k` eigenpairs, and more if the count shows that one was missed."""
        size = self._functional.space.size
        block = k + OPTIONS.guard_vectors
        dense = size < max(OPTIONS.dense, 5 * block)
        values, rows, low = self._low.ritz_pairs(size if dense else 4 * block)
        start = np.zeros((len(rows) if dense else block, size))
        start[:, low] = rows[: len(start)]
        if dense:
            self._values, self._modes, self._tol, self.counted = values, start, 0.0, True
            return
        metric = diagonal_metric(self._diagonal, self._border)
        noise = metric.riesz(np.random.default_rng(k).standard_normal(start.shape))
        start += OPTIONS.noise * noise / np.linalg.norm(noise, axis=1)[:, None]
        start[: len(self._block)] = self._block[:block]
        values, modes, converged = lobpcg(
            self, IDENTITY, metric, start, tol, wanted=k, steps=OPTIONS.max_steps
        )
        if not converged:
            raise ConvergenceError("The eigenvalues of the Hessian did not converge.")
        self._block = modes
        level = self._level(values[:k], modes[k - 1])
        count = self._low.inertia(level)
        if count is not None and count > np.sum(values <= level):
            log_fallback("LOBPCG with a larger block, since it has missed an eigenvalue")
            self._solve(max(2 * count, k) + OPTIONS.guard_vectors, tol)
            return
        self._values, self._modes, self._tol = values[:k], modes[:k], tol
        self.counted = count is not None

    def _level(self, values: Array, last: Array) -> float:
        """The shift where a count confirms all signs: in the last wide gap, where it is cheap."""
        width = OPTIONS.gap * (last**2 @ self._functional.sizes)
        below = values[values < values[-1] - width]
        level = (values[-1] + below.max(initial=values[-1] - 4 * width)) / 2
        return float(max(level, values[-1] / 2) if values[-1] > 0 else level)

    @cached_property
    def _diagonal(self) -> Array:
        """A positive diagonal that resembles H."""
        functional = self._functional
        return (
            functional.positive(self._curvature)
            + functional.scales.mass_term
            + np.abs(self._of_values).max() / 4
        )

    @cached_property
    def _stiffness(self) -> Array:
        """A diagonal that resembles H without the curvature ∂²F/∂u²."""
        return self._functional.eigenvalues + self._functional.integrals.mean_moduli(
            self._curvature
        )

    @cached_property
    def _low(self) -> SchurInertia:
        bounds = self._functional.integrals.lower_bounds(self._curvature)
        return SchurInertia(self._product, bounds, self._stiffness, self._border)
