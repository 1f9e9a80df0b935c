"""The integrals of a problem's densities over one grid."""

import math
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
from ..split import extrapolated
from .basis import Basis
from .grid import Grid

# A step of a flow goes back and forth among so many states.
_KEPT = 3
# The grid values that are transformed at one time, which then stay in the cache.
_BATCH = 50_000


def least_eigenvalue(bend: Array) -> float:
    """The least that a matrix on the grid has anywhere."""
    return float(bend.min() if len(bend) == 1 else np.linalg.eigvalsh(bend.T).min())


class Integrals:
    """Creating it is collective if a parameter is a function; nothing else is.

    Attributes:
        inputs: `x` and the parameters on the grid.
    """

    comm = MPI.COMM_SELF

    def __init__(self, terms: Terms, basis: Basis, grid: Grid) -> None:
        self.terms, self.basis, self.grid, self._density = terms, basis, grid, terms.density
        self.length, self.volume, self.inputs = basis.size, basis.volume, terms.inputs_at(grid.x)
        self._values = Memo[Array](self.comm, _KEPT)
        self._potential = Memo[float](self.comm)

    @cached_property
    def lift(self) -> Array | None:
        """The values of the state x = 0, unless they are zero."""
        basis = self.basis
        if basis.lift is None and not basis.origin.any():
            return None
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

    def potential(self, x: Array) -> float:
        """P(u): all of the energy but its quadratic part."""
        density = self._density.pointwise(0)
        return self._potential(lambda x: self.grid.integral(self.at(density, self.values(x))), x)

    def potential_gradient(self, x: Array) -> Array:
        """P'(u); NaN where P itself is not defined."""
        if self._density.has_restricted_domain and not math.isfinite(self.potential(x)):
            return np.full(self.length, np.nan)
        values = self.values(x)
        return self.grid.analyse(self.at(self._density.pointwise(1), values).reshape(values.shape))

    def bend(self, x: Array, multipliers: Array | None = None) -> Array:
        """F'' on the grid as a matrix, less these multiples of the constraints' own."""
        values = self.values(x)
        bend = self.at(self._density.pointwise(2), values)
        if multipliers is not None:
            for name, m in zip(self._density.constraints, multipliers, strict=True):
                bend = bend - m * self.at(self._density.pointwise(2, name), values)
        if not np.isfinite(bend).all():
            raise UnsuitedError(
                "The energy's second derivative is NaN or infinite at this state. Write the "
                "potential so that it is twice differentiable, also where u = 0."
            )
        return bend.reshape(len(values), *values.shape)

    def product(self, bend: Array, diagonal: Array | float | None = None) -> Action:
        """Such a matrix as an operator on variations, with any diagonal added."""
        grid, axes = self.grid, "ijk"[: len(self.grid.shape)]

        def bent(v: Array) -> Array:
            values = grid.synthesise(v)
            if len(bend) == 1:
                return grid.analyse(np.multiply(values, bend[0], out=values))
            return grid.analyse(np.einsum(f"ab{axes},...b{axes}->...a{axes}", bend, values))

        def in_batches(v: Array) -> Array:
            if v.ndim == 1 or (parts := min(len(v) * bend.size // _BATCH, len(v))) < 2:
                return bent(v)
            return np.concatenate([*map(bent, np.array_split(v, parts))])

        return Action(in_batches if diagonal is None else lambda v: diagonal * v + in_batches(v))

    def constraint_integrals(self, x: Array) -> tuple[Array, Array]:
        """The integrals that are held, and their gradients as rows."""
        values, density, grid = self.values(x), self._density, self.grid
        held, slopes = (
            [self.at(density.pointwise(order, name), values) for name in density.constraints]
            for order in (0, 1)
        )
        rows = grid.analyse(np.reshape(slopes, (len(slopes), *values.shape)))
        return np.array([grid.integral(g) for g in held]), rows

    def integral(self, density: Expression, x: Array) -> float:
        """The integral of an expression of the problem's `Density`, which may hold ∇u."""
        u, values = self._density.u, self.values(x)
        inputs: dict[Any, Any] = self.inputs | {u: values if u.ufl_shape else values[0]}
        slopes = self.gradients(x)
        inputs[self._density.grad_u] = slopes if u.ufl_shape else slopes[0]
        return self.grid.integral(self._density.evaluator(density)(inputs, self.grid.shape))
