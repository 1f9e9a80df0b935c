"""Small meshes and polynomials for the tests of geometry/, none of which compiles a form."""

import numpy as np
from dolfinx import fem, mesh
from examples import WORLD

from dolfinx_saddles.geometry.cells import owned_cells, physical_points, quadrature

CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
SHEAR = np.array([[2.0, 0.3, -0.2], [0.0, 0.5, 0.4], [0.0, 0.0, 1.5]])


def unit_box(cell, n=3):
    options = {"ghost_mode": mesh.GhostMode.shared_facet}
    if cell == "interval":
        return mesh.create_unit_interval(WORLD, 2 * n, **options)
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(WORLD, n, n, mesh.CellType[cell], **options)
    return mesh.create_unit_cube(WORLD, n, 2, 2, mesh.CellType[cell], **options)


def sheared_box(cell):
    """The image of the unit box under the triangular matrix `SHEAR`."""
    domain = unit_box(cell)
    domain.geometry.x[:] = domain.geometry.x @ SHEAR.T
    return domain


def cubic(x):
    return 1 + x[0] ** 3 - 2 * x[0] * x[1] ** 2 + x[0] * x[1] * x[2] - x[2] ** 2


def interpolant(domain, formula, element=("Lagrange", 3)):
    u = fem.Function(fem.functionspace(domain, element))
    u.x.array[:] = formula(u.function_space.tabulate_dof_coordinates().T).T.ravel()
    return u


def assert_interpolates(u, formula):
    exact = formula(u.function_space.tabulate_dof_coordinates().T)
    np.testing.assert_allclose(u.x.array, exact.T.ravel(), atol=1e-12)


def integral(domain, formula=lambda x: 1.0, degree=8):
    points, weights = quadrature(domain, degree)
    x = physical_points(domain, slice(owned_cells(domain)), points)
    return WORLD.allreduce(np.sum(weights * formula(x)))


def centres(domain, dim=None, entities=None):
    """DOLFINx's midpoints of some entities, by default of the owned cells."""
    dim = domain.topology.dim if dim is None else dim
    entities = np.arange(owned_cells(domain), dtype=np.int32) if entities is None else entities
    domain.topology.create_connectivity(dim, domain.topology.dim)
    return mesh.compute_midpoints(domain, dim, entities)


def random_marks(domain):
    """About a third of the owned cells, the same ones on any number of ranks."""
    return np.sin(centres(domain) @ [91.7, 57.3, 33.1] + 1) > 0.5


def facets_at(domain, value, axis=0):
    dim = domain.topology.dim - 1
    return mesh.locate_entities(domain, dim, lambda x: np.isclose(x[axis], value))


def end_tags(domain):
    """The tags -4 on x = 0 and 7 on x = 1."""
    facets = np.union1d(facets_at(domain, 0), facets_at(domain, 1))
    values = np.where(np.isin(facets, facets_at(domain, 0)), -4, 7).astype(np.int32)
    return mesh.meshtags(domain, domain.topology.dim - 1, facets, values)


def assert_has_end_tags(domain, tags):
    expected = end_tags(domain)
    assert tags.values.dtype == np.int32
    np.testing.assert_array_equal(tags.indices, expected.indices)
    np.testing.assert_array_equal(tags.values, expected.values)
