"""A `Statement` on one mesh, with the values of all its placeholders. Everything is collective."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ...geometry.cells import is_nodal_element
from ...geometry.entities import transferred_masks
from ...geometry.functions import shared_space
from ...geometry.subspaces import has_basis, transferred_function
from ...geometry.transfer import MeshTransfer
from ...support.errors import finite
from ...support.parallel import Array, ranks_of
from .. import expressions
from ..expressions import Expression
from ..formula import Symbols
from ..nodal import NodalConditions, require_data_within
from .conditions import Condition
from .regions import Region
from .statement import Statement


@dataclass(frozen=True, eq=False)
class FormTerms:
    """What the library keeps of the arguments of `Problem.from_form`, with copies of all data.

    Attributes:
        functions, constants: The data of the placeholders, apart from the parameters.
        parameters: The value of each parameter, and `placeholders` its placeholder.
        regions: The subdomains, by the number that the statement's integrals have for each.
        targets: The value of each constraint, or the name of a parameter.
        name: That of the user's Function, which the results get too.
    """

    statement: Statement
    space: fem.FunctionSpace
    functions: Mapping[Expression, fem.Function]
    constants: Mapping[Expression, Array]
    parameters: Mapping[str, float]
    placeholders: Mapping[str, Expression]
    regions: Mapping[int, Region]
    conditions: tuple[Condition, ...]
    targets: Mapping[str, float | str]
    name: str
    nodal: NodalConditions = field(default_factory=NodalConditions)

    @property
    def comm(self) -> MPI.Intracomm:
        """The ranks of the mesh."""
        return ranks_of(self.space.mesh)

    @property
    def attributes(self) -> dict[str, Any]:
        """The attributes of the `Problem`; those that belong to a potential are empty."""
        degree = max(1, *(sub.element.embedded_superdegree for sub in self.statement.primal))
        empty = dict.fromkeys(
            ("potential", "diffusion", "reaction", "dirichlet", "surface", "mean")
        )
        empty |= dict.fromkeys(("facet_tags", "cell_tags", "quadrature_degree", "shape"))
        empty |= dict.fromkeys(("normal_derivative", "long_range"))
        forms = self.statement.constraints
        return empty | {
            "mesh": self.space.mesh,
            "components": len(self.statement.is_dual),
            "degree": degree,
            "periodic": (),
            "bounds": self.nodal.bounds,
            "unit_length": bool(self.nodal.unit),
            "parameters": MappingProxyType(dict(self.parameters)),
            "constraints": MappingProxyType({k: (forms[k], v) for k, v in self.targets.items()}),
        }

    @property
    def parameter_functions(self) -> dict[str, fem.Function]:
        """None, since the data of a form follow from those on its first mesh."""
        return {}

    @property
    def parameters_in_conditions_or_mass(self) -> bool:
        """Whether a parameter is the value of a condition, or occurs in the mass form."""
        in_mass = () if self.statement.mass is None else self.statement.mass.constants()
        named = any(isinstance(condition.value, str) for condition in self.conditions)
        return named or any(placeholder in in_mass for placeholder in self.placeholders.values())

    @cached_property
    def fixed(self) -> Array:
        """Whether each local dof has Dirichlet data."""
        nodes = self.space.dofmap.index_map
        fixed = np.zeros((nodes.size_local + nodes.num_ghosts) * self.space.dofmap.bs, dtype=bool)
        for condition in self.conditions:
            fixed |= condition.fixed
        return fixed

    @cached_property
    def dirichlet_values(self) -> Array:
        """The Dirichlet data, and zero at other dofs. Where conditions meet, the later applies."""
        return self.nodal.normalised(self.space, self.fixed, self._given_values)

    @property
    def parameter_values(self) -> Mapping[str, Any]:
        """The parameters that the bounds may take."""
        return self.parameters

    @cached_property
    def limits(self) -> Array:
        """The lower and the upper bound of each local dof."""
        limits = self.nodal.at_dofs(self.space, self.parameters)
        require_data_within(self.comm, limits, self.fixed, self.dirichlet_values)
        return limits

    def checked(self) -> "FormTerms":
        """Return the terms, unless their Dirichlet data violate the bounds or the unit length."""
        self.nodal.require_unit_data(self.space, self.fixed, self._given_values)
        if self.nodal.bounds:
            _ = self.limits
        return self

    @property
    def _given_values(self) -> Array:
        values = np.zeros(len(self.fixed))
        for each in self.conditions:
            given = each.value
            own = self.parameters[given] if isinstance(given, str) else given.x.array[each.fixed]
            values[each.fixed] = own
        return values

    def with_parameters(self, scalars: Mapping[str, float]) -> "FormTerms":
        """The terms at other values of parameters."""
        return dataclasses.replace(self, parameters={**self.parameters, **scalars})

    def replaced(self, changes: Mapping[str, Any]) -> "FormTerms":
        """`with_parameters`, for the arguments of `Problem.replace`."""
        given = changes.get("parameters", {})
        if changes.keys() - {"parameters"} or not isinstance(given, Mapping):
            raise TypeError(
                "Of a problem from from_form only parameters={name: number} can be replaced. For "
                "anything else, call from_form again."
            )
        if unknown := given.keys() - self.parameters.keys():
            raise ValueError(f"The problem has no parameter {unknown.pop()!r}.")
        new = self.with_parameters({k: finite(f"The parameter {k}", v) for k, v in given.items()})
        return new.checked() if new.parameters_in_conditions_or_mass or new.nodal.bounds else new

    def transferred(self, transfer: MeshTransfer) -> "FormTerms":
        """The terms on a mesh that descends from their own."""
        space = shared_space(transfer.new, self.space.ufl_element())
        functions = {k: transferred_function(transfer, u) for k, u in self.functions.items()}
        masks = {i: transferred_masks(transfer, region.masks) for i, region in self.regions.items()}
        regions = {i: region._replace(masks=masks[i]) for i, region in self.regions.items()}
        conditions = tuple(each.transferred(transfer, space) for each in self.conditions)
        changes = {"functions": functions, "regions": regions, "conditions": conditions}
        return dataclasses.replace(self, space=space, **changes)  # type: ignore[arg-type]

    @property
    def symbols(self) -> Symbols:
        """The terminals of the statement."""
        return Symbols(self.statement.u, self.statement.x, self.placeholders)

    def integrand(self, name: str, function: Any) -> Expression:
        """The expression of a user's callable of u, x and the parameters."""
        u, x = self.statement.u, self.statement.x
        expression = expressions.traced(name, function, {"u": u, "x": x}, self.placeholders)
        expressions.check(name, expression, {u, x, *self.placeholders.values()}, scalar=True)
        return expression

    def obstacle_to_transfer(self) -> str:
        """Why the terms cannot be moved to another mesh; empty if they can."""
        spaces = [self.space, *(u.function_space for u in self.functions.values())]
        if not all(map(has_basis, spaces)):
            return "a function has values only at quadrature points, or is of the real element"
        if not all(condition.follows_entities for condition in self.conditions):
            return "a DirichletBC fixes only some of the dofs of a facet or a cell"
        if any(condition.is_ambiguous for condition in self.conditions):
            return "with degree 1, a DirichletBC does not show what it fixes inside the domain"
        return ""

    def require_refinable(self) -> None:
        """Refuse mesh adaptation unless the error estimate and the transfer are reliable."""
        cause = self.obstacle_to_transfer()
        for sub in self.statement.subspaces:
            if not is_nodal_element(sub.element):
                where = "u" + "".join(f".sub({i})" for i in sub.path)
                cause = f"{where} has the element {sub.element}, which is not a Lagrange element"
        if cause:
            raise ValueError(
                f"tol and max_cells cannot refine this problem: {cause}. Leave them out, and "
                "compare the results on two meshes of your own."
            )
