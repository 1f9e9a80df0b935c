"""Products of the axes' functions: orthonormal in L², and diagonal in the quadratic part."""

import math
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np

from ...energy.problem import Problem
from ...geometry.series import Series, along, along_axes, table, waves
from ...support.parallel import Array
from .axes import axis_of
from .box import Box
from .splitting import Symbol, splitting_of

# The fraction of the frequencies along an axis from which the truncation error is estimated.
_TAIL = 1 / 8
# The squared wavenumbers, relative to the first unresolved one, at which a symbol is sampled.
_BEYOND = np.geomspace(1, 1e6, 257)


class DiagonalForm:
    """A `Quadratic` whose matrix is diagonal; `load` and `offset` come from a state's lift."""

    def __init__(self, values: Array, load: Array | None = None, offset: float = 0.0) -> None:
        self._values, self._load, self._offset = values, load, offset

    def __matmul__(self, v: Array) -> Array:
        return self._values * v

    def of(self, x: Array) -> Array:
        return self @ x if self._load is None else self @ x + self._load

    def square(self, x: Array) -> float:
        mixed = 0.0 if self._load is None else 2 * (x @ self._load)
        return float(x @ (self @ x) + mixed + self._offset)

    def diagonal(self) -> Array:
        return self._values


class Basis:
    """The tensor product basis. Creating it is collective.

    A state x stands for u = origin + Σ x φ + lift. A *table* is the array of a function's Fourier,
    cosine or Legendre coefficients, as in a `Series`, with the components first. The table of a
    state is that of u - origin.

    Attributes:
        shape: The shape of a state before it is flattened: the components, and then the axes.
        splitting: Which terms of the energy the basis diagonalises.
        eigenvalues: The diagonal of those terms, which are the quadratic part.
        principal: The diagonal of the principal part, which gives the energy norm.
        lift: The table of the discrete harmonic extension of the Dirichlet data less the origin;
            `None` if that is zero.
    """

    def __init__(self, problem: Problem, box: Box, modes: int, origin: Array) -> None:
        self.origin, self.box, self.axes = origin, box, [axis_of(ends, modes) for ends in box.ends]
        self.shape = (problem.components, *(axis.size for axis in self.axes))
        self.size, self.volume = math.prod(self.shape), float(np.prod(box.sides))
        self.kinds, self._vector = tuple(axis.kind for axis in self.axes), problem.components > 1
        self.splitting, self._least_reaction = splitting_of(problem), problem.terms.least_reaction
        self.symbols = symbols = self.splitting.symbols(problem.terms, box.corners, origin)
        squares = [axis.eigenvalues for axis in self.axes]
        self.eigenvalues = self.principal = self.diagonal(symbols.quadratic, squares)
        if symbols.principal != symbols.quadratic:
            self.principal = self.diagonal(symbols.principal, squares)
        self.lift = self._harmonic(problem)

    def bilinear(self, *, mass: bool, centred: bool) -> DiagonalForm:
        """The L² product or the quadratic part, as a form of u - origin or of u."""
        lift = self.lift if centred else self._plus_origin(self.table(np.zeros(self.size)))
        if mass:
            return self._form(np.ones(self.size), self.symbols.quadratic.constant(1.0), lift)
        return self._form(self.eigenvalues, self.symbols.quadratic, lift)

    def principal_form(self) -> DiagonalForm:
        """The principal part, as a form of u - origin."""
        return self._form(self.principal, self.symbols.principal, self.lift)

    def _form(self, diagonal: Array, symbol: Symbol, lift: Array | None) -> DiagonalForm:
        if lift is None:
            return DiagonalForm(diagonal)
        weak = self._stiffness(lift, symbol) + symbol.reaction * self._mass(lift)
        return DiagonalForm(diagonal, self._tested(weak), float(np.sum(weak * lift)))

    def diagonal(self, symbol: Symbol, squares: Sequence[Array] | None = None) -> Array:
        """A symbol at the basis functions, or at other eigenvalues of -d²/dx² on (0, 1)."""
        squares = squares or [axis.eigenvalues for axis in self.axes]
        return symbol(
            [k / side**2 for k, side in zip(squares, self.box.sides, strict=True)]
        ).ravel()

    def _plus_origin(self, own: Array, sign: float = 1.0) -> Array:
        """A table plus the origin; the first function of every family is the constant one."""
        moved = own.copy()
        moved.reshape(len(moved), -1)[:, 0] += sign * self.origin
        return moved

    @cached_property
    def laplace(self) -> Array:
        """The eigenvalues of -Δ."""
        parts = [a.eigenvalues / side**2 for a, side in zip(self.axes, self.box.sides, strict=True)]
        return np.tile(reduce(np.add.outer, parts).ravel(), self.shape[0])

    def exact_eigenvalues(self) -> Array:
        """The exact eigenvalues that `eigenvalues` approximate."""
        return self.diagonal(self.symbols.quadratic, [axis.exact for axis in self.axes])

    @cached_property
    def cutoff(self) -> float:
        """The least eigenvalue of the principal part, less the reaction, that is not resolved."""
        return self.least_beyond(self.symbols.principal._replace(reaction=0.0))

    def least_beyond(self, symbol: Symbol) -> float:
        """The least value of a symbol at the waves that the basis does not resolve."""
        edges = [waves(axis.kind, axis.terms + 1)[-1] ** 2 for axis in self.axes]
        anywhere = [
            np.append(0.0, edge * np.append(1 / _BEYOND[1::8], _BEYOND[::8])) for edge in edges
        ]
        beyond = (
            [*anywhere[:i], edge * _BEYOND, *anywhere[i + 1 :]] for i, edge in enumerate(edges)
        )
        return float(min(self.diagonal(symbol, squares).min() for squares in beyond))

    def table(self, x: Array, *, variation: bool = False) -> Array:
        """The table of a state, or of a variation."""
        expansions = [axis.expansion for axis in self.axes]
        own = along_axes(expansions, x.reshape(self.shape)) * self.volume**-0.5
        return own if variation or self.lift is None else own + self.lift

    def series(self, x: Array, *, variation: bool = False) -> Series:
        """A state, or a variation, as a `Series`."""
        own = self.table(x, variation=True) if variation else self._plus_origin(self.table(x))
        return Series(self.box.corners, own if self._vector else own[0], self.kinds)

    def table_of(self, series: Series, *, variation: bool = False) -> Array | None:
        """The table of a series of the same kind, truncated or padded; `None` for any other."""
        own = series.coefficients.reshape(-1, *series.sizes)
        alike = series.kinds == self.kinds and len(own) == self.shape[0]
        if not (alike and np.array_equal(series.box, self.box.corners)):
            return None
        return self.resized(own) if variation else self._plus_origin(self.resized(own), -1.0)

    def resized(self, other: Array) -> Array:
        """A table of another size, truncated or padded."""
        own = np.zeros((self.shape[0], *(axis.terms for axis in self.axes)))
        common = tuple(map(slice, np.minimum(own.shape, other.shape)))
        own[common] = other[common]
        return own

    def projected(self, own: Array, *, variation: bool = False) -> Array:
        """The state, or the variation, that is nearest to a table in L²."""
        return self._tested(self._mass(own if variation or self.lift is None else own - self.lift))

    def nearest(self, own: Array) -> Array:
        """The state that is nearest to a table in the energy norm."""
        if self.lift is None:
            return self.projected(own)
        return self._ritz_projection(own - self.lift)

    def _ritz_projection(self, own: Array) -> Array:
        weak = self._stiffness(own, self.symbols.principal)
        return self._tested(weak) / (self.principal - self._least_reaction)

    def square(self, own: Array, mass_term: float) -> float:
        """A table's squared energy norm."""
        weak = self._stiffness(own, self.symbols.principal)
        weak += (self._least_reaction + mass_term) * self._mass(own)
        return float(np.sum(weak * own))

    def tail(self, x: Array) -> float:
        """The approximate energy norm of a state's highest terms."""
        places, weights = self._tail
        # As `table`, but it scales the few terms that count: a flow asks at every step.
        expanded = along_axes([axis.expansion for axis in self.axes], x.reshape(self.shape))
        terms = expanded.ravel()[places] * self.volume**-0.5
        if self.lift is not None:
            terms += self.lift.ravel()[places]
        return math.sqrt(terms**2 @ weights)

    @cached_property
    def _tail(self) -> tuple[Array, Array]:
        frequencies = [waves(axis.kind, axis.terms) for axis in self.axes]
        # Symmetry may leave out every second frequency.
        high = [w >= min((1 - _TAIL) * w[-1], np.unique(w)[-2]) for w in frequencies]
        stiffness = self.diagonal(self.symbols.principal, [w**2 for w in frequencies])
        stiffness = (stiffness - self._least_reaction).reshape(-1, *map(len, frequencies))
        weights = (self._mass(stiffness) * reduce(np.logical_or.outer, high)).ravel()
        return np.flatnonzero(weights), weights[weights != 0]

    def _mass(self, own: Array) -> Array:
        return self.volume * reduce(np.multiply.outer, [a.squares() for a in self.axes]) * own

    def _stiffness(self, own: Array, symbol: Symbol) -> Array:
        """The terms of second order, tested with the functions of a table.

        Only Dirichlet data give a lift that is not constant, and a symbol then has no others.
        """
        weak, diffusions = np.zeros_like(own), symbol.along_axes(1) / self.box.sides**2
        for i, axis in enumerate(self.axes if (self.box.pieces >= 0).any() else ()):
            image = along(axis.stiffness() / axis.squares()[:, None], own, i - len(self.axes))
            weak += (diffusions[:, i] * image.T).T
        return self._mass(weak)

    def _tested(self, weak: Array) -> Array:
        """A linear form's values on the basis, from those on the functions of a table."""
        transposed = [None if a.expansion is None else a.expansion.T for a in self.axes]
        return along_axes(transposed, weak).ravel() / math.sqrt(self.volume)

    def _harmonic(self, problem: Problem) -> Array | None:
        """The lift: an interpolant of the data on the faces, corrected to the least stiffness."""
        if (self.box.pieces < 0).all():
            return None
        nodes = [axis.nodes() for axis in self.axes]
        x = points_in(self.box, nodes)
        values = np.zeros((self.shape[0], *x.shape[1:]))
        # Where two faces meet, the later piece holds.
        faces = sorted((piece, *face) for face, piece in np.ndenumerate(self.box.pieces))
        for piece, axis, end in (face for face in faces if face[0] >= 0):
            face = (*[slice(None)] * (axis + 1), -end)
            data = problem.terms.boundary.pieces[piece][1](x[face].reshape(3, -1))[0]
            values[face] = (data - self.origin[:, None]).reshape(values[face].shape)
        if not values.any():
            return None
        tables = (table(a.kind, a.terms, s) for a, s in zip(self.axes, nodes, strict=True))
        own = along_axes([np.linalg.inv(columns) for columns in tables], values)
        return own - self.table(self._ritz_projection(own), variation=True)


def points_in(box: Box, lines: Sequence[Array]) -> Array:
    """The product of points of (0, 1) along each axis; the first axis holds three coordinates."""
    axes = [low + side * s for low, side, s in zip(box.corners[0], box.sides, lines, strict=True)]
    x = np.zeros((3, *map(len, lines)))
    x[: len(lines)] = np.meshgrid(*axes, indexing="ij", copy=False)
    return x
