"""A regular hexagon with corners on the unit circle, and tangent anchoring of a nematic."""

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx.mesh import create_mesh

# The modulus of q in the bulk: B / 2C, from the constants of the bulk energy.
ORDER = 0.64 / 0.35 / 2
CORNERS = np.exp(1j * np.pi / 3 * np.arange(7))


def hexagon(n):
    """A mesh of equilateral triangles, `n` along each side."""
    lattice = [(i, j) for i in range(-n, n + 1) for j in range(-n, n + 1) if abs(i + j) <= n]
    numbers = {point: k for k, point in enumerate(lattice)}
    triangles = [((i, j), (i + s, j), (i, j + s)) for i, j in lattice for s in (1, -1)]
    cells = np.array([[numbers[p] for p in own] for own in triangles if set(own) <= numbers.keys()])
    z = np.array(lattice) @ CORNERS[:2] / n
    own = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    return create_mesh(MPI.COMM_WORLD, cells[own], element, np.column_stack([z.real, z.imag])[own])


def along_the_walls(x):
    """q for molecules that are tangent to the nearest wall; in a corner, the mean of both."""
    side = np.arctan2(x[1], x[0]) / (np.pi / 3)
    q = sum(-ORDER * np.exp(2j * (np.floor(side + e) + 0.5) * np.pi / 3) for e in (1e-8, -1e-8)) / 2
    return np.array([q.real, q.imag])
