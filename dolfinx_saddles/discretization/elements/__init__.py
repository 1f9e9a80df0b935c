"""A problem's energy as a function of its free finite element unknowns."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Self

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ...algebra.linear import REGULARISED, Held, Solve
from ...algebra.metric import Metric
from ...algebra.operators import Operator
from ...algebra.options import Options
from ...algebra.solvers import Solvers
from ...energy.expressions import Expression
from ...energy.problem import Problem, with_numbers
from ...geometry.cells import bounding_box, diameter, total_cells
from ...geometry.fields import Field, interpolate, random_field
from ...geometry.functions import new_function
from ...support.parallel import Array, anywhere, largest
from ..constraints import Constraints
from ..protocol import Implicit, Quadratic, Replica, Samples, Stiffness
from ..states import beyond
from .elsewhere import reader, replica
from .estimate import Estimator
from .hessian import ElementHessian
from .implicit import implicit_solver
from .integrals import Integrals
from .layout import Assembled, Layout
from .moduli import anchoring, is_elliptic, mean_curvature, stiffness, tilt_at
from .scales import Fit, Scales

# The relative residual that counts as solver precision.
_PRECISION = 1e-10
# Above this relative residual it is not worth a solve to ask whether rounding is the limit.
_NEAR_ROUNDING = 1e-6
# The relative error that rounding leaves in an entry of the state.
_ROUNDING = 1e-15
# The tilt of the Hessian in a Newton step: a tenth of the error that a solution may have.
_STEP_TILT = 1e-7
# Elsewhere it changes no eigenvalue of a smooth Hessian, yet bounds a singular one.
_LEAST_TILT = 1e-13


class FiniteElements:
    """Provides `Stiff` and `Varying`, which document the members.

    Args:
        constrained: Whether the problem's `mean` and `constraints` apply.
        hierarchy: The prolongations from coarser meshes up to this one, for multigrid.
        like: That of the same problem with other numbers, which lends its metric.
        origin: One number a component, from which states are measured; by default zero.
    """

    modes = None

    def __init__(
        self,
        problem: Problem,
        options: Options,
        layout: Layout,
        *,
        constrained: bool = True,
        hierarchy: Sequence[Operator] = (),
        fit: Fit = Fit(),  # noqa: B008
        like: "FiniteElements | None" = None,
        origin: Array | None = None,
    ) -> None:
        self.problem, self.options, self.layout, self.fit = problem, options, layout, fit
        self.terms, self.comm, self._constrained = problem.terms, problem.terms.comm, constrained
        PETSc.garbage_cleanup(self.comm)
        self.origin = np.zeros(problem.components) if origin is None else origin
        forms = Integrals(problem, layout, self.origin, like.forms if like else None)
        self.forms: Integrals = forms
        self.length, self.lift, self.dofs = forms.length, forms.lift, forms.dofs
        self.potential, self.force = forms.potential, forms.force
        self.constants, self.integrals = forms.constants, forms.integrals
        self.size, self.cells = self.comm.allreduce(self.length), total_cells(problem.mesh)
        self._free = free = Solvers(
            layout.factors, self.size, options, np.empty((0, self.length)), hierarchy
        )
        self.constraints = Constraints(
            forms,
            constrained,
            lambda: free.well_conditioned(forms.mass),
            lambda: free.definite(forms.matrix(laplace=diameter(problem.mesh) ** 2, mass=1)),
        )
        if self.size <= len(self.constraints.names):
            raise ValueError("The mesh has no free unknowns; refine it or raise the degree.")
        self.solvers = self._free.holding(self.constraints.held)
        self._amplitude: list[float] = []
        self.scales: Scales = like.scales if like else Scales(forms, self.solvers, fit)

    def alike(
        self, problem: Problem, layout: Layout, hierarchy: Sequence[Operator] = ()
    ) -> "FiniteElements":
        """The discretization of a related problem, with the same options and curvature."""
        fit = self.fit._replace(states=())
        space = FiniteElements(
            problem,
            self.options,
            layout,
            constrained=self._constrained,
            hierarchy=hierarchy,
            fit=fit,
            origin=self.origin,
        )
        space._amplitude = self._amplitude
        return space

    def moved(self, problem: Problem) -> "FiniteElements":
        """The same for the problem on any other mesh or degree, with the whole fit."""
        space = self.alike(problem, Layout(problem.terms))
        states = [space.interpolant(self.function(x), "a state") for x in self.fit.states]
        return space.rescaled(*states) if states else space

    def varied(self, numbers: Mapping[str, float]) -> Self:
        problem = with_numbers(self.problem, numbers)
        return type(self)(
            problem, self.options, self.layout, fit=self.fit, like=self, origin=self.origin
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
        if residual is None and self.constraints.names:
            residual = self.quadratic.of(x) + self.force(x)
        return self.constraints.multipliers(x, residual, self._riesz)  # type: ignore[arg-type]

    def multipliers(self, x: Array) -> dict[str, float]:
        return dict(zip(self.constraints.names, self.absorbed(x).tolist(), strict=True))

    def retracted(self, x: Array) -> Array:
        if self.constraints.curved:
            x = self.constraints.restored(x, self._riesz)
        undefined = self.terms.density.partial and not math.isfinite(self.potential(x))
        return np.full_like(x, np.nan) if undefined else x

    def settled(self, x: Array) -> Array:
        return self.retracted(x if self.curved else self.admissible(x))

    def integral(self, density: Expression, x: Array) -> float:
        return self.forms.integral(density, x)

    @property
    def curved(self) -> bool:
        return self.constraints.curved

    def jacobian(self, x: Array, *, for_a_step: bool = False) -> Operator:
        """The Hessian's matrix, less the multiples of the constraints' Hessians."""
        tilt = tilt_at(self.forms, x, _STEP_TILT if for_a_step else _LEAST_TILT)
        matrix = self.forms.stiffening(x, tilt).plus(1.0, self.quadratic)
        if self.constraints.curved:
            return matrix.plus(-1.0, self.forms.constraint_hessian(x, self.absorbed(x)))
        return matrix

    def hessian(self, x: Array) -> ElementHessian:
        return ElementHessian(self, x, self.jacobian(x))

    def linearized(self, x: Array, damping: float = 0.0) -> Solve:
        return self.inverse(self.regularised(self.jacobian(x, for_a_step=True), damping), x)

    def definite_step(self, x: Array, residual: Array, shift: float) -> Array | None:
        matrix = self.regularised(self.jacobian(x, for_a_step=True), shift)
        solvers, metric = self.tangent(x)
        return solvers.if_definite(matrix, residual, self.scales.metric_matrix, metric.riesz)

    def regularised(self, matrix: Operator, damping: float = 0.0) -> Operator:
        """A Hessian's matrix plus a multiple of the metric, never quite zero."""
        return matrix.plus(damping + REGULARISED, self.scales.metric_matrix)

    def inverse(self, matrix: Operator, x: Array) -> Solve:
        """A solver for a matrix like the Hessian at `x`, on the variations there."""
        solvers, metric = self.tangent(x)
        return solvers.indefinite(matrix, metric.riesz)

    def tangent(self, x: Array) -> tuple[Solvers, Metric]:
        """The solvers and the metric for the variations at a state."""
        if not self.constraints.curved:
            return self.solvers, self.metric
        rows = self.constraints.rows(x)
        riesz = Held(self.comm, self.metric.riesz, rows)
        return self.solvers.holding(rows), Metric(self.comm, self.metric.matrix, riesz, rows)

    def is_elliptic(self, x: Array) -> bool:
        return not self.terms.density.has_gradients or is_elliptic(self.forms, x)

    def estimate(self, x: Array) -> Array:
        return self.estimator.critical_point(self.dofs(x), self.absorbed(x), self.scales.diffusions)

    @cached_property
    def estimator(self) -> Estimator:
        """The residual indicators."""
        return Estimator(self.problem)

    # For the flows.

    @property
    def quadratic(self) -> Assembled:
        return self.forms.quadratic

    @property
    def volume(self) -> float:
        return self.forms.volume

    @property
    def least_diffusion(self) -> float:
        return self.scales.least_diffusion

    def stiffness(self, x: Array) -> Stiffness:
        moduli = self.rescaled(x).scales.moduli.mean
        return Stiffness(moduli.tolist(), anchoring(self.forms, x))

    def stabilizer(self, given: Stiffness, curvature: float, *, centred: bool) -> Assembled:
        moduli, surface = np.array(given.moduli) / curvature, given.surface / curvature
        return stiffness(self.forms, moduli, mass=1.0, surface=surface, centred=centred)

    @property
    def uncentred_mass(self) -> Assembled:
        return self.forms.uncentred_mass

    def free_means(self, x: Array) -> Array:
        return self.scales.free_means(x)

    def metric_of(self, form: Quadratic) -> Metric:
        assert isinstance(form, Operator)
        return Metric(self.comm, form, self.solvers.preconditioner(form))

    def stiffening(self, x: Array) -> Operator:
        return self.forms.stiffening(x)

    @property
    def component(self) -> Array:
        return self.layout.component

    def beyond(self, x: Array, behind: Array, share: float) -> Array:
        return beyond(x, behind, share)

    def density_of(self, residual: Array) -> Array:
        return self._inverse_mass(residual)

    def roughness(self, x: Array) -> Array:
        u, mu = self.dofs(x), self.layout.expand(self.density_of(self.gradient(x)))
        return self.estimator.sourced(u, mu, self.scales.diffusions)

    @cached_property
    def _inverse_mass(self) -> Solve:
        return self._free.well_conditioned(self.mass)

    def implicit(
        self, system: Implicit, mobility: Expression | None = None, x: Array | None = None
    ) -> Solve:
        return implicit_solver(self, system, mobility, x)

    # Inner products and scales.

    @property
    def mass(self) -> Assembled:
        return self.forms.mass

    @property
    def metric(self) -> Metric:
        return self.scales.metric

    @property
    def small(self) -> bool:
        return self.solvers.small

    @property
    def width(self) -> float:
        return math.sqrt(self.least_diffusion / (self.fit.curvature + self.scales.floor))

    @property
    def amplitude(self) -> float:
        if not self.terms.density.semilinear:
            return self.scales.amplitude
        # It takes dozens of assemblies, and depends on neither the metric nor the mesh.
        if not self._amplitude:
            self._amplitude.append(self.scales.amplitude)
        return self._amplitude[0]

    def norm(self, x: Array) -> float:
        return self.scales.norm(x)

    def energy_norm(self, x: Array) -> float:
        return self.scales.energy_norm(x)

    def deviation(self, x: Array) -> float:
        return self.scales.deviation(x)

    @property
    def curvature(self) -> float:
        return self.fit.curvature

    def fitted(self, *states: Array, least: float = 0.0) -> Self:
        curvature = max(least, *(mean_curvature(self.forms, x) for x in states))
        return self._with(self.fit._replace(curvature=curvature)).rescaled(*states)

    def rescaled(self, *states: Array) -> Self:
        known = [*map(id, states)] == [*map(id, self.fit.states)]
        if known or self.terms.density.semilinear:
            return self
        return self._with(self.fit._replace(states=states))

    def published(self) -> Self:
        return self._with(self.fit._replace(curvature=0.0, published=True))

    def solved(self, x: Array, residual: float, rtol: float) -> bool:
        size = min(self.norm(x), self.metric.norm(x) or math.inf)
        if residual <= max(rtol, _PRECISION) * size:
            return True
        origin = np.abs(self.origin)[self.component]
        if residual > _NEAR_ROUNDING * (size + (self.origin.any() and self.metric.norm(origin))):
            return False
        errors = _ROUNDING * (np.abs(x) + origin)
        errors *= np.random.default_rng(self.comm.rank).standard_normal(self.length)
        return residual <= self.metric.dual_norm(errors * self.scales.metric_matrix.diagonal())

    def smoothed(self, residual: Array) -> Array:
        return self.scales.smoother(residual)

    # Fields in and out.

    def state(self, field: Field, name: str) -> Array:
        dofs = interpolate(field, self.problem.function_space, name)
        x = self.forms.unknowns(dofs)
        if self.terms.density.partial and not math.isfinite(self.potential(x)):
            x = self._eased(x, dofs)
        return self.admissible(x, name)

    def admissible(self, x: Array, name: str = "a state") -> Array:
        """The unknowns of a field, changed so as to meet the constraints."""
        if self.constraints.curved and not anywhere(self.comm, self.constraints.rows(x)):
            # A norm has no gradient at zero, which is the default of some methods.
            x = x + self.amplitude * self.scales.hill()
        return self.constraints.state(x, self._riesz, name)

    def variation(self, field: Field, name: str) -> Array:
        dofs = interpolate(field, self.problem.function_space, name)
        return self.constraints.variation(self.layout.select(dofs))

    def interpolant(self, field: Field, name: str) -> Array:
        return self.forms.unknowns(interpolate(field, self.problem.function_space, name))

    def function(self, x: Array, *, variation: bool = False) -> fem.Function:
        u = new_function(self.problem.function_space)
        u.x.array[:] = self.layout.expand(x) if variation else self.dofs(x)
        return u

    def series(self, x: Array) -> None:
        return None

    def peak(self, x: Array, *, variation: bool = False) -> float:
        own = x if variation or self.lift is None else self.layout.expand(x) + self.lift
        return largest(self.comm, np.abs(own))

    def oscillations(self, x: Array) -> Array:
        return self.forms.oscillations(x)

    def peaks(self, v: Array) -> Array:
        components = range(self.problem.components)
        return np.array([largest(self.comm, np.abs(v) * (self.component == c)) for c in components])

    @cached_property
    def corners(self) -> Array:
        return np.array(bounding_box(self.problem.mesh))

    @cached_property
    def nodes(self) -> Array:
        return self.problem.function_space.tabulate_dof_coordinates()[self.layout.node].T

    def scaled(self, v: Array, weights: Array) -> Array:
        return self.constraints.variation(v * self._own(weights))

    def reader(self, points: Array) -> Callable[[Array, bool], Array]:
        return reader(self, points)

    def of_values(self, values: Array, *, variation: bool = False) -> Array:
        x = self._own(values)
        return (
            self.constraints.variation(x)
            if variation
            else self.admissible(x - self.origin[self.component])
        )

    def samples(self, *, fine: bool = False) -> Samples:
        return self.forms.samples(2 * self.problem.degree + 2 if fine else 1)

    def replica(self) -> Replica | None:
        return replica(self)

    def random_force(self, seed: int) -> Array:
        low, high = self.corners
        field = random_field(seed=seed, components=self.problem.components)
        values = field(1 + (self.nodes - low[:, None]) / np.max(high - low))
        return np.sqrt(self.mass.diagonal()) * self._own(values)

    def _own(self, values: Array) -> Array:
        """Of values at `nodes`, one row or one a component, those of each unknown's component."""
        rows = np.broadcast_to(values, (self.problem.components, self.length))
        return rows[self.layout.component, np.arange(self.length)]

    def _eased(self, x: Array, dofs: Array) -> Array:
        """A field whose jump to the Dirichlet data is spread over the domain, not over one cell."""
        boundary = self.terms.boundary
        jump = np.where(boundary.fixed.ravel(), boundary.values.ravel() - dofs, 0.0)
        if not anywhere(self.comm, jump):
            return x
        solvers = self._free
        matrix = self.forms.matrix(
            laplace=1, mass=REGULARISED / self.volume ** (2 / solvers.dim), lift=jump
        )
        return x - solvers.definite(matrix)(matrix.of(0 * x))

    def _riesz(self, residual: Array) -> Array:
        return self.metric.riesz(residual)

    def _with(self, fit: Fit) -> Self:
        twin = copy.copy(self)
        twin.fit, twin.scales = fit, Scales(self.forms, self.solvers, fit)
        return twin
