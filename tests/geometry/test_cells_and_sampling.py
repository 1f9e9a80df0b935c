"""Quadrature, gradients and point evaluation, against polynomials in closed form."""

import basix
import numpy as np
import pytest
from dolfinx import fem
from examples import WORLD, disc
from unit_boxes import (
    CELLS,
    SHEAR,
    assert_interpolates,
    centres,
    cubic,
    integral,
    interpolant,
    sheared_box,
    unit_box,
)

from dolfinx_saddles.geometry import cells, fields
from dolfinx_saddles.geometry.packing import owned_values
from dolfinx_saddles.geometry.sampling import OTHER_MESH, SAME_MESH, Sampler

parallel = pytest.mark.parallel


@parallel
@pytest.mark.parametrize("cell", CELLS)
def test_quadrature_is_exact_on_a_sheared_box(cell):
    domain = sheared_box(cell)
    dim = domain.topology.dim
    volume = SHEAR.diagonal()[:dim].prod()
    assert integral(domain) == pytest.approx(volume, rel=1e-13)
    moment = integral(domain, lambda x: np.tensordot(np.linalg.inv(SHEAR)[0], x, 1) ** 5, 5)
    assert moment == pytest.approx(volume / 6, rel=1e-12)
    low, high = cells.bounding_box(domain)
    np.testing.assert_allclose(low, np.minimum(SHEAR[:, :dim], 0).sum(axis=1), atol=1e-15)
    np.testing.assert_allclose(high, np.maximum(SHEAR[:, :dim], 0).sum(axis=1), atol=1e-15)


@pytest.mark.parametrize("cell", CELLS)
def test_values_and_gradients_of_a_cubic(cell):
    domain = sheared_box(cell)
    u, dim = interpolant(domain, cubic), domain.topology.dim
    points = np.random.default_rng(0).uniform(0, 1 / dim, (5, dim))
    x = cells.physical_points(domain, slice(None), points)
    np.testing.assert_allclose(cells.values_in_cells(u, slice(None), points)[0], cubic(x))
    # The complex step gives the derivative to rounding.
    exact = [cubic(x + 1e-30j * step[:, None, None]).imag * 1e30 for step in np.eye(3)[:dim]]
    found = cells.gradients_in_cells(u, slice(None), points)[0, :dim]
    np.testing.assert_allclose(found, exact, atol=1e-11)


def test_the_dual_basis_of_a_thin_cell_keeps_its_digits():
    rotation = np.linalg.qr(np.random.default_rng(1).standard_normal((3, 3)))[0]
    tangents = np.array([[1.0, 0, 0], [1.0, 1e-9, 0]]) @ rotation
    np.testing.assert_allclose(cells.dual_basis(tangents) @ tangents.T, np.eye(2), atol=1e-6)


@pytest.mark.parametrize("cell", CELLS)
def test_a_facet_rule_has_its_centroid_on_the_facet(cell):
    domain = unit_box(cell)
    kind = domain.basix_cell()
    for side, vertices in enumerate(basix.topology(kind)[-2]):
        points, weights = cells.facet_rule(domain, side, 3)
        centroid = basix.geometry(kind)[vertices].mean(axis=0)
        np.testing.assert_allclose(weights @ points, centroid, atol=1e-14)


def random_points(dim, seed):
    """Points of the sheared box, with two of its corners."""
    unit = np.random.default_rng(seed).random((dim, 40))
    unit[:, :2] = 0, 1
    return SHEAR[:, :dim] @ unit


@parallel
@pytest.mark.parametrize("cell", CELLS)
def test_sampling_reproduces_a_cubic(cell):
    domain = sheared_box(cell)
    u, sampler = interpolant(domain, cubic), Sampler(domain, SAME_MESH)
    vector = interpolant(domain, lambda x: x[:2] ** 2, ("DG", 2, (2,)))
    own, common = (random_points(domain.topology.dim, seed) for seed in (1 + WORLD.rank, 0))
    np.testing.assert_allclose(sampler([u, vector], own), [cubic(own), *own[:2] ** 2], atol=1e-11)
    np.testing.assert_allclose(sampler.shared([u], common)[0], cubic(common), atol=1e-11)

    nodes, weights = sampler.stencils(u.function_space, own)
    values = np.concatenate(WORLD.allgather(owned_values(u)[:, 0]))
    np.testing.assert_allclose(np.sum(values[nodes] * weights, axis=1), cubic(own), atol=1e-11)
    found = sampler.with_cells([], np.concatenate(WORLD.allgather(centres(domain))).T)[1]
    np.testing.assert_array_equal(found, np.arange(cells.total_cells(domain)))


@parallel
def test_sampling_inverts_curved_cells():
    u = interpolant(domain := disc(2), lambda x: x[0] - 2 * x[1], ("Lagrange", 4))
    radii, angles = np.linspace(0, 1, 30), np.random.default_rng(2).uniform(0, 2 * np.pi, 30)
    x = radii * [np.cos(angles), np.sin(angles), 0 * angles]
    np.testing.assert_allclose(Sampler(domain, SAME_MESH)([u], x)[0], x[0] - 2 * x[1], atol=1e-9)


@parallel
def test_a_point_outside_is_extrapolated_to_or_refused_on_all_ranks():
    u = interpolant(domain := unit_box("triangle"), cubic)
    x = np.array([[1.05], [0.5], [0.0]])[:, : int(WORLD.rank == 0)]
    np.testing.assert_allclose(Sampler(domain, OTHER_MESH)([u], x)[0], cubic(x))
    with pytest.raises(ValueError, match=r"\[1.05, 0.5\] lies outside"):
        Sampler(domain, SAME_MESH)([u], x)


@parallel
def test_every_kind_of_field_is_interpolated():
    u = fem.Function(fem.functionspace(domain := unit_box("triangle"), ("Lagrange", 4)))
    unrelated = interpolant(unit_box("quadrilateral", 2), cubic)
    for field in (cubic, interpolant(domain, cubic), unrelated):
        u.x.array[:] = fields.interpolate(field, u.function_space, "guess")
        assert_interpolates(u, cubic)
    assert (fields.interpolate(fem.Constant(domain, 2.5), u.function_space, "guess") == 2.5).all()
    for field, error, message in [
        (np.nan, ValueError, "guess contains NaN"),
        (1j, TypeError, "guess is complex"),
        (lambda x: x, ValueError, "guess has the wrong shape"),
        ("one", TypeError, "guess must be a number"),
    ]:
        with pytest.raises(error, match=message):
            fields.interpolate(field, u.function_space, "guess")


def test_a_random_field_is_uniform_and_depends_on_the_point_alone():
    x = np.mgrid[0:1:21j, 0:1:21j, 0:1:11j].reshape(3, -1)
    field = fields.random_field(2.0, 0.5, seed=3, components=2)
    values = field(x)
    np.testing.assert_array_equal(field(x[:, ::-7] * (1 + 4e-16)), values[:, ::-7])
    np.testing.assert_allclose(np.quantile(values, [0, 0.25, 0.5, 1]), [1.5, 1.75, 2, 2.5], 0.01)
    others = values[1], np.roll(values[0], 1), fields.random_field(seed=4)(x)
    assert np.abs(np.corrcoef([values[0], *others])[0, 1:]).max() < 0.05
