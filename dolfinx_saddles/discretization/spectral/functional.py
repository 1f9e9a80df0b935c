"""The spectral Galerkin discretization of a box, free of matrices and whole on each rank."""

import copy
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Self

import numpy as np

from ...algebra.linear import EXACT, Solve
from ...algebra.metric import Metric, diagonal_metric
from ...algebra.petsc_options import PetscOptions
from ...algorithms.extension.eigenspaces import EigenspaceRequest
from ...core.amplitude import mass_weight
from ...energy.expressions import Expression, is_analytic
from ...energy.jets import jet_of
from ...energy.materials import ByRegion
from ...energy.mobility import Mobility
from ...energy.problem import Problem, with_parameters
from ...geometry.fields import Field
from ...support.errors import integer, warn
from ...support.parallel import Array
from ..base import UNRESOLVED, Replica, Truncation
from ..constraints import IntegralConstraints
from ..scales import Scales
from ..split import ImplicitSystem, SplitEnergy
from .basis import Basis
from .box import box_of
from .data import DataGrid, data_grid
from .dissipation import SeriesDissipation
from .eigenbasis import SpectralEigenbasis
from .enriched import EnrichedBasis
from .grid import FLOW_PADDING, PADDING, Grid
from .hessian import SpectralHessian
from .implicit import implicit_solver
from .integrals import GridIntegrals
from .jet_integrals import integrals_of
from .scales import SeriesScales
from .solves import NEWTON_STEP, ScaledKrylov
from .space import SeriesSpace
from .splitting import splitting_of

# The most modes an axis, by dimension. In 3D they take about 4 GB on each rank.
MOST_MODES = {1: 2048, 2: 512, 3: 80}
# Transforms of cosines and Fourier waves take no matrix, so they may have so many times more.
_MORE_WAVES = {1: 32, 2: 4, 3: 2}
# The relative error that rounding leaves in the values of u on the grid.
_ROUNDING = 1e-14
# Where the moduli of a state vanish, the metric keeps this fraction of the principal part.
_LEAST_MODULI = 0.1


def most_modes(problem: Problem) -> int:
    """The largest `spectral` that a problem may have."""
    dim = problem.mesh.topology.dim
    has_matrices = problem.dirichlet is not None or splitting_of(problem).remainder is not None
    return MOST_MODES[dim] * (1 if has_matrices else _MORE_WAVES[dim])


def is_diagonal(problem: Problem) -> bool:
    """Whether the potential is pointwise, and a series diagonalises diffusion and reaction."""
    return not problem.terms.density.has_gradients and splitting_of(problem).remainder is None


