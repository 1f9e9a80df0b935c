"""Chiral magnets with perpendicular anisotropy, as the demos and the tests state them."""

from mpi4py import MPI

import numpy as np
import scipy.optimize
from dolfinx.mesh import DiagonalType, create_rectangle


def chiral_magnet(dmi, anisotropy):
    """The potential with an interfacial Dzyaloshinskii-Moriya term; exchange is the diffusion."""

    def potential(m, x):
        chiral = m[2] * (m[0].dx(0) + m[1].dx(1)) - m[0] * m[2].dx(0) - m[1] * m[2].dx(1)
        return dmi * chiral + anisotropy * (1 - m[2] ** 2)

    return potential


def skyrmion(radius, width, centre=0.0):
    """A Néel skyrmion at (centre, 0), whose core points down."""

    def field(x):
        z = x[0] - centre + 1j * x[1]
        polar = 2 * np.arctan2(np.sinh(radius / width), np.sinh(abs(z) / width))
        planar = np.sin(polar) * np.exp(1j * np.angle(z))
        return np.array([planar.real, planar.imag, np.cos(polar)])

    return field


def skyrmion_radius(w, below):
    """The mean distance from the origin at which the third component vanishes."""

    def third(r):
        return w(r * np.array([[1, 0, -1, 0], [0, 1, 0, -1]]))[2].mean()

    return scipy.optimize.brentq(third, 0, below, xtol=1e-9 * below)


def disc(radius, n):
    """A square of n² crossed cells, mapped to a disc, and the `shape` of its boundary."""
    mesh = create_rectangle(
        MPI.COMM_WORLD, [[-1, -1], [1, 1]], [n, n], diagonal=DiagonalType.crossed
    )
    x = mesh.geometry.x[:, :2]
    x[:] = radius * x * np.sqrt(1 - x[:, ::-1] ** 2 / 2)
    return mesh, lambda x: radius * x / np.hypot(x[0], x[1])
