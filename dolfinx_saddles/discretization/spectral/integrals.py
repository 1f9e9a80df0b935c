"""The integrals of a problem's densities over one grid."""

from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from ...algebra.memo import Memo
from ...algebra.operators import Action
from ...energy.expressions import Expression
from ...energy.terms import Terms
from ...geometry.pointwise import Pointwise
from ...geometry.series import Series
from ...support.errors import UnsuitedError
from ...support.parallel import Array
from ..integrals import NOT_TWICE_DIFFERENTIABLE, Integrals
from ..split import extrapolated
from .basis import Basis, DiagonalForm
from .grid import Grid

# A step of a flow alternates among so many states, whose values are kept.
_KEPT = 3
# The grid values that are transformed at one time, which then stay in the cache.
_BATCH = 50_000


def least_eigenvalue(curvature: Array) -> float:
    """The least eigenvalue of a matrix function at any grid point."""
    return float(curvature.min() if len(curvature) == 1 else np.linalg.eigvalsh(curvature.T).min())


class GridIntegrals(Integrals[DiagonalForm]):
    """A problem's integrals by the quadrature of a grid, which each rank holds whole.

    Creating them is collective if a parameter is a function.

    Attributes:
        inputs: `x` and the parameters on the grid.
    """

    def __init__(self, terms: Terms, basis: Basis, grid: Grid) -> None:
        super().__init__(terms, MPI.COMM_SELF, basis.size, basis.origin)
        self.basis, self.grid, self._density = basis, grid, terms.density
        self.pinned, self.has_lift = bool((basis.box.pieces >= 0).any()), basis.lift is not None
        self.inputs, self._values = terms.inputs_at(grid.x), Memo[Array](self.comm, _KEPT)

    @property
    def volume(self) -> float:
        return self.basis.volume

    @cached_property
    def lift(self) -> Array | None:
        """The values of the state x = 0, unless they are zero."""
        basis = self.basis
        if basis.lift is None:
            return (
                np.multiply.outer(basis.origin, np.ones(self.grid.shape))
                if basis.origin.any()
                else None
            )
        values = basis.series(np.zeros(basis.size)).on(self.grid.lines)
        return values.reshape(-1, *self.grid.shape)

    def values(self, x: Array) -> Array:
        """The values of a state on the grid."""
        return self._values(self._synthesised, x)

    def _synthesised(self, x: Array) -> Array:
        values = self.grid.synthesise(x)
        return values if self.lift is None else values + self.lift

    def gradients(self, x: Array) -> Array:
        """A state's gradient on the grid, with the components and directions as the first axes."""
        series = Series(self.basis.box.corners, self.basis.table(x), self.basis.kinds)
        return series.gradient_on(self.grid.lines)

    def extrapolate(self, x: Array, earlier: Array, ratio: float) -> Array:
        """The state x + ratio (x - earlier), whose values then need no transform."""
        values = extrapolated(self.values(x), self.values(earlier), ratio)
        self._values(lambda _: values, state := extrapolated(x, earlier, ratio))
        return state

    def at(self, function: Pointwise, values: Array) -> Array:
        """An expression on the grid, where u has these values."""
        u = self._density.u
        return function(self.inputs | {u: values if u.ufl_shape else values[0]}, self.grid.shape)

    def _potential(self, x: Array) -> float:
        return self.grid.integral(self.at(self._density.pointwise(0), self.values(x)))

    def _potential_gradient(self, x: Array) -> Array:
        values = self.values(x)
        return self.grid.analyse(self.at(self._density.pointwise(1), values).reshape(values.shape))

    def potential_hessian(self, x: Array) -> Action:
        return self.product(self.curvature(x))

    def _bilinear(self, *, mass: bool, centred: bool) -> DiagonalForm:
        return self.basis.bilinear(mass=mass, centred=centred)

    @cached_property
    def constants(self) -> Array:
        """For each component, the projection of the function that is one in it, as a row."""
        units = np.eye(self.basis.shape[0])
        return self.grid.analyse(np.multiply.outer(units, np.ones(self.grid.shape)))

    def component_integrals(self, x: Array) -> Array:
        of_lift = 0 if self.lift is None else [*map(self.grid.integral, self.lift)]
        return self.constants @ x + of_lift

    def free_means(self, x: Array) -> Array:
        return np.zeros(len(self.origin)) if self.pinned else self.constants @ x / self.volume

    def curvature(self, x: Array, multipliers: Array | None = None) -> Array:
        """The matrix F''(u) - Σ m g''(u) at each grid point, with the constraints' densities g."""
        values = self.values(x)
        curvature = self.at(self._density.pointwise(2), values)
        if multipliers is not None:
            for name, m in zip(self._density.constraints, multipliers, strict=True):
                curvature = curvature - m * self.at(self._density.pointwise(2, name), values)
        if not np.isfinite(curvature).all():
            raise UnsuitedError(NOT_TWICE_DIFFERENTIABLE)
        return curvature.reshape(len(values), *values.shape)

    def product(self, curvature: Array, diagonal: Array | float | None = None) -> Action:
        """The multiplication by a `curvature` as an operator on variations, plus any diagonal."""
        grid, axes = self.grid, "ijk"[: len(self.grid.shape)]

        def multiply(v: Array) -> Array:
            values = grid.synthesise(v)
            if len(curvature) == 1:
                return grid.analyse(np.multiply(values, curvature[0], out=values))
            return grid.analyse(np.einsum(f"ab{axes},...b{axes}->...a{axes}", curvature, values))

        def in_batches(v: Array) -> Array:
            if v.ndim == 1 or (parts := min(len(v) * curvature.size // _BATCH, len(v))) < 2:
                return multiply(v)
            return np.concatenate([*map(multiply, np.array_split(v, parts))])

        return Action(in_batches if diagonal is None else lambda v: diagonal * v + in_batches(v))

    def of_values(self, curvature: Array) -> Array:
        """The block ∂²F/∂u² of a `curvature`, which may have further ones for derivatives."""
        return curvature

    def mean_moduli(self, curvature: Array) -> Array | float:
        """A diagonal that is not negative, and resembles those further blocks."""
        return 0.0

    def is_elliptic(self, x: Array) -> bool:
        """The Legendre-Hadamard condition at a state."""
        return True

    def lower_bounds(self, curvature: Array) -> Array:
        """A diagonal D for which the Hessian with this `curvature` is at least D."""
        return self.basis.eigenvalues + least_eigenvalue(curvature)

    def least_unresolved(self, curvature: Array, basis: Basis) -> float:
        """About the least Rayleigh quotient of that Hessian at a wave that a basis lacks."""
        return basis.least_beyond(self.basis.symbols.quadratic) + least_eigenvalue(curvature)

    def constraint_integrals(self, x: Array) -> tuple[Array, Array]:
        """The constraints' integrals G(u), and their gradients as rows."""
        values, density, grid = self.values(x), self._density, self.grid
        densities, slopes = (
            [self.at(density.pointwise(order, name), values) for name in density.constraints]
            for order in (0, 1)
        )
        rows = grid.analyse(np.reshape(slopes, (len(slopes), *values.shape)))
        return np.array([grid.integral(g) for g in densities]), rows

    def integral(self, density: Expression, x: Array) -> float:
        u, values = self._density.u, self.values(x)
        inputs: dict[Any, Any] = self.inputs | {u: values if u.ufl_shape else values[0]}
        slopes = self.gradients(x)
        inputs[self._density.grad_u] = slopes if u.ufl_shape else slopes[0]
        return self.grid.integral(self._density.evaluator(density)(inputs, self.grid.shape))
