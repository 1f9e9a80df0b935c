"""The spectral Galerkin discretization of a box, free of matrices and whole on each rank."""

import copy
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Self

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ...algebra.linear import Solve
from ...algebra.metric import Metric
from ...algebra.options import Options
from ...energy.expressions import Expression
from ...energy.problem import Problem, with_numbers
from ...geometry.cells import total_cells
from ...geometry.fields import Field, field_values, interpolate, plain
from ...geometry.functions import new_function
from ...geometry.series import Series, remember
from ...support.errors import integer
from ...support.parallel import Array
from ..amplitude import mass_weight, nonlinear_amplitude
from ..constraints import Constraints
from ..modal import REGULARISED, diagonal_metric
from ..protocol import Implicit, Replica, Samples
from .basis import Basis, Diagonal
from .box import box_of
from .data import DataGrid, data_grid
from .finer import Finer
from .grid import FLOW_PADDING, PADDING, Grid
from .hessian import SpectralHessian
from .implicit import implicit_solver
from .integrals import Integrals
from .solves import EXACT, NEWTON_STEP, Krylov, conjugate_gradients

# The most modes an axis, by dimension. In 3D they take about 4 GB on each rank.
MOST_MODES = {1: 2048, 2: 512, 3: 80}
# Transforms of cosines and Fourier waves take no matrix, so they may have so many times more.
_MORE_WAVES = {1: 32, 2: 4, 3: 2}
# The relative residual that counts as solver precision.
_PRECISION = 1e-11
# The relative error that rounding leaves in the values of u on the grid.
_ROUNDING = 1e-14


def most_modes(problem: Problem) -> int:
    """The largest `spectral` that a problem may have."""
    dim = problem.mesh.topology.dim
    return MOST_MODES[dim] * (1 if problem.dirichlet is not None else _MORE_WAVES[dim])


