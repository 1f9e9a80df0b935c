"""A problem's integrals by finite element assembly, in terms of the free unknowns."""

from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from ...algebra.operators import Operator
from ...energy.expressions import Expression
from ...energy.problem import Problem, derived
from ...geometry.cells import bounding_box, facet_sides, quadrature
from ...geometry.functions import new_function
from ...support.errors import UnsuitedError
from ...support.parallel import Array, anywhere, total
from ..integrals import NOT_TWICE_DIFFERENTIABLE, Integrals
from . import forms
from .forms import Form
from .layout import Assembled, Layout
from .long_range import LongRange
from .space import LagrangeSpace

# A sum below this fraction of its terms is rounding.
_CANCELLED = 1e-11


class ElementIntegrals(Integrals[Assembled]):
    """Assembles on the unknowns of a space. Everything here is collective.

    Args:
        like: The integrals at other values of the parameters, which lend their forms and the
            matrices that stay the same.
    """

    def __init__(self, space: LagrangeSpace, like: "ElementIntegrals | None" = None) -> None:
        super().__init__(space.problem.terms, space.comm, space.length, space.origin)
        self.space, self.problem, self.layout = space, space.problem, space.layout
        self.pinned, self.has_lift = all(space.fixed_components), space.lift is not None
        # The forms' state, the facets of each surface term, and the bound forms.
        self.common: tuple[fem.Function, list[Array], dict[forms.Definition, Form]]
        if like is None:
            surfaces = [facet_sides(self.problem.mesh, f) for f in self.terms.boundary.surfaces]
            self.common = new_function(self.problem.function_space), surfaces, {}
        else:
            self.common = like.common
        self._u, self._surfaces, self._forms = self.common
        self.long_range: LongRange | None = like.long_range if like else None
        if like is None and self.terms.long_range is not None:
            self.long_range = LongRange(space, self._on_all_nodes)
        if like is not None and like.terms.boundary is self.terms.boundary:
            self.mass, self.weights = like.mass, like.weights
            if self.terms.has_quadratic_part_of(like.terms):
                self.quadratic, self.centred = like.quadratic, like.centred

    @cached_property
    def volume(self) -> float:
        return float(total(self.comm, self.weights.sum())) / self.problem.components

    def _potential(self, x: Array) -> float:
        local = self.local_potential(x)
        if not (self.long_range and (sigma := self.terms.long_range)):
            return local
        return local + sigma * self.long_range.energy(self.space.dofs(x))

    def local_potential(self, x: Array) -> float:
        """∫ F(u) dx + ∫ S(u) ds, which is P(u) without facet and long-range terms."""
        return self._scalar(forms.potential_energy, x)

    def _potential_gradient(self, x: Array) -> Array:
        local = self.layout.restrict(self.form(forms.potential_gradient, 1, x).vector())
        if not (self.long_range and (sigma := self.terms.long_range)):
            return local
        return local + sigma * self.long_range.gradient(self.space.dofs(x))

    def _on_all_nodes(self, layout: Layout, laplace: float, mass: float) -> Operator:
        weights = {"diffusion": 0.0, "reaction": 0.0, "laplace": laplace, "mass": mass}
        return layout.assemble(self.form(forms.quadratic_form, 2, None, **weights)(**weights))

    def _bilinear(self, *, mass: bool, centred: bool) -> Assembled:
        lift = None if centred else self.space.zero_state
        return self.matrix(diffusion=1 - mass, reaction=1 - mass, mass=mass, lift=lift)

    def potential_hessian(self, x: Array, ramp: float = 0.0) -> Operator:
        """P''(u), with a linear function of the height `ramp` added to u."""
        return self.with_long_range(self._local_hessian(x, ramp))

    def with_long_range(self, local: Operator) -> Operator:
        """A matrix plus the Hessian of any long-range term."""
        if not (self.long_range and (sigma := self.terms.long_range)):
            return local
        return self.long_range.added_to(local, sigma)

    def _local_hessian(self, x: Array, ramp: float = 0.0) -> Operator:
        form = self.form(forms.potential_hessian, 2, x)
        self.set_state(x, ramp)
        return self._finite(form())

    def set_state(self, x: Array, ramp: float) -> None:
        """Set the state of the forms, plus a linear function of the height `ramp`."""
        self._u.x.array[:] = self.space.dofs(x) + (ramp * self._linear_function if ramp else 0.0)

    @cached_property
    def _linear_function(self) -> Array:
        low, high = bounding_box(self.problem.mesh)
        points = (self.problem.function_space.tabulate_dof_coordinates() - low) / (high - low).max()
        slopes = np.cos(np.outer([1.0, 2.0, 3.0], np.arange(1, self.problem.components + 1)))
        return (points @ slopes).ravel()

    def pointwise_hessian(self, x: Array) -> Operator:
        """The matrix of ∫ v · ∂²F/∂u² w."""
        if self.terms.density.semilinear:
            return self._local_hessian(x)
        return self._finite(self.form(forms.pointwise_hessian, 2, x)())

    def constraint_integrals(self, x: Array) -> tuple[Array, Array]:
        """The constraints' integrals G(u), and their gradients as rows."""
        units = np.eye(len(self.terms.density.constraints))
        value = self.form(forms.constraint_value, 0, x, weights=units[0])
        slope = self.form(forms.constraint_gradient, 1, x, weights=units[0])
        values = [fem.assemble_scalar(value(weights=unit)) for unit in units]
        contributions = [slope.vector(weights=unit) for unit in units]
        rows = np.array([self.layout.restrict(vector) for vector in contributions])
        # The boundary conditions may fix an integral, as that of div u; rounding is no gradient.
        sizes = [[np.abs(vector).sum() for vector in vectors] for vectors in (rows, contributions)]
        values, free, overall = total(self.comm, np.array([values, *sizes]))
        return values, rows * (free > _CANCELLED * overall)[:, None]

    def constraint_hessian(self, x: Array, weights: Array) -> Operator:
        """Σ weights G''(u)."""
        form = self.form(forms.constraint_hessian, 2, x, weights=weights)
        return self._finite(form(weights=weights))

    def matrix(
        self,
        *,
        diffusion: float = 0.0,
        reaction: float = 0.0,
        laplace: float = 0.0,
        mass: float = 0.0,
        lift: Array | None = None,
    ) -> Assembled:
        """A weighted sum of the energy's two quadratic terms and of their unweighted versions.

        Of a state it takes u - origin, or with another `lift` P x + lift.
        """
        weights = {"diffusion": diffusion, "reaction": reaction, "laplace": laplace, "mass": mass}
        form = self.form(forms.quadratic_form, 2, None, **weights)
        return self.layout.assemble(form(**weights), self.space.lift if lift is None else lift)

    def component_integrals(self, x: Array) -> Array:
        return self._by_component(self.space.dofs(x))

    def free_means(self, x: Array) -> Array:
        means = self._by_component(self.layout.expand(x)) / self.volume
        return np.where(self.space.fixed_components, 0.0, means)

    def _by_component(self, dofs: Array) -> Array:
        by_node = (self.weights * dofs).reshape(-1, self.problem.components)
        return total(self.comm, by_node.sum(axis=0))

    def integral(self, density: Expression, x: Array) -> float:
        return self._scalar(forms.Integral(density), x)

    def _scalar(self, definition: forms.Definition, x: Array) -> float:
        return float(total(self.comm, fem.assemble_scalar(self.form(definition, 0, x)())))

    @cached_property
    def next_degree(self) -> Problem:
        """The problem with elements of the next degree, and a quadrature that keeps their order.

        The default one, exact for polynomial potentials, has three times the points in 3D.
        """
        degree = self.problem.degree + 1
        rule = max(self.terms.density.quadrature_degree, 2 * degree) + 1
        return derived(self.problem, "next degree", degree=degree, quadrature_degree=rule)

    @cached_property
    def cell_volumes(self) -> Array:
        """The measure of each owned cell."""
        return quadrature(self.problem.mesh, 1)[1].sum(axis=1)

    def form(self, definition: forms.Definition, rank: int, x: Array | None, **data: Any) -> Form:
        """A form of this many arguments, at the state `x` if it depends on one."""
        if x is not None:
            self._u.x.array[:] = self.space.dofs(x)
        if definition not in self._forms:
            spaces = [self.problem.function_space] * rank
            self._forms[definition] = self.bound(definition, *spaces, **data)
        return self._forms[definition].for_values(self.terms.values)

    def bound(self, definition: forms.Definition, *spaces: fem.FunctionSpace, **data: Any) -> Form:
        """A new form on any spaces, at the state that `form` was last given."""
        return Form(self.problem, definition, *spaces, sides=self._surfaces, u=self._u, **data)

    def _finite(self, form: fem.Form) -> Operator:
        matrix = self.layout.assemble(form)
        if anywhere(self.comm, ~np.isfinite(matrix.diagonal())):
            raise UnsuitedError(NOT_TWICE_DIFFERENTIABLE)
        return matrix

    @cached_property
    def weights(self) -> Array:
        """The integral of each local basis function over this rank's cells."""
        return self.form(forms.basis_integrals, 1, None).vector()
