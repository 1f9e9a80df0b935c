"""Where a problem's Dirichlet, no-flux and periodic conditions act on one mesh."""

from collections.abc import Mapping, Sequence
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices

from ..geometry.cells import cell_nodes, facet_sides, owned_cells, physical_points
from ..geometry.curving import ShapePart
from ..geometry.periodic import in_unit_box, on_faces, originals
from ..geometry.tags import NamedTags
from ..support.errors import warn
from ..support.parallel import Array, anywhere, deliver, fetch, ranks_of
from .arguments import Arguments
from .dirichlet import BoundaryField, Projection
from .nodal import NodalConditions

_FIX_BY_TAGS = (
    "To fix u on an interior line or surface, tag its facets: with d = mesh.topology.dim - 1 and "
    "facets = dolfinx.mesh.locate_entities(mesh, d, predicate), give "
    "facet_tags=dolfinx.mesh.meshtags(mesh, d, facets, 1) and dirichlet={1: value}. In place of a "
    "single vertex, or a line in 3D, tag the facets that touch it."
)


class Boundary:
    """The boundary conditions on the nodes and facets of a function space.

    Args:
        moved: Whether this is not the user's mesh. Data of unit length then fall short between
            the nodes at which they were given.

    Attributes:
        pieces: For each Dirichlet condition, its owned facets and its data.
        slopes: Likewise for each condition of `normal_derivative`.
        exterior: The owned boundary facets that are not periodic.
        no_flux: The owned boundary facets on which some component has the natural condition.
        surfaces: For each surface term, its owned facets; these sets are disjoint.
        wrapped: The owned facets on periodic faces.
        shape: The pieces of the boundary whose exact geometry `Problem.shape` gives.
        fixed: Whether each component of each local node has a Dirichlet value, one row a node.
        values: The Dirichlet values, and zero elsewhere.
        copies: The local nodes on the upper periodic faces.
        originals: The global index of the node with which each of them is identified.
    """

    def __init__(
        self, space: fem.FunctionSpace, arguments: Arguments, *, moved: bool = False
    ) -> None:
        self.space, nodes, comm = space, space.dofmap.index_map, ranks_of(space.mesh)
        exterior = BoundaryFacets(arguments)
        m, parameters = arguments.components, arguments.parameters
        self.pieces = [
            (facets, BoundaryField(field, m, parameters, comm, "dirichlet"))
            for facets, field in exterior.pieces("dirichlet", exterior.facets)
        ]
        self.slopes = [
            (facets, BoundaryField(field, m, parameters, comm, "normal_derivative"))
            for facets, field in exterior.pieces("normal_derivative", exterior.facets)
        ]
        self.exterior = exterior.facets
        located = bool(arguments.periodic) or any(field.varies for _, field in self.pieces)
        count = nodes.size_local + nodes.num_ghosts
        x = space.tabulate_dof_coordinates() if located else np.zeros((count, 3))
        fixed, values = np.zeros((nodes.size_local, m), bool), np.zeros((nodes.size_local, m))
        prescribed_on = np.zeros((len(exterior.facets), m), bool)
        for facets, field in self.pieces:
            rows = _owned_nodes(space, facets)
            data, prescribed = field(x[rows].T)
            block = np.ix_(rows, prescribed)
            fixed[block], values[block] = True, data[prescribed].T
            prescribed_on[np.isin(exterior.facets, facets)] |= prescribed
        self.wrapped, self.shape = exterior.wrapped, exterior.shape()
        self.no_flux = exterior.facets[~prescribed_on.all(axis=1)]
        named = exterior.pieces("surface", self.no_flux)
        self.surfaces = _disjoint([np.intersect1d(facets, self.no_flux) for facets, _ in named])
        if self.surfaces and not anywhere(comm, [len(facets) for facets in self.surfaces]):
            raise ValueError(
                "surface has nowhere to act: all of the boundary is fixed or periodic."
            )
        # Owners decide, since a rank that touches a facet only at a vertex cannot see it.
        self.fixed = np.concatenate([fixed, fetch(comm, fixed, nodes.ghosts)])
        self.values = np.concatenate([values, fetch(comm, values, nodes.ghosts)])
        if arguments.unit_length:
            nodal = NodalConditions.read(None, True, space)
            given = space, self.fixed.ravel(), self.values.ravel()
            if not moved:
                nodal.require_unit_data(*given)
            self.values = nodal.normalised(*given).reshape(-1, m)
        self.copies = self.originals = np.empty(0, dtype=np.int64)
        if arguments.periodic:
            self.copies, self.originals = _pair(space, x, arguments.periodic, self.fixed)

    def prescribed(self, pieces: list[tuple[Array, BoundaryField]]) -> Array:
        """Whether `pieces` or `slopes` prescribe each component on each `exterior` facet."""
        mesh, found = self.space.mesh, np.zeros((len(self.exterior), self.fixed.shape[1]), bool)
        for facets, field in pieces:
            mask = field(facet_vertices(mesh, facets)[:, 0].T)[1]
            found[np.isin(self.exterior, facets)] |= mask
        return found


