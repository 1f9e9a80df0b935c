"""The user's forms on an abstract domain, so that they compile once and serve on any mesh."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from ...geometry.subspaces import Subspace, subspaces
from ...support.parallel import Array
from .. import expressions
from ..density import FIRST_COUNT
from ..expressions import Expression

# The operators that are linear in their operands; a Conditional is, apart from its condition.
_LINEAR = (
    *(classes.Sum, classes.IndexSum, classes.Indexed, classes.ComponentTensor, classes.ListTensor),
    *(classes.Restricted, classes.Conditional, classes.Conj, classes.Real, classes.Variable),
)
# The number of statements that are kept for later problems.
_KEPT = 16

_recent: dict[Any, "Statement"] = {}


class Statement:
    """A Lagrangian L(u) with its constraints and its mass form, in placeholders for all data.

    The *jet* of u is the vector of those of its components and their derivatives on which the
    integrals over cells depend. It always has all the values, and they come first.

    Args:
        u: The placeholder of the unknown.
        mass: The user's bilinear form, if there is one.
        dual: The subspaces over which L is maximised.
        parameters: The placeholders of the Constants that have names.

    Attributes:
        is_dual: Whether each component of u belongs to one of those.
        component, order: For each entry of the jet, its component and its order of derivative.
        compiled: The compiled forms, by the function that defines each.
    """

    def __init__(
        self,
        u: Expression,
        energy: ufl.Form,
        constraints: Mapping[str, ufl.Form],
        mass: ufl.Form | None,
        dual: Sequence[Subspace],
        parameters: Sequence[Expression],
    ) -> None:
        self._parameters = parameters
        self.u, self.energy, self.constraints, self.mass = u, energy, constraints, mass
        self.space = u.ufl_function_space()
        self.domain, self.subspaces = self.space.ufl_domain(), subspaces(self.space)
        self.dual, self.x = tuple(dual), ufl.SpatialCoordinate(self.domain)
        self.primal = tuple(sub for sub in self.subspaces if sub not in dual)
        self.is_dual = np.array([sub in dual for sub in self.subspaces for _ in range(sub.size)])
        self.cell_integrals = energy.integrals_by_type("cell")
        self.other_integrals = [i for i in energy.integrals() if i.integral_type() != "cell"]
        self._entries = list(self._jet_entries())
        self.component = np.array([component for component, _ in self._entries])
        self.order = np.array([len(directions) for _, directions in self._entries])
        self.compiled: dict[Any, Any] = {}

    def placeholder(
        self, number: int, shape: tuple[int, ...], *, cells: bool = False
    ) -> Expression:
        """A Constant, or a function that is constant on `cells`, for the library's own forms."""
        count = FIRST_COUNT - 1 - number
        if not cells:
            return ufl.Constant(self.domain, shape, count)
        element = basix.ufl.element("DG", self.u.ufl_element().cell_type, 0, shape=shape)
        return ufl.Coefficient(ufl.FunctionSpace(self.domain, element), count)

    def jet(self, w: Expression) -> Expression:
        """The jet of a function in the space of u."""
        derivatives, indices = _derivatives(w, self.order.max()), list(np.ndindex(w.ufl_shape))
        entries = [(derivatives[len(d)], (*indices[c], *d)) for c, d in self._entries]
        return ufl.as_vector([of[at] if at else of for of, at in entries])

    def moduli(self, integrand: Expression) -> Expression:
        """The matrix of an integrand's second derivatives by the jet."""
        jet = self.placeholder(10, (len(self.order),), cells=True)
        second = _second_derivative(self._in_terms_of(integrand, list(jet)), jet, jet)
        return ufl.replace(second, {jet: self.jet(self.u)})

    @cached_property
    def has_fixed_moduli(self) -> bool:
        """Whether only the second derivatives by the primal values depend on the state."""
        size = len(self.order)
        values, others = (self.placeholder(10 + i, (size,), cells=True) for i in range(2))
        is_value = (self.order == 0) & ~self.is_dual[self.component]
        entries = [(values if own else others)[j] for j, own in enumerate(is_value)]
        terms = [self._in_terms_of(i.integrand(), entries) for i in self.cell_integrals]
        seconds = [_second_derivative(t, others, by) for t in terms for by in (values, others)]
        varying = any(expressions.depends_on(s, by) for s in seconds for by in (values, others))
        return not varying and all(self.degree_in(i.integrand()) <= 2 for i in self.other_integrals)

    @cached_property
    def has_parameters_in_compliance(self) -> bool:
        """Whether the second derivative by the dual fields may depend on a parameter."""
        terms = [term for i in self.energy.integrals() for term in _summands(i.integrand())]
        nonlinear = [term for term in terms if self.degree_in(term, self.dual) > 1]
        return any(expressions.depends_on(t, p) for t in nonlinear for p in self._parameters)

    @cached_property
    def linear_constraints(self) -> bool:
        """Whether all constraints are affine in u."""
        integrals = (i for form in self.constraints.values() for i in form.integrals())
        return all(self.degree_in(integral.integrand()) <= 1 for integral in integrals)

    @cached_property
    def constraints_have_derivatives(self) -> bool:
        """Whether a constraint holds ∇u, or values of u elsewhere than in cells."""
        integrals = [i for form in self.constraints.values() for i in form.integrals()]
        orders = (expressions.order(integral.integrand(), self.u) for integral in integrals)
        return any(orders) or any(integral.integral_type() != "cell" for integral in integrals)

    @cached_property
    def has_gradient_roots(self) -> bool:
        """Whether the energy has a fractional power of ∇u, which may be singular at ∇u = 0."""
        return any(expressions.gradient_roots(i.integrand(), self.u) for i in self.cell_integrals)

    @cached_property
    def has_restricted_domain(self) -> bool:
        """Whether the energy may be undefined where its gradient is not."""
        integrands = (integral.integrand() for integral in self.energy.integrals())
        return any(expressions.has_restricted_domain(f, self.u) for f in integrands)

    def degree_in(self, integrand: Expression, subs: Sequence[Subspace] | None = None) -> int:
        """An integrand's polynomial degree in some subspaces of u; 3 for any higher or none."""
        chosen = np.zeros(len(self.is_dual), dtype=bool)
        for sub in self.subspaces if subs is None else subs:
            chosen[sub.components] = True
        return _degree(integrand, self.u, chosen, {})

    def _jet_entries(self) -> Iterator[tuple[int, tuple[int, ...]]]:
        """The component and the directions of each entry."""
        used = {(0, c) for c in range(len(self.is_dual))}
        for integral in self.cell_integrals:
            for node in unique_pre_traversal(integral.integrand()):
                for operand in () if isinstance(node, classes.Grad) else node.ufl_operands:
                    if (order := _order(operand, self.u)) is not None:
                        used |= {(order, c) for c in _components(node, self.u)}
        for order, component in sorted(used):
            directions = np.ndindex((self.domain.geometric_dimension,) * order)
            yield from ((component, each) for each in directions)

    def _in_terms_of(self, integrand: Expression, jet: Sequence[Expression]) -> Expression:
        """The integrand with other expressions for the entries of the jet."""
        given, changes = dict(zip(self._entries, jet, strict=True)), {}
        for order, derivative in enumerate(_derivatives(self.u, self.order.max())):
            shape = (len(self.is_dual), *derivative.ufl_shape[len(self.u.ufl_shape) :])
            table = np.empty(shape, dtype=object)
            for at in np.ndindex(shape):
                table[at] = given.get((at[0], at[1:]), ufl.zero())
            nested = table.reshape(derivative.ufl_shape).tolist()
            changes[derivative] = ufl.as_tensor(nested) if order or self.u.ufl_shape else nested
        return ufl.replace(integrand, changes)


