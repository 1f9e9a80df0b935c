"""Eigenvalues, index and nullity against Fourier series."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from examples import WORLD, bump, double_well, integral, lane_emden, sine_gordon, square

import dolfinx_saddles as ds
from dolfinx_saddles.algebra import factors, solvers

pytestmark = pytest.mark.parallel


def test_multiple_eigenvalues_and_orthonormal_modes():
    domain = square(12, 0, np.pi, diagonal=mesh.DiagonalType.crossed)
    result = ds.spectrum(lane_emden(domain, degree=2), 0.0, k=8)
    np.testing.assert_allclose(result.values, [2, 5, 5, 8, 10, 10, 13, 13], rtol=1e-3)
    assert (result.index, result.nullity) == (0, 0)
    a, b = result.modes[1:3]
    assert integral(domain, a * a * ufl.dx) == pytest.approx(1)
    assert integral(domain, a * b * ufl.dx) == pytest.approx(0, abs=1e-8)


def test_no_copy_of_an_eightfold_eigenvalue_is_missed():
    domain = square(8, 0, 2 * np.pi, cell_type=mesh.CellType.quadrilateral)
    result = ds.spectrum(ds.Problem(domain, double_well, degree=3, periodic=(0, 1)), 0.0, k=22)
    expected = np.repeat([0, 1, 2, 4, 5, 8], [1, 4, 4, 4, 8, 1]) - 1
    np.testing.assert_allclose(result.values, expected, atol=5e-3)
    assert (result.index, result.nullity) == (1, 4)


@pytest.mark.parametrize(
    ("kappa", "index", "nullity"), [(11, 6, 0), (5, 1, 2), (5.02, 3, 0), (40, 24, 2)]
)
def test_index_beyond_k(kappa, index, nullity):
    result = ds.spectrum(sine_gordon(kappa, 20), 0.0, k=2)
    assert (len(result.values), result.index, result.nullity) == (2, index, nullity)


def test_a_mesh_with_fewer_unknowns_than_k():
    result = ds.spectrum(lane_emden(mesh.create_unit_interval(WORLD, 3)), 0.0)
    np.testing.assert_allclose(result.values, [10.8, 54.0])


@pytest.mark.chatty
def test_a_strongly_graded_mesh():
    w = ds.minimax(lane_emden(square(4), diffusion=1e-8, reaction=1.0, degree=2), bump, tol=0.03)
    result = ds.spectrum(w.problem, w)
    assert (result.index, result.nullity) == (w.index, w.nullity) == (1, 2)
    # The soliton's own eigenvalues, then the foot of the continuous spectrum.
    np.testing.assert_allclose(result.values, [-5.412, 0, 0, 1, 1, 1], atol=3e-3)


@pytest.mark.parametrize(("mean", "index"), [(0.0, 5), (0.4, 3), (0.7, 0)])
def test_a_uniform_state_with_a_held_mean(mean, index):
    problem = ds.Problem(square(10, 0, np.pi), double_well, diffusion=0.22, degree=2, mean=mean)
    result = ds.spectrum(problem, mean, k=5)
    expected = 0.22 * np.array([1, 1, 2, 4, 4]) + 3 * mean**2 - 1
    np.testing.assert_allclose(result.values, expected, atol=1e-3)
    assert result.index == index


def test_without_a_factorisation(monkeypatch):
    monkeypatch.setattr(solvers, "OPTIONS", solvers.SolverOptions(small_3d=10, affordable_3d=10))
    cube = mesh.create_box(WORLD, [[0] * 3, [np.pi] * 3], [6] * 3)
    result = ds.spectrum(lane_emden(cube, degree=2, reaction=-7.5), 0.0, k=2)
    np.testing.assert_allclose(result.values, [-4.5, -1.5], atol=0.06)
    assert (result.index, result.nullity, result.counted) == (4, 0, False)


def test_inertia_from_a_distributed_factorisation(monkeypatch):
    monkeypatch.setattr(factors, "OPTIONS", factors.FactorOptions(replicated=0))
    result = ds.spectrum(sine_gordon(11), 0.0, k=2)
    np.testing.assert_allclose(result.values, [-9, -6], atol=0.01)
    assert result.index == 6


def pit(u, x):
    narrow = 1.5e4 * ufl.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / 0.0085**2)
    return -u[0] + (u[0] ** 4 + u[1] ** 4) / 4 + (150 - narrow / 2) * u[1] ** 2


@pytest.mark.parametrize("counted", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.chatty
@pytest.mark.costly
@pytest.mark.slow
def test_a_mode_that_the_coarse_mesh_lacks(monkeypatch, counted):
    if not counted:
        monkeypatch.setattr(solvers, "OPTIONS", solvers.SolverOptions(affordable_2d=10_000))
    problem = ds.Problem(square(51), pit, components=2, dirichlet=(0.0, 0.0))
    w = ds.newton(problem, (0.0, 0.0), uniform=True, max_cells=10_000)
    assert (w.index, w.nullity, w.counted) == (1, 0, counted)
    assert w.eigenvalues[0] == pytest.approx(-48.2, abs=0.05)


@pytest.mark.parametrize("k", [1, 6, 500])
def test_the_index_does_not_depend_on_k(k):
    line = mesh.create_unit_interval(WORLD, 300)
    problem = ds.Problem(line, lambda u, x: -(np.pi**2 + 0.01) * u**2 / 2, dirichlet=0.0, degree=2)
    result = ds.spectrum(problem, 0.0, k)
    assert (result.index, result.nullity, result.counted) == (1, 0, True)
    assert result.values[0] == pytest.approx(-0.01, rel=1e-4)


@pytest.mark.parametrize("mean", [None, 0.0])
def test_tiny_cells_do_not_swamp_the_lowest_eigenvalues(mean):
    line = mesh.create_unit_interval(WORLD, 40)
    line.geometry.x[:, 0] **= 6
    result = ds.spectrum(ds.Problem(line, double_well, degree=3, mean=mean), 0.0, k=2)
    expected = np.array([0, np.pi**2, 4 * np.pi**2])[mean is not None :][:2] - 1
    np.testing.assert_allclose(result.values, expected, atol=1e-3)


def test_a_factorisation_that_fails_gives_no_count(monkeypatch):
    monkeypatch.setattr(factors, "_failure", lambda _: PETSc.PC.FailedReason.FACTOR_OUTMEMORY)
    with pytest.raises(ds.ConvergenceError, match="counts eigenvalues failed"):
        ds.spectrum(sine_gordon(11), 0.0)


@pytest.mark.parametrize("components", [1, 2])
def test_a_stiff_wall_elsewhere_leaves_the_signs_alone(components):
    def potential(u, x):
        if components == 1:
            return ufl.conditional(x[0] > 0.5, 1e10, -60.0) * u**2 / 2
        return (3 * np.pi**2 - 60) * u[0] ** 2 / 2 + 1e10 * u[1] ** 2

    line = mesh.create_unit_interval(WORLD, 200)
    problem = ds.Problem(line, potential, dirichlet=0.0, degree=2, components=components)
    result = ds.spectrum(problem, 0.0, k=1)
    assert (result.index, result.nullity) == (1, 0)
    assert result.values[0] == pytest.approx(4 * np.pi**2 - 60, abs=0.3)


@pytest.mark.parametrize("option", [{"eps_type": "lobpcg"}, {"eps_largest_real": None}])
def test_options_that_would_find_other_eigenvalues_are_refused(option):
    with pytest.raises(ValueError, match="petsc_options"):
        ds.spectrum(sine_gordon(11), 0.0, k=1, petsc_options=option)


@pytest.mark.parametrize("cells", [36, 37, 40])
def test_rounding_on_thin_cells_does_not_upset_the_count(cells):
    strip = mesh.create_rectangle(WORLD, [[0, 0], [1, 3e-6]], [cells, 1])
    problem = ds.Problem(strip, lambda u, x: (1 - u**2) ** 2 / 4, diffusion=0.015, degree=2)
    kink = ds.newton(problem, lambda x: np.tanh((0.5 - x[0]) / 0.17))
    assert (kink.index, kink.nullity) == (1, 0)
