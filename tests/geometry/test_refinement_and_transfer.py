"""Refined, curved and repacked meshes, against volumes, polynomials and coordinates."""

import basix
import numpy as np
import pytest
from dolfinx import fem, mesh
from examples import SELF, WORLD, disc, square
from unit_boxes import (
    CELLS,
    assert_has_end_tags,
    assert_interpolates,
    centres,
    cubic,
    end_tags,
    facets_at,
    integral,
    interpolant,
    random_marks,
    sheared_box,
    unit_box,
)

from dolfinx_saddles.geometry import curving, packing, periodic
from dolfinx_saddles.geometry.cells import cell_dofs, cell_nodes, owned_cells, quadrature
from dolfinx_saddles.geometry.rebalance import lacks_ghosts, rebalance
from dolfinx_saddles.geometry.splitting import refine
from dolfinx_saddles.geometry.tags import NamedTags
from dolfinx_saddles.support.errors import UnsuitedError

pytestmark = pytest.mark.parallel


def gathered(rows):
    return np.concatenate(WORLD.allgather(rows))


def volumes(domain):
    return gathered(quadrature(domain, 8)[1].sum(axis=1))


def assert_children_fill_their_parents(transfer):
    parents = gathered(transfer.parents[: owned_cells(transfer.new)])
    filled = np.bincount(parents, volumes(transfer.new))
    np.testing.assert_allclose(filled, volumes(transfer.old), rtol=1e-11)


@pytest.mark.parametrize("cell", CELLS)
def test_children_lie_in_their_parents_and_fill_them(cell):
    coarse = sheared_box(cell)
    transfer, dim = refine(coarse, marks := random_marks(coarse)), coarse.topology.dim
    assert_children_fill_their_parents(transfer)
    children = np.bincount(gathered(transfer.parents[: owned_cells(transfer.new)]))
    assert gathered(marks).any() and (children[gathered(marks)] == 2**dim).all()
    assert not lacks_ghosts(transfer.new)

    linear = basix.create_element(basix.ElementFamily.P, coarse.basix_cell(), 1)
    weights = linear.tabulate(0, transfer.corners.reshape(-1, dim).astype(float))[0, :, :, 0]
    vertices = gathered(cell_nodes(coarse, slice(owned_cells(coarse))))[transfer.parents]
    mapped = weights.reshape(-1, linear.dim, linear.dim) @ vertices
    np.testing.assert_allclose(mapped, cell_nodes(transfer.new, slice(None)), atol=1e-14)


@pytest.mark.parametrize("cell", CELLS)
def test_transfer_is_exact_for_polynomials_jumps_and_tags(cell):
    def step(x):
        return np.floor(3 * x[0])

    coarse = unit_box(cell)
    transfer = refine(coarse, random_marks(coarse))
    old = interpolant(coarse, cubic)
    assert_interpolates(new := transfer.function(old), cubic)
    assert_interpolates(transfer.function(interpolant(coarse, step, ("DG", 0))), step)

    owned = np.arange(new.function_space.dofmap.index_map.size_local)
    values, weights = transfer.interpolation(
        old.function_space, new.function_space, old.x.array, owned
    )
    np.testing.assert_allclose(np.sum(values * weights, axis=1), new.x.array[owned], atol=1e-13)

    tags = transfer.facet_tags(NamedTags(end_tags(coarse), {"right": 7, "ends": (-4, 7)}))
    assert_has_end_tags(transfer.new, tags)
    np.testing.assert_array_equal(tags.find("right"), facets_at(transfer.new, 1))
    np.testing.assert_array_equal(tags.find("ends"), tags.indices)


def test_refinement_does_not_depend_on_the_unit_of_length():
    results = []
    for unit in (1.0, 0.37e-6):
        marks = random_marks(coarse := unit_box("tetrahedron", 2))
        coarse.geometry.x[:] *= unit
        points = gathered(centres(refine(coarse, marks).new)) / unit
        results.append(np.unique(points.round(9), axis=0))
    np.testing.assert_array_equal(*results)


def test_refinement_keeps_a_curved_geometry():
    assert_children_fill_their_parents(refine(coarse := disc(2), random_marks(coarse)))


def test_rebalancing_moves_cell_data_there_and_back():
    transfer = rebalance(old := square(5, ghost_mode=mesh.GhostMode.none))
    assert not lacks_ghosts(transfer.new)
    moved = transfer.cell_data(centres(old))[: owned_cells(transfer.new)]
    np.testing.assert_allclose(moved, centres(transfer.new))
    np.testing.assert_array_equal(transfer.back(moved), centres(old))


