"""What only many ranks or huge meshes reach, with the limits shrunk to fit small ones."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from examples import SELF, WORLD, bump, double_well, grid, lane_emden, square

import dolfinx_saddles as ds
from dolfinx_saddles.algebra import factors, indices, solvers
from dolfinx_saddles.algebra.petsc_options import PetscOptions
from dolfinx_saddles.geometry import sampling
from dolfinx_saddles.geometry.cells import owned_cells

pytestmark = pytest.mark.parallel


def test_too_many_rows_are_refused(monkeypatch):
    monkeypatch.setattr(indices, "_LARGEST", 80)
    with pytest.raises(ValueError, match="rows, but PETSc's indices end at 80.*64-bit"):
        ds.newton(lane_emden(square(8)), bump)


def test_too_many_nonzeros_on_one_rank_are_refused_on_all(monkeypatch):
    monkeypatch.setattr(indices, "_LARGEST", 100)
    indices.require_indices(WORLD, 10, 100)
    with pytest.raises(ValueError, match="101 nonzeros on one rank"):
        indices.require_indices(WORLD, 10, 101 * (WORLD.rank == WORLD.size - 1))
    monkeypatch.setattr(indices, "_LARGEST", 150)
    with pytest.raises(ValueError, match="nonzeros on one rank.*more ranks"):
        ds.newton(lane_emden(square(8)), bump)


def test_the_mixed_system_is_refused_where_the_plain_one_fits(monkeypatch):
    # A node has at most seven neighbours, itself included, and the mixed system four times that.
    problem = ds.Problem(square(20), double_well, diffusion=lambda x: 0.1 + x[0])
    monkeypatch.setattr(indices, "_LARGEST", 2 * 7 * 21**2 // WORLD.size)
    ds.SAVFlow(problem, bump, dt=1e-3).step()
    with pytest.raises(ds.ConvergenceError, match="nonzeros on one rank"):
        ds.SAVFlow(problem, bump, dt=1e-3, conserved=True).step()


def test_an_adaptive_run_ends_with_the_last_mesh_that_fits(monkeypatch):
    monkeypatch.setattr(indices, "_LARGEST", 500)
    with pytest.raises(ds.ConvergenceError, match="indices end at 500") as failure:
        ds.minimax(lane_emden(square(4)), bump, tol=1e-2)
    assert failure.value.last.history["cells"][-1] > 32


def test_the_limits_of_factorisations_follow_the_ranks(monkeypatch):
    def choice(size, dim):
        return solvers.Solvers(
            factors.Factors(WORLD, dim), size, PetscOptions.read("a_"), np.empty(0)
        )

    assert choice(70_000, 3).affordable == (WORLD.size > 1)
    assert choice(500_000, 2).favour_direct
    monkeypatch.setattr(factors, "OPTIONS", factors.FactorOptions(useful_ranks=1))
    assert not choice(70_000, 3).affordable
    assert choice(500_000, 2).favour_direct == (WORLD.size == 1)


def test_more_ranks_than_a_factorisation_can_use(monkeypatch):
    def solve(comm):
        problem = lane_emden(square(8, comm=comm))
        w = ds.newton(problem, lambda x: 6 * bump(x), uniform=True, max_cells=400)
        problem = ds.Problem(square(12, comm=comm), double_well, diffusion=0.01)
        flow = ds.SAVFlow(problem, bump, dt=1e-4, conserved=True).run(2e-4)
        return w.energy, w.index, flow.energy

    expected = solve(SELF)
    monkeypatch.setattr(factors, "OPTIONS", factors.FactorOptions(useful_ranks=1))
    monkeypatch.setattr(solvers, "OPTIONS", solvers.SolverOptions(small_2d=100))
    np.testing.assert_allclose(solve(WORLD), expected, rtol=1e-6)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_coarse_mesh_goes_to_the_points_of_many_ranks(monkeypatch, cell):
    def exact(x):
        return np.array([x[0] ** 3 - x[1], x[0] * x[1] ** 2])

    coarse = square(3, cell_type=mesh.CellType[cell])
    u = fem.Function(fem.functionspace(coarse, ("P", 3, (2,))))
    u.interpolate(exact)
    points = grid(8 + WORLD.rank, 0, 0.1)
    centres = mesh.compute_midpoints(coarse, 2, np.arange(owned_cells(coarse), dtype=np.int32))
    sampler = sampling.Sampler(coarse, sampling.SAME_MESH)
    monkeypatch.setattr(sampling, "_OVERLOAD", 1)
    values, cells = sampler.with_cells([u], np.hstack([points, centres.T]))
    assert sampler._is_overloaded(points) == (WORLD.size > 1)
    np.testing.assert_allclose(values[:, : points.shape[1]], exact(points), atol=1e-13)
    assert cells[points.shape[1] :].tolist() == [*range(*coarse.topology.index_map(2).local_range)]
    with pytest.raises(ValueError, match="outside the mesh"):
        sampler([u], np.hstack([points, np.full((3, int(WORLD.rank == 0)), 2.0)]))


def test_ranks_may_ask_for_the_same_points_or_their_own():
    problem = ds.Problem(square(4), lambda u, x: 0 * u, dirichlet=lambda x: x[0] + 2 * x[1])
    w = ds.newton(problem, 0.0, morse=False)
    for points in (grid(4), grid(1), grid(1)[:, :0], grid(4) / (1 + WORLD.rank)):
        np.testing.assert_allclose(w(points), points[0] + 2 * points[1], atol=1e-9)
