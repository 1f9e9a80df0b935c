"""The energy of a form as a function of its free dofs."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Self

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ...algebra.linear import Solve
from ...algebra.metric import Metric
from ...algebra.operators import Operator
from ...algebra.petsc_options import PetscOptions
from ...algebra.solvers import Solvers
from ...energy.expressions import Expression, is_analytic
from ...energy.mobility import Mobility
from ...energy.problem import Problem, with_parameters
from ...energy.variational.terms import FormTerms
from ...geometry.fields import Field, random_field
from ...geometry.functions import new_function
from ...support.parallel import Array, anywhere, dot
from ..constraints import IntegralConstraints
from ..elements.dissipation import ElementDissipation
from ..elements.layout import Assembled
from ..elements.sparse import STEP_RAMP, SparseDiscretization
from ..ellipticity import meets_legendre_hadamard
from . import forms
from .assembly import BoundForms, Definition, FormIntegrals
from .duals import DualConstraints
from .estimate import HierarchicalEstimator, confined
from .hessian import FormHessian, NodalFormHessian, ReducedHessian
from .scales import FormScales, PrincipalPart
from .space import FormSpace
from .symmetry import FormSymmetry
from .transfer import FormRefinement

# Above this relative residual it is not worth a solve to ask whether rounding is the limit.
_NEAR_ROUNDING = 1e-6
# The relative error that rounding leaves in the terms of a residual.
_ROUNDING = 1e-15


class FormElements(SparseDiscretization):
    """The Galerkin discretization in the user's space.

    Args:
        origin: The value of each component from which states are measured; by default zero.
        like: The discretization at other values of the parameters, which lends its metric.
    """

    space: FormSpace
    scales: FormScales
    integrals: FormIntegrals
    _plain: Solvers

    def __init__(
        self,
        problem: Problem,
        options: PetscOptions,
        origin: Array | None = None,
        like: "FormElements | None" = None,
    ) -> None:
        terms = problem.data
        assert isinstance(terms, FormTerms)
        self.problem, self.petsc_options, self.comm = problem, options, terms.comm
        self.terms, self.statement = terms, terms.statement
        self.dual_components = int(terms.statement.is_dual.sum())
        PETSc.garbage_cleanup(self.comm)
        bound = like.integrals.bound if like else BoundForms(terms)
        origin = np.zeros(problem.components) if origin is None else origin
        self.space = space = FormSpace(problem, terms, bound.layout, bound.dofs, origin)
        self.integrals = FormIntegrals(terms, bound, space, like.integrals if like else None)
        if self.comm.allreduce(int(np.sum(~space.is_dual))) <= len(terms.targets):
            raise ValueError("The mesh has no free unknowns; refine it or raise the degree.")
        # It takes dozens of assemblies, and depends little on the metric or the mesh.
        self._amplitude: list[float] = like._amplitude if like else []  # noqa: SLF001
        self._plain = like._plain if like else self._new_solvers()  # noqa: SLF001
        self._is_fitted, self.is_small = like is not None, self._plain.small
        if like:
            self._use(like.scales)
        else:
            part = PrincipalPart(self.integrals, [space.constant])
            self._use(self._scales(part, np.zeros(problem.components)))

    def _new_solvers(self, hierarchy: Sequence[Operator] = ()) -> Solvers:
        space, none = self.space, np.empty((0, self.space.length))
        arguments = self.integrals.layout.factors, space.size, self.petsc_options, none, hierarchy
        return Solvers(*arguments, self._rigid_motions())

    def _rigid_motions(self) -> Array:
        """The constants of the primal components and the rotations of vector fields, if any."""
        space, dim = self.space, self.problem.mesh.geometry.dim
        vectors = [s.components.start for s in self.statement.primal if s.size == dim > 1]
        if not vectors:
            return np.empty(0)
        constants, x = space.constants(), space.nodes - space.corners.mean(axis=0)[:, None]
        planes = [(i, j) for i in range(dim) for j in range(i)]
        rotations = [
            constants[c + i] * x[j] - constants[c + j] * x[i] for c in vectors for i, j in planes
        ]
        return np.array([*constants[~self.statement.is_dual], *rotations])

    def _scales(self, part: PrincipalPart, curvatures: Array) -> FormScales:
        solvers, is_primal = self._plain, ~self.space.is_dual
        if self.statement.dual:
            options = self.petsc_options.within("fieldsplit_primal_").only("pc_", "mg_")
            solvers = solvers.of_block(is_primal, options)
        elif self.statement.linear_constraints and not self.terms.nodal:
            rows = self.integrals.constraint_integrals(np.zeros(self.space.length))[1]
            solvers = solvers.bordered(rows)
        return FormScales(part, curvatures, solvers)

    def _use(self, scales: FormScales) -> None:
        """Set the metric, and forget what depends on it."""
        self.scales, primal = scales, ~self.statement.is_dual
        self.curvature = float(scales.curvatures[primal].mean())
        for name in ("constraints", "solvers"):
            vars(self).pop(name, None)

    # The energy and the constraints.

    def value(self, x: Array) -> float:
        return self.integrals.value(x)

    def unconstrained_gradient(self, x: Array) -> Array:
        return self.integrals.gradient(x)

    def hessian(self, x: Array) -> FormHessian:
        if self.terms.nodal:
            return NodalFormHessian(self, x)
        return (ReducedHessian if self.statement.dual else FormHessian)(self, x)

    def integral(self, density: Expression, x: Array) -> float:
        return self.integrals.scalar(forms.CellIntegral(density), self.space.dofs(x))

    @cached_property
    def constraints(self) -> IntegralConstraints:  # type: ignore[override]
        integrals, scales = self.integrals, self.scales
        if self.statement.dual:
            return DualConstraints(integrals, scales, self._plain, self.amplitude)
        return self._constraints(
            integrals,
            True,
            lambda: scales.inverse(integrals.l2_product, mass=True),
            lambda: scales.inverse(scales.principal),
        )

    @cached_property
    def solvers(self) -> Solvers:
        if isinstance(self.constraints, DualConstraints):
            return self.constraints.solvers
        return self._plain.bordered(self.constraints.linear_gradients)

    @property
    def symmetry(self) -> FormSymmetry:
        return FormSymmetry(self)

    def state(self, field: Field, name: str) -> Array:
        dofs, terms = self.integrals.bound.dofs.interpolated(field, name), self.terms
        x, jump = self.space.unknowns(dofs), (terms.dirichlet_values - dofs) * terms.fixed
        is_plain = self.statement.has_fixed_moduli and not self.statement.dual
        x = self.constraints.nearest(x) if terms.nodal.bounds else x
        if is_plain and not (terms.targets or terms.nodal) and self.is_defined(x):
            return x
        functional = self if self._is_fitted else self._fitted_to([dofs])
        if anywhere(self.comm, jump) and not (is_plain and self.is_defined(x)):
            # A layer at the boundary could invert cells, so the jump is extended into the domain.
            part = functional.scales.part
            load = self.integrals.jet_product(part.product.tensor, jump).of(0 * x)
            x = x - functional.scales.inverse(part.matrix)(load)
        return functional.constrained(x, name)

    def is_elliptic(self, x: Array) -> bool:
        statement, dim = self.statement, self.problem.mesh.geometry.dim
        if statement.dual or statement.order.max() != 1:
            return True
        first = np.flatnonzero(statement.order == 1)
        moduli = self.integrals.moduli(self.space.dofs(x))[:, first[:, None], first]
        return meets_legendre_hadamard(self.comm, moduli, dim)

    def is_defined(self, x: Array) -> bool:
        return self.integrals.is_defined(x)

    def is_rounding(self, x: Array, residual: float, size: float) -> bool:
        """A stress may be a difference of terms of the amplitude's size, or of the dual fields'."""
        part, offset = self.scales.part, np.abs(self.space.origin).max()
        amplitude = 0.0 if self.statement.has_fixed_moduli else self.amplitude
        terms = (amplitude + offset) * part.unit_norm + part.dual_norm(x)
        if residual > _NEAR_ROUNDING * (size + terms):
            return False
        errors = (np.abs(x) + offset) * np.random.default_rng(self.comm.rank).standard_normal(
            len(x)
        )
        entries = self.metric.dual_norm(errors * self.scales.metric_matrix.diagonal())
        return residual <= _ROUNDING * (entries + 10 * terms)

    # The discretization error.

    def error_indicators(self, x: Array) -> Array:
        weights = {
            forms.constraint_weights(self.statement): self.integrals.padded(self.multipliers(x))
        }
        residual = self.integrals.vector(forms.enriched_residual, self.space.dofs(x), weights)
        return self.indicators_of(x, residual)

    def indicators_of(self, x: Array, residual: Array, *, of_mode: bool = False) -> Array:
        """The indicators of a residual in the enriched space, at a state or for a mode of it."""
        if not self.terms.nodal:
            return self.estimator(residual)
        u = self.space.to_function(x)
        return self.estimator(residual, partial(confined, self.terms, u, of_mode=of_mode))

    @property
    def estimator(self) -> HierarchicalEstimator:
        """The error estimator."""
        return self.scales.part.estimator

    # What a flow needs.

    def dissipation(self, mobility: Mobility) -> ElementDissipation:
        return ElementDissipation(self, mobility)

    @cached_property
    def is_mildly_nonlinear(self) -> bool:
        s = self.statement
        analytic = all(is_analytic(i.integrand(), s.u) for i in s.energy.integrals())
        return analytic and s.has_fixed_moduli and not (s.dual or self.terms.nodal)

    def second_derivative(self, x: Array, multipliers: Array) -> Operator:
        u = self.space.dofs(x)
        u = self.scales.part.with_ramp(u, STEP_RAMP) if self.statement.has_gradient_roots else u
        return self.integrals.hessian(u, multipliers)

    def mass_form(self) -> fem.Form:
        if self.statement.mass is not None:
            return self.integrals.form(forms.user_mass, None)
        weights = {forms.component_weights(self.statement): 1.0 - self.statement.is_dual}
        return self.integrals.form(forms.l2_product, None, weights)

    def bilinear_form(self, definition: Definition, x: Array) -> fem.Form:
        return self.integrals.form(definition, self.space.dofs(x))

    def flow_state(self, field: Field, name: str) -> Array:
        if not self.is_defined(x := self.space.to_vector(field, name)):
            return self.state(field, name)
        return x if self.statement.dual else self.constrained(x, name)

    def solve_mass(self, residual: Array) -> Array:
        return self._inverse_mass(residual)

    @cached_property
    def _inverse_mass(self) -> Solve:
        return self.scales.inverse(self.mass, mass=True)

    def free_means(self, x: Array) -> Array:
        constants = self.space.constants() * ~self.integrals.bound.dofs.pinned[:, None]
        volumes = dot(self.comm, weights := self.mass @ constants, constants).diagonal()
        return np.where(volumes > 0, dot(self.comm, weights, x) / volumes, 0.0)

    def residual_indicators(self, x: Array) -> Array:
        mu = self.space.dofs(self.solve_mass(self.unconstrained_gradient(x)), variation=True)
        values = {forms.direction(self.statement): mu}
        residual = self.integrals.vector(forms.enriched_flow_residual, self.space.dofs(x), values)
        return self.indicators_of(x, residual)

    # Inner products and scales.

    @property
    def metric(self) -> Metric:
        return self.scales.metric

    @property
    def mass(self) -> Assembled:
        return self.integrals.mass

    @property
    def volume(self) -> float:
        """The domain's measure, weighted with the density of the mass form."""
        return self.scales.part.volume * self.scales.density

    @property
    def least_diffusion(self) -> float:
        stiffness = self.scales.part.stiffness[~self.statement.is_dual]
        return float(stiffness.min()) * self.integrals.bound.dofs.diameter**2

    @property
    def width(self) -> float:
        ratios = (self.scales.curvatures / self.scales.part.stiffness)[~self.statement.is_dual]
        return self.integrals.bound.dofs.diameter / math.sqrt(1 + ratios.max())

    @property
    def amplitude(self) -> float:
        if not self._amplitude:
            self._amplitude.append(self.scales.part.amplitude())
        return self._amplitude[0]

    def norm(self, x: Array) -> float:
        return self.scales.part.norm(x)

    def energy_norm(self, x: Array) -> float:
        part, origin, pinned = self.scales.part, self.space.origin, self.integrals.bound.dofs.pinned
        of_pinned = math.sqrt(part.volume * part.stiffness @ (origin * pinned) ** 2)
        return math.hypot(part.norm(x + (origin * ~pinned) @ self.space.constants()), of_pinned)

    def deviation(self, x: Array) -> float:
        """The deviation includes the dual fields, since the estimate covers their errors too."""
        constants, part = self.space.constants(), self.scales.part
        constants = constants[
            self.integrals.bound.dofs.is_nodal & ~self.integrals.bound.dofs.pinned
        ]
        weights = part.cell_matrix @ constants
        means = dot(self.comm, weights, x) / dot(self.comm, weights, constants).diagonal()
        return math.hypot(part.norm(x := x - means @ constants), part.dual_norm(x))

    def random_residual(self, seed: int) -> Array:
        space, (low, high) = self.space, self.space.corners
        field = random_field(seed=seed, components=self.problem.components)
        values = field(1 + (space.nodes - low[:, None]) / np.max(high - low))
        return space.multiplied(np.sqrt(self.mass.diagonal()), values)

    def fitted(self, *states: Array, least: float = 0.0) -> Self:
        return self._fitted_to([self.space.dofs(x) for x in states], least)

    def _fitted_to(self, states: Sequence[Array], least: float = 0.0) -> Self:
        """`fitted`, for dof values that need not meet the boundary conditions."""
        moduli, part = [self.integrals.moduli(u) for u in states], self.scales.part
        unchanged = self.statement.has_fixed_moduli and part.integrals is self.integrals
        if not (unchanged and part.is_computed):
            part = PrincipalPart(self.integrals, states, moduli)
        curvatures = part.averages.curvatures(moduli)
        if least:
            relative = part.stiffness / part.stiffness[~self.statement.is_dual].min()
            curvatures = np.maximum(curvatures, least * relative)
        return self._with(part, curvatures)

    def _with(self, part: PrincipalPart, curvatures: Array) -> Self:
        twin = copy.copy(self)
        twin._use(self._scales(part, curvatures))  # noqa: SLF001
        twin._is_fitted = True  # noqa: SLF001
        return twin

    def rescaled(self, *states: Array) -> Self:
        if self.statement.has_fixed_moduli:
            return self
        dofs = [self.space.dofs(x) for x in states]
        changed = anywhere(self.comm, not np.array_equal(dofs, self.scales.part.states))
        return (
            self._with(PrincipalPart(self.integrals, dofs), self.scales.curvatures)
            if changed
            else self
        )

    def with_plain_metric(self) -> Self:
        return self._with(self.scales.part, 0 * self.scales.curvatures)

    def _bump(self) -> Array:
        return self.scales.bump()

    # Related discretizations.

    def with_parameters(self, values: Mapping[str, float]) -> Self:
        problem = with_parameters(self.problem, values)
        return type(self)(problem, self.petsc_options, self.space.origin, self)

    def with_origin(self, origin: Array) -> Self:
        return type(self)(self.problem, self.petsc_options, origin)

    def with_problem(self, problem: Problem) -> Self:
        """A new discretization of the problem on another mesh, with the same options and origin."""
        return type(self)(problem, self.petsc_options, self.space.origin)

    def on_mesh_of(self, problem: Problem) -> Self:
        return self.with_problem(problem).with_metric_of(self, lambda u: u, ())

    def with_metric_of(
        self,
        other: "FormElements",
        move: Callable[[fem.Function], fem.Function],
        hierarchy: Sequence[Operator],
    ) -> Self:
        """This new discretization, with the metric and the amplitude of one on another mesh.

        Args:
            move: Takes a function of that mesh to this one, unless it is to be interpolated.
            hierarchy: The prolongations from coarser meshes up to this one, for multigrid.
        """
        self._amplitude, self._plain = other._amplitude, self._new_solvers(hierarchy)  # noqa: SLF001
        part, states = self.scales.part, []
        if not self.statement.has_fixed_moduli or self.statement.dual:
            for dofs in other.scales.part.states:
                u = new_function(other.problem.function_space)
                u.x.array[:] = dofs
                states.append(self.integrals.bound.dofs.interpolated(move(u), "a state"))
            part = PrincipalPart(self.integrals, states)
        return self._with(part, other.scales.curvatures)

    @property
    def hierarchy(self) -> Sequence[Operator]:
        """The prolongations that multigrid uses on this mesh."""
        return self._plain.hierarchy

    def refine(self, marked: Array) -> FormRefinement[Self]:
        return FormRefinement(self, marked)

    def replica(self) -> None:
        return None
