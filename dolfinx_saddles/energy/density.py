"""The energy density as UFL expressions that belong to no mesh, so forms compile once."""

import inspect
from collections.abc import Callable
from typing import Any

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
from ufl.algorithms.renumbering import renumber_indices
from ufl.corealg.traversal import traverse_unique_terminals

from ..geometry.pointwise import Pointwise
from .arguments import Arguments

Expression = Any

# UFL orders operands by its global counters, so equal forms could differ in signature and compile
# again. Fixed numbers, beyond those of any object that a user holds, prevent that.
_FIRST_NUMBER = 10**9
# The default quadrature is exact up to this power of u, within Basix's highest tabulated rule.
_EXACT_POWER, _HIGHEST_RULE = 6, 30


def required_parameters(function: Any) -> list[str]:
    """The names of a callable's arguments that have no default."""
    named = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    return [a.name for a in _arguments(function) if a.kind in named and a.default is a.empty]


def accepts(function: Any, name: str) -> bool:
    """Whether a callable takes a keyword argument of this name."""
    return any(a.name == name or a.kind is a.VAR_KEYWORD for a in _arguments(function))


def _arguments(function: Any) -> list[inspect.Parameter]:
    return list(inspect.signature(function).parameters.values()) if callable(function) else []


class Density:
    """diffusion/2 |∇u|² + reaction/2 |u|² + potential, shared by a problem's refinements.

    It holds no values: problems that differ only in numbers share it too.

    Attributes:
        placeholders: The UFL terminal that stands for each parameter.
        compiled: The compiled forms, by the function that defines each.
    """

    def __init__(self, arguments: Arguments) -> None:
        mesh, degree, components = arguments.mesh, arguments.degree, arguments.components
        self._kind = _kind(arguments)
        self.domain = ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element(), _FIRST_NUMBER)
        self.x = ufl.SpatialCoordinate(self.domain)
        self.degree = degree
        shape = (components,) if components > 1 else None
        self.element = basix.ufl.element("Lagrange", mesh.basix_cell(), degree, shape=shape)
        self.space = ufl.FunctionSpace(self.domain, self.element)
        self.u = ufl.Coefficient(self.space, _FIRST_NUMBER)
        self._terminals = 0
        values = sorted(arguments.parameters.items())
        self.placeholders = {name: self._placeholder(value) for name, value in values}
        self._numbers = [self._placeholder(0.0) for _ in range(2)]
        self.diffusion, self.reaction, self.potential = self._traced(arguments)
        for name in ("diffusion", "reaction", "potential"):
            self._check(name, getattr(self, name))
        self._derivatives = [self.potential]
        self._pointwise: dict[int, Pointwise] = {}
        self.compiled: dict[Any, Any] = {}
        # With one rule for the potential and its derivatives, each is exactly that of the last.
        exact = estimate_total_polynomial_degree(expand_derivatives(self.potential))
        least = 2 * degree + 2
        most = min(_EXACT_POWER * degree + 2, _HIGHEST_RULE)
        self.quadrature_degree = arguments.quadrature_degree or max(min(exact, most), least)

    def states(self, arguments: Arguments) -> bool:
        """Whether these arguments have this density. Callables are run, as they may have state."""
        if _kind(arguments) != self._kind:
            return False
        pairs = zip(
            self._traced(arguments), (self.diffusion, self.reaction, self.potential), strict=True
        )
        return all(
            new == old or renumber_indices(new) == renumber_indices(old) for new, old in pairs
        )

    def values(self, arguments: Arguments) -> dict[Expression, Any]:
        """The number or function that each terminal stands for."""
        values = {self.placeholders[name]: value for name, value in arguments.parameters.items()}
        given = zip(self._numbers, (arguments.diffusion, arguments.reaction), strict=True)
        return values | {terminal: value for terminal, value in given if not callable(value)}

    def derivative(self, order: int) -> Expression:
        """A derivative of the potential by `u`: for a vector field, a tensor of that order."""
        while len(self._derivatives) <= order:
            variable = ufl.variable(self.u)
            last = ufl.replace(self._derivatives[-1], {self.u: variable})
            self._derivatives.append(strip_variables(expand_derivatives(ufl.diff(last, variable))))
        return self._derivatives[order]

    def pointwise(self, order: int) -> Pointwise:
        """The same derivative, for NumPy."""
        if order not in self._pointwise:
            self._pointwise[order] = Pointwise(self.derivative(order))
        return self._pointwise[order]

    def varies_along(self) -> set[int]:
        """The axes whose coordinate the energy may depend on; a function may depend on all."""
        axes: set[int] = set()
        for expression in (self.potential, self.diffusion, self.reaction):
            scalar = expand_indices(strip_variables(expand_derivatives(expression)))
            if extract_type(scalar, ufl.Coefficient) - {self.u}:
                return {0, 1, 2}
            indexed = (entry.ufl_operands for entry in extract_type(scalar, ufl.classes.Indexed))
            axes |= {int(index[0]) for of, index in indexed if of == self.x}
        return axes

    def terminal(self, value: Any, position: int) -> Expression:
        """A coefficient or constant shaped like `value`; `position` tells a form's own apart."""
        count = _FIRST_NUMBER + 1 + self._terminals + position
        if isinstance(value, fem.Function):
            return ufl.Coefficient(ufl.FunctionSpace(self.domain, value.ufl_element()), count)
        return ufl.Constant(self.domain, np.shape(value), count)

    def _placeholder(self, value: Any) -> Expression:
        terminal = self.terminal(value, 0)
        self._terminals += 1
        return terminal

    def _traced(self, arguments: Arguments) -> list[Expression]:
        """The diffusion, the reaction and the potential."""
        given = {"diffusion": arguments.diffusion, "reaction": arguments.reaction}
        coefficients = [
            _scalar(name, value(self.x)) if callable(value) else number
            for (name, value), number in zip(given.items(), self._numbers, strict=True)
        ]
        return [*coefficients, self._potential(arguments.potential)]

    def _potential(self, potential: Callable[..., Expression]) -> Expression:
        if not callable(potential) or isinstance(potential, ufl.core.expr.Expr):
            raise TypeError("potential must be a callable such as lambda u, x: -u**4 / 4.")
        try:
            inspect.signature(potential).bind(self.u, self.x, **self.placeholders)
        except TypeError as error:
            raise TypeError(
                f"potential must take u, x and the parameters {list(self.placeholders)}: {error}."
            ) from None
        try:
            value = potential(self.u, self.x, **self.placeholders)
        except (TypeError, ValueError, IndexError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(
                f"potential failed for u of shape {self.u.ufl_shape}: {error} (Build it from UFL's "
                "functions, such as ufl.exp and ufl.inner, and check components.)"
            ) from error
        return _scalar("potential", value)

    def _check(self, name: str, expression: Expression) -> None:
        for gradient in extract_type(expand_derivatives(expression), ufl.classes.Grad):
            if self.u in extract_type(gradient, ufl.Coefficient):
                raise ValueError(f"{name} must not contain derivatives of u; use diffusion.")
        known = {self.u, self.x, *self.placeholders.values(), *self._numbers}
        tied = ufl.Coefficient | ufl.Constant | ufl.Argument | ufl.classes.GeometricQuantity
        for terminal in traverse_unique_terminals(expression):
            if isinstance(terminal, tied) and terminal not in known:
                raise ValueError(
                    f"{name} uses a {type(terminal).__name__} of one mesh, which cannot follow "
                    "refinement. Use the argument x, and give the potential its data as parameters."
                )
            if isinstance(terminal, ufl.classes.ComplexValue):
                raise TypeError(f"{name} is complex, but an energy must be real.")
            if isinstance(terminal, ufl.classes.RealValue) and float(terminal) * 0 != 0:
                raise ValueError(f"{name} contains NaN or an infinite number.")


def _kind(arguments: Arguments) -> tuple[Any, ...]:
    """All but the callables that decides the forms."""
    parameters = {
        name: value.ufl_element() if isinstance(value, fem.Function) else None
        for name, value in arguments.parameters.items()
    }
    geometry = arguments.mesh.ufl_domain().ufl_coordinate_element()
    return geometry, arguments.degree, arguments.components, arguments.quadrature_degree, parameters


def _scalar(name: str, value: Any) -> Expression:
    if not isinstance(value, ufl.core.expr.Expr | int | float):
        raise TypeError(f"{name} must return a UFL expression, not {type(value).__name__}.")
    expression = ufl.as_ufl(value)
    if expression.ufl_shape or expression.ufl_free_indices:
        raise ValueError(f"{name} has shape {expression.ufl_shape}, but must be a scalar.")
    return expression
