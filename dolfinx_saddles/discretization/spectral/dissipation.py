"""The metric of a gradient flow on a series, which a constant mobility leaves diagonal.

Then G / τ + H is symmetric, and conjugate gradients solve with it. A mobility that varies has no
cheap inverse, so the equations are multiplied by τK, and GMRES solves them.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from ...algebra.conjugate_gradients import Termination, conjugate_gradients
from ...algebra.gmres import PreconditionedGMRES
from ...algebra.linear import BorderedSolver, Solve
from ...energy.mobility import ROUNDING, Mobility
from ...geometry.series import along_axes
from ...support.errors import ConvergenceError
from ...support.parallel import Array
from ..dissipation import TOO_LONG, Correction, Dissipation, Residual, StepEquations
from .axes import no_flux_axis
from .single_precision import SinglePrecisionSystem

if TYPE_CHECKING:
    from .functional import Spectral

# A step that needs more iterations is better shortened.
_MOST_ITERATIONS = 500
_NONE = np.empty(0)


class SeriesDissipation(Dissipation["Spectral"]):
    """Arrays have the shape (components, modes).

    Attributes:
        wavenumbers: The factor of K for each mode: |k|² if it is conserved, and else one.
        is_held: Whether Dirichlet data hold a conserved component. Its potential has none, so G is
            then only near its diagonal.
    """

    def __init__(self, functional: "Spectral", mobility: Mobility) -> None:
        super().__init__(functional, mobility)
        self.basis = functional.basis
        self.grid = functional.integrals.grid
        count = len(self.conserved)
        self.weights, self.volumes = functional.space.constants(), np.full(count, functional.volume)
        self.wavenumbers = np.where(
            self.conserved[:, None], self.basis.laplace.reshape(count, -1), 1.0
        )
        self.is_held = functional.integrals.pinned and self.conserved.any()
        self.is_floating = np.full(count, not functional.integrals.pinned)
        self._options = functional.petsc_options
        if self.is_held and mobility.constant is None:
            raise ValueError(
                "With spectral, a conserved flow with Dirichlet data needs a constant mobility. "
                "Leave out spectral."
            )

    def boundary_values(self, functional: "Spectral") -> Array:
        if not functional.integrals.pinned:
            return _NONE
        return functional.basis.table(np.zeros(self.basis.size)).ravel()

    def boundary_integrals(self, functional: "Spectral") -> Array:
        if (lift := functional.basis.lift) is None:
            return 0 * self.volumes
        return lift.reshape(len(lift), -1)[:, 0] * self.volumes

    def with_boundary(self, levels: Array, boundary: Array | None) -> Array:
        if boundary is None or not boundary.size:
            return levels
        tables = boundary.reshape(len(levels), -1, *(axis.terms for axis in self.basis.axes))
        return levels + [self.basis.projected(table, variation=True) for table in tables]

    def mass_product(self, functional: "Spectral", v: Array) -> Array:
        return v

    def stiffnesses(self, functional: "Spectral") -> Array:
        return functional.sizes.reshape(len(self.conserved), -1).mean(axis=1)

    def linearized(
        self,
        functional: "Spectral",
        x: Array,
        residual: Residual,
        multipliers: Array,
        border: Array,
        tau: float,
        damping: float,
    ) -> StepEquations:
        kind = _VaryingMobility if self.mobility.constant is None else _ConstantMobility
        return kind(self, functional, x, multipliers, border, tau, damping)

    def change_of(self, residual: Residual) -> Array:
        """The L² products of u - b with the basis."""
        if residual.boundary_change is None or not residual.boundary_change.size:
            return residual.change
        return residual.change + self.basis.projected(self._table(residual), variation=True)

    def inverse_laplace(self, residual: Residual) -> Array:
        """The L² products with the basis of (-Δ)⁻¹ (u - b), for no flux through the boundary."""
        axes, inverses = self._no_flux
        analysis = [None if a.expansion is None else a.expansion.T * a.squares() for a in axes]
        table = self.basis.table(residual.change, variation=True) + self._table(residual)
        solution = along_axes([a.expansion for a in axes], inverses * along_axes(analysis, table))
        return self.basis.projected(solution, variation=True)

    def _table(self, residual: Residual) -> Array:
        shape = (-1, *(axis.terms for axis in self.basis.axes))
        given = residual.boundary_change
        return np.zeros(()) if given is None else given.reshape(shape)

    @cached_property
    def _no_flux(self) -> tuple[list, Array]:
        axes = [no_flux_axis(axis) for axis in self.basis.axes]
        parts = [
            a.eigenvalues / side**2 for a, side in zip(axes, self.basis.box.sides, strict=True)
        ]
        laplace = sum(np.ix_(*parts))
        return axes, 1 / np.where(laplace > 0, laplace, np.inf)

    @cached_property
    def diagonalised(self) -> tuple[Array | None, Array]:
        """The eigenvectors of a constant mobility unless it is diagonal, and G in their basis.

        G is infinite for a mode that cannot move, and zero for one at equilibrium.
        """
        matrix, rotation = self.mobility.constant, None
        assert matrix is not None
        values = np.diag(matrix).copy()
        if self.mobility.coupled.any():
            rotation = np.eye(len(matrix))
            for own in (
                self.conserved & ~self.at_equilibrium,
                ~self.conserved & ~self.at_equilibrium,
            ):
                values[own], rotation[np.ix_(own, own)] = np.linalg.eigh(matrix[np.ix_(own, own)])
                values[own] *= values[own] > ROUNDING * values[own].max(initial=0.0)
        metric = 1 / (np.where(self.at_equilibrium, 1.0, values)[:, None] * self.wavenumbers)
        return rotation, np.where(self.at_equilibrium[:, None] & np.isfinite(metric), 0.0, metric)

    @cached_property
    def finite_metric(self) -> tuple[Array, Array]:
        """The diagonal of G with zeros for infinities, and the flat positions of those."""
        metric = self.diagonalised[1]
        return np.where(np.isfinite(metric), metric, 0.0), np.flatnonzero(np.isinf(metric))

    @cached_property
    def single_precision(self) -> SinglePrecisionSystem:
        """The system of a step for a diagonal mobility, in single precision."""
        return SinglePrecisionSystem(self.basis, self.grid, *self.finite_metric)

    @cached_property
    def gmres(self) -> PreconditionedGMRES:
        """The iteration for a mobility that varies."""
        return PreconditionedGMRES(MPI.COMM_SELF, self.basis.size, self.basis.size, self._options)


class _SeriesEquations(StepEquations):
    def __init__(
        self,
        owner: SeriesDissipation,
        functional: "Spectral",
        x: Array,
        multipliers: Array,
        border: Array,
        tau: float,
        damping: float,
    ) -> None:
        self._owner, self._functional, self._x, self._tau = owner, functional, x, tau
        self._damping, self._count = damping * owner.at_equilibrium[:, None], len(border)
        self._border = (
            np.vstack([border, owner.weights[owner.conserved]]) if owner.is_held else border
        )
        self._curvature = functional.integrals.curvature(
            x, multipliers if len(multipliers) else None
        )
        self.hessian = functional.integrals.product(self._curvature, functional.eigenvalues)
        self._shape = owner.wavenumbers.shape
        # The Hessian with constant coefficients that preconditions.
        moduli, lowest = functional.integrals.mean_moduli(self._curvature), functional.lowest
        self._eigenvalues = (functional.eigenvalues + moduli).reshape(self._shape)
        of_values = functional.integrals.of_values(self._curvature)
        sizes = [np.abs(row[c] + lowest).mean() for c, row in enumerate(of_values)]
        reaction = functional.basis.symbols.quadratic.reaction
        self._shifts = np.array(sizes)[:, None] - lowest + max(-reaction, 0.0)


class _ConstantMobility(_SeriesEquations):
    @cached_property
    def _metric(self) -> Array:
        """G / τ, in the mobility's eigenvectors."""
        metric = self._owner.finite_metric[0] * (1 / self._tau)
        return metric + self._damping if self._damping.any() else metric

    @cached_property
    def _inverse(self) -> Array:
        """The preconditioner, in those eigenvectors."""
        rotation, stiffness = self._owner.diagonalised[0], self._eigenvalues + self._shifts
        stiffness = stiffness if rotation is None else (rotation**2).T @ stiffness
        inverse = 1 / (self._metric + stiffness)
        inverse.flat[self._owner.finite_metric[1]] = 0.0
        return inverse

    @cached_property
    def _single(self) -> Callable[[Array, float], Array] | None:
        """The map from a residual to the Newton step in single precision, if that suffices."""
        is_pointwise = self._functional.basis.splitting.remainder is None
        if len(self._border) or self._owner.diagonalised[0] is not None or not is_pointwise:
            return None
        system = self._owner.single_precision
        return system.solver(1 / self._tau, self._damping, self._curvature, self._shifts, _solved)

    def _in_eigenvectors(self, diagonal: Array, v: Array) -> Array:
        if (rotation := self._owner.diagonalised[0]) is None:
            return diagonal.ravel() * v
        rows = v.reshape(*v.shape[:-1], *self._shape)
        return (rotation @ (diagonal * (rotation.T @ rows))).reshape(v.shape)

    def _metric_term(self, residual: Residual) -> Array:
        """G (u - b) / τ."""
        owner, metric = self._owner, self._metric
        change = owner.change_of(residual)
        if owner.is_held:
            diffusing = np.repeat(owner.conserved & ~owner.at_equilibrium, self._shape[1])
            smoothed = owner.inverse_laplace(residual) * owner.wavenumbers.ravel()
            change = np.where(diffusing, smoothed, change)
        return self._in_eigenvectors(metric, change)

    def solve(self, residual: Residual, rtol: float) -> Correction:
        correction, (_, metric) = self._solved(residual, rtol), self._owner.diagonalised
        if len(self._owner.finite_metric[1]) <= len(metric):
            return correction
        # Beyond the masses, which are imposed, what cannot move must not follow the predictor.
        drift = self._in_eigenvectors(np.isinf(metric), residual.change)
        return correction._replace(step=correction.step - drift)

    def _solved(self, residual: Residual, rtol: float) -> Correction:
        right = self._metric_term(residual)
        right += residual.gradient
        if self._single is not None:
            return Correction(self._single(right, rtol), _NONE, _NONE)
        right, inverse = -right, self._inverse

        def operator(v: Array) -> Array:
            return self.hessian @ v + self._metric_term(Residual(v, v))

        def precondition(r: Array) -> Array:
            return self._in_eigenvectors(inverse, r)

        if not len(self._border):
            return Correction(_solved(operator, precondition, right, rtol), _NONE, _NONE)
        bordered = BorderedSolver(MPI.COMM_SELF, precondition, self._border)
        forces = bordered.multipliers(precondition(right))
        step = _solved(operator, bordered, right := right - forces @ self._border, rtol)
        forces += bordered.multipliers(precondition(right - operator(step)))
        return Correction(step, _NONE, -forces[: self._count])


