"""The two-grid estimate of an eigenvalue's error, with direct and with iterative solves."""

import numpy as np
import pytest
from dolfinx import mesh
from examples import WORLD, lane_emden, square

import dolfinx_saddles as ds
from dolfinx_saddles.algebra import solvers
from dolfinx_saddles.algebra.petsc_options import PetscOptions
from dolfinx_saddles.discretization.elements.functional import FiniteElements

pytestmark = pytest.mark.parallel


def cube(n):
    return mesh.create_unit_cube(WORLD, n, n, n)


@pytest.fixture(params=["direct", "iterative"])
def fine_solver(request, monkeypatch):
    if request.param == "iterative":
        monkeypatch.setattr(solvers, "OPTIONS", solvers.SolverOptions(small_3d=1000))


@pytest.mark.parametrize("origin", [pytest.param(0.0, marks=pytest.mark.slow), 300.0])
@pytest.mark.parametrize("exact", [0.0, 0.5])
def test_the_bound_on_the_lowest_eigenvalue_of_a_cube(fine_solver, exact, origin):
    problem = ds.Problem(
        cube(8), lambda u, x: (exact - 3 * np.pi**2) * (u - origin) ** 2 / 2, dirichlet=origin
    )
    functional = FiniteElements(problem, PetscOptions.read("test_"), origin=np.array([origin]))
    hessian = functional.hessian(functional.state(origin, "u"))
    values, modes = hessian.eigenpairs(1)
    (bound,), error = hessian.error_bounds(values, modes), values[0] - exact
    # The residual indicator alone would give several times as much.
    assert error <= bound <= 2.1 * error


def test_the_bounds_on_a_double_eigenvalue_that_the_mesh_splits():
    problem = ds.Problem(square(12), lambda u, x: -5 * np.pi**2 * u**2 / 2, dirichlet=0.0)
    functional = FiniteElements(problem, PetscOptions.read("test_"))
    hessian = functional.hessian(functional.state(0.0, "u"))
    values, modes = hessian.eigenpairs(4)
    ratios = hessian.error_bounds(values, modes)[1:3] / values[1:3]
    np.testing.assert_allclose(ratios, 2, rtol=0.05)


@pytest.mark.chatty
def test_the_ground_state_of_a_cube():
    problem = lane_emden(cube(12))
    w = ds.newton(problem, lambda x: 9 * np.sin(np.pi * x).prod(axis=0))
    assert (w.index, w.nullity) == (1, 0)
