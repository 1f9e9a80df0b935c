"""Energies with second derivatives or a long-range term, which several test files share."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from examples import line, square

import dolfinx_saddles as ds

WORLD = MPI.COMM_WORLD
CLAMPED = {"dirichlet": 0.0, "normal_derivative": 0.0}


def laplace(u):
    return ufl.div(ufl.grad(u))


def slope_squared(u):
    return ufl.inner(ufl.grad(u), ufl.grad(u))


def bending(u, x=None):
    """½ |∇∇u|²."""
    return ufl.inner(ufl.grad(ufl.grad(u)), ufl.grad(ufl.grad(u))) / 2


def kirchhoff(u, x):
    """The bending energy of a plate with Poisson's ratio 0.3."""
    return 0.3 * laplace(u) ** 2 / 2 + 0.7 * bending(u)


def buckling(u, x, load):
    return bending(u) - load * slope_squared(u) / 2


def focusing(u, x):
    return bending(u) - u**4 / 4


def dome(x):
    return (x[0] * (1 - x[0]) * x[1] * (1 - x[1])) ** 2


def plate(domain, potential=bending, degree=3, **options):
    return ds.Problem(domain, potential, diffusion=0, degree=degree, **options)


def swift_hohenberg(cells=100):
    def potential(u, x, r):
        return (u + laplace(u)) ** 2 / 2 - r * u**2 / 2 - 0.6 * u**3 + u**4 / 4

    domain = line(cells, 0, 20 * np.pi)
    return plate(domain, potential, 5, normal_derivative=0, parameters={"r": -0.2})


def localized(x):
    return 0.6 * np.cos(x[0]) / np.cosh(0.3 * x[0])


def crystal(**options):
    """A phase-field crystal on the periodic cell of a hexagonal lattice."""
    domain = mesh.create_rectangle(WORLD, [[0, 0], [4 * np.pi / 3**0.5, 4 * np.pi]], [6, 10])

    def potential(u, x):
        return (u + laplace(u)) ** 2 / 2 - u**2 / 8 + u**4 / 4

    return plate(domain, potential, 4, periodic=(0, 1), **options)


def hexagons(x):
    return 0.25 - 0.3 * (np.cos(3**0.5 / 2 * x[0]) * np.cos(x[1] / 2) + np.cos(x[1]) / 2)


def ohta_kawasaki(domain=None, **options):
    options = {"diffusion": 1e-3, "long_range": 20.0, "mean": 0.0, "degree": 2} | options
    return ds.Problem(domain or line(300), lambda u, x: (1 - u**2) ** 2 / 4, **options)


def lamellae(interfaces):
    return lambda x: np.cos(interfaces * np.pi * x[0])


def distorted_square(n, seed=0, **options):
    """A square whose inner nodes are moved, and whose cells have aspect ratios of up to thirty."""
    domain = square(n, **options)
    x = domain.geometry.x[:, :2]
    x += (
        0.25
        / n
        * np.abs(np.sin(np.pi * x)).round(9) ** 0.5
        * np.sin((37 + seed) * x[:, ::-1] + 59 * x + seed)
    )
    x[:, 0] = x[:, 0] ** 2.5
    return domain