def _solved(operator: Solve, precondition: Solve, right: Array, rtol: float) -> Array:
    step, end = conjugate_gradients(
        MPI.COMM_SELF, operator, precondition, right, rtol, _MOST_ITERATIONS
    )
    if end is Termination.NEGATIVE_CURVATURE:
        raise ConvergenceError(TOO_LONG)
    if end is not Termination.CONVERGED:
        raise ConvergenceError("its linear iteration does not converge.")
    return step


class _VaryingMobility(_SeriesEquations):
    """δ + τK (E' + H δ) = b - u, with 1 / damping for τK in a component at equilibrium."""

    @cached_property
    def _mobility(self) -> Array:
        functional = self._functional
        evaluator = functional.density.evaluator(
            self._owner.mobility.expression(functional.problem)
        )
        values = functional.integrals.at(evaluator, functional.integrals.values(self._x))
        if not np.isfinite(values).all():
            raise ConvergenceError("the mobility is NaN or infinite.")
        return values

    def _flux(self, force: Array) -> Array:
        """τK times a force."""
        owner, grid, result = self._owner, self._owner.grid, np.zeros(self._shape)
        moving = ~owner.at_equilibrium
        if (own := owner.conserved & moving).any():
            result[own] = grid.diffused(self._mobility, force).reshape(self._shape)[own]
        if (own := ~owner.conserved & moving).any():
            values = np.einsum("ab...,b...->a...", self._mobility, grid.synthesise(force))
            result[own] = grid.analyse(values).reshape(self._shape)[own]
        held = force.reshape(self._shape) * (owner.wavenumbers > 0) / self._damping
        return np.where(moving[:, None], self._tau * result * (owner.wavenumbers > 0), held).ravel()

    def solve(self, residual: Residual, rtol: float) -> Correction:
        owner = self._owner
        means = np.array([row[c].mean() for c, row in enumerate(self._mobility)])
        rates = self._tau * means[:, None] * owner.wavenumbers
        rates = np.where(owner.at_equilibrium[:, None], 1 / self._damping, rates)
        inverse = (1 / (1 + rates * (self._eigenvalues + self._shifts))).ravel()

        def responses(forces: Array) -> Array:
            return inverse * np.array([*map(self._flux, forces)])

        def operator(v: Array) -> Array:
            return inverse * (v + self._flux(self.hessian @ v))

        right = -inverse * (owner.change_of(residual) + self._flux(residual.gradient))
        if not self._count:
            return Correction(owner.gmres(operator, right, rtol), _NONE, _NONE)
        bordered = BorderedSolver(MPI.COMM_SELF, responses, self._border)
        step = owner.gmres(
            lambda v: bordered.projected(operator(v)), bordered.projected(right), rtol
        )
        return Correction(step, _NONE, -bordered.multipliers(right - operator(step)))