@pytest.mark.parametrize(("cell", "axes"), [("triangle", (0, 1)), ("tetrahedron", (0, 2))])
def test_periodic_faces_match_after_local_refinement(cell, axes):
    domain = unit_box(cell)
    for _ in range(2):
        domain = refine(domain, np.linalg.norm(centres(domain), axis=1) < 0.5, axes).new
    x, nodes = domain.geometry.x, domain.geometry.index_map()
    copies, originals = periodic.originals(domain, x, nodes, axes)
    upper = np.isclose(x, 1) & np.isin(range(3), axes)
    np.testing.assert_array_equal(copies, np.flatnonzero(upper.any(axis=1)))
    found = gathered(x[: nodes.size_local])[originals]
    np.testing.assert_allclose(found, (x - upper)[copies], atol=1e-14)


def test_faces_that_differ_do_not_match():
    coarse = unit_box("triangle")
    fine = refine(coarse, centres(coarse)[:, 0] < 0.2).new
    assert periodic.originals(fine, fine.geometry.x, fine.geometry.index_map(), (0,)) is None


def boundary_onto_circle(domain, radius=1.0):
    domain.topology.create_connectivity(1, 2)
    facets = mesh.exterior_facet_indices(domain.topology)
    return [curving.ShapePart(facets, lambda x: radius * x / np.linalg.norm(x, axis=0))]


def polygon(n):
    """The polygon with 6 n sides that is inscribed in the unit circle."""
    return curving.with_degree(disc(n), 1).new


@pytest.mark.parametrize("degree", [2, 3])
def test_curving_gives_the_area_of_a_disc_to_twice_the_degree(degree):
    errors = []
    for n in (2, 4):
        transfer = curving.with_degree(straight := polygon(n), degree)
        domain, (piece,) = transfer.new, boundary_onto_circle(straight)
        pieces = curving.transferred_parts(transfer, [piece])
        # The Lobatto nodes of an edge lie at its middle, or at 1/√5 of the way to its ends.
        middle = np.linalg.norm(gathered(centres(straight, 1, piece.facets)), axis=1).min()
        radius = np.sqrt(middle**2 + (degree == 3) * (1 - middle**2) / 5)
        assert gathered(curving.displacement(domain, pieces)).max() == pytest.approx(1 - radius)
        curving.curve(domain, pieces)
        assert gathered(curving.displacement(domain, pieces)).max() < 1e-14
        errors.append(abs(integral(domain) - np.pi))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 * degree, abs=0.2)


def test_geometric_errors_add_up_to_the_area_that_a_polygon_lacks():
    fractions = curving.geometric_errors(domain := polygon(3), boundary_onto_circle(domain))[0]
    assert gathered(fractions) @ volumes(domain) == pytest.approx(np.pi - integral(domain), 0.02)


def test_curving_refuses_to_invert_a_cell():
    surface = [curving.ShapePart(None, lambda x: x * np.array([[-1], [1], [1]]))]
    element = basix.ufl.element("Lagrange", "interval", 1, shape=(2,))
    line = mesh.create_mesh(SELF, np.array([[0, 1]]), element, np.array([[1.0, 0], [2.0, 0]]))
    with pytest.raises(UnsuitedError, match="inside out"):
        curving.curve(line, surface)


@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "tetrahedron"])
def test_packing_round_trip(cell, alone):
    u = interpolant(old := unit_box(cell), cubic)
    packed, collect = packing.PackedMesh.of(old), gathered if alone else np.asarray
    new = packed.whole(WORLD).unpacked(SELF) if alone else packed.unpacked(WORLD)
    dofs = collect(cell_dofs(u, slice(owned_cells(old))))
    assert_interpolates(packing.unpacked_function(new, u, dofs), cubic)

    v = fem.Function(fem.functionspace(new, u.ufl_element()))
    numbers = collect(packing.cell_numbers(u.function_space))
    v.x.array[:] = gathered(packing.owned_values(u))[
        packing.node_numbers(v.function_space, numbers), 0
    ]
    assert_interpolates(v, cubic)
    sides = collect(packing.tags_by_side(old, end_tags(old)))
    assert_has_end_tags(new, packing.unpacked_tags(new, sides, "int32"))
