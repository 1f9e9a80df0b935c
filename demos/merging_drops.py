# %% [markdown]
# # Coalescence of two droplets in 3D
#
# Under the Cahn-Hilliard equation two touching droplets form a neck and merge, at constant
# volume. The adaptive mesh is fine only at the interface. By symmetry a quarter of the box
# suffices. Run it on several ranks: `mpiexec -n 2 python demos/merging_drops.py`.
#
# `--quick` takes a wide interface and only a few steps.

# %%
from mpi4py import MPI

import numpy as np
from common import choose, say, snapshots
from dolfinx.mesh import create_box

import dolfinx_saddles as ds

epsilon, tol, until = choose((0.04, 3e-2, 2e-3), quick=(0.08, 3e-2, 1e-4))


def drops(x):
    off_axis = np.hypot(x[1], x[2])
    distance = np.minimum(
        np.hypot(x[0] - 0.3, off_axis) - 0.21, np.hypot(x[0] - 0.68, off_axis) - 0.18
    )
    return -np.tanh(distance / (np.sqrt(2) * epsilon))


box = create_box(MPI.COMM_WORLD, [[0, 0, 0], [1, 0.4, 0.4]], [5, 2, 2])
problem = ds.Problem(box, lambda u, x: (1 - u**2) ** 2 / (4 * epsilon), diffusion=epsilon, degree=2)
flow = ds.GradientFlow(problem, drops, conserved=True, tol=tol, adapt_mesh=True)
states = snapshots(flow, [0, until / 8, until])

history = flow.history
say(f"The energy fell from {history['energy'][0]:.4f} to {flow.energy:.4f}.")
say(f"The mesh had {history['cells'].min()} to {history['cells'].max()} cells.")
say(f"The mass changed by {np.ptp(history['mass']):.1e}.")
ds.plot(states, "output/merging_drops.png")
