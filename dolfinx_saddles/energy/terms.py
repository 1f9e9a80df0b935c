"""A problem's density and boundary conditions on its mesh, with the values of its parameters."""

import dataclasses
import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from ..geometry.cells import owned_cells, physical_points, values_in_cells
from ..geometry.facets import count_pieces
from ..geometry.fields import field_values
from ..geometry.functions import shared_space
from ..geometry.pointwise import Pointwise
from ..support.parallel import Array, anywhere, fetch, largest, ranks_of
from .arguments import Arguments, require_parameters_used
from .boundary import Boundary
from .callables import REGION, any_takes
from .density import Density
from .dirichlet import is_constant_data
from .expressions import Expression
from .formula import Symbols
from .fourth_order import require_well_posed
from .materials import tags_of
from .nodal import NodalConditions, require_data_within

# The relative rounding error allowed in the symmetry of a diffusion, and in its sign at nodes.
_ROUNDING = 1e-12
# Bounds on opposite periodic faces agree to this fraction of their size.
_PERIODIC = 1e-9
# The arguments of `Problem` that can be varied like parameters.
BUILT_IN = ("diffusion", "reaction", "mean", "long_range")


class Terms:
    """A `Density` and a `Boundary`, bound to a mesh and to values of the parameters. Collective.

    Args:
        like: The terms of the same problem at other values of its scalar parameters.

    Attributes:
        values: The number or function that each of the density's terminals stands for.
        diffusions: For each component, the diffusion's least eigenvalue inside the cells.
        least_reaction: The reaction's least value there.
        limits: The lower and the upper bound of each local dof, if `nodal` has bounds.
    """

    def __init__(
        self,
        arguments: Arguments,
        density: Density,
        boundary: Boundary,
        like: "Terms | None" = None,
    ) -> None:
        self.arguments, self.density, self.boundary = arguments, density, boundary
        self.space, self.comm = boundary.space, ranks_of(arguments.mesh)
        self.values = density.values(arguments)
        if like is not None and self.has_quadratic_part_of(like):
            self.diffusions: Array = like.diffusions
            self.least_reaction: float = like.least_reaction
        else:
            self.diffusions = self._least_diffusions()
            self.least_reaction = -largest(self.comm, -self._sampled("reaction"))
        self.nodal = NodalConditions.read(arguments.bounds, arguments.unit_length, self.space)
        if self.nodal.bounds:
            same = like is not None and not self.nodal.depends_on(self._changed_from(like))
            self.limits: Array = like.limits if like and same else self._limits()
            require_data_within(self.comm, self.limits, self.fixed, self.dirichlet_values)

    @property
    def fixed(self) -> Array:
        """Whether each local dof has Dirichlet data."""
        return self.boundary.fixed.ravel()

    @property
    def dirichlet_values(self) -> Array:
        """The Dirichlet data by local dof."""
        return self.boundary.values.ravel()

    @property
    def parameter_values(self) -> Mapping[str, Any]:
        """The parameters that the bounds may take."""
        return self.arguments.parameters

    def _limits(self) -> Array:
        limits = self.nodal.at_dofs(self.space, self.arguments.parameters)
        if self.arguments.periodic:
            by_node = limits.reshape(2, -1, self.arguments.components).swapaxes(0, 1)
            owned = by_node[: self.space.dofmap.index_map.size_local]
            opposite = fetch(self.comm, np.ascontiguousarray(owned), self.boundary.originals)
            size = max(largest(self.comm, np.abs(limits[np.isfinite(limits)])), 0.0)
            same = np.isclose(by_node[self.boundary.copies], opposite, 0, _PERIODIC * size)
            if anywhere(self.comm, ~same):
                raise ValueError("The bounds must be periodic too, but differ on opposite faces.")
        return limits

    def _changed_from(self, other: "Terms") -> list[str]:
        new, old = self.arguments.parameters, other.arguments.parameters
        return [k for k, value in new.items() if isinstance(value, float) and value != old[k]]

    @classmethod
    def of(cls, arguments: Arguments, like: "Terms | None" = None) -> "Terms":
        """Build a problem's terms, reusing the density and boundary of `like` if they match."""
        require_parameters_used(arguments)
        if like is None or not like.density.matches(arguments):
            terms = cls.on_mesh(arguments, Density(arguments))
        elif _same_boundary(arguments, like.arguments):
            terms = cls(arguments, like.density, like.boundary)
        else:
            terms = cls.on_mesh(arguments, like.density)
        require_well_posed(arguments, terms.density, terms.boundary, terms.inputs)
        if arguments.long_range is not None:
            _check_long_range(arguments)
        return terms

    @property
    def long_range(self) -> float | None:
        """The factor σ of the long-range term; `None` if the problem has none."""
        given = self.arguments.long_range
        return self.arguments.parameters[given] if isinstance(given, str) else given

    @property
    def scalars(self) -> dict[str, float]:
        """All numbers that `with_parameters` can change, by name."""
        own = {name: getattr(self.arguments, name) for name in BUILT_IN}
        named = own | dict(self.arguments.parameters)
        return {name: value for name, value in named.items() if isinstance(value, float)}

    @property
    def attributes(self) -> dict[str, Any]:
        """The attributes of the `Problem`."""
        own = {k: v for k, v in self.arguments.parameters.items() if k != REGION}
        return vars(self.arguments) | {"parameters": MappingProxyType(own)}

    @property
    def parameter_functions(self) -> dict[str, fem.Function]:
        """The parameters that are functions, among them that of the cell tags."""
        return {k: v for k, v in self.arguments.parameters.items() if isinstance(v, fem.Function)}

    @property
    def symbols(self) -> Symbols:
        """The terminals of the density."""
        return Symbols(self.density.u, self.density.x, self.density.placeholders)

    def integrand(self, name: str, function: Any) -> Expression:
        """The expression of a user's callable of u, x and the parameters."""
        return self.density.scalar_expression(name, function, order=1)

    def require_refinable(self) -> None:
        """Do nothing: any problem with a potential can be refined."""

    def targets(self, volume: float) -> Array:
        """The right-hand sides of the integral constraints, on a domain of this measure."""
        given = self.arguments
        stated = [value for _, value in given.constraints.values()]
        values = [given.parameters[v] if isinstance(v, str) else v for v in stated]
        means = np.empty(0) if given.mean is None else np.broadcast_to(given.mean, given.components)
        return np.array([*values, *(volume * mean for mean in means)])

    def on(self, mesh: Mesh, parameters: Mapping[str, Any], tags: MeshTags | None) -> "Terms":
        """The terms on another mesh, with new values for the parameters that are functions."""
        frozen = MappingProxyType({**self.arguments.parameters, **parameters})
        moved = dataclasses.replace(self.arguments, mesh=mesh, parameters=frozen, facet_tags=tags)
        if moved.cell_tags is not None:
            moved = dataclasses.replace(moved, cell_tags=tags_of(frozen[REGION], moved.cell_tags))
        return self.on_mesh(moved, self.density, moved=True)

    def with_parameters(self, scalars: Mapping[str, float]) -> "Terms":
        """The terms at other scalar parameters, or other values of the `BUILT_IN` ones."""
        old = self.arguments
        own: dict[str, Any] = {k: v for k, v in scalars.items() if k not in old.parameters}
        parameters = {name: scalars.get(name, value) for name, value in old.parameters.items()}
        new = dataclasses.replace(old, parameters=MappingProxyType(parameters), **own)
        if any_takes(old.data(), scalars.keys() - own.keys()):
            return Terms(new, self.density, Boundary(self.space, new), self)
        return Terms(new, self.density, self.boundary, self)

    def has_quadratic_part_of(self, other: "Terms") -> bool:
        """Whether diffusion and reaction equal those of the problem at other parameters."""
        new, old = self.arguments, other.arguments
        same = (new.diffusion, new.reaction) == (old.diffusion, old.reaction)
        return same and not any_takes((new.diffusion, new.reaction), self._changed_from(other))

    def inputs(self, points: Array) -> dict[Expression, Any]:
        """`x` and the parameters at reference points of the owned cells, for `Pointwise`."""
        cells = slice(owned_cells(self.space.mesh))
        inputs = self.values | {self.density.x: physical_points(self.space.mesh, cells, points)}
        for terminal, value in self.values.items():
            if isinstance(value, fem.Function):
                values = values_in_cells(value, cells, points)
                inputs[terminal] = values.reshape(value.ufl_shape + values.shape[1:])
        return inputs

    def inputs_at(self, x: Array) -> dict[Expression, Any]:
        """`x` and the parameters at physical points, whose first axis is the coordinates."""
        inputs = self.values | {self.density.x: x}
        for terminal, value in self.values.items():
            if isinstance(value, fem.Function):
                size = value.function_space.dofmap.bs
                values = field_values(value, x.reshape(3, -1), size, self.comm, "A parameter")
                inputs[terminal] = values.reshape(value.ufl_shape + x.shape[1:])
        return inputs

    @classmethod
    def on_mesh(cls, arguments: Arguments, density: Density, *, moved: bool = False) -> "Terms":
        """The terms of a density with a new `Boundary`, whose argument `moved` is."""
        space = shared_space(arguments.mesh, density.element)
        return cls(arguments, density, Boundary(space, arguments, moved=moved))

    def _sampled(self, name: str, *, at_nodes: bool = False) -> Array:
        """A coefficient's values inside the cells or at the nodes; the last axis is the points."""
        if not callable(given := getattr(self.arguments, name)):
            values = np.array(given, dtype=float)[..., None]
        else:
            mesh, expression = self.space.mesh, getattr(self.density, name)
            if at_nodes:
                inputs = self.inputs_at(mesh.geometry.x.T)
            else:
                inputs = self.inputs(basix.make_quadrature(mesh.basix_cell(), 2)[0])
            points = inputs[self.density.x].shape[1:]
            values = Pointwise(expression)(inputs, points)
            values = values.reshape(*expression.ufl_shape, math.prod(points))
        if not at_nodes and anywhere(self.comm, ~np.isfinite(values)):
            raise ValueError(f"{name} is NaN or infinite somewhere in the domain.")
        return values

    def _least_diffusions(self) -> Array:
        """The least eigenvalue of each component's diffusion; an error unless it is positive."""
        inside, at_nodes = self._sampled("diffusion"), self._sampled("diffusion", at_nodes=True)
        if inside.ndim == 3:
            size = np.abs(inside).max(axis=(0, 1))
            if anywhere(self.comm, np.abs(inside - inside.swapaxes(0, 1)) > _ROUNDING * size):
                raise ValueError(
                    "diffusion must be a symmetric positive matrix, but is not symmetric."
                )
            matrices = (np.nan_to_num(values).T for values in (inside, at_nodes))
            inside, at_nodes = (np.linalg.eigvalsh(d)[:, 0] for d in matrices)
        least = np.array([-largest(self.comm, -row) for row in np.atleast_2d(inside)])
        indefinite = (least < 0 if self.density.has_gradients else least <= 0).any()
        if anywhere(self.comm, indefinite or at_nodes < -_ROUNDING * least.max()):
            raise ValueError(
                "diffusion must be positive, as a matrix symmetric positive definite, but is not "
                "somewhere in the domain. It may be 0 only if the potential has gradients; for an "
                "energy with none, use Problem.from_form. Beside second derivatives, a negative "
                "one belongs in the potential."
            )
        return np.broadcast_to(least, self.arguments.components)


def _check_long_range(arguments: Arguments) -> None:
    if arguments.unit_length:
        raise ValueError("long_range cannot be combined with unit_length.")
    if (pieces := count_pieces(arguments.mesh, arguments.periodic)) > 1:
        raise ValueError(
            f"long_range needs a domain in one piece, but the mesh has {pieces}: -Δφ = u - ū has "
            "no solution unless each piece has the same mean. State a problem for each piece."
        )


def _same_boundary(new: Arguments, old: Arguments) -> bool:
    """Whether the conditions are surely the same: callables and functions may have changed."""
    pairs = (new.dirichlet, old.dirichlet), (new.normal_derivative, old.normal_derivative)
    plain = all(is_constant_data(a) and is_constant_data(b) and a == b for a, b in pairs)
    whole = not any(isinstance(given.surface, Mapping) or given.shape for given in (new, old))
    alike = (new.surface is None) == (old.surface is None) and new.periodic == old.periodic
    alike = alike and new.unit_length == old.unit_length
    return plain and whole and alike and new.mesh is old.mesh
