"""Refinement: local for simplices, uniform for other cells. Everything here is collective."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

import basix
import numpy as np
from dolfinx import mesh as meshes
from dolfinx.mesh import Mesh

from ..support.errors import UnsuitedError
from ..support.parallel import Array, anywhere, fetch, ranks_of, require_communicators
from .cells import (
    BATCH,
    affine_frames,
    cell_nodes,
    geometry_element,
    is_simplex,
    node_locations,
    owned_cells,
)
from .curving import coordinates, with_degree, with_geometry
from .functions import shared_space
from .packing import cell_numbers, global_numbers, marked_anywhere
from .partition import distributed_mesh
from .periodic import originals
from .rebalance import lacks_ghosts, rebalance, uneven
from .transfer import MeshTransfer

# An anisotropic strain that breaks ties between edge lengths: far above rounding, and far below any
# real difference.
_STRAIN = 1e-6 * np.array([[0.0, 0.13, 0.07], [0.13, 1.0, 0.29], [0.07, 0.29, 2.3]])


def refine(mesh: Mesh, marked: Array, periodic: Sequence[int] = ()) -> MeshTransfer:
    """Bisect every edge of the owned cells where `marked` is true, and rebalance.

    The opposite faces of the `periodic` axes are refined alike.
    """
    require_communicators(ranks_of(mesh))
    if geometry_element(mesh).degree > 1:
        return _refine_curved(mesh, marked, periodic)
    transfer = _refine_straight(mesh, marked, periodic)
    if ranks_of(mesh).size > 1 and (uneven(transfer.new) or lacks_ghosts(transfer.new)):
        return transfer.then(rebalance(transfer.new))
    return transfer


def _refine_curved(mesh: Mesh, marked: Array, periodic: Sequence[int]) -> MeshTransfer:
    """Refine the straight cells, as DOLFINx can, and transfer the curved geometry to them."""
    straight, element = with_degree(mesh, 1), mesh.ufl_domain().ufl_coordinate_element()
    moved = straight.cell_data(marked)[: owned_cells(straight.new)]
    split = _refine_straight(straight.new, moved, periodic)
    curved = with_geometry(split.function(straight.function(coordinates(mesh, element))))
    whole = split.then(curved)
    parents = fetch(ranks_of(mesh), straight.parents[: owned_cells(straight.new)], whole.parents)
    return MeshTransfer(mesh, curved.new, parents, whole.corners)


def _refine_straight(mesh: Mesh, marked: Array, periodic: Sequence[int]) -> MeshTransfer:
    return _bisect(mesh, marked, periodic) if is_simplex(mesh) else _split_uniformly(mesh)


def _split_uniformly(mesh: Mesh) -> MeshTransfer:
    """Split each quadrilateral or hexahedron at the nodes of a quadratic element."""
    dim, corners = mesh.topology.dim, basix.geometry(mesh.basix_cell())
    space = shared_space(mesh, ("Lagrange", 2))
    children = (corners[:, None] + corners) / 2
    distances = np.abs(children[:, :, None] - space.element.basix_element.points).sum(axis=3)
    cells = cell_numbers(space)[:, distances.argmin(axis=2)].reshape(-1, 2**dim)
    points = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]
    element = mesh.ufl_domain().ufl_coordinate_element()
    fine = distributed_mesh(ranks_of(mesh), cells, element, points[:, : mesh.geometry.dim])
    parents, which = np.divmod(np.asarray(fine.topology.original_cell_index), 2**dim)
    return MeshTransfer(mesh, fine, parents, children[which].astype(np.float32))


def _periodic_closure(mesh: Mesh, edges: Array, periodic: Sequence[int]) -> Array:
    """Close a set of marked edges under longest-edge bisection and periodic identification.

    DOLFINx splits the longest edge of every triangle that has a split one, so it adds no more.
    """
    comm, topology, dim = ranks_of(mesh), mesh.topology, mesh.topology.dim
    entries, cell = topology.index_map(1), mesh.basix_cell()
    of_cells = topology.connectivity(dim, 1).array.reshape(-1, len(basix.topology(cell)[1]))
    ends = cell_nodes(mesh, slice(None))[:, basix.topology(cell)[1]]
    numbers = global_numbers(entries)
    midpoints, lengths = np.zeros((len(numbers), 3)), np.zeros(len(numbers))
    midpoints[of_cells] = ends.mean(axis=2)
    lengths[of_cells] = np.linalg.norm(_under_strain(ends[:, :, 0] - ends[:, :, 1], mesh), axis=2)
    if (pairs := originals(mesh, midpoints, entries, periodic)) is None:
        raise UnsuitedError(
            "The opposite periodic faces have the same vertices but other edges, so they cannot "
            "be refined alike. Mesh one face as a copy of the other, or leave out tol."
        )
    numbers[pairs[0]] = pairs[1]
    sides = [links[1] for links in basix.cell.sub_entity_connectivity(cell)[2]]
    triangles = of_cells[:, sides].reshape(-1, 3)
    longest = triangles[np.arange(len(triangles)), lengths[triangles].argmax(axis=1)]
    split = np.isin(np.arange(len(numbers)), edges)
    while True:
        before = split.copy()
        while not split[forced := longest[split[triangles].any(axis=1)]].all():
            split[forced] = True
        split = marked_anywhere(comm, entries.size_local, numbers[split], numbers)
        if not anywhere(comm, split != before):
            return np.flatnonzero(split).astype(np.int32)


def _under_strain(x: Array, mesh: Mesh) -> Array:
    dim = mesh.geometry.dim
    return x + x[..., :dim] @ np.pad(_STRAIN[:dim, :dim], ((0, 0), (0, 3 - dim)))


def _bisect(mesh: Mesh, marked: Array, periodic: Sequence[int]) -> MeshTransfer:
    dim = mesh.topology.dim
    edges = np.flatnonzero(marked).astype(np.int32)
    if dim > 1:
        mesh.topology.create_connectivity(dim, 1)
        edges = meshes.compute_incident_entities(mesh.topology, edges, dim, 1)
        edges = _periodic_closure(mesh, edges, periodic) if periodic else edges
    # On one rank, DOLFINx's default partitioner leaks a communicator with each mesh.
    options = {"partitioner": None} if ranks_of(mesh).size == 1 else {}
    # Where every cell is marked, the result is to be DOLFINx's own uniform refinement.
    local = periodic or anywhere(ranks_of(mesh), marked == 0)
    with _strained(mesh) if local else nullcontext():
        fine, parents, _ = meshes.refine(mesh, edges, **options)
        frames = affine_frames(mesh)
    # DOLFINx lists the parents in the order in which it made the cells, not the order they have.
    comm, first = ranks_of(mesh), mesh.topology.index_map(dim).local_range[0]
    made = np.asarray(fine.topology.original_cell_index)
    parents = fetch(comm, parents.astype(np.int64) + first, made)
    frames = fetch(comm, frames, parents)
    corners = np.empty((len(parents), dim + 1, dim), dtype=np.float32)
    for start in range(0, len(parents), BATCH):
        part = slice(start, start + BATCH)
        offsets = cell_nodes(fine, part) - frames[part, :1]
        # A child's vertices lie at exact multiples of a half in its parent's reference cell.
        corners[part] = np.rint(2 * offsets @ frames[part, 1:].swapaxes(1, 2)) / 2
    _unstrain(mesh, fine, parents, corners)
    return MeshTransfer(mesh, fine, parents, corners)


def _unstrain(coarse: Mesh, fine: Mesh, parents: Array, corners: Array) -> None:
    """Recompute the fine mesh's vertices from the unstrained vertices of their parents."""
    cells, local = node_locations(fine.geometry.dofmaps[0], len(fine.geometry.x))
    inside = corners[cells, local].astype(float)
    weights = np.column_stack([1 - inside.sum(axis=1), inside])
    vertices = cell_nodes(coarse, slice(owned_cells(coarse)))
    vertices = fetch(ranks_of(coarse), vertices, parents[cells])
    fine.geometry.x[:] = np.einsum("nv,nvx->nx", weights, vertices)


@contextmanager
def _strained(mesh: Mesh) -> Iterator[None]:
    """Apply `_STRAIN` to the mesh within the block.

    DOLFINx compares edge lengths, which tie in a regular mesh. Rounding, and thus the unit of
    length, would break the ties; under the strain the edges' directions do.
    """
    x = mesh.geometry.x
    original = x.copy()
    x[:] = _under_strain(original, mesh)
    try:
        yield
    finally:
        x[:] = original
