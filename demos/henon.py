# %% [markdown]
# # Symmetry breaking in Hénon's equation
#
# In -Δu + qu = |x|⁹u³ the weight concentrates the ground state in a corner, even if the domain
# and the guess are symmetric.
#
# This is experiment 5.3.2 of Heid and Wihler, "Adaptive local minimax Galerkin methods for
# variational problems". `--full` goes on to their million cells, and `--quick` stops early.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from common import choose, say
from dolfinx.mesh import DiagonalType, create_rectangle, create_unit_square

import dolfinx_saddles as ds

cells = choose(20_000, quick=1_500, full=10**6)


def potential(u, x):
    return -(ufl.dot(x, x) ** 4.5) * u**4 / 4


def guess(x):
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


# %% [markdown]
# ## q = 0 on (-1, 1)²
#
# The descent keeps the symmetry of the guess, and arrives at a saddle with a peak in every
# corner. `minimax` detects that its index is too high, and descends further. To keep it, pass
# `escape=False` and refine uniformly, which keeps the mesh symmetric.

# %%
mesh = create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [4, 4], diagonal=DiagonalType.crossed)
problem = ds.Problem(mesh, potential, dirichlet=0.0)

ground = ds.minimax(problem, guess, max_cells=cells)
symmetric = ds.minimax(problem, guess, max_cells=cells, uniform=True, escape=False)

# %% [markdown]
# ## q = 1 on (0, 1)²
#
# With the first solution as support, the same guess leads to a second one.

# %%
mesh = create_unit_square(MPI.COMM_WORLD, 4, 4)
problem = ds.Problem(mesh, potential, reaction=1.0, dirichlet=0.0)

first = ds.minimax(problem, guess, max_cells=cells)
second = ds.minimax(problem, guess, support=[first], max_cells=cells)

# %%
solutions = {
    "q = 0, ground state": ground,
    "q = 0, symmetric": symmetric,
    "q = 1, ground state": first,
    "q = 1, second": second,
}
for name, w in solutions.items():
    say(f"{name:20} energy {w.energy:9.4f}, index {w.index}, {w.history['cells'][-1]} cells")

ds.plot(list(solutions.values()), "output/henon.png", title="Hénon: q = 0 twice, then q = 1 twice")
ds.plot(ground, "output/henon_mesh.png", mesh=True)
