"""Marking, refinement, transfer, rebalancing and coarsening."""

import contextlib
import gc

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from examples import SELF, WORLD, bump, double_well, grid, integral, lane_emden, square, values

import dolfinx_saddles as ds
from dolfinx_saddles.adaptivity.coarsen import coarsen
from dolfinx_saddles.adaptivity.mark import dorfler
from dolfinx_saddles.algebra.petsc_options import PetscOptions
from dolfinx_saddles.discretization.factory import discretize
from dolfinx_saddles.geometry.cells import owned_cells, total_cells
from dolfinx_saddles.geometry.splitting import refine

pytestmark = pytest.mark.parallel


def midpoints(domain):
    return mesh.compute_midpoints(
        domain, domain.topology.dim, np.arange(owned_cells(domain), dtype=np.int32)
    )


def on_two_planes(domain):
    dim = domain.topology.dim - 1
    planes = [
        mesh.locate_entities(domain, dim, lambda x, c=c: np.isclose(x[0], c)) for c in (0, 0.5)
    ]
    return np.sort(np.concatenate(planes))


@pytest.mark.parametrize("seed", range(5))
def test_dorfler_marks_the_fewest_cells_of_all_ranks(seed):
    random = np.random.default_rng(seed)
    squares, theta = random.lognormal(0, 3, 500), random.uniform(0.1, 0.9)
    mine = squares[WORLD.rank :: WORLD.size]
    descending = np.sort(squares)[::-1]
    least = descending[np.searchsorted(np.cumsum(descending), theta * squares.sum())]
    np.testing.assert_array_equal(dorfler(WORLD, mine, theta), mine >= least)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("element", [("P", 1), ("P", 3, (2,)), ("DG", 0), ("DG", 2)])
def test_functions_and_tags_are_carried_exactly(dim, element):
    domain = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1](
        WORLD, *[4 if dim < 3 else 2] * dim
    )
    u = fem.Function(fem.functionspace(domain, element))
    u.x.array[:] = np.random.default_rng(WORLD.rank).random(len(u.x.array))
    u.x.scatter_forward()
    facets = on_two_planes(domain)
    tags = mesh.meshtags(domain, dim - 1, facets, 3)
    points = np.random.default_rng(0).random((3, 40)) ** 2
    points[dim:] = 0
    before = values(u, points)
    for _ in range(3):
        transfer = refine(domain, midpoints(domain).max(axis=1) < 0.4)
        domain, u, tags = transfer.new, transfer.function(u), transfer.facet_tags(tags)
    np.testing.assert_allclose(values(u, points), before, atol=1e-11)
    expected = on_two_planes(domain)
    np.testing.assert_array_equal(tags.find(3), expected)
    assert owned_cells(domain) <= 1.2 * total_cells(domain) / WORLD.size + 8


def test_a_curved_boundary_stays_curved():
    def bend(x):
        return np.column_stack([x[:, 0], x[:, 1] * (1 + x[:, 0] * (1 - x[:, 0]))])

    nodes = np.array(
        [[0, 0], [1, 0], [0, 1], [1, 1], [0.5, 0.5], [0, 0.5], [0.5, 0], [0.5, 1], [1, 0.5]]
    )
    cells = np.array([[0, 1, 2, 4, 5, 6], [1, 3, 2, 7, 4, 8]])
    mine = slice(None if WORLD.rank == 0 else 0)
    element = basix.ufl.element("P", "triangle", 2, shape=(2,))
    domain = mesh.create_mesh(WORLD, cells[mine], element, bend(nodes)[mine])
    w = ds.newton(ds.Problem(domain, lambda u, x: -u, dirichlet=0.0, degree=2), 0.0, tol=0.01)
    assert w.history["cells"][-1] > 100
    assert integral(w.problem.mesh, 1 * ufl.dx(w.problem.mesh)) == pytest.approx(7 / 6, rel=1e-12)


