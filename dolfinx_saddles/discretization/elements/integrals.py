"""The integrals of a problem as numbers, vectors and matrices of the free unknowns."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from ...algebra.operators import Operator
from ...energy.expressions import Expression
from ...energy.problem import Problem
from ...geometry.cells import (
    bounding_box,
    facet_sides,
    gradients_in_cells,
    quadrature,
    values_in_cells,
)
from ...geometry.functions import new_function
from ...support.errors import UnsuitedError
from ...support.parallel import Array, anywhere, largest, total
from ..protocol import Samples
from . import forms
from .forms import Form
from .layout import Assembled, Layout

# A sum below this share of its terms is rounding.
_CANCELLED = 1e-11


class _Shared(NamedTuple):
    """What no number of a problem enters: the forms' state, their facets, and the bound forms."""

    u: fem.Function
    surfaces: list[Array]
    bound: dict[forms.Definition, Form]

    @classmethod
    def of(cls, problem: Problem) -> "_Shared":
        surfaces = [facet_sides(problem.mesh, f) for f in problem.terms.boundary.surfaces]
        return cls(new_function(problem.function_space), surfaces, {})


class Integrals:
    """A state x stands for the function u = origin + P x + lift. Everything here is collective.

    Args:
        origin: One number a component.
        like: Those of the same problem with other numbers, which lend their forms, and the
            matrices that stay.

    Attributes:
        length: The number of unknowns on this rank.
        lift: The Dirichlet data less the origin, as local dof values; `None` if that is zero.
        zero_state: The dof values of u for x = 0; `None` if they are zero.
    """

    def __init__(
        self, problem: Problem, layout: Layout, origin: Array, like: "Integrals | None" = None
    ) -> None:
        self.problem, self.layout, self.length = problem, layout, len(layout.node)
        self.terms, self.comm = problem.terms, problem.terms.comm
        self.origin, boundary = origin, self.terms.boundary
        lift = np.where(boundary.fixed, boundary.values - origin, 0.0).ravel()
        self.lift = lift if anywhere(self.comm, lift) else None
        self.zero_state = self.lift
        if origin.any():
            self.zero_state = np.where(boundary.fixed, boundary.values, origin).ravel()
        self._last: tuple[Array | None, float] = None, 0.0
        self.shared: _Shared = like.shared if like else _Shared.of(problem)
        self._u, self._surfaces, self._forms = self.shared
        if like is not None and like.terms.boundary is self.terms.boundary:
            self.mass, self.weights = like.mass, like.weights
            if self.terms.has_quadratic_part_of(like.terms):
                self.quadratic, self.centred = like.quadratic, like.centred

    def dofs(self, x: Array) -> Array:
        """The local dof values of a state."""
        dofs = self.layout.expand(x)
        return dofs if self.zero_state is None else dofs + self.zero_state

    def unknowns(self, dofs: Array) -> Array:
        """The state with these dof values at the free nodes."""
        return self.layout.select(dofs) - self.origin[self.layout.component]

    @cached_property
    def fixed_components(self) -> list[bool]:
        """Whether each component has Dirichlet data somewhere."""
        return [anywhere(self.comm, column) for column in self.terms.boundary.fixed.T]

    def oscillations(self, x: Array) -> Array:
        """max u - min u, for each component of a state."""
        columns = self.dofs(x).reshape(-1, self.problem.components).T
        return np.array([largest(self.comm, own) + largest(self.comm, -own) for own in columns])

    def potential(self, x: Array) -> float:
        """All of the energy but its quadratic part."""
        # States are never changed in place, so the last one's value can be kept.
        if x is not self._last[0]:
            local = fem.assemble_scalar(self.form(forms.potential_energy, 0, x)())
            self._last = x, float(total(self.comm, local))
        return self._last[1]

    def force(self, x: Array) -> Array:
        """Its gradient; NaN where it is itself not defined."""
        if self.terms.density.partial and not math.isfinite(self.potential(x)):
            return np.full(self.length, np.nan)
        return self.layout.restrict(self.form(forms.potential_gradient, 1, x).vector())

    def stiffening(self, x: Array, tilt: float = 0.0) -> Operator:
        """The potential's Hessian, at the state that `tilted` gives."""
        form = self.form(forms.potential_hessian, 2, x)
        self.tilted(x, tilt)
        return self._finite(form())

    def tilted(self, x: Array, tilt: float) -> None:
        """Set the state of the forms, plus a linear function of the height `tilt`."""
        self._u.x.array[:] = self.dofs(x) + (tilt * self._linear_function if tilt else 0.0)

    @cached_property
    def _linear_function(self) -> Array:
        low, high = bounding_box(self.problem.mesh)
        points = (self.problem.function_space.tabulate_dof_coordinates() - low) / (high - low).max()
        slopes = np.cos(np.outer([1.0, 2.0, 3.0], np.arange(1, self.problem.components + 1)))
        return (points @ slopes).ravel()

    def bending(self, x: Array) -> Operator:
        """The part of the Hessian that has no derivatives and lies inside the domain: F''."""
        if self.terms.density.semilinear:
            return self.stiffening(x)
        return self._finite(self.form(forms.bending, 2, x)())

    def constraint_integrals(self, x: Array) -> tuple[Array, Array]:
        """The integrals that are held, and their gradients as rows."""
        units = np.eye(len(self.terms.density.constraints))
        value, slope = (
            self.form(definition, rank, x, weights=units[0])
            for rank, definition in enumerate((forms.constraint_value, forms.constraint_gradient))
        )
        values = [fem.assemble_scalar(value(weights=unit)) for unit in units]
        whole = [slope.vector(weights=unit) for unit in units]
        rows = np.array([self.layout.restrict(vector) for vector in whole])
        # The boundary conditions may fix an integral, as that of div u; rounding is no gradient.
        sizes = [[np.abs(vector).sum() for vector in vectors] for vectors in (rows, whole)]
        values, free, all_of_it = total(self.comm, np.array([values, *sizes]))
        return values, rows * (free > _CANCELLED * all_of_it)[:, None]

    def constraint_hessian(self, x: Array, weights: Array) -> Operator:
        """The Hessian of a weighted sum of them."""
        return self._finite(
            self.form(forms.constraint_hessian, 2, x, weights=weights)(weights=weights)
        )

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
        return self.layout.assemble(form(**weights), self.lift if lift is None else lift)

    @cached_property
    def quadratic(self) -> Assembled:
        """The energy's quadratic part, as a form of u itself."""
        reaction = self.problem.reaction
        if self.origin.any() and (callable(reaction) or reaction):
            return self.matrix(diffusion=1, reaction=1, lift=self.zero_state)
        # Diffusion does not see the origin, whose large terms would only cancel.
        return self.centred

    @cached_property
    def centred(self) -> Assembled:
        """The energy's quadratic part, as a form of u - origin."""
        return self.matrix(diffusion=1, reaction=1)

    @cached_property
    def mass(self) -> Assembled:
        """The L² product, as a form of u - origin."""
        return self.matrix(mass=1)

    @cached_property
    def uncentred_mass(self) -> Assembled:
        """The L² product, as a form of u itself."""
        return self.matrix(mass=1, lift=self.zero_state) if self.origin.any() else self.mass

    def constants(self) -> Array:
        """For each component, the variation that is one in it and zero in the others."""
        return np.eye(self.problem.components)[:, self.layout.component]

    def integrals(self, x: Array) -> Array:
        """∫ u, for each component."""
        by_node = (self.weights * self.dofs(x)).reshape(-1, self.problem.components)
        return total(self.comm, by_node.sum(axis=0))

    def integral(self, density: Expression, x: Array) -> float:
        """The integral of an expression of the problem's `Density`."""
        form = self.form(forms.Measure(density), 0, x)
        return float(total(self.comm, fem.assemble_scalar(form())))

    def samples(self, degree: int) -> Samples:
        """The points of a quadrature of the owned cells."""
        points, volumes = quadrature(self.problem.mesh, degree)

        def values(x: Array) -> Array:
            self._u.x.array[:] = self.dofs(x)
            return values_in_cells(self._u, slice(len(volumes)), points)

        def gradients(x: Array) -> Array:
            self._u.x.array[:] = self.dofs(x)
            slopes = gradients_in_cells(self._u, slice(len(volumes)), points)
            return slopes[:, : self.problem.mesh.geometry.dim]

        return Samples(self.terms.inputs(points), volumes, values, gradients)

    @cached_property
    def richer(self) -> Problem:
        """The problem with elements of the next degree, and a quadrature that keeps their order.

        The default one, exact for polynomial potentials, has three times the points in 3D.
        """
        degree = self.problem.degree + 1
        rule = max(self.terms.density.quadrature_degree, 2 * degree) + 1
        return self.problem.replace(degree=degree, quadrature_degree=rule)

    @cached_property
    def volume(self) -> float:
        """The measure of the domain."""
        return float(total(self.comm, self.weights.sum())) / self.problem.components

    def form(self, definition: forms.Definition, rank: int, x: Array | None, **data: Any) -> Form:
        """A form of this many arguments, at the state `x` if it depends on one."""
        if x is not None:
            self._u.x.array[:] = self.dofs(x)
        if definition not in self._forms:
            self._forms[definition] = self.bound(
                definition, *[self.problem.function_space] * rank, **data
            )
        return self._forms[definition].for_values(self.terms.values)

    def bound(self, definition: forms.Definition, *spaces: fem.FunctionSpace, **data: Any) -> Form:
        """A new form on any spaces, at the state that `form` was last given."""
        return Form(self.problem, definition, *spaces, sides=self._surfaces, u=self._u, **data)

    def _finite(self, form: fem.Form) -> Operator:
        matrix = self.layout.assemble(form)
        if anywhere(self.comm, ~np.isfinite(matrix.diagonal())):
            raise UnsuitedError(
                "The energy's second derivative is NaN or infinite at this state. Write the "
                "potential so that it is twice differentiable, also where u = 0."
            )
        return matrix

    @cached_property
    def weights(self) -> Array:
        """This rank's share of the integral of each local basis function."""
        return self.form(forms.integral, 1, None).vector()
