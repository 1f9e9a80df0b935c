"""The integrals of densities that need derivatives of u on the grid, or variable coefficients.

A *curvature* then has a row and a column for each entry of the jet that occurs, the values first.
"""

import itertools
import math
from functools import cached_property
from typing import Any

import numpy as np

from ...algebra.memo import Memo
from ...algebra.operators import Action
from ...energy.jets import Entry, ScalarFunction, jet_of, symmetric_matrices
from ...energy.terms import Terms
from ...geometry.series import Series
from ...support.errors import UnsuitedError
from ...support.parallel import Array
from ..ellipticity import meets_legendre_hadamard
from ..integrals import NOT_TWICE_DIFFERENTIABLE
from .basis import Basis
from .grid import Grid
from .integrals import GridIntegrals, least_eigenvalue
from .splitting import Pair, Symbol, is_diagonal_pair, positive_part

# The part of the highest moduli that a lower bound spends on their coupling to lower entries.
_SPENT = 0.25
# This fraction of their size makes moduli of low rank definite, as those of (Δu)² are.
_REGULARISED = 1e-10
# The grid values that are transformed at one time.
_BATCH = 200_000


def integrals_of(terms: Terms, basis: Basis, grid: Grid) -> GridIntegrals:
    """The integrals of a problem over a grid, of the kind that its splitting needs."""
    return (GridIntegrals if basis.splitting.remainder is None else JetIntegrals)(
        terms, basis, grid
    )


