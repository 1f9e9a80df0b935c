# %% [markdown]
# # The Allen-Cahn landscape in a dumbbell
#
# In a convex domain, the only stable states of the Allen-Cahn energy are the pure phases u = ±1.
# A narrow neck changes that: an interface is shortest there, so each chamber can have its own
# phase. The landscape shows these minima and the saddles between them. `--quick` takes a coarse
# mesh.

# %%
from mpi4py import MPI

from common import carve, choose, say
from dolfinx.mesh import DiagonalType, create_rectangle

import dolfinx_saddles as ds

n = choose(16, quick=8)
box = create_rectangle(
    MPI.COMM_WORLD, [[-1.25, -0.5], [1.25, 0.5]], [5 * n // 2, n], diagonal=DiagonalType.crossed
)
mesh = carve(box, lambda x: (abs(x[0]) > 0.25) | (abs(x[1]) < 0.125))
problem = ds.Problem(mesh, lambda u, x: (u**2 - 1) ** 2 / 4, diffusion=0.15)

landscape = ds.landscape(problem)

# %%
for i, w in enumerate(landscape.points):
    below = [j for above, j in landscape.edges if above == i]
    say(f"{i:2}: index {w.index}, energy {w.energy:z.6f}, leads to {below}")
say(f"The sum of (-1)^index is {landscape.euler_characteristic}")

ds.plot(landscape, "output/phase_field_landscape.png", title="Allen-Cahn in a dumbbell")
