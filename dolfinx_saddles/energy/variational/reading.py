"""Validation of the arguments of `Problem.from_form`, and their translation. Collective."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, strip_variables
from ufl.corealg.traversal import traverse_unique_terminals

from ...geometry.cells import geometry_element, is_simplex
from ...geometry.functions import new_function
from ...geometry.rebalance import lacks_ghosts
from ...geometry.subspaces import Subspace, has_basis, subspaces
from ...support.errors import finite
from ...support.parallel import Array, anywhere, ranks_of
from .. import expressions
from ..arguments import check_mesh
from ..density import FIRST_COUNT
from ..expressions import MESH_BOUND, Expression
from ..nodal import NodalConditions, checked_bounds
from .conditions import Condition
from .regions import MEASURES, Region
from .statement import Statement, shared_statement
from .terms import FormTerms

_RANKS = ("a functional", "a linear form, such as a residual", "a bilinear form")


def read_form(
    energy: Any,
    u: Any,
    bcs: Any,
    parameters: Any,
    dual: Any,
    constraints: Any,
    mass: Any,
    bounds: Any,
    unit_length: Any,
) -> FormTerms:
    """The terms for the arguments of `Problem.from_form`."""
    space, parameters = _space_of(u), _checked_parameters(parameters)
    translate = _Translation(u, parameters)
    energy = translate("energy", energy, 0)
    forms, targets = {}, dict[str, float | str]()
    for name, (functional, value) in _checked_constraints(constraints).items():
        forms[name] = translate(f"The constraint {name}", functional, 0)
        targets[name] = _target(name, value, parameters)
    mass = None if mass is None else translate("mass", mass, 2)
    dual, named = _dual_subspaces(dual, space), list(translate.placeholders.values())
    statement = shared_statement(translate.u, energy, forms, mass, dual, named)
    _check_dependence(statement)
    bcs = [bcs] if isinstance(bcs, fem.DirichletBC) else bcs
    if not isinstance(bcs, Sequence | None):
        raise TypeError(f"bcs must be a list of DirichletBCs, not {type(bcs).__name__}.")
    conditions = tuple(Condition.of(bc, space, parameters) for bc in bcs or ())
    used = [*translate.used, *targets.values(), *(c.value for c in conditions)]
    nodal = NodalConditions.read(_named(checked_bounds(bounds), parameters), unit_length, space)
    if dual:
        nodal.refuse("A form with dual fields", "Write those fields as penalties, or leave it out.")
    used += [name for name in parameters if nodal.depends_on([name])]
    if unused := parameters.keys() - {name for name in used if isinstance(name, str)}:
        raise ValueError(
            f"The parameter {min(unused)} is a Constant that is neither in the forms nor the value "
            "of a DirichletBC. A Function that was interpolated from it does not follow it."
        )
    values = {name: finite(f"The parameter {name}", float(c)) for name, c in parameters.items()}
    # DOLFINx calls every unnamed function "f".
    name = "u" if u.name == "f" else u.name
    data = translate.functions, translate.constants, values, translate.placeholders
    return FormTerms(
        statement, space, *data, translate.regions, conditions, targets, name, nodal
    ).checked()


def _named(bound: Any, parameters: Mapping[str, fem.Constant]) -> Any:
    """The bounds with names for the Constants that are parameters, and copies of other data."""
    if isinstance(bound, tuple | list):
        return tuple(_named(entry, parameters) for entry in bound)
    if isinstance(bound, fem.Constant):
        names = [name for name, constant in parameters.items() if constant is bound]
        return names[0] if names else bound.value.tolist()
    return bound.copy() if isinstance(bound, fem.Function) else bound


class _Translation:
    """Rewrites forms in placeholders, and collects copies of the data that these stand for."""

    def __init__(self, u: fem.Function, parameters: Mapping[str, fem.Constant]) -> None:
        self._mesh, self._given, self._space = u.function_space.mesh, u, u.function_space
        geometry = self._mesh.ufl_domain().ufl_coordinate_element()
        self._domain = ufl.Mesh(geometry, FIRST_COUNT)
        self.u = ufl.Coefficient(ufl.FunctionSpace(self._domain, u.ufl_element()), FIRST_COUNT)
        self._terminals: dict[Expression, Expression] = {u: self.u}
        self.placeholders: dict[str, Expression] = {}
        for name, constant in sorted(parameters.items()):
            placeholder = ufl.Constant(self._domain, (), FIRST_COUNT + len(self._terminals))
            self._terminals[constant] = self.placeholders[name] = placeholder
        self._names = {constant: name for name, constant in parameters.items()}
        self.used: set[str] = set()
        self.functions: dict[Expression, fem.Function] = {}
        self.constants: dict[Expression, Array] = {}
        self.regions: dict[int, Region] = {}
        self._numbers: dict[tuple[str, int, int], int] = {}

    def __call__(self, name: str, form: Any, rank: int) -> ufl.Form:
        """A form with its derivatives expanded, and a fixed quadrature for each integral."""
        if not isinstance(form, ufl.Form):
            hint = " Multiply it by ufl.dx." if isinstance(form, classes.Expr) else ""
            raise TypeError(f"{name} must be a UFL form, not {type(form).__name__}.{hint}")
        if (found := len(form.arguments())) != rank:
            remedy = " Give the energy, of which that is a derivative." * (name == "energy")
            raise ValueError(
                f"{name} must be {_RANKS[rank]}, but is {_RANKS[min(found, 2)]}.{remedy}"
            )
        if not rank and self._given not in form.coefficients():
            raise ValueError(
                f"{name} does not depend on u. Write it with that very Function, and with "
                "ufl.split(u) for a mixed space: u.split() and u.sub(i) are other Functions."
            )
        if rank and self._given in form.coefficients():
            raise ValueError(
                f"{name} must not depend on u; write it with test and trial functions."
            )
        # In the order of their creation, so that equal scripts give equal signatures.
        for terminal in (*form.coefficients(), *form.constants()):
            self._terminal(name, terminal)
        integrals = [each for given in form.integrals() for each in self._integrals(name, given)]
        return ufl.Form([self._with_quadrature(each, integrals) for each in integrals])

    def _integrals(self, name: str, given: ufl.Integral) -> list[ufl.Integral]:
        """An integral's translation, for each of its subdomains."""
        kind, mesh, data = given.integral_type(), self._mesh, given.subdomain_data()
        if given.ufl_domain() is not mesh.ufl_domain():
            raise ValueError(f"{name} has an integral over another mesh than that of u.")
        if kind not in MEASURES or (name == "mass" and kind == "interior_facet"):
            raise ValueError(f"{name} cannot have integrals of the type {kind}.")
        if kind == "interior_facet" and lacks_ghosts(mesh):
            raise ValueError(
                "dS needs a mesh with ghost cells; create it with GhostMode.shared_facet."
            )
        integrand = strip_variables(expand_derivatives(given.integrand()))
        terminals = (t for t in traverse_unique_terminals(integrand) if isinstance(t, MESH_BOUND))
        changes = {terminal: self._terminal(name, terminal) for terminal in terminals}
        integrand = expressions.regularized(ufl.replace(integrand, changes), self.u)
        expressions.check(name, integrand, set(changes.values()), scalar=True)
        numbers = given.subdomain_id()
        result = []
        for number in numbers if isinstance(numbers, tuple) else (numbers,):
            if isinstance(number, Integral):
                key = kind, id(data), int(number)
                number = self._numbers.setdefault(key, len(self._numbers))
                if number not in self.regions:
                    self.regions[number] = Region.of(mesh, kind, data, key[2])
            result.append(
                ufl.Integral(integrand, kind, self._domain, number, given.metadata(), None)
            )
        return result

    def _terminal(self, name: str, terminal: Expression) -> Expression:
        if terminal in self._names:
            self.used.add(self._names[terminal])
        if terminal not in self._terminals:
            self._terminals[terminal] = self._new_terminal(name, terminal)
        return self._terminals[terminal]

    def _new_terminal(self, name: str, terminal: Expression) -> Expression:
        count = FIRST_COUNT + 1 + len(self.placeholders) + len(self.functions) + len(self.constants)
        if isinstance(terminal, classes.GeometricQuantity):
            return type(terminal)(self._domain)
        if isinstance(terminal, ufl.Argument):
            if terminal.ufl_function_space() != self._space:
                raise ValueError(
                    f"The test and trial functions of {name} must be in the space of u."
                )
            return ufl.Argument(self.u.ufl_function_space(), terminal.number())
        if isinstance(terminal, fem.Constant):
            new, values = ufl.Constant(self._domain, terminal.ufl_shape, count), terminal.value
            self.constants[new] = np.array(values, dtype=float)
        elif isinstance(terminal, fem.Function):
            new = ufl.Coefficient(ufl.FunctionSpace(self._domain, terminal.ufl_element()), count)
            self.functions[new] = self._copy(name, terminal)
            values = self.functions[new].x.array
        else:
            raise TypeError(f"{name} has a UFL terminal without values; use DOLFINx's classes.")
        if anywhere(ranks_of(self._mesh), ~np.isfinite(values)):
            raise ValueError(f"{name} contains {terminal}, which has NaN or infinite values.")
        return new

    def _copy(self, name: str, function: fem.Function) -> fem.Function:
        space = function.function_space
        if space.mesh.ufl_domain() is not self._mesh.ufl_domain():
            raise ValueError(f"{name} contains {function}, on another mesh. Interpolate it first.")
        if len(space.component()):
            if anywhere(
                ranks_of(self._mesh), np.shares_memory(function.x.array, self._given.x.array)
            ):
                raise ValueError(
                    f"{name} contains a Function from u.split() or u.sub(i), by which UFL cannot "
                    "differentiate. Use ufl.split(u)."
                )
            function = function.collapse()
        copy = new_function(function.function_space, function.name)
        copy.x.array[:] = function.x.array
        copy.x.scatter_forward()
        return copy

    def _with_quadrature(self, integral: ufl.Integral, others: list[ufl.Integral]) -> ufl.Integral:
        """Fix the degree that UFL would estimate, so that derivatives have the same quadrature."""
        metadata, mesh = integral.metadata(), self._mesh
        if "quadrature_degree" in metadata:
            return integral
        kind, places = integral.integral_type(), (integral.subdomain_id(), "everywhere")
        merged = [i for i in others if i.integral_type() == kind and i.metadata() == metadata]
        integrands = [i.integrand() for i in merged if i.subdomain_id() in places]
        order = geometry_element(mesh).degree - is_simplex(mesh)
        degree = max(map(estimate_total_polynomial_degree, integrands)) + order * mesh.topology.dim
        return integral.reconstruct(
            metadata=metadata | {"quadrature_degree": degree, "estimated": 1}
        )


