# %% [markdown]
# # A nematic liquid crystal in a square well
#
# The walls favour tangential alignment, which no smooth director field has at all four corners.
# So the well has several stable states: two diagonal and four rotated ones (Luo, Majumdar and
# Erban, "Multistability in planar liquid crystal wells").
#
# The state is the tensor Q = [[q₀, q₁], [q₁, -q₀]]. The walls anchor it weakly, through a surface
# term. A cubic term makes bend stiffer than splay: in two dimensions no quadratic one can.
#
# `--quick` takes a coarse mesh and does not refine it.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from common import choose, say
from dolfinx.mesh import DiagonalType, create_unit_square

import dolfinx_saddles as ds


def tensor(q):
    return ufl.as_matrix([[q[0], q[1]], [q[1], -q[0]]])


def bulk(q, x, splay, bend, epsilon):
    slopes = ufl.grad(q)
    elastic = (bend + splay) / 2 * ufl.inner(slopes, slopes)
    elastic += (bend - splay) / 2 * ufl.inner(slopes * tensor(q), slopes)
    return elastic + (ufl.dot(q, q) - 1) ** 2 / epsilon**2


def anchoring(q, x, n, strength):
    along_the_wall = ufl.as_vector([n[1] ** 2 - n[0] ** 2, -2 * n[0] * n[1]])
    return strength * ufl.dot(q - along_the_wall, q - along_the_wall)


n = choose(12, quick=6)
problem = ds.Problem(
    create_unit_square(MPI.COMM_WORLD, n, n, diagonal=DiagonalType.crossed),
    bulk,
    diffusion=0,
    surface=anchoring,
    components=2,
    degree=2,
    parameters={"splay": 0.8, "bend": 1.2, "epsilon": 0.1, "strength": 40.0},
)


# %% [markdown]
# A guess interpolates the director's angles, in units of π, on the left, right, bottom and top.


# %%
def blended(*angles):
    def field(x):
        a, b = np.clip(x[:2], 1e-9, 1 - 1e-9)
        weights = 1 / np.array([a, 1 - a, b, 1 - b])
        twice = 2 * np.pi * (np.array(angles) @ weights) / weights.sum(axis=0)
        return np.array([np.cos(twice), np.sin(twice)])

    return field


tol = choose(3e-2, quick=None)
diagonal = ds.minimize(problem, blended(0.5, 0.5, 0, 0), tol=tol)
rotated = ds.minimize(problem, blended(0.5, 0.5, 1, 0), tol=tol)
say(f"Diagonal: energy {diagonal.energy:.4f}. Rotated: energy {rotated.energy:.4f}.")

# %% [markdown]
# A display switches between them over a saddle, at which a defect travels along a wall. The
# arrows show q, whose angle is twice that of the director.

# %%
switch = ds.transition(problem, rotated, diagonal, tol=tol)
say(f"The rotated state is left over a barrier of {switch.barrier:.4f}.")
ds.plot([rotated, *switch.saddles, diagonal], "output/nematic_well.png")
