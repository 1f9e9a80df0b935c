"""Binding saved states to the user's problem, after checking that it is theirs. All collective."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from ...energy.problem import Problem, moved, transferred, with_parameters
from ...energy.variational.terms import FormTerms
from ...geometry.cells import (
    cell_dofs,
    diameter,
    geometry_element,
    owned_cells,
    physical_points,
    values_in_cells,
)
from ...geometry.curving import displacement
from ...geometry.fields import field_values, interpolate
from ...geometry.functions import from_cell_dofs, new_function
from ...geometry.nesting import nested_transfer
from ...geometry.series import attach_series, series_of
from ...support.parallel import anywhere, largest, ranks_of
from .container import Entry
from .domains import same_domain, same_facets
from .elements import same_element
from .fingerprint import agree, coordinate_error, fingerprint, inner_points, settings
from .matching import MeshMatch, match

# A parameter function and its transfer to a refined mesh agree to this relative tolerance.
_SAME_PARAMETER = 1e-9
# A `shape` that projects iteratively may miss by this fraction of the domain's diameter.
_ON_THE_SHAPE = 1e-6
_MISMATCHES = {
    "dirichlet_nodes": "dirichlet applies to another part of the boundary",
    "dirichlet_components": "dirichlet fixes other components",
    "normal_derivative": "normal_derivative differs",
    "surface": "the surface term differs",
    "constraints": "a constraint differs in its density or its value",
    "dirichlet_values": "the dirichlet values differ",
    "diffusion": "the diffusion differs",
    "energy": "the energy differs in its potential, parameters or reaction",
    "bounds": "the bounds differ",
    "mass": "the mass form differs",
}
_OF_A_FORM = {
    "dirichlet_nodes": "bcs fix other dofs",
    "dirichlet_values": "bcs have other values",
    "energy": "the energy differs in its form, or in a Constant, a Function or a tag",
}


class StoredProblem(NamedTuple):
    """What a file keeps of a problem; `state` is the function at which `fingerprint` was taken."""

    settings: Entry
    fingerprint: Entry
    state: fem.Function
    parameters: dict[str, fem.Function]
    tags: MeshTags | None

    @classmethod
    def of(cls, problem: Problem, state: fem.Function) -> Self:
        """Take a problem's fingerprint at a state."""
        functions = problem.data.parameter_functions
        # The file holds no ghost values, so stale ones would give sums that no load can repeat.
        for function in (state, *functions.values()):
            function.x.scatter_forward()
        sums = fingerprint(problem, state)
        return cls(settings(problem), sums, state, functions, problem.facet_tags)


