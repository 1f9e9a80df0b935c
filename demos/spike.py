# %% [markdown]
# # A spike solution of a singularly perturbed equation
#
# The ground state of -εΔu + u = u³ has a width of √ε. Here ε = 1e-8, and the first mesh has 32
# triangles. As ε → 0, the energy tends to 5.850448 ε and the height to 2.206201.
#
# This is experiment 5.3.4 of Heid and Wihler, "Adaptive local minimax Galerkin methods for
# variational problems". `--full` goes on to their million cells, and `--quick` stops early.

# %%
from mpi4py import MPI

import numpy as np
from common import choose, rate, say
from dolfinx.mesh import create_unit_square

import dolfinx_saddles as ds

epsilon = 1e-8
mesh = create_unit_square(MPI.COMM_WORLD, 4, 4)
problem = ds.Problem(mesh, lambda u, x: -(u**4) / 4, diffusion=epsilon, reaction=1.0, dirichlet=0.0)

w = ds.minimax(
    problem,
    lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]),
    max_cells=choose(50_000, quick=2_000, full=10**6),
)

# %% [markdown]
# Moving the spike hardly changes the energy, so its two translations count towards the nullity.

# %%
height = mesh.comm.allreduce(abs(w.u.x.array).max(), MPI.MAX)
say(f"Energy {w.energy / epsilon:.5f} ε and height {height:.5f} on {w.history['cells'][-1]} cells")
say(f"Index {w.index}, nullity {w.nullity}; the estimate falls like cells^-{rate(w.history):.2f}")

ds.plot(w, "output/spike.png", mesh=True)
ds.plot(w.history, "output/spike_history.png")
