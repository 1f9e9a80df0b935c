# %% [markdown]
# # Motion by mean curvature: a shrinking circle
#
# Under the Allen-Cahn equation an interface moves by its curvature, so the unit circle vanishes
# near t = 1/2. The mesh is refined at the circle, and coarsened again once it has vanished. Λ,
# which is minus the lowest eigenvalue of the Hessian, says how fast errors can grow: it peaks at
# the collapse.
#
# This is Example 1 of Bartels, "A posteriori error analysis for time-dependent Ginzburg-Landau
# type equations". `--quick` stops early, with a loose tolerance.

# %%
from mpi4py import MPI

import numpy as np
from common import choose, say, snapshots
from dolfinx.mesh import create_rectangle

import dolfinx_saddles as ds

epsilon = 1 / 8
mesh = create_rectangle(MPI.COMM_WORLD, [[-2, -2], [2, 2]], [8, 8])
problem = ds.ginzburg_landau(mesh, epsilon, components=1)

flow = ds.LinearizedFlow(
    problem,
    lambda x: -np.tanh((np.hypot(x[0], x[1]) - 1) / epsilon),
    dt=1e-3,
    tol=choose(1e-3, quick=3e-2),
    eigen_every=5,
)

# %% [markdown]
# The converged energies at t = 0.1, 0.3 and 0.4 are 42.330, 29.606 and 20.192, and the circle
# vanishes at t = 0.4736.

# %%
times = choose([0, 0.1, 0.3, 0.4, 0.46, 0.6], quick=[0, 0.1])
states = snapshots(flow, times)

history = flow.history
for t in times:
    row = np.searchsorted(history["t"], t)
    say(f"t = {t:4.2f}: energy {history['energy'][row]:6.3f} on {history['cells'][row]} cells")
peak = np.nanargmax(history["Lambda"])
say(f"Λ is largest at t = {history['t'][peak]:.4f}, with {history['Lambda'][peak]:.2f}\n")
say(flow.report())

ds.plot(states, "output/shrinking_circle.png")
ds.plot(states[-2], "output/shrinking_circle_mesh.png", mesh=True)
ds.plot(history, "output/shrinking_circle_history.png")