class Spectral(SplitEnergy):
    """The energy in an L²-orthonormal basis that diagonalises its quadratic part.

    Creating it is collective, as are conversions from and to fields, and the first error estimate.
    Nothing else communicates.

    Args:
        constrained: Whether the problem's `mean` and `constraints` apply; in a flow they do not.
        like: The discretization at other values of the parameters, which lends its grids, metric
            and amplitude.
        origin: The value of each component from which states are measured; by default zero.
        dealiased: Whether the quadrature has more than one point for each mode.

    Attributes:
        sizes: The squared energy norm of each basis function.
        weights: The diagonal of the metric.
    """

    space: SeriesSpace
    integrals: GridIntegrals

    def __init__(
        self,
        problem: Problem,
        modes: int,
        options: PetscOptions,
        *,
        constrained: bool = True,
        like: "Spectral | None" = None,
        origin: Array | None = None,
        dealiased: bool = True,
    ) -> None:
        problem.terms.nodal.refuse("spectral", "Leave it out; finite elements can.")
        for name in ("potential", "diffusion", "reaction"):
            if isinstance(getattr(problem, name), ByRegion):
                raise ValueError(
                    f"A {name} by region jumps, and a series converges only slowly to its "
                    "solution. Leave out spectral; finite elements follow the regions."
                )
        self.problem, self.petsc_options = problem, options
        self.modes, dim = integer("spectral", modes, least=3), problem.mesh.topology.dim
        if self.modes > (most := most_modes(problem)):
            raise ValueError(
                f"spectral={modes} needs too much memory: the limit in {dim}D is N = {most}."
            )
        origin = np.zeros(problem.components) if origin is None else origin
        basis = Basis(problem, like.basis.box if like else box_of(problem), self.modes, origin)
        self.basis: Basis = basis
        padding = (PADDING if constrained else FLOW_PADDING) if dealiased else 1
        self._grid: Grid = like.integrals.grid if like else Grid.padded(basis, padding)
        self.integrals = integrals_of(problem.terms, basis, self._grid)
        self.space = SeriesSpace(problem, self.integrals)
        self.eigenvalues = basis.eigenvalues
        self.constraints = IntegralConstraints(self.integrals, constrained, lambda: lambda r: r)
        self.scales = SeriesScales(self.integrals, self.space)
        self._first_scales: Scales = like._first_scales if like else self.scales  # noqa: SLF001
        self.sizes = basis.principal + self.scales.mass_term
        self.curvature = like.curvature if like else 0.0
        self.weights: Array = like.weights if like else self.sizes
        if like:
            self.data_grid = like.data_grid
        self.newton_krylov: ScaledKrylov = ScaledKrylov(
            basis.size, options, NEWTON_STEP, symmetric=True
        )
        self._exact_krylov: ScaledKrylov = ScaledKrylov(basis.size, options, EXACT)

    # The energy.

    def hessian(self, x: Array) -> SpectralHessian:
        return SpectralHessian(self, x)

    def is_rounding(self, x: Array, residual: float, size: float) -> bool:
        offset = np.abs(self.space.origin).max() * math.sqrt(self.volume * self.weights.min())
        return bool(residual <= _ROUNDING * offset)

    # Its errors.

    def error_indicators(self, x: Array) -> Array:
        return self.enriched.state(x, self.multipliers(x))

    def residual_indicators(self, x: Array) -> Array:
        return self.enriched.state(x, 0 * self.multipliers(x), self.unconstrained_gradient(x))

    def index_error(self, x: Array) -> float:
        hessian = self.hessian(x)
        if hessian.hides_modes():
            return 1.0
        # An index needs no more digits than its eigenvalues have in a state that is just resolved.
        aliasing = hessian.quadrature_error()
        return aliasing if aliasing > UNRESOLVED**2 else 0.0

    def data_error(self) -> float:
        return math.inf if not self.data_grid.resolves else float(not self.resolves_data)

    def check_spectrum(self, x: Array, values: Array, modes: Array) -> None:
        hessian = self.hessian(x)
        errors = np.array([*map(hessian.error, values, modes)]) / (modes**2 @ self.sizes)
        aliased = hessian.quadrature_error() > UNRESOLVED
        if errors.max() > UNRESOLVED**2 or aliased or hessian.hides_modes():
            what = "how the potential varies in x" if aliased else "this state or its modes"
            warn(f"spectral={self.modes} does not resolve {what}. Raise it.")

    @cached_property
    def enriched(self) -> EnrichedBasis:
        """The larger basis on which errors are estimated. Creating it is collective."""
        mass_term, points = self.scales.mass_term, self.data_grid.counts
        return EnrichedBasis(self.problem, self.basis, self.modes, mass_term, points)

    @cached_property
    def data_grid(self) -> DataGrid:
        """The grid that shows how the problem depends on x. Collective."""
        return data_grid(self.integrals)

    @property
    def resolves_data(self) -> bool:
        return bool(np.less_equal(self.data_grid.counts, self._grid.shape).all())

    def truncation(self, x: Array) -> Truncation:
        return Truncation(self.basis.tail(x), self.basis.cutoff)

    # Its two parts.

    def extrapolate(self, x: Array, earlier: Array, ratio: float) -> Array:
        return self.integrals.extrapolate(x, earlier, ratio)

    def dissipation(self, mobility: Mobility) -> SeriesDissipation:
        return SeriesDissipation(self, mobility)

    def solve_mass(self, residual: Array) -> Array:
        return residual

    def implicit_solver(
        self, system: ImplicitSystem, mobility: Expression | None = None, x: Array | None = None
    ) -> Solve:
        integrals, values = self.integrals, None
        if mobility is not None and x is not None:
            evaluator = self.density.evaluator(mobility)
            values = integrals.at(evaluator, integrals.values(x))
        return implicit_solver(integrals, system, values, self._exact_krylov)

    # Inner products and scales.

    @cached_property
    def metric(self) -> Metric:
        return diagonal_metric(self.weights, self.constraints.linear_gradients)

    @property
    def amplitude(self) -> float:
        return self._first_scales.amplitude

    def fitted(self, *states: Array, least: float = 0.0) -> Self:
        curvatures = [self.integrals.curvature(x) for x in states]
        sizes = (np.abs(np.diagonal(self.integrals.of_values(c))).mean(-1) for c in curvatures)
        curvature = max(least, *(self._grid.integral(size) / self.volume for size in sizes))
        weight = mass_weight(self.scales.mass_term, self.least_reaction, curvature)
        return self._with(np.max([*map(self.positive, curvatures)], axis=0) + weight, curvature)

    def positive(self, curvature: Array) -> Array:
        """The principal part with the moduli of a `curvature`, plus any long-range term."""
        basis = self.basis
        if basis.principal is basis.eigenvalues:
            return basis.principal
        diagonal, sigma = basis.principal, self.problem.terms.long_range or 0.0
        if basis.splitting.remainder is not None:
            own = basis.diagonal(basis.symbols.quadratic._replace(reaction=0.0, long_range=0.0))
            own += self.integrals.mean_moduli(curvature) + self.least_reaction
            diagonal = np.maximum(
                own, _LEAST_MODULI * (diagonal - self.least_reaction) + self.least_reaction
            )
        return diagonal + abs(sigma) / np.where(basis.laplace > 0, basis.laplace, np.inf)

    @cached_property
    def lowest(self) -> float:
        """The least eigenvalue of the quadratic part without the reaction, if that is negative."""
        return min(float(self.eigenvalues.min()) - self.basis.symbols.quadratic.reaction, 0.0)

    def is_elliptic(self, x: Array) -> bool:
        return self.integrals.is_elliptic(x)

    @cached_property
    def is_mildly_nonlinear(self) -> bool:
        smooth = is_analytic(self.density.potential, self.density.u)
        return smooth and (
            not self.density.has_gradients or jet_of(self.density).has_constant_moduli
        )

    def with_plain_metric(self) -> Self:
        return self._with(self.sizes, 0.0)

    def _with(self, weights: Array, curvature: float) -> Self:
        twin = copy.copy(self)
        twin.weights, twin.curvature = weights, curvature
        vars(twin).pop("metric", None)
        return twin

    def _smoothed(self, residual: Array) -> Array:
        weights = 1 + np.sum(self.basis.box.sides**2) * self.basis.laplace
        return diagonal_metric(weights, self.constraints.linear_gradients).riesz(residual)

    def _bump(self) -> Array:
        bump = self._smoothed(self.scales.uniform())
        return bump / self.space.max_norm(bump)

    # Related discretizations.

    def with_parameters(self, values: Mapping[str, float]) -> Self:
        problem, origin = with_parameters(self.problem, values), self.space.origin
        return type(self)(problem, self.modes, self.petsc_options, like=self, origin=origin)

    def with_origin(self, origin: Array) -> Self:
        return type(self)(self.problem, self.modes, self.petsc_options, origin=origin)

    def flow_origin(self, field: Field, name: str) -> Array:
        # A series does not need the field at the mesh's nodes, where it may be singular.
        return super().flow_origin(self.space.to_function(self.space.to_vector(field, name)), name)

    def prepare(self) -> None:
        """Create all that needs communication, so that each rank may then work alone."""
        _ = self.enriched, self.symmetry.generators

    def replica(self) -> Replica:
        self.prepare()
        return Replica(self, lambda x: x, lambda x: x)

    def eigenbasis(
        self, request: EigenspaceRequest, interpolated: bool
    ) -> SpectralEigenbasis[Self]:
        return SpectralEigenbasis(self, request)