def shared_statement(
    u: Expression,
    energy: ufl.Form,
    constraints: Mapping[str, ufl.Form],
    mass: ufl.Form | None,
    dual: Sequence[Subspace],
    parameters: Sequence[Expression],
) -> Statement:
    """A `Statement`; an equal recent one if there is one, since UFL is slow to derive its forms."""
    forms = [energy, *constraints.values(), *([] if mass is None else [mass])]
    terminals = tuple((form.signature(), *form.coefficients(), *form.constants()) for form in forms)
    key = terminals, tuple(constraints), tuple(dual), tuple(parameters)
    known = key in _recent
    _recent[key] = (
        _recent.pop(key) if known else Statement(u, energy, constraints, mass, dual, parameters)
    )
    if len(_recent) > _KEPT:
        del _recent[next(iter(_recent))]
    return _recent[key]


def _summands(expression: Expression) -> list[Expression]:
    if not isinstance(expression, classes.Sum):
        return [expression]
    return [term for operand in expression.ufl_operands for term in _summands(operand)]


def _derivatives(w: Expression, highest: int) -> list[Expression]:
    """w, ∇w, and so on."""
    return [w] if not highest else [w, *_derivatives(ufl.grad(w), highest - 1)]


def _second_derivative(integrand: Expression, first: Expression, second: Expression) -> Expression:
    return expressions.derivative(
        expressions.derivative(expand_derivatives(integrand), first), second
    )


def _order(node: Expression, u: Expression) -> int | None:
    """k if a node is the k-th derivative of u, perhaps on one side of a facet; else `None`."""
    if isinstance(node, classes.Grad | classes.Restricted):
        inner = _order(node.ufl_operands[0], u)
        return None if inner is None else inner + isinstance(node, classes.Grad)
    return 0 if isinstance(node, ufl.Coefficient) and node == u else None


def _components(node: Expression, u: Expression) -> Sequence[int]:
    """The components of u that a node takes from an operand that is u or one of its derivatives."""
    of_a_vector = isinstance(node, classes.Indexed) and len(u.ufl_shape) == 1
    if of_a_vector and isinstance(first := node.ufl_operands[1][0], classes.FixedIndex):
        return [int(first)]
    return range(u.ufl_function_space().value_size)


def _degree(node: Expression, u: Expression, chosen: Array, known: dict[Expression, int]) -> int:
    if node in known:
        return known[node]
    if _order(node, u) is not None:
        return int(chosen.any())
    if isinstance(node, classes.Indexed) and _order(node.ufl_operands[0], u) is not None:
        return int(chosen[list(_components(node, u))].any())
    operands = node.ufl_operands
    degrees = [_degree(operand, u, chosen, known) for operand in operands] or [0]
    if isinstance(node, classes.Product):
        degree = sum(degrees)
    elif isinstance(node, classes.Power) and isinstance(operands[1], classes.RealValue):
        exponent = float(operands[1])
        degree = degrees[0] * (int(exponent) if exponent in (1, 2) else 3)
    elif isinstance(node, classes.Division):
        degree = degrees[0] + 3 * degrees[1]
    else:
        degree = max(degrees) * (1 if isinstance(node, _LINEAR) else 3)
    known[node] = min(degree, 3)
    return known[node]
