"""UFL expressions from the user's callables: checked, and differentiated by u and by ∇u."""

import math
from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, strip_variables
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.algorithms.renumbering import renumber_indices
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import traverse_unique_terminals

from .callables import bound_parameters, is_plain_callable

Expression = Any

# Added under a root of the gradient, so that the derivatives of |∇u|³ are zero where it vanishes,
# and not 0 / 0. Its powers down to -3 are finite, and its root is below any gradient.
_REGULARIZATION = 1e-100
# These are not defined for all arguments; nor are roots.
_RESTRICTED = (classes.Ln, classes.Acos, classes.Asin)
# These have kinks, jumps or poles.
_NOT_ANALYTIC = (classes.Abs, classes.Condition, classes.MinValue, classes.MaxValue, classes.Tan)
# UFL takes a millisecond for each pass, and a parameter study repeats its expressions.
_CACHE_SIZE = 64
# C compilers multiply out a square, but leave these to `pow`, which takes twenty times as long.
_EXPANDED_POWERS = range(3, 17)
MESH_BOUND = (ufl.Coefficient, ufl.Constant, ufl.Argument, classes.GeometricQuantity)


def traced(
    name: str,
    function: Any,
    leading: Mapping[str, Expression],
    parameters: Mapping[str, Expression],
) -> Expression:
    """Call a user's function with UFL terminals, and return the resulting expression."""
    if not is_plain_callable(function):
        raise TypeError(f"{name} must be a callable such as lambda {', '.join(leading)}: ...")
    names = bound_parameters(name, function, len(leading), parameters)
    try:
        value = function(*leading.values(), **{key: parameters[key] for key in names})
    except (TypeError, ValueError, IndexError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        shapes = ", ".join(f"{key} of shape {value.ufl_shape}" for key, value in leading.items())
        raise kind(
            f"{name} failed for {shapes}: {error} (Build it from UFL's functions, such as ufl.exp "
            "and ufl.inner, and check components.)"
        ) from error
    if isinstance(value, list | tuple):
        value = ufl.as_tensor(value)
    if not isinstance(value, classes.Expr | int | float):
        raise TypeError(f"{name} must return a UFL expression, not {type(value).__name__}.")
    return ufl.as_ufl(value)


def equal(a: Expression, b: Expression) -> bool:
    """Whether two expressions are equal up to the names of their indices."""
    return bool(a == b or renumber_indices(a) == renumber_indices(b))


def check(name: str, expression: Expression, known: Collection[Expression], scalar: bool) -> None:
    """Refuse an expression that is no real function of the `known` terminals."""
    if expression.ufl_free_indices or (scalar and expression.ufl_shape):
        raise ValueError(f"{name} has shape {expression.ufl_shape}, but must be a scalar.")
    for terminal in traverse_unique_terminals(expression):
        if isinstance(terminal, MESH_BOUND) and terminal not in known:
            raise ValueError(
                f"{name} uses a {type(terminal).__name__} of one mesh, which cannot follow "
                "refinement. Use the argument x, and give it its data as parameters."
            )
        if isinstance(terminal, classes.ComplexValue):
            raise TypeError(f"{name} is complex, but an energy must be real.")
        if isinstance(terminal, classes.RealValue) and float(terminal) * 0 != 0:
            raise ValueError(f"{name} contains NaN or an infinite number.")


@lru_cache(maxsize=_CACHE_SIZE)
def order(expression: Expression, u: Expression) -> int:
    """The order of the highest derivative of `u` in an expression."""
    gradients, count = extract_type(expand_derivatives(expression), classes.Grad), 0
    while (u := ufl.grad(u)) in gradients:
        count += 1
    return count


def depends_on(expression: Expression, terminal: Expression) -> bool:
    """Whether an expression contains a terminal."""
    return terminal in set(traverse_unique_terminals(expression))


@lru_cache(maxsize=_CACHE_SIZE)
def has_restricted_domain(expression: Expression, u: Expression) -> bool:
    """Whether an expression may be undefined where its derivative is not, as log u is."""
    expanded = expand_derivatives(expression)
    nodes = [*extract_type(expanded, _RESTRICTED), *_roots(expanded)]
    return any(depends_on(node, u) for node in nodes)


@lru_cache(maxsize=_CACHE_SIZE)
def is_analytic(expression: Expression, u: Expression) -> bool:
    """Whether an expression has no kink, pole or end of its domain, at any value of u."""
    expanded = expand_derivatives(expression)
    divisors = [node.ufl_operands[1] for node in extract_type(expanded, classes.Division)]
    powers = [node.ufl_operands for node in extract_type(expanded, classes.Power)]
    divisors += [base for base, p in powers if isinstance(p, classes.RealValue) and float(p) < 0]
    nodes = [*extract_type(expanded, _NOT_ANALYTIC), *divisors]
    return not (has_restricted_domain(expression, u) or any(depends_on(node, u) for node in nodes))


def gradient_roots(expression: Expression, u: Expression) -> list[Expression]:
    """The square roots and fractional powers in an expression whose argument depends on ∇u."""
    return [root for root in _roots(expression) if order(root.ufl_operands[0], u)]


def regularized(expression: Expression, u: Expression) -> Expression:
    """Regularise the roots of ∇u in an expression, so that derivatives are finite at ∇u = 0."""
    if not order(expression, u):
        return expression

    def rebuilt(node: Expression) -> Expression:
        changes = {}
        for root in gradient_roots(node, u):
            base = rebuilt(root.ufl_operands[0]) + _REGULARIZATION
            is_sqrt = isinstance(root, classes.Sqrt)
            changes[root] = ufl.sqrt(base) if is_sqrt else base ** root.ufl_operands[1]
        return ufl.replace(node, changes) if changes else node

    return rebuilt(strip_variables(expand_derivatives(expression)))


def multiplied_out(form: ufl.Form) -> ufl.Form:
    """Replace the small integer powers in a form by products."""
    return map_integrand_dags(_Products(), form)


class _Products(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def power(self, node: Expression, base: Expression, exponent: Expression) -> Expression:
        if not isinstance(exponent, classes.RealValue) or float(exponent) not in _EXPANDED_POWERS:
            return self.reuse_if_untouched(node, base, exponent)
        squares, odd = divmod(int(exponent), 2)
        return math.prod([base**2] * squares + [base] * odd)


@lru_cache(maxsize=_CACHE_SIZE)
def partial_derivative(expression: Expression, jet: tuple[Expression, ...], by: int) -> Expression:
    """The derivative by u, ∇u or ∇∇u with the others fixed; `jet` has a terminal for each."""
    if not order(expression, jet[0]):
        return derivative(expression, jet[by])
    derivatives = {terminal: own for own, terminal in jet_terminals(jet).items()}
    return ufl.replace(derivative(in_terminals(expression, jet), jet[by]), derivatives)


def jet_terminals(jet: tuple[Expression, ...]) -> dict[Expression, Expression]:
    """The terminals that stand for ∇u and ∇∇u, by those derivatives; `jet` has u and these."""
    return {ufl.grad(jet[0]): jet[1], ufl.grad(ufl.grad(jet[0])): jet[2]}


def in_terminals(expression: Expression, jet: tuple[Expression, ...]) -> Expression:
    """An expression with the terminals of `jet` in place of the derivatives of u."""
    return ufl.replace(expand_derivatives(expression), jet_terminals(jet))


def derivative(expression: Expression, terminal: Expression) -> Expression:
    """The derivative by a terminal whose gradient does not occur."""
    variable = ufl.variable(terminal)
    by_variable = ufl.diff(ufl.replace(expression, {terminal: variable}), variable)
    return strip_variables(expand_derivatives(by_variable))


def _roots(expression: Expression) -> list[Expression]:
    """The square roots in an expression, and the powers whose exponent is no fixed integer."""
    powers = [(p, p.ufl_operands[1]) for p in extract_type(expression, classes.Power)]
    fractional = [p for p, e in powers if not isinstance(e, classes.RealValue) or float(e) % 1]
    return [*extract_type(expression, classes.Sqrt), *fractional]
