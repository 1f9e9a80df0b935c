# %% [markdown]
# # A moving Ginzburg-Landau vortex
#
# The boundary values x/|x| have degree one, so the field must have a vortex. It starts at
# (1/4, 1/4) and drifts to the origin. A vortex of degree one is stable, so Λ, which is minus the
# lowest eigenvalue of the Hessian, stays small.
#
# This is Example 2 of Bartels, "A posteriori error analysis for time-dependent Ginzburg-Landau
# type equations". `--quick` takes a wider vortex and stops early.

# %%
from mpi4py import MPI

import numpy as np
from common import choose, say, snapshots, vortex
from dolfinx.mesh import create_rectangle

import dolfinx_saddles as ds

epsilon = choose(1 / 8, quick=1 / 4)


def outward(x):
    return x[:2] / np.maximum(np.hypot(x[0], x[1]), 1e-12)


def initial(x):
    """A vortex off the centre, blended into the boundary values over a distance of 1/4."""
    offset = x[:2] - 0.25
    inner = offset / np.sqrt(offset[0] ** 2 + offset[1] ** 2 + epsilon**2)
    s = np.minimum(4 * (1 - abs(x[:2]).max(axis=0)), 1)
    return outward(x) + (3 * s**2 - 2 * s**3) * (inner - outward(x))


mesh = create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [8, 8])
problem = ds.ginzburg_landau(mesh, epsilon, dirichlet=outward)
flow = ds.LinearizedFlow(problem, initial, dt=1e-3, tol=choose(2e-3, quick=3e-3), eigen_every=5)

# %%
states = snapshots(flow, choose([0, 0.5, 1, 2.5], quick=[0, 2.5]))
for u in states:
    say(f"{u.name}: the vortex is near {vortex(u).round(3) + 0.0}")
say(f"Λ stays below {np.nanmax(flow.history['Lambda']):.2f}\n")
say(flow.report())

ds.plot(states, "output/moving_vortex.png")
ds.plot(flow, "output/moving_vortex_end.png", mesh=True)
ds.plot(flow.history, "output/moving_vortex_history.png")
