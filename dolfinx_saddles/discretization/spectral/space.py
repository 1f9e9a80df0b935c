"""The coefficients of a series on a box as unknowns. Each rank holds all of them."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ...energy.problem import Problem
from ...energy.space import SampledSpace, Samples
from ...geometry.cells import total_cells
from ...geometry.fields import Field, field_values, interpolate, unwrapped
from ...geometry.functions import new_function
from ...geometry.series import Series, attach_series
from ...support.parallel import Array, largest
from .integrals import GridIntegrals


class SeriesSpace(SampledSpace):
    """The nodes are the points of the quadrature grid. `to_vector` projects in L².

    Only `to_vector` and `to_function` communicate, on the ranks of the problem's mesh.
    """

    comm = MPI.COMM_SELF

    def __init__(self, problem: Problem, integrals: GridIntegrals) -> None:
        self.problem, self._integrals = problem, integrals
        self._basis, self._grid = integrals.basis, integrals.grid
        self.size, self.origin = self._basis.size, self._basis.origin
        self.cells = total_cells(problem.mesh)
        self.component = np.repeat(np.arange(problem.components), self.size // problem.components)

    @property
    def corners(self) -> Array:
        return np.pad(self._basis.box.corners, ((0, 0), (0, 3 - len(self._basis.axes))))

    @property
    def nodes(self) -> Array:
        return self._grid.x.reshape(3, -1)

    def to_vector(self, field: Field, name: str, *, variation: bool = False) -> Array:
        field, basis, problem = unwrapped(field), self._basis, self.problem
        table = basis.table_of(field, variation=variation) if isinstance(field, Series) else None
        if table is not None:
            return basis.projected(table, variation=variation)
        values = field_values(field, self.nodes, problem.components, problem.terms.comm, name)
        return self.from_values(values, variation=variation)

    def to_function(self, x: Array, *, variation: bool = False) -> fem.Function:
        series, space = self._basis.series(x, variation=variation), self.problem.function_space
        u = new_function(space)
        u.x.array[:] = interpolate(series, space, "the solution")
        return attach_series(u, series)

    def to_series(self, x: Array) -> Series:
        return self._basis.series(x)

    def from_values(self, values: Array, *, variation: bool = False) -> Array:
        values, lift = values.reshape(-1, *self._grid.shape), self._integrals.lift
        return self._grid.analyse(values if variation or lift is None else values - lift)

    def evaluator(self, points: Array) -> Callable[[Array, bool], Array]:
        places = self._grid.places(points)
        return lambda x, variation: self._values(x, variation)[:, places]

    def multiplied(self, v: Array, weights: Array) -> Array:
        return self.from_values(weights * self._values(v, True), variation=True)

    def samples(self, *, fine: bool = False) -> Samples:
        own = self._integrals
        return Samples(own.inputs, self._grid.weights, own.values, own.gradients, True)

    def constants(self) -> Array:
        return self._integrals.constants

    def max_norm(self, v: Array) -> float:
        return largest(self.comm, np.abs(self._values(v, True)))

    def max_norms(self, v: Array) -> Array:
        return np.abs(self._values(v, True)).max(axis=1)

    def peak(self, x: Array) -> float:
        values = self._values(x, False)
        return largest(self.comm, np.abs(values.T - self.origin if self.origin.any() else values))

    def oscillations(self, x: Array) -> Array:
        return np.ptp(self._values(x, False), axis=1)

    def _values(self, x: Array, variation: bool) -> Array:
        values = self._grid.synthesise(x) if variation else self._integrals.values(x)
        return values.reshape(len(values), -1)
