"""The arguments `conserved` and `mobility` of a gradient flow, as data that can be stored."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from ..geometry.cells import is_nodal_element
from ..support.errors import boolean
from ..support.parallel import Array
from . import expressions
from .expressions import Expression
from .formula import Formula, from_formula, to_formula
from .problem import Problem
from .variational.terms import FormTerms

# The relative rounding error that is allowed in the symmetry and the eigenvalues of a matrix.
ROUNDING = 1e-12
NOT_SEMIDEFINITE = "A mobility matrix must be symmetric and positive semidefinite."


@dataclass(frozen=True)
class Mobility:
    """The operator K of a flow ∂u/∂t = -K μ, where μ is the variational derivative of the energy.

    K μ is m μ in the components that are not conserved, and -div(m ∇μ) in the others.

    Attributes:
        conserved: Whether each component is conserved.
        at_equilibrium: Whether its mobility is infinite. So is that of a dual field.
        entries: The matrix m, with zeros for those components.
    """

    conserved: list[bool]
    at_equilibrium: list[bool]
    entries: list[list[Formula]]

    @classmethod
    def read(cls, problem: Problem, conserved: Any, mobility: Any) -> "Mobility":
        """Check the user's arguments."""
        groups = _groupings(problem)
        kept = np.zeros(problem.components, dtype=bool)
        listed = conserved if _is_list(conserved) else [conserved] * len(groups[-1])
        for group, value in zip(_fitting(groups, "conserved", listed), listed, strict=True):
            kept[group] = boolean("conserved", value)
        entries = _entries(problem, groups, mobility)
        infinite = np.array([row[c] == math.inf for c, row in enumerate(entries)])
        for c in np.flatnonzero(infinite):
            entries[c][c] = 0.0
        own = cls(kept.tolist(), infinite.tolist(), entries)
        own._check(problem)
        return own

    @property
    def constant(self) -> Array | None:
        """The matrix m, if all its entries are numbers."""
        varies = any(isinstance(entry, list) for row in self.entries for entry in row)
        return None if varies else np.array(self.entries, dtype=float)

    @property
    def coupled(self) -> Array:
        """Whether each entry off the diagonal may be other than zero."""
        nonzero = np.array([[entry != 0 for entry in row] for row in self.entries])
        return nonzero & ~np.eye(len(nonzero), dtype=bool)

    def expression(self, problem: Problem) -> Expression:
        """The matrix m in UFL. A diagonal entry is zero where an overshoot makes it negative."""
        rows = [
            [from_formula(entry, problem.data.symbols) for entry in row] for row in self.entries
        ]
        for c, row in enumerate(rows):
            if isinstance(self.entries[c][c], list):
                # Unlike a maximum, this keeps a NaN.
                row[c] = ufl.conditional(ufl.lt(row[c], 0.0), 0.0, row[c])
        return ufl.as_matrix(rows)

    def _check(self, problem: Problem) -> None:
        conserved, infinite = np.array(self.conserved), np.array(self.at_equilibrium)
        if infinite.all():
            raise ValueError(
                "With all mobilities infinite there is no flow. Use minimize or continuation."
            )
        if (
            self.coupled & ((conserved != conserved[:, None]) | infinite | infinite[:, None])
        ).any():
            raise ValueError(
                "A mobility matrix can couple only components with finite mobilities that are all "
                "conserved, or all not conserved."
            )
        if (matrix := self.constant) is not None:
            if not matrix.any():
                raise ValueError("mobility must be positive.")
            roots = np.sqrt(np.diag(matrix))
            scaled = (
                matrix / np.where(roots > 0, roots, 1.0) / np.where(roots > 0, roots, 1.0)[:, None]
            )
            asymmetry = np.abs(scaled - scaled.T).max()
            if max(asymmetry, -np.linalg.eigvalsh(scaled)[0]) > ROUNDING:
                raise ValueError(NOT_SEMIDEFINITE)
        if isinstance(problem.data, FormTerms):
            statement = problem.data.statement
            if (statement.is_dual & (conserved | ~infinite)).any():
                raise ValueError("A dual field is not conserved, and its mobility can only be inf.")
            for sub in statement.primal:
                lagrange = is_nodal_element(sub.element) and not sub.element.discontinuous
                if conserved[sub.components].any() and not lagrange:
                    raise ValueError(
                        f"A conserved field needs continuous Lagrange elements, not {sub.element}."
                    )


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _groupings(problem: Problem) -> list[list[list[int]]]:
    """The components that the entries of a tuple may stand for.

    They are all components, all subspaces, the primal components, or last the primal subspaces.
    """
    indices = list(range(problem.components))
    if not isinstance(problem.data, FormTerms):
        return [[[c] for c in indices]]
    statement, groupings = problem.data.statement, []
    for subspaces in (statement.subspaces, statement.primal):
        parts = [indices[sub.components] for sub in subspaces]
        groupings += [[[c] for part in parts for c in part], parts]
    return groupings


def _fitting(groups: list[list[list[int]]], name: str, given: Sequence[Any]) -> list[list[int]]:
    for grouping in groups:
        if len(grouping) == len(given):
            return grouping
    raise ValueError(
        f"{name} has {len(given)} entries along an axis, but u has {len(groups[0])} component(s)."
    )


def _entries(problem: Problem, groups: list[list[list[int]]], given: Any) -> list[list[Formula]]:
    """The whole matrix; a component of which nothing is said has an infinite diagonal entry."""
    if callable(given) and not isinstance(given, ufl.core.expr.Expr):
        given = _traced(problem, given)
        if given.ufl_shape:
            matrix = len(given.ufl_shape) == 2
            given = [[*given[i, :]] if matrix else given[i] for i in range(given.ufl_shape[0])]
    given = given if _is_list(given) else [given] * len(groups[-1])
    entries: list[list[Formula]] = np.diag(np.full(problem.components, math.inf)).tolist()
    if not any(map(_is_list, given)):
        for group, value in zip(_fitting(groups, "mobility", given), given, strict=True):
            for c in group:
                entries[c][c] = _entry(problem, value, on_diagonal=True)
        return entries
    places = _fitting(groups[::2], "mobility", given)
    if not all(_is_list(row) and len(row) == len(given) for row in given):
        raise ValueError("A mobility matrix must be square, with a row for each component.")
    for (a,), row in zip(places, given, strict=True):
        for (b,), value in zip(places, row, strict=True):
            entries[a][b] = _entry(problem, value, on_diagonal=a == b)
    return entries


def _entry(problem: Problem, value: Any, *, on_diagonal: bool) -> Formula:
    if callable(value) and not isinstance(value, ufl.core.expr.Expr):
        value = _traced(problem, value)
    if isinstance(value, ufl.core.expr.Expr):
        symbols = problem.data.symbols
        known = {symbols.u, symbols.x, *symbols.placeholders.values()}
        expressions.check("mobility", value, known, scalar=True)
        if expressions.order(value, symbols.u):
            raise ValueError("mobility must not contain derivatives of u.")
        if isinstance(value := to_formula(value, symbols), list):
            return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(
            "mobility must be a number, a callable such as lambda u, x: 1 - u**2, or a tuple or a "
            f"matrix of them, not {type(value).__name__}."
        )
    if not (float(value) >= 0 if on_diagonal else math.isfinite(value)):
        raise ValueError(f"mobility must be positive, but has the entry {value}.")
    return float(value)


def _traced(problem: Problem, function: Any) -> Expression:
    symbols = problem.data.symbols
    leading = {"u": symbols.u, "x": symbols.x}
    return expressions.traced("mobility", function, leading, symbols.placeholders)
