"""Rates against the mean first-passage times of the stochastic equations, simulated in NumPy.

The law itself has a relative error c T. The constants c are those of the next term in Laplace's
approximation of the capacity and of the well's Gibbs measure.
"""

import numpy as np
import pytest
from common.first_passage import mean_first_passage
from dense_rates import tilted
from examples import line

import dolfinx_saddles as ds

pytestmark = pytest.mark.slow


def force(u):
    return u * (u**2 - 1)


def assert_agrees(rate, c, mean, error):
    correction = c * rate.temperature
    assert abs(mean * rate.value - 1) < 1.5 * correction + 3 * error / mean
    assert abs(mean * rate.value / (1 + correction) - 1) < 0.05 + 3 * error / mean


def test_allen_cahn():
    path = ds.transition(ds.Problem(line(16, 0, 2), tilted(0)), 1.0, -1.0)
    rate = ds.rate(path, path.barrier / 7)
    times = mean_first_passage(
        force, 2, [1], lambda a: a[0] < -0.8, rate.temperature, modes=4, dt=0.1, samples=1200
    )
    assert_agrees(rate, 2.553621, *times)


def test_cahn_hilliard_cook():
    problem = ds.Problem(line(32, 0, 4), tilted(0), mean=0.0)
    ends = [lambda x, s=s: s * 0.7 * np.cos(np.pi * x[0] / 4) for s in (1, -1)]
    path = ds.transition(problem, *ends)
    rate = ds.rate(path, path.barrier / 7, conserved=True)
    options = {"conserved": True, "modes": 4, "dt": 0.25, "samples": 1200}
    times = mean_first_passage(
        force, 4, [0, 0.72], lambda a: a[1] < -0.6, rate.temperature, **options
    )
    assert_agrees(rate, 6.974994, *times)
