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


def spinodal_flow(mesh, degree, **options):
    """The benchmark's Cahn-Hilliard flow on a mesh; `options` go to `SAVFlow`."""
    problem = ds.Problem(
        mesh, lambda c, x: 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2, diffusion=2.0, degree=degree
    )
    return ds.SAVFlow(problem, mixture, conserved=True, mobility=5.0, **options)
