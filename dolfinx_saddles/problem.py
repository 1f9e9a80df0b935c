"""What is asked: an energy, its domain and its boundary conditions."""

import copy
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

from petsc4py import PETSc

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from .boundary import Boundary
from .cells import is_nodal, owned_cells, physical_points, quadrature, total_cells, values_in_cells
from .density import Density, Expression, accepts, required_parameters
from .errors import finite, integer, positive, warn
from .fields import field_values
from .functions import shared_space
from .parallel import Array, anywhere, largest, ranks_of
from .pointwise import Pointwise

_CELLS = ("interval", "triangle", "tetrahedron", "quadrilateral", "hexahedron")


class Problem:
    """The energy E(u) = ∫ diffusion/2 |∇u|² + reaction/2 |u|² + potential(u, x) dx.

    A problem is immutable, and its arguments are its attributes. Creating one is collective.

    Args:
        mesh: Any DOLFINx mesh. Only its ranks take part in a computation.
        potential: `(u, x, **parameters) -> UFL expression`; `u` is a vector if `components > 1`.
        diffusion: A positive number, or `x -> UFL expression`.
        reaction: A number, or `x -> UFL expression`.
        components: The number of components of `u`.
        degree: The degree of the Lagrange elements.
        dirichlet: `None` for no flux; a field, for the whole boundary that is not periodic; or
            a dict from facet tags, their names, or NumPy predicates of `x` to fields. Where
            two entries meet, the later one holds.
        periodic: The axes of a box to wrap, such as `(0, 1)`.
        parameters: Numbers, which never cause a compilation, or Lagrange functions on `mesh`.
        facet_tags: The tags that `dirichlet` refers to.
        mean: Holds the mean of `u` (one number, or one a component) in the stationary methods
            and the spectrum.
        quadrature_degree: For the potential. The default is exact for polynomials in `u` up to
            the sixth degree.

    Attributes:
        function_space: The Lagrange space of `u`.
    """

    mesh: Mesh
    potential: Callable[..., Expression]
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
    function_space: fem.FunctionSpace
    _density: Density
    _boundary: Boundary
    _comm: Any
    _least_diffusion: float
    _least_reaction: float

    def __init__(
        self,
        mesh: Mesh,
        potential: Callable[..., Expression],
        *,
        diffusion: float | Callable[[Expression], Expression] = 1.0,
        reaction: float | Callable[[Expression], Expression] = 0.0,
        components: int = 1,
        degree: int = 1,
        dirichlet: Any = None,
        periodic: Sequence[int] = (),
        parameters: Mapping[str, Any] | None = None,
        facet_tags: MeshTags | None = None,
        mean: float | Sequence[float] | None = None,
        quadrature_degree: int | None = None,
    ) -> None:
        _check_mesh(mesh, facet_tags)
        components = integer("components", components)
        if quadrature_degree is not None:
            quadrature_degree = integer("quadrature_degree", quadrature_degree)
        if isinstance(dirichlet, Mapping):
            dirichlet = MappingProxyType(dict(dirichlet))
        vars(self).update(
            potential=potential,
            diffusion=_coefficient("diffusion", diffusion, positive),
            reaction=_coefficient("reaction", reaction, finite),
            components=components,
            degree=integer("degree", degree),
            dirichlet=dirichlet,
            periodic=_axes(periodic, mesh),
            mean=_mean(mean, components),
            quadrature_degree=quadrature_degree,
            _comm=ranks_of(mesh),
        )
        values = _parameters({} if parameters is None else parameters, mesh)
        vars(self)["_density"] = Density(
            mesh,
            potential,
            self.diffusion,
            self.reaction,
            components,
            self.degree,
            values,
            quadrature_degree,
        )
        self._place(mesh, values, facet_tags)

    def replace(self, **changes: Any) -> "Problem":
        """A problem with some arguments changed, such as `parameters` or `degree`. Collective.

        Parameters that `parameters` leaves out keep their values if the potential requires them.
        One that has a default argument falls back to that, with a warning.
        """
        kept = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        del kept["function_space"]
        arguments: dict[str, Any] = kept | changes
        given = {} if arguments["parameters"] is None else arguments["parameters"]
        if not isinstance(given, Mapping):
            return Problem(**arguments)
        omitted = {name: value for name, value in self.parameters.items() if name not in given}
        required = required_parameters(arguments["potential"])
        given = {name: omitted.pop(name) for name in required if name in omitted} | dict(given)
        while True:
            try:
                arguments["parameters"] = given
                problem = Problem(**arguments)
                break
            except KeyError as error:
                # A potential that takes **parameters shows only by failing what it requires.
                if not error.args or error.args[0] not in omitted:
                    raise
                given[error.args[0]] = omitted.pop(error.args[0])
        if dropped := [name for name in omitted if accepts(problem.potential, name)]:
            warn(
                f"replace was given no value for {', '.join(dropped)}, so the potential falls back "
                "to its default. To keep the present value, give it in parameters too."
            )
        return problem

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A Problem is immutable; use problem.replace({name}=...).")

    def __repr__(self) -> str:
        cells = f"{total_cells(self.mesh)} {self.mesh.topology.cell_name()} cells"
        return f"<Problem of degree {self.degree} with {self.components} component(s) on {cells}>"

    def _on(self, mesh: Mesh, parameters: Mapping[str, Any], tags: MeshTags | None) -> "Problem":
        """The same problem, with the same compiled forms, on another mesh."""
        moved = copy.copy(self)
        moved._place(mesh, parameters, tags)
        return moved

    def _place(self, mesh: Mesh, parameters: Mapping[str, Any], tags: MeshTags | None) -> None:
        space = shared_space(mesh, self._density.element)
        vars(self).update(
            mesh=mesh,
            parameters=MappingProxyType(dict(parameters)),
            facet_tags=tags,
            function_space=space,
            _boundary=Boundary(space, self.dirichlet, self.periodic, tags),
        )
        vars(self).update(
            _least_diffusion=self._least("diffusion"), _least_reaction=self._least("reaction")
        )

    def _least(self, name: str) -> float:
        """The least value of a coefficient inside the cells, which is checked on the way."""
        if not callable(getattr(self, name)):
            return float(getattr(self, name))
        mesh, evaluate = self.mesh, Pointwise(getattr(self._density, name))
        points = basix.make_quadrature(mesh.basix_cell(), 2)[0]
        x = physical_points(mesh, slice(owned_cells(mesh)), points)
        inside = evaluate({self._density.x: x}, x.shape[1:])
        if anywhere(ranks_of(mesh), ~np.isfinite(inside)):
            raise ValueError(f"{name} is NaN or infinite somewhere in the domain.")
        least = -largest(ranks_of(mesh), -inside)
        at_nodes = evaluate({self._density.x: mesh.geometry.x.T}, (len(mesh.geometry.x),))
        if name == "diffusion" and anywhere(
            ranks_of(mesh), least <= 0 or at_nodes < -1e-12 * least
        ):
            raise ValueError("diffusion must be positive, but is not somewhere in the domain.")
        return least

    def _inputs(self, points: Array) -> dict[Any, Any]:
        """`x` and the parameters at reference points of the owned cells, for `Pointwise`."""
        cells, density = slice(owned_cells(self.mesh)), self._density
        inputs = {density.x: physical_points(self.mesh, cells, points), **density.numbers}
        for name, value in self.parameters.items():
            if isinstance(value, fem.Function):
                values = values_in_cells(value, cells, points)
                inputs[density.placeholders[name]] = values.reshape(
                    value.ufl_shape + values.shape[1:]
                )
        return inputs

    def _inputs_at(self, x: Array) -> dict[Any, Any]:
        """The same at any points, whose first axis holds the three coordinates. Collective."""
        inputs = {self._density.x: x, **self._density.numbers}
        for name, value in self.parameters.items():
            if isinstance(value, fem.Function):
                size = value.function_space.dofmap.bs
                values = field_values(value, x.reshape(3, -1), size, self._comm, name)
                terminal = self._density.placeholders[name]
                inputs[terminal] = values.reshape(value.ufl_shape + x.shape[1:])
        return inputs


