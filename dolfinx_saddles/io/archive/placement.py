"""Giving saved states to a user's problem, if it is theirs. Everything here is collective."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from ...energy.problem import Problem, moved
from ...geometry.cells import (
    diameter,
    geometry_element,
    owned_cells,
    physical_points,
    values_in_cells,
)
from ...geometry.curving import displacement
from ...geometry.fields import field_values, interpolate
from ...geometry.functions import new_function
from ...support.parallel import anywhere, largest, ranks_of
from .container import Entry
from .domains import same_domain, same_facets
from .fingerprint import agree, fingerprint, inner_points, rounding, settings
from .functions import describe
from .matching import Match, match

# A parameter that refinement carried to another mesh differs from its source by less than this.
_SAME_PARAMETER = 1e-9
# A `shape` that finds its points by an iteration leaves them this share of the domain off.
_ON_THE_SHAPE = 1e-6
_PARTS = {
    "dirichlet_nodes": "dirichlet holds on another part of the boundary",
    "dirichlet_components": "dirichlet holds other components",
    "surface": "the surface term differs",
    "constraints": "a constraint differs in its density or its value",
    "dirichlet_values": "the dirichlet values differ",
    "diffusion": "the diffusion differs",
    "energy": "the energy differs in its potential, parameters or reaction",
}


class Origin(NamedTuple):
    """What a file keeps of a problem; `state` is the function at which `fingerprint` was taken."""

    settings: Entry
    fingerprint: Entry
    state: fem.Function
    parameters: dict[str, fem.Function]
    tags: MeshTags | None


def origin_of(problem: Problem, state: fem.Function) -> Origin:
    """What is to be kept of a problem."""
    functions = {k: v for k, v in problem.parameters.items() if isinstance(v, fem.Function)}
    # The file holds no ghost values, so stale ones would give sums that no load can repeat.
    for function in (state, *functions.values()):
        function.x.scatter_forward()
    sums = fingerprint(problem, state)
    return Origin(settings(problem), sums, state, functions, problem.facet_tags)


class Placement:
    """Takes functions from a file's meshes to the problem's, where those are the same."""

    def __init__(self, problem: Problem, path: Path) -> None:
        self._problem, self._path = problem, path
        self._matches: dict[int, Match | None] = {}
        self._placed: dict[int, Problem] = {}

    def problem(self, origin: Origin | None, u: fem.Function, *, split: bool = False) -> Problem:
        """The problem on the mesh of `u`.

        Args:
            split: Whether it matters which terms are reaction and which are potential.
        """
        if origin is None:
            raise ValueError(
                f"A state in '{self._path}' was saved with no problem, so none can be checked "
                "against it. Load the file without one."
            )
        if id(origin) in self._placed:
            return self._placed[id(origin)]
        now = settings(self._problem)
        for name in ("degree", "components", "periodic", "mean", "constraints"):
            if origin.settings[name] != now[name]:
                raise self._other(f"{name} was {origin.settings[name]}, and is now {now[name]}")
        placed = self._problem if self._match(u) else self._moved(origin, u.function_space.mesh)
        found = origin_of(placed, self.function(origin.state, placed)).fingerprint
        parts = _PARTS | ({"reaction": "a SAV flow depends on its reaction term"} if split else {})
        changes = {
            name: f"{name} was {old}, and is now {new}"
            for name, old in origin.settings["numbers"].items()
            if None not in (old, new := now["numbers"].get(name)) and old != new
        }
        noise = rounding(placed.mesh)
        for part, cause in parts.items():
            if not agree(origin.fingerprint[part], found[part], noise):
                raise self._other("; ".join([cause, *changes.values()]))
        # A state of zero does not tell the size of u, at which the energy had to be sampled.
        parameters = [text for name, text in changes.items() if name.startswith("parameter")]
        if parameters and not anywhere(placed.terms.comm, origin.state.x.array):
            raise self._other("; ".join(parameters))
        self._placed[id(origin)] = placed
        return placed

    def function(self, u: fem.Function, placed: Problem | None = None) -> fem.Function:
        """`u` in the space of the given or the placed problem, if it has that mesh."""
        same = self._match(u)
        if same is not None:
            return same.function(u, self._problem.function_space)
        if placed is None or placed.mesh is not u.function_space.mesh:
            return u
        space = placed.function_space
        new = new_function(space, u.name)
        values = u.x.array.reshape(-1, space.dofmap.bs)[u.function_space.dofmap.list]
        new.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list] = values
        return new

    def _match(self, u: fem.Function) -> Match | None:
        mesh, given = u.function_space.mesh, self._problem.mesh
        if id(mesh) not in self._matches:
            if _cells(mesh) != _cells(given):
                raise self._other(f"the mesh had {_cells(mesh)}, and now has {_cells(given)}")
            same = match(mesh, given)
            if same is None and not same_domain(mesh, self._problem):
                raise self._other("the mesh covers another domain")
            self._matches[id(mesh)] = same
        if describe(u.ufl_element()) != describe(self._problem.function_space.ufl_element()):
            raise self._other("the degree or the number of components differs")
        return self._matches[id(mesh)]

    def _moved(self, origin: Origin, mesh: Mesh) -> Problem:
        given, parameters = self._problem, dict(self._problem.parameters)
        for name, value in given.parameters.items():
            if isinstance(value, fem.Function):
                parameters[name] = _parameter(value, origin.parameters.get(name), mesh, name)
        try:
            placed = moved(given, mesh, parameters, origin.tags)
        except ValueError as error:
            raise self._other(f"on the saved mesh, {str(error).rstrip('.')}") from None
        off = largest(placed.terms.comm, displacement(mesh, placed.terms.boundary.shape))
        if off > _ON_THE_SHAPE * diameter(mesh):
            raise self._other("the saved mesh has another shape")
        # The saved tags have taken the place of the given ones, which the fingerprint cannot see.
        for name in ("dirichlet", "surface"):
            keys = getattr(given, name)
            tagged = isinstance(keys, Mapping) and not all(map(callable, keys))
            if tagged and not same_facets(placed, given, name):
                raise self._other(f"the facet tags of {name} mark another part of the boundary")
        return placed

    def _other(self, cause: str) -> ValueError:
        return ValueError(
            f"'{self._path}' was saved for a different problem: {cause}. Give the problem that it "
            "was saved with, or load it with none and use the result as a guess or initial field."
        )


def _cells(mesh: Mesh) -> str:
    element = geometry_element(mesh)
    text = f"{mesh.topology.cell_name()} cells of order {element.degree} in {mesh.geometry.dim}D"
    return text + (f" ({element.lagrange_variant.name})" if element.degree > 2 else "")


def _parameter(
    given: fem.Function, saved: fem.Function | None, mesh: Mesh, name: str
) -> fem.Function:
    """The given parameter on a saved mesh; the saved one if equal, as that has its jumps right."""
    space = fem.functionspace(mesh, given.ufl_element())
    if saved is not None and describe(saved.ufl_element()) == describe(given.ufl_element()):
        comm, owned, points = ranks_of(mesh), slice(owned_cells(mesh)), inner_points(mesh)
        x = physical_points(mesh, owned, points).reshape(3, -1)
        new = field_values(given, x, space.dofmap.bs, comm, name)
        gap = np.abs(new - values_in_cells(saved, owned, points).reshape(new.shape))
        if largest(comm, gap) <= _SAME_PARAMETER * largest(comm, np.abs(new)):
            return saved
    new = new_function(space, given.name)
    new.x.array[:] = interpolate(given, space, name)
    return new
