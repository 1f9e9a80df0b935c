"""A problem's boundary facets and conditions, replicated on every rank. All is collective."""

from functools import cached_property

import basix
import numpy as np
import scipy.spatial

from ..energy.boundary import facet_vertices
from ..energy.problem import Problem
from ..geometry.cells import bounding_box, cell_nodes, dual_basis, geometry_element, owned_cells
from ..support.parallel import Array, gathered

# A straight facet longer than this fraction of the domain is a side of a polygon, and not a chord
# of a smooth boundary: a disc needs about a dozen.
_CHORD = 0.3
# A vertex within this fraction of the domain from a periodic face lies on it.
_ON_A_FACE = 1e-8


class Domain:
    """The facets that are not periodic and lie on the boundary or have Dirichlet data.

    Attributes:
        middle: The centre of the bounding box, with three coordinates.
        sides: The lengths of its sides; `size` is the longest.
        vertices: The facets' vertices, with shape (facet, vertex, 3).
        in_piece: Whether each facet belongs to each Dirichlet condition, one row a condition.
        in_slope: Likewise for the conditions of `normal_derivative`.
        surface: The index of each facet's surface term, or -1.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, mesh, boundary = problem, problem.mesh, problem.terms.boundary
        low, high = bounding_box(mesh)
        self.middle, self.sides, self.size = (low + high) / 2, high - low, float((high - low).max())
        pieces = [facets for facets, _ in boundary.pieces]
        facets = np.unique(np.concatenate([boundary.no_flux, *pieces])).astype(np.int32)
        vertices = facet_vertices(mesh, facets)
        slopes = [facets for facets, _ in boundary.slopes]
        members = np.array([np.isin(facets, own) for own in (facets, *pieces, *slopes)]).T
        surface = np.full(len(facets), -1)
        for number, own in enumerate(boundary.surfaces):
            surface[np.isin(facets, own)] = number
        local = vertices, members, surface
        self.vertices, members, self.surface = (gathered(problem.terms.comm, a) for a in local)
        self.in_piece, self.in_slope = np.split(members.T[1:], [len(pieces)])

    @cached_property
    def midpoints(self) -> Array:
        """The midpoints of the facets, with shape (3, n)."""
        return self.vertices.mean(axis=1).T

    def nearest_facets(self, points: Array) -> Array | None:
        """The facet at each point of shape (3, n); `None` if a point is off the boundary."""
        distances, facets = self._tree.query(points.T)
        allowed = _diameters(self.vertices)[facets] + _ON_A_FACE * self.size
        return facets if (distances <= allowed).all() else None

    def dirichlet_values(self, facets: Array, points: Array) -> Array:
        """The data at a point of each facet, with shape (components, n); NaN where u is free."""
        return self._data(self._problem.terms.boundary.pieces, self.in_piece, facets, points)

    def slope_values(self, facets: Array, points: Array) -> Array:
        """`dirichlet_values`, for the prescribed normal derivatives."""
        return self._data(self._problem.terms.boundary.slopes, self.in_slope, facets, points)

    @cached_property
    def normal_spaces(self) -> Array:
        """For each facet, the projection onto its normals, with shape (facet, 3, 3)."""
        edges = self.vertices[:, 1:3] - self.vertices[:, :1]
        return np.eye(3) - np.einsum("nex,ney->nxy", edges, dual_basis(edges))

    def _data(self, pieces: list, membership: Array, facets: Array, points: Array) -> Array:
        values = np.full((self._problem.components, len(facets)), np.nan)
        for (_, field), members in zip(pieces, membership, strict=True):
            data, prescribed = field(points[:, members[facets]])
            values[np.ix_(prescribed, members[facets])] = data[prescribed]
        return values

    def tangency_conditions(self) -> list[tuple[Array, Array]]:
        """Where a rigid motion of the domain into itself must be tangent, and to what.

        Such a motion slides the boundary along itself, a surface mesh along itself, and the edge of
        each boundary condition along itself. A chord of a circle or sphere is parallel to it at the
        chord's circumcentre, so a mesh that is inscribed in one meets the conditions exactly.

        Returns:
            Pairs of points, shape (n, 3), and projections onto the normal spaces, shape (n, 3, 3).
        """
        problem, mesh = self._problem, self._problem.mesh
        groups = [self.vertices]
        if mesh.topology.dim < mesh.geometry.dim:
            corners = cell_nodes(mesh, slice(owned_cells(mesh)))
            groups.append(gathered(problem.terms.comm, corners[:, : mesh.topology.dim + 1]))
        if mesh.topology.dim > 1:
            surfaces = [self.surface == i for i in range(len(problem.terms.density.surfaces))]
            parts = *self.in_piece, *self.in_slope, *surfaces
            groups += [self._edge_of(self.vertices[own]) for own in parts]
        curved = problem.shape is not None or geometry_element(mesh).degree > 1
        conditions = []
        for simplices in (group[:, :3] for group in groups if len(group)):
            edges = simplices[:, 1:] - simplices[:, :1]
            duals = dual_basis(edges)
            normals = np.eye(3) - np.einsum("nex,ney->nxy", edges, duals)
            centres = simplices[:, 0] + np.einsum("ne,nex->nx", (edges**2).sum(axis=2) / 2, duals)
            conditions.append((centres, normals))
            if not curved and (flat := _diameters(simplices) > _CHORD * self.size).any():
                conditions += [(corner, normals[flat]) for corner in simplices[flat].swapaxes(0, 1)]
        return conditions

    @cached_property
    def _tree(self) -> scipy.spatial.KDTree:
        return scipy.spatial.KDTree(self.midpoints.T)

    def _edge_of(self, facets: Array) -> Array:
        """The ridges that bound a set of facets, except those on periodic faces."""
        cell = {2: "interval", 3: "triangle", 4: "quadrilateral"}[facets.shape[1]]
        local = basix.topology(basix.CellType[cell])[-2]
        points, numbers = np.unique(facets.reshape(-1, 3), axis=0, return_inverse=True)
        ridges = np.sort(numbers.reshape(facets.shape[:2])[:, local].reshape(-1, len(local[0])))
        ridges, counts = np.unique(ridges, axis=0, return_counts=True)
        edge = points[ridges[counts == 1]]
        on_a_face = np.abs(edge - self.middle) > self.sides / 2 - _ON_A_FACE * self.size
        return edge[~on_a_face.all(axis=1)[:, list(self._problem.periodic)].any(axis=1)]


def _diameters(simplices: Array) -> Array:
    return np.linalg.norm(simplices[:, :, None] - simplices[:, None], axis=3).max(axis=(1, 2))
