"""The energy as UFL expressions that belong to no mesh, so that forms compile once."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import (
    estimate_total_polynomial_degree,
    expand_derivatives,
    expand_indices,
    strip_variables,
)
from ufl.algorithms.analysis import extract_type

from ..geometry.pointwise import Pointwise
from . import expressions
from .arguments import Arguments
from .expressions import Expression, traced

# UFL orders operands by its global counters, so equal forms could differ in signature and compile
# again. Fixed counts, beyond those of any object of the user, prevent that.
FIRST_COUNT = 10**9
# The default quadrature is exact up to this power of u.
_EXACT_POWER = 6
# The degree of Basix's highest tabulated rule.
_HIGHEST_RULE = 30


class _Traced(NamedTuple):
    diffusion: Expression
    reaction: Expression
    potential: Expression
    surfaces: list[Expression]
    constraints: dict[str, Expression]

    def named(self) -> list[tuple[str, Expression]]:
        return [
            *zip(self._fields[:3], self[:3], strict=True),
            *(("surface", surface) for surface in self.surfaces),
            *((f"The constraint {name}", g) for name, g in self.constraints.items()),
        ]


class Density:
    """The integrands of an energy, as UFL expressions.

    It stores no values of parameters, so problems that differ only in those, or in their mesh, have
    the same instance.

    Attributes:
        placeholders: The UFL terminal that stands for each parameter.
        surfaces: The integrand on each piece of the boundary that has a surface term.
        constraints: The integrands of the integral constraints, including that of `mean`.
        has_gradients: Whether the potential depends on derivatives of u.
        is_fourth_order: Whether it depends on second derivatives.
        has_gradient_roots: Whether it has a fractional power of ∇u, so that its Hessian may be
            infinite at ∇u = 0.
        semilinear: Whether it does not depend on ∇u, and there is no surface term.
        has_restricted_domain: Whether the energy may be undefined where its gradient is not.
        grad_u: A terminal that stands for ∇u, as a variable independent of u.
        jet: u, `grad_u`, and such a terminal for ∇∇u.
        compiled: The compiled forms, by the function that defines each.
        derived: The densities of problems that the library derives from this one, by name.
    """

    def __init__(self, arguments: Arguments) -> None:
        mesh, degree, components = arguments.mesh, arguments.degree, arguments.components
        self._form_signature = _form_signature(arguments)
        self.degree, self.components = degree, components
        self.domain = ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element(), FIRST_COUNT)
        self.x, self.normal = ufl.SpatialCoordinate(self.domain), ufl.FacetNormal(self.domain)
        shape = (components,) if components > 1 else None
        self.element = basix.ufl.element("Lagrange", mesh.basix_cell(), degree, shape=shape)
        self.space = ufl.FunctionSpace(self.domain, self.element)
        self.u = u = ufl.Coefficient(self.space, FIRST_COUNT)
        self._terminals = 0
        values = sorted(arguments.parameters.items())
        self.placeholders = {name: self._placeholder(value) for name, value in values}
        given = arguments.diffusion, arguments.reaction
        self._coefficients = [self._placeholder(0.0 if callable(v) else v) for v in given]
        self.jet = u, self._derivative_terminal(1), self._derivative_terminal(2)
        self.grad_u = self.jet[1]

        self._traced = terms = self._trace(arguments)
        self._check(terms)
        self.diffusion, self.reaction, _, self.surfaces, _ = terms
        self.potential = expressions.regularized(terms.potential, u)
        self.constraints = {k: expressions.regularized(g, u) for k, g in terms.constraints.items()}
        self.has_gradients = expressions.order(self.potential, u) > 0
        self.is_fourth_order = expressions.order(self.potential, u) > 1
        self.has_gradient_roots = bool(expressions.gradient_roots(self.potential, u))
        self.semilinear = not (self.has_gradients or self.surfaces)
        self.has_restricted_domain = any(
            expressions.has_restricted_domain(e, u) for e in (self.potential, *self.surfaces)
        )
        # With one rule for all, the discrete gradient and Hessian are exact derivatives.
        self.quadrature_degree = arguments.quadrature_degree or self.exact_degree(self.potential)
        self.constraint_degree = max(map(self.exact_degree, self.constraints.values()), default=0)
        self.surface_degree = max(map(self.exact_degree, self.surfaces), default=0)
        self._pointwise: dict[Any, Pointwise] = {}
        self.compiled: dict[Any, Any] = {}
        self.derived: dict[str, Density] = {}

    def matches(self, arguments: Arguments) -> bool:
        """Whether some arguments give this density. Callables are rerun: they may have state."""
        if _form_signature(arguments) != self._form_signature:
            return False
        new, old = self._trace(arguments).named(), self._traced.named()
        return len(new) == len(old) and all(
            a[0] == b[0] and expressions.equal(a[1], b[1]) for a, b in zip(new, old, strict=True)
        )

    def values(self, arguments: Arguments) -> dict[Expression, Any]:
        """The number, array or function that each terminal stands for."""
        values = {self.placeholders[name]: value for name, value in arguments.parameters.items()}
        given = arguments.diffusion, arguments.reaction
        for terminal, value in zip(self._coefficients, given, strict=True):
            if not callable(value):
                values[terminal] = np.array(value) if terminal.ufl_shape else value
        return values

    def flux(self, w: Expression, diffusion: Expression | None = None) -> Expression:
        """The flux D ∇w, for a diffusion D that is a scalar, a vector or a matrix in space."""
        diffusion = self.diffusion if diffusion is None else diffusion
        if len(diffusion.ufl_shape) == 1:
            return ufl.dot(ufl.diag(diffusion), ufl.grad(w))
        return ufl.dot(ufl.grad(w), diffusion) if diffusion.ufl_shape else diffusion * ufl.grad(w)

    def by_value(self, expression: Expression) -> Expression:
        """The partial derivative ∂/∂u, with the derivatives of u fixed."""
        return expressions.partial_derivative(expression, self.jet, 0)

    def by_gradient(self, expression: Expression) -> Expression:
        """The partial derivative ∂/∂∇u, with u and ∇∇u fixed."""
        return expressions.partial_derivative(expression, self.jet, 1)

    def derivative(self, order: int, constraint: str | None = None) -> Expression:
        """A derivative by u of the potential or of a constraint; for a vector u, a tensor."""
        if order:
            return self.by_value(self.derivative(order - 1, constraint))
        return self.potential if constraint is None else self.constraints[constraint]

    def pointwise(self, order: int, constraint: str | None = None) -> Pointwise:
        """A derivative by u of the potential or of a constraint, for NumPy and a constant u."""
        if (key := (order, constraint)) not in self._pointwise:
            expression = self.derivative(order, constraint)
            if self.has_gradients:
                expression = expressions.in_terminals(expression, self.jet)
            self._pointwise[key] = Pointwise(expression, self.jet[1:])
        return self._pointwise[key]

    def evaluator(self, expression: Expression) -> Pointwise:
        """An expression as a NumPy function; `grad_u` stands for ∇u among its inputs."""
        if expression not in self._pointwise:
            self._pointwise[expression] = Pointwise(expressions.in_terminals(expression, self.jet))
        return self._pointwise[expression]

    @cached_property
    def linear_constraints(self) -> bool:
        """Whether all constraints are affine in u."""
        densities = self.constraints.values()
        derivatives = [by(g) for g in densities for by in (self.by_value, self.by_gradient)]
        return not any(expressions.depends_on(grad_u, self.u) for grad_u in derivatives)

    @property
    def constraints_have_derivatives(self) -> bool:
        """Whether a constraint holds ∇u."""
        return any(expressions.order(g, self.u) for g in self.constraints.values())

    @cached_property
    def has_fixed_moduli(self) -> bool:
        """Whether the potential's second derivative by ∇u is the same at all states."""
        moduli = self.by_gradient(self.by_gradient(self.potential))
        return not expressions.depends_on(moduli, self.u)

    def varies_along(self) -> set[int]:
        """The axes whose coordinate the problem may depend on; a function may depend on all."""
        axes: set[int] = set()
        for _, expression in self._traced.named():
            if extract_type(expression, (ufl.Coefficient, ufl.SpatialCoordinate)) <= {self.u}:
                continue
            expanded = strip_variables(expand_derivatives(expression))
            if extract_type(expanded, ufl.Coefficient) - {self.u}:
                return {0, 1, 2}
            for at in np.ndindex(expression.ufl_shape):
                scalar = expand_indices(expanded[at] if at else expanded)
                indexed = (e.ufl_operands for e in extract_type(scalar, ufl.classes.Indexed))
                axes |= {int(index[0]) for of, index in indexed if of == self.x}
        return axes

    def terminal(self, value: Any, position: int) -> Expression:
        """A new coefficient or constant like `value`; `position` numbers those of one form."""
        count = FIRST_COUNT + 1 + self._terminals + position
        if isinstance(value, fem.Function):
            return ufl.Coefficient(ufl.FunctionSpace(self.domain, value.ufl_element()), count)
        return ufl.Constant(self.domain, np.shape(value), count)

    def scalar_expression(self, name: str, function: Any, order: int = 0) -> Expression:
        """Trace and check a callable of u and x, which may have derivatives up to `order`."""
        expression = traced(name, function, {"u": self.u, "x": self.x}, self.placeholders)
        expressions.check(name, expression, {self.u, self.x, *self.placeholders.values()}, True)
        if expressions.order(expression, self.u) > order:
            raise ValueError(f"{name} must not contain {'second ' * order}derivatives of u.")
        return expression

    def _derivative_terminal(self, order: int) -> Expression:
        shape = self.u.ufl_shape + self.x.ufl_shape * order
        tensors = basix.ufl.element("DG", self.element.cell_type, 0, shape=shape)
        return ufl.Coefficient(ufl.FunctionSpace(self.domain, tensors), FIRST_COUNT - order)

    def _placeholder(self, value: Any) -> Expression:
        terminal = self.terminal(value, 0)
        self._terminals += 1
        return terminal

    def exact_degree(self, expression: Expression) -> int:
        """The degree of the default quadrature for an integrand."""
        exact = estimate_total_polynomial_degree(expand_derivatives(expression))
        most = min(_EXACT_POWER * self.degree + 2, _HIGHEST_RULE)
        return int(max(min(exact, most), 2 * self.degree + 2))

    def _trace(self, arguments: Arguments) -> _Traced:
        parameters, inside = self.placeholders, {"u": self.u, "x": self.x}
        given = {"diffusion": arguments.diffusion, "reaction": arguments.reaction}
        diffusion, reaction = (
            traced(name, value, {"x": self.x}, parameters) if callable(value) else number
            for (name, value), number in zip(given.items(), self._coefficients, strict=True)
        )
        constraints = {
            name: traced(f"The constraint {name}", density, inside, parameters)
            for name, (density, _) in arguments.constraints.items()
        }
        if arguments.mean is not None:
            parts = {"mean": self.u}
            if self.u.ufl_shape:
                parts = {f"mean_{i}": self.u[i] for i in range(self.components)}
            if clash := parts.keys() & constraints.keys():
                raise ValueError(f"The name {clash.pop()!r} belongs to the constraint of mean.")
            constraints |= parts
        on_boundary = inside | {"n": self.normal}
        surfaces = [traced("surface", f, on_boundary, parameters) for f in arguments.surfaces()]
        potential = traced("potential", arguments.potential, inside, parameters)
        return _Traced(diffusion, reaction, potential, surfaces, constraints)

    def _check(self, terms: _Traced) -> None:
        known = {self.u, self.x, *self.placeholders.values(), *self._coefficients}
        for name, expression in terms.named():
            on_boundary = name == "surface"
            terminals = known | {self.normal} if on_boundary else known
            expressions.check(name, expression, terminals, scalar=name != "diffusion")
            order = expressions.order(expression, self.u)
            if on_boundary and order:
                raise ValueError("surface must not contain derivatives of u.")
            if order > 1 and name != "potential":
                raise ValueError(f"{name} has second derivatives of u; only potential may.")
            if order > 2:
                raise ValueError(
                    "potential has third or higher derivatives of u, and only second ones are "
                    "allowed. With Problem.from_form, make Δu a further field."
                )
            if order == 2 and self.degree < 2:
                raise ValueError(
                    "potential has second derivatives of u, which vanish on elements of degree 1. "
                    "Give degree=2 or more; degree=3 is far more accurate."
                )
        shapes = [(), self.u.ufl_shape, self.x.ufl_shape * 2]
        if terms.diffusion.ufl_shape not in shapes:
            raise ValueError(
                f"diffusion has shape {terms.diffusion.ufl_shape}, but must be a number, one "
                f"number a component, or a matrix of shape {shapes[2]}."
            )


def _form_signature(arguments: Arguments) -> tuple[Any, ...]:
    """Everything apart from the callables that determines the forms."""
    parameters: Mapping[str, Any] = {
        name: value.ufl_element() if isinstance(value, fem.Function) else None
        for name, value in arguments.parameters.items()
    }
    geometry = arguments.mesh.ufl_domain().ufl_coordinate_element()
    shape = () if callable(arguments.diffusion) else np.shape(arguments.diffusion)
    sizes = arguments.degree, arguments.components, arguments.quadrature_degree
    return geometry, shape, sizes, parameters, arguments.long_range is None