class JetIntegrals(GridIntegrals):
    """The potential P is the integral of the splitting's `remainder`."""

    def __init__(self, terms: Terms, basis: Basis, grid: Grid) -> None:
        super().__init__(terms, basis, grid)
        assert basis.splitting.remainder is not None
        self._remainder, self._constraints = basis.splitting.remainder, basis.splitting.constraints
        self._terminals, self._count = jet_of(terms.density).terminals, basis.shape[0]
        used = {e for function in (self._remainder, *self._constraints) for e in function.variables}
        self._entries = [e for e in self._terminals if e in used or not e.axes]
        self._jets = Memo[dict[Any, Any]](self.comm)

    # The energy and its derivatives.

    def _potential(self, x: Array) -> float:
        return self._integral(self._remainder, x)

    def _potential_gradient(self, x: Array) -> Array:
        return self._gradient(self._remainder, x)

    def constraint_integrals(self, x: Array) -> tuple[Array, Array]:
        values = np.array([self._integral(g, x) for g in self._constraints])
        return values, np.array([self._gradient(g, x) for g in self._constraints])

    def curvature(self, x: Array, multipliers: Array | None = None) -> Array:
        def matrices(function: ScalarFunction) -> Array:
            values = function.hessian(self._jets(self._inputs, x), self.grid.shape)
            return symmetric_matrices(values, self._entries, self.grid.shape)

        curvature = matrices(self._remainder)
        for m, constraint in zip(
            () if multipliers is None else multipliers, self._constraints, strict=False
        ):
            curvature -= m * matrices(constraint)
        if not np.isfinite(curvature).all():
            raise UnsuitedError(NOT_TWICE_DIFFERENTIABLE)
        return curvature

    def product(self, curvature: Array, diagonal: Array | float | None = None) -> Action:
        nonzero = curvature.reshape(*curvature.shape[:2], -1).any(axis=2)
        rows = {i: np.flatnonzero(row).tolist() for i, row in enumerate(nonzero) if row.any()}

        def multiply(v: Array) -> Array:
            jets = {i: self._derivative(v, self._entries[i]) for i in rows}
            images = {
                self._entries[i]: sum(curvature[i, j] * jets[j] for j in row)
                for i, row in rows.items()
            }
            image = self._tested(images, v.shape[:-1])
            return image if diagonal is None else image + diagonal * v

        def in_batches(v: Array) -> Array:
            if v.ndim == 1 or (parts := min(len(v) * curvature[0].size // _BATCH, len(v))) < 2:
                return multiply(v)
            return np.concatenate([*map(multiply, np.array_split(v, parts))])

        return Action(in_batches)

    def _integral(self, function: ScalarFunction, x: Array) -> float:
        return self.grid.integral(function.value(self._jets(self._inputs, x), self.grid.shape))

    def _gradient(self, function: ScalarFunction, x: Array) -> Array:
        return self._tested(function.gradient(self._jets(self._inputs, x), self.grid.shape))

    def _inputs(self, x: Array) -> dict[Any, Any]:
        values, inputs = self.values(x), dict(self.inputs)
        for entry, lift in zip(self._entries, self._lifts, strict=True):
            own = self._derivative(x, entry) + lift if entry.axes else values[entry.component]
            inputs[self._terminals[entry]] = own
        return inputs

    @cached_property
    def _lifts(self) -> list[Array | float]:
        """Each entry for the lift of the Dirichlet data."""
        if (table := self.basis.lift) is None:
            return [0.0] * len(self._entries)
        series = [Series(self.basis.box.corners, own, self.basis.kinds) for own in table]
        return [series[e.component].on(self.grid.lines, e.axes) for e in self._entries]

    def _derivative(self, v: Array, entry: Entry) -> Array:
        coefficients = v.reshape(*v.shape[:-1], *self.basis.shape)
        return self.grid.derivative(coefficients.take(entry.component, v.ndim - 1), entry.axes)

    def _tested(self, values: dict[Entry, Any], batch: tuple[int, ...] = ()) -> Array:
        result = np.zeros((self._count, *batch, *self.basis.shape[1:]))
        for entry, own in values.items():
            result[entry.component] += self.grid.tested(own, entry.axes)
        return np.moveaxis(result, 0, len(batch)).reshape(*batch, -1)

    # Diagonals that resemble or bound the Hessian.

    def of_values(self, curvature: Array) -> Array:
        return curvature[: self._count, : self._count]

    def mean_moduli(self, curvature: Array) -> Array | float:
        return self.basis.diagonal(self._symbol(positive_part(self._means(curvature))))

    def is_elliptic(self, x: Array) -> bool:
        dim = len(self.grid.shape)
        first = [Entry(c, (i,)) for c in range(self._count) for i in range(dim)]
        kept = [self._orders[entry.component] == 1 for entry in first]
        moduli = self._matrices(self.curvature(x), first) * np.outer(kept, kept)
        return meets_legendre_hadamard(self.comm, moduli, dim)

    def lower_bounds(self, curvature: Array) -> Array:
        if (symbol := self._lower_symbol(curvature)) is None:
            return np.full(self.basis.size, -np.inf)
        return self.basis.diagonal(symbol)

    def least_unresolved(self, curvature: Array, basis: Basis) -> float:
        if (symbol := self._lower_symbol(curvature)) is not None:
            return basis.least_beyond(symbol)
        # Without a bound, the mean moduli have to stand for all.
        symbol = self.basis.symbols.quadratic.plus(self._means(curvature))
        return basis.least_beyond(symbol) + least_eigenvalue(self.of_values(curvature))

    def _lower_symbol(self, curvature: Array) -> Symbol | None:
        """A symbol below the Hessian; `None` unless that is convex in the highest derivatives."""
        quadratic, orders = self.basis.symbols.quadratic, self._orders
        highest = [e for e in self._terminals if len(e.axes) == orders[e.component]]
        highest = [e for e in highest if e in self._entries or len(e.axes) == 1]
        others = [e for e in self._entries if e not in highest]
        # The first derivatives of a component of fourth order are weighed at the wavenumber k of
        # the largest curvature, where b k⁴ = |∂²F/∂u²|.
        bendings = self.basis.symbols.principal.along_axes(2).max(axis=1)
        largest = np.abs(np.diagonal(curvature)[..., : self._count]).reshape(-1, self._count).max(0)
        longest = np.linalg.norm(self.basis.box.sides) ** -4
        weights = [
            (largest[c] / bendings[c] + longest) ** 0.25 if axes else 1.0 for c, axes in others
        ]
        diagonal = np.array([[is_diagonal_pair(a, b) for a in highest] for b in highest])
        bound = _lower_blocks(self._matrices(curvature, highest + others), diagonal, weights)
        if bound is None:
            return None
        pairs = itertools.combinations_with_replacement(enumerate(highest), 2)
        moduli = {(a, b): bound[0][i, j] for (i, a), (j, b) in pairs}
        moduli |= {(e, e): bound[1] / w**2 for e, w in zip(others, weights, strict=True)}
        kept = tuple(term for term in quadratic.terms if orders[term[0]] == 2)
        return quadratic._replace(terms=kept, reaction=quadratic.reaction + bound[1]).plus(moduli)

    def _matrices(self, curvature: Array, entries: list[Entry]) -> Array:
        """The block of some entries at each point, with the diffusion of components of order 2."""
        matrices = symmetric_matrices(self._pairs(curvature), entries, self.grid.shape)
        diffusions = self.basis.symbols.quadratic.along_axes(1)
        added = [
            diffusions[c, *axes] if len(axes) == self._orders[c] == 1 else 0 for c, axes in entries
        ]
        return matrices.reshape(len(entries), len(entries), -1).T + np.diag(added)

    @cached_property
    def _orders(self) -> list[int]:
        """The order of each component's highest derivatives."""
        orders = [
            [len(e.axes) for e in self._entries if e.component == c] for c in range(self._count)
        ]
        return [max(1, *own) for own in orders]

    def _pairs(self, curvature: Array) -> dict[Pair, Array]:
        rows, columns = np.triu_indices(len(self._entries))
        return {
            (self._entries[i], self._entries[j]): curvature[i, j]
            for i, j in zip(rows, columns, strict=True)
        }

    def _means(self, curvature: Array) -> dict[Pair, float]:
        pairs = self._pairs(curvature).items()
        return {
            p: self.grid.integral(v) / self.volume
            for p, v in pairs
            if p[1].axes and is_diagonal_pair(*p)
        }

    def _symbol(self, moduli: dict[Pair, float]) -> Symbol:
        return self.basis.symbols.quadratic.constant(0.0).plus(moduli)


def _lower_blocks(
    matrices: Array, diagonal: Array, weights: list[float]
) -> tuple[Array, float] | None:
    """A matrix A and a number c with [[G, b], [bᵀ, C]] ≥ [[A, 0], [0, c / weights²]] at all points.

    Let Ḡ be the mean of G, on the entries that are `diagonal`. If G ≥ g Ḡ for some g > 0, then A is
    most of g Ḡ, and c comes from the Schur complement of G - A.
    """
    count = len(diagonal)
    block, coupling = matrices[:, :count, :count], matrices[:, :count, count:]
    mean = block.mean(axis=0) * diagonal
    added = _REGULARISED * np.diag(np.abs(np.diag(mean)))
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(mean + added))
    except np.linalg.LinAlgError:
        return None
    ratio = np.linalg.eigvalsh(inverse @ (block + added) @ inverse.T).min()
    if ratio <= math.sqrt(_REGULARISED):
        return None
    kept, schur = ratio * mean, matrices[:, count:, count:]
    if coupling.any():
        kept *= 1 - _SPENT
        schur = schur - coupling.swapaxes(1, 2) @ np.linalg.solve(block + added - kept, coupling)
    return kept, float(np.linalg.eigvalsh(schur * np.outer(weights, weights)).min())
