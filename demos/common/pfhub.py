"""PFHub's first benchmark (NIST), as the demos and the tests run it."""

import numpy as np

import dolfinx_saddles as ds


def mixture(point):
    """The initial concentration of PFHub's first benchmark (NIST)."""
    x, y = point[:2]
    return 0.5 + 0.01 * (
        np.cos(0.105 * x) * np.cos(0.11 * y)
        + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
        + np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y)
    )


def spinodal_flow(mesh, degree, flow_type=ds.GradientFlow, **options):
    """The benchmark's Cahn-Hilliard flow on a mesh; `options` go to the flow."""
    problem = ds.Problem(
        mesh, lambda c, x: 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2, diffusion=2.0, degree=degree
    )
    return flow_type(problem, mixture, conserved=True, mobility=5.0, **options)


def precipitates(point):
    """The initial concentration and the four order parameters of PFHub's second benchmark."""
    (x, y), i = point[:2], np.arange(1, 5)[:, None]
    slow = np.cos((0.046 + 0.001 * i) * x + (0.0405 + 0.001 * i) * y)
    slow = slow * np.cos((0.031 + 0.001 * i) * x - (0.004 + 0.001 * i) * y)
    waves = np.cos(0.01 * i * x - 4) * np.cos((0.007 + 0.01 * i) * y)
    waves += np.cos((0.11 + 0.01 * i) * x) * np.cos((0.11 + 0.01 * i) * y)
    return np.vstack([0.5 + 5 * (mixture(point) - 0.5), 0.1 * (waves + 1.5 * slow**2) ** 2])


def ripening_potential(u, x):
    """The bulk energy of that benchmark, for the concentration u[0] and the order parameters."""
    c, etas = u[0], [u[i] for i in range(1, 5)]
    fraction = sum(eta**3 * (6 * eta**2 - 15 * eta + 10) for eta in etas)
    wells = sum(eta**2 * (1 - eta) ** 2 for eta in etas)
    overlap = sum(eta**2 for eta in etas) ** 2 - sum(eta**4 for eta in etas)
    return 2 * (c - 0.3) ** 2 * (1 - fraction) + 2 * (0.7 - c) ** 2 * fraction + wells + 5 * overlap
