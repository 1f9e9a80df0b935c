"""Searches on a coarse mesh whose results are then refined."""

import numpy as np
import pytest
import ufl
from examples import assert_sine_gordon, double_well, line, sine_gordon
from pytest import approx

import dolfinx_saddles as ds

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def assert_refined(points, tol):
    assert all(w.estimate <= tol * w.history["norm"][-1] for w in points)


@pytest.mark.slow
@pytest.mark.timeout(3000)
def test_all_of_sine_gordon():
    found = ds.landscape(sine_gordon(11.0, 6), tol=1e-3)
    assert (found.points[0].index, found.euler_characteristic) == (6, 1)
    assert_sine_gordon(found.points[1:], 11, 1e-4)


@pytest.mark.parallel
@pytest.mark.chatty
@pytest.mark.parametrize("cells", [2, 5])
def test_a_landscape_from_a_mesh_that_misleads(cells):
    """Chafee and Infante's chain: each state leads down to both of the next lower index."""
    problem = ds.Problem(line(cells), double_well, diffusion=0.02, degree=2)
    found = ds.landscape(problem, tol=1e-2)
    assert [w.index for w in found.points] == [3, 2, 2, 1, 1, 0, 0]
    assert found.edges == [(0, 1), (0, 2), *((a, b) for a in (1, 2) for b in (3, 4))] + [
        (a, b) for a in (3, 4) for b in (5, 6)
    ]
    exact = ds.newton(problem.replace(mesh=line(200), degree=3), found.points[3])
    assert found.points[3].energy == approx(exact.energy, rel=1e-5)
    assert_refined(found.points[1:5], 1e-2)


def test_states_that_a_coarse_mesh_pins_are_dropped():
    problem = ds.Problem(line(8), double_well, diffusion=0.008, dirichlet=0.0)
    coarse, fine = ds.landscape(problem), ds.landscape(problem, tol=0.05)
    assert len(coarse.points) != 7
    assert [w.index for w in fine.points] == [3, 2, 2, 1, 1, 0, 0]


@pytest.mark.parallel
@pytest.mark.chatty
@pytest.mark.parametrize("spectral", [None, 12])
def test_search_extension(spectral):
    found = ds.search_extension(sine_gordon(6.0, 6), modes=3, spectral=spectral, tol=0.05)
    assert_sine_gordon(found, 6, 2e-3)
    assert_refined(found, 0.05)
    assert sorted(guess.solution for guess in found.guesses) == list(range(10))


def test_a_barrier_that_is_small_beside_the_states():
    """A load adds a large part to every state, and nothing to the barrier."""

    def potential(u, x):
        return double_well(u[0], x) - 100 * u[1] * ufl.sin(3 * np.pi * x[0])

    problem = ds.Problem(
        line(8), potential, diffusion=0.02, components=2, degree=2, dirichlet=(None, 0.0)
    )
    crossing = ds.transition(problem, (-1.0, 0.0), (1.0, 0.0), tol=1e-2)
    exact = ds.newton(
        ds.Problem(line(100), double_well, diffusion=0.02, degree=3), lambda x: np.cos(np.pi * x[0])
    )
    assert crossing.barrier == approx(exact.energy, rel=1e-2)
    assert_refined(crossing.minima, 1e-2)
