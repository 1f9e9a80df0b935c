# %% [markdown]
# # Splitting of a degree-two vortex
#
# A Ginzburg-Landau vortex of degree two is unstable. The slightest asymmetry, here that of the
# mesh, breaks it into two of degree one, which repel each other. Λ, which is minus the lowest
# eigenvalue of the Hessian, is large until they have separated.
#
# This is Example 3 of Bartels, "A posteriori error analysis for time-dependent Ginzburg-Landau
# type equations". `--quick` takes a wider vortex and a loose tolerance.

# %%
from mpi4py import MPI

import numpy as np
from common import choose, say, snapshots, vortex
from dolfinx.mesh import create_rectangle

import dolfinx_saddles as ds

epsilon = choose(1 / 8, quick=1 / 4)


def double_vortex(x):
    z = x[0] + 1j * x[1]
    u = z**2 / (abs(z) ** 2 + epsilon**2)
    return np.array([u.real, u.imag])


mesh = create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [8, 8])
problem = ds.ginzburg_landau(mesh, epsilon, dirichlet=double_vortex)
flow = ds.LinearizedFlow(
    problem, double_vortex, dt=1e-3, tol=choose(5e-3, quick=2e-2), eigen_every=5
)

# %%
states = snapshots(flow, choose([0, 0.2, 0.4, 1], quick=[0, 2]))
for u in states:
    say(f"{u.name}: the vortices are about {2 * np.linalg.norm(vortex(u)):.2f} apart")
say(f"Λ reaches {np.nanmax(flow.history['Lambda']):.2f}\n")
say(flow.report())

ds.plot(states, "output/splitting_vortex.png")
ds.plot(flow, "output/splitting_vortex_end.png", mesh=True)
ds.plot(flow.history, "output/splitting_vortex_history.png")