class BoundaryFacets:
    """The owned exterior facets, periodic or not, and their selection by tags or predicates."""

    def __init__(self, arguments: Arguments) -> None:
        self._arguments, self._comm = arguments, ranks_of(arguments.mesh)
        mesh = arguments.mesh
        mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
        facets = exterior_facet_indices(mesh.topology)
        vertices, wrapped = facet_vertices(mesh, facets), np.zeros(len(facets), dtype=bool)
        if arguments.periodic:
            lower, upper = on_faces(in_unit_box(mesh, vertices), arguments.periodic)
            wrapped = (lower.all(axis=1) | upper.all(axis=1)).any(axis=1)
        self.facets, self.wrapped = facets[~wrapped], facets[wrapped]
        self._vertices = vertices[~wrapped]

    def shape(self) -> list[ShapePart]:
        """The pieces of `Problem.shape`; on a surface mesh, one callable covers all cells."""
        given, mesh = self._arguments, self._arguments.mesh
        whole = mesh.topology.dim < mesh.geometry.dim and not isinstance(given.shape, Mapping)
        bound = given.parameters, mesh.geometry.dim, self._comm
        pieces = self.pieces("shape", self.facets)
        return [ShapePart(None if whole else facets, Projection(f, *bound)) for facets, f in pieces]

    def pieces(self, name: str, whole: Array) -> list[tuple[Array, Any]]:
        """The (facets, value) pairs of an argument; one that is no dict applies to `whole`."""
        given = getattr(self._arguments, name)
        if not isinstance(given, Mapping):
            return [] if given is None else [(whole, given)]
        select = {True: self._by_predicate, False: self._by_tag}
        return [(select[callable(key)](name, key), value) for key, value in given.items()]

    def _by_predicate(self, name: str, key: Any) -> Array:
        parameters = self._arguments.parameters
        predicate = BoundaryField(key, 1, parameters, self._comm, f"A predicate in {name}")
        inside = predicate(self._vertices.reshape(-1, 3).T)[0]
        chosen = self.facets[inside.reshape(self._vertices.shape[:2]).all(axis=1)]
        if not anywhere(self._comm, len(chosen)):
            remedy = f" {_FIX_BY_TAGS}" if name == "dirichlet" else ""
            raise ValueError(
                f"A predicate in {name} holds on no boundary facet. It must hold at all vertices "
                f"of a facet; compare coordinates with np.isclose.{remedy}"
            )
        return chosen

    def _by_tag(self, name: str, key: Any) -> Array:
        if (tags := self._arguments.facet_tags) is None:
            raise ValueError(f"{name} names the facet tag {key!r}, but there are no facet_tags.")
        names = getattr(tags, "names", {})
        owned = tags.indices < self._arguments.mesh.topology.index_map(tags.dim).size_local
        chosen = np.intersect1d(tags.indices[owned], NamedTags(tags, names).find(key))
        if not anywhere(self._comm, len(chosen)):
            present = set().union(*self._comm.allgather(set(tags.values[owned].tolist())))
            raise ValueError(
                f"{name} names the unknown facet tag {key!r}; facet_tags has "
                f"{sorted(present) + sorted(names)}."
            )
        if name != "dirichlet" and anywhere(self._comm, ~np.isin(chosen, self.facets)):
            raise ValueError(f"{name} names the tag {key!r}, whose facets are inner or periodic.")
        return chosen


