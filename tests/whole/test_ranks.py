"""Hand-made partitions, thin cells, and the limits of MPI."""

import gc
import itertools
import subprocess
import sys

from mpi4py import MPI

import basix.ufl
import meshio
import numpy as np
import pytest
import scipy.special
import ufl
from dolfinx import graph, mesh
from examples import SELF, WORLD, bump, double_well, grid, integral, lane_emden, square

import dolfinx_saddles as ds
from dolfinx_saddles.geometry import partition

parallel = pytest.mark.parallel


def partitioned(points, cells, owners):
    """A mesh of triangles without ghosts, whose cells go to the given ranks."""
    mine = slice(0 if WORLD.rank else None)
    owners = graph.adjacencylist((np.array(owners) % WORLD.size).astype(np.int32)[mine, None])
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    cells = np.array(cells, dtype=np.int64)
    return mesh.create_mesh(WORLD, cells[mine], domain, points[mine], lambda *_: owners._cpp_object)


@parallel
@pytest.mark.parametrize("owners", list(itertools.permutations(range(3))))
def test_dirichlet_values_reach_ranks_that_share_only_a_vertex(owners):
    angles = np.linspace(0, np.pi, 4)
    points = np.vstack([[0, 0], np.c_[np.cos(angles), np.sin(angles)]])
    fan = partitioned(points, [[0, 1, 2], [0, 2, 3], [0, 3, 4]], owners)
    edge = {lambda x: (abs(x[1]) < 1e-9) & (x[0] > -1e-9): 1.0}
    w = ds.newton(ds.Problem(fan, lambda u, x: 0 * u, dirichlet=edge), 1.0, morse=False)
    assert w.energy == pytest.approx(0, abs=1e-12)
    np.testing.assert_allclose(w.u.x.array, 1)


PARTITIONS = {
    "scattered": lambda n: np.random.default_rng(0).integers(0, 6, n),
    "one cell apart": lambda n: np.arange(n) == 0,
    "all on the last": lambda n: np.full(n, -1),
}


@parallel
@pytest.mark.parametrize("name", PARTITIONS)
def test_no_method_depends_on_the_partition(name):
    whole = square(4, comm=SELF)
    cells = whole.geometry.dofmaps[0]
    shared = partitioned(whole.geometry.x[:, :2], cells, PARTITIONS[name](len(cells)))
    sides = {lambda x: np.isclose(x[0], 0): lambda x: x[1], lambda x: np.isclose(x[1], 0): 0.5}

    def results(domain):
        fixed = ds.Problem(domain, double_well, diffusion=0.1, degree=2, dirichlet=sides)
        free = fixed.replace(dirichlet=None)
        w = ds.newton(fixed, 1.0)
        return [
            w.energy,
            w.estimate,
            *w(grid(3)),
            *ds.spectrum(free.replace(periodic=(0,)), bump, 3).values,
            ds.minimax(lane_emden(domain, degree=2), bump, max_cells=40).energy,
            ds.search_extension(lane_emden(domain, degree=2), modes=1)[0].energy,
            ds.SAVFlow(free, bump, dt=1e-3, conserved=True, tol=0.05).run(0.01).energy,
            ds.LinearizedFlow(fixed, w, dt=0.01).run(0.02).history["Lambda"][-1],
        ]

    np.testing.assert_allclose(results(shared), results(whole), rtol=1e-6)


@parallel
@pytest.mark.parametrize("scotch", [True, False], ids=["preferred", "the build's default"])
@pytest.mark.parametrize("cells", [1, 2])
def test_meshes_of_fewer_cells_than_ranks(shared_path, monkeypatch, cells, scotch):
    if not scotch:
        monkeypatch.delattr(graph, "partitioner_scotch", raising=False)
    whole = mesh.create_unit_interval(SELF, cells)
    if WORLD.rank == 0:
        meshio.write_points_cells(
            shared_path / "line.vtk", whole.geometry.x, [("line", whole.geometry.dofmaps[0])]
        )
    problem = lane_emden(ds.read_mesh(shared_path / "line.vtk", WORLD).mesh, degree=3)

    def guess(x):
        return np.sin(np.pi * x[0])

    ds.save(shared_path / "w.h5", w := ds.minimax(problem, guess))
    ds.export(shared_path / "w.vtu", w)
    for loaded in (ds.load(shared_path / "w.h5"), ds.load(shared_path / "w.h5", problem)):
        assert loaded([[0.3], [0], [0]]) == pytest.approx(w([[0.3], [0], [0]]))
    # The energy of -u'' = u³ is 4 K(1/2)⁴ / 3, with the elliptic integral K.
    exact = 4 * scipy.special.ellipk(0.5) ** 4 / 3
    assert ds.minimax(problem, guess, tol=1e-4).energy == pytest.approx(exact, rel=1e-7)
    assert ds.newton(problem, w, spectral=32).energy == pytest.approx(exact, rel=1e-9)


