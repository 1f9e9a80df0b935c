"""Comparison of domains and boundary parts by moments, which refinement keeps. All collective."""

import basix
import numpy as np
from dolfinx.mesh import Mesh, exterior_facet_indices
from numpy.polynomial.legendre import legvander

from ...energy.problem import Problem
from ...geometry.cells import (
    basis_gradients,
    bounding_box,
    cell_nodes,
    diameter,
    facet_rule,
    facet_sides,
    geometry_element,
    owned_cells,
    physical_points,
    quadrature,
    spanned_volumes,
)
from ...geometry.curving import gaps
from ...support.parallel import Array, largest, ranks_of, total
from .fingerprint import coordinate_error

# The relative tolerance for meshes of one polygon, which differ by rounding alone.
_STRAIGHT = 1e-8
# The relative tolerance for the volume moments of two approximations of one curved domain.
_CURVED_VOLUME = 1e-4
# The relative tolerance for their boundary moments.
_CURVED_BOUNDARY = 0.05
# Refinement moves nodes onto `shape`, which changes a moment by up to this multiple of the gap.
_PER_GAP = 30
# Low moments cannot tell symmetric shapes apart, such as a square from the same one turned.
_DEGREE = 6
# The directions of the moments, which no symmetry of a box maps to each other or to themselves.
_DIRECTIONS = np.array([[0.53, 0.31, 0.16], [-0.23, 0.48, 0.29], [0.19, -0.37, 0.44]])
# The sides of the bounding box are taken as at least this fraction of the longest.
_FLAT = 1e-6


def same_domain(mesh: Mesh, problem: Problem) -> bool:
    """Whether a mesh has the volume and boundary moments of a problem's mesh."""
    given = problem.mesh
    volumes = [_volume_moments(m, given) for m in (mesh, given)]
    boundaries = [_facet_moments(m, _boundary(m), given) for m in (mesh, given)]
    same_volume = _close(volumes, problem, _CURVED_VOLUME)
    return same_volume and _close(boundaries, problem, _CURVED_BOUNDARY)


def same_facets(placed: Problem, given: Problem, name: str) -> bool:
    """Whether each entry of "dirichlet", "normal_derivative" or "surface" has the same facets."""
    moments = []
    for problem in (placed, given):
        boundary = problem.terms.boundary
        conditions = boundary.pieces if name == "dirichlet" else boundary.slopes
        pieces = boundary.surfaces if name == "surface" else [f for f, _ in conditions]
        moments.append(np.array([_facet_moments(problem.mesh, f, given.mesh) for f in pieces]))
    return _close(moments, given, _CURVED_BOUNDARY)


def _boundary(mesh: Mesh) -> Array:
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return exterior_facet_indices(mesh.topology)


def _volume_moments(mesh: Mesh, frame: Mesh) -> Array:
    """The integrals of the monomials up to degree two, in the unit box of `frame`."""
    points, weights = quadrature(mesh, (mesh.topology.dim + 2) * geometry_element(mesh).degree)
    x = _unit(physical_points(mesh, slice(owned_cells(mesh)), points).reshape(3, -1), frame)
    x = np.vstack([np.ones(x.shape[1]), x])
    return total(ranks_of(mesh), (x * weights.ravel()) @ x.T)


def _facet_moments(mesh: Mesh, facets: Array, frame: Mesh) -> Array:
    """The integrals of Legendre polynomials along each direction, up to a constant factor."""
    cell, dim, element = mesh.basix_cell(), mesh.topology.dim - 1, geometry_element(mesh)
    cells, sides = facet_sides(mesh, facets).T
    positions, sizes = [], []
    for side, vertices in enumerate(basix.topology(cell)[dim]):
        corners, chosen = basix.geometry(cell)[vertices], cells[sides == side]
        axes = corners[1 : dim + 1] - corners[0]
        reference, weights = facet_rule(mesh, side, (_DEGREE + dim) * element.degree)
        derivatives = np.einsum("ad,dqn->qan", axes, basis_gradients(element, reference))
        nodes = cell_nodes(mesh, chosen)
        tangents = derivatives @ (nodes - nodes[:, :1])[:, None]
        sizes.append(weights * spanned_volumes(tangents))
        positions.append(physical_points(mesh, chosen, reference).reshape(3, -1))
    along = _DIRECTIONS @ (2 * _unit(np.hstack(positions), frame) - 1)
    return total(ranks_of(mesh), np.concatenate(sizes).ravel() @ legvander(along, _DEGREE))


def _unit(x: Array, frame: Mesh) -> Array:
    """Coordinates in units of a mesh's bounding box."""
    low, high = bounding_box(frame)
    sides = np.maximum(high - low, _FLAT * np.max(high - low))
    return (x - low[:, None]) / sides[:, None]


def _close(pair: list[Array], problem: Problem, if_curved: float) -> bool:
    mesh = problem.mesh
    straight = geometry_element(mesh).degree == 1
    tolerance = max(_STRAIGHT if straight else if_curved, coordinate_error(mesh))
    for group in gaps(mesh, problem.terms.boundary.shape) if problem.shape is not None else ():
        gap = largest(problem.terms.comm, np.abs(group.offsets))
        tolerance = max(tolerance, _PER_GAP * gap / diameter(mesh))
    found, wanted = pair
    return bool(np.abs(found - wanted).max(initial=0) <= tolerance * np.abs(wanted).max(initial=0))
