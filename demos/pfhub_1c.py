# %% [markdown]
# # Spinodal decomposition in a T: PFHub benchmark 1c
#
# The mixture of `pfhub_1b.py` in a T-shaped domain, whose walls the interfaces meet at right
# angles. Only the mesh differs.
#
# The benchmark is from NIST's Phase Field Community Hub. `--quick` stops early, on a coarse mesh.

# %%
from mpi4py import MPI

import numpy as np
from common import carve, choose, say, snapshots
from common.pfhub import spinodal_flow
from dolfinx.mesh import create_rectangle

import dolfinx_saddles as ds

n = choose(8, quick=4)  # Cells across the stem.
box = create_rectangle(MPI.COMM_WORLD, [[-40, 0], [60, 120]], [5 * n, 6 * n])
mesh = carve(box, lambda x: (abs(x[0] - 10) < 10) | (x[1] > 100))
flow = spinodal_flow(mesh, degree=2, tol=1e-3)

# %%
times = choose([0, 10, 20, 50, 200, 1000], quick=[0, 10, 20])
states = snapshots(flow, times)

for t in times:
    say(f"t = {t:4}: energy {np.interp(t, flow.history['t'], flow.history['energy']):.3f}")
say(f"{len(flow.history['t']) - 1} steps; the mass varied by {np.ptp(flow.history['mass']):.1e}")

ds.plot(states, "output/pfhub_1c.png", title="PFHub 1c")
ds.plot(flow.history, "output/pfhub_1c_history.png")
