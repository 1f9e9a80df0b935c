"""PFHub's benchmarks 1b and 2b (NIST) by `GradientFlow`. Benchmark 7 is tested as a demo."""

import numpy as np
import pytest
from common.pfhub import precipitates, ripening_potential, spinodal_flow
from examples import square
from pytest import approx
from scipy.fft import dctn, idctn

import dolfinx_saddles as ds


def test_the_converged_energies_of_spinodal_decomposition():
    flow = spinodal_flow(square(1, 0, 200), 1, spectral=160)
    energies = [flow.run(t).energy for t in (1, 5, 10, 20)]
    assert energies == approx([318.838, 317.018, 304.12, 209.43], rel=5e-4)


def ripening_forces(u):
    """The derivatives of benchmark 2's bulk energy, as its statement gives that."""
    c, eta = u[0], u[1:]
    h = np.sum(eta**3 * (6 * eta**2 - 15 * eta + 10), axis=0)
    of_c = 4 * (c - 0.3) * (1 - h) + 4 * (c - 0.7) * h
    of_eta = 60 * ((0.7 - c) ** 2 - (c - 0.3) ** 2) * eta**2 * (1 - eta) ** 2
    of_eta += 2 * eta * (1 - eta) * (1 - 2 * eta) + 20 * eta * (np.sum(eta**2, axis=0) - eta**2)
    return np.array([of_c, *of_eta])


def ripening_by_euler(u, side, until, steps):
    """Semi-implicit Euler steps on a cosine grid."""
    k2 = np.add.outer(*[(np.arange(u.shape[1]) * np.pi / side) ** 2] * 2)
    speeds = 5 * until / steps * np.array([k2, *[1 + 0 * k2] * 4])
    for _ in range(steps):
        modes, forces = dctn([u, ripening_forces(u)], axes=(2, 3))
        u = idctn((modes - speeds * forces) / (1 + 3 * speeds * k2), axes=(1, 2))
    return u


@pytest.mark.filterwarnings("ignore:.*does not resolve")
def test_ostwald_ripening_agrees_with_extrapolated_euler_steps():
    side, n, until = 60, 48, 2.0
    points = np.reshape(np.meshgrid(*[(np.arange(n) + 0.5) * side / n] * 2, indexing="ij"), (2, -1))
    first = precipitates(points).reshape(5, n, n)
    coarse, fine = (ripening_by_euler(first, side, until, steps) for steps in (2000, 4000))
    expected = (2 * fine - coarse).reshape(5, -1)

    problem = ds.Problem(square(1, 0, side), ripening_potential, diffusion=3.0, components=5)
    conserved = (True, False, False, False, False)
    flow = ds.GradientFlow(problem, precipitates, conserved=conserved, mobility=5.0, spectral=n)
    assert np.sqrt(np.mean((flow.run(until)(points) - expected) ** 2)) < 1e-4
    assert expected[1:].max() > 0.9 and np.ptp(flow.history["mass_0"]) < 1e-10
