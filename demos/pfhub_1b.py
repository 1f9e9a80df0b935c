# %% [markdown]
# # Spinodal decomposition: PFHub benchmark 1b
#
# A nearly uniform mixture in a closed square separates into two phases by the Cahn-Hilliard
# equation, and then coarsens. The converged energies at t = 5, 10 and 20 are
# 317.018, 304.12 and 209.43.
#
# The benchmark is from NIST's Phase Field Community Hub. `--quick` stops early, on a coarse mesh.

# %%
from mpi4py import MPI

import numpy as np
from common import choose, say, snapshots
from common.pfhub import spinodal_flow
from dolfinx.mesh import create_rectangle

import dolfinx_saddles as ds

n = choose(64, quick=32)
mesh = create_rectangle(MPI.COMM_WORLD, [[0, 0], [200, 200]], [n, n])
flow = spinodal_flow(mesh, degree=2, tol=1e-3)

# %%
times = choose([0, 5, 10, 20, 50, 100], quick=[0, 1, 5])
states = snapshots(flow, times)

for t in times:
    say(f"t = {t:3}: energy {np.interp(t, flow.history['t'], flow.history['energy']):.3f}")
say(f"{len(flow.history['t']) - 1} steps; the mass varied by {np.ptp(flow.history['mass']):.1e}")

ds.plot(states, "output/pfhub_1b.png", title="PFHub 1b")
ds.plot(flow.history, "output/pfhub_1b_history.png")
