# %% [markdown]
# # Nucleation with the double obstacle potential
#
# The potential (1 - u²) / 2 - h u holds for |u| ≤ 1, so both phases lie on a bound, and an
# interface has a finite width. The new phase starts in a corner, whose walls act as mirrors. In the
# open plane the nucleus is u = a J₀(r) - h up to the first minimum of J₀, at r = 3.8317, as long
# as that stays below one.
#
# `--quick` takes a coarse mesh.

# %%
from mpi4py import MPI

import numpy as np
from common import choose, say
from dolfinx.mesh import DiagonalType, create_rectangle
from scipy.special import jn_zeros

import dolfinx_saddles as ds

h, n = 0.5, choose(24, quick=12)
mesh = create_rectangle(MPI.COMM_WORLD, [[0, 0], [7, 7]], [n, n], diagonal=DiagonalType.crossed)
problem = ds.Problem(mesh, lambda u, x: (1 - u**2) / 2 - h * u, bounds=(-1, 1))

# %%
path = ds.transition(problem, -1.0, 1.0, images=11, tol=choose(0.1, quick=None))
exact = np.pi * jn_zeros(1, 1)[0] ** 2 * (1 - h) ** 2 / 8
say(f"The barrier is {path.barrier:.4f}, and a quarter of the exact one {exact:.4f}.")

ds.plot(path, "output/obstacle_nucleus_path.png")
ds.plot(path.saddle, "output/obstacle_nucleus.png")
