"""The Markov chain between the minima of a landscape."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import ufl
from dense_rates import tilted
from examples import line

import dolfinx_saddles as ds

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.chatty,
    pytest.mark.filterwarnings("error::UserWarning"),
]


@pytest.mark.parametrize("options", [{}, {"spectral": 32}, {"tol": 0.02}])
def test_both_saddles_between_two_wells_count(options):
    found = ds.landscape(ds.Problem(line(30, 0, 5), tilted(0)), **options)
    generator = ds.rate_matrix(found, 0.01)
    exact = 2 * 0.25913 * np.exp(-0.932981124 / 0.01)
    np.testing.assert_allclose(generator, exact * np.array([[-1, 1], [1, -1]]), rtol=0.01)
    assert generator.error <= 0.01
    assert generator.minima == [point for point in found.points if point.index == 0]


@pytest.fixture(scope="module")
def four_wells():
    def potential(u, x):
        return tilted(0.03)(u[0], x) + 1.5 * tilted(0.05 * x[0])(u[1], x) + 0.05 * u[0] * u[1]

    return ds.landscape(ds.Problem(line(8, 0, 1.5), potential, components=2), (0, 0))


def test_detailed_balance_around_a_cycle(four_wells):
    temperature = 0.03
    generator = ds.rate_matrix(four_wells, temperature, mobility=(1, 4))
    assert np.count_nonzero(generator > 0) == 8
    np.testing.assert_allclose(generator.sum(axis=1) / generator.diagonal(), 0, atol=1e-14)
    fluxes = generator.stationary[:, None] * generator
    np.testing.assert_allclose(fluxes, fluxes.T, rtol=1e-10)
    assert type(fluxes) is np.ndarray
    np.testing.assert_allclose(scipy.linalg.expm(generator).sum(axis=1), 1)
    i, j = np.argwhere(generator > 0)[0]
    path = ds.transition(generator.minima[0].problem, generator.minima[i], generator.minima[j])
    assert generator[i, j] == pytest.approx(ds.rate(path, temperature, mobility=(1, 4)).value, 0.01)


def test_the_weights_are_those_of_the_gibbs_measure():
    length, h, temperature = 2.0, 0.05, 0.02
    generator = ds.rate_matrix(ds.landscape(ds.Problem(line(8, 0, length), tilted(h))), temperature)
    wells = np.sort(np.roots([1, 0, -1, h]))[[2, 0]]
    roots = np.sqrt(3 * wells**2 - 1)
    weights = np.exp(-length * tilted(h)(wells, None) / temperature)
    weights /= np.sqrt(roots * np.sinh(roots * length))
    np.testing.assert_allclose(generator.stationary, weights / weights.sum(), rtol=1e-3)


def test_tiny_rates_keep_their_logarithms(four_wells):
    warm, cold = (ds.rate_matrix(four_wells, temperature) for temperature in (0.03, 1e-4))
    assert not cold.any()
    assert (np.isfinite(cold.log_rates) == (warm > 0)).all()
    assert cold.stationary.max() == 1


def test_an_incomplete_landscape(four_wells):
    with pytest.warns(UserWarning, match="incomplete.*a limit has ended"):
        ds.rate_matrix(replace(four_wells, budget_exhausted=True), 0.03)
    with pytest.warns(UserWarning, match=r"incomplete.*sum of \(-1\)\^index is 2"):
        ds.rate_matrix(replace(four_wells, euler_characteristic=2), 0.03)
    lowest = len(four_wells.points) - 1
    edges = [edge for edge in four_wells.edges if edge[1] != lowest]
    with pytest.warns(UserWarning, match="2 saddle.*do not connect"):
        ds.rate_matrix(replace(four_wells, edges=edges), 0.03)


def test_a_single_minimum():
    generator = ds.rate_matrix(ds.landscape(ds.Problem(line(4), lambda u, x: ufl.cosh(u))), 0.1)
    assert generator.tolist() == [[0.0]]


def test_a_high_saddle_with_a_droplet_that_moves_freely_is_left_out():
    found = ds.landscape(ds.Problem(line(48, 0, 12), tilted(0.1)), 1.0)
    with pytest.warns(UserWarning, match="near zero.*left out"):
        generator = ds.rate_matrix(found, 0.02)
    assert generator[0, 1] == pytest.approx(2 * 0.53537 * np.exp(-0.56894463 / 0.02), rel=0.01)