class Spectral:
    """Provides `Resolving` and `Varying`, which document the members.

    Creating it is collective, as are `state`, `variation`, `function` and `varied`, and the first
    `estimate`. Nothing else communicates.

    Args:
        constrained: Whether the problem's `mean` and `constraints` apply; a flow's do not.
        like: That of the same problem with other numbers, which lends its grids and its metric.
        origin: One number a component, from which states are measured; by default zero.
    """

    comm, small = MPI.COMM_SELF, True

    def __init__(
        self,
        problem: Problem,
        modes: int,
        options: Options,
        *,
        constrained: bool = True,
        like: "Spectral | None" = None,
        origin: Array | None = None,
    ) -> None:
        self.problem, self.options, self.cells = problem, options, total_cells(problem.mesh)
        self.modes, dim = integer("spectral", modes, least=3), problem.mesh.topology.dim
        if self.modes > (most := most_modes(problem)):
            raise ValueError(
                f"spectral={modes} needs too much memory: the limit in {dim}D is N = {most}."
            )
        self.origin = np.zeros(problem.components) if origin is None else origin
        basis = Basis(problem, like.basis.box if like else box_of(problem), self.modes, self.origin)
        self.basis: Basis = basis
        padding = PADDING if constrained else FLOW_PADDING
        self._grid: Grid = like.integrals_on_grid.grid if like else Grid.padded(basis, padding)
        integrals = Integrals(problem.terms, basis, self._grid)
        self.integrals_on_grid: Integrals = integrals
        self.potential, self.force, self.beyond = (
            integrals.potential,
            integrals.force,
            integrals.beyond,
        )
        self.integral, self.size, self.volume = integrals.integral, basis.size, basis.volume
        self.eigenvalues, self.quadratic, self.mass = basis.eigenvalues, basis.quadratic, basis.mass
        self.cutoff, self.tail = basis.cutoff, basis.tail
        self.constraints = Constraints(integrals, constrained, lambda: lambda r: r)
        self.curved, self.least_diffusion = self.constraints.curved, problem.terms.diffusions.min()
        self._floor = self.least_diffusion / float(np.sum(basis.box.sides**2))
        # With other Dirichlet data than zero, a constant state would have no size.
        pinned = (basis.box.pieces >= 0).any() and basis.lift is None
        self.mass_term = max((0.0 if pinned else self._floor) - problem.reaction, 0.0)
        self.sizes = self.eigenvalues + self.mass_term
        self.curvature: float = like.curvature if like else 0.0
        self.weights: Array = like.weights if like else self.sizes
        if like:
            self.data_grid = like.data_grid
        self._newton: Krylov = Krylov(self.size, options, NEWTON_STEP)
        self._exact: Krylov = Krylov(self.size, options, EXACT)

    def varied(self, numbers: Mapping[str, float]) -> Self:
        return type(self)(
            with_numbers(self.problem, numbers),
            self.modes,
            self.options,
            like=self,
            origin=self.origin,
        )

    # The energy.

    def energy(self, x: Array) -> float:
        return self.quadratic.square(x) / 2 + self.potential(x)

    def gradient(self, x: Array) -> Array:
        gradient = self.quadratic.of(x) + self.force(x)
        if not self.constraints.names:
            return gradient
        return gradient - self.absorbed(x, gradient) @ self.constraints.rows(x)

    def absorbed(self, x: Array, residual: Array | None = None) -> Array:
        """The multiples of the constraints' gradients in a residual; by default in E'(u)."""
        if not self.constraints.names:
            return np.empty(0)
        residual = self.quadratic.of(x) + self.force(x) if residual is None else residual
        return self.constraints.multipliers(x, residual, self.metric.riesz)

    def multipliers(self, x: Array) -> dict[str, float]:
        return dict(zip(self.constraints.names, self.absorbed(x).tolist(), strict=True))

    def retracted(self, x: Array) -> Array:
        x = self.constraints.restored(x, self.metric.riesz) if self.curved else x
        undefined = self.problem.terms.density.partial and not math.isfinite(self.potential(x))
        return np.full_like(x, np.nan) if undefined else x

    def settled(self, x: Array) -> Array:
        return self.retracted(x if self.curved else self._admissible(x, "a state"))

    def hessian(self, x: Array) -> SpectralHessian:
        return SpectralHessian(self, x)

    def linearized(self, x: Array, damping: float = 0.0) -> Solve:
        hessian, added = self.hessian(x), (damping + REGULARISED) * self.weights
        held = self.constraints.rows(x)
        return self._newton.solver(lambda v: hessian @ v + added * v, self.weights, held)

    def definite_step(self, x: Array, residual: Array, shift: float) -> Array | None:
        hessian, added = self.hessian(x), (shift + REGULARISED) * self.weights
        return conjugate_gradients(
            lambda v: hessian @ v + added * v, hessian.metric.riesz, residual
        )

    def is_elliptic(self, x: Array) -> bool:
        return True

    def estimate(self, x: Array) -> Array:
        return self.finer.state(x, self.absorbed(x))

    def roughness(self, x: Array) -> Array:
        return self.finer.state(x, self.absorbed(x), self.gradient(x))

    def prepare(self) -> None:
        """Do what is collective in `estimate`, so that each rank may then go its own way."""
        _ = self.finer

    @cached_property
    def finer(self) -> Finer:
        """What the errors are estimated with."""
        return Finer(self.problem, self.basis, self.modes, self.mass_term, self.data_grid.counts)

    @cached_property
    def data_grid(self) -> DataGrid:
        """The grid that shows how the problem depends on x. Collective."""
        return data_grid(self.integrals_on_grid)

    @property
    def resolves_data(self) -> bool:
        return bool(np.less_equal(self.data_grid.counts, self._grid.shape).all())

    # For the flows.

    def constants(self) -> Array:
        return self._constants

    def integrals(self, x: Array) -> Array:
        lift = self.integrals_on_grid.lift
        return self._constants @ x + (0 if lift is None else [*map(self._grid.integral, lift)])

    def free_means(self, x: Array) -> Array:
        fixed = (self.basis.box.pieces >= 0).any()
        return np.zeros_like(self.origin) if fixed else self._constants @ x / self.volume

    @property
    def uncentred_mass(self) -> Diagonal:
        return self.basis.uncentred_mass

    def density_of(self, residual: Array) -> Array:
        return residual

    def implicit(
        self, system: Implicit, mobility: Expression | None = None, x: Array | None = None
    ) -> Solve:
        integrals, values = self.integrals_on_grid, None
        if mobility is not None and x is not None:
            evaluator = self.problem.terms.density.evaluator(mobility)
            values = integrals.at(evaluator, integrals.values(x))
        return implicit_solver(integrals, system, values, self._exact)

    @property
    def component(self) -> Array:
        return np.repeat(np.arange(self.problem.components), self.size // self.problem.components)

    @cached_property
    def _constants(self) -> Array:
        units = np.eye(self.problem.components)
        return self._grid.analyse(np.multiply.outer(units, np.ones(self._grid.shape)))

    # Inner products and scales.

    @cached_property
    def metric(self) -> Metric:
        return diagonal_metric(self.weights, self.constraints.held)

    def norm(self, x: Array) -> float:
        added = self.mass_term and self.mass_term * self.mass.square(x)
        return math.sqrt(abs(self.basis.centred.square(x) + added))

    def energy_norm(self, x: Array) -> float:
        if not self.origin.any():
            return self.norm(x)
        mixed = self.origin @ (2 * self.integrals(x) - self.volume * self.origin)
        mass_term = max(self._floor - self.problem.reaction, 0.0)
        return math.sqrt(abs(self.quadratic.square(x) + mass_term * (self.mass.square(x) + mixed)))

    def deviation(self, x: Array) -> float:
        fixed = (self.basis.box.pieces >= 0).any()
        return self.norm(x if fixed else x * (self.basis.laplace > 0))

    def oscillations(self, x: Array) -> Array:
        values = self.integrals_on_grid.values(x)
        return np.ptp(values.reshape(len(values), -1), axis=1)

    def peaks(self, v: Array) -> Array:
        return np.abs(self._grid.synthesise(v)).reshape(self.problem.components, -1).max(axis=1)

    def solved(self, x: Array, residual: float, rtol: float) -> bool:
        size = min(self.norm(x), self.metric.norm(x) or math.inf)
        offset = np.abs(self.origin).max() * math.sqrt(self.volume * self.weights.min())
        return bool(residual <= max(rtol, _PRECISION) * size + _ROUNDING * offset)

    def fitted(self, *states: Array, least: float = 0.0) -> Self:
        bends = (np.abs(np.diagonal(self.integrals_on_grid.bend(x))).mean(-1) for x in states)
        curvature = max(least, *(self._grid.integral(bend) / self.volume for bend in bends))
        weight = mass_weight(self.mass_term, self.problem.reaction, curvature)
        return self._with(self.eigenvalues + weight, curvature)

    def rescaled(self, *states: Array) -> Self:
        return self

    def published(self) -> Self:
        return self._with(self.sizes, 0.0)

    def smoothed(self, residual: Array) -> Array:
        weights = 1 + np.sum(self.basis.box.sides**2) * self.basis.laplace
        return diagonal_metric(weights, self.constraints.held).riesz(residual)

    @property
    def width(self) -> float:
        return math.sqrt(self.least_diffusion / (self.curvature + self._floor))

    @cached_property
    def amplitude(self) -> float:
        integrals, density = self.integrals_on_grid, self.problem.terms.density
        unit = np.linspace(1, 0.5, self.problem.components)
        origin, uniform = (v.reshape(-1, *[1] * len(self._grid.shape)) for v in (self.origin, unit))

        def mean(order: int, t: float) -> float:
            values = integrals.at(density.pointwise(order), origin + t * uniform)
            for _ in range(order if density.u.ufl_shape else 0):
                values = np.tensordot(unit, values, 1)
            return self._grid.integral(values) / (self.volume * float(unit @ unit))

        def bend(t: float) -> float:
            return math.inf if density.partial and not math.isfinite(mean(0, t)) else mean(2, t)

        stiffness = self._floor + abs(self.problem.reaction)
        return nonlinear_amplitude(bend, stiffness, abs(mean(1, 0.0)))

    # Fields in and out.

    def state(self, field: Field, name: str) -> Array:
        return self._admissible(self.interpolant(field, name), name)

    def variation(self, field: Field, name: str) -> Array:
        return self.constraints.variation(self.interpolant(field, name, variation=True))

    def interpolant(self, field: Field, name: str, *, variation: bool = False) -> Array:
        """A field's projection in L², whatever the constraints."""
        field = plain(field)
        own = self.basis.table_of(field, variation=variation) if isinstance(field, Series) else None
        if own is not None:
            return self.basis.projected(own, variation=variation)
        components, comm = self.problem.components, self.problem.terms.comm
        return self._projected(field_values(field, self.nodes, components, comm, name), variation)

    def function(self, x: Array, *, variation: bool = False) -> fem.Function:
        series, space = self.basis.series(x, variation=variation), self.problem.function_space
        u = new_function(space)
        u.x.array[:] = interpolate(series, space, "the solution")
        return remember(u, series)

    def series(self, x: Array) -> Series:
        return self.basis.series(x)

    def peak(self, x: Array, *, variation: bool = False) -> float:
        values = self._grid.synthesise(x) if variation else self.integrals_on_grid.values(x)
        top = float(
            np.abs(values if variation or not self.origin.any() else values.T - self.origin).max()
        )
        return math.inf if math.isnan(top) else top

    @property
    def corners(self) -> Array:
        return np.pad(self.basis.box.corners, ((0, 0), (0, 3 - len(self.basis.axes))))

    @property
    def nodes(self) -> Array:
        return self._grid.x.reshape(3, -1)

    def scaled(self, v: Array, weights: Array) -> Array:
        grid, rows = (
            self._grid,
            np.broadcast_to(weights, (self.problem.components, self.nodes.shape[1])),
        )
        scaled = grid.analyse(rows.reshape(-1, *grid.shape) * grid.synthesise(v))
        return self.constraints.variation(scaled)

    def reader(self, points: Array) -> Callable[[Array, bool], Array]:
        places, integrals = self._grid.places(points), self.integrals_on_grid

        def read(x: Array, variation: bool) -> Array:
            values = self._grid.synthesise(x) if variation else integrals.values(x)
            return values.reshape(len(values), -1)[:, places]

        return read

    def of_values(self, values: Array, *, variation: bool = False) -> Array:
        x = self._projected(values, variation)
        return self.constraints.variation(x) if variation else self._admissible(x, "a state")

    def samples(self, *, fine: bool = False) -> Samples:
        integrals = self.integrals_on_grid
        return Samples(integrals.inputs, self._grid.weights, integrals.values, integrals.gradients)

    def replica(self) -> Replica:
        self.prepare()
        return Replica(self, lambda x: x, lambda x: x)

    def random_force(self, seed: int) -> Array:
        return np.random.default_rng(seed).standard_normal(self.size)

    def _projected(self, values: Array, variation: bool) -> Array:
        values, lift = values.reshape(-1, *self._grid.shape), self.integrals_on_grid.lift
        return self._grid.analyse(values if variation or lift is None else values - lift)

    def _admissible(self, x: Array, name: str) -> Array:
        if self.curved and not self.constraints.rows(x).any():
            # A norm has no gradient at zero, which is the default of some methods.
            hill = self.smoothed(np.linspace(1, 0.5, self.problem.components) @ self._constants)
            x = x + self.amplitude / self.peak(hill, variation=True) * hill
        return self.constraints.state(x, self.metric.riesz, name)

    def _with(self, weights: Array, curvature: float) -> Self:
        twin = copy.copy(self)
        twin.weights, twin.curvature = weights, curvature
        vars(twin).pop("metric", None)
        return twin
