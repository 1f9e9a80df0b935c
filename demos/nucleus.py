# %% [markdown]
# # The critical nucleus
#
# In an undercooled melt, the liquid u = 0 is only a local minimum. Small grains of the solid u = 1
# melt again and large ones grow; the saddle between them is the critical nucleus. The energy is
# that of PFHub benchmark 8a, whose barrier in the open plane is 3.6379642.
#
# `--quick` takes a coarse mesh and loose tolerances.

# %%
from mpi4py import MPI

import numpy as np
from common import choose, say
from dolfinx.mesh import DiagonalType, create_rectangle

import dolfinx_saddles as ds


def potential(u, x):
    return u**2 * (1 - u) ** 2 - 2**0.5 / 30 * u**3 * (10 - 15 * u + 6 * u**2)


def square(side, n):
    mesh = create_rectangle(
        MPI.COMM_WORLD, [[0, 0], [side, side]], [n, n], diagonal=DiagonalType.crossed
    )
    return ds.Problem(mesh, potential, degree=2)


tol = choose(1e-2, quick=3e-2)

# %% [markdown]
# ## The minimum energy path
#
# `transition` needs only the two phases. It finds that the solid starts in a corner, where the
# zero-flux walls act as mirrors: nucleus and barrier are a quarter of those in the bulk.

# %%
freezing = ds.transition(square(12, choose(12, quick=6)), 0.0, 1.0, tol=tol)
say(f"In a corner: barrier {freezing.barrier:.5f}, or a quarter of {4 * freezing.barrier:.5f}")
ds.plot(freezing, "output/nucleus_path.png", title="From liquid to solid")

# %% [markdown]
# ## Nucleation in the bulk
#
# For the whole nucleus, ask `saddle` for index 1 near a grain of the classical radius, 5. Moving
# it hardly changes the energy, so its two translations count towards the nullity. On some
# meshes it does move, and ends as half a nucleus on a wall.


# %%
def grain(x):
    return (1 - np.tanh((np.hypot(x[0] - 16, x[1] - 16) - 5) / 2**0.5)) / 2


nucleus = ds.saddle(square(32, 16), grain, 1, tol=tol)
say(f"In the open: barrier {nucleus.energy:.5f}, index {nucleus.index}, nullity {nucleus.nullity}")
ds.plot(nucleus, "output/nucleus.png", mesh=True)
