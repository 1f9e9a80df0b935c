"""Validation of the arguments of `Problem`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from types import MappingProxyType
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from ..geometry.cells import is_nodal, quadrature
from ..support.errors import boolean, finite, integer
from ..support.internals import cpp_object
from ..support.parallel import anywhere, ranks_of
from .callables import REGION, Signature, signature
from .materials import ByRegion, region_function
from .nodal import checked_bounds, signatures_of

_CELLS = ("interval", "triangle", "tetrahedron", "quadrilateral", "hexahedron")


@dataclass(frozen=True)
class Arguments:
    """The arguments of `Problem`, which documents them."""

    mesh: Mesh
    potential: Callable[..., Any]
    diffusion: Any
    reaction: Any
    components: int
    degree: int
    dirichlet: Any
    periodic: tuple[int, ...]
    parameters: Mapping[str, Any]
    facet_tags: MeshTags | None
    mean: Any
    quadrature_degree: int | None
    surface: Any
    constraints: Mapping[str, tuple[Callable[..., Any], float | str]]
    shape: Any = None
    cell_tags: MeshTags | None = None
    bounds: Any = None
    unit_length: bool = False
    normal_derivative: Any = None
    long_range: float | str | None = None

    def surfaces(self) -> list[Any]:
        """The surface terms, one for each piece of the boundary."""
        if isinstance(self.surface, Mapping):
            return list(self.surface.values())
        return [] if self.surface is None else [self.surface]

    def keys(self) -> list[Any]:
        """The tags and predicates that select pieces of the boundary."""
        pieces = self.dirichlet, self.normal_derivative, self.surface, self.shape
        return [key for given in pieces if isinstance(given, Mapping) for key in given]

    def shapes(self) -> list[Any]:
        """The callables of `shape`."""
        return list(self.shape.values()) if isinstance(self.shape, Mapping) else [self.shape]

    def data(self) -> list[Any]:
        """The data of `dirichlet` and `normal_derivative`, with tuples split into components."""
        given = self.dirichlet, self.normal_derivative
        data = [
            f for each in given for f in (each.values() if isinstance(each, Mapping) else [each])
        ]
        parts = (field if isinstance(field, tuple | list) else [field] for field in data)
        return [component for field in parts for component in field]

    def signatures(self) -> list[Signature]:
        """The parameters that each callable, and each value of a constraint, refers to."""
        of_x = self.diffusion, self.reaction, *self.keys(), *self.data(), *self.shapes()
        densities, values = zip((self.potential, 0.0), *self.constraints.values(), strict=True)
        values += (self.long_range,)
        return [
            *(signature(f, 1) for f in of_x if callable(f)),
            *(signature(density, 2) for density in densities),
            *(signature(surface, 3) for surface in self.surfaces()),
            *signatures_of(self.bounds),
            *(Signature(required=(value,)) for value in values if isinstance(value, str)),
        ]


def checked(given: Arguments, checked_mesh: Mesh | None = None) -> Arguments:
    """Validate the arguments and bring them to standard form, skipping `checked_mesh`."""
    mesh, components = given.mesh, integer("components", given.components)
    if checked_mesh is None or mesh is not checked_mesh:
        check_mesh(mesh)
    degree, parameters = given.quadrature_degree, _parameters(given.parameters, mesh)
    if (tags := _tags("cell", given.cell_tags, mesh)) is not None:
        parameters[REGION] = region_function(mesh, tags)

    def by_region(name: str, leading: str, check: Callable[[Any], Any]) -> Any:
        if not isinstance(value := getattr(given, name), Mapping):
            return check(value)
        return ByRegion(name, value, tags, parameters.get(REGION), leading, check)

    return Arguments(
        mesh=mesh,
        potential=by_region("potential", "ux", lambda value: value),
        diffusion=by_region("diffusion", "x", _diffusion),
        reaction=by_region("reaction", "x", partial(_coefficient, "reaction")),
        components=components,
        degree=integer("degree", given.degree),
        dirichlet=_frozen(given.dirichlet),
        periodic=_axes(given.periodic, mesh),
        parameters=_frozen(parameters),
        facet_tags=_tags("facet", given.facet_tags, mesh),
        mean=_mean(given.mean, components),
        quadrature_degree=None if degree is None else integer("quadrature_degree", degree),
        surface=_frozen(given.surface),
        constraints=_frozen(_constraints(given.constraints)),
        shape=_frozen(given.shape),
        cell_tags=tags,
        bounds=checked_bounds(given.bounds),
        unit_length=boolean("unit_length", given.unit_length),
        normal_derivative=_frozen(given.normal_derivative),
        long_range=_long_range(given.long_range),
    )


def require_parameters_used(arguments: Arguments) -> None:
    """Reject an unused parameter, and a name that is not that of a scalar parameter."""
    given = arguments.long_range
    if isinstance(given, str) and not isinstance(arguments.parameters.get(given), float):
        raise ValueError(f"long_range is {given!r}, which is no scalar parameter.")
    taken = {name for each in arguments.signatures() for name in each.among(arguments.parameters)}
    if unused := [name for name in arguments.parameters if name not in {*taken, REGION}]:
        raise TypeError(
            f"No callable of the problem takes {unused[0]}, which is among the parameters."
        )
    for name, (_, value) in arguments.constraints.items():
        if isinstance(value, str) and not isinstance(arguments.parameters.get(value), float):
            raise ValueError(
                f"The constraint {name} has the value {value!r}, which is no scalar parameter."
            )


def _long_range(value: Any) -> float | str | None:
    return value if isinstance(value, str | None) else finite("long_range", value)


def _frozen(value: Any) -> Any:
    return MappingProxyType(dict(value)) if isinstance(value, Mapping) else value


def check_mesh(mesh: Any) -> None:
    """Refuse a mesh, or a build of PETSc, that the library cannot work with. Collective."""
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise TypeError(
            f"PETSc was built for {np.dtype(PETSc.ScalarType)} numbers, but energies need its "
            "real, double precision build. Switch, and write a complex field as two components."
        )
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a DOLFINx mesh, not {type(mesh).__name__}.")
    if mesh.geometry.x.dtype != np.float64:
        raise TypeError("mesh must have float64 coordinates.")
    if mesh.topology.cell_name() not in _CELLS:
        raise ValueError(f"mesh has {mesh.topology.cell_name()} cells; use one of {_CELLS}.")
    if anywhere(ranks_of(mesh), ~np.isfinite(mesh.geometry.x)):
        raise ValueError("mesh has NaN or infinite coordinates.")
    if anywhere(ranks_of(mesh), quadrature(mesh, 1)[1] <= 0):
        raise ValueError("mesh has cells of zero size; merge or move their vertices.")


def _tags(kind: str, tags: Any, mesh: Mesh) -> MeshTags | None:
    """Check "cell" or "facet" tags."""
    if tags is not None and not isinstance(tags, MeshTags):
        raise TypeError(f"{kind}_tags must be DOLFINx MeshTags, not {type(tags).__name__}.")
    if tags is not None and tags.dim != mesh.topology.dim - (kind == "facet"):
        raise ValueError(f"{kind}_tags must tag {kind}s, not entities of dimension {tags.dim}.")
    if tags is not None and cpp_object(tags).topology is not cpp_object(mesh.topology):
        raise ValueError(f"{kind}_tags belong to another mesh.")
    if kind == "cell" and tags is not None and anywhere(ranks_of(mesh), tags.values % 1 != 0):
        raise ValueError(
            "cell_tags must be whole numbers. For values of a material, use a parameter."
        )
    return tags


def _coefficient(name: str, value: Any) -> Any:
    if hasattr(value, "ufl_shape"):
        raise TypeError(f"{name} must be a number, or a callable of x that returns UFL.")
    return value if callable(value) else finite(name, value)


def _diffusion(value: Any) -> Any:
    """Return a number, a callable, or nested tuples of numbers; `Terms` checks the values."""
    if not isinstance(value, list | tuple | np.ndarray):
        return _coefficient("diffusion", value)
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(
            "diffusion must be a number, a vector or a matrix, or a callable."
        ) from None
    if array.size == 1:
        return finite("diffusion", array.item())
    return tuple(map(_diffusion, array)) if array.ndim > 1 else tuple(array.tolist())


def _constraints(constraints: Any) -> dict[str, Any]:
    usage = "constraints must be a dict such as {'norm': (lambda u, x: u**2, 1.0)}."
    if not isinstance(constraints, Mapping | None):
        raise TypeError(usage)
    pairs = {}
    for name, pair in (constraints or {}).items():
        if not (isinstance(name, str) and isinstance(pair, tuple | list) and len(pair) == 2):
            raise TypeError(usage)
        value = pair[1] if isinstance(pair[1], str) else finite(f"The constraint {name}", pair[1])
        pairs[name] = pair[0], value
    return pairs


def _axes(periodic: Any, mesh: Mesh) -> tuple[int, ...]:
    if not isinstance(periodic, Sequence | np.ndarray) or isinstance(periodic, str):
        raise TypeError("periodic must be a tuple of axes, such as (0, 1).")
    axes = tuple(sorted({integer("An axis in periodic", axis, least=0) for axis in periodic}))
    if axes and axes[-1] >= mesh.topology.dim:
        raise ValueError(f"periodic names axis {axes[-1]} of a {mesh.topology.dim}D mesh.")
    return axes


def _mean(mean: Any, components: int) -> Any:
    if mean is None or np.ndim(mean) == 0:
        return None if mean is None else finite("mean", mean)
    if len(mean) != components:
        raise ValueError(f"mean has {len(mean)} entries for {components} component(s).")
    return tuple(finite("mean", entry) for entry in mean)


def _parameters(parameters: Any, mesh: Mesh) -> dict[str, Any]:
    parameters = {} if parameters is None else parameters
    if not isinstance(parameters, Mapping) or not all(isinstance(k, str) for k in parameters):
        raise TypeError("parameters must be a dict from names to numbers or Functions.")
    values = {name: value for name, value in parameters.items() if name != REGION}
    for name, value in values.items():
        if not isinstance(value, fem.Function):
            values[name] = finite(f"The parameter {name}", value)
        elif value.function_space.mesh is not mesh or not is_nodal(value.function_space):
            raise ValueError(f"The parameter {name} must be a Lagrange or DG function on mesh.")
        elif anywhere(ranks_of(mesh), ~np.isfinite(value.x.array)):
            raise ValueError(f"The parameter {name} contains NaN or infinite values.")
        else:
            value.x.scatter_forward()
    return values
