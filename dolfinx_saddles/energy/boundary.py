"""Where a problem's Dirichlet, no-flux and periodic conditions act on one mesh."""

from collections.abc import Mapping, Sequence
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices
from scipy.spatial import KDTree

from ..geometry.cells import bounding_box, cell_nodes, facet_sides
from ..geometry.tags import NamedTags
from ..support.parallel import Array, anywhere, collectively, deliver, fetch, ranks_of
from .arguments import Arguments
from .dirichlet import Datum

# Points closer than this fraction of the box's side coincide.
_PERIODIC_TOLERANCE = 1e-8


class Boundary:
    """The boundary conditions on the nodes and facets of a function space.

    Attributes:
        pieces: For each Dirichlet condition, its owned facets and its datum.
        no_flux: The owned boundary facets on which some component has no other condition.
        surfaces: For each surface term, its owned facets; no facet has two.
        fixed: Whether each component of each local node has a Dirichlet value, one row a node.
        values: Those values, and zero elsewhere.
        copies: The local nodes on the upper periodic faces.
        originals: The global number of the node that each copy repeats.
    """

    def __init__(self, space: fem.FunctionSpace, arguments: Arguments) -> None:
        self.space, nodes, comm = space, space.dofmap.index_map, ranks_of(space.mesh)
        outline = _Outline(arguments)
        self.pieces = [
            (facets, Datum(field, arguments.components, arguments.parameters, comm, "dirichlet"))
            for facets, field in outline.pieces("dirichlet", outline.facets)
        ]
        located = bool(arguments.periodic) or any(datum.varies for _, datum in self.pieces)
        count = nodes.size_local + nodes.num_ghosts
        x = space.tabulate_dof_coordinates() if located else np.zeros((count, 3))
        fixed = np.zeros((nodes.size_local, arguments.components), dtype=bool)
        values, closed = (
            np.zeros(fixed.shape),
            np.zeros((len(outline.facets), arguments.components), bool),
        )
        for facets, datum in self.pieces:
            places = _owned_nodes(space, facets)
            data, held = datum(x[places].T)
            fixed[np.ix_(places, held)], values[np.ix_(places, held)] = True, data[held].T
            closed[np.isin(outline.facets, facets)] |= held
        self.no_flux = outline.facets[~closed.all(axis=1)]
        named = outline.pieces("surface", self.no_flux)
        self.surfaces = _disjoint([np.intersect1d(facets, self.no_flux) for facets, _ in named])
        if self.surfaces and not anywhere(comm, [len(facets) for facets in self.surfaces]):
            raise ValueError(
                "surface has nowhere to act: all of the boundary is fixed or periodic."
            )
        # Owners decide, since a rank that touches a facet only at a vertex cannot see it.
        self.fixed = np.concatenate([fixed, fetch(comm, fixed, nodes.ghosts)])
        self.values = np.concatenate([values, fetch(comm, values, nodes.ghosts)])
        self.copies = self.originals = np.empty(0, dtype=np.int64)
        if arguments.periodic:
            self.copies, self.originals = _pair(space, x, arguments.periodic, self.fixed)


class _Outline:
    """The owned boundary facets that are not wrapped, and those that a key names."""

    def __init__(self, arguments: Arguments) -> None:
        self._arguments, self._comm = arguments, ranks_of(arguments.mesh)
        self.facets, self._vertices = _outer_facets(arguments.mesh, arguments.periodic)

    def pieces(self, name: str, whole: Array) -> list[tuple[Array, Any]]:
        """The facets and the value of each entry of an argument; all of `whole`, for no dict."""
        given = getattr(self._arguments, name)
        if not isinstance(given, Mapping):
            return [] if given is None else [(whole, given)]
        select = {True: self._by_predicate, False: self._by_tag}
        return [(select[callable(key)](name, key), value) for key, value in given.items()]

    def _by_predicate(self, name: str, key: Any) -> Array:
        predicate = Datum(key, 1, self._arguments.parameters, self._comm, f"A predicate in {name}")
        inside = predicate(self._vertices.reshape(-1, 3).T)[0]
        chosen = self.facets[inside.reshape(self._vertices.shape[:2]).all(axis=1)]
        if not anywhere(self._comm, len(chosen)):
            raise ValueError(
                f"A predicate in {name} holds on no boundary facet. It must hold at all vertices "
                "of a facet; compare coordinates with np.isclose."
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
        if name == "surface" and anywhere(self._comm, ~np.isin(chosen, self.facets)):
            raise ValueError(f"surface names the tag {key!r}, whose facets are inner or periodic.")
        return chosen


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


def _outer_facets(mesh: Mesh, periodic: Sequence[int]) -> tuple[Array, Array]:
    """The owned boundary facets that are not wrapped, and their vertices' coordinates."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = exterior_facet_indices(mesh.topology)
    cells, sides = facet_sides(mesh, facets).T
    corners = np.array(basix.topology(mesh.basix_cell())[dim - 1])
    vertices = np.take_along_axis(cell_nodes(mesh, cells), corners[sides][:, :, None], axis=1)
    outer = np.ones(len(facets), dtype=bool)
    if periodic:
        low, high = bounding_box(mesh)
        for axis in periodic:
            for end in (low, high):
                distance = np.abs(vertices[:, :, axis] - end[axis]).max(axis=1)
                outer &= distance > _PERIODIC_TOLERANCE * (high - low)[axis]
    return facets[outer], vertices[outer]


def _pair(
    space: fem.FunctionSpace, x: Array, periodic: Sequence[int], fixed: Array
) -> tuple[Array, Array]:
    """Match the nodes on upper faces with those on lower ones, which all ranks get to see."""
    comm, nodes, axes = ranks_of(space.mesh), space.dofmap.index_map, list(periodic)
    low, high = bounding_box(space.mesh)
    unit = (x - low) / np.where(high > low, high - low, 1.0)
    upper = unit[:, axes] > 1 - _PERIODIC_TOLERANCE
    lower = unit[:, axes] < _PERIODIC_TOLERANCE
    copies = np.flatnonzero(upper.any(axis=1))
    offered = np.flatnonzero((lower.any(axis=1) & ~upper.any(axis=1))[: nodes.size_local])
    parts = comm.allgather((unit[offered], offered + nodes.local_range[0], fixed[offered]))
    places, numbers, held = (np.concatenate(part) for part in zip(*parts, strict=True))
    unit[:, axes] -= upper
    distance, nearest = KDTree(places).query(unit[copies])
    balance = comm.allreduce((upper.astype(int) - lower)[: nodes.size_local].sum(axis=0))
    with collectively(comm):
        if balance.any() or (distance > _PERIODIC_TOLERANCE).any():
            raise ValueError(
                f"periodic={tuple(axes)} needs a box whose opposite faces have matching nodes."
            )
        if (held[nearest] != fixed[copies]).any():
            raise ValueError("dirichlet holds on one periodic face, but not on the opposite one.")
    return copies, numbers[nearest]
