"""Giving saved states to a user's problem, if it is theirs. Everything here is collective."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from ...cells import (
    bounding_box,
    cell_nodes,
    facet_sides,
    geometry_element,
    owned_cells,
    physical_points,
    quadrature,
    values_in_cells,
)
from ...fields import field_values, interpolate
from ...parallel import Array, largest, total
from ...problem import Problem
from .container import Entry
from .fingerprint import agree, fingerprint, inner_points, settings
from .functions import describe
from .matching import Match, match

_PARTS = {
    "dirichlet_nodes": "dirichlet holds on another part of the boundary",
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
        for name in ("degree", "components", "periodic", "mean"):
            if origin.settings[name] != now[name]:
                raise self._other(f"{name} was {origin.settings[name]}, and is now {now[name]}")
        placed = self._problem if self._match(u) else self._moved(origin, u.function_space.mesh)
        found = fingerprint(placed, self.function(origin.state, placed))
        parts = _PARTS | ({"reaction": "a SAV flow depends on its reaction term"} if split else {})
        for part, cause in parts.items():
            if not agree(origin.fingerprint[part], found[part]):
                for name, old in origin.settings["numbers"].items():
                    if None not in (old, new := now["numbers"].get(name)) and old != new:
                        cause += f"; {name} was {old}, and is now {new}"
                raise self._other(cause)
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
        new = fem.Function(space, name=u.name)
        values = u.x.array.reshape(-1, space.dofmap.bs)[u.function_space.dofmap.list]
        new.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list] = values
        return new

    def _match(self, u: fem.Function) -> Match | None:
        mesh, given = u.function_space.mesh, self._problem.mesh
        if id(mesh) not in self._matches:
            if _cells(mesh) != _cells(given):
                raise self._other(f"the mesh had {_cells(mesh)}, and now has {_cells(given)}")
            same = match(mesh, given)
            if same is None and not _close(_domain(mesh, given), _domain(given, given), mesh, 1e-4):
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
            placed = given._on(mesh, parameters, origin.tags)
        except ValueError as error:
            raise self._other(f"on the saved mesh, {str(error).rstrip('.')}") from None
        # The saved tags have taken the place of the given ones, which the fingerprint cannot see.
        tagged = isinstance(given.dirichlet, Mapping) and not all(map(callable, given.dirichlet))
        if tagged and not _close(
            _pieces(placed, given.mesh), _pieces(given, given.mesh), mesh, 0.05
        ):
            raise self._other("the facet tags of dirichlet mark another part of the boundary")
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
        owned, points = slice(owned_cells(mesh)), inner_points(mesh)
        x = physical_points(mesh, owned, points).reshape(3, -1)
        new = field_values(given, x, space.dofmap.bs, mesh.comm, name)
        gap = np.abs(new - values_in_cells(saved, owned, points).reshape(new.shape))
        if largest(mesh.comm, gap) <= 1e-9 * largest(mesh.comm, np.abs(new)):
            return saved
    moved = fem.Function(space, name=given.name)
    moved.x.array[:] = interpolate(given, space, name)
    return moved


def _domain(mesh: Mesh, frame: Mesh) -> Array:
    """The moments of a domain up to the second, which refinement keeps."""
    points, weights = quadrature(mesh, (mesh.topology.dim + 2) * geometry_element(mesh).degree)
    x = _unit(physical_points(mesh, slice(owned_cells(mesh)), points).reshape(3, -1), frame)
    return total(mesh.comm, (x * weights.ravel()) @ x.T)


def _pieces(problem: Problem, frame: Mesh) -> Array:
    """The measure and the first moments of each Dirichlet condition's facets."""
    mesh, moments = problem.mesh, []
    dim = mesh.topology.dim
    corners = np.array(basix.topology(mesh.basix_cell())[dim - 1])
    for facets, _ in problem._boundary.pieces:
        cells, sides = facet_sides(mesh, facets).T
        vertices = np.take_along_axis(cell_nodes(mesh, cells), corners[sides][:, :, None], axis=1)
        edges = vertices[:, 1:dim] - vertices[:, :1]
        sizes = np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(1, 2))))
        moments.append(_unit(vertices.mean(axis=1).T, frame) @ sizes)
    return total(mesh.comm, np.array(moments))


def _unit(x: Array, frame: Mesh) -> Array:
    """A row of ones, and the coordinates in units of a mesh's bounding box."""
    low, high = bounding_box(frame)
    sides = np.maximum(high - low, 1e-6 * np.max(high - low))
    return np.vstack([np.ones(x.shape[1]), (x - low[:, None]) / sides[:, None]])


def _close(a: Array, b: Array, mesh: Mesh, if_curved: float) -> bool:
    tolerance = 1e-8 if geometry_element(mesh).degree == 1 else if_curved
    return bool(np.abs(a - b).max() <= tolerance * np.abs(b).max())
