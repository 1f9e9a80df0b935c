"""Functions and meshes as straight simplices with values at their corners, on rank 0."""

import functools
import itertools
import math
from dataclasses import dataclass, field, replace
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices

from ...geometry.cells import (
    facet_sides,
    geometry_element,
    is_simplex,
    owned_cells,
    physical_points,
    total_cells,
)
from ...geometry.subspaces import as_nodal
from ...support.parallel import Array, anywhere, ranks_of
from ..states import DisplayState, known_values

# By dimension: how many simplices a picture needs to look smooth.
_SMOOTH_SIMPLICES = {1: 2_000, 2: 60_000, 3: 200_000}
# Beyond this many, the cells are so small that their high-degree detail is lost anyway.
_MAX_SIMPLICES = 2_000_000
# An extent below this fraction of the longest is rounding.
_FLAT = 1e-12
# Vectors within this of length one at all nodes are drawn as a unit field.
_UNIT = 1e-9
# Beyond this many cells, each is too small for its curved edges to show.
_MAX_CURVED_CELLS = 50_000


@dataclass(frozen=True)
class Patch:
    """Simplices. Each row of `nodes` holds three coordinates and then the values there.

    Attributes:
        is_unit: Whether the values are unit vectors of three components, on a plane domain.
    """

    nodes: Array
    simplices: Array
    is_unit: bool = False

    @property
    def points(self) -> Array:
        return self.nodes[:, :3]

    @property
    def values(self) -> Array:
        return self.nodes[:, 3:]

    @property
    def scalar(self) -> Array:
        """The value of a scalar field, or the magnitude of a vector field unless that is one."""
        values = self.values
        if self.is_unit and values.shape[1] == 3:
            return values[:, 2]
        return values[:, 0] if values.shape[1] == 1 else np.hypot.reduce(values, axis=1)


@dataclass(frozen=True)
class Sample:
    """The data for drawing a state or a mesh; empty on ranks other than 0.

    Attributes:
        dim: The dimension of the cells.
        interior: The subdivided cells; without values for a mesh.
        boundary: The subdivided boundary.
        wireframe: The outlines of the cells, or in 3D of the boundary facets: (outline, point, 3).
        cells: The number of cells.
        is_subspace: Whether the field is one subspace of a mixed function.
        contact: Like `interior`, with one on the contact set of each component.
    """

    dim: int
    interior: Patch
    boundary: Patch
    wireframe: Array | None
    cells: int
    name: str = ""
    scalars: dict[str, float] = field(default_factory=dict)
    is_subspace: bool = False
    contact: Patch | None = None

    @property
    def components(self) -> int:
        return int(self.interior.values.shape[1])

    @property
    def flat(self) -> bool:
        """Whether the cells vary only in the first `dim` coordinates, and `dim` is below 3."""
        extent = np.ptp(self.interior.points, axis=0)
        return self.dim < 3 and bool(extent[self.dim :].max() <= _FLAT * extent.max())

    @property
    def is_graph(self) -> bool:
        """Whether the domain is an interval, over which a field is drawn as a graph."""
        return self.dim == 1 and self.flat

    def magnitude(self) -> "Sample":
        """A scalar field itself, or the magnitude of a vector field inside the domain."""
        nodes = np.column_stack([self.interior.points, self.interior.scalar])
        return replace(self, interior=replace(self.interior, nodes=nodes))

    def component(self, k: int) -> "Sample":
        """One component of a vector field."""
        interior, boundary = (
            replace(patch, nodes=patch.nodes[:, [0, 1, 2, 3 + k]])
            for patch in (self.interior, self.boundary)
        )
        contact = self.contact and replace(
            self.contact, nodes=self.contact.nodes[:, [0, 1, 2, 3 + k]]
        )
        return replace(
            self, interior=interior, boundary=boundary, contact=contact, name=f"{self.name}[{k}]"
        )


def sample_mesh(mesh: Mesh) -> Sample:
    """Sample a mesh without a field. Collective."""
    return _sample(mesh, None, 1, wireframe=True)


