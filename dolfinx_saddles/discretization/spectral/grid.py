"""Points in a box, with the maps between coefficients and the values there."""

import math
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np

from ...geometry.series import LEGENDRE, along_axes, table
from ...support.parallel import Array
from .axes import Rule, lobatto
from .basis import Basis, points_in
from .transforms import Matrices, Transform, transform_of

# Grid points for each basis function. With p of them, aliasing enters the energy with the power 2p
# of the truncated terms, and so stays below the truncation error, which has the power 2.
PADDING = 3 / 2
# The padding for flows, whose time steps have larger errors anyway.
FLOW_PADDING = 4 / 3
# Further Gauss points, which matter at a low degree.
_SPARE = 5
# Points within this fraction of the box coincide.
_ROUNDING = 1e-10

# Once a block of so many floats has been freed, glibc keeps smaller ones instead of returning
# them to the system. Otherwise page faults take a third of the time of a step.
np.empty(2**21)


class Grid:
    """A tensor product quadrature. Values have the components as first axis, after any batch.

    Attributes:
        lines: The points of (0, 1) along each axis, and `line_weights` their weights.
        x: Their product in the box; the first axis holds three coordinates.
    """

    def __init__(self, basis: Basis, rules: list[Rule], transforms: Sequence[Transform]) -> None:
        self._axes, self._box, self._modes = basis.axes, basis.box, basis.shape
        self._transforms = transforms
        self._volume, self._derivatives = basis.volume, dict[tuple[int, int], Array]()
        self._scale = math.prod(each.scale for each in self._transforms) / math.sqrt(basis.volume)
        self.lines, self.line_weights = ([rule[i] for rule in rules] for i in range(2))
        self.x = points_in(basis.box, self.lines)
        self.shape = self.x.shape[1:]

    @classmethod
    def padded(cls, basis: Basis, padding: float) -> "Grid":
        """The dealiased quadrature of the energy."""
        counts = [padding * a.terms + _SPARE * (a.kind == LEGENDRE) for a in basis.axes]
        return cls.of(basis, counts)

    @classmethod
    def of(cls, basis: Basis, counts: Sequence[float]) -> "Grid":
        """The quadrature with at least so many points along each axis."""
        rules = [a.rule(round(n)) for a, n in zip(basis.axes, counts, strict=True)]
        transforms = [transform_of(a, *rule) for a, rule in zip(basis.axes, rules, strict=True)]
        return cls(basis, rules, transforms)

    @classmethod
    def interpolating(cls, basis: Basis) -> "Grid":
        """The Gauss-Lobatto points of polynomials; `analyse` integrates the interpolant exactly."""
        rules, transforms = [], []
        for axis in basis.axes:
            assert axis.expansion is not None
            degree = axis.terms - 1
            points, weights = lobatto(degree)
            rules.append(((points + 1) / 2, weights / 2))
            columns = table(LEGENDRE, axis.terms, rules[-1][0])
            # The rule is exact for every product but that of the last polynomial with itself.
            exactness = np.append(np.ones(degree), degree / (2 * degree + 1))
            analysis = (axis.expansion.T * exactness) @ (columns.T * weights / 2)
            transforms.append(Matrices(columns @ axis.expansion, analysis))
        return cls(basis, rules, transforms)

    @cached_property
    def weights(self) -> Array:
        """The weight of each point."""
        return self._volume * reduce(np.multiply.outer, self.line_weights)

    def integral(self, values: Array) -> float:
        """The integral of a scalar function with these values."""
        return float(np.vdot(values, self.weights))

    def places(self, points: Array) -> Array:
        """The flat indices of some points of the grid."""
        found = []
        for axis, (line, ends) in enumerate(zip(self.lines, self._box.ends, strict=True)):
            s = (points[axis] - self._box.corners[0, axis]) / self._box.sides[axis]
            s = np.where(ends.periodic & (s > 1 - _ROUNDING), 0.0, s)
            found.append(np.searchsorted(line, s - _ROUNDING).clip(max=len(line) - 1))
            if np.abs(line[found[-1]] - s).max() > _ROUNDING:
                raise ValueError("The points are not those of the grid.")
        return np.ravel_multi_index(found, self.shape)

    def synthesise(self, coefficients: Array) -> Array:
        """The values of a variation, or of each row of them."""
        values = (self._scale * coefficients).reshape(coefficients.shape[:-1] + self._modes)
        for axis in range(-1, -1 - len(self.shape), -1):
            values = self._transforms[axis].synthesise(values, axis)
        return values

    def analyse(self, values: Array) -> Array:
        """The L² products of a function with the basis."""
        batch = values.shape[: values.ndim - len(self._modes)]
        for axis in range(-1, -1 - len(self.shape), -1):
            values = self._transforms[axis].analyse(values, axis)
        return (values * (1 / self._scale)).reshape(*batch, -1)

    def diffused(self, weight: Array, v: Array) -> Array:
        """The weak form of -div(weight ∇v), tested with the basis; `weight` may be a matrix."""
        result = np.zeros(self._modes)
        for tables in (self._tables((axis,)) for axis in range(len(self.shape))):
            slopes = along_axes(tables, v.reshape(self._modes))
            flux = weight * self.weights * slopes
            flux = flux.sum(axis=1) if flux.ndim > slopes.ndim else flux
            result += along_axes([columns.T for columns in tables], flux)
        return result.ravel() / self._volume

    def derivative(self, coefficients: Array, axes: tuple[int, ...]) -> Array:
        """The derivative along `axes` of one component, whose coefficients are the last axes."""
        return along_axes(self._tables(axes), coefficients / math.sqrt(self._volume))

    def tested(self, values: Array, axes: tuple[int, ...]) -> Array:
        """The L² products of a function with that derivative of one component's basis."""
        transposed = [columns.T for columns in self._tables(axes)]
        return along_axes(transposed, values * self.weights) / math.sqrt(self._volume)

    def _tables(self, axes: tuple[int, ...]) -> list[Array]:
        """For each axis, the matrix that gives the derivative along `axes`."""
        keys = [(i, axes.count(i)) for i in range(len(self.shape))]
        for i, order in set(keys) - self._derivatives.keys():
            values = self._axes[i].values(self.lines[i], order)
            self._derivatives[i, order] = values / self._box.sides[i] ** order
        return [self._derivatives[key] for key in keys]
