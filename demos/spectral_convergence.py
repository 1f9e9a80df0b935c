# %% [markdown]
# # Spectral and finite element convergence
#
# Two solutions of -Δu = u³ on (0, π)², computed with polynomials of degree N and with N × N
# bilinear elements. The first error falls exponentially; the second has the rates 2 in L² and
# 1 in H¹.
#
# These are Tables 1 and 2 of Liu, Xie and Yuan, "Convergence analysis of a spectral-Galerkin-type
# search extension method for finding multiple solutions to semilinear problems". `--quick`
# computes the first rows of Table 1.

# %%
from pathlib import Path

from mpi4py import MPI

import numpy as np
from common import choose, say
from dolfinx.mesh import CellType, create_rectangle
from matplotlib.figure import Figure
from numpy.polynomial import legendre

import dolfinx_saddles as ds


def solve(eigenvalue, shape, cells=4, **options):
    corners = [[0, 0], [np.pi, np.pi]]
    mesh = create_rectangle(MPI.COMM_WORLD, corners, [cells, cells], CellType.quadrilateral)
    problem = ds.Problem(mesh, lambda u, x: -(u**4) / 4, dirichlet=0.0)
    return ds.search_extension(problem, eigenvalue=eigenvalue, combination=shape, **options)[0]


# %% [markdown]
# A result can be evaluated anywhere. We take the difference of two at the Gauss points of a
# grid, and differentiate its interpolating polynomial in each square.


# %%
def distances(w, exact, squares, order):
    """The L² and H¹ norms of `w - exact`."""
    nodes, weights = legendre.leggauss(order)
    slopes = legendre.legval(nodes, legendre.legder(np.eye(order))).T
    derivative = slopes @ np.linalg.inv(legendre.legvander(nodes, order - 1))
    half = np.pi / squares / 2
    line = half * (2 * np.arange(squares)[:, None] + 1 + nodes).ravel()
    weights = half * np.tile(weights, squares)
    derivative = np.kron(np.eye(squares), derivative / half)

    points = np.reshape(np.meshgrid(line, line), (2, -1))
    e = (w(points) - exact(points)).reshape(len(line), -1)
    gradient = (derivative @ e) ** 2 + (e @ derivative.T) ** 2
    return np.sqrt([weights @ e**2 @ weights, weights @ (e**2 + gradient) @ weights])


# %%
def u_11(x):
    return np.sin(x[0]) * np.sin(x[1])


def u_12_21(x):
    return np.sin(x[0]) * np.sin(2 * x[1]) + np.sin(2 * x[0]) * np.sin(x[1])


studies = choose(
    {"u_11": (2, u_11, range(8, 49, 8)), "u_12+21": (5, u_12_21, range(20, 71, 10))},
    quick={"u_11": (2, u_11, [8, 16, 24])},
)
finest = choose(100, quick=40)

errors = {}
for name, (eigenvalue, shape, sizes) in studies.items():
    exact = solve(eigenvalue, shape, spectral=finest)
    say(f"{name:8}{'spectral L²':>12}{'H¹':>12}{'bilinear L²':>12}{'H¹':>12}")
    errors[name] = []
    for n in sizes:
        spectral = distances(solve(eigenvalue, shape, spectral=n), exact, 1, finest + 1)
        bilinear = distances(solve(eigenvalue, shape, cells=n, interpolated=True), exact, n, 4)
        errors[name].append([*spectral, *bilinear])
        say(f"N = {n:<4}" + "".join(f"{error:12.2e}" for error in errors[name][-1]))

# %%
if MPI.COMM_WORLD.rank == 0:
    figure = Figure(figsize=(5 * len(studies), 4), layout="constrained")
    for i, (name, (_, _, sizes)) in enumerate(studies.items(), 1):
        axes = figure.add_subplot(1, len(studies), i, title=name, xlabel="N", ylabel="error")
        axes.semilogy(sizes, errors[name], "o-")
        axes.legend(["spectral, L²", "spectral, H¹", "bilinear, L²", "bilinear, H¹"])
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/spectral_convergence.png")
