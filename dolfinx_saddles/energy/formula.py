"""Serialisation of a scalar UFL expression of u, x and the parameters as JSON, without code."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices, strip_variables

from ..geometry.pointwise import OPERATIONS
from .expressions import Expression

Formula = Any
"""A number, or a list of an operation's name and its operands."""

_BY_NAME = {kind.__name__: kind for kind in OPERATIONS}


class Symbols(NamedTuple):
    """The terminals of a problem's expressions; `placeholders` has those of the parameters."""

    u: Expression
    x: Expression
    placeholders: Mapping[str, Expression]


def to_formula(expression: Expression, symbols: Symbols) -> Formula:
    """Serialise an expression; `from_formula` is the inverse."""
    names = {terminal: name for name, terminal in _terminals(symbols).items()}

    def written(node: Expression) -> Formula:
        if isinstance(node, classes.RealValue | classes.Zero):
            return float(node)
        if isinstance(node, classes.MultiIndex):
            return ["index", *map(int, node)]
        if node in names:
            return ["terminal", names[node]]
        if type(node) not in OPERATIONS:
            raise ValueError(f"{type(node).__name__} cannot be evaluated point by point.")
        return [type(node).__name__, *map(written, node.ufl_operands)]

    return written(expand_indices(strip_variables(expand_derivatives(expression))))


def from_formula(formula: Formula, symbols: Symbols) -> Expression:
    """Rebuild a serialised expression in the terminals of a problem."""
    if not isinstance(formula, list):
        return ufl.as_ufl(int(formula) if formula == int(formula) else formula)
    kind, *operands = formula
    if kind == "index":
        return classes.MultiIndex(tuple(map(classes.FixedIndex, operands)))
    if kind == "terminal":
        if operands[0] not in (terminals := _terminals(symbols)):
            raise ValueError(f"The mobility takes the {operands[0]}, which the problem lacks.")
        return terminals[operands[0]]
    return _BY_NAME[kind](*(from_formula(operand, symbols) for operand in operands))


def _terminals(symbols: Symbols) -> dict[str, Expression]:
    parameters = {f"parameter {name}": terminal for name, terminal in symbols.placeholders.items()}
    return {"u": symbols.u, "x": symbols.x} | parameters
