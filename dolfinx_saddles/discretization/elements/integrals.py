"""The integrals of a problem as numbers, vectors and matrices of the free unknowns."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from ...algebra.memo import Memo
from ...algebra.operators import Operator
from ...energy.expressions import Expression
from ...energy.problem import Problem
from ...geometry.cells import (
    bounding_box,
    facet_sides,
)
from ...geometry.functions import new_function
from ...support.errors import UnsuitedError
from ...support.parallel import Array, anywhere, total
from . import forms
from .forms import Form
from .layout import Assembled
from .space import LagrangeSpace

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
    """Assembles on the unknowns of a space. Everything here is collective.

    Args:
        like: The integrals at other values of the parameters, which lend their forms and the
            matrices that stay the same.
    """

    def __init__(self, space: LagrangeSpace, like: "Integrals | None" = None) -> None:
        self.space, self.problem, self.layout = space, space.problem, space.layout
        self.terms, self.comm, self.length = space.problem.terms, space.comm, space.length
        self._potential = Memo[float](self.comm)
        self.shared: _Shared = like.shared if like else _Shared.of(self.problem)
        self._u, self._surfaces, self._forms = self.shared
        if like is not None and like.terms.boundary is self.terms.boundary:
            self.mass, self.weights = like.mass, like.weights
            if self.terms.has_quadratic_part_of(like.terms):
                self.quadratic, self.centred = like.quadratic, like.centred

    def potential(self, x: Array) -> float:
        """P(u): all of the energy but its quadratic part."""

        def assembled(x: Array) -> float:
            return float(
                total(self.comm, fem.assemble_scalar(self.form(forms.potential_energy, 0, x)()))
            )

        return self._potential(assembled, x)

    def potential_gradient(self, x: Array) -> Array:
        """P'(u); NaN where P itself is not defined."""
        if self.terms.density.has_restricted_domain and not math.isfinite(self.potential(x)):
            return np.full(self.length, np.nan)
        return self.layout.restrict(self.form(forms.potential_gradient, 1, x).vector())

    def potential_hessian(self, x: Array, tilt: float = 0.0) -> Operator:
        """P''(u), at the state that `tilted` gives."""
        form = self.form(forms.potential_hessian, 2, x)
        self.tilted(x, tilt)
        return self._finite(form())

    def tilted(self, x: Array, tilt: float) -> None:
        """Set the state of the forms, plus a linear function of the height `tilt`."""
        self._u.x.array[:] = self.space.dofs(x) + (tilt * self._linear_function if tilt else 0.0)

    @cached_property
    def _linear_function(self) -> Array:
        low, high = bounding_box(self.problem.mesh)
        points = (self.problem.function_space.tabulate_dof_coordinates() - low) / (high - low).max()
        slopes = np.cos(np.outer([1.0, 2.0, 3.0], np.arange(1, self.problem.components + 1)))
        return (points @ slopes).ravel()

    def bending(self, x: Array) -> Operator:
        """The part of the Hessian that has no derivatives and lies inside the domain: F''."""
        if self.terms.density.semilinear:
            return self.potential_hessian(x)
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
        return self.layout.assemble(form(**weights), self.space.lift if lift is None else lift)

    @cached_property
    def quadratic(self) -> Assembled:
        """The energy's quadratic part, as a form of u itself."""
        reaction = self.problem.reaction
        if self.space.origin.any() and (callable(reaction) or reaction):
            return self.matrix(diffusion=1, reaction=1, lift=self.space.zero_state)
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
        return (
            self.matrix(mass=1, lift=self.space.zero_state)
            if self.space.origin.any()
            else self.mass
        )

    def component_integrals(self, x: Array) -> Array:
        """∫ u, for each component."""
        by_node = (self.weights * self.space.dofs(x)).reshape(-1, self.problem.components)
        return total(self.comm, by_node.sum(axis=0))

    def integral(self, density: Expression, x: Array) -> float:
        """The integral of an expression of the problem's `Density`."""
        form = self.form(forms.Measure(density), 0, x)
        return float(total(self.comm, fem.assemble_scalar(form())))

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
            self._u.x.array[:] = self.space.dofs(x)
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