def require_problem(problem: Any) -> Problem:
    """Return `problem`, or refuse it unless it is a `Problem`."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}.")
    return problem


def _check_mesh(mesh: Any, tags: Any) -> None:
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
    if tags is not None and not isinstance(tags, MeshTags):
        raise TypeError(f"facet_tags must be DOLFINx MeshTags, not {type(tags).__name__}.")
    if tags is not None and tags.dim != mesh.topology.dim - 1:
        raise ValueError(f"facet_tags must tag facets, not entities of dimension {tags.dim}.")
    if tags is not None and tags._cpp_object.topology is not mesh.topology._cpp_object:
        raise ValueError("facet_tags belong to another mesh.")


def _coefficient(name: str, value: Any, check: Callable[[str, Any], float]) -> Any:
    if hasattr(value, "ufl_shape"):
        raise TypeError(f"{name} must be a number, or a callable of x that returns UFL.")
    return value if callable(value) else check(name, value)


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
    if not isinstance(parameters, Mapping) or not all(isinstance(k, str) for k in parameters):
        raise TypeError("parameters must be a dict from names to numbers or Functions.")
    checked = dict(parameters)
    for name, value in parameters.items():
        if not isinstance(value, fem.Function):
            checked[name] = finite(f"The parameter {name}", value)
        elif value.function_space.mesh is not mesh or not is_nodal(value.function_space):
            raise ValueError(f"The parameter {name} must be a Lagrange or DG function on mesh.")
        elif anywhere(ranks_of(mesh), ~np.isfinite(value.x.array)):
            raise ValueError(f"The parameter {name} contains NaN or infinite values.")
        else:
            value.x.scatter_forward()
    return checked
