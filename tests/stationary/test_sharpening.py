"""Searches on a coarse mesh whose results are then refined."""

import numpy as np
import pytest
import ufl
from examples import (
    assert_sine_gordon,
    bratu,
    double_well,
    line,
    octahedron,
    sine_gordon,
    to_the_unit_sphere,
)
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
@pytest.mark.costly
@pytest.mark.slow
def test_a_landscape_from_a_mesh_that_misleads(cells):
    """Chafee and Infante's chain: each state leads down to both of the next lower index."""
    problem = ds.Problem(line(cells), double_well, diffusion=0.02, degree=2)
    found = ds.landscape(problem, tol=1e-2)
    assert [w.index for w in found.points] == [3, 2, 2, 1, 1, 0, 0]
    chain = [(0, 1), (0, 2), *((a + i, a + 2 + j) for a in (1, 3) for i in (0, 1) for j in (0, 1))]
    assert set(chain) <= set(found.edges)
    assert all(found.points[a].index > found.points[b].index for a, b in found.edges)
    exact = ds.newton(problem.replace(mesh=line(200), degree=3), found.points[3])
    assert found.points[3].energy == approx(exact.energy, rel=1e-5)
    assert_refined(found.points[1:5], 1e-2)


def test_solutions_beyond_the_true_fold_are_dropped():
    """Four linear elements put Bratu's fold beyond 3.6, but it lies at 3.514."""
    problem = bratu(line(4), 3.6, degree=1)
    assert len(ds.search_extension(problem, modes=1)) == 2
    with pytest.warns(UserWarning, match="2 led nowhere"):
        found = ds.search_extension(problem, modes=1, tol=0.05)
    assert not found and "vanished" in found.guesses[0].failure


@pytest.mark.slow
def test_the_states_that_a_coarse_sphere_pins_are_one():
    problem = ds.Problem(
        octahedron(), double_well, diffusion=0.3, degree=2, shape=to_the_unit_sphere
    )
    points = ds.landscape(problem, tol=1e-2).points
    assert [(w.index, w.nullity) for w in points] == [(4, 0), (1, 2), (0, 0), (0, 0)]
    assert points[0].energy == approx(np.pi, rel=1e-5)


@pytest.mark.parallel
@pytest.mark.chatty
@pytest.mark.parametrize("spectral", [None, 12])
@pytest.mark.costly
def test_search_extension(spectral):
    found = ds.search_extension(sine_gordon(6.0, 6), modes=3, spectral=spectral, tol=0.05)
    assert_sine_gordon(found, 6, 2e-3)
    assert_refined(found, 0.05)
    assert sorted(guess.solution for guess in found.guesses) == list(range(10))


def test_a_barrier_that_is_small_beside_the_states():
    """A load adds a large part to every state, and nothing to the barrier."""

    def potential(u, x):
        return double_well(u[0], x) - 10 * u[1] * ufl.sin(3 * np.pi * x[0])

    problem = ds.Problem(
        line(8), potential, diffusion=0.02, components=2, degree=2, dirichlet=(None, 0.0)
    )
    crossing = ds.transition(problem, (-1.0, 0.0), (1.0, 0.0), tol=3e-2)
    exact = ds.newton(
        ds.Problem(line(100), double_well, diffusion=0.02, degree=3), lambda x: np.cos(np.pi * x[0])
    )
    assert crossing.barrier == approx(exact.energy, rel=1e-2)
    assert_refined(crossing.minima, 3e-2)