def sample_state(state: DisplayState, *, wireframe: bool, among: int) -> Sample:
    """Sample a state, not mixed, that shares a picture with `among - 1` others. Collective."""
    u = as_nodal(state.u)
    space = u.function_space
    dim, degree = space.mesh.topology.dim, space.ufl_element().degree
    simplices = total_cells(space.mesh) * (1 if is_simplex(space.mesh) else math.factorial(dim))
    smooth = (_SMOOTH_SIMPLICES[dim] / min(among, 16) / simplices) ** (1 / dim)
    most = (_MAX_SIMPLICES / min(among, 16) / simplices) ** (1 / dim)
    # Colours are blended across a simplex, so even linear functions gain from subdivision.
    parts = max(1, int(min(max(smooth, 2 * degree - 1), most, 256 // dim**2)))
    sample = _sample(space.mesh, u, parts, wireframe)
    if state.contact is not None:
        contact = _sample(space.mesh, as_nodal(state.contact), parts, wireframe=False).interior
        sample = replace(sample, contact=contact)
    if space.dofmap.bs == 3 and space.mesh.geometry.dim == dim == 2:
        misfits = np.abs(np.linalg.norm(u.x.array.reshape(-1, 3), axis=1) - 1)
        is_unit = not anywhere(ranks_of(space.mesh), ~(misfits <= _UNIT))
        sample = replace(sample, interior=replace(sample.interior, is_unit=is_unit))
    return replace(sample, name=state.name, scalars=state.scalars, is_subspace=state.is_subspace)


def _sample(mesh: Mesh, u: fem.Function | None, parts: int, wireframe: bool) -> Sample:
    dim, cells = mesh.topology.dim, np.arange(owned_cells(mesh))
    count = total_cells(mesh)
    edge_parts = 6 if geometry_element(mesh).degree > 1 and count < _MAX_CURVED_CELLS else 1
    corners = basix.geometry(mesh.basix_cell())
    mesh.topology.create_connectivity(dim - 1, dim)
    sides = facet_sides(mesh, exterior_facet_indices(mesh.topology))
    facets = [
        (sides[sides[:, 1] == side, 0], corners[vertices])
        for side, vertices in enumerate(basix.topology(mesh.basix_cell())[dim - 1])
    ]
    interior = _subdivide(mesh, u, cells, corners, dim, parts)
    if parts == 1 and (u is None or not u.function_space.ufl_element().discontinuous):
        interior = _merge_vertices(interior, mesh.geometry.dofmaps[0][cells, : len(corners)])
    boundary = [_subdivide(mesh, u, *facet, dim - 1, max(parts, edge_parts)) for facet in facets]
    outlines = None
    if wireframe:
        faces = facets if dim == 3 else [(cells, corners)]
        local = [physical_points(mesh, where, _outline(face, edge_parts)) for where, face in faces]
        outlines = np.moveaxis(np.concatenate(local, axis=1), 0, 2)
        outlines = np.concatenate(ranks_of(mesh).gather(outlines) or [outlines[:0]])
    return Sample(dim, _gather(mesh, [interior]), _gather(mesh, boundary), outlines, count)


def _subdivide(mesh: Mesh, u: Any, cells: Array, corners: Array, dim: int, parts: int) -> Patch:
    """Split the part of each cell that has these reference corners."""
    simplex = len(corners) == dim + 1
    lattice, simplices = _lattice(dim, parts, simplex)
    axes = corners[[1, 2, 3 if simplex else 4][:dim]] - corners[0]
    points = corners[0] + lattice @ axes
    columns = [physical_points(mesh, cells, points)]
    columns += [] if u is None else [known_values(u, cells, points)]
    nodes = np.moveaxis(np.concatenate(columns), 0, 2)
    starts = len(points) * np.arange(len(cells))[:, None, None]
    return Patch(nodes.reshape(-1, nodes.shape[2]), (starts + simplices).reshape(-1, dim + 1))


@functools.cache
def _lattice(dim: int, parts: int, simplex: bool) -> tuple[Array, Array]:
    """Evenly spaced points of the unit cube or simplex, and simplices that join them."""
    if dim == 0:
        return np.zeros((1, 0)), np.zeros((1, 1), int)
    # Kuhn's triangulation: each order of the axes is a path across a cube, and spans a simplex.
    steps = np.array(list(itertools.permutations(np.eye(dim, dtype=int))))
    paths = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    cubes = np.array(list(np.ndindex((parts,) * dim)))
    vertices = (cubes[:, None, None] + paths).reshape(-1, dim + 1, dim)
    if simplex:
        # The region x ≥ y ≥ z is a union of these simplices, and a shear of the unit simplex.
        vertices = -np.diff(vertices, axis=2, append=0)
        vertices = vertices[(vertices >= 0).all(axis=(1, 2))]
    # The first coordinate runs fastest, as in the numbering of a cell's vertices.
    points, numbers = np.unique(vertices.reshape(-1, dim)[:, ::-1], axis=0, return_inverse=True)
    return points[:, ::-1] / parts, numbers.reshape(-1, dim + 1)


def _merge_vertices(patch: Patch, vertices: Array) -> Patch:
    """Store each vertex of undivided cells once, which shrinks the largest samples most."""
    _, first, numbers = np.unique(vertices.ravel(), return_index=True, return_inverse=True)
    return Patch(patch.nodes[first], numbers.astype(np.int32)[patch.simplices])


def _outline(corners: Array, parts: int) -> Array:
    """Points along the closed outline of a face, or the ends of an interval."""
    if len(corners) == 2:
        return corners
    loop = corners[[0, 1, 2, 0] if len(corners) == 3 else [0, 1, 3, 2, 0]]
    stops = np.linspace(0, len(corners), parts * len(corners) + 1)
    return np.column_stack([np.interp(stops, range(len(loop)), column) for column in loop.T])


def _gather(mesh: Mesh, patches: list[Patch]) -> Patch:
    gathered = ranks_of(mesh).gather(joined(patches))
    return joined(gathered or [Patch(patches[0].nodes[:0], patches[0].simplices[:0])])


def joined(patches: list[Patch]) -> Patch:
    """Several patches as one."""
    starts = itertools.accumulate((len(patch.nodes) for patch in patches), initial=0)
    simplices = [patch.simplices + start for patch, start in zip(patches, starts, strict=False)]
    return Patch(np.concatenate([patch.nodes for patch in patches]), np.concatenate(simplices))
