# %% [markdown]
# # The sine-Gordon landscape
#
# For -Δu = 6 sin u on (0, π)², zero is a saddle of index 3. `landscape` searches downward from it,
# finds four saddles of index 2, four of index 1 and two minima, and records their connections.
# `--quick` takes a coarse mesh.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from common import choose, say
from dolfinx.mesh import DiagonalType, create_rectangle

import dolfinx_saddles as ds

n = choose(16, quick=5)
corners = [[0, 0], [np.pi, np.pi]]
mesh = create_rectangle(MPI.COMM_WORLD, corners, [n, n], diagonal=DiagonalType.crossed)
problem = ds.Problem(mesh, lambda u, x: 6 * (ufl.cos(u) - 1), dirichlet=0.0, degree=2)

landscape = ds.landscape(problem)

# %% [markdown]
# If no point is missing, Morse theory makes the sum of (-1)^index equal to 1.

# %%
for i, w in enumerate(landscape.points):
    below = [j for above, j in landscape.edges if above == i]
    say(f"{i:2}: index {w.index}, energy {w.energy:z10.6f}, leads to {below}")
say(f"The sum of (-1)^index is {landscape.euler_characteristic}")

ds.plot(landscape, "output/sine_gordon_landscape.png", title="Sine-Gordon, κ = 6")
