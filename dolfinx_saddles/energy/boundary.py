"""Where a problem's Dirichlet, no-flux and periodic conditions act on one mesh."""

from collections.abc import Mapping, Sequence
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices
from scipy.spatial import KDTree

from ..geometry.cells import bounding_box, cell_nodes, facet_sides
from ..geometry.fields import Field, field_values, varies
from ..geometry.tags import NamedTags
from ..support.parallel import Array, anywhere, collectively, deliver, fetch, ranks_of

# Points closer than this fraction of the box's side coincide.
_PERIODIC_TOLERANCE = 1e-8


class Boundary:
    """The boundary conditions on the nodes and facets of a function space.

    Attributes:
        pieces: For each Dirichlet condition, its owned facets and its field.
        no_flux: The owned boundary facets with no other condition.
        fixed: Whether each local node has a Dirichlet value.
        values: Those values, and zero elsewhere, one row a node.
        copies: The local nodes on the upper periodic faces.
        originals: The global number of the node that each copy repeats.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        dirichlet: Any,
        periodic: Sequence[int],
        tags: MeshTags | None,
    ) -> None:
        mesh, nodes = space.mesh, space.dofmap.index_map
        self.space = space
        facets, vertices = _outer_facets(mesh, periodic)
        self.pieces: list[tuple[Array, Field]] = []
        if isinstance(dirichlet, Mapping):
            for key, field in dirichlet.items():
                self.pieces.append((_select(mesh, key, facets, vertices, tags), field))
        elif dirichlet is not None:
            self.pieces.append((facets, dirichlet))
        self.no_flux = facets
        comm, components = ranks_of(mesh), space.dofmap.bs
        located = bool(periodic) or any(varies(field) for _, field in self.pieces)
        count = nodes.size_local + nodes.num_ghosts
        x = space.tabulate_dof_coordinates() if located else np.zeros((count, 3))
        fixed = np.zeros(nodes.size_local, dtype=bool)
        values = np.zeros((nodes.size_local, components))
        for piece, field in self.pieces:
            self.no_flux = np.setdiff1d(self.no_flux, piece)
            held = _owned_nodes(space, piece)
            fixed[held] = True
            values[held] = field_values(field, x[held].T, components, comm, "dirichlet").T
        # Owners decide, since a rank that touches a facet only at a vertex cannot see it.
        self.fixed = np.concatenate([fixed, fetch(comm, fixed, nodes.ghosts)])
        self.values = np.concatenate([values, fetch(comm, values, nodes.ghosts)])
        self.copies = self.originals = np.empty(0, dtype=np.int64)
        if periodic:
            self.copies, self.originals = _pair(space, x, periodic, self.fixed)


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


def _select(mesh: Mesh, key: Any, facets: Array, vertices: Array, tags: MeshTags | None) -> Array:
    """The facets that a key of `dirichlet` names."""
    if callable(key):
        points = vertices.reshape(-1, 3).T
        inside = field_values(key, points, 1, ranks_of(mesh), "A predicate in dirichlet")
        chosen = facets[inside.reshape(vertices.shape[:2]).all(axis=1)]
        if not anywhere(ranks_of(mesh), len(chosen)):
            raise ValueError(
                "A predicate in dirichlet holds on no boundary facet. It must hold at all vertices "
                "of a facet; compare coordinates with np.isclose."
            )
        return chosen
    if tags is None:
        raise ValueError(f"dirichlet names the facet tag {key!r}, but there are no facet_tags.")
    names = getattr(tags, "names", {})
    owned = tags.indices < mesh.topology.index_map(tags.dim).size_local
    chosen = np.intersect1d(tags.indices[owned], NamedTags(tags, names).find(key))
    if not anywhere(ranks_of(mesh), len(chosen)):
        present = set().union(*ranks_of(mesh).allgather(set(tags.values[owned].tolist())))
        raise ValueError(
            f"dirichlet names the unknown facet tag {key!r}; facet_tags has "
            f"{sorted(present) + sorted(names)}."
        )
    return chosen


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