def warn_of_free_vertices(boundary: Boundary, arguments: Arguments) -> None:
    """Warn if a Dirichlet predicate selects vertices that no condition fixes. Collective."""
    keys = arguments.dirichlet if isinstance(arguments.dirichlet, Mapping) else ()
    comm = ranks_of(arguments.mesh)
    for key in filter(callable, keys):
        predicate = BoundaryField(key, 1, arguments.parameters, comm, "A predicate in dirichlet")
        # The predicate was written for the boundary, and may divide by zero inside.
        with np.errstate(all="ignore"):
            points = _free_vertices(boundary, predicate)
        if examples := [x for own in comm.allgather(sorted(points.tolist())[:1]) for x in own]:
            place = ", ".join(f"{x:.6g}" for x in min(examples)[: arguments.mesh.geometry.dim])
            warn(
                "A predicate in dirichlet fixes only boundary facets, but also selects an "
                f"interior line or surface, or a single vertex, as at x = ({place}). That stays "
                f"free. {_FIX_BY_TAGS}"
            )
            return


def _free_vertices(boundary: Boundary, predicate: BoundaryField) -> Array:
    """The coordinates of the free vertices at which a predicate is true, but not in a cell.

    A predicate that is also true a quarter of the way to a cell's centre describes a region, such
    as x < 0.5, and thereby a part of the boundary.
    """
    mesh, nodes = boundary.space.mesh, boundary.space.dofmap.index_map
    comm, corners, owned = ranks_of(mesh), basix.geometry(mesh.basix_cell()), owned_cells(mesh)
    # A Lagrange element numbers the nodes at its vertices first.
    vertices = boundary.space.dofmap.list[:owned, : len(corners)]
    x = np.zeros((len(boundary.fixed), 3))
    x[vertices] = cell_nodes(mesh, slice(owned))[:, : len(corners)]
    picked = np.zeros(len(x), dtype=bool)
    picked[vertices] = True
    picked &= ~boundary.fixed.any(axis=1)
    picked[picked] = predicate(x[picked].T)[0][0] != 0

    cells = np.flatnonzero(picked[vertices].any(axis=1))
    probes = physical_points(mesh, cells, (3 * corners + corners.mean(axis=0)) / 4)
    inside = predicate(probes.reshape(3, -1))[0].reshape(-1, len(corners)) != 0
    numbers = nodes.local_to_global(vertices[cells][inside])
    in_region = np.zeros(nodes.size_local, dtype=bool)
    in_region[deliver(comm, nodes.size_local, numbers, numbers)[0]] = True
    return x[picked & ~np.append(in_region, fetch(comm, in_region, nodes.ghosts))]


def _disjoint(pieces: list[Array]) -> list[Array]:
    """Each set of facets without those of the later ones."""
    later = [np.concatenate([facets[:0], *pieces[i + 1 :]]) for i, facets in enumerate(pieces)]
    return [np.setdiff1d(facets, rest) for facets, rest in zip(pieces, later, strict=True)]


def _owned_nodes(space: fem.FunctionSpace, facets: Array) -> Array:
    """This rank's own nodes among those on any rank's facets."""
    mesh, nodes = space.mesh, space.dofmap.index_map
    seen = fem.locate_dofs_topological(space, mesh.topology.dim - 1, facets, remote=False)
    numbers = nodes.local_to_global(seen)
    return np.unique(deliver(ranks_of(mesh), nodes.size_local, numbers, numbers)[0])


def facet_vertices(mesh: Mesh, facets: Array) -> Array:
    """The coordinates of the vertices of some facets, with shape (facet, vertex, 3)."""
    cells, sides = facet_sides(mesh, facets).T
    corners = np.array(basix.topology(mesh.basix_cell())[mesh.topology.dim - 1])
    return np.take_along_axis(cell_nodes(mesh, cells), corners[sides][:, :, None], axis=1)


def _pair(
    space: fem.FunctionSpace, x: Array, periodic: Sequence[int], fixed: Array
) -> tuple[Array, Array]:
    """The nodes on upper periodic faces, and the global indices of their partners on lower ones."""
    comm, nodes = ranks_of(space.mesh), space.dofmap.index_map
    if (pairs := originals(space.mesh, x, nodes, periodic)) is None:
        raise ValueError(
            f"periodic={tuple(periodic)} needs a box whose opposite faces have matching nodes."
        )
    if anywhere(comm, fetch(comm, fixed[: nodes.size_local], pairs[1]) != fixed[pairs[0]]):
        raise ValueError("dirichlet holds on one periodic face, but not on the opposite one.")
    return pairs
