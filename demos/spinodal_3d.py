# %% [markdown]
# # Spinodal decomposition in a cube
#
# Noise grows into two interpenetrating phases under the Cahn-Hilliard equation. Only the mesh
# differs from a 2D script. `--quick` takes a coarse mesh and wide interfaces.

# %%
from mpi4py import MPI

import numpy as np
from common import choose, say
from dolfinx.mesh import create_unit_cube

import dolfinx_saddles as ds

n, epsilon = choose((20, 0.04), quick=(8, 0.08))
mesh = create_unit_cube(MPI.COMM_WORLD, n, n, n)
problem = ds.Problem(mesh, lambda u, x: (u**2 - 1) ** 2 / 4, diffusion=epsilon**2)

# %% [markdown]
# The most unstable mode grows by the factor e in the time 4ε², which sets the final time. The short
# waves of the noise decay far faster, so the first steps are short.

# %%
flow = ds.GradientFlow(problem, ds.random_field(0.0, 0.3), conserved=True, tol=1e-2)
flow.run(40 * epsilon**2)

say(f"The energy fell from {flow.history['energy'][0]:.4f} to {flow.energy:.4f}")
say(f"The mass varied by {np.ptp(flow.history['mass']):.1e}")

# %% [markdown]
# PyVista draws isosurfaces. Without it, Matplotlib draws slices.

# %%
ds.plot(flow, "output/spinodal_3d.png", backend=choose(None, quick="matplotlib"))
ds.export("output/spinodal_3d.vtu", flow)