def test_dirichlet_data_that_the_first_mesh_misses_are_resolved():
    def exact(x):
        return np.sin(2 * np.pi * x[0]) * np.exp(-2 * np.pi * x[1])

    w = ds.newton(ds.Problem(square(2), lambda u, x: 0, dirichlet=exact), 0.0, tol=0.2)
    np.testing.assert_allclose(w(grid(7)), exact(grid(7)), atol=0.01)


def test_tags_and_function_parameters_follow_the_mesh():
    domain = square(4)
    source = fem.Function(fem.functionspace(domain, ("DG", 0)))
    source.interpolate(lambda x: 8.0 * (x[0] > 0.5))
    tags = mesh.meshtags(
        domain, 1, mesh.locate_entities_boundary(domain, 1, lambda x: x[0] < 1e-9), 5
    )
    problem = ds.Problem(
        domain,
        lambda u, x, f: -f * u,
        parameters={"f": source},
        dirichlet={5: 1.0},
        facet_tags=tags,
    )
    w = ds.newton(problem, 0.0, max_cells=1500)
    x = grid(5)
    np.testing.assert_allclose(w(x), 1 + 4 * x[0] - 4 * np.maximum(x[0] - 0.5, 0) ** 2, atol=3e-3)


@pytest.mark.parametrize("adaptive", [{}, {"max_cells": 600}])
def test_a_mesh_without_ghosts_gives_the_same(adaptive):
    bare = ds.minimax(lane_emden(square(6, ghost_mode=mesh.GhostMode.none)), bump, **adaptive)
    alone = ds.minimax(lane_emden(square(6, comm=SELF)), bump, **adaptive)
    assert (bare.energy, bare.estimate) == pytest.approx((alone.energy, alone.estimate), rel=1e-6)


def test_coarsening_keeps_a_feature_between_the_coarse_nodes():
    def spot(x):
        return np.exp(-((x[0] - 0.37) ** 2 + (x[1] - 0.61) ** 2) / 0.002)

    u = fem.Function(fem.functionspace(square(128), ("P", 1)))
    u.interpolate(spot)
    problem = coarsen(lane_emden(square(2)), u, 1e-3)
    assert total_cells(problem.mesh) < 2 * 128**2 / 20
    v = fem.Function(problem.function_space)
    v.interpolate(spot)
    assert np.sqrt(np.mean((values(v, grid(101)) - values(u, grid(101))) ** 2)) < 1.5e-3


def test_refinement_gives_its_communicators_back():
    def spare():
        gc.collect()
        taken = []
        with contextlib.suppress(MPI.Exception):
            while len(taken) < 2100:
                taken.append(SELF.Dup())
        for comm in taken:
            comm.Free()
        return len(taken)

    # With ParMETIS, DOLFINx itself keeps a communicator for each mesh that it generates.
    coarse = square(4)

    def solve():
        ds.minimax(lane_emden(coarse), bump, max_cells=300)

    solve()
    before = spare()
    solve()
    assert spare() >= before


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    ("cells", "cell_type", "periodic"),
    [((1, 1), "triangle", (0, 1)), ((6, 1), "triangle", (1,)), ((6, 1), "quadrilateral", (0, 1))],
)
def test_prolongation_is_exact_where_one_cell_spans_a_period(cells, cell_type, periodic, degree):
    domain = mesh.create_unit_square(WORLD, *cells, mesh.CellType[cell_type])
    problem = ds.Problem(domain, double_well, degree=degree, periodic=periodic)
    coarse = discretize(problem, PetscOptions.read("test_"))
    x = coarse.state(ds.random_field(), "x")
    fine = coarse.refine(np.ones(owned_cells(domain), dtype=bool))
    expected = fine.functional.state(coarse.space.to_function(x), "x")
    np.testing.assert_allclose(fine.state(x), expected, atol=1e-12)


def test_a_flow_refines_a_periodic_square_of_one_cell():
    problem = ds.Problem(square(1), double_well, diffusion=0.01, degree=2, periodic=(0, 1))
    flow = ds.SAVFlow(
        problem, lambda x: np.sin(2 * np.pi * x[0]), dt=0.1, tol=0.05, adapt_mesh=True
    )
    assert flow.run(1).energy == pytest.approx(0.187, abs=2e-3)