def _space_of(u: Any) -> fem.FunctionSpace:
    if not isinstance(u, fem.Function):
        several = " Put several unknowns into one space, with basix.ufl.mixed_element."
        raise TypeError(
            f"u must be a DOLFINx Function, not {type(u).__name__}."
            + several * isinstance(u, list | tuple)
        )
    check_mesh(u.function_space.mesh)
    if len(u.function_space.component()):
        raise ValueError("u is a part of a mixed Function. Give the whole, or collapse it.")
    if not has_basis(u.function_space):
        raise ValueError(
            "u cannot have a real or a quadrature element. For the multiplier of an integral, "
            "give that integral in constraints."
        )
    return u.function_space


def _checked_parameters(parameters: Any) -> Mapping[str, fem.Constant]:
    parameters = {} if parameters is None else parameters
    if not isinstance(parameters, Mapping) or not all(isinstance(k, str) for k in parameters):
        raise TypeError("parameters must be a dict from names to scalar fem.Constants.")
    for name, constant in parameters.items():
        if not isinstance(constant, fem.Constant) or constant.ufl_shape:
            raise TypeError(
                f"The parameter {name} must be the scalar fem.Constant that the forms contain. "
                "For a vector, multiply a fixed one by a scalar Constant."
            )
    if len(set(parameters.values())) < len(parameters):
        raise ValueError("parameters has two names for one Constant.")
    return parameters