class ProblemBinding:
    """Checks the user's problem against a file, and moves functions onto its mesh if equal."""

    def __init__(self, problem: Problem, path: Path) -> None:
        self._problem, self._path = problem, path
        self._matches: dict[int, MeshMatch | None] = {}
        self._bound: dict[int, Problem] = {}

    def at(self, scalars: Mapping[str, float]) -> "ProblemBinding":
        """The binding of the user's problem at other parameter values, such as a flow's time."""
        if missing := scalars.keys() - self._problem.parameters.keys():
            raise self._mismatch(f"it had the parameter {missing.pop()}")
        twin = ProblemBinding(with_parameters(self._problem, scalars), self._path)
        twin._matches = self._matches
        return twin

    def problem(
        self, stored: StoredProblem | None, u: fem.Function, *, check_reaction: bool = False
    ) -> Problem:
        """The user's problem on the mesh of `u`; a `ValueError` if it is not the stored one.

        Args:
            check_reaction: Whether the split into reaction and potential must agree too.
        """
        if stored is None:
            raise ValueError(
                f"A state in '{self._path}' was saved with no problem, so none can be checked "
                "against it. Load the file without one."
            )
        if id(stored) in self._bound:
            return self._bound[id(stored)]
        current = settings(self._problem)
        if ("dual" in stored.settings) != ("dual" in current):
            raise self._mismatch("only one of the two was made by from_form")
        optional = "dual", "bounds", "unit_length", "long_range"
        for name in ("degree", "components", "periodic", "mean", "constraints", *optional):
            if (old := stored.settings.get(name)) != current.get(name):
                raise self._mismatch(f"{name} was {old}, and is now {current.get(name)}")
        mesh = u.function_space.mesh
        bound = self._problem if self._match(u) else self._on_saved_mesh(stored, mesh)
        found = StoredProblem.of(bound, self.function(stored.state, bound)).fingerprint
        reaction = {"reaction": "a SAV flow depends on its reaction term"} if check_reaction else {}
        parts = _MISMATCHES | reaction | (_OF_A_FORM if "dual" in current else {})
        changes = {
            name: f"{name} was {old}, and is now {new}"
            for name, old in stored.settings["numbers"].items()
            if None not in (old, new := current["numbers"].get(name)) and old != new
        }
        noise = coordinate_error(bound.mesh)
        for part, cause in parts.items():
            if not agree(stored.fingerprint.get(part, []), found.get(part, []), noise):
                raise self._mismatch("; ".join([cause, *changes.values()]))
        # The zero state gives no scale for the probes, so the parameters are compared directly.
        parameters = [text for name, text in changes.items() if name.startswith("parameter")]
        if parameters and not anywhere(bound.data.comm, stored.state.x.array):
            raise self._mismatch("; ".join(parameters))
        self._bound[id(stored)] = bound
        return bound

    def function(self, u: fem.Function, bound: Problem | None = None) -> fem.Function:
        """`u` in the space of the user's or the `bound` problem, if either has its mesh."""
        if (same := self._match(u)) is not None:
            new = same.function(u, self._problem.function_space)
        elif bound is not None and bound.mesh is u.function_space.mesh:
            new = from_cell_dofs(bound.function_space, cell_dofs(u, slice(None)), u.name)
        else:
            return u
        return attach_series(new, series_of(u))

    def is_on(self, mesh: Mesh) -> bool:
        """Whether a mesh is that of the user's problem, in any partition and numbering."""
        return self._mesh_match(mesh) is not None

    def _match(self, u: fem.Function) -> MeshMatch | None:
        same = self._mesh_match(u.function_space.mesh)
        if not same_element(u.ufl_element(), self._problem.function_space.ufl_element()):
            raise self._mismatch("the element, the degree or the number of components differs")
        return same

    def _mesh_match(self, mesh: Mesh) -> MeshMatch | None:
        given = self._problem.mesh
        if id(mesh) not in self._matches:
            if _describe_cells(mesh) != _describe_cells(given):
                raise self._mismatch(
                    f"the mesh had {_describe_cells(mesh)}, and now has {_describe_cells(given)}"
                )
            same = match(mesh, given)
            if same is None and not same_domain(mesh, self._problem):
                raise self._mismatch("the mesh covers another domain")
            self._matches[id(mesh)] = same
        return self._matches[id(mesh)]

    def _on_saved_mesh(self, stored: StoredProblem, mesh: Mesh) -> Problem:
        given, parameters = self._problem, {}
        if isinstance(given.data, FormTerms):
            try:
                given.data.require_refinable()
                return transferred(given, nested_transfer(given.mesh, mesh))
            except ValueError:
                raise self._mismatch("the saved mesh is no refinement of the given one") from None
        for name, value in given.data.parameter_functions.items():
            parameters[name] = _parameter(value, stored.parameters.get(name), mesh, name)
        try:
            bound = moved(given, mesh, parameters, stored.tags)
        except ValueError as error:
            raise self._mismatch(f"on the saved mesh, {str(error).rstrip('.')}") from None
        off = largest(bound.terms.comm, displacement(mesh, bound.terms.boundary.shape))
        if off > _ON_THE_SHAPE * diameter(mesh):
            raise self._mismatch("the saved mesh has another shape")
        # The saved tags have taken the place of the given ones, which the fingerprint cannot see.
        for name in ("dirichlet", "normal_derivative", "surface"):
            keys = getattr(given, name)
            tagged = isinstance(keys, Mapping) and not all(map(callable, keys))
            if tagged and not same_facets(bound, given, name):
                raise self._mismatch(f"the facet tags of {name} mark another part of the boundary")
        return bound

    def _mismatch(self, cause: str) -> ValueError:
        return ValueError(
            f"'{self._path}' was saved for a different problem: {cause}. Give the problem that it "
            "was saved with, or load it with none and use the result as a guess or initial field."
        )


def _describe_cells(mesh: Mesh) -> str:
    element = geometry_element(mesh)
    text = f"{mesh.topology.cell_name()} cells of order {element.degree} in {mesh.geometry.dim}D"
    return text + (f" ({element.lagrange_variant.name})" if element.degree > 2 else "")


def _parameter(
    given: fem.Function, saved: fem.Function | None, mesh: Mesh, name: str
) -> fem.Function:
    """Move a parameter to a saved mesh; an equal saved one is preferred, for its exact jumps."""
    space = fem.functionspace(mesh, given.ufl_element())
    if saved is not None and same_element(saved.ufl_element(), given.ufl_element()):
        comm, owned, points = ranks_of(mesh), slice(owned_cells(mesh)), inner_points(mesh)
        x = physical_points(mesh, owned, points).reshape(3, -1)
        new = field_values(given, x, space.dofmap.bs, comm, name)
        gap = np.abs(new - values_in_cells(saved, owned, points).reshape(new.shape))
        if largest(comm, gap) <= _SAME_PARAMETER * largest(comm, np.abs(new)):
            return saved
    new = new_function(space, given.name)
    new.x.array[:] = interpolate(given, space, name)
    return new
