"""A problem's energy as a function of its free finite element unknowns."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ...algebra.linear import REGULARISED, Solve
from ...algebra.metric import Metric
from ...algebra.operators import Operator
from ...algebra.petsc_options import PetscOptions
from ...algebra.solvers import Solvers
from ...algorithms.extension.eigenspaces import EigenspaceRequest
from ...energy.expressions import Expression
from ...energy.mobility import Mobility
from ...energy.problem import Problem, with_parameters
from ...geometry.cells import diameter
from ...geometry.fields import Field, interpolate, random_field
from ...support.parallel import Array, anywhere, dot
from ..base import Quadratic, Replica
from ..split import ImplicitSystem, Stiff, Stiffness
from . import forms
from .dissipation import ElementDissipation
from .eigenbasis import ElementEigenbasis
from .estimate import Estimator
from .hessian import ElementHessian, NodalElementHessian
from .implicit import implicit_solver
from .integrals import ElementIntegrals
from .layout import Assembled, Layout, recent_layout
from .long_range import poisson_problem
from .moduli import is_elliptic, mean_curvature, ramp_height, stiffness, surface_curvature
from .scales import ElementScales, MetricData
from .space import LagrangeSpace
from .sparse import STEP_RAMP, SparseDiscretization
from .transfer import Refinement, replicate

# Above this relative residual it is not worth a solve to ask whether rounding is the limit.
_NEAR_ROUNDING = 1e-6
# The relative error that rounding leaves in an entry of the state.
_ROUNDING = 1e-15
# Up to this many unknowns, ranks that each solve alone do more than ranks that solve together.
_REPLICATED = 20_000


class FiniteElements(Stiff, SparseDiscretization):
    """The Galerkin discretization on the problem's mesh.

    Args:
        layout: By default the layout of the problem that was solved last, if it suits.
        constrained: Whether the problem's `mean` and `constraints` apply.
        hierarchy: The prolongations from coarser meshes up to this one, for multigrid.
        like: The discretization at other values of the parameters, which lends its metric.
        origin: The value of each component from which states are measured; by default zero.
    """

    space: LagrangeSpace
    integrals: ElementIntegrals
    scales: ElementScales
    quadratic: Assembled
    mass: Assembled
    _integrals_type: type[ElementIntegrals] = ElementIntegrals
    _scales_type: type[ElementScales] = ElementScales

    def __init__(
        self,
        problem: Problem,
        options: PetscOptions,
        layout: Layout | None = None,
        *,
        constrained: bool = True,
        hierarchy: Sequence[Operator] = (),
        metric_data: MetricData = MetricData(),  # noqa: B008
        like: "FiniteElements | None" = None,
        origin: Array | None = None,
    ) -> None:
        self.problem, self.petsc_options, self.comm = problem, options, problem.terms.comm
        self._constrained, layout = constrained, layout or recent_layout(problem.terms)
        PETSc.garbage_cleanup(self.comm)
        origin = np.zeros(problem.components) if origin is None else origin
        self.space = space = LagrangeSpace(problem, layout, origin)
        self.integrals = integrals = self._integrals_type(space, like.integrals if like else None)
        self._unconstrained = self._new_solvers(hierarchy)
        solvers = self._unconstrained
        self.constraints = self._constraints(
            integrals,
            constrained,
            lambda: solvers.well_conditioned(integrals.mass),
            lambda: solvers.definite(integrals.matrix(laplace=diameter(problem.mesh) ** 2, mass=1)),
        )
        if space.size <= len(self.constraints.names):
            raise ValueError("The mesh has no free unknowns; refine it or raise the degree.")
        self._solvers = solvers.bordered(self.constraints.linear_gradients)
        self.is_small = solvers.small
        self._amplitude: list[float] = []
        self.scales = (
            like.scales if like else self._scales_type(integrals, self.solvers, metric_data)
        )
        self.curvature = self.scales.data.curvature

    def _new_solvers(self, hierarchy: Sequence[Operator]) -> Solvers:
        space, none = self.space, np.empty((0, self.space.length))
        return Solvers(space.layout.factors, space.size, self.petsc_options, none, hierarchy)

    # The energy.

    def hessian(self, x: Array, *, principal: bool = False) -> ElementHessian:
        if self.constraints.is_nodal:
            return NodalElementHessian(self, x)
        return ElementHessian(self, x, principal=principal)

    def is_elliptic(self, x: Array) -> bool:
        return not self.density.has_gradients or is_elliptic(self.integrals, x)

    def error_indicators(self, x: Array) -> Array:
        return self._indicators(x, self.multipliers(x))

    def _indicators(self, x: Array, multipliers: Array, source: Array | None = None) -> Array:
        """The squared indicators for E'(u) = Σ m G'(u) + source, which is a variation."""
        u, mu = self.space.dofs(x), None if source is None else self.space.dofs(source, True)
        of_long_range = self.prepare_long_range(u)
        return self.estimator.of_state(u, self.scales.diffusions, multipliers, mu) + of_long_range

    def prepare_long_range(self, dofs: Array) -> Array | float:
        """Give the estimator the long-range force of a function; return that one's indicators."""
        if (term := self.integrals.long_range) is None:
            return 0.0
        sigma, (source, potential) = self.problem.terms.long_range or 0.0, term.poisson(dofs)
        self.estimator.set_long_range(sigma * potential)
        estimator, none = self._poisson_estimator, 0 * self.scales.diffusions
        return abs(sigma) * estimator.of_state(potential, none, np.empty(0), source)

    @cached_property
    def _poisson_estimator(self) -> Estimator:
        return Estimator(poisson_problem(self.problem))

    @cached_property
    def estimator(self) -> Estimator:
        """The residual error estimator."""
        return Estimator(self.problem)

    def is_rounding(self, x: Array, residual: float, size: float) -> bool:
        origin = np.abs(self.space.origin)[self.space.component]
        offset = self.metric.norm(origin) if self.space.origin.any() else 0.0
        if residual > _NEAR_ROUNDING * (size + offset):
            return False
        errors = _ROUNDING * (np.abs(x) + origin)
        errors *= np.random.default_rng(self.comm.rank).standard_normal(len(x))
        return residual <= self.metric.dual_norm(errors * self.scales.metric_matrix.diagonal())

    def state(self, field: Field, name: str) -> Array:
        dofs = interpolate(field, self.problem.function_space, name)
        x = self.space.unknowns(dofs)
        x = self.constraints.nearest(x) if self.problem.bounds else x
        return self.constrained(x if self.is_defined(x) else self._lifted(x, dofs), name)

    def _lifted(self, x: Array, dofs: Array) -> Array:
        """`x` plus the harmonic extension of the jump from `dofs` to the Dirichlet data."""
        boundary, solvers = self.problem.terms.boundary, self._unconstrained
        jump = np.where(boundary.fixed.ravel(), boundary.values.ravel() - dofs, 0.0)
        if not anywhere(self.comm, jump):
            return x
        mass = REGULARISED / self.volume ** (2 / solvers.dim)
        matrix = self.integrals.matrix(laplace=1, mass=mass, lift=jump)
        return x - solvers.definite(matrix)(matrix.of(0 * x))

    # Its two parts.

    def potential_hessian(self, x: Array) -> Operator:
        return self.integrals.potential_hessian(x)

    def stiffness(self, x: Array) -> Stiffness:
        moduli = self.rescaled(x).scales.moduli.mean
        return Stiffness(moduli.tolist(), surface_curvature(self.integrals, x))

    def stabilizer(self, given: Stiffness, curvature: float, *, centred: bool) -> Assembled:
        moduli, surface = np.array(given.moduli) / curvature, given.surface / curvature
        return stiffness(self.integrals, moduli, mass=1.0, surface=surface, centred=centred)

    def metric_of(self, form: Quadratic) -> Metric:
        assert isinstance(form, Operator)
        return Metric(self.comm, form, self.solvers.preconditioner(form))

    def solve_mass(self, residual: Array) -> Array:
        return self._inverse_mass(residual)

    @cached_property
    def _inverse_mass(self) -> Solve:
        return self._unconstrained.well_conditioned(self.mass)

    def dissipation(self, mobility: Mobility) -> ElementDissipation:
        return ElementDissipation(self, mobility)

    def second_derivative(self, x: Array, multipliers: Array) -> Operator:
        integrals = self.integrals
        ramp = ramp_height(integrals, x, STEP_RAMP) if self.density.has_gradient_roots else 0.0
        matrix = integrals.potential_hessian(x, ramp).plus(1.0, integrals.quadratic)
        if self.constraints.is_nonlinear and not self.density.linear_constraints:
            return matrix.plus(-1.0, integrals.constraint_hessian(x, multipliers))
        return matrix

    def mass_form(self) -> fem.Form:
        weights = {"diffusion": 0.0, "reaction": 0.0, "laplace": 0.0, "mass": 1.0}
        return self.integrals.form(forms.quadratic_form, 2, None, **weights)(**weights)

    def bilinear_form(self, definition: forms.Definition, x: Array) -> fem.Form:
        return self.integrals.form(definition, 2, x)()

    def residual_indicators(self, x: Array) -> Array:
        return self._indicators(x, np.empty(0), self.solve_mass(self.unconstrained_gradient(x)))

    def implicit_solver(
        self, system: ImplicitSystem, mobility: Expression | None = None, x: Array | None = None
    ) -> Solve:
        solve = implicit_solver(self, system, mobility, x)
        if not system.conserved:
            return solve
        comm, volume, constants = self.comm, self.volume, self.space.constants()
        weights = self.mass @ constants

        def conserving(f: Array) -> Array:
            # Remove the mean that rounding or an iteration has added.
            changes = solve(f)
            return changes - dot(comm, changes, weights) / volume @ constants

        return conserving

    def potential_at_nodes(self, order: int, u: Array) -> Array:
        """A derivative of F at the local nodes, for the values `u` with one row a component."""
        inputs = self._nodal_inputs | {self.density.u: u if len(u) > 1 else u[0]}
        return self.density.pointwise(order)(inputs, inputs[self.density.x].shape[1:])

    @cached_property
    def _nodal_inputs(self) -> dict[Expression, Array]:
        nodes = self.problem.function_space.tabulate_dof_coordinates().T
        return self.problem.terms.inputs_at(nodes)

    @property
    def dirichlet_values(self) -> Array:
        """The local dof values of the interpolated Dirichlet data."""
        return self.problem.terms.boundary.values.ravel()

    # Inner products and scales.

    @property
    def solvers(self) -> Solvers:
        return self._solvers

    @property
    def metric(self) -> Metric:
        return self.scales.metric

    @property
    def amplitude(self) -> float:
        if not self._has_fixed_principal_part:
            return self.scales.amplitude
        # It takes dozens of assemblies, and depends on neither the metric nor the mesh.
        if not self._amplitude:
            self._amplitude.append(self.scales.amplitude)
        return self._amplitude[0]

    @property
    def _has_fixed_principal_part(self) -> bool:
        """Whether the state enters the metric only through the potential's curvature."""
        return self.density.semilinear

    def random_residual(self, seed: int) -> Array:
        low, high = self.space.corners
        field = random_field(seed=seed, components=self.problem.components)
        values = field(1 + (self.space.nodes - low[:, None]) / np.max(high - low))
        return np.sqrt(self.mass.diagonal()) * self.space.from_values(values, variation=True)

    def fitted(self, *states: Array, least: float = 0.0) -> Self:
        curvature = max(least, *(mean_curvature(self.integrals, x) for x in states))
        return self._with(curvature=curvature).rescaled(*states)

    def rescaled(self, *states: Array) -> Self:
        if self._has_fixed_principal_part:
            return self
        changed = anywhere(self.comm, not np.array_equal(states, self.scales.data.states))
        return self._with(states=tuple(np.array(states))) if changed else self

    def with_plain_metric(self) -> Self:
        return self._with(curvature=0.0, plain=True)

    def _with(self, **changes: Any) -> Self:
        twin, data = copy.copy(self), self.scales.data._replace(**changes)
        twin.curvature = data.curvature
        twin.scales = self._scales_type(self.integrals, self.solvers, data)
        return twin

    def _smoothed(self, residual: Array) -> Array:
        return self.scales.smoother(residual)

    def _bump(self) -> Array:
        return self.scales.bump()

    # Related discretizations.

    def with_parameters(self, values: Mapping[str, float]) -> Self:
        problem, space = with_parameters(self.problem, values), self.space
        return type(self)(problem, self.petsc_options, space.layout, like=self, origin=space.origin)

    def with_origin(self, origin: Array) -> Self:
        return type(self)(self.problem, self.petsc_options, origin=origin)

    def alike(self, problem: Problem, layout: Layout, hierarchy: Sequence[Operator] = ()) -> Self:
        """The discretization of a related problem, with the same options, origin and curvature."""
        new = type(self)(
            problem,
            self.petsc_options,
            layout,
            constrained=self._constrained,
            hierarchy=hierarchy,
            metric_data=self.scales.data._replace(states=()),
            origin=self.space.origin,
        )
        new._amplitude = self._amplitude  # noqa: SLF001
        return new

    def on_mesh_of(self, problem: Problem) -> Self:
        new = self.alike(problem, Layout.of(problem.terms))
        fields = map(self.space.to_function, self.scales.data.states)
        states = [new.space.to_vector(field, "a state") for field in fields]
        return new.rescaled(*states) if states else new

    def refine(self, marked: Array) -> Refinement[Self]:
        return Refinement(self, marked)

    def replica(self) -> Replica | None:
        return replicate(self) if self.comm.size > 1 and self.space.size <= _REPLICATED else None

    def eigenbasis(self, request: EigenspaceRequest, interpolated: bool) -> ElementEigenbasis[Self]:
        return ElementEigenbasis(self, request, interpolated)