def _checked_constraints(constraints: Any) -> Mapping[str, Sequence[Any]]:
    constraints = {} if constraints is None else constraints
    if not isinstance(constraints, Mapping) or not all(
        isinstance(name, str) and isinstance(pair, tuple | list) and len(pair) == 2
        for name, pair in constraints.items()
    ):
        raise TypeError("constraints must be a dict such as {'norm': (u**2 * ufl.dx, 1.0)}.")
    return constraints


def _target(name: str, value: Any, parameters: Mapping[str, fem.Constant]) -> float | str:
    if isinstance(value, fem.Constant) and not value.ufl_shape:
        value = next((key for key, own in parameters.items() if own is value), float(value))
    if isinstance(value, str) and value not in parameters:
        raise ValueError(f"The constraint {name} has the value {value!r}, which is no parameter.")
    return value if isinstance(value, str) else finite(f"The constraint {name}", value)


def _dual_subspaces(dual: Any, space: fem.FunctionSpace) -> list[Subspace]:
    dual, subs = (dual,) if isinstance(dual, Integral) else dual, subspaces(space)
    if not isinstance(dual, Sequence) or not all(isinstance(i, Integral) for i in dual):
        raise TypeError("dual must be a tuple of the numbers of subspaces, such as (1,).")
    numbers = {sub.path[0] for sub in subs if sub.path}
    if unknown := [i for i in dual if i not in numbers]:
        has = f"the subspaces 0 to {max(numbers)}" if numbers else "no mixed element"
        raise ValueError(f"dual names the subspace {unknown[0]}, but u has {has}.")
    if numbers and numbers == set(dual):
        raise ValueError("dual names all subspaces, so nothing is left to minimise over.")
    return [sub for sub in subs if sub.path and sub.path[0] in dual]


def _check_dependence(statement: Statement) -> None:
    """Refuse unknowns that the forms do not determine, and multipliers that are not dual."""

    def degree(form: ufl.Form, *subs: Subspace) -> int:
        return max((statement.degree_in(i.integrand(), subs) for i in form.integrals()), default=0)

    energy, forms = statement.energy, [statement.energy, *statement.constraints.values()]
    for sub in statement.subspaces:
        name = f"the subspace {sub.path[0]} of u" if sub.path else "u"
        highest = max(degree(form, sub) for form in forms)
        if not highest:
            raise ValueError(f"The energy does not depend on {name}.")
        coupled = statement.dual and degree(energy, sub, *statement.dual) > 1
        if highest == 1 and sub in statement.primal and not coupled:
            remedy = f"It is a Lagrange multiplier: give dual=({sub.path[0]},)." if sub.path else ""
            raise ValueError(f"The energy is linear in {name}. {remedy or 'It has no minimum.'}")
    for name, form in statement.constraints.items():
        if degree(form, *statement.dual):
            raise ValueError(
                f"The constraint {name} depends on a dual field. A constant in a pressure needs no "
                "constraint: if the equations leave it open, the mean is made zero."
            )