@parallel
def test_a_rank_whose_only_cell_has_no_neighbour_gets_ghosts_right():
    cells = np.array([[0, 1], [1, 2], [2, 3], [3, 4], [5, 6]])
    mine = cells[:4] if WORLD.rank == 0 else cells[:0]
    mine = np.vstack([mine, cells[4:]]) if WORLD.rank == WORLD.size - 1 else mine
    points = np.arange(7.0)[: 0 if WORLD.rank else None, None]
    element = basix.ufl.element("Lagrange", "interval", 1, shape=(1,))
    domain = partition.distributed_mesh(WORLD, mine, element, points)
    assert integral(domain, 1 * ufl.dx(domain)) == pytest.approx(5)
    assert integral(domain, ufl.avg(ufl.SpatialCoordinate(domain)[0]) * ufl.dS) == pytest.approx(6)


@parallel
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("angle", [0.0, 0.7])
def test_values_in_and_beside_a_thin_layer(cell, angle):
    domain = mesh.create_unit_square(WORLD, 2, 16, mesh.CellType[cell])
    x = domain.geometry.x
    x[np.isclose(x[:, 1], 1 / 16), 1] = 1e-9
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    x[:, :2] = x[:, :2] @ turn.T
    problem = ds.Problem(domain, lambda u, x: 0 * u, dirichlet=lambda x: x[0] + 2 * x[1])
    w = ds.newton(problem, 0.0)
    points = turn @ np.array([[0.3, 0.3, 0.3, 0.8], [0.1, 0.9, 4e-10, 9e-10]])
    np.testing.assert_allclose(w(points), points[0] + 2 * points[1], atol=1e-7)
    assert (w.index, w.nullity) == (0, 0)


@parallel
def test_cells_of_zero_size_are_refused():
    domain = square(4)
    domain.geometry.x[np.isclose(domain.geometry.x[:, 1], 1 / 4), 1] = 0
    with pytest.raises(ValueError, match="zero size"):
        lane_emden(domain)


@parallel
@pytest.mark.chatty
def test_more_results_are_kept_than_mpi_has_communicators():
    problem = ds.Problem(mesh.create_unit_interval(WORLD, 300), double_well, degree=2)
    spectra = [ds.spectrum(problem, 0.0, 400) for _ in range(3)]
    problems = [problem.replace(diffusion=1 + i / 1000) for i in range(2100)]
    assert sum(len(spectrum.modes) for spectrum in spectra) == 1200
    assert all(other.function_space is problem.function_space for other in problems)


@parallel
@pytest.mark.slow
@pytest.mark.timeout(900)
def test_five_thousand_results_of_replaced_problems(shared_path):
    line = mesh.create_unit_interval(WORLD, 6)
    problem = ds.Problem(line, lambda u, x, a: u**4 - a * u, dirichlet=0.0, parameters={"a": 0.0})
    found = [ds.newton(problem.replace(parameters={"a": i / 1000}), 0.0) for i in range(5000)]
    assert (np.diff([w.energy for w in found]) < 0).all()
    ds.save(shared_path / "all.h5", found)
    assert len(ds.load(shared_path / "all.h5")) == 5000


@parallel
@pytest.mark.skipif(
    WORLD.size > 1 and MPI.get_vendor()[0] == "Open MPI",
    reason="its 65,536 communicators take many minutes to use up on ranks that share cores",
)
def test_running_out_of_communicators_is_an_error():
    problem, taken = lane_emden(square(4)), []
    ds.minimax(problem, bump)
    gc.collect()
    with pytest.raises(MPI.Exception):
        while True:
            taken.append(SELF.Dup() if WORLD.size == 1 else WORLD.Dup())
    try:
        for _ in range(40):
            taken.pop().Free()
        with pytest.raises(ds.ConvergenceError, match="no communicators left"):
            ds.minimax(problem, bump, tol=0.01)
    finally:
        for comm in taken:
            comm.Free()


def test_a_mesh_may_die_while_an_error_is_pending(tmp_path):
    script = """
import pytest
from examples import *
def solved():
    w = ds.minimax(lane_emden(square(4)), bump, max_cells=40)
    w(grid(2))
    ds.save("w.h5", w), ds.export("w.pvd", w), ds.plot(w, "w.png")
    return w
for make in (
    lambda: ds.Problem(square(4), double_well, periodic=(0,), diffusion=lambda x: 1 + x[1]),
    solved,
    lambda: ds.load("w.h5", lane_emden(square(4))),
    lambda: ds.read_mesh("w.pvd"),
    lambda: ds.SAVFlow(lane_emden(square(4)), bump, dt=0.01).run(0.01),
    lambda: ds.LinearizedFlow(lane_emden(square(4)), bump, dt=0.01, tol=0.1).run(0.01),
):
    with pytest.raises(TypeError):
        ds.newton(make(), 0.0, tolerance=1e-3)
"""
    prelude = f"import sys; sys.path[:0] = {sys.path!r}"
    done = subprocess.run([sys.executable, "-c", prelude + script], cwd=tmp_path, timeout=120)
    assert done.returncode == 0
